"""Finds the address of one granule on a server, by trying those that its date allows."""

import itertools
import re
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import TypeVar
from urllib.parse import quote, unquote

import numpy as np

from xr_geos.errors import Advice, MissingGranuleError
from xr_geos.products import registry
from xr_geos.products.model import Collection, base_name
from xr_geos.products.registry import (
    archive_paths,
    collection_of,
    parse_name,
    product_of,
)
from xr_geos.series import gaps
from xr_geos.series.folders import may_be_data
from xr_geos.sources.access import Access
from xr_geos.sources.bad_files import NotStagedError
from xr_geos.sources.locations import Location, Opened, open_url
from xr_geos.sources.remote import require_data_at
from xr_geos.sources.web.addresses import public_root
from xr_geos.sources.web.http import HttpTransport
from xr_geos.sources.web.logins import ForbiddenError
from xr_geos.sources.web.opendap import is_opendap
from xr_geos.sources.web.transport import asking_again

T = TypeVar("T")

_LINK = re.compile(r'href="([^"?]{1,300})"', re.IGNORECASE)
_YEAR_FOLDER = re.compile(r"Y\d{4}")


@dataclass
class Archive:
    """One collection, or one forecast run of it, under a root that cannot be listed."""

    esdt: str
    root: str
    init: np.datetime64 | None
    #: How many of the archive's leading folders this root leaves out; None until a file shows it.
    depth: int | None = field(default=None, repr=False)

    @property
    def collection(self) -> Collection:
        # Only the short name is kept, since an archive is pickled for each dask worker.
        return registry.collection(self.esdt)

    def first_found(self, start: np.datetime64 | None, action: Callable[[str], T]) -> T:
        """Run `action` on each address that the granule could have, until one exists."""
        return asking_again(partial(self._search, start, action))

    def has(self, start: np.datetime64, access: Access) -> bool:
        """Whether a granule exists. It is asked for only once, as a 404 is to be expected here."""

        def ask_for_first_bytes(url: str) -> None:
            if is_opendap(url):
                open_url(url, access)
            else:
                require_data_at(url, access)

        try:
            self._search(start, ask_for_first_bytes)
        except MissingGranuleError:
            return False
        return True

    def _search(self, start: np.datetime64 | None, action: Callable[[str], T]) -> T:
        """Try each name that the granule may have, at each depth that the root may be at."""
        collection = self.collection
        paths = [path.split("/") for path in archive_paths(collection, start, self.init)]
        folders = paths[0][:-1]
        depths = self._possible_depths(folders) if self.depth is None else [self.depth]

        tried = []
        first_refusal = None
        for path, depth in itertools.product(paths, depths):
            url = self._url("/".join(path[depth:]))
            tried.append(url)
            try:
                result = action(url)
            except NotStagedError:
                raise  # The file exists, but is on tape.
            except MissingGranuleError:
                continue
            except ForbiddenError as error:
                # Some servers answer 403 for an address that does not exist.
                first_refusal = first_refusal or error
                continue
            self.depth = depth
            return result

        if product_of(collection).names_vary(collection):
            for depth in depths:
                if listed_url := self._url_in_listing(start, folders[depth:]):
                    result = action(listed_url)
                    self.depth = depth
                    return result
        raise first_refusal or self._absence_error(start, tried)

    def _url_in_listing(self, start: np.datetime64 | None, folders: list[str]) -> str | None:
        """Find the granule's highest version on the web page that lists its folder."""
        folder_url = self._url("".join(f"{name}/" for name in folders))
        wanted = (self.collection, start, self.init)
        versions = []
        for link in _links_on(folder_url, minute=int(time.time() // 60)):
            name = parse_name(link)
            if name and (collection_of(name), name.start, name.init) == wanted:
                versions.append((name.version, link))
        if not versions:
            return None
        _, newest = max(versions)
        return self._url("/".join([*folders, newest]))

    def _possible_depths(self, folders: list[str]) -> list[int]:
        """List how many of the archive's `folders` the root may leave out, the likeliest first."""
        last_of_root = base_name(self.root.partition("?")[0])
        inside_tree = folders.index(last_of_root) + 1 if last_of_root in folders else 0
        flat_folder = len(folders)
        whole_tree = 0
        without_top_folder = min(1, len(folders))
        years = [depth for depth, folder in enumerate(folders) if _YEAR_FOLDER.fullmatch(folder)]
        depths = [inside_tree, flat_folder, whole_tree, without_top_folder, *years[:1]]
        return list(dict.fromkeys(depths))

    def _url(self, path: str) -> str:
        """Return the address of a path below the root."""
        product = product_of(self.collection)
        if product.is_on_arm_live and self.root == public_root(product):
            # ARM's service has no folders: it serves any file by its name.
            return f"{self.root}/saveData?file={quote(base_name(path))}"
        base, question_mark, query = self.root.partition("?")
        escaped = quote(path) if base.startswith("http") else path
        return f"{base.rstrip('/')}/{escaped}{question_mark}{query}"

    def _absence_error(self, start: np.datetime64 | None, tried: list[str]) -> MissingGranuleError:
        """Make the error for a granule that is at none of the `tried` addresses."""
        collection = self.collection
        when = "" if start is None else f" for {gaps.label(collection, start)}"
        made = start if self.init is None else self.init
        latency = None if made is None else gaps.latency_reaching(collection, made)
        if latency:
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
        places = tried[0]
        if len(tried) > 1:
            places += f" and {base_name(tried[1])}"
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
        return self.with_address(lambda url: open_url(url, self.access))

    def with_address(self, action: Callable[[str], T]) -> T:
        return self.archive.first_found(self.start, action)


@lru_cache(maxsize=8)
def _links_on(folder: str, minute: int) -> list[str]:
    """List the data files that a folder's web page links to.

    `minute` is there only as a key of the cache, so that the page is fetched anew each minute.
    """
    if not folder.startswith("http"):
        return []
    try:
        page = HttpTransport(folder).get().decode("utf-8", "replace")
    except (MissingGranuleError, ForbiddenError):
        return []
    names = [base_name(unquote(link)) for link in _LINK.findall(page)]
    return list(filter(may_be_data, names))
