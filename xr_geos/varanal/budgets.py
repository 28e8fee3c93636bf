"""The constraints (equations 10 to 13), with their first and second derivatives.

A *state* stacks the wind across each face, ln q and s/Cp as (3, face, time, level). *Residuals*
are the report's A, as (cell, time, constraint): mass, water, heat, then radiation for each level
from the top. The Lagrange multipliers of equation 14 are shaped like the residuals.

Every term is linear, or a product of the wind and one of q and s. So one bilinear function,
`_transport`, and its gradient give the residuals, the Jacobian and the Hessian.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xr_geos.varanal.grid import StaggeredGrid, along_places
from xr_geos.varanal.physics import Array, Mask

#: Positions along the last axis of the residuals. Radiation takes all from `RADIATION` on.
MASS, WATER, HEAT, RADIATION = range(4)
#: Positions along the first axis of a state.
WIND, LOG_HUMIDITY, ENERGY = range(3)


def column_sum(*factors: Array) -> Array:
    """Multiply packed fields and sum over levels.

    With the layers' mass as a factor, this is the report's column integral in angle brackets.
    """
    # einsum does not store the product, which would be as large as a whole field.
    inputs = ",".join(["ptk"] * len(factors))
    total: Array = np.einsum(f"{inputs}->pt", *factors)
    return total


def horizontal_advection(grid: StaggeredGrid, wind: Array, scalar: Array) -> Array:
    """Return -V.grad(scalar) in each cell, as scalar div(V) - div(V scalar)."""
    cell_scalar = along_places(grid.average, scalar)
    wind_divergence = along_places(grid.divergence, wind)
    flux_divergence = along_places(grid.divergence, wind * scalar)
    return cell_scalar * wind_divergence - flux_divergence


def vertical_advection(omega_below: Array, scalar: Array, depth: Array) -> Array:
    """Return -omega d(scalar)/dp, given omega at each layer's lower edge and its depth in Pa.

    The two layers that meet at an edge share the exchange across it equally. This makes the
    advections of a column add up to its flux divergence.
    """
    exchange = omega_below[..., :-1] * np.diff(scalar) / 2
    advection = np.zeros_like(scalar)
    advection[..., :-1] -= exchange
    advection[..., 1:] -= exchange
    return advection / depth


def largest_by_budget(values: Array) -> Array:
    """Return the largest magnitudes for mass, water, heat and radiation in residuals."""
    largest = np.abs(values).max(axis=(0, 1))
    largest_radiation = largest[RADIATION:].max(initial=0)
    return np.append(largest[:RADIATION], largest_radiation)


@dataclass(frozen=True, eq=False)
class Budgets:
    """The constraints of every cell and time: storage + transport - sources = 0.

    Several methods take `humidity`, the state's q, so that exp(ln q) is computed only once.
    """

    grid: StaggeredGrid
    #: Air in each layer, kg m-2.
    cell_mass: Array
    face_mass: Array
    #: What storage and transport must add up to, shaped like the residuals.
    sources: Array
    #: Where equation 13 applies, as (cell, time, level). It has only the *upper levels*: from
    #: the top to one below the lowest at which the equation applies anywhere.
    radiative: Mask
    #: The matrix of d/dt.
    time_derivative: Array

    @cached_property
    def active(self) -> Mask:
        """Which entries of the residuals are constraints. The others are always zero."""
        column_budgets = np.ones((*self.radiative.shape[:2], RADIATION), dtype=bool)
        return np.concatenate([column_budgets, self.radiative], axis=-1)

    def residuals(self, state: Array) -> Array:
        """Return by how much `state` misses each constraint (equations 10 to 13)."""
        humidity = np.exp(state[LOG_HUMIDITY])
        linear = self._linear_terms(state[WIND], humidity, state[ENERGY])
        transport = self._transport(state[WIND], humidity, state[ENERGY])
        return linear + transport - self.sources

    def largest_transport(self, state: Array) -> Array:
        """Return the largest flux divergence in each of the four budgets."""
        terms = self._transport(state[WIND], np.exp(state[LOG_HUMIDITY]), state[ENERGY])
        terms[..., MASS] = self._column_divergence(state[WIND])
        return largest_by_budget(terms)

    def tangent(self, state: Array, humidity: Array, change: Array) -> Array:
        """Multiply a change of state by the Jacobian of the residuals at `state`."""
        humidity_change = humidity * change[LOG_HUMIDITY]
        total = self._linear_terms(change[WIND], humidity_change, change[ENERGY])
        # The product rule: first the wind changes, then what it carries.
        total += self._transport(change[WIND], humidity, state[ENERGY])
        total += self._transport(state[WIND], humidity_change, change[ENERGY])
        return total

    def adjoint(self, state: Array, humidity: Array, multipliers: Array) -> Array:
        """Multiply `multipliers` by the transposed Jacobian at `state`.

        The result is the gradient of ``sum(multipliers * residuals)``: the sum in equation 16.
        """
        grid = self.grid
        gradient = self._transport_gradient(multipliers, state[WIND], humidity, state[ENERGY])

        # Add the transpose of `_linear_terms`: the mass flux first, and then the storage.
        by_mass_flux = along_places(grid.divergence.T, multipliers[..., MASS])
        gradient[WIND] += by_mass_flux[..., None] * self.face_mass
        by_content = self.time_derivative.T @ (multipliers * self.active)
        by_cell_humidity = by_content[..., WATER, None] * self.cell_mass
        by_cell_energy = by_content[..., HEAT, None] * self.cell_mass
        by_cell_energy[self._upper] += by_content[..., RADIATION:]
        gradient[LOG_HUMIDITY] += along_places(grid.average.T, by_cell_humidity)
        gradient[ENERGY] += along_places(grid.average.T, by_cell_energy)

        # So far this is the derivative by q. That by ln q is q times as large.
        gradient[LOG_HUMIDITY] *= humidity
        return gradient

    def curvature(
        self, humidity: Array, multipliers: Array, gradient: Array, change: Array
    ) -> Array:
        """Multiply a change of state by the Hessian of ``sum(multipliers * residuals)``.

        `gradient` is what `adjoint` gives for the same multipliers.
        """
        humidity_change = humidity * change[LOG_HUMIDITY]
        # Transport is bilinear, so its gradient at the change is the change of its gradient.
        product = self._transport_gradient(
            multipliers, change[WIND], humidity_change, change[ENERGY]
        )
        # The chain rule for q = exp(ln q), whose second derivative adds a term of its own.
        product[LOG_HUMIDITY] *= humidity
        product[LOG_HUMIDITY] += gradient[LOG_HUMIDITY] * change[LOG_HUMIDITY]
        return product

    @property
    def _upper(self) -> tuple[slice, slice, slice]:
        """The index that selects the upper levels of a packed field."""
        return np.s_[:, :, : self.radiative.shape[-1]]

    @property
    def _upper_depth(self) -> Array:
        """The depth of each upper level's layer, in Pa."""
        return np.diff(self.grid.layer_edges)[: self.radiative.shape[-1]]

    def _column_divergence(self, wind: Array, *carried: Array) -> Array:
        """Return the divergence of the column's flux of air, or of a scalar that it carries."""
        return along_places(self.grid.divergence, column_sum(self.face_mass, wind, *carried))

    def _linear_terms(self, wind: Array, humidity: Array, energy: Array) -> Array:
        """Return the mass flux divergence of equation 10, and the d/dt terms of 11 to 13."""
        cell_humidity = along_places(self.grid.average, humidity)
        cell_energy = along_places(self.grid.average, energy)
        content = np.zeros(self.sources.shape)
        content[..., WATER] = column_sum(self.cell_mass, cell_humidity)
        content[..., HEAT] = column_sum(self.cell_mass, cell_energy)
        content[..., RADIATION:] = cell_energy[self._upper]
        terms = self.time_derivative @ content
        terms[..., MASS] = self._column_divergence(wind)
        return terms * self.active

    def _transport(self, wind: Array, humidity: Array, energy: Array) -> Array:
        """Return the terms of equations 11 to 13 in which the wind carries q or s."""
        terms = np.zeros(self.sources.shape)
        terms[..., WATER] = self._column_divergence(wind, humidity)
        terms[..., HEAT] = self._column_divergence(wind, energy)
        if self.radiative.size:
            terms[..., RADIATION:] = -self._upper_advection(wind, energy) * self.radiative
        return terms

    def _upper_advection(self, wind: Array, energy: Array) -> Array:
        """Return -V.grad(s) - omega ds/dp at the upper levels."""
        grid = self.grid
        depth = self._upper_depth
        wind = np.ascontiguousarray(wind[self._upper])
        energy = np.ascontiguousarray(energy[self._upper])
        # Continuity, integrated down from omega = 0 at the top.
        omega_below = -np.cumsum(along_places(grid.divergence, wind) * depth, axis=-1)
        advection = horizontal_advection(grid, wind, energy)
        advection += vertical_advection(omega_below, along_places(grid.average, energy), depth)
        return advection

    def _transport_gradient(
        self, multipliers: Array, wind: Array, humidity: Array, energy: Array
    ) -> Array:
        """Return the gradient of ``sum(multipliers * _transport)`` by wind, q (not ln q) and s."""
        to_faces = self.grid.divergence.T
        by_water_flux = along_places(to_faces, multipliers[..., WATER])[..., None] * self.face_mass
        by_heat_flux = along_places(to_faces, multipliers[..., HEAT])[..., None] * self.face_mass
        # The solver's innermost loop runs this, so the products go straight into the result.
        gradient = np.empty((3, *wind.shape))
        np.multiply(by_water_flux, humidity, out=gradient[WIND])
        gradient[WIND] += by_heat_flux * energy
        np.multiply(by_water_flux, wind, out=gradient[LOG_HUMIDITY])
        np.multiply(by_heat_flux, wind, out=gradient[ENERGY])
        if self.radiative.size:
            weights = multipliers[..., RADIATION:] * self.radiative
            by_wind, by_energy = self._upper_advection_gradient(weights, wind, energy)
            gradient[WIND][self._upper] += by_wind
            gradient[ENERGY][self._upper] += by_energy
        return gradient

    def _upper_advection_gradient(
        self, weights: Array, wind: Array, energy: Array
    ) -> tuple[Array, Array]:
        """Return the gradient of ``-sum(weights * _upper_advection)`` by wind and by s.

        This takes the steps of `_upper_advection` backwards, with the chain rule. Each `by_x` is
        the derivative of that sum by x.
        """
        grid = self.grid
        depth = self._upper_depth
        wind = np.ascontiguousarray(wind[self._upper])
        energy = np.ascontiguousarray(energy[self._upper])
        divergence = along_places(grid.divergence, wind)
        cell_energy = along_places(grid.average, energy)
        omega_below = -np.cumsum(divergence * depth, axis=-1)

        # The horizontal part is div(V s) - s div(V).
        by_flux = along_places(grid.divergence.T, weights)
        by_divergence = -weights * cell_energy
        by_cell_energy = -weights * divergence

        # The vertical part: at each edge, omega times the difference of s, shared by two layers.
        per_depth = weights / depth
        by_exchange = (per_depth[..., :-1] + per_depth[..., 1:]) / 2
        by_difference = by_exchange * omega_below[..., :-1]
        by_cell_energy[..., 1:] += by_difference
        by_cell_energy[..., :-1] -= by_difference

        # A layer's divergence changes omega at every edge below it.
        by_omega = by_exchange * np.diff(cell_energy)
        by_all_omega_below = np.cumsum(by_omega[..., ::-1], axis=-1)[..., ::-1]
        by_divergence[..., :-1] -= by_all_omega_below * depth[:-1]

        by_wind = by_flux * energy + along_places(grid.divergence.T, by_divergence)
        by_energy = by_flux * wind + along_places(grid.average.T, by_cell_energy)
        return by_wind, by_energy
