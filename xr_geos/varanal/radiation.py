"""Clear-sky radiative heating of a background, from RRTMG as the climt package carries it."""

import threading
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_geos.common.constants import FREEZING_POINT, GRAVITY
from xr_geos.common.humidity import EPSILON
from xr_geos.common.sun import SOLAR_CONSTANT, cos_zenith, relative_irradiance
from xr_geos.errors import BadRequestError, MissingDependencyError
from xr_geos.varanal.background import read_backgrounds
from xr_geos.varanal.budgets import ENERGY, LOG_HUMIDITY
from xr_geos.varanal.fields import as_list
from xr_geos.varanal.grid import Grid, across, midpoints
from xr_geos.varanal.layout import field_on, synthetic_mark
from xr_geos.varanal.physics import DRY_LAPSE_RATE, HEAT_CAPACITY, Array
from xr_geos.varanal.state import Background

_OXYGEN = 0.209
#: Edges of the layers that are added above the background, in Pa.
_UPPER_EDGES = np.geomspace(7, 70000, 41)
#: A layer that the ground leaves thinner than this, in Pa, joins the one above.
_THINNEST = 10.0
#: The latitudes at which the tropical, midlatitude and subarctic atmospheres hold.
_LATITUDES = (15, 45, 60)
_MIDSUMMER_DAY = 196
_PPM = 1e-6

_DESCRIPTIONS = {
    "clear_sky_heating": ("K s-1", "clear-sky heating: longwave plus shortwave"),
    "longwave_heating": ("K s-1", "clear-sky longwave heating"),
    "shortwave_heating": ("K s-1", "clear-sky shortwave heating"),
    **{
        f"{place}_{band}_{way}": ("W m-2", f"clear-sky {way}ward {band} at the {words}")
        for place, words in (("toa", "top of the atmosphere"), ("surface", "surface"))
        for band in ("longwave", "shortwave")
        for way in ("up", "down")
    },
}
# RRTMG keeps its state in Fortran modules, so only one call may run at a time.
_RRTMG_LOCK = threading.Lock()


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
    with _RRTMG_LOCK:
        rrtmg = _Rrtmg(albedo, co2_ppm)
        grid, members = read_backgrounds(inputs)
        for member in members:
            for name, values in _radiation(rrtmg, grid, member).items():
                totals[name] = totals.get(name, 0) + values
    totals["clear_sky_heating"] = totals["longwave_heating"] + totals["shortwave_heating"]
    ds = xr.Dataset(attrs={"source": "RRTMG, through climt", "albedo": albedo, "co2_ppm": co2_ppm})
    for name, (units, long_name) in _DESCRIPTIONS.items():
        field = field_on(grid, grid.unpack(totals[name] / len(members)))
        ds[name] = field.assign_attrs(units=units, long_name=long_name)
    ds["lev"].attrs["units"] = "hPa"
    return ds.isel(lev=slice(None, None, -1)).assign_attrs(synthetic_mark(*inputs))


def _radiation(rrtmg: "_Rrtmg", grid: Grid, member: Background) -> dict[str, Array]:
    """Heating as (cell, time, level) and fluxes as (cell, time)."""
    temperature = across(grid.average, member.state[ENERGY] - DRY_LAPSE_RATE * member.height)
    humidity = across(grid.average, np.exp(member.state[LOG_HUMIDITY]))
    ground = next((member.surface[n] for n in ("T_skin", "Ts") if n in member.surface), None)
    skin = np.full(temperature.shape[:2], np.nan) if ground is None else grid.pack(ground)
    lon, lat = (axis.ravel() for axis in np.meshgrid(grid.lon, grid.lat))
    depths = np.sum(grid.layer_edges[:-1] < member.surface_pressure[..., None] - _THINNEST, axis=-1)
    if not depths.all():
        raise BadRequestError("The ground is above the highest level. Check the surface pressure.")

    results = {
        name: np.full(temperature.shape if units == "K s-1" else skin.shape, np.nan)
        for name, (units, _) in _DESCRIPTIONS.items()
    }
    for step, time in enumerate(grid.times):
        start, end = grid.time_windows[step : step + 2]
        hours = int(np.ceil((end - start) / np.timedelta64(1, "h")))
        moments = start + (end - start) * midpoints(np.linspace(0, 1, hours + 1))
        # RRTMG takes columns with the same number of layers.
        for depth in np.unique(depths[:, step]):
            cells = np.flatnonzero(depths[:, step] == depth)
            edges, air = _columns(
                np.append(grid.layer_edges[:depth], np.nan),
                grid.pressure[:depth],
                member.surface_pressure[cells, step],
                {
                    "kelvin": temperature[cells, step, :depth],
                    "h2o": _by_volume(humidity[cells, step, :depth]),
                },
                _atmosphere_weights(lat[cells], time),
            )
            known = skin[cells, step] + FREEZING_POINT
            state = rrtmg.state(
                edges, air, np.where(np.isfinite(known), known, air["kelvin"][:, -1])
            )
            sunlight = [
                rrtmg.shortwave(state, cos_zenith(moment, lat[cells], lon[cells]))
                * relative_irradiance(moment)
                for moment in moments
            ]
            fluxes = {"longwave": rrtmg.longwave(state), "shortwave": np.mean(sunlight, axis=0)}
            for band, (up, down) in fluxes.items():
                heating = GRAVITY / HEAT_CAPACITY * np.diff(up - down) / np.diff(edges)
                results[f"{band}_heating"][cells, step, :depth] = heating[:, -depth:]
                for place, edge in (("toa", 0), ("surface", -1)):
                    results[f"{place}_{band}_up"][cells, step] = up[:, edge]
                    results[f"{place}_{band}_down"][cells, step] = down[:, edge]
    return results


def _by_volume(specific_humidity: Array) -> Array:
    """Parts of vapour per million of dry air."""
    return specific_humidity / (1 - specific_humidity) / EPSILON / _PPM


def _columns(
    own_edges: Array, levels: Array, ground: Array, own: dict[str, Array], weights: Array
) -> tuple[Array, dict[str, Array]]:
    """Whole atmospheres from the top down: their edges, and each layer's pressure and contents."""
    top = max(own_edges[0], levels[0] / 2)
    upper = _UPPER_EDGES[0.9 * top > _UPPER_EDGES]
    edges = np.tile(np.concatenate([upper, [top], own_edges[1:]]), (len(ground), 1))
    edges[:, -1] = ground
    centres = np.concatenate([midpoints(np.append(upper, top)), levels])
    air = {
        name: weights @ _standard(name, centres) for name in ("kelvin", "h2o", "o3", "n2o", "ch4")
    }
    # The standard temperature is shifted to meet the background's; the shift fades with height.
    shift = own["kelvin"][:, :1] - air["kelvin"][:, len(upper), None]
    air["kelvin"] += shift * centres / levels[0]
    for name, values in own.items():
        air[name][:, len(upper) :] = values
    air["pressure"] = np.tile(centres, (len(ground), 1))
    air["pressure"][:, -1] = np.minimum(levels[-1], (edges[:, -2] + ground) / 2)
    return edges, air


@cache
def _standard_atmospheres() -> list[pd.DataFrame]:
    with files(__package__).joinpath("standard_atmospheres.tsv").open(encoding="utf-8") as file:
        table = pd.read_csv(file, sep="\t", comment="#")
    return [rows[::-1] for _, rows in table.groupby("atmosphere", sort=False)]


def _standard(name: str, pressure: Array) -> Array:
    """One column of the table, as (atmosphere, level)."""
    return np.stack(
        [
            np.interp(np.log(pressure / 100), np.log(rows["hpa"]), rows[name])
            for rows in _standard_atmospheres()
        ]
    )


def _atmosphere_weights(lat: Array, time: np.datetime64) -> Array:
    """Each cell's share of the five standard atmospheres, in the table's order."""
    tropical, middle, subarctic = (np.interp(np.abs(lat), _LATITUDES, unit) for unit in np.eye(3))
    season = np.cos(2 * np.pi * (pd.Timestamp(time).day_of_year - _MIDSUMMER_DAY) / 365.25)
    summer = (1 + np.sign(lat) * season) / 2
    shares = [zone * share for zone in (middle, subarctic) for share in (summer, 1 - summer)]
    return np.stack([tropical, *shares], axis=1)


class _Rrtmg:
    """climt's two components, on plain arrays.

    Fluxes are (up or down, column, edge from the top).
    """

    def __init__(self, albedo: float, co2_ppm: float) -> None:
        self._albedo, self._co2 = albedo, co2_ppm * _PPM
        try:
            import climt

            self._longwave = climt.RRTMGLongwave(cloud_overlap_method="clear_only")
            self._shortwave = climt.RRTMGShortwave(
                cloud_overlap_method="clear_only", ignore_day_of_year=True
            )
        except (ImportError, AttributeError) as error:
            raise MissingDependencyError(
                "Clear-sky heating needs RRTMG, which the package climt carries only in its wheels "
                "for Python 3.11 and 3.12 on Linux (x86-64). There, install it with: "
                'pip install "xr-geos[rrtmg]". '
                "Elsewhere, take the heating from M2T3NPRAD, or compute it on such a machine and "
                f"bring the file. ({error})"
            ) from error

    def state(self, edges: Array, air: dict[str, Array], skin: Array) -> dict[str, Any]:
        """climt's inputs: in its units, as (level from the ground up, column)."""
        profiles = {
            "air_pressure": air["pressure"] / 100,
            "air_pressure_on_interface_levels": edges / 100,
            "air_temperature": air["kelvin"],
            # climt takes this for a mixing ratio: it only scales it by the molar masses.
            "specific_humidity": air["h2o"] * _PPM * EPSILON,
            "mole_fraction_of_ozone_in_air": air["o3"] * _PPM,
            "mole_fraction_of_nitrous_oxide_in_air": air["n2o"] * _PPM,
            "mole_fraction_of_methane_in_air": air["ch4"] * _PPM,
        }
        return {name: values.T[::-1] for name, values in profiles.items()} | {
            "surface_temperature": skin,
            "mole_fraction_of_carbon_dioxide_in_air": self._co2,
            "mole_fraction_of_oxygen_in_air": _OXYGEN,
            "surface_longwave_emissivity": 1.0,
            "flux_adjustment_for_earth_sun_distance": 1.0,
            **{
                f"surface_albedo_for_{beam}_{band}": self._albedo
                for beam in ("direct", "diffuse")
                for band in ("shortwave", "near_infrared")
            },
        }

    def longwave(self, state: dict[str, Any]) -> Array:
        return self._run(self._longwave, "longwave", state)

    def shortwave(self, state: dict[str, Any], cos_sun: Array) -> Array:
        """At the Earth's mean distance from the sun."""
        if cos_sun.max() <= 0:
            return np.zeros((2, *state["air_pressure_on_interface_levels"].shape[::-1]))
        angle = np.arccos(np.clip(cos_sun, 1e-3, 1))
        fluxes = self._run(self._shortwave, "shortwave", state | {"zenith_angle": angle})
        # Scaled here, so that climt's own solar constant, a global setting, has no say.
        scale = SOLAR_CONSTANT * np.maximum(cos_sun, 0) / fluxes[1, :, 0]
        return np.asarray(fluxes * scale[:, None])

    def _run(self, component: Any, band: str, state: dict[str, Any]) -> Array:
        layers, columns = state["air_pressure"].shape
        sizes = {"mid_levels": layers, "interface_levels": layers + 1, "*": columns}
        inputs: dict[str, Any] = {"time": None}
        for name, properties in component.input_properties.items():
            shape = [sizes.get(dim) or getattr(component, dim) for dim in properties["dims"]]
            # Clouds, aerosols and CFCs are zero.
            inputs[name] = np.full(shape, state.get(name, 0.0), dtype=np.float64)
        _, output = component.array_call(inputs)
        names = (f"{way}welling_{band}_flux_in_air_assuming_clear_sky" for way in ("up", "down"))
        return np.stack([output[name][::-1].T for name in names])
