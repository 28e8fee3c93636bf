import pytest
import xarray as xr

from xr_geos import varanal


@pytest.fixture
def case():
    """One synthetic background and its constraints, small enough to analyse in a blink."""
    (background,), constraints = varanal.sample_case(cells=(3, 2), levels=10, times=4, members=1)
    return background, constraints


@pytest.fixture(scope="session")
def result():
    """The analysis of the default synthetic case's first background. Not to be modified."""
    backgrounds, constraints = varanal.sample_case(members=1)
    return varanal.analyze(backgrounds, constraints)


@pytest.fixture
def darwin_file(real):
    """ARM's real one-column forcing for TWP-ICE."""
    return next((real / "ccpp-scm").glob("twp180*"))


@pytest.fixture
def darwin(darwin_file):
    return xr.load_dataset(darwin_file, engine="netcdf4")
