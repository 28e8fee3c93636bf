"""Gathers the surface, top-of-atmosphere and cloud constraints for every cell and time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xr_geos.common.constants import FREEZING_POINT
from xr_geos.common.words import listing
from xr_geos.errors import Advice, BadRequestError, Option, Term, warn
from xr_geos.varanal.constraint_names import GEOS, OBSERVED, PASSED_ON
from xr_geos.varanal.constraint_readers import ConstraintReader, readers_for
from xr_geos.varanal.fields import describe, find, refuse_where
from xr_geos.varanal.grid import StaggeredGrid
from xr_geos.varanal.layout import field_on
from xr_geos.varanal.physics import LATENT_HEAT, Array, relative_humidity

#: Radiation alone heats (equation 7) only above this pressure, in Pa, and above any cloud.
RADIATIVE_LIMIT = 40000.0

# No constraint comes near this size, but an unmasked fill value of 1e15 is far above it.
_LARGEST_VALUE = 1e6
# In Pa: how far the surface pressure may be from the background's, and below the lowest level.
_MAX_PRESSURE_DIFFERENCE = 10000.0
_MAX_GAP_TO_GROUND = 7500.0

_COMPUTE_HEATING = Advice("Or compute it with ", Term("varanal.clear_sky_heating", "--rrtmg"), ".")
_DO_WITHOUT = Advice("Or do without the radiative constraint (", Option("radiative", False), ").")


@dataclass(frozen=True, eq=False)
class Constraints:
    """The terms of equations 10 to 13 that are taken as true.

    Each is (cell, time) in SI units. Evaporation and heat are positive into the air.
    """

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
    grid: StaggeredGrid,
    background_pressure: Array,
    radiative: bool,
    precipitation: str | None = None,
) -> Constraints:
    """Take each quantity from the first dataset that has it, under any producer's names.

    `background_pressure` is the surface pressure to use if none of them has one.
    """
    if precipitation and not any(find(ds, precipitation) for ds in datasets):
        raise BadRequestError(
            f"None of the constraints has {precipitation}, which is to be the precipitation.",
            advice=["In MERRA-2, M2T1NXFLX has PRECTOT and PRECTOTCORR."],
        )
    readers = []
    for ds in datasets:
        readers += _useful_readers(ds, grid, precipitation)

    rain_reader = _required(readers, "precipitation")
    rain = _read_complete(rain_reader, "precipitation")
    evaporation = _read_complete(_required(readers, "evaporation"), "evaporation")
    sensible_heat = _read_complete(_required(readers, "sensible_heat"), "sensible_heat")
    radiation = _column_radiation(readers)
    surface_pressure = _surface_pressure(readers, grid, background_pressure)
    if radiative:
        clear_sky_heating = _heating_above_cloud(readers, grid, surface_pressure)
    else:
        clear_sky_heating = np.full((*surface_pressure.shape, len(grid.pressure)), np.nan)
    condensation, cloud_liquid = _cloud_water(readers, grid)

    # The latent heating must belong to this rain, so it never comes from another dataset.
    if rain_reader.has("latent_heating"):
        latent_heating = _read_complete(rain_reader, "latent_heating")
    else:
        latent_heating = LATENT_HEAT * rain
    return Constraints(
        surface_pressure=surface_pressure,
        precipitation=rain,
        evaporation=evaporation,
        sensible_heat=sensible_heat,
        latent_heating=latent_heating,
        column_radiation=radiation,
        condensation=condensation,
        cloud_liquid=cloud_liquid,
        clear_sky_heating=clear_sky_heating,
        surface=_passed_on(readers, grid.unpack(surface_pressure)),
    )


def _useful_readers(
    ds: xr.Dataset, grid: StaggeredGrid, precipitation: str | None
) -> list[ConstraintReader]:
    """Return the readers that find something in `ds`, and warn if it looks like the wrong file."""
    readers = readers_for(ds, grid, precipitation)
    useful = [reader for reader in readers if any(map(reader.has, reader.table))]
    if not useful:
        present = [str(name) for name in ds]
        expected = [name for name in OBSERVED if name not in PASSED_ON]
        warn(
            f"Nothing in {readers[0].who} is used: none of {listing(present)} is a constraint.",
            advice=[f"Observations are named {listing(expected)}."],
        )
    for reader in useful:
        if reader.is_domain_mean:
            _warn_if_elsewhere(reader)
    return useful


def _warn_if_elsewhere(reader: ConstraintReader) -> None:
    """Warn if one-column forcing says that it is from a place outside the grid."""
    if "lat" not in reader.ds.coords or "lon" not in reader.ds.coords:
        return
    place = {"lat": float(reader.ds["lat"]), "lon": float(reader.ds["lon"])}
    if not reader.grid.contains(**place):
        warn(
            f"The column of {reader.who} is at {describe(place)}, outside the cells of the "
            "background. It is applied to them all the same."
        )


def _first_with(readers: Sequence[ConstraintReader], *quantities: str) -> ConstraintReader | None:
    """Return the first reader that has any of `quantities`."""
    for reader in readers:
        if any(reader.has(quantity) for quantity in quantities):
            return reader
    return None


def _required(
    readers: Sequence[ConstraintReader], quantity: str, *alternatives: Advice
) -> ConstraintReader:
    """Return the first reader that has `quantity`. `alternatives` add to the error if none has."""
    reader = _first_with(readers, quantity)
    if reader is None:
        raise _lacking(quantity, alternatives)
    return reader


def _lacking(quantity: str, alternatives: Sequence[str | Advice]) -> BadRequestError:
    units = OBSERVED[quantity][0].units
    geos_names = " and ".join(GEOS[quantity][0].factors)
    supply_it = f"Give a variable of that name in {units}, or a GEOS collection with {geos_names}."
    return BadRequestError(
        f"The constraints have no {quantity}.", advice=[supply_it, *alternatives]
    )


def _read_complete(reader: ConstraintReader, quantity: str) -> Array:
    """Read a quantity as (cell, time), and refuse it if it has a hole."""
    values = reader.read(quantity)
    _refuse_holes(values, reader.grid, f"{quantity} in {reader.who}")
    return reader.grid.pack(values)


def _refuse_holes(values: Array, grid: StaggeredGrid, what: str) -> None:
    is_number = np.abs(values) < _LARGEST_VALUE
    refuse_where(
        ~is_number,
        field_on(grid, values),
        f"There is a hole in {what}",
        "Every cell needs its constraints at every time: fill it, or choose another period.",
    )


def _column_radiation(readers: Sequence[ConstraintReader]) -> Array:
    """Return R_TOA - R_SRF of equation 12: given as such, or as the two net downward fluxes."""
    first = _first_with(readers, "column_radiation", "toa_radiation", "surface_radiation")
    if first is not None and first.has("column_radiation"):
        return _read_complete(first, "column_radiation")
    at_top = _net_flux(readers, "toa_radiation", opposite="surface_radiation", column_sign=1)
    at_surface = _net_flux(readers, "surface_radiation", opposite="toa_radiation", column_sign=-1)
    return at_top - at_surface


def _net_flux(
    readers: Sequence[ConstraintReader], quantity: str, opposite: str, column_sign: int
) -> Array:
    """Return the net radiation at one end of the column.

    A dataset gives it directly, or as the flux at the `opposite` end plus `column_sign` times
    what the column gains.
    """
    for reader in readers:
        if reader.has(quantity):
            return _read_complete(reader, quantity)
        if reader.has("column_radiation") and reader.has(opposite):
            at_opposite_end = _read_complete(reader, opposite)
            return at_opposite_end + column_sign * _read_complete(reader, "column_radiation")
    alternatives = []
    if _first_with(readers, "column_radiation"):
        alternatives.append(
            f"Or leave {opposite} out so that the radiation of the whole column is used."
        )
    raise _lacking(quantity, alternatives)


def _heating_above_cloud(
    readers: Sequence[ConstraintReader], grid: StaggeredGrid, surface_pressure: Array
) -> Array:
    """Return Qrad as (cell, time, level) where equation 13 applies, and NaN elsewhere."""
    heating_reader = _required(readers, "clear_sky_heating", _COMPUTE_HEATING, _DO_WITHOUT)
    heating = grid.pack(heating_reader.read("clear_sky_heating"))
    cloud_reader = _required(readers, "cloud_top_pressure", _DO_WITHOUT)
    cloud_top = grid.pack(cloud_reader.read("cloud_top_pressure"))

    # A cloud top of NaN is a clear sky, for which fmin gives the limit.
    applies = grid.pressure < np.fmin(cloud_top, RADIATIVE_LIMIT)[..., None]
    # The equation's vertical advection needs air in the layer below.
    applies[..., :-1] &= grid.layer_mass(surface_pressure)[..., 1:] > 0
    applies[..., -1] = False
    _refuse_holes(grid.unpack(np.where(applies, heating, 0)), grid, "clear_sky_heating")
    return np.where(applies, heating, np.nan)


def _cloud_water(
    readers: Sequence[ConstraintReader], grid: StaggeredGrid
) -> tuple[Array, Array | None]:
    """Return the rate at which cloud water grows (zero if unknown), and its amount if known."""
    reader = _first_with(readers, "condensation", "cloud_liquid")
    if reader is None:
        rows, columns = grid.shape
        return np.zeros((rows * columns, len(grid.times))), None
    if not reader.has("condensation"):
        amount = _read_complete(reader, "cloud_liquid")
        return amount @ grid.time_derivative.T, amount
    growth = _read_complete(reader, "condensation")
    if not reader.has("cloud_liquid"):
        return growth, None
    # Here the amount is only passed on, so it may have holes.
    return growth, grid.pack(reader.read("cloud_liquid"))


def _surface_pressure(
    readers: Sequence[ConstraintReader], grid: StaggeredGrid, background: Array
) -> Array:
    """Return the observed surface pressure, or the background's if there is none."""
    pressure = background
    reader = _first_with(readers, "surface_pressure")
    if reader is not None:
        pressure = _read_complete(reader, "surface_pressure")
        if reader.is_domain_mean:
            # Each cell keeps the background's departure from the mean, and so its terrain.
            area = np.repeat(np.cos(np.radians(grid.lat)), len(grid.lon))
            pressure = pressure + background - np.average(background, axis=0, weights=area)
    _check_surface_pressure(pressure, background, grid)
    return pressure


def _check_surface_pressure(pressure: Array, background: Array, grid: StaggeredGrid) -> None:
    """Refuse a surface pressure that is far from the background's, or from the levels."""
    field = field_on(grid, grid.unpack(pressure))
    refuse_where(
        grid.unpack(np.abs(pressure - background)) > _MAX_PRESSURE_DIFFERENCE,
        field,
        "The surface pressure of the constraints is over 100 hPa from the background's",
        "Check its units.",
    )
    # The lowest layer stretches to the ground, and should not stand for much more than itself.
    largest_gap = max(_MAX_GAP_TO_GROUND, grid.pressure[-1] - grid.pressure[-2])
    is_far_below_levels = field.values > grid.pressure[-1] + largest_gap
    reaches_top_layer = field.values <= grid.layer_edges[1]
    refuse_where(
        is_far_below_levels | reaches_top_layer,
        field,
        f"The levels, {grid.pressure[-1] / 100:g} to {grid.pressure[0] / 100:g} hPa, "
        "do not span the air above the ground",
        "Choose levels from the surface pressure to above the weather.",
    )


def _passed_on(readers: Sequence[ConstraintReader], surface_pressure: Array) -> dict[str, Array]:
    """Read the surface and cloud variables that only go into the result."""
    fields = {}
    for name in PASSED_ON:
        reader = _first_with(readers, name)
        if reader is not None:
            fields[name] = reader.read(name)

    # GEOS gives the specific humidity at 2 m, where the result has the relative one.
    reader = _first_with(readers, "rhs", "surface_humidity")
    if reader is not None and not reader.has("rhs") and "Ts" in fields:
        temperature = fields["Ts"] + FREEZING_POINT
        humidity = reader.read("surface_humidity")
        fields["rhs"] = relative_humidity(humidity, temperature, surface_pressure)
    return fields
