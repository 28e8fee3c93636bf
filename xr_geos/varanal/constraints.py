"""Gathers the surface, top-of-atmosphere and cloud constraints for every cell and time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xr_geos.common.constants import FREEZING_POINT
from xr_geos.common.words import listing
from xr_geos.errors import BadRequestError, warn
from xr_geos.varanal.fields import describe, find, refuse_where
from xr_geos.varanal.forms import GEOS, OBSERVED, PASSED_ON, Source, sources_in
from xr_geos.varanal.grid import Grid
from xr_geos.varanal.layout import field_on
from xr_geos.varanal.physics import LATENT_HEAT, Array, relative_humidity

#: Radiation alone heats only above this pressure, in Pa, and above any cloud.
RADIATIVE_LIMIT = 40000.0


@dataclass(frozen=True, eq=False)
class Constraints:
    """Each is (cell, time) in SI units. Fluxes of heat and water are positive into the air."""

    surface_pressure: Array
    precipitation: Array
    evaporation: Array
    sensible_heat: Array
    latent_heating: Array
    column_radiation: Array
    #: The rate at which cloud water grows.
    condensation: Array
    cloud_liquid: Array | None
    #: (cell, time, level): Q1 where the radiative constraint holds, and NaN elsewhere.
    clear_sky_heating: Array
    #: Variables of Appendix B that are only passed on: (time, lat, lon).
    surface: dict[str, Array]


def gather_constraints(
    datasets: Sequence[xr.Dataset],
    grid: Grid,
    background_pressure: Array,
    radiative: bool,
    precipitation: str | None = None,
) -> Constraints:
    """Take each quantity from the first dataset that has it in any form."""
    if precipitation and not any(find(ds, precipitation) for ds in datasets):
        raise BadRequestError(
            f"None of the constraints has {precipitation}, which is to be the precipitation. "
            "In MERRA-2, M2T1NXFLX has PRECTOT and PRECTOTCORR."
        )
    sources = []
    for ds in datasets:
        sources += _usable(sources_in(ds, grid, precipitation))

    def required(quantity: str, otherwise: str = "") -> Source:
        if source := _first(sources, quantity):
            return source
        raise BadRequestError(_lacking(quantity, otherwise))

    rain_source = required("precipitation")
    rain = _whole(rain_source, "precipitation")
    evaporation = _whole(required("evaporation"), "evaporation")
    sensible_heat = _whole(required("sensible_heat"), "sensible_heat")
    radiation = _column_radiation(sources)
    surface_pressure = _surface_pressure(sources, grid, background_pressure)

    heating = np.full((*surface_pressure.shape, len(grid.pressure)), np.nan)
    if radiative:
        without = ", or do without the radiative constraint (radiative=False, --no-radiative)"
        computed = f", or compute it with varanal.clear_sky_heating (--rrtmg){without}"
        clear_sky = grid.pack(required("clear_sky_heating", computed).read("clear_sky_heating"))
        cloud_top = grid.pack(required("cloud_top_pressure", without).read("cloud_top_pressure"))
        applies = grid.pressure < np.fmin(cloud_top, RADIATIVE_LIMIT)[..., None]
        # Its vertical advection needs air in the layer below.
        applies[..., :-1] &= grid.layer_mass(surface_pressure)[..., 1:] > 0
        applies[..., -1] = False
        _refuse_holes(grid.unpack(np.where(applies, clear_sky, 0)), grid, "clear_sky_heating")
        heating[applies] = clear_sky[applies]

    condensation, cloud_liquid = np.zeros_like(rain), None
    if (cloud := _first(sources, "condensation", "cloud_liquid")) and cloud.has("condensation"):
        condensation = _whole(cloud, "condensation")
        cloud_liquid = grid.pack(cloud.read("cloud_liquid")) if cloud.has("cloud_liquid") else None
    elif cloud:
        cloud_liquid = _whole(cloud, "cloud_liquid")
        condensation = cloud_liquid @ grid.rate.T
    has_heating = rain_source.has("latent_heating")
    return Constraints(
        surface_pressure=surface_pressure,
        precipitation=rain,
        evaporation=evaporation,
        sensible_heat=sensible_heat,
        latent_heating=_whole(rain_source, "latent_heating") if has_heating else LATENT_HEAT * rain,
        column_radiation=radiation,
        condensation=condensation,
        cloud_liquid=cloud_liquid,
        clear_sky_heating=heating,
        surface=_passed_on(sources, grid.unpack(surface_pressure)),
    )


def _usable(sources: list[Source]) -> list[Source]:
    """Those sources of one dataset that have anything, with a warning if it looks like a
    mistake."""
    usable = [source for source in sources if any(map(source.has, source.forms))]
    if not usable:
        warn(
            f"Nothing in {sources[0].who} is used: none of "
            f"{listing(list(map(str, sources[0].ds)))} is a constraint. Observations are named "
            f"{listing(list(OBSERVED)[:-1])}."
        )
    for source in usable:
        if not source.is_domain_mean or not {"lat", "lon"} <= set(source.ds.coords):
            continue
        place = {axis: float(source.ds[axis]) for axis in ("lat", "lon")}
        if not source.grid.holds(**place):
            warn(
                f"The column of {source.who} is at {describe(place)}, outside the cells of the "
                "background. It is applied to them all the same."
            )
    return usable


def _first(sources: Sequence[Source], *quantities: str) -> Source | None:
    return next((source for source in sources if any(map(source.has, quantities))), None)


def _whole(source: Source, quantity: str) -> Array:
    """The quantity as (cell, time), which must have no hole."""
    values = source.read(quantity)
    _refuse_holes(values, source.grid, f"{quantity} in {source.who}")
    return source.grid.pack(values)


def _lacking(quantity: str, otherwise: str) -> str:
    return (
        f"The constraints have no {quantity}. Give a variable of that name in "
        f"{OBSERVED[quantity][0].units}, or a GEOS collection with "
        f"{' and '.join(GEOS[quantity][0].factors)}{otherwise}."
    )


def _column_radiation(sources: Sequence[Source]) -> Array:
    """What the column gains: given as such, or as the net fluxes at its top and bottom."""
    column, top, bottom = "column_radiation", "toa_radiation", "surface_radiation"
    if (first := _first(sources, column, top, bottom)) and first.has(column):
        return _whole(first, column)

    def flux(quantity: str, other: str, sign: int) -> Array:
        for source in sources:
            if source.has(quantity):
                return _whole(source, quantity)
            if source.has(column) and source.has(other):
                return _whole(source, other) + sign * _whole(source, column)
        instead = f", or leave {other} out so that the radiation of the whole column is used"
        raise BadRequestError(_lacking(quantity, instead if _first(sources, column) else ""))

    return flux(top, bottom, 1) - flux(bottom, top, -1)


def _surface_pressure(sources: Sequence[Source], grid: Grid, background: Array) -> Array:
    pressure = background
    if source := _first(sources, "surface_pressure"):
        pressure = _whole(source, "surface_pressure")
        if source.is_domain_mean:
            # The cells keep their terrain.
            area = np.repeat(np.cos(np.radians(grid.lat)), len(grid.lon))
            pressure = pressure + background - np.average(background, axis=0, weights=area)
    _check_surface_pressure(pressure, background, grid)
    return pressure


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


def _passed_on(sources: Sequence[Source], surface_pressure: Array) -> dict[str, Array]:
    fields = {name: source.read(name) for name in PASSED_ON if (source := _first(sources, name))}
    source = _first(sources, "rhs", "surface_humidity")
    if source and not source.has("rhs") and "Ts" in fields:
        humidity, temperature = source.read("surface_humidity"), fields["Ts"] + FREEZING_POINT
        fields["rhs"] = relative_humidity(humidity, temperature, surface_pressure)
    return fields
