"""The record of a store of one's own: what it holds, and which of its steps are complete.

docs/store.md describes the format. A change that an older reader would misread needs a new
`FORMAT_VERSION`, and the stores of every earlier version must still open.
"""

import json
import zlib
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from xr_geos.common.arrays import Array, Times
from xr_geos.common.dates import floor_to
from xr_geos.conventions.vertical import Levels
from xr_geos.errors import BadFileError, BadRequestError
from xr_geos.products import registry
from xr_geos.products.calendar import stamp_offsets
from xr_geos.products.model import Collection, VerticalKind

FORMAT_VERSION = 1

_VERSION_ATTR = "geos_store_version"
_RECORD_ATTR = "geos_store"
_CHECKSUM_ATTR = "geos_store_crc32"
_SECOND = np.timedelta64(1, "s")


@dataclass(frozen=True)
class Steps:
    """Numbers the stamps of a collection's calendar from a store's first, which is step 0."""

    collection: Collection
    first: np.datetime64

    def stamps(self, steps: Array) -> Times:
        if self.collection.granule != "month":
            return np.asarray(self.first + steps * self._spacing)
        offsets = self._offsets_in_month
        months, in_month = np.divmod(steps + self._place_in_month(self.first), len(offsets))
        starts = (self.first.astype("M8[M]") + months).astype("M8[s]")
        return np.asarray(starts + offsets[in_month])

    def count_before(self, time: np.datetime64) -> int:
        """Return the first step that is stamped at `time` or later. It may be negative."""
        if self.collection.granule != "month":
            return -int((self.first - time) // self._spacing)
        months = int((time.astype("M8[M]") - self.first.astype("M8[M]")).astype(int))
        in_whole_months = months * len(self._offsets_in_month)
        return in_whole_months + self._place_in_month(time) - self._place_in_month(self.first)

    def count_through(self, time: np.datetime64) -> int:
        """Return the first step that is stamped after `time`."""
        return self.count_before(time + _SECOND)

    @property
    def _spacing(self) -> np.timedelta64:
        return np.timedelta64(60 * self.collection.cadence.step, "s")

    @property
    def _offsets_in_month(self) -> Array:
        offsets = stamp_offsets(self.collection)
        if len(offsets) > 1:
            return offsets
        # Monthly means are stamped in several ways, so follow the files.
        return np.array([self.first - floor_to(self.first, "M")])

    def _place_in_month(self, time: np.datetime64) -> int:
        return int(np.searchsorted(self._offsets_in_month, time - floor_to(time, "M")))


@dataclass(frozen=True)
class HeldLevels:
    """The levels of a holding, in the order stored."""

    kind: VerticalKind | None
    values: list[float]
    dtype: str
    on_72_layers: bool
    is_from_ground: bool

    def decoded(self) -> Levels:
        values = np.array(self.values, self.dtype)
        return Levels(self.kind, values, self.on_72_layers, self.is_from_ground)


@dataclass(frozen=True)
class Holding:
    """What a store holds of one collection."""

    esdt: str
    #: The variables, stored or derived, for whose sake it is held.
    variables: list[str]
    #: For each field, the name of its array.
    arrays: dict[str, str]
    levels: HeldLevels | None
    #: The stamp of step 0. None for constants.
    first: str | None
    #: The steps whose granules were missing: the first of each run, and the one after its last.
    gaps: list[list[int]]

    @property
    def collection(self) -> Collection:
        return registry.collection(self.esdt)

    @property
    def steps(self) -> Steps:
        return Steps(self.collection, np.datetime64(self.first, "s"))

    def gap_mask(self, count: int) -> Array:
        """Mark the gaps among the first `count` steps."""
        is_gap = np.zeros(count, bool)
        for start, stop in self.gaps:
            is_gap[start:stop] = True
        return is_gap


@dataclass(frozen=True)
class Record:
    """What a store says of itself, in the attributes of its root."""

    #: Tells this store from any other that has had its address.
    id: str
    #: The arguments that chose its contents.
    asked: dict[str, Any]
    #: Where the granules were last read from, without any query. None is the public archive.
    root: str | None
    #: Whether that address had a query, which may have been a signature.
    root_had_query: bool
    #: How many steps are published. Whatever lies beyond them in the arrays is to be ignored.
    step_count: int
    holdings: list[Holding]

    @property
    def along_time(self) -> list[Holding]:
        """The holdings that are not constants. The first gives the store's `time`."""
        return [holding for holding in self.holdings if holding.first is not None]

    @property
    def span_text(self) -> str:
        ends = np.array([0, self.step_count - 1])
        first, last = self.along_time[0].steps.stamps(ends).astype("M8[m]")
        return f"{first} to {last}"

    def as_attrs(self) -> dict[str, Any]:
        # As text, because netCDF could not save a dataset that had a mapping for an attribute.
        text = json.dumps(asdict(self))
        checksum = zlib.crc32(text.encode())
        return {_VERSION_ATTR: FORMAT_VERSION, _RECORD_ATTR: text, _CHECKSUM_ATTR: checksum}

    @classmethod
    def from_attrs(cls, attrs: dict[str, Any], address: str) -> "Record | None":
        """Read the record. Return None if the attributes are those of some other Zarr store."""
        if _VERSION_ATTR not in attrs and _RECORD_ATTR not in attrs:
            return None
        version = attrs.get(_VERSION_ATTR)
        if version != FORMAT_VERSION:
            raise BadRequestError(
                f"{address} is a store of format {version}, and this xr-geos knows only format "
                f"{FORMAT_VERSION}.",
                advice=["Upgrade xr-geos."],
            )
        text = str(attrs.get(_RECORD_ATTR))
        if zlib.crc32(text.encode()) != attrs.get(_CHECKSUM_ATTR):
            raise damage_error(address, "its record does not match its checksum")
        entries = json.loads(text)
        holdings = [_holding_from(entry) for entry in entries.pop("holdings")]
        return cls(**entries, holdings=holdings)


def _holding_from(entries: dict[str, Any]) -> Holding:
    levels = entries.pop("levels")
    return Holding(**entries, levels=HeldLevels(**levels) if levels else None)


def runs_of(is_marked: Array) -> list[list[int]]:
    """Return the first position of each marked run, and the position after its last."""
    edges = np.flatnonzero(np.diff(is_marked, prepend=False, append=False))
    runs: list[list[int]] = edges.reshape(-1, 2).tolist()
    return runs


def damage_error(address: str, fault: str) -> BadFileError:
    error = BadFileError(
        f"The store {address} is damaged: {fault}.",
        advice=["Restore it from a copy, or delete it and build it again."],
    )
    error.kind = "damaged"
    return error
