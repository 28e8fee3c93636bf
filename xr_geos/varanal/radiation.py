"""Computes a background's clear-sky radiative heating: the Qrad of equations 7 and 13."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.common.constants import FREEZING_POINT, GRAVITY
from xr_geos.common.sun import cos_zenith, relative_irradiance
from xr_geos.errors import BadRequestError
from xr_geos.varanal.background import read_backgrounds
from xr_geos.varanal.budgets import ENERGY, LOG_HUMIDITY
from xr_geos.varanal.fields import as_list
from xr_geos.varanal.grid import StaggeredGrid, along_places, midpoints
from xr_geos.varanal.layout import field_on, synthetic_mark
from xr_geos.varanal.physics import DRY_LAPSE_RATE, HEAT_CAPACITY, Array, temperature_at
from xr_geos.varanal.rrtmg import RRTMG_LOCK, Rrtmg
from xr_geos.varanal.standard_atmosphere import complete_columns
from xr_geos.varanal.state import Background

#: A layer that the ground leaves thinner than this, in Pa, joins the one above.
_THINNEST = 10.0

#: The long names of the result's variables.
_HEATING_RATES = {
    "clear_sky_heating": "clear-sky heating: longwave plus shortwave",
    "longwave_heating": "clear-sky longwave heating",
    "shortwave_heating": "clear-sky shortwave heating",
}
_FLUXES = {
    "toa_longwave_up": "clear-sky upward longwave at the top of the atmosphere",
    "toa_longwave_down": "clear-sky downward longwave at the top of the atmosphere",
    "toa_shortwave_up": "clear-sky upward shortwave at the top of the atmosphere",
    "toa_shortwave_down": "clear-sky downward shortwave at the top of the atmosphere",
    "surface_longwave_up": "clear-sky upward longwave at the surface",
    "surface_longwave_down": "clear-sky downward longwave at the surface",
    "surface_shortwave_up": "clear-sky upward shortwave at the surface",
    "surface_shortwave_down": "clear-sky downward shortwave at the surface",
}


def clear_sky_heating(
    background: xr.Dataset | Sequence[xr.Dataset], *, albedo: float = 0.2, co2_ppm: float = 400.0
) -> xr.Dataset:
    """Run RRTMG's longwave and shortwave on a background, for the radiative constraint.

    It needs ``pip install "xr-geos[rrtmg]"``, on Linux with Python 3.11 or 3.12. Ozone, and the
    air above the background's top, are those of a standard atmosphere for the latitude and season.

    Parameters
    ----------
    background
        What `analyze` takes. Several give the mean of their results.
    albedo
        The share of sunlight that the ground reflects.
    co2_ppm
        Carbon dioxide, in parts per million by volume.

    Returns
    -------
    xarray.Dataset
        Constraints for `analyze`: ``clear_sky_heating`` in K s-1, NaN below the ground. Its two
        parts are there too, and the fluxes at the top of the atmosphere and at the surface.

    Examples
    --------
    >>> from xr_geos import varanal
    >>> backgrounds, constraints = varanal.sample_case(times=3)
    >>> heating = varanal.clear_sky_heating(backgrounds, albedo=0.15)
    >>> result = varanal.analyze(backgrounds, [heating, constraints])
    """
    if not (0 <= albedo <= 1 and 0 < co2_ppm < 1e4):
        raise BadRequestError(
            f"albedo={albedo} must be from 0 to 1, and co2_ppm={co2_ppm} between 0 and 10,000."
        )
    inputs = as_list(background, "background")
    totals: dict[str, Array] = {}
    with RRTMG_LOCK:
        rrtmg = Rrtmg(albedo, co2_ppm)
        grid, members = read_backgrounds(inputs)
        for member in members:
            for name, values in _radiation(rrtmg, grid, member).items():
                totals[name] = totals.get(name, 0) + values
    totals["clear_sky_heating"] = totals["longwave_heating"] + totals["shortwave_heating"]

    ds = xr.Dataset(attrs={"source": "RRTMG, through climt", "albedo": albedo, "co2_ppm": co2_ppm})
    for name, long_name in (_HEATING_RATES | _FLUXES).items():
        mean = field_on(grid, grid.unpack(totals[name] / len(members)))
        units = "K s-1" if name in _HEATING_RATES else "W m-2"
        ds[name] = mean.assign_attrs(units=units, long_name=long_name)
    ds["lev"].attrs["units"] = "hPa"
    from_ground_up = ds.isel(lev=slice(None, None, -1))
    return from_ground_up.assign_attrs(synthetic_mark(*inputs))


def _radiation(rrtmg: Rrtmg, grid: StaggeredGrid, member: Background) -> dict[str, Array]:
    """Return each band's heating as (cell, time, level), and its fluxes as (cell, time)."""
    temperature = along_places(grid.average, member.state[ENERGY] - DRY_LAPSE_RATE * member.height)
    humidity = along_places(grid.average, np.exp(member.state[LOG_HUMIDITY]))
    ground_temperature = _ground_temperature(grid, member)
    lon, lat = (axis.ravel() for axis in np.meshgrid(grid.lon, grid.lat))
    has_air = grid.layer_edges[:-1] < member.surface_pressure[..., None] - _THINNEST
    layer_counts = has_air.sum(axis=-1)
    if not layer_counts.all():
        raise BadRequestError(
            "The ground is above the highest level.", advice=["Check the surface pressure."]
        )

    results = {name: np.full(layer_counts.shape, np.nan) for name in _FLUXES}
    results["longwave_heating"] = np.full(temperature.shape, np.nan)
    results["shortwave_heating"] = np.full(temperature.shape, np.nan)
    for step, time in enumerate(grid.times):
        # One call of RRTMG takes only columns with the same number of layers.
        for layer_count in np.unique(layer_counts[:, step]):
            cells = np.flatnonzero(layer_counts[:, step] == layer_count)
            in_air = np.s_[cells, step, :layer_count]
            surface_pressure = member.surface_pressure[cells, step]
            air = complete_columns(
                grid, temperature[in_air], humidity[in_air], surface_pressure, lat[cells], time
            )
            # Where the ground's temperature is unknown, that of the air on it stands in.
            ground = ground_temperature[cells, step]
            on_ground = temperature_at(
                surface_pressure, air.temperature[:, -1], air.pressure[:, -1]
            )
            inputs = rrtmg.inputs(air, np.where(np.isfinite(ground), ground, on_ground))
            start, end = grid.time_windows[step : step + 2]
            fluxes = {
                "shortwave": _mean_sunlight(rrtmg, inputs, start, end, lat[cells], lon[cells]),
                "longwave": rrtmg.longwave(inputs),
            }
            for band, (up, down) in fluxes.items():
                heating = GRAVITY / HEAT_CAPACITY * np.diff(up - down) / np.diff(air.edge_pressure)
                results[f"{band}_heating"][in_air] = heating[:, -layer_count:]
                for place, edge in (("toa", 0), ("surface", -1)):
                    results[f"{place}_{band}_up"][cells, step] = up[:, edge]
                    results[f"{place}_{band}_down"][cells, step] = down[:, edge]
    return results


def _ground_temperature(grid: StaggeredGrid, member: Background) -> Array:
    """Return the skin temperature in K as (cell, time); or else the surface air's; or else NaN."""
    for name in ("T_skin", "Ts"):
        if name in member.surface:
            return grid.pack(member.surface[name]) + FREEZING_POINT
    return np.full(member.surface_pressure.shape, np.nan)


def _mean_sunlight(
    rrtmg: Rrtmg,
    inputs: dict[str, Any],
    start: np.datetime64,
    end: np.datetime64,
    lat: Array,
    lon: Array,
) -> Array:
    """Average the shortwave fluxes from `start` to `end`, moving the sun at least every hour."""
    sample_count = int(np.ceil((end - start) / np.timedelta64(1, "h")))
    moments = start + (end - start) * midpoints(np.linspace(0, 1, sample_count + 1))
    samples = [
        rrtmg.shortwave(inputs, cos_zenith(moment, lat, lon)) * relative_irradiance(moment)
        for moment in moments
    ]
    return np.asarray(np.mean(samples, axis=0))
