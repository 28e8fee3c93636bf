"""Calls RRTMG, as the climt package carries it, on plain arrays."""

import threading
from typing import Any

import numpy as np

from xr_geos.common.humidity import EPSILON
from xr_geos.common.sun import SOLAR_CONSTANT
from xr_geos.errors import MissingDependencyError
from xr_geos.varanal.physics import Array
from xr_geos.varanal.standard_atmosphere import PPM, AirColumns

#: RRTMG keeps its state in Fortran modules. Hold this from making an `Rrtmg` to its last use.
RRTMG_LOCK = threading.Lock()

_OXYGEN = 0.209


class Rrtmg:
    """climt's longwave and shortwave components, for a clear sky.

    Fluxes are in W m-2, as (upward or downward, column, edge from the top).
    """

    def __init__(self, albedo: float, co2_ppm: float) -> None:
        self._albedo = albedo
        self._co2 = co2_ppm * PPM
        try:
            import climt

            self._longwave = climt.RRTMGLongwave(cloud_overlap_method="clear_only")
            self._shortwave = climt.RRTMGShortwave(
                cloud_overlap_method="clear_only", ignore_day_of_year=True
            )
        except (ImportError, AttributeError) as error:
            raise MissingDependencyError(
                "Clear-sky heating needs RRTMG, which the package climt carries only in its wheels "
                f"for Python 3.11 and 3.12 on Linux (x86-64). ({error})",
                advice=[
                    'There, install it with: pip install "xr-geos[rrtmg]".',
                    "Elsewhere, take the heating from M2T3NPRAD, or compute it on such a machine "
                    "and bring the file.",
                ],
            ) from error

    def inputs(self, air: AirColumns, skin_temperature: Array) -> dict[str, Any]:
        """Return climt's inputs, under its names and in its units."""
        profiles = {
            "air_pressure": air.pressure / 100,
            "air_pressure_on_interface_levels": air.edge_pressure / 100,
            "air_temperature": air.temperature,
            # climt takes this for a mixing ratio: it only scales it by the molar masses.
            "specific_humidity": air.water_vapor * PPM * EPSILON,
            "mole_fraction_of_ozone_in_air": air.ozone * PPM,
            "mole_fraction_of_nitrous_oxide_in_air": air.nitrous_oxide * PPM,
            "mole_fraction_of_methane_in_air": air.methane * PPM,
        }
        # climt wants (level from the ground up, column).
        turned = {name: values.T[::-1] for name, values in profiles.items()}
        return turned | {
            "surface_temperature": skin_temperature,
            "mole_fraction_of_carbon_dioxide_in_air": self._co2,
            "mole_fraction_of_oxygen_in_air": _OXYGEN,
            "surface_longwave_emissivity": 1.0,
            "flux_adjustment_for_earth_sun_distance": 1.0,
            "surface_albedo_for_direct_shortwave": self._albedo,
            "surface_albedo_for_direct_near_infrared": self._albedo,
            "surface_albedo_for_diffuse_shortwave": self._albedo,
            "surface_albedo_for_diffuse_near_infrared": self._albedo,
        }

    def longwave(self, inputs: dict[str, Any]) -> Array:
        return _run(self._longwave, "longwave", inputs)

    def shortwave(self, inputs: dict[str, Any], cos_zenith: Array) -> Array:
        """Return the fluxes of sunlight at the Earth's mean distance from the sun."""
        if cos_zenith.max() <= 0:
            edge_count, column_count = inputs["air_pressure_on_interface_levels"].shape
            return np.zeros((2, column_count, edge_count))
        # Columns in the dark are run with a very low sun, and scaled to zero below.
        angle = np.arccos(np.clip(cos_zenith, 1e-3, 1))
        fluxes = _run(self._shortwave, "shortwave", inputs | {"zenith_angle": angle})
        # Scaled here, so that climt's own solar constant, a global setting, has no say.
        downward_at_top = fluxes[1, :, 0]
        scale = SOLAR_CONSTANT * np.maximum(cos_zenith, 0) / downward_at_top
        return np.asarray(fluxes * scale[:, None])


def _run(component: Any, band: str, inputs: dict[str, Any]) -> Array:
    """Give a climt component every input in the shape that it asks for, and return its fluxes."""
    layer_count, column_count = inputs["air_pressure"].shape
    sizes = {"mid_levels": layer_count, "interface_levels": layer_count + 1, "*": column_count}
    arrays: dict[str, Any] = {"time": None}
    for name, properties in component.input_properties.items():
        # The sizes of other dimensions, such as the spectral bands, are the component's own.
        shape = [sizes.get(dim) or getattr(component, dim) for dim in properties["dims"]]
        # Clouds, aerosols and CFCs are zero.
        arrays[name] = np.full(shape, inputs.get(name, 0.0), dtype=np.float64)
    _, output = component.array_call(arrays)
    upward = output[f"upwelling_{band}_flux_in_air_assuming_clear_sky"]
    downward = output[f"downwelling_{band}_flux_in_air_assuming_clear_sky"]
    return np.stack([upward[::-1].T, downward[::-1].T])
