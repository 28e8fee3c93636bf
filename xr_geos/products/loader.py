"""Turns the rows of the tables into records. `tables/README.md` explains the columns."""

import datetime as dt
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

from xr_geos.products.model import Cadence, Collection, Grid, Product, Variable
from xr_geos.products.tsv import read_table

_Row = dict[str, str]


@cache
def load_products() -> dict[str, Product]:
    return {
        key: Product(key, row["title"], row["description"], row["specification"])
        for key, row in _keyed("products", "product").items()
    }


@cache
def load_collections(product: str) -> tuple[Collection, ...]:
    return tuple(_collection(row, product) for row in read_table(f"{product}_collections"))


class _Variables(Mapping[str, Variable]):
    """A collection's variables, read on first use. It pickles as two names."""

    def __init__(self, product: str, esdt: str) -> None:
        self._key = (product, esdt)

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
    vertical, levels = _levels(cell["levels"]) if "levels" in cell else (cell.get("vertical"), ())
    citation = _keyed("products", "product")[product]["citation"]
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
        grid=_grid(cell["grid"]) if "grid" in cell else None,
        vertical=vertical,
        levels=levels,
        start=_date(row, "start"),
        end=_date(row, "end"),
        doi=cell.get("doi"),
        citation=citation.format_map(row) or None,
        concept_id=cell.get("concept_id"),
        aliases=tuple(cell.get("aliases", "").split()),
        has_forecasts=cell.get("forecasts") == "yes",
        variables=_Variables(product, cell.get("variables_of", cell["esdt"])),
        fine_grid=_grid(cell["fine_grid"]) if "fine_grid" in cell else None,
        campaigns=tuple(map(_campaign, cell.get("campaigns", "").split())),
        members=tuple(cell.get("members", "").split()),
    )


def _campaign(key: str) -> tuple[dt.datetime, dt.datetime]:
    row = _keyed("campaigns", "campaign")[key]
    return dt.datetime.fromisoformat(row["first"]), dt.datetime.fromisoformat(row["last"])


@cache
def _variables(product: str, esdt: str) -> dict[str, Variable]:
    return {
        row["name"]: Variable(
            name=row["name"],
            dims=tuple(row.get("dims", "").split()),
            description=row["description"],
            units=row.get("units", ""),
            added=_date(row, "added"),
            removed=_date(row, "removed"),
            former_name=row.get("former_name") or None,
            renamed=_date(row, "renamed"),
            redefined=_date(row, "redefined"),
            note=row.get("note", ""),
        )
        for row in _variable_rows(product).get(esdt, ())
    }


@cache
def _variable_rows(product: str) -> dict[str, list[_Row]]:
    rows: dict[str, list[_Row]] = {}
    for row in read_table(f"{product}_variables"):
        rows.setdefault(row["esdt"], []).append(row)
    return rows


@cache
def _grid(key: str) -> Grid:
    row = _keyed("grids", "grid")[key]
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
def _levels(key: str) -> tuple[Any, tuple[float, ...]]:
    row = _keyed("levels", "levels")[key]
    first, is_range, last = row["values"].partition("..")
    values = range(int(first), int(last) + 1) if is_range else row["values"].split()
    return row["vertical"], tuple(float(value) for value in values)


@cache
def _keyed(table: str, column: str) -> dict[str, _Row]:
    return {row[column]: row for row in read_table(table)}


def _date(row: _Row, column: str) -> dt.date | None:
    return dt.date.fromisoformat(row[column]) if row.get(column) else None
