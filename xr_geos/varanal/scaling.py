"""Scales the constraints, so that conjugate gradients solve for their multipliers in few steps.

The matrix to be solved is J B J^T, where J is the Jacobian of the residuals. It is nearly a product
of two small ones: how the constraints of one column depend on each other (heat is mostly mass
times 300 K), and how the divergences of nearby cells do.
"""

from dataclasses import dataclass, replace

import numpy as np

from xr_geos.varanal.budgets import LOG_HUMIDITY, Budgets
from xr_geos.varanal.covariance import Covariance
from xr_geos.varanal.grid import along_places
from xr_geos.varanal.physics import Array

# Keeps a column's matrix definite when two of its constraints say the same to within rounding.
_JITTER = 1e-12


@dataclass(frozen=True, eq=False)
class Scaling:
    """The factors that bring J B J^T close to the identity."""

    #: The standard deviation that background errors alone would give each residual.
    deviation: Array
    #: Inverse Cholesky factor of each column's block: (cell, time, constraint, constraint).
    column: Array
    #: Inverse correlation between the divergence errors of the cells.
    horizontal: Array

    def scale_residuals(self, residuals: Array) -> Array:
        """Make the residuals of each column independent, with a standard deviation of one."""
        return (self.column @ residuals[..., None])[..., 0]

    def unscale_multipliers(self, scaled: Array) -> Array:
        """Turn multipliers of the scaled residuals into multipliers of the physical ones."""
        return (scaled[..., None, :] @ self.column)[..., 0, :]

    def decorrelate(self, scaled: Array) -> Array:
        """Remove the correlation between cells from scaled residuals."""
        return along_places(self.horizontal, scaled)


def build_scaling(budgets: Budgets, covariance: Covariance, state: Array) -> Scaling:
    """Find the scaling for the budgets as linearised about `state`."""
    blocks = _column_blocks(budgets, covariance, state)
    diagonal = np.arange(blocks.shape[-1])
    variance = blocks[..., diagonal, diagonal]
    # An entry that is no constraint has no variance. A one lets the block be factorised.
    blocks[..., diagonal, diagonal] = np.where(budgets.active, variance * (1 + _JITTER), 1)
    column = np.linalg.inv(np.linalg.cholesky(blocks)) * budgets.active[..., None]

    divergence = budgets.grid.divergence
    between_cells = divergence @ (divergence @ covariance.wind_between_faces()).T
    cell_deviation = np.sqrt(np.diag(between_cells))
    correlation = between_cells / np.outer(cell_deviation, cell_deviation)
    return Scaling(np.sqrt(variance), column, np.linalg.inv(correlation))


def _column_blocks(budgets: Budgets, covariance: Covariance, state: Array) -> Array:
    """Return the block of J B J^T for each cell and time.

    The matrix is never stored, so it is probed with unit vectors. Cells of one colour of a
    chessboard share no face. Once they and the times are uncoupled, a single probe gives one
    column of every block of that colour.
    """
    grid = budgets.grid
    # This d/dt is of the right size, but couples no two times.
    diagonal_derivative = np.diag(np.linalg.norm(budgets.time_derivative, axis=1))
    uncoupled = replace(budgets, time_derivative=diagonal_derivative)
    humidity = np.exp(state[LOG_HUMIDITY])
    face_count = state.shape[1]
    constraint_count = budgets.sources.shape[-1]
    blocks = np.zeros((*budgets.sources.shape, constraint_count))

    row, column = np.indices(grid.shape).reshape(2, -1)
    is_black = (row + column) % 2 == 0
    for cells in (is_black, ~is_black):
        faces = grid.cell_faces[cells]
        in_same_cell = np.zeros((face_count, face_count))
        in_same_cell[faces[:, :, None], faces[:, None, :]] = 1
        local = covariance.only_between(in_same_cell)
        is_in_use = budgets.active[cells].any(axis=(0, 1))
        for constraint in np.flatnonzero(is_in_use):
            probe = np.zeros(budgets.sources.shape)
            probe[cells, :, constraint] = 1
            gradient = local.deviation * uncoupled.adjoint(state, humidity, probe)
            change = local.deviation * local.correlate(gradient)
            blocks[cells, :, :, constraint] = uncoupled.tangent(state, humidity, change)[cells]
    return blocks
