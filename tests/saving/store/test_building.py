"""Building a store and bringing it up to date, from synthetic granules."""

import json
import shutil

import h5py
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import xr_geos
from tests.support.stores import in_granules
from xr_geos import GeosWarning, build_store, open_variables, samples

pytestmark = pytest.mark.usefixtures("short_blocks")


def files_of(store):
    return {path: path.read_bytes() for path in store.rglob("*") if path.is_file()}


def test_plain_xarray_reads_the_granules_bits(five_days, tmp_path):
    store = build_store(tmp_path / "a.zarr", ["t2m", "SWGDN", "PHIS"], root=five_days)
    for consolidated in (True, False):
        plain = xr.open_zarr(store, consolidated=consolidated, chunks=None)
        assert plain["T2M"].values.tobytes() == in_granules(five_days, "T2M").tobytes()
        assert_array_equal(plain["SWGDN"], in_granules(five_days, "SWGDN", "*rad*"))
        assert_array_equal(plain["PHIS"], in_granules(five_days, "PHIS", "*const*")[0, 10:19, 8:20])
    hours = np.arange("2020-01-01T00:30", "2020-01-06", 60, dtype="M8[m]")
    assert_array_equal(plain["time"], hours)
    plain.to_netcdf(tmp_path / "a.nc")


def test_the_layout_is_the_documented_one(five_days, tmp_path, monkeypatch):
    monkeypatch.undo()
    store = build_store(tmp_path / "a.zarr", "T2M", end="2020-01-01", root=five_days)
    metadata = json.loads((store / "T2M/zarr.json").read_text())
    sharding = metadata["codecs"][0]["configuration"]
    assert sharding["chunk_shape"] == [8760, 5, 5]
    assert [codec["name"] for codec in sharding["codecs"]] == ["bytes", "blosc", "crc32c"]
    assert json.loads((store / "zarr.json").read_text())["attributes"]["geos_store_version"] == 1


def test_the_path_alone_adds_what_is_new_and_leaves_finished_blocks(granules, five_days, tmp_path):
    store = build_store(tmp_path / "a.zarr", "T2M", "2020-01-01", "2020-01-03", root=granules)
    finished = (store / "T2M/c/0/0/0").stat().st_mtime_ns
    for old in sorted(granules.glob("*slv*"))[:3]:
        old.unlink()
    build_store(store)
    assert_array_equal(open_variables("T2M", root=store)["T2M"], in_granules(five_days, "T2M"))
    assert (store / "T2M/c/0/0/0").stat().st_mtime_ns == finished
    before = files_of(store)
    build_store(store, "t2m", "2020")
    assert files_of(store) == before


def test_an_open_end_stops_where_the_slowest_collection_does(granules, tmp_path):
    sorted(granules.glob("*rad*"))[-1].unlink()
    store = build_store(tmp_path / "a.zarr", ["T2M", "SWGDN"], end="2100", root=granules)
    assert open_variables(["T2M", "SWGDN"], root=store).sizes["time"] == 96


def test_gaps_are_recorded_and_retried(granules, five_days, tmp_path):
    # One day of the first block, and the whole of the second.
    missing = sorted(granules.glob("*slv*"))[1:4]
    for path in missing:
        path.unlink()
    with pytest.raises(xr_geos.MissingGranuleError, match="2020-01-02"):
        build_store(tmp_path / "a.zarr", ["T2M", "SWGDN"], root=granules, missing="raise")
    with pytest.warns(GeosWarning, match="2020-01-02, 2020-01-03, 2020-01-04"):
        store = build_store(tmp_path / "a.zarr")

    expected = in_granules(five_days, "T2M")
    with pytest.raises(xr_geos.MissingGranuleError, match="72 steps"):
        open_variables("T2M", root=store)
    assert open_variables("SWGDN", root=store)["SWGDN"].notnull().all()
    with pytest.warns(GeosWarning, match="filled with NaN"):
        filled = open_variables("T2M", root=store, missing="nan")["T2M"].values
    assert np.isnan(filled[24:96]).all()
    assert_array_equal(filled[96:], expected[96:])

    for path in missing:
        shutil.copy(five_days / path.name, path)
    build_store(store)
    assert_array_equal(open_variables("T2M", root=store)["T2M"], expected)


def test_the_hours_that_a_granule_lacks_are_gaps(granules, tmp_path):
    short = sorted(granules.glob("*slv*"))[2]
    xr.load_dataset(short, decode_cf=False).isel(time=slice(20)).to_netcdf(short)
    with pytest.warns(GeosWarning, match="has gaps"):
        store = build_store(tmp_path / "a.zarr", "T2M", root=granules)
    with pytest.raises(xr_geos.MissingGranuleError, match=r"4 steps.*2020-01-03T20:30"):
        open_variables("T2M", root=store)


def test_a_server_is_read_after_the_cost_is_said(server, tree, days, tmp_path, capsys):
    days[1].unlink()
    arguments = (tmp_path / "a.zarr", "T2M", "2020-08-30", "2020-09-02")
    options = {"root": f"{server.url}?token=hunter2", "bbox": (0, 40, 3, 42)}
    cost = build_store(*arguments, **options, dry_run=True)
    assert cost.bytes > 0
    assert not arguments[0].exists()
    with pytest.warns(GeosWarning, match="2020-08-31"):
        store = build_store(*arguments, **options)
    assert "This fetches about" in capsys.readouterr().err
    assert not any(b"hunter2" in text or b"token" in text for text in files_of(store).values())
    with pytest.raises(xr_geos.BadRequestError, match="may be a signature"):
        build_store(store)
    stored = open_variables("T2M", "2020-09-01", root=store)["T2M"]
    assert_array_equal(stored, in_granules(tree, "T2M")[24:, 40:45, 48:53])


def test_levels_across_the_dateline(tmp_path):
    folder = tmp_path / "granules"
    samples.write_archive("M2I3NVASM", "2020-01-01", "2020-01-01", folder, variables=["T", "PS"])
    options = {"cadence": "3-hourly", "collections": "M2I3NVASM", "bbox": (150, -20, -150, 20)}
    store = build_store(tmp_path / "a.zarr", ["T", "PS"], levels=[72, 50], root=folder, **options)
    expected = open_variables(["T", "PS"], levels=[50, 72], root=folder, **options)
    xr.testing.assert_equal(open_variables(["T", "PS"], root=store, **options), expected)
    lowest = open_variables("T", root=store, cadence="3-hourly", levels=72, chunks={})
    place = {"lon": -165, "lat": 0}
    assert_array_equal(
        lowest.geos.sample(**place)["T"], expected.sel(lev=[72]).geos.sample(**place)["T"]
    )


@pytest.mark.parametrize(
    ("esdt", "name", "middle", "end"),
    [
        ("M2TMNXSLV", "T2M", "2020-01", "2020-03"),
        ("M2TUNXSLV", "T2M", "2020-01", "2020-02"),
        ("M2SDNXSLV", "T2MMAX", "2020-01-01", "2020-01-03"),
    ],
)
def test_other_calendars(esdt, name, middle, end, tmp_path):
    folder = tmp_path / "granules"
    samples.write_archive(esdt, "2020-01-01", end, folder, variables=[name], bbox=(0, 0, 2, 2))
    store = build_store(tmp_path / "a.zarr", name, end=middle, collections=esdt, root=folder)
    build_store(store)
    for start in (None, end):
        ours = xr_geos.open_collection(esdt, start, root=store)
        xr.testing.assert_equal(ours, xr_geos.open_collection(esdt, start, root=folder))


def test_an_input_that_joins_the_record_later(tmp_path):
    folder = tmp_path / "granules"
    collection = xr_geos.collection("DFPT3NXAER")
    inputs = xr_geos.products.derived.find_derived("pm25").related
    names = [name for name in inputs if name in collection.variables]
    for day in ("2017-01-23", "2017-01-24"):
        samples.write_archive(collection, day, day, folder, variables=names, bbox=(0, 0, 1, 1))
    options = {"product": "geos_fp", "cadence": "3-hourly"}
    store = build_store(tmp_path / "a.zarr", "pm25", end="2017-01-23", root=folder, **options)
    build_store(store)
    ours = open_variables("pm25", root=store, **options)["pm25"]
    assert_array_equal(ours, open_variables("pm25", root=folder, **options)["pm25"])
    assert ours.notnull().all()


@pytest.mark.parametrize(
    "other",
    [{"variables": "U50M"}, {"bbox": (0, 40, 2, 42)}, {"start": "2020-01-02"}, {"levels": 500}],
)
def test_another_request_changes_nothing(other, five_days, tmp_path):
    store = build_store(tmp_path / "a.zarr", "T2M", end="2020-01-01", root=five_days)
    before = files_of(store)
    with pytest.raises(xr_geos.OutputExistsError, match=next(iter(other))):
        build_store(store, **other)
    assert files_of(store) == before


def test_what_is_not_a_store_is_left_alone(granules, tmp_path):
    before = files_of(granules)
    for target in (granules, next(iter(before))):
        with pytest.raises(xr_geos.OutputExistsError, match="not a store"):
            build_store(target, "T2M", root=granules)
    assert files_of(granules) == before
    with pytest.raises(xr_geos.BadRequestError, match="no store"):
        build_store(tmp_path / "a.zarr")
    with pytest.raises(xr_geos.UnknownNameError):
        build_store(tmp_path / "a.zarr", "T2N", root=granules)
    assert not (tmp_path / "a.zarr").exists()


def test_granules_in_another_unit_are_not_added(granules, tmp_path):
    store = build_store(tmp_path / "a.zarr", "T2M", end="2020-01-04", root=granules)
    with h5py.File(sorted(granules.glob("*slv*"))[-1], "r+") as file:
        file["T2M"].attrs["units"] = np.bytes_("degC")
    with pytest.raises(xr_geos.GranuleMismatchError, match="degC"):
        build_store(store)
    assert open_variables("T2M", root=store).sizes["time"] == 96


def test_the_command(cli, five_days, tmp_path):
    store = tmp_path / "a.zarr"
    begin = ("store", store, "T2M,SWGDN", "--end", "2020-01-01", "--root", five_days)
    assert cli(*begin, "--dry-run")[:2] == (0, "This fetches nothing from a server.\n")
    assert not store.exists()
    assert cli(*begin)[0] == 0
    summary = f"{store} holds T2M, SWGDN from 2020-01-01T00:30 to 2020-01-05T23:30.\n"
    assert cli("store", store) == (0, summary, "")
