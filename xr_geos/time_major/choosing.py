"""Which time-major source a request means, and which of the wanted variables it can give."""

from collections.abc import Sequence

from xr_geos.common.extras import require
from xr_geos.common.words import listing
from xr_geos.errors import Advice, BadRequestError, Option, UnknownNameError
from xr_geos.products import registry
from xr_geos.products.derived import Recipe, find_derived
from xr_geos.products.describe import cadence_text
from xr_geos.products.model import Collection, Product
from xr_geos.series.candidates import Candidates
from xr_geos.series.request import Request
from xr_geos.time_major.source import READ_GRANULES, TimeMajorSource
from xr_geos.time_major.store_root import is_zarr_store

_MOST_FIELDS_LISTED = 20


def time_major_source(product_key: str, request: Request) -> TimeMajorSource | None:
    """Return the source that the request names, or None if it is for granules."""
    if request.via is None:
        return _own_store(request)
    product = registry.product_named(product_key)
    if not isinstance(request.via, str) or request.via not in product.services:
        raise _no_such_service_error(product, request.via)
    service = product.services[request.via]
    if request.init is not None:
        raise BadRequestError(
            f"{service.title} has no forecast runs.",
            advice=[Advice("Leave out ", Option("via"), " to read the forecast's files.")],
        )

    # Imported here, so that reading a folder does not load the code for networks.
    from xr_geos.sources.web.addresses import setting
    from xr_geos.time_major.giovanni import Giovanni
    from xr_geos.time_major.public_zarr import PublicZarr

    address = request.root or setting(f"{product.key}_{request.via}_url") or service.url
    source_class = {"giovanni": Giovanni, "zarr": PublicZarr}[request.via]
    source: TimeMajorSource = source_class(product, service, address.rstrip("/"), request)
    return source


def _own_store(request: Request) -> TimeMajorSource | None:
    if request.root is None or not is_zarr_store(request.root, request.access):
        return None
    require("zarr", extra="zarr", purpose="Reading a store")
    from xr_geos.time_major.store import OwnStore

    return OwnStore(request.root, request)


def _no_such_service_error(product: Product, via: object) -> BadRequestError:
    problem = f"{product.title} cannot be read via {via!r}."
    owners = [each.title for each in registry.products() if str(via) in each.services]
    if owners:
        problem += f" That has only {listing(owners, 'and')}."
    advice = [Advice("For long series, pass ", Option("via", key), ".") for key in product.services]
    return BadRequestError(problem, advice=[*advice, READ_GRANULES])


def keep_served(candidates: Candidates, source: TimeMajorSource) -> None:
    """Rule out the collections from which the source cannot give a variable."""
    for name, ranked in candidates.by_name.items():
        served = [each for each in ranked if not lacking_fields(source, each, name)]
        if ranked and not served:
            raise not_served_error(source, ranked, name)
        candidates.by_name[name] = served


def lacking_fields(source: TimeMajorSource, collection: Collection, name: str) -> list[str]:
    """List the fields behind a variable that the collection has and the source does not."""
    if source.was_made_for(collection, name):
        return []
    served = source.field_names(collection)
    stored = registry.find_variable(collection, name)
    formula = find_derived(name)
    # Where a name could be either, spelling decides: GEOS FP stores PM25, and pm25 is derived.
    is_derived = formula is not None and (stored is None or name == formula.name)
    recipes = formula.recipes_in(collection) if formula and is_derived else []
    if not recipes:
        return [stored.name] if stored and stored.name not in served else []

    available = [*served, *source.substitutes(collection)]

    def lacking_for(recipe: Recipe) -> list[str]:
        inputs = filter(None, (registry.find_variable(collection, each) for each in recipe.stored))
        return [each.name for each in inputs if each.name not in available]

    best, *others = recipes
    # A recipe that comes with a warning is too poor a second to be offered.
    if any(not recipe.warning and not lacking_for(recipe) for recipe in others):
        return []
    return lacking_for(best)


def not_served_error(
    source: TimeMajorSource, ranked: Sequence[Collection], name: str
) -> UnknownNameError:
    """Make the error for a variable that the source gives from none of these collections."""
    nearest = min(ranked, key=lambda each: len(lacking_fields(source, each, name)))
    lacking = lacking_fields(source, nearest, name)
    problem = f"{source.title} does not serve {listing(lacking, 'and')} of {_described(nearest)}"
    if find_derived(name) and name not in lacking:
        problem += f", which {name} is made from"
    problem += "."

    advice = [source.way_to_other_fields]
    if served := source.field_names(nearest):
        fields = listing(served, "and", most=_MOST_FIELDS_LISTED)
        problem += f" Of that collection it serves {fields}."
    for other in registry.collections(nearest.product):
        stored = registry.find_variable(other, name)
        if stored and stored.name in source.field_names(other):
            choice = Option("collections", other.esdt)
            advice.append(Advice(f"For its {name} of {_described(other)}, pass ", choice, "."))
    return UnknownNameError(problem, advice=advice)


def _described(collection: Collection) -> str:
    return f"{collection.esdt} ({cadence_text(collection.cadence)})"
