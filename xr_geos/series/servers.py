"""Granules on a server that cannot be listed: their addresses follow from their dates."""

import re
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import TypeVar
from urllib.parse import quote, unquote

import numpy as np

from xr_geos.common.dates import floor_to
from xr_geos.common.words import listing
from xr_geos.errors import Advice, BadRequestError, MissingGranuleError
from xr_geos.products import registry
from xr_geos.products.calendar import (
    campaign_starts,
    granule_end,
    granule_starts,
    needed_starts,
    only_campaign,
)
from xr_geos.products.model import Collection, Product, base_name
from xr_geos.products.registry import (
    archive_paths,
    collection_of,
    first_of_forecast,
    parse_name,
    product_of,
)
from xr_geos.series import gaps
from xr_geos.series.folders import may_be_data
from xr_geos.series.request import Inventory, Request
from xr_geos.sources.access import Access
from xr_geos.sources.bad_files import NotStagedError
from xr_geos.sources.locations import Location, Opened, open_url
from xr_geos.sources.web.addresses import public_root, set_aside
from xr_geos.sources.web.http import HttpTransport
from xr_geos.sources.web.logins import ForbiddenError
from xr_geos.sources.web.transport import asking_again

T = TypeVar("T")

_ASSIMILATION_WINDOW = np.timedelta64(3, "h")
_SECOND = np.timedelta64(1, "s")


@dataclass
class Archive:
    esdt: str
    root: str
    init: np.datetime64 | None
    #: How many of the archive's leading folders this root leaves out; None until a file shows it.
    depth: int | None = field(default=None, repr=False)

    def first_found(self, start: np.datetime64 | None, visit: Callable[[str], T]) -> T:
        """`visit` each address that the granule could have, until one exists."""
        return asking_again(partial(self._search, registry.collection(self.esdt), start, visit))

    def _search(
        self, collection: Collection, start: np.datetime64 | None, visit: Callable[[str], T]
    ) -> T:
        paths = [path.split("/") for path in archive_paths(collection, start, self.init)]
        tried, refusal = [], None
        depths = [self.depth] if self.depth is not None else self._depths(paths[0])
        for path in paths:
            for depth in depths:
                tried.append(self._url("/".join(path[depth:])))
                try:
                    result = visit(tried[-1])
                except NotStagedError:
                    raise
                except MissingGranuleError:
                    continue
                except ForbiddenError as error:
                    refusal = refusal or error
                    continue
                self.depth = depth
                return result
        for depth in depths if product_of(collection).names_vary(collection) else ():
            if listed := self._listed(collection, start, paths[0][depth:-1]):
                result, self.depth = visit(listed), depth
                return result
        raise refusal or self._absence(collection, start, tried)

    def _listed(
        self, collection: Collection, start: np.datetime64 | None, folders: list[str]
    ) -> str | None:
        """The granule's address, from the page that lists its folder."""
        folder = self._url("".join(f"{name}/" for name in folders))
        names = ((parse_name(link), link) for link in _links_on(folder, int(time.time() // 60)))
        found = [
            (name.version, link)
            for name, link in names
            if name
            and (collection_of(name), name.start, name.init) == (collection, start, self.init)
        ]
        return self._url("/".join([*folders, max(found)[1]])) if found else None

    def has(self, start: np.datetime64, access: Access) -> bool:
        """Asks only once: it is for finding where a record ends, where a 404 is to be expected."""
        try:
            self._search(registry.collection(self.esdt), start, partial(open_url, access=access))
        except MissingGranuleError:
            return False
        return True

    def _depths(self, path: list[str]) -> list[int]:
        """The whole tree, or what is left of it below the root; or a flat folder."""
        folders, tail = path[:-1], base_name(self.root.partition("?")[0])
        below = folders.index(tail) + 1 if tail in folders else 0
        dated = next((n for n, folder in enumerate(folders) if re.fullmatch(r"Y\d{4}", folder)), 0)
        return list(dict.fromkeys([below, len(folders), 0, min(1, len(folders)), dated]))

    def _url(self, path: str) -> str:
        product = product_of(registry.collection(self.esdt))
        if product.is_on_arm_live and self.root == public_root(product):
            return f"{self.root}/saveData?file={quote(base_name(path))}"
        base, mark, query = self.root.partition("?")
        escaped = quote(path) if base.startswith("http") else path
        return f"{base.rstrip('/')}/{escaped}{mark}{query}"

    def _absence(
        self, collection: Collection, start: np.datetime64 | None, tried: list[str]
    ) -> MissingGranuleError:
        when = "" if start is None else f" for {gaps.label(collection, start)}"
        made = start if self.init is None else self.init
        if made is not None and (latency := gaps.latency_reaching(collection, made)):
            state = f"is not published yet: {latency}"
            advice = [Advice("Choose an earlier date.")]
        elif self.init is not None:
            state = "is missing: the run may be shorter, or no longer kept"
            advice = [Advice("Check init and end.")]
        else:
            state = "is missing from the archive"
            advice = [Advice("Check root.")]
            if collection.has_dated_files:
                advice.append(Advice("Or pass ", gaps.FILL_WITH_NAN, " to fill it."))
        places = " and ".join([tried[0], *map(base_name, tried[1:2])])
        problem = f"The granule of {self.esdt}{when} {state}. Tried {places}."
        return MissingGranuleError(problem, advice=advice)


@dataclass(frozen=True)
class ServerGranule(Location):
    """A granule whose address is found when it is first needed."""

    archive: Archive
    start: np.datetime64 | None
    access: Access = field(default=Location.access, repr=False)
    is_remote = True
    is_known_to_exist = False
    name = "a granule on a server"

    def open(self) -> Opened:
        return self.visit(lambda url: open_url(url, self.access))

    def visit(self, action: Callable[[str], T]) -> T:
        return self.archive.first_found(self.start, action)


@lru_cache(maxsize=8)
def _links_on(folder: str, minute: int) -> list[str]:
    """The data files that a folder's page links to. It is asked for anew each `minute`."""
    if not folder.startswith("http"):
        return []
    try:
        page = HttpTransport(folder).get().decode("utf-8", "replace")
    except (MissingGranuleError, ForbiddenError):
        return []
    links = (
        base_name(unquote(link))
        for link in re.findall(r'href="([^"?]{1,300})"', page, re.IGNORECASE)
    )
    return list(filter(may_be_data, links))


def find_by_date(collection: Collection, request: Request) -> Inventory:
    product, first, last, init = product_of(collection), request.first, request.last, request.init
    if not (root := request.root or public_root(product)):
        raise BadRequestError(
            f"{product.title} has no public archive. Pass the folder or URL of your "
            f"{collection.esdt} files as root, or set XR_GEOS_ROOT."
        )
    archive, access = Archive(collection.esdt, set_aside(root), init), request.access
    if not collection.has_dated_files:
        start = only_campaign(collection, campaign_starts(collection, first, last))
        return Inventory(np.empty(0, "M8[s]"), [ServerGranule(archive, start, access)])
    if init is not None:
        last = _end_of_forecast(product, init, last)
        first = _start_of_forecast(collection, archive, init, first, access)
        if last < min(first, init):
            raise BadRequestError(
                f"end ({last}) is before the forecast starts ({init}). Change one."
            )
    if first is None and collection.start:
        first = np.datetime64(collection.start, "s")
    if first is None:
        raise BadRequestError(f"{archive.root} cannot be listed. Give start and end.")
    if last is None:
        last = max(_latest_published(collection, archive, access), first)

    starts = needed_starts(collection, first, last)
    gaps.require_in_record(collection, starts, init)
    is_future = (starts if init is None else np.full_like(starts, init)) > np.datetime64("now")
    if is_future.all() or (is_future.any() and not request.fills_gaps):
        raise gaps.missing_error(collection, starts[is_future], len(starts), archive.root)
    locations = [
        None if future else ServerGranule(archive, start, access)
        for start, future in zip(starts, is_future.tolist(), strict=True)
    ]
    return Inventory(starts, locations)


def _end_of_forecast(
    product: Product, init: np.datetime64, last: np.datetime64 | None
) -> np.datetime64:
    hour = (init - floor_to(init, "D")) / np.timedelta64(1, "h")
    if product.forecast_hours and hour not in product.forecast_hours:
        hours = listing([f"{start:02}" for start in product.forecast_hours], "and")
        raise BadRequestError(f"No forecast starts at {init}: runs start at {hours} UTC.")
    if last is None:
        if not product.forecast_hours:
            raise BadRequestError(f"How long {product.title} forecasts run is not known. Give end.")
        last = init + np.timedelta64(product.forecast_hours[int(hour)], "h")
    return last


def _start_of_forecast(
    collection: Collection,
    archive: Archive,
    init: np.datetime64,
    first: np.datetime64 | None,
    access: Access,
) -> np.datetime64:
    """A run may have steps from the hours in which it was still assimilating, before its start."""
    usual = first_of_forecast(collection, init)
    if first is None or first >= init or usual > init:
        return usual if first is None else max(first, usual)
    earlier = granule_starts(collection, max(first, init - _ASSIMILATION_WINDOW), init - _SECOND)
    return next((start for start in earlier if archive.has(start, access)), init)


def _latest_published(collection: Collection, archive: Archive, access: Access) -> np.datetime64:
    """The last second of the newest granule that is there."""
    now, latency = np.datetime64("now"), product_of(collection).latency
    if collection.end:
        now = min(now, np.datetime64(collection.end, "s") + np.timedelta64(1, "D"))
    days = 1 + (latency.days if latency else 2)
    if collection.granule == "step":
        ends = now.astype("M8[3h]") - np.arange(8 * days).astype("m8[3h]")
    else:
        ends = now.astype("M8[M]") - np.arange(max(days // 30 + 2, 4)).astype("m8[M]")
    starts = granule_starts(collection, ends[-1].astype("M8[s]") - np.timedelta64(32, "D"), now)
    absent = len(starts)
    # Back in strides to one that is there, and then by halves to the newest.
    for present in dict.fromkeys((np.searchsorted(starts, ends.astype("M8[s]")) - 1).tolist()):
        if archive.has(starts[present], access):
            while absent - present > 1:
                middle = (present + absent) // 2
                is_there = archive.has(starts[middle], access)
                present, absent = (middle, absent) if is_there else (present, middle)
            return np.datetime64(granule_end(collection, starts[present]))
        absent = present
    raise BadRequestError(
        f"{archive.root} has no recent granule of {collection.esdt}, and cannot be listed to find "
        "its last one. Give start and end."
    )
