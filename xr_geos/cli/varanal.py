"""`xr-geos varanal`: the 3-D constrained variational analysis."""

import argparse
import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xr_geos.cli.shared import Commands, Once
from xr_geos.common.output import atomic_output

# The analysis is imported only inside functions: it needs scipy, which other commands do not.
if TYPE_CHECKING:
    import xarray as xr

#: The options that are passed to `build_background`.
_GRID_OPTIONS = ("bbox", "resolution", "levels", "start", "end", "step", "humidity_floor")
_ERROR_SOURCES = ("auto", "spread", "time", "differences")


def add_parser(commands: Commands) -> None:
    parser = commands.add_parser(
        "varanal",
        help="make large-scale forcing with ARM's 3-D variational analysis",
        description="Adjust a background until every column's mass, water and heat budgets "
        "close, and write omega, advections, Q1 and Q2 in the layout of ARM's VARANAL3D.",
    )
    parser.add_argument(
        "backgrounds",
        nargs="*",
        metavar="BACKGROUND",
        help="GEOS files with U, V, T, QV, H and PS, CF files of the same such as ERA5's or "
        "NARR's, or ARM's output_3d.nc. Files that continue or complete each other are one "
        "background; anything else is another member of an ensemble",
    )
    parser.add_argument(
        "--constraints",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="observations on any grid or at stations, tables of stations (.csv), GEOS "
        "collections, or ARM's VARANAL3D, one-column forcing, output_2d.nc and "
        "cloudtop_pressure.nc; each quantity comes from the first that has it, and its holes are "
        "filled from the next",
    )
    parser.add_argument(
        "--constraint-set",
        nargs="+",
        action="append",
        metavar="FILE",
        help="files to put in front of --constraints; repeat it for an ensemble over several sets",
    )
    parser.add_argument(
        "--precipitation",
        metavar="NAME",
        help="the GEOS variable to take as rain, such as PRECTOTCORR (default: PRECTOT)",
    )
    parser.add_argument(
        "--rrtmg",
        action="store_true",
        help=(
            "compute the clear-sky heating from the backgrounds with RRTMG (needs the rrtmg extra)"
        ),
    )
    parser.add_argument("--sample", action="store_true", help="analyse a small synthetic case")
    parser.add_argument("-o", "--output", required=True, metavar="OUT", help="netCDF file to write")
    parser.add_argument("--scam", metavar="FILE", help="also write the domain mean for SCAM")
    parser.add_argument(
        "--members", action="store_true", help="write each member's analysis, not their mean"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace existing files")
    parser.add_argument("--quiet", action="store_true", help="show no progress")

    _add_grid_options(parser)
    _add_station_options(parser)
    _add_method_options(parser)
    parser.set_defaults(run=partial(_run, parser))


def _add_grid_options(parser: argparse.ArgumentParser) -> None:
    grid = parser.add_argument_group("analysis grid (default: that of the background)")
    grid.add_argument(
        "--bbox",
        nargs=4,
        action=Once,
        type=float,
        metavar=("WEST", "SOUTH", "EAST", "NORTH"),
        help="outer edges of the cells, in degrees",
    )
    grid.add_argument("--resolution", type=float, metavar="DEGREES", help="size of a cell")
    grid.add_argument(
        "--levels",
        nargs="+",
        action="extend",
        type=float,
        metavar="HPA",
        help="for GEOS: 1000 to 100 by 25",
    )
    grid.add_argument("--start", help="first time, as 2011-04-22T06:00 (UTC)")
    grid.add_argument("--end", help="last time; a date is included whole")
    grid.add_argument("--step", help="time step, as 3h")


def _add_station_options(parser: argparse.ArgumentParser) -> None:
    stations = parser.add_argument_group("stations")
    stations.add_argument(
        "--station-method",
        choices=("barnes", "cressman"),
        default="barnes",
        help="how stations are weighted by their distance from a cell (default: barnes)",
    )
    stations.add_argument(
        "--radius-km",
        type=float,
        metavar="KM",
        help="how far a station reaches (default: the diagonal of a cell, and at least 50)",
    )


def _add_method_options(parser: argparse.ArgumentParser) -> None:
    method = parser.add_argument_group("method")
    method.add_argument(
        "--errors",
        type=_error_sources,
        default="auto",
        metavar="{auto,spread,time,differences}",
        help="background errors from the spread between members (default if there are several) "
        "or from the variance in time; 'differences' takes their correlations from the members "
        "too. Several, with commas, make an ensemble",
    )
    method.add_argument(
        "--no-radiative",
        dest="radiative",
        action="store_false",
        help="do without the radiative constraint above cloud",
    )
    method.add_argument(
        "--humidity-floor", type=float, metavar="KG/KG", help="raise smaller humidities to this"
    )
    method.add_argument("--max-steps", type=int, default=20, help="most Newton steps (default: 20)")


def _error_sources(text: str) -> list[str]:
    sources = [word.strip() for word in text.split(",")]
    for source in sources:
        if source not in _ERROR_SOURCES:
            raise argparse.ArgumentTypeError(
                f"it takes {', '.join(_ERROR_SOURCES)}, and not {source!r}"
            )
    return sources


def _run(parser: argparse.ArgumentParser, args: argparse.Namespace) -> int:
    _check_usage(parser, args)
    from tqdm import tqdm

    from xr_geos import varanal
    from xr_geos.common.netcdf import write_netcdf

    def say(line: str) -> None:
        if not args.quiet:
            # Unlike print, this keeps the line clear of the progress bar.
            tqdm.write(line)
            sys.stdout.flush()

    targets = [name for name in (args.output, args.scam) if name]
    with ExitStack() as stack:
        # Entered first, so that an existing file is refused before the work and not after it.
        scratch = {
            target: stack.enter_context(atomic_output(target, overwrite=args.overwrite))
            for target in targets
        }
        backgrounds, constraint_sets = _open_inputs(args, stack, say)
        if args.rrtmg:
            say("Running RRTMG")
            # First in the list, so that it wins over any heating that the files have.
            heating = varanal.clear_sky_heating(backgrounds)
            constraint_sets = [[heating, *datasets] for datasets in constraint_sets]
        result = _analyze(args, backgrounds, constraint_sets, say)
        write_netcdf(result, scratch[args.output])
        if args.scam:
            write_netcdf(varanal.single_column(result), scratch[args.scam], "NETCDF3_64BIT")
    say(f"Wrote {' and '.join(targets)}")
    return 0


def _open_inputs(
    args: argparse.Namespace, stack: ExitStack, say: Callable[[str], None]
) -> "tuple[list[xr.Dataset], list[list[xr.Dataset]]]":
    """Return the backgrounds and the sets of constraints. `stack` closes their files."""
    from xr_geos import varanal
    from xr_geos.cli.varanal_files import open_backgrounds, open_constraints

    if args.sample:
        say("Using synthetic data")
        is_ensemble = args.members or not {"spread", "differences"}.isdisjoint(args.errors)
        backgrounds, observed = varanal.sample_case(members=2 if is_ensemble else 1)
        return backgrounds, [[observed]]

    grid_options = _grid_options(args)
    backgrounds = []
    for number, (ds, paths) in enumerate(open_backgrounds(args.backgrounds, stack), 1):
        more = f" and {len(paths) - 1} more" if len(paths) > 1 else ""
        say(f"Reading background {number}: {paths[0]}{more}")
        # Without options it is left as it is, because it may be on an analysis grid already.
        backgrounds.append(varanal.build_background(ds, **grid_options) if grid_options else ds)
    common = open_constraints(args.constraints or [], stack)
    own_sets = [open_constraints(names, stack) for names in args.constraint_set or [[]]]
    return backgrounds, [own + common for own in own_sets]


def _analyze(
    args: argparse.Namespace,
    backgrounds: "list[xr.Dataset]",
    constraint_sets: "list[list[xr.Dataset]]",
    say: Callable[[str], None],
) -> "xr.Dataset":
    """Run the analysis, with a bar that counts the members of the ensemble."""
    from tqdm import tqdm

    from xr_geos.varanal import ErrorModel
    from xr_geos.varanal.stations import StationAnalysis
    from xr_geos.varanal.variational import run_analysis

    models = [ErrorModel(source=source) for source in args.errors]
    member_count = len(backgrounds) * len(constraint_sets) * len(models)
    # With None, tqdm draws only on a terminal.
    disable = True if args.quiet else None
    with tqdm(total=member_count, unit="member", leave=False, disable=disable) as bar:
        return run_analysis(
            backgrounds,
            constraint_sets,
            errors=models,
            stations=StationAnalysis(args.station_method, args.radius_km),
            radiative=args.radiative,
            precipitation=args.precipitation,
            average=not args.members,
            max_steps=args.max_steps,
            say=say,
            after_each_member=bar.update,
        )


def _grid_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return those of the options for `build_background` that were given."""
    return {name: getattr(args, name) for name in _GRID_OPTIONS if getattr(args, name) is not None}


def _check_usage(parser: argparse.ArgumentParser, args: argparse.Namespace) -> None:
    """Exit if the options contradict each other."""
    has_constraints = args.constraints or args.constraint_set
    if args.sample and (args.backgrounds or has_constraints or _grid_options(args)):
        parser.error("--sample brings its own backgrounds, constraints and grid")
    if not args.sample and not (args.backgrounds and has_constraints):
        parser.error("give BACKGROUND files and then --constraints FILE, or try --sample")
    if args.rrtmg and not args.radiative:
        parser.error("--rrtmg serves the radiative constraint, so it cannot go with --no-radiative")
    if args.scam and args.members:
        parser.error("--scam averages one analysis, so it cannot go with --members")
    if args.scam and Path(args.scam).resolve() == Path(args.output).resolve():
        parser.error("--scam and --output name the same file")
