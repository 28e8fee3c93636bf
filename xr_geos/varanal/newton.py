"""Newton's method for the least adjustment that satisfies the constraints.

The unknowns are the adjustment in standard deviations and the scaled multipliers, joined in one
vector. In them B is a correlation matrix C, and the report's equation 22 reads

    (I + C H) dz + C J^T dm = -(z + C J^T m)
                       J dz = -A

with the factor 2 taken into the multipliers. B is only ever multiplied by.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from xr_geos.varanal.budgets import LOG_HUMIDITY, Budgets, largest_by_budget
from xr_geos.varanal.covariance import Covariance
from xr_geos.varanal.grid import across
from xr_geos.varanal.physics import Array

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

# Keeps a column's matrix definite when two of its constraints say the same to within rounding.
_JITTER = 1e-12


@dataclass(frozen=True, eq=False)
class Scaling:
    #: The spread that background errors alone would give each residual.
    deviation: Array
    #: Inverse Cholesky factor of each column's block: (cell, time, constraint, constraint).
    column: Array
    #: Inverse correlation between the divergence errors of the cells.
    horizontal: Array

    def whiten(self, residuals: Array) -> Array:
        """Residuals as independent multiples of their standard deviation, column by column."""
        return (self.column @ residuals[..., None])[..., 0]

    def multipliers(self, scaled: Array) -> Array:
        """The transpose of `whiten`."""
        return (scaled[..., None, :] @ self.column)[..., 0, :]

    def decorrelate(self, scaled: Array) -> Array:
        return across(self.horizontal, scaled)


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

    def at(self, adjustment: Array, scaled_multipliers: Array) -> "Iterate":
        return Iterate(self, _join(adjustment, scaled_multipliers))

    def trusted_share(self, change: Array) -> float:
        """How much of a change of the adjustment may be made in one step."""
        largest = np.abs(self.covariance.deviation[LOG_HUMIDITY] * change[LOG_HUMIDITY]).max()
        return float(_MAX_LOG_HUMIDITY_STEP / max(largest, _MAX_LOG_HUMIDITY_STEP))

    def split(self, vector: Array) -> tuple[Array, Array]:
        """Views of the state part and the constraint part."""
        state, constraints = np.split(vector, [self.background.size])
        return state.reshape(self.background.shape), constraints.reshape(self.budgets.sources.shape)


class Iterate:
    """One estimate of the solution, and equation 22 linearised about it."""

    def __init__(self, problem: Problem, unknowns: Array) -> None:
        self.problem, self.unknowns = problem, unknowns
        budgets, deviation = problem.budgets, problem.covariance.deviation
        adjustment, self.scaled_multipliers = problem.split(unknowns)
        self.state = problem.background + deviation * adjustment
        self.residuals = budgets.residuals(self.state)
        self._humidity = np.exp(self.state[LOG_HUMIDITY])
        self._multipliers = problem.scaling.multipliers(self.scaled_multipliers)
        self._gradient = budgets.adjoint(self.state, self._humidity, self._multipliers)
        imbalance = adjustment + problem.covariance.correlate(deviation * self._gradient)
        #: Zero at the solution: the right-hand side of equation 22, negated.
        self.defect = _join(imbalance, problem.scaling.whiten(self.residuals))
        self.scaled_residuals = problem.split(self.defect)[1]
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

    def solve_for_multipliers(self, right: Array, accuracy: float) -> Array:
        """Solve J C J^T m = `right`, in the space of the constraints, to a residual norm."""
        problem, shape, size = self.problem, right.shape, right.size

        def multiply(scaled: Array) -> Array:
            return self.jacobian(self._response(scaled.reshape(shape))).ravel()

        def precondition(scaled: Array) -> Array:
            decorrelated = problem.scaling.decorrelate(scaled.reshape(shape))
            return (decorrelated * problem.budgets.active).ravel()

        scaled, _ = cg(
            LinearOperator((size, size), multiply, dtype=np.float64),
            right.ravel(),
            M=LinearOperator((size, size), precondition, dtype=np.float64),
            rtol=0,
            atol=accuracy,
            maxiter=_MAX_INNER_ITERATIONS,
        )
        return np.asarray(scaled).reshape(shape)

    def _response(self, scaled: Array) -> Array:
        return self.problem.covariance.correlate(self.jacobian_transposed(scaled))

    def _solve_without_hessian(self, right: Array) -> Array:
        state_part, constraint_part = self.problem.split(right)
        accuracy = _INNER_TOLERANCE * float(np.linalg.norm(right))
        scaled = self.solve_for_multipliers(self.jacobian(state_part) - constraint_part, accuracy)
        return _join(state_part - self._response(scaled), scaled)


def newton_iterates(problem: Problem) -> Iterator[Iterate]:
    """The background, then each Newton step from it, while every two steps halve the defect."""
    current: Iterate | None = problem.start()
    norms = [np.inf, np.inf]
    while current is not None:
        yield current
        if current.defect_norm > norms[-2] / 2:
            return
        norms.append(current.defect_norm)
        current = _line_search(current, current.newton_step())


def _line_search(current: Iterate, step: Array) -> Iterate | None:
    problem = current.problem
    length = problem.trusted_share(problem.split(step)[0])
    for _ in range(_MAX_HALVINGS):
        trial = Iterate(problem, current.unknowns + length * step)
        if trial.defect_norm < current.defect_norm:
            return trial
        length /= 2
    return None


def _join(state: Array, constraints: Array) -> Array:
    return np.concatenate([state.ravel(), constraints.ravel()])


def build_scaling(budgets: Budgets, covariance: Covariance, state: Array) -> Scaling:
    """Scales the constraints so that their matrix, J B J^T, is close to the identity.

    That matrix is nearly a product of two small ones: how the constraints of one column depend on
    each other (heat is mostly mass times 300 K), and how the divergences of nearby cells do.
    """
    blocks = _column_blocks(budgets, covariance, state)
    diagonal = np.arange(blocks.shape[-1])
    variance = blocks[..., diagonal, diagonal]
    blocks[..., diagonal, diagonal] = np.where(budgets.active, variance * (1 + _JITTER), 1)
    column = np.linalg.inv(np.linalg.cholesky(blocks)) * budgets.active[..., None]

    divergence = budgets.grid.divergence
    between_cells = divergence @ (divergence @ covariance.wind_between_faces()).T
    size = np.sqrt(np.diag(between_cells))
    return Scaling(np.sqrt(variance), column, np.linalg.inv(between_cells / np.outer(size, size)))


def _column_blocks(budgets: Budgets, covariance: Covariance, state: Array) -> Array:
    """The diagonal blocks of J B J^T, found by probing many columns at once.

    Cells of one colour of a chessboard share no face. With the correlations between them
    removed, and a time derivative of the right size that couples no times, one product gives
    one column of every block of that colour.
    """
    grid = budgets.grid
    uncoupled = replace(budgets, rate=np.diag(np.linalg.norm(budgets.rate, axis=1)))
    humidity = np.exp(state[LOG_HUMIDITY])
    count = budgets.sources.shape[-1]
    blocks = np.zeros((*budgets.sources.shape, count))
    is_black = np.indices(grid.shape).sum(axis=0).ravel() % 2 == 0
    for cells in (is_black, ~is_black):
        faces = grid.cell_faces[cells]
        same_cell = np.zeros((state.shape[1], state.shape[1]))
        same_cell[faces[:, :, None], faces[:, None, :]] = 1
        local = covariance.only_between(same_cell)
        for constraint in np.flatnonzero(budgets.active[cells].any(axis=(0, 1))):
            probe = np.zeros(budgets.sources.shape)
            probe[cells, :, constraint] = 1
            gradient = local.deviation * uncoupled.adjoint(state, humidity, probe)
            change = local.deviation * local.correlate(gradient)
            blocks[cells, :, :, constraint] = uncoupled.tangent(state, humidity, change)[cells]
    return blocks
