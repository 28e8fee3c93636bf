"""Newton's method for the least adjustment that satisfies the constraints.

The unknowns are the adjustment in standard deviations and the scaled multipliers, joined in one
vector. In them B is a correlation matrix C, and the report's equation 22 reads

    (I + C H) dz + C J^T dm = -(z + C J^T m)
                       J dz = -A

with the factor 2 taken into the multipliers. B is only ever multiplied by.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from xr_geos.varanal.budgets import LOG_HUMIDITY, Budgets, largest_by_budget
from xr_geos.varanal.covariance import Covariance
from xr_geos.varanal.physics import Array
from xr_geos.varanal.scaling import Scaling, build_scaling

#: How far one Newton step reduces the residual of its linear system.
STEP_TOLERANCE = 0.01
_INNER_TOLERANCE = 0.05
_MAX_INNER_ITERATIONS = 300
_MAX_DIRECTIONS = 8
_MAX_HALVINGS = 8
# One step may not change q by more than this power of e: beyond it the linearisation is useless.
_MAX_LOG_HUMIDITY_STEP = 2.0
# A budget whose transport vanishes is judged against this share of its expected error instead.
_SMALLEST_SCALE = 1e-3


@dataclass(frozen=True, eq=False)
class Problem:
    budgets: Budgets
    covariance: Covariance
    background: Array

    @cached_property
    def scaling(self) -> Scaling:
        return build_scaling(self.budgets, self.covariance, self.background)

    def start(self) -> "Iterate":
        return Iterate(self, np.zeros(self.background.size + self.budgets.sources.size))

    def split(self, vector: Array) -> tuple[Array, Array]:
        """Views of the state part and the constraint part."""
        state, constraints = np.split(vector, [self.background.size])
        return state.reshape(self.background.shape), constraints.reshape(self.budgets.sources.shape)


class Iterate:
    """One estimate of the solution, and equation 22 linearised about it."""

    def __init__(self, problem: Problem, unknowns: Array) -> None:
        self.problem, self.unknowns = problem, unknowns
        budgets, deviation = problem.budgets, problem.covariance.deviation
        adjustment, scaled_multipliers = problem.split(unknowns)
        self.state = problem.background + deviation * adjustment
        self.residuals = budgets.residuals(self.state)
        self._humidity = np.exp(self.state[LOG_HUMIDITY])
        self._multipliers = problem.scaling.multipliers(scaled_multipliers)
        self._gradient = budgets.adjoint(self.state, self._humidity, self._multipliers)
        imbalance = adjustment + problem.covariance.correlate(deviation * self._gradient)
        #: Zero at the solution: the right-hand side of equation 22, negated.
        self.defect = _join(imbalance, problem.scaling.whiten(self.residuals))
        self.defect_norm = float(np.linalg.norm(self.defect))

    @cached_property
    def closure(self) -> Array:
        """The largest residual of each budget, as a share of its largest flux divergence."""
        floor = _SMALLEST_SCALE * largest_by_budget(self.problem.scaling.deviation)
        scale = np.maximum(self.problem.budgets.largest_transport(self.state), floor)
        return largest_by_budget(self.residuals) / np.where(scale > 0, scale, 1)

    @property
    def imbalance(self) -> float:
        """How far the state is from a minimum of the cost, in standard deviations."""
        return float(np.abs(self.problem.split(self.defect)[0]).max())

    def has_converged(self, tolerance: float) -> bool:
        # The cost is quadratic about its minimum, hence the root.
        return bool(self.closure.max() <= tolerance and self.imbalance <= np.sqrt(tolerance))

    def jacobian(self, change: Array) -> Array:
        problem = self.problem
        physical = problem.covariance.deviation * change
        return problem.scaling.whiten(problem.budgets.tangent(self.state, self._humidity, physical))

    def jacobian_transposed(self, scaled: Array) -> Array:
        problem = self.problem
        multipliers = problem.scaling.multipliers(scaled)
        gradient = problem.budgets.adjoint(self.state, self._humidity, multipliers)
        gradient *= problem.covariance.deviation
        return gradient

    def hessian(self, change: Array) -> Array:
        deviation = self.problem.covariance.deviation
        return deviation * self.problem.budgets.curvature(
            self._humidity, self._multipliers, self._gradient, deviation * change
        )

    def newton_step(self, tolerance: float = STEP_TOLERANCE) -> Array:
        """Solve equation 22 to a relative residual of `tolerance`.

        Without H the state can be eliminated, which leaves a small definite system for the
        multipliers. A few such solutions, combined to leave the least residual of the whole
        equation (generalised conjugate residuals), account for H.
        """
        step, remainder = np.zeros_like(self.defect), -self.defect
        earlier: list[tuple[Array, Array]] = []
        while len(earlier) < _MAX_DIRECTIONS:
            direction = self._solve_without_hessian(remainder)
            image = self._image(direction, remainder)
            for old_direction, old_image in earlier:
                overlap = image @ old_image
                image -= overlap * old_image
                direction -= overlap * old_direction
            size = np.linalg.norm(image)
            if not size > 0:
                break
            image /= size
            direction /= size
            length = remainder @ image
            step += length * direction
            remainder -= length * image
            if np.linalg.norm(remainder) <= tolerance * self.defect_norm:
                break
            earlier.append((direction, image))
        return step

    def _image(self, direction: Array, right: Array) -> Array:
        """The whole matrix times a direction that solves its first row for `right`, H aside."""
        change, state_part = self.problem.split(direction)[0], self.problem.split(right)[0]
        from_hessian = self.problem.covariance.correlate(self.hessian(change))
        return _join(state_part + from_hessian, self.jacobian(change))

    def _solve_without_hessian(self, right: Array) -> Array:
        problem = self.problem
        state_part, constraint_part = problem.split(right)
        shape, size = constraint_part.shape, constraint_part.size

        def response(scaled: Array) -> Array:
            return problem.covariance.correlate(self.jacobian_transposed(scaled.reshape(shape)))

        def constraint_matrix(scaled: Array) -> Array:
            return self.jacobian(response(scaled)).ravel()

        def precondition(scaled: Array) -> Array:
            return (problem.scaling.decorrelate(scaled.reshape(shape)) * active).ravel()

        active = problem.budgets.active
        scaled, _ = cg(
            LinearOperator((size, size), constraint_matrix, dtype=np.float64),
            (self.jacobian(state_part) - constraint_part).ravel(),
            M=LinearOperator((size, size), precondition, dtype=np.float64),
            rtol=0,
            atol=_INNER_TOLERANCE * np.linalg.norm(right),
            maxiter=_MAX_INNER_ITERATIONS,
        )
        return _join(state_part - response(scaled), scaled)


def newton_iterates(problem: Problem) -> Iterator[Iterate]:
    """The background, then each Newton step from it, for as long as steps bring a gain."""
    current: Iterate | None = problem.start()
    while current is not None:
        yield current
        current = _line_search(current, current.newton_step())


def _line_search(current: Iterate, step: Array) -> Iterate | None:
    problem = current.problem
    log_change = (problem.covariance.deviation * problem.split(step)[0])[LOG_HUMIDITY]
    length = _MAX_LOG_HUMIDITY_STEP / max(np.abs(log_change).max(), _MAX_LOG_HUMIDITY_STEP)
    for _ in range(_MAX_HALVINGS):
        trial = Iterate(problem, current.unknowns + length * step)
        if trial.defect_norm < current.defect_norm:
            return trial
        length /= 2
    return None


def _join(state: Array, constraints: Array) -> Array:
    return np.concatenate([state.ravel(), constraints.ravel()])
