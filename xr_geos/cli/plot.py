"""`xr-geos plot`: a picture of one variable of a file."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xr_geos.cli.shared import Commands
from xr_geos.errors import BadRequestError

if TYPE_CHECKING:
    import xarray as xr

_DOTS_PER_INCH = 130


def add_parser(commands: Commands) -> None:
    parser = commands.add_parser(
        "plot",
        help="draw a map, section, profile or series",
        description="Draw a variable as its shape suggests. While more than two dimensions "
        "remain, the first time is taken, and then the lowest level.",
    )
    parser.add_argument("file", metavar="FILE", help="path or URL of a GEOS file")
    parser.add_argument("variable", metavar="VAR", help="name of a variable: see `info`")
    parser.add_argument("--time", help="draw the step nearest to this, as 2020-01-31T06:00 (UTC)")
    parser.add_argument("--level", type=float, help="draw this level: hPa or a layer number")
    parser.add_argument("--lat", type=float, help="draw the row nearest to this latitude")
    parser.add_argument("--lon", type=float, help="draw the column nearest to this longitude")
    parser.add_argument(
        "--collection", metavar="ESDT", help="for a file that has lost its identity"
    )
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help=".png, .pdf or .svg (default: VAR.png)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
    parser.set_defaults(run=_run)


def save_plot(
    dataset: "xr.Dataset", variable: str, output: Path, *, overwrite: bool, **chosen: Any
) -> None:
    from xr_geos.analysis.plots import FIGURE, matplotlib_module
    from xr_geos.common.output import atomic_output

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

    output = args.output or Path(f"{args.variable}.png")
    chosen = {name: getattr(args, name) for name in ("time", "level", "lat", "lon")}
    with xr.open_dataset(args.file, engine="geos", collection=args.collection) as dataset:
        save_plot(dataset, args.variable, output, overwrite=args.overwrite, **chosen)
    print(f"Wrote {output}")
    return 0
