"""`xr-geos info FILE`: what the engine makes of one file."""

import argparse
from typing import TYPE_CHECKING, Any

from xr_geos.cli.arguments import Commands
from xr_geos.cli.printing import add_json_argument, print_fields, print_json, print_table

if TYPE_CHECKING:
    import xarray as xr


def add_parser(commands: Commands) -> None:
    parser = commands.add_parser("info", help="describe a file as the engine decodes it")
    parser.add_argument("file", metavar="FILE", help="a path or URL")
    parser.add_argument(
        "--collection", metavar="ESDT", help="for a file that has lost its identity"
    )
    add_json_argument(parser)
    parser.set_defaults(run=_run)


def print_summary(dataset: "xr.Dataset") -> None:
    facts = _facts(dataset)
    collection, time = dataset.geos.collection, facts["time"]
    known = collection and f"{collection.esdt} ({collection.name}): {collection.title}"
    print_fields(
        {
            "File": facts["file"],
            "Note": facts["synthetic"],
            "Collection": known or "none of the tables",
            "Time (UTC)": time and _span(time),
            "Covers": time and time["covers"] and " to ".join(map(_text, time["covers"])),
            "Forecast from": facts["forecast_start"] and _text(facts["forecast_start"]),
            "Levels": facts["levels"] and f"{_span(facts['levels'])} ({facts['levels']['kind']})",
            "Latitude": facts["lat"] and _span(facts["lat"]),
            "Longitude": facts["lon"] and _span(facts["lon"]),
        }
    )
    if facts["variables"]:
        print()
        rows = [
            (v["name"], " ".join(v["dims"]), v["units"], v["description"])
            for v in facts["variables"]
        ]
        print_table(("variable", "dimensions", "units", "description"), rows)


def _run(args: argparse.Namespace) -> int:
    import xarray as xr

    from xr_geos.backend import GeosBackend

    with xr.open_dataset(args.file, engine=GeosBackend, collection=args.collection) as dataset:
        if args.json:
            print_json(_facts(dataset))
        else:
            print_summary(dataset)
    return 0


def _facts(dataset: "xr.Dataset") -> dict[str, Any]:
    vertical = "lev" if "lev" in dataset.coords else "lev_edge"
    time, levels = _axis(dataset, "time"), _axis(dataset, vertical)
    if time:
        bounds = dataset["time_bnds"].values if "time_bnds" in dataset.coords else None
        time["covers"] = None if bounds is None else [bounds.min(), bounds.max()]
    if levels:
        kind = dataset[vertical].attrs.get("geos_vertical", "kind unknown")
        levels["kind"] = "pressure, hPa" if kind == "pressure" else kind
    started = _axis(dataset, "forecast_reference_time")
    return {
        "file": dataset.encoding.get("source"),
        "synthetic": dataset.attrs.get("synthetic"),
        "collection": dataset.attrs.get("geos_collection"),
        "sizes": dict(dataset.sizes),
        "time": time,
        "forecast_start": started and started["first"],
        "levels": levels,
        "lat": _axis(dataset, "lat"),
        "lon": _axis(dataset, "lon"),
        "variables": [
            {
                "name": name,
                "dims": field.dims,
                "units": field.attrs.get("units"),
                "description": str(field.attrs.get("long_name", "")).replace("_", " ").strip(),
                "standard_name": field.attrs.get("standard_name"),
            }
            for name, field in dataset.items()
        ],
    }


def _axis(dataset: "xr.Dataset", name: str) -> dict[str, Any] | None:
    if name not in dataset.coords or not dataset[name].size:
        return None
    values = dataset[name].values.ravel()
    ends = [str(end) if values.dtype == object else end for end in values[[0, -1]]]
    return {"count": len(values), "first": ends[0], "last": ends[1]}


def _span(axis: dict[str, Any]) -> str:
    if axis["count"] == 1:
        return _text(axis["first"])
    return f"{axis['count']} from {_text(axis['first'])} to {_text(axis['last'])}"


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value
    return str(value.astype("M8[m]")).replace("T", " ") if value.dtype.kind == "M" else f"{value:g}"
