"""Completes a background's columns for radiation, with trace gases and the air above its top."""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import numpy as np
import pandas as pd

from xr_geos.common.humidity import EPSILON
from xr_geos.varanal.grid import StaggeredGrid, midpoints
from xr_geos.varanal.physics import Array, temperature_at

PPM = 1e-6

#: Edges of the layers that are added above the background, in Pa.
_UPPER_EDGES = np.geomspace(7, 70000, 41)
#: The latitudes at which the tropical, midlatitude and subarctic atmospheres hold.
_LATITUDES = (15, 45, 60)
_MIDSUMMER_DAY = 196


@dataclass(frozen=True, eq=False)
class AirColumns:
    """Whole columns of air, as (column, layer) from the top down.

    Pressures are in Pa, and gases in parts per million of dry air by volume.
    """

    edge_pressure: Array
    pressure: Array
    temperature: Array
    water_vapor: Array
    ozone: Array
    nitrous_oxide: Array
    methane: Array


def complete_columns(
    grid: StaggeredGrid,
    temperature: Array,
    humidity: Array,
    surface_pressure: Array,
    lat: Array,
    time: np.datetime64,
) -> AirColumns:
    """Add a standard atmosphere to (column, level) profiles that all end at the same level."""
    column_count, level_count = temperature.shape
    levels = grid.pressure[:level_count]
    # The grid's top edge may be at zero pressure, which would leave no room above it.
    top = max(grid.layer_edges[0], levels[0] / 2)
    # An added edge too close to the top would make a sliver of a layer.
    added_edges = _UPPER_EDGES[0.9 * top > _UPPER_EDGES]
    added_count = len(added_edges)
    upper_edges = np.append(added_edges, top)

    edges_in_air = np.concatenate([upper_edges, grid.layer_edges[1:level_count]])
    edge_pressure = np.column_stack([np.tile(edges_in_air, (column_count, 1)), surface_pressure])
    centres = np.concatenate([midpoints(upper_edges), levels])
    pressure = np.tile(centres, (column_count, 1))
    # The ground may cut the lowest layer off above its level.
    pressure[:, -1] = np.minimum(levels[-1], (edge_pressure[:, -2] + surface_pressure) / 2)

    shares = _atmosphere_shares(lat, time)

    def standard(name: str) -> Array:
        return shares @ _standard_profiles(name, centres)

    # The standard temperature is shifted to meet the background's; the shift fades with height.
    fading = centres[:added_count] / levels[0]
    whole_temperature = standard("kelvin")
    shift = temperature[:, :1] - whole_temperature[:, added_count, None]
    whole_temperature[:, :added_count] += shift * fading
    whole_temperature[:, added_count:] = temperature
    whole_temperature[:, -1] = temperature_at(pressure[:, -1], temperature[:, -1], levels[-1])

    # Water vapour is shifted in the same way, but in its logarithm, so that it stays positive.
    own_vapor = humidity / (1 - humidity) / EPSILON / PPM
    water_vapor = standard("h2o")
    ratio = own_vapor[:, :1] / water_vapor[:, added_count, None]
    water_vapor[:, :added_count] *= ratio**fading
    water_vapor[:, added_count:] = own_vapor
    return AirColumns(
        edge_pressure=edge_pressure,
        pressure=pressure,
        temperature=whole_temperature,
        water_vapor=water_vapor,
        ozone=standard("o3"),
        nitrous_oxide=standard("n2o"),
        methane=standard("ch4"),
    )


@cache
def _standard_atmospheres() -> list[pd.DataFrame]:
    """Read the table of each of the five atmospheres, with its rows from the top down."""
    with files(__package__).joinpath("standard_atmospheres.tsv").open(encoding="utf-8") as file:
        table = pd.read_csv(file, sep="\t", comment="#")
    return [rows[::-1] for _, rows in table.groupby("atmosphere", sort=False)]


def _standard_profiles(name: str, pressure: Array) -> Array:
    """Interpolate one column of the table to `pressure` in Pa, as (atmosphere, level)."""
    profiles = [
        np.interp(np.log(pressure / 100), np.log(rows["hpa"]), rows[name])
        for rows in _standard_atmospheres()
    ]
    return np.stack(profiles)


def _atmosphere_shares(lat: Array, time: np.datetime64) -> Array:
    """Return the share of each standard atmosphere at each latitude, in the table's order."""
    tropical = np.interp(np.abs(lat), _LATITUDES, [1, 0, 0])
    midlatitude = np.interp(np.abs(lat), _LATITUDES, [0, 1, 0])
    subarctic = np.interp(np.abs(lat), _LATITUDES, [0, 0, 1])
    # 1 in the northern midsummer, and -1 half a year later.
    season = np.cos(2 * np.pi * (pd.Timestamp(time).day_of_year - _MIDSUMMER_DAY) / 365.25)
    summer = (1 + np.sign(lat) * season) / 2
    winter = 1 - summer
    shares = [
        tropical,
        midlatitude * summer,
        midlatitude * winter,
        subarctic * summer,
        subarctic * winter,
    ]
    return np.stack(shares, axis=1)
