"""Which variables a series has: those asked for by any of their names, stored or derived."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import xarray as xr

from xr_geos.analysis.derived import derive
from xr_geos.common.arrays import Times
from xr_geos.common.names import find_name
from xr_geos.errors import warn
from xr_geos.products import registry
from xr_geos.products.derived import find_derived
from xr_geos.products.model import Collection


@dataclass(frozen=True)
class Choice:
    #: What the dataset is to hold, in order.
    names: list[str]
    derived: list[str]
    #: What is to be read for them.
    stored: list[str]

    def finished(self, dataset: xr.Dataset) -> xr.Dataset:
        """From a dataset of the stored variables."""
        if not self.derived:
            return dataset
        whole = derive(dataset, self.derived)
        return whole.drop_vars(list(whole.data_vars)).assign(
            {n: whole.variables[n] for n in self.names}
        )


def choose(
    available: Mapping[str, object], wanted: Sequence[str] | None, collection: Collection | None
) -> Choice:
    """What `wanted` means among the `available` names. Any case and former names will do."""
    if wanted is None:
        return Choice(list(available), [], list(available))

    def stored_as(name: str) -> str | None:
        listed = registry.find_variable(collection, name)
        return find_name(available, name, listed.name if listed else name)

    names, derived, inputs = list[str](), list[str](), list[str]()
    for asked in wanted:
        name, entry = stored_as(asked), find_derived(asked)
        # GEOS FP stores a PM25, so there "pm25" names both it and the derived variable.
        is_derived = entry and (
            name is None or (asked == entry.name != name and name in entry.related)
        )
        if entry and is_derived:
            derived.append(entry.name)
            names.append(entry.name)
            inputs += filter(None, map(stored_as, entry.related))
        elif name is None:
            raise registry.unknown_variable_error(asked, available, collection)
        names += [name] if name else []
    stored = [name for name in names if name not in derived] + inputs
    return Choice(list(dict.fromkeys(names)), derived, list(dict.fromkeys(stored)))


def spellings(wanted: Sequence[str] | None, collection: Collection | None) -> list[str] | None:
    """Every name under which a file may hold the `wanted` variables, or their inputs."""
    if wanted is None:
        return None
    names = [
        *wanted,
        *(n for entry in filter(None, map(find_derived, wanted)) for n in entry.related),
    ]
    rows = filter(None, (registry.find_variable(collection, name) for name in names))
    return [*names, *(name for row in rows for name in (row.name, row.former_name) if name)]


def merged_fields(
    datasets: Sequence[xr.Dataset], collection: Collection | None
) -> dict[str, list[xr.Variable]]:
    """The fields of all `datasets` under their current names, each with its forms, latest first."""
    fields: dict[str, list[xr.Variable]] = {}
    for dataset in reversed(datasets):
        for stored in map(str, dataset.data_vars):
            listed = registry.find_variable(collection, stored)
            is_former = listed is not None and listed.name.lower() != stored.lower()
            name = listed.name if listed and is_former else stored
            fields.setdefault(name, []).append(dataset.variables[stored])
    return fields


def warn_of_redefinitions(
    names: Sequence[str], collection: Collection | None, times: Times
) -> None:
    first, last = (time.astype("M8[D]").item() for time in times[[0, -1]])
    changed: dict[tuple[object, str], list[str]] = {}
    for name in names:
        listed = registry.find_variable(collection, name)
        if listed and listed.redefined and first <= listed.redefined <= last:
            changed.setdefault((listed.redefined, listed.note), []).append(name)
    for (day, note), group in changed.items():
        warn(f"The definition of {', '.join(group)} changed on {day}, inside this span. {note}")
