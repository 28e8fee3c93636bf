"""Writes a sample as MERRA-2 and later products write their netCDF-4 files, quirks included."""

from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from xr_geos.common.constants import CUBE_DIMS, UNDEFINED
from xr_geos.common.dates import utc_to_tai
from xr_geos.common.netcdf import netcdf_call, netcdf_file
from xr_geos.products.model import Variable
from xr_geos.products.tables import LAYER_COUNT
from xr_geos.samples.contents import SYNTHETIC_NOTE, SampleGranule
from xr_geos.samples.weather import has_levels

_FILL = np.float32(UNDEFINED)
# GEOS gives every variable this range, which says nothing.
_PLACEHOLDER_RANGE = {"vmax": _FILL, "vmin": -_FILL, "valid_range": np.array([-_FILL, _FILL])}
# Global attributes of real files for which a sample has no true value.
_UNSET_ATTRS = (
    "Contact",
    "References",
    "Institution",
    "ProductionDateTime",
    "TemporalRange",
    "VersionID",
    "DataResolution",
    "LatitudeResolution",
    "LongitudeResolution",
)
_AS_GEOS_SPELLS = {
    "m2 s-2": "m+2 s-2",
    "m2 s-1": "m+2 s-1",
    "K m2 kg-1 s-1": "K m+2 kg-1 s-1",
    "m3 m-3": "m-3 m-3",
    "matm cm atm-1": "Dobsons",
    "nmol mol-1": "1e-9",
}


def write_netcdf(granule: SampleGranule, path: Path) -> None:
    """Write one granule, a time step at a time as the model does."""
    with netcdf_file(path, "w") as file, netcdf_call():
        file.setncatts(_global_attrs(granule))
        if granule.collection.cube:
            _write_cube(file, granule)
        else:
            _write_lon_lat(file, granule)
        if granule.collection.vertical or granule.collection.has_surface_layer:
            _write_levels(file, granule)
        _write_times(file, granule)
        for name, variable in granule.variables.items():
            _define_field(file, granule, name, variable)
        _write_fields(file, granule)


def _write_fields(file: netCDF4.Dataset, granule: SampleGranule) -> None:
    file.set_auto_maskandscale(False)
    # Asked once, since the library looks at every variable to find the length of time.
    shapes = {name: file[name].shape for name in granule.variables}
    timed = {name for name in granule.variables if file[name].dimensions[0] == "time"}
    for step, name, values in granule.fields():
        stored = np.where(np.isnan(values), _FILL, values)
        if name in timed:
            file[name][step] = stored.reshape(shapes[name][1:])
        else:
            file[name][...] = stored.reshape(shapes[name])


def _write_axis(file: netCDF4.Dataset, name: str, values: Any, dtype: str, **attrs: Any) -> None:
    """Write a dimension and its coordinate. Time is the unlimited one."""
    file.createDimension(name, None if name == "time" else len(values))
    _write_along(file, name, name, values, dtype, **attrs)


def _write_along(
    file: netCDF4.Dataset, dim: str, name: str, values: Any, dtype: str, **attrs: Any
) -> None:
    """Write a variable of one dimension."""
    variable = file.createVariable(name, dtype, (dim,))
    variable.set_auto_maskandscale(False)
    variable[:] = values
    variable.setncatts(attrs | _PLACEHOLDER_RANGE)


def _write_lon_lat(file: netCDF4.Dataset, granule: SampleGranule) -> None:
    # Real files store the equator and the prime meridian as tiny numbers, not as zero.
    equator, meridian = granule.style.zero_degrees
    lon = np.where(granule.lon == 0, meridian, granule.lon)
    lat = np.where(granule.lat == 0, equator, granule.lat)
    dtype = granule.style.coordinate_type
    _write_axis(file, "lon", lon, dtype, long_name="longitude", units="degrees_east")
    _write_axis(file, "lat", lat, dtype, long_name="latitude", units="degrees_north")


def _write_cube(file: netCDF4.Dataset, granule: SampleGranule) -> None:
    """Write the axes of the cubed sphere, and the true position of every cell."""
    _write_axis(file, "nf", np.arange(1, 7), "i4", long_name="cubed-sphere face")
    _write_axis(
        file,
        "Ydim",
        granule.lat[0, :, 0],
        "f8",
        long_name="Fake Latitude for GrADS Compatibility",
        units="degrees_north",
    )
    _write_axis(
        file,
        "Xdim",
        granule.lon[0, 0],
        "f8",
        long_name="Fake Longitude for GrADS Compatibility",
        units="degrees_east",
    )
    file.createVariable("lons", "f8", CUBE_DIMS)[:] = granule.lon
    file["lons"].units = "degrees_east"
    file.createVariable("lats", "f8", CUBE_DIMS)[:] = granule.lat
    file["lats"].units = "degrees_north"


def _write_levels(file: netCDF4.Dataset, granule: SampleGranule) -> None:
    vertical = granule.collection.vertical
    if vertical == "pressure":
        attrs = {"units": "hPa", "coordinate": "PLE", "standard_name": "PLE_level"}
    else:
        attrs = {"units": "layer", "coordinate": "eta", "standard_name": "model_layers"}
    # A surface collection with a level axis has the lowest layer alone.
    levels = granule.levels if vertical else [LAYER_COUNT]
    _write_axis(
        file,
        "lev",
        np.array(levels, "f4"),  # Real levels are doubles that have been through float32.
        "f8",
        long_name="vertical level",
        units=attrs["units"],
        positive="down",
        coordinate=attrs["coordinate"],
        standard_name=attrs["standard_name"],
    )


def _write_times(file: netCDF4.Dataset, granule: SampleGranule) -> None:
    first = granule.stamps[0].item()
    minutes = (granule.stamps - granule.stamps[0]).astype("i8") // 60
    step_hours = granule.collection.cadence.step // 60
    _write_axis(
        file,
        "time",
        minutes,
        "i4",
        long_name="time",
        units=f"minutes since {first:%Y-%m-%d %H:%M:%S}",
        time_increment=np.int32(step_hours * 10000),  # HHMMSS as one number.
        begin_date=np.int32(f"{first:%Y%m%d}"),
        begin_time=np.int32(f"{first:%H%M%S}"),
    )
    if granule.style.has_taitime:
        _write_along(file, "time", "TAITIME", utc_to_tai(granule.stamps), "f8", long_name="TAITIME")


def _define_field(
    file: netCDF4.Dataset, granule: SampleGranule, name: str, variable: Variable
) -> None:
    """Create a field with the chunks, compression and attributes of a real one, but no values."""
    dims = _field_dims(granule, variable)
    # A chunk is a map at one time and level, or a tile of that map.
    tile = [len(file.dimensions[dim]) for dim in dims[-2:]]
    if granule.style.tile:
        tile = [min(length, most) for length, most in zip(tile, granule.style.tile, strict=True)]
    field = file.createVariable(
        name,
        "f4",
        dims,
        zlib=granule.style.is_deflated,
        complevel=2,
        shuffle=granule.style.is_deflated,
        chunksizes=[1] * (len(dims) - 2) + tile,
        fill_value=_FILL,
    )
    # With no cache, chunks reach the file step by step, as they do from the model.
    field.set_var_chunk_cache(size=0)
    description = variable.description.replace(" ", "_")
    attrs = {
        "long_name": description,
        "units": _AS_GEOS_SPELLS.get(variable.units, variable.units),
        "missing_value": _FILL,
        "fmissing_value": _FILL,
        "scale_factor": np.float32(1),
        "add_offset": np.float32(0),
        "standard_name": description,
        **_PLACEHOLDER_RANGE,
    }
    if granule.collection.cube:
        attrs["coordinates"] = "lons lats"
    field.setncatts(attrs)


def _field_dims(granule: SampleGranule, variable: Variable) -> list[str]:
    collection = granule.collection
    dims = []
    # A file of constants has a time axis of one step, though the tables list none.
    if "time" in variable.dims or not collection.has_dated_files:
        dims.append("time")
    if has_levels(variable) or collection.has_surface_layer:
        dims.append("lev")
    dims += CUBE_DIMS if collection.cube else ("lat", "lon")
    return dims


def _global_attrs(granule: SampleGranule) -> dict[str, str]:
    """Make as many attributes as a real granule has, since reading them is much of opening one."""
    collection = granule.collection
    title = f"Synthetic {collection.name}: {collection.title}"
    first = granule.stamps[0].item()
    last = granule.stamps[-1].item()
    attrs = {
        "synthetic": SYNTHETIC_NOTE,
        "History": SYNTHETIC_NOTE,
        "Comment": SYNTHETIC_NOTE,
        "Source": "xr_geos.samples",
        "Conventions": "CF-1",
        "Format": "NetCDF-4/HDF-5",
        "SpatialCoverage": "global",
    }
    if collection.has_short_name:
        attrs["ShortName"] = collection.esdt
    attrs |= {
        "Filename": granule.file_name,
        "GranuleID": granule.file_name,
        "Title": title,
        "LongName": title,
        "SouthernmostLatitude": str(granule.lat.min()),
        "NorthernmostLatitude": str(granule.lat.max()),
        "WesternmostLongitude": str(granule.lon.min()),
        "EasternmostLongitude": str(granule.lon.max()),
        "RangeBeginningDate": f"{first:%Y-%m-%d}",
        "RangeBeginningTime": f"{first:%H:%M:%S.%f}",
        "RangeEndingDate": f"{last:%Y-%m-%d}",
        "RangeEndingTime": f"{last:%H:%M:%S.%f}",
    }
    return attrs | dict.fromkeys(_UNSET_ATTRS, "none: synthetic")
