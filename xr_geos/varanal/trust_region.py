"""Safeguarded Newton steps, for when the plain ones stall.

In light winds and heavy rain the product of the wind and humidity adjustments outweighs the linear
terms, the problem is not convex, and equation 22 no longer points downhill. Here every iterate is
first brought onto the constraints. The Newton step is then taken along them, within a radius in
which its quadratic model has proved right (Steihaug's truncated conjugate gradients).

A vector here is a pair: some w, and the adjustment z = C w that goes with it. The cost is half of
w . z, so it is known without inverting or factorising B.
"""

from collections.abc import Iterator

import numpy as np
from numpy.linalg import norm

from xr_geos.varanal.newton import Iterate, Problem
from xr_geos.varanal.physics import Array

_PROJECTION_TOLERANCE = 0.02
_STEP_TOLERANCE = 0.05
_MAX_DIRECTIONS = 25
_MAX_RESTORATIONS = 15
_MAX_HALVINGS = 6
# Residuals left by a step, as a share of its length: what is aimed for, and what is accepted.
_RESTORED, _ACCEPTABLE = 1e-3, 0.1
_WEIGHTS, _ADJUSTMENT = range(2)


def safeguarded_iterates(problem: Problem, tolerance: float) -> Iterator[Iterate]:
    """One iterate for each step, starting again from the background."""
    control, current = np.zeros((2, *problem.background.shape)), problem.start()
    control, current = _restore(control, current, _RESTORED * norm(current.scaled_residuals))
    radius = _length(control) / 4
    while True:
        current = _with_best_multipliers(control, current)
        yield current
        if current.imbalance <= np.sqrt(tolerance):
            # At the minimum already: only the last digits of the budgets are missing.
            control, current = _restore(
                control, current, _RESTORED * norm(current.scaled_residuals)
            )
            continue
        step, promised, is_cut_short = _step_along_constraints(control, current, radius)
        length = _length(step)
        moved, trial = _restore(control + step, _moved(control + step, current), _RESTORED * length)
        # The fall in cost, allowing for what is left of the residuals at both ends.
        gained = _dot(control - moved, control + moved) / 2 + np.vdot(
            current.scaled_multipliers, current.scaled_residuals - trial.scaled_residuals
        )
        is_restored = norm(trial.scaled_residuals) <= _ACCEPTABLE * length
        if not is_restored or gained < 0.25 * promised:
            radius = length / 3
        elif is_cut_short and gained > 0.7 * promised:
            radius *= 2
        if is_restored and gained > 0:
            control, current = moved, trial


def _pair(current: Iterate, weights: Array) -> Array:
    return np.stack([weights, current.problem.covariance.correlate(weights)])


def _dot(left: Array, right: Array) -> float:
    return float(np.vdot(left[_WEIGHTS], right[_ADJUSTMENT]))


def _length(vector: Array) -> float:
    return float(np.sqrt(max(_dot(vector, vector), 0)))


def _moved(control: Array, current: Iterate, multipliers: Array | None = None) -> Iterate:
    if multipliers is None:
        multipliers = current.scaled_multipliers
    return current.problem.at(control[_ADJUSTMENT], multipliers)


def _pull(current: Iterate, multipliers: Array) -> Array:
    """The gradient, by the control, of the constraints summed with the multipliers."""
    return _pair(current, current.jacobian_transposed(multipliers))


def _multipliers_for(current: Iterate, residuals: Array) -> Array:
    return current.solve_for_multipliers(residuals, _PROJECTION_TOLERANCE * float(norm(residuals)))


def _across_constraints(current: Iterate, vector: Array) -> Array:
    """The multipliers whose pull is the part of `vector` that would change the residuals."""
    return _multipliers_for(current, current.jacobian(vector[_ADJUSTMENT]))


def _with_best_multipliers(control: Array, current: Iterate) -> Iterate:
    gradient = control + _pull(current, current.scaled_multipliers)
    multipliers = current.scaled_multipliers - _across_constraints(current, gradient)
    return _moved(control, current, multipliers)


def _restore(
    control: Array, current: Iterate, target: np.floating | float
) -> tuple[Array, Iterate]:
    """Go to the nearest state whose residuals are under `target`, or as far as gets closer."""
    for _ in range(_MAX_RESTORATIONS):
        size = norm(current.scaled_residuals)
        if not target < size < np.inf:
            break
        step = -_pull(current, _multipliers_for(current, current.scaled_residuals))
        step *= current.problem.trusted_share(step[_ADJUSTMENT])
        for _ in range(_MAX_HALVINGS):
            trial = _moved(control + step, current)
            if norm(trial.scaled_residuals) < size:
                break
            step /= 2
        else:
            break
        control, current = control + step, trial
    return control, current


def _step_along_constraints(
    control: Array, current: Iterate, radius: float
) -> tuple[Array, float, bool]:
    """The step, the fall in cost that it promises, and whether the radius ended it."""

    def along(vector: Array) -> Array:
        return vector - _pull(current, _across_constraints(current, vector))

    gradient = along(control + _pull(current, current.scaled_multipliers))
    goal = _STEP_TOLERANCE * _length(gradient)
    step, direction, promised = np.zeros_like(control), -gradient, 0.0
    for _ in range(_MAX_DIRECTIONS):
        bent = direction + _pair(current, current.hessian(direction[_ADJUSTMENT]))
        curvature, slope = _dot(direction, bent), _dot(gradient, gradient)
        to_radius = _distance_to_radius(step, direction, radius)
        is_cut_short = bool(curvature * to_radius <= slope)
        length = to_radius if is_cut_short else slope / curvature
        step += length * direction
        promised += float(length * slope - length**2 * curvature / 2)
        if is_cut_short:
            break
        gradient = along(gradient + length * bent)
        if _length(gradient) <= goal:
            break
        direction = _dot(gradient, gradient) / slope * direction - gradient
    return step, promised, is_cut_short


def _distance_to_radius(start: Array, direction: Array, radius: float) -> float:
    square, overlap = _dot(direction, direction), _dot(start, direction)
    room = max(radius**2 - _dot(start, start), 0)
    return float((np.sqrt(overlap**2 + square * room) - overlap) / square)
