"""Takes numbers out of the user's datasets, converts their units, and says where they are faulty.

Throughout the package, an argument `who` is what a message calls a dataset. `label` makes it.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.common.constants import FREEZING_POINT
from xr_geos.common.names import find_name
from xr_geos.common.units import conversion, factor_to, respell, units_of
from xr_geos.errors import Advice, BadRequestError
from xr_geos.varanal.physics import Array, Mask

#: Coordinates closer than this are the same: float32 holds degrees and hPa to about 3e-5.
COORDINATE_TOLERANCE = 1e-3

_WATER_DENSITY = 1000.0
#: What archives and networks write for a missing reading, often without declaring it.
_USUAL_FILL_VALUES = (
    -995,
    -996,
    -997,
    -998,
    -999,
    -999.9,
    -999.99,
    -9999,
    -9999.9,
    -99999,
    -32767,
    -32768,
)
# No constraint comes near this size in any usual unit, but a fill value of 1e15 is far above it.
_LARGEST_VALUE = 1e6
_CELSIUS = (
    "degC",
    "degree_C",
    "degrees_C",
    "degree_Celsius",
    "degrees_Celsius",
    "Celsius",
    "celsius",
)


def label(ds: xr.Dataset, role: str) -> str:
    """Name a dataset for messages by its role and file, as in "background 1 (era5.nc)"."""
    source = ds.encoding.get("source")
    if isinstance(source, str):
        return f"{role} ({PurePath(source).name})"
    return role


def find(ds: xr.Dataset, *names: str) -> str | None:
    """Return the dataset's spelling of the first of `names` that it has, in any letter case."""
    name = find_name(ds.variables, *names)
    return None if name is None else str(name)


def without_arm_air_temperature(ds: xr.Dataset) -> xr.Dataset:
    """Drop ARM's `Ts`, which a search in any letter case would take for GEOS's skin `TS`."""
    return ds.drop_vars("Ts", errors="ignore")


def layers_to_levels(ds: xr.Dataset, names: Iterable[str], levels: Array) -> xr.Dataset:
    """Interpolate variables to `levels` in hPa if they are on model layers; else return `ds`."""
    if "lev" not in ds.coords or ds["lev"].attrs.get("geos_vertical") != "layer":
        return ds
    on_levels: xr.Dataset = ds.geos.to_pressure_levels(levels, variables=list(names))
    return on_levels.compute()


def convert_units(field: xr.DataArray, units: str, *, water: bool = False) -> xr.DataArray:
    """Return `field` as float64 in `units`.

    Inputs come from any producer, so a field without units is refused, and Celsius is understood.
    With `water`, a depth may stand for a mass per area: mm/h for kg m-2 s-1, for example.
    """
    stated = units_of(field)
    if not stated:
        raise BadRequestError(f"{field.name} has no units.", advice=["Set its 'units' attribute."])
    if units == "degC":
        return convert_units(field, "K") - FREEZING_POINT
    if units == "K" and respell(stated) in _CELSIUS:
        return field.astype(np.float64) + FREEZING_POINT
    if water:
        factor_to_depth = conversion(stated, f"{units} m3 kg-1")
        if factor_to_depth:
            return field.astype(np.float64) * (factor_to_depth * _WATER_DENSITY)
    factor = factor_to(field, units)
    return field.astype(np.float64) * factor


def declared_fill_values(field: xr.DataArray) -> list[float]:
    """List the values that mark a hole in a field's file, whether or not xarray has masked them."""
    values = []
    for described in (field.attrs, field.encoding):
        for key in ("_FillValue", "missing_value"):
            declared = np.ravel(described.get(key, np.nan))
            if declared.dtype.kind in "iuf":
                values += declared.astype(np.result_type(field.dtype, np.float32)).tolist()
    return values


def without_fill_values(field: xr.DataArray) -> xr.DataArray:
    """Return a constraint with NaN in place of the fill values that were not masked on opening."""
    values = field.values
    is_number = np.abs(values) < _LARGEST_VALUE
    # Rounded to float32, a fill value is the same whichever type the file stored it in.
    in_float32 = np.where(is_number, values, 0).astype(np.float32)
    is_number &= ~np.isin(in_float32, np.array(_USUAL_FILL_VALUES, np.float32))
    if "_FillValue" in field.attrs or "missing_value" in field.attrs:
        is_number &= ~np.isin(values, declared_fill_values(field))
    return field.copy(data=np.where(is_number, values, np.nan))


def map_dims(ds: xr.Dataset | xr.DataArray) -> tuple[Hashable, ...]:
    """Return the two dimensions of a map: `lat` and `lon`, or those of a projected grid."""
    if "lat" in ds.coords and ds["lat"].ndim == 2:
        return ds["lat"].dims
    return ("lat", "lon")


def pressure_levels(ds: xr.Dataset | xr.DataArray) -> Array:
    """Return the `lev` coordinate in Pa."""
    return np.asarray(convert_units(ds["lev"], "Pa").values)


def require_axes(ds: xr.Dataset, axes: tuple[str, ...], who: str) -> None:
    """Refuse a dataset unless each of `axes` has a coordinate without repeats."""
    for axis in axes:
        if axis not in ds.indexes or not ds.sizes[axis]:
            raise BadRequestError(
                f"There is no {axis} axis in {who}, or it is empty.",
                advice=[f"It needs the dimensions {', '.join(axes)}, each with its coordinate."],
            )
        if not ds.indexes[axis].is_unique:
            repeated = ds[axis].values[ds.indexes[axis].duplicated()][0]
            raise BadRequestError(
                f"{describe({axis: repeated})} occurs twice in {who}.",
                advice=["Drop one of the two."],
            )
    if "time" in axes:
        require_dates(ds, who)


def require_dates(ds: xr.Dataset, who: str) -> None:
    """Refuse a dataset unless it has a `time` of numpy dates."""
    if "time" not in ds.indexes:
        raise BadRequestError(f"There is no time axis in {who}.")
    if ds["time"].dtype.kind != "M":
        raise BadRequestError(
            f"The times of {who} are not numpy dates.",
            advice=["Open it with the default time decoding."],
        )


def require_variables(ds: xr.Dataset, names: Iterable[str], who: str, advice: str) -> None:
    """Refuse a dataset that lacks any of `names`, in that exact spelling."""
    absent = [name for name in names if name not in ds]
    if absent:
        raise BadRequestError(f"There is no {', '.join(absent)} in {who}.", advice=[advice])


def require_two_times(ds: xr.Dataset, who: str) -> None:
    if ds.sizes["time"] < 2:
        raise BadRequestError(f"There is only one time in {who}. A tendency needs two.")


def describe(place: Mapping[Any, Any]) -> str:
    """Put a position in words, such as ``2011-04-22T03:00, 850 hPa, lat 36.25, lon -97.75``."""
    words = []
    for axis, value in place.items():
        if axis == "time":
            to_the_second = str(np.datetime_as_string(value, unit="s"))
            words.append(to_the_second.removesuffix(":00"))
        elif axis == "lev":
            words.append(f"{value:g} hPa")
        else:
            words.append(f"{axis.removesuffix('_stag')} {value:g}")
    return ", ".join(words)


def describe_extent(values: Any, axis: str) -> str:
    """Say how many values an axis has, and between which two they lie."""
    first = describe({axis: values.min()})
    last = describe({axis: values.max()})
    return f"its {len(values)} values run from {first} to {last}"


def describe_first(bad: Mask, field: xr.DataArray) -> str:
    """Name the first point of `field` that is `bad`, and count the others."""
    point = field[np.unravel_index(np.argmax(bad), bad.shape)]
    axes = field.dims
    if "lat" in field.coords and field["lat"].ndim == 2:
        axes = (*axes[:-2], "lat", "lon")
    where = describe({axis: point[axis].values[()] for axis in axes})
    others = int(bad.sum()) - 1
    if others == 1:
        where += " and at 1 more point"
    elif others > 1:
        where += f" and at {others} more points"
    return where


def refuse_where(bad: Mask, field: xr.DataArray, problem: str, advice: str | Advice) -> None:
    """Raise if any point of `field` is `bad`, naming the first and counting the others."""
    if bad.any():
        raise BadRequestError(f"{problem} at {describe_first(bad, field)}.", advice=[advice])


def match_axis(available: Any, wanted: Any, axis: str, who: str, advice: str) -> Any:
    """Return the index in `available` of each wanted coordinate, or refuse if one is absent.

    Longitudes match in either convention.
    """
    difference = available[None, :] - wanted[:, None]
    if axis.startswith("lon"):
        difference = (difference + 180) % 360 - 180
    if axis == "time":
        is_same = np.abs(difference) < np.timedelta64(1, "s")
    else:
        is_same = np.abs(difference) <= COORDINATE_TOLERANCE
    absent = wanted[~is_same.any(axis=1)]
    if len(absent):
        raise BadRequestError(
            f"Nothing in {who} is at {describe({axis: absent[0]})}: "
            f"{describe_extent(available, axis)}.",
            advice=[advice],
        )
    return is_same.argmax(axis=1)


def as_list(datasets: xr.Dataset | Sequence[xr.Dataset], argument: str) -> list[xr.Dataset]:
    """Return a list of datasets, from an `argument` that may be one dataset or several."""
    given = list(datasets) if isinstance(datasets, list | tuple) else [datasets]
    opened = [ds for ds in given if isinstance(ds, xr.Dataset)]
    if not opened or len(opened) < len(given):
        raise BadRequestError(f"{argument} must be an opened xarray Dataset, or a list of them.")
    return opened
