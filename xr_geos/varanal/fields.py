"""Taking numbers out of the user's datasets: in SI units, and with faults named by place."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.common.constants import FREEZING_POINT
from xr_geos.common.names import find_name
from xr_geos.common.units import conversion, factor_to, respell, units_of
from xr_geos.errors import BadRequestError
from xr_geos.varanal.physics import Array, Mask

#: Coordinates closer than this are the same: float32 holds degrees and hPa to about 3e-5.
COORDINATE_TOLERANCE = 1e-3

_WATER_DENSITY = 1000.0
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
    """What to call a dataset in a message."""
    source = ds.encoding.get("source")
    return f"{role} ({PurePath(source).name})" if isinstance(source, str) else role


def find(ds: xr.Dataset, *names: str) -> str | None:
    """The dataset's spelling of the first of `names` that it has, in any letter case."""
    name = find_name(ds.variables, *names)
    return None if name is None else str(name)


def layers_to_levels(ds: xr.Dataset, names: Iterable[str], levels: Array) -> xr.Dataset:
    """Interpolate variables from model layers to `levels` in hPa; pressure levels stay."""
    if "lev" not in ds.coords or ds["lev"].attrs.get("geos_vertical") != "layer":
        return ds
    on_levels: xr.Dataset = ds.geos.to_pressure_levels(levels, variables=list(names))
    return on_levels.compute()


def in_units(field: xr.DataArray, units: str, *, water: bool = False) -> xr.DataArray:
    """`field` as float64 in `units`. With `water`, a depth may stand for a mass per area."""
    if not (stated := units_of(field)):
        raise BadRequestError(f"{field.name} has no units. Set its 'units' attribute.")
    is_celsius = respell(stated) in _CELSIUS
    if units == "degC" or (units == "K" and is_celsius):
        kelvin = field.astype(np.float64) + FREEZING_POINT if is_celsius else in_units(field, "K")
        return kelvin if units == "K" else kelvin - FREEZING_POINT
    as_depth = water and conversion(stated, f"{units} m3 kg-1")
    factor = as_depth * _WATER_DENSITY if as_depth else factor_to(field, units)
    return field.astype(np.float64) * factor


def pressure_levels(ds: xr.Dataset | xr.DataArray) -> Array:
    """The `lev` coordinate in Pa."""
    return np.asarray(in_units(ds["lev"], "Pa").values)


def require_axes(ds: xr.Dataset, axes: tuple[str, ...], who: str) -> None:
    for axis in axes:
        if axis not in ds.indexes or not ds.sizes[axis]:
            raise BadRequestError(
                f"There is no {axis} axis in {who}, or it is empty. "
                f"It needs the dimensions {', '.join(axes)}, each with its coordinate."
            )
        if not ds.indexes[axis].is_unique:
            repeated = ds[axis].values[ds.indexes[axis].duplicated()][0]
            raise BadRequestError(
                f"{describe({axis: repeated})} occurs twice in {who}. Drop one of the two."
            )
    if "time" in axes and ds["time"].dtype.kind != "M":
        raise BadRequestError(
            f"The times of {who} are not numpy dates. Open it with the default time decoding."
        )


def describe(place: Mapping[Any, Any]) -> str:
    """A position in words, such as ``2011-04-22T03:00, 850 hPa, lat 36.25, lon -97.75``."""
    words = []
    for axis, value in place.items():
        if axis == "time":
            words.append(str(np.datetime_as_string(value, unit="s")).removesuffix(":00"))
        elif axis == "lev":
            words.append(f"{value:g} hPa")
        else:
            words.append(f"{axis.removesuffix('_stag')} {value:g}")
    return ", ".join(words)


def refuse_where(bad: Mask, field: xr.DataArray, problem: str, advice: str) -> None:
    """Raise, naming the first point of `field` that is `bad` and how many more there are."""
    if not bad.any():
        return
    first = np.unravel_index(np.argmax(bad), bad.shape)
    place = {axis: field[axis].values[i] for axis, i in zip(field.dims, first, strict=True)}
    others = int(bad.sum()) - 1
    more = f" and at {others} more point{'s' * (others > 1)}" if others else ""
    raise BadRequestError(f"{problem} at {describe(place)}{more}. {advice}")


def match_axis(have: Any, want: Any, axis: str, who: str, advice: str) -> Any:
    """Where in `have` each value of `want` is. Longitudes match in either convention."""
    difference = have[None, :] - want[:, None]
    if axis == "time":
        same = np.abs(difference) < np.timedelta64(1, "s")
    else:
        if axis.startswith("lon"):
            difference = (difference + 180) % 360 - 180
        same = np.abs(difference) <= COORDINATE_TOLERANCE
    absent = ~same.any(axis=1)
    if absent.any():
        raise BadRequestError(
            f"Nothing in {who} is at {describe({axis: want[absent][0]})}: "
            f"{extent(have, axis)}. {advice}"
        )
    return same.argmax(axis=1)


def extent(values: Any, axis: str) -> str:
    first, last = describe({axis: values.min()}), describe({axis: values.max()})
    return f"its {len(values)} values run from {first} to {last}"


def as_list(datasets: xr.Dataset | Sequence[xr.Dataset], argument: str) -> list[xr.Dataset]:
    listed = list(datasets) if isinstance(datasets, list | tuple) else [datasets]
    found = [ds for ds in listed if isinstance(ds, xr.Dataset)]
    if not found or len(found) < len(listed):
        raise BadRequestError(f"{argument} must be an opened xarray Dataset, or a list of them.")
    return found
