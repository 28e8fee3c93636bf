import json

import pytest

from xr_geos.cli.main import main


@pytest.fixture
def run(capsys):
    def run(*argv):
        code = main(argv)
        return (code, *capsys.readouterr())

    return run


def test_list_prints_one_aligned_line_per_collection(run):
    code, out, _ = run("list", "--product", "geos_fp")
    header, *lines = out.splitlines()
    assert (code, len(lines)) == (0, 55)
    assert all(line[header.index("PRODUCT") :].startswith("geos_fp ") for line in lines)
    (line,) = (line for line in lines if line.startswith("DFPT3NENAV"))
    for part in ("tavg3_3d_nav_Ne", "73 layer edges", "3-hourly means"):
        assert part in line


def test_list_as_json(run):
    records = {record["esdt"]: record for record in json.loads(run("list", "--json")[1])}
    record = records["M2T1NXSLV"]
    assert (record["doi"], record["start"]) == ("10.5067/VJAFPLI1CSIV", "1980-01-01")
    assert (record["cadence"]["first"], record["grid"]["lon_count"]) == (30, 576)
    assert len(record["variables"]) == 47


def test_search_takes_words_quoted_or_not(run):
    code, out, _ = run("search", "2-meter", "temperature")
    assert code == 0
    assert out.splitlines()[1].split()[1:] == ["T2M", "K", "2-meter", "air", "temperature"]
    assert run("search", "2-meter temperature")[1] == out


def test_search_as_json(run):
    code, out, _ = run("search", "saunders", "--json")
    expected = {
        "collection": "DFPT1NXOCN",
        "variable": "LCOOL",
        "description": "Saunders parameter",
        "units": "1",
    }
    assert (code, json.loads(out)[0]) == (0, expected)


@pytest.mark.parametrize(("flags", "expected"), [((), ""), (("--json",), "[]\n")])
def test_search_without_a_match_fails_as_grep_does(run, flags, expected):
    code, out, err = run("search", "salinity", *flags)
    assert (code, out) == (1, expected)
    assert "no variable matches 'salinity'" in err


def test_show_gives_facts_and_variables(run):
    code, out, _ = run("show", "inst3_3d_aer_nv", "--product", "geos_fp")
    assert code == 0
    for part in ("DFPI3NVAER", "stamped 00:00 UTC", "1152 x 721", "72 layers", "from 2014-02-20"):
        assert part in out
    assert "Nitrate size bin 001. Named NO3AN1 before 2026-02-26." in out
    assert "None" not in out


def test_show_as_json(run):
    record = json.loads(run("show", "DFPT3NXAER", "--json")[1])
    (pm25,) = (variable for variable in record["variables"] if variable["name"] == "PM25")
    assert (pm25["units"], pm25["added"], pm25["removed"]) == ("kg m-3", "2026-02-26", None)
    assert pm25["dims"] == ["time", "lat", "lon"]


@pytest.mark.parametrize(
    ("argv", "message"),
    [
        (("show", "M2T1NXSVL"), "Did you mean M2T1NXSLV"),
        (("show", "tavg1_2d_slv_Nx"), "DFPT1NXSLV"),
        (("list", "--product", "era5"), "merra2"),
        (("search", ""), "Nothing to search for"),
    ],
)
def test_mistakes_get_a_message_and_exit_code_1(run, argv, message):
    code, out, err = run(*argv)
    assert (code, out) == (1, "")
    assert message in err
