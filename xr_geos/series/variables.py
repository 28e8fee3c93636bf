"""Which variables a series has: those asked for by any of their names, stored or derived."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import xarray as xr

from xr_geos.analysis.derived import derive
from xr_geos.common.arrays import Times
from xr_geos.common.names import find_name, folded
from xr_geos.errors import warn
from xr_geos.products import registry
from xr_geos.products.derived import Derived, find_derived
from xr_geos.products.derived.model import related_to
from xr_geos.products.model import Collection


@dataclass(frozen=True)
class ChosenVariables:
    """The variables that a request means, as the files and the tables spell them."""

    #: What the dataset is to hold, in order.
    names: list[str]
    #: Those of `names` that are computed.
    derived: list[str]
    #: What is to be read: the rest of `names`, and the inputs of the derived variables.
    stored: list[str]

    def with_derived(self, dataset: xr.Dataset) -> xr.Dataset:
        """Add the derived variables to the stored ones, and drop the inputs not asked for."""
        if not self.derived:
            return dataset
        everything = derive(dataset, self.derived)
        wanted = {name: everything.variables[name] for name in self.names}
        return everything.drop_vars(list(everything.data_vars)).assign(wanted)


def choose(
    available: Mapping[str, object], wanted: Sequence[str] | None, collection: Collection | None
) -> ChosenVariables:
    """Find the `wanted` variables among the `available`. Any case and former names will do."""
    if wanted is None:
        return ChosenVariables(names=list(available), derived=[], stored=list(available))

    def stored_as(name: str) -> str | None:
        listed = registry.find_variable(collection, name)
        return find_name(available, name, listed.name if listed else name)

    names: list[str] = []
    derived: list[str] = []
    inputs: list[str] = []
    for asked in wanted:
        stored_name = stored_as(asked)
        formula = find_derived(asked)
        if formula is None and stored_name is None:
            raise registry.unknown_variable_error(asked, available, collection)
        if formula:
            # GEOS FP stores a PM25, so there "pm25" names both it and the derived variable.
            names_both = asked == formula.name != stored_name and stored_name in formula.related
            if stored_name is None or names_both:
                derived.append(formula.name)
                names.append(formula.name)
                inputs += _inputs_to_read(formula, collection, stored_as)
        if stored_name:
            names.append(stored_name)

    stored = [name for name in names if name not in derived] + inputs
    return ChosenVariables(list(dict.fromkeys(names)), derived, list(dict.fromkeys(stored)))


def _inputs_to_read(
    formula: Derived, collection: Collection | None, stored_as: Callable[[str], str | None]
) -> list[str]:
    """List the available fields that bear on the recipes, as far as one that serves every step."""
    recipes = []
    for recipe in formula.recipes_to_try(collection):
        recipes.append(recipe)
        rows = [registry.find_variable(collection, name) for name in recipe.related]
        depends_on_date = any(row and row.added for row in rows)
        is_ruled_out = any(map(stored_as, recipe.unless))
        if all(map(stored_as, recipe.stored)) and not depends_on_date and not is_ruled_out:
            break
    return list(filter(None, map(stored_as, related_to(recipes))))


def spellings(wanted: Sequence[str] | None, collection: Collection | None) -> list[str] | None:
    """List every name under which a file may hold the `wanted` variables, or their inputs."""
    if wanted is None:
        return None
    names = list(wanted)
    for name in wanted:
        if formula := find_derived(name):
            names += related_to(formula.recipes_to_try(collection))

    names_in_tables = []
    for name in names:
        if listed := registry.find_variable(collection, name):
            names_in_tables.append(listed.name)
            if listed.former_name:
                names_in_tables.append(listed.former_name)
    return names + names_in_tables


def fields_by_current_name(
    datasets: Sequence[xr.Dataset], collection: Collection | None
) -> dict[str, list[xr.Variable]]:
    """Gather each field from all `datasets`, the last one's first, even if it was renamed."""
    fields: dict[str, list[xr.Variable]] = {}
    for dataset in reversed(datasets):
        for stored_name in map(str, dataset.data_vars):
            name = stored_name
            listed = registry.find_variable(collection, stored_name)
            # A name that differs only in letter case keeps the file's spelling.
            if listed and folded(listed.name) != folded(stored_name):
                name = listed.name
            fields.setdefault(name, []).append(dataset.variables[stored_name])
    return fields


def warn_of_redefinitions(
    names: Sequence[str], collection: Collection | None, times: Times
) -> None:
    """Warn if the producer changed what a variable means within the span of `times`."""
    first_day, last_day = times[[0, -1]].astype("M8[D]").tolist()
    names_by_change: dict[tuple[object, str], list[str]] = {}
    for name in names:
        listed = registry.find_variable(collection, name)
        if listed and listed.redefined and first_day <= listed.redefined <= last_day:
            names_by_change.setdefault((listed.redefined, listed.note), []).append(name)
    for (day, note), changed in names_by_change.items():
        warn(f"The definition of {', '.join(changed)} changed on {day}, inside this span. {note}")
