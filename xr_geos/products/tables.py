"""Finds the products' folders, and reads their tables. README.md explains the columns."""

import datetime as dt
import importlib
from collections.abc import Iterator, Mapping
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

LAYER_COUNT = 72


def read_table(name: str, folder: Path = FOLDER) -> list[dict[str, str]]:
    """The rows of ``<name>.tsv``, less its # comments. Cells missing at a row's end are empty."""
    lines = (folder / f"{name}.tsv").read_text(encoding="utf-8").splitlines()
    header, *rows = (line.split("\t") for line in lines if line and not line.startswith("#"))
    return [dict(zip(header, row + [""] * (len(header) - len(row)), strict=True)) for row in rows]


@cache
def load_products() -> dict[str, Product]:
    found = []
    for table in sorted(FOLDER.glob("*/collections.tsv")):
        module = importlib.import_module(f"{__package__}.{table.parent.name}")
        classes = (each for each in vars(module).values() if isinstance(each, type))
        (defined,) = (each for each in classes if each.__module__ == module.__name__)
        found.append(defined(table.parent.name))
    return {product.key: product for product in sorted(found, key=lambda product: product.rank)}


@cache
def load_collections(product: str) -> tuple[Collection, ...]:
    return tuple(_collection(row, product) for row in read_table(f"{product}/collections"))


class _Variables(Mapping[str, Variable]):
    """A collection's variables, read on first use. It pickles as its names."""

    def __init__(
        self, product: str, esdt: str, is_on_cube: bool = False, is_monthly: bool = False
    ) -> None:
        self._key = (product, esdt, is_on_cube, is_monthly)

    def __getitem__(self, name: str) -> Variable:
        return _variables(*self._key)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(_variables(*self._key))

    def __len__(self) -> int:
        return len(_variables(*self._key))

    def __repr__(self) -> str:
        return f"<variables: {', '.join(self)}>"


def _collection(row: _Row, product: str) -> Collection:
    # Any: the cells are plain text, and the tests hold them to the model's literals.
    cell: dict[str, Any] = {column: text for column, text in row.items() if text}
    vertical, levels = (
        _levels(product, cell["levels"]) if "levels" in cell else (cell.get("vertical"), ())
    )
    return Collection(
        esdt=cell["esdt"],
        name=cell["name"],
        product=product,
        title=cell["title"],
        cadence=Cadence(
            sampling=cell["sampling"],
            step=int(cell.get("step", 0)),
            first=int(cell.get("first", 0)),
            window=int(cell.get("window", 0)),
            stamp=cell.get("stamp", "centre"),
            composite=cell.get("composite"),
        ),
        granule=cell["granule"],
        grid=_grid(product, cell["grid"]) if "grid" in cell else None,
        vertical=vertical,
        levels=levels,
        start=_date(row, "start"),
        end=_date(row, "end"),
        doi=cell.get("doi"),
        citation=cell.get("citation") or load_products()[product].citation.format_map(row) or None,
        concept_id=cell.get("concept_id"),
        aliases=tuple(cell.get("aliases", "").split()),
        has_forecasts=cell.get("forecasts") == "yes",
        variables=_Variables(
            product,
            cell.get("variables_of", cell["esdt"]),
            "cube" in cell,
            cell.get("composite") == "monthly" and cell["sampling"] != "constant",
        ),
        fine_grid=_grid(product, cell["fine_grid"]) if "fine_grid" in cell else None,
        campaigns=tuple(_campaign(product, key) for key in cell.get("campaigns", "").split()),
        members=tuple(cell.get("members", "").split()),
        cube=int(cell["cube"]) if "cube" in cell else None,
        has_surface_layer=cell.get("surface_layer") == "yes",
        is_partly_listed=cell.get("partial") == "yes",
        note=cell.get("note", ""),
    )


@cache
def _campaign(product: str, key: str) -> tuple[dt.datetime, dt.datetime]:
    row = _row(product, "campaigns", key)
    return dt.datetime.fromisoformat(row["first"]), dt.datetime.fromisoformat(row["last"])


@cache
def _variables(
    product: str, esdt: str, is_on_cube: bool, is_monthly: bool = False
) -> dict[str, Variable]:
    if is_monthly:
        means = _variables(product, esdt, is_on_cube)
        variances = (
            map(_variance, means.values()) if load_products()[product].has_monthly_variances else ()
        )
        return means | {variance.name: variance for variance in variances}
    horizontal = " ".join(CUBE_DIMS) if is_on_cube else "lat lon"
    return {
        row["name"]: Variable(
            name=row["name"],
            dims=tuple(row.get("dims", "").replace("lat lon", horizontal).split()),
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
        for row in _variable_rows(product).get(esdt, ())
    }


def _variance(mean: Variable) -> Variable:
    units = respell(f"{mean.units} {mean.units}") or ""
    description = f"variance of {mean.name} within the month"
    return Variable(f"Var_{mean.name}", mean.dims, description, units, variance_of=mean.name)


@cache
def _variable_rows(product: str) -> dict[str, list[_Row]]:
    rows: dict[str, list[_Row]] = {}
    for row in read_table(f"{product}/variables"):
        rows.setdefault(row["esdt"], []).append(row)
    return rows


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
    """A number, or a fraction such as 2/3 that no decimal spells exactly."""
    numerator, _, denominator = text.partition("/")
    return float(numerator) / float(denominator or 1)


@cache
def _levels(product: str, key: str) -> tuple[Any, tuple[float, ...]]:
    row = _row(product, "levels", key)
    first, is_range, last = row["values"].partition("..")
    values = range(int(first), int(last) + 1) if is_range else row["values"].split()
    return row["vertical"], tuple(float(value) for value in values)


def _row(product: str, table: str, key: str) -> _Row:
    """The row that starts with `key`: in the product's own table, or else in the shared one."""
    names = (name for name in (table, f"{product}/{table}") if (FOLDER / f"{name}.tsv").exists())
    rows = {next(iter(row.values())): row for name in names for row in read_table(name)}
    return rows[key]


def _date(row: _Row, column: str) -> dt.date | None:
    return dt.date.fromisoformat(row[column]) if row.get(column) else None


@cache
def hybrid_coefficients() -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """`ak` (Pa) and `bk` of the 73 edges, top first: edge pressure is ``ak + bk * PS``."""
    table = np.array([(float(row["ak"]), float(row["bk"])) for row in read_table("hybrid72")])
    table.flags.writeable = False
    return table[:, 0], table[:, 1]


def nominal_edge_pressure() -> NDArray[np.float64]:
    """Pressure of each edge in hPa, top first, over a surface at 1000 hPa."""
    ak, bk = hybrid_coefficients()
    return (ak + bk * REFERENCE_PRESSURE) / 100


def nominal_layer_pressure() -> NDArray[np.float64]:
    """Mid-layer pressure in hPa, top first, over a surface at 1000 hPa."""
    edges = nominal_edge_pressure()
    return (edges[:-1] + edges[1:]) / 2
