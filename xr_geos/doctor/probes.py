"""Chooses the one map that is read of each product to try its archive, and what it should hold."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from xr_geos.products import registry
from xr_geos.products.calendar import granule_starts, stamp_offsets
from xr_geos.products.model import Collection, Product
from xr_geos.products.tables import read_table

_DAY = np.timedelta64(1, "D")
_MAP_DIMS = ("time", "lat", "lon")


@dataclass(frozen=True)
class KnownMean:
    value: float
    tolerance: float


#: In Pa. The mass of the atmosphere hardly changes, so it holds for any day and any global model.
GLOBAL_SURFACE_PRESSURE = KnownMean(98563.7, tolerance=300)


@dataclass(frozen=True)
class Probe:
    """One field at one time."""

    collection: Collection
    field: str
    time: np.datetime64
    #: None where nothing is known but that the field has values.
    mean: KnownMean | None


def probe_of(product: Product) -> Probe:
    """Choose a map whose mean is known, or else surface pressure, or else the product's first."""
    collections = sorted(registry.collections(product.key), key=registry.preference)
    for row in read_table("known_means", Path(__file__).parent):
        collection = registry.collection(row["esdt"])
        if collection in collections:
            mean = KnownMean(float(row["mean"]), float(row["tolerance"]))
            return Probe(collection, row["field"], np.datetime64(row["time"]), mean)

    for collection in collections:
        if "PS" in _maps_of(collection) and collection.grid:
            time = _published_time(product, collection)
            return Probe(collection, "PS", time, GLOBAL_SURFACE_PRESSURE)

    collection = next(filter(_maps_of, collections))
    return Probe(collection, _maps_of(collection)[0], _published_time(product, collection), None)


def _maps_of(collection: Collection) -> list[str]:
    return [name for name, field in collection.variables.items() if field.dims == _MAP_DIMS]


def is_forecast_daily(product: Product, collection: Collection) -> bool:
    """Whether new forecast runs of the collection are still being published."""
    return bool(product.forecast_hours) and collection.has_forecasts and collection.end is None


def _published_time(product: Product, collection: Collection) -> np.datetime64:
    """Return a stamp that the archive should have: a recent one if it keeps up with real time."""
    if collection.campaigns:
        first, _last = collection.campaigns[0]
        return np.datetime64(first)
    if collection.start and not is_forecast_daily(product, collection):
        day = np.datetime64(collection.start)
    else:
        days_behind = product.latency.days if product.latency else 0
        day = np.datetime64("today") - (days_behind + 1) * _DAY
    midnight = day.astype("M8[s]")
    start = granule_starts(collection, midnight, midnight + _DAY)[0]
    return np.datetime64(start + stamp_offsets(collection)[0])
