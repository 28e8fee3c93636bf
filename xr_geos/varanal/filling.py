"""Takes a quantity from the first source that has it, and fills its holes from the next ones."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_geos.varanal.constraint_readers import ConstraintReader
from xr_geos.varanal.fields import describe, describe_first
from xr_geos.varanal.grid import StaggeredGrid
from xr_geos.varanal.layout import field_on
from xr_geos.varanal.physics import Array, Mask

_MOST_CELLS_NAMED = 20


class Offer(NamedTuple):
    """One source's values of a quantity, as (time, [level,] lat, lon) with NaN for holes."""

    reader: ConstraintReader
    values: Array


@dataclass(frozen=True, eq=False)
class Filled:
    """A quantity that is put together from several sources."""

    values: Array
    #: The sources that were read, in order, each with the places that it gave.
    taken: dict[ConstraintReader, Mask]


@dataclass(eq=False)
class FillRecord:
    """Where quantities were filled from a later source, and from which."""

    #: (time, lat, lon) for each quantity that was filled anywhere.
    places: dict[str, Mask] = field(default_factory=dict)
    sources: dict[str, list[str]] = field(default_factory=dict)

    def add(self, quantity: str, filled: Filled) -> None:
        for position, (reader, taken) in enumerate(filled.taken.items()):
            if taken.ndim == 4:
                taken = np.asarray(taken.any(axis=1))
            if position == 0:
                # The first source may itself have been put together by `grid_observations`.
                taken = taken & reader.filled_before(quantity)
            if taken.any():
                self.places[quantity] = self.places.get(quantity, False) | taken
                self.sources.setdefault(quantity, []).append(reader.numbered_name)


def offers_of(readers: Sequence[ConstraintReader], quantity: str) -> Iterator[Offer]:
    """Read `quantity` from each reader that has it, but only when it is asked for."""
    for reader in readers:
        if reader.has(quantity):
            yield Offer(reader, reader.read(quantity))


def fill(offers: Iterable[Offer], is_needed: Mask | bool = True) -> Filled | None:
    """Take each value from the first offer that has it. Return None if there are no offers."""
    values = None
    taken = {}
    for offer in offers:
        if values is None:
            values = np.full(offer.values.shape, np.nan)
        is_taken = np.isnan(values) & ~np.isnan(offer.values) & is_needed
        values[is_taken] = offer.values[is_taken]
        taken[offer.reader] = is_taken
        if not (np.isnan(values) & is_needed).any():
            break
    return None if values is None else Filled(values, taken)


def describe_holes(grid: StaggeredGrid, is_hole: Mask) -> str:
    """Say where the first of the holes is, and name the cells if it is not the only one."""
    first = describe_first(is_hole, field_on(grid, is_hole.astype(np.float64)))
    rows, columns = np.nonzero(is_hole.reshape(-1, *grid.shape).any(axis=0))
    if len(rows) == 1:
        return first
    if len(rows) == grid.lat.size * grid.lon.size:
        return f"{first}, in all {len(rows)} cells"
    cells = [
        f"({describe({'lat': lat, 'lon': lon})})"
        for lat, lon in zip(grid.lat[rows], grid.lon[columns], strict=True)
    ]
    named = ", ".join(cells[:_MOST_CELLS_NAMED])
    if len(cells) > _MOST_CELLS_NAMED:
        named += f" and {len(cells) - _MOST_CELLS_NAMED} more"
    return f"{first}, in the cells {named}"


def fill_flags(records: Sequence[FillRecord], average: bool) -> dict[str, xr.Variable]:
    """Make a variable for each quantity that was filled, from the records of an ensemble's members.

    With `average` it is the share of the members that were filled. Otherwise it is along `member`.
    """
    examples = {name: mask for record in records for name, mask in record.places.items()}
    flags = {}
    for quantity, example in examples.items():
        nowhere = np.zeros_like(example)
        masks = [record.places.get(quantity, nowhere) for record in records]
        sources = [name for record in records for name in record.sources.get(quantity, ())]
        attrs = {
            "long_name": f"1 where the first source had no {quantity}, and a later one gave it",
            "units": "1",
            "filled_from": "; ".join(dict.fromkeys(sources)),
        }
        flag = xr.Variable(("member", "time", "lat", "lon"), np.array(masks, np.float32), attrs)
        flags[f"{quantity}_filled"] = flag.mean("member", keep_attrs=True) if average else flag
    return flags
