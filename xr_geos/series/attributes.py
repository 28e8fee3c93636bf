"""The global attributes of a dataset that is made of many granules."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.products import registry
from xr_geos.products.model import Collection

# These describe one whole file, and would be false of a series or of a subset.
_PER_GRANULE = frozenset(
    {
        "Filename",
        "GranuleID",
        "LocalGranuleID",
        "Comment",
        "ProductionDateTime",
        "History",
        "history",
        "history_json",
        "TemporalRange",
        "SpatialCoverage",
        "RangeBeginningDate",
        "RangeBeginningTime",
        "RangeEndingDate",
        "RangeEndingTime",
        "SouthernmostLatitude",
        "NorthernmostLatitude",
        "WesternmostLongitude",
        "EasternmostLongitude",
        "time_coverage_start",
        "time_coverage_end",
    }
)


def shared_attrs(attrs: dict[str, Any], others: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Return those of `attrs` that all of the `others` have too, with the same value."""
    return {
        key: value
        for key, value in attrs.items()
        if all(np.array_equal(value, other.get(key, ())) for other in others)
    }


def series_attrs(
    granule_attrs: dict[str, Any], collection: Collection | None, series: xr.Dataset
) -> dict[str, Any]:
    """Keep the granules' attributes that hold for `series`, and add its identity and extent."""
    attrs = {key: value for key, value in granule_attrs.items() if key not in _PER_GRANULE}
    if collection:
        attrs |= _identity_attrs(collection)
    return attrs | _extent_attrs(series)


def _identity_attrs(collection: Collection) -> dict[str, str]:
    product = registry.product_of(collection)
    attrs = {
        "geos_collection": collection.esdt,
        "title": f"{product.title} {collection.name}: {collection.title}",
        "doi": collection.doi,
        "citation": collection.citation,
    }
    return {key: value for key, value in attrs.items() if value}


def _extent_attrs(series: xr.Dataset) -> dict[str, Any]:
    attrs: dict[str, Any] = {}
    if "time" in series.dims and series["time"].dtype.kind == "M" and series["time"].size:
        covered = series["time_bnds" if "time_bnds" in series else "time"].values
        attrs["time_coverage_start"] = f"{covered.min().astype('M8[s]')}Z"
        attrs["time_coverage_end"] = f"{covered.max().astype('M8[s]')}Z"
    for axis in ("lat", "lon"):
        if axis in series.coords and series[axis].size:
            attrs[f"geospatial_{axis}_min"] = float(series[axis].values.min())
            attrs[f"geospatial_{axis}_max"] = float(series[axis].values.max())
    return attrs
