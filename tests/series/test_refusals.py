"""Requests that make no sense, and granules that do not fit, one fault at a time."""

import shutil

import dask
import netCDF4
import numpy as np
import pytest

from tests.support.files import plain_values, rewrite, write
from xr_geos import (
    BadRequestError,
    GeosWarning,
    GranuleMismatchError,
    MissingGranuleError,
    open_collection,
    open_granules,
    samples,
)

SLV, MEMBERS = "M2T1NXSLV", "VARANAL3D_members"
SPAN = (SLV, "2020-08-30", "2020-09-02")


def edit(path, change):
    rewrite(path, path, lambda ds: change(ds).drop_encoding())


def test_two_boxes_computed_together_stay_apart(tree, days):
    boxes = (0, 30, 5, 35), (10, 40, 15, 45)
    means = [open_collection(*SPAN, root=tree, bbox=box, chunks={}).T2M.mean() for box in boxes]
    whole = open_collection(*SPAN, root=tree).T2M.load()
    expected = [whole.sel(lon=slice(w, e), lat=slice(s, n)).mean() for w, s, e, n in boxes]
    np.testing.assert_allclose(dask.compute(*means), expected, rtol=1e-5)


def test_indexes_that_dask_must_judge_for_itself(tree, days):
    lazy = open_collection(*SPAN, root=tree, chunks={}).T2M.data
    plain = plain_values(days, "T2M")
    chosen = np.arange(96) % 7 == 0
    np.testing.assert_array_equal(lazy[chosen, 0, 0], plain[chosen, 0, 0])
    for index in (96, -97, (0, 0, 0, 0)):
        with pytest.raises(IndexError):
            lazy[index]


@pytest.mark.parametrize(
    ("keywords", "words"),
    [({"chunks": "large"}, "is not None, a dict"), ({"root": ["a", "b"]}, "one folder or URL"),
     ({"levels": 500}, "no vertical axis")],
)  # fmt: skip
def test_arguments_of_a_collection(tree, keywords, words):
    with pytest.raises(BadRequestError, match=words):
        open_collection(*SPAN, **{"root": tree, **keywords})


def test_levels_that_have_no_values(tmp_path):
    extra = {"T": (("time", "lev", "lat", "lon"), np.zeros((3, 2, 3, 4), "f4"), {})}
    with pytest.raises(BadRequestError, match="no vertical axis"):
        open_granules(write(tmp_path / "a.nc", extra=extra), levels=1)


@pytest.mark.parametrize(("granules", "words"), [(7, "is not a glob"), ([], "is empty")])
def test_things_that_are_no_granules(granules, words):
    with pytest.raises(BadRequestError, match=words):
        open_granules(granules)


@pytest.mark.parametrize(
    ("lines", "words"),
    [("http://127.0.0.1:9/a.nc4\nsee above", "Link 2 of"),
     ("http://127.0.0.1:9/README", "none is to a data")],
)  # fmt: skip
def test_lists_of_links(tmp_path, lines, words):
    (tmp_path / "links.txt").write_text(lines)
    with pytest.raises(BadRequestError, match=words):
        open_granules(tmp_path / "links.txt")


def test_a_span_of_which_nothing_is_there_is_not_all_nan(tree, days):
    for opening in (
        lambda: open_collection(SLV, "2019-01-01", "2019-01-02", root=tree, missing="nan"),
        lambda: open_granules(days, "2019-01-01", "2019-01-02", missing="nan"),
    ):
        with pytest.raises(MissingGranuleError, match="2 of the 2 granules"):
            opening()


def test_two_halves_of_one_granule_are_both_read(days, tmp_path):
    halves = [
        rewrite(days[0], tmp_path / f"{n}_{days[0].name}", lambda ds, h=hours: ds.isel(time=h))
        for n, hours in enumerate((slice(12), slice(12, 24)))
    ]
    np.testing.assert_array_equal(open_granules(halves).T2M, plain_values(days[:1], "T2M"))


def test_a_first_granule_of_another_collection(tmp_path):
    other = samples.write_granule("M2T1NXFLX", "2020-01-01", tmp_path, variables="EVAP")
    other.rename(tmp_path / other.name.replace("flx", "slv"))
    with pytest.raises(GranuleMismatchError, match="M2T1NXFLX, not M2T1NXSLV"):
        open_collection(SLV, root=tmp_path)


def test_a_middle_granule_that_would_lose_precision(tree, days):
    edit(days[1], lambda ds: ds.assign(T2M=ds.T2M.astype("f8")))
    with pytest.raises(GranuleMismatchError, match="different type for T2M"):
        open_collection(*SPAN, root=tree).load()


def test_a_middle_granule_of_another_forecast_run(tmp_path):
    span = "DFPT1NXSLV", "2024-05-01T12", "2024-05-01T14"
    ours, theirs = (
        samples.write_archive(*span, tmp_path / init[-2:], variables="T2M", init=init)
        for init in ("2024-05-01T00", "2024-05-01T12")
    )
    shutil.copy(theirs[1], ours[1])
    with pytest.raises(GranuleMismatchError, match="different forecast run"):
        open_collection(span[0], init="2024-05-01T00", root=tmp_path / "00").load()


def test_files_that_have_no_times(tmp_path):
    paths = [write(tmp_path / f"{name}.nc", times=None) for name in "ab"]
    with pytest.raises(GranuleMismatchError, match="has no time axis"):
        open_granules(paths)


@pytest.mark.parametrize("has_own_bounds", [False, True])
def test_gaps_cannot_be_filled_without_a_calendar(tmp_path, has_own_bounds):
    def one(start):
        bounds = {"time_bnds": (("time", "nv"), [[start - 7, start + 7]], {})}
        more = {"ShortName": SLV, "extra": bounds} if has_own_bounds else {}
        return write(tmp_path / f"at{start}.nc", times=[start], **more)

    with pytest.raises(BadRequestError, match="needs a calendar"):
        open_granules([one(0), one(180)], missing="nan")


def test_a_gap_found_while_every_files_times_are_read(server, days):
    for path in days:
        edit(path, lambda ds: ds.isel(time=slice(6)))
    days[1].unlink()
    with pytest.raises(MissingGranuleError, match="2020-08-31"):
        open_collection(*SPAN, root=server.url)


def test_a_gap_on_a_server_is_asked_for_in_one_round(server, days):
    days[1].unlink()
    ds = open_collection(*SPAN, root=server.url)
    with pytest.raises(MissingGranuleError):
        ds.T2M[30].load()
    assert sum(days[1].name in seen.path for seen in server.log) == 3


@pytest.mark.parametrize(("days_ago", "missing"), [(-2, "nan"), (2, "raise")])
def test_days_to_come_are_not_asked_for(server, days_ago, missing):
    today = np.datetime64("today")
    with pytest.raises(MissingGranuleError, match="granules of M2T1NXSLV are missing"):
        open_collection(SLV, today - days_ago, today + 3, root=server.url, missing=missing)
    assert not server.log


@pytest.mark.parametrize(
    ("esdt", "keywords", "words"),
    [("DFPT1NXSLV", {"init": "2024-05-01", "end": "2024-04-01"}, "before the forecast starts"),
     ("TC4_inst3d_met_p", {"init": "2007-07-20"}, "is not known. Give end"),
     ("GEOS5_tavg3d_dyn_v", {}, "cannot be listed. Give start")],
)  # fmt: skip
def test_spans_that_a_server_cannot_supply(server, esdt, keywords, words):
    with pytest.raises(BadRequestError, match=words):
        open_collection(esdt, root=server.url, **keywords)


@pytest.fixture
def members(tmp_path):
    return samples.write_archive(MEMBERS, "2000", "2000", tmp_path / "arm", variables=["Ts"])


def test_a_missing_member_is_filled_with_a_warning(members):
    members[2].unlink()
    with pytest.warns(GeosWarning, match="members jra55 of"):
        ds = open_collection(MEMBERS, "2000", "2000", root=members[0].parent, missing="nan")
    assert ds.Ts.isnull().all(["time", "lat", "lon"]).values.tolist() == [n == 2 for n in range(6)]


def test_a_member_that_is_a_bad_link_is_no_gap(members):
    members[2].unlink()
    members[2].symlink_to("nowhere")
    with pytest.raises(MissingGranuleError, match="does not exist"):
        open_collection(MEMBERS, "2000", "2000", root=members[0].parent, missing="nan")


def test_a_member_at_other_times(members):
    with netCDF4.Dataset(members[2], "a") as file:
        for name in ("time", "time_offset"):
            file[name][-1] += 600 if "second" in file[name].units else 10
    with pytest.raises(GranuleMismatchError, match="different time axis"):
        open_collection(MEMBERS, "2000", "2000", root=members[0].parent)
