"""Writes a plan as MERRA-2 and the later products write their netCDF-4 files, quirks included."""

from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from xr_geos.common.constants import CUBE_DIMS, UNDEFINED
from xr_geos.common.dates import utc_to_tai
from xr_geos.common.netcdf import netcdf_call, netcdf_file
from xr_geos.products.model import Variable
from xr_geos.products.tables import LAYER_COUNT
from xr_geos.samples.plan import SYNTHETIC_NOTE, Plan

_FILL = np.float32(UNDEFINED)
_PLACEHOLDER_RANGE = {"vmax": _FILL, "vmin": -_FILL, "valid_range": np.array([-_FILL, _FILL])}
_AS_GEOS_SPELLS = {
    "m2 s-2": "m+2 s-2",
    "m2 s-1": "m+2 s-1",
    "K m2 kg-1 s-1": "K m+2 kg-1 s-1",
    "m3 m-3": "m-3 m-3",
    "matm cm atm-1": "Dobsons",
    "nmol mol-1": "1e-9",
}


def write_netcdf(plan: Plan, path: Path) -> None:
    with netcdf_file(path, "w") as file, netcdf_call():
        file.setncatts(_global_attrs(plan))
        _write_coordinates(file, plan)
        for name, variable in plan.variables.items():
            _define_field(file, plan, name, variable)
        file.set_auto_maskandscale(False)
        for step, name, values in plan.fields():
            field = file[name]
            is_dated = field.dimensions[0] == "time"
            stored = np.where(np.isnan(values), _FILL, values).reshape(field.shape[is_dated:])
            field[step if is_dated else ...] = stored


def _write_coordinates(file: netCDF4.Dataset, plan: Plan) -> None:
    def add(name: str, values: Any, dtype: str, dim: str = "", **attrs: Any) -> None:
        if not dim:
            file.createDimension(name, None if name == "time" else len(values))
        variable = file.createVariable(name, dtype, (dim or name,))
        variable.set_auto_maskandscale(False)
        variable[:] = values
        variable.setncatts(attrs | _PLACEHOLDER_RANGE)

    collection = plan.collection
    equator, meridian = plan.layout.zero_degrees
    for name, values, zero, word, units in (
        ("lon", plan.lon, meridian, "longitude", "degrees_east"),
        ("lat", plan.lat, equator, "latitude", "degrees_north"),
    ):
        if not collection.cube:
            noisy = np.where(values == 0, zero, values)
            add(name, noisy, plan.layout.coordinate_type, long_name=word, units=units)
    if collection.cube:
        add("nf", np.arange(1, 7), "i4", long_name="cubed-sphere face")
        add(
            "Ydim",
            plan.lat[0, :, 0],
            "f8",
            long_name="Fake Latitude for GrADS Compatibility",
            units="degrees_north",
        )
        add(
            "Xdim",
            plan.lon[0, 0],
            "f8",
            long_name="Fake Longitude for GrADS Compatibility",
            units="degrees_east",
        )
        for name, values, units in (
            ("lons", plan.lon, "degrees_east"),
            ("lats", plan.lat, "degrees_north"),
        ):
            file.createVariable(name, "f8", CUBE_DIMS)[:] = values
            file[name].units = units
    if collection.vertical or collection.has_surface_layer:
        is_pressure = collection.vertical == "pressure"
        add(
            "lev",
            np.array(plan.levels if collection.vertical else [LAYER_COUNT], "f4"),
            "f8",
            long_name="vertical level",
            units="hPa" if is_pressure else "layer",
            positive="down",
            coordinate="PLE" if is_pressure else "eta",
            standard_name="PLE_level" if is_pressure else "model_layers",
        )
    first = plan.stamps[0].item()
    add(
        "time",
        (plan.stamps - plan.stamps[0]).astype("i8") // 60,
        "i4",
        long_name="time",
        units=f"minutes since {first:%Y-%m-%d %H:%M:%S}",
        time_increment=np.int32(collection.cadence.step // 60 * 10000),
        begin_date=np.int32(f"{first:%Y%m%d}"),
        begin_time=np.int32(f"{first:%H%M%S}"),
    )
    if plan.layout.has_taitime:
        add("TAITIME", utc_to_tai(plan.stamps), "f8", "time", long_name="TAITIME")


def _define_field(file: netCDF4.Dataset, plan: Plan, name: str, variable: Variable) -> None:
    is_3d = any(dim.startswith("lev") for dim in variable.dims)
    collection = plan.collection
    is_dated = "time" in variable.dims or not collection.has_dated_files
    horizontal = CUBE_DIMS if collection.cube else ("lat", "lon")
    dims = (*["time"] * is_dated, *["lev"] * (is_3d or collection.has_surface_layer), *horizontal)
    tile: tuple[int, ...] = tuple(len(file.dimensions[dim]) for dim in dims[-2:])
    tile = tuple(map(min, tile, plan.layout.tile or tile))
    field = file.createVariable(
        name,
        "f4",
        dims,
        zlib=plan.layout.is_deflated,
        complevel=2,
        shuffle=plan.layout.is_deflated,
        chunksizes=(1,) * (len(dims) - 2) + tile,
        fill_value=_FILL,
    )
    # With no cache, chunks reach the file step by step, as they do from the model.
    field.set_var_chunk_cache(size=0)
    text = variable.description.replace(" ", "_")
    field.setncatts(
        {
            "long_name": text,
            "units": _AS_GEOS_SPELLS.get(variable.units, variable.units),
            "missing_value": _FILL,
            "fmissing_value": _FILL,
            "scale_factor": np.float32(1),
            "add_offset": np.float32(0),
            "standard_name": text,
            **_PLACEHOLDER_RANGE,
            **({"coordinates": "lons lats"} if collection.cube else {}),
        }
    )


def _global_attrs(plan: Plan) -> dict[str, str]:
    """As many attributes as a real granule has, since reading them is much of opening one."""
    collection = plan.collection
    title = f"Synthetic {collection.name}: {collection.title}"
    first, last = (stamp.item() for stamp in plan.stamps[[0, -1]])
    unset = (
        *("Contact", "References", "Institution", "ProductionDateTime", "TemporalRange"),
        *("VersionID", "DataResolution", "LatitudeResolution", "LongitudeResolution"),
    )
    return {
        "synthetic": SYNTHETIC_NOTE,
        "History": SYNTHETIC_NOTE,
        "Comment": SYNTHETIC_NOTE,
        "Source": "xr_geos.samples",
        "Conventions": "CF-1",
        "Format": "NetCDF-4/HDF-5",
        "SpatialCoverage": "global",
        **({"ShortName": collection.esdt} if collection.has_short_name else {}),
        "Filename": plan.file_name,
        "GranuleID": plan.file_name,
        "Title": title,
        "LongName": title,
        "SouthernmostLatitude": str(plan.lat.min()),
        "NorthernmostLatitude": str(plan.lat.max()),
        "WesternmostLongitude": str(plan.lon.min()),
        "EasternmostLongitude": str(plan.lon.max()),
        "RangeBeginningDate": f"{first:%Y-%m-%d}",
        "RangeBeginningTime": f"{first:%H:%M:%S.%f}",
        "RangeEndingDate": f"{last:%Y-%m-%d}",
        "RangeEndingTime": f"{last:%H:%M:%S.%f}",
        **dict.fromkeys(unset, "none: synthetic"),
    }
