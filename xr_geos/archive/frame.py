"""What every granule of a series must share, and the check that one does."""

from dataclasses import dataclass

import numpy as np

from xr_geos.conventions.granule import Granule
from xr_geos.conventions.scalar_time import with_time_axis
from xr_geos.errors import GranuleMismatchError
from xr_geos.formats.raw import Array, RawFile
from xr_geos.products.calendar import Times
from xr_geos.products.model import Collection


@dataclass(frozen=True)
class Expectation:
    """The collection that a series' files are taken for, if one is."""

    collection: Collection | None
    #: Whether that holds whatever they say, or only where they have lost their identity.
    overrides: bool = False

    def granule(self, raw: RawFile) -> Granule:
        given = self.collection if self.overrides else None
        return Granule(with_time_axis(raw), given, assumed=self.collection)


@dataclass(frozen=True)
class Frame:
    #: The file that it was taken from.
    origin: str
    esdt: str | None
    #: Each axis but time, by its decoded name: the kind of level, if it is one, and the values.
    axes: dict[str, tuple[str | None, Array]]

    @classmethod
    def of(cls, granule: Granule) -> "Frame":
        axes: dict[str, tuple[str | None, Array]] = {
            axis: (None, values) for axis, values in granule.degrees.items()
        }
        for name, levels in granule.levels.items():
            axes[granule.renames[name]] = levels.kind, levels.values
        collection = granule.identity.collection
        return cls(granule.raw.name, collection.esdt if collection else None, axes)

    def check(self, granule: Granule, dims: tuple[str, ...] = ()) -> None:
        """Raise unless the granule has this collection, and the coordinates that `dims` need."""
        other = Frame.of(granule)
        if other.esdt != self.esdt:
            unknown = "no known collection"
            raise self.mismatch(
                other.origin, "collection", other.esdt or unknown, self.esdt or unknown
            )
        # A file saved at one point or level has those values, though no field has the dimensions.
        single = [a for axes in (self.axes, other.axes) for a, (_, v) in axes.items() if not v.ndim]
        for axis in {"lat", "lon", *single, *dims, *(self.axes.keys() & other.axes.keys())}:
            ours, theirs = self.axes.get(axis), other.axes.get(axis)
            if ours is None and theirs is None:
                continue
            if not (
                ours and theirs and ours[0] == theirs[0] and np.array_equal(ours[1], theirs[1])
            ):
                what = "level set" if axis.startswith("lev") else f"grid ({axis})"
                raise self.mismatch(other.origin, what, *_contrast(theirs, ours))

    def mismatch(self, file: str, what: str, theirs: object, ours: object) -> GranuleMismatchError:
        return GranuleMismatchError(
            f"{file} has a different {what}: {theirs}, where the series has {ours} (as in "
            f"{self.origin}). Replace that file with a matching one, or leave its date out."
        )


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
