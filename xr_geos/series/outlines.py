"""Opens as little of a granule as will do, and finds the first and the last granule of a series."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress

from xr_geos.common.threads import run_each
from xr_geos.conventions.granule import Granule, dataset_focus
from xr_geos.conventions.identity import Hint
from xr_geos.conventions.layouts import repeated_in_time, with_time_axis
from xr_geos.errors import BadFileError, MissingGranuleError
from xr_geos.formats import open_raw
from xr_geos.formats.raw import Focus
from xr_geos.series.checks import Template, check_collection
from xr_geos.series.gaps import advice_without_filling
from xr_geos.series.twins import NOT_A_TWIN, DecodedHeader, remember_header
from xr_geos.sources.files import Source
from xr_geos.sources.locations import Location, Opened, any_remote, is_gap

# How many granules to try across a span on a server, in search of any that exists.
_MOST_TRIED = 512
_MOST_TRIED_AT_ONCE = 32


def granule_of_series(opened: Opened, hint: Hint | None, focus: Focus | None) -> Granule:
    """Read a granule's header, and give it the time axis that its part in a series needs."""
    granule = Granule(with_time_axis(open_raw(opened, focus)), hint)
    if granule.once_per_file:
        # Some fields are stored once for the whole file, yet change from one file to the next.
        return Granule(repeated_in_time(granule.raw, granule.once_per_file), hint)
    return granule


class Outline:
    """A granule of which the coordinates, the global attributes and some fields are read."""

    def __init__(self, location: Location, hint: Hint | None, fields: Iterable[str] | None) -> None:
        """Read the header with at least these `fields`, or with all of them for None."""
        self.location = location
        self.opened = location.open()
        self.hint = hint
        self._focus = _focus_on(fields)
        self.granule = _read_outline(self.opened, hint, self._focus)

    def with_fields(self, names: Iterable[str] | None) -> Granule:
        """Return the granule with at least these fields, or with all of them for None."""
        focus = _focus_on(names)
        raw = self.granule.raw
        has_all_fields = len(raw.variables) >= len(raw.names)
        if has_all_fields or focus == self._focus:
            return self.granule
        return granule_of_series(self.opened, self.hint, focus)


class OutlineReader:
    """Reads the granules that many `Outline`s would hold, as twins of each other where it can."""

    def __init__(self, hint: Hint | None, fields: Iterable[str] | None) -> None:
        self._hint = hint
        self._focus = _focus_on(fields)
        self._headers: list[DecodedHeader[None]] = []

    def remember(self, opened: Opened, granule: Granule) -> None:
        """Compare later files with a granule that was read with the same fields."""
        remember_header(self._headers, opened, granule, granule.raw.variables)

    def read(self, location: Location) -> Granule:
        opened = location.open()
        if isinstance(opened, Source):
            for header in self._headers:
                with suppress(*NOT_A_TWIN):
                    twin = header.granule.twin(header.known.read(opened), self._hint)
                    if twin.stamps is not None:
                        return twin
        granule = _read_outline(opened, self._hint, self._focus)
        self.remember(opened, granule)
        return granule


def _focus_on(fields: Iterable[str] | None) -> Focus | None:
    return None if fields is None else dataset_focus(fields)


def _read_outline(opened: Opened, hint: Hint | None, focus: Focus | None) -> Granule:
    if focus:
        with suppress(BadFileError):
            granule = granule_of_series(opened, hint, focus)
            if granule.stamps is not None and {"lat", "lon"} <= granule.degrees.keys():
                return granule
    # Its axes may go by other names, or be known only from its fields and its history.
    return granule_of_series(opened, hint, None)


def open_ends(
    locations: Sequence[Location | None],
    hint: Hint | None,
    *,
    fills_gaps: bool,
    fields: Sequence[str] | None,
) -> dict[int, Outline]:
    """Open and compare the first and the last granule that exist. Keys index `locations`.

    They are read with the series' `fields`, which is all of them for None.
    """
    ends = _SearchForEnds(locations, hint, fills_gaps, fields).run()
    first, *others = (end.granule for end in ends.values())
    check_collection(first, hint.collection if hint else None)
    for granule in others:
        Template.of(first).check_grid(granule)
    return ends


class _SearchForEnds:
    """Tries granules until both ends are open. On a server, only trying shows which exist."""

    def __init__(
        self,
        locations: Sequence[Location | None],
        hint: Hint | None,
        fills_gaps: bool,
        fields: Sequence[str] | None,
    ) -> None:
        self._locations = {number: each for number, each in enumerate(locations) if each}
        self._numbers = list(self._locations)
        self._hint = hint
        self._fills_gaps = fills_gaps
        self._fields = fields
        self._opened: dict[int, Outline] = {}
        self._absences: dict[int, MissingGranuleError] = {}

    def run(self) -> dict[int, Outline]:
        numbers = self._numbers
        is_remote = any_remote(self._locations.values())
        run_each(self._try_opening, sorted({numbers[0], numbers[-1]}), network=is_remote)
        if not self._opened:
            # A wrong root must not cost a request for every day of the record.
            stride = math.ceil(len(numbers) / _MOST_TRIED)
            self._try_until_one_opens(_coarse_to_fine(numbers[::stride]))
        if not self._opened:
            first_absence = self._absences[numbers[0]]
            raise MissingGranuleError(
                f"{first_absence.problem} None of the {len(self._absences)} granules that were "
                "tried across the span is there.",
                advice=advice_without_filling(first_absence),
            )
        self._try_until_one_opens(numbers)
        self._try_until_one_opens(numbers[::-1])
        first = min(self._opened)
        last = max(self._opened)
        return {first: self._opened[first], last: self._opened[last]}

    def _try_opening(self, number: int) -> None:
        location = self._locations[number]
        try:
            self._opened[number] = Outline(location, self._hint, self._fields)
        except MissingGranuleError as error:
            if not (self._fills_gaps and is_gap(location, error)):
                raise
            self._absences[number] = error

    def _try_until_one_opens(self, numbers: list[int]) -> None:
        """Try granules in ever larger batches, since a gap is mostly short, but may be years."""
        done = 0
        batch_size = 1
        while done < len(numbers) and self._opened.keys().isdisjoint(numbers[:done]):
            batch = numbers[done : done + batch_size]
            untried = [n for n in batch if n not in self._opened and n not in self._absences]
            run_each(self._try_opening, untried, network=True)
            done += batch_size
            batch_size = min(2 * batch_size, _MOST_TRIED_AT_ONCE)


def _coarse_to_fine(numbers: list[int]) -> list[int]:
    """Order numbers so that the early ones are far apart: the start, the middle, the quarters.

    Sorting by the binary digits in reverse does that. For 0 to 7 it gives 0, 4, 2, 6, 1, 5, 3, 7.
    """
    return sorted(numbers, key=lambda number: f"{number:032b}"[::-1])
