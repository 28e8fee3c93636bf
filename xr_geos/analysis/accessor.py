"""The `ds.geos` accessor.

xarray imports this module whenever it lists its engines, so each method imports its
implementation when it is called.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import xarray as xr

if TYPE_CHECKING:
    from xr_geos.products.model import Collection


@xr.register_dataset_accessor("geos")  # type: ignore[no-untyped-call]
class GeosAccessor:
    """Calculations on a decoded GEOS dataset, reached as ``ds.geos``."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    @property
    def collection(self) -> Collection | None:
        """The collection that the data belong to, or None for output outside the tables."""
        from xr_geos.products.registry import find_collection

        esdt = self._dataset.attrs.get("geos_collection")
        return None if esdt is None else find_collection(esdt)
