"""What a user asks of a series, and the cutting of a dataset down to it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xr_geos._slices import as_slice
from xr_geos.conventions.dataset import reorder_levels
from xr_geos.errors import BadRequestError
from xr_geos.products.dates import DateLike, parse_span
from xr_geos.products.selection import (
    box_indexers,
    check_order,
    level_indexer,
    parse_box,
    parse_levels,
)


@dataclass(frozen=True)
class Request:
    first: np.datetime64 | None
    last: np.datetime64 | None
    variables: tuple[str, ...] | None
    bbox: Sequence[float] | None
    levels: tuple[float, ...] | None
    fills_gaps: bool
    chunks: Any
    vertical: str


def parse_request(
    *,
    start: DateLike | None,
    end: DateLike | None,
    variables: str | Iterable[str] | None,
    bbox: Sequence[float] | None,
    levels: float | Iterable[float] | None,
    missing: str,
    chunks: Any,
    vertical: str,
) -> Request:
    """Check all that can be checked before a file is touched."""
    if missing not in ("raise", "nan"):
        raise BadRequestError(f'missing={missing!r} is neither "raise" nor "nan".')
    if not (chunks is None or chunks == "auto" or isinstance(chunks, int | dict)):
        raise BadRequestError(f'chunks={chunks!r} is not None, a dict, a number or "auto".')
    check_order(vertical)
    names = None
    if variables is not None:
        is_list = isinstance(variables, Iterable) and not isinstance(variables, str)
        names = tuple(map(str, variables)) if is_list else (str(variables),)
        if not names:
            raise BadRequestError("variables is empty. Name some, or leave it out for all.")
    chosen = None if levels is None else parse_levels(levels)
    box = None if bbox is None else parse_box(bbox)
    return Request(*parse_span(start, end), names, box, chosen, missing == "nan", chunks, vertical)


def select_space(dataset: xr.Dataset, request: Request) -> xr.Dataset:
    """Apply the box, the levels and their order. Nothing is read."""
    if request.bbox is not None:
        if not {"lat", "lon"} <= set(dataset.dims) & set(dataset.coords):
            raise BadRequestError("bbox needs a latitude-longitude grid, which these files lack.")
        lon = dataset["lon"].variable
        columns, rows, labels = box_indexers(lon.values, dataset["lat"].values, request.bbox)
        dataset = dataset.isel(lon=as_slice(columns), lat=as_slice(rows))
        relabelled = xr.Variable("lon", labels, lon.attrs, lon.encoding)
        dataset = dataset.assign_coords(lon=relabelled)
    if request.levels is not None:
        dim = next((name for name in ("lev", "lev_edge") if name in dataset.dims), None)
        if dim is None or dim not in dataset.coords:
            raise BadRequestError("levels cannot be chosen: these files have no vertical axis.")
        dataset = dataset.isel({dim: as_slice(level_indexer(dataset[dim].values, request.levels))})
    return reorder_levels(dataset, request.vertical)
