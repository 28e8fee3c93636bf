"""`xr-geos plot`: a picture of one variable of a file, or of several files as a series."""

import argparse
import os
from pathlib import Path
from typing import TYPE_CHECKING

from xr_geos.cli.shared import Commands, looks_like_file

if TYPE_CHECKING:
    import xarray as xr

#: The flags that are keywords of `ds.geos.plot`.
_PLOT_KEYWORDS = ("time", "level", "lat", "lon", "log", "vmin", "vmax", "cmap")


def add_parser(commands: Commands) -> None:
    parser = commands.add_parser(
        "plot",
        help="draw a map, section, profile or series",
        description="Draw a variable as its shape suggests. While more than two dimensions "
        "remain, the first time is taken, and then the lowest level that has values.",
    )
    parser.add_argument("file", nargs="+", metavar="FILE", help="paths or URLs of GEOS files")
    parser.add_argument(
        "variable",
        nargs="?",
        metavar="VAR",
        help="stored or derived; not needed if the files have only one",
    )
    parser.add_argument("--start", help="leave out the times before this date")
    parser.add_argument("--end", help="leave out the times after this date")
    parser.add_argument("--time", help="draw the step nearest to this, as 2020-01-31T06:00 (UTC)")
    parser.add_argument("--level", type=float, help="draw this level: hPa or a layer number")
    parser.add_argument("--lat", type=float, help="draw the row nearest to this latitude")
    parser.add_argument("--lon", type=float, help="draw the column nearest to this longitude")
    parser.add_argument("--vmin", type=float, help="the value at the bottom of the scale")
    parser.add_argument("--vmax", type=float, help="the value at the top of the scale")
    parser.add_argument(
        "--cmap", metavar="NAME", help="a colour map of matplotlib's, such as viridis"
    )
    parser.add_argument(
        "--log",
        action=argparse.BooleanOptionalAction,
        help="a logarithmic scale (default: for maps of skewed fields)",
    )
    parser.add_argument(
        "--collection", metavar="ESDT", help="for a file that has lost its identity"
    )
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help=".png, .pdf or .svg (default: VAR.png)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
    parser.set_defaults(run=_run)
    parser.takes_strays = "file"


def _run(args: argparse.Namespace) -> int:
    from xr_geos.plotting.plots import save_plot
    from xr_geos.plotting.slicing import only_variable

    files = args.file
    variable = args.variable
    # argparse gives every word to FILE, which takes any number, so VAR is usually the last of them.
    if variable is None and len(files) > 1 and not looks_like_file(files[-1]):
        *files, variable = files
    flags = vars(args)
    keywords = {name: flags[name] for name in _PLOT_KEYWORDS if flags[name] is not None}

    with _open(files, args) as dataset:
        variable = variable or only_variable(dataset)
        output = args.output or Path(f"{variable}.png")
        save_plot(dataset, variable, output, overwrite=args.overwrite, **keywords)
    print(f"Wrote {output}")
    return 0


def _open(files: list[str], args: argparse.Namespace) -> "xr.Dataset":
    """Open one whole file by itself, since it need not fit a series, and anything else as one."""
    import xarray as xr

    from xr_geos.backend import GeosBackend
    from xr_geos.opening import open_granules

    is_one_file = len(files) == 1 and not os.path.isdir(files[0]) and "*" not in files[0]
    if is_one_file and not (args.start or args.end):
        return xr.open_dataset(files[0], engine=GeosBackend, collection=args.collection)
    return open_granules(files, args.start, args.end, collection=args.collection)
