"""Writes a sample in the layout of ARM's VARANAL3D: appendix B of DOE/SC-ARM-TR-253."""

from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from xr_geos.common.arrays import Array
from xr_geos.common.netcdf import netcdf_call, netcdf_file
from xr_geos.products.model import Variable
from xr_geos.samples.contents import SYNTHETIC_NOTE, SampleGranule
from xr_geos.samples.weather import SCALE_HEIGHT, phase_of

_MISSING = -9999.0
# By the campaign's year. The counts are those of the real headers; the pressures are made up.
_LEVEL_COUNTS = {2000: 37, 2011: 38}
_SURFACE_HPA = 985.0
_SURFACE_METRES = 318.0
_HALF_CELL = 0.25
# How fast a wave's phase turns along an axis: in radians per second, per hPa, and else per degree.
_PHASE_RATES = {"time": 2e-5, "lev": 4e-3}
_PHASE_RATE_ACROSS = 0.5
_AS_ARM_SPELLS = {
    "m s-1": "m/s",
    "kg kg-1": "kg/kg",
    "s-1": "1/s",
    "K s-1": "K/s",
    "W m-2": "W/m^2",
    "mm h-1": "mm/hr",
    "kg K s-1 m-2": "kg*K/s/m^2",
}
# The middle and the swing of a field, by its units.
_SIZES = {
    "m s-1": (3.0, 10.0),
    "kg kg-1": (5e-3, 4e-3),
    "K": (285.0, 15.0),
    "degC": (15.0, 10.0),
    "hPa": (_SURFACE_HPA, 5.0),
    "%": (50.0, 40.0),
    "W m-2": (180.0, 150.0),
    "s-1": (0.0, 2e-5),
    "K s-1": (0.0, 5e-5),
    "kg kg-1 s-1": (0.0, 2e-8),
}


def write_varanal3d(granule: SampleGranule, path: Path) -> None:
    """Write the netCDF-3 file of a whole campaign."""
    first = granule.stamps[0].item()
    seconds_from_start = (granule.stamps - granule.stamps[0]).astype("f8")
    coordinates = {
        "time": seconds_from_start + 3600 * first.hour,  # From midnight.
        "lev": 1000 - 25.0 * np.arange(_LEVEL_COUNTS[first.year]),
        "lat": granule.lat,
        "lon": granule.lon,
        "lat_stag": _cell_edges(granule.lat),
        "lon_stag": _cell_edges(granule.lon),
    }
    with netcdf_file(path, "w", "NETCDF3_64BIT_OFFSET") as file, netcdf_call():
        # All is defined before anything is written, or the library would move the data each time.
        file.set_fill_off()
        _define(file, granule, coordinates)
        file.set_auto_maskandscale(False)
        for name, values in coordinates.items():
            file[name][...] = values
        file["base_time"][...] = granule.stamps[0].astype("i8")
        file["alt"][...] = _SURFACE_METRES
        file["time_offset"][...] = seconds_from_start
        for name, variable in granule.variables.items():
            file[name][...] = _values(granule.collection.esdt, variable, coordinates)


def _define(file: netCDF4.Dataset, granule: SampleGranule, coordinates: dict[str, Array]) -> None:
    """Write the header: the global attributes, the dimensions and the variables."""

    def define(name: str, dtype: str, dims: tuple[str, ...], **attrs: Any) -> None:
        file.createVariable(name, dtype, dims).setncatts(attrs)

    file.setncatts(
        {
            "title": f"Synthetic {granule.collection.title}",
            "synthetic": SYNTHETIC_NOTE,
            "Conventions": "ARM-1.2",
            "site_id": "SGP",
            "datastream": "NULL",
            "facility_id": "NULL",
            "history": "NULL",
        }
    )
    first = granule.stamps[0].item()
    coordinate_units = {
        "time": f"seconds since {first:%Y-%m-%d} 00:00:00",
        "lev": "millibar",
        "lat": "degree_N",
        "lon": "degree_E",
        "lat_stag": "degrees_north",
        "lon_stag": "degrees_east",
    }
    for name, values in coordinates.items():
        file.createDimension(name, len(values))
        define(name, "f8", (name,), units=coordinate_units[name])
    since_1970 = "seconds since 1970-1-1 0:00:00 0:00"
    since_start = f"seconds since {first:%Y-%m-%d %H:%M}"
    define("base_time", "i4", (), long_name="base time", units=since_1970)
    define("time_offset", "f8", ("time",), long_name="time from base_time", units=since_start)
    define("alt", "f8", (), units="m", standard_name="altitude")
    for name, variable in granule.variables.items():
        define(
            name,
            "f4",
            variable.dims,
            long_name=variable.description,
            standard_name="N/A",
            units=_AS_ARM_SPELLS.get(variable.units, variable.units),
            missing_value=_MISSING,
        )


def _cell_edges(centres: Array) -> Array:
    return np.append(centres - _HALF_CELL, centres[-1] + _HALF_CELL)


def _values(esdt: str, variable: Variable, coordinates: dict[str, Array]) -> Array:
    """Make a travelling wave, with another phase in each collection, missing below the ground."""
    phases_by_axis = [
        coordinates[dim] * _PHASE_RATES.get(dim, _PHASE_RATE_ACROSS) for dim in variable.dims
    ]
    phases = sum(np.ix_(*phases_by_axis))
    middle, swing = _SIZES.get(variable.units, (1.0, 0.5))

    def wave(name: str) -> Array:
        return np.asarray(middle + swing * np.sin(phases + phase_of(f"{esdt} {name}")), np.float32)

    values: Array
    if variable.name == "Q1":  # The heat source is what closes the budget of dry static energy.
        values = wave("ds_dt") - wave("h_advs") - wave("v_advs")
    else:
        values = wave(variable.name)
    if variable.name == "z":
        heights = _SURFACE_METRES + SCALE_HEIGHT * np.log(_SURFACE_HPA / coordinates["lev"])
        values += heights[:, None, None]
    if "lev" in variable.dims:
        values[:, coordinates["lev"] > _SURFACE_HPA] = _MISSING
    return values
