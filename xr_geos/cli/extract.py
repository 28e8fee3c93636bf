"""`xr-geos extract`: series at stations, as a table."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from xr_geos.cli.arguments import Commands, add_series_arguments, series_keywords
from xr_geos.errors import GeosWarning

if TYPE_CHECKING:
    import xarray as xr

    from xr_geos.cli.stations import Station

# A piece of the period is small enough to hold as a table, and to keep the progress bar moving.
_ROWS_PER_PIECE = 200_000
_MOST_STEPS_PER_PIECE = 240
_MOST_NAMED = 5


def add_parser(commands: Commands) -> None:
    summary = "write series at stations as CSV, Parquet or netCDF"
    parser = commands.add_parser(
        "extract", help=summary, description=f"Read a collection and {summary}."
    )
    add_series_arguments(parser, without=("bbox",))
    parser.add_argument("--points", type=Path, metavar="FILE", help="table of name, lat and lon")
    parser.add_argument("--encoding", help="of that table, if it is not UTF-8 or UTF-16: cp1251")
    parser.add_argument("--lat", type=float, help="degrees north of a single place")
    parser.add_argument("--lon", type=float, help="degrees east of a single place")
    parser.add_argument(
        "--method",
        choices=("linear", "nearest"),
        default="linear",
        help="blend the four surrounding grid points (default), or take the nearest",
    )
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="FILE", help=".csv, .parquet or .nc"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")

    def run(args: argparse.Namespace) -> int:
        given = (args.points is not None, args.lat is not None, args.lon is not None)
        if given not in ((True, False, False), (False, True, True)):
            parser.error("give either --points FILE, or both --lat and --lon")
        if args.encoding and args.points is None:
            parser.error("--encoding describes the file of --points")
        return _extract(args)

    parser.set_defaults(run=run)


def _extract(args: argparse.Namespace) -> int:
    import xr_geos
    from xr_geos._output import atomic_output
    from xr_geos.cli.point_tables import writer_for
    from xr_geos.cli.stations import Station, read_stations

    write = writer_for(args.output)
    if args.points is None:
        stations = [Station("point 1", args.lat, args.lon)]
    else:
        stations = read_stations(args.points, args.encoding)
    with (
        atomic_output(args.output, overwrite=args.overwrite) as scratch,
        xr_geos.open_collection(args.esdt, **series_keywords(args)) as ds,
    ):
        write(_pieces(ds, stations, args), scratch)
    if not args.quiet:
        print(f"Wrote {args.output}: {len(stations)} x {ds.sizes.get('time', 1)} (places x times)")
    return 0


def _pieces(
    ds: xr.Dataset, stations: list[Station], args: argparse.Namespace
) -> Iterator[xr.Dataset]:
    """The stations' series, in consecutive pieces of the period."""
    import numpy as np
    import xarray as xr
    from tqdm import tqdm

    names = np.array([station.name for station in stations], object)
    lon = xr.DataArray([station.lon for station in stations], {"station": names})
    lat = xr.DataArray([station.lat for station in stations], {"station": names})
    rows_per_step = len(stations) * ds.sizes.get("lev", ds.sizes.get("lev_edge", 1))
    steps = int(np.clip(_ROWS_PER_PIECE // rows_per_step, 1, _MOST_STEPS_PER_PIECE))
    named = list(ds.data_vars) if args.variables else None
    total = ds.sizes.get("time", 1)
    found: dict[str, np.typing.NDArray[np.bool_]] = {}
    # None hides the bar where no one is watching a terminal.
    with tqdm(total=total, unit="step", disable=args.quiet or None, leave=False) as progress:
        for start in range(0, total, steps):
            part = ds.isel(time=slice(start, start + steps), missing_dims="ignore")
            piece = part.geos.sample(lon=lon, lat=lat, method=args.method, variables=named).load()
            piece.attrs["history"] = f"xr-geos extract {args.esdt} --method {args.method}"
            for name, field in piece.data_vars.items():
                if "station" in field.dims:
                    present = field.notnull().any([d for d in field.dims if d != "station"])
                    found[name] = found.get(name, False) | present.values
            progress.update(part.sizes.get("time", 1))
            yield piece
    _report_empty({name: list(names[~present]) for name, present in found.items()}, args.method)


def _report_empty(empty: dict[str, list[str]], method: str) -> None:
    """Warn of the stations at which a variable is missing throughout."""
    variables = [name for name, stations in empty.items() if stations]
    if not variables:
        return
    stations = list(dict.fromkeys(station for name in variables for station in empty[name]))
    hint = " Beside a coast or high ground, --method nearest may find values."
    warnings.warn(
        f"Every value of {_some(variables)} is missing at {_some(stations)}: the place is outside "
        f"the data, or the field is undefined there.{hint if method == 'linear' else ''}",
        GeosWarning,
        stacklevel=1,
    )


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more
