"""Granules on a server that cannot be listed: their addresses follow from their dates."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar
from urllib.parse import quote

import numpy as np

from xr_geos.archive import gaps
from xr_geos.archive.locations import Remote
from xr_geos.archive.remote import hosts
from xr_geos.archive.remote.refusals import ForbiddenError
from xr_geos.errors import BadRequestError, MissingGranuleError
from xr_geos.products import registry
from xr_geos.products.model import Collection
from xr_geos.products.names import archive_paths, base_name

T = TypeVar("T")


def public_root(collection: Collection) -> str:
    root = hosts.setting(f"{collection.product}_url")
    if root is None:
        raise BadRequestError(
            f"{registry.product_named(collection.product).title} has no public archive. Pass the "
            f"folder or URL of your {collection.esdt} files as root, or set XR_GEOS_ROOT."
        )
    return root


@dataclass
class Archive:
    esdt: str
    root: str
    init: np.datetime64 | None
    #: How many of the archive's leading folders this root leaves out; None until a file shows it.
    depth: int | None = field(default=None, repr=False)

    def first_found(self, start: np.datetime64 | None, visit: Callable[[str], T]) -> T:
        """`visit` each address that the granule could have, until one exists."""
        collection = registry.collection(self.esdt)
        paths = [path.split("/") for path in archive_paths(collection, start, self.init)]
        tried, refusal = [], None
        for depth in [self.depth] if self.depth is not None else self._depths(paths[0]):
            for path in paths:
                tried.append(self._url("/".join(path[depth:])))
                try:
                    result = visit(tried[-1])
                except MissingGranuleError:
                    continue
                except ForbiddenError as error:
                    refusal = refusal or error
                    continue
                self.depth = depth
                return result
        raise refusal or self._absence(collection, start, tried)

    def _depths(self, path: list[str]) -> list[int]:
        """The whole tree, or what is left of it below the root; or a flat folder."""
        folders, tail = path[:-1], base_name(self.root.partition("?")[0])
        below = folders.index(tail) + 1 if tail in folders else 0
        return list(dict.fromkeys([below, len(folders), 0, min(1, len(folders))]))

    def _url(self, path: str) -> str:
        if self.root == hosts.setting("varanal3d_url"):
            return f"{self.root}/saveData?file={quote(base_name(path))}"
        base, mark, query = self.root.partition("?")
        escaped = quote(path) if base.startswith("http") else path
        return f"{base.rstrip('/')}/{escaped}{mark}{query}"

    def _absence(
        self, collection: Collection, start: np.datetime64 | None, tried: list[str]
    ) -> MissingGranuleError:
        when = "" if start is None else f" for {gaps.label(collection, start)}"
        made = start if self.init is None else self.init
        if made is not None and gaps.is_recent(collection, made):
            state = f"is not published yet: {gaps.latency(collection)}. Choose an earlier date"
        elif self.init is not None:
            state = "is missing: the run may be shorter, or no longer kept. Check init and end"
        else:
            state = 'is missing from the archive. Check root, or pass missing="nan" to fill it'
        places = " and ".join([tried[0], *map(base_name, tried[1:2])])
        return MissingGranuleError(f"The granule of {self.esdt}{when} {state}. Tried {places}.")


@dataclass(frozen=True)
class RemoteGranule(Remote):
    """A location whose address is found when it is first needed."""

    archive: Archive
    start: np.datetime64 | None
    cache_dir: str | None

    def visit(self, action: Callable[[str], T]) -> T:
        return self.archive.first_found(self.start, action)
