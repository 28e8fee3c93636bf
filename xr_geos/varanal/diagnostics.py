"""Derives the forcing and every budget term of Appendix B from an analysed state."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xr_geos.common.constants import GRAVITY
from xr_geos.varanal import budgets as terms
from xr_geos.varanal.budgets import ENERGY, LOG_HUMIDITY, WIND, Budgets
from xr_geos.varanal.constraints import Constraints
from xr_geos.varanal.grid import across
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

_CM_PER_KG_M2 = 0.1


def diagnose(
    budgets: Budgets, constraints: Constraints, background: Background, state: Array
) -> dict[str, NDArray[Any]]:
    """The result's variables as (time, [level,] y, x), NaN below the ground."""
    grid = budgets.grid
    wind, humidity, energy = state[WIND], np.exp(state[LOG_HUMIDITY]), state[ENERGY]
    height = background.height + _lift(budgets, energy - background.state[ENERGY])
    fields: dict[str, NDArray[Any]] = {**background.surface, **constraints.surface}

    # The faces stay float64: rounded to float32, their divergence no longer closes the budgets.
    has_air = budgets.cell_mass > 0
    in_use = (budgets.face_mass > 0) | (across(grid.average.T, has_air.astype(np.float64)) > 0)
    on_faces = [("u", "v", wind), ("q", "q", humidity), ("s", "s", energy), ("z", "z", height)]
    for x_name, y_name, values in on_faces:
        on_x, on_y = grid.unpack_faces(np.where(in_use, values, np.nan))
        fields |= {f"{x_name}_xstag": on_x, f"{y_name}_ystag": on_y}
    for name, values in _profiles(budgets, constraints, wind, humidity, energy, height):
        fields[name] = grid.unpack(np.where(has_air, values, np.nan).astype(np.float32))
    columns = _column_budgets(budgets, constraints, wind, humidity, energy)
    return fields | {name: grid.unpack(values) for name, values in columns.items()}


def source_terms(constraints: Constraints, rate: Array) -> dict[str, Array]:
    """The budget terms that the constraints fix, as Appendix B names and signs them."""
    cloud_heating = LATENT_WARMING * constraints.condensation
    return {
        "m_Dps_dt": -constraints.surface_pressure @ rate.T / GRAVITY,
        "m_dsrldt": -cloud_heating,
        "radiation": constraints.column_radiation / HEAT_CAPACITY,
        "Lprecip": constraints.latent_heating / HEAT_CAPACITY,
        "shf": constraints.sensible_heat / HEAT_CAPACITY + cloud_heating,
    }


def _lift(budgets: Budgets, energy_change: Array) -> Array:
    """The hydrostatic change of height that goes with a change of s, the ground staying put."""
    grid = budgets.grid
    half_depth = SCALE_HEIGHT_PER_KELVIN * GRAVITY * budgets.face_mass / grid.pressure / 2
    lift, below = np.empty_like(energy_change), np.zeros(energy_change.shape[:2])
    for level in reversed(range(len(grid.pressure))):
        half = half_depth[..., level]
        warming = (energy_change[..., level] - DRY_LAPSE_RATE * below) / (1 + DRY_LAPSE_RATE * half)
        lift[..., level] = below + half * warming
        below = below + 2 * half * warming
    return lift


def _profiles(
    budgets: Budgets,
    constraints: Constraints,
    wind: Array,
    humidity: Array,
    energy: Array,
    height: Array,
) -> Iterator[tuple[str, Array]]:
    grid = budgets.grid
    west, east, south, north = grid.cell_faces.T
    yield "u", (wind[west] + wind[east]) / 2
    yield "v", (wind[south] + wind[north]) / 2
    yield "z", across(grid.average, height)

    divergence = across(grid.divergence, wind)
    air = GRAVITY * budgets.cell_mass
    omega_below = -np.cumsum(divergence * air, axis=-1)
    omega = omega_below + divergence * (grid.layer_edges[:-1] + air - grid.pressure)
    yield from {"div": divergence, "m_domega_dp": divergence, "omega": omega}.items()

    is_lowest = np.diff(air > 0, append=False)
    centre, change = {}, {}
    scalars = {"q": humidity, "s": energy, "T": energy - DRY_LAPSE_RATE * height}
    for name, on_faces in scalars.items():
        centre[name] = scalar = across(grid.average, on_faces)
        # The lowest layer has no neighbour below, and may be thin: take the gradient above it.
        gradient = np.diff(scalar, prepend=np.nan) / np.diff(grid.pressure, prepend=np.nan)
        conserving = terms.vertical_advection(omega_below, scalar, np.diff(grid.layer_edges))
        change[name] = (
            grid.rate @ scalar,
            terms.horizontal_advection(grid, wind, on_faces),
            np.where(is_lowest, -omega * gradient, conserving),
        )
        yield name, scalar
        yield from zip((f"d{name}_dt", f"h_adv{name}", f"v_adv{name}"), change[name], strict=True)

    heat_source = apparent_heat_source(*change["s"])
    yield "Q1", heat_source
    yield "Q2", apparent_moisture_sink(*change["q"])
    yield "wq", omega * centre["q"] * LATENT_WARMING
    yield "ws", omega * centre["s"]
    yield "RH", relative_humidity(centre["q"], centre["T"], grid.pressure)
    if budgets.radiative.any():
        yield "Qrad", constraints.clear_sky_heating
        yield "rsd_radiation", constraints.clear_sky_heating - heat_source


def _column_budgets(
    budgets: Budgets, constraints: Constraints, wind: Array, humidity: Array, energy: Array
) -> dict[str, Array]:
    grid = budgets.grid

    def content(scalar: Array) -> Array:
        return terms.column_sum(budgets.cell_mass, across(grid.average, scalar))

    def inflow(*factors: Array) -> Array:
        return -across(grid.divergence, terms.column_sum(budgets.face_mass, *factors))

    vapor = content(humidity)
    fields = source_terms(constraints, grid.rate) | {
        "m_sdivuv": inflow(wind),
        "m_dsr_dt": -LATENT_WARMING * vapor @ grid.rate.T,
        "m_sdivuvr": LATENT_WARMING * inflow(wind, humidity),
        "m_dsh_dt": -content(energy) @ grid.rate.T,
        "m_sdivuvh": inflow(wind, energy),
        "precip": SECONDS_PER_HOUR * constraints.precipitation,
        "evapor": SECONDS_PER_HOUR * constraints.evaporation,
        "lh": -LATENT_HEAT * constraints.evaporation,
        "sh": -constraints.sensible_heat,
        "ps": constraints.surface_pressure / 100,
        "vap": _CM_PER_KG_M2 * vapor,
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
