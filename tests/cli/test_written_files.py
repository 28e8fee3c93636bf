"""What extract, export and download write is whole and readable, and `check` finds what is not."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr

import xr_geos
from tests.support.files import geos, plain_values, rewrite
from xr_geos import samples

SLV, SPAN = "M2T1NXSLV", ("2020-01-01", "2020-01-03")
EXTRACT = ("extract", SLV, "--root", "data")


@pytest.fixture(autouse=True)
def days(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return samples.write_archive(SLV, *SPAN, "data", variables=["T2M", "PS", "TS"])


def test_netcdf_is_written_a_piece_at_a_time(cli, days, monkeypatch):
    monkeypatch.setattr("xr_geos.extraction.samplers._MOST_STEPS_PER_PIECE", 7)
    assert cli(*EXTRACT, "--lat", 0, "--lon", 0, "-o", "out.nc")[0] == 0
    ds = xr.load_dataset("out.nc")
    np.testing.assert_array_equal(ds.PS[:, 0], plain_values(days, "PS")[:, 6, 12])
    np.testing.assert_array_equal(ds.time, plain_values(days, "time"))
    np.testing.assert_array_equal(ds.time_bnds[:, 1] - ds.time, np.timedelta64(30, "m"))


@pytest.mark.skipif(
    sys.platform != "linux", reason="needs a limit on file size, and any bytes in names"
)
class TestOnLinux:
    @pytest.mark.parametrize(
        "words", [(*EXTRACT, "--lat", "0", "--lon", "0"), ("varanal", "--sample")]
    )
    def test_a_failed_write_gives_a_message(self, words):
        limited = 'trap "" XFSZ; ulimit -f 8; exec "$@"'
        command = ["sh", "-c", limited, "sh", sys.executable, "-m", "xr_geos", *words, "-o", "x.nc"]
        done = subprocess.run(command, capture_output=True, text=True)
        assert (done.returncode, done.stderr[:31]) == (1, "xr-geos: error: Could not write")

    def test_odd_paths(self, cli):
        latin = Path(os.fsdecode(b"caf\xe9/out.nc"))
        assert cli("export", SLV, "--root", "data", "-o", latin)[0] == 0
        assert geos(latin).time.size == 72
        cli("export", SLV, "--root", "data", "-o", "big/z.zarr")
        os.symlink("big/z.zarr", "z.zarr")
        cli("export", SLV, "--root", "data", "-o", "z.zarr", "--variables", "PS", "--overwrite")
        assert (Path("z.zarr").is_symlink(), list(xr.open_zarr("big/z.zarr"))) == (True, ["PS"])

    def test_a_fork_never_waits_for_an_export_for_good(self):
        program = """if True:
            import os, threading, xr_geos
            from xr_geos.saving.export import export
            def work():
                for _ in range(15):
                    ds = xr_geos.open_collection("M2T1NXSLV", root="data")
                    export(ds[[]].assign_coords(lazy=ds.T2M.variable), "out.nc", overwrite=True)
            thread = threading.Thread(target=work)
            xr_geos.open_collection("M2T1NXSLV", root="data").load()
            thread.start()
            while thread.is_alive():
                os.waitpid(os.fork() or os._exit(0), 0)
        """
        assert subprocess.run([sys.executable, "-c", program], timeout=120).returncode == 0


def test_gdal_finds_the_coordinate_system_of_an_export(cli):
    cli("export", SLV, "--root", "data", "-o", "out.nc")
    with rasterio.open("netcdf:out.nc:T2M") as exported:
        assert exported.crs.to_epsg() == 4326
    assert list(geos("out.nc")) == ["T2M", "PS", "TS"]


def test_overwrite_replaces_a_file_that_looks_the_same(days):
    saved = xr_geos.download(SLV, *SPAN, "mine", root="data")
    with saved[1].open("r+b") as file:
        file.seek(-5000, os.SEEK_END)
        file.write(b"damage")
    xr_geos.download(SLV, *SPAN, "mine", root="data", overwrite=True)
    assert saved[1].read_bytes() == days[1].read_bytes()


def test_of_two_rival_subsets_one_fails_and_leaves_nothing():
    with ThreadPoolExecutor(2) as pool:
        jobs = {
            name: pool.submit(xr_geos.download, SLV, *SPAN, "mine", root="data", variables=name)
            for name in ("T2M", "PS")
        }
    (winner,) = (name for name, job in jobs.items() if not job.exception())
    assert any(isinstance(job.exception(), xr_geos.OutputExistsError) for job in jobs.values())
    assert [list(geos(path)) for path in Path("mine").iterdir()] == [[winner]] * 3


def test_a_download_does_not_list_its_folder_for_each_granule(monkeypatch):
    samples.write_archive(SLV, "2020-01-04", "2020-01-12", "data", variables="T2M")
    listed, scandir = [], os.scandir
    monkeypatch.setattr(os, "scandir", lambda path: listed.append(str(path)) or scandir(path))
    xr_geos.download(SLV, "2020-01-01", "2020-01-12", "mine", root="data")
    assert sum(path.endswith("mine") for path in listed) <= 2


def test_check_finds_a_field_without_time_that_differs_between_files(days, cli):
    for number, path in enumerate(days):
        rewrite(
            path,
            path,
            lambda ds, n=number: ds.assign(mask=ds.PS[0].drop_vars("time") * 0 + (n == 1)),
        )
    code, printed, _ = cli("check", "data")
    assert code == 1
    assert f"{days[1].name} has a different mask, which has no time" in printed
