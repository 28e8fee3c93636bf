"""Builds the one lazy dataset of a series."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xr_geos._slices import as_slice
from xr_geos.archive import schema
from xr_geos.archive.frame import Frame, describe_times
from xr_geos.archive.request import Request, select_space
from xr_geos.archive.series import Series, SeriesField
from xr_geos.archive.timeline import Timeline
from xr_geos.conventions import coordinates
from xr_geos.conventions.averaging import cell_methods
from xr_geos.conventions.dataset import Decoding, build_dataset, decode_variables
from xr_geos.conventions.granule import Granule
from xr_geos.conventions.grid import STAGGERED
from xr_geos.conventions.lazy import lazy_array
from xr_geos.errors import BadRequestError, GranuleMismatchError, UnknownNameError
from xr_geos.products.calendar import Times
from xr_geos.products.model import Collection

# A series takes its times from the timeline, and leaves every field's numbers as numbers.
_UNDECODED = Decoding(decode_times=False, decode_timedelta=False)
_PER_GRANULE_ENCODING = ("source", "preferred_chunks", "coordinates")


def series_dataset(timeline: Timeline, request: Request, init: np.datetime64 | None) -> xr.Dataset:
    *earlier, latest = timeline.probes
    collection = latest.outline.identity.collection
    steps = _steps_within(timeline.stamps, request)
    # The earliest granule has something to add only if its variables are not the latest's.
    models = [p for p in earlier if set(p.outline.raw.names) != set(latest.outline.raw.names)]
    models.append(latest)
    spellings = schema.spellings(request.variables, collection)
    granules = [probe.with_fields(spellings) for probe in models]
    datasets = [build_dataset(granule, _UNDECODED) for granule in granules]
    fields = schema.merged_fields(datasets, collection)
    try:
        names = schema.chosen_names(fields, request.variables, collection)
    except UnknownNameError:
        # Ask again among all of the variables, so that the error can suggest some.
        whole = [build_dataset(probe.with_fields(None), _UNDECODED) for probe in models]
        schema.chosen_names(schema.merged_fields(whole, collection), request.variables, collection)
        raise
    schema.warn_of_redefinitions(names, collection, timeline.stamps[steps])

    frame = Frame.of(granules[-1])
    timeless = {
        n: fields[n][0]
        for n in names
        if {"lat", "lon"} <= set(fields[n][0].dims) and "time" not in fields[n][0].dims
    }
    for probe in earlier if timeless else ():
        _require_unchanging(timeless, probe.with_fields(timeless), frame)
    frame = replace(frame, axes=Frame.of(granules[0]).axes | frame.axes)
    series = Series(
        frame,
        timeline.locations,
        timeline.stamps,
        timeline.edges,
        latest.expected,
        init,
        request.fills_gaps,
    )
    variables = {name: _along(series, name, fields[name], timeline, collection) for name in names}
    fixed = {
        name: coordinate.variable
        for dataset in reversed(datasets)
        for name, coordinate in dataset.coords.items()
        if "time" not in coordinate.dims and name not in ("forecast_reference_time", "base_time")
    }
    dataset = xr.Dataset(variables, {**_time_coordinates(timeline, init), **fixed})
    dataset = _select_cells(dataset.isel(time=as_slice(steps)), request)
    shared = schema.shared_attrs(datasets[-1].attrs, [p.outline.raw.attrs for p in earlier])
    dataset.attrs = schema.series_attrs(shared, collection, dataset)
    if request.chunks is not None:
        from xr_geos.archive.chunking import chunk_series

        edges = np.unique(np.clip(timeline.edges, steps[0], steps[-1] + 1))
        dataset = chunk_series(dataset, np.diff(edges), request, timeline.locations)
    dataset.set_close(series.close)
    return dataset


def single_dataset(granule: Granule, request: Request, location: Any) -> xr.Dataset:
    """For a collection whose whole record is one file."""
    return cut_record(
        build_dataset(granule), granule, granule.identity.collection, request, [location]
    )


def cut_record(
    whole: xr.Dataset,
    granule: Granule,
    collection: Collection | None,
    request: Request,
    locations: list[Any],
) -> xr.Dataset:
    """What was asked for of `whole`, a dataset on the axes of `granule`."""
    names = schema.chosen_names(
        dict.fromkeys(map(str, whole.data_vars)), request.variables, collection
    )
    dataset = xr.Dataset(
        {name: whole.variables[name] for name in names},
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
    dataset = _select_cells(dataset, request)
    dataset.attrs = schema.series_attrs(whole.attrs, collection, dataset)
    if request.chunks is None:
        return dataset
    from xr_geos.archive.chunking import chunk_series

    return chunk_series(dataset, np.array([dataset.sizes.get("time", 1)]), request, locations)


def _select_cells(whole: xr.Dataset, request: Request) -> xr.Dataset:
    """`select_space`, with any staggered axes cut to the edges of the cells that are kept."""
    dataset = select_space(whole, request)
    for name, axis in STAGGERED.items():
        if name not in dataset.coords or dataset.sizes[name] != whole.sizes.get(axis, 0) + 1:
            continue
        # A box may have relabelled the longitudes by whole turns.
        turns = (dataset[axis].values[:, None] - whole[axis].values) / 360
        kept = np.isclose(turns, np.round(turns), rtol=0).argmax(axis=1)
        if (np.diff(kept) != 1).any():
            raise BadRequestError(
                "bbox cuts this staggered grid in two. Choose a box that holds one block of cells."
            )
        dataset = dataset.isel({name: slice(kept[0], kept[-1] + 2)})
        edges = dataset[name].variable
        moved = edges.values + 360 * np.round(turns[0, kept[0]])
        dataset = dataset.assign_coords({name: (name, moved, edges.attrs, edges.encoding)})
    return dataset


def _require_unchanging(fields: dict[str, xr.Variable], earlier: Granule, frame: Frame) -> None:
    """A field with no time axis is taken from the latest granule, which is right for a constant."""
    dataset = build_dataset(earlier, _UNDECODED)
    for name, field in fields.items():
        if name in dataset and not field.equals(dataset.variables[name]):  # type: ignore[no-untyped-call]
            raise GranuleMismatchError(
                f"{name} has no time axis, yet differs between {earlier.raw.name} and "
                f"{frame.origin}. Leave it out with variables=, or save it with a time."
            )


def _steps_within(stamps: Times, request: Request) -> NDArray[np.intp]:
    """A file that another tool wrote may have its times out of order."""
    is_within = np.ones(len(stamps), bool)
    if request.first is not None:
        is_within &= stamps >= request.first
    if request.last is not None:
        is_within &= stamps <= request.last
    steps = np.flatnonzero(is_within)
    if not steps.size:
        raise BadRequestError(
            f"No time step is stamped from {request.first or 'the start'} to "
            f"{request.last or 'the end'}. The files have {describe_times(stamps)}. Widen the span."
        )
    return steps


def _time_coordinates(timeline: Timeline, init: np.datetime64 | None) -> dict[Any, xr.Variable]:
    encoded = coordinates.time_coordinates(timeline.stamps, timeline.averaging, "standard")
    if init is not None:
        encoded |= coordinates.forecast_coordinates(timeline.stamps, init, "standard")
    decoded = decode_variables(encoded, set(encoded), {}, Decoding())
    return dict(decoded.load().variables)


def _along(
    series: Series,
    name: str,
    forms: list[xr.Variable],
    timeline: Timeline,
    collection: Collection | None,
) -> xr.Variable:
    latest = forms[0]
    if "time" not in latest.dims:
        return latest
    dtype = np.result_type(*(form.dtype for form in forms))
    if dtype.kind in "iu" and series.fills_gaps:
        dtype = np.dtype("f8")
    dims = tuple(map(str, latest.dims))
    shape = tuple(len(series.stamps) if dim == "time" else latest.sizes[dim] for dim in dims)
    listed = schema.listed_variable(collection, name)
    field = SeriesField(series, name, dims, shape, dtype, latest.attrs.get("units"), listed)

    attrs = dict(latest.attrs)
    cadence = timeline.probes[-1].outline.identity.cadence
    if (
        timeline.averaging is None
        and cadence
        and attrs.get("cell_methods") == cell_methods(cadence, name)
    ):
        attrs.pop("cell_methods", None)  # True of that granule, but not of all.
    encoding = {k: v for k, v in latest.encoding.items() if k not in _PER_GRANULE_ENCODING}
    return xr.Variable(dims, lazy_array(field), attrs, encoding | {"dtype": dtype}, fastpath=True)
