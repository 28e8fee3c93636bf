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
    dataset = reorder_levels(build_dataset(granule, Decoding(**decoding), drop_variables), vertical)
    dataset.set_close(_nothing_to_close)
    return dataset


def _nothing_to_close() -> None:
    """No file stays open between reads, but `open_mfdataset` needs something to call."""
