"""`xr-geos check FOLDER`: gaps, duplicates and bad files among downloaded granules."""

import argparse
from dataclasses import asdict

from xr_geos.cli.arguments import Commands
from xr_geos.cli.printing import add_json_argument, print_json, print_table
from xr_geos.errors import MissingGranuleError


def add_parser(commands: Commands) -> None:
    parser = commands.add_parser(
        "check",
        help="look for gaps, duplicates and bad files in a folder",
        description="Exits with 1 if it finds a problem.",
    )
    parser.add_argument("folder", metavar="FOLDER")
    parser.add_argument("--values", action="store_true", help="also decode every chunk (slow)")
    add_json_argument(parser)
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    from xr_geos.archive.auditing import audit_folder

    audit = audit_folder(args.folder, reads_values=args.values)
    if not audit.checked:
        raise MissingGranuleError(f"There is no data file under {args.folder}. Check the path.")
    if args.json:
        print_json(asdict(audit))
        return int(bool(audit.problems))
    if audit.series:
        print_table(list(audit.series[0]), [list(row.values()) for row in audit.series])
        print()
    if audit.problems:
        print_table(("problem", "detail"), [(p.kind, p.message) for p in audit.problems])
        print()
    print(f"Files checked: {audit.checked}. Problems: {len(audit.problems) or 'none'}.")
    return int(bool(audit.problems))
