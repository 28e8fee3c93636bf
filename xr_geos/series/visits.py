"""The granules of a series. Each is opened when its values are first wanted, and checked once.

A granule that is the twin of one already checked is known by a comparison of their headers, and
then only its name and dates are left to check. Any other goes through its format's full reader.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from xr_geos.common.arrays import Array, Times
from xr_geos.common.names import find_name
from xr_geos.common.threads import turn_for
from xr_geos.conventions.granule import Granule, values_of
from xr_geos.conventions.identity import Hint
from xr_geos.conventions.values import Field
from xr_geos.errors import BadFileError, GeosError, GranuleMismatchError, MissingGranuleError
from xr_geos.formats.hdf5.structures import Unusual
from xr_geos.formats.hdf5.twins import Pattern
from xr_geos.products.model import Variable
from xr_geos.series.checks import (
    FieldForm,
    Template,
    may_lack,
    stored_names,
    units_of,
)
from xr_geos.series.gaps import advice_without_filling
from xr_geos.series.timeline import granule_of_series
from xr_geos.sources.files import Source
from xr_geos.sources.locations import Location, Opened, is_gap

# A record has a few kinds of header. Where it has more, comparing with each would cost more time.
_MOST_MODELS = 8


@dataclass(frozen=True)
class SeriesVariable:
    name: str
    form: FieldForm
    #: Its row in the tables, if it has one.
    listed: Variable | None


class _Checked(NamedTuple):
    #: None where files of that date are known not to have the variable.
    field: Field | None
    units: str | None = None


class Part(NamedTuple):
    """One variable of one granule, checked."""

    #: None for a gap.
    file: "Opened | None" = None
    #: None in a gap, and where files of that date are known not to have the variable.
    field: Field | None = None
    #: Where each step that the series expects is in the granule, or -1. None if they are the same.
    steps: Array | None = None


@dataclass
class _Model:
    """A granule that was read in full, and what was found of its fields."""

    pattern: Pattern[_Checked]
    granule: Granule
    template: Template
    #: The name under which it holds each variable that has been checked.
    stored: dict[str, str] = field(default_factory=dict)


@dataclass(slots=True)
class _Visit:
    """What is kept of a granule: so little that it is kept for all of them. It holds no file."""

    opened: Opened
    steps: Array | None = None
    #: What it has been found to be a twin of.
    model: _Model | None = None
    #: What the full reader found.
    fields: dict[str, _Checked] | None = None


@dataclass
class GranuleSeries:
    template: Template
    #: None for a granule that is missing.
    locations: Sequence[Location | None]
    stamps: Times
    #: Granule `n` holds ``stamps[splits[n]:splits[n + 1]]``.
    splits: Array
    hint: Hint | None
    init: np.datetime64 | None
    fills_gaps: bool
    #: The variables that were asked for by name. A visit for one of them is a visit for all.
    wanted: list[SeriesVariable] = field(default_factory=list)
    #: The granules that have been opened, and so cannot be gaps.
    _seen: set[int] = field(default_factory=set, repr=False)
    _visits: dict[int, _Visit] = field(default_factory=dict, repr=False)
    _models: list[_Model] = field(default_factory=list, repr=False)
    #: A granule that opening has read in full, and the variables that it has been the model for.
    _example: tuple[Source, Granule, set[str]] | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_visits": {}, "_models": [], "_example": None}

    def note_opened(self, location: Location, opened: Opened, granule: Granule) -> None:
        """Make use of what opening the series has read."""
        number = next(n for n, place in enumerate(self.locations) if place is location)
        self._seen.add(number)
        if isinstance(opened, Source):
            self._visits[number], self._example = _Visit(opened), (opened, granule, set())

    def forget(self, number: int) -> bool:
        """Have a granule opened anew when it is next read. False if it never was opened."""
        self._visits.pop(number, None)
        return number in self._seen

    def close(self) -> None:
        self._visits.clear()

    def part(self, number: int, variable: SeriesVariable) -> Part:
        with turn_for((id(self), number)):
            visit = self._visit(number)
            if visit is None:
                return Part()
            found = (visit.fields or {}).get(variable.name) or self._as_twin(
                number, visit, variable
            )
            found = found or self._in_full(number, visit, variable)
        if found.field:
            self.template.compare_units(
                visit.opened.name, variable.name, found.units, variable.form
            )
        return Part(visit.opened, found.field, visit.steps)

    def leave(self, number: int) -> None:
        """After a read, so that memory does not grow with the header of every granule."""
        if visit := self._visits.get(number):
            visit.opened.shrink()

    def _visit(self, number: int) -> _Visit | None:
        """None for a gap."""
        location, visit = self.locations[number], self._visits.get(number)
        if location is None or (visit and (not visit.fields or visit.opened.is_current())):
            return visit
        try:
            opened = location.open()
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
        self._seen.add(number)
        visit = self._visits[number] = _Visit(opened)
        return visit

    def _as_twin(self, number: int, visit: _Visit, variable: SeriesVariable) -> _Checked | None:
        source = visit.opened
        if not isinstance(source, Source):
            return None
        self._learn_from_example(variable)
        for model in sorted(self._models, key=lambda model: model is not visit.model):
            if not (stored := model.stored.get(variable.name)):
                continue
            # If anything is amiss, the full reader will say what.
            with suppress(Unusual, GranuleMismatchError, BadFileError):
                if model is not visit.model:
                    twin = model.granule.twin(model.pattern.read(source), self.hint)
                    model.template.check_grid(twin, tuple(model.template.axes))
                    visit.steps, visit.model = self._checked_times(number, twin), model
                storage, (like, units) = model.pattern.field(source, stored)
                return _Checked(like and like.stored_in(storage), units)
        return None

    def _in_full(self, number: int, visit: _Visit, variable: SeriesVariable) -> _Checked:
        def checked(granule: Granule) -> _Checked:
            self.template.check_grid(granule)
            visit.steps = self._checked_times(number, granule)
            return self._checked_field(granule, variable, number)

        opened = visit.opened
        others = [other for other in self.wanted if other.name != variable.name]
        names = [name for v in (variable, *others) for name in stored_names(v.name, v.listed)]
        try:
            found = checked(granule := granule_of_series(opened, self.hint, values_of(names)))
        except (GranuleMismatchError, BadFileError):
            # An unusual file may need its whole header to be understood.
            found = checked(granule := granule_of_series(opened, self.hint, None))
        fields = {variable.name: found}
        for other in others:
            with suppress(GeosError):  # Its faults are reported when it is read itself.
                fields[other.name] = self._checked_field(granule, other, number)
        visit.fields = (visit.fields or {}) | fields
        if isinstance(opened, Source):
            self._learn(opened, granule, fields)
        return found

    def _checked_times(self, number: int, granule: Granule) -> Array | None:
        if self.init is not None and granule.forecast_start not in (None, self.init):
            raise self.template.mismatch(granule, "forecast run", granule.forecast_start, self.init)
        wanted = self.stamps[self.splits[number] : self.splits[number + 1]]
        return self.template.match_times(granule, wanted, self.fills_gaps)

    def _checked_field(
        self, granule: Granule, variable: SeriesVariable, number: int | None
    ) -> _Checked:
        name = find_name(granule.raw.variables, *stored_names(variable.name, variable.listed))
        if name is None and number is not None:
            made = self.stamps[self.splits[number]] if self.init is None else self.init
            if may_lack(variable.listed, made):
                return _Checked(None)
        self.template.check_grid(granule, variable.form.dims if name else ())
        name = name or variable.name
        found = self.template.checked_field(granule, name, variable.form)
        return _Checked(found, units_of(granule, name))

    def _learn_from_example(self, variable: SeriesVariable) -> None:
        if self._example is None or variable.name in self._example[2]:
            return
        source, granule, tried = self._example
        with turn_for((id(self), "example")):
            if variable.name not in tried:
                with suppress(GeosError):
                    found = self._checked_field(granule, variable, None)
                    self._learn(source, granule, {variable.name: found})
                tried.add(variable.name)

    def _learn(self, source: Source, granule: Granule, fields: dict[str, _Checked]) -> None:
        """Make a checked granule the model for its twins, if its header shows all that it is."""
        if not (axes := granule.own_coordinates):
            return
        with suppress(Unusual, GranuleMismatchError, BadFileError):
            pattern = Pattern[_Checked](
                source, granule.raw, axes, granule.axes["time"], values_of(())
            )
            model = next((known for known in self._models if known.pattern.is_like(pattern)), None)
            if model is None and len(self._models) < _MOST_MODELS:
                self._models.append(model := _Model(pattern, granule, Template.of(granule)))
            if model is None:
                return
            model.template.check_grid(granule, tuple(model.template.axes))
            for name, found in fields.items():
                if found.field:
                    with suppress(Unusual):
                        model.stored[name] = model.pattern.learn(source, found.field.raw, found)
