"""Runs the analysis: from backgrounds and constraints to a result whose budgets close."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.errors import BadRequestError
from xr_geos.varanal.background import read_backgrounds
from xr_geos.varanal.budgets import Budgets
from xr_geos.varanal.constraints import Constraints, gather_constraints
from xr_geos.varanal.covariance import ErrorModel, member_covariances
from xr_geos.varanal.diagnostics import Fields, diagnose, source_terms
from xr_geos.varanal.fields import as_list
from xr_geos.varanal.grid import StaggeredGrid
from xr_geos.varanal.layout import synthetic_mark, to_dataset
from xr_geos.varanal.newton import Minimization
from xr_geos.varanal.physics import LATENT_WARMING
from xr_geos.varanal.solver import solve
from xr_geos.varanal.state import Background

_DEFAULT_TOLERANCE = 1e-6


def analyze(
    background: xr.Dataset | Sequence[xr.Dataset],
    constraints: xr.Dataset | Sequence[xr.Dataset],
    *,
    errors: ErrorModel | None = None,
    radiative: bool = True,
    precipitation: str | None = None,
    average: bool = True,
    max_steps: int = 20,
    tolerance: float = _DEFAULT_TOLERANCE,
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
    return run_analysis(
        background,
        constraints,
        errors=errors or ErrorModel(),
        radiative=radiative,
        precipitation=precipitation,
        average=average,
        max_steps=max_steps,
        tolerance=tolerance,
        say=progress or (lambda line: None),
    )


def run_analysis(
    background: xr.Dataset | Sequence[xr.Dataset],
    constraints: xr.Dataset | Sequence[xr.Dataset],
    *,
    errors: ErrorModel,
    radiative: bool,
    precipitation: str | None,
    average: bool,
    max_steps: int,
    tolerance: float = _DEFAULT_TOLERANCE,
    say: Callable[[str], object],
    after_each_member: Callable[[], object] = lambda: None,
) -> xr.Dataset:
    """Do the work of `analyze`. The command line moves its progress bar in `after_each_member`."""
    if max_steps < 1 or not 0 < tolerance < 1:
        raise BadRequestError(
            f"max_steps={max_steps} must be at least 1, and tolerance={tolerance} between 0 and 1."
        )
    backgrounds = as_list(background, "background")
    observations = as_list(constraints, "constraints")
    grid, members, gathered = read_inputs(backgrounds, observations, radiative, precipitation)
    budgets = build_budgets(grid, gathered)
    covariances = member_covariances(errors, grid, [member.state for member in members])
    rows, columns = grid.shape
    say(
        f"{columns} x {rows} cells, {len(grid.pressure)} levels, {len(grid.times)} times: "
        f"{members[0].state.size:,} unknowns, {budgets.active.sum():,} constraints"
    )

    results: list[Fields] = []
    for member, covariance in zip(members, covariances, strict=True):
        say(f"Analysing {member.who}. Largest residuals:")
        problem = Minimization(budgets, covariance, member.state)
        state = solve(problem, max_steps, tolerance, member.who, say)
        results.append(diagnose(budgets, gathered, member, state))
        if average and len(results) == 2:
            # Keep only a running sum, so that memory does not grow with the number of members.
            _add_into(results[0], results.pop())
        after_each_member()

    if average:
        means = {name: total / len(members) for name, total in results.pop().items()}
        result = to_dataset(grid, means)
    else:
        result = _stack_members(grid, results)
    result.attrs = _attributes(errors, len(members), tolerance)
    result.attrs |= synthetic_mark(*backgrounds, *observations)
    return result


def read_inputs(
    backgrounds: Sequence[xr.Dataset],
    constraints: Sequence[xr.Dataset],
    radiative: bool,
    precipitation: str | None = None,
) -> tuple[StaggeredGrid, list[Background], Constraints]:
    """Read the user's datasets into packed arrays on the backgrounds' grid."""
    grid, members = read_backgrounds(backgrounds)
    surface_pressure = np.mean([member.surface_pressure for member in members], axis=0)
    gathered = gather_constraints(constraints, grid, surface_pressure, radiative, precipitation)
    return grid, members, gathered


def build_budgets(grid: StaggeredGrid, constraints: Constraints) -> Budgets:
    """Set up equations 10 to 13, with the terms that the constraints fix as their sources."""
    terms = source_terms(constraints, grid.time_derivative)
    mass = terms["m_Dps_dt"]
    water = constraints.evaporation - constraints.precipitation + terms["m_dsrldt"] / LATENT_WARMING
    heat = terms["radiation"] + terms["Lprecip"] + terms["shf"]

    is_radiative = np.isfinite(constraints.clear_sky_heating)
    level_count = int(is_radiative.sum(axis=-1).max())
    if level_count:
        # Vertical advection at the lowest of these levels needs s at the next one.
        level_count += 1
    radiation = np.nan_to_num(constraints.clear_sky_heating[..., :level_count])

    return Budgets(
        grid=grid,
        cell_mass=grid.layer_mass(constraints.surface_pressure),
        face_mass=grid.layer_mass(grid.to_faces(constraints.surface_pressure)),
        sources=np.dstack([mass, water, heat, radiation]),
        radiative=is_radiative[..., :level_count],
        time_derivative=grid.time_derivative,
    )


def _add_into(total: Fields, fields: Fields) -> None:
    """Add one member's fields to `total`, and drop from it any that the member lacks."""
    for name in list(total):
        if name in fields:
            total[name] = total[name] + fields[name]
        else:
            del total[name]


def _stack_members(grid: StaggeredGrid, results: list[Fields]) -> xr.Dataset:
    """Stack the variables that all members have along `member`, which counts from 1."""
    names = [name for name in results[0] if all(name in fields for fields in results)]
    members = []
    for fields in results:
        members.append(to_dataset(grid, {name: fields[name] for name in names}))
    stacked = xr.concat(members, "member", data_vars=names, coords="minimal", compat="override")
    return stacked.assign_coords(member=np.arange(1, len(members) + 1))


def _attributes(errors: ErrorModel, member_count: int, tolerance: float) -> dict[str, Any]:
    settings = ", ".join(f"{name}={value}" for name, value in asdict(errors).items())
    return {
        "title": "3-D constrained variational analysis",
        "source": f"xr-geos {version('xr-geos')}",
        "comment": "Not an ARM product, and not compared with one. Method: DOE/SC-ARM-TR-253.",
        "ensemble_size": member_count,
        "error_model": settings,
        "tolerance": tolerance,
    }
