"""Whether a granule fits: the name that it has, and the series that it is part of.

Opening, reading, ensembles, downloads and `xr-geos check` all make their checks here.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xr_geos.common.arrays import Array, Times
from xr_geos.common.constants import CUBE_DIMS
from xr_geos.conventions.attributes import field_units
from xr_geos.conventions.granule import Granule
from xr_geos.conventions.space import coordinate_variable
from xr_geos.conventions.values import Field
from xr_geos.errors import GranuleMismatchError, warn
from xr_geos.products.calendar import is_within
from xr_geos.products.model import Collection, Variable

_UNKNOWN = "no known collection"


class MisnamedError(GranuleMismatchError):
    """A file holds other times than its name says."""


def check_collection(granule: Granule, named: Collection | None) -> None:
    found = granule.identity.collection
    if named and found != named:
        raise GranuleMismatchError(
            f"{granule.raw.name} is not what its name says. It is of a different collection: "
            f"{found.esdt if found else _UNKNOWN}, not {named.esdt}. It was misnamed or merged; "
            "replace it, or check root."
        )


def check_date(
    file: str, stamps: Times | None, collection: Collection, start: np.datetime64 | None
) -> None:
    """`start` is the time in the file's name."""
    if start is None or stamps is None or not collection.has_dated_files:
        return
    if not is_within(collection, start, stamps):
        raise MisnamedError(
            f"{file} is not what its name says. It has a different time axis: "
            f"{describe_times(stamps)}. Replace it, or open renamed and merged files with "
            "xr_geos.open_granules."
        )


@dataclass(frozen=True)
class FieldForm:
    """What a variable must be like in every granule. Its length in time is not compared."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    units: str | None


@dataclass(frozen=True)
class Template:
    """What every granule of a series must share, as one of them has it."""

    #: The file that it was taken from.
    origin: str
    esdt: str | None
    #: Each axis but time, by its decoded name: the kind of level, if it is one, and the values.
    axes: dict[str, tuple[str | None, Array]]

    @classmethod
    def of(cls, granule: Granule) -> "Template":
        axes: dict[str, tuple[str | None, Array]] = {
            axis: (None, values) for axis, values in granule.degrees.items()
        }
        for name, levels in granule.levels.items():
            axes[granule.renames[name]] = levels.kind, levels.values
        for name in CUBE_DIMS if "nf" in granule.raw.sizes else ():
            # The degrees along one face are enough to show a stretched or turned cube.
            if stored := coordinate_variable(granule.raw, name):
                axes[name] = None, stored.values()
        collection = granule.identity.collection
        return cls(granule.raw.name, collection.esdt if collection else None, axes)

    def check_grid(self, granule: Granule, dims: tuple[str, ...] = ()) -> None:
        """Raise unless the granule has this collection, and the coordinates that `dims` need."""
        other = Template.of(granule)
        if other.esdt != self.esdt:
            raise self.mismatch(
                granule, "collection", other.esdt or _UNKNOWN, self.esdt or _UNKNOWN
            )
        # A file saved at one point or level has those values, though no field has the dimensions.
        single = [a for axes in (self.axes, other.axes) for a, (_, v) in axes.items() if not v.ndim]
        for axis in {"lat", "lon", *single, *dims, *(self.axes.keys() & other.axes.keys())}:
            ours, theirs = self.axes.get(axis), other.axes.get(axis)
            if ours is None and theirs is None:
                continue
            if not (
                ours
                and theirs
                and ours[0] == theirs[0]
                and (ours[1] is theirs[1] or np.array_equal(ours[1], theirs[1]))
            ):
                what = "level set" if axis.startswith("lev") else f"grid ({axis})"
                raise self.mismatch(granule, what, *_contrast(theirs, ours))

    def match_times(self, granule: Granule, wanted: Times, fills_gaps: bool) -> Array | None:
        """Where each of the `wanted` stamps is in the granule, or -1. None if it has just those."""
        stamps = granule.stamps
        if stamps is not None and np.array_equal(stamps, wanted):
            return None
        if stamps is None or stamps.ndim != 1 or not np.isin(stamps, wanted).all():
            raise self.mismatch(
                granule, "time axis", describe_times(stamps), describe_times(wanted)
            )
        steps = np.full(len(wanted), -1)
        steps[np.searchsorted(wanted, stamps)] = np.arange(len(stamps))
        if (steps < 0).any() and not fills_gaps:
            raise GranuleMismatchError(
                f"{granule.raw.name} has a different time axis: only {describe_times(stamps)}, of "
                f'the {describe_times(wanted)} of a whole granule. Pass missing="nan" to fill them.'
            )
        return steps

    def checked_field(self, granule: Granule, name: str, form: FieldForm) -> Field:
        def layout(array: Field | FieldForm) -> list[str]:
            pairs = zip(array.dims, array.shape, strict=True)
            return [dim if dim == "time" else f"{dim}={length}" for dim, length in pairs]

        if name not in granule.raw.variables:
            raise GranuleMismatchError(
                f"{granule.raw.name} has no variable {name}, which other granules of the series "
                "have. Replace that file, or choose with variables= those that all of them have."
            )
        field = granule.field(name)
        if layout(field) != layout(form):
            raise self.mismatch(granule, f"grid for {name}", layout(field), layout(form))
        if not np.can_cast(field.dtype, form.dtype):
            raise self.mismatch(granule, f"type for {name}", field.dtype, form.dtype)
        units = units_of(granule, name)
        if units and form.units and units != form.units:
            raise self.mismatch(granule, f"unit for {name}", units, form.units)
        return field

    def compare_units(self, file: str, name: str, units: str | None, form: FieldForm) -> None:
        """Warn if one of them has none. `checked_field` has refused those that differ."""
        if units != form.units:
            warn(
                f"{name} has {units or 'no units'} in {file}, but "
                f"{form.units or 'no units'} in {self.origin}. If one of them was converted, the "
                "series mixes units: check their values."
            )

    def mismatch(
        self, granule: Granule, what: str, theirs: object, ours: object
    ) -> GranuleMismatchError:
        return GranuleMismatchError(
            f"{granule.raw.name} has a different {what}: {theirs}, where the series has {ours} (as "
            f"in {self.origin}). Replace that file with a matching one, or leave its date out."
        )


def units_of(granule: Granule, name: str) -> str | None:
    stored = granule.raw.variables[name].attrs.get("units")
    return field_units(name, stored, granule.identity.collection)


def describe_times(stamps: Times | None) -> str:
    if stamps is None or not stamps.size:
        return "no times"
    first, last = (str(stamp.astype("M8[m]")) for stamp in stamps.ravel()[[0, -1]])
    return first if stamps.size == 1 else f"{stamps.size} steps from {first} to {last}"


def _contrast(*axes: tuple[str | None, Array] | None) -> list[str]:
    words = [
        "none"
        if axis is None or not axis[1].size
        else f"{axis[1].size} {axis[0] or 'grid'} values "
        f"from {axis[1].flat[0]:g} to {axis[1].flat[-1]:g}"
        for axis in axes
    ]
    return words if words[0] != words[1] else [f"{words[0]}, spaced otherwise", words[1]]


def stored_names(name: str, listed: Variable | None) -> tuple[str, ...]:
    """Every name under which a granule may hold the variable. `listed` is its row in the tables."""
    known = (listed.name, listed.former_name) if listed else ()
    return tuple(dict.fromkeys(filter(None, (name, *known))))


def may_lack(listed: Variable | None, time: np.datetime64) -> bool:
    """Whether files of that time are known not to have it. A day of change counts as both."""
    if listed is None:
        return False
    day = time.astype("M8[D]").item()
    return bool(
        (listed.added and day <= listed.added) or (listed.removed and day >= listed.removed)
    )
