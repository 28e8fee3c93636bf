"""Takes Newton steps until the budgets close, and tells the user how it went."""

import warnings
from collections.abc import Callable, Iterator

import numpy as np

from xr_geos.errors import ConvergenceError, GeosWarning
from xr_geos.varanal.budgets import RADIATION, largest_by_budget
from xr_geos.varanal.fields import describe
from xr_geos.varanal.newton import Iterate, Problem, newton_iterates
from xr_geos.varanal.physics import HEAT_CAPACITY, LATENT_HEAT, Array
from xr_geos.varanal.trust_region import safeguarded_iterates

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

    def iterates() -> Iterator[Iterate]:
        yield from newton_iterates(problem)
        say("  Strongly nonlinear: starting again with safeguarded steps, which take longer")
        yield from safeguarded_iterates(problem, tolerance)

    for step, iterate in enumerate(iterates()):
        if not step:
            report("before", iterate)
        if iterate.has_converged(tolerance):
            report("after", iterate)
            adjustment = problem.split(iterate.unknowns)[0]
            size, (variable, place) = np.abs(adjustment).max(), _largest(problem, adjustment)
            say(f"  {step} steps; the largest adjustment is {size:.1f} standard deviations")
            if size > _IMPLAUSIBLE:
                warnings.warn(
                    f"The budgets close, but the {variable} of {who} had to move by {size:.0f} "
                    f"standard deviations at {place}. Check the signs and units of the "
                    "constraints there, or allow larger errors.",
                    GeosWarning,
                    stacklevel=3,
                )
            return iterate.state
        if step:
            report(f"step {step}", iterate)
        if step == max_steps:
            break
    raise ConvergenceError(_failure(iterate, who, max_steps, tolerance))


def _failure(iterate: Iterate, who: str, steps: int, tolerance: float) -> str:
    problem = iterate.problem
    if iterate.closure.max() > tolerance:
        fault = _worst_budget(iterate)
    else:
        variable, place = _largest(problem, problem.split(iterate.defect)[0])
        fault = (
            f"The budgets close, but the {variable} is still {iterate.imbalance:.2g} standard "
            f"deviations from the least adjustment at {place}"
        )
    return (
        f"The analysis of {who} did not converge in {steps} Newton step{'s' * (steps != 1)}. "
        f"{fault}. Allow more steps (max_steps, --max-steps), or check the constraints there, "
        "their units, and whether the errors allowed are large enough."
    )


def _worst_budget(iterate: Iterate) -> str:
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
    residual = factor * part[cell, time, level]
    return f"The {name} budget is worst, off by {residual:.3g} {units} at {describe(place)}"


def _largest(problem: Problem, field: Array) -> tuple[str, str]:
    """The variable and the place at which something shaped like a state is largest."""
    grid = problem.budgets.grid
    variable, face, time, level = np.unravel_index(np.argmax(np.abs(field)), field.shape)
    lon, lat = grid.face_positions
    place = {
        "time": grid.times[time],
        "lev": grid.pressure[level] / 100,
        "lat": lat[face],
        "lon": lon[face],
    }
    return ("wind", "humidity", "dry static energy")[variable], describe(place)
