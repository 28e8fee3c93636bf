import pytest

from tests.support.servers import Server
from xr_geos.products.registry import products


@pytest.fixture(autouse=True)
def empty_server(monkeypatch):
    """Every address leads to a server that has nothing, until a test gives it a stand-in."""
    with Server(lambda request: request.reply(404)) as server:
        keys = ["earthdata_login", "earthdata_opendap", "earthdata_s3_keys"]
        for product in products():
            if product.url:
                keys += [product.key, *(f"{product.key}_{via}" for via in product.services)]
        for key in keys:
            monkeypatch.setenv(f"XR_GEOS_{key.upper()}_URL", f"{server.url}/{key}")
        monkeypatch.setenv("XR_GEOS_GRADS_URL", f"{server.url}/dods/fp/0.25_deg/assim")
        monkeypatch.setenv("AWS_ENDPOINT_URL", server.url)
        yield server


@pytest.fixture
def doctor(cli):
    """Runs the command, and gives its exit code and all that it printed."""

    def run(*arguments):
        code, output, errors = cli("doctor", *arguments)
        return code, output + errors

    return run
