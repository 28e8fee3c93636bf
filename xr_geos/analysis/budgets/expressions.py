"""Reads and evaluates the sums in which `equations` is written, such as ``+KE -Lf*TQI``."""

import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import xarray as xr

from xr_geos.analysis import fields, origins
from xr_geos.analysis.budgets.equations import FACTORS, Factor
from xr_geos.common.units import conversion, units_of
from xr_geos.errors import BadRequestError
from xr_geos.products.registry import product_of


@dataclass(frozen=True)
class Summand:
    """One word of an expression, such as ``-Lf*TQI``."""

    sign: int
    #: The name of the constant, or "" if there is none.
    factor: str
    field: str


def parse(expression: str) -> list[Summand]:
    summands = []
    for word in expression.split():
        sign = -1 if word[0] == "-" else 1
        factor, _, field = word[1:].rpartition("*")
        summands.append(Summand(sign, factor, field))
    return summands


def printed(expression: str) -> str:
    """Space an expression for a reader: ``+A -B`` becomes ``A - B``."""
    return expression.removeprefix("+").replace(" +", " + ").replace(" -", " - ")


def add_up(variables: Iterable[xr.Variable]) -> xr.Variable:
    """Return the sum, without the extra pass over the data that starting from 0 would cost."""
    return reduce(operator.add, variables)


def evaluate(ds: xr.Dataset, expression: str, units: str, purpose: str) -> xr.Variable:
    """Return the value of an expression of rates, in `units` and in double precision."""
    weighted = weighted_fields(ds, expression, [units], FACTORS, purpose)
    return add_up(field.variable.astype("f8") * weight for weight, field in weighted)


def weighted_fields(
    ds: xr.Dataset,
    expression: str,
    units: Sequence[str],
    factors: Mapping[str, Factor],
    purpose: str,
) -> list[tuple[float, xr.DataArray]]:
    """Return each field of an expression, unread, after the signed number that multiplies it.

    A field must be in one of `units` or, if it has a factor, in the units that the factor takes.
    """
    weighted = []
    for summand in parse(expression):
        if summand.factor:
            factor = factors[summand.factor]
            weight = summand.sign * factor.value
            field = _require_field(ds, summand.field, [factor.field_units], purpose)
        else:
            weight = summand.sign
            field = _require_field(ds, summand.field, units, purpose)
        weighted.append((weight, field))
    return weighted


def _require_field(ds: xr.Dataset, name: str, units: Sequence[str], purpose: str) -> xr.DataArray:
    """Return the field that MERRA-2 calls `name`, and refuse it if it is in other units."""
    collection = origins.collection_of(ds)
    if collection is not None:
        name = product_of(collection).budget_names.get(name, name)
    field = fields.require(ds, name, purpose=purpose)
    stated = units_of(field)
    if stated and not any(conversion(stated, expected) == 1 for expected in units):
        raise BadRequestError(
            f"{purpose} needs {field.name} in {units[0]}, but it is in {stated}.",
            advice=["Work out the budget first, and convert its result."],
        )
    return field
