import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from xarray.core import indexing

from tests.support import atmosphere
from tests.support.atmosphere import globe, layers, temperature
from xr_geos.errors import BadRequestError

SECOND = np.timedelta64(1, "s")


@settings(max_examples=20)
@given(st.integers(0, 2**32), st.sampled_from(["linear", "nearest"]), st.booleans())
def test_a_track_agrees_with_scipy_on_a_padded_grid(seed, method, rearranged):
    random = np.random.default_rng(seed)
    ds = globe()
    lon, lat = random.uniform(-360, 360, 40), random.uniform(-90, 90, 40)
    time = ds.time.values[0] + random.integers(0, 3 * 3600, 40) * SECOND
    padded = xr.concat([ds.T2M, ds.T2M.isel(lon=[0]).assign_coords(lon=[180])], "lon")
    wanted = {"lon": (lon + 180) % 360 - 180, "lat": lat, "time": time}
    expected = padded.interp({k: xr.DataArray(v) for k, v in wanted.items()}, method=method)
    if rearranged:
        ds = ds.geos.subset((0, -90, 360, 90)).isel(lat=slice(None, None, -1), time=[2, 0, 3, 1])
    result = ds.geos.sample(lon=lon, lat=lat, time=time, method=method)
    assert result.T2M.dims == ("point",)
    assert_allclose(result.T2M, expected, rtol=1e-12)
    assert_array_equal(result.lon, lon)


def test_stations_keep_every_time_and_their_labels(monkeypatch):
    monkeypatch.setattr("xr_geos.analysis.batches._VALUES_PER_BATCH", 1)
    ds = globe().astype("f4")
    stations = pd.DataFrame({"lat": [90, 10], "lon": [15, 330]}, pd.Index(["a", "b"], name="site"))
    result = ds.geos.sample(**stations.to_xarray().data_vars)
    assert (result.T2M.dims, result.T2M.dtype, result.T2M.units) == (("time", "site"), "f4", "K")
    assert_array_equal(result.T2M.sel(site="b"), ds.T2M.sel(lat=10, lon=-30))
    assert_array_equal(result.T2M.sel(site="a"), ds.T2M.sel(lat=90, lon=15))
    assert_array_equal(result.time_bnds, ds.time_bnds)
    assert ds.geos.sample(lon=1, lat=2).T2M.dims == ("time",)


def test_a_track_along_its_own_time_dimension():
    ds = globe()
    track = xr.Dataset(
        {"x": ("time", [0, 15]), "y": ("time", [0, 10])}, {"time": ds.time.values[2:]}
    )
    result = ds.geos.sample(lon=track.x, lat=track.y, time=track.time)
    assert_array_equal(result.T2M, [ds.T2M[2, 9, 12], ds.T2M[3, 10, 13]])
    with pytest.raises(BadRequestError, match="lie along time"):
        ds.geos.sample(lon=track.x, lat=track.y)


def test_a_long_track_is_read_in_batches(monkeypatch):
    ds = layers()
    where = {
        "lon": [80.2, 81, 90],
        "lat": 30.1,
        "time": "2020-01-01T01",
        "pressure": [300, 400, 500],
    }
    expected = ds.geos.sample(**where)
    monkeypatch.setattr("xr_geos.analysis.batches._VALUES_PER_BATCH", 1)
    xr.testing.assert_identical(ds.geos.sample(**where), expected)


def test_labels_of_the_stations_are_not_positions():
    ds = globe()
    lon = xr.DataArray([0], dims="site", coords={"time": ("site", ds.time.values[:1])})
    assert_array_equal(ds.geos.sample(lon=lon, lat=0).T2M, ds.T2M.sel(lon=[0], lat=0))


def test_outside_a_box_is_nan():
    box = globe().geos.subset((160, -10, -160, 10))
    where = {"lon": [-165, -160, -150, 0, 180, np.nan], "lat": [10, 0, 0, 0, 16, 0]}
    assert_array_equal(box.geos.sample(**where).T2M[0].notnull(), [1, 0, 0, 0, 0, 0])
    nearest = box.geos.sample(**where, method="nearest")
    assert_array_equal(nearest.T2M[0].notnull(), [1, 1, 0, 0, 0, 0])


@pytest.mark.parametrize(
    ("method", "found"), [("linear", [0, 0, 1, 0, 0, 0]), ("nearest", [0, 1, 1, 0, 0, 0])]
)
def test_outside_the_period_or_in_a_gap_is_nan(method, found):
    ds = globe(8).isel(time=[0, 1, 2, 6, 7])
    hours = [
        "2019-12-31T23:50",
        "2020-01-01T00:10",
        "2020-01-01T01",
        "2020-01-01T04:30",
        "2021",
        None,
    ]
    result = ds.geos.sample(lon=0, lat=0, time=hours, method=method)
    assert_array_equal(result.T2M.notnull(), found)


def test_a_missing_corner_matters_only_if_it_has_weight():
    ds = globe()
    ds.T2M.loc[{"lat": 10, "lon": 15}] = np.nan
    result = ds.geos.sample(lon=[0, 7, 7], lat=[0, 0, 1]).T2M[0]
    assert_array_equal(result.notnull(), [True, True, False])


def test_an_average_stands_for_its_interval_wherever_it_is_stamped():
    ds = globe()
    ended = ds.assign_coords(time=ds.time.copy(data=ds.time_bnds[:, 1]))
    for method in ("linear", "nearest"):
        where = {"lon": 3, "lat": 4, "time": "2020-01-01T01:10", "method": method}
        assert ended.geos.sample(**where).T2M == ds.geos.sample(**where).T2M


def test_monthly_means_keep_their_months_when_time_bnds_is_dropped():
    stamps = np.array(["2020-01-01T00:30", "2020-02-01T00:30"], "M8[ns]")
    ds = globe(2)[["T2M"]].assign_coords(time=("time", stamps, {"bounds": "time_bnds"}))
    ds.attrs["geos_collection"] = "M2TMNXSLV"
    late = ds.geos.sample(lon=0, lat=0, time=["2020-01-30", "2020-02-29"], method="nearest")
    assert_array_equal(late.T2M, ds.T2M.sel(lon=0, lat=0))


def test_time_zones_and_cftime():
    ds = globe()
    expected = ds.T2M.sel(lon=0, lat=0)[1]
    assert expected == ds.geos.sample(lon=0, lat=0, time="2020-01-01T03:30+02:00").T2M
    calendar = ds[["T2M"]].convert_calendar("standard", use_cftime=True)
    assert expected == calendar.geos.sample(lon=0, lat=0, time=calendar.time.values[1]).T2M


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("time", [None, "2020-01-01T03"])
@pytest.mark.parametrize(
    "ds",
    [layers(), layers().geos.orient("bottom_up"), atmosphere.edges().rename(KH="T"),
     atmosphere.pressure_levels(fill_below_ground=True)],
    ids=["layers", "bottom first", "edges", "pressure levels"],
)  # fmt: skip
def test_a_flight_at_a_pressure(ds, time, chunked):
    ds = ds.chunk(time=1) if chunked else ds
    pressure = np.array([333, 1090, 0.001, np.nan, 20.5])
    result = ds.geos.sample(lon=[80.625] * 5, lat=30.5, time=time, pressure=pressure)
    expected = temperature(np.array([33300, np.nan, np.nan, np.nan, 2050]))
    assert result["T"].dims == ("time", "point")[time is not None :]
    assert_allclose(result["T"], np.broadcast_to(expected, result["T"].shape))


def test_between_columns_the_layers_are_blended_first():
    ds = layers()
    where = {"lon": [80.2, 81.7], "lat": [30.1, 30.8], "time": "2020-01-01T01"}
    expected = ds.geos.sample(**where).geos.to_pressure_levels([560])["T"].isel(lev=0)
    assert_allclose(ds.geos.sample(**where, pressure=560)["T"], expected)
    nearest = ds.geos.sample(lon=80, lat=30, pressure=560, method="nearest")["T"]
    column = ds.sel(lon=80, lat=30)
    closest = abs(np.log(column.geos.pressure() / 56000)).argmin("lev")
    assert_array_equal(nearest, column["T"].isel(lev=closest))


class Counted(xr.backends.BackendArray):
    def __init__(self, values):
        self.values, self.shape, self.dtype, self.reads = values, values.shape, values.dtype, []

    def __getitem__(self, key):
        found = indexing.NumpyIndexingAdapter(self.values)
        found = (
            found.vindex[key] if isinstance(key, indexing.VectorizedIndexer) else found.oindex[key]
        )
        self.reads.append(found.size)
        return found


def test_only_the_corners_are_read():
    ds = layers()
    counted = Counted(ds["T"].values)
    ds["T"] = (ds["T"].dims, indexing.LazilyIndexedArray(counted))
    ds.geos.sample(lon=80.2, lat=30.1, time="2020-01-01T01", pressure=[300, 400], variables="T")
    assert counted.reads == [2 * 16]


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({"lat": 120}, "swapped"),
        ({"lon": -9999}, "not on Earth"),
        ({"lon": [1, 2], "lat": [1, 2, 3]}, "do not pair up"),
        ({"lon": np.zeros((2, 2))}, "has shape"),
        ({"time": 3}, "not dates"),
        ({"time": "01/02/2020"}, "is not a date"),
        ({"method": "cubic"}, "'linear' or 'nearest'"),
        ({"pressure": 500}, "needs levels"),
        ({"hybrid": True}, "give `pressure` too"),
    ],
)
def test_wrong_requests(request_, message):
    with pytest.raises(BadRequestError, match=message):
        globe().geos.sample(**{"lon": 0, "lat": 0, **request_})


def test_no_points_give_an_empty_result():
    assert globe().geos.sample(lon=[], lat=[]).T2M.shape == (4, 0)


def test_the_nearest_instant_is_not_taken_from_across_a_gap():
    ds = layers().isel(time=[0, 0, 0])
    ds["time"] = np.array(["2020-01-01T00", "2020-01-01T03", "2020-01-01T15"], "M8[ns]")
    hours = ["2020-01-01T01", "2020-01-01T04", "2020-01-01T14"]
    for method in ("linear", "nearest"):
        result = ds.geos.sample(lon=80, lat=30, time=hours, method=method, variables="T")
        assert_array_equal(result["T"].notnull().all("lev"), [True, False, False])


def test_a_position_on_a_boundary_takes_the_later_cell():
    ds = globe()
    result = ds.geos.sample(lon=7.5, lat=5, time="2020-01-01T01:00", method="nearest")
    assert ds.T2M.sel(lon=15, lat=10)[1] == result.T2M


def test_flags_are_not_blended():
    ds = atmosphere.hourly_means(np.array([[[0.0, 2.0]] * 2]), [0, 1], [0, 1], name="LWI")
    ds.LWI.attrs["flag_values"] = [0, 1, 2]
    assert_array_equal(ds.geos.sample(lon=[0.4, 0.6], lat=0).LWI, [[0, 2]])
