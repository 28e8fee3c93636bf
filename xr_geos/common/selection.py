"""Selections that read nothing: a box, a list of levels, and an order of levels."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Literal, get_args

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from xr_geos.common.arrays import as_slice
from xr_geos.errors import BadRequestError

VerticalOrder = Literal["native", "top_down", "bottom_up"]
Index = NDArray[np.intp]

HORIZONTAL_DIMS = ("lat", "lon")
VERTICAL_DIMS = ("lev", "lev_edge")
#: Is "ground" on levels that count upward, and that cannot be given GEOS's numbers.
ORIGIN_ATTR = "geos_counts_from"
_GROWING_DOWNWARD = ("atmosphere_hybrid_sigma_pressure_coordinate", "atmosphere_sigma_coordinate")
#: The dimensions of the cell faces of ARM's staggered grid.
FACE_DIMS = {"lon": "lon_stag", "lat": "lat_stag"}

# Degrees. Lets a box's edge, typed as a decimal, include the grid point that it names.
_EDGE_TOLERANCE = 1e-6


def box_indexers(
    lon: ArrayLike, lat: ArrayLike, bbox: Sequence[float]
) -> tuple[Index, Index, NDArray[np.float64]]:
    """Indexes of the longitudes and latitudes inside `bbox`, and the longitudes relabelled.

    The new longitudes increase from the box's western edge, so they follow the box's convention
    and run past 180 where it crosses the dateline.
    """
    west, south, east, north = parse_box(bbox)
    lons, lats = np.atleast_1d(np.asarray(lon, "f8")), np.atleast_1d(np.asarray(lat, "f8"))
    width = east - west if east >= west else (east - west) % 360
    shifted = lons - 360 * np.floor((lons - west + _EDGE_TOLERANCE) / 360)
    new_lon, lon_index = np.unique(shifted, return_index=True)
    inside = new_lon <= west + width + _EDGE_TOLERANCE
    lat_index = np.flatnonzero(
        (lats >= south - _EDGE_TOLERANCE) & (lats <= north + _EDGE_TOLERANCE)
    )
    if not inside.any():
        raise _empty_box(bbox, "longitude", lons, np.abs((lons - west + 180) % 360 - 180))
    if not lat_index.size:
        raise _empty_box(bbox, "latitude", lats, np.abs(lats - south))
    return lon_index[inside], lat_index, new_lon[inside]


def parse_box(bbox: Sequence[float]) -> tuple[float, float, float, float]:
    """`bbox` as four checked numbers."""
    usage = "Give bbox=(west, south, east, north) in degrees."
    try:
        west, south, east, north = (float(edge) for edge in np.atleast_1d(_split(bbox)))
    except (TypeError, ValueError):
        raise BadRequestError(f"bbox={bbox!r} is not four numbers. {usage}") from None
    if not (abs(south) <= 90 and abs(north) <= 90):
        raise BadRequestError(f"bbox={bbox!r} has a latitude outside -90 to 90. {usage}")
    if not (abs(west) <= 360 and abs(east) <= 360):
        raise BadRequestError(f"bbox={bbox!r} has a longitude outside -360 to 360. {usage}")
    if south > north:
        raise BadRequestError(f"bbox={bbox!r} is empty: its south is above its north. {usage}")
    return west, south, east, north


def _empty_box(
    bbox: Sequence[float], axis: str, values: NDArray[np.float64], distance: NDArray[np.float64]
) -> BadRequestError:
    if not values.size:
        return BadRequestError(f"bbox={bbox!r} is empty: the data have no {axis}.")
    return BadRequestError(
        f"bbox={bbox!r} is empty: it holds no grid point. The {axis}s run from {values.min():g} to "
        f"{values.max():g}, and the nearest is {values[distance.argmin()]:g}. Widen the box, or "
        "use ds.geos.sample for a place between grid points."
    )


def parse_levels(wanted: float | Iterable[float]) -> tuple[float, ...]:
    listed = _split(wanted)
    is_one = not isinstance(listed, Iterable) or getattr(listed, "ndim", 1) == 0
    try:
        asked = np.array([listed] if is_one else list(listed), "f8")
    except (TypeError, ValueError):
        asked = np.empty(0)
    if asked.ndim != 1 or not asked.size:
        raise BadRequestError(f"levels={wanted!r} is not a list of numbers, such as [850, 500].")
    return tuple(asked.tolist())


def level_indexer(available: ArrayLike, wanted: float | Iterable[float]) -> Index:
    """Where each of the `wanted` levels is among those `available`, in the order asked."""
    have, asked = np.atleast_1d(np.asarray(available, "f8")), np.array(parse_levels(wanted))
    matches = np.isclose(asked[:, None], have, rtol=1e-6, atol=0)
    if (absent := asked[~matches.any(axis=1)]).size:
        raise BadRequestError(
            f"There is no level {_listed(absent)}. The levels are {_listed(have)}. To interpolate, "
            "use ds.geos.to_pressure_levels."
        )
    return np.array(list(dict.fromkeys(matches.argmax(axis=1))), np.intp)


def _split(numbers: Any) -> Any:
    """Numbers that were typed as one text, such as "850,500", as a list."""
    return numbers.replace(",", " ").split() if isinstance(numbers, str) else numbers


def _listed(values: Iterable[float]) -> str:
    return ", ".join(f"{value:g}" for value in values)


def check_order(order: str) -> None:
    if order not in get_args(VerticalOrder):
        raise BadRequestError(
            f"vertical order {order!r} is not one of {', '.join(get_args(VerticalOrder))}."
        )


def depth_of(levels: xr.DataArray) -> NDArray[np.float64] | None:
    """The levels as numbers that grow downward; None if nothing shows which end is the top."""
    attrs, values = levels.attrs, np.atleast_1d(levels.values)
    if levels.name == "height" or attrs.get(ORIGIN_ATTR) == "ground":
        return -values.astype("f8")
    is_known = attrs.get("geos_vertical") in ("pressure", "layer", "edge")
    is_sigma = attrs.get("standard_name") in _GROWING_DOWNWARD and values.max(initial=0) < 1.1
    return values.astype("f8") if is_known or is_sigma else None


def orient(ds: xr.Dataset, order: str) -> xr.Dataset:
    """The dataset with its levels, or its heights, in `order`."""
    check_order(order)
    indexers = {}
    for dim in ds.sizes.keys() & {*VERTICAL_DIMS, "ilev", "height"} if order != "native" else ():
        if (depth := depth_of(ds[dim])) is not None:
            top_down = np.argsort(depth, kind="stable")
            indexers[dim] = as_slice(top_down if order == "top_down" else top_down[::-1])
        elif dim != "ilev":
            raise BadRequestError(
                f"The levels cannot be put {order}: nothing shows which end is the top. Open the "
                "file with collection= if you know it, or keep the native order."
            )
    return ds.isel(indexers) if indexers else ds


def require_grid(ds: xr.Dataset, purpose: str, dims: Iterable[str] = HORIZONTAL_DIMS) -> None:
    for dim in dims:
        if dim not in ds.dims:
            raise BadRequestError(
                f"{purpose} needs a longitude-latitude grid, but the dataset's dimensions are "
                f"{tuple(ds.dims)}. Regrid a cubed sphere first; to keep a single row or column "
                f"as a dimension, select it with a list: ds.sel({dim}=[...])."
            )
        if dim not in ds.coords or not ds.sizes[dim]:
            raise BadRequestError(
                f"{purpose} needs the values of {dim}, and the dataset has none. "
                "Include the coordinates when you subset a file."
            )


def subset(ds: xr.Dataset, bbox: Sequence[float]) -> xr.Dataset:
    """The points inside a box. Across the dateline, bounds and faces move too."""
    require_grid(ds, "A box")
    lon_index, lat_index, new_lon = box_indexers(ds["lon"].values, ds["lat"].values, bbox)
    indexers: dict[Hashable, Any] = {}
    for dim, index in (("lon", lon_index), ("lat", lat_index)):
        indexers[dim] = as_slice(index)
        if FACE_DIMS[dim] in ds.dims:
            if np.any(np.diff(index) != 1) or ds.sizes[FACE_DIMS[dim]] != ds.sizes[dim] + 1:
                raise BadRequestError(
                    f"bbox cuts this staggered grid in two, or the faces along {FACE_DIMS[dim]} "
                    "cannot be matched to it. Choose a box that holds one block of cells, or drop "
                    f'the faces first, with ds.drop_dims("{FACE_DIMS[dim]}").'
                )
            indexers[FACE_DIMS[dim]] = slice(index[0], index[-1] + 2)
    box = ds.isel(indexers)

    turns = xr.Variable("lon", 360 * np.round((new_lon - box["lon"].values) / 360))
    if not turns.any():
        return box
    bounds = box["lon"].attrs.get("bounds", box["lon"].encoding.get("bounds"))
    shifts = {"lon": turns, bounds: turns, FACE_DIMS["lon"]: turns[0]}
    return box.assign_coords(
        {
            name: xr.Variable(old.dims, (old + shift).data, old.attrs, old.encoding)
            for name, shift in shifts.items()
            if (old := box.variables.get(name)) is not None
        }
    )
