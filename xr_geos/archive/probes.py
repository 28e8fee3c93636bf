"""The one or two granules that are opened up front, to stand for a whole series."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from xr_geos.archive.frame import Expectation, Frame
from xr_geos.archive.locations import is_remote, open_location, opener
from xr_geos.conventions.focus import outline_with
from xr_geos.conventions.granule import Granule
from xr_geos.errors import BadFileError, GranuleMismatchError, MissingGranuleError
from xr_geos.formats.raw import Focus, RawFile
from xr_geos.formats.threads import run_each
from xr_geos.products.model import Collection

# How far to look along a remote span for a granule that exists.
_MOST_TRIED = 64


@dataclass(frozen=True)
class Probe:
    #: Its coordinates and global attributes, but perhaps none of its fields.
    outline: Granule
    read_header: Callable[[Focus | None], RawFile]
    expected: Expectation

    @classmethod
    def open(cls, location: Any, expected: Expectation, focus: Focus) -> "Probe":
        _, read_header = opener(location)
        try:
            outline = expected.granule(read_header(focus))
            if outline.stamps is not None and {"lat", "lon"} <= outline.degrees.keys():
                return cls(outline, read_header, expected)
        except BadFileError:
            pass
        # Its axes go by other names, or are to be had only from its fields and its history.
        return cls(expected.granule(read_header(None)), read_header, expected)

    def with_fields(self, names: Iterable[str] | None) -> Granule:
        """The granule with at least these fields; with all of them for None."""
        raw = self.outline.raw
        if len(raw.variables) >= len(raw.names):
            return self.outline
        focus = None if names is None else outline_with(names)
        return self.expected.granule(self.read_header(focus))


def open_probes(
    locations: Sequence[Any], expected: Expectation, fills_gaps: bool
) -> dict[int, Probe]:
    """The first and the last granule that exist, by their places in `locations`."""
    present = [number for number, location in enumerate(locations) if location is not None]
    opened: dict[int, Probe] = {}
    absences: list[MissingGranuleError] = []

    def open_first(numbers: list[int]) -> None:
        for number in numbers[:_MOST_TRIED]:
            try:
                if number not in opened:
                    opened[number] = Probe.open(locations[number], expected, outline_with(()))
                return
            except MissingGranuleError as error:
                if not fills_gaps:
                    raise
                absences.append(error)

    ends = [present, present[::-1]][: len(present)]
    run_each(open_first, ends, network=is_remote(locations[present[0]]))
    if not opened:
        raise absences[0]
    probes = {number: opened[number] for number in sorted({min(opened), max(opened)})}
    first, *rest = (probe.outline for probe in probes.values())
    frame = Frame.of(first)
    _require_collection(first, expected.collection)
    for granule in rest:
        frame.check(granule)
    return probes


def open_whole(location: Any, expected: Expectation) -> Granule:
    """For a collection whose whole record is one file."""
    given = expected.collection if expected.overrides else None
    granule = Granule(open_location(location), given, assumed=expected.collection)
    _require_collection(granule, expected.collection)
    return granule


def _require_collection(granule: Granule, wanted: Collection | None) -> None:
    found = granule.identity.collection
    if wanted and found != wanted:
        raise GranuleMismatchError(
            f"{granule.raw.name} is of a different collection: "
            f"{found.esdt if found else 'none that is known'}, not {wanted.esdt}. It was misnamed "
            "or merged; replace it."
        )
