"""The hemispheres of ARM's one-column files."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.support.files import geos
from xr_geos import GeosWarning


@pytest.fixture
def files(shared):
    return shared / "cases/files"


def test_darwin_is_south(files):
    assert geos(files / "twpice_p50.cdf").lat == pytest.approx(-12.425)


def column(path, lat, lon, sun_at=None, **attrs):
    """Ten days of January, with the sunlight of Cooper's declination and mean solar time."""
    hours = np.arange(0, 240, 3.0)
    ds = xr.Dataset(
        {"base_time": ((), 1137628800), "time_offset": ("time", 3600 * hours, {"units": "s"})},
        {"time": pd.Timestamp("2006-01-19") + pd.to_timedelta(hours, "h")},
        attrs,
    ).assign(lat=((), lat[0], {"units": lat[1]}), lon=((), lon[0], {"units": lon[1]}))
    if sun_at:
        north, tilt = np.radians([sun_at[0], -19.5])
        angle = np.radians(15 * (hours - 12) + sun_at[1])
        cosine = np.sin(north) * np.sin(tilt) + np.cos(north) * np.cos(tilt) * np.cos(angle)
        ds["sw_dn_toa"] = "time", 1405 * np.maximum(cosine, 0)
    ds.to_netcdf(path)
    return path


@pytest.mark.parametrize(
    ("lat", "lon", "evidence", "place", "warning"),
    [
        (
            (24.3, "N"),
            (76.5, "degrees_west"),
            {"sun_at": (24.3, 76.5)},
            (24.3, 76.5),
            "own sunlight",
        ),
        ((24.3, "degree_N"), (76.5, "W"), {"sun_at": (24.3, -76.5)}, (24.3, -76.5), None),
        ((33.0, "degrees_north"), (20.0, "E"), {"sun_at": (-33, 20)}, (-33, 20), "own sunlight"),
        ((36.6, "N"), (97.5, "degrees_east"), {"site_id": "sgp"}, (36.6, -97.5), "Its site"),
        ((24.3, "deg S"), (76.5, "degrees_west"), {}, (-24.3, -76.5), "Neither sunlight nor"),
    ],
)
def test_arms_hemispheres_are_checked(tmp_path, lat, lon, evidence, place, warning):
    path = column(tmp_path / "forcing.nc", lat, lon, **evidence)
    with pytest.warns(GeosWarning, match=warning) if warning else nullcontext():
        ds = geos(path)
    assert (ds.lat.item(), ds.lon.item()) == pytest.approx(place)
