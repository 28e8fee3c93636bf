"""What a derived variable is, and which of its recipes a collection allows.

Each recipe states its formula and the source of that. Both end up in the result's attributes.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

from xr_geos.common.arrays import Array
from xr_geos.common.units import conversion, implied_units
from xr_geos.products.model import Collection, Variable
from xr_geos.products.registry import find_variable

# These stand among a recipe's inputs for what a dataset's coordinates tell.
#: The length of each averaging interval.
SECONDS = "seconds"
#: The middle of each averaging interval, or the time of each instant, in UTC.
MIDDLE_TIME = "middle time"
LATITUDE = "latitude"
LONGITUDE = "longitude"
FROM_COORDINATES = (SECONDS, MIDDLE_TIME, LATITUDE, LONGITUDE)

#: An input that the user adds to a dataset, and that no collection has.
HUB_HEIGHT = "hub_height"

#: In minutes. A variable that is not linear in its inputs is refused from longer means.
LONGEST_MEAN = 360


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """One formula for a derived variable, and the stored fields that it takes."""

    #: The name and the units of each argument of `compute`, in order.
    inputs: Mapping[str, str]
    #: Takes and gives arrays in double precision. It must pickle, so it cannot be a lambda.
    compute: Callable[..., Array]
    formula: str
    #: Who gives this formula.
    source: str
    comment: str = ""
    #: The recipe is wrong for files that have any of these fields.
    unless: tuple[str, ...] = ()
    #: Replaces the variable's description, where the recipe gives something a little different.
    description: str = ""
    #: What to warn of, if the recipe is a poor second to one that needs more fields.
    warning: str = ""
    #: Whether products store different measures under its first input's name, as they do for O3.
    is_chosen_by_units: bool = False
    #: Imports the optional package that `compute` uses, so that its absence shows before any read.
    import_package: Callable[[], object] | None = None

    @property
    def stored(self) -> list[str]:
        """The inputs that are variables of a dataset."""
        return [name for name in self.inputs if name not in FROM_COORDINATES]

    @property
    def related(self) -> list[str]:
        """The stored inputs, and the fields that rule the recipe out."""
        return [*self.stored, *self.unless]

    def takes(self, units: str, description: str) -> bool:
        """Tell whether a first input with these units and this description is the one meant."""
        if not self.is_chosen_by_units:
            return True
        wanted = self.inputs[self.stored[0]]
        return conversion(implied_units(units, description), wanted) is not None

    def suits(self, collection: Collection) -> bool:
        """Tell whether the collection's table has the inputs, and nothing that rules it out."""
        first_name, *other_names = (name for name in self.stored if name != HUB_HEIGHT)
        first = find_variable(collection, first_name)
        if first is None or not self.takes(first.units, first.description):
            return False
        has_others = all(find_variable(collection, name) for name in other_names)
        return has_others and not any(find_variable(collection, name) for name in self.unless)

    def apply_to(self, arrays: Mapping[str, Array]) -> Array:
        """Compute the variable from arrays that are named as in `inputs`, and in those units."""
        return self.compute(*(arrays[name] for name in self.inputs))


@dataclass(frozen=True, kw_only=True)
class Derived:
    """A variable that no file stores, and the recipes for it."""

    name: str
    description: str
    units: str
    standard_name: str
    #: In order of preference: the first that the data allow is used.
    recipes: tuple[Recipe, ...]
    #: Whether the means of its inputs give its mean. If not, it is refused from long means.
    is_linear: bool
    #: In minutes: the longest of those means that is allowed.
    longest_mean: int = LONGEST_MEAN
    #: A last resort for collections that hold just the model's lowest layer. It is kept apart,
    #: since other collections have whole columns under the same names, such as T.
    layer_recipe: Recipe | None = None
    #: The variables to suggest when this one is refused, each with words on what it is.
    similar: Mapping[str, str] = field(default_factory=dict)

    @property
    def is_amount(self) -> bool:
        """Whether it is a total over each time step, such as millimetres of rain."""
        return SECONDS in self.recipes[0].inputs

    @property
    def related(self) -> list[str]:
        """Every stored field that is an input of one of `recipes`, or that rules one out."""
        return related_to(self.recipes)

    def recipes_to_try(self, collection: Collection | None) -> tuple[Recipe, ...]:
        """Return the recipes for files of this collection, which may hold more than is listed."""
        if self.layer_recipe and collection is not None and collection.has_surface_layer:
            return (*self.recipes, self.layer_recipe)
        return self.recipes

    def recipes_in(self, collection: Collection) -> list[Recipe]:
        """Return the recipes that the collection's cadence and variables allow, the best first."""
        cadence = collection.cadence
        has_long_means = cadence.composite is not None or cadence.window > self.longest_mean
        if has_long_means and not self.is_linear:
            return []
        has_intervals = cadence.sampling == "mean" and cadence.composite != "diurnal"
        if self.is_amount and not has_intervals:
            return []
        return [recipe for recipe in self.recipes_to_try(collection) if recipe.suits(collection)]

    def recipe_in(self, collection: Collection) -> Recipe | None:
        """Return the best of `recipes_in`, if there is any."""
        return next(iter(self.recipes_in(collection)), None)

    def as_variable(self, collection: Collection) -> Variable | None:
        """Return the row that the collection's table would have for it, if it can be derived."""
        recipe = self.recipe_in(collection)
        if recipe is None:
            return None
        first_input = find_variable(collection, recipe.stored[0])
        if first_input is None:
            return None
        description = recipe.description or self.description
        return Variable(self.name, first_input.dims, f"{description} (derived)", self.units)


def related_to(recipes: Iterable[Recipe]) -> list[str]:
    """List the stored inputs of these recipes, and the fields that rule one out, each once."""
    return list(dict.fromkeys(name for recipe in recipes for name in recipe.related))
