"""Variables that are named without their collections, as one dataset.

`candidates` says which collections could give each variable, this module opens them, and `joining`
puts the results together.
"""

from collections.abc import Callable
from dataclasses import replace

import xarray as xr

from xr_geos.common.threads import run_each
from xr_geos.errors import BadRequestError, GeosError, UnknownNameError
from xr_geos.products.model import Collection
from xr_geos.series.candidates import Assignment, Candidates, is_timeless
from xr_geos.series.finding import NothingFoundError
from xr_geos.series.joining import join_collections
from xr_geos.series.not_found import not_found_error
from xr_geos.series.request import Request, require_chunks_fit
from xr_geos.sources.locations import is_url

#: Opens what is requested of one collection.
Opener = Callable[[Collection, Request], xr.Dataset]


def variables_dataset(candidates: Candidates, request: Request, open_one: Opener) -> xr.Dataset:
    """Open each requested variable from the best collection that has it, and join them."""
    assignment, datasets = _open_best_available(candidates, request, open_one)
    datasets = _widened_to_one_span(datasets, assignment, request, open_one)
    require_chunks_fit(request, [dim for dataset in datasets.values() for dim in dataset.dims])
    return join_collections(datasets, assignment, order=list(candidates.by_name))


def _open_best_available(
    candidates: Candidates, request: Request, open_one: Opener
) -> tuple[Assignment, dict[Collection, xr.Dataset]]:
    """Open the best collections for the variables, out of those that the root really has.

    What a root lacks shows only on trying. Each failure rules out a candidate, so the loop ends:
    with all collections open, or with the error that best explains why none will do.
    """
    errors_so_far: dict[Collection, GeosError] = {}
    at_first = replace(candidates, by_name=dict(candidates.by_name))
    while True:
        try:
            assignment = candidates.best_assignment()
        except BadRequestError:
            if errors_so_far:
                raise not_found_error(at_first, errors_so_far, request) from None
            raise
        datasets, errors = _open_each(assignment, request, open_one)
        if not errors:
            return assignment, datasets

        for collection, error in errors.items():
            errors_so_far.setdefault(collection, error)
            if isinstance(error, NothingFoundError):
                candidates.rule_out(collection, candidates.by_name)
            else:
                # The files are there, but are subsets. They may still give the other variables.
                names = assignment[collection]
                lacking = _names_lacking(collection, names, request, open_one)
                candidates.rule_out(collection, lacking or names)


def _names_lacking(
    collection: Collection, names: list[str], request: Request, open_one: Opener
) -> list[str]:
    """Find the variables that the collection's files lack, by opening each alone."""
    lacking = []
    for name in names:
        _, errors = _open_each({collection: [name]}, request, open_one)
        if errors:
            lacking.append(name)
    return lacking


def _open_each(
    assignment: Assignment, request: Request, open_one: Opener
) -> tuple[dict[Collection, xr.Dataset], dict[Collection, GeosError]]:
    """Open the collections side by side, and return the datasets and the errors.

    An error is returned only if another collection might do instead: the root lacks this one, or
    its files lack a variable. Any other error is raised.
    """
    datasets: dict[Collection, xr.Dataset] = {}
    errors: dict[Collection, GeosError] = {}
    any_has_levels = any(collection.vertical for collection in assignment)

    def open_collection(collection: Collection) -> None:
        own_request = replace(
            request, variables=tuple(assignment[collection]), is_part_of_join=True
        )
        if any_has_levels and not collection.vertical:
            # The levels were meant for the other collections.
            own_request = replace(own_request, levels=None)
        if is_timeless(collection):
            own_request = replace(own_request, first=None, last=None, init=None)
        try:
            datasets[collection] = open_one(collection, own_request)
        except (NothingFoundError, UnknownNameError) as error:
            errors[collection] = error

    is_remote = request.root is None or is_url(request.root)
    run_each(open_collection, list(assignment), network=is_remote)
    # Threads finish in any order, and the result must not depend on it.
    ordered_datasets = {each: datasets[each] for each in assignment if each in datasets}
    ordered_errors = {each: errors[each] for each in assignment if each in errors}
    return ordered_datasets, ordered_errors


def _widened_to_one_span(
    datasets: dict[Collection, xr.Dataset],
    assignment: Assignment,
    request: Request,
    open_one: Opener,
) -> dict[Collection, xr.Dataset]:
    """Open the collections again over the span of all of them, if gaps are to be filled.

    Without a start or an end, each collection spans only its own files, and these may differ.
    """
    has_both_dates = request.first is not None and request.last is not None
    if has_both_dates or not request.fills_gaps:
        return datasets
    time_axes = [
        dataset["time"].values.astype("M8[s]")
        for dataset in datasets.values()
        if "time" in dataset.dims
    ]
    firsts = {stamps[0] for stamps in time_axes}
    lasts = {stamps[-1] for stamps in time_axes}
    if len(firsts) <= 1 and len(lasts) <= 1:
        return datasets
    whole_span = replace(request, first=min(firsts), last=max(lasts))
    widened, errors = _open_each(assignment, whole_span, open_one)
    return datasets if errors else widened
