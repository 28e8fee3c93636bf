"""Winds at each station's own hub height.

The dataset is opened with an ordinary wind for each height, such as wind_speed_80m. So a hub gets
just what that name gives, by any route. The stored fields behind them are read once for all.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.analysis.batches import joined
from xr_geos.analysis.derived import Computed
from xr_geos.common.arrays import group_by
from xr_geos.common.names import folded
from xr_geos.common.xarray_internals import lazy_variable, readable_of
from xr_geos.extraction.place_cells import PlaceCells
from xr_geos.places.stations import Station
from xr_geos.products.derived.model import HUB_HEIGHT
from xr_geos.products.derived.wind import HUB_WINDS, hub_wind_for, name_at_height

#: Reads the named variables of a dataset at stations.
Sample = Callable[[xr.Dataset, list[Station], list[str]], xr.Dataset]


def is_hub_wind(name: str) -> bool:
    return folded(name) in HUB_WINDS


class HubWinds:
    """The hub winds among an extract's variables, and the winds at fixed heights that give them."""

    def __init__(self, variables: list[str], stations: list[Station]) -> None:
        self._variables = variables
        self._heights = np.unique(_heights_of(stations))
        self.names = list(dict.fromkeys(folded(name) for name in variables if is_hub_wind(name)))
        self._hub_wind_of = {
            fixed: name for name in self.names for fixed in self._fixed_winds(name)
        }
        #: For each fixed wind: how it is computed, and the dataset's names for the inputs.
        self._computed: dict[str, Computed] = {}
        self._input_names: dict[str, list[str]] = {}

    def variables_to_open(self) -> list[str]:
        """List the variables that were asked for, with fixed winds in place of each hub wind."""
        names = []
        for name in self._variables:
            names += self._fixed_winds(folded(name)) if is_hub_wind(name) else [name]
        return list(dict.fromkeys(names))

    def with_inputs(self, ds: xr.Dataset) -> xr.Dataset:
        """Add the winds' inputs to a dataset that was just opened, so that they are cut with it."""
        inputs: dict[str, xr.Variable] = {}
        name_by_id: dict[int, str] = {}
        for name in self._hub_wind_of:
            computed = readable_of(ds.variables[name])
            if not isinstance(computed, Computed) or computed.shape != ds[name].shape:
                # It is in memory, or was cut to another collection's grid. It is read as it is.
                continue
            for variable in computed.inputs:
                input_name = name_by_id.setdefault(id(variable), f"_input_{len(name_by_id)}")
                inputs[input_name] = variable
            self._computed[name] = computed
            self._input_names[name] = [name_by_id[id(each)] for each in computed.inputs]
        return ds.assign(inputs)

    def as_in_table(self, ds: xr.Dataset) -> xr.Dataset:
        """Return the variables that were asked for. The hub winds in it are not to be read."""
        asked = {folded(name) for name in self._variables}
        inputs = {name for names in self._input_names.values() for name in names}
        variables: dict[Hashable, xr.Variable] = {}
        for name in map(str, ds.data_vars):
            variable = ds.variables[name]
            hub_wind = self._hub_wind_of.get(name)
            if name not in inputs and (hub_wind is None or name in asked):
                variables[name] = variable
            if hub_wind is not None and hub_wind not in variables:
                variables[hub_wind] = variable.copy(deep=False)
                variables[hub_wind].attrs = self._attrs(hub_wind, ds)
        return ds.drop_vars(list(ds.data_vars)).assign(variables)

    def at_stations(
        self, ds: xr.Dataset, stations: list[Station], cells: PlaceCells, sample: Sample
    ) -> dict[str, xr.Variable]:
        """Derive the hub winds at the grid points around each station, and blend them."""
        ds = self._with_inputs_held(ds, cells)
        height_numbers = np.searchsorted(self._heights, _heights_of(stations))
        groups = []
        for number, members in group_by(height_numbers):
            hub_wind_of = {name_at_height(name, self._heights[number]): name for name in self.names}
            sampled = sample(ds, [stations[each] for each in members], list(hub_wind_of))
            variables = {name: sampled.variables[fixed] for fixed, name in hub_wind_of.items()}
            groups.append(xr.Dataset(variables, {"station": members}))

        winds = joined(groups, "station").sortby("station")
        return {
            name: xr.Variable(winds[name].dims, winds[name].values, self._attrs(name, ds))
            for name in self.names
        }

    def _with_inputs_held(self, ds: xr.Dataset, cells: PlaceCells) -> xr.Dataset:
        """Read the inputs at the cells, and have the fixed winds computed from those values."""
        needed = dict.fromkeys(name for names in self._input_names.values() for name in names)
        loaded = cells.load(ds[list(needed)])
        held = {name: cells.on_grid(loaded.variables[name]) for name in needed}
        winds = {}
        for name, computed in self._computed.items():
            inputs = [held[each] for each in self._input_names[name]]
            from_memory = replace(computed, inputs=inputs, shape=inputs[0].shape)
            winds[name] = lazy_variable(inputs[0].dims, from_memory, ds[name].attrs, {})
        return ds.assign(winds)

    def _fixed_winds(self, hub_wind: str) -> list[str]:
        """Name the wind at each height, from the lowest up."""
        return [name_at_height(hub_wind, height) for height in self._heights]

    def _attrs(self, hub_wind: str, ds: xr.Dataset) -> dict[Any, Any]:
        """Describe a hub wind. It keeps what any of the fixed winds says of its origin."""
        attrs: dict[Any, Any] = {}
        used = {HUB_HEIGHT}
        for name in self._fixed_winds(hub_wind):
            attrs |= ds[name].attrs
            if name in self._computed:
                used.update(self._computed[name].formula.input_names)
        entry = hub_wind_for(hub_wind, self._heights)
        fitting = [each for each in entry.recipes if used.issuperset(each.stored)]
        recipe = fitting[0] if fitting else entry.recipes[-1]
        attrs["long_name"] = entry.description
        attrs["formula"] = recipe.formula
        attrs["source"] = recipe.source
        attrs["comment"] = recipe.comment
        return attrs


def _heights_of(stations: list[Station]) -> Any:
    return np.array([station.hub_height for station in stations], float)
