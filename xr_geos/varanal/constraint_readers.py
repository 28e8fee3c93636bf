"""Reads the constraints that one dataset holds onto the analysis grid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from xr_geos.analysis.times import intervals_to_sample
from xr_geos.common.units import conversion, units_of
from xr_geos.errors import BadRequestError
from xr_geos.varanal import arm_forcing
from xr_geos.varanal.constraint_names import (
    ARM_INPUT,
    GEOS,
    OBSERVED,
    ON_LEVELS,
    VARANAL3D,
    WATER_FLUX,
    WATER_PATH,
    NameTable,
    WeightedSum,
    any_of,
)
from xr_geos.varanal.fields import (
    convert_units,
    find,
    label,
    layers_to_levels,
    match_axis,
    pressure_levels,
    refuse_where,
    require_axes,
    without_arm_air_temperature,
)
from xr_geos.varanal.grid import StaggeredGrid
from xr_geos.varanal.layout import ARM_MISSING_VALUE
from xr_geos.varanal.physics import SECONDS_PER_DAY, Array
from xr_geos.varanal.regridding import (
    SourceAxis,
    apply_weights,
    interpolate_levels,
    least_drawn_on,
    points_used,
    to_seconds,
)

_SAME_GRID = "Observations must be given on the cells and at the times of the background."


@dataclass(eq=False)
class ConstraintReader:
    """Reads the variables of a dataset that one table names. They must be on the grid already."""

    ds: xr.Dataset
    table: NameTable
    grid: StaggeredGrid
    who: str
    #: True for ARM's one-column forcing, whose values stand for all cells together.
    is_domain_mean: bool = False

    def has(self, quantity: str) -> bool:
        return self._choose_sum(quantity) is not None

    def read(self, quantity: str) -> Array:
        """Return a quantity that the dataset has, as (time, [level,] lat, lon)."""
        chosen = self._choose_sum(quantity)
        assert chosen is not None
        values = self._evaluate(chosen, quantity)
        # Where the label was not read, only the size of the values can show a wrong unit.
        is_unlabelled_radiation = chosen.units is None and quantity == "column_radiation"
        if is_unlabelled_radiation and 0 < abs(values).max() < 0.5:
            raise BadRequestError(
                f"The radiation in {self.who} is under 0.5 W m-2 everywhere if read as a column "
                "total over Cp, so it is in other units.",
                advice=["Multiply the heating rates by the mass of the column."],
            )
        return values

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
            field = self.ds[name]
            refuse_where(
                field.values == ARM_MISSING_VALUE,
                field,
                f"There is a hole (-9999) in {name} of {self.who}",
                "Fill it; or make it NaN if it is outside the analysis or marks a clear sky.",
            )
            selected = self._select_cells_and_times(_converted(field, chosen.units))
            terms.append(factor * self._on_levels(selected))
        return np.asarray(np.sum(terms, axis=0))

    def _select_cells_and_times(self, field: xr.DataArray) -> xr.DataArray:
        """Pick the analysis cells and times. A field that lacks an axis holds all along it."""
        wanted = {"time": self.grid.times, "lat": self.grid.lat, "lon": self.grid.lon}
        unknown = set(field.dims) - {"lev", *wanted}
        if unknown:
            raise BadRequestError(
                f"{field.name} in {self.who} has the dimension {unknown.pop()}.",
                advice=["Name its dimensions time, lev, lat and lon, and select along any other."],
            )
        for axis, values in wanted.items():
            if axis in field.dims:
                index = match_axis(field[axis].values, values, axis, self.who, _SAME_GRID)
                field = field.isel({axis: index})
            else:
                field = field.drop_vars(axis, errors="ignore").expand_dims({axis: len(values)})
        return field

    def _on_levels(self, field: xr.DataArray) -> Array:
        """Return the values as (time, [level,] lat, lon), on the analysis levels if on any."""
        needs_levels = str(field.name).upper() in ON_LEVELS
        if needs_levels != ("lev" in field.dims):
            needs = "needs a" if needs_levels else "must have no"
            raise BadRequestError(f"{field.name} in {self.who} {needs} lev dimension.")
        if not needs_levels:
            return np.asarray(field.transpose("time", "lat", "lon").values)
        values = field.transpose("time", "lev", "lat", "lon").values
        return interpolate_levels(values, pressure_levels(field), self.grid.pressure)


class GeosConstraintReader(ConstraintReader):
    """Reads GEOS's fields, on GEOS's own grid, and averages them over each cell and time step."""

    def _spelling(self, name: str) -> str | None:
        return find(self.ds, name)

    def _evaluate(self, chosen: WeightedSum, quantity: str) -> Array:
        used = {axis: points_used(weights) for axis, weights in self._weights.items()}
        ds = self.ds.isel(used)
        if quantity == "clear_sky_heating":
            ds = layers_to_levels(ds, chosen.factors, self.grid.pressure / 100)
        terms = [
            factor * self._on_levels(_converted(ds[name], chosen.units))
            for name, factor in chosen.factors.items()
        ]
        values = np.sum(terms, axis=0)
        # The radiative constraint holds only above all cloud, so the highest top counts.
        combine = least_drawn_on if quantity == "cloud_top_pressure" else apply_weights
        for axis, position in (("time", 0), ("lat", -2), ("lon", -1)):
            values = combine(self._weights[axis][:, used[axis]], values, position)
        return np.asarray(values)

    @cached_property
    def _weights(self) -> dict[str, Array]:
        """The matrix that takes each of the dataset's axes to that of the analysis."""
        require_axes(self.ds, ("time", "lat", "lon"), self.who)
        lat = SourceAxis.of(self.ds, "lat", self.who)
        lon = SourceAxis.of(self.ds, "lon", self.who, around=float(self.grid.lon.mean()))
        return {
            "time": self._time_weights(),
            "lat": lat.overlap(self.grid.lat_bounds),
            "lon": lon.overlap(self.grid.lon_bounds),
        }

    def _time_weights(self) -> Array:
        """Interpolate instants, but average means over the half steps around each time."""
        time = SourceAxis.of(self.ds, "time", self.who)
        analysis_times = to_seconds(self.grid.times)
        intervals = intervals_to_sample(self.ds, "linear")
        if intervals is None:
            return time.interpolation(analysis_times)
        bounds = to_seconds(intervals)
        if np.diff(bounds).max() > max(SECONDS_PER_DAY, np.diff(analysis_times).max()):
            raise BadRequestError(
                f"The means in {self.who} span over a day, too long to constrain each time step.",
                advice=["Use the hourly or three-hourly collection."],
            )
        return time.overlap(to_seconds(self.grid.time_windows), bounds)


def readers_for(
    ds: xr.Dataset, grid: StaggeredGrid, precipitation: str | None
) -> list[ConstraintReader]:
    """Return a reader for each table of names that `ds` may use, in order of preference.

    `precipitation` is the GEOS variable to take as rain, if the user chose one.
    """
    who = label(ds, "the constraints")
    require_axes(ds, ("time",), who)
    readers = [ConstraintReader(ds, OBSERVED, grid, who)]

    if "sfc_pres" in ds or "lprecip" in ds:
        readers.append(ConstraintReader(ds, ARM_INPUT, grid, who))
    elif arm_forcing.is_one_column(ds):
        forcing = arm_forcing.as_constraints(arm_forcing.column_as_varanal3d(ds, who))
        readers.append(ConstraintReader(forcing, VARANAL3D, grid, who, is_domain_mean=True))
    elif arm_forcing.is_varanal3d(ds):
        readers.append(ConstraintReader(arm_forcing.as_constraints(ds), VARANAL3D, grid, who))

    geos_table = dict(GEOS)
    if precipitation:
        geos_table["precipitation"] = any_of(WATER_FLUX, precipitation)
    readers.append(GeosConstraintReader(without_arm_air_temperature(ds), geos_table, grid, who))
    return readers


def _converted(field: xr.DataArray, units: str | None) -> xr.DataArray:
    if units is None:
        return field.astype(np.float64)
    return convert_units(field, units, water=units in (WATER_FLUX, WATER_PATH))
