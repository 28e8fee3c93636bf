"""Reads the constraints that one dataset holds onto the analysis grid."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.common.units import conversion, units_of
from xr_geos.errors import BadRequestError, warn
from xr_geos.varanal import cloud_tops, time_steps
from xr_geos.varanal.averaging import (
    LEAST_COVERAGE,
    Combined,
    highest_cloud,
    mean_of_known,
    shares_of_one,
)
from xr_geos.varanal.constraint_names import (
    ON_LEVELS,
    PASSED_ON,
    WATER_FLUX,
    WATER_PATH,
    NameTable,
    WeightedSum,
)
from xr_geos.varanal.fields import (
    convert_units,
    describe_first,
    pressure_levels,
    without_fill_values,
)
from xr_geos.varanal.grid import StaggeredGrid
from xr_geos.varanal.layout import field_on
from xr_geos.varanal.physics import Array, Mask
from xr_geos.varanal.pixels import Pixels, pixels_of
from xr_geos.varanal.positions import is_at_stations
from xr_geos.varanal.regridding import interpolate_levels, to_seconds
from xr_geos.varanal.stations import StationAnalysis, StationReadings

# A long series of a fine grid is read in blocks of about this many values.
_BLOCK_SIZE = 4_000_000
# A step that observations cover less of than this has a gap.
_FULL_COVERAGE = 0.99


@dataclass(eq=False)
class ConstraintReader:
    """Reads the variables of a dataset that one table names, from a grid or from stations."""

    ds: xr.Dataset
    table: NameTable
    grid: StaggeredGrid
    who: str
    #: The dataset's name with its place in the user's list, for the record of what was filled.
    numbered_name: str
    #: True for ARM's one-column forcing, whose values stand for all cells together.
    is_domain_mean: bool = False
    stations: StationAnalysis = field(default_factory=StationAnalysis)
    _already_read: dict[str, Array] = field(default_factory=dict, init=False)

    def has(self, quantity: str) -> bool:
        return self._choose_sum(quantity) is not None

    def read(self, quantity: str) -> Array:
        """Return a quantity that the dataset has, as (time, [level,] lat, lon). Holes are NaN."""
        if quantity not in self._already_read:
            chosen = self._choose_sum(quantity)
            assert chosen is not None
            values = self._evaluate(chosen, quantity)
            if chosen.units is None and quantity == "column_radiation":
                self._check_unlabelled_radiation(values)
            self._already_read[quantity] = values
        return self._already_read[quantity]

    def filled_before(self, quantity: str) -> Mask | bool:
        """Say where `grid_observations` filled a quantity of this dataset from a later source."""
        name = f"{quantity}_filled"
        if name not in self.ds:
            return False
        return self._from_grid(self.ds[name], name, units=None).values > 0

    def _check_unlabelled_radiation(self, values: Array) -> None:
        """Where the label was not read, only the size of the values can show a wrong unit."""
        if 0 < abs(np.nan_to_num(values)).max() < 0.5:
            raise BadRequestError(
                f"The radiation in {self.who} is under 0.5 W m-2 everywhere if read as a column "
                "total over Cp, so it is in other units.",
                advice=["Multiply the heating rates by the mass of the column."],
            )

    def _spelling(self, name: str) -> str | None:
        """Return what the dataset calls a variable of the table, or None if it lacks it."""
        return name if name in self.ds.data_vars else None

    def _respelled(self, candidate: WeightedSum) -> WeightedSum | None:
        """Return a sum under the dataset's own spellings, or None if it lacks a variable."""
        factors = {}
        for name, factor in candidate.factors.items():
            spelling = self._spelling(name)
            if spelling is None:
                return None
            factors[spelling] = factor
        return WeightedSum(candidate.units, factors)

    def _choose_sum(self, quantity: str) -> WeightedSum | None:
        """Return the best way to get `quantity` for which the dataset has the variables."""
        respelled = [self._respelled(candidate) for candidate in self.table.get(quantity, ())]
        possible = [candidate for candidate in respelled if candidate is not None]
        if not possible:
            return None
        best = possible[0]
        # "evaporation" may be a flux of water or of energy. Only its units tell which.
        for other in possible[1:]:
            if other.factors.keys() == best.factors.keys():
                name = next(iter(other.factors))
                if conversion(units_of(self.ds[name]), other.units or ""):
                    return other
        return best

    def _evaluate(self, chosen: WeightedSum, quantity: str) -> Array:
        """Add up the variables of `chosen` on the analysis grid."""
        terms = []
        for name, factor in chosen.factors.items():
            variable = self.ds[name]
            self._check_dimensions(variable)
            if is_at_stations(variable):
                values = self._from_stations(variable, quantity, chosen.units)
            else:
                values, coverage = self._from_grid(variable, quantity, chosen.units)
                if quantity not in PASSED_ON and values.ndim == 3:
                    self._warn_of_gaps(name, values, coverage)
            terms.append(factor * values)
        return np.asarray(np.sum(terms, axis=0))

    def _check_dimensions(self, variable: xr.DataArray) -> None:
        known: set[Hashable] = {"time", "lev", "lat", "lon"}
        if "lat" in variable.coords:
            known.update(variable["lat"].dims)
        unknown = set(variable.dims) - known
        if unknown:
            raise BadRequestError(
                f"{variable.name} in {self.who} has the dimension {unknown.pop()}.",
                advice=[
                    "Give its points a lat and a lon, or a grid mapping, and select along any "
                    "dimension other than theirs, time and lev."
                ],
            )
        needs_levels = str(variable.name).upper() in ON_LEVELS
        if needs_levels != ("lev" in variable.dims):
            needs = "needs a" if needs_levels else "must have no"
            raise BadRequestError(f"{variable.name} in {self.who} {needs} lev dimension.")
        if needs_levels and is_at_stations(variable):
            raise BadRequestError(
                f"{variable.name} in {self.who} is at stations, but profiles must be on a grid."
            )

    def _from_stations(self, variable: xr.DataArray, quantity: str, units: str | None) -> Array:
        readings = StationReadings(
            field=self._in_units(variable, {}, quantity, units, are_cells=False),
            quantity=quantity,
            periods=self._stated_periods(variable, quantity),
            is_amount=time_steps.is_rain_amount(variable, quantity),
            who=self.who,
        )
        return readings.on_cells(self.grid, self.stations)

    def _from_grid(self, variable: xr.DataArray, quantity: str, units: str | None) -> Combined:
        """Average over each cell at the variable's own times, and then over each step."""
        pixels = pixels_of(variable, self.grid, self.who)
        time_shares, divisor = self._time_shares(variable, quantity)
        times_used = np.unique(time_shares.indices)
        levels = [len(self.grid.pressure)] if "lev" in variable.dims else []
        shape = (len(self.grid.times), *levels, *self.grid.shape)
        if not len(times_used) or not pixels.shares.nnz:
            return Combined(np.full(shape, np.nan), np.zeros(shape))

        values_per_time = pixels.shares.shape[1] * variable.sizes.get("lev", 1)
        times_per_block = max(1, _BLOCK_SIZE // values_per_time)
        blocks = [
            self._on_cells(variable, pixels, times, quantity, units)
            for times in np.split(times_used, range(0, len(times_used), times_per_block)[1:])
        ]
        on_cells = np.concatenate(blocks) / divisor[times_used, None]
        values, coverage = _combine(quantity, time_shares[:, times_used], on_cells)
        return Combined(values.reshape(shape), coverage.reshape(shape))

    def _on_cells(
        self, variable: xr.DataArray, pixels: Pixels, times: Any, quantity: str, units: str | None
    ) -> Array:
        """Return some of a variable's times on the cells, as (time, levels and cells)."""
        part = {"time": times, **pixels.window}
        block = self._in_units(variable, part, quantity, units, pixels.are_cells)
        on_pixels = block.transpose("time", "lev", *pixels.window, missing_dims="ignore").values
        on_pixels = on_pixels.reshape(len(times), block.sizes.get("lev", 1), -1)
        if "lev" in block.dims:
            on_pixels = interpolate_levels(on_pixels, pressure_levels(block), self.grid.pressure)
        pixel_first = on_pixels.reshape(-1, on_pixels.shape[-1]).T
        return _combine(quantity, pixels.shares, pixel_first).values.T.reshape(len(times), -1)

    def _time_shares(self, variable: xr.DataArray, quantity: str) -> tuple[Any, Array]:
        """Return the (step, time) shares, and what to divide each time by to get a rate."""
        is_amount = time_steps.is_rain_amount(variable, quantity)
        periods = self._stated_periods(variable, quantity)
        if "time" not in variable.dims:
            return shares_of_one(len(self.grid.times)), np.ones(1)
        stamps = to_seconds(variable["time"].values)
        if is_amount and periods is None:
            periods = time_steps.periods_before(stamps, self.who)
        if periods is None:
            shares = time_steps.shares_of_instants(self.grid, stamps, quantity)
        else:
            shares = time_steps.shares_of_periods(self.grid, periods, self.who)
        if is_amount and periods is not None:
            return shares, np.diff(periods)[:, 0]
        return shares, np.ones(len(stamps))

    def _stated_periods(self, variable: xr.DataArray, quantity: str) -> Array | None:
        """Return the periods of a variable's times. Warn if it is an amount that has none."""
        is_amount = time_steps.is_rain_amount(variable, quantity)
        if "time" not in variable.dims:
            if is_amount:
                raise BadRequestError(f"{variable.name} in {self.who} is an amount, with no time.")
            return None
        periods = time_steps.stated_periods(self.ds, variable)
        if is_amount and periods is None:
            time_steps.warn_of_assumed_periods(variable, self.who)
        return periods

    def _in_units(
        self,
        variable: xr.DataArray,
        part: dict[Hashable, Any],
        quantity: str,
        units: str | None,
        are_cells: bool,
    ) -> xr.DataArray:
        """Read `part` of a variable in `units`, with NaN for whatever is missing."""
        stored = variable.isel(part, missing_dims="ignore").compute()
        if quantity == "cloud_top_pressure":
            nan_is_clear = cloud_tops.missing_is_clear(variable, by_default=are_cells)
            return cloud_tops.read_cloud_top(stored, self._cloud_amount(stored, part), nan_is_clear)
        known = without_fill_values(stored)
        if quantity == "precipitation":
            # Networks and radars flag a missing reading with a negative whole number.
            known = known.copy(data=np.where(known > -1, known, np.nan))
        if time_steps.is_rain_amount(variable, quantity):
            units = WATER_PATH
        return converted(known, units)

    def _cloud_amount(self, top: xr.DataArray, part: dict[Hashable, Any]) -> xr.DataArray | None:
        """Return the cloud amount in percent that goes with a cloud `top`, if there is one."""
        chosen = self._choose_sum("cldtot")
        if chosen is None:
            return None
        ((name, factor),) = chosen.factors.items()
        if not set(self.ds[name].dims) <= set(top.dims):
            return None
        return factor * self._in_units(self.ds[name], part, "cldtot", chosen.units, are_cells=False)

    def _warn_of_gaps(self, name: str, values: Array, coverage: Array) -> None:
        """Warn where a value stands for a step of which only a part was observed."""
        has_gap = ~np.isnan(values) & (coverage < _FULL_COVERAGE)
        if has_gap.any():
            where = describe_first(has_gap, field_on(self.grid, values))
            warn(
                f"{name} in {self.who} covers only part of the step at {where}. That part is "
                "taken to stand for the whole step.",
                advice=[f"A mean that covers under {LEAST_COVERAGE:.0%} of a step is not used."],
            )


def converted(variable: xr.DataArray, units: str | None) -> xr.DataArray:
    """Convert to `units`, where a depth of water is as good as its mass. None converts nothing."""
    if units is None:
        return variable.astype(np.float64)
    return convert_units(variable, units, water=units in (WATER_FLUX, WATER_PATH))


def _combine(quantity: str, shares: Any, values: Array) -> Combined:
    # The radiative constraint holds only above all cloud, so the highest top counts.
    if quantity == "cloud_top_pressure":
        return highest_cloud(shares, values)
    return mean_of_known(shares, values)
