"""Checks the positions given to `ds.geos.sample`, and lays them out along common dimensions."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_geos.analysis.vertical.interpolation import as_hectopascals, as_numbers
from xr_geos.common.arrays import Array
from xr_geos.common.dates import as_times
from xr_geos.common.intervals import IntervalRule
from xr_geos.errors import BadRequestError, GeosError, warn
from xr_geos.places.headers import Columns
from xr_geos.places.stations import read_station_tables

_ATTRS = {
    "lon": {"long_name": "longitude", "standard_name": "longitude", "units": "degrees_east"},
    "lat": {"long_name": "latitude", "standard_name": "latitude", "units": "degrees_north"},
    "time": {"long_name": "time", "standard_name": "time", **IntervalRule().attrs},
    "pressure": {"long_name": "pressure", "standard_name": "air_pressure", "units": "hPa"},
}
#: Two turns of longitude allow for an unwrapped track, and still catch -999 and the like.
_MOST_DEGREES = {"lat": 90, "lon": 720}


def with_stations(where: Mapping[str, Any], tables: Any) -> dict[str, Any]:
    """Fill in lon and lat from tables of stations, along a dimension that has their names."""
    if where["lon"] is not None or where["lat"] is not None:
        raise BadRequestError("Give either points, or lon and lat, but not both.")
    try:
        stations = read_station_tables(tables, None, Columns(), warn_of_times=where["time"] is None)
    except GeosError as error:
        # Such advice names the keywords of an extract, which `sample` does not take.
        advice = [each for each in error.advice if not each.keywords]
        if advice == error.advice:
            raise
        instead = "Pass the positions as lon= and lat=: numbers, or columns that pandas has read."
        raise type(error)(error.problem, advice=[*advice, instead]) from None
    names = {"station": np.array([station.name for station in stations], object)}
    lon = xr.DataArray([station.lon for station in stations], names)
    lat = xr.DataArray([station.lat for station in stations], names)
    return {**where, "lon": lon, "lat": lat}


def as_points(ds: xr.Dataset, where: Mapping[str, Any]) -> xr.Dataset:
    """Return the positions as the coordinates of a dataset, with any labels that they came with.

    `where` has lon and lat, and may have time and pressure: each a value, a list or a DataArray.
    The names in the index of pandas columns become the coordinate `station`.
    """
    if "lon" not in where or "lat" not in where:
        raise BadRequestError("Sampling needs both lon and lat, or else points.")
    labelled = [value for value in where.values() if isinstance(value, xr.DataArray) and value.ndim]
    # A plain list pairs up with a DataArray that is given beside it.
    list_dim: Hashable = "point"
    if labelled and labelled[0].ndim == 1:
        list_dim = labelled[0].dims[0]
    positions = {name: _as_variable(name, value, list_dim) for name, value in where.items()}
    _check_dims(ds, positions, labelled)

    coords: dict[Hashable, xr.Variable] = {}
    names = _names_in_index(where["lon"], where["lat"])
    # The dimension itself stays without labels, so that its points can still be chosen by number.
    if names is not None and list_dim != "station" and "station" not in {*ds.variables, *ds.dims}:
        coords["station"] = xr.Variable((list_dim,), names)
    for array in labelled:
        for name, label in array.coords.items():
            # A label that is called time or pressure must not be taken for a position.
            if label.ndim and name not in _ATTRS and name not in ds.variables:
                coords[name] = label.variable
    return xr.Dataset(coords={**coords, **positions})


def _names_in_index(lon: Any, lat: Any) -> Array | None:
    """Return the names that pandas columns have for their rows, if they have any."""
    indexes = [each.index for each in (lon, lat) if isinstance(each, pd.Series)]
    named = [index for index in indexes if _holds_names(index)]
    if not named:
        return None
    if not named[0].equals(named[-1]):
        warn(
            "lon and lat have different indexes. They are paired in order, and get no names.",
            advice=["Take both from one DataFrame."],
        )
        return None
    if isinstance(named[0], pd.MultiIndex):
        return np.array(["-".join(map(str, parts)) for parts in named[0]], object)
    return np.asarray(named[0])


def _holds_names(index: "pd.Index[Any]") -> bool:
    """Tell names and ids from an index that only numbers the rows, or gives a track's times."""
    if index.dtype.kind in "iu":
        return index.name is not None
    return index.dtype.kind == "O"


def _as_variable(name: str, value: Any, list_dim: Hashable) -> xr.Variable:
    values = _checked_values(name, value)
    if isinstance(value, xr.DataArray):
        return xr.Variable(value.dims, values, _ATTRS[name])
    if values.ndim > 1:
        raise BadRequestError(
            f"{name} has shape {values.shape}.", advice=["Give a list, or a DataArray."]
        )
    dims = (list_dim,) if values.ndim else ()
    return xr.Variable(dims, values, _ATTRS[name])


def _checked_values(name: str, value: Any) -> Array:
    if name == "time":
        return as_times(value, "`time`")
    if name == "pressure":
        return as_hectopascals(value)
    return checked_degrees(name, value)


def checked_degrees(name: str, value: Any) -> Array:
    """Return a "lat" or a "lon" as an array, if it is on Earth."""
    degrees = as_numbers(value, name)
    is_impossible = np.abs(degrees) > _MOST_DEGREES[name]
    if is_impossible.any():
        raise BadRequestError(
            f"{name}={degrees[is_impossible].flat[0]:g} is not on Earth.",
            advice=["Check that lon and lat are not swapped, and mark unknown positions with NaN."],
        )
    return degrees


def _check_dims(
    ds: xr.Dataset, positions: Mapping[str, xr.Variable], labelled: list[xr.DataArray]
) -> None:
    """Refuse positions that do not pair up, or that lie along a dimension which is taken."""
    try:
        xr.align(*labelled, join="exact")
        # xarray checks the sizes. The prefix keeps it from making an index of any of them.
        dims = set(xr.Dataset({f"_{name}": each for name, each in positions.items()}).dims)
    except ValueError:
        shapes = ", ".join(f"{name} {each.shape}" for name, each in positions.items())
        raise BadRequestError(
            f"The positions do not pair up: {shapes}.",
            advice=["Give each one value, or one for every point."],
        ) from None

    # A track may lie along a dimension called time, and a new grid along lat and lon.
    replaced = {name for name, each in positions.items() if each.dims == (name,)}
    taken = {*ds.dims, *positions} - replaced
    clashes = dims & taken
    if clashes:
        raise BadRequestError(
            f"The positions lie along {clashes.pop()}, which the result needs for something else.",
            advice=["Rename that dimension, or give the positions' own values for it too."],
        )
