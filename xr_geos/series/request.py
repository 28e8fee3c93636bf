"""What a user asks of a series, and the cutting of a dataset down to it."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.common.arrays import Array, Times, as_slice
from xr_geos.common.dates import DateLike, parse_instant, parse_span
from xr_geos.common.selection import (
    VERTICAL_DIMS,
    check_order,
    level_indexer,
    orient,
    parse_box,
    parse_levels,
    subset,
)
from xr_geos.errors import BadRequestError
from xr_geos.sources.access import Access, StorageOptions
from xr_geos.sources.locations import Location, Root, absolute_path, locate


@dataclass(frozen=True)
class Request:
    first: np.datetime64 | None
    last: np.datetime64 | None
    variables: tuple[str, ...] | None
    bbox: Sequence[float] | None
    levels: tuple[float, ...] | None
    #: An absolute path, or a URL without its secrets. None is the public archive.
    root: str | None
    #: When the forecast began.
    init: np.datetime64 | None
    fills_gaps: bool
    chunks: Any
    access: Access
    vertical: str
    time_bounds: bool

    def is_within(self, stamps: Times) -> Array:
        is_inside = np.ones(stamps.shape, bool)
        if self.first is not None:
            is_inside &= stamps >= self.first
        if self.last is not None:
            is_inside &= stamps <= self.last
        return is_inside


@dataclass(frozen=True)
class Inventory:
    """The granules that a request needs."""

    #: The time in each one's name. Empty for a collection whose record is one file.
    starts: Times
    #: None for a granule that is known to be missing.
    locations: Sequence[Location | None]
    #: A granule beside the span, which shows whether a short one is short like its neighbours.
    neighbour: Location | None = None

    @property
    def only_file(self) -> Location:
        (location,) = filter(None, self.locations)
        return location


def parse_request(
    start: DateLike | None = None,
    end: DateLike | None = None,
    variables: str | Iterable[str] | None = None,
    bbox: Sequence[float] | None = None,
    levels: float | Iterable[float] | None = None,
    *,
    root: Root = None,
    init: DateLike | None = None,
    missing: str = "raise",
    chunks: Any = None,
    cache_dir: Root = None,
    storage_options: StorageOptions = None,
    vertical: str = "native",
    time_bounds: bool = True,
) -> Request:
    """Check all that can be checked before a file is touched."""
    if missing not in ("raise", "nan"):
        raise BadRequestError(f'missing={missing!r} is neither "raise" nor "nan".')
    if not (chunks is None or chunks == "auto" or isinstance(chunks, int | dict)):
        raise BadRequestError(f'chunks={chunks!r} is not None, a dict, a number or "auto".')
    if not isinstance(root, str | os.PathLike | None):
        raise BadRequestError("root must be one folder or URL. For a list, use open_granules.")
    check_order(vertical)
    names = None
    if variables is not None:
        is_list = isinstance(variables, Iterable) and not isinstance(variables, str)
        names = tuple(map(str, variables)) if is_list else (str(variables),)
        if not names:
            raise BadRequestError("variables is empty. Name some, or leave it out for all.")
    root = (os.environ.get("XR_GEOS_ROOT") or None) if root is None else os.fspath(root)
    return Request(
        *parse_span(start, end),
        variables=names,
        bbox=None if bbox is None else parse_box(bbox),
        levels=None if levels is None else parse_levels(levels),
        root=None if root is None else locate(root).name,
        init=None if init is None else parse_instant(init),
        fills_gaps=missing == "nan",
        chunks=chunks,
        access=Access.of(None if cache_dir is None else absolute_path(cache_dir), storage_options),
        vertical=vertical,
        time_bounds=time_bounds,
    )


def select_space(dataset: xr.Dataset, request: Request) -> xr.Dataset:
    """Apply the box, the levels and their order. Nothing is read."""
    if request.bbox is not None:
        dataset = subset(dataset, request.bbox)
    if request.levels is not None:
        dim = next((name for name in VERTICAL_DIMS if name in dataset.dims), None)
        if dim is None or dim not in dataset.coords:
            raise BadRequestError("levels cannot be chosen: these files have no vertical axis.")
        dataset = dataset.isel({dim: as_slice(level_indexer(dataset[dim].values, request.levels))})
    return orient(dataset, request.vertical)
