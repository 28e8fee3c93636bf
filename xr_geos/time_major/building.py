"""Builds, from any time-major source, the dataset that a collection's granules would give."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.analysis.vertical.surface_layer import mark_surface_layer
from xr_geos.common.arrays import Array, Times
from xr_geos.common.constants import UNDEFINED
from xr_geos.common.selection import level_indexer
from xr_geos.common.words import listing
from xr_geos.common.xarray_internals import lazy_variable
from xr_geos.conventions.attributes import describe_field, flag_attrs
from xr_geos.conventions.averaging import averaging_of, cell_methods
from xr_geos.conventions.coordinates import (
    horizontal_coordinate,
    time_coordinates,
    vertical_coordinates,
)
from xr_geos.conventions.dataset import Decoding, decode_variables
from xr_geos.errors import UnknownNameError
from xr_geos.products import registry
from xr_geos.products.calendar import interval_rule_of
from xr_geos.products.derived import find_derived
from xr_geos.products.model import Collection
from xr_geos.series import gaps
from xr_geos.series.building import finished
from xr_geos.series.request import Request
from xr_geos.series.variables import ChosenVariables, choose, warn_of_redefinitions
from xr_geos.time_major.choosing import lacking_fields, not_served_error
from xr_geos.time_major.source import Axes, SourceField, TimeMajorSource

#: The attribute of a derived variable that names the inputs which were taken from monthly means.
_SUBSTITUTE_ATTR = "geos_substitute"


def time_major_dataset(
    source: TimeMajorSource, collection: Collection, request: Request
) -> xr.Dataset:
    """Make the lazy dataset of what is requested of one collection. No field's values are read."""
    chosen = _choose_variables(source, collection, request)
    axes = source.axes(collection, request)
    if axes.stamps is not None:
        _refuse_known_gaps(source, collection, axes, request)
        warn_of_redefinitions(chosen.names, collection, axes.stamps)

    variables = {
        name: _lazy_field(source.field(collection, name, axes), name, collection)
        for name in chosen.stored
    }
    dataset = xr.Dataset(variables, _coordinates(axes, collection))
    dataset = finished(dataset, dict(source.attrs), chosen, collection, request)
    for name in chosen.names:
        dataset.variables[name].attrs.update(source.attrs)
    _record_substitutes(dataset, chosen, source.substitutes(collection))
    mark_surface_layer(dataset)
    if request.chunks is not None:
        dataset = _chunked(dataset, source, collection, axes, request)
    dataset.set_close(_nothing_to_close)
    return dataset


def _choose_variables(
    source: TimeMajorSource, collection: Collection, request: Request
) -> ChosenVariables:
    for name in request.variables or ():
        if lacking_fields(source, collection, name):
            raise not_served_error(source, [collection], name)
    available = source.field_names(collection)
    if not available:
        raise _collection_not_served_error(source, collection)
    if request.variables is not None:
        available = [*available, *source.substitutes(collection)]
    return choose(dict.fromkeys(available), request.variables, collection)


def _collection_not_served_error(
    source: TimeMajorSource, collection: Collection
) -> UnknownNameError:
    collections = registry.collections(collection.product)
    served = [each.esdt for each in collections if source.field_names(each)]
    problem = f"{source.title} does not serve {collection.esdt}."
    if served:
        problem += f" It has fields of {listing(served, 'and')}."
    return UnknownNameError(problem, advice=[source.way_to_other_fields])


def _refuse_known_gaps(
    source: TimeMajorSource, collection: Collection, axes: Axes, request: Request
) -> None:
    """Refuse gaps that are not to be filled, and a span that has nothing else."""
    absent = axes.known_gaps
    if absent is None or not absent.size:
        return
    error = gaps.missing_steps_error(collection, absent, source.title)
    has_only_gaps = np.array_equal(absent, np.asarray(axes.stamps))
    if has_only_gaps or not request.fills_gaps:
        advice = gaps.advice_without_filling(error) if has_only_gaps else error.advice
        raise type(error)(error.problem, advice=[*source.advice_on_gaps, *advice])


def _lazy_field(field: SourceField, name: str, collection: Collection) -> xr.Variable:
    """Give a field the attributes and the encoding that it has in a series of granules."""
    dtype = field.values.dtype
    attrs = flag_attrs(name, dtype, collection) | describe_field(name, field.attrs, collection)
    methods = cell_methods(collection.cadence, name, collection)
    if methods and "time" in field.dims:
        attrs.setdefault("cell_methods", methods)
    encoding: dict[str, Any] = {"dtype": dtype, "source": collection.esdt}
    if dtype.kind == "f":
        encoding["_FillValue"] = dtype.type(UNDEFINED)
    return lazy_variable(field.dims, field.values, attrs, encoding)


def _coordinates(axes: Axes, collection: Collection) -> dict[Hashable, xr.Variable]:
    coords: dict[str, xr.Variable] = {}
    if axes.stamps is not None:
        coords |= _time_coordinates(axes.stamps, collection)
    coords["lat"] = horizontal_coordinate("lat", axes.lat, {})
    coords["lon"] = horizontal_coordinate("lon", axes.lon, {})
    if axes.levels is not None:
        coords |= vertical_coordinates(axes.levels.dim, axes.levels, {})
    decoded = decode_variables(coords, set(coords), {}, Decoding())
    return dict(decoded.load().variables)


def _time_coordinates(stamps: Times, collection: Collection) -> dict[str, xr.Variable]:
    cadence = collection.cadence
    encoded = time_coordinates(stamps, averaging_of(cadence, stamps), "standard")
    if rule := interval_rule_of(cadence, stamps[0]):
        encoded["time"].attrs |= rule.attrs
    return encoded


def _record_substitutes(
    dataset: xr.Dataset, chosen: ChosenVariables, substitutes: Mapping[str, Collection]
) -> None:
    """Say, on each derived variable, which of its inputs are monthly means."""
    for name in chosen.derived:
        formula = find_derived(name)
        inputs = formula.related if formula else []
        notes = [
            f"{field} is the monthly mean, from {monthly.esdt}."
            for field, monthly in substitutes.items()
            if field in inputs
        ]
        if notes:
            attrs = dataset.variables[name].attrs
            attrs[_SUBSTITUTE_ATTR] = " ".join(notes)
            attrs["comment"] = " ".join([attrs.get("comment", ""), *notes]).strip()


def _chunked(
    dataset: xr.Dataset,
    source: TimeMajorSource,
    collection: Collection,
    axes: Axes,
    request: Request,
) -> xr.Dataset:
    """Back the fields with dask, in chunks that follow the source's blocks."""
    # Importing dask is slow, and most reads do without it.
    from xr_geos.series.dask_chunks import with_dask

    usual = {}
    for dim, numbers in axes.chunk_numbers.items():
        if dim not in dataset.dims:
            continue
        kept = numbers[_positions_kept(dataset, axes, dim)]
        breaks = np.flatnonzero(np.diff(kept)) + 1
        usual[dim] = tuple(np.diff([0, *breaks, len(kept)]).tolist())
    span = np.array(["NaT", "NaT"], "M8[s]") if axes.stamps is None else axes.stamps[[0, -1]]
    return with_dask(dataset, usual, request, f"{source.fingerprint(*span)} {collection} {span}")


def _positions_kept(dataset: xr.Dataset, axes: Axes, dim: Hashable) -> Array | slice:
    """Find the dataset's points along a dimension among the source's, after any box or levels."""
    if dim == "time":
        return slice(None)
    if axes.levels is not None and dim == axes.levels.dim:
        return level_indexer(axes.levels.values, dataset[dim].values)
    whole = axes.lat if dim == "lat" else axes.lon
    # A box may have moved longitudes by whole turns.
    apart = (dataset[dim].values[:, None] - whole + 180) % 360 - 180
    return np.asarray(np.abs(apart).argmin(axis=1))


def _nothing_to_close() -> None:
    """Do nothing. No connection belongs to a dataset, but callers expect a closer."""
