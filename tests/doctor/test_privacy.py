import getpass
import sys

import pytest

from xr_geos.doctor.privacy import safe_to_paste


@pytest.fixture(autouse=True)
def user(monkeypatch, tmp_path):
    (tmp_path / "netrc").write_text("machine mirror.test login keeper password open-sesame")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setenv("HOME", "/home/jdoe")
    monkeypatch.setenv("EARTHDATA_USERNAME", "al")
    monkeypatch.setenv("EARTHDATA_PASSWORD", "al p@ss/word")
    monkeypatch.setenv("https_proxy", "gate:tunnel%21key@127.0.0.1:1")
    monkeypatch.setattr(getpass, "getuser", lambda: "jdoe")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Tried https://a.test/b.nc4?odd=abc&x=1.", "Tried https://a.test/b.nc4?<hidden>."),
        ("https://me:word@a.test/b failed", "https://a.test/b failed"),
        ("keeper sent open-sesame", "<hidden> sent <hidden>"),
        ("'al p@ss/word' or al%20p%40ss%2Fword", "'<hidden>' or <hidden>"),
        ("User AL is not allowed at all", "User <hidden> is not allowed at all"),
        ("tunnel!key was refused", "<hidden> was refused"),
        ("User: arn:aws:sts::1:assumed-role/r/jane is denied", "User: <hidden> is denied"),
        ("jane@uni.test has eyJ0eXAiOiJKV1QiLCJv.cmln", "<hidden> has <hidden>"),
        ("/scratch/jdoe/cache is full", "/scratch/<hidden>/cache is full"),
        ("Is it there? Check the address.", "Is it there? Check the address."),
    ],
)
def test_what_is_hidden(text, expected):
    assert safe_to_paste(text) == expected


@pytest.mark.skipif(sys.platform == "win32", reason="Windows does not take its home from HOME")
def test_the_home_folder(monkeypatch, tmp_path):
    assert safe_to_paste("Mend /home/jdoe/.netrc.") == "Mend ~/.netrc."
    (tmp_path / "link").symlink_to(tmp_path / "disk")
    monkeypatch.setenv("HOME", str(tmp_path / "link"))
    assert safe_to_paste(f"{tmp_path}/link/a and {tmp_path}/disk/b") == "~/a and ~/b"
    monkeypatch.setenv("HOME", "/")
    assert safe_to_paste("/data/a") == "/data/a"
