"""Evaluates a budget equation on a dataset: its total, its terms, and what they leave over."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xr_geos.analysis import coordinates, origins, times
from xr_geos.analysis.budgets import expressions, stores
from xr_geos.analysis.budgets.equations import EQUATIONS, Equation
from xr_geos.errors import BadRequestError, UnknownNameError, warn
from xr_geos.products.registry import product_of


@dataclass(frozen=True)
class _Evaluated:
    """The values of a budget's total or of a term, and the expression that gave them."""

    values: xr.Variable
    expression: str


def budget(ds: xr.Dataset, name: str, state: xr.Dataset | None) -> xr.Dataset:
    """See `GeosAccessor.budget`."""
    equation = EQUATIONS.get(name)
    if equation is None:
        raise UnknownNameError(
            f"There is no budget {name!r}.", advice=[f"Choose from {', '.join(EQUATIONS)}."]
        )
    purpose = f"The {name} budget"
    terms = _evaluate_terms(ds, equation, purpose)
    explained = expressions.add_up(term.values for term in terms.values())
    total = _evaluate_total(ds, state, equation, purpose)
    if set(total.values.dims) != set(explained.dims):
        raise BadRequestError(
            f"{purpose} has terms along {explained.dims} but a total along {total.values.dims}.",
            advice=["Select and average the same way on both, or on the result."],
        )
    total_values = total.values.transpose(*explained.dims)

    results = {"total": _Evaluated(total_values, total.expression)}
    for term in equation.terms:
        if term in terms:
            results[term] = terms[term]
        else:
            # A term that these data do not have is given as zero, since programs may ask for it.
            results[term] = _Evaluated(0 * explained, "0")
    residual_expression = " -".join(["total", *equation.terms])
    results["residual"] = _Evaluated(total_values - explained, residual_expression)

    variables = {}
    for label, result in results.items():
        attrs = {
            "long_name": f"{name} budget: {label}".replace("_", " "),
            "units": equation.units,
            "formula": expressions.printed(result.expression),
        }
        variables[label] = xr.Variable(result.values.dims, result.values.data, attrs)
    if equation.comment:
        variables["residual"].attrs["comment"] = equation.comment
    coords = coordinates.coords_within(ds, {*explained.dims, "bnds"})
    return xr.Dataset(variables, coords, ds.attrs)


def _evaluate_terms(ds: xr.Dataset, equation: Equation, purpose: str) -> dict[str, _Evaluated]:
    """Return the terms of the right side, leaving out any that no time step of the data has."""
    terms = {}
    for term, expression in equation.terms.items():
        applies = _steps_with_term(ds, expression, purpose)
        if not expression or not applies.any():
            continue
        values = expressions.evaluate(ds, expression, equation.units, purpose)
        if not applies.all():
            values = values * applies
        terms[term] = _Evaluated(values, expression)
    return terms


def _steps_with_term(ds: xr.Dataset, expression: str, purpose: str) -> xr.Variable:
    """Return a mask of the time steps whose budget has a term.

    That is all of them, unless a new version of the model has ended one of the term's fields.
    """
    every_step = xr.Variable((), True)
    collection = origins.collection_of(ds)
    if collection is None:
        return every_step
    end_dates = product_of(collection).budget_fields_until
    ended = [each.field for each in expressions.parse(expression) if each.field in end_dates]
    if not ended:
        return every_step

    name = ended[0]
    if "time" not in ds.coords:
        warn(
            f"{purpose} has {name} only before {end_dates[name]:%Y-%m-%d}, and this dataset has no "
            "times. It is taken to be earlier.",
            advice=["Work out the budget first, and average the result."],
        )
        return every_step
    return xr.Variable(ds["time"].dims, times.stamps(ds) < np.datetime64(end_dates[name]))


def _evaluate_total(
    ds: xr.Dataset, state: xr.Dataset | None, equation: Equation, purpose: str
) -> _Evaluated:
    """Return the left side: averages from `ds`, or the rate of change of a store in `state`."""
    if not equation.store_units:
        if state is not None:
            raise BadRequestError(
                f"{purpose} is made of averages alone.", advice=["Leave out `state`."]
            )
        values = expressions.evaluate(ds, equation.total, equation.units, purpose)
        return _Evaluated(values, equation.total)

    state = stores.require_state(state, equation.total, purpose)
    store = stores.choose_store(state, equation.total)
    values = stores.rate_of_change(ds, state, store, equation.store_units, purpose)
    expression = f"d({expressions.printed(store)})/dt"
    if equation.unstored:
        values = values + expressions.evaluate(ds, equation.unstored, equation.units, purpose)
        expression += f" {equation.unstored}"
    return _Evaluated(values, expression)
