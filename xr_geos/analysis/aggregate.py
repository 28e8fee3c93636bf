"""Means, sums and extremes over the days, weeks, months or years of a time zone.

Each step is tied to the periods that it overlaps. A stretch of steps gives a tally for each period
that it touches, and tallies of one period merge. So a record is never held whole.
"""

import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from xr_geos.analysis import fields, times
from xr_geos.common.arrays import Array, Times
from xr_geos.common.intervals import Claim, to_local, to_utc
from xr_geos.errors import BadRequestError

How = Literal["mean", "sum", "min", "max"]

_METHODS = {"mean": "mean", "sum": "sum", "min": "minimum", "max": "maximum"}
_MERGES: dict[str, np.ufunc] = {"mean": np.add, "sum": np.add, "min": np.fmin, "max": np.fmax}
_EVERY = re.compile(r"([1-9]\d{0,2})? ?([a-z]+)", re.ASCII)
#: In days, and in months.
_UNITS = {
    **dict.fromkeys(("d", "day", "days", "daily"), (1, 0)),
    **dict.fromkeys(("w", "week", "weeks", "weekly"), (7, 0)),
    **dict.fromkeys(("m", "ms", "me", "month", "months", "monthly"), (0, 1)),
    **dict.fromkeys(("y", "ys", "ye", "a", "year", "years", "yearly", "annual"), (0, 12)),
}
_A_MONDAY = np.datetime64("1970-01-05")
_VALUES_PER_BATCH = 2**22
_DAY = 86400


@dataclass(frozen=True)
class Calendar:
    """Periods of so many days or months, on the clocks of a zone."""

    days: int
    months: int
    is_weekly: bool
    zone: str | None

    @classmethod
    def parse(cls, every: str, tz: Any) -> "Calendar":
        text = str(every).strip()
        # To pandas, "ms" is milliseconds and "m" was minutes.
        match = None if re.fullmatch(r"\d* ?ms?", text) else _EVERY.fullmatch(text.lower())
        if not match or match[2] not in _UNITS:
            raise BadRequestError(
                f'{every!r} is not a number of days, weeks, months or years. Give "1D", "1W", '
                '"1M" or "1Y", or a multiple such as "10D".'
            )
        count, (days, months) = int(match[1] or 1), _UNITS[match[2]]
        zone = None if tz is None else times.time_zone(tz)
        return cls(count * days, count * months, days == 7, None if zone == "UTC" else zone)

    def edges(self, first: np.datetime64, last: np.datetime64) -> Times:
        """In UTC: the start of each period from that of `first` to that of `last`, and its end."""
        unit, length = ("M", self.months) if self.months else ("D", self.days)
        start, end = to_local(np.array([first, last], "M8[s]"), self.zone).astype(f"M8[{unit}]")
        if self.is_weekly:
            start -= (start - _A_MONDAY).astype(int) % 7
        elif self.months:  # Quarters begin in January, and so does anything of whole years.
            start -= start.astype(int) % np.gcd(length, 12)
        count = (end - start).astype(int) // length + 2
        return to_utc((start + length * np.arange(count)).astype("M8[s]"), self.zone)


class _Links(NamedTuple):
    """Each overlap of a step with a period, in the order of both."""

    step: Array
    period: Array
    seconds: Array
    #: Of the step.
    share: Array

    def of_steps(self, start: int, stop: int) -> "_Links":
        low, high = np.searchsorted(self.step, [start, stop])
        return _Links(self.step[low:high] - start, *(column[low:high] for column in self[1:]))


@dataclass(frozen=True)
class _Rule:
    """What is done to one variable. A tally holds its running value, weight and seconds."""

    how: str
    is_amount: bool
    is_direction: bool
    dtype: np.dtype[Any]

    def tally(self, values: Array, links: _Links, periods: range) -> Array:
        """`values` has time first. The result has the three parts first, and then the periods."""
        column = (-1, *[1] * (values.ndim - 1))
        tallies = np.zeros((3, len(periods), *values.shape[1:]), self.working_type)
        tallies[0] = 0 if self.how in ("mean", "sum") else np.nan
        if not links.step.size:
            return tallies
        linked = values[links.step]
        linked = fields.as_vectors(linked) if self.is_direction else linked.astype("f8")
        is_present = ~np.isnan(linked)
        # An amount is shared out among periods; anything else counts for as long as it lasts.
        weights = links.share if self.is_amount or self.how == "sum" else links.seconds
        if self.how in ("mean", "sum"):
            linked = np.where(is_present, linked, 0) * weights.reshape(column)
        touched, starts = np.unique(links.period, return_index=True)
        rows = touched - periods.start
        tallies[0, rows] = _MERGES[self.how].reduceat(linked, starts)
        for part, each in enumerate((weights, links.seconds), 1):
            tallies[part, rows] = np.add.reduceat(is_present * each.reshape(column), starts)
        return tallies

    def merged(self, tallies: Array, periods: Array) -> Array:
        """One tally for each of the ascending `periods`."""
        starts = np.unique(periods, return_index=True)[1]
        merges = zip((_MERGES[self.how], np.add, np.add), tallies, strict=True)
        return np.stack([merge.reduceat(part, starts) for merge, part in merges])

    def result(self, tallies: Array, needed: Array) -> Array:
        value, weight, seconds = tallies[0], tallies[1].real, tallies[2].real
        is_enough = (seconds > 0) & (seconds >= needed.reshape(-1, *[1] * (value.ndim - 1)))
        if self.how == "mean":
            value = value / np.where(is_enough, weight, 1)
        value = fields.as_bearings(value, self.dtype) if self.is_direction else value
        return np.where(is_enough, value, np.nan).astype(self.dtype)

    @property
    def working_type(self) -> str:
        return "c16" if self.is_direction else "f8"


class Aggregation:
    """The periods of a dataset whose times ascend, and what each step counts for in them."""

    def __init__(
        self,
        ds: xr.Dataset,
        calendar: Calendar,
        how: How | Mapping[str, How] | None,
        min_coverage: float,
        span: tuple[np.datetime64 | None, np.datetime64 | None] = (None, None),
    ) -> None:
        """With a `span`, only the periods that it touches are made."""
        if not isinstance(min_coverage, int | float | np.number) or not 0 <= min_coverage <= 1:
            raise BadRequestError(f"min_coverage={min_coverage!r} is not a share from 0 to 1.")
        self.calendar, self._has_bounds = calendar, "time_bnds" in ds.variables
        self._rules = _rules(ds, how)
        starts, ends, step = _steps(ds)
        first, last = (
            starts[0] if span[0] is None else span[0],
            ends[-1] - 1 if span[1] is None else span[1],
        )
        self.edges = calendar.edges(*np.array([first, last], "M8[s]"))
        edges = self.edges.astype("i8")
        if (step or (ends - starts).max()) > (calendar.days or 31 * calendar.months) * _DAY + 7200:
            raise BadRequestError(
                "The dataset's steps are longer than the periods asked for. Choose longer ones."
            )

        low = np.searchsorted(edges, starts, side="right") - 1
        counts = np.searchsorted(edges, ends, side="left") - low
        steps = np.repeat(np.arange(len(starts)), counts)
        periods = np.arange(counts.sum()) + np.repeat(low - np.cumsum(counts) + counts, counts)
        is_inside = (periods >= 0) & (periods < len(edges) - 1)
        steps, periods = steps[is_inside], periods[is_inside]
        seconds = np.minimum(ends[steps], edges[periods + 1]) - np.maximum(
            starts[steps], edges[periods]
        )
        self._links = _Links(steps, periods, seconds, seconds / (ends - starts)[steps])
        # An instant counts as one second, and a whole period has as many as were published.
        whole = np.diff(-((starts[0] - edges) // step) if step else edges)
        self._needed = min_coverage * whole - 1e-6
        #: Whether the time axis has enough of each period, whatever the values.
        self.is_covered = np.bincount(periods, seconds, len(whole)) >= np.maximum(
            self._needed, 1e-6
        )

    def of_pieces(self, pieces: Iterable[xr.Dataset]) -> Iterator[xr.Dataset]:
        """From consecutive pieces of the dataset, or of samples of it: the periods as they end."""
        offset, done, count = 0, 0, len(self._needed)
        carried: dict[Hashable, Array] = {}
        for piece in pieces:
            links = self._links.of_steps(offset, offset := offset + piece.sizes["time"])
            following = self._links.period[np.searchsorted(self._links.step, offset) :]
            finished = int(following[0]) if following.size else count
            periods, results = range(done, min(finished + 1, count)), {}
            for name, rule in self._rules.items() if periods else ():
                variable = piece.variables[name]
                values = np.moveaxis(variable.values, variable.get_axis_num("time"), 0)
                tallies = rule.tally(values, links, periods)
                if name in carried:
                    both = np.concatenate([carried[name], tallies[:, :1]], axis=1)
                    tallies[:, :1] = rule.merged(both, np.zeros(2))
                carried[name] = tallies[:, finished - done :]
                results[name] = rule.result(
                    tallies[:, : finished - done], self._needed[done:finished]
                )
            if finished > done:
                yield self._dataset(piece, results, slice(done, finished + 1))
            done = finished

    def lazily(self, ds: xr.Dataset) -> xr.Dataset:
        results = {}
        for name, rule in self._rules.items():
            data = ds.variables[name].chunk().transpose("time", ...).data
            cuts = np.cumsum([0, *data.chunks[0]])
            parts = [self._links.of_steps(*pair) for pair in pairwise(cuts)]
            # Each chunk's periods start where the last one's ended, so that none is passed over.
            lasts = [int(links.period[-1]) for links in parts]
            spans = [range(a, b + 1) for a, b in zip([0, *lasts], lasts, strict=False)]
            tallies = data.map_blocks(
                partial(_tally_block, rule, parts, spans),
                new_axis=0,
                chunks=((3,), tuple(map(len, spans)), *data.chunks[1:]),
                dtype=rule.working_type,
                meta=np.empty((0,) * (data.ndim + 1), rule.working_type),
            )
            periods = np.concatenate([np.asarray(span) for span in spans])
            breaks = np.unique(np.searchsorted(periods, [0, *lasts[:-1], lasts[-1] + 1]))
            groups = np.split(periods, breaks[1:-1])
            others = dict.fromkeys(range(2, tallies.ndim), "auto")
            tallies = tallies.rechunk({0: 3, 1: tuple(map(len, groups)), **others})
            results[name] = tallies.map_blocks(
                partial(_result_block, rule, groups, self._needed),
                drop_axis=0,
                chunks=(tuple(len(set(group.tolist())) for group in groups), *tallies.chunks[2:]),
                dtype=rule.dtype,
                meta=np.empty((0,) * data.ndim, rule.dtype),
            )
        return self._dataset(ds, results, slice(None))

    def _dataset(
        self, source: xr.Dataset, results: Mapping[Hashable, Any], edges: slice
    ) -> xr.Dataset:
        variables = {}
        for name in source.data_vars:
            variable = source.variables[name]
            if name in results:
                dims = ("time", *(dim for dim in variable.dims if dim != "time"))
                attrs = fields.without_flags(variable.attrs) | {
                    "cell_methods": _methods(variable, self._rules[name].how)
                }
                variables[name] = xr.Variable(dims, results[name], attrs).transpose(*variable.dims)
            elif "time" not in variable.dims:
                variables[name] = variable
        calendar, moments = self.calendar, self.edges[edges].astype("M8[ns]")
        claim = Claim(calendar.months, calendar.days * _DAY, zone=calendar.zone)
        attrs = {"long_name": "start of the period, in UTC", "standard_name": "time", "axis": "T"}
        counting = {"units": "minutes since 1970-01-01", "calendar": "standard", "dtype": "i8"}
        coords = {
            "time": xr.Variable(
                "time", moments[:-1], attrs | claim.attrs | {"bounds": "time_bnds"}, counting
            ),
            "time_bnds": xr.Variable(
                ("time", "bnds"), np.column_stack([moments[:-1], moments[1:]]), encoding=counting
            ),
        }
        result = xr.Dataset(
            variables, {**fields.coords_after(source, ["time"]), **coords}, source.attrs
        )
        for key, moment in (
            ("time_coverage_start", self.edges[0]),
            ("time_coverage_end", self.edges[-1]),
        ):
            if key in result.attrs:
                result.attrs[key] = f"{moment}Z"
        return result if self._has_bounds else times.without_time_bounds(result)


def aggregate(
    ds: xr.Dataset, every: str, how: How | Mapping[str, How] | None, tz: Any, min_coverage: float
) -> xr.Dataset:
    """See `GeosAccessor.aggregate`."""
    calendar, ds = Calendar.parse(every, tz), in_time_order(ds)
    aggregation = Aggregation(ds, calendar, how, min_coverage)
    if fields.uses_dask(ds):
        return aggregation.lazily(ds)
    steps = max(_VALUES_PER_BATCH // max(fields.largest_step(ds, ds.data_vars), 1), 1)
    pieces = (ds.isel(time=slice(at, at + steps)) for at in range(0, ds.sizes["time"], steps))
    return fields.joined(list(aggregation.of_pieces(pieces)), "time")


def in_time_order(ds: xr.Dataset) -> xr.Dataset:
    if "time" not in ds.dims or not ds.sizes["time"] or np.isnat(stamps := times.stamps(ds)).any():
        raise BadRequestError(
            "Aggregating needs a dimension called time, with a date at every step."
        )
    return ds if (stamps[1:] > stamps[:-1]).all() else ds.isel(time=np.argsort(stamps))


def _tally_block(
    rule: _Rule, parts: list[_Links], spans: list[range], values: Array, block_id: Any = None
) -> Array:
    return rule.tally(values, parts[block_id[1]], spans[block_id[1]])


def _result_block(
    rule: _Rule, groups: list[Array], needed: Array, tallies: Array, block_id: Any = None
) -> Array:
    periods = groups[block_id[0]]
    return rule.result(rule.merged(tallies, periods), needed[periods[0] : periods[-1] + 1])


def _steps(ds: xr.Dataset) -> tuple[Array, Array, int]:
    """Each step's start and end in seconds. For instants, also the seconds from one to the next."""
    if times.is_diurnal(ds):
        raise BadRequestError(
            "Each step of a diurnal mean is an hour of many days. Aggregate the hourly or "
            "monthly collection."
        )
    spans, step = times.known_intervals(ds, "Aggregating"), 0
    if spans is None:
        starts = times.stamps(ds).astype("M8[s]").astype("i8")
        ends, claim = starts + 1, Claim.read(ds["time"].attrs)
        usual = [c.cadence.step * 60 for c in fields.collections_of(ds) if not c.cadence.composite]
        gaps = [*np.diff(starts).tolist(), *([claim.step] if claim and claim.step else usual)]
        if not (step := min(filter(None, gaps), default=0)):
            raise BadRequestError(
                "One instant does not show how many a whole period has. Give more."
            )
    else:
        starts, ends = spans.astype("M8[s]").astype("i8").T
    if (starts[1:] < ends[:-1]).any() or (ends <= starts).any():
        raise BadRequestError(
            "The dataset's steps repeat or overlap, and would count twice. Keep one of each."
        )
    return starts, ends, step


def _rules(ds: xr.Dataset, how: How | Mapping[str, How] | None) -> dict[Hashable, _Rule]:
    named = (
        {fields.requested(ds, name).name: way for name, way in how.items()}
        if isinstance(how, Mapping)
        else {}
    )
    usual, bounds, rules = None if isinstance(how, Mapping) else how, fields.bounds_names(ds), {}
    for way in (usual, *named.values()):
        if way is not None and (not isinstance(way, str) or way not in _METHODS):
            raise BadRequestError(f'how={way!r} is not "mean", "sum", "min" or "max".')
    for name in ds.data_vars:
        variable = ds.variables[name]
        if "time" in variable.dims and variable.dtype.kind in "fiub" and name not in bounds:
            is_amount, is_direction = (
                times.time_method(variable) == "sum",
                fields.is_direction(variable),
            )
            way = named.get(name, usual) or ("sum" if is_amount else "mean")
            if is_direction and way != "mean":
                raise BadRequestError(
                    f"{name} is a direction, which has no {_METHODS[way]}. Leave it out, or give "
                    "`how` for each of the other variables by name."
                )
            rules[name] = _Rule(way, is_amount, is_direction, fields.float_type(variable))
    return rules


def _methods(variable: xr.Variable, how: str) -> str:
    """A mean of means is a mean, but the highest of the hourly means must say both."""
    stated, method = str(variable.attrs.get("cell_methods", "")), _METHODS[how]
    if times.time_method(variable) == method:
        return stated
    return " ".join([*stated.replace("time: point", "").split(), "time:", method])
