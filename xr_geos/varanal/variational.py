"""Runs the analysis: from backgrounds and constraints to a result whose budgets close."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xr_geos.errors import BadRequestError, ConvergenceError, warn
from xr_geos.varanal.background import read_backgrounds
from xr_geos.varanal.budgets import RADIATION, Budgets, largest_by_budget
from xr_geos.varanal.constraints import Constraints, gather_constraints
from xr_geos.varanal.covariance import ErrorModel, member_covariances
from xr_geos.varanal.diagnostics import diagnose, source_terms
from xr_geos.varanal.fields import as_list, describe
from xr_geos.varanal.grid import Grid
from xr_geos.varanal.layout import synthetic_mark, to_dataset
from xr_geos.varanal.newton import Iterate, Problem, newton_iterates
from xr_geos.varanal.physics import HEAT_CAPACITY, LATENT_HEAT, LATENT_WARMING, Array
from xr_geos.varanal.state import Background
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


def analyze(
    background: xr.Dataset | Sequence[xr.Dataset],
    constraints: xr.Dataset | Sequence[xr.Dataset],
    *,
    errors: ErrorModel | None = None,
    radiative: bool = True,
    precipitation: str | None = None,
    average: bool = True,
    max_steps: int = 20,
    tolerance: float = 1e-6,
    progress: Callable[[str], object] | None = None,
) -> xr.Dataset:
    """Adjust a background as little as its errors allow, so that every column's budgets close.

    Parameters
    ----------
    background
        What `build_background` returns, or accepts with its defaults. Several make an ensemble.
    constraints
        Observations on the analysis grid, GEOS collections, or ARM's files: VARANAL3D, its
        inputs, or one-column forcing. Each quantity comes from the first dataset that has it.
    errors
        The background's uncertainty. Default: ``ErrorModel()``.
    radiative
        Whether Q1 must equal the clear-sky heating above cloud and 400 hPa.
    precipitation
        The GEOS variable to take as rain, such as ``"PRECTOTCORR"``, which gauges have corrected.
        Default: ``PRECTOT``, the model's own.
    average
        Return the mean of the analyses; otherwise each, along the dimension ``member``.
    max_steps
        The most Newton steps for one background.
    tolerance
        The largest residual to accept, as a share of its budget's largest flux divergence.
    progress
        Called with a line of text at each step: ``print``, for example.

    Returns
    -------
    xarray.Dataset
        The variables of ARM's VARANAL3D that the inputs determine.

    Raises
    ------
    ConvergenceError
        If the tolerance is not met. No result is returned then.

    Examples
    --------
    >>> from xr_geos import varanal
    >>> backgrounds, constraints = varanal.sample_case(times=3)
    >>> varanal.analyze(backgrounds, constraints).Q1.dims
    ('time', 'lev', 'lat', 'lon')
    """
    if max_steps < 1 or not 0 < tolerance < 1:
        raise BadRequestError(
            f"max_steps={max_steps} must be at least 1, and tolerance={tolerance} between 0 and 1."
        )
    errors = errors or ErrorModel()
    say = progress or (lambda line: None)
    inputs, observed = as_list(background, "background"), as_list(constraints, "constraints")
    grid, members, fixed = read_inputs(inputs, observed, radiative, precipitation)
    budgets = build_budgets(grid, fixed)
    covariances = member_covariances(errors, grid, [member.state for member in members])
    rows, columns = grid.shape
    say(
        f"{columns} x {rows} cells, {len(grid.pressure)} levels, {len(grid.times)} times: "
        f"{members[0].state.size:,} unknowns, {budgets.active.sum():,} constraints"
    )

    results: list[dict[str, NDArray[Any]]] = []
    for member, covariance in zip(members, covariances, strict=True):
        who = member.who
        say(f"Analysing {who}. Largest residuals:")
        state = solve(Problem(budgets, covariance, member.state), max_steps, tolerance, who, say)
        results.append(diagnose(budgets, fixed, member, state))
        if average and len(results) == 2:
            _add_into(results[0], results.pop())

    if average:
        means = {name: total / len(members) for name, total in results.pop().items()}
        result = to_dataset(grid, means)
    else:
        result = _stack(grid, results)
    result.attrs = _attributes(errors, len(members), tolerance) | synthetic_mark(*inputs, *observed)
    return result


def read_inputs(
    backgrounds: Sequence[xr.Dataset],
    constraints: Sequence[xr.Dataset],
    radiative: bool,
    precipitation: str | None = None,
) -> tuple[Grid, list[Background], Constraints]:
    grid, members = read_backgrounds(backgrounds)
    surface_pressure = np.mean([member.surface_pressure for member in members], axis=0)
    fixed = gather_constraints(constraints, grid, surface_pressure, radiative, precipitation)
    return grid, members, fixed


def build_budgets(grid: Grid, constraints: Constraints) -> Budgets:
    applies = np.isfinite(constraints.clear_sky_heating)
    depth = int(applies.sum(axis=-1).max())
    upper = np.s_[..., : depth + 1 if depth else 0]
    terms = source_terms(constraints, grid.rate)
    columns = [
        terms["m_Dps_dt"],
        constraints.evaporation - constraints.precipitation + terms["m_dsrldt"] / LATENT_WARMING,
        terms["radiation"] + terms["Lprecip"] + terms["shf"],
    ]
    return Budgets(
        grid=grid,
        cell_mass=grid.layer_mass(constraints.surface_pressure),
        face_mass=grid.layer_mass(grid.to_faces(constraints.surface_pressure)),
        sources=np.dstack([*columns, np.nan_to_num(constraints.clear_sky_heating[upper])]),
        radiative=applies[upper],
        rate=grid.rate,
    )


def _add_into(total: dict[str, NDArray[Any]], fields: dict[str, NDArray[Any]]) -> None:
    """Sum as the members come, so that memory does not grow with their number."""
    for name in list(total):
        if name in fields:
            total[name] = total[name] + fields[name]
        else:
            del total[name]


def _stack(grid: Grid, results: list[dict[str, NDArray[Any]]]) -> xr.Dataset:
    names = [name for name in results[0] if all(name in fields for fields in results)]
    members = [to_dataset(grid, {name: fields[name] for name in names}) for fields in results]
    stacked = xr.concat(members, "member", data_vars=names, coords="minimal", compat="override")
    return stacked.assign_coords(member=np.arange(1, len(members) + 1))


def _attributes(errors: ErrorModel, count: int, tolerance: float) -> dict[str, Any]:
    settings = ", ".join(f"{name}={value}" for name, value in asdict(errors).items())
    return {
        "title": "3-D constrained variational analysis",
        "source": f"xr-geos {version('xr-geos')}",
        "comment": "Not an ARM product, and not compared with one. Method: DOE/SC-ARM-TR-253.",
        "ensemble_size": count,
        "error_model": settings,
        "tolerance": tolerance,
    }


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
                warn(
                    f"The budgets close, but the {variable} of {who} had to move by {size:.0f} "
                    f"standard deviations at {place}. Check the signs and units of the "
                    "constraints there, or allow larger errors."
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
