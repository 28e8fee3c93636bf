"""Joins the datasets of several collections into one, if they share their coordinates."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.analysis import times
from xr_geos.analysis.horizontal.cells import on_grid_of
from xr_geos.analysis.origins import ORIGIN_ATTRS
from xr_geos.analysis.vertical.surface_layer import without_surface_layer
from xr_geos.common.selection import VERTICAL_DIMS
from xr_geos.errors import Advice, BadRequestError, GranuleMismatchError
from xr_geos.products.model import Collection
from xr_geos.series.attributes import shared_attrs
from xr_geos.series.candidates import Assignment
from xr_geos.series.checks import describe_times
from xr_geos.series.gaps import FILL_WITH_NAN
from xr_geos.series.variables import choose


def join_collections(
    datasets: Mapping[Collection, xr.Dataset], assignment: Assignment, order: Sequence[str]
) -> xr.Dataset:
    """Put the assigned variables in one dataset, in the `order` of the names that were asked for.

    `xarray.merge` would align coordinates that differ. Here they must be the same.
    """
    # Constants go last, so that the coordinates come from a collection that has times.
    collections = sorted(datasets, key=lambda each: "time" not in datasets[each].dims)
    leading = datasets[collections[0]]

    coords: dict[str, xr.Variable] = {}
    first_to_have: dict[str, Collection] = {}
    own_names: dict[str, str] = {}
    fields: dict[str, xr.Variable] = {}
    for collection in collections:
        dataset = without_surface_layer(datasets[collection])
        names = {asked: _own_name(dataset, asked, collection) for asked in assignment[collection]}
        dataset = _without_unused_levels(dataset, list(names.values()))
        if "time" not in dataset.dims and "time" in leading.dims:
            dataset = _cut_to_grid_of(leading, dataset)

        for name in map(str, dataset.coords):
            # Files saved at one point have a latitude and a longitude that are not dimensions.
            is_axis = name in dataset.dims or name in ("lat", "lon")
            if name not in coords:
                coords[name] = dataset.variables[name]
                first_to_have[name] = collection
            elif is_axis:
                earlier = first_to_have[name]
                _require_same_axis(name, {earlier: datasets[earlier], collection: dataset})

        own_names |= names
        for asked, name in names.items():
            fields[asked] = _with_origin(dataset, name)

    variables = {own_names[asked]: fields[asked] for asked in order}
    joined = xr.Dataset(variables, coords, _joined_attrs(leading, list(datasets.values())))
    joined.set_close(partial(_close_all, [dataset.close for dataset in datasets.values()]))
    return joined


def _own_name(dataset: xr.Dataset, asked: str, collection: Collection) -> str:
    """Return the dataset's name for a variable that was asked for in any spelling."""
    available = dict.fromkeys(map(str, dataset.data_vars))
    return choose(available, [asked], collection).names[0]


def _without_unused_levels(dataset: xr.Dataset, names: list[str]) -> xr.Dataset:
    """Drop a vertical axis that none of these variables has, so that it cannot clash."""
    used = {dim for name in names for dim in dataset[name].dims}
    unused = [dim for dim in VERTICAL_DIMS if dim in dataset.dims and dim not in used]
    return dataset.drop_dims(unused)


def _cut_to_grid_of(leading: xr.Dataset, constants: xr.Dataset) -> xr.Dataset:
    """Cut constants to the box of the other fields. Users often keep them whole, beside subsets."""
    axes = [dim for dim in ("lat", "lon") if dim in constants.dims and dim in leading.coords]
    try:
        positions = {}
        for dim in axes:
            numbered = constants[dim].copy(data=np.arange(constants.sizes[dim]))
            positions[dim] = on_grid_of(leading, numbered, "The constants").values
    except BadRequestError:
        # They do not cover the box. The comparison of the axes will say so.
        return constants
    return constants.isel(positions).assign_coords({dim: leading.variables[dim] for dim in axes})


def _with_origin(dataset: xr.Dataset, name: str) -> xr.Variable:
    """Return a variable with attributes that name its collection, as the joined dataset cannot."""
    variable = dataset.variables[name].copy(deep=False)
    variable.attrs |= {key: dataset.attrs[key] for key in ORIGIN_ATTRS if key in dataset.attrs}
    return variable


def _joined_attrs(leading: xr.Dataset, datasets: list[xr.Dataset]) -> dict[str, Any]:
    """Keep the attributes that all share, the extent, and every title and citation."""
    attrs = shared_attrs(leading.attrs, [dataset.attrs for dataset in datasets])
    for key, value in leading.attrs.items():
        if key.startswith(("time_coverage", "geospatial")):
            attrs[key] = value
    for key in ("title", "citation"):
        texts = [dataset.attrs[key] for dataset in datasets if key in dataset.attrs]
        if texts:
            attrs[key] = "\n".join(texts)
    return attrs


def _close_all(closers: list[Callable[[], None]]) -> None:
    for close in closers:
        close()


def _require_same_axis(name: str, pair: Mapping[Collection, xr.Dataset]) -> None:
    """Refuse two collections whose coordinate `name` differs."""
    first, second = pair.values()
    if name == "bnds" or _have_same_axis(name, first, second):
        return

    if name == "time":
        what = "times"
        advice = [
            Advice("Give a start and an end that both have."),
            Advice("Or pass ", FILL_WITH_NAN, "."),
        ]
    elif name in VERTICAL_DIMS:
        what = "levels"
        advice = [Advice("Open them in two calls.")]
    else:
        what = "boxes or grids"
        advice = [Advice("Pass a bbox that both cover, or open them in two calls.")]
    both = " and ".join(collection.esdt for collection in pair)
    raise GranuleMismatchError(
        f"{both} have different {what}: {_describe_axis(first, name)}, and "
        f"{_describe_axis(second, name)}.",
        advice=advice,
    )


def _have_same_axis(name: str, first: xr.Dataset, second: xr.Dataset) -> bool:
    if name == "time":
        # Monthly means are stamped at different hours of the first day, so compare what they cover.
        intervals = times.intervals(first)
        if intervals is not None:
            return np.array_equal(intervals, np.asarray(times.intervals(second)))
    is_same_kind = first[name].attrs.get("geos_vertical") == second[name].attrs.get("geos_vertical")
    return is_same_kind and np.array_equal(first[name], second[name])


def _describe_axis(dataset: xr.Dataset, name: str) -> str:
    if name == "time":
        return describe_times(times.stamps(dataset))
    values = dataset[name].values.ravel()
    return f"{values.size} values of {name} from {values[0]:g} to {values[-1]:g}"
