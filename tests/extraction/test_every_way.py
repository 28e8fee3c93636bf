"""One job gives one table from granules, from Giovanni's stand-in and from a store.

The values are synthetic: the granules are given those that the stand-in serves.
"""

import re
import shlex
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import xr_geos
from tests.support.services import FIELDS, Giovanni, true_values
from xr_geos import UnknownNameError, samples

README = Path(__file__).resolve().parents[2] / "README.md"
BOX = (-2, 41, 0, 42.5)
#: The last days of a water year.
DAYS = np.arange("2020-09-26", "2020-10-01", dtype="M8[D]")
SPAN = {"start": "2020-09-27", "end": "2020-09-29"}
SERVED = {
    "M2T1NXSLV": ["T2M", "PS", "U10M", "V10M", "U50M", "V50M"],
    "M2T1NXRAD": ["SWGDN"],
    "M2T1NXFLX": ["PRECTOT", "EVAP"],
}
NOT_SERVED = {"M2T1NXSLV": ["DISPH", "QV2M"], "M2T1NXFLX": ["PRECSNO"]}
ON_EVERY_WAY = ["T2M", "wind_speed_hub", "wind_direction_hub", "dni", "dhi", "evaporation"]
NOT_ON_GIOVANNI = ["dew_point_2m", "wet_bulb_2m", "vapor_pressure_deficit_2m", "snowfall"]
FARMS = pd.DataFrame(
    {
        "name": ["Zaragoza", "Huesca"],
        "lat": [41.65, 42.0],
        "lon": [-0.88, -0.625],
        "zone": ["Europe/Madrid", "-05:00"],
        "hub": [100, 80],
    }
)


@pytest.fixture(scope="module")
def ways(tmp_path_factory):
    """The keywords that choose each way."""
    folder = tmp_path_factory.mktemp("ways")
    with pytest.MonkeyPatch.context() as patch, Giovanni("2020-09-01", "2020-10-31") as service:
        patch.setitem(FIELDS["M2T1NXFLX"], "EVAP", ("kg m-2 s-1", 1e-5))
        for name, value in service.environment().items():
            patch.setenv(name, value)
        for esdt in SERVED:
            for day in DAYS:
                write_as_served(esdt, day, folder / "granules")
        names = ["wind_speed_100m", "T2M", "precipitation", "dni", "evaporation", *NOT_ON_GIOVANNI]
        xr_geos.build_store(folder / "own.zarr", names, bbox=BOX, root=folder / "granules")
        yield {
            "granules": {"root": folder / "granules"},
            "store": {"root": folder / "own.zarr"},
            "giovanni": {"root": service.url, "via": "giovanni"},
        }


def write_as_served(esdt, day, folder):
    names = [*SERVED[esdt], *NOT_SERVED.get(esdt, [])]
    path = samples.write_granule(esdt, str(day), folder, variables=names, bbox=BOX)
    hours = (day + np.arange(24).astype("m8[h]"))[:, None, None]
    with netCDF4.Dataset(path, "a") as file:
        lat = file["lat"][:].data[:, None]
        lon = file["lon"][:].data.round(6)
        for name in SERVED[esdt]:
            file[name][:] = true_values(esdt, name, hours, lat, lon)
        if "DISPH" in names:
            # Giovanni has only its monthly mean.
            month = np.full(hours.shape, day.astype("M8[M]"))
            file["DISPH"][:] = true_values("M2IMNXASM", "DISPH", month, lat, lon)


def assert_same_tables(tables):
    pd.testing.assert_frame_equal(tables["store"], tables["granules"], check_exact=True)
    # Six digits of 280 K are 0.0005 degrees, however near to 0 degC that is.
    pd.testing.assert_frame_equal(tables["giovanni"], tables["granules"], rtol=2e-5, atol=5e-4)
    assert tables["granules"].notna().all(axis=None)


def test_the_readmes_command(ways, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FARMS.to_csv("farms.csv", index=False)
    text = README.read_text("utf-8").replace("\\\n", " ")
    words = shlex.split(re.search(r"^xr-geos (extract .*)$", text, re.MULTILINE)[1])
    if "--via" in words:
        del words[words.index("--via") : words.index("--via") + 2]
    tables = {}
    for way, keywords in ways.items():
        # Of two flags that are alike, the last counts.
        flags = [f"--{name}={value}" for name, value in (keywords | SPAN).items()]
        assert cli(*words, *flags, "-o", f"{way}.csv")[0] == 0
        tables[way] = pd.read_csv(f"{way}.csv")
    assert_same_tables(tables)

    # The first day in Madrid began at 22:00 UTC.
    hours = np.arange("2020-09-26T22", "2020-09-27T22", dtype="M8[h]")
    rain = 3600 * true_values("M2T1NXFLX", "PRECTOT", hours, 42.0, -0.625).sum()
    assert len(tables["granules"]) == 2 * 3
    assert_allclose(tables["granules"].precipitation[1], rain, rtol=1e-5)


@pytest.mark.parametrize(
    "periods",
    [
        {"every": "1D", "how": {"T2M": ["min", "max", "mda8"]}},
        {"every": "6h"},
        {"every": "YS-OCT", "min_coverage": 0},
    ],
)
def test_new_quantities_periods_and_columns(ways, periods):
    job = {"points": FARMS, "tz_column": "zone", "hub_height_column": "hub", **SPAN, **periods}
    tables = {way: xr_geos.extract(ON_EVERY_WAY, **job, **own) for way, own in ways.items()}
    assert_same_tables(tables)


@pytest.mark.parametrize("way", ["store", "giovanni"])
def test_a_hub_of_100_m_is_the_wind_at_100_m(ways, way):
    names = ["wind_speed_100m", "wind_speed_hub"]
    table = xr_geos.extract(names, points=FARMS, hub_height_column="hub", **SPAN, **ways[way])
    is_same = table.wind_speed_hub == table.wind_speed_100m
    assert is_same.tolist() == [True, False] * 72


def test_a_hub_wind_records_giovannis_monthly_displacement_height(ways, tmp_path):
    # The wind at 50 m is stored, and needs none.
    job = {"points": FARMS.assign(hub=[50, 80]), "hub_height_column": "hub", **SPAN}
    path = xr_geos.extract("wind_speed_hub", output=tmp_path / "o.nc", **job, **ways["giovanni"])
    with netCDF4.Dataset(path) as file:
        assert "DISPH is the monthly mean" in file["wind_speed_hub"].geos_substitute


def test_quantities_whose_inputs_giovanni_lacks(ways):
    job = {"variables": NOT_ON_GIOVANNI, "points": FARMS, "every": "1D", **SPAN}
    from_granules = xr_geos.extract(**job, **ways["granules"])
    assert from_granules.notna().all(axis=None)
    pd.testing.assert_frame_equal(xr_geos.extract(**job, **ways["store"]), from_granules)
    with pytest.raises(UnknownNameError, match="does not serve"):
        xr_geos.extract(**job, **ways["giovanni"])
