"""Chooses which of a derived variable's recipes to use on a dataset.

Usually one recipe serves throughout. But a collection can gain a field on a known date, as GEOS FP
gained nitrate and PM25. A series across that date needs one recipe before it and another after.
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xr_geos.analysis import fields, origins, times
from xr_geos.common.arrays import Array
from xr_geos.common.names import find_name
from xr_geos.common.units import units_of
from xr_geos.common.words import listing
from xr_geos.errors import BadRequestError, warn
from xr_geos.products.derived import Derived, Recipe
from xr_geos.products.model import Collection
from xr_geos.products.registry import find_variable


@dataclass(frozen=True)
class ChosenRecipe:
    """A recipe, and the time steps at which it may be used if those before it give NaN."""

    recipe: Recipe
    #: True or False for each step.
    steps: Array


def choose_recipes(ds: xr.Dataset, entry: Derived) -> list[ChosenRecipe]:
    """Return the recipes that between them serve every time step, the preferred one first.

    On the day that a field was added, some files have it and some do not. That day is given both
    to the recipe that needs the field and to the next.
    """
    collection = _collection_of_inputs(ds, entry)
    step_shape = ds["time"].shape if times.has_dates(ds) else ()
    # The steps that have a recipe, and those whose recipe is sure to find its inputs in the files.
    is_served = np.zeros(step_shape, bool)
    is_settled = np.zeros(step_shape, bool)
    chosen: list[ChosenRecipe] = []
    # The recipes that would have served a step, but for inputs that the dataset lacks.
    missed: list[Recipe] = []

    for recipe in _recipes_for_units(ds, entry, collection):
        may_apply, surely_applies = _steps_that_suit(recipe, ds, collection)
        steps = may_apply & ~is_settled
        if _absent_inputs(recipe, ds):
            if (steps & ~is_served).any():
                missed.append(recipe)
            continue
        # Files outrank the tables, so a recipe is tried even before the day listed for its inputs.
        tried = _steps_not_ruled_out(recipe, ds, collection) & ~is_settled
        # A dataset with no steps still needs one recipe, to describe its empty result.
        if tried.any() or (tried.size == 0 and not chosen):
            chosen.append(ChosenRecipe(recipe, tried))
            is_served = is_served | steps
            is_settled = is_settled | surely_applies

    if not chosen or not is_served.all():
        if missed:
            absent = _absent_inputs(_nearest_miss(missed, ds, collection), ds)
        else:
            absent = entry.recipes[0].stored
        raise fields.missing_input_error(ds, absent, entry.name)
    if collection is not None:
        _warn_if_meant_for_older_files(ds, entry, chosen[-1].recipe, collection)
    if chosen[0].recipe.warning:
        warn(chosen[0].recipe.warning, advice=["Include those fields, if the files have them."])
    return chosen


def _collection_of_inputs(ds: xr.Dataset, entry: Derived) -> Collection | None:
    """Return the collection of the fields that bear on `entry`. Other fields may be of others."""
    inputs = _held(ds, entry.related)
    if entry.layer_recipe and not inputs:
        inputs = _held(ds, entry.layer_recipe.stored)
    return origins.collection_of(ds[inputs])


def _held(ds: xr.Dataset, names: list[str]) -> list[Hashable]:
    """Return those of `names` that are data variables, as the dataset spells them."""
    spellings = [find_name(ds.variables, name) for name in names]
    return [name for name in spellings if name in ds.data_vars]


def _recipes_for_units(
    ds: xr.Dataset, entry: Derived, collection: Collection | None
) -> list[Recipe]:
    """Return the recipes to try, without those that take their first input in other units."""
    recipes = []
    passed_over = []
    for recipe in entry.recipes_to_try(collection):
        field = fields.find(ds, recipe.stored[0])
        if field is None or recipe.takes(units_of(field), _description_of(field)):
            recipes.append(recipe)
        else:
            passed_over.append(recipe)
    if passed_over and all(_absent_inputs(recipe, ds) for recipe in recipes):
        raise _wrong_units_error(ds, entry, passed_over)
    return recipes


def _description_of(field: xr.DataArray) -> str:
    return " ".join(str(field.attrs.get(key, "")) for key in ("long_name", "standard_name"))


def _wrong_units_error(ds: xr.Dataset, entry: Derived, recipes: list[Recipe]) -> BadRequestError:
    """Make the error for a first input that none of these recipes takes."""
    name = recipes[0].stored[0]
    units = units_of(fields.requested(ds, name))
    stated = f"is in {units!r}" if units else "has no units"
    taken = [recipe.inputs[name] for recipe in recipes if name in recipe.inputs]
    return BadRequestError(
        f"{entry.name} is made from {name} in {listing(taken, 'or')}, but this {name} {stated}.",
        advice=["If it is one of those, set its units attribute."],
    )


def _absent_inputs(recipe: Recipe, ds: xr.Dataset) -> list[str]:
    return [name for name in recipe.stored if find_name(ds.variables, name) is None]


def _steps_that_suit(
    recipe: Recipe, ds: xr.Dataset, collection: Collection | None
) -> tuple[Array, Array]:
    """Return masks of the steps whose files may suit the recipe, and of those that surely do.

    Inputs that the dataset lacks altogether are not held against the recipe here.
    """
    is_allowed = _steps_not_ruled_out(recipe, ds, collection)
    may_apply = is_allowed
    surely_applies = is_allowed
    for name in recipe.stored:
        if find_name(ds.variables, name) is not None:
            may_have, surely_has = _steps_with_field(name, ds, collection)
            may_apply = may_apply & may_have
            surely_applies = surely_applies & surely_has
    return may_apply, surely_applies


def _steps_not_ruled_out(recipe: Recipe, ds: xr.Dataset, collection: Collection | None) -> Array:
    """Return a mask of the steps whose files may lack every field that makes the recipe wrong."""
    is_allowed = np.array(True)
    for name in recipe.unless:
        _, surely_has = _steps_with_field(name, ds, collection)
        is_allowed = is_allowed & ~surely_has
    return is_allowed


def _steps_with_field(
    name: str, ds: xr.Dataset, collection: Collection | None
) -> tuple[Array, Array]:
    """Return masks of the steps whose files may have a field, and of those that surely do.

    If the tables give the day on which the field was added, that decides, even where the user has
    left the field out. Otherwise the files are taken to have what the dataset has.
    """
    row = find_variable(collection, name)
    if row and row.added and times.has_dates(ds):
        days = times.stamps(ds).astype("M8[D]")
        added = np.datetime64(row.added)
        return days >= added, days > added
    is_in_dataset = np.array(find_name(ds.variables, name) is not None)
    return is_in_dataset, is_in_dataset


def _nearest_miss(recipes: list[Recipe], ds: xr.Dataset, collection: Collection | None) -> Recipe:
    """Return the recipe whose absent inputs the user could most easily supply."""

    def difficulty(recipe: Recipe) -> tuple[bool, bool, int]:
        absent = _absent_inputs(recipe, ds)
        needs_another_collection = collection is not None and not all(
            find_variable(collection, name) for name in absent
        )
        lacks_every_input = len(absent) == len(recipe.stored)
        return needs_another_collection, lacks_every_input, len(absent)

    return min(recipes, key=difficulty)


def _warn_if_meant_for_older_files(
    ds: xr.Dataset, entry: Derived, recipe: Recipe, collection: Collection
) -> None:
    """Warn if the recipe is right only for files from before the collection gained some fields.

    Without dates in the tables and the data, an old file cannot be told from a new one's subset.
    """
    rows = [find_variable(collection, name) for name in recipe.unless]
    undated = [row.name for row in rows if row and not (row.added and times.has_dates(ds))]
    if undated:
        warn(
            f"The data lack {listing(undated, 'and')}, so {entry.name} is {recipe.formula}, as for "
            f"files of {collection.esdt} from before they had them.",
            advice=["If these files are subsets, that is wrong: include them."],
        )
