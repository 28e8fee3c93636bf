"""Where the granules of a span are.

A root is listed if it can be, with `folders`. Otherwise `servers` works out each address from its
date.
"""

from functools import partial

import numpy as np

from xr_geos.common.arrays import Times
from xr_geos.common.words import listing
from xr_geos.errors import Advice, BadRequestError, MissingGranuleError, Option, warn
from xr_geos.products.calendar import campaign_starts, granule_end, needed_starts, only_campaign
from xr_geos.products.describe import cadence_text
from xr_geos.products.model import Collection, base_name
from xr_geos.products.registry import archive_paths, collections, first_of_forecast, product_of
from xr_geos.series import gaps
from xr_geos.series.folders import (
    FoundFile,
    Lister,
    LocalLister,
    best_by_start,
    collections_under,
    differ,
    granules_under,
)
from xr_geos.series.inventory import Inventory
from xr_geos.series.request import Request
from xr_geos.sources.locations import LocalPath, Location, Url, file_name, is_url

_MOST_RUNS_LISTED = 8


class NothingFoundError(MissingGranuleError):
    """A listing shows no granule of the collection in the span."""


def find_granules(collection: Collection, request: Request) -> Inventory:
    """Give a location to each granule that the request needs. None is opened."""
    if request.init is not None:
        require_forecasts(collection)
    root = request.root
    if root is None or not _can_be_listed(root):
        # Imported here, so that reading a folder does not load the code for networks.
        from xr_geos.series import servers

        return servers.find_by_date(collection, request)

    found = _list_granules(collection, request, root)
    if collection.has_dated_files:
        return _dated_inventory(collection, request, root, found)
    return _one_file_inventory(collection, request, found)


def require_forecasts(collection: Collection) -> None:
    # GMAO runs more collections in forecast mode than its specifications list, so ask only
    # whether the product has forecasts at all.
    if not any(each.has_forecasts for each in collections(collection.product)):
        raise BadRequestError(
            f"{collection.esdt} has no forecast runs.", advice=["Leave init out."]
        )


def forecasts_in_root(
    collection: Collection, request: Request
) -> dict[np.datetime64, Times] | None:
    """Return, for each run under the root, its granules' times. None if it cannot be listed."""
    root = request.root
    if root is None or not _can_be_listed(root):
        return None
    lister = _lister_for(root, request)
    starts_by_init: dict[np.datetime64, list[np.datetime64 | None]] = {}
    for file in granules_under(collection, root, None, None, lister):
        if file.name.init is not None:
            starts_by_init.setdefault(file.name.init, []).append(file.name.start)
    if isinstance(lister, LocalLister):
        lister.require_all_read()  # An unreadable folder may hide a newer run.
    return {init: np.array(starts, "M8[s]") for init, starts in starts_by_init.items()}


def collections_in_root(request: Request) -> list[Collection]:
    """List the collections that the request's root holds. It is empty if that cannot be listed."""
    root = request.root
    if root is None or not _can_be_listed(root):
        return []
    held = collections_under(root, _lister_for(root, request))
    return [collection for collection in collections() if collection in held]


def described(held: list[Collection]) -> str:
    """Name a few collections, each with its product and its cadence."""
    names = [
        f"{each.esdt} ({product_of(each).title}, {cadence_text(each.cadence)})" for each in held
    ]
    return listing(names, "and", most=3)


def _can_be_listed(root: str) -> bool:
    if not is_url(root):
        return True
    from xr_geos.sources import filesystems

    return filesystems.can_be_listed(root)


def _lister_for(root: str, request: Request) -> Lister:
    if not is_url(root):
        return LocalLister()
    from xr_geos.sources import filesystems

    return partial(filesystems.list_folder, access=request.access)


def _list_granules(collection: Collection, request: Request, root: str) -> list[FoundFile]:
    """List the collection's files under `root`: at least those of the span, and perhaps all."""
    first = request.first
    last = request.last
    if first is not None and last is not None and collection.has_dated_files:
        # It is quicker to pass over the folders of other years, and enough if nothing is missing.
        found = granules_under(collection, root, first, last, _lister_for(root, request))
        starts = [file.name.start for file in found if file.name.init == request.init]
        if np.isin(needed_starts(collection, first, last), np.array(starts, "M8[s]")).all():
            return found

    lister = _lister_for(root, request)
    found = granules_under(collection, root, None, None, lister)
    # An unreadable folder may hide granules, unless the collection's only file has been found.
    is_one_file = not collection.has_dated_files and not collection.campaigns
    if isinstance(lister, LocalLister) and not (is_one_file and found):
        lister.require_all_read()
    return found


def _best_of_run(found: list[FoundFile], request: Request) -> dict[np.datetime64 | None, FoundFile]:
    """Take one file for each time, from the requested forecast run or from the assimilation."""
    return best_by_start([file for file in found if file.name.init == request.init])


def _location_of(file: FoundFile, request: Request) -> Location:
    if is_url(request.root):
        return Url(file.path, request.access, is_known_to_exist=True)
    return LocalPath(file.path)


def _one_file_inventory(
    collection: Collection, request: Request, found: list[FoundFile]
) -> Inventory:
    """Choose the file of a collection that has one in all, or one for each campaign."""
    best = _best_of_run(found, request)
    possible = campaign_starts(collection, request.first, request.last)
    present = [start for start in possible if start in best]
    if not present:
        raise _nothing_found_error(collection, request, [])
    chosen = best[only_campaign(collection, present)]
    _warn_of_namesakes([chosen], found)
    return Inventory.of_one_file(_location_of(chosen, request))


def _dated_inventory(
    collection: Collection, request: Request, root: str, found: list[FoundFile]
) -> Inventory:
    """Match the files that were found to the granules that the calendar has in the span."""
    best = _best_of_run(found, request)
    present = np.array([start for start in best if start is not None], "M8[s]")
    if not present.size:
        if request.first is not None and request.last is not None:
            needed = needed_starts(collection, request.first, request.last)
            gaps.require_in_record(collection, needed, request.init)
        raise _nothing_found_error(collection, request, found)

    starts = needed_starts(collection, *_span_of(collection, request, present))
    files = [best.get(start) for start in starts]
    absent = starts[[file is None for file in files]]
    if absent.size:
        gaps.require_in_record(collection, absent, request.init)
        if absent.size == starts.size:
            error = gaps.missing_error(collection, absent, len(starts), root)
            raise NothingFoundError(error.problem, advice=error.advice)
        if not request.fills_gaps:
            raise gaps.missing_error(collection, absent, len(starts), root)
    if len(found) > len(best):
        _warn_of_namesakes([file for file in files if file], found)

    # The nearest granule outside the span shows how many steps these files usually have.
    neighbour = None
    outside = present[(present < starts[0]) | (present > starts[-1])]
    if outside.size:
        nearest = outside[np.abs(outside - starts[0]).argmin()]
        neighbour = _location_of(best[nearest], request)
    locations = [_location_of(file, request) if file else None for file in files]
    return Inventory(starts, locations, neighbour)


def _span_of(
    collection: Collection, request: Request, present: Times
) -> tuple[np.datetime64, np.datetime64]:
    """Return the first and last time wanted. An end that was left open is that of the files."""
    first = request.first
    if first is None:
        first = present.min()
    elif request.init is not None:
        # What comes before a forecast run is not missing from it.
        start_of_run = min(first_of_forecast(collection, request.init), present.min())
        first = max(first, start_of_run)

    # If the files lie outside the one date given, the span is that date, so the error names it.
    if request.last is None:
        return first, max(granule_end(collection, present.max()), first)
    return min(first, request.last), request.last


def _warn_of_namesakes(chosen: list[FoundFile], found: list[FoundFile]) -> None:
    """Warn if a chosen file has a namesake in another folder that is not plainly a copy of it."""
    used_by_name = {file_name(file.path): file.path for file in chosen}
    pairs = []
    for file in found:
        used = used_by_name.get(file_name(file.path))
        if used and used != file.path:
            pairs.append((used, file.path))
    for used, unused in sorted(pairs):
        if differ(used, unused):
            warn(
                f"{used} is read, and not {unused}, which has the same name but may hold other "
                "values.",
                advice=[
                    "Name a root that holds only the files that you mean; `xr-geos check` lists "
                    "all such pairs."
                ],
            )
            return


def _nothing_found_error(
    collection: Collection, request: Request, of_other_runs: list[FoundFile]
) -> NothingFoundError:
    """Make the error for a root that has no file of the collection's requested run."""
    wanted = collection.esdt
    if request.init is not None:
        wanted = f"the {request.init} run of {collection.esdt}"
    problem = f"No granule of {wanted} was found under {request.root}."
    if request.first is not None and request.last is not None and collection.has_dated_files:
        needed = needed_starts(collection, request.first, request.last)
        problem += f" Missing: {gaps.dates_text(collection, needed)}."

    runs = sorted({str(file.name.init) for file in of_other_runs if file.name.init is not None})
    if runs:
        latest = ", ".join(runs[-_MOST_RUNS_LISTED:])
        advice = Advice("Forecast runs are there; choose one with ", Option("init"), f": {latest}.")
    elif of_other_runs:
        advice = Advice("Assimilation files are there: leave init out for those.")
    else:
        # Where several collections are being tried, the caller looks at the root once for all.
        held = [] if request.is_part_of_join else collections_in_root(request)
        if held:
            problem += f" It holds {described(held)}."
        advice = Advice(
            f"Names should be like {_example_name(collection, request)}; open renamed files with "
            "xr_geos.open_granules."
        )
    return NothingFoundError(problem, advice=[advice])


def _example_name(collection: Collection, request: Request) -> str:
    start: np.datetime64 | None
    if collection.has_dated_files:
        start = np.datetime64(collection.start or "2020")
    else:
        start = campaign_starts(collection, request.first, request.last)[0]
    return base_name(archive_paths(collection, start, request.init)[0])
