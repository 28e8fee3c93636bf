"""Derives the forcing and every budget term of Appendix B from an analysed state."""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from xr_geos.common.constants import GRAVITY
from xr_geos.varanal.budgets import (
    ENERGY,
    LOG_HUMIDITY,
    WIND,
    Budgets,
    column_sum,
    horizontal_advection,
    vertical_advection,
)
from xr_geos.varanal.constraints import Constraints
from xr_geos.varanal.grid import StaggeredGrid, along_places
from xr_geos.varanal.heights import cloud_top_height, tropopause_level
from xr_geos.varanal.physics import (
    DRY_LAPSE_RATE,
    HEAT_CAPACITY,
    LATENT_HEAT,
    LATENT_WARMING,
    SCALE_HEIGHT_PER_KELVIN,
    SECONDS_PER_HOUR,
    Array,
    apparent_heat_source,
    apparent_moisture_sink,
    relative_humidity,
)
from xr_geos.varanal.state import Background

#: Variables of the result by name, each as (time, [level,] y, x).
Fields: TypeAlias = dict[str, NDArray[Any]]

_CM_PER_KG_M2 = 0.1


class _Tendencies(NamedTuple):
    """A scalar's change in time, and its two advections, signed as tendencies."""

    total: Array
    horizontal: Array
    vertical: Array


def diagnose(
    budgets: Budgets, constraints: Constraints, background: Background, state: Array
) -> Fields:
    """Return the result's variables for an analysed `state`. They are NaN below the ground."""
    grid = budgets.grid
    wind = state[WIND]
    humidity = np.exp(state[LOG_HUMIDITY])
    energy = state[ENERGY]
    height = background.height + _height_change(budgets, energy - background.state[ENERGY])
    fields = _surface_fields(grid, background, constraints)

    # A face below the ground is kept if the mean of a cell with air in it draws on it.
    cell_has_air = budgets.cell_mass > 0
    borders_air = along_places(grid.average.T, cell_has_air.astype(np.float64)) > 0
    is_face_used = (budgets.face_mass > 0) | borders_air
    # The faces stay float64: rounded to float32, their divergence no longer closes the budgets.
    for x_name, y_name, values in (
        ("u_xstag", "v_ystag", wind),
        ("q_xstag", "q_ystag", humidity),
        ("s_xstag", "s_ystag", energy),
        ("z_xstag", "z_ystag", height),
    ):
        fields[x_name], fields[y_name] = grid.unpack_faces(np.where(is_face_used, values, np.nan))

    for name, values in _cell_profiles(budgets, constraints, wind, humidity, energy, height):
        fields[name] = grid.unpack(np.where(cell_has_air, values, np.nan).astype(np.float32))
    for name, values in _column_budgets(budgets, constraints, wind, humidity, energy).items():
        fields[name] = grid.unpack(values)

    cell_height = along_places(grid.average, height)
    temperature = along_places(grid.average, energy) - DRY_LAPSE_RATE * cell_height
    profiles = (grid.pressure, temperature, cell_height)
    fields["KT"] = grid.unpack(tropopause_level(*profiles))
    if constraints.cloud_top is not None:
        fields["cldtz"] = grid.unpack(cloud_top_height(constraints.cloud_top, *profiles))
    return fields


def _surface_fields(
    grid: StaggeredGrid, background: Background, constraints: Constraints
) -> Fields:
    """Return the variables that are passed on. The background gives what the constraints do not."""
    fields: Fields = dict(background.surface)
    for name, values in constraints.surface.items():
        fields[name] = np.where(np.isnan(values), fields.get(name, np.nan), values)
    # Appendix B has one altitude for the whole domain.
    terrain = fields.get("zs", fields.get("alt"))
    if terrain is not None:
        mean = np.average(terrain.mean(axis=(0, 2)), weights=np.cos(np.radians(grid.lat)))
        fields["alt"] = np.asarray(mean)
    return fields


def source_terms(constraints: Constraints, time_derivative: Array) -> dict[str, Array]:
    """Return the terms of equations 10 to 12 that the constraints fix.

    They are named and signed as in Appendix B, where a name that starts with "m_" means minus.
    """
    cloud_heating = LATENT_WARMING * constraints.condensation
    return {
        "m_Dps_dt": -constraints.surface_pressure @ time_derivative.T / GRAVITY,
        "m_dsrldt": -cloud_heating,
        "radiation": constraints.column_radiation / HEAT_CAPACITY,
        "Lprecip": constraints.latent_heating / HEAT_CAPACITY,
        "shf": constraints.sensible_heat / HEAT_CAPACITY + cloud_heating,
    }


def _height_change(budgets: Budgets, energy_change: Array) -> Array:
    """Return how far each level rises when s changes, by hydrostatic balance from the ground up."""
    grid = budgets.grid
    # The metres by which half of each layer expands for a kelvin of warming.
    expansion = SCALE_HEIGHT_PER_KELVIN * GRAVITY * budgets.face_mass / grid.pressure / 2
    rise = np.empty_like(energy_change)
    base_rise = np.zeros(energy_change.shape[:2])
    for level in reversed(range(len(grid.pressure))):
        half_layer = expansion[..., level]
        # Solve ds = dT + DRY_LAPSE_RATE * dz for dT, where dz = base_rise + half_layer * dT.
        left_for_layer = energy_change[..., level] - DRY_LAPSE_RATE * base_rise
        warming = left_for_layer / (1 + DRY_LAPSE_RATE * half_layer)
        rise[..., level] = base_rise + half_layer * warming
        base_rise = base_rise + 2 * half_layer * warming
    return rise


def _cell_profiles(
    budgets: Budgets,
    constraints: Constraints,
    wind: Array,
    humidity: Array,
    energy: Array,
    height: Array,
) -> Iterator[tuple[str, Array]]:
    """Yield the name and values of each (cell, time, level) variable, from those on the faces.

    They come one by one, so that they are not all held in float64 at once.
    """
    grid = budgets.grid
    west, east, south, north = grid.cell_faces.T
    yield "u", (wind[west] + wind[east]) / 2
    yield "v", (wind[south] + wind[north]) / 2
    yield "z", along_places(grid.average, height)

    # Continuity gives omega at each layer's lower edge, and from there at the level itself.
    divergence = along_places(grid.divergence, wind)
    air_depth = GRAVITY * budgets.cell_mass
    omega_below = -np.cumsum(divergence * air_depth, axis=-1)
    lower_edge = grid.layer_edges[:-1] + air_depth
    omega = omega_below + divergence * (lower_edge - grid.pressure)
    yield "div", divergence
    yield "m_domega_dp", divergence
    yield "omega", omega

    is_lowest_layer = np.diff(air_depth > 0, append=False)
    in_cells = {}
    tendencies = {}
    scalars = {"q": humidity, "s": energy, "T": energy - DRY_LAPSE_RATE * height}
    for name, on_faces in scalars.items():
        scalar = along_places(grid.average, on_faces)
        vertical = vertical_advection(omega_below, scalar, np.diff(grid.layer_edges))
        # The lowest layer has no neighbour below, and may be thin: take the gradient above it.
        gradient_above = np.diff(scalar, prepend=np.nan) / np.diff(grid.pressure, prepend=np.nan)
        in_cells[name] = scalar
        tendencies[name] = _Tendencies(
            total=grid.time_derivative @ scalar,
            horizontal=horizontal_advection(grid, wind, on_faces),
            vertical=np.where(is_lowest_layer, -omega * gradient_above, vertical),
        )
        yield name, scalar
        yield f"d{name}_dt", tendencies[name].total
        yield f"h_adv{name}", tendencies[name].horizontal
        yield f"v_adv{name}", tendencies[name].vertical

    heat_source = apparent_heat_source(*tendencies["s"])
    yield "Q1", heat_source
    yield "Q2", apparent_moisture_sink(*tendencies["q"])
    yield "wq", omega * in_cells["q"] * LATENT_WARMING
    yield "ws", omega * in_cells["s"]
    yield "RH", relative_humidity(in_cells["q"], in_cells["T"], grid.pressure)
    if budgets.radiative.any():
        yield "Qrad", constraints.clear_sky_heating
        yield "rsd_radiation", constraints.clear_sky_heating - heat_source


def _column_budgets(
    budgets: Budgets, constraints: Constraints, wind: Array, humidity: Array, energy: Array
) -> dict[str, Array]:
    """Return the (cell, time) variables: the terms of equations 10 to 12, and their residuals."""
    grid = budgets.grid

    def content(scalar: Array) -> Array:
        return column_sum(budgets.cell_mass, along_places(grid.average, scalar))

    def inflow(*factors: Array) -> Array:
        return -along_places(grid.divergence, column_sum(budgets.face_mass, *factors))

    vapor = content(humidity)
    fields = source_terms(constraints, grid.time_derivative) | {
        "m_sdivuv": inflow(wind),
        "m_dsr_dt": -LATENT_WARMING * vapor @ grid.time_derivative.T,
        "m_sdivuvr": LATENT_WARMING * inflow(wind, humidity),
        "m_dsh_dt": -content(energy) @ grid.time_derivative.T,
        "m_sdivuvh": inflow(wind, energy),
        "precip": SECONDS_PER_HOUR * constraints.precipitation,
        "evapor": SECONDS_PER_HOUR * constraints.evaporation,
        "lh": -LATENT_HEAT * constraints.evaporation,
        "sh": -constraints.sensible_heat,
        "ps": constraints.surface_pressure / 100,
        "vap": _CM_PER_KG_M2 * vapor,
        # The result's levels run from the ground up, so those without air come first.
        "KB": 1.0 + np.sum(budgets.cell_mass == 0, axis=-1),
    }
    if constraints.cloud_liquid is not None:
        fields["liq"] = _CM_PER_KG_M2 * constraints.cloud_liquid

    def total(*names: str) -> Array:
        return np.asarray(np.sum([fields[name] for name in names], axis=0))

    net_evaporation = LATENT_WARMING * (constraints.evaporation - constraints.precipitation)
    return fields | {
        "rsd_mass": total("m_Dps_dt", "m_sdivuv"),
        "rsd_water": total("m_dsr_dt", "m_sdivuvr", "m_dsrldt") + net_evaporation,
        "rsd_heat": total("m_dsh_dt", "m_sdivuvh", "radiation", "Lprecip", "shf"),
    }
