"""Prints what a decoded file holds, as text or as JSON."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from xr_geos.cli.shared import print_fields, print_json, print_table

if TYPE_CHECKING:
    import xarray as xr

#: A coordinate's "count", "first" and "last".
_Extent = dict[str, Any]


def print_summary_as_json(dataset: xr.Dataset) -> None:
    print_json(_facts(dataset))


def print_summary(dataset: xr.Dataset) -> None:
    facts = _facts(dataset)
    lines = {"File": facts["file"], "Note": facts["synthetic"], "Collection": "none of the tables"}
    if collection := dataset.geos.collection:
        lines["Collection"] = f"{collection.esdt} ({collection.name}): {collection.title}"
    if time := facts["time"]:
        lines["Time (UTC)"] = _extent_text(time)
        if time["covers"]:
            lines["Covers"] = " to ".join(_value_text(end) for end in time["covers"])
    if facts["forecast_start"] is not None:
        lines["Forecast from"] = _value_text(facts["forecast_start"])
    if levels := facts["levels"]:
        lines["Levels"] = f"{_extent_text(levels)} ({levels['kind']})"
    if facts["lat"]:
        lines["Latitude"] = _extent_text(facts["lat"])
    if facts["lon"]:
        lines["Longitude"] = _extent_text(facts["lon"])
    print_fields(lines)

    if facts["variables"]:
        rows = [
            (field["name"], " ".join(field["dims"]), field["units"], field["description"])
            for field in facts["variables"]
        ]
        print()
        print_table(("variable", "dimensions", "units", "description"), rows)


def _facts(dataset: xr.Dataset) -> dict[str, Any]:
    """Return what is printed, under the keys that the JSON has."""
    forecast_starts = _extent(dataset, "forecast_reference_time")
    return {
        "file": dataset.encoding.get("source"),
        "synthetic": dataset.attrs.get("synthetic"),
        "collection": dataset.attrs.get("geos_collection"),
        "sizes": dict(dataset.sizes),
        "time": _time_facts(dataset),
        "forecast_start": forecast_starts["first"] if forecast_starts else None,
        "levels": _level_facts(dataset),
        "lat": _extent(dataset, "lat"),
        "lon": _extent(dataset, "lon"),
        "variables": [_field_facts(field) for field in dataset.values()],
    }


def _time_facts(dataset: xr.Dataset) -> _Extent | None:
    """Return the extent of the stamps, and the whole period that their intervals cover."""
    extent = _extent(dataset, "time")
    if extent is None:
        return None
    covers = None
    if "time_bnds" in dataset.coords:
        bounds = dataset["time_bnds"].values
        covers = [bounds.min(), bounds.max()]
    return {**extent, "covers": covers}


def _level_facts(dataset: xr.Dataset) -> _Extent | None:
    name = "lev" if "lev" in dataset.coords else "lev_edge"
    extent = _extent(dataset, name)
    if extent is None:
        return None
    kind = dataset[name].attrs.get("geos_vertical", "kind unknown")
    return {**extent, "kind": "pressure, hPa" if kind == "pressure" else kind}


def _field_facts(field: xr.DataArray) -> dict[str, Any]:
    return {
        "name": field.name,
        "dims": field.dims,
        "units": field.attrs.get("units"),
        "description": str(field.attrs.get("long_name", "")).replace("_", " ").strip(),
        "standard_name": field.attrs.get("standard_name"),
    }


def _extent(dataset: xr.Dataset, name: str) -> _Extent | None:
    if name not in dataset.coords or not dataset[name].size:
        return None
    values = dataset[name].values.ravel()
    first, last = values[[0, -1]]
    if values.dtype == object:  # Such as cftime's dates, which JSON cannot hold.
        return {"count": len(values), "first": str(first), "last": str(last)}
    return {"count": len(values), "first": first, "last": last}


def _extent_text(extent: _Extent) -> str:
    first = _value_text(extent["first"])
    if extent["count"] == 1:
        return first
    return f"{extent['count']} from {first} to {_value_text(extent['last'])}"


def _value_text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if value.dtype.kind == "M":
        return str(value.astype("M8[m]")).replace("T", " ")
    return f"{value:g}"
