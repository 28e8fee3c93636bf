"""Which collections could give a named variable, and which to take. Only the tables are read."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from xr_geos.common.words import listing
from xr_geos.errors import Advice, BadRequestError, Option, Term, UnknownNameError
from xr_geos.products import registry
from xr_geos.products.calendar import CADENCE_MINUTES
from xr_geos.products.derived import ENTRIES, find_derived, row_of, suggest_similar
from xr_geos.products.describe import cadence_text
from xr_geos.products.model import Collection

#: The names of the variables to take from each collection.
Assignment = dict[Collection, list[str]]

_CADENCE_NAMES = {minutes: name for name, minutes in CADENCE_MINUTES.items()}
#: The cadence of a collection that no `cadence` selects, such as monthly means of each hour.
_UNNAMED_CADENCE = "other"


@dataclass
class Candidates:
    """The collections that could still give each variable."""

    #: The key of the product that they are of.
    product: str
    #: For each variable, the best collection first.
    by_name: dict[str, list[Collection]]
    #: For each variable that the tables do not list, the error to raise if no file has it either.
    errors_of_unlisted: dict[str, UnknownNameError]

    def rule_out(self, collection: Collection, names: Iterable[str]) -> None:
        """Stop considering `collection` for these variables."""
        for name in names:
            self.by_name[name] = [other for other in self.by_name[name] if other != collection]

    def best_assignment(self) -> Assignment:
        """Give each variable a collection, such that all are on one grid and one time axis."""
        for name, error in self.errors_of_unlisted.items():
            if not self.by_name[name]:
                raise error

        all_axes = [_Axes.of(each) for ranked in self.by_name.values() for each in ranked]
        choices = [self._best_on(axes) for axes in dict.fromkeys(all_axes)]
        complete = [choice for choice in choices if len(choice) == len(self.by_name)]
        if not complete:
            raise self._no_shared_axes_error()

        assignment: Assignment = {}
        for name, collection in min(complete, key=self._sum_of_ranks).items():
            assignment.setdefault(collection, []).append(name)
        return assignment

    def _best_on(self, axes: "_Axes") -> dict[str, Collection]:
        """Return the best collection on these axes, for each variable that has one."""
        best = {}
        for name, ranked in self.by_name.items():
            fitting = [collection for collection in ranked if axes.fits(collection)]
            if fitting:
                best[name] = fitting[0]
        return best

    def _sum_of_ranks(self, choice: dict[str, Collection]) -> int:
        """Score a choice of collections. It is 0 if every variable gets its best."""
        return sum(self.by_name[name].index(collection) for name, collection in choice.items())

    def _no_shared_axes_error(self) -> BadRequestError:
        whereabouts = []
        for name, ranked in self.by_name.items():
            described = [f"{each.esdt} ({cadence_text(each.cadence)})" for each in ranked]
            if described:
                whereabouts.append(f"{name} is in {listing(described, 'and', most=3)}")
        return BadRequestError(
            "These variables do not share a grid and a time axis, and means are never put on "
            f"one with instants: {'; '.join(whereabouts)}.",
            advice=[
                "Open them in two calls.",
                Advice("Or choose others with ", Option("collections"), "."),
            ],
        )


class _Axes(NamedTuple):
    """What collections must have in common to go into one dataset."""

    grid: object
    is_instant: bool
    steps: object

    @classmethod
    def of(cls, collection: Collection) -> "_Axes":
        cadence = collection.cadence
        # Monthly collections go together even if they are stamped at different hours.
        steps = cadence.composite or (cadence.step, cadence.first, cadence.window)
        return cls((collection.grid, collection.cube), cadence.sampling == "instant", steps)

    def fits(self, collection: Collection) -> bool:
        theirs = _Axes.of(collection)
        if is_timeless(collection):
            return theirs.grid == self.grid
        return theirs == self


def find_candidates(
    names: Sequence[str] | None,
    product: str,
    cadence: str,
    collections: str | Iterable[str | Collection] | None,
    *,
    has_own_root: bool,
) -> Candidates:
    """Rank the collections for each name. The user's `collections` set the product and cadence."""
    if names is None:
        raise BadRequestError(
            "Name the variables that you want.", advice=["xr_geos.search finds them."]
        )
    if cadence not in CADENCE_MINUTES:
        raise BadRequestError(f"cadence={cadence!r} is not one of {', '.join(CADENCE_MINUTES)}.")
    preferred = _look_up(collections, product)
    if preferred:
        product = preferred[0].product
        cadences = [_cadence_name(each) for each in preferred if not is_timeless(each)]
        cadence = cadences[0] if cadences else cadence

    candidates = Candidates(registry.product_named(product).key, by_name={}, errors_of_unlisted={})
    for name in names:
        try:
            ranked = _listed_collections(name, product, cadence, preferred)
        except UnknownNameError as error:
            # The files may hold more than the tables list. A public archive is not searched.
            candidates.errors_of_unlisted[name] = error
            ranked = preferred
            if not preferred and has_own_root:
                ranked = _partly_listed_collections(product, cadence)
        candidates.by_name[name] = ranked
    return candidates


def is_timeless(collection: Collection) -> bool:
    """Whether the collection holds constants with no time axis, which go with any cadence."""
    return collection.cadence.sampling == "constant" and not collection.cadence.composite


def _cadence_name(collection: Collection) -> str:
    """Return the value of `cadence` that selects a collection which is not timeless."""
    cadence = collection.cadence
    if cadence.composite == "monthly" and cadence.sampling != "constant":
        return "monthly"
    if cadence.composite:
        return _UNNAMED_CADENCE
    return _CADENCE_NAMES.get(cadence.step, _UNNAMED_CADENCE)


def _goes_with(collection: Collection, cadence: str) -> bool:
    return is_timeless(collection) or _cadence_name(collection) == cadence


def options_choosing(collection: Collection, product: str) -> list[str | Option]:
    """Word, as parts of advice, the options that lead from `product` to a collection."""
    cadence = _cadence_name(collection)
    is_chosen_by_cadence = cadence != _UNNAMED_CADENCE and not is_timeless(collection)
    if not is_chosen_by_cadence:
        return [Option("collections", collection.esdt)]
    if collection.product == product:
        return [Option("cadence", cadence)]
    return [Option("product", collection.product), " and ", Option("cadence", cadence)]


def _look_up(given: str | Iterable[str | Collection] | None, product: str) -> list[Collection]:
    """Find the collections that the user named. A name that products share means `product`'s."""
    if isinstance(given, str | Collection):
        given = [given]
    collections = []
    for each in given or ():
        if isinstance(each, str):
            collections.append(registry.find_collection(each, product) or registry.collection(each))
        else:
            collections.append(each)
    return collections


def _listed_collections(
    name: str, product: str, cadence: str, preferred: list[Collection]
) -> list[Collection]:
    """Return the collections whose tables have the variable or its inputs, the best first."""
    if preferred_holders := [each for each in preferred if row_of(each, name)]:
        return preferred_holders
    holders = [each for each in registry.collections(product) if row_of(each, name)]
    if not holders:
        raise _not_in_product_error(name, product, cadence)
    usable = [each for each in holders if _goes_with(each, cadence)]
    if not usable:
        raise _not_at_cadence_error(name, product, cadence, holders)
    return sorted(usable, key=registry.preference)


def _partly_listed_collections(product: str, cadence: str) -> list[Collection]:
    """Return the collections that may hold variables which the tables lack, the best first."""
    partly_listed = [
        each
        for each in registry.collections(product)
        if each.is_partly_listed and not is_timeless(each) and _cadence_name(each) == cadence
    ]
    return sorted(partly_listed, key=registry.preference)


def _in_other_products(name: str, product: str, cadence: str) -> list[Advice]:
    """Say which other products have the variable, at this cadence if any does."""
    own_key = registry.product_named(product).key
    holders = [each for each in registry.collections() if row_of(each, name)]
    others = [each for each in holders if each.product != own_key]
    at_cadence = [each for each in others if _goes_with(each, cadence)]
    keys = list(dict.fromkeys(each.product for each in at_cadence or others))
    if not keys:
        return []
    products = listing([f"{registry.product_named(key).title} ({key})" for key in keys], "and")
    if at_cadence:
        return [Advice(f"It is {cadence} in {products}: pass ", Option("product", keys[0]), ".")]
    return [Advice(f"It is in {products}: pass ", *options_choosing(others[0], own_key), ".")]


def _similar_variables(name: str, product: str, cadence: str) -> list[Advice]:
    """Say what the product has, at this cadence, that is like a derived variable which it lacks."""
    derived = find_derived(name)
    if derived is None:
        return []
    collections = [each for each in registry.collections(product) if _goes_with(each, cadence)]
    return [Advice(sentence) for sentence in suggest_similar(derived, collections)]


def _not_in_product_error(name: str, product: str, cadence: str) -> UnknownNameError:
    title = registry.product_named(product).title
    elsewhere = _in_other_products(name, product, cadence)
    if derived := find_derived(name):
        inputs = listing(derived.related, "or")
        return UnknownNameError(
            f"No collection of {title} has the inputs of {name}: {inputs}.",
            advice=[*_similar_variables(name, product, cadence), *elsewhere],
        )

    collections = registry.collections(product)
    known = {variable for collection in collections for variable in collection.variables}
    suggestions = registry.unknown_variable_error(name, sorted(known | set(ENTRIES)), None).advice
    # A name that another product has is hardly a misspelling.
    advice = elsewhere or list(suggestions)
    if any(collection.is_partly_listed for collection in collections):
        advice.append(
            Advice(
                "Some collections hold more than is listed: name one with ",
                Option("collections"),
                ".",
            )
        )
    return UnknownNameError(f"{title} has no variable {name!r}.", advice=advice)


def _not_at_cadence_error(
    name: str, product: str, cadence: str, holders: list[Collection]
) -> UnknownNameError:
    """Make the error for a variable that only `holders`, of other cadences, have."""
    problem = f"{registry.product_named(product).title} has no {cadence} {name}."
    derived = find_derived(name)
    if derived and not derived.is_linear:
        problem += " It is not linear, so it cannot be made from long means."

    their_cadences = dict.fromkeys(map(_cadence_name, sorted(holders, key=registry.preference)))
    options = [Option("cadence", each) for each in their_cadences if each != _UNNAMED_CADENCE]
    if not options:
        options = [Option("collections", holders[0].esdt)]
    way_out: list[str | Option] = ["Pass ", options[0]]
    for option in options[1:]:
        way_out += [" or " if option is options[-1] else ", ", option]
    aggregate = Term("ds.geos.aggregate", "--every")
    advice = [Advice(*way_out, "."), Advice(aggregate, " makes days and months from hours.")]
    advice += _similar_variables(name, product, cadence)
    is_at_cadence_elsewhere = any(
        row_of(each, name) for each in registry.collections() if _goes_with(each, cadence)
    )
    if is_at_cadence_elsewhere:
        advice += _in_other_products(name, product, cadence)
    return UnknownNameError(problem, advice=advice)
