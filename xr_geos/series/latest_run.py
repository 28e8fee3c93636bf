"""Finds the run that init="latest" means: the newest that has every granule of the span."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xr_geos.common.arrays import Times
from xr_geos.common.threads import run_each
from xr_geos.common.words import listing
from xr_geos.errors import Advice, BadRequestError, MissingGranuleError, Option
from xr_geos.products.calendar import needed_starts
from xr_geos.products.model import Collection
from xr_geos.products.registry import first_of_forecast, product_of
from xr_geos.series.candidates import Candidates, is_timeless
from xr_geos.series.finding import forecasts_in_root, require_forecasts
from xr_geos.series.request import Request

#: How far back a server is searched. No run is longer, so no older one can reach the span.
_DAYS_SEARCHED = 10
_MOST_RUNS_LISTED = 4
_HOUR = np.timedelta64(1, "h")
_NO_TIME = np.timedelta64(0, "s")


def with_latest_run(request: Request, collections: Sequence[Collection]) -> Request:
    """Put in place of "latest" the newest run for which all of `collections` are complete."""
    if not request.wants_latest_run:
        return request
    require_forecasts(collections[0])
    all_runs = [_runs_of(each, request) for each in collections if not is_timeless(each)]
    if not all_runs:
        return replace(request, init=None)
    for init in sorted(all_runs[0].inits, reverse=True):
        if all(runs.is_complete(init) for runs in all_runs):
            return replace(request, init=init)
    raise _no_run_error(all_runs, request)


def with_latest_run_among(request: Request, candidates: Candidates) -> Request:
    """Do as `with_latest_run` does, for the collections that the variables will be taken from."""
    if not request.wants_latest_run:
        return request
    ranked_by_name = {}
    for name, ranked in candidates.by_name.items():
        # A folder may hold the forecasts of a collection other than the usual choice.
        held = [each for each in ranked if is_timeless(each) or forecasts_in_root(each, request)]
        ranked_by_name[name] = held or ranked
    assignment = replace(candidates, by_name=ranked_by_name).best_assignment()
    return with_latest_run(request, list(assignment))


class _Runs(ABC):
    """The runs of one collection that a root may have."""

    #: When each of them starts.
    inits: list[np.datetime64]

    def __init__(self, collection: Collection, request: Request) -> None:
        self.collection = collection
        self._request = request

    def is_complete(self, init: np.datetime64) -> bool:
        """Whether the run has all of the span. An end that was left open is that of a whole run."""
        if init not in self.inits:
            return False
        first, last = self._whole_run(init)
        if self._request.first is not None:
            first = self._request.first
        if first == init:
            first = first_of_forecast(self.collection, init)
        if self._request.last is not None:
            last = self._request.last
        if first > last:
            return False
        return self._has_all(init, needed_starts(self.collection, first, last))

    def _usual_end(self, init: np.datetime64) -> np.datetime64 | None:
        """Return the time to which the producer runs that forecast, if it is known."""
        hours = product_of(self.collection).forecast_hours.get(init.astype("M8[s]").item().hour)
        return None if hours is None else init + hours * _HOUR

    @abstractmethod
    def _whole_run(self, init: np.datetime64) -> tuple[np.datetime64, np.datetime64]:
        """Return the first and the last time that the run has when it is whole."""

    @abstractmethod
    def _has_all(self, init: np.datetime64, starts: Times) -> bool:
        """Whether the run has a granule for each of `starts`."""


class _ListedRuns(_Runs):
    """The runs in a folder. Users keep only the leads that they need, so those make a whole run."""

    def __init__(
        self, collection: Collection, request: Request, starts_by_init: dict[np.datetime64, Times]
    ) -> None:
        super().__init__(collection, request)
        self.inits = list(starts_by_init)
        self._starts_by_init = starts_by_init
        self._leads = [starts - init for init, starts in starts_by_init.items()]

    def _whole_run(self, init: np.datetime64) -> tuple[np.datetime64, np.datetime64]:
        leads = np.concatenate(self._leads)
        last = init + leads.max()
        usual_end = self._usual_end(init)
        if usual_end is not None:
            last = min(last, usual_end)
        return init + max(leads.min(), _NO_TIME), last

    def _has_all(self, init: np.datetime64, starts: Times) -> bool:
        return bool(np.isin(starts, self._starts_by_init[init]).all())


class _ServedRuns(_Runs):
    """The runs that the calendar gives a server, in the days before the span or before now."""

    def __init__(self, collection: Collection, request: Request) -> None:
        super().__init__(collection, request)
        product = product_of(collection)
        if not product.forecast_hours:
            raise BadRequestError(
                f"When {product.title} forecasts start is not known, and a server is not listed.",
                advice=[Advice("Give the start of a run as ", Option("init"), ".")],
            )
        limits = [np.datetime64("now"), request.first, request.last]
        if collection.end:
            limits.append(np.datetime64(f"{collection.end}T23:59:59"))
        newest = min(limit for limit in limits if limit is not None)
        days = newest.astype("M8[D]") - np.arange(_DAYS_SEARCHED + 1)
        inits = [day + hour * _HOUR for day in days for hour in product.forecast_hours]
        self.inits = [init.astype("M8[s]") for init in inits if init <= newest]

    def _whole_run(self, init: np.datetime64) -> tuple[np.datetime64, np.datetime64]:
        return init, self._usual_end(init) or init

    def _has_all(self, init: np.datetime64, starts: Times) -> bool:
        # Imported here, so that reading a folder does not load the code for networks.
        from xr_geos.series.servers import archive_of

        _, end = self._whole_run(init)
        if starts[-1] > end:
            return False
        archive = archive_of(self.collection, replace(self._request, init=init))
        # A run is published in order, so its last granule rules out most.
        if not archive.has(starts[-1], self._request.access):
            return False
        absent: list[np.datetime64] = []

        def ask(start: np.datetime64) -> None:
            if not absent and not archive.has(start, self._request.access):
                absent.append(start)

        run_each(ask, list(starts[:-1]), network=True)
        return not absent


def _runs_of(collection: Collection, request: Request) -> _Runs:
    starts_by_init = forecasts_in_root(collection, request)
    if starts_by_init is None:
        return _ServedRuns(collection, request)
    return _ListedRuns(collection, request, starts_by_init)


def _no_run_error(all_runs: list[_Runs], request: Request) -> MissingGranuleError:
    names = listing([runs.collection.esdt for runs in all_runs])
    first = "its start" if request.first is None else request.first
    last = "its end" if request.last is None else request.last
    place = f"under {request.root}" if request.root else "in the archive"
    problem = f"No forecast run of {names} {place} is complete from {first} to {last}."
    for runs in all_runs:
        newest_first = [str(init.astype("M8[m]")) for init in sorted(runs.inits, reverse=True)]
        if isinstance(runs, _ServedRuns):
            problem += f" Those from {newest_first[-1]} to {newest_first[0]} were looked for."
            break
        held = listing(newest_first, most=_MOST_RUNS_LISTED) if newest_first else "none"
        problem += f" Of {runs.collection.esdt} it has {held}."
    advice = [
        Advice("Give a start and an end that one run covers."),
        Advice("Or give the start of a run as ", Option("init"), "."),
    ]
    return MissingGranuleError(problem, advice=advice)
