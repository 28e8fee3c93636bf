"""Opens one file as a decoded dataset."""

from collections.abc import Iterable
from typing import Any

import xarray as xr

from xr_geos.archive.locations import open_location
from xr_geos.conventions.dataset import Decoding, build_dataset, reorder_levels
from xr_geos.conventions.granule import Granule
from xr_geos.products import registry
from xr_geos.products.model import Collection


def open_file(
    location: Any,
    *,
    collection: str | Collection | None,
    vertical: str,
    drop_variables: str | Iterable[str] | None,
    **decoding: Any,
) -> xr.Dataset:
    given = None if collection is None else registry.collection(collection)
    granule = Granule(open_location(location), given)
    dropped = {drop_variables} if isinstance(drop_variables, str) else set(drop_variables or ())
    # The levels are needed to put the fields in order, so they go last.
    levels = dropped & {"lev", "lev_edge"}
    dataset = build_dataset(granule, Decoding(**decoding), dropped - levels)
    dataset = reorder_levels(dataset, vertical)
    if levels:
        dataset = dataset.drop_vars(levels, errors="ignore")
    dataset.set_close(_nothing_to_close)
    return dataset


def _nothing_to_close() -> None:
    """No file stays open between reads, but `open_mfdataset` needs something to call."""
