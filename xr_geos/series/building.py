"""Builds the one lazy dataset of a series: its variables, coordinates and attributes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xr_geos.analysis.times import without_time_bounds
from xr_geos.common.arrays import Times, as_slice
from xr_geos.common.xarray_internals import lazy_variable
from xr_geos.conventions.averaging import cell_methods
from xr_geos.conventions.dataset import (
    Decoding,
    build_dataset,
    decode_variables,
    forecast_coordinates,
    time_coordinates,
)
from xr_geos.conventions.granule import Granule
from xr_geos.conventions.identity import Hint
from xr_geos.errors import BadRequestError, GranuleMismatchError, UnknownNameError, warn
from xr_geos.formats import open_raw
from xr_geos.products import registry
from xr_geos.products.model import Collection
from xr_geos.series.checks import FieldForm, Template, check_collection, describe_times
from xr_geos.series.reading import SeriesField
from xr_geos.series.request import Request, select_space
from xr_geos.series.timeline import Timeline
from xr_geos.series.variables import choose, merged_fields, spellings, warn_of_redefinitions
from xr_geos.series.visits import GranuleSeries, SeriesVariable
from xr_geos.sources.locations import Location

# A series takes its times from the timeline, and leaves every field's numbers as numbers.
_UNDECODED = Decoding(decode_times=False, decode_timedelta=False)
_PER_GRANULE_ENCODING = ("source", "preferred_chunks", "coordinates")

# These describe one file, and would be false of a series or of a part of one.
_PER_GRANULE = frozenset(
    {
        *("Filename", "GranuleID", "LocalGranuleID", "Comment", "ProductionDateTime"),
        *("History", "history", "history_json", "TemporalRange", "SpatialCoverage"),
        *("RangeBeginningDate", "RangeBeginningTime", "RangeEndingDate", "RangeEndingTime"),
        *("SouthernmostLatitude", "NorthernmostLatitude", "WesternmostLongitude"),
        *("EasternmostLongitude", "time_coverage_start", "time_coverage_end"),
    }
)


def series_dataset(timeline: Timeline, request: Request) -> xr.Dataset:
    *earlier, latest = timeline.ends
    collection = latest.granule.identity.collection
    steps = _steps_within(timeline.stamps, request)
    # The earliest granule has something to add only if its variables are not the latest's.
    models = [p for p in earlier if set(p.granule.raw.names) != set(latest.granule.raw.names)]
    models.append(latest)
    granules = [end.with_fields(spellings(request.variables, collection)) for end in models]
    datasets = [build_dataset(granule, _UNDECODED) for granule in granules]
    fields = merged_fields(datasets, collection)
    try:
        choice = choose(fields, request.variables, collection)
    except UnknownNameError:
        # Ask again among all of the variables, so that the error can suggest some.
        whole = [build_dataset(end.with_fields(None), _UNDECODED) for end in models]
        choose(merged_fields(whole, collection), request.variables, collection)
        raise
    warn_of_redefinitions(choice.names, collection, timeline.stamps[steps])

    template = Template.of(granules[-1])
    timeless = {
        name: fields[name][0] for name in choice.stored if "time" not in fields[name][0].dims
    }
    for end in earlier if timeless else ():
        _require_unchanging(timeless, end.with_fields(timeless), template)
    template = replace(template, axes=Template.of(granules[0]).axes | template.axes)
    series = GranuleSeries(
        template,
        timeline.locations,
        timeline.stamps,
        timeline.splits,
        latest.hint,
        request.init,
        request.fills_gaps,
    )
    for end in earlier:
        series.note_opened(end.location, end.opened, end.granule)
    series.note_opened(latest.location, latest.opened, granules[-1])
    variables = {
        name: _along(series, name, fields[name], timeline, collection, bool(request.variables))
        for name in choice.stored
    }
    fixed = {
        name: coordinate.variable
        for dataset in reversed(datasets)
        for name, coordinate in dataset.coords.items()
        if "time" not in coordinate.dims and name not in ("forecast_reference_time", "base_time")
    }
    dataset = xr.Dataset(variables, {**_time_coordinates(timeline, request.init), **fixed})
    dataset = select_space(dataset.isel(time=as_slice(steps)), request)
    shared = shared_attrs(datasets[-1].attrs, [p.granule.raw.attrs for p in earlier])
    dataset.attrs = _series_attrs(shared, collection, dataset)
    dataset = choice.finished(dataset)
    if not request.time_bounds:
        dataset = without_time_bounds(dataset)
    if request.chunks is not None:
        from xr_geos.series.dask_arrays import chunk_series

        splits = np.unique(np.clip(timeline.splits, steps[0], steps[-1] + 1))
        dataset = chunk_series(dataset, np.diff(splits), request, timeline.locations)
    dataset.set_close(series.close)
    return dataset


def open_whole(location: Location, hint: Hint | None) -> Granule:
    granule = Granule(open_raw(location.open()), hint)
    check_collection(granule, hint.collection if hint else None)
    return granule


def one_file_dataset(location: Location, hint: Hint | None, request: Request) -> xr.Dataset:
    """For a collection whose whole record is one file, or a file that is given alone."""
    granule = open_whole(location, hint)
    collection = granule.identity.collection
    return select_from(build_dataset(granule), granule, collection, request, [location])


def select_from(
    whole: xr.Dataset,
    granule: Granule,
    collection: Collection | None,
    request: Request,
    locations: Sequence[Location | None],
) -> xr.Dataset:
    """What was asked for of `whole`, a dataset on the axes of `granule`."""
    choice = choose(dict.fromkeys(map(str, whole.data_vars)), request.variables, collection)
    dataset = xr.Dataset(
        {name: whole.variables[name] for name in choice.stored},
        {name: coordinate.variable for name, coordinate in whole.coords.items()},
    )
    cadence = granule.identity.cadence
    has_span = request.first is not None or request.last is not None
    if has_span and "time" in dataset.dims and not (cadence and cadence.sampling == "constant"):
        if granule.stamps is None:
            raise BadRequestError(
                f"The times of {granule.raw.name} are not dates of the standard calendar, so start "
                "and end cannot be applied. Open it without them, and use .sel."
            )
        dataset = dataset.isel(time=as_slice(_steps_within(granule.stamps, request)))
    dataset = select_space(dataset, request)
    dataset.attrs = _series_attrs(whole.attrs, collection, dataset)
    dataset = choice.finished(dataset)
    if not request.time_bounds:
        dataset = without_time_bounds(dataset)
    if request.chunks is None:
        return dataset
    from xr_geos.series.dask_arrays import chunk_series

    return chunk_series(dataset, np.array([dataset.sizes.get("time", 1)]), request, locations)


def _require_unchanging(
    fields: dict[str, xr.Variable], earlier: Granule, template: Template
) -> None:
    """A field with no time axis is taken from the latest granule, which is right for a constant."""
    dataset = build_dataset(earlier, _UNDECODED)
    for name, field in fields.items():
        if name in dataset and not field.equals(dataset.variables[name]):  # type: ignore[no-untyped-call]
            problem = (
                f"{name} has no time axis, yet differs between {earlier.raw.name} and "
                f"{template.origin}. Leave it out with variables=, or save it with a time."
            )
            if {"lat", "lon"} <= set(field.dims):
                raise GranuleMismatchError(problem)
            # It may be some tool's note, which should not stop the fields from being read.
            warn(f"{problem} The latter's is used.")


def _steps_within(stamps: Times, request: Request) -> NDArray[np.intp]:
    """A file that another tool wrote may have its times out of order."""
    steps = np.flatnonzero(request.is_within(stamps))
    if not steps.size:
        raise BadRequestError(
            f"No time step is stamped from {request.first or 'the start'} to "
            f"{request.last or 'the end'}. The files have {describe_times(stamps)}. Widen the span."
        )
    return steps


def _time_coordinates(timeline: Timeline, init: np.datetime64 | None) -> dict[Any, xr.Variable]:
    encoded = time_coordinates(timeline.stamps, timeline.averaging, "standard")
    encoded["time"].attrs |= timeline.ends[-1].granule.interval_attrs(
        timeline.stamps, timeline.averaging
    )
    if init is not None:
        encoded |= forecast_coordinates(timeline.stamps, init, "standard")
    decoded = decode_variables(encoded, set(encoded), {}, Decoding())
    return dict(decoded.load().variables)


def _along(
    series: GranuleSeries,
    name: str,
    forms: list[xr.Variable],
    timeline: Timeline,
    collection: Collection | None,
    is_wanted: bool,
) -> xr.Variable:
    latest = forms[0]
    if "time" not in latest.dims:
        return latest
    dtype = np.result_type(*(form.dtype for form in forms))
    if dtype.kind in "iu" and series.fills_gaps:
        dtype = np.dtype("f8")
    dims = tuple(map(str, latest.dims))
    shape = tuple(len(series.stamps) if dim == "time" else latest.sizes[dim] for dim in dims)
    listed = registry.find_variable(collection, name)
    variable = SeriesVariable(
        name, FieldForm(dims, shape, dtype, latest.attrs.get("units")), listed
    )
    if is_wanted:
        series.wanted.append(variable)

    attrs = dict(latest.attrs)
    last = timeline.ends[-1].granule
    identity = last.identity
    usual = identity.cadence and cell_methods(identity.cadence, name, identity.claimed)
    if timeline.averaging is None and last.averaging and attrs.get("cell_methods") == usual:
        attrs.pop("cell_methods", None)  # True of that granule, but not of all.
    encoding = {k: v for k, v in latest.encoding.items() if k not in _PER_GRANULE_ENCODING}
    if esdt := series.template.esdt:
        encoding["source"] = esdt  # By this `ds.T2M.geos` knows its collection.
    return lazy_variable(dims, SeriesField(series, variable), attrs, encoding | {"dtype": dtype})


def shared_attrs(attrs: dict[str, Any], others: Sequence[dict[str, Any]]) -> dict[str, Any]:
    return {
        key: value
        for key, value in attrs.items()
        if all(np.array_equal(value, other.get(key, ())) for other in others)
    }


def _series_attrs(
    shared: dict[str, Any], collection: Collection | None, series: xr.Dataset
) -> dict[str, Any]:
    """What the granules have in common, and the extent of the whole."""
    attrs = {key: value for key, value in shared.items() if key not in _PER_GRANULE}
    if collection:
        product = registry.product_of(collection).title
        described = {
            "geos_collection": collection.esdt,
            "title": f"{product} {collection.name}: {collection.title}",
            "doi": collection.doi,
            "citation": collection.citation,
        }
        attrs |= {key: value for key, value in described.items() if value}
    if "time" in series.dims and series["time"].dtype.kind == "M":
        covered = series["time_bnds" if "time_bnds" in series else "time"].values
        attrs["time_coverage_start"] = f"{covered.min().astype('M8[s]')}Z"
        attrs["time_coverage_end"] = f"{covered.max().astype('M8[s]')}Z"
    for axis in ("lat", "lon"):
        if axis in series.coords:
            attrs[f"geospatial_{axis}_min"] = float(series[axis].values.min())
            attrs[f"geospatial_{axis}_max"] = float(series[axis].values.max())
    return attrs
