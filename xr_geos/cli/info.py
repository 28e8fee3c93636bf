"""`xr-geos info` and `demo`: what the engine makes of one file, or of synthetic granules."""

import argparse
import importlib.util
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xr_geos.cli.plot import save_plot
from xr_geos.cli.shared import Commands, add_json_argument, print_fields, print_json, print_table

if TYPE_CHECKING:
    import xarray as xr

if TYPE_CHECKING:
    import xarray as xr

_EUROPE = (-25, 30, 45, 72)


def add_parser(commands: Commands) -> None:
    _add_info(commands)
    _add_demo(commands)


def _add_info(commands: Commands) -> None:
    parser = commands.add_parser("info", help="describe a file as the engine decodes it")
    parser.add_argument("file", metavar="FILE", help="a path or URL")
    parser.add_argument(
        "--collection", metavar="ESDT", help="for a file that has lost its identity"
    )
    add_json_argument(parser)
    parser.set_defaults(run=_info)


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


def _info(args: argparse.Namespace) -> int:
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


def _add_demo(commands: Commands) -> None:
    parser = commands.add_parser("demo", help="show the engine at work; needs no network or login")
    parser.add_argument("file", nargs="?", metavar="FILE", help="default: synthetic granules")
    parser.add_argument("--picture", metavar="PNG", help="save a plot here, replacing any there")
    parser.set_defaults(run=_demo)


def _demo(args: argparse.Namespace) -> int:
    with tempfile.TemporaryDirectory() as folder:
        dataset = _show_file(args.file) if args.file else _show_samples(folder)
        if args.picture:
            _save_picture(dataset, Path(args.picture))
    return 0


def _show_samples(folder: str) -> "xr.Dataset":
    import xr_geos
    from xr_geos import samples

    fields = ["T2M", "U50M", "V50M", "TO3"]
    days = samples.write_archive(
        "M2T1NXSLV", "2020-08-30", "2020-09-02", folder, variables=fields, bbox=_EUROPE
    )
    _show_file(days[0])
    _show_file(
        samples.write_granule(
            "DFPT3NVASM", "2024-05-02", folder, variables=["T", "DELP", "PHIS"], init="2024-05-01"
        )
    )

    _heading('cat.M2T1NXSLV(start="2020-08-30", end="2020-09-02", root=folder).to_dask()')
    print("Four synthetic granules, across the change of stream:")
    print(*(f"  {day.name}" for day in days), sep="\n")
    entry = xr_geos.open_catalog().M2T1NXSLV(start="2020-08-30", end="2020-09-02", root=folder)
    series: xr.Dataset = entry.to_dask()
    print(f"\n{series}")

    _heading('ds.T2M.sel(lat=51.5, lon=0).resample(time="1D").mean()')
    daily = series["T2M"].sel(lat=51.5, lon=0).resample(time="1D").mean().to_series()
    print_table(("day", "T2M (K)"), [(f"{day:%Y-%m-%d}", f"{t:.2f}") for day, t in daily.items()])
    return series.isel(time=[12])


def _show_file(path: str | Path) -> "xr.Dataset":
    import xarray as xr

    dataset = xr.open_dataset(path, engine="geos")
    _heading(f'xr.open_dataset("{Path(dataset.encoding["source"]).name}", engine="geos")')
    print_summary(dataset)
    changes = [
        (name, key, field.attrs[f"original_{key}"], field.attrs.get(key, "(none)"))
        for name, field in dataset.items()
        for key in ("units", "standard_name")
        if f"original_{key}" in field.attrs
    ]
    if changes:
        print()
        print_table(("variable", "attribute", "in the file", "decoded"), changes[:12])
    first = dataset.isel(time=slice(0, 1), missing_dims="ignore")
    if ranges := [_value_range(first[name]) for name in _fields(first)[:6]]:
        print()
        print_table(("first step of", "minimum", "maximum", "missing"), ranges)
    return first


def _fields(dataset: "xr.Dataset") -> list[str]:
    return [str(n) for n, v in dataset.items() if v.size and v.ndim > 1 and v.dtype.kind == "f"]


def _value_range(field: "xr.DataArray") -> tuple[object, ...]:
    field = field.load()
    ends = (f"{float(end):.6g}" for end in (field.min(), field.max()))
    return field.name, *ends, f"{float(field.isnull().mean()):.0%}"


def _save_picture(dataset: "xr.Dataset", path: Path) -> None:
    if importlib.util.find_spec("matplotlib") is None:
        print('\nNo picture: that needs pip install "xr-geos[plot]".')
    elif _fields(dataset) and {"lat", "lon"} <= set(dataset.dims):
        save_plot(dataset, _fields(dataset)[0], path, overwrite=True)
        print(f"\nSaved a picture: {path}")


def _heading(text: str) -> None:
    print(f"\n>>> {text}\n")
