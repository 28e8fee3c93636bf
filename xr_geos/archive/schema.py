"""Which variables a series has, under which names, and the attributes that describe it."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.archive.series import find_stored_name
from xr_geos.errors import GeosWarning
from xr_geos.products import registry
from xr_geos.products.calendar import Times
from xr_geos.products.model import Collection, Variable

# These describe one file, and would be false of a series or of a part of one.
_PER_GRANULE = frozenset(
    {
        *("Filename", "GranuleID", "LocalGranuleID", "Comment", "ProductionDateTime"),
        *("History", "history", "history_json", "TemporalRange", "SpatialCoverage"),
        *("RangeBeginningDate", "RangeBeginningTime", "RangeEndingDate", "RangeEndingTime"),
        *("SouthernmostLatitude", "NorthernmostLatitude", "WesternmostLongitude"),
        *("EasternmostLongitude", "time_coverage_start", "time_coverage_end"),
    }
)


def listed_variable(collection: Collection | None, name: str) -> Variable | None:
    return registry.find_variable(collection, name) if collection else None


def spellings(wanted: Sequence[str] | None, collection: Collection | None) -> list[str] | None:
    """Every name under which a file may hold the `wanted` variables."""
    if wanted is None:
        return None
    rows = filter(None, (listed_variable(collection, name) for name in wanted))
    return [*wanted, *(name for row in rows for name in (row.name, row.former_name) if name)]


def merged_fields(
    datasets: Sequence[xr.Dataset], collection: Collection | None
) -> dict[str, list[xr.Variable]]:
    """The fields of all `datasets` under their current names, each with its forms, latest first."""
    fields: dict[str, list[xr.Variable]] = {}
    for dataset in reversed(datasets):
        for stored in map(str, dataset.data_vars):
            listed = listed_variable(collection, stored)
            is_former = listed is not None and listed.name.lower() != stored.lower()
            name = listed.name if listed and is_former else stored
            fields.setdefault(name, []).append(dataset.variables[stored])
    return fields


def chosen_names(
    available: Mapping[str, object], wanted: Sequence[str] | None, collection: Collection | None
) -> list[str]:
    """The names in `available` that `wanted` means, in any letter case and by former names too."""
    if wanted is None:
        return list(available)
    names = []
    for asked in wanted:
        listed = listed_variable(collection, asked)
        name = find_stored_name(available, (asked, listed.name) if listed else (asked,))
        if name is None:
            raise registry.unknown_variable_error(asked, available, collection)
        names.append(name)
    return list(dict.fromkeys(names))


def warn_of_redefinitions(
    names: Sequence[str], collection: Collection | None, times: Times
) -> None:
    first, last = (time.astype("M8[D]").item() for time in times[[0, -1]])
    changed: dict[tuple[object, str], list[str]] = {}
    for name in names:
        listed = listed_variable(collection, name)
        if listed and listed.redefined and first <= listed.redefined <= last:
            changed.setdefault((listed.redefined, listed.note), []).append(name)
    for (day, note), group in changed.items():
        warnings.warn(
            f"The definition of {', '.join(group)} changed on {day}, inside this span. {note}",
            GeosWarning,
            stacklevel=4,
        )


def shared_attrs(attrs: dict[str, Any], others: Sequence[dict[str, Any]]) -> dict[str, Any]:
    return {
        key: value
        for key, value in attrs.items()
        if all(np.array_equal(value, other.get(key, ())) for other in others)
    }


def series_attrs(
    shared: dict[str, Any], collection: Collection | None, series: xr.Dataset
) -> dict[str, Any]:
    """What the granules have in common, and the extent of the whole."""
    attrs = {key: value for key, value in shared.items() if key not in _PER_GRANULE}
    if collection:
        product = registry.product_named(collection.product).title
        described = {
            "geos_collection": collection.esdt,
            "title": f"{product} {collection.name}: {collection.title}",
            "doi": collection.doi,
            "citation": collection.citation,
        }
        attrs |= {key: value for key, value in described.items() if value}
    if "time" in series.dims and series["time"].dtype.kind == "M":
        covered = series["time_bnds" if "time_bnds" in series else "time"].values
        attrs["time_coverage_start"] = f"{covered.min().astype('M8[s]')}Z"
        attrs["time_coverage_end"] = f"{covered.max().astype('M8[s]')}Z"
    for axis in ("lat", "lon"):
        if axis in series.coords:
            attrs[f"geospatial_{axis}_min"] = float(series[axis].values.min())
            attrs[f"geospatial_{axis}_max"] = float(series[axis].values.max())
    return attrs
