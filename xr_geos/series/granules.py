"""The granules of a series. Each is opened when its values are first wanted, and checked once.

Decoding a header takes longer than reading a point's values. So a granule's header is first
compared with those already decoded. If it differs from one only in names, dates and the places of
chunks, the granule is a *twin* of that one, and only its name and dates are left to check. Any
other granule goes through its format's full reader.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from xr_geos.common.arrays import Array, Times
from xr_geos.common.names import find_name
from xr_geos.common.threads import lock_for
from xr_geos.conventions.granule import Granule, values_focus
from xr_geos.conventions.identity import Hint
from xr_geos.conventions.values import Field
from xr_geos.errors import BadFileError, GeosError, GranuleMismatchError, MissingGranuleError
from xr_geos.formats.hdf5.messages import Unusual
from xr_geos.formats.hdf5.twins import KnownHeader
from xr_geos.products.model import Variable
from xr_geos.series.checks import ExpectedField, Template, may_lack, stored_names, units_of
from xr_geos.series.gaps import advice_without_filling
from xr_geos.series.outlines import granule_of_series
from xr_geos.sources.files import Source
from xr_geos.sources.locations import Location, Opened, is_gap

# A record has a few kinds of header. Where it has more, comparing with each would cost more time.
_MOST_DECODED_HEADERS = 8
# Any of these, met on the way for twins, only means that the full reader must look at the file.
_NOT_A_TWIN = (Unusual, GranuleMismatchError, BadFileError)


@dataclass(frozen=True)
class SeriesVariable:
    """A variable of a series, and what to expect of it in each granule."""

    name: str
    expected: ExpectedField
    #: Its row in the tables, if it has one.
    listed: Variable | None

    @property
    def stored_names(self) -> tuple[str, ...]:
        return stored_names(self.name, self.listed)


class GranuleField(NamedTuple):
    """One variable of one granule, checked and ready to be read."""

    #: None for a gap.
    file: "Opened | None" = None
    #: None in a gap, and where files of that date are known not to have the variable.
    field: Field | None = None
    #: Where the granule has each step that the series expects, as `Template.match_times` says.
    steps: Array | None = None


class _CheckedField(NamedTuple):
    #: None where files of that date are known not to have the variable.
    field: Field | None
    units: str | None = None


@dataclass
class _DecodedHeader:
    """The header of a granule that the full reader has checked, to compare other granules with."""

    known: KnownHeader[_CheckedField]
    granule: Granule
    template: Template
    #: The file's own name for each variable of the series that has been checked.
    stored_names: dict[str, str] = field(default_factory=dict)

    def check_grid(self, granule: Granule) -> None:
        """Refuse a granule that does not have every one of this header's axes."""
        self.template.check_grid(granule, tuple(self.template.axes))


@dataclass(slots=True)
class _OpenedGranule:
    """What is kept of a granule: so little that it is kept for all of them. It holds no handle."""

    file: Opened
    steps: Array | None = None
    twin_of: _DecodedHeader | None = None
    #: The fields that the full reader has checked. None if it has not been needed.
    fields: dict[str, _CheckedField] | None = None


@dataclass
class _EndGranule:
    """A granule whose header was decoded when the series was opened."""

    source: Source
    granule: Granule
    #: The variables for which it has been offered as a header to compare with.
    tried: set[str] = field(default_factory=set)


@dataclass
class GranuleSeries:
    """Hands out the checked fields of a series' granules, which it knows by their numbers."""

    template: Template
    #: None for a granule that is missing.
    locations: Sequence[Location | None]
    stamps: Times
    #: Granule `n` holds ``stamps[splits[n]:splits[n + 1]]``.
    splits: Array
    hint: Hint | None
    init: np.datetime64 | None
    fills_gaps: bool
    #: The variables that were asked for by name. The full reader checks them all in one pass.
    wanted: list[SeriesVariable] = field(default_factory=list)
    #: The granules that have ever been opened, and so cannot be gaps.
    _seen: set[int] = field(default_factory=set, repr=False)
    _opened: dict[int, _OpenedGranule] = field(default_factory=dict, repr=False)
    _headers: list[_DecodedHeader] = field(default_factory=list, repr=False)
    _end: _EndGranule | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        # Another process opens the granules for itself.
        return {**vars(self), "_opened": {}, "_headers": [], "_end": None}

    def note_opened(self, location: Location, opened: Opened, granule: Granule) -> None:
        """Keep a granule that was read to open the series, so that it need not be read again."""
        number = next(n for n, each in enumerate(self.locations) if each is location)
        self._seen.add(number)
        if isinstance(opened, Source):
            self._opened[number] = _OpenedGranule(opened)
            self._end = _EndGranule(opened, granule)

    def forget(self, number: int) -> bool:
        """Have a granule opened anew when it is next read. Return False if it never was opened."""
        self._opened.pop(number, None)
        return number in self._seen

    def close(self) -> None:
        self._opened.clear()

    def field_of(self, number: int, variable: SeriesVariable) -> GranuleField:
        """Open and check a granule if that is still to be done, and return one of its fields."""
        # Threads that want different variables of one granule must not each open it.
        with lock_for((id(self), number)):
            opened = self._open(number)
            if opened is None:
                return GranuleField()
            checked = opened.fields.get(variable.name) if opened.fields else None
            if checked is None:
                checked = self._as_twin(number, opened, variable)
            if checked is None:
                checked = self._by_full_reader(number, opened, variable)
        if checked.field:
            file_name = opened.file.name
            self.template.compare_units(file_name, variable.name, checked.units, variable.expected)
        return GranuleField(opened.file, checked.field, opened.steps)

    def leave(self, number: int) -> None:
        """Free a granule's header after a read, so that memory does not grow with each."""
        if opened := self._opened.get(number):
            opened.file.shrink()

    def _open(self, number: int) -> _OpenedGranule | None:
        """Open a granule, unless it is open already. Return None for a gap."""
        location = self.locations[number]
        if location is None:
            return None
        opened = self._opened.get(number)
        # Fields that the full reader found are stale once their file has been replaced.
        if opened and (not opened.fields or opened.file.is_current()):
            return opened
        try:
            file = location.open()
        except MissingGranuleError as error:
            if number in self._seen or location.is_known_to_exist:
                raise MissingGranuleError(
                    f"{error.problem} It was there when the series was opened, so it is not taken "
                    "for a gap.",
                    advice=advice_without_filling(error),
                ) from None
            if self.fills_gaps and is_gap(location, error):
                return None
            raise
        opened = _OpenedGranule(file)
        self._seen.add(number)
        self._opened[number] = opened
        return opened

    def _as_twin(
        self, number: int, opened: _OpenedGranule, variable: SeriesVariable
    ) -> _CheckedField | None:
        """Find a field without decoding the header. Return None if the granule is no twin."""
        source = opened.file
        if not isinstance(source, Source):
            return None
        self._remember_end_granule(variable)
        # The header that matched for another variable is tried first.
        for header in sorted(self._headers, key=lambda header: header is not opened.twin_of):
            stored_name = header.stored_names.get(variable.name)
            if not stored_name:
                continue
            with suppress(*_NOT_A_TWIN):
                if header is not opened.twin_of:
                    twin = header.granule.twin(header.known.read(source), self.hint)
                    header.check_grid(twin)
                    opened.steps = self._checked_times(number, twin)
                    opened.twin_of = header
                # The field is the decoded one in all but the places of its chunks.
                storage, decoded = header.known.field(source, stored_name)
                moved = decoded.field.stored_in(storage) if decoded.field else None
                return _CheckedField(moved, decoded.units)
        return None

    def _by_full_reader(
        self, number: int, opened: _OpenedGranule, variable: SeriesVariable
    ) -> _CheckedField:
        """Decode a granule's header, and check the variable and the other wanted ones with it."""

        def check(granule: Granule) -> _CheckedField:
            self.template.check_grid(granule)
            opened.steps = self._checked_times(number, granule)
            return self._checked_field(granule, variable, number)

        others = [other for other in self.wanted if other.name != variable.name]
        names = [name for each in (variable, *others) for name in each.stored_names]
        try:
            granule = granule_of_series(opened.file, self.hint, values_focus(names))
            checked = check(granule)
        except (GranuleMismatchError, BadFileError):
            # An unusual file may need its whole header to be understood.
            granule = granule_of_series(opened.file, self.hint, None)
            checked = check(granule)

        fields = {variable.name: checked}
        for other in others:
            with suppress(GeosError):  # Its faults are reported when it is read itself.
                fields[other.name] = self._checked_field(granule, other, number)
        opened.fields = (opened.fields or {}) | fields
        if isinstance(opened.file, Source):
            self._remember_header(opened.file, granule, fields)
        return checked

    def _checked_times(self, number: int, granule: Granule) -> Array | None:
        """Check a granule's forecast run and times, and return where its steps are."""
        if self.init is not None and granule.forecast_start not in (None, self.init):
            raise self.template.mismatch(granule, "forecast run", granule.forecast_start, self.init)
        expected = self.stamps[self.splits[number] : self.splits[number + 1]]
        return self.template.match_times(granule, expected, self.fills_gaps)

    def _checked_field(
        self, granule: Granule, variable: SeriesVariable, number: int | None
    ) -> _CheckedField:
        """Check one field. Given the granule's `number`, its date may excuse a missing field."""
        name = find_name(granule.raw.variables, *variable.stored_names)
        if name is None and number is not None:
            # A forecast has the variables of the day on which it was run.
            made = self.stamps[self.splits[number]] if self.init is None else self.init
            if may_lack(variable.listed, made):
                return _CheckedField(None)
        self.template.check_grid(granule, variable.expected.dims if name else ())
        name = name or variable.name
        found = self.template.checked_field(granule, name, variable.expected)
        return _CheckedField(found, units_of(granule, name))

    def _remember_end_granule(self, variable: SeriesVariable) -> None:
        """Use the header that opening decoded, so that even the first granule read is a twin."""
        end = self._end
        if end is None or variable.name in end.tried:
            return
        with lock_for((id(self), "end")):
            if variable.name in end.tried:  # Another thread got there first.
                return
            with suppress(GeosError):
                checked = self._checked_field(end.granule, variable, None)
                self._remember_header(end.source, end.granule, {variable.name: checked})
            end.tried.add(variable.name)

    def _remember_header(
        self, source: Source, granule: Granule, fields: dict[str, _CheckedField]
    ) -> None:
        """Keep a checked granule's header and fields, so that its twins can be recognised."""
        axes = granule.own_coordinates
        if not axes:
            # Its coordinates rest on more than a comparison of headers would see.
            return
        with suppress(*_NOT_A_TWIN):
            known = KnownHeader[_CheckedField](
                source, granule.raw, axes, granule.axes["time"], values_focus(())
            )
            header = next((each for each in self._headers if each.known.is_like(known)), None)
            if header is None:
                if len(self._headers) >= _MOST_DECODED_HEADERS:
                    return
                header = _DecodedHeader(known, granule, Template.of(granule))
                self._headers.append(header)
            header.check_grid(granule)
            for name, checked in fields.items():
                if checked.field:
                    with suppress(Unusual):
                        stored_name = header.known.learn(source, checked.field.raw, checked)
                        header.stored_names[name] = stored_name
