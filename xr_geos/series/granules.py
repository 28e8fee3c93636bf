"""The granules of a series. Each is opened when its values are first wanted, and checked once.

Every granule goes through the same checks, wherever it stands, and whether it is read as a twin
(see `twins`) or by its format's full reader.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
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
from xr_geos.formats.hdf5.storage import Hdf5Storage
from xr_geos.formats.raw import RawFile
from xr_geos.products.model import Variable
from xr_geos.series.checks import ExpectedField, Template, may_lack, stored_names, units_of
from xr_geos.series.gaps import advice_without_filling
from xr_geos.series.outlines import granule_of_series
from xr_geos.series.twins import NOT_A_TWIN, DecodedHeader, remember_header
from xr_geos.sources.files import Source
from xr_geos.sources.locations import Location, Opened, is_gap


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


@dataclass(slots=True)
class _OpenedGranule:
    """What is kept of a granule: so little that it is kept for all of them. It holds no handle."""

    file: Opened
    steps: Array | None = None
    twin_of: DecodedHeader[_CheckedField] | None = None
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
    _headers: list[DecodedHeader[_CheckedField]] = field(default_factory=list, repr=False)
    _end: _EndGranule | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        # Another process opens the granules for itself.
        return {**vars(self), "_opened": {}, "_headers": [], "_end": None}

    @property
    def open_numbers(self) -> set[int]:
        """The granules that need not be opened again."""
        return set(self._opened)

    @property
    def latest_seen(self) -> int:
        """The last of the granules that have been opened. At first it is the series' last."""
        return max(self._seen)

    def unopened_copy(self) -> "GranuleSeries":
        """Return the same series with nothing opened, whose reads leave this one as it is."""
        return replace(self, _seen=set(), _opened={}, _headers=[], _end=None)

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
            with suppress(*NOT_A_TWIN):
                if header is opened.twin_of:
                    storage, decoded = header.known.field(source, stored_name)
                else:
                    raw, (storage, decoded) = header.known.read_with_field(source, stored_name)
                    opened.steps = self._check_twin(number, header, raw)
                    opened.twin_of = header
                # The field is the decoded one in all but the places of its chunks.
                moved = decoded.field.stored_in(storage) if decoded.field else None
                return _CheckedField(moved, decoded.units)
        return None

    def _by_full_reader(
        self, number: int, opened: _OpenedGranule, variable: SeriesVariable
    ) -> _CheckedField:
        """Decode a granule's header, and check the variable and the other wanted ones with it."""

        def check(granule: Granule) -> _CheckedField:
            opened.steps = self._check_granule(number, granule)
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

    def _check_twin(
        self, number: int, header: DecodedHeader[_CheckedField], twin: RawFile
    ) -> Array | None:
        """Make the checks of `_check_granule`, unless an earlier twin has shown their outcome."""
        without_date = None
        if self.init is None:  # The start of a forecast run does not move with the date.
            without_date = header.without_date(twin, self._stamps_of(number))
        if without_date in header.passed:
            return None
        granule = header.granule_of(twin, self.hint)
        # It must have each of the header's axes, since the header's fields will stand for its own.
        steps = self._check_granule(number, granule, tuple(header.granule.renames.values()))
        if without_date is not None and steps is None:
            header.note_passed(without_date)
        return steps

    def _check_granule(
        self, number: int, granule: Granule, dims: tuple[str, ...] = ()
    ) -> Array | None:
        """Check all of a granule but its fields, and return where its steps are.

        It must have those of the series' axes that are among `dims`.
        """
        self.template.check_grid(granule, dims)
        if self.init is not None and granule.forecast_start not in (None, self.init):
            raise self.template.mismatch(granule, "forecast run", granule.forecast_start, self.init)
        steps = self.template.match_times(granule, self._stamps_of(number), self.fills_gaps)
        self.template.check_intervals(granule)
        return steps

    def _stamps_of(self, number: int) -> Times:
        return self.stamps[self.splits[number] : self.splits[number + 1]]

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
            # A fault of that granule is reported when it is read itself.
            with suppress(GranuleMismatchError, OSError):
                checked = self._checked_field(end.granule, variable, None)
                self._remember_header(end.source, end.granule, {variable.name: checked})
            end.tried.add(variable.name)

    def _remember_header(
        self, source: Source, granule: Granule, fields: dict[str, _CheckedField]
    ) -> None:
        """Keep a checked granule's header and fields, so that its twins can be recognised."""
        header = None
        for name, checked in fields.items():
            stored = checked.field.raw if checked.field else None
            if stored is None or not isinstance(stored.storage, Hdf5Storage):
                continue
            if header is None:
                header = remember_header(self._headers, source, granule, granule.deciding_variables)
            if header is None:
                return
            with suppress(Unusual):
                header.stored_names[name] = header.known.learn(source, stored, checked)
