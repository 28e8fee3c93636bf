"""Runs the analysis: from backgrounds and constraints to a result whose budgets close."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from importlib.metadata import version
from itertools import chain, product
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xr_geos.common.words import listing
from xr_geos.errors import BadRequestError
from xr_geos.varanal.background import read_backgrounds
from xr_geos.varanal.budgets import Budgets
from xr_geos.varanal.constraints import Constraints, gather_constraints
from xr_geos.varanal.covariance import ErrorModel, member_covariances
from xr_geos.varanal.diagnostics import Fields, diagnose, source_terms
from xr_geos.varanal.fields import as_list
from xr_geos.varanal.filling import FillRecord, fill_flags
from xr_geos.varanal.grid import StaggeredGrid
from xr_geos.varanal.layout import synthetic_mark, to_dataset
from xr_geos.varanal.newton import Minimization
from xr_geos.varanal.physics import LATENT_WARMING, Array
from xr_geos.varanal.solver import solve
from xr_geos.varanal.state import Background
from xr_geos.varanal.stations import StationAnalysis

#: One set of constraints in order of preference, or a list of such sets.
ConstraintSets: TypeAlias = xr.Dataset | Sequence[xr.Dataset] | Sequence[Sequence[xr.Dataset]]

_DEFAULT_TOLERANCE = 1e-6


def analyze(
    background: xr.Dataset | Sequence[xr.Dataset],
    constraints: ConstraintSets,
    *,
    errors: ErrorModel | Sequence[ErrorModel] | None = None,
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
        Observations, GEOS collections, or ARM's files: VARANAL3D, its inputs, or one-column
        forcing. Each quantity comes from the first dataset that has it, and its holes are filled
        from the next. A list of such lists makes an ensemble.
    errors
        The background's uncertainty. Default: ``ErrorModel()``. Several make an ensemble.
    radiative
        Whether Q1 must equal the clear-sky heating above cloud and 400 hPa.
    precipitation
        The GEOS variable to take as rain, such as ``"PRECTOTCORR"``, which gauges have corrected.
        Default: ``PRECTOT``, the model's own.
    average
        Return the mean of the analyses; otherwise each, along the dimension ``member``. There
        is one for every background with every set of constraints and every error model.
    max_steps
        The most Newton steps for one background.
    tolerance
        The largest residual to accept, as a share of its budget's largest flux divergence.
    progress
        Called with a line of text at each step: ``print``, for example.

    Returns
    -------
    xarray.Dataset
        The variables of ARM's VARANAL3D that the inputs determine. If holes were filled, a
        variable such as ``precipitation_filled`` shows where.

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
        errors=ErrorModel() if errors is None else errors,
        stations=StationAnalysis(),
        radiative=radiative,
        precipitation=precipitation,
        average=average,
        max_steps=max_steps,
        tolerance=tolerance,
        say=progress or (lambda line: None),
    )


def run_analysis(
    background: xr.Dataset | Sequence[xr.Dataset],
    constraints: ConstraintSets,
    *,
    errors: ErrorModel | Sequence[ErrorModel],
    stations: StationAnalysis,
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
    constraint_sets = _as_sets(constraints)
    models = _as_error_models(errors)
    grid, members = read_backgrounds(backgrounds)
    # All input is read and checked before the first member is solved.
    gathered_sets = [
        gather_constraints(
            datasets, grid, _mean_pressure(members), radiative, precipitation, stations
        )
        for datasets in constraint_sets
    ]
    states = [member.state for member in members]
    covariances = [member_covariances(model, grid, states) for model in models]

    results: list[Fields] = []
    records: list[FillRecord] = []
    for set_number, gathered in enumerate(gathered_sets, 1):
        budgets = build_budgets(grid, gathered)
        _introduce(budgets, gathered, states[0].size, say)
        for model_index, member_index in product(range(len(models)), range(len(members))):
            member = members[member_index]
            who = member.who
            if len(gathered_sets) > 1 or len(models) > 1:
                who += f" with constraint set {set_number} and error model {model_index + 1}"
            say(f"Analysing {who}. Largest residuals:")
            problem = Minimization(budgets, covariances[model_index][member_index], member.state)
            state = solve(problem, max_steps, tolerance, who, say)
            results.append(diagnose(budgets, gathered, member, state))
            records.append(gathered.filled)
            if average and len(results) == 2:
                # Keep only a running sum, so that memory does not grow with the number of members.
                _add_into(results[0], results.pop())
            after_each_member()

    if average:
        result = _mean_of_members(grid, results[0], len(records))
    else:
        result = _stack_members(grid, results)
        result = _with_member_origins(result, len(gathered_sets), len(models), len(members))
    result = result.assign(fill_flags(records, average))
    result.attrs = _attributes(models, len(records), tolerance)
    result.attrs |= synthetic_mark(*backgrounds, *chain.from_iterable(constraint_sets))
    if any(gathered.uses_stations for gathered in gathered_sets):
        result.attrs["station_analysis"] = stations.describe(grid)
    return result


def read_inputs(
    backgrounds: Sequence[xr.Dataset], constraints: Sequence[xr.Dataset], radiative: bool
) -> tuple[StaggeredGrid, list[Background], Constraints]:
    """Read backgrounds and one set of constraints, for those who call the solver themselves."""
    grid, members = read_backgrounds(backgrounds)
    pressure = _mean_pressure(members)
    gathered = gather_constraints(constraints, grid, pressure, radiative, None, StationAnalysis())
    return grid, members, gathered


def _mean_pressure(members: Sequence[Background]) -> Array:
    return np.asarray(np.mean([member.surface_pressure for member in members], axis=0))


def _as_sets(constraints: Any) -> list[list[xr.Dataset]]:
    """Return a list of datasets for each set of constraints."""
    given = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
    is_set = [isinstance(each, list | tuple) for each in given]
    if not any(is_set):
        return [as_list(given, "constraints")]
    if not all(is_set):
        raise BadRequestError(
            "constraints mixes datasets with lists of them.",
            advice=["For an ensemble, give each set as a complete list: [[radar, geos], [geos]]."],
        )
    return [as_list(each, "Each set of constraints") for each in given]


def _as_error_models(errors: Any) -> list[ErrorModel]:
    models = list(errors) if isinstance(errors, list | tuple) else [errors]
    if not models or not all(isinstance(model, ErrorModel) for model in models):
        raise BadRequestError("errors must be an ErrorModel, or a list of them.")
    return models


def _introduce(
    budgets: Budgets, constraints: Constraints, unknown_count: int, say: Callable[[str], object]
) -> None:
    """Say how large the problem is, and what was filled."""
    grid = budgets.grid
    rows, columns = grid.shape
    say(
        f"{columns} x {rows} cells, {len(grid.pressure)} levels, {len(grid.times)} times: "
        f"{unknown_count:,} unknowns, {budgets.active.sum():,} constraints"
    )
    for quantity, places in constraints.filled.places.items():
        sources = listing(constraints.filled.sources[quantity])
        say(f"Filled {places.sum():,} of {places.size:,} values of {quantity} from {sources}")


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


def _mean_of_members(grid: StaggeredGrid, totals: Fields, member_count: int) -> xr.Dataset:
    means = {name: np.asarray(total / member_count) for name, total in totals.items()}
    for index in ("KB", "KT"):
        means[index] = np.round(means[index])
    return to_dataset(grid, means)


def _with_member_origins(
    result: xr.Dataset, set_count: int, model_count: int, background_count: int
) -> xr.Dataset:
    """Number each member's inputs from 1, if members differ in more than the background."""
    if set_count == model_count == 1:
        return result
    numbers = 1 + np.indices((set_count, model_count, background_count)).reshape(3, -1)
    return result.assign_coords(
        constraint_set=("member", numbers[0]),
        error_model=("member", numbers[1]),
        background=("member", numbers[2]),
    )


def _stack_members(grid: StaggeredGrid, results: list[Fields]) -> xr.Dataset:
    """Stack the variables that all members have along `member`, which counts from 1."""
    names = [name for name in results[0] if all(name in fields for fields in results)]
    members = []
    for fields in results:
        members.append(to_dataset(grid, {name: fields[name] for name in names}))
    stacked = xr.concat(members, "member", data_vars=names, coords="minimal", compat="override")
    return stacked.assign_coords(member=np.arange(1, len(members) + 1))


def _attributes(models: list[ErrorModel], member_count: int, tolerance: float) -> dict[str, Any]:
    settings = []
    for model in models:
        settings.append(", ".join(f"{name}={value}" for name, value in asdict(model).items()))
    return {
        "title": "3-D constrained variational analysis",
        "source": f"xr-geos {version('xr-geos')}",
        "comment": "Not an ARM product, and not compared with one. Method: DOE/SC-ARM-TR-253.",
        "ensemble_size": member_count,
        "error_model": "; ".join(settings),
        "tolerance": tolerance,
    }
