"""Only a granule that is known not to exist becomes NaN, and never in silence."""

import json
import os
import shutil

import netCDF4
import numpy as np
import pytest

import xr_geos
from tests.support.files import geos, plain_values, rewrite, write
from tests.support.servers import FileServer, Server
from xr_geos import GeosWarning, open_collection, open_granules, samples

SLV, SPAN = "M2T1NXSLV", ("2020-01-01", "2020-01-04")


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "data"


@pytest.fixture
def days(folder):
    return samples.write_archive(SLV, *SPAN, folder, variables=["T2M", "PS"])


@pytest.fixture
def server(days, folder):
    with FileServer(folder) as running:
        yield running


@pytest.fixture
def closed(monkeypatch):
    """Refuses to list a folder named "closed", as the system does for all but root."""
    scandir = os.scandir

    def refusing(path):
        if str(path).rstrip("/").endswith("closed"):
            raise PermissionError(13, "Permission denied")
        return scandir(path)

    monkeypatch.setattr(os, "scandir", refusing)


def change(path, how):
    os.replace(rewrite(path, path.with_name("scratch"), how), path)


def problems(cli, folder):
    return [
        (p["kind"], p["message"]) for p in json.loads(cli("check", folder, "--json")[1])["problems"]
    ]


@pytest.mark.parametrize("fault", ["vanished", "bad link"])
def test_a_file_that_was_listed_is_never_nan(days, folder, fault):
    ds = open_collection(SLV, root=folder, missing="nan")
    days[1].unlink()
    if fault == "bad link":
        days[1].symlink_to("nowhere")
        ds = open_collection(SLV, root=folder, missing="nan")
    with pytest.raises(xr_geos.MissingGranuleError, match=r"20200102.*not taken for a gap"):
        ds.load()


def test_a_bad_link_at_the_end_does_not_shorten_the_series(days, folder):
    days[3].unlink()
    days[3].symlink_to("nowhere")
    for opening in (
        lambda: open_collection(SLV, root=folder, missing="nan"),
        lambda: open_granules(f"{folder}/*.nc4", missing="nan"),
    ):
        with pytest.raises(xr_geos.MissingGranuleError, match="20200104"):
            opening()


@pytest.mark.parametrize("hider", ["closed", "unmounted", "loop"])
def test_a_folder_that_cannot_be_read_may_hide_granules(days, folder, closed, cli, hider):
    (folder / "open").mkdir()
    for day in days:
        day.rename(folder / "open" / day.name)
    if hider == "closed":
        (folder / hider).mkdir()
    else:
        (folder / hider).symlink_to("loop" if hider == "loop" else "/nowhere")
    for opening in (
        lambda: open_collection(SLV, root=folder),
        lambda: open_collection(SLV, SPAN[0], "2020-01-05", root=folder, missing="nan"),
        lambda: open_granules(folder),
        lambda: open_granules(f"{folder}/*/*.nc4"),
    ):
        with pytest.raises(xr_geos.FileAccessError, match=hider):
            opening()
    assert open_collection(SLV, *SPAN, root=folder).time.size == 96
    assert [kind for kind, _ in problems(cli, folder)] == ["unreadable"]


def test_a_folder_named_for_another_year_is_searched(days, folder):
    (folder / "2023").mkdir()
    days[3].rename(folder / "2023" / days[3].name)
    for span in (SPAN, (SPAN[0], None), (None, SPAN[1])):
        assert open_collection(SLV, *span, root=folder).time.size == 96


def test_namesakes_are_warned_of_unless_they_are_copies(days, folder):
    copy = shutil.copytree(folder, folder / "corrected") / days[1].name
    open_collection(SLV, root=folder)
    with netCDF4.Dataset(copy, "a") as file:
        file["T2M"].units = "C"
    with pytest.warns(GeosWarning, match="corrected/.*20200102"):
        open_collection(SLV, root=folder)
    open_collection(SLV, "2020-01-03", SPAN[1], root=folder)


@pytest.mark.parametrize(("short", "span"), [(0, SPAN), (3, SPAN), (1, ("2020-01-02",) * 2)])
def test_a_short_granule_at_an_end_is_reported_or_filled(days, folder, cli, short, span):
    change(days[short], lambda ds: ds.isel(time=slice(16)))
    with pytest.warns(GeosWarning, match=f"{days[short].name} lacks 8 steps"):
        open_collection(SLV, *span, root=folder)
    with pytest.warns(GeosWarning, match=f"NaN: 2020-01-0{short + 1}"):
        point = open_collection(SLV, *span, root=folder, missing="nan").T2M[:, 0, 0].values
    assert (point.size % 24, np.isnan(point).sum()) == (0, 8)
    open_collection(SLV, f"2020-01-0{short + 1}", f"2020-01-0{short + 1}T10", root=folder)
    assert [kind for kind, _ in problems(cli, folder)] == ["short"]


def test_days_all_cut_to_the_same_hours_are_ordinary(days, folder, cli):
    for day in days:
        change(day, lambda ds: ds.isel(time=slice(6, 18)))
    assert open_collection(SLV, SPAN[0], SPAN[0], root=folder).time.size == 12
    code, output, _ = cli("check", folder)
    assert (code, "only 12 of a granule's 24 steps" in output) == (0, True)


def test_a_lost_unit_and_a_differing_profile_are_warned_of(days, folder, cli):
    change(days[1], lambda ds: ds.assign(T2M=ds.T2M.drop_attrs(deep=False) - 273.15))
    with pytest.warns(GeosWarning, match=f"no units in .*{days[1].name}"):
        open_collection(SLV, root=folder).T2M.load()
    assert "no units" in problems(cli, folder)[0][1]
    for number in (0, 3):
        change(days[number], lambda ds, n=number: ds.assign(ZONAL=ds.lat * n))
    with pytest.warns(GeosWarning, match="ZONAL has no time axis"):
        open_collection(SLV, root=folder)


@pytest.mark.parametrize(
    ("how", "words"),
    [
        (lambda ds: ds.drop_vars("T2M"), "has no variable T2M"),
        (lambda ds: ds.assign(EXTRA=ds.T2M), "has no variable EXTRA"),
        (lambda ds: ds.assign(T2M=ds.T2M.assign_attrs(units="degC")), "unit for T2M"),
        (lambda ds: ds.isel(lat=slice(3)), "grid (lat)"),
    ],
)
@pytest.mark.parametrize("is_renamed", [False, True])
def test_check_finds_what_would_stop_the_series(days, folder, cli, how, words, is_renamed):
    change(days[2], how)
    for number, day in enumerate(days * is_renamed):
        day.rename(day.with_name(f"day{number}.data"))
    ((kind, message),) = problems(cli, folder)
    assert (kind, words in message) == ("mismatch", True)


def test_check_finds_gaps_among_renamed_files_and_outside_the_tables(days, folder, cli):
    for number in (0, 1, 3):
        days[number].rename(folder / f"{number}.nc")
    days[2].unlink()
    for day in (1, 2, 3, 6):
        units = f"minutes since 2021-05-0{day}"
        write(folder / f"run7.geosgcm_surf.2021050{day}_0000z.nc4", times=[0], time_units=units)
    (folder / "notes.docx").write_text("mine")
    assert sorted(problems(cli, folder)) == [
        ("gap", "M2T1NXSLV has no readable granule for 2020-01-03."),
        (
            "gap",
            "run7.geosgcm_surf.#z.nc4 has nothing between 2021-05-03T00:00:00 and "
            "2021-05-06T00:00:00.",
        ),
    ]
    assert "Not checked: Files that are not netCDF or HDF" in cli("check", folder)[1]


def test_a_404_is_asked_about_again(server, days):
    ds = open_collection(SLV, *SPAN, root=server.url, missing="nan")
    # Both streams are tried each time.
    for first in (24, 0):
        server.faults.extend([(404,)] * 2)
        np.testing.assert_array_equal(ds.T2M[first], plain_values(days, "T2M")[first])


def test_a_gap_on_a_server_is_filled_with_a_warning_however_long(server, days):
    days[1].unlink()
    ds = open_collection(SLV, "2019-10-01", "2020-03-31", root=server.url, missing="nan")
    with pytest.warns(GeosWarning, match="2019-10-01 to 2019-12-31, 2020-01-02, 2020-01-05 to"):
        assert ds.T2M[:, 0, 0].count() == 72


def test_a_wrong_root_does_not_cost_a_request_for_each_day(server, monkeypatch):
    monkeypatch.setattr("xr_geos.series.outlines._MOST_TRIED", 8)
    with pytest.raises(xr_geos.MissingGranuleError, match=r"None of the \d+ granules") as caught:
        open_collection(SLV, "1990", "2019", root=server.url, missing="nan")
    assert "nan" not in str(caught.value)
    assert len(server.log) < 300


def test_a_granule_that_leaves_a_server_is_no_gap(server, days):
    ds = open_collection(SLV, *SPAN, root=server.url, missing="nan")
    days[0].unlink()
    with pytest.raises(xr_geos.MissingGranuleError, match="not taken for a gap"):
        ds.T2M[0].load()


def test_geos_fp_runs_to_its_newest_step(tmp_path):
    newest = np.datetime64("now").astype("M8[6h]").astype("M8[m]") - np.timedelta64(
        9 * 60 + 30, "m"
    )
    first = newest - np.timedelta64(5, "h")
    samples.write_archive("DFPT1NXSLV", first, newest, tmp_path, variables="T2M", tree=True)
    with FileServer(tmp_path) as portal:
        assert open_collection("DFPT1NXSLV", first, root=portal.url).time[-1] == newest


def test_a_runs_steps_from_before_its_start(tmp_path):
    init, options = "2024-05-02T00", {"variables": "T2M", "tree": True}
    samples.write_archive(
        "DFPT1NXSLV", "2024-05-01T22", "2024-05-02T01", tmp_path, init=init, **options
    )
    with FileServer(tmp_path) as portal:
        for start, end, hours in (
            ("2024-05-01", "2024-05-02T01", [22, 23, 0, 1]),
            ("2024-05-01T23", "2024-05-01T23", [23]),
            (None, "2024-05-02T01", [0, 1]),
        ):
            ds = open_collection("DFPT1NXSLV", start, end, init=init, root=portal.url)
            assert ds.load().time.dt.hour.values.tolist() == hours


@pytest.mark.parametrize("esdt", ["sgp180varanal3drucC1", "VARANAL3D_members"])
def test_an_arm_file_on_tape_is_no_gap(monkeypatch, esdt):
    with Server(lambda request: request.reply(404)) as live:
        monkeypatch.setenv("XR_GEOS_VARANAL3D_URL", live.url)
        monkeypatch.setenv("ARM_USERNAME", "someone")
        monkeypatch.setenv("ARM_TOKEN", "SECRET")
        with pytest.raises(xr_geos.MissingGranuleError, match="on tape") as caught:
            open_collection(esdt, "2011-05-01", "2011-05-01", missing="nan")
    assert "nan" not in str(caught.value).replace("varanal", "")


def test_a_list_of_links_and_search_results_open(server, days, tmp_path):
    links = [f"{server.url}/{day.name}" for day in days]
    readme = f"{server.url}/doc/MERRA2.README.pdf"
    (listed := tmp_path / "subset.txt").write_text("\r\n".join([readme, *links, ""]), "utf-8-sig")

    class DataGranule(dict):
        def data_links(self):
            return [f"{self['link']}.xml", self["link"]]

    results = [DataGranule(link=link) for link in links]
    for given in (listed, results, listed.read_text("utf-8-sig").splitlines()):
        np.testing.assert_array_equal(open_granules(given).T2M, plain_values(days, "T2M"))
    assert open_granules(results[0]).time.size == 24
    with pytest.raises(xr_geos.BadFileError, match=r"list of links.*open_granules"):
        geos(listed)
