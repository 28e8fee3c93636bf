"""Adds derived variables to a dataset. Nothing is read until their values are wanted."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.analysis import fields, times
from xr_geos.analysis.horizontal.cells import native_step_of
from xr_geos.common.arrays import Array, Points, Selection, result_axes, with_positions
from xr_geos.common.names import find_name
from xr_geos.common.units import factor_to
from xr_geos.common.words import listing
from xr_geos.common.xarray_internals import is_in_memory, lazy_variable, read_selection
from xr_geos.errors import BadRequestError, UnknownNameError, warn
from xr_geos.products.derived import ENTRIES, LONGEST_MEAN, SECONDS, Derived, Recipe, find_derived
from xr_geos.products.registry import find_variable

# Inputs are held in double precision, so a large selection is computed a part at a time.
_VALUES_PER_PART = 2**22
_FIRST = "Derive it from hourly data at the grid points first, and sample or aggregate afterwards."


def derive(ds: xr.Dataset, names: str | Iterable[str]) -> xr.Dataset:
    """See `GeosAccessor.derive`."""
    added = {}
    for name in [names] if isinstance(names, str) else names:
        if (entry := find_derived(name)) is None:
            raise UnknownNameError(
                f"{name!r} is not a derived variable. They are wind_speed_<h>m and "
                "wind_direction_<h>m for a height, "
                f"{listing([n for n in ENTRIES if 'wind' not in n], 'and')}."
            )
        if entry.name not in ds or "formula" not in ds[entry.name].attrs:
            added[entry.name] = _derived(ds, entry)
    return ds.assign(added)


def _derived(ds: xr.Dataset, entry: Derived) -> xr.Variable:
    stages = _choose_recipes(ds, entry)
    wanted = {name: units for recipe, _ in stages for name, units in recipe.inputs.items()}
    stored = {name: fields.requested(ds, name) for name in wanted if name != SECONDS}
    first = next(iter(stored.values())).variable
    _require_fit(ds, entry, list(stored))
    inputs = {name: field.variable for name, field in stored.items()}
    factors = {name: factor_to(field, wanted[name]) for name, field in stored.items()}
    if entry.is_amount:
        inputs[SECONDS] = _interval_seconds(ds, entry, first)
    for number, (_, steps) in enumerate(stages[1:], 1):
        inputs[f"steps {number}"] = xr.Variable(ds["time"].dims, steps)
    dtype = np.result_type(np.float32, *(field.dtype for field in stored.values()))
    compute = _Formula(tuple(recipe for recipe, _ in stages), tuple(inputs), factors, dtype)
    attrs = _attrs(entry, [recipe for recipe, _ in stages], first)

    if any(variable.chunks for variable in inputs.values()):
        result = xr.apply_ufunc(
            compute.evaluate, *inputs.values(), dask="parallelized", output_dtypes=[dtype]
        )
        return xr.Variable(result.dims, result.data, attrs)
    ordered = sorted(inputs.values(), key=lambda variable: -variable.ndim)
    sizes = {dim: size for variable in ordered for dim, size in variable.sizes.items()}
    spread = [fields.spread_over(v, sizes) for v in inputs.values()]
    lazy = lazy_variable(
        tuple(sizes), Computed(compute, spread, tuple(sizes.values()), dtype), attrs, {}
    )
    return lazy.load() if all(map(is_in_memory, inputs.values())) else lazy


def _choose_recipes(ds: xr.Dataset, entry: Derived) -> list[tuple[Recipe, Array]]:
    """Each recipe that is needed, with the steps that it may serve if those before it give NaN."""
    present = [find_name(ds.variables, name) for name in entry.related]
    collection = fields.collection_of(ds[[name for name in present if name in ds.data_vars]])
    is_dated = "time" in ds.coords and ds["time"].dtype.kind in "MO"

    def certainty(name: str) -> Array:
        """That the files of each step have it: 0 if not, 2 if so, and 1 on the day of a change."""
        listed = find_variable(collection, name)
        if listed and listed.added and is_dated:
            days = times.stamps(ds).astype("M8[D]") - np.datetime64(listed.added)
            return np.asarray(np.sign(days.astype(int)) + 1)
        return np.array(2 * (find_name(ds.variables, name) is not None))

    stages: list[tuple[Recipe, Array]] = []
    lacking = None
    is_open = np.ones(ds["time"].shape if is_dated else (), bool)
    is_served = ~is_open
    for recipe in entry.recipes:
        steps = is_open.copy()
        for name in recipe.unless:
            steps &= certainty(name) < 2
        absent = [name for name in recipe.stored if find_name(ds.variables, name) is None]
        is_certain = steps.copy()
        for name in set(recipe.stored) - set(absent):
            steps &= certainty(name) > 0
            is_certain &= certainty(name) > 1
        if absent and (steps & ~is_served).any():
            is_listed = collection is None or all(find_variable(collection, n) for n in absent)
            rank = not is_listed, len(absent) == len(recipe.stored), len(absent)
            lacking = min(lacking or (rank, absent), (rank, absent), key=lambda pair: pair[0])
        elif not absent and (steps.any() or not (stages or steps.size)):
            stages.append((recipe, steps))
            is_served, is_open = is_served | steps, is_open & ~is_certain
    if not stages or not is_served.all():
        absent = lacking[1] if lacking else entry.recipes[0].stored
        raise fields.missing_input_error(ds, absent, entry.name)
    rows = filter(None, (find_variable(collection, name) for name in stages[-1][0].unless))
    if collection and (undated := [row.name for row in rows if not row.added]):
        warn(
            f"The data lack {listing(undated, 'and')}, so {entry.name} is "
            f"{stages[-1][0].formula}, as for files of {collection.esdt} from before they had "
            "them. If these files are subsets, that is wrong: include them."
        )
    return stages


def _require_fit(ds: xr.Dataset, entry: Derived, inputs: list[str]) -> None:
    """Refuse inputs that have been combined in a way that the formula does not survive."""
    used = [fields.requested(ds, name).variable for name in inputs]
    methods = {times.time_method(variable) for variable in used} - {None, "mean", "point"}
    if methods and (entry.is_amount or len(used) > 1):
        raise BadRequestError(
            f"{entry.name} cannot be made from a {methods.pop()} over time. {_FIRST}"
        )
    if entry.is_linear:
        return
    found = times.meaning(ds) if "time" in ds.coords and ds["time"].dtype.kind in "MO" else None
    longest = np.timedelta64(LONGEST_MEAN, "m")
    is_long = found and found.spans is not None and (np.diff(found.spans) > longest).any()
    is_combined = found and found.doubt and found.stamps in ("labels", "centres")
    is_over_area = any("area: mean" in str(v.attrs.get("cell_methods")) for v in used)
    if is_long or is_combined or is_over_area:
        over = "an area" if is_over_area else f"more than {LONGEST_MEAN // 60} hours"
        raise BadRequestError(
            f"{entry.name} is not linear in its inputs, so it would be wrong from their means over "
            f"{over}. {_FIRST}"
        )
    at_points = [d for d in ("lat", "lon") if d in ds.coords and d not in ds.dims]
    if fields.grid_of(ds) and any(native_step_of(ds, d, ds[d].values) is None for d in at_points):
        warn(
            f"{entry.name} is being made from values between grid points, which biases it. {_FIRST}"
        )


def _interval_seconds(ds: xr.Dataset, entry: Derived, rate: xr.Variable) -> xr.Variable:
    spans = times.known_intervals(ds, entry.name)
    if spans is None or times.is_diurnal(ds) or times.time_method(rate) == "point":
        raise BadRequestError(
            f"{entry.name} is an amount over an interval, and these steps are "
            f"{'hours of a mean day' if times.is_diurnal(ds) else 'not known to be averages'}. "
            "Use the rate as it is, or open a collection of hourly or monthly means."
        )
    return xr.Variable(ds["time"].dims, np.diff(spans)[..., 0] / np.timedelta64(1, "s"))


def _attrs(entry: Derived, recipes: list[Recipe], first: xr.Variable) -> dict[str, Any]:
    def joined(texts: Iterable[str], by: str) -> str:
        return by.join(dict.fromkeys(texts))

    methods = str(first.attrs.get("cell_methods", ""))
    if entry.is_amount:
        methods = (
            methods.replace("time: mean", "time: sum")
            if "time: mean" in methods
            else f"time: sum {methods}".strip()
        )
    attrs = {
        "long_name": recipes[0].description or entry.description,
        "standard_name": entry.standard_name,
        "units": entry.units,
        "cell_methods": methods,
        "formula": joined((recipe.formula for recipe in recipes), "; before the files have that, "),
        "source": joined((recipe.source for recipe in recipes), "; "),
        "comment": joined((recipe.comment for recipe in recipes), " "),
        **{key: first.attrs.get(key) for key in fields.ORIGIN_ATTRS},
    }
    return {key: value for key, value in attrs.items() if value}


@dataclass(frozen=True)
class _Formula:
    recipes: tuple[Recipe, ...]
    #: Of the arrays that it is called with.
    names: tuple[str, ...]
    factors: dict[str, float]
    dtype: np.dtype[Any]

    def evaluate(self, *arrays: Array) -> Array:
        given = dict(zip(self.names, arrays, strict=True))
        given |= {
            name: np.multiply(given[name], factor, dtype="f8")
            for name, factor in self.factors.items()
        }
        result, *others = (r.compute(*(given[name] for name in r.inputs)) for r in self.recipes)
        for number, other in enumerate(others, 1):
            result = np.where(np.isnan(result) & given[f"steps {number}"], other, result)
        return np.asarray(result, self.dtype)


@dataclass(frozen=True)
class Computed:
    """Reads a selection of each input, and computes the same selection of the result."""

    formula: _Formula
    inputs: list[xr.Variable]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def read(self, key: Selection, out: Array) -> None:
        if not key:
            out[...] = self.formula.evaluate(*(variable.values for variable in self.inputs))
            return
        rows = max(_VALUES_PER_PART // math.prod(out.shape[1:]), 1)
        for start in range(0, len(out), rows):
            part = with_positions(key, 0, result_axes(key)[0][start : start + rows])
            out[start : start + rows] = self.formula.evaluate(
                *(read_selection(v, part) for v in self.inputs)
            )

    def read_points(self, points: Points, out: Array) -> None:
        at = tuple(xr.Variable("_point", positions) for positions in points)
        out[...] = self.formula.evaluate(*(variable[at].values for variable in self.inputs))
