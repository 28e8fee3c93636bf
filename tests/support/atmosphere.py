"""Synthetic datasets in the decoded form, whose right answers are known in closed form."""

import dask
import numpy as np
import xarray as xr

import xr_geos.analysis.accessor  # noqa: F401
from xr_geos.products.tables import hybrid_coefficients, nominal_layer_pressure

G = 9.80665
SCALE_HEIGHT = 7500.0
DIMS = ("time", "lev", "lat", "lon")


def temperature(pascals):
    """Linear in ln p, so that interpolation must return it exactly."""
    return 290 + 12 * np.log(pascals / 1e5)


def true_edges(ds):
    """(time, edge, lat, lon), top first."""
    ak, bk = hybrid_coefficients()
    return ak[:, None, None] + bk[:, None, None] * ds.PS.values.astype("f8")[:, None]


def true_middles(ds):
    edges = true_edges(ds)
    return (edges[:, 1:] + edges[:, :-1]) / 2


def layers(times=2, lat=(30.0, 30.5, 31.0), lon=(80.0, 80.625, 81.25, 81.875)):
    """72 layers over ground that lies between 600 and 1030 hPa."""
    shape = (times, len(lat), len(lon))
    ds = xr.Dataset(
        {"PS": (DIMS[:1] + DIMS[2:], np.random.default_rng(1).uniform(6e4, 1.03e5, shape))},
        {
            "time": np.datetime64("2020-01-01", "ns") + np.arange(times) * np.timedelta64(3, "h"),
            "lev": ("lev", np.arange(1, 73), {"geos_vertical": "layer"}),
            "nominal_pressure": ("lev", nominal_layer_pressure()),
            "lat": list(lat),
            "lon": list(lon),
        },
        {"geos_collection": "M2I3NVASM"},
    )
    ds.PS.attrs["units"] = "Pa"
    middles = true_middles(ds)
    return ds.assign(
        DELP=(DIMS, np.diff(true_edges(ds), axis=1), {"units": "Pa"}),
        T=(DIMS, temperature(middles), {"units": "K"}),
        QV=(DIMS, np.full(middles.shape, 0.002, "f4"), {"units": "kg kg-1"}),
        H=(DIMS, SCALE_HEIGHT * np.log(1.05e5 / middles), {"units": "m"}),
        PHIS=(ds.PS.dims, G * SCALE_HEIGHT * np.log(1.05e5 / ds.PS.values), {"units": "m2 s-2"}),
    )


def with_pl(ds):
    return ds.assign(PL=(DIMS, true_middles(ds), {"units": "Pa"}))


def edges():
    ds = layers()
    dims = ("time", "lev_edge", "lat", "lon")
    values = true_edges(ds)
    return xr.Dataset(
        {"PLE": (dims, values, {"units": "Pa"}), "KH": (dims, temperature(values)), "PS": ds.PS},
        {"lev_edge": ("lev_edge", np.arange(1, 74), {"geos_vertical": "edge"})},
        {"geos_collection": "M2T3NETRB"},
    )


def pressure_levels(fill_below_ground=False):
    """Bottom first, as GEOS stores them."""
    hectopascals = np.array([*range(1000, 50, -25), 50, 10, 1, 0.1])
    ds = layers()[["PS", "PHIS"]].drop_attrs(deep=False)
    ds.coords["lev"] = ("lev", hectopascals, {"geos_vertical": "pressure", "units": "hPa"})
    pascals = (ds.lev * 100).broadcast_like(ds.PS).transpose(*DIMS)
    if not fill_below_ground:
        pascals = pascals.where(pascals <= ds.PS)
    return ds.assign(
        T=(DIMS, temperature(pascals.values), {"units": "K"}),
        QV=(DIMS, pascals.values * 0 + 0.002, {"units": "kg kg-1"}),
        H=(DIMS, SCALE_HEIGHT * np.log(1.05e5 / pascals.values), {"units": "m"}),
    )


def hourly_means(values, lat, lon, start="2020-01-01", name="T2M"):
    starts = np.datetime64(start, "ns") + np.arange(len(values)) * np.timedelta64(1, "h")
    bounds = np.column_stack([starts, starts + np.timedelta64(1, "h")])
    return xr.Dataset(
        {name: (("time", "lat", "lon"), values, {"units": "K", "long_name": "air_temperature"})},
        {
            "time": ("time", starts + np.timedelta64(30, "m"), {"bounds": "time_bnds"}),
            "time_bnds": (("time", "bnds"), bounds),
            "lat": lat,
            "lon": lon,
        },
    )


def globe(times=4):
    """Random values on a 10 by 15 degree grid with points at the poles."""
    lat, lon = np.arange(-90.0, 91, 10), np.arange(-180.0, 180, 15)
    return hourly_means(np.random.default_rng(2).normal(280, 10, (times, 19, 24)), lat, lon)


def nothing_computed():
    def refuse(*args, **kwargs):
        raise AssertionError("dask was asked to compute")

    return dask.config.set(scheduler=refuse)
