"""Writes a plan as GEOS-3 and GEOS-5 write their HDF4 files, quirks included.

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
from xr_geos.formats.hdf4.worker import TYPES
from xr_geos.samples.plan import SYNTHETIC_NOTE, Plan

#: An array's dimensions, values and attributes. One that is named for its dimension is a scale.
Stored = tuple[tuple[str, ...], Array, dict[str, Any]]

_FILL, _HUGE = np.float32(UNDEFINED), np.float32(1e30)
_CODES = {np.dtype(name): code for code, name in TYPES.items()}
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
_DEFLATE = 4
# The HDF4 library is not safe under threads.
_LOCK = fork_safe_lock()


def write_hdf4(plan: Plan, path: Path) -> None:
    collection, layout, is_eos = plan.collection, plan.layout, plan.layout.is_hdf_eos
    names = {axis: f"{n}:EOSGRID" for axis, n in _EOS_NAMES.items()} if is_eos else _PLAIN_NAMES
    steps: dict[str, list[Array]] = {name: [] for name in plan.variables}
    for _, name, values in plan.fields():
        steps[name].append(np.where(np.isnan(values), _FILL, values))

    arrays: dict[str, Stored] = {}
    for name, variable in plan.variables.items():
        attrs = {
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
        dims = tuple(names[dim.removesuffix("_edge")] for dim in variable.dims)
        arrays[name] = dims, np.stack(steps.pop(name)), attrs
    for axis, (values, attrs) in _scales(plan).items():
        dims = (names[axis],)
        arrays[names[axis]] = dims, values.astype(layout.coordinate_type), attrs
        if is_eos and axis == "time":
            arrays["Time"] = dims, utc_to_tai(plan.stamps), {}
        elif is_eos:
            arrays[_EOS_NAMES[axis]] = dims, values, {}

    texts = {
        "Conventions": layout.conventions,
        "Title": f"Synthetic {collection.name}: {collection.title}",
        "Source": "xr_geos.samples",
        "synthetic": SYNTHETIC_NOTE,
    }
    if is_eos:
        inventory = core_metadata(
            plan.file_name, collection.esdt if layout.has_short_name else None
        )
        texts |= {"HDFEOSVersion": "HDFEOS_V2.14", "CoreMetadata.0": inventory}
        texts["StructMetadata.0"] = _structure(plan).ljust(32000, "\0")
    write_arrays(path, arrays, texts, deflated=layout.is_deflated)


def write_arrays(
    path: Path, arrays: dict[str, Stored], attrs: dict[str, Any], *, deflated: bool = False
) -> None:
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
    """ECS inventory metadata, in ODL."""
    objects = {"LOCALGRANULEID": granule_id, "LOCALVERSIONID": "V01", "SHORTNAME": short_name}
    body = "".join(
        f'  OBJECT = {key}\n    NUM_VAL = 1\n    VALUE = "{value}"\n  END_OBJECT = {key}\n'
        for key, value in objects.items()
        if value
    )
    return f"GROUP = INVENTORYMETADATA\n{body}END_GROUP = INVENTORYMETADATA\nEND\n"


def _scales(plan: Plan) -> dict[str, tuple[Array, dict[str, Any]]]:
    collection, first = plan.collection, plan.stamps[0]
    elapsed = (plan.stamps - first).astype("f8") / 60
    scales: dict[str, tuple[Array, dict[str, Any]]] = {
        "lon": (plan.lon, {"long_name": "longitude", "units": "degrees_east"}),
        "lat": (plan.lat, {"long_name": "latitude", "units": "degrees_north"}),
        "time": (elapsed, {"units": f"minutes since {first.item():%Y-%m-%d %H:%M:%S}"}),
    }
    if any(len(variable.dims) == 4 for variable in plan.variables.values()):
        units = plan.layout.pressure_units if collection.vertical == "pressure" else "layer"
        scales["lev"] = np.array(collection.levels), {"units": units, "positive": "down"}
    return scales


def _structure(plan: Plan) -> str:
    grid = f'GridName="EOSGRID"\nXDim={len(plan.lon)}\nYDim={len(plan.lat)}\nProjection=GCTP_GEO'
    return f"GROUP=GridStructure\nGROUP=GRID_1\n{grid}\nEND_GROUP=GRID_1\nEND_GROUP=GridStructure\n"


def _write_array(file: Any, name: str, stored: Stored, deflated: bool) -> None:
    dims, values, attrs = stored
    code = _CODES[values.dtype]
    if dims == (name,):
        # A scale is made through an array that has its dimension.
        owner = next(key for key, (used, *_) in file.datasets().items() if name in used)
        array = file.select(owner)
        dimension = array.dim(array.dimensions(full=1)[name][1])
        # pyhdf takes a scale of one value only as a bare number.
        dimension.setscale(code, values.tolist() if len(values) > 1 else values.item())
        _set_attributes(dimension, attrs)
    else:
        array = file.create(name, code, values.shape)
        for axis, dim in enumerate(dims):
            array.dim(axis).setname(dim)
        _set_attributes(array, attrs)
        if deflated and values.ndim > 1:
            array.setcompress(_DEFLATE, 2)
        array.set(values)
    array.endaccess()


def _set_attributes(owner: Any, attrs: dict[str, Any]) -> None:
    for key, value in attrs.items():
        if isinstance(value, str):
            owner.attr(key).set(_CODES[np.dtype("S1")], value)
        else:
            owner.attr(key).set(_CODES[value.dtype], value.tolist())
