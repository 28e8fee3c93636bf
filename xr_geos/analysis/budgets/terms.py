"""Evaluates a budget equation on a dataset."""

import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import reduce

import numpy as np
import pandas as pd
import xarray as xr

from xr_geos.analysis import fields, times
from xr_geos.analysis.budgets.equations import EQUATIONS, FACTORS, OTHER_STORES, STORE_FACTORS
from xr_geos.analysis.horizontal.cells import on_grid_of
from xr_geos.analysis.vertical.columns import Array
from xr_geos.common.arrays import Times
from xr_geos.common.names import find_name
from xr_geos.common.units import conversion, units_of
from xr_geos.errors import BadRequestError, UnknownNameError, warn
from xr_geos.products.registry import product_of


def budget(ds: xr.Dataset, name: str, state: xr.Dataset | None) -> xr.Dataset:
    """See `GeosAccessor.budget`."""
    equation = EQUATIONS.get(name)
    if equation is None:
        raise UnknownNameError(f"There is no budget {name!r}. Choose from {', '.join(EQUATIONS)}.")
    purpose = f"The {name} budget"
    steps = {
        term: _steps_with(ds, expression, purpose) for term, expression in equation.terms.items()
    }
    formulas = {term: equation.terms[term] * bool(steps[term].any()) for term in steps}
    terms = {}
    for term, expression in formulas.items():
        if expression:
            values = _evaluate(ds, expression, equation.units, purpose)
            terms[term] = values if steps[term].all() else values * steps[term]
    explained = _sum(terms.values())
    terms = {term: terms[term] if formulas[term] else 0 * explained for term in formulas}
    if equation.store_units:
        store = _store_of(state, equation.total)
        total = _rate_of_change(ds, state, store, equation.store_units, purpose)
        left = f"d({_printed(store)})/dt {equation.unstored}".strip()
        if equation.unstored:
            total = total + _evaluate(ds, equation.unstored, equation.units, purpose)
    elif state is None:
        total, left = _evaluate(ds, equation.total, equation.units, purpose), equation.total
    else:
        raise BadRequestError(f"{purpose} is made of averages alone. Leave out `state`.")
    if set(total.dims) != set(explained.dims):
        raise BadRequestError(
            f"{purpose} has terms along {explained.dims} but a total along {total.dims}. "
            "Select and average the same way on both, or on the result."
        )
    total = total.transpose(*explained.dims)

    def described(values: xr.Variable, term: str, expression: str) -> xr.Variable:
        long_name = f"{name} budget: {term}".replace("_", " ")
        attrs = {"long_name": long_name, "units": equation.units, "formula": _printed(expression)}
        return xr.Variable(values.dims, values.data, attrs)

    variables = {
        "total": described(total, "total", left),
        **{term: described(terms[term], term, formulas[term] or "0") for term in terms},
        "residual": described(total - explained, "residual", " -".join(["total", *terms])),
    }
    if equation.comment:
        variables["residual"].attrs["comment"] = equation.comment
    coords = fields.coords_within(ds, {*explained.dims, "bnds"})
    return xr.Dataset(variables, coords, ds.attrs)


def _printed(expression: str) -> str:
    return expression.removeprefix("+").replace(" +", " + ").replace(" -", " - ")


def _sum(parts: Iterable[xr.Variable]) -> xr.Variable:
    return reduce(operator.add, parts)


def _steps_with(ds: xr.Dataset, expression: str, purpose: str) -> xr.Variable:
    """The time steps whose budget has this term. A new version of the model may have ended it."""
    collection = fields.collection_of(ds)
    ended = product_of(collection).budget_fields_until if collection else {}
    name = next((name for name in _names(expression) if name in ended), None)
    if name is None:
        return xr.Variable((), True)
    if "time" not in ds.coords:
        warn(
            f"{purpose} has {name} only before {ended[name]:%Y-%m-%d}, and this dataset has no "
            "times. It is taken to be earlier. Work out the budget first, and average the result."
        )
        return xr.Variable((), True)
    return xr.Variable(ds["time"].dims, times.stamps(ds) < np.datetime64(ended[name]))


def _names(expression: str) -> list[str]:
    return [word[1:].rpartition("*")[2] for word in expression.split()]


def _weighted_fields(
    ds: xr.Dataset,
    expression: str,
    units: Sequence[str],
    factors: Mapping[str, tuple[float, str]],
    purpose: str,
) -> Iterator[tuple[float, xr.DataArray]]:
    for word in expression.split():
        constant, _, name = word[1:].rpartition("*")
        factor, wanted = (factors[constant][0], factors[constant][1:]) if constant else (1.0, units)
        yield -factor if word[0] == "-" else factor, _field(ds, name, wanted, purpose)


def _evaluate(ds: xr.Dataset, expression: str, units: str, purpose: str) -> xr.Variable:
    parts = _weighted_fields(ds, expression, [units], FACTORS, purpose)
    return _sum(field.variable.astype("f8") * factor for factor, field in parts)


def _store_of(state: xr.Dataset | None, usual: str) -> str:
    """`usual`, or its stand-in if only that is there: GEOS FP has PS but no MASS."""

    def is_there(expression: str) -> bool:
        return isinstance(state, xr.Dataset) and all(
            find_name(state.variables, name) for name in _names(expression)
        )

    other = OTHER_STORES.get(usual, usual)
    return other if is_there(other) and not is_there(usual) else usual


def _field(ds: xr.Dataset, name: str, units: Sequence[str], purpose: str) -> xr.DataArray:
    if collection := fields.collection_of(ds):
        name = product_of(collection).budget_names.get(name, name)
    field = fields.require(ds, name, purpose=purpose)
    stated = units_of(field)
    if stated and not any(conversion(stated, expected) == 1 for expected in units):
        raise BadRequestError(
            f"{purpose} needs {field.name} in {units[0]}, but it is in {stated}. "
            "Work out the budget first, and convert its result."
        )
    return field


def _rate_of_change(
    ds: xr.Dataset, state: xr.Dataset | None, expression: str, units: Sequence[str], purpose: str
) -> xr.Variable:
    """The change in the store between the two instants around each average, per second."""
    if not isinstance(state, xr.Dataset):
        raise BadRequestError(
            f"{purpose} compares its terms with the change in {_printed(expression)}. Pass "
            "state=, a Dataset of those at the instants around each average: M2I1NXINT has them "
            "all, and for the mass of GEOS FP, DFPI1NXLFO has PS."
        )
    spans = times.known_intervals(ds, purpose)
    if spans is None or times.is_diurnal(ds):
        raise BadRequestError(
            f"{purpose} needs averages over unbroken intervals. Work it out "
            "on the hourly or monthly collection as opened, and average the result."
        )
    index, known = _instants_around(state, spans)
    dims = ds["time"].dims
    # Each instant is read once, though it ends one interval and starts the next.
    needed, inverse = np.unique(index, return_inverse=True)
    store = _sum(
        on_grid_of(ds, field, "The state", ["time"]).variable.isel(time=needed).astype("f8")
        * factor
        for factor, field in _weighted_fields(state, expression, units, STORE_FACTORS, purpose)
    )
    start, end = (store.isel(time=inverse.reshape(index.shape)[..., side]) for side in (0, 1))
    seconds = (spans[..., 1] - spans[..., 0]) / np.timedelta64(1, "s")
    return (end - start) / xr.Variable(dims, np.where(known, seconds, np.nan))


def _instants_around(state: xr.Dataset, spans: Times) -> tuple[Array, Array]:
    """Where the state has the start and end of each interval, and whether it has both."""
    if times.is_averaged(state):
        raise BadRequestError(
            "The state holds averages, and a budget needs instants. Use M2I1NXINT, "
            "even for a monthly budget."
        )
    instants = pd.Index(np.atleast_1d(times.stamps(state)))
    if not instants.is_unique:
        raise BadRequestError("The state's times repeat. Keep one step of each.")
    index = instants.get_indexer(pd.Index(spans.ravel())).reshape(spans.shape)
    known = (index >= 0).all(axis=-1)
    if not known.all():
        lacking = np.datetime_as_string(spans[index < 0][0], unit="m")
        advice = (
            f"The state lacks {lacking}. Open it from the first interval's start to the last's end."
        )
        if not known.any():
            raise BadRequestError(f"No average lies between two instants of the state. {advice}")
        warn(
            f"The total and residual are NaN at {np.count_nonzero(~known)} of {known.size} times. "
            + advice
        )
    return np.where(index < 0, index.max(), index), np.asarray(known)
