from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

SHARED = Path(__file__).resolve().parents[2] / "shared"

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of specifications and real files, which is not part of the project."""
    if not SHARED.is_dir():
        pytest.skip("../shared, which holds the real files and specifications, is absent")
    return SHARED


@pytest.fixture(scope="session")
def real(shared):
    return shared / "real"
