"""The constraints (equations 10 to 13) with their first and second derivatives.

A state stacks the normal wind, ln q and s/Cp as (3, face, time, level). Residuals are
(cell, time, constraint): mass, water, heat, then radiation for each level from the top.

Every term is linear, or a product of the wind and one of q and s. So one bilinear function,
`_transport`, and its two transposes give the residuals, the Jacobian and the Hessian.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xr_geos.varanal.grid import Grid, across
from xr_geos.varanal.physics import Array, Mask

MASS, WATER, HEAT, RADIATION = range(4)
WIND, LOG_HUMIDITY, ENERGY = range(3)


def column_sum(*factors: Array) -> Array:
    """Sum over levels of a product."""
    total: Array = np.einsum(",".join(["ptk"] * len(factors)) + "->pt", *factors)
    return total


def horizontal_advection(grid: Grid, wind: Array, scalar: Array) -> Array:
    """-V.grad(scalar) in each cell: the flux form less what mere convergence contributes."""
    convergence_part = across(grid.average, scalar) * across(grid.divergence, wind)
    return convergence_part - across(grid.divergence, wind * scalar)


def vertical_advection(omega_below: Array, scalar: Array, depth: Array) -> Array:
    """-omega d(scalar)/dp, from omega at each layer's lower edge, in the form that conserves."""
    exchange = omega_below[..., :-1] * np.diff(scalar) / 2
    advection = np.zeros_like(scalar)
    advection[..., :-1] -= exchange
    advection[..., 1:] -= exchange
    return advection / depth


@dataclass(frozen=True, eq=False)
class Budgets:
    """The constraints of every cell and time."""

    grid: Grid
    #: Air in each layer, kg m-2.
    cell_mass: Array
    face_mass: Array
    #: What storage and transport must add up to, shaped like the residuals.
    sources: Array
    #: Where radiation alone heats, for the top levels down to one below the last such.
    radiative: Mask
    #: The time derivative, as a matrix.
    rate: Array

    def residuals(self, state: Array) -> Array:
        wind, humidity, energy = state[WIND], np.exp(state[LOG_HUMIDITY]), state[ENERGY]
        linear = self._linear(wind, humidity, energy)
        return linear + self._transport(wind, humidity, energy) - self.sources

    def largest_transport(self, state: Array) -> Array:
        """The largest flux divergence in each of the four budgets."""
        wind = state[WIND]
        terms = self._transport(wind, np.exp(state[LOG_HUMIDITY]), state[ENERGY])
        terms[..., MASS] = across(self.grid.divergence, column_sum(self.face_mass, wind))
        return largest_by_budget(terms)

    def tangent(self, state: Array, humidity: Array, change: Array) -> Array:
        """The Jacobian at `state`, whose q is `humidity`, times a change of state."""
        moistening = humidity * change[LOG_HUMIDITY]
        total = self._linear(change[WIND], moistening, change[ENERGY])
        total += self._transport(change[WIND], humidity, state[ENERGY])
        total += self._transport(state[WIND], moistening, change[ENERGY])
        return total

    def adjoint(self, state: Array, humidity: Array, multipliers: Array) -> Array:
        """The transposed Jacobian times multipliers."""
        gradient = self._transport_gradient(multipliers, state[WIND], humidity, state[ENERGY])
        grid, upper = self.grid, self._upper
        by_flux = across(grid.divergence.T, multipliers[..., MASS])
        gradient[WIND] += by_flux[..., None] * self.face_mass
        by_content = self.rate.T @ self._masked(multipliers)
        water = by_content[..., WATER, None] * self.cell_mass
        heat = by_content[..., HEAT, None] * self.cell_mass
        heat[upper] += by_content[..., RADIATION:]
        gradient[LOG_HUMIDITY] += across(grid.average.T, water)
        gradient[LOG_HUMIDITY] *= humidity
        gradient[ENERGY] += across(grid.average.T, heat)
        return gradient

    def curvature(
        self, humidity: Array, multipliers: Array, gradient: Array, change: Array
    ) -> Array:
        """The constraints' Hessians, summed with the multipliers, times a change of state.

        `gradient` is what `adjoint` gives for the same multipliers.
        """
        moistening = humidity * change[LOG_HUMIDITY]
        product = self._transport_gradient(multipliers, change[WIND], moistening, change[ENERGY])
        product[LOG_HUMIDITY] *= humidity
        product[LOG_HUMIDITY] += gradient[LOG_HUMIDITY] * change[LOG_HUMIDITY]
        return product

    @cached_property
    def active(self) -> Mask:
        """Which entries of the residuals are constraints."""
        columns = np.ones((*self.radiative.shape[:2], RADIATION), dtype=bool)
        return np.concatenate([columns, self.radiative], axis=-1)

    @property
    def _upper(self) -> tuple[slice, slice, slice]:
        return np.s_[:, :, : self.radiative.shape[-1]]

    @property
    def _upper_depth(self) -> Array:
        return np.diff(self.grid.layer_edges)[: self.radiative.shape[-1]]

    def _masked(self, values: Array) -> Array:
        return values * self.active

    def _linear(self, wind: Array, humidity: Array, energy: Array) -> Array:
        """The mass flux divergence, and the storage terms of the other budgets."""
        cell_energy = across(self.grid.average, energy)
        content = np.zeros(self.sources.shape)
        content[..., WATER] = column_sum(self.cell_mass, across(self.grid.average, humidity))
        content[..., HEAT] = column_sum(self.cell_mass, cell_energy)
        content[..., RADIATION:] = cell_energy[self._upper]
        terms = self.rate @ content
        terms[..., MASS] = across(self.grid.divergence, column_sum(self.face_mass, wind))
        return self._masked(terms)

    def _transport(self, wind: Array, humidity: Array, energy: Array) -> Array:
        grid = self.grid
        terms = np.zeros(self.sources.shape)
        terms[..., WATER] = across(grid.divergence, column_sum(self.face_mass, wind, humidity))
        terms[..., HEAT] = across(grid.divergence, column_sum(self.face_mass, wind, energy))
        if self.radiative.size:
            wind, energy = (np.ascontiguousarray(field[self._upper]) for field in (wind, energy))
            depth = self._upper_depth
            omega = -np.cumsum(across(grid.divergence, wind) * depth, axis=-1)
            advection = horizontal_advection(grid, wind, energy)
            advection += vertical_advection(omega, across(grid.average, energy), depth)
            terms[..., RADIATION:] = -advection * self.radiative
        return terms

    def _transport_gradient(
        self, multipliers: Array, wind: Array, humidity: Array, energy: Array
    ) -> Array:
        """The gradient of ``sum(multipliers * _transport)`` by wind, q and s."""
        spread = self.grid.divergence.T
        water = across(spread, multipliers[..., WATER])[..., None] * self.face_mass
        heat = across(spread, multipliers[..., HEAT])[..., None] * self.face_mass
        gradient = np.empty((3, *wind.shape))
        np.multiply(water, humidity, out=gradient[WIND])
        gradient[WIND] += heat * energy
        np.multiply(water, wind, out=gradient[LOG_HUMIDITY])
        np.multiply(heat, wind, out=gradient[ENERGY])
        if self.radiative.size:
            upper = self._upper
            weights = multipliers[..., RADIATION:] * self.radiative
            wind, energy = (np.ascontiguousarray(field[upper]) for field in (wind, energy))
            by_wind, by_energy = self._advection_gradient(weights, wind, energy)
            gradient[WIND][upper] += by_wind
            gradient[ENERGY][upper] += by_energy
        return gradient

    def _advection_gradient(
        self, weights: Array, wind: Array, energy: Array
    ) -> tuple[Array, Array]:
        grid, depth = self.grid, self._upper_depth
        divergence, cell_energy = across(grid.divergence, wind), across(grid.average, energy)
        per_depth = weights / depth
        by_exchange = (per_depth[..., :-1] + per_depth[..., 1:]) / 2

        by_omega = by_exchange * np.diff(cell_energy)
        by_divergence = -weights * cell_energy
        by_divergence[..., :-1] -= np.cumsum(by_omega[..., ::-1], axis=-1)[..., ::-1] * depth[:-1]

        by_difference = -by_exchange * np.cumsum(divergence * depth, axis=-1)[..., :-1]
        by_cell_energy = -weights * divergence
        by_cell_energy[..., 1:] += by_difference
        by_cell_energy[..., :-1] -= by_difference

        by_flux = across(grid.divergence.T, weights)
        return (
            by_flux * energy + across(grid.divergence.T, by_divergence),
            by_flux * wind + across(grid.average.T, by_cell_energy),
        )


def largest_by_budget(values: Array) -> Array:
    """The largest magnitude for mass, water, heat and radiation."""
    largest = np.abs(values).max(axis=(0, 1))
    return np.append(largest[:RADIATION], largest[RADIATION:].max(initial=0))
