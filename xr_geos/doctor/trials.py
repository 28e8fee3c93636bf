"""Reads a little by one route, as a user would, and judges the values."""

import dataclasses
import tempfile
import traceback
import warnings
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from xr_geos.common.names import find_name
from xr_geos.doctor.probes import Probe
from xr_geos.errors import GeosError, GeosWarning, MissingDependencyError
from xr_geos.opening import open_collection, open_file
from xr_geos.products.model import base_name

# More than one, so that values under the wrong stamps cannot agree by chance.
_STEPS_COMPARED = 3
#: Rounding to six significant digits changes a value by half of this at most.
_RELATIVE_TOLERANCE = 1e-5


class Outcome(NamedTuple):
    verdict: Literal["ok", "FAILED", "skipped"]
    detail: str


def run_trial(trial: Callable[[str], Outcome]) -> Outcome:
    """Run a trial, and put its errors and warnings into the outcome.

    Its cache is empty, since an answer that was kept would say nothing of the server.
    """
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as cache_dir,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", GeosWarning)
        try:
            verdict, detail = trial(cache_dir)
        except MissingDependencyError as error:
            verdict, detail = Outcome("skipped", str(error))
        except GeosError as error:
            verdict, detail = Outcome("FAILED", error.in_command(keywords=()))
        except Exception as error:
            verdict, detail = Outcome("FAILED", _where_raised(error))
    ours = [each.message for each in caught if isinstance(each.message, GeosWarning)]
    remarks = dict.fromkeys(f"Warning: {warning.problem}" for warning in ours)
    return Outcome(verdict, " ".join([detail, *remarks]))


def _where_raised(error: Exception) -> str:
    """Describe an error that is not ours. Its message is left out, since it may hold anything."""
    frames = traceback.extract_tb(error.__traceback__)
    places = [f"{base_name(frame.filename)}:{frame.lineno}" for frame in frames]
    return f"Unexpected {type(error).__name__}, by way of {' '.join(places)}."


def try_granule(
    probe: Probe, root: str, cache_dir: str, init: np.datetime64 | None = None
) -> Outcome:
    """Read the probe from the granules under `root`."""
    dataset = open_collection(
        probe.collection,
        probe.time,
        probe.time,
        variables=probe.field,
        root=root,
        init=init,
        cache_dir=cache_dir,
    )
    return _judge_mean(dataset, probe)


def try_forecast(probe: Probe, root: str, start_hour: int, cache_dir: str) -> Outcome:
    """Read the probe a day later, from the run that starts at that hour of its day."""
    init = probe.time.astype("M8[D]") + np.timedelta64(start_hour, "h")
    next_day = dataclasses.replace(probe, time=probe.time + np.timedelta64(1, "D"))
    return try_granule(next_day, root, cache_dir, init)


def try_opendap(probe: Probe, url: str, cache_dir: str) -> Outcome:
    """Read the probe from a dataset on an OPeNDAP server, whose answers are never cached."""
    dataset = open_file(
        url,
        collection=None,
        vertical="native",
        time_bounds=True,
        storage_options=None,
        drop_variables=None,
    )
    steps = np.flatnonzero(dataset["time"].values == probe.time)
    if not steps.size:
        return Outcome("FAILED", f"{url} has no step at {_minute(probe.time)}.")
    return _judge_mean(dataset.isel(time=steps[0]), probe)


def _judge_mean(dataset: xr.Dataset, probe: Probe) -> Outcome:
    name = find_name(dataset.data_vars, probe.field)
    if name is None:
        return Outcome("FAILED", f"The dataset has no {probe.field}.")
    mean = dataset.geos.area_mean(variables=name)[name].item()
    detail = f"The mean of {name} at {_minute(probe.time)} is {mean:.7g}"
    if probe.mean is None:
        is_right = np.isfinite(mean)
        detail += "; no true value is known."
    else:
        is_right = abs(mean - probe.mean.value) <= probe.mean.tolerance
        detail += f", expected {probe.mean.value:g} within {probe.mean.tolerance:g}."
    return Outcome("ok" if is_right else "FAILED", detail)


def try_service(via: str, esdt: str, field: str, root: str, cache_dir: str) -> Outcome:
    """Compare a service's first steps at one cell with those of the granules under `root`.

    If the service lacks `field`, the first one that it has is taken.
    """
    # Gaps later in the record are no fault of the route. One in these steps fails the comparison.
    dataset = open_collection(esdt, via=via, missing="nan", cache_dir=cache_dir)
    name = field if field in dataset else str(next(iter(dataset)))
    # Away from the middle of the grid, where a wrong sign or swapped axes would not show.
    row = dataset.sizes["lat"] * 3 // 4
    column = dataset.sizes["lon"] // 4
    served = dataset[name].isel(time=slice(_STEPS_COMPARED), lat=row, lon=column).load()

    times = served["time"].values
    lat = served["lat"].item()
    lon = served["lon"].item()
    subject = f"{name} at lat {lat:g}, lon {lon:g} from {_minute(times[0])} is {_listed(served)}"
    try:
        granules = open_collection(
            esdt, times[0], times[-1], variables=name, root=root, cache_dir=cache_dir
        )
        stored = granules[name].sel(lat=lat, lon=lon).load()
    except GeosError as error:
        return Outcome("FAILED", f"{subject}, but it could not be compared. {error.problem}")

    is_right = np.allclose(served, stored, rtol=_RELATIVE_TOLERANCE, atol=0)
    detail = f"{subject}, and the granules have {_listed(stored)}."
    return Outcome("ok" if is_right else "FAILED", detail)


def _listed(values: xr.DataArray) -> str:
    return " ".join(f"{value:.7g}" for value in values.values.ravel())


def _minute(time: np.datetime64) -> str:
    return str(np.datetime_as_string(time, unit="m"))
