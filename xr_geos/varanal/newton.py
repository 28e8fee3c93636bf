"""Newton's method for the least adjustment (equation 9) that satisfies the constraints.

The unknowns are the *adjustment* z, which is the change from the background in standard
deviations, and the scaled multipliers m. They are joined in one vector. In these units the error
covariance B is a correlation matrix C, and the report's equation 22 reads

    (I + C H) dz + C J^T dm = -(z + C J^T m)
                       J dz = -A

A is the residuals, J their Jacobian, and H the Hessian of sum(m A). The report's factor 2 is taken
into the multipliers. B is only ever multiplied by, and never inverted.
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
_MAX_HALVINGS = 3
# One step may not change q by more than this power of e: beyond it the linearisation is useless.
_MAX_LOG_HUMIDITY_STEP = 1.0
# A budget whose transport vanishes is judged against this share of its expected error instead.
_SMALLEST_SCALE = 1e-3


@dataclass(frozen=True, eq=False)
class Minimization:
    """The task for one background: close `budgets` at the least cost (equation 14)."""

    budgets: Budgets
    covariance: Covariance
    #: The state to be adjusted.
    background: Array

    @cached_property
    def scaling(self) -> Scaling:
        return build_scaling(self.budgets, self.covariance, self.background)

    def start(self) -> "Iterate":
        """Return the first estimate: no adjustment, and multipliers of zero."""
        return Iterate(self, np.zeros(self.background.size + self.budgets.sources.size))

    def at(self, adjustment: Array, scaled_multipliers: Array) -> "Iterate":
        """Return the estimate that has these unknowns."""
        return Iterate(self, _join(adjustment, scaled_multipliers))

    def allowed_share(self, change: Array) -> float:
        """Return how much of a change of the adjustment, up to 1, may be made in one step."""
        log_humidity_change = self.covariance.deviation[LOG_HUMIDITY] * change[LOG_HUMIDITY]
        largest = np.abs(log_humidity_change).max()
        return float(_MAX_LOG_HUMIDITY_STEP / max(largest, _MAX_LOG_HUMIDITY_STEP))

    def split(self, vector: Array) -> tuple[Array, Array]:
        """Return views of a joined vector: one shaped like a state, and one like the residuals."""
        state, constraints = np.split(vector, [self.background.size])
        return state.reshape(self.background.shape), constraints.reshape(self.budgets.sources.shape)


class Iterate:
    """One estimate of the solution, and equation 22 linearised about it."""

    def __init__(self, problem: Minimization, unknowns: Array) -> None:
        self.problem = problem
        self.unknowns = unknowns
        self.adjustment, self.scaled_multipliers = problem.split(unknowns)
        deviation = problem.covariance.deviation
        self.state = problem.background + deviation * self.adjustment
        self.residuals = problem.budgets.residuals(self.state)

        self._humidity = np.exp(self.state[LOG_HUMIDITY])
        self._multipliers = problem.scaling.unscale_multipliers(self.scaled_multipliers)
        self._gradient = problem.budgets.adjoint(self.state, self._humidity, self._multipliers)

        #: The right-hand side of equation 22, negated. It is zero at the solution.
        self.defect = _join(
            self.adjustment + problem.covariance.correlate(deviation * self._gradient),
            problem.scaling.scale_residuals(self.residuals),
        )
        self.defect_norm = float(np.linalg.norm(self.defect))
        #: By how much equations 16 and 17 are missed.
        self.state_defect, self.scaled_residuals = problem.split(self.defect)

    @cached_property
    def relative_residuals(self) -> Array:
        """The largest residual of each budget, as a share of its largest flux divergence."""
        floor = _SMALLEST_SCALE * largest_by_budget(self.problem.scaling.deviation)
        scale = np.maximum(self.problem.budgets.largest_transport(self.state), floor)
        # The scale is zero only for a budget that is not applied.
        return largest_by_budget(self.residuals) / np.where(scale > 0, scale, 1)

    @property
    def distance_from_minimum(self) -> float:
        """How far the state is from a minimum of the cost, in standard deviations."""
        return float(np.abs(self.state_defect).max())

    def is_at_minimum(self, tolerance: float) -> bool:
        # The cost is quadratic about its minimum, hence the root.
        return bool(self.distance_from_minimum <= np.sqrt(tolerance))

    def has_converged(self, tolerance: float) -> bool:
        budgets_close = bool(self.relative_residuals.max() <= tolerance)
        return budgets_close and self.is_at_minimum(tolerance)

    def jacobian(self, change: Array) -> Array:
        """Multiply by J: return what a change of the adjustment does to the scaled residuals."""
        problem = self.problem
        state_change = problem.covariance.deviation * change
        residual_change = problem.budgets.tangent(self.state, self._humidity, state_change)
        return problem.scaling.scale_residuals(residual_change)

    def jacobian_transposed(self, scaled_multipliers: Array) -> Array:
        """Multiply by J^T."""
        problem = self.problem
        multipliers = problem.scaling.unscale_multipliers(scaled_multipliers)
        gradient = problem.budgets.adjoint(self.state, self._humidity, multipliers)
        gradient *= problem.covariance.deviation
        return gradient

    def hessian(self, change: Array) -> Array:
        """Multiply a change of the adjustment by H."""
        deviation = self.problem.covariance.deviation
        return deviation * self.problem.budgets.curvature(
            self._humidity, self._multipliers, self._gradient, deviation * change
        )

    def newton_step(self, tolerance: float = STEP_TOLERANCE) -> Array:
        """Solve equation 22 for the change of the unknowns, to a relative residual of `tolerance`.

        The equation is cheap to solve without H. A few such solutions, combined to leave the least
        residual of the whole equation (generalised conjugate residuals), account for H.
        """
        step = np.zeros_like(self.defect)
        unsolved = -self.defect
        earlier: list[tuple[Array, Array]] = []
        for _ in range(_MAX_DIRECTIONS):
            direction = self._solve_without_hessian(unsolved)
            product = self._left_side(direction, unsolved)

            # Keep the products orthonormal, so that a new direction undoes none of the old ones.
            for old_direction, old_product in earlier:
                overlap = product @ old_product
                product -= overlap * old_product
                direction -= overlap * old_direction
            size = np.linalg.norm(product)
            if not size > 0:  # Zero, or NaN.
                break
            product /= size
            direction /= size

            length = unsolved @ product
            step += length * direction
            unsolved -= length * product
            if np.linalg.norm(unsolved) <= tolerance * self.defect_norm:
                break
            earlier.append((direction, product))
        return step

    def solve_for_multipliers(self, right_side: Array, accuracy: float) -> Array:
        """Solve J C J^T m = `right_side` by conjugate gradients, to a residual of `accuracy`."""
        problem = self.problem
        shape = right_side.shape
        size = right_side.size

        def multiply(vector: Array) -> Array:
            return self.jacobian(self._adjustment_for(vector.reshape(shape))).ravel()

        def precondition(vector: Array) -> Array:
            decorrelated = problem.scaling.decorrelate(vector.reshape(shape))
            return (decorrelated * problem.budgets.active).ravel()

        # A solution that falls short is still of use: the callers test the step that it gives.
        multipliers, _ = cg(
            LinearOperator((size, size), multiply, dtype=np.float64),
            right_side.ravel(),
            M=LinearOperator((size, size), precondition, dtype=np.float64),
            rtol=0,
            atol=accuracy,
            maxiter=_MAX_INNER_ITERATIONS,
        )
        return np.asarray(multipliers).reshape(shape)

    def _adjustment_for(self, scaled_multipliers: Array) -> Array:
        """Multiply by C J^T."""
        return self.problem.covariance.correlate(self.jacobian_transposed(scaled_multipliers))

    def _solve_without_hessian(self, right_side: Array) -> Array:
        """Solve dz + C J^T dm = a and J dz = b, where `right_side` joins a and b.

        Eliminating dz leaves the small, definite system J C J^T dm = J a - b.
        """
        state_part, constraint_part = self.problem.split(right_side)
        accuracy = _INNER_TOLERANCE * float(np.linalg.norm(right_side))
        reduced = self.jacobian(state_part) - constraint_part
        multipliers = self.solve_for_multipliers(reduced, accuracy)
        return _join(state_part - self._adjustment_for(multipliers), multipliers)

    def _left_side(self, direction: Array, solved_for: Array) -> Array:
        """Return the left side of equation 22 for a direction from `_solve_without_hessian`.

        Its dz + C J^T dm is the state part of `solved_for`, and need not be computed again.
        """
        change, _ = self.problem.split(direction)
        without_hessian, _ = self.problem.split(solved_for)
        from_hessian = self.problem.covariance.correlate(self.hessian(change))
        return _join(without_hessian + from_hessian, self.jacobian(change))


def newton_iterates(problem: Minimization) -> Iterator[Iterate]:
    """Yield the background, then each Newton step, as long as every two steps halve the defect."""
    current: Iterate | None = problem.start()
    defect_one_step_ago = np.inf
    defect_two_steps_ago = np.inf
    while current is not None:
        yield current
        if current.defect_norm > defect_two_steps_ago / 2:
            return
        defect_two_steps_ago = defect_one_step_ago
        defect_one_step_ago = current.defect_norm
        current = _line_search(current, current.newton_step())


def _line_search(current: Iterate, step: Array) -> Iterate | None:
    """Take `step`, halving it until the defect falls. Return None if it does not."""
    problem = current.problem
    adjustment_change, _ = problem.split(step)
    share = problem.allowed_share(adjustment_change)
    for _ in range(_MAX_HALVINGS):
        trial = Iterate(problem, current.unknowns + share * step)
        if trial.defect_norm < current.defect_norm:
            return trial
        share /= 2
    return None


def _join(state_part: Array, constraint_part: Array) -> Array:
    """Make one vector of the two. `Minimization.split` is the inverse."""
    return np.concatenate([state_part.ravel(), constraint_part.ravel()])
