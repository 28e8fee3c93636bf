"""The commands `list`, `search` and `show`, which read the tables and nothing else."""

import argparse
import dataclasses
import sys

from xr_geos.cli.shared import Commands, add_json_argument, print_fields, print_json, print_table
from xr_geos.products import describe, registry
from xr_geos.products.model import Collection, Variable


def add_parser(commands: Commands) -> None:
    listing = commands.add_parser("list", help="list the collections")
    listing.set_defaults(run=_list)

    searching = commands.add_parser("search", help="find variables by name or description")
    searching.add_argument("words", nargs="+", metavar="WORDS", help="such as: 2-meter temperature")
    searching.set_defaults(run=_search)

    showing = commands.add_parser("show", help="describe a collection and its variables")
    showing.add_argument("esdt", metavar="ESDT", help="short name or name of a collection")
    showing.set_defaults(run=_show)

    keys = ", ".join(product.key for product in registry.products())
    for parser in (listing, searching, showing):
        parser.add_argument("--product", help=f"look in one product only: {keys}")
        add_json_argument(parser)


def _list(args: argparse.Namespace) -> int:
    found = registry.collections(args.product)
    if args.json:
        print_json([_as_json(collection) for collection in found])
        return 0
    rows = [_collection_row(collection) for collection in found]
    print_table(("esdt", "name", "product", "levels", "title"), rows)
    return 0


def _search(args: argparse.Namespace) -> int:
    # Here, so that the other commands do not wait for pandas.
    from xr_geos.products.search import search

    found = search(args.words, args.product)
    if args.json:
        print_json(found.to_dict("records"))
    elif not found.empty:
        columns = ["collection", "variable", "units", "description"]
        print_table(columns, found[columns].itertuples(index=False))
    if found.empty:
        words = " ".join(args.words)
        print(f"xr-geos: no variable matches {words!r}. Try fewer words.", file=sys.stderr)
        return 1
    return 0


def _show(args: argparse.Namespace) -> int:
    collection = registry.collection(args.esdt, args.product)
    variables = collection.variables.values()
    if args.json:
        in_full = [dataclasses.asdict(variable) for variable in variables]
        print_json({**_as_json(collection), "variables": in_full})
        return 0
    print_fields(describe.facts(collection))
    print()
    rows = [_variable_row(variable) for variable in variables]
    print_table(("variable", "dimensions", "units", "description"), rows)
    return 0


def _as_json(collection: Collection) -> dict[str, object]:
    """Return a collection's attributes, with only the names of its variables."""
    without_variables = dataclasses.replace(collection, variables={})
    return {**dataclasses.asdict(without_variables), "variables": list(collection.variables)}


def _collection_row(collection: Collection) -> tuple[str, ...]:
    levels = describe.levels_text(collection)
    title = f"{collection.title} ({describe.cadence_text(collection.cadence)})"
    return collection.esdt, collection.name, collection.product, levels, title


def _variable_row(variable: Variable) -> tuple[str, ...]:
    description = variable.description
    if remarks := describe.remarks(variable):
        description += f". {remarks}"
    return variable.name, ",".join(variable.dims), variable.units, description
