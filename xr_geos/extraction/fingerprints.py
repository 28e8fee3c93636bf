"""Describes the data behind a lazy dataset, in text that changes whenever the values may have."""

import hashlib
import io
import os
import pickle
import uuid
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.common.arrays import Times
from xr_geos.common.constants import CUBE_DIMS
from xr_geos.common.selection import HORIZONTAL_DIMS
from xr_geos.common.threads import run_each
from xr_geos.common.xarray_internals import is_in_memory
from xr_geos.errors import BadFileError, MissingGranuleError
from xr_geos.series.reading import SeriesField
from xr_geos.sources.access import Access
from xr_geos.sources.bad_files import HEAD_BYTES
from xr_geos.sources.files import LocalFile, MemoryFile, Source
from xr_geos.sources.locations import AlreadyOpen, LocalPath, Location, any_remote
from xr_geos.sources.remote import RemoteFile, transport_for
from xr_geos.sources.web.logins import UnexpectedStatusError
from xr_geos.sources.web.opendap import DapDataset, is_opendap
from xr_geos.sources.web.transport import with_retries

_GRID_DIMS = {*HORIZONTAL_DIMS, *CUBE_DIMS}


class Fingerprints:
    """Gives a fingerprint to any selection of one dataset's time steps. No field is read."""

    def __init__(self, ds: xr.Dataset) -> None:
        finder = _OriginFinder()
        # A later end, or a new granule, leaves the earlier steps as they were.
        attrs = {key: value for key, value in ds.attrs.items() if "time_coverage" not in key}
        parts = [repr(attrs)]
        #: The variables along time, mostly coordinates, that are known by their values.
        self._names_by_value = []
        for name, variable in ds.variables.items():
            parts.append(repr((name, variable.dims, variable.dtype, variable.attrs)))
            is_loaded = is_in_memory(variable)
            if not is_loaded and finder.search(variable):
                continue
            if "time" not in variable.dims:
                parts.append(_of_values(variable))
            elif is_loaded or _GRID_DIMS.isdisjoint(variable.dims):
                self._names_by_value.append(name)
            else:
                # A field from somewhere unknown. To look at its values would be to read it all.
                parts.append(_unknowable())

        #: Constants, and data that are all in one file, bear on every step.
        self._of_every_step = digest([*parts, *map(_of_opened, finder.files.values())])
        self._arrays = list(finder.arrays.values())
        #: By the `id` of a series and then by a granule's number, so that each is looked at once.
        self._of_granules: dict[int, dict[int, str]] = {}

    def of(self, steps: xr.Dataset) -> str:
        """Return the fingerprint of `steps`, which were selected from the dataset."""
        parts = [self._of_every_step]
        parts += [_of_values(steps.variables[name]) for name in self._names_by_value]
        for array in self._arrays:
            if "time" not in steps.coords:
                return _unknowable()
            stamps = steps["time"].values.astype("M8[s]")
            if isinstance(array, SeriesField):
                # Its own fingerprint asks no server, and takes in granules that rows pass over.
                parts += self._of_series(array, stamps)
            else:
                parts.append(array.fingerprint(stamps.min(), stamps.max()))
        return digest(parts)

    def _of_series(self, field: SeriesField, stamps: Times) -> list[str]:
        """Describe each of the granules that hold these stamps."""
        series = field.series
        steps = np.searchsorted(series.stamps, stamps)
        numbers = np.unique(np.searchsorted(series.splits, steps, side="right") - 1)
        seen = self._of_granules.setdefault(id(series), {})

        def look_at(number: int) -> None:
            location = series.locations[number]
            seen[number] = _of_location(location) if location else "a gap"

        unseen = [number for number in numbers if number not in seen]
        run_each(look_at, unseen, network=any_remote(series.locations))
        return [seen[number] for number in numbers]


class _OriginFinder(pickle.Pickler):
    """Finds what lazy variables are read from, however they are derived, stacked or cut.

    Every lazy variable can be pickled, so pickle's walk reaches all that it depends on. Only the
    walk is wanted: nothing is stored.
    """

    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        #: By `id`: the open files, and the arrays that have a method `fingerprint(first, last)`.
        self.files: dict[int, Source | DapDataset] = {}
        self.arrays: dict[int, Any] = {}
        self._has_found = False

    def search(self, variable: xr.Variable) -> bool:
        """Add the variable's files and arrays. Return whether it has any."""
        self._has_found = False
        self.clear_memo()
        try:
            self.dump(variable)
        except (pickle.PicklingError, AttributeError, TypeError):
            return False
        return self._has_found

    def persistent_id(self, obj: Any) -> str | None:
        """Note an object that pickle has come to. Any result but None keeps pickle out of it."""
        if isinstance(obj, np.ndarray):
            # Pickle would copy it, and one that is broadcast over a long series is huge.
            return "values"
        if isinstance(obj, Source | DapDataset):
            self.files[id(obj)] = obj
        elif hasattr(type(obj), "fingerprint") and hasattr(obj, "shape"):
            self.arrays[id(obj)] = obj
        else:
            return None
        self._has_found = True
        return "found"


def digest(parts: Iterable[str]) -> str:
    """Return a short text that differs if any of the parts does."""
    text = "\n".join(parts)
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]


def _of_values(variable: xr.Variable) -> str:
    values = variable.values
    if values.dtype.kind == "O":
        return repr(values.tolist())
    return hashlib.sha256(values.tobytes()).hexdigest()


def _of_location(location: Location) -> str:
    if isinstance(location, LocalPath):
        return _of_path(location.name)
    if isinstance(location, AlreadyOpen):
        return _of_opened(location.open())
    try:
        return location.with_address(partial(_of_url, access=location.access))
    except (BadFileError, MissingGranuleError, UnexpectedStatusError):
        # Reading it will fill the gap, or explain the fault.
        return f"{location.name} is not served"


def _of_opened(file: Source | DapDataset) -> str:
    if isinstance(file, LocalFile):
        return _of_path(file.path)
    if isinstance(file, MemoryFile):
        (content,) = file.read_ranges([(0, file.size)])
        return hashlib.sha256(content).hexdigest()
    if isinstance(file, RemoteFile):
        return _of_url(file.name, Access())
    if isinstance(file, DapDataset):
        # OPeNDAP gives no version.
        return f"{file.name} {file.describe()}"
    return _unknowable()


def _of_path(path: str) -> str:
    try:
        status = os.stat(path)
    except OSError:
        return f"{path} is absent"
    # A copy can be given the old modification time, but not the old time of its status.
    return f"{path} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


def _of_url(url: str, access: Access) -> str:
    """Ask a server for a file's size, its version and its first bytes, in one request."""
    if is_opendap(url):
        return _of_opened(DapDataset(url))

    def ask() -> str:
        with transport_for(url, access).request(0, HEAD_BYTES) as reply:
            # A server that ignores ranges is sending the whole file.
            head = b"".join(reply.content) if reply.is_ranged else b""
            return f"{url} {reply.size} {reply.version} {hashlib.sha256(head).hexdigest()}"

    return with_retries(url, ask)


def _unknowable() -> str:
    """Describe data in which a change could not be seen, so that they are always read again."""
    return uuid.uuid4().hex
