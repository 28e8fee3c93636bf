"""Virtual Zarr references to granules, through VirtualiZarr. Needs the extra `virtual`."""

from collections.abc import Iterable
from typing import Any

import xarray as xr

from xr_geos.common.dates import DateLike
from xr_geos.common.extras import require
from xr_geos.products.model import Collection
from xr_geos.sources.locations import Root

__all__ = ["GeosParser", "open_virtual_collection"]


class GeosParser:
    """A parser for `virtualizarr.open_virtual_dataset`, with the engine's decoded metadata.

    Fields become references. Coordinates are always loaded, because the exact values and the time
    bounds are not in the file.
    """

    def __init__(self, *, drop_variables: Iterable[str] | None = None) -> None:
        self._drop_variables = list(drop_variables or ())

    def __call__(self, url: str, registry: Any) -> Any:
        return _implementation().granule_store(url, registry, self._drop_variables)


def open_virtual_collection(
    esdt: str | Collection,
    start: DateLike | None = None,
    end: DateLike | None = None,
    *,
    variables: str | Iterable[str] | None = None,
    root: Root = None,
    init: DateLike | None = None,
    cache_dir: Root = None,
) -> xr.Dataset:
    """A span as one virtual dataset, to save with `.vz.to_kerchunk` or `.vz.to_icechunk`.

    Every granule is indexed and checked. The arguments are those of `xr_geos.open_collection`.
    """
    build = _implementation().virtual_series
    dataset: xr.Dataset = build(esdt, start, end, variables, root, init, cache_dir)
    return dataset


def _implementation() -> Any:
    require("virtualizarr", extra="virtual", purpose="Making virtual references")
    from xr_geos.files import references

    return references
