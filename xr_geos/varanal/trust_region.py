"""Safeguarded Newton steps, for when the plain ones stall.

In light winds and heavy rain the product of the wind and humidity adjustments outweighs the linear
terms, the problem is not convex, and equation 22 no longer points downhill. Here every iterate is
first brought onto the constraints. The Newton step is then taken along them, within a radius in
which its quadratic model has proved right (Steihaug's truncated conjugate gradients).

The symbols are those of newton.py. Every vector here is a *pair*: some weights w, stacked with the
adjustment z = C w that goes with them. The cost (equation 9) is half of w . z, so it is known
without inverting or factorising B. `position` is the pair of the current iterate.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from xr_geos.varanal.newton import Iterate, Minimization
from xr_geos.varanal.physics import Array

_PROJECTION_TOLERANCE = 0.02
_STEP_TOLERANCE = 0.05
_MAX_DIRECTIONS = 25
_MAX_RESTORATIONS = 15
_MAX_HALVINGS = 6
# The residuals that a step may leave, as a share of its length.
_RESIDUALS_AIMED_FOR = 1e-3
_RESIDUALS_ACCEPTED = 0.1
# The radius shrinks after a step that gains under this share of its prediction, and grows after
# one that gains over the second.
_POOR_GAIN = 0.25
_GOOD_GAIN = 0.7
#: Positions along the first axis of a pair.
_WEIGHTS, _ADJUSTMENT = range(2)


class _TrialStep(NamedTuple):
    change: Array
    #: The fall in cost that the quadratic model predicts.
    predicted_gain: float
    reaches_radius: bool


def safeguarded_iterates(problem: Minimization, tolerance: float) -> Iterator[Iterate]:
    """Yield an iterate for each step without end, starting again from the background."""
    position = np.zeros((2, *problem.background.shape))
    position, current = _tighten_budgets(position, problem.start())
    radius = _length(position) / 4
    while True:
        current = _with_best_multipliers(position, current)
        yield current
        if current.is_at_minimum(tolerance):
            # Only the last digits of the budgets are missing.
            position, current = _tighten_budgets(position, current)
            continue

        # The constraints are curved, so a step along them leaves them, and must be brought back.
        step = _step_along_constraints(position, current, radius)
        length = _length(step.change)
        trial_position = position + step.change
        trial_position, trial = _return_to_constraints(
            trial_position, _moved(trial_position, current), _RESIDUALS_AIMED_FOR * length
        )
        is_on_constraints = norm(trial.scaled_residuals) <= _RESIDUALS_ACCEPTED * length

        # The multipliers tell what the residuals that are left at both ends are worth in cost.
        fall_in_cost = _dot(position - trial_position, position + trial_position) / 2
        fall_in_residuals = current.scaled_residuals - trial.scaled_residuals
        gain = fall_in_cost + np.vdot(current.scaled_multipliers, fall_in_residuals)

        if not is_on_constraints or gain < _POOR_GAIN * step.predicted_gain:
            radius = length / 3
        elif step.reaches_radius and gain > _GOOD_GAIN * step.predicted_gain:
            radius *= 2
        if is_on_constraints and gain > 0:
            position = trial_position
            current = trial


def _pair(current: Iterate, weights: Array) -> Array:
    """Stack weights w with their adjustment C w."""
    return np.stack([weights, current.problem.covariance.correlate(weights)])


def _dot(left: Array, right: Array) -> float:
    """Return the inner product of two pairs, which is z1 C^-1 z2."""
    return float(np.vdot(left[_WEIGHTS], right[_ADJUSTMENT]))


def _length(pair: Array) -> float:
    # Rounding can make the square slightly negative.
    return float(np.sqrt(max(_dot(pair, pair), 0)))


def _moved(position: Array, current: Iterate) -> Iterate:
    """Return the iterate at `position` that keeps the multipliers of `current`."""
    return current.problem.at(position[_ADJUSTMENT], current.scaled_multipliers)


def _constraint_gradient(current: Iterate, multipliers: Array) -> Array:
    """Return the gradient of sum(multipliers * residuals), as a pair."""
    return _pair(current, current.jacobian_transposed(multipliers))


def _multipliers_for(current: Iterate, residuals: Array) -> Array:
    """Return the multipliers whose gradient is the least step to change the residuals so much."""
    accuracy = _PROJECTION_TOLERANCE * float(norm(residuals))
    return current.solve_for_multipliers(residuals, accuracy)


def _along_constraints(current: Iterate, pair: Array) -> Array:
    """Remove from `pair` the component that would change the residuals."""
    multipliers = _multipliers_for(current, current.jacobian(pair[_ADJUSTMENT]))
    return pair - _constraint_gradient(current, multipliers)


def _with_best_multipliers(position: Array, current: Iterate) -> Iterate:
    """Return the same state with the multipliers that come closest to meeting equation 16."""
    gradient = position + _constraint_gradient(current, current.scaled_multipliers)
    excess = _multipliers_for(current, current.jacobian(gradient[_ADJUSTMENT]))
    return current.problem.at(position[_ADJUSTMENT], current.scaled_multipliers - excess)


def _tighten_budgets(position: Array, current: Iterate) -> tuple[Array, Iterate]:
    """Move to the nearest state whose residuals are a small share of what they are now."""
    target = _RESIDUALS_AIMED_FOR * float(norm(current.scaled_residuals))
    return _return_to_constraints(position, current, target)


def _return_to_constraints(
    position: Array, current: Iterate, target: float
) -> tuple[Array, Iterate]:
    """Move to the nearest state whose residuals are under `target`, or until they stop falling."""
    for _ in range(_MAX_RESTORATIONS):
        size = norm(current.scaled_residuals)
        if size <= target or not np.isfinite(size):
            break
        step = -_constraint_gradient(current, _multipliers_for(current, current.scaled_residuals))
        step *= current.problem.allowed_share(step[_ADJUSTMENT])
        for _ in range(_MAX_HALVINGS):
            trial = _moved(position + step, current)
            if norm(trial.scaled_residuals) < size:
                break
            step /= 2
        else:
            # Not even the shortest step helps.
            return position, current
        position = position + step
        current = trial
    return position, current


def _step_along_constraints(position: Array, current: Iterate, radius: float) -> _TrialStep:
    """Minimise the quadratic model of the cost by conjugate gradients, within `radius`."""
    gradient = position + _constraint_gradient(current, current.scaled_multipliers)
    gradient = _along_constraints(current, gradient)
    small_enough = _STEP_TOLERANCE * _length(gradient)
    change = np.zeros_like(position)
    direction = -gradient
    predicted_gain = 0.0
    for _ in range(_MAX_DIRECTIONS):
        gradient_change = direction + _pair(current, current.hessian(direction[_ADJUSTMENT]))
        curvature = _dot(direction, gradient_change)
        slope = _dot(gradient, gradient)
        to_radius = _distance_to_radius(change, direction, radius)
        # The minimum is at slope / curvature. With a negative curvature there is none.
        reaches_radius = bool(curvature * to_radius <= slope)
        length = to_radius if reaches_radius else slope / curvature
        change += length * direction
        predicted_gain += float(length * slope - length**2 * curvature / 2)
        if reaches_radius:
            break
        gradient = _along_constraints(current, gradient + length * gradient_change)
        if _length(gradient) <= small_enough:
            break
        direction = _dot(gradient, gradient) / slope * direction - gradient
    return _TrialStep(change, predicted_gain, reaches_radius)


def _distance_to_radius(start: Array, direction: Array, radius: float) -> float:
    """Return the positive t at which ``start + t * direction`` has the length `radius`."""
    square = _dot(direction, direction)
    overlap = _dot(start, direction)
    room = max(radius**2 - _dot(start, start), 0)
    return float((np.sqrt(overlap**2 + square * room) - overlap) / square)
