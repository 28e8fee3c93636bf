"""`xr-geos varanal`: the 3-D constrained variational analysis."""

import argparse
import glob
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xr_geos.cli.shared import Commands, Once
from xr_geos.common.output import atomic_output
from xr_geos.errors import MissingGranuleError

if TYPE_CHECKING:
    import xarray as xr

_GRID_OPTIONS = ("bbox", "resolution", "levels", "start", "end", "step", "humidity_floor")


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
        help="GEOS files with U, V, T, QV, H and PS, or ARM's output_3d.nc. Consecutive granules "
        "of one collection are one background; anything else is another member of an ensemble",
    )
    parser.add_argument(
        "--constraints",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="observations, ARM's output_2d.nc and cloudtop_pressure.nc, or GEOS collections; "
        "each quantity comes from the first that has it",
    )
    parser.add_argument("--sample", action="store_true", help="analyse a small synthetic case")
    parser.add_argument("-o", "--output", required=True, metavar="OUT", help="netCDF file to write")
    parser.add_argument("--scam", metavar="FILE", help="also write the domain mean for SCAM")
    parser.add_argument(
        "--members", action="store_true", help="write each member's analysis, not their mean"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace existing files")
    parser.add_argument("--quiet", action="store_true", help="show no progress")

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

    method = parser.add_argument_group("method")
    method.add_argument(
        "--errors",
        choices=("auto", "spread", "time"),
        default="auto",
        help="background errors from the spread between members (default if there are several) "
        "or from the variance in time",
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
    parser.set_defaults(run=partial(_run, parser))


def _run(parser: argparse.ArgumentParser, args: argparse.Namespace) -> int:
    grid = {name: value for name in _GRID_OPTIONS if (value := getattr(args, name)) is not None}
    _check_usage(parser, args, grid)
    from xr_geos import varanal
    from xr_geos.common.netcdf import write_netcdf

    def say(line: str) -> None:
        if not args.quiet:
            print(line, flush=True)

    with ExitStack() as stack:
        # Entered first, so that an existing file is refused before the work and not after it.
        targets = [name for name in (args.output, args.scam) if name]
        scratch = [stack.enter_context(atomic_output(t, overwrite=args.overwrite)) for t in targets]
        if args.sample:
            say("Using synthetic data")
            is_ensemble = args.members or args.errors == "spread"
            backgrounds, observed = varanal.sample_case(members=2 if is_ensemble else 1)
            constraints = [observed]
        else:
            backgrounds = []
            for number, (ds, paths) in enumerate(_open_series(args.backgrounds, stack), 1):
                more = f" and {len(paths) - 1} more" if len(paths) > 1 else ""
                say(f"Reading background {number}: {paths[0]}{more}")
                backgrounds.append(varanal.build_background(ds, **grid) if grid else ds)
            constraints = [ds for ds, _ in _open_series(args.constraints, stack)]
        result = varanal.analyze(
            backgrounds,
            constraints,
            errors=varanal.ErrorModel(source=args.errors),
            radiative=args.radiative,
            average=not args.members,
            max_steps=args.max_steps,
            progress=say,
        )
        write_netcdf(result, scratch[0])
        if args.scam:
            write_netcdf(varanal.single_column(result), scratch[1], "NETCDF3_64BIT")
    say(f"Wrote {' and '.join(targets)}")
    return 0


def _check_usage(
    parser: argparse.ArgumentParser, args: argparse.Namespace, grid: dict[str, Any]
) -> None:
    if args.sample and (args.backgrounds or args.constraints or grid):
        parser.error("--sample brings its own backgrounds, constraints and grid")
    if not args.sample and not (args.backgrounds and args.constraints):
        parser.error("give BACKGROUND files and then --constraints FILE, or try --sample")
    if args.scam and args.members:
        parser.error("--scam averages one analysis, so it cannot go with --members")
    if args.scam and Path(args.scam).resolve() == Path(args.output).resolve():
        parser.error("--scam and --output name the same file")


def _open_series(names: list[str], stack: ExitStack) -> list[tuple["xr.Dataset", list[str]]]:
    """Open the files, joining granules of one collection that do not overlap in time."""
    import xarray as xr

    import xr_geos

    groups: list[list[tuple[xr.Dataset, str]]] = []
    for path in _expand(names):
        ds = stack.enter_context(xr.open_dataset(path, engine="geos"))
        for group in groups:
            if all(_continues(ds, other) for other, _ in group):
                group.append((ds, path))
                break
        else:
            groups.append([(ds, path)])
    series = []
    for group in groups:
        paths = [path for _, path in group]
        ds = group[0][0] if len(group) == 1 else stack.enter_context(xr_geos.open_granules(paths))
        series.append((ds, paths))
    return series


def _expand(names: list[str]) -> list[str]:
    """Patterns too, since not every shell expands them."""
    paths = []
    for name in names:
        is_pattern = "://" not in name and not Path(name).exists() and glob.escape(name) != name
        matches = sorted(glob.glob(name)) if is_pattern else [name]
        if not matches:
            raise MissingGranuleError(f"No file matches {name}. Check the folder and the pattern.")
        paths += matches
    return paths


def _continues(ds: "xr.Dataset", other: "xr.Dataset") -> bool:
    collection = ds.geos.collection
    return (
        collection is not None
        and not collection.campaigns
        and collection == other.geos.collection
        and set(ds.data_vars) == set(other.data_vars)
        and "time" in ds.indexes
        and ds.indexes["time"].intersection(other.indexes["time"]).empty
    )
