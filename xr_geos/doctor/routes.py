"""The routes to the real data, which follow from what each product declares."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from urllib.parse import quote

from xr_geos.doctor import trials
from xr_geos.doctor.logins import arm_logins, earthdata_logins
from xr_geos.doctor.probes import Probe, is_forecast_daily, probe_of
from xr_geos.products import registry
from xr_geos.products.calendar import granule_starts
from xr_geos.products.model import Product, base_name
from xr_geos.sources.web.addresses import public_root, setting
from xr_geos.sources.web.logins import is_earthdata_host

_CLOUD_OPENDAP = "https://opendap.earthdata.nasa.gov"
_GRADS_FOLDER = "https://opendap.nccs.nasa.gov/dods/GEOS-5/fp/0.25_deg/assim"


@dataclass(frozen=True)
class Route:
    """One way to one product's data."""

    name: str
    #: Reads a little by this route, with the given folder as its cache.
    trial: Callable[[str], trials.Outcome]
    #: Whose login it needs, if none was found.
    lacking_login: str | None = None
    #: Whether it is open only to machines in the archive's own region of the cloud.
    is_in_region_only: bool = False


def routes() -> list[Route]:
    """List the routes of every product that has a public archive. No server is asked."""
    found = []
    for product in registry.products():
        if root := public_root(product):
            probe = probe_of(product)
            found += _archive_routes(product, probe, root)
            found += _earthdata_routes(product, probe, root)
            found += _grads_routes(product, probe)
            found += _service_routes(product, probe, root)
    return found


def _archive_routes(product: Product, probe: Probe, root: str) -> list[Route]:
    """List the routes to the granules: the record, and a forecast run if there are any."""
    lacking = _lacking_login(product, root)
    found = [Route(product.key, partial(trials.try_granule, probe, root), lacking)]
    if is_forecast_daily(product, probe.collection):
        trial = partial(trials.try_forecast, probe, root, min(product.forecast_hours))
        found.append(Route(f"{product.key}-forecast", trial, lacking))
    return found


def _earthdata_routes(product: Product, probe: Probe, root: str) -> list[Route]:
    """List the other routes to an archive that is Earthdata's: its bucket, and OPeNDAP."""
    if not is_earthdata_host(root):
        return []
    lacking = _lacking_login(product, root)
    trial = partial(trials.try_granule, probe, f"s3://{setting('earthdata_s3_bucket')}")
    found = [Route(f"{product.key}-s3", trial, lacking, is_in_region_only=True)]

    collection = probe.collection
    if collection.concept_id and product.version:
        (start,) = granule_starts(collection, probe.time, probe.time)
        file_name = base_name(registry.archive_paths(collection, start, None)[0])
        granule = quote(f"{collection.esdt}.{product.version}:{file_name}")
        server = setting("earthdata_opendap_url", _CLOUD_OPENDAP)
        url = f"{server}/collections/{collection.concept_id}/granules/{granule}"
        trial = partial(trials.try_opendap, probe, url)
        found.append(Route(f"{product.key}-opendap", trial, lacking))
    return found


def _grads_routes(product: Product, probe: Probe) -> list[Route]:
    """List the route by the GrADS server, if the product knows the address there as its own."""
    url = f"{setting('grads_url', _GRADS_FOLDER)}/{probe.collection.name}"
    if product.read_grads_address(url) is None:
        return []
    return [Route(f"{product.key}-grads", partial(trials.try_opendap, probe, url))]


def _service_routes(product: Product, probe: Probe, root: str) -> list[Route]:
    """List a route for each value of `via`. Each is compared with the granules under `root`."""
    found = []
    for via, service in product.services.items():
        esdt = service.collections[0] if service.collections else probe.collection.esdt
        trial = partial(trials.try_service, via, esdt, probe.field, root)
        found.append(Route(f"{product.key}-{via}", trial, _lacking_login(product, root)))
    return found


def _lacking_login(product: Product, root: str) -> str | None:
    if product.is_on_arm_live and not arm_logins():
        return "ARM"
    if is_earthdata_host(root) and not earthdata_logins():
        return "Earthdata"
    return None
