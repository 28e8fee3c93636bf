"""Gathers the surface, top-of-atmosphere and cloud constraints for every cell and time."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xr_geos.common.constants import FREEZING_POINT
from xr_geos.common.words import listing
from xr_geos.errors import Advice, BadRequestError, Option, Term, warn
from xr_geos.varanal.cloud_tops import CLEAR, MISSING_MEANS, cannot_be_clear
from xr_geos.varanal.constraint_names import GEOS, OBSERVED, PASSED_ON, VARANAL3D
from xr_geos.varanal.constraint_readers import ConstraintReader
from xr_geos.varanal.constraint_sources import make_readers
from xr_geos.varanal.fields import refuse_where
from xr_geos.varanal.filling import Filled, FillRecord, Offer, describe_holes, fill, offers_of
from xr_geos.varanal.grid import StaggeredGrid
from xr_geos.varanal.layout import field_on
from xr_geos.varanal.physics import LATENT_HEAT, Array, Mask, relative_humidity
from xr_geos.varanal.positions import is_at_stations
from xr_geos.varanal.regridding import apply_weights
from xr_geos.varanal.stations import StationAnalysis

#: Radiation alone heats (equation 7) only above this pressure, in Pa, and above any cloud.
RADIATIVE_LIMIT = 40000.0

# In Pa: how far the surface pressure may be from the background's, and below the lowest level.
_MAX_PRESSURE_DIFFERENCE = 10000.0
_MAX_GAP_TO_GROUND = 7500.0

_COMPUTE_HEATING = Advice("Or compute it with ", Term("varanal.clear_sky_heating", "--rrtmg"), ".")
_DO_WITHOUT = Advice("Or do without the radiative constraint (", Option("radiative", False), ").")
_WIDEN_RADIUS = Advice(
    "Or let the stations reach further, with ",
    Term("varanal.grid_observations and its radius_km=", "--radius-km"),
    ".",
)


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
    #: In Pa, if the result's cloud-top height is to be computed from it. See cloud_tops.py.
    cloud_top: Array | None
    #: Variables of Appendix B that are only passed on: (time, lat, lon).
    surface: dict[str, Array]
    filled: FillRecord
    uses_stations: bool


def gather_constraints(
    datasets: Sequence[xr.Dataset],
    grid: StaggeredGrid,
    background_pressure: Array,
    radiative: bool,
    precipitation: str | None,
    stations: StationAnalysis,
) -> Constraints:
    """Take each quantity from the first dataset that has it, and fill its holes from later ones.

    `background_pressure` is the surface pressure to use if none of them has one.
    """
    sources = _Sources(make_readers(datasets, grid, stations, precipitation), grid, FillRecord())
    rain = sources.required("precipitation")
    evaporation = sources.required("evaporation")
    sensible_heat = sources.required("sensible_heat")
    radiation = sources.complete("column_radiation", _column_radiation(sources))
    surface_pressure = _surface_pressure(sources, background_pressure)
    surface = _passed_on(sources, grid.unpack(surface_pressure))
    cloud_top = _cloud_top(sources, rain.values, surface.get("cldtot"))
    if radiative:
        clear_sky_heating = _heating_above_cloud(sources, cloud_top, surface_pressure)
    else:
        clear_sky_heating = np.full((*surface_pressure.shape, len(grid.pressure)), np.nan)
    condensation, cloud_liquid = _cloud_water(sources)

    # ARM's forcing gives the height of the cloud itself, which is passed on.
    cloud_reader = sources.first_with("cloud_top_pressure")
    needs_height = cloud_reader is not None and cloud_reader.table is not VARANAL3D
    return Constraints(
        surface_pressure=surface_pressure,
        precipitation=grid.pack(rain.values),
        evaporation=grid.pack(evaporation.values),
        sensible_heat=grid.pack(sensible_heat.values),
        latent_heating=grid.pack(_latent_heating(rain)),
        column_radiation=grid.pack(radiation.values),
        condensation=condensation,
        cloud_liquid=cloud_liquid,
        clear_sky_heating=clear_sky_heating,
        cloud_top=grid.pack(cloud_top) if needs_height and cloud_top is not None else None,
        surface=surface,
        filled=sources.record,
        uses_stations=any(is_at_stations(reader.ds) for reader in sources.readers),
    )


@dataclass(frozen=True, eq=False)
class _Sources:
    """The readers in order of preference, and the record of where a later one had to fill in."""

    readers: Sequence[ConstraintReader]
    grid: StaggeredGrid
    record: FillRecord

    def first_with(self, *quantities: str) -> ConstraintReader | None:
        """Return the first reader that has any of `quantities`."""
        for reader in self.readers:
            if any(reader.has(quantity) for quantity in quantities):
                return reader
        return None

    def optional(self, quantity: str) -> Array | None:
        """Return a quantity that may have holes, or None if no reader has it."""
        filled = fill(offers_of(self.readers, quantity))
        if filled is None:
            return None
        self.record.add(quantity, filled)
        return filled.values

    def required(self, quantity: str) -> Filled:
        return self.complete(quantity, offers_of(self.readers, quantity))

    def complete(
        self,
        quantity: str,
        offers: Iterable[Offer],
        is_needed: Mask | bool = True,
        alternatives: Sequence[str | Advice] = (),
    ) -> Filled:
        """Put a quantity together from `offers`, and refuse a hole wherever it `is_needed`.

        `alternatives` add to the error if there are no offers at all.
        """
        filled = fill(offers, is_needed)
        if filled is None:
            raise _lacking(quantity, alternatives)
        is_hole = np.isnan(filled.values) & is_needed
        if is_hole.any():
            names = list(dict.fromkeys(reader.who for reader in filled.taken))
            advice: list[str | Advice] = [
                "Every cell needs its constraints at every time: list a source that has it there "
                "after this one, or choose another box or period."
            ]
            if any(is_at_stations(reader.ds) for reader in filled.taken):
                advice.append(_WIDEN_RADIUS)
            raise BadRequestError(
                f"There is a hole in {quantity} in {listing(names)} at "
                f"{describe_holes(self.grid, is_hole)}.",
                advice=advice,
            )
        self.record.add(quantity, filled)
        return filled


def _lacking(quantity: str, alternatives: Sequence[str | Advice]) -> BadRequestError:
    units = OBSERVED[quantity][0].units
    geos_names = " and ".join(GEOS[quantity][0].factors)
    supply_it = f"Give a variable of that name in {units}, or a GEOS collection with {geos_names}."
    return BadRequestError(
        f"The constraints have no {quantity}.", advice=[supply_it, *alternatives]
    )


def _latent_heating(rain: Filled) -> Array:
    """Return the heat of the rain. It must belong to that rain, so it has the same source."""
    heating = LATENT_HEAT * rain.values
    for reader, is_taken in rain.taken.items():
        if reader.has("latent_heating"):
            stated = reader.read("latent_heating")
            heating = np.where(is_taken & ~np.isnan(stated), stated, heating)
    return heating


def _column_radiation(sources: _Sources) -> Iterator[Offer]:
    """Offer R_TOA - R_SRF of equation 12: given as such, or as the two net downward fluxes."""
    for position, reader in enumerate(sources.readers):
        if reader.has("column_radiation"):
            yield Offer(reader, reader.read("column_radiation"))
        elif reader.has("toa_radiation") or reader.has("surface_radiation"):
            rest = _Sources(sources.readers[position:], sources.grid, sources.record)
            at_top = _net_flux(rest, "toa_radiation", "surface_radiation", column_sign=1)
            at_surface = _net_flux(rest, "surface_radiation", "toa_radiation", column_sign=-1)
            yield Offer(reader, at_top - at_surface)
    if sources.first_with("column_radiation", "toa_radiation", "surface_radiation") is None:
        raise _lacking("toa_radiation", ())


def _net_flux(sources: _Sources, quantity: str, opposite: str, column_sign: int) -> Array:
    """Return the net radiation at one end of the column.

    A dataset gives it directly, or as the flux at the `opposite` end plus `column_sign` times
    what the column gains.
    """

    def offers() -> Iterator[Offer]:
        for reader in sources.readers:
            if reader.has(quantity):
                yield Offer(reader, reader.read(quantity))
            elif reader.has("column_radiation") and reader.has(opposite):
                gain = column_sign * reader.read("column_radiation")
                yield Offer(reader, reader.read(opposite) + gain)

    alternatives = []
    if sources.first_with("column_radiation"):
        alternatives.append(
            f"Or leave {opposite} out so that the radiation of the whole column is used."
        )
    return sources.complete(quantity, offers(), alternatives=alternatives).values


def _cloud_top(sources: _Sources, rain: Array, cloud_amount: Array | None) -> Array | None:
    """Return the cloud top as (time, lat, lon), or None if no source has one.

    A clear sky that the rain or the cloud amount rules out is unknown.
    """
    is_cloudy = cannot_be_clear(rain, cloud_amount)
    offers = (
        Offer(reader, np.where(is_cloudy & (top == CLEAR), np.nan, top))
        for reader, top in offers_of(sources.readers, "cloud_top_pressure")
    )
    filled = fill(offers)
    if filled is None:
        return None
    sources.record.add("cloud_top_pressure", filled)
    return filled.values


def _heating_above_cloud(
    sources: _Sources, cloud_top: Array | None, surface_pressure: Array
) -> Array:
    """Return Qrad as (cell, time, level) where equation 13 applies, and NaN elsewhere."""
    grid = sources.grid
    if sources.first_with("clear_sky_heating") is None:
        raise _lacking("clear_sky_heating", [_COMPUTE_HEATING, _DO_WITHOUT])
    if cloud_top is None:
        raise _lacking("cloud_top_pressure", [_DO_WITHOUT])
    if np.isnan(cloud_top).any():
        warn(
            f"The cloud top is unknown at {describe_holes(grid, np.isnan(cloud_top))}. The "
            "radiative constraint is left out there.",
            advice=[
                "List a source that has it, such as M2T1NXSLV. To mark a clear sky, give a "
                f"cloud_fraction of 0, or set {MISSING_MEANS}='clear' on the cloud top.",
                _DO_WITHOUT,
            ],
        )

    # No level is above a cloud top that is unknown, since nothing is less than NaN.
    applies = grid.pressure < np.minimum(grid.pack(cloud_top), RADIATIVE_LIMIT)[..., None]
    # The equation's vertical advection needs air in the layer below.
    applies[..., :-1] &= grid.layer_mass(surface_pressure)[..., 1:] > 0
    applies[..., -1] = False
    offers = offers_of(sources.readers, "clear_sky_heating")
    is_needed = grid.unpack(applies.astype(np.float64)) > 0
    return grid.pack(sources.complete("clear_sky_heating", offers, is_needed).values)


def _cloud_water(sources: _Sources) -> tuple[Array, Array | None]:
    """Return the rate at which cloud water grows (zero if unknown), and its amount if known."""
    grid = sources.grid
    reader = sources.first_with("condensation", "cloud_liquid")
    if reader is None:
        rows, columns = grid.shape
        return np.zeros((rows * columns, len(grid.times))), None
    if not reader.has("condensation"):
        amount = grid.pack(sources.required("cloud_liquid").values)
        return amount @ grid.time_derivative.T, amount
    growth = grid.pack(sources.complete("condensation", _condensation(sources)).values)
    if not reader.has("cloud_liquid"):
        return growth, None
    # Here the amount is only passed on, so it may have holes.
    return growth, grid.pack(reader.read("cloud_liquid"))


def _condensation(sources: _Sources) -> Iterator[Offer]:
    """Offer the growth of cloud water: given as such, or as the tendency of its amount."""
    for reader in sources.readers:
        if reader.has("condensation"):
            yield Offer(reader, reader.read("condensation"))
        elif reader.has("cloud_liquid"):
            amount = reader.read("cloud_liquid")
            yield Offer(reader, apply_weights(sources.grid.time_derivative, amount, axis=0))


def _surface_pressure(sources: _Sources, background: Array) -> Array:
    """Return the observed surface pressure, or the background's if there is none."""
    grid = sources.grid

    def offers() -> Iterator[Offer]:
        for reader, observed in offers_of(sources.readers, "surface_pressure"):
            if reader.is_domain_mean:
                # Each cell keeps the background's departure from the mean, and so its terrain.
                area = np.repeat(np.cos(np.radians(grid.lat)), len(grid.lon))
                departure = background - np.average(background, axis=0, weights=area)
                yield Offer(reader, observed + grid.unpack(departure))
            else:
                yield Offer(reader, observed)

    pressure = background
    if sources.first_with("surface_pressure"):
        pressure = grid.pack(sources.complete("surface_pressure", offers()).values)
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


def _passed_on(sources: _Sources, surface_pressure: Array) -> dict[str, Array]:
    """Read the surface and cloud variables that only go into the result."""
    fields = {}
    for name in PASSED_ON:
        values = sources.optional(name)
        if values is not None:
            fields[name] = values

    # GEOS gives the specific humidity at 2 m, where the result has the relative one.
    reader = sources.first_with("rhs", "surface_humidity")
    if reader is not None and not reader.has("rhs") and "Ts" in fields:
        temperature = fields["Ts"] + FREEZING_POINT
        humidity = reader.read("surface_humidity")
        fields["rhs"] = relative_humidity(humidity, temperature, surface_pressure)
    return fields
