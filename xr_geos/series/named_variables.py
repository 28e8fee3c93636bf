"""Variables by name alone: finds a collection for each, and joins them into one dataset."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xr_geos.analysis import times
from xr_geos.analysis.fields import ORIGIN_ATTRS, without_surface_layer
from xr_geos.analysis.horizontal.cells import on_grid_of
from xr_geos.common.selection import VERTICAL_DIMS
from xr_geos.common.threads import run_each
from xr_geos.common.words import listing
from xr_geos.errors import BadRequestError, GeosError, GranuleMismatchError, UnknownNameError
from xr_geos.products import registry
from xr_geos.products.derived import ENTRIES, find_derived, row_of
from xr_geos.products.describe import cadence_text
from xr_geos.products.model import Collection
from xr_geos.series.building import shared_attrs
from xr_geos.series.checks import describe_times
from xr_geos.series.finding import NothingFoundError
from xr_geos.series.request import Request
from xr_geos.series.variables import choose
from xr_geos.sources.locations import is_url

Opener = Callable[[Collection, Request], xr.Dataset]

#: By the minutes from one step to the next.
_CADENCES = {15: "15-minute", 60: "hourly", 180: "3-hourly", 360: "6-hourly", 1440: "daily"}


def variables_dataset(
    product: str,
    cadence: str,
    given: str | Iterable[str | Collection] | None,
    request: Request,
    open_one: Opener,
) -> xr.Dataset:
    if request.variables is None:
        raise BadRequestError("Name the variables that you want. xr_geos.search finds them.")
    if cadence not in (known := [*_CADENCES.values(), "monthly"]):
        raise BadRequestError(f"cadence={cadence!r} is not one of {', '.join(known)}.")
    given = [given] if isinstance(given, str | Collection) else list(given or ())
    chosen = [
        registry.find_collection(c, product) or registry.collection(c) if isinstance(c, str) else c
        for c in given
    ]
    if chosen:
        product = chosen[0].product
        cadence = next(filter(None, map(_cadence_of, chosen)), cadence)
    offers, unlisted = {}, {}
    for name in request.variables:
        try:
            offers[name] = _offers(name, product, cadence, chosen)
        except UnknownNameError as error:
            # The files may hold more than the tables list. A public archive is not searched.
            others = [
                c
                for c in registry.collections(product)
                if c.is_partly_listed and _cadence_of(c) == cadence
            ]
            offers[name], unlisted[name] = (
                chosen or sorted(others if request.root else [], key=registry.preference),
                error,
            )

    # What a folder lacks shows only on trying. Then the next choice is tried.
    first_error: GeosError | None = None
    while True:
        if unknown := [error for name, error in unlisted.items() if not offers[name]]:
            raise unknown[0]
        try:
            plan = _plan(offers)
        except BadRequestError:
            if first_error is None:
                raise
            raise first_error from None
        parts, errors = _open_all(plan, request, open_one)
        if not errors:
            return _joined(_on_one_span(parts, plan, request, open_one), plan, list(offers))
        for collection, fault in errors.items():
            is_absent = isinstance(fault, NothingFoundError)
            # The files that are there say more than those that are not.
            if first_error is None or (
                isinstance(first_error, NothingFoundError) and not is_absent
            ):
                first_error = fault
            alone = ({collection: [name]} for name in plan[collection] if not is_absent)
            lacking = [one[collection][0] for one in alone if _open_all(one, request, open_one)[1]]
            for name in offers if is_absent else lacking or plan[collection]:
                offers[name] = [other for other in offers[name] if other != collection]


def _cadence_of(collection: Collection) -> str | None:
    """None for constants, which go with any."""
    cadence = collection.cadence
    if cadence.sampling == "constant" and not cadence.composite:
        return None
    is_monthly = cadence.composite == "monthly" and cadence.sampling != "constant"
    return (
        "monthly"
        if is_monthly
        else (cadence.composite and "other") or _CADENCES.get(cadence.step, "other")
    )


def _offers(name: str, product: str, cadence: str, chosen: list[Collection]) -> list[Collection]:
    """The collections that could give the variable, the best first."""
    if held := [collection for collection in chosen if row_of(collection, name)]:
        return held
    holders = [
        collection for collection in registry.collections(product) if row_of(collection, name)
    ]
    if usable := [c for c in holders if _cadence_of(c) in (cadence, None)]:
        return sorted(usable, key=registry.preference)
    title, entry = registry.product_named(product).title, find_derived(name)
    if not holders:
        if entry:
            raise UnknownNameError(
                f"No collection of {title} has the inputs of {name}: "
                f"{listing(entry.related, 'or')}."
            )
        names = {v for c in registry.collections(product) for v in c.variables} | set(ENTRIES)
        error = registry.unknown_variable_error(name, sorted(names), None)
        is_partial = any(c.is_partly_listed for c in registry.collections(product))
        more = (
            " Some collections hold more than is listed: name one with collections=." * is_partial
        )
        raise UnknownNameError(str(error).replace("The dataset", title) + more)
    others = [
        f'"{c}"'
        for c in dict.fromkeys(map(_cadence_of, sorted(holders, key=registry.preference)))
        if c != "other"
    ]
    why = " It is not linear, so it cannot be made from long means." * bool(
        entry and not entry.is_linear
    )
    advice = (
        f"Pass cadence={listing(others, 'or')}"
        if others
        else f'Pass collections="{holders[0].esdt}"'
    )
    raise UnknownNameError(
        f"{title} has no {cadence} {name}.{why} {advice}. ds.geos.aggregate makes days and "
        "months from hours."
    )


def _plan(offers: Mapping[str, list[Collection]]) -> dict[Collection, list[str]]:
    """The names to take from each collection. All are on one grid, with one kind of times."""

    def kind(collection: Collection) -> tuple[object, ...]:
        cadence = collection.cadence
        when = cadence.composite or (cadence.step, cadence.first, cadence.window)
        return collection.grid, collection.cube, cadence.sampling == "instant", when

    def fits(collection: Collection, wanted: tuple[object, ...]) -> bool:
        compared = 2 if _cadence_of(collection) is None else None
        return kind(collection)[:compared] == wanted[:compared]

    plans = []
    for wanted in dict.fromkeys(kind(c) for found in offers.values() for c in found):
        best = {n: next((c for c in found if fits(c, wanted)), None) for n, found in offers.items()}
        if len(picks := {n: c for n, c in best.items() if c}) == len(offers):
            plans.append((sum(offers[n].index(c) for n, c in picks.items()), picks))
    if not plans:
        choices = "; ".join(
            f"{name} is in "
            f"{listing([f'{c.esdt} ({cadence_text(c.cadence)})' for c in found], 'and', most=3)}"
            for name, found in offers.items()
            if found
        )
        raise BadRequestError(
            "These variables do not share a grid and a time axis, and means are never put on "
            f"one with instants: {choices}. Open them in two calls, or choose others with "
            "collections=."
        )
    plan: dict[Collection, list[str]] = {}
    for name, collection in min(plans, key=lambda pair: pair[0])[1].items():
        plan.setdefault(collection, []).append(name)
    return plan


def _open_all(
    plan: Mapping[Collection, list[str]], request: Request, open_one: Opener
) -> tuple[dict[Collection, xr.Dataset], dict[Collection, GeosError]]:
    """The datasets, and the errors of the collections that a root lacks, or lacks a variable of."""
    parts: dict[Collection, xr.Dataset] = {}
    errors: dict[Collection, GeosError] = {}
    has_levels = any(collection.vertical for collection in plan)

    def open_part(collection: Collection) -> None:
        own = replace(request, variables=tuple(plan[collection]))
        if has_levels and not collection.vertical:
            own = replace(own, levels=None)
        if _cadence_of(collection) is None:
            own = replace(own, first=None, last=None, init=None)
        try:
            parts[collection] = open_one(collection, own)
        except (NothingFoundError, UnknownNameError) as error:
            errors[collection] = error

    run_each(open_part, list(plan), network=request.root is None or is_url(request.root))
    return {c: parts[c] for c in plan if c in parts}, {c: errors[c] for c in plan if c in errors}


def _on_one_span(
    parts: dict[Collection, xr.Dataset],
    plan: Mapping[Collection, list[str]],
    request: Request,
    open_one: Opener,
) -> dict[Collection, xr.Dataset]:
    """With no dates, each collection spans its own files. `missing="nan"` fills out the shorter."""
    ends = {
        tuple(ds["time"].values[[0, -1]].astype("M8[s]"))
        for ds in parts.values()
        if "time" in ds.dims
    }
    if len(ends) < 2 or not request.fills_gaps or None not in (request.first, request.last):
        return parts
    first, last = min(pair[0] for pair in ends), max(pair[1] for pair in ends)
    widened, errors = _open_all(plan, replace(request, first=first, last=last), open_one)
    return parts if errors else widened


def _joined(
    parts: Mapping[Collection, xr.Dataset],
    plan: Mapping[Collection, list[str]],
    order: Sequence[str],
) -> xr.Dataset:
    ordered = sorted(parts, key=lambda collection: "time" not in parts[collection].dims)
    lead, found = parts[ordered[0]], {}
    coords: dict[object, xr.Variable] = {}
    owners: dict[object, Collection] = {}
    for collection in ordered:
        part = without_surface_layer(parts[collection])
        asked = {name: _name_in(part, name, collection) for name in plan[collection]}
        dims = {dim for name in asked.values() for dim in part[name].dims}
        part = part.drop_dims(
            [dim for dim in VERTICAL_DIMS if dim in part.dims and dim not in dims]
        )
        if "time" not in part.dims and "time" in lead.dims:
            part = _cut_to(part, lead)
        for name in map(str, part.coords):
            other = owners.setdefault(name, collection)
            if other != collection and name in (*part.dims, "lat", "lon"):
                _require_same(name, parts[other], other, part, collection)
            coords.setdefault(name, part.variables[name])
        origin = {key: part.attrs[key] for key in ORIGIN_ATTRS if key in part.attrs}
        for name, own in asked.items():
            variable = part.variables[own].copy(deep=False)
            variable.attrs |= origin
            found[name] = own, variable
    attrs = shared_attrs(lead.attrs, [part.attrs for part in parts.values()])
    attrs |= {
        key: value
        for key, value in lead.attrs.items()
        if key.startswith(("time_coverage", "geospatial"))
    }
    for key in ("title", "citation"):
        if texts := [part.attrs[key] for part in parts.values() if key in part.attrs]:
            attrs[key] = "\n".join(texts)
    dataset = xr.Dataset(dict(found[name] for name in order), coords, attrs)
    dataset.set_close(partial(_close_all, [part.close for part in parts.values()]))
    return dataset


def _close_all(closers: list[Callable[[], None]]) -> None:
    for close in closers:
        close()


def _name_in(part: xr.Dataset, asked: str, collection: Collection) -> str:
    return choose(dict.fromkeys(map(str, part.data_vars)), [asked], collection).names[0]


def _cut_to(constants: xr.Dataset, lead: xr.Dataset) -> xr.Dataset:
    """Constants are mostly kept whole, beside subsets of the rest."""
    with suppress(BadRequestError):
        axes = [dim for dim in ("lat", "lon") if dim in constants.dims and dim in lead.coords]
        numbers = {d: constants[d].copy(data=np.arange(constants.sizes[d])) for d in axes}
        wanted = {d: on_grid_of(lead, n, "The constants").values for d, n in numbers.items()}
        return constants.isel(wanted).assign_coords({dim: lead.variables[dim] for dim in axes})
    return constants


def _require_same(
    name: str, first: xr.Dataset, first_of: Collection, second: xr.Dataset, second_of: Collection
) -> None:
    ours, theirs = first[name], second[name]
    is_same = np.array_equal(ours, theirs) and ours.attrs.get("geos_vertical") == theirs.attrs.get(
        "geos_vertical"
    )
    if name == "time" and (spans := times.intervals(first)) is not None:
        # Monthly means are stamped at different hours of the first day.
        is_same = np.array_equal(spans, np.asarray(times.intervals(second)))
    if is_same or name == "bnds":
        return
    if name == "time":
        what, advice = "times", 'Give a start and an end that both have, or pass missing="nan".'
        texts = [describe_times(times.stamps(ds)) for ds in (first, second)]
    else:
        is_level = name in VERTICAL_DIMS
        what = "levels" if is_level else "boxes or grids"
        advice = (
            "Open them in two calls."
            if is_level
            else "Pass a bbox that both cover, or open them in two calls."
        )
        texts = [
            f"{a.size} values of {name} from {a.values.flat[0]:g} to {a.values.flat[-1]:g}"
            for a in (ours, theirs)
        ]
    raise GranuleMismatchError(
        f"{first_of.esdt} and {second_of.esdt} have different {what}: {texts[0]}, and "
        f"{texts[1]}. {advice}"
    )
