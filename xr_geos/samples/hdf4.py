"""Writes a sample as GEOS-3 and GEOS-5 write their HDF4 files, quirks included.

The layout is that of the specifications, and of header dumps of MERRA-1, which had the same writer.
"""

from pathlib import Path
from typing import Any

import numpy as np

from xr_geos.common.arrays import Array
from xr_geos.common.constants import UNDEFINED
from xr_geos.common.dates import utc_to_tai
from xr_geos.common.extras import require
from xr_geos.common.threads import fork_safe_lock
from xr_geos.formats.hdf4.storage import DEFLATE_CODER
from xr_geos.formats.hdf4.worker import TYPES
from xr_geos.products.model import Variable
from xr_geos.samples.contents import SYNTHETIC_NOTE, SampleGranule

#: An array's dimensions, values and attributes. One that is named for its dimension is a scale.
StoredArray = tuple[tuple[str, ...], Array, dict[str, Any]]

_FILL = np.float32(UNDEFINED)
_HUGE = np.float32(1e30)
_TYPE_CODES = {np.dtype(name): code for code, name in TYPES.items()}
# What the axes are called in HDF-EOS files, and in the others.
_EOS_NAMES = {"lon": "XDim", "lat": "YDim", "lev": "Height", "time": "TIME"}
_PLAIN_NAMES = {"lon": "longitude", "lat": "latitude", "lev": "levels", "time": "time"}
_AS_GEOS_SPELLS = {
    "m s-1": "m/s",
    "m2 s-2": "(m/s)^2",
    "W m-2": "W/m^2",
    "g kg-1": "g/kg",
    "mm day-1": "mm/day",
    "kg m-2 s-1": "kg/m2/s",
    "matm cm atm-1": "Dobson",
    "umol mol-1": "ppmv",
}
_DEFLATE_LEVEL = 2
# HDF-EOS pads its StructMetadata to this length.
_STRUCTURE_BYTES = 32000
# The HDF4 library is not safe under threads.
_LOCK = fork_safe_lock()


def write_hdf4(granule: SampleGranule, path: Path) -> None:
    """Write one granule, as plain HDF4 or as HDF-EOS, whichever its collection uses."""
    if granule.style.is_hdf_eos:
        dim_names = {axis: f"{name}:EOSGRID" for axis, name in _EOS_NAMES.items()}
    else:
        dim_names = _PLAIN_NAMES
    # The fields come first, since a scale can be set only on a dimension that is in use.
    arrays = _field_arrays(granule, dim_names) | _coordinate_arrays(granule, dim_names)
    write_arrays(path, arrays, _global_attrs(granule), deflated=granule.style.is_deflated)


def _field_arrays(granule: SampleGranule, dim_names: dict[str, str]) -> dict[str, StoredArray]:
    steps: dict[str, list[Array]] = {name: [] for name in granule.variables}
    for _, name, values in granule.fields():
        steps[name].append(np.where(np.isnan(values), _FILL, values))
    arrays = {}
    for name, variable in granule.variables.items():
        dims = tuple(dim_names[dim.removesuffix("_edge")] for dim in variable.dims)
        # Popped, so that a large field is not held twice.
        arrays[name] = dims, np.stack(steps.pop(name)), _field_attrs(variable)
    return arrays


def _field_attrs(variable: Variable) -> dict[str, Any]:
    return {
        "_FillValue": _FILL,
        "long_name": variable.description,
        "units": _AS_GEOS_SPELLS.get(variable.units, variable.units or "unknown"),
        "scale_factor": np.float32(1),
        "add_offset": np.float32(0),
        "missing_value": _FILL,
        "fmissing_value": _FILL,
        "vmin": -_HUGE,
        "vmax": _HUGE,
    }


def _coordinate_arrays(granule: SampleGranule, dim_names: dict[str, str]) -> dict[str, StoredArray]:
    """Make a scale for each axis. HDF-EOS files repeat each as an array, with times in TAI."""
    arrays: dict[str, StoredArray] = {}
    for axis, (values, attrs) in _scales(granule).items():
        dim = dim_names[axis]
        arrays[dim] = (dim,), values.astype(granule.style.coordinate_type), attrs
        if not granule.style.is_hdf_eos:
            continue
        if axis == "time":
            arrays["Time"] = (dim,), utc_to_tai(granule.stamps), {}
        else:
            arrays[_EOS_NAMES[axis]] = (dim,), values, {}
    return arrays


def _global_attrs(granule: SampleGranule) -> dict[str, str]:
    collection = granule.collection
    attrs = {
        "Conventions": granule.style.conventions,
        "Title": f"Synthetic {collection.name}: {collection.title}",
        "Source": "xr_geos.samples",
        "synthetic": SYNTHETIC_NOTE,
    }
    if granule.style.is_hdf_eos:
        short_name = collection.esdt if granule.style.has_short_name else None
        attrs["HDFEOSVersion"] = "HDFEOS_V2.14"
        attrs["CoreMetadata.0"] = core_metadata(granule.file_name, short_name)
        attrs["StructMetadata.0"] = _struct_metadata(granule).ljust(_STRUCTURE_BYTES, "\0")
    return attrs


def write_arrays(
    path: Path, arrays: dict[str, StoredArray], attrs: dict[str, Any], *, deflated: bool = False
) -> None:
    """Write an HDF4 file of any arrays, in the order given."""
    library = require("pyhdf.SD", extra="hdf4", purpose="Writing HDF4 samples")
    with _LOCK:
        file = library.SD(str(path), library.SDC.WRITE | library.SDC.CREATE | library.SDC.TRUNC)
        try:
            _set_attributes(file, attrs)
            for name, stored in arrays.items():
                _write_array(file, name, stored, deflated)
        finally:
            file.end()


def core_metadata(granule_id: str, short_name: str | None) -> str:
    """Make the text in which NASA's archives name a granule: ECS inventory metadata, in ODL."""
    objects = {"LOCALGRANULEID": granule_id, "LOCALVERSIONID": "V01", "SHORTNAME": short_name}
    body = "".join(
        f'  OBJECT = {key}\n    NUM_VAL = 1\n    VALUE = "{value}"\n  END_OBJECT = {key}\n'
        for key, value in objects.items()
        if value
    )
    return f"GROUP = INVENTORYMETADATA\n{body}END_GROUP = INVENTORYMETADATA\nEND\n"


def _scales(granule: SampleGranule) -> dict[str, tuple[Array, dict[str, Any]]]:
    """Return the values and the attributes of each axis."""
    collection = granule.collection
    first = granule.stamps[0]
    minutes = (granule.stamps - first).astype("f8") / 60
    scales: dict[str, tuple[Array, dict[str, Any]]] = {
        "lon": (granule.lon, {"long_name": "longitude", "units": "degrees_east"}),
        "lat": (granule.lat, {"long_name": "latitude", "units": "degrees_north"}),
        "time": (minutes, {"units": f"minutes since {first.item():%Y-%m-%d %H:%M:%S}"}),
    }
    if any(len(variable.dims) == 4 for variable in granule.variables.values()):
        units = granule.style.pressure_units if collection.vertical == "pressure" else "layer"
        scales["lev"] = np.array(collection.levels), {"units": units, "positive": "down"}
    return scales


def _struct_metadata(granule: SampleGranule) -> str:
    """Make the text in which HDF-EOS describes a grid, much shortened."""
    grid = (
        f'GridName="EOSGRID"\nXDim={len(granule.lon)}\nYDim={len(granule.lat)}\nProjection=GCTP_GEO'
    )
    return f"GROUP=GridStructure\nGROUP=GRID_1\n{grid}\nEND_GROUP=GRID_1\nEND_GROUP=GridStructure\n"


def _write_array(file: Any, name: str, stored: StoredArray, deflated: bool) -> None:
    dims, values, attrs = stored
    if dims == (name,):
        _write_scale(file, name, values, attrs)
        return
    array = file.create(name, _TYPE_CODES[values.dtype], values.shape)
    for axis, dim in enumerate(dims):
        array.dim(axis).setname(dim)
    _set_attributes(array, attrs)
    if deflated and values.ndim > 1:
        array.setcompress(DEFLATE_CODER, _DEFLATE_LEVEL)
    array.set(values)
    array.endaccess()


def _write_scale(file: Any, dim: str, values: Array, attrs: dict[str, Any]) -> None:
    """Give a dimension its coordinate. The library reaches it only through an array that has it."""
    owner = next(name for name, (dims, *_) in file.datasets().items() if dim in dims)
    array = file.select(owner)
    _length, axis, *_ = array.dimensions(full=1)[dim]
    dimension = array.dim(axis)
    # pyhdf takes a scale of one value only as a bare number.
    numbers = values.tolist() if len(values) > 1 else values.item()
    dimension.setscale(_TYPE_CODES[values.dtype], numbers)
    _set_attributes(dimension, attrs)
    array.endaccess()


def _set_attributes(owner: Any, attrs: dict[str, Any]) -> None:
    for key, value in attrs.items():
        if isinstance(value, str):
            owner.attr(key).set(_TYPE_CODES[np.dtype("S1")], value)
        else:
            owner.attr(key).set(_TYPE_CODES[value.dtype], value.tolist())
