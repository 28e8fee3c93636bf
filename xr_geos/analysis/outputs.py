"""What `how` asks for: which statistics to take of each variable, and what to call them."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import xarray as xr

from xr_geos.analysis import coordinates, directions, fields, times
from xr_geos.analysis.mda8 import Mda8
from xr_geos.analysis.tallies import Statistic
from xr_geos.errors import Advice, BadRequestError, Term

How = Literal["mean", "sum", "min", "max", "mda8"]
#: One statistic or a list of them, for all variables or for each by name.
Hows = How | Sequence[How] | Mapping[str, How | Sequence[How]]

#: What CF's `cell_methods` calls each.
_CF_METHODS = {
    "mean": "mean",
    "sum": "sum",
    "min": "minimum",
    "max": "maximum",
    "mda8": "maximum (of running 8-hour means, by the US rule)",
}


@dataclass(frozen=True)
class Output:
    """A variable of the result: one statistic of one of the dataset's variables."""

    name: Hashable
    #: The variable that it is made from.
    source: Hashable
    how: How
    statistic: Statistic

    def attrs(self, variable: xr.Variable) -> dict[Any, Any]:
        """Return its attributes, given the variable that it is made from."""
        attrs = fields.without_flags(variable.attrs)
        method = _CF_METHODS[self.how]
        # A mean of means is a mean, but the highest of the hourly means must say both.
        if times.time_method(variable) != method:
            earlier_words = str(attrs.get("cell_methods", "")).replace("time: point", "").split()
            attrs["cell_methods"] = " ".join([*earlier_words, "time:", method])
        return attrs


def choose_outputs(ds: xr.Dataset, how: Hows | None) -> list[Output]:
    """Return what to make of each numeric variable that lies along time."""
    for each in statistics_named(how):
        if not isinstance(each, str) or each not in _CF_METHODS:
            raise BadRequestError(f'how={each!r} is not "mean", "sum", "min", "max" or "mda8".')
    if isinstance(how, Mapping):
        by_name = {fields.requested(ds, name).name: each for name, each in how.items()}
        for_the_rest = None
    else:
        by_name = {}
        for_the_rest = how

    bounds = coordinates.bounds_names(ds)
    outputs = []
    for name in ds.data_vars:
        variable = ds.variables[name]
        if "time" in variable.dims and fields.is_numeric(variable) and name not in bounds:
            outputs += _outputs_of(name, variable, by_name.get(name, for_the_rest))
    _refuse_names_in_use(ds, outputs)
    return outputs


def statistics_named(how: Hows | None) -> list[Any]:
    """Return everything that `how` gives as a statistic, whether or not it is one."""
    choices = how.values() if isinstance(how, Mapping) else [how]
    named: list[Any] = []
    for choice in choices:
        if isinstance(choice, list | tuple) and choice:
            named += choice
        elif choice is not None:
            named.append(choice)
    return named


def _outputs_of(
    name: Hashable, variable: xr.Variable, asked: How | Sequence[How] | None
) -> list[Output]:
    """Return one variable's outputs. By default amounts are summed, and the rest averaged."""
    if asked is None:
        asked = "sum" if times.time_method(variable) == "sum" else "mean"
    if isinstance(asked, str):
        return [Output(name, name, asked, _statistic(name, variable, asked))]
    # A list of one is named like any other, so that a program need not count its list.
    distinct = dict.fromkeys(asked)
    return [Output(f"{name}_{how}", name, how, _statistic(name, variable, how)) for how in distinct]


def _statistic(name: Hashable, variable: xr.Variable, how: How) -> Statistic:
    is_amount = times.time_method(variable) == "sum"
    is_direction = directions.is_direction(variable)
    if is_direction and how != "mean":
        advice = Advice(
            "Leave it out, or give ",
            Term("`how`", "--how"),
            " for each of the other variables by name.",
        )
        method = _CF_METHODS[how].split()[0]
        raise BadRequestError(f"{name} is a direction, which has no {method}.", advice=[advice])
    if how == "mda8":
        return Mda8("mean", is_amount, is_direction, fields.float_type(variable))
    return Statistic(how, is_amount, is_direction, fields.float_type(variable))


def _refuse_names_in_use(ds: xr.Dataset, outputs: list[Output]) -> None:
    """Refuse an output that would take the place of another variable of the result."""
    renamed = [output for output in outputs if output.name != output.source]
    kept_names = set(ds.variables) - {output.source for output in renamed}
    for output in renamed:
        if output.name in kept_names:
            raise BadRequestError(
                f"The {output.how} of {output.source} would be called {output.name}, and the "
                "dataset has a variable of that name.",
                advice=["Rename it, or leave it out."],
            )
