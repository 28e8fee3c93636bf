"""Selections that read nothing: a box, a list of levels, and an order of levels."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Literal, get_args

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from xr_geos.common.arrays import as_slice
from xr_geos.errors import Advice, BadRequestError, Option, Term

VerticalOrder = Literal["native", "top_down", "bottom_up"]
Index = NDArray[np.intp]

HORIZONTAL_DIMS = ("lat", "lon")
VERTICAL_DIMS = ("lev", "lev_edge")
#: This attribute is "ground" on levels that count upward, and cannot be given GEOS's numbers.
ORIGIN_ATTR = "geos_counts_from"
_SIGMA_NAMES = ("atmosphere_hybrid_sigma_pressure_coordinate", "atmosphere_sigma_coordinate")
#: The dimensions of the cell faces of ARM's staggered grid.
FACE_DIMS = {"lon": "lon_stag", "lat": "lat_stag"}

# Degrees. Lets a box's edge, typed as a decimal, include the grid point that it names.
_EDGE_TOLERANCE = 1e-6


def box_indexers(
    lon: ArrayLike, lat: ArrayLike, bbox: Sequence[float]
) -> tuple[Index, Index, NDArray[np.float64]]:
    """Return the positions of the longitudes and of the latitudes in `bbox`, and new longitudes.

    The new longitudes increase from the box's western edge, so they follow the box's convention
    and run past 180 where it crosses the dateline.
    """
    west, south, east, north = parse_box(bbox)
    lons = np.atleast_1d(np.asarray(lon, "f8"))
    lats = np.atleast_1d(np.asarray(lat, "f8"))

    width = east - west if east >= west else (east - west) % 360
    # Bring each longitude into the 360 degrees that start at the western edge.
    turns = np.floor((lons - west + _EDGE_TOLERANCE) / 360)
    new_lon, lon_index = np.unique(lons - 360 * turns, return_index=True)
    is_lon_inside = new_lon <= west + width + _EDGE_TOLERANCE
    if not is_lon_inside.any():
        distance_from_west = np.abs((lons - west + 180) % 360 - 180)
        raise _empty_box_error(bbox, "longitude", lons, distance_from_west)

    is_lat_inside = (lats >= south - _EDGE_TOLERANCE) & (lats <= north + _EDGE_TOLERANCE)
    if not is_lat_inside.any():
        raise _empty_box_error(bbox, "latitude", lats, np.abs(lats - south))
    return lon_index[is_lon_inside], np.flatnonzero(is_lat_inside), new_lon[is_lon_inside]


def parse_box(bbox: Sequence[float]) -> tuple[float, float, float, float]:
    """Check `bbox`, and return its west, south, east and north."""
    try:
        west, south, east, north = (float(edge) for edge in np.atleast_1d(_split_text(bbox)))
    except (TypeError, ValueError):
        raise _bad_box_error(bbox, "is not four numbers") from None
    # Written so that NaN fails too.
    if not (abs(south) <= 90 and abs(north) <= 90):
        raise _bad_box_error(bbox, "has a latitude outside -90 to 90")
    if not (abs(west) <= 360 and abs(east) <= 360):
        raise _bad_box_error(bbox, "has a longitude outside -360 to 360")
    if south > north:
        raise _bad_box_error(bbox, "is empty: its south is above its north")
    return west, south, east, north


def _bad_box_error(bbox: Sequence[float], fault: str) -> BadRequestError:
    usage = Term("bbox=(west, south, east, north)", "--bbox WEST SOUTH EAST NORTH")
    return BadRequestError(
        f"bbox={bbox!r} {fault}.", advice=[Advice("Give ", usage, " in degrees.")]
    )


def _empty_box_error(
    bbox: Sequence[float], axis: str, values: NDArray[np.float64], distance: NDArray[np.float64]
) -> BadRequestError:
    """Word the error for a box that holds none of `values`, which are at `distance` from it."""
    if not values.size:
        return BadRequestError(f"bbox={bbox!r} is empty: the data have no {axis}.")
    return BadRequestError(
        f"bbox={bbox!r} is empty: it holds no grid point. The {axis}s run from {values.min():g} to "
        f"{values.max():g}, and the nearest is {values[distance.argmin()]:g}.",
        advice=["Widen the box, or use ds.geos.sample for a place between grid points."],
    )


def parse_levels(wanted: float | Iterable[float]) -> tuple[float, ...]:
    """Check the levels asked for: one number, several, or a text such as "850,500"."""
    listed = _split_text(wanted)
    # An array of no dimensions claims to be iterable, and is not.
    is_one = not isinstance(listed, Iterable) or getattr(listed, "ndim", 1) == 0
    try:
        levels = np.array([listed] if is_one else list(listed), "f8")
    except (TypeError, ValueError):
        levels = None
    if levels is None or levels.ndim != 1 or not levels.size:
        raise BadRequestError(f"levels={wanted!r} is not a list of numbers, such as [850, 500].")
    return tuple(levels.tolist())


def level_indexer(available: ArrayLike, wanted: float | Iterable[float]) -> Index:
    """Return the position of each `wanted` level among those `available`, in the order asked.

    A level that is asked for twice is given once.
    """
    levels = np.atleast_1d(np.asarray(available, "f8"))
    asked = np.array(parse_levels(wanted))
    matches = np.isclose(asked[:, None], levels, rtol=1e-6, atol=0)
    absent = asked[~matches.any(axis=1)]
    if absent.size:
        raise BadRequestError(
            f"There is no level {_join_numbers(absent)}. The levels are {_join_numbers(levels)}.",
            advice=["To interpolate, use ds.geos.to_pressure_levels."],
        )
    positions = matches.argmax(axis=1)
    return np.array(list(dict.fromkeys(positions)), np.intp)


def _split_text(numbers: Any) -> Any:
    """Split numbers that were typed as one text, such as "850,500". Leave anything else."""
    return numbers.replace(",", " ").split() if isinstance(numbers, str) else numbers


def _join_numbers(values: Iterable[float]) -> str:
    return ", ".join(f"{value:g}" for value in values)


def check_order(order: str) -> None:
    if order not in get_args(VerticalOrder):
        raise BadRequestError(
            f"vertical order {order!r} is not one of {', '.join(get_args(VerticalOrder))}."
        )


def depth_of(levels: xr.DataArray) -> NDArray[np.float64] | None:
    """Return the levels as numbers that grow downward, or None if the top cannot be told.

    The `positive` attribute is not used, because real files have it wrong.
    """
    attrs = levels.attrs
    values = np.atleast_1d(levels.values)
    if levels.name == "height" or attrs.get(ORIGIN_ATTR) == "ground":
        return -values.astype("f8")
    is_known = attrs.get("geos_vertical") in ("pressure", "layer", "edge")
    # Sigma runs from 0 to about 1. Larger values under its name are level numbers.
    is_sigma = attrs.get("standard_name") in _SIGMA_NAMES and values.max(initial=0) < 1.1
    return values.astype("f8") if is_known or is_sigma else None


def orient(ds: xr.Dataset, order: str) -> xr.Dataset:
    """Put the dataset's levels, or its heights, in `order`."""
    check_order(order)
    if order == "native":
        return ds
    indexers = {}
    for dim in (*VERTICAL_DIMS, "ilev", "height"):
        if dim not in ds.sizes:
            continue
        depth = depth_of(ds[dim])
        if depth is not None:
            top_down = np.argsort(depth, kind="stable")
            indexers[dim] = as_slice(top_down if order == "top_down" else top_down[::-1])
        elif dim != "ilev":  # GEOS-Chem's edges are turned only where they show their order.
            raise BadRequestError(
                f"The levels cannot be put {order}: nothing shows which end is the top.",
                advice=[
                    Advice("Open the file with ", Option("collection"), " if you know it."),
                    "You can also keep the native order.",
                ],
            )
    return ds.isel(indexers) if indexers else ds


def require_grid(ds: xr.Dataset, purpose: str, dims: Iterable[str] = HORIZONTAL_DIMS) -> None:
    """Raise unless `dims` are dimensions with values. `purpose` starts the message."""
    for dim in dims:
        if dim not in ds.dims:
            raise BadRequestError(
                f"{purpose} needs a longitude-latitude grid, but the dataset's dimensions are "
                f"{tuple(ds.dims)}.",
                advice=[
                    "Regrid a cubed sphere first; to keep a single row or column "
                    f"as a dimension, select it with a list: ds.sel({dim}=[...])."
                ],
            )
        if dim not in ds.coords or not ds.sizes[dim]:
            raise BadRequestError(
                f"{purpose} needs the values of {dim}, and the dataset has none.",
                advice=["Include the coordinates when you subset a file."],
            )


def subset(ds: xr.Dataset, bbox: Sequence[float]) -> xr.Dataset:
    """Select the grid points inside a box, with longitudes that increase from its west."""
    require_grid(ds, "A box")
    lon_index, lat_index, new_lon = box_indexers(ds["lon"].values, ds["lat"].values, bbox)
    indexers: dict[Hashable, Any] = {}
    for dim, index in (("lon", lon_index), ("lat", lat_index)):
        indexers[dim] = as_slice(index)
        if FACE_DIMS[dim] in ds.dims:
            indexers[FACE_DIMS[dim]] = _faces_around(ds, dim, index)
    return _relabel_longitudes(ds.isel(indexers), new_lon)


def _faces_around(ds: xr.Dataset, dim: str, cells: Index) -> slice:
    """Return the positions of the faces on both sides of the `cells` along `dim`."""
    face_dim = FACE_DIMS[dim]
    is_one_block = np.all(np.diff(cells) == 1)
    if not is_one_block or ds.sizes[face_dim] != ds.sizes[dim] + 1:
        raise BadRequestError(
            f"bbox cuts this staggered grid in two, or the faces along {face_dim} "
            "cannot be matched to it.",
            advice=[
                "Choose a box that holds one block of cells, or drop "
                f'the faces first, with ds.drop_dims("{face_dim}").'
            ],
        )
    return slice(cells[0], cells[-1] + 2)


def _relabel_longitudes(box: xr.Dataset, new_lon: NDArray[np.float64]) -> xr.Dataset:
    """Move the longitudes to `new_lon` by whole turns, and their bounds and faces with them."""
    lon = box["lon"]
    shift = xr.Variable("lon", 360 * np.round((new_lon - lon.values) / 360))
    if not shift.any():
        return box
    bounds_name = lon.attrs.get("bounds", lon.encoding.get("bounds"))
    # Faces are kept only for one block of cells, which all move alike.
    shifts = {"lon": shift, bounds_name: shift, FACE_DIMS["lon"]: shift[0]}
    moved = {}
    for name, degrees in shifts.items():
        if name in box.variables:
            old = box.variables[name]
            moved[name] = xr.Variable(old.dims, (old + degrees).data, old.attrs, old.encoding)
    return box.assign_coords(moved)
