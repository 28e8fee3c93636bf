"""Model layers interpolated to pressures. The data are synthetic."""

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose

import xr_geos
from xr_geos import BadRequestError, samples

DAY = "2020-01-01"
HPA = [700, 500]
POINT = {"lat": 41.0, "lon": 1.25}


def written(folder, names):
    return samples.write_granule("M2I3NVASM", DAY, folder, variables=names, bbox=(0, 40, 2, 42))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return written(tmp_path_factory.mktemp("layers"), ["T", "PL", "PS"])


@pytest.fixture(scope="module")
def expected(path):
    """By numpy, in the logarithm of pressure: (time, pressure)."""
    column = xr.load_dataset(path).sel(POINT)
    pairs = zip(column.PL.values, column["T"].values, strict=True)
    return np.array([np.interp(np.log(HPA), np.log(pl / 100), t) for pl, t in pairs])


@pytest.mark.parametrize("way", ["variables", "collection", "files"])
def test_the_layers_pressure_is_read_unasked(path, expected, way):
    options = {
        "variables": {"cadence": "3-hourly", "root": path.parent},
        "collection": {"collection": "M2I3NVASM", "root": path.parent},
        "files": {"files": path},
    }[way]
    table = xr_geos.extract("T", pressures=HPA, **POINT, **options)
    assert list(table.columns) == ["station", "lat", "lon", "time", "pressure_hPa", "T"]
    assert table.pressure_hPa.tolist() == HPA * 8
    assert_allclose(table["T"], expected.ravel(), rtol=1e-5)


def test_thicknesses_serve_and_the_flag(cli, expected, tmp_path):
    path = written(tmp_path, ["T", "DELP", "PS"])
    words = "--lat 41 --lon 1.25 --pressures 700,500 --every 1D"
    assert cli("extract", path, *words.split(), "-o", tmp_path / "out.nc")[0] == 0
    saved = xr.load_dataset(tmp_path / "out.nc")
    assert set(saved.data_vars) - {"time_bnds"} == {"T", "PS"}
    assert_allclose(saved["T"].squeeze(), expected.mean(axis=0), rtol=1e-5)


def test_regions_and_rows_with_times(path, expected):
    cell = {"cell": shapely.box(0.9375, 40.75, 1.5625, 41.25)}
    table = xr_geos.extract("T", files=path, pressures=HPA, regions=cell)
    assert_allclose(table["T"], expected.ravel(), rtol=1e-5)
    rows = pd.DataFrame({**POINT, "at": [f"{DAY} 06:00", f"{DAY} 01:30"]})
    table = xr_geos.extract("T", files=path, pressures=HPA, points=rows, time_column="at")
    assert_allclose(table["T"], [*expected[2], *expected[:2].mean(axis=0)], rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("PS", {"pressures": 500}, "needs levels"),
        ("T", {"pressures": 50000}, "not in Pa"),
        ("T", {"pressures": []}, "one or more"),
        ("T", {"pressures": 500, "levels": 72}, "does not go with"),
    ],
)
def test_refusals(path, name, options, message):
    with pytest.raises(BadRequestError, match=message):
        xr_geos.extract(name, files=path, **POINT, **options)
