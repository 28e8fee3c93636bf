"""How the table's variables are had at places: as they are, at pressures, or at hub heights."""

import numpy as np
import xarray as xr

from xr_geos.analysis import fields
from xr_geos.analysis.batches import in_time_batches
from xr_geos.analysis.horizontal.area_means import RegionMeans
from xr_geos.analysis.horizontal.cube import is_cube
from xr_geos.analysis.vertical.interpolation import MODEL_PRESSURES
from xr_geos.common.arrays import Times
from xr_geos.common.constants import CUBE_DIMS
from xr_geos.common.selection import HORIZONTAL_DIMS, VERTICAL_DIMS, require_grid
from xr_geos.extraction.hub_winds import HubWinds
from xr_geos.extraction.place_cells import PlaceCells
from xr_geos.extraction.pressures import on_pressures
from xr_geos.extraction.request import ExtractRequest
from xr_geos.places.stations import Station
from xr_geos.series.footprints import Cells, cells_around

#: Interpolation holds about this many arrays of the size of the columns that it has read.
_WORKING_COPIES = 8


class TableValues:
    """Reads the table's variables at places, from any selection of the dataset's steps."""

    def __init__(
        self, asked: xr.Dataset, request: ExtractRequest, hub_winds: HubWinds | None
    ) -> None:
        """`asked` has the variables that were named, or else all that the files hold."""
        pressures = request.pressures
        self.method = request.method
        self._pressures = pressures
        self._hub_winds = hub_winds
        # A variable that was asked for by name must be sampled or refused, and never left out.
        named = [str(name) for name in asked.data_vars] if request.variables else None
        left_out = () if pressures is None else MODEL_PRESSURES
        usable = fields.chosen_names(asked, named, (*HORIZONTAL_DIMS, *CUBE_DIMS), left_out)
        self.names = [str(name) for name in usable]
        #: Lazy, with the names and attributes that the variables have in the table.
        self.in_table = asked.drop_vars([name for name in asked.data_vars if name not in usable])
        #: How many rows the table has for each place and time.
        self.level_count = len(pressures) if pressures else _level_count(asked[self.names])

    def at_stations(self, ds: xr.Dataset, stations: list[Station]) -> xr.Dataset:
        """Read the values along a dimension `station`, which has the stations' names."""
        if self._pressures is None and not self._hub_winds:
            return self._sample(ds, stations, self.names)

        cells = PlaceCells(ds, self.cells_of_stations(ds, stations))
        if self._pressures is not None:
            ds = on_pressures(ds, self.names, self._pressures, cells)
        if not self._hub_winds:
            return self._sample(ds, stations, self.names)

        others = [name for name in self.names if name not in self._hub_winds.names]
        values = self._sample(ds, stations, others)
        values = values.assign(self._hub_winds.at_stations(ds, stations, cells, self._sample))
        heights = [station.hub_height for station in stations]
        attrs = {"long_name": "hub height above the ground", "units": "m"}
        values = values.assign_coords(hub_height=("station", heights, attrs))
        in_order = {name: values.variables[name] for name in self.names}
        return values.drop_vars(self.names).assign(in_order)

    def over_regions(self, ds: xr.Dataset, means: RegionMeans) -> xr.Dataset:
        """Read the means along a dimension `region`."""
        pressures = self._pressures
        if pressures is None:
            return means.of(ds, self.names)

        cells = PlaceCells(ds, cells_of_regions(means))

        def average(batch: xr.Dataset) -> xr.Dataset:
            return means.of(on_pressures(batch, self.names, pressures, cells), self.names)

        values_per_field = cells.count * _level_count(ds)
        return in_time_batches(ds, average, _WORKING_COPIES * values_per_field)

    def cells_of_stations(self, ds: xr.Dataset, stations: list[Station]) -> Cells:
        """Return the cells that `at_stations` reads."""
        if not is_cube(ds):
            require_grid(ds, "Sampling")
        lon = [station.lon for station in stations]
        lat = [station.lat for station in stations]
        return cells_around(ds, lon, lat, self.method, _own_times(stations))

    def _sample(self, ds: xr.Dataset, stations: list[Station], variables: list[str]) -> xr.Dataset:
        names = np.array([station.name for station in stations], object)
        lon = xr.DataArray([station.lon for station in stations], {"station": names})
        lat = xr.DataArray([station.lat for station in stations], {"station": names})
        sampled: xr.Dataset = ds.geos.sample(
            lon=lon, lat=lat, time=_own_times(stations), method=self.method, variables=variables
        )
        return sampled.load()


def cells_of_regions(means: RegionMeans) -> Cells:
    return {dim: index.values for dim, index in means.cells.items()}


def _own_times(stations: list[Station]) -> Times | None:
    if stations[0].time is None:
        return None
    return np.array([station.time for station in stations])


def _level_count(ds: xr.Dataset) -> int:
    return max(ds.sizes.get(dim, 1) for dim in VERTICAL_DIMS)
