"""Gathers the surface, top-of-atmosphere and cloud constraints for every cell and time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from xr_geos.analysis.times import intervals_to_sample
from xr_geos.errors import BadRequestError
from xr_geos.varanal.domain import Axis, apply, log_pressure_weights, lowest, to_seconds, used_by
from xr_geos.varanal.fields import (
    find,
    in_units,
    label,
    layers_to_levels,
    match_axis,
    pressure_levels,
    refuse_where,
    require_axes,
)
from xr_geos.varanal.grid import Grid, midpoints
from xr_geos.varanal.layout import field_on
from xr_geos.varanal.physics import (
    FREEZING_POINT,
    HEAT_CAPACITY,
    LATENT_HEAT,
    LATENT_WARMING,
    Array,
    relative_humidity,
)

#: Radiation alone heats only above this pressure, in Pa, and above any cloud.
RADIATIVE_LIMIT = 40000.0
_LONGEST_MEAN = 86400.0

#: The SI units of each quantity, and how GEOS gives it: variables with their signs.
_QUANTITIES: dict[str, tuple[str, dict[str, int]]] = {
    "precipitation": ("kg m-2 s-1", {"PRECTOT": 1}),
    "evaporation": ("kg m-2 s-1", {"EVAP": 1}),
    "sensible_heat": ("W m-2", {"HFLUX": 1}),
    "toa_radiation": ("W m-2", {"SWTNT": 1, "LWTUP": -1}),
    "surface_radiation": ("W m-2", {"SWGNT": 1, "LWGNT": 1}),
    "cloud_liquid": ("kg m-2", {"TQL": 1}),
    "cloud_top_pressure": ("Pa", {"CLDPRS": 1}),
    "clear_sky_heating": ("K s-1", {"DTDTLWRCLR": 1, "DTDTSWRCLR": 1}),
    "surface_pressure": ("Pa", {}),
}
#: Variables of Appendix B that GEOS gives and the analysis only passes on.
_PASSED_ON: dict[str, tuple[str, dict[str, int]]] = {
    "srfswdn": ("W m-2", {"SWGDN": 1}),
    "srfswup": ("W m-2", {"SWGDN": 1, "SWGNT": -1}),
    "lwt": ("W m-2", {"LWTUP": 1}),
    "swt": ("W m-2", {"SWTNT": 1}),
    "lwc": ("W m-2", {"LWTUPCLR": 1}),
    "swc": ("W m-2", {"SWTNTCLR": 1}),
    "ins": ("W m-2", {"SWTDN": 1}),
    "cldhgh": ("1", {"CLDHGH": 100}),
    "cldmid": ("1", {"CLDMID": 100}),
    "cldlow": ("1", {"CLDLOW": 100}),
    "cldtot": ("1", {"CLDTOT": 100}),
    "us": ("m s-1", {"U10M": 1}),
    "vs": ("m s-1", {"V10M": 1}),
    "Ts": ("K", {"T2M": 1}),
    "qs": ("1", {"QV2M": 1}),
}
# Appendix A's column terms are labelled K/s and K, but their long names make them column totals
# divided by Cp: kg K m-2 s-1 as in Appendix B. Each has its name there and its factor to SI.
_ARM_TERMS = {
    "precipitation": ("precip", 1 / LATENT_WARMING),
    "evaporation": ("evapor", 1 / LATENT_WARMING),
    "cloud_liquid": ("qc", 1 / LATENT_WARMING),
    "latent_heating": ("lprecip", HEAT_CAPACITY),
    "sensible_heat": ("shf", HEAT_CAPACITY),
    "column_radiation": ("radiation", HEAT_CAPACITY),
}
_ARM_PRESSURES = {"surface_pressure": "sfc_pres", "cloud_top_pressure": "cldtoppres"}
_PROFILES = ("CLEAR_SKY_HEATING", "DTDTLWRCLR", "DTDTSWRCLR")
_SAME_GRID = "Observations must be given on the cells and at the times of the background."


@dataclass(frozen=True, eq=False)
class Constraints:
    """Each is (cell, time) in SI units. Fluxes of heat and water are positive into the air."""

    surface_pressure: Array
    precipitation: Array
    evaporation: Array
    sensible_heat: Array
    latent_heating: Array
    column_radiation: Array
    cloud_liquid: Array | None
    #: (cell, time, level): Q1 where the radiative constraint holds, and NaN elsewhere.
    clear_sky_heating: Array
    #: Variables of Appendix B that are only passed on: (time, lat, lon).
    surface: dict[str, Array]


def gather_constraints(
    datasets: Sequence[xr.Dataset], grid: Grid, background_pressure: Array, radiative: bool
) -> Constraints:
    """Take each quantity from the first dataset that has it."""
    sources = [_Source(ds, grid) for ds in datasets]

    def optional(quantity: str) -> Array | None:
        for source in sources:
            if (values := source.read(quantity)) is not None:
                if quantity not in ("cloud_top_pressure", "clear_sky_heating"):
                    _refuse_holes(values, grid, f"{quantity} in {source.who}")
                return grid.pack(values)
        return None

    def required(quantity: str, otherwise: str = "") -> Array:
        if (values := optional(quantity)) is not None:
            return values
        units, recipe = _QUANTITIES[quantity]
        raise BadRequestError(
            f"The constraints have no {quantity}. Give a variable of that name in {units}, "
            f"or a GEOS collection with {' and '.join(recipe)}{otherwise}."
        )

    precipitation = required("precipitation")
    evaporation, sensible_heat = required("evaporation"), required("sensible_heat")
    if (radiation := optional("column_radiation")) is None:
        radiation = required("toa_radiation") - required("surface_radiation")
    if (latent_heating := optional("latent_heating")) is None:
        latent_heating = LATENT_HEAT * precipitation
    if (surface_pressure := optional("surface_pressure")) is None:
        surface_pressure = background_pressure
    _check_surface_pressure(surface_pressure, background_pressure, grid)

    heating = np.full((*surface_pressure.shape, len(grid.pressure)), np.nan)
    if radiative:
        without = ", or do without the radiative constraint (radiative=False, --no-radiative)"
        clear_sky = required("clear_sky_heating", without)
        limit = np.fmin(required("cloud_top_pressure", without), RADIATIVE_LIMIT)
        applies = grid.pressure < limit[..., None]
        # Its vertical advection needs air in the layer below.
        applies[..., :-1] &= grid.layer_mass(surface_pressure)[..., 1:] > 0
        applies[..., -1] = False
        _refuse_holes(grid.unpack(np.where(applies, clear_sky, 0)), grid, "clear_sky_heating")
        heating[applies] = clear_sky[applies]
    return Constraints(
        surface_pressure=surface_pressure,
        precipitation=precipitation,
        evaporation=evaporation,
        sensible_heat=sensible_heat,
        latent_heating=latent_heating,
        column_radiation=radiation,
        cloud_liquid=optional("cloud_liquid"),
        clear_sky_heating=heating,
        surface=_passed_on(sources, grid.unpack(surface_pressure)),
    )


def _refuse_holes(values: Array, grid: Grid, what: str) -> None:
    refuse_where(
        # No constraint comes near this size, but an unmasked 1e15 is far above it.
        ~(np.abs(values) < 1e6),
        field_on(grid, values),
        f"There is a hole in {what}",
        "Every cell needs its constraints at every time: fill it, or choose another period.",
    )


def _check_surface_pressure(pressure: Array, background: Array, grid: Grid) -> None:
    field = field_on(grid, grid.unpack(pressure))
    refuse_where(
        grid.unpack(np.abs(pressure - background)) > 10000,
        field,
        "The surface pressure of the constraints is over 100 hPa from the background's",
        "Check its units.",
    )
    # The lowest layer stretches to the ground, and should not stand for much more than itself.
    reach = max(7500.0, grid.pressure[-1] - grid.pressure[-2])
    refuse_where(
        (field.values > grid.pressure[-1] + reach) | (field.values <= grid.layer_edges[1]),
        field,
        f"The levels, {grid.pressure[-1] / 100:g} to {grid.pressure[0] / 100:g} hPa, "
        "do not span the air above the ground",
        "Choose levels from the surface pressure to above the weather.",
    )


def _passed_on(sources: Sequence["_Source"], surface_pressure: Array) -> dict[str, Array]:
    fields: dict[str, Array] = {}
    for name, (units, recipe) in _PASSED_ON.items():
        found = (source.from_geos(units, recipe) for source in sources)
        if (values := next((x for x in found if x is not None), None)) is not None:
            fields[name] = values
    humidity = fields.pop("qs", None)
    if "Ts" in fields:
        if humidity is not None:
            fields["rhs"] = relative_humidity(humidity, fields["Ts"], surface_pressure)
        fields["Ts"] = fields["Ts"] - FREEZING_POINT
    return fields


class _Source:
    """One dataset of constraints. GEOS fields are regridded; all others must fit as they are."""

    def __init__(self, ds: xr.Dataset, grid: Grid) -> None:
        self.ds, self.grid, self.who = ds, grid, label(ds, "the constraints")
        require_axes(ds, ("time",), self.who)

    def read(self, quantity: str) -> Array | None:
        """The quantity as (time, [level,] lat, lon) in SI units, if this dataset has it."""
        ds = self.ds
        if quantity in _ARM_TERMS and "sfc_pres" in ds and _ARM_TERMS[quantity][0] in ds:
            return self._from_arm(quantity)
        if quantity not in _QUANTITIES:
            return None
        units, recipe = _QUANTITIES[quantity]
        for name in (quantity, _ARM_PRESSURES.get(quantity)):
            if name in ds.data_vars:
                self._refuse_undecoded(ds[name])
                return self._on_grid(in_units(ds[name], units, water=units.startswith("kg")))
        return self.from_geos(units, recipe, lowest if quantity == "cloud_top_pressure" else apply)

    def from_geos(
        self,
        units: str,
        recipe: dict[str, int],
        combine: Callable[[Array, Array, int], Array] = apply,
    ) -> Array | None:
        signs = {name: sign for wanted, sign in recipe.items() if (name := find(self.ds, wanted))}
        if not recipe or len(signs) < len(recipe):
            return None
        weights = self._weights
        ds = self.ds.isel({axis: used_by(matrix) for axis, matrix in weights.items()})
        if next(iter(recipe)) in _PROFILES:
            ds = layers_to_levels(ds, signs, self.grid.pressure / 100)
        values = np.sum(
            [sign * self._on_levels(in_units(ds[name], units)) for name, sign in signs.items()], 0
        )
        for position, matrix in zip((0, -2, -1), weights.values(), strict=True):
            values = combine(matrix[:, used_by(matrix)], values, position)
        return np.asarray(values)

    @cached_property
    def _weights(self) -> dict[str, Array]:
        """Means over each cell, and over the half steps around each time."""
        ds, grid, who = self.ds, self.grid, self.who
        require_axes(ds, ("time", "lat", "lon"), who)
        time, seconds = Axis.of(ds, "time", who), to_seconds(grid.times)
        if (spans := intervals_to_sample(ds, "linear")) is not None:
            bounds = to_seconds(spans)
            if np.diff(bounds).max() > max(_LONGEST_MEAN, np.diff(seconds).max()):
                raise BadRequestError(
                    f"The means in {who} span over a day, too long to constrain each time step. "
                    "Use the hourly or three-hourly collection."
                )
            windows = np.concatenate([seconds[:1], midpoints(seconds), seconds[-1:]])
            in_time = time.overlap(windows, bounds)
        else:
            in_time = time.interpolation(seconds)
        lon = Axis.of(ds, "lon", who, around=float(grid.lon.mean()))
        return {
            "time": in_time,
            "lat": Axis.of(ds, "lat", who).overlap(grid.lat_bounds),
            "lon": lon.overlap(grid.lon_bounds),
        }

    def _from_arm(self, quantity: str) -> Array:
        name, factor = _ARM_TERMS[quantity]
        self._refuse_undecoded(self.ds[name])
        values = factor * self._on_grid(self.ds[name].astype(np.float64))
        if quantity == "column_radiation" and 0 < np.abs(values).max() < 0.5:
            raise BadRequestError(
                f"The radiation in {self.who} is under 0.5 W m-2 everywhere if read as a column "
                "total over Cp, so it is in other units. Multiply the heating rates by the mass "
                "of the column."
            )
        return values

    def _refuse_undecoded(self, field: xr.DataArray) -> None:
        refuse_where(
            field.values == -9999,
            field,
            f"There is a hole (-9999) in {field.name} of {self.who}",
            "Fill it; or make it NaN if it is outside the analysis or marks a clear sky.",
        )

    def _on_grid(self, field: xr.DataArray) -> Array:
        """Pick the analysis cells and times. A field without lat or lon holds for all of them."""
        wanted = {"time": self.grid.times, "lat": self.grid.lat, "lon": self.grid.lon}
        if extra := set(field.dims) - {"lev", *wanted}:
            raise BadRequestError(
                f"{field.name} in {self.who} has the dimension {extra.pop()}. "
                "Name its dimensions time, lev, lat and lon, and select along any other."
            )
        for axis, values in wanted.items():
            if axis in field.dims:
                index = match_axis(field[axis].values, values, axis, self.who, _SAME_GRID)
                field = field.isel({axis: index})
            else:
                field = field.drop_vars(axis, errors="ignore").expand_dims({axis: len(values)})
        return self._on_levels(field)

    def _on_levels(self, field: xr.DataArray) -> Array:
        is_profile = str(field.name).upper() in _PROFILES
        if ("lev" in field.dims) != is_profile:
            needs = "needs a" if is_profile else "must have no"
            raise BadRequestError(f"{field.name} in {self.who} {needs} lev dimension.")
        if "lev" not in field.dims:
            return np.asarray(field.transpose("time", "lat", "lon").values)
        weights = log_pressure_weights(pressure_levels(field), self.grid.pressure)
        values = apply(weights, field.transpose("time", "lev", "lat", "lon").values, 1)
        values[:, ~weights.any(axis=1)] = np.nan
        return values
