"""Where the granules of a span are. This is the one way in: a root is listed if it can be, with
`folders`, and otherwise `servers` works out each address from its date."""

from functools import partial

import numpy as np

from xr_geos.errors import BadRequestError, MissingGranuleError, warn
from xr_geos.products.calendar import campaign_starts, granule_end, needed_starts, only_campaign
from xr_geos.products.model import Collection, base_name
from xr_geos.products.registry import archive_paths, collections, first_of_forecast
from xr_geos.series import gaps
from xr_geos.series.folders import Found, LocalLister, best_by_start, differ, granules_under
from xr_geos.series.request import Inventory, Request
from xr_geos.sources.locations import LocalPath, Location, Url, file_name, is_url


class NothingFoundError(MissingGranuleError):
    """A listing shows no granule of the collection in the span."""


def find_granules(collection: Collection, request: Request) -> Inventory:
    # GMAO runs more collections in forecast mode than its specifications list.
    if request.init is not None and not any(
        c.has_forecasts for c in collections(collection.product)
    ):
        raise BadRequestError(f"{collection.esdt} has no forecast runs. Leave init out.")
    root = request.root
    if root is None or is_url(root):
        from xr_geos.series import servers
        from xr_geos.sources import filesystems

        if root is None or not filesystems.can_be_listed(root):
            return servers.find_by_date(collection, request)

    def listed(first: np.datetime64 | None, last: np.datetime64 | None) -> list[Found]:
        lister = partial(filesystems.list_folder, access=request.access) if is_url(root) else local
        return granules_under(collection, root, first, last, lister)

    first, last, local = request.first, request.last, LocalLister()
    if first is not None and last is not None and collection.has_dated_files:
        # The quick way passes over the folders of other years. It does if nothing is missing.
        found = listed(first, last)
        held = np.array([f.name.start for f in found if f.name.init == request.init], "M8[s]")
        if np.isin(needed_starts(collection, first, last), held).all():
            return _choose(collection, request, root, found)
    local = LocalLister()
    found = listed(None, None)
    if not (not collection.has_dated_files and not collection.campaigns and found):
        local.require_all_read()
    return _choose(collection, request, root, found)


def _choose(collection: Collection, request: Request, root: str, found: list[Found]) -> Inventory:
    first, last, init = request.first, request.last, request.init
    best = best_by_start([file for file in found if file.name.init == init])

    def location(file: Found) -> Location:
        return Url(file.path, request.access, True) if is_url(root) else LocalPath(file.path)

    if not collection.has_dated_files:
        held = [start for start in campaign_starts(collection, first, last) if start in best]
        if not held:
            raise _nothing_found(collection, request, [])
        chosen = best[only_campaign(collection, held)]
        _warn_of_namesakes([chosen], found)
        return Inventory(np.empty(0, "M8[s]"), [location(chosen)])
    dated = np.array([start for start in best if start is not None], "M8[s]")
    if not dated.size:
        if first is not None and last is not None:
            gaps.require_in_record(collection, needed_starts(collection, first, last), init)
        raise _nothing_found(collection, request, found)

    if init is not None and first is not None:
        first = max(first, min(first_of_forecast(collection, init), dated.min()))
    end_of_files = granule_end(collection, dated.max())
    first = dated.min() if first is None else first
    first, last = (first, max(end_of_files, first)) if last is None else (min(first, last), last)
    starts = needed_starts(collection, first, last)
    locations = [location(file) if (file := best.get(start)) else None for start in starts]
    absent = starts[[place is None for place in locations]]
    if absent.size:
        gaps.require_in_record(collection, absent, init)
        if absent.size == starts.size:
            error = gaps.missing_error(collection, absent, len(starts), root)
            raise NothingFoundError(error.problem, advice=error.advice)
        if not request.fills_gaps:
            raise gaps.missing_error(collection, absent, len(starts), root)
    if len(found) > len(best):
        _warn_of_namesakes([best[start] for start in starts if start in best], found)
    outside = dated[(dated < starts[0]) | (dated > starts[-1])]
    nearest = best[outside[np.abs(outside - starts[0]).argmin()]] if outside.size else None
    return Inventory(starts, locations, location(nearest) if nearest else None)


def _warn_of_namesakes(chosen: list[Found], found: list[Found]) -> None:
    used = {file_name(file.path): file.path for file in chosen}
    pairs = sorted((used.get(file_name(file.path), file.path), file.path) for file in found)
    if rivals := next((pair for pair in pairs if pair[0] != pair[1] and differ(*pair)), None):
        warn(
            f"{rivals[0]} is read, and not {rivals[1]}, which has the same name but may hold other "
            "values. Name a root that holds only the files that you mean; `xr-geos check` lists "
            "all such pairs."
        )


def _nothing_found(
    collection: Collection, request: Request, found: list[Found]
) -> MissingGranuleError:
    first, last, init, root = request.first, request.last, request.init, request.root
    wanted = collection.esdt if init is None else f"the {init} run of {collection.esdt}"
    dates = ""
    if first is not None and last is not None and collection.has_dated_files:
        dates = f" Missing: {gaps.dates_text(collection, needed_starts(collection, first, last))}."
    if runs := sorted({str(file.name.init) for file in found if file.name.init is not None}):
        advice = f"Forecast runs are there; choose one with init=: {', '.join(runs[-8:])}."
    elif found:
        advice = "Assimilation files are there: leave init out for those."
    else:
        start: np.datetime64 | None = np.datetime64(collection.start or "2020")
        if not collection.has_dated_files:
            start = campaign_starts(collection, first, last)[0]
        example = base_name(archive_paths(collection, start, init)[0])
        advice = f"Names should be like {example}; open renamed files with xr_geos.open_granules."
    return NothingFoundError(f"No granule of {wanted} was found under {root}.{dates} {advice}")
