"""`xr-geos demo`: shows the engine at work, on a file of the user's or on synthetic granules."""

from __future__ import annotations

import argparse
import importlib.util
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from xr_geos.cli.shared import Commands, print_table
from xr_geos.cli.summary import print_summary

if TYPE_CHECKING:
    import xarray as xr

_EUROPE = (-25, 30, 45, 72)
_NOON = 12
_MOST_REPAIRS = 12
_MOST_RANGES = 6


def add_parser(commands: Commands) -> None:
    parser = commands.add_parser("demo", help="show the engine at work; needs no network or login")
    parser.add_argument("file", nargs="?", metavar="FILE", help="default: synthetic granules")
    parser.add_argument("--picture", metavar="PNG", help="save a plot here, replacing any there")
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    with tempfile.TemporaryDirectory() as folder:
        one_step = _show_file(args.file) if args.file else _show_samples(folder)
        if args.picture:
            _save_picture(one_step, Path(args.picture))
    return 0


def _show_samples(folder: str) -> xr.Dataset:
    """Write synthetic granules, show two alone and four as a series, and return one step."""
    import xr_geos
    from xr_geos import samples

    fields = ["T2M", "U50M", "V50M", "TO3"]
    days = samples.write_archive(
        "M2T1NXSLV", "2020-08-30", "2020-09-02", folder, variables=fields, bbox=_EUROPE
    )
    _show_file(days[0])
    forecast = samples.write_granule(
        "DFPT3NVASM", "2024-05-02", folder, variables=["T", "DELP", "PHIS"], init="2024-05-01"
    )
    _show_file(forecast)

    _print_call('cat.M2T1NXSLV(start="2020-08-30", end="2020-09-02", root=folder).to_dask()')
    print("Four synthetic granules, across the change of stream:")
    for day in days:
        print(f"  {day.name}")
    entry = xr_geos.open_catalog().M2T1NXSLV(start="2020-08-30", end="2020-09-02", root=folder)
    series: xr.Dataset = entry.to_dask()
    print(f"\n{series}")

    _print_call('ds.T2M.sel(lat=51.5, lon=0).resample(time="1D").mean()')
    daily = series["T2M"].sel(lat=51.5, lon=0).resample(time="1D").mean().to_series()
    rows = [(f"{day:%Y-%m-%d}", f"{mean:.2f}") for day, mean in daily.items()]
    print_table(("day", "T2M (K)"), rows)
    return series.isel(time=[_NOON])


def _show_file(path: str | Path) -> xr.Dataset:
    """Show what the engine makes of one file, and return its first step."""
    import xarray as xr

    dataset = xr.open_dataset(path, engine="geos")
    _print_call(f'xr.open_dataset("{Path(dataset.encoding["source"]).name}", engine="geos")')
    print_summary(dataset)
    _print_repairs(dataset)
    first_step = dataset.isel(time=slice(0, 1), missing_dims="ignore")
    _print_ranges(first_step)
    return first_step


def _print_repairs(dataset: xr.Dataset) -> None:
    """Print some of the attributes that decoding has respelled or replaced."""
    rows = []
    for name, field in dataset.items():
        for key in ("units", "standard_name"):
            original = field.attrs.get(f"original_{key}")
            if original is not None:
                rows.append((name, key, original, field.attrs.get(key, "(none)")))
    if rows:
        print()
        print_table(("variable", "attribute", "in the file", "decoded"), rows[:_MOST_REPAIRS])


def _print_ranges(first_step: xr.Dataset) -> None:
    """Print the extremes of the first few fields, and how much of each is missing."""
    rows = []
    for name in _field_names(first_step)[:_MOST_RANGES]:
        field = first_step[name].load()
        missing = float(field.isnull().mean())
        rows.append(
            (name, f"{float(field.min()):.6g}", f"{float(field.max()):.6g}", f"{missing:.0%}")
        )
    if rows:
        print()
        print_table(("first step of", "minimum", "maximum", "missing"), rows)


def _field_names(dataset: xr.Dataset) -> list[str]:
    """Return the names of the variables that hold floats on at least two dimensions."""
    return [
        str(name)
        for name, field in dataset.items()
        if field.size and field.ndim > 1 and field.dtype.kind == "f"
    ]


def _save_picture(dataset: xr.Dataset, path: Path) -> None:
    """Save a map of the first field, if there is one to draw."""
    from xr_geos.plotting.plots import save_plot

    names = _field_names(dataset)
    if importlib.util.find_spec("matplotlib") is None:
        print('\nNo picture: that needs pip install "xr-geos[plot]".')
    elif names and "lat" in dataset.dims and "lon" in dataset.dims:
        save_plot(dataset, names[0], path, overwrite=True)
        print(f"\nSaved a picture: {path}")


def _print_call(code: str) -> None:
    print(f"\n>>> {code}\n")
