import json
import pickle
import time

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xr_geos
from tests.support.services import FIELDS, Giovanni, true_values
from xr_geos import GeosWarning, GranuleMismatchError, MissingGranuleError, UnknownNameError
from xr_geos.common.arrays import CellKey
from xr_geos.common.xarray_internals import readable_of

#: Two days on each side of a change of decade.
SPAN = ("2019-12-30", "2020-01-02")
HOURS = np.arange("2019-12-30T00:30", "2020-01-03", 60, dtype="M8[m]")
CELL = {"lat": 47.5, "lon": 8.75}


@pytest.fixture
def service(monkeypatch):
    with Giovanni("2019-12-01", "2020-01-31") as server:
        for name, value in server.environment().items():
            monkeypatch.setenv(name, value)
        yield server


def opened(service, names="T2M", span=SPAN, **options):
    return xr_geos.open_variables(names, *span, via="giovanni", root=service.url, **options)


def truth(name, lat=47.5, lon=8.75, esdt="M2T1NXSLV", stamps=HOURS):
    return true_values(esdt, name, stamps, lat, lon)


def cells_asked(service):
    return {(lat, lon) for _, lat, lon, _ in service.asked}


@pytest.mark.parametrize("time_bounds", [True, False])
def test_the_dataset_is_that_of_the_granules_and_opening_asks_nothing(
    service, tmp_path, time_bounds
):
    names = ["T2M", "TO3", "wind_speed_50m"]
    options = {"variables": names, "bbox": (8, 47, 10, 48), "time_bounds": time_bounds}
    stored = ["T2M", "TO3", "U50M", "V50M"]
    span = SPAN[:1] * 2
    xr_geos.samples.write_archive(
        "M2T1NXSLV", *span, tmp_path, variables=stored, bbox=(8, 47, 10, 48)
    )
    granules = xr_geos.open_collection("M2T1NXSLV", *span, root=tmp_path, **options)
    ds = xr_geos.open_collection("M2T1NXSLV", *span, root=service.url, via="giovanni", **options)
    xr.testing.assert_identical(xr.Dataset(coords=ds.coords), xr.Dataset(coords=granules.coords))
    assert list(ds) == names
    for name in names:
        assert (ds[name].dims, ds[name].dtype) == (granules[name].dims, granules[name].dtype)
        for key in ("units", "standard_name", "cell_methods"):
            assert ds[name].attrs.get(key) == granules[name].attrs.get(key)
        assert "Six significant digits" in ds[name].geos_precision
    assert ds.citation == granules.citation
    assert "Six significant digits" in ds.geos_precision
    assert service.log == []


@pytest.mark.parametrize("chunks", [None, {}])
def test_a_point_takes_whole_decades_at_the_cells_centre(service, chunks):
    ds = opened(service, ["T2M", "SWGDN"], chunks=chunks)
    point = ds.T2M.sel(lat=47.4, lon=8.6, method="nearest")
    assert_array_equal(point.time, HOURS)
    assert_array_equal(point, [np.float32(f"{value:g}") for value in truth("T2M")])
    assert sorted(service.asked) == [
        ("M2T1NXSLV_5_12_4_T2M", 47.5, 8.75, "2010-01-01T00:00:00/2019-12-31T23:59:59"),
        ("M2T1NXSLV_5_12_4_T2M", 47.5, 8.75, "2020-01-01T00:00:00/2029-12-31T23:59:59"),
    ]
    if chunks is not None:
        assert ds.chunks["time"] == (48, 48)


@pytest.mark.parametrize("chunks", [None, {}])
def test_scattered_stations_ask_for_their_own_cells_four_at_a_time(service, chunks):
    service.delay = 0.02
    ds = opened(service, chunks=chunks)
    sampled = ds.geos.sample(lon=[8.75, -100.3125], lat=[47.5, 30], method="linear").T2M.values
    assert_allclose(sampled[:, 0], truth("T2M"), rtol=5e-6)
    between = (truth("T2M", 30, -100) + truth("T2M", 30, -100.625)) / 2
    assert_allclose(sampled[:, 1], between, rtol=5e-6)
    assert cells_asked(service) == {(47.5, 8.75), (30, -100), (30, -100.625)}
    assert len(service.asked) == 6
    assert 1 < service.most_busy <= 4


def test_two_stations_do_not_ask_for_the_corners_of_their_box_under_dask(service):
    ds = opened(service, ["T2M", "wind_speed_10m"], chunks={})
    ds.geos.sample(lon=[10, 20], lat=[40, 50], method="nearest").load()
    assert cells_asked(service) == {(40, 10), (50, 20)}


def test_daily_means_at_a_station_are_those_of_its_hours(service):
    station = opened(service).geos.sample(lon=[8.75], lat=[47.5])
    daily = station.geos.aggregate("1D").T2M[:, 0]
    assert_allclose(daily, truth("T2M").reshape(4, 24).mean(axis=1), rtol=5e-6)


def test_a_track_a_box_across_the_dateline_and_a_backward_slice(service):
    ds = opened(service, bbox=(179.3, 10, -179.3, 10.5))
    assert_array_equal(ds.lon, [179.375, 180, 180.625])
    box = ds.T2M.isel(time=slice(None, None, -7)).values
    assert_allclose(box[:, 1, 2], truth("T2M", 10.5, -179.375)[::-7], rtol=5e-6)
    at = {"time": [90, 3, 50], "lat": [0, 1, 0], "lon": [1, 0, 2]}
    track = ds.T2M.isel({dim: xr.DataArray(each, dims="point") for dim, each in at.items()})
    expected = [
        truth("T2M", 10, -180)[90],
        truth("T2M", 10.5, 179.375)[3],
        truth("T2M", 10, -179.375)[50],
    ]
    assert_allclose(track, expected, rtol=5e-6)


def test_winds_at_other_heights_take_the_monthly_displacement_and_say_so(service):
    ds = opened(service, ["wind_speed_100m", "wind_speed_50m"])
    months = HOURS.astype("M8[M]")
    displacement = truth("DISPH", esdt="M2IMNXASM", stamps=months)
    low = np.hypot(truth("U10M"), truth("V10M"))
    high = np.hypot(truth("U50M"), truth("V50M"))
    expected = low + (high - low) * np.log((100 - displacement) / 10) / np.log(5)
    assert_allclose(ds.wind_speed_100m.sel(CELL), expected, rtol=2e-5)
    assert ds.wind_speed_100m.geos_substitute == "DISPH is the monthly mean, from M2IMNXASM."
    assert "geos_substitute" not in ds.wind_speed_50m.attrs
    assert len(service.asked) == 10


@pytest.mark.parametrize(
    ("name", "cadence", "esdt", "stamps"),
    [
        ("T2M", "monthly", "M2IMNXASM", ["2019-12-01T00", "2020-01-01T00"]),
        ("T2MMAX", "daily", "M2SDNXSLV", np.arange("2019-12-01T12", "2020-02", 24, dtype="M8[h]")),
        ("TLML", "hourly", "M2I1NXLFO", np.arange("2019-12", "2020-02", dtype="M8[h]")),
    ],
)
def test_the_collection_is_chosen_among_those_served(service, name, cadence, esdt, stamps):
    ds = opened(service, name, ("2019-12", "2020-01"), cadence=cadence)
    assert ds[name].geos_collection == esdt
    assert_allclose(ds[name].sel(CELL), truth(name, esdt=esdt, stamps=stamps), rtol=5e-6)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("QV2M", 'does not serve QV2M of M2T1NXSLV.*serves CLDTMP.*collections="M2IMNXASM"'),
        ("DISPH", "does not serve DISPH"),
        ("wind_speed_2m", "U2M and V2M .* which wind_speed_2m is made from"),
        ("FRLAND", "does not serve FRLAND"),
    ],
)
def test_a_field_that_is_not_served_is_refused_on_opening(service, name, words):
    with pytest.raises(UnknownNameError, match=words):
        opened(service, ["T2M", name])
    assert service.log == []


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"via": "zarr"}, 'only GEOS-CF v2 and GEOS-CF v1.*via="giovanni"'),
        ({"via": "giovanni", "product": "geos_fp"}, "only MERRA-2"),
        ({"via": "giovanni", "init": "2020-01-01"}, "no forecast"),
        ({"via": "giovanni", "start": "1979"}, "before the record"),
        ({"via": "giovanni", "start": "2190"}, "is missing 24 steps"),
        ({"via": "giovanni", "levels": 500}, "no vertical axis"),
        ({"via": "giovanni", "root": "."}, "not the web address"),
    ],
)
def test_what_the_service_cannot_do_is_refused(service, options, words):
    with pytest.raises(xr_geos.GeosError, match=words):
        xr_geos.open_variables("T2M", **{"root": service.url, "start": "2020", **options})


def test_the_root_of_the_granules_is_not_taken_for_the_service(service, monkeypatch, tmp_path):
    monkeypatch.setenv("XR_GEOS_ROOT", str(tmp_path))
    monkeypatch.setenv("XR_GEOS_MERRA2_GIOVANNI_URL", service.url)
    entry = xr_geos.open_catalog("merra2").M2T1NXSLV(*SPAN, via="giovanni", bbox=(5, 45, 10, 50))
    ds = pickle.loads(pickle.dumps(entry.to_dask()))
    assert "DISPH" not in ds
    assert_allclose((ds.PS / 100).sel(CELL), truth("PS") / 100, rtol=6e-6)
    assert len(service.asked) == 2


def test_a_403_for_an_unknown_field_is_no_fault_of_the_login(service, monkeypatch, shared):
    recorded = (shared / "facts/recorded/giovanni_unknown_variable_403.json").read_bytes()
    service.always = (403, recorded)
    with pytest.raises(UnknownNameError, match="does not serve T2M"):
        opened(service).T2M.sel(CELL).load()
    service.always = None
    monkeypatch.setenv("EARTHDATA_TOKEN", "stale")
    with pytest.raises(xr_geos.LoginError, match="EARTHDATA_TOKEN"):
        opened(service).T2M.sel(CELL).load()


@pytest.mark.parametrize("chunks", [None, {}])
def test_too_many_cells_are_refused_before_any_request(service, chunks):
    with pytest.raises(xr_geos.BadRequestError, match=r"207,936 cells.*build_store"):
        opened(service, span=("2019", "2020"), chunks=chunks).T2M.load()
    assert service.log == []


def test_the_limit_holds_over_many_small_reads(service, monkeypatch):
    monkeypatch.setattr("xr_geos.time_major.giovanni._MOST_CELLS", 3)
    ds = opened(service, bbox=(0, 0, 3, 3), chunks={"lat": 1, "lon": 1})
    with pytest.raises(xr_geos.BadRequestError, match="at most 3"):
        ds.T2M.load(scheduler="synchronous")
    assert len(cells_asked(service)) <= 3


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"param_short_name": "TS"}, "it is for TS"),
        ({"prod_name": "M2I1NXASM.5.12.4"}, "of M2I1NXASM"),
        ({"unit": "C"}, "its unit is 'C', not 'K'"),
        ({"lat": 48.0}, "cell at lat 48"),
        ({"lon": "nan"}, "lon nan"),
    ],
)
def test_an_answer_to_another_question_is_refused_and_not_kept(service, change, words):
    service.edit = lambda header, rows: header.update(change)
    with pytest.raises(GranuleMismatchError, match=words):
        opened(service, missing="nan").T2M.sel(CELL).load()
    service.edit = None
    assert_allclose(opened(service).T2M.sel(CELL), truth("T2M"), rtol=5e-6)


def replacing(*new_rows):
    """Make an edit that puts these rows in place of that of 2020-01-01 05:30."""

    def edit(header, rows):
        if rows[5].startswith("2020-01-01 05:30"):
            rows[5:6] = new_rows
        rows.reverse()

    return edit


@pytest.mark.parametrize(
    ("row", "error"),
    [
        ("2020-01-01 05:00,280", GranuleMismatchError),
        ("2031-01-01 05:30,280", GranuleMismatchError),
        ("2020-01-01 05:30,warm", xr_geos.BadFileError),
        ("2020-01-01 05:30,280,1", xr_geos.BadFileError),
        ("noon,280", xr_geos.BadFileError),
    ],
)
def test_every_row_is_checked(service, row, error):
    service.edit = replacing(row)
    with pytest.raises(error, match="The answer to"):
        opened(service, missing="nan").T2M.sel(CELL).load()


@pytest.mark.parametrize("body", [b"", b'{"message":null}', b"Timestamp (UTC),Data\n"])
def test_an_answer_that_is_no_table_is_refused(service, body):
    service.always = (200, body)
    with pytest.raises(xr_geos.BadFileError, match="cannot be read"):
        opened(service, missing="nan").T2M.sel(CELL).load()


@pytest.mark.parametrize(
    "rows",
    [
        [],
        ["2020-01-01 05:30,280", "2020-01-01 05:30,281"],
        ["2020-01-01 05:30,1e+15"],
        ["2020-01-01 05:30,nan"],
        ["1970-01-01 00:00,1e+15"],
    ],
)
def test_an_absent_repeated_or_padded_hour_is_a_gap(service, rows):
    service.edit = replacing(*rows)
    point = opened(service).T2M.sel(CELL)
    with pytest.raises(MissingGranuleError, match=r'1 step.*2020-01-01T05:30.*missing="nan"'):
        point.load()
    assert_allclose(point[:53], truth("T2M")[:53], rtol=5e-6)
    expected = truth("T2M")
    expected[53] = np.nan
    with pytest.warns(GeosWarning, match="filled with NaN: 2020-01-01"):
        assert_allclose(opened(service, missing="nan").T2M.sel(CELL).values, expected, rtol=5e-6)


def test_an_albedo_by_night_is_no_gap(service):
    service.edit = replacing("2020-01-01 05:30,1e+15")
    values = opened(service, "ALBEDO").ALBEDO.sel(CELL).values
    assert np.flatnonzero(np.isnan(values)).tolist() == [53]


def test_a_decade_outside_the_record_is_a_gap_but_a_wrong_address_is_not(service):
    span = ("2009-12-31", "2009-12-31")
    with pytest.warns(GeosWarning, match="2009-12-31"):
        assert opened(service, span=span, missing="nan").T2M.sel(CELL).isnull().all()
    ds = xr_geos.open_variables(
        "T2M", *span, via="giovanni", root=f"{service.url}/x", missing="nan"
    )
    with pytest.raises(MissingGranuleError, match="status 404"):
        ds.T2M.sel(CELL).load()


def test_a_busy_service_is_asked_again(service):
    service.faults.extend([(429, b""), "short", (500, b'{"message":null}')])
    assert_allclose(opened(service).T2M.sel(CELL), truth("T2M"), rtol=5e-6)


def test_a_whole_decade_is_kept_for_a_month_and_an_unfinished_one_for_an_hour(service, monkeypatch):
    service.first = np.datetime64("2010-01-01", "s")
    now = time.time()
    asked = []
    for hours_later in (0, 0.5, 2, 31 * 24):
        monkeypatch.setattr(time, "time", lambda later=hours_later: now + 3600 * later)
        service.asked.clear()
        opened(service, span=("2019", "2020-01"), cadence="monthly").T2M.sel(CELL).load()
        asked.append(sorted(span[:4] for *_, span in service.asked))
    assert asked == [["2010", "2020"], [], ["2020"], ["2010", "2020"]]


def test_a_plan_asks_nothing_and_pieces_ask_nothing_again(service, monkeypatch):
    ds = opened(service)
    field = readable_of(ds.T2M.variable)
    plan = field.plan(CellKey((range(96),), np.array([275 * 576 + 302] * 2)))
    assert (len(plan), service.log) == (2, [])
    assert plan[0].size == pytest.approx(2.2e6, rel=0.05)
    field.fetcher.side_by_side(field.fetcher.block, plan)
    monkeypatch.setattr("xr_geos.sources.cache.Cache.load_answer", None)
    pieces = [ds.T2M.sel(CELL)[start : start + 10].values for start in range(0, 96, 10)]
    assert_allclose(np.concatenate(pieces), truth("T2M"), rtol=5e-6)
    assert len(service.log) == 2


def test_a_second_field_brings_the_rest_and_their_faults_wait(service):
    ds = opened(service, ["T2M", "SWGDN", "PS", "TS"]).sel(CELL)
    ds.T2M.load()
    assert len(service.asked) == 2
    ds.SWGDN.load()
    assert sum(data.endswith("_PS") for data, *_ in service.asked) == 2
    with pytest.raises(UnknownNameError, match="does not serve TS"):
        ds.TS.load()


@pytest.mark.parametrize(
    ("file", "span", "place", "first_and_last"),
    [
        (
            "M2T1NXAER_SO4SMASS_3days",
            ("2020-01-01", "2020-01-03"),
            {"lat": 43, "lon": -89.375},
            [1.17967e-09, 2.2927e-09],
        ),
        ("M2IMNXASM_T2M_1980", ("1980", "1980"), {"lat": 49, "lon": 2.5}, [273.185, 275.235]),
    ],
)
def test_real_answers_are_read(service, shared, file, span, place, first_and_last):
    service.always = (200, (shared / f"facts/recorded/giovanni_{file}.csv").read_bytes())
    esdt, name, _ = file.split("_")
    ds = xr_geos.open_collection(esdt, *span, via="giovanni", root=service.url)
    assert_array_equal(ds[name].sel(place).values[[0, -1]], np.float32(first_and_last))


def test_the_table_has_the_fields_that_the_real_service_lists(service, shared):
    listing = shared / "facts/recorded/giovanni_configured_variables_merra2.json"
    real = json.loads(listing.read_text())["configured_variables"]
    ours = []
    for esdt in {each.partition("_")[0] for each in real} | set(FIELDS):
        ds = xr_geos.open_collection(esdt, "2020-01", "2020-01", via="giovanni", root=service.url)
        ours += [f"{esdt}_5_12_4_{name}" for name in ds]
    assert sorted(ours) == sorted(real)


@pytest.mark.parametrize("name", ["T2M", "wind_speed_10m"])
def test_two_places_do_not_ask_for_the_other_corners_of_their_box(service, name):
    places = {"lat": xr.Variable("place", [47.5, 48]), "lon": xr.Variable("place", [8.75, 10])}
    opened(service, name)[name].sel(places).load()
    assert cells_asked(service) == {(47.5, 8.75), (48, 10)}
