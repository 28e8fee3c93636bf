"""The headers that the full reader has decoded, by which other granules are seen to be twins.

Decoding a header takes longer than reading a point's values. So a granule's header is first
compared with those already decoded. If it differs from one only in names, dates, history and the
places of chunks, the granule is a *twin* of that one. It still goes through every check, but on a
`Granule` that is put together from the decoded header and its own texts and times. A twin that is
an earlier one over again, with only its date changed, has that one's outcome.
"""

import os
import re
from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from xr_geos.common.arrays import Times
from xr_geos.conventions.granule import Granule, values_focus
from xr_geos.conventions.history import HISTORY_ATTRS, operations_on
from xr_geos.conventions.identity import Hint
from xr_geos.conventions.operations import Operation
from xr_geos.conventions.times import read_time_units
from xr_geos.errors import BadFileError, BadRequestError, GranuleMismatchError
from xr_geos.formats.hdf5.messages import Unusual
from xr_geos.formats.hdf5.twins import KnownHeader
from xr_geos.formats.raw import RawFile
from xr_geos.sources.files import Source
from xr_geos.sources.locations import Opened

Decoded = TypeVar("Decoded")

#: Any of these, met on the way for twins, only means that the full reader must look at the file.
NOT_A_TWIN = (Unusual, GranuleMismatchError, BadFileError)
# A record has a few kinds of header. Where it has more, comparing with each would cost more time.
_MOST_DECODED_HEADERS = 8
_MOST_PASSED = 256
# The parts of a history that say only when a tool was run, or in which temporary folder.
_RUN_DETAILS = re.compile(
    r"[MTWFS][a-z]{2} [A-Z][a-z]{2} +\d\d? \d\d:\d\d:\d\d \d{4}"
    r"|20\d\d-\d\d-\d\d[ T]\d\d:\d\d:\d\d(?= GMT|\.\d)"
    r"|/services_\d+/"
)


@dataclass
class DecodedHeader(Generic[Decoded]):
    """The header of a granule that the full reader has decoded, to compare other granules with."""

    known: KnownHeader[Decoded]
    granule: Granule
    #: The file's own name for each variable of the series that has been checked.
    stored_names: dict[str, str] = field(default_factory=dict)
    #: The twins that have passed every check with all their steps, as `without_date` gives them.
    passed: set[Hashable] = field(default_factory=set)

    def granule_of(self, twin: RawFile, hint: Hint | None) -> Granule:
        """Make a twin's granule. Raise `Unusual` if tools have done other things to its values."""
        if _changes_to_values(twin) != _changes_to_values(self.granule.raw):
            raise Unusual
        return self.granule.twin(twin, hint)

    def without_date(self, twin: RawFile, stamps: Times) -> Hashable | None:
        """Return all in which a twin may differ, relative to the first of its expected `stamps`.

        Return None if the checks may also rest on the values of its fields.
        """
        if self.granule.deciding_fields or not stamps.size:
            return None
        day = stamps[0].astype("M8[D]")
        parts: list[Hashable] = [(stamps - day).tobytes()]
        if time := twin.variables.get(self.granule.axes.get("time", "")):
            units = read_time_units(time.attrs)
            if units is None:
                return None
            epoch = units.epoch - day.astype("M8[s]").astype("i8")
            parts += [units.seconds_per_unit, epoch, time.values().tobytes()]

        date = str(day).replace("-", "")
        # A monthly file is named for its month alone.
        month = date.removesuffix("01")
        for key, text in [("", twin.name), *twin.attrs.items()]:
            undated = text.replace(date, "\0day").replace(month, "\0month")
            if key in HISTORY_ATTRS:
                undated = _RUN_DETAILS.sub("", undated)
            parts.append((key, undated))
        return tuple(parts)

    def note_passed(self, without_date: Hashable) -> None:
        if len(self.passed) >= _MOST_PASSED:
            self.passed.clear()
        self.passed.add(without_date)


def remember_header(
    headers: list[DecodedHeader[Decoded]], file: Opened, granule: Granule, variables: Iterable[str]
) -> DecodedHeader[Decoded] | None:
    """Return the one of `headers` that is like the granule's, adding it if there is none.

    Its twins are given these `variables`. Return None if it can have no twins.
    """
    if not (_are_twins_on() and isinstance(file, Source) and granule.can_have_twins):
        return None
    with suppress(*NOT_A_TWIN):
        time = granule.axes.get("time")
        known = KnownHeader[Decoded](file, granule.raw, variables, time, values_focus(()))
        for header in headers:
            if header.known.is_like(known):
                return header
        if len(headers) < _MOST_DECODED_HEADERS:
            header = DecodedHeader(known, granule)
            headers.append(header)
            return header
    return None


def _changes_to_values(raw: RawFile) -> list[Operation]:
    return [operation for operation in operations_on(raw) if operation.effect != "select"]


def _are_twins_on() -> bool:
    setting = os.environ.get("XR_GEOS_TWINS", "").strip()
    if setting not in ("", "0", "1"):
        raise BadRequestError(f"XR_GEOS_TWINS={setting} is neither 0 (off) nor 1 (on).")
    return setting != "0"
