"""`xr-geos plot`: a picture of one variable of a file, or of several files as a series."""

import argparse
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xr_geos.cli.shared import Commands, looks_like_file
from xr_geos.errors import BadRequestError

if TYPE_CHECKING:
    import xarray as xr

_DOTS_PER_INCH = 130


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


def save_plot(
    dataset: "xr.Dataset", variable: str, output: Path, *, overwrite: bool, **chosen: Any
) -> None:
    from xr_geos.common.output import atomic_output
    from xr_geos.plotting.plots import FIGURE, matplotlib_module

    # A figure of its own, not pyplot's, needs no display.
    figure = matplotlib_module("figure").Figure(**FIGURE)
    extension = output.suffix.lower().removeprefix(".")
    if extension not in figure.canvas.get_supported_filetypes():
        raise BadRequestError(
            f"The extension of {output} does not name a kind of picture. Use .png, .pdf or .svg."
        )
    dataset.geos.plot(variable, ax=figure.subplots(), **chosen)
    with atomic_output(output, overwrite=overwrite) as scratch:
        figure.savefig(scratch, format=extension, dpi=_DOTS_PER_INCH, bbox_inches="tight")


def _run(args: argparse.Namespace) -> int:
    import xarray as xr

    import xr_geos
    from xr_geos.plotting.plots import only_variable

    files, variable = args.file, args.variable
    if variable is None and len(files) > 1 and not looks_like_file(files[-1]):
        *files, variable = files
    if len(files) == 1 and not (
        args.start or args.end or os.path.isdir(files[0]) or "*" in files[0]
    ):
        dataset = xr.open_dataset(files[0], engine="geos", collection=args.collection)
    else:
        dataset = xr_geos.open_granules(files, args.start, args.end, collection=args.collection)
    keywords = ("time", "level", "lat", "lon", "log", "vmin", "vmax", "cmap")
    chosen = {name: value for name in keywords if (value := getattr(args, name)) is not None}
    with dataset:
        variable = variable or only_variable(dataset)
        output = args.output or Path(f"{variable}.png")
        save_plot(dataset, variable, output, overwrite=args.overwrite, **chosen)
    print(f"Wrote {output}")
    return 0
