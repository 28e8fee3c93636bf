"""Takes Newton steps until the budgets close, and tells the user how it went."""

import warnings
from collections.abc import Callable

import numpy as np

from xr_geos.errors import ConvergenceError, GeosWarning
from xr_geos.varanal.budgets import RADIATION, largest_by_budget
from xr_geos.varanal.fields import describe
from xr_geos.varanal.newton import Iterate, Problem, newton_iterates
from xr_geos.varanal.physics import HEAT_CAPACITY, LATENT_HEAT, Array

# Even wrong constraints can be met. An adjustment of this many standard deviations suggests them.
_IMPLAUSIBLE = 10.0
#: Each budget's name, and the units and factor with which its residual is shown.
_SHOWN = (
    ("mass", "kg m-2 s-1", 1.0),
    ("water", "W m-2", LATENT_HEAT),
    ("heat", "W m-2", HEAT_CAPACITY),
    ("radiation", "K day-1", 86400.0),
)


def solve(
    problem: Problem, max_steps: int, tolerance: float, who: str, say: Callable[[str], object]
) -> Array:
    """The analysed state. `say` is given the residuals of each step as a line of a table."""
    shown = _SHOWN if problem.budgets.radiative.any() else _SHOWN[:RADIATION]
    say(" " * 9 + "".join(f"{f'{name} ({units})':>21}" for name, units, _ in shown))

    def report(title: str, iterate: Iterate) -> None:
        largest = zip(largest_by_budget(iterate.residuals), shown, strict=False)
        say(f"  {title:<7}" + "".join(f"{value * row[2]:21.3g}" for value, row in largest))

    for step, iterate in enumerate(newton_iterates(problem)):
        if not step:
            report("before", iterate)
        if iterate.has_converged(tolerance):
            report("after", iterate)
            adjustment = np.abs(problem.split(iterate.unknowns)[0]).max()
            say(f"  {step} steps; the largest adjustment is {adjustment:.1f} standard deviations")
            if adjustment > _IMPLAUSIBLE:
                warnings.warn(_overadjusted(iterate, who), GeosWarning, stacklevel=3)
            return iterate.state
        if step:
            report(f"step {step}", iterate)
        if step == max_steps:
            break
    raise ConvergenceError(_failure(iterate, who, step, max_steps))


def _failure(iterate: Iterate, who: str, steps: int, max_steps: int) -> str:
    grid = iterate.problem.budgets.grid
    budget = int(np.argmax(iterate.closure))
    name, units, factor = _SHOWN[budget]
    part = iterate.residuals[..., budget : None if budget == RADIATION else budget + 1]
    cell, time, level = np.unravel_index(np.argmax(np.abs(part)), part.shape)
    row, column = np.unravel_index(cell, grid.shape)
    place = {
        "time": grid.times[time],
        **({"lev": grid.pressure[level] / 100} if budget == RADIATION else {}),
        "lat": grid.lat[row],
        "lon": grid.lon[column],
    }
    more = "Allow more steps (max_steps, --max-steps), or check" if steps == max_steps else "Check"
    return (
        f"The analysis of {who} did not converge in {steps} Newton step{'s' * (steps != 1)}. "
        f"The {name} budget is worst, off by {factor * part[cell, time, level]:.3g} {units} at "
        f"{describe(place)}; the state is {iterate.imbalance:.2g} standard deviations from a "
        f"minimum. {more} the constraints there, their units, and whether the errors allowed "
        "are large enough."
    )


def _overadjusted(iterate: Iterate, who: str) -> str:
    grid = iterate.problem.budgets.grid
    adjustment = np.abs(iterate.problem.split(iterate.unknowns)[0])
    variable, face, time, level = np.unravel_index(np.argmax(adjustment), adjustment.shape)
    lon, lat = grid.face_positions
    place = {
        "time": grid.times[time],
        "lev": grid.pressure[level] / 100,
        "lat": lat[face],
        "lon": lon[face],
    }
    return (
        f"The budgets close, but the {('wind', 'humidity', 'dry static energy')[variable]} of "
        f"{who} had to move by {adjustment.max():.0f} standard deviations at {describe(place)}. "
        "Check the signs and units of the constraints there, or allow larger errors."
    )
