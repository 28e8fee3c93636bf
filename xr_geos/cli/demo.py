"""`xr-geos demo [FILE]`: open synthetic granules, or a file of yours, and show what was decoded."""

import argparse
import importlib.util
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from xr_geos.cli.arguments import Commands
from xr_geos.cli.info import print_summary
from xr_geos.cli.plot import save_plot
from xr_geos.cli.printing import print_table

if TYPE_CHECKING:
    import xarray as xr

_EUROPE = (-25, 30, 45, 72)


def add_parser(commands: Commands) -> None:
    parser = commands.add_parser("demo", help="show the engine at work; needs no network or login")
    parser.add_argument("file", nargs="?", metavar="FILE", help="default: synthetic granules")
    parser.add_argument("--picture", metavar="PNG", help="save a plot here, replacing any there")
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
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
