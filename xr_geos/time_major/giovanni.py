"""NASA's Giovanni time-series service. A block is one field's calendar decade at one cell."""

import json
import math
import os
import threading
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cache, partial
from urllib.parse import urlencode

import numpy as np

from xr_geos.common.arrays import Array, Times
from xr_geos.common.dates import FIRST_YEAR, LAST_YEAR
from xr_geos.common.selection import box_indexers
from xr_geos.errors import Advice, BadRequestError, Term, UnknownNameError
from xr_geos.products import registry
from xr_geos.products.calendar import granule_starts, stamp_offsets
from xr_geos.products.model import Collection, Grid, Product, Service
from xr_geos.products.tables import read_table
from xr_geos.series.request import Request
from xr_geos.sources.cache import Cache
from xr_geos.sources.web.http import TokenTransport
from xr_geos.sources.web.refusals import ROOT, check_not_a_page
from xr_geos.time_major.blocks import Block, Fetch, Fetcher, cache_period, cached_block
from xr_geos.time_major.fields import Layout, NamedFields, TimeMajorField
from xr_geos.time_major.giovanni_answers import GAP, Question, read_answer
from xr_geos.time_major.source import (
    READ_GRANULES,
    Axes,
    SourceField,
    TimeMajorSource,
    calendar_stamps,
)

_AT_ONCE = 4
#: The most cells that one dataset asks for. Each costs a request for every field and decade.
_MOST_CELLS = 256
_BYTES_PER_ROW = 25
_DECADES = np.arange(FIRST_YEAR // 10, LAST_YEAR // 10 + 1)
_SECOND = np.timedelta64(1, "s")


class _OutsideRecordError(Exception):
    """Giovanni has the field, but no step of it in the decade."""


class Giovanni(TimeMajorSource):
    """The fields that a product's giovanni.tsv lists."""

    def __init__(self, product: Product, service: Service, address: str, request: Request) -> None:
        if not address.lower().startswith(("http://", "https://")):
            raise BadRequestError(
                f"{address} is not the web address of {service.title}.",
                advice=[Advice("Leave out ", ROOT, " to use NASA's.")],
            )
        self.title = service.title
        self.attrs = {
            "geos_via": "giovanni",
            "geos_precision": "Six significant digits, as NASA's Giovanni service gives them.",
        }
        self.address = address.removesuffix("/timeseries")
        self.cache = Cache.at(request.access.cache_dir)
        self._product = product
        self._service = service
        self._fills_gaps = request.fills_gaps
        # `_slots` limits the requests. More threads let the next go out while an answer is parsed.
        self._fetcher = Fetcher(2 * _AT_ONCE)
        # Where no variables are named, nothing shows that all of them are wanted.
        self._named_fields = NamedFields() if request.variables else None
        self._cells_asked: set[int] = set()

    def field_names(self, collection: Collection) -> list[str]:
        return list(_served(collection.product).get(collection.esdt, {}))

    def substitutes(self, collection: Collection) -> dict[str, Collection]:
        served = self.field_names(collection)
        return {
            name: registry.collection(esdt)
            for name, esdt in self._service.substitutes.items()
            if served and name in collection.variables and name not in served
        }

    def axes(self, collection: Collection, request: Request) -> Axes:
        start = np.datetime64(collection.start, "s")
        stamps = calendar_stamps(collection, request, start, self._surely_published())
        grid = _grid_of(collection)
        return Axes(
            stamps,
            grid.lat,
            grid.lon,
            known_gaps=stamps[stamps > np.datetime64("now")],
            chunk_numbers={"time": _decades_of(stamps), **_chunks_of_grid(grid, request)},
        )

    def field(self, collection: Collection, name: str, axes: Axes) -> SourceField:
        stamps = np.asarray(axes.stamps)
        served_by = self.substitutes(collection).get(name, collection)
        values = TimeMajorField(
            source=self,
            collection=collection,
            name=name,
            stamps=stamps,
            shape=(len(stamps), len(axes.lat), len(axes.lon)),
            dtype=np.dtype("f4"),
            layout=_Decades(self, served_by, name, stamps),
            fetcher=self._fetcher,
            fills_gaps=self._fills_gaps,
            named_fields=self._named_fields,
        )
        if self._named_fields is not None:
            self._named_fields.fields.append(values)
        listed = collection.variables[name]
        attrs = {"long_name": listed.description, "units": listed.units}
        return SourceField(("time", "lat", "lon"), values, attrs)

    def fingerprint(self, first: np.datetime64, last: np.datetime64) -> str:
        return f"{self.address} {cache_period(bool(last > self._surely_published()))}"

    def count_cells(self, cells: Array) -> None:
        """Add to the cells that the dataset asks for, and refuse them if they make too many.

        They are counted over all reads, since dask and `extract` split a selection into small ones.
        """
        asked = self._cells_asked.union(cells.tolist())
        if len(asked) > _MOST_CELLS:
            build = Term("xr_geos.build_store", "`xr-geos store`")
            raise BadRequestError(
                f"That makes {len(asked):,} cells, and {self.title} is asked for at most "
                f"{_MOST_CELLS}: each takes a request for every field and decade.",
                advice=[
                    "Select the places before you compute, or take the nearest cell of each.",
                    Advice(
                        "For an area, build a store with ", build, ", and pass it as ", ROOT, "."
                    ),
                ],
            )
        self._cells_asked.update(asked)

    def _surely_published(self) -> np.datetime64:
        """Return the end of the last month that the product's delay cannot have held back."""
        latency = self._product.latency
        delay = np.timedelta64(latency.days if latency else 0, "D")
        month: np.datetime64 = (np.datetime64("now") - delay).astype("M8[M]")
        return month - _SECOND


@dataclass(frozen=True, eq=False)
class _Decades(Layout):
    """The blocks of one field."""

    source: Giovanni
    #: The collection that is asked. For a substitute, its steps are longer than the dataset's.
    collection: Collection
    name: str
    #: The dataset's.
    stamps: Times
    tile_shape = (1, 1)

    def locate(self, steps: Array) -> tuple[Array, Array]:
        stamps = self.stamps[steps]
        decades = _decades_of(stamps)
        rows = np.empty(len(steps), np.intp)
        for decade in range(decades.min(), decades.max() + 1):
            is_in_decade = decades == decade
            calendar = _stamps_of_decade(self.collection, decade)
            # A stamp gets its own row or, for a substitute, that of its month.
            rows[is_in_decade] = _last_at_or_before(calendar, stamps[is_in_decade])
        return decades, rows

    def check_cells(self, cells: Array) -> None:
        self.source.count_cells(cells)

    def fetch_of(self, stretch: int, tile: tuple[int, ...]) -> Fetch:
        collection = self.collection
        grid = _grid_of(collection)
        version = registry.product_of(collection).version
        lat = float(grid.lat[tile[0]])
        lon = float(grid.lon[tile[1]])
        parameters = {
            "data": f"{collection.esdt}_{version.replace('.', '_')}_{self.name}",
            "location": f"[{lat},{lon}]",
            "time": f"{stretch}0-01-01T00:00:00/{stretch}9-12-31T23:59:59",
        }
        question = Question(
            url=f"{self.source.address}/timeseries?{urlencode(parameters)}",
            collection=collection,
            name=self.name,
            lat=lat,
            lon=lon,
            stamps=_stamps_of_decade(collection, stretch),
            is_partly_defined=_served(collection.product)[collection.esdt][self.name],
        )
        # The cache holds checked numbers, since parsing the text takes a hundred times as long.
        run = partial(
            cached_block, self.source.cache, question.url, partial(_ask, question), _unpacked
        )
        return Fetch(question.url, _answer_size(collection, stretch), run)


def likely_size(
    service: Service, collection: Collection, name: str, stamps: Times, cell_count: int
) -> float:
    """Estimate the bytes of a field at some cells, unasked. Infinite if they cannot be had."""
    if cell_count > _MOST_CELLS:
        return math.inf
    served = _served(collection.product).get(collection.esdt, {})
    if served and name not in served and name in service.substitutes:
        return 0  # Monthly means are next to nothing.
    if name not in served:
        return math.inf
    decades = np.unique(_decades_of(stamps)).tolist()
    return cell_count * sum(_answer_size(collection, decade) for decade in decades)


def _answer_size(collection: Collection, decade: int) -> int:
    rows_so_far = np.searchsorted(_stamps_of_decade(collection, decade), np.datetime64("now"))
    return int(rows_so_far) * _BYTES_PER_ROW


def _ask(question: Question) -> bytes:
    """Fetch and check an answer. Return a little-endian float for each stamp of the decade."""
    try:
        with _slots(os.getpid()):
            answer = TokenTransport(question.url, partial(_explain_refusal, question)).get()
    except _OutsideRecordError:
        return np.full(len(question.stamps), GAP, "<f4").tobytes()
    if not answer.startswith(b"prod_name,"):
        check_not_a_page(question.url, answer)
    return read_answer(answer, question).astype("<f4").tobytes()


def _unpacked(packed: bytes) -> Block:
    values = np.frombuffer(packed, "<f4").astype("f4").reshape(-1, 1, 1)
    return Block.with_gaps(values, values == GAP)


def _explain_refusal(question: Question, status: int, body: bytes) -> Exception | None:
    """Tell the refusals that are no fault of the login or the address. Leave the rest."""
    if status == 404 and b"was not found for the requested time range" in body:
        return _OutsideRecordError()
    try:
        refusal = json.loads(body)
        code = str(refusal["code"])
        cause = refusal.get("context") or refusal.get("message")
    except (ValueError, KeyError, TypeError):
        return None
    # The status is 403 whatever is wrong. The code in the body is the true one.
    if code != "400":
        return None
    if "data parameter" not in str(cause).lower():
        return BadRequestError(f"Giovanni refused {question.url}: {cause}.")
    return UnknownNameError(
        f"Giovanni does not serve {question.name} of {question.collection.esdt}, though it used "
        f'to: it answers "{cause}".',
        advice=[READ_GRANULES],
    )


@cache
def _slots(process: int) -> threading.Semaphore:
    """Return the semaphore that keeps all of a process's datasets and threads to `_AT_ONCE`."""
    return threading.BoundedSemaphore(_AT_ONCE)


@cache
def _served(product: str) -> dict[str, dict[str, bool]]:
    """Return, by ESDT and then by name, whether each field that is served is partly defined."""
    served: dict[str, dict[str, bool]] = {}
    for row in read_table(f"{product}/giovanni"):
        served.setdefault(row["esdt"], {})[row["name"]] = row["partly_defined"] == "yes"
    return served


def _grid_of(collection: Collection) -> Grid:
    assert collection.grid is not None, "giovanni.tsv lists only collections on a regular grid"
    return collection.grid


def _chunks_of_grid(grid: Grid, request: Request) -> dict[Hashable, Array]:
    """Give each cell a dask chunk of its own, if the whole box may be asked for.

    A larger grid stays in one chunk, so that too wide a selection is refused before any request.
    """
    if request.bbox is None:
        return {}
    columns, rows, _ = box_indexers(grid.lon, grid.lat, request.bbox)
    if len(columns) * len(rows) > _MOST_CELLS:
        return {}
    return {"lat": np.arange(grid.lat_count), "lon": np.arange(grid.lon_count)}


def _decades_of(stamps: Times) -> Array:
    """Number each stamp's decade by the first three digits of its years."""
    # Working out the year of each of 400,000 stamps would be slow.
    starts = (10 * _DECADES - 1970).astype("M8[Y]").astype("M8[s]")
    return np.asarray(_DECADES[_last_at_or_before(starts, stamps)])


def _last_at_or_before(ascending: Times, stamps: Times) -> Array:
    """Find, for each stamp, the position of the last of `ascending` that is not after it."""
    # Integers are searched faster than dates. Both count seconds.
    return np.searchsorted(ascending.view("i8"), stamps.view("i8"), side="right") - 1


@cache
def _stamps_of_decade(collection: Collection, decade: int) -> Times:
    first = np.datetime64(f"{decade}0-01-01", "s")
    last = np.datetime64(f"{decade}9-12-31T23:59:59", "s")
    starts = granule_starts(collection, first, last)
    return np.asarray((starts[:, None] + stamp_offsets(collection)).ravel())
