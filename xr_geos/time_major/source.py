"""What a time-major source provides: which fields it has, their axes, and lazy arrays of them."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from xr_geos.common.arrays import Array, Times
from xr_geos.common.xarray_internals import Readable
from xr_geos.conventions.vertical import Levels
from xr_geos.errors import Advice, Option
from xr_geos.products.calendar import needed_starts, stamp_offsets
from xr_geos.products.model import Collection
from xr_geos.series import gaps
from xr_geos.series.request import Request

READ_GRANULES = Advice("Leave out ", Option("via"), " to read the granules.")


@dataclass(frozen=True, eq=False)
class Axes:
    """The coordinates of a collection in a source: the requested span, and all of its grid."""

    #: Every stamp of the collection's calendar in the span, gaps included. None for constants.
    stamps: Times | None
    lat: Array
    lon: Array
    levels: Levels | None = None
    #: Those of the stamps that are known to be gaps before any value is read.
    known_gaps: Times | None = None
    #: Along some dimensions, a number for each position. Neighbours that have the same number go
    #: into one dask chunk. Any other dimension is not split.
    chunk_numbers: Mapping[Hashable, Array] = field(default_factory=dict)


class SourceField(NamedTuple):
    """One field of a source, on its `Axes`."""

    dims: tuple[str, ...]
    #: Along time this is a `fields.TimeMajorField`.
    values: Readable
    #: Such as `long_name` and `units`. They are decoded as a granule's are.
    attrs: dict[str, Any]


class TimeMajorSource(ABC):
    """One product's data, laid out place by place. An instance serves one call of `open_*`."""

    #: Names it in messages, as the subject of a sentence.
    title: str
    #: The attributes by which the dataset and each variable say where they came from.
    attrs: Mapping[str, str] = {}
    #: How many requests it takes to fetch one block from a server.
    requests_per_block = 1
    #: How to get a field that it lacks.
    way_to_other_fields = READ_GRANULES
    #: What to add to the usual advice about steps that it is known to lack.
    advice_on_gaps: Sequence[Advice] = ()

    @abstractmethod
    def field_names(self, collection: Collection) -> list[str]:
        """List the collection's fields that it has, as the tables spell them."""

    def was_made_for(self, collection: Collection, name: str) -> bool:
        """Whether it is known to give a variable, though perhaps not from the usual inputs."""
        return False

    def substitutes(self, collection: Collection) -> dict[str, Collection]:
        """Return the inputs of derived variables that it takes from monthly means, and whose."""
        return {}

    @abstractmethod
    def axes(self, collection: Collection, request: Request) -> Axes:
        """Work out the coordinates, without reading any field's values."""

    @abstractmethod
    def field(self, collection: Collection, name: str, axes: Axes) -> SourceField:
        """Return one of `field_names` or of `substitutes`, unread."""

    @abstractmethod
    def fingerprint(self, first: np.datetime64, last: np.datetime64) -> str:
        """Name the source in a text that changes whenever its values at these times may have."""


def calendar_stamps(
    collection: Collection, request: Request, start: np.datetime64, end: np.datetime64
) -> Times:
    """List the collection's stamps in the span. `start` and `end` close one that was left open."""
    first = start if request.first is None else request.first
    last = end if request.last is None else request.last
    if first > last:
        # The record lies outside the one date given. Take that day, so that the error names it.
        day = np.timedelta64(86399, "s")
        if request.first is None:
            first = last - day
        else:
            last = first + day

    starts = needed_starts(collection, first, last)
    gaps.require_in_record(collection, starts)
    stamps = (starts[:, None] + stamp_offsets(collection)).ravel()
    return np.asarray(stamps[(stamps >= first) & (stamps <= last)])
