import re
from importlib import metadata

import numpy as np
import pytest

from xr_geos.formats import chunks
from xr_geos.formats.hdf5 import checksum
from xr_geos.sources.cache import Cache


def field(report, label):
    return re.search(rf"^  {label}: +(.*)$", report, re.MULTILINE)[1]


def test_it_gives_versions_and_touches_neither_a_server_nor_the_disk(
    doctor, empty_server, cache_dir
):
    code, report = doctor()
    assert code == 0
    assert field(report, "xr-geos") == metadata.version("xr-geos")
    assert field(report, "numpy") == np.__version__
    assert field(report, "hdf4") == f"pyhdf {metadata.version('pyhdf')}"
    assert "pytest:" not in report
    assert [field(report, name) for name in ("Earthdata", "ARM", "AWS")] == ["none found"] * 3
    assert field(report, "Writable") == "yes"
    assert empty_server.log == []
    assert not cache_dir.exists()


def test_packages_that_are_absent_or_too_old(doctor, monkeypatch):
    real_version = metadata.version

    def version(name):
        if name == "pyhdf":
            raise metadata.PackageNotFoundError(name)
        return "3.1" if name == "h5py" else real_version(name)

    monkeypatch.setattr(metadata, "version", version)
    _, report = doctor()
    assert field(report, "hdf4") == "pyhdf is not installed"
    assert field(report, "h5py").startswith("3.1 (needs >=3.")


@pytest.mark.parametrize(
    ("has_loop", "functions", "words"),
    [(True, (1, 2, 3), "in use"), (True, (), "as on Windows"), (False, (1, 2, 3), "is absent")],
)
def test_the_slow_paths_are_named(doctor, monkeypatch, has_loop, functions, words):
    monkeypatch.setattr(chunks, "HAS_COMPILED_LOOP", has_loop)
    monkeypatch.setattr(chunks, "libdeflate_functions", lambda: functions)
    monkeypatch.setattr(checksum, "lookup3", checksum.lookup3_in_python)
    _, report = doctor()
    assert words in field(report, "libdeflate")
    assert "checking headers" in field(report, "Compiled loops")
    assert ("decoding chunks" in field(report, "Compiled loops")) is not has_loop


def test_the_cache(doctor, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    monkeypatch.setenv("XR_GEOS_CACHE_DIR", str(tmp_path / "kept"))
    Cache().save_file("http://a/b", "v", [bytes(2500)])
    _, report = doctor()
    assert field(report, "Folder").replace("\\", "/") == "~/kept/xr-geos-v1"
    assert (field(report, "Size"), field(report, "Limit")) == ("2.5 kB", "10.0 GB")


def test_bad_settings_are_reported_and_stop_nothing(doctor, monkeypatch, tmp_path):
    (tmp_path / "netrc").write_text("SECRET nonsense")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setenv("XR_GEOS_CACHE_DIR", str(tmp_path / "netrc"))
    monkeypatch.setenv("XR_GEOS_CACHE_SIZE", "plenty")
    _, report = doctor()
    assert field(report, "Writable").startswith("no")
    assert "not a size" in field(report, "Limit")
    assert "cannot be read" in field(report, "netrc")
    assert "SECRET" not in report


def test_logins_are_found_and_not_shown(doctor, monkeypatch, tmp_path):
    (tmp_path / "netrc").write_text("machine 127.0.0.1 login SECRET-name password SECRET-word")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    for name in ("EARTHDATA_TOKEN", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.setenv(name, f"SECRET-{len(name)}")
    monkeypatch.setenv("https_proxy", "http://me:SECRET-gate@127.0.0.1:1")
    _, report = doctor()
    assert field(report, "Earthdata") == "a token in EARTHDATA_TOKEN; a password in the netrc file"
    assert field(report, "ARM") == "a token in the netrc file"
    assert field(report, "AWS") == "keys in AWS_SECRET_ACCESS_KEY"
    assert "https_proxy" in report.lower()
    assert "SECRET-" not in report
