"""Adds derived variables to a dataset. Nothing is read until their values are wanted.

The formulas are in `products.derived`, and `recipes` chooses among those of one variable.
`derived_inputs` supplies what a formula needs besides stored fields.
"""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.analysis import fields, origins, times
from xr_geos.analysis.derived_inputs import coordinate_inputs, hub_heights
from xr_geos.analysis.horizontal.cells import native_step_of
from xr_geos.analysis.recipes import choose_recipes
from xr_geos.common.arrays import Array, Points, Selection, result_axes, with_positions
from xr_geos.common.intervals import ALTERED_ATTR, IntervalRule, time_methods
from xr_geos.common.units import factor_to
from xr_geos.common.words import listing
from xr_geos.common.xarray_internals import is_in_memory, lazy_variable, read_selection
from xr_geos.errors import BadRequestError, UnknownNameError, warn
from xr_geos.products import registry
from xr_geos.products.derived import (
    ENTRIES,
    LONGEST_MEAN,
    Derived,
    Recipe,
    find_derived,
    suggest_similar,
)
from xr_geos.products.derived.model import HUB_HEIGHT
from xr_geos.products.derived.wind import HUB_WINDS, hub_wind_for
from xr_geos.products.model import Collection

# Inputs are held in double precision, so a large selection is computed in batches.
_VALUES_PER_BATCH = 2**22
_DERIVE_FIRST = (
    "Derive it from hourly data at the grid points first, and sample or aggregate afterwards."
)


def derive(ds: xr.Dataset, names: str | Iterable[str]) -> xr.Dataset:
    """See `GeosAccessor.derive`."""
    if isinstance(names, str):
        names = [names]
    added = {}
    for name in names:
        entry = find_derived(name)
        if entry is None:
            raise _unknown_name_error(name)
        # The attribute tells our own result from a stored field that has the same name.
        is_derived_already = entry.name in ds and "formula" in ds[entry.name].attrs
        if not is_derived_already:
            added[entry.name] = _derived_variable(ds, entry)
    return ds.assign(added)


def _unknown_name_error(name: str) -> UnknownNameError:
    not_winds = [known for known in ENTRIES if "wind" not in known]
    others = listing([*HUB_WINDS, *not_winds], "and")
    return UnknownNameError(
        f"{name!r} is not a derived variable.",
        advice=[f"They are wind_speed_<h>m and wind_direction_<h>m for a height, {others}."],
    )


def _derived_variable(ds: xr.Dataset, entry: Derived) -> xr.Variable:
    """Choose the recipes for `entry`, check their inputs, and return what they give."""
    if entry.name in HUB_WINDS:
        entry = hub_wind_for(entry.name, hub_heights(ds, entry.name))
    chosen = choose_recipes(ds, entry)
    recipes = [each.recipe for each in chosen]
    units_wanted: dict[str, str] = {}
    stored: dict[str, xr.DataArray] = {}
    for recipe in recipes:
        if recipe.import_package:
            recipe.import_package()
        units_wanted.update(recipe.inputs)
        stored.update({name: fields.requested(ds, name) for name in recipe.stored})
    inputs = {name: field.variable for name, field in stored.items()}
    # The user's hub heights have no time, and their precision is not the result's.
    from_files = [variable for name, variable in inputs.items() if name != HUB_HEIGHT]
    first_input = from_files[0]

    _refuse_sums_and_extremes(entry, from_files)
    if not entry.is_linear:
        _refuse_wide_means(ds, entry, from_files)
        _warn_if_averaged_over_time(ds, entry, from_files)
        _warn_if_interpolated(ds, entry)

    factors = {name: factor_to(field, units_wanted[name]) for name, field in stored.items()}
    inputs.update(coordinate_inputs(ds, units_wanted, first_input, entry.name))
    _warn_if_altered(entry, inputs)
    fallback_steps = [xr.Variable(ds["time"].dims, each.steps) for each in chosen[1:]]

    dtype = np.result_type(np.float32, *(variable.dtype for variable in from_files))
    formula = _Formula(tuple(recipes), tuple(inputs), factors, dtype)
    arguments = [*inputs.values(), *fallback_steps]
    return _apply(formula, arguments, _attrs(entry, recipes, first_input))


def _refuse_sums_and_extremes(entry: Derived, inputs: list[xr.Variable]) -> None:
    """Refuse inputs that are neither means nor instants, unless the formula only converts one.

    The day's highest U and its highest V do not give its highest wind speed.
    """
    if len(inputs) == 1 and entry.is_linear and not entry.is_amount:
        return
    for variable in inputs:
        # A monthly mean of daily maxima is no better, so every method counts.
        for method in time_methods(variable.attrs.get("cell_methods", "")):
            if method not in ("mean", "point"):
                raise BadRequestError(
                    f"{entry.name} cannot be made from a {method.replace('_', ' ')} over time.",
                    advice=[_DERIVE_FIRST],
                )


def _refuse_wide_means(ds: xr.Dataset, entry: Derived, inputs: list[xr.Variable]) -> None:
    """Refuse means over an area or a long time, for a formula that is not linear."""
    problem = f"{entry.name} is not linear in its inputs, so it would be wrong from their means"
    if any("area: mean" in str(each.attrs.get("cell_methods")) for each in inputs):
        raise BadRequestError(f"{problem} over an area.", advice=[_DERIVE_FIRST])
    extent = _long_steps(ds, entry.longest_mean)
    if extent:
        similar = suggest_similar(entry, _monthly_collections_like(ds))
        raise BadRequestError(f"{problem} over {extent}.", advice=[_DERIVE_FIRST, *similar])


def _monthly_collections_like(ds: xr.Dataset) -> list[Collection]:
    """Return the collections of monthly means in the dataset's product, or in any if unknown."""
    own = origins.collections_of(ds)
    product = own[0].product if own else None
    return [each for each in registry.collections(product) if each.cadence.composite == "monthly"]


def _long_steps(ds: xr.Dataset, minutes: int) -> str | None:
    """Describe the steps if any is a mean over more than so many `minutes`, or may be."""
    if not times.has_dates(ds):
        return None
    too_long = "more than an hour" if minutes == 60 else f"more than {minutes // 60} hours"
    found = times.step_intervals(ds)
    if found.spans is not None and (np.diff(found.spans) > np.timedelta64(minutes, "m")).any():
        return too_long
    # Such stamps are what `resample` and `coarsen` leave, with no record of the steps' length.
    if found.doubt and found.stamp_kind in ("labels", "centres"):
        return f"{too_long}. The dataset may hold such means, since {found.doubt}"
    return None


def _warn_if_averaged_over_time(ds: xr.Dataset, entry: Derived, inputs: list[xr.Variable]) -> None:
    """Warn of inputs that may be long means, where too little is left of their times to tell."""
    if any(times.may_be_reduced_over_time(ds, variable) for variable in inputs):
        cause = 'they have lost their time axis, as after mean("time") or groupby'
    elif _has_sparse_unknown_steps(ds, inputs[0]):
        cause = "their steps have no known intervals, and none is close to another"
    else:
        return
    warn(
        f"{entry.name} is not linear in its inputs, so it is wrong if they are means over time. "
        f"They may be: {cause}.",
        advice=[_DERIVE_FIRST],
    )


def _has_sparse_unknown_steps(ds: xr.Dataset, field: xr.Variable) -> bool:
    """Tell whether the steps may be means, and are too far apart to show that they are short."""
    if not times.has_dates(ds):
        return False
    found = times.step_intervals(ds)
    if found.doubt:
        # Values that were only given other stamps still have the encoding of their file.
        may_be_means = found.stamp_kind == "points" or not field.encoding
    else:
        # Steps of instants that call themselves means were averaged by a tool that left no trace.
        rule = IntervalRule.from_attrs(ds["time"].attrs)
        were_instants = found.spans is None and rule is not None and rule.step > 0
        may_be_means = were_instants and times.time_method(field) == "mean"
    gaps = np.diff(np.unique(times.stamps(ds)))
    return may_be_means and bool((gaps > np.timedelta64(LONGEST_MEAN, "m")).all())


def _warn_if_altered(entry: Derived, inputs: dict[str, xr.Variable]) -> None:
    """Warn if another program did arithmetic on an input, since that leaves its units behind."""
    for name, variable in inputs.items():
        if ALTERED_ATTR in variable.attrs:
            warn(
                f"The file's history shows that {name} was rescaled or otherwise changed by "
                f"`{variable.attrs[ALTERED_ATTR]}`. {entry.name} is wrong unless its values are "
                f"still in {variable.attrs.get('units', 'the usual units')}.",
                advice=[f"Derive it from the original files, or correct the units of {name}."],
            )
            return


def _warn_if_interpolated(ds: xr.Dataset, entry: Derived) -> None:
    """Warn if the data were sampled between grid points, which averages them too."""
    if origins.grid_of(ds) is None:
        return
    sampled = [name for name in ("lat", "lon") if name in ds.coords and name not in ds.dims]
    if any(native_step_of(ds, name, ds[name].values) is None for name in sampled):
        warn(
            f"{entry.name} is being made from values between grid points, which biases it.",
            advice=[_DERIVE_FIRST],
        )


def _attrs(entry: Derived, recipes: list[Recipe], first_input: xr.Variable) -> dict[str, Any]:
    """Return the attributes of a derived variable, leaving out those that are empty."""
    methods = str(first_input.attrs.get("cell_methods", ""))
    if entry.is_amount:
        if "time: mean" in methods:
            methods = methods.replace("time: mean", "time: sum")
        else:
            methods = f"time: sum {methods}".strip()

    # Recipes may share a text, which is then given once.
    formulas = dict.fromkeys(recipe.formula for recipe in recipes)
    sources = dict.fromkeys(recipe.source for recipe in recipes)
    comments = dict.fromkeys(recipe.comment for recipe in recipes)
    attrs = {
        "long_name": recipes[0].description or entry.description,
        "standard_name": entry.standard_name,
        "units": entry.units,
        "cell_methods": methods,
        "formula": "; before the files have that, ".join(formulas),
        "source": "; ".join(sources),
        "comment": " ".join(comments),
        **{key: first_input.attrs.get(key) for key in origins.ORIGIN_ATTRS},
    }
    return {key: value for key, value in attrs.items() if value}


@dataclass(frozen=True)
class _Formula:
    """The chosen recipes of a variable, as one function of plain arrays."""

    #: Each after the first is a fallback, for where those before it give NaN.
    recipes: tuple[Recipe, ...]
    input_names: tuple[str, ...]
    #: What each stored input is multiplied by, to be in the units that the recipes take.
    factors: dict[str, float]
    dtype: np.dtype[Any]

    def evaluate(self, *arrays: Array) -> Array:
        """Compute the variable from its inputs, followed by a mask of steps for each fallback."""
        input_count = len(self.input_names)
        inputs = dict(zip(self.input_names, arrays[:input_count], strict=True))
        fallback_steps = arrays[input_count:]
        for name, factor in self.factors.items():
            inputs[name] = np.multiply(inputs[name], factor, dtype="f8")

        preferred, *fallbacks = self.recipes
        result = preferred.apply_to(inputs)
        for recipe, steps in zip(fallbacks, fallback_steps, strict=True):
            result = np.where(np.isnan(result) & steps, recipe.apply_to(inputs), result)
        return np.asarray(result, self.dtype)


def _apply(formula: _Formula, arguments: list[xr.Variable], attrs: dict[str, Any]) -> xr.Variable:
    """Return the formula's result, held as its arguments are: by dask, unread, or in memory."""
    if any(variable.chunks for variable in arguments):
        result = xr.apply_ufunc(
            formula.evaluate, *arguments, dask="parallelized", output_dtypes=[formula.dtype]
        )
        return xr.Variable(result.dims, result.data, attrs)

    # The argument with most dimensions sets their order, so that it need not be read to be turned.
    sizes: dict[Hashable, int] = {}
    for variable in sorted(arguments, key=lambda each: each.ndim, reverse=True):
        sizes.update(variable.sizes)
    spread = [fields.spread_over(variable, sizes) for variable in arguments]
    computed = Computed(formula, spread, tuple(sizes.values()), formula.dtype)
    lazy = lazy_variable(tuple(sizes), computed, attrs, {})
    if all(is_in_memory(variable) for variable in arguments):
        return lazy.load()
    return lazy


@dataclass(frozen=True)
class Computed:
    """The values of a derived variable. Reading a selection reads just that of each input."""

    formula: _Formula
    #: The formula's arguments, each broadcast to `shape`.
    inputs: list[xr.Variable]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def read(self, key: Selection, out: Array) -> None:
        """Fill `out` with the selected values, a batch of its first axis at a time."""
        if not key:
            # A single value has no axis to divide.
            out[...] = self.formula.evaluate(*(variable.values for variable in self.inputs))
            return
        rows_per_batch = max(_VALUES_PER_BATCH // math.prod(out.shape[1:]), 1)
        first_axis = result_axes(key)[0]
        for start in range(0, len(out), rows_per_batch):
            rows = slice(start, start + rows_per_batch)
            batch = with_positions(key, 0, first_axis[rows])
            arrays = [read_selection(variable, batch) for variable in self.inputs]
            out[rows] = self.formula.evaluate(*arrays)

    def read_points(self, points: Points, out: Array) -> None:
        """Fill `out` with the values at scattered points."""
        indexes = tuple(xr.Variable("_point", positions) for positions in points)
        arrays = [variable[indexes].values for variable in self.inputs]
        out[...] = self.formula.evaluate(*arrays)
