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

    Parameters
    ----------
    drop_variables
        Names to leave out.

    Examples
    --------
    >>> from obspec_utils.registry import ObjectStoreRegistry
    >>> from obstore.store import LocalStore
    >>> from virtualizarr import open_virtual_dataset
    >>> path = xr_geos.samples.write_granule("M2T1NXSLV", "2020-01-01", "data", variables=["T2M"])
    >>> stores = ObjectStoreRegistry({"file://": LocalStore()})
    >>> parser = xr_geos.virtual.GeosParser()
    >>> list(open_virtual_dataset(path.resolve().as_uri(), registry=stores, parser=parser))
    ['T2M']
    """

    def __init__(self, *, drop_variables: Iterable[str] | None = None) -> None:
        self._drop_variables = list(drop_variables or ())

    def __call__(self, url: str, registry: Any) -> Any:
        """Make the references of one file. VirtualiZarr calls this."""
        return _references_module().granule_store(url, registry, self._drop_variables)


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
    """Make references to the stored chunks of a span, so that any Zarr reader can use the files.

    Every file is opened and checked.

    Parameters
    ----------
    esdt, start, end, variables, root, init, cache_dir
        As in `xr_geos.open_collection`.

    Returns
    -------
    xarray.Dataset
        A virtual dataset, to save with `.vz.to_kerchunk` or `.vz.to_icechunk`.

    Examples
    --------
    >>> paths = xr_geos.samples.write_archive("M2T1NXSLV", "2020-01-01", "2020-01-02", "data")
    >>> virtual = xr_geos.virtual.open_virtual_collection("M2T1NXSLV", root="data", variables="T2M")
    >>> virtual.vz.to_kerchunk("refs.json", format="json")
    >>> xr.open_dataset("refs.json", engine="kerchunk").sizes["time"]
    48
    """
    build = _references_module().virtual_series
    dataset: xr.Dataset = build(esdt, start, end, variables, root, init, cache_dir)
    return dataset


def _references_module() -> Any:
    """Import the module that does the work, or say which extra it needs."""
    require("virtualizarr", extra="virtual", purpose="Making virtual references")
    from xr_geos.saving import references

    return references
