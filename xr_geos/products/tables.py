"""Finds the products' folders, and reads their tables. README.md explains the columns."""

import datetime as dt
import importlib
from collections.abc import Iterator, Mapping, ValuesView
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xr_geos.common.constants import CUBE_DIMS, REFERENCE_PRESSURE
from xr_geos.common.units import respell
from xr_geos.products.model import Cadence, Collection, Grid, Product, Variable

FOLDER = Path(__file__).parent

_Row = dict[str, str]

#: The layers of the model's hybrid grid, whose coefficients are in hybrid72.tsv.
LAYER_COUNT = 72


def read_table(name: str, folder: Path = FOLDER) -> list[dict[str, str]]:
    """Return the rows of ``<name>.tsv`` by column name, without its # comments."""
    lines = (folder / f"{name}.tsv").read_text(encoding="utf-8").splitlines()
    header, *body = (line.split("\t") for line in lines if line and not line.startswith("#"))
    rows = []
    for cells in body:
        # A line may leave out the empty cells at its end.
        padding = [""] * (len(header) - len(cells))
        rows.append(dict(zip(header, cells + padding, strict=True)))
    return rows


@cache
def load_products() -> dict[str, Product]:
    """Return a product for each folder that has a collections.tsv, by key and in order of rank."""
    keys = [table.parent.name for table in sorted(FOLDER.glob("*/collections.tsv"))]
    products = [_load_product(key) for key in keys]
    products.sort(key=lambda product: product.rank)
    return {product.key: product for product in products}


def _load_product(key: str) -> Product:
    """Return an instance of the one class that the product's folder defines."""
    module = importlib.import_module(f"{__package__}.{key}")
    classes = [each for each in vars(module).values() if isinstance(each, type)]
    # The module's other classes are ones that it has imported.
    (product_class,) = (each for each in classes if each.__module__ == module.__name__)
    product: Product = product_class(key)
    return product


@cache
def load_collections(product: str) -> tuple[Collection, ...]:
    return tuple(_collection(row, product) for row in read_table(f"{product}/collections"))


def _collection(row: _Row, product: str) -> Collection:
    """Build a collection from its row of the product's collections.tsv."""
    # Any: the cells are plain text, and the tests hold them to the dataclasses' literals.
    cells: dict[str, Any] = {column: text for column, text in row.items() if text}
    cadence = Cadence(
        sampling=cells["sampling"],
        step=int(cells.get("step", 0)),
        first=int(cells.get("first", 0)),
        window=int(cells.get("window", 0)),
        stamp=cells.get("stamp", "centre"),
        composite=cells.get("composite"),
    )
    variables = _LazyVariables(
        product,
        esdt=cells.get("variables_of", cells["esdt"]),
        is_on_cube="cube" in cells,
        is_monthly=cadence.composite == "monthly" and cadence.sampling != "constant",
    )
    if "levels" in cells:
        vertical, levels = _levels(product, cells["levels"])
    else:
        vertical = cells.get("vertical")
        levels = ()
    citation = cells.get("citation") or load_products()[product].citation.format_map(row)
    return Collection(
        esdt=cells["esdt"],
        name=cells["name"],
        product=product,
        title=cells["title"],
        cadence=cadence,
        granule=cells["granule"],
        grid=_grid(product, cells["grid"]) if "grid" in cells else None,
        vertical=vertical,
        levels=levels,
        start=_date(row, "start"),
        end=_date(row, "end"),
        doi=cells.get("doi"),
        citation=citation or None,
        concept_id=cells.get("concept_id"),
        aliases=tuple(cells.get("aliases", "").split()),
        has_forecasts=cells.get("forecasts") == "yes",
        variables=variables,
        fine_grid=_grid(product, cells["fine_grid"]) if "fine_grid" in cells else None,
        campaigns=tuple(_campaign(product, key) for key in cells.get("campaigns", "").split()),
        members=tuple(cells.get("members", "").split()),
        cube=int(cells["cube"]) if "cube" in cells else None,
        has_surface_layer=cells.get("surface_layer") == "yes",
        is_partly_listed=cells.get("partial") == "yes",
        note=cells.get("note", ""),
    )


@dataclass(frozen=True, eq=False, repr=False)
class _LazyVariables(Mapping[str, Variable]):
    """A collection's variables, read on first use.

    It holds only what is needed to find them again, so a pickled collection is small.
    """

    product: str
    esdt: str
    is_on_cube: bool
    is_monthly: bool

    def __getitem__(self, name: str) -> Variable:
        return self._loaded()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._loaded())

    def values(self) -> ValuesView[Variable]:
        # Mapping's own would look the table up again for each variable.
        return self._loaded().values()

    def __len__(self) -> int:
        return len(self._loaded())

    def __repr__(self) -> str:
        return f"<variables: {', '.join(self)}>"

    def _loaded(self) -> dict[str, Variable]:
        return _load_variables(self.product, self.esdt, self.is_on_cube, self.is_monthly)


@cache
def _load_variables(
    product: str, esdt: str, is_on_cube: bool, is_monthly: bool
) -> dict[str, Variable]:
    """Return the variables that are listed under `esdt`, and their variances if files have them."""
    rows = _variable_rows(product).get(esdt, [])
    variables = [_variable(row, is_on_cube) for row in rows]
    if is_monthly and load_products()[product].has_monthly_variances:
        variables += [_variance(mean) for mean in variables]
    return {variable.name: variable for variable in variables}


def _variable(row: _Row, is_on_cube: bool) -> Variable:
    """Build a variable from its row of variables.tsv."""
    dims = row.get("dims", "")
    if is_on_cube:
        # A collection on the cubed sphere may share its rows with one on the regular grid.
        dims = dims.replace("lat lon", " ".join(CUBE_DIMS))
    return Variable(
        name=row["name"],
        dims=tuple(dims.split()),
        description=row["description"],
        units=row.get("units", ""),
        added=_date(row, "added"),
        removed=_date(row, "removed"),
        former_name=row.get("former_name") or None,
        renamed=_date(row, "renamed"),
        redefined=_date(row, "redefined"),
        note=row.get("note", ""),
        statistic=row.get("statistic", ""),
        flags=tuple(row.get("flags", "").split()),
    )


def _variance(mean: Variable) -> Variable:
    squared_units = respell(f"{mean.units} {mean.units}") or ""
    description = f"variance of {mean.name} within the month"
    return Variable(
        f"Var_{mean.name}", mean.dims, description, squared_units, variance_of=mean.name
    )


@cache
def _variable_rows(product: str) -> dict[str, list[_Row]]:
    """Return the rows of the product's variables.tsv, grouped by ESDT."""
    rows: dict[str, list[_Row]] = {}
    for row in read_table(f"{product}/variables"):
        rows.setdefault(row["esdt"], []).append(row)
    return rows


@cache
def _campaign(product: str, key: str) -> tuple[dt.datetime, dt.datetime]:
    row = _row(product, "campaigns", key)
    return dt.datetime.fromisoformat(row["first"]), dt.datetime.fromisoformat(row["last"])


@cache
def _grid(product: str, key: str) -> Grid:
    row = _row(product, "grids", key)
    return Grid(
        west=_degrees(row["west"]),
        lon_step=_degrees(row["lon_step"]),
        lon_count=int(row["lon_count"]),
        south=_degrees(row["south"]),
        lat_step=_degrees(row["lat_step"]),
        lat_count=int(row["lat_count"]),
    )


def _degrees(text: str) -> float:
    """Read a number, or a fraction such as 2/3 that no decimal spells exactly."""
    numerator, _, denominator = text.partition("/")
    return float(numerator) / float(denominator or 1)


@cache
def _levels(product: str, key: str) -> tuple[Any, tuple[float, ...]]:
    """Return the kind and the values of a set of levels, written as a list or as ``1..72``."""
    row = _row(product, "levels", key)
    if ".." in row["values"]:
        first, last = row["values"].split("..")
        values = [float(number) for number in range(int(first), int(last) + 1)]
    else:
        values = [float(text) for text in row["values"].split()]
    return row["vertical"], tuple(values)


def _row(product: str, table: str, key: str) -> _Row:
    """Return the row that starts with `key`, from the product's own table or the shared one."""
    for name in (f"{product}/{table}", table):
        if not (FOLDER / f"{name}.tsv").exists():
            continue
        for row in read_table(name):
            first_cell = next(iter(row.values()))
            if first_cell == key:
                return row
    raise KeyError(f"{product} refers to {key!r}, which no {table}.tsv has.")


def _date(row: _Row, column: str) -> dt.date | None:
    return dt.date.fromisoformat(row[column]) if row.get(column) else None


@cache
def hybrid_coefficients() -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return `ak` (Pa) and `bk` of the 73 edges, top first. Pressure is ``ak + bk * PS``."""
    table = np.array([(float(row["ak"]), float(row["bk"])) for row in read_table("hybrid72")])
    table.flags.writeable = False  # Every caller gets the same arrays.
    return table[:, 0], table[:, 1]


def nominal_edge_pressure() -> NDArray[np.float64]:
    """Return the pressure of each edge in hPa, top first, over a surface at 1000 hPa."""
    ak, bk = hybrid_coefficients()
    return (ak + bk * REFERENCE_PRESSURE) / 100


def nominal_layer_pressure() -> NDArray[np.float64]:
    """Return the mid-layer pressure in hPa, top first, over a surface at 1000 hPa."""
    edges = nominal_edge_pressure()
    return (edges[:-1] + edges[1:]) / 2
