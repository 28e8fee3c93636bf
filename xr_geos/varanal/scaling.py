"""Scales the constraints so that their matrix, J B J^T, is close to the identity.

That matrix is nearly a product of two small ones: how the constraints of one column depend on
each other (heat is mostly mass times 300 K), and how the divergences of nearby cells do.
"""

from dataclasses import dataclass, replace

import numpy as np

from xr_geos.varanal.budgets import LOG_HUMIDITY, WIND, Budgets
from xr_geos.varanal.covariance import Covariance
from xr_geos.varanal.grid import across
from xr_geos.varanal.physics import Array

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


def build_scaling(budgets: Budgets, covariance: Covariance, state: Array) -> Scaling:
    blocks = _column_blocks(budgets, covariance, state)
    diagonal = np.arange(blocks.shape[-1])
    variance = blocks[..., diagonal, diagonal]
    blocks[..., diagonal, diagonal] = np.where(budgets.active, variance * (1 + _JITTER), 1)
    column = np.linalg.inv(np.linalg.cholesky(blocks)) * budgets.active[..., None]

    divergence = budgets.grid.divergence
    between_cells = divergence @ (divergence @ covariance.horizontal[WIND]).T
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
        same_cell = np.zeros(covariance.horizontal.shape[1:])
        same_cell[faces[:, :, None], faces[:, None, :]] = 1
        local = replace(covariance, horizontal=covariance.horizontal * same_cell)
        for constraint in np.flatnonzero(budgets.active[cells].any(axis=(0, 1))):
            probe = np.zeros(budgets.sources.shape)
            probe[cells, :, constraint] = 1
            gradient = local.deviation * uncoupled.adjoint(state, humidity, probe)
            change = local.deviation * local.correlate(gradient)
            blocks[cells, :, :, constraint] = uncoupled.tangent(state, humidity, change)[cells]
    return blocks
