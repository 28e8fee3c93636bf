"""Whether a granule fits: the name that it has, and the series that it is part of.

Opening, reading, ensembles, downloads and `xr-geos check` all make their checks here.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xr_geos.common.arrays import Array, Times
from xr_geos.common.constants import CUBE_DIMS
from xr_geos.common.intervals import time_methods
from xr_geos.conventions.attributes import field_units
from xr_geos.conventions.averaging import cell_methods
from xr_geos.conventions.field_history import arithmetic_on, methods_after
from xr_geos.conventions.granule import Granule
from xr_geos.conventions.history import operations_on
from xr_geos.conventions.operations import Operation
from xr_geos.conventions.space import coordinate_variable
from xr_geos.conventions.values import Field
from xr_geos.errors import Advice, GranuleMismatchError, Option, warn
from xr_geos.products.calendar import is_within
from xr_geos.products.model import Collection, Variable
from xr_geos.series.gaps import FILL_WITH_NAN

#: Stands for the position of a time step that a granule lacks.
NO_STEP = -1

_UNKNOWN = "no known collection"
_USUAL_METHODS = "the usual ones"


class MisnamedError(GranuleMismatchError):
    """A file holds other times than its name says."""


def check_collection(granule: Granule, named: Collection | None) -> None:
    """Refuse a granule whose contents are not of the collection that it is `named` for."""
    found = granule.identity.collection
    if named and found != named:
        raise GranuleMismatchError(
            f"{granule.raw.name} is not what its name says. It is of a different collection: "
            f"{found.esdt if found else _UNKNOWN}, not {named.esdt}.",
            advice=["It was misnamed or merged; replace it, or check root."],
        )


def check_date(
    file: str, stamps: Times | None, collection: Collection, start: np.datetime64 | None
) -> None:
    """Refuse a file whose stamps do not belong to `start`, the time in its name."""
    if start is None or stamps is None or not collection.has_dated_files:
        return
    if not is_within(collection, start, stamps):
        raise MisnamedError(
            f"{file} is not what its name says. It has a different time axis: "
            f"{describe_times(stamps)}.",
            advice=["Replace it, or open renamed and merged files with xr_geos.open_granules."],
        )


@dataclass(frozen=True)
class ExpectedField:
    """What a variable must be like in every granule. Its length in time is not compared."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    units: str | None


class AxisValues(NamedTuple):
    """A coordinate other than time."""

    #: "pressure", "layer" or "edge" for a vertical axis, and None for a horizontal one.
    kind: str | None
    values: Array


@dataclass(frozen=True)
class Template:
    """What every granule of a series must share, as one of them has it."""

    #: The name of the file that it was taken from.
    origin: str
    esdt: str | None
    #: Each axis but time, by its decoded name.
    axes: dict[str, AxisValues]
    #: Whether its steps stand for what its cadence implies, and so the series' are taken to.
    follows_cadence: bool
    #: For each variable, as `_time_methods` gives them.
    time_methods: dict[str, str]
    #: What CDO and NCO have done to it.
    operations: tuple[Operation, ...]

    @classmethod
    def of(cls, granule: Granule) -> "Template":
        return cls(
            origin=granule.raw.name,
            esdt=_esdt_of(granule),
            axes=_axes_of(granule),
            follows_cadence=bool(granule.identity.cadence) and not granule.departs_from_cadence,
            time_methods={name: _time_methods(granule, name) for name in granule.raw.variables},
            operations=operations_on(granule.raw),
        )

    def check_grid(self, granule: Granule, dims: tuple[str, ...] = ()) -> None:
        """Refuse a granule of another collection, or with other coordinates.

        The granule may lack an axis, such as the levels, unless that is among `dims`.
        """
        esdt = _esdt_of(granule)
        if esdt != self.esdt:
            raise self.mismatch(granule, "collection", esdt or _UNKNOWN, self.esdt or _UNKNOWN)
        axes = _axes_of(granule)
        # A file saved at one point or level has those values, though no field has the dimensions.
        scalars = [*_scalar_axes(self.axes), *_scalar_axes(axes)]
        in_both = self.axes.keys() & axes.keys()
        for name in sorted({"lat", "lon", *scalars, *dims, *in_both}):
            ours = self.axes.get(name)
            theirs = axes.get(name)
            if not _is_same_axis(ours, theirs):
                raise self._axis_mismatch(granule, name, theirs, ours)

    def check_intervals(self, granule: Granule) -> None:
        """Refuse a granule whose steps are not known to stand for what the series' do."""
        if self.follows_cadence and granule.departs_from_cadence:
            raise mixed_intervals(granule.raw.name, self.origin)

    def match_times(self, granule: Granule, wanted: Times, fills_gaps: bool) -> Array | None:
        """Find the position of each `wanted` stamp in the granule, or `NO_STEP`.

        Return None in the usual case, that the granule has just those stamps in that order.
        """
        stamps = granule.stamps
        if stamps is not None and np.array_equal(stamps, wanted):
            return None
        if stamps is None or stamps.ndim != 1 or not np.isin(stamps, wanted).all():
            raise self.mismatch(
                granule, "time axis", describe_times(stamps), describe_times(wanted)
            )
        steps = np.full(len(wanted), NO_STEP)
        steps[np.searchsorted(wanted, stamps)] = np.arange(len(stamps))
        if (steps == NO_STEP).any() and not fills_gaps:
            raise GranuleMismatchError(
                f"{granule.raw.name} has a different time axis: only {describe_times(stamps)}, of "
                f"the {describe_times(wanted)} of a whole granule.",
                advice=[Advice("Pass ", FILL_WITH_NAN, " to fill them.")],
            )
        return steps

    def checked_field(self, granule: Granule, name: str, expected: ExpectedField) -> Field:
        """Return a field of the granule, if its dimensions, type and units fit the series."""
        if name not in granule.raw.variables:
            raise GranuleMismatchError(
                f"{granule.raw.name} has no variable {name}, which other granules of the series "
                "have.",
                advice=[
                    "Replace that file.",
                    Advice("Or choose with ", Option("variables"), " those that all of them have."),
                ],
            )
        field = granule.field(name)
        if _dimensions(field) != _dimensions(expected):
            raise self.mismatch(
                granule, f"grid for {name}", _dimensions(field), _dimensions(expected)
            )
        if not np.can_cast(field.dtype, expected.dtype):
            raise self.mismatch(granule, f"type for {name}", field.dtype, expected.dtype)
        units = units_of(granule, name)
        if units and expected.units and units != expected.units:
            raise self.mismatch(granule, f"unit for {name}", units, expected.units)
        methods = _time_methods(granule, name)
        if methods != self.time_methods.get(name, methods):
            raise self.mismatch(
                granule, f"cell_methods for {name}", methods, self.time_methods[name]
            )
        self._compare_arithmetic(granule, name)
        return field

    def compare_units(
        self, file: str, name: str, units: str | None, expected: ExpectedField
    ) -> None:
        """Warn if only one of the file and the series has units.

        Where both have units and these differ, `checked_field` has refused the file.
        """
        if units != expected.units:
            warn(
                f"{name} has {units or 'no units'} in {file}, but "
                f"{expected.units or 'no units'} in {self.origin}.",
                advice=[
                    "If one of them was converted, the series mixes units: check their values."
                ],
            )

    def mismatch(
        self, granule: Granule, what: str, theirs: object, ours: object
    ) -> GranuleMismatchError:
        """Make the error for a granule that has `theirs` where the series has `ours`."""
        return GranuleMismatchError(
            f"{granule.raw.name} has a different {what}: {theirs}, where the series has {ours} (as "
            f"in {self.origin}).",
            advice=["Replace that file with a matching one, or leave its date out."],
        )

    def _compare_arithmetic(self, granule: Granule, name: str) -> None:
        """Warn if a tool has changed a field's values in the granule, but not so in the series."""
        theirs = arithmetic_on(name, operations_on(granule.raw))
        ours = arithmetic_on(name, self.operations)
        if theirs != ours:
            warn(
                f"{name} was changed by {theirs or 'no arithmetic'} in {granule.raw.name}, but by "
                f"{ours or 'no arithmetic'} in {self.origin}.",
                advice=["The series may mix units: check their values."],
            )

    def _axis_mismatch(
        self, granule: Granule, name: str, theirs: AxisValues | None, ours: AxisValues | None
    ) -> GranuleMismatchError:
        what = "level set" if name.startswith("lev") else f"grid ({name})"
        their_text = _describe_axis(theirs)
        our_text = _describe_axis(ours)
        if their_text == our_text:
            their_text += ", spaced otherwise"
        return self.mismatch(granule, what, their_text, our_text)


def mixed_intervals(departing: str, following: str) -> GranuleMismatchError:
    """Make the error for two files, of which only one has the intervals of its cadence."""
    return GranuleMismatchError(
        f"{departing} has different time intervals from {following}. Its stamps, bounds, "
        "cell_methods or history show that its steps are no longer the collection's own.",
        advice=["Replace that file with a matching one, or open the two kinds apart."],
    )


def units_of(granule: Granule, name: str) -> str | None:
    """Return a field's units as the decoded dataset spells them."""
    stored = granule.raw.variables[name].attrs.get("units")
    return field_units(name, stored, granule.identity.collection)


def describe_times(stamps: Times | None) -> str:
    """Describe a time axis for a message, by its length and its ends."""
    if stamps is None or not stamps.size:
        return "no times"
    first, last = stamps.ravel()[[0, -1]].astype("M8[m]")
    return str(first) if stamps.size == 1 else f"{stamps.size} steps from {first} to {last}"


def stored_names(name: str, listed: Variable | None) -> tuple[str, ...]:
    """List the names under which a granule may hold a variable, given its row in the tables."""
    names = [name]
    if listed:
        names.append(listed.name)
        if listed.former_name:
            names.append(listed.former_name)
    return tuple(dict.fromkeys(names))


def may_lack(listed: Variable | None, time: np.datetime64) -> bool:
    """Whether the tables allow a file of that time to lack the variable.

    On the day that a variable was added or removed, some files have it and some do not.
    """
    if listed is None:
        return False
    day = time.astype("M8[D]").item()
    is_too_early = listed.added is not None and day <= listed.added
    is_too_late = listed.removed is not None and day >= listed.removed
    return bool(is_too_early or is_too_late)


def _esdt_of(granule: Granule) -> str | None:
    collection = granule.identity.collection
    return collection.esdt if collection else None


def _axes_of(granule: Granule) -> dict[str, AxisValues]:
    axes = {name: AxisValues(None, values) for name, values in granule.degrees.items()}
    for name, levels in granule.levels.items():
        axes[granule.renames[name]] = AxisValues(levels.kind, levels.values)
    is_cubed_sphere = "nf" in granule.raw.sizes
    if is_cubed_sphere:
        # The degrees along one face are enough to show a stretched or turned cube.
        for name in CUBE_DIMS:
            if stored := coordinate_variable(granule.raw, name):
                axes[name] = AxisValues(None, stored.values())
    return axes


def _scalar_axes(axes: dict[str, AxisValues]) -> list[str]:
    return [name for name, axis in axes.items() if axis.values.ndim == 0]


def _time_methods(granule: Granule, name: str) -> str:
    """Say how a variable was reduced over time, where that is not the usual way of its cadence."""
    variable = granule.raw.variables[name]
    stated = str(variable.attrs.get("cell_methods", ""))
    operations = operations_on(granule.raw)
    # `ncrcat` calls `time` itself a mean, though it only joins files.
    if variable.dims == (name,) or not (stated or operations):
        return _USUAL_METHODS
    cadence = granule.identity.cadence
    usual = cell_methods(cadence, name, granule.identity.named_collection) if cadence else None
    methods = time_methods(methods_after(operations, stated, usual or "", is_monthly=False))
    if methods in ([], ["point"], time_methods(usual or "")):
        return _USUAL_METHODS
    return " then ".join(methods)


def _is_same_axis(ours: AxisValues | None, theirs: AxisValues | None) -> bool:
    if ours is None or theirs is None:
        return ours is None and theirs is None
    if ours.kind != theirs.kind:
        return False
    # Twins share their coordinate arrays, which saves comparing the values for each granule.
    return ours.values is theirs.values or np.array_equal(ours.values, theirs.values)


def _describe_axis(axis: AxisValues | None) -> str:
    if axis is None or not axis.values.size:
        return "none"
    values = axis.values.ravel()
    return f"{values.size} {axis.kind or 'grid'} values from {values[0]:g} to {values[-1]:g}"


def _dimensions(field: Field | ExpectedField) -> list[str]:
    """List a field's dimensions with their lengths, apart from that of time."""
    pairs = zip(field.dims, field.shape, strict=True)
    return [dim if dim == "time" else f"{dim}={length}" for dim, length in pairs]
