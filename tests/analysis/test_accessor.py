import subprocess
import sys

import pytest
import xarray as xr

from tests.support.atmosphere import globe, layers, nothing_computed, pressure_levels

CALLS = {
    "pressure": lambda ds: ds.geos.pressure(),
    "edge_pressure": lambda ds: ds.isel(lev=slice(30, None)).geos.edge_pressure(),
    "hybrid": lambda ds: ds.geos.pressure(hybrid=True),
    "orient": lambda ds: ds.geos.orient("bottom_up")["T"],
    "to_pressure_levels": lambda ds: ds.geos.to_pressure_levels([850, 500])["T"],
    "to_heights": lambda ds: ds.geos.to_heights([100, 500])["T"],
    "column_integral": lambda ds: ds.geos.column_integral("T"),
    "area_mean": lambda ds: ds.geos.area_mean()["T"],
    "subset": lambda ds: ds.geos.subset((80.5, 30, 82, 30.5))["T"],
    "stations": lambda ds: ds.geos.sample(lon=[80.1, 81], lat=[30.2, 31])["T"],
    "track": lambda ds: ds.geos.sample(lon=81, lat=[30.2], time="2020-01-01T01", pressure=500)["T"],
}
LAYERS_ONLY = ("pressure", "edge_pressure", "hybrid")
CASES = [(name, layers) for name in CALLS]
CASES += [(name, pressure_levels) for name in CALLS if name not in LAYERS_ONLY]


@pytest.mark.parametrize(("name", "make"), CASES)
def test_lazy_under_dask_and_the_input_is_left_alone(name, make):
    ds = make()
    with nothing_computed():
        lazy = CALLS[name](ds.chunk(time=1, lev=20, lon=3))
    assert lazy.chunks
    eager = CALLS[name](ds)
    assert (lazy.dtype, lazy.attrs) == (eager.dtype, eager.attrs)
    xr.testing.assert_allclose(lazy.compute(), eager, rtol=1e-12)
    xr.testing.assert_identical(ds, make())


def test_collection():
    assert layers().geos.collection.name == "inst3_3d_asm_Nv"
    assert globe().geos.collection is None


def test_registering_the_accessor_imports_none_of_its_work():
    code = "import sys, xr_geos.analysis.accessor; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    ours = {name for name in loaded.stdout.split() if name.startswith("xr_geos.analysis.")}
    assert ours == {"xr_geos.analysis.accessor", "xr_geos.analysis.variable_accessor"}
