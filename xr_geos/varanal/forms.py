"""The forms in which a constraint can come, and how each is read onto the analysis grid."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xr_geos.analysis.times import intervals_to_sample
from xr_geos.common.constants import LATENT_HEAT_VAPORIZATION
from xr_geos.common.units import conversion, units_of
from xr_geos.errors import BadRequestError
from xr_geos.varanal import arm_forcing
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
from xr_geos.varanal.grid import Grid
from xr_geos.varanal.layout import describe_variable
from xr_geos.varanal.physics import HEAT_CAPACITY, LATENT_HEAT, LATENT_WARMING, Array


class Form(NamedTuple):
    """A quantity as a sum: variables are read in `units`, and multiplied by their factors."""

    units: str | None
    factors: dict[str, float]


#: Each quantity's forms, the best first.
Forms: TypeAlias = dict[str, list[Form]]

_WATER, _FLUX, _HEAT = "kg m-2 s-1", "W m-2", "kg K m-2 s-1"
#: Variables of the result that the analysis does not use, but passes on.
PASSED_ON = (
    *("srfswdn", "srfswup", "lwt", "swt", "lwc", "swc", "ins"),
    *("cldhgh", "cldmid", "cldlow", "cldtot", "us", "vs", "Ts", "rhs", "T_skin"),
)


def _any_of(units: str | None, *names: str, factor: float = 1) -> list[Form]:
    return [Form(units, {name: factor}) for name in names]


OBSERVED: Forms = {
    "precipitation": _any_of(_WATER, "precipitation"),
    "evaporation": [
        *_any_of(_WATER, "evaporation"),
        *_any_of(_FLUX, "evaporation", "latent_heat", "latent_heat_flux", factor=1 / LATENT_HEAT),
    ],
    "sensible_heat": _any_of(_FLUX, "sensible_heat", "sensible_heat_flux"),
    "column_radiation": _any_of(_FLUX, "column_radiation"),
    "toa_radiation": _any_of(_FLUX, "toa_radiation"),
    "surface_radiation": _any_of(_FLUX, "surface_radiation"),
    "cloud_liquid": _any_of("kg m-2", "cloud_liquid"),
    "cloud_top_pressure": _any_of("Pa", "cloud_top_pressure", "cldtoppres"),
    "clear_sky_heating": _any_of("K s-1", "clear_sky_heating"),
    "surface_pressure": _any_of("Pa", "surface_pressure", "sfc_pres"),
    "T_skin": _any_of("degC", "skin_temperature"),
}
GEOS: Forms = {
    "precipitation": _any_of(_WATER, "PRECTOT", "PRECTOTCORR"),
    "evaporation": [
        Form(_WATER, {"EVAP": 1}),
        Form(_FLUX, {"EFLUX": 1 / LATENT_HEAT_VAPORIZATION}),
    ],
    "sensible_heat": _any_of(_FLUX, "HFLUX"),
    "toa_radiation": [Form(_FLUX, {"SWTNT": 1, "LWTUP": -1})],
    "surface_radiation": [Form(_FLUX, {"SWGNT": 1, "LWGNT": 1})],
    "cloud_liquid": _any_of("kg m-2", "TQL"),
    "cloud_top_pressure": _any_of("Pa", "CLDPRS"),
    "clear_sky_heating": [Form("K s-1", {"DTDTLWRCLR": 1, "DTDTSWRCLR": 1})],
    "srfswdn": _any_of(_FLUX, "SWGDN"),
    "srfswup": [Form(_FLUX, {"SWGDN": 1, "SWGNT": -1})],
    "lwt": _any_of(_FLUX, "LWTUP"),
    "swt": _any_of(_FLUX, "SWTNT"),
    "lwc": _any_of(_FLUX, "LWTUPCLR"),
    "swc": _any_of(_FLUX, "SWTNTCLR"),
    "ins": _any_of(_FLUX, "SWTDN"),
    **{
        name.lower(): _any_of("1", name, factor=100)
        for name in ("CLDHGH", "CLDMID", "CLDLOW", "CLDTOT")
    },
    "us": _any_of("m s-1", "U10M"),
    "vs": _any_of("m s-1", "V10M"),
    "Ts": _any_of("degC", "T2M"),
    "T_skin": _any_of("degC", "TS", "TSKIN"),
    "surface_humidity": _any_of("1", "QV2M"),
}
# The terms of output_2d.nc are labelled K/s and K, but their long names make them column totals
# divided by Cp, as in VARANAL3D. So their labels are not read.
_APPENDIX_A: Forms = {
    "precipitation": _any_of(None, "precip", factor=1 / LATENT_WARMING),
    "evaporation": _any_of(None, "evapor", factor=1 / LATENT_WARMING),
    "cloud_liquid": _any_of(None, "qc", factor=1 / LATENT_WARMING),
    "latent_heating": _any_of(None, "lprecip", factor=HEAT_CAPACITY),
    "sensible_heat": _any_of(None, "shf", factor=HEAT_CAPACITY),
    "column_radiation": _any_of(None, "radiation", factor=HEAT_CAPACITY),
    "toa_radiation": _any_of(None, "radiationt", factor=HEAT_CAPACITY),
}
_VARANAL3D: Forms = {
    "precipitation": _any_of(_WATER, "precip"),
    "evaporation": _any_of(_WATER, "evapor"),
    "latent_heating": _any_of(_HEAT, "Lprecip", factor=HEAT_CAPACITY),
    # shf includes the heat that cloud water gives off as it forms.
    "sensible_heat": [Form(_HEAT, {"shf": HEAT_CAPACITY, "m_dsrldt": HEAT_CAPACITY})],
    "condensation": _any_of(_HEAT, "m_dsrldt", factor=-1 / LATENT_WARMING),
    "cloud_liquid": _any_of("kg m-2", "liq"),
    "column_radiation": _any_of(_HEAT, "radiation", factor=HEAT_CAPACITY),
    "toa_radiation": [Form(_FLUX, {"swt": 1, "lwt": -1})],
    "cloud_top_pressure": _any_of("Pa", "cloud_top"),
    "clear_sky_heating": _any_of("K s-1", "Qrad"),
    "surface_pressure": _any_of("Pa", "ps"),
    **{name: _any_of(describe_variable(name)["units"], name) for name in PASSED_ON},
}
_PROFILES = ("CLEAR_SKY_HEATING", "QRAD", "DTDTLWRCLR", "DTDTSWRCLR")
_SAME_GRID = "Observations must be given on the cells and at the times of the background."
_LONGEST_MEAN = 86400.0


def sources_in(ds: xr.Dataset, grid: Grid, precipitation: str | None) -> list["Source"]:
    """One source for each set of names that `ds` may use. `precipitation` is GEOS's name for it."""
    who = label(ds, "the constraints")
    require_axes(ds, ("time",), who)
    sources = [Source(ds, OBSERVED, grid, who)]
    if "sfc_pres" in ds or "lprecip" in ds:
        sources.append(Source(ds, _APPENDIX_A, grid, who))
    elif (is_column := arm_forcing.is_one_column(ds)) or arm_forcing.is_varanal3d(ds):
        forcing = arm_forcing.column_as_varanal3d(ds, who) if is_column else ds.copy()
        if (top := arm_forcing.cloud_top_pressure(forcing)) is not None:
            forcing["cloud_top"] = top
        if "lwt" in forcing:
            # The report does not say which way it counts, but it only ever goes up.
            forcing["lwt"] = forcing["lwt"].copy(data=abs(forcing["lwt"].data))
        sources.append(Source(forcing, _VARANAL3D, grid, who, is_domain_mean=is_column))
    chosen = {"precipitation": _any_of(_WATER, precipitation)} if precipitation else {}
    # GEOS's names match in any case, but ARM's Ts is the air's temperature, not the skin's.
    sources.append(GeosSource(ds.drop_vars("Ts", errors="ignore"), GEOS | chosen, grid, who))
    return sources


@dataclass(eq=False)
class Source:
    """The variables of one dataset that go by one set of names. They must fit the grid."""

    ds: xr.Dataset
    forms: Forms
    grid: Grid
    who: str
    is_domain_mean: bool = False

    def has(self, quantity: str) -> bool:
        return self._form(quantity) is not None

    def read(self, quantity: str) -> Array:
        """The quantity as (time, [level,] lat, lon)."""
        form = self._form(quantity)
        assert form is not None
        values = self._sum(form, quantity)
        if form.units is None and quantity == "column_radiation" and 0 < abs(values).max() < 0.5:
            raise BadRequestError(
                f"The radiation in {self.who} is under 0.5 W m-2 everywhere if read as a column "
                "total over Cp, so it is in other units. Multiply the heating rates by the mass "
                "of the column."
            )
        return values

    def _spelling(self, name: str) -> str | None:
        return name if name in self.ds.data_vars else None

    def _form(self, quantity: str) -> Form | None:
        """The first form whose variables are there, under this dataset's spellings."""
        present = []
        for units, factors in self.forms.get(quantity, ()):
            found = {name: x for wanted, x in factors.items() if (name := self._spelling(wanted))}
            if len(found) == len(factors):
                present.append(Form(units, found))
        # One name may stand for two forms, which its units tell apart.
        namesakes = [form for form in present if form.factors.keys() == present[0].factors.keys()]
        for form in namesakes[1:]:
            if conversion(units_of(self.ds[next(iter(form.factors))]), form.units or ""):
                return form
        return present[0] if present else None

    def _sum(self, form: Form, quantity: str) -> Array:
        terms = []
        for name, factor in form.factors.items():
            self._refuse_undecoded(self.ds[name])
            terms.append(factor * self._on_grid(_converted(self.ds[name], form.units)))
        return np.asarray(np.sum(terms, axis=0))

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


class GeosSource(Source):
    """GEOS's fields, which are averaged over each cell and time step."""

    def _spelling(self, name: str) -> str | None:
        return find(self.ds, name)

    def _sum(self, form: Form, quantity: str) -> Array:
        weights = self._weights
        ds = self.ds.isel({axis: used_by(matrix) for axis, matrix in weights.items()})
        if quantity == "clear_sky_heating":
            ds = layers_to_levels(ds, form.factors, self.grid.pressure / 100)
        terms = [
            factor * self._on_levels(_converted(ds[name], form.units))
            for name, factor in form.factors.items()
        ]
        values = np.sum(terms, axis=0)
        combine = lowest if quantity == "cloud_top_pressure" else apply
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
            in_time = time.overlap(to_seconds(grid.time_windows), bounds)
        else:
            in_time = time.interpolation(seconds)
        lon = Axis.of(ds, "lon", who, around=float(grid.lon.mean()))
        return {
            "time": in_time,
            "lat": Axis.of(ds, "lat", who).overlap(grid.lat_bounds),
            "lon": lon.overlap(grid.lon_bounds),
        }


def _converted(field: xr.DataArray, units: str | None) -> xr.DataArray:
    if units is None:
        return field.astype(np.float64)
    return in_units(field, units, water=units in (_WATER, "kg m-2"))
