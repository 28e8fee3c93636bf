"""Adds derived variables to a dataset. Nothing is read until their values are wanted.

The formulas are in `products.derived`, and `recipes` chooses among those of one variable.
"""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.analysis import fields, origins, times
from xr_geos.analysis.horizontal.cells import native_step_of
from xr_geos.analysis.recipes import choose_recipes
from xr_geos.common.arrays import Array, Points, Selection, result_axes, with_positions
from xr_geos.common.intervals import ALTERED_ATTR, EQUAL_MONTHS, IntervalRule, overlap, time_methods
from xr_geos.common.units import factor_to
from xr_geos.common.words import listing
from xr_geos.common.xarray_internals import is_in_memory, lazy_variable, read_selection
from xr_geos.errors import BadRequestError, UnknownNameError, warn
from xr_geos.products.derived import ENTRIES, LONGEST_MEAN, SECONDS, Derived, Recipe, find_derived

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
    others = listing([known for known in ENTRIES if "wind" not in known], "and")
    return UnknownNameError(
        f"{name!r} is not a derived variable.",
        advice=[f"They are wind_speed_<h>m and wind_direction_<h>m for a height, {others}."],
    )


def _derived_variable(ds: xr.Dataset, entry: Derived) -> xr.Variable:
    """Choose the recipes for `entry`, check their inputs, and return what they give."""
    chosen = choose_recipes(ds, entry)
    recipes = [each.recipe for each in chosen]
    units_wanted: dict[str, str] = {}
    for recipe in recipes:
        units_wanted.update(recipe.inputs)
    stored = {name: fields.requested(ds, name) for name in units_wanted if name != SECONDS}
    inputs = {name: field.variable for name, field in stored.items()}
    first_input = next(iter(inputs.values()))

    _refuse_sums_and_extremes(entry, list(inputs.values()))
    if not entry.is_linear:
        _refuse_wide_means(ds, entry, list(inputs.values()))
        _warn_if_averaged_over_time(ds, entry, list(inputs.values()))
        _warn_if_interpolated(ds, entry)

    factors = {name: factor_to(field, units_wanted[name]) for name, field in stored.items()}
    if entry.is_amount:
        inputs[SECONDS] = _interval_seconds(ds, entry, first_input)
    _warn_if_altered(entry, inputs)
    fallback_steps = [xr.Variable(ds["time"].dims, each.steps) for each in chosen[1:]]

    dtype = np.result_type(np.float32, *(field.dtype for field in stored.values()))
    formula = _Formula(tuple(recipes), tuple(inputs), factors, dtype)
    arguments = [*inputs.values(), *fallback_steps]
    return _apply(formula, arguments, _attrs(entry, recipes, first_input))


def _refuse_sums_and_extremes(entry: Derived, inputs: list[xr.Variable]) -> None:
    """Refuse inputs that are neither means nor instants, unless the formula only converts one.

    The day's highest U and its highest V do not give its highest wind speed.
    """
    if len(inputs) == 1 and not entry.is_amount:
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
    is_area_mean = any("area: mean" in str(each.attrs.get("cell_methods")) for each in inputs)
    extent = "an area" if is_area_mean else _long_steps(ds)
    if extent:
        raise BadRequestError(
            f"{entry.name} is not linear in its inputs, so it would be wrong from their means over "
            f"{extent}.",
            advice=[_DERIVE_FIRST],
        )


def _long_steps(ds: xr.Dataset) -> str | None:
    """Describe the steps if any is a mean over more than `LONGEST_MEAN`, or may be."""
    if not times.has_dates(ds):
        return None
    too_long = f"more than {LONGEST_MEAN // 60} hours"
    found = times.step_intervals(ds)
    if found.spans is not None and (np.diff(found.spans) > np.timedelta64(LONGEST_MEAN, "m")).any():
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


def _interval_seconds(ds: xr.Dataset, entry: Derived, rate: xr.Variable) -> xr.Variable:
    """Return the length of each step, which turns a mean `rate` into an amount."""
    spans = times.known_intervals(ds, entry.name)
    is_diurnal = times.is_diurnal(ds)
    if spans is None or is_diurnal or times.time_method(rate) == "point":
        steps = "hours of a mean day" if is_diurnal else "not known to be averages"
        raise BadRequestError(
            f"{entry.name} is an amount over an interval, and these steps are {steps}.",
            advice=["Use the rate as it is, or open a collection of hourly or monthly means."],
        )
    if overlap(spans):
        raise BadRequestError(
            f"{entry.name} is an amount over an interval, and these steps overlap, as running "
            "means do, so it would count twice.",
            advice=["Use the rate as it is, or derive the amount before the running mean."],
        )
    if EQUAL_MONTHS in str(rate.attrs.get("cell_methods")):
        warn(
            f"{entry.name} is only approximate: its rate is a mean that gave long and short months "
            "the same weight.",
            advice=["Derive it from the monthly means, and aggregate afterwards."],
        )
    lengths = spans[..., 1] - spans[..., 0]
    return xr.Variable(ds["time"].dims, lengths / np.timedelta64(1, "s"))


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
