"""Iterates until one background's budgets close, and reports how that goes or why it fails."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from xr_geos.errors import Advice, ConvergenceError, Term, warn
from xr_geos.varanal.budgets import RADIATION, largest_by_budget
from xr_geos.varanal.fields import describe
from xr_geos.varanal.newton import Iterate, Minimization, newton_iterates
from xr_geos.varanal.physics import HEAT_CAPACITY, LATENT_HEAT, SECONDS_PER_DAY, Array
from xr_geos.varanal.trust_region import safeguarded_iterates

# Even wrong constraints can be met. An adjustment of this many standard deviations suggests them.
_IMPLAUSIBLE = 10.0
_STATE_VARIABLES = ("wind", "humidity", "dry static energy")


class _ShownBudget(NamedTuple):
    """A budget's name, and the units in which its residual, times `factor`, is shown."""

    name: str
    units: str
    factor: float


_SHOWN = (
    _ShownBudget("mass", "kg m-2 s-1", 1.0),
    _ShownBudget("water", "W m-2", LATENT_HEAT),
    _ShownBudget("heat", "W m-2", HEAT_CAPACITY),
    _ShownBudget("radiation", "K day-1", SECONDS_PER_DAY),
)


def solve(
    problem: Minimization, max_steps: int, tolerance: float, who: str, say: Callable[[str], object]
) -> Array:
    """Return the analysed state. `say` is given the residuals of each step as a row of a table."""
    shown = _SHOWN if problem.budgets.radiative.any() else _SHOWN[:RADIATION]

    def say_row(title: str, entries: list[str]) -> None:
        say(f"  {title:<7}" + "".join(entry.rjust(21) for entry in entries))

    def say_residuals(title: str, iterate: Iterate) -> None:
        largest = zip(shown, largest_by_budget(iterate.residuals), strict=False)
        say_row(title, [f"{residual * budget.factor:.3g}" for budget, residual in largest])

    say_row("", [f"{budget.name} ({budget.units})" for budget in shown])
    for step, iterate in enumerate(_iterates(problem, tolerance, say)):
        if step == 0:
            say_residuals("before", iterate)
        if iterate.has_converged(tolerance):
            say_residuals("after", iterate)
            size = np.abs(iterate.adjustment).max()
            say(f"  {step} steps; the largest adjustment is {size:.1f} standard deviations")
            if size > _IMPLAUSIBLE:
                _warn_of_adjustment(iterate, size, who)
            return iterate.state
        if step > 0:
            say_residuals(f"step {step}", iterate)
        if step == max_steps:
            break
    raise _failure(iterate, who, max_steps, tolerance)


def _iterates(
    problem: Minimization, tolerance: float, say: Callable[[str], object]
) -> Iterator[Iterate]:
    """Yield plain Newton steps while they make headway, and then safeguarded ones."""
    yield from newton_iterates(problem)
    say("  Strongly nonlinear: starting again with safeguarded steps, which take longer")
    yield from safeguarded_iterates(problem, tolerance)


def _warn_of_adjustment(iterate: Iterate, size: float, who: str) -> None:
    variable, place = _where_largest(iterate.problem, iterate.adjustment)
    warn(
        f"The budgets close, but the {variable} of {who} had to move by {size:.0f} "
        f"standard deviations at {place}.",
        advice=["Check the signs and units of the constraints there, or allow larger errors."],
    )


def _failure(iterate: Iterate, who: str, max_steps: int, tolerance: float) -> ConvergenceError:
    """Make the error that says where the last iterate is furthest from a solution."""
    if iterate.relative_residuals.max() > tolerance:
        fault = _describe_worst_budget(iterate)
    else:
        variable, place = _where_largest(iterate.problem, iterate.state_defect)
        fault = (
            f"The budgets close, but the {variable} is still {iterate.distance_from_minimum:.2g} "
            f"standard deviations from the least adjustment at {place}"
        )
    steps = "1 Newton step" if max_steps == 1 else f"{max_steps} Newton steps"
    advice = Advice(
        "Allow more steps (",
        Term("max_steps", "--max-steps"),
        "), or check the constraints there, their units, and whether the errors allowed are "
        "large enough.",
    )
    return ConvergenceError(
        f"The analysis of {who} did not converge in {steps}. {fault}.", advice=[advice]
    )


def _describe_worst_budget(iterate: Iterate) -> str:
    """Say which budget is furthest from closing, by how much, and where."""
    grid = iterate.problem.budgets.grid
    worst = int(np.argmax(iterate.relative_residuals))
    if worst == RADIATION:
        residuals = iterate.residuals[..., RADIATION:]
    else:
        residuals = iterate.residuals[..., worst, None]
    cell, time, level = np.unravel_index(np.argmax(np.abs(residuals)), residuals.shape)
    row, column = np.unravel_index(cell, grid.shape)

    place = {"time": grid.times[time]}
    if worst == RADIATION:
        place["lev"] = grid.pressure[level] / 100
    place["lat"] = grid.lat[row]
    place["lon"] = grid.lon[column]
    budget = _SHOWN[worst]
    residual = budget.factor * residuals[cell, time, level]
    return (
        f"The {budget.name} budget is worst, off by {residual:.3g} {budget.units} "
        f"at {describe(place)}"
    )


def _where_largest(problem: Minimization, field: Array) -> tuple[str, str]:
    """Name the variable and the place at which an array shaped like a state is largest."""
    grid = problem.budgets.grid
    variable, face, time, level = np.unravel_index(np.argmax(np.abs(field)), field.shape)
    lon, lat = grid.face_positions
    place = {
        "time": grid.times[time],
        "lev": grid.pressure[level] / 100,
        "lat": lat[face],
        "lon": lon[face],
    }
    return _STATE_VARIABLES[variable], describe(place)
