"""Writes a plan in the layout of ARM's VARANAL3D: appendix B of DOE/SC-ARM-TR-253."""

import zlib
from pathlib import Path
from typing import Any

import numpy as np

from xr_geos.common.arrays import Array
from xr_geos.common.netcdf import netcdf_call, netcdf_file
from xr_geos.products.model import Variable
from xr_geos.samples.plan import SYNTHETIC_NOTE, Plan

_MISSING = -9999.0
# By the campaign's year. The counts are those of the real headers; the pressures are made up.
_LEVEL_COUNTS = {2000: 37, 2011: 38}
_SURFACE_HPA = 985.0
_HALF_CELL = 0.25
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


def write_varanal3d(plan: Plan, path: Path) -> None:
    first = plan.stamps[0].item()
    offsets = (plan.stamps - plan.stamps[0]).astype("f8")
    levels = 1000 - 25.0 * np.arange(_LEVEL_COUNTS[first.year])
    axes = {
        "time": (offsets + 3600 * first.hour, f"seconds since {first:%Y-%m-%d} 00:00:00"),
        "lev": (levels, "millibar"),
        "lat": (plan.lat, "degree_N"),
        "lon": (plan.lon, "degree_E"),
        "lat_stag": (_faces(plan.lat), "degrees_north"),
        "lon_stag": (_faces(plan.lon), "degrees_east"),
    }
    with netcdf_file(path, "w", "NETCDF3_64BIT_OFFSET") as file, netcdf_call():

        def define(name: str, dtype: str, dims: tuple[str, ...], **attrs: Any) -> None:
            file.createVariable(name, dtype, dims).setncatts(attrs)

        # All is defined before anything is written, or the library would move the data each time.
        file.set_fill_off()
        file.setncatts(
            {
                "title": f"Synthetic {plan.collection.title}",
                "synthetic": SYNTHETIC_NOTE,
                "Conventions": "ARM-1.2",
                "site_id": "SGP",
                **dict.fromkeys(("datastream", "facility_id", "history"), "NULL"),
            }
        )
        for name, (values, units) in axes.items():
            file.createDimension(name, len(values))
            define(name, "f8", (name,), units=units)
        unix, began = "seconds since 1970-1-1 0:00:00 0:00", f"seconds since {first:%Y-%m-%d %H:%M}"
        define("base_time", "i4", (), long_name="base time", units=unix)
        define("time_offset", "f8", ("time",), long_name="time from base_time", units=began)
        define("alt", "f8", (), units="m", standard_name="altitude")
        for name, variable in plan.variables.items():
            define(
                name,
                "f4",
                variable.dims,
                long_name=variable.description,
                standard_name="N/A",
                units=_AS_ARM_SPELLS.get(variable.units, variable.units),
                missing_value=_MISSING,
            )

        file.set_auto_maskandscale(False)
        coordinates = {name: values for name, (values, _) in axes.items()}
        scalars = {"base_time": plan.stamps[0].astype("i8"), "alt": 318.0}
        for name, stored in {**coordinates, **scalars, "time_offset": offsets}.items():
            file[name][...] = stored
        for name, variable in plan.variables.items():
            file[name][...] = _values(plan.collection.esdt, variable, coordinates)


def _faces(centres: Array) -> Array:
    return np.append(centres - _HALF_CELL, centres[-1] + _HALF_CELL)


def _values(esdt: str, variable: Variable, coordinates: dict[str, Array]) -> Array:
    """A travelling wave, whose phase differs between backgrounds. Missing below the ground."""
    rates = {"time": 2e-5, "lev": 4e-3}
    phases = np.ix_(*(coordinates[dim] * rates.get(dim, 0.5) for dim in variable.dims))
    middle, swing = _SIZES.get(variable.units, (1.0, 0.5))

    def wave(name: str) -> Array:
        shift = zlib.crc32(f"{esdt} {name}".encode()) % 628 / 100
        return np.asarray(middle + swing * np.sin(sum(phases) + shift), np.float32)

    values = wave(variable.name)
    if variable.name == "Q1":
        values = wave("ds_dt") - wave("h_advs") - wave("v_advs")
    elif variable.name == "z":
        values += 318 + 7600 * np.log(_SURFACE_HPA / coordinates["lev"])[:, None, None]
    if "lev" in variable.dims:
        values[:, coordinates["lev"] > _SURFACE_HPA] = _MISSING
    return values
