"""Runs the analysis: from backgrounds and constraints to a result whose budgets close."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xr_geos.errors import BadRequestError
from xr_geos.varanal.background import build_background
from xr_geos.varanal.budgets import Budgets
from xr_geos.varanal.constraints import Constraints, gather_constraints
from xr_geos.varanal.covariance import ErrorModel, member_covariances
from xr_geos.varanal.diagnostics import diagnose, source_terms
from xr_geos.varanal.fields import label
from xr_geos.varanal.grid import Grid
from xr_geos.varanal.layout import synthetic_mark, to_dataset
from xr_geos.varanal.newton import Problem
from xr_geos.varanal.physics import LATENT_WARMING
from xr_geos.varanal.solve import solve
from xr_geos.varanal.state import Background, common_grid, read_background


def analyze(
    background: xr.Dataset | Sequence[xr.Dataset],
    constraints: xr.Dataset | Sequence[xr.Dataset],
    *,
    errors: ErrorModel | None = None,
    radiative: bool = True,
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
        Observations on the analysis grid, ARM's input files or GEOS collections. Each quantity
        comes from the first dataset that has it.
    errors
        The background's uncertainty. Default: ``ErrorModel()``.
    radiative
        Whether Q1 must equal the clear-sky heating above cloud and 400 hPa.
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
    The variables of ARM's VARANAL3D that the inputs determine.

    Raises
    ------
    ConvergenceError
        If the tolerance is not met. No result is returned then.
    """
    if max_steps < 1 or not 0 < tolerance < 1:
        raise BadRequestError(
            f"max_steps={max_steps} must be at least 1, and tolerance={tolerance} between 0 and 1."
        )
    errors = errors or ErrorModel()
    say = progress or (lambda line: None)
    inputs, observed = _as_list(background, "background"), _as_list(constraints, "constraints")
    labels = [label(ds, f"background {number}") for number, ds in enumerate(inputs, 1)]
    grid, members, fixed = read_inputs(inputs, labels, observed, radiative)
    budgets = build_budgets(grid, fixed)
    covariances = member_covariances(errors, grid, [member.state for member in members])
    rows, columns = grid.shape
    say(
        f"{columns} x {rows} cells, {len(grid.pressure)} levels, {len(grid.times)} times: "
        f"{members[0].state.size:,} unknowns, {budgets.active.sum():,} constraints"
    )

    results: list[dict[str, NDArray[Any]]] = []
    for member, covariance, who in zip(members, covariances, labels, strict=True):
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
    labels: Sequence[str],
    constraints: Sequence[xr.Dataset],
    radiative: bool,
) -> tuple[Grid, list[Background], Constraints]:
    staggered = [ds if "u_xstag" in ds else build_background(ds) for ds in backgrounds]
    grid = common_grid(staggered, labels)
    members = [read_background(ds, grid, who) for ds, who in zip(staggered, labels, strict=True)]
    surface_pressure = np.mean([member.surface_pressure for member in members], axis=0)
    return grid, members, gather_constraints(constraints, grid, surface_pressure, radiative)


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


def _as_list(datasets: xr.Dataset | Sequence[xr.Dataset], argument: str) -> list[xr.Dataset]:
    listed = list(datasets) if isinstance(datasets, list | tuple) else [datasets]
    found = [ds for ds in listed if isinstance(ds, xr.Dataset)]
    if not found or len(found) < len(listed):
        raise BadRequestError(f"{argument} must be an opened xarray Dataset, or a list of them.")
    return found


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
