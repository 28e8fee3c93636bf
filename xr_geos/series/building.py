"""Builds the one lazy dataset of a series, and cuts it down to what was requested."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xr_geos.analysis.times import without_time_bounds
from xr_geos.common.arrays import Array, Times, as_slice
from xr_geos.common.selection import VERTICAL_DIMS, level_indexer, orient, subset
from xr_geos.common.xarray_internals import lazy_variable
from xr_geos.conventions.averaging import cell_methods
from xr_geos.conventions.coordinates import forecast_coordinates, time_coordinates
from xr_geos.conventions.dataset import Decoding, build_dataset, decode_variables
from xr_geos.conventions.granule import Granule
from xr_geos.conventions.identity import Hint
from xr_geos.errors import (
    Advice,
    BadRequestError,
    GranuleMismatchError,
    Option,
    UnknownNameError,
    warn,
)
from xr_geos.formats import open_raw
from xr_geos.products import registry
from xr_geos.products.model import Collection
from xr_geos.series.attributes import series_attrs, shared_attrs
from xr_geos.series.checks import ExpectedField, Template, check_collection, describe_times
from xr_geos.series.granules import GranuleSeries, SeriesVariable
from xr_geos.series.outlines import Outline
from xr_geos.series.reading import SeriesField
from xr_geos.series.request import Request
from xr_geos.series.timeline import Timeline
from xr_geos.series.variables import (
    ChosenVariables,
    choose,
    fields_by_current_name,
    spellings,
    warn_of_redefinitions,
)
from xr_geos.sources.locations import Location

# A series takes its times from the timeline, and leaves every field's numbers as numbers.
_UNDECODED = Decoding(decode_times=False, decode_timedelta=False)
_PER_GRANULE_ENCODING = ("source", "preferred_chunks", "coordinates")
# These have no time axis, but are times, which `_UNDECODED` leaves as one granule's numbers.
_PER_GRANULE_COORDINATES = ("forecast_reference_time", "base_time")


def series_dataset(timeline: Timeline, request: Request) -> xr.Dataset:
    """Make the lazy dataset of a series, from what its first and last granule hold."""
    *earlier, latest = timeline.ends
    collection = latest.granule.identity.collection
    steps = _steps_within(timeline.stamps, request)

    outlines = _ends_that_differ(timeline)
    granules = [end.with_fields(spellings(request.variables, collection)) for end in outlines]
    datasets = [build_dataset(granule, _UNDECODED) for granule in granules]
    fields = fields_by_current_name(datasets, collection)
    chosen = _choose_variables(fields, outlines, request, collection)
    warn_of_redefinitions(chosen.names, collection, timeline.stamps[steps])

    series = _granule_series(timeline, granules, request)
    variables = {}
    timeless = {}
    for name in chosen.stored:
        latest_field = fields[name][0]
        if "time" in latest_field.dims:
            variables[name] = _lazy_field(series, name, fields[name], timeline, request)
        else:
            variables[name] = timeless[name] = latest_field
    if timeless and earlier:
        _require_unchanging(timeless, earlier[0].with_fields(timeless), series.template.origin)

    coords = _time_coordinates(timeline, request.init) | _timeless_coordinates(datasets)
    dataset = xr.Dataset(variables, coords).isel(time=as_slice(steps))
    attrs = shared_attrs(datasets[-1].attrs, [end.granule.raw.attrs for end in earlier])
    dataset = finished(dataset, attrs, chosen, collection, request)

    # The span may begin and end inside a granule.
    splits = np.unique(np.clip(timeline.splits, steps[0], steps[-1] + 1))
    dataset = _chunked(dataset, np.diff(splits), request, timeline.locations)
    dataset.set_close(series.close)
    return dataset


def open_whole(location: Location, hint: Hint | None) -> Granule:
    """Read a granule's whole header, and check that it is of the collection that is expected."""
    granule = Granule(open_raw(location.open()), hint)
    check_collection(granule, hint.collection if hint else None)
    return granule


def one_file_dataset(location: Location, hint: Hint | None, request: Request) -> xr.Dataset:
    """Open a collection whose whole record is one file, or a file that is given alone."""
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
    """Return what was requested of `whole`, a dataset on the axes of `granule`."""
    chosen = choose(dict.fromkeys(map(str, whole.data_vars)), request.variables, collection)
    variables = {name: whole.variables[name] for name in chosen.stored}
    coords = {name: coordinate.variable for name, coordinate in whole.coords.items()}
    dataset = xr.Dataset(variables, coords)

    cadence = granule.identity.cadence
    is_constant = cadence is not None and cadence.sampling == "constant"
    has_span = request.first is not None or request.last is not None
    if has_span and "time" in dataset.dims and not is_constant:
        if granule.stamps is None:
            raise BadRequestError(
                f"The times of {granule.raw.name} are not dates of the standard calendar, so start "
                "and end cannot be applied.",
                advice=["Open it without them, and use .sel."],
            )
        dataset = dataset.isel(time=as_slice(_steps_within(granule.stamps, request)))

    dataset = finished(dataset, whole.attrs, chosen, collection, request)
    return _chunked(dataset, np.array([dataset.sizes.get("time", 1)]), request, locations)


def _steps_within(stamps: Times, request: Request) -> NDArray[np.intp]:
    """Find the steps in the span. Not a slice, since other tools may write times out of order."""
    steps = np.flatnonzero(request.is_within(stamps))
    if not steps.size:
        raise BadRequestError(
            f"No time step is stamped from {request.first or 'the start'} to "
            f"{request.last or 'the end'}. The files have {describe_times(stamps)}.",
            advice=["Widen the span."],
        )
    return steps


def _ends_that_differ(timeline: Timeline) -> list[Outline]:
    """Return the latest granule, after the earliest if that has other variables to add."""
    *earlier, latest = timeline.ends
    latest_names = set(latest.granule.raw.names)
    differing = [end for end in earlier if set(end.granule.raw.names) != latest_names]
    return [*differing, latest]


def _choose_variables(
    fields: dict[str, list[xr.Variable]],
    outlines: list[Outline],
    request: Request,
    collection: Collection | None,
) -> ChosenVariables:
    """Find the requested variables among `fields`, which are only those that might be meant."""
    try:
        return choose(fields, request.variables, collection)
    except UnknownNameError:
        # Ask again among all of the variables, so that the error can suggest some.
        whole = [build_dataset(outline.with_fields(None), _UNDECODED) for outline in outlines]
        choose(fields_by_current_name(whole, collection), request.variables, collection)
        raise


def _granule_series(timeline: Timeline, granules: list[Granule], request: Request) -> GranuleSeries:
    """Set up the reading of the granules. `granules` are those that gave the variables."""
    *earlier, latest = timeline.ends
    template = Template.of(granules[-1])
    # A variable that only the earliest granule has may need an axis that only it has.
    template = replace(template, axes=Template.of(granules[0]).axes | template.axes)
    series = GranuleSeries(
        template=template,
        locations=timeline.locations,
        stamps=timeline.stamps,
        splits=timeline.splits,
        hint=latest.hint,
        init=request.init,
        fills_gaps=request.fills_gaps,
    )
    for end in earlier:
        series.note_opened(end.location, end.opened, end.granule)
    series.note_opened(latest.location, latest.opened, granules[-1])
    return series


def _lazy_field(
    series: GranuleSeries,
    name: str,
    in_ends: list[xr.Variable],
    timeline: Timeline,
    request: Request,
) -> xr.Variable:
    """Extend a field along the series. `in_ends` is how the end granules have it, latest first."""
    field = in_ends[0]
    granule = timeline.ends[-1].granule
    identity = granule.identity

    dtype = np.result_type(*(each.dtype for each in in_ends))
    if dtype.kind in "iu" and series.fills_gaps:
        dtype = np.dtype("f8")  # Integers have no NaN.
    dims = tuple(map(str, field.dims))
    shape = tuple(len(series.stamps) if dim == "time" else field.sizes[dim] for dim in dims)
    expected = ExpectedField(dims, shape, dtype, field.attrs.get("units"))
    variable = SeriesVariable(name, expected, registry.find_variable(identity.collection, name))
    if request.variables:
        series.wanted.append(variable)

    attrs = dict(field.attrs)
    if granule.averaging and timeline.averaging is None:
        # The cell_methods that we gave that granule are not true of all.
        ours = (
            cell_methods(identity.cadence, name, identity.named_collection)
            if identity.cadence
            else None
        )
        if attrs.get("cell_methods") == ours:
            attrs.pop("cell_methods", None)

    encoding = {k: v for k, v in field.encoding.items() if k not in _PER_GRANULE_ENCODING}
    encoding["dtype"] = dtype
    if series.template.esdt:
        encoding["source"] = series.template.esdt  # By this `ds.T2M.geos` knows its collection.
    return lazy_variable(dims, SeriesField(series, variable), attrs, encoding)


def _require_unchanging(fields: dict[str, xr.Variable], earliest: Granule, latest: str) -> None:
    """Check that the file `latest`'s fields without a time axis are the same in the earliest.

    Such a field is taken from the latest granule, which is right only for a constant.
    """
    dataset = build_dataset(earliest, _UNDECODED)
    for name, field in fields.items():
        if name not in dataset or field.equals(dataset.variables[name]):  # type: ignore[no-untyped-call]
            continue
        problem = f"{name} has no time axis, yet differs between {earliest.raw.name} and {latest}."
        advice = [Advice("Leave it out with ", Option("variables"), ", or save it with a time.")]
        if {"lat", "lon"} <= set(field.dims):
            raise GranuleMismatchError(problem, advice=advice)
        # It may be some tool's note, which should not stop the fields from being read.
        warn(f"{problem} The latter's is used.", advice=advice)


def _time_coordinates(
    timeline: Timeline, init: np.datetime64 | None
) -> dict[Hashable, xr.Variable]:
    """Make `time` and its bounds, and the coordinates of a forecast, as one file's are made."""
    latest = timeline.ends[-1].granule
    encoded = time_coordinates(timeline.stamps, timeline.averaging, "standard")
    encoded["time"].attrs |= latest.interval_attrs(timeline.stamps, timeline.averaging)
    if init is not None:
        encoded |= forecast_coordinates(timeline.stamps, init, "standard")
    decoded = decode_variables(encoded, set(encoded), {}, Decoding())
    return dict(decoded.load().variables)


def _timeless_coordinates(datasets: list[xr.Dataset]) -> dict[Hashable, xr.Variable]:
    """Gather the grid and the levels from the datasets of the end granules."""
    coords = {}
    for dataset in reversed(datasets):
        for name, coordinate in dataset.coords.items():
            if "time" not in coordinate.dims and name not in _PER_GRANULE_COORDINATES:
                coords[name] = coordinate.variable
    return coords


def finished(
    dataset: xr.Dataset,
    granule_attrs: dict[str, Any],
    chosen: ChosenVariables,
    collection: Collection | None,
    request: Request,
) -> xr.Dataset:
    """Apply the rest of the request to the stored variables of the span. Nothing is read."""
    if request.bbox is not None:
        dataset = subset(dataset, request.bbox)
    if request.levels is not None:
        dataset = _at_levels(dataset, request.levels)
    dataset = orient(dataset, request.vertical)
    dataset.attrs = series_attrs(granule_attrs, collection, dataset)
    dataset = chosen.with_derived(dataset)
    if not request.time_bounds:
        dataset = without_time_bounds(dataset)
    return dataset


def _at_levels(dataset: xr.Dataset, levels: tuple[float, ...]) -> xr.Dataset:
    dim = next((name for name in VERTICAL_DIMS if name in dataset.dims), None)
    if dim is None or dim not in dataset.coords:
        raise BadRequestError("levels cannot be chosen: these files have no vertical axis.")
    positions = level_indexer(dataset[dim].values, levels)
    return dataset.isel({dim: as_slice(positions)})


def _chunked(
    dataset: xr.Dataset,
    granule_lengths: Array,
    request: Request,
    locations: Sequence[Location | None],
) -> xr.Dataset:
    """Back the fields with dask, if chunks were requested."""
    if request.chunks is None:
        return dataset
    # Importing dask is slow, and most reads do without it.
    from xr_geos.series.dask_chunks import chunk_series

    return chunk_series(dataset, granule_lengths, request, locations)
