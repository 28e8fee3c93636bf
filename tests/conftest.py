import gc
import os
import uuid
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support.startup import sitecustomize
from xr_geos.cli.main import main

pytest_plugins = ["tests.support.archives", "tests.support.written_samples"]

SHARED = Path(__file__).resolve().parents[2] / "shared"

# The suite, and every process that it starts, sees none of the user's logins or settings.
for name in list(os.environ):
    if name.upper().endswith("_PROXY") or name.startswith(
        ("XR_GEOS_", "EARTHDATA_", "ARM_", "AWS_")
    ):
        del os.environ[name]
os.environ.update(
    NETRC=os.devnull,
    AWS_EC2_METADATA_DISABLED="true",
    AWS_CONFIG_FILE=os.devnull,
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
    MPLBACKEND="agg",
    OPENBLAS_NUM_THREADS="1",  # xdist's workers already fill the processors.
    PYTHONPATH=os.pathsep.join(
        filter(None, [str(Path(sitecustomize.__file__).parent), os.environ.get("PYTHONPATH")])
    ),
)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Keep the garbage collector from going through the imported modules again and again."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(5000)
        gc.enable()


@pytest.fixture(scope="session")
def shared():
    """The folder of specifications and real files, which is not part of the project."""
    if not SHARED.is_dir():
        pytest.skip("../shared, which holds the real files and specifications, is absent")
    return SHARED


@pytest.fixture(scope="session")
def real(shared):
    return shared / "real"


@pytest.fixture(autouse=True)
def cache_dir(tmp_path_factory, monkeypatch):
    """Every test has a cache of its own."""
    folder = tmp_path_factory.getbasetemp() / "caches" / uuid.uuid4().hex
    monkeypatch.setenv("XR_GEOS_CACHE_DIR", str(folder))
    return folder


@pytest.fixture(autouse=True)
def no_timed_progress(monkeypatch):
    """What a command prints must not depend on how busy the machine is."""
    monkeypatch.setattr("xr_geos.extraction.progress._FIRST_REPORT_SECONDS", float("inf"))


@pytest.fixture
def cli(capsys):
    """Runs the command in this process, and gives its exit code, output and errors."""

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return (code, *capsys.readouterr())

    return run
