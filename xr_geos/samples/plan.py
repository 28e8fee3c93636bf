"""What one synthetic granule holds, whatever format it is written in."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from xr_geos.formats.raw import Array
from xr_geos.products import registry
from xr_geos.products.calendar import Times, granule_stamps
from xr_geos.products.model import Collection, Grid, Variable
from xr_geos.products.selection import box_indexers
from xr_geos.samples.weather import Weather

SYNTHETIC_NOTE = "Synthetic data, written by xr_geos.samples. The values are made up."

# About this many steps span the globe in a small sample.
_COARSE_STEPS = 12
# The stamp of the real const_2d_asm_Nx.
_CONSTANT_STAMP = np.array(["1992-01-02T03:00"], "M8[s]")
# For a collection whose grid the tables lack: VARANAL3D's ten by nine cells, around its site.
_SITE_GRID = Grid(-99.75, 0.5, 10, 34.5, 0.5, 9)
# For a collection whose variables the tables lack.
_PLACEHOLDER = Variable("SYNTHETIC", ("time", "lev", "lat", "lon"), "made-up field", "1")


@dataclass(frozen=True)
class Plan:
    collection: Collection
    file_name: str
    stamps: Times
    lon: Array
    lat: Array
    #: By the name that files of this date use.
    variables: dict[str, Variable]

    def fields(self) -> Iterator[tuple[int, str, Array]]:
        """Each step's number with each field's name and values."""
        collection = self.collection
        levels, land_only = np.array(collection.levels), "_lnd_" in collection.name
        for step, time in enumerate(self.stamps):
            weather = Weather(time, self.lon, self.lat, collection.vertical, levels)
            for name, variable in self.variables.items():
                yield step, name, weather.values(variable, land_only=land_only)


def plan_granule(
    collection: Collection,
    start: np.datetime64 | None,
    file_name: str,
    variables: Iterable[str] | None,
    bbox: Sequence[float] | None,
    full_size: bool,
) -> Plan:
    stamps = granule_stamps(collection, start)
    stamps = _CONSTANT_STAMP if stamps is None else stamps
    lon, lat = _coordinates(collection, bbox, full_size)
    day = stamps[0].astype("M8[D]").item()
    chosen = {
        (v.former_name if v.former_name and v.renamed and day < v.renamed else v.name): v
        for v in list(_listed(collection, variables)) or [_PLACEHOLDER]
        if not (v.added and day < v.added) and not (v.removed and day >= v.removed)
    }
    return Plan(collection, file_name, stamps, lon, lat, chosen)


def _listed(collection: Collection, names: Iterable[str] | None) -> Iterator[Variable]:
    for name in [names] if isinstance(names, str) else names or collection.variables:
        variable = registry.find_variable(collection, name)
        if variable is None:
            raise registry.unknown_variable_error(name, collection.variables, collection)
        yield variable


def _coordinates(
    collection: Collection, bbox: Sequence[float] | None, full_size: bool
) -> tuple[Array, Array]:
    grid = collection.grid or _SITE_GRID
    lon, lat = grid.lon, grid.lat
    if bbox is not None:
        _, lat_index, lon = box_indexers(lon, lat, bbox)
        return lon, lat[lat_index]
    if full_size:
        return lon, lat
    if grid is _SITE_GRID:
        return lon[3:6], lat[3:5]
    return lon[:: len(lon) // (2 * _COARSE_STEPS)], lat[:: (len(lat) - 1) // _COARSE_STEPS]
