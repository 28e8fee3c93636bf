"""The options of a series: one record of them, parsed in one place.

To add an option, give `Request` a field and `parse_request` a keyword. Then name it in the public
signatures that should take it. They pass it on through `options_among`, with no further edit.
"""

import inspect
import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xr_geos.common.arrays import Array, Times
from xr_geos.common.dates import DateLike, parse_instant, parse_span
from xr_geos.common.selection import check_order, parse_box, parse_levels
from xr_geos.errors import BadRequestError
from xr_geos.sources.access import Access, StorageOptions
from xr_geos.sources.locations import Root, absolute_path, locate

#: The `init` of a request for the latest run, until `latest_run` has found its time.
_LATEST = np.datetime64("NaT", "s")


@dataclass(frozen=True)
class Request:
    """What a user asks of a series, checked and in one spelling."""

    #: The first and the last instant wanted. None leaves that end to the files.
    first: np.datetime64 | None
    last: np.datetime64 | None
    #: None for all that are stored.
    variables: tuple[str, ...] | None
    bbox: Sequence[float] | None
    levels: tuple[float, ...] | None
    #: An absolute path, or a URL without its secrets. None is the public archive.
    root: str | None
    #: The service to read in place of the granules. `root` is then its address.
    via: str | None
    #: When the forecast began.
    init: np.datetime64 | None
    #: Whether a missing granule becomes NaN, rather than an error.
    fills_gaps: bool
    #: As in xarray. None is lazy without dask.
    chunks: Any
    access: Access
    vertical: str
    time_bounds: bool
    #: Whether it is for one of several collections that are to be joined. `chunks` may then name
    #: dimensions that only the others have.
    is_part_of_join: bool = False

    @property
    def wants_latest_run(self) -> bool:
        return self.init is not None and bool(np.isnat(self.init))

    def is_within(self, stamps: Times) -> Array:
        """Mark the stamps that are in the requested span."""
        is_inside = np.ones(stamps.shape, bool)
        if self.first is not None:
            is_inside &= stamps >= self.first
        if self.last is not None:
            is_inside &= stamps <= self.last
        return is_inside


def parse_request(
    start: DateLike | None = None,
    end: DateLike | None = None,
    variables: str | Iterable[str] | None = None,
    bbox: Sequence[float] | None = None,
    levels: float | Iterable[float] | None = None,
    *,
    root: Root = None,
    via: str | None = None,
    init: DateLike | None = None,
    missing: str = "raise",
    chunks: Any = None,
    cache_dir: Root = None,
    storage_options: StorageOptions = None,
    vertical: str = "native",
    time_bounds: bool = True,
) -> Request:
    """Check all that can be checked before a file is touched. See `xr_geos.open_collection`."""
    if missing not in ("raise", "nan"):
        raise BadRequestError(f'missing={missing!r} is neither "raise" nor "nan".')
    if not (chunks is None or chunks == "auto" or isinstance(chunks, int | dict)):
        raise BadRequestError(f'chunks={chunks!r} is not None, a dict, a number or "auto".')
    check_order(vertical)
    first, last = parse_span(start, end)
    cache_folder = None if cache_dir is None else absolute_path(cache_dir)
    return Request(
        first=first,
        last=last,
        variables=_parse_variables(variables),
        bbox=None if bbox is None else parse_box(bbox),
        levels=None if levels is None else parse_levels(levels),
        root=_parse_root(root, via),
        via=via,
        init=_parse_init(init),
        fills_gaps=missing == "nan",
        chunks=chunks,
        access=Access.of(cache_folder, storage_options),
        vertical=vertical,
        time_bounds=time_bounds,
    )


#: The names of the options, as users write them.
OPTIONS = tuple(inspect.signature(parse_request).parameters)


def options_among(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the options of a series out of a function's arguments, as `locals()` gives them."""
    return {name: value for name, value in arguments.items() if name in OPTIONS}


def require_chunks_fit(request: Request, dims: Iterable[Hashable]) -> None:
    """Refuse `chunks` that name anything but `dims`, the dimensions of the result."""
    if not isinstance(request.chunks, dict):
        return
    known = list(dict.fromkeys(dims))
    unknown = [dim for dim in request.chunks if dim not in known]
    if unknown:
        raise BadRequestError(
            f"chunks names {', '.join(map(str, unknown))}, but the dimensions are "
            f"{', '.join(map(str, known))}."
        )


def _parse_variables(variables: str | Iterable[str] | None) -> tuple[str, ...] | None:
    if variables is None:
        return None
    if isinstance(variables, str) or not isinstance(variables, Iterable):
        return (str(variables),)
    names = tuple(map(str, variables))
    if not names:
        raise BadRequestError("variables is empty.", advice=["Name some, or leave it out for all."])
    return names


def _parse_init(init: DateLike | None) -> np.datetime64 | None:
    if isinstance(init, str) and init.strip().lower() == "latest":
        return _LATEST
    return None if init is None else parse_instant(init)


def _parse_root(root: Root, via: str | None) -> str | None:
    if not isinstance(root, str | os.PathLike | None):
        raise BadRequestError(
            "root must be one folder or URL.", advice=["For a list, use open_granules."]
        )
    if root is not None:
        return locate(os.fspath(root)).name
    if via is not None:
        # XR_GEOS_ROOT names granules, not a service.
        return None
    from_environment = os.environ.get("XR_GEOS_ROOT")
    return locate(from_environment).name if from_environment else None
