"""Reads constraints from GEOS's collections, which must cover every cell and step."""

from functools import cached_property

import numpy as np
import xarray as xr

from xr_geos.analysis.times import intervals_to_sample
from xr_geos.varanal import time_steps
from xr_geos.varanal.averaging import intervals_around
from xr_geos.varanal.cloud_tops import missing_is_clear, read_cloud_top
from xr_geos.varanal.constraint_names import WeightedSum
from xr_geos.varanal.constraint_readers import ConstraintReader, converted
from xr_geos.varanal.fields import (
    find,
    layers_to_levels,
    pressure_levels,
    require_axes,
    without_fill_values,
)
from xr_geos.varanal.physics import Array
from xr_geos.varanal.regridding import (
    SourceAxis,
    apply_weights,
    interpolate_levels,
    least_drawn_on,
    points_used,
    to_seconds,
)

_UNDEFINED = 1e15


class GeosConstraintReader(ConstraintReader):
    """Reads GEOS's fields, on GEOS's own grid, and averages them over each cell and time step."""

    def _spelling(self, name: str) -> str | None:
        return find(self.ds, name)

    def _evaluate(self, chosen: WeightedSum, quantity: str) -> Array:
        used = {axis: points_used(weights) for axis, weights in self._weights.items()}
        ds = self.ds.isel(used)
        if quantity == "clear_sky_heating":
            ds = layers_to_levels(ds, chosen.factors, self.grid.pressure / 100)
        terms = []
        for name, factor in chosen.factors.items():
            self._check_dimensions(ds[name])
            if quantity == "cloud_top_pressure":
                variable = _cloud_top(ds, name)
            else:
                variable = converted(without_fill_values(ds[name]), chosen.units)
            terms.append(factor * self._on_levels(variable))
        if quantity in ("srflwdn", "srflwup"):
            terms += self._reflected_longwave(ds)
        values = np.sum(terms, axis=0)
        # The radiative constraint holds only above all cloud, so the highest top counts.
        combine = least_drawn_on if quantity == "cloud_top_pressure" else apply_weights
        for axis, position in (("time", 0), ("lat", -2), ("lon", -1)):
            values = combine(self._weights[axis][:, used[axis]], values, position)
        return np.asarray(values)

    def _on_levels(self, variable: xr.DataArray) -> Array:
        """Return the values as (time, [level,] lat, lon), on the analysis levels if on any."""
        if "lev" not in variable.dims:
            return np.asarray(variable.transpose("time", "lat", "lon").values)
        values = variable.transpose("time", "lev", "lat", "lon").values
        return interpolate_levels(values, pressure_levels(variable), self.grid.pressure)

    def _reflected_longwave(self, ds: xr.Dataset) -> list[Array]:
        """List the longwave that the ground reflects, if its emissivity is known.

        It comes down and goes up again, but is in neither LWGAB nor LWGEM.
        """
        emissivity = find(ds, "EMIS")
        absorbed = find(ds, "LWGAB")
        if emissivity is None or absorbed is None:
            return []
        return [self._on_levels(converted(ds[absorbed], "W m-2") * (1 / ds[emissivity] - 1))]

    @cached_property
    def _weights(self) -> dict[str, Array]:
        """The matrix that takes each of the dataset's axes to that of the analysis."""
        require_axes(self.ds, ("time", "lat", "lon"), self.who)
        lat = SourceAxis.of(self.ds, "lat", self.who)
        lon = SourceAxis.of(self.ds, "lon", self.who, around=float(self.grid.lon.mean()))
        return {
            "time": self._time_weights(),
            "lat": lat.overlap(self.grid.lat_bounds),
            "lon": lon.overlap(self.grid.lon_bounds),
        }

    def _time_weights(self) -> Array:
        """Average over the half steps around each time. Instants no finer are interpolated."""
        time = SourceAxis.of(self.ds, "time", self.who)
        windows = to_seconds(self.grid.time_windows)
        intervals = intervals_to_sample(self.ds, "linear")
        if intervals is not None:
            time_steps.refuse_long_periods(self.grid, to_seconds(intervals), self.who)
            return time.overlap(windows, to_seconds(intervals))
        step = time_steps.longest_step(self.grid)
        if time.step >= step:
            return time.interpolation(to_seconds(self.grid.times))
        longest = max(time.step, step / 2)
        return time.overlap(windows, intervals_around(time.values, time.step, longest))


def _cloud_top(ds: xr.Dataset, name: str) -> xr.DataArray:
    """Read CLDPRS, which GEOS leaves undefined under a clear sky."""
    stored = ds[name].compute()
    stored = stored.copy(data=np.where(np.isclose(stored, _UNDEFINED), np.nan, stored))
    top = read_cloud_top(stored, None, missing_is_clear(stored, by_default=True))
    # Cloud water is defined under any sky, so where it is missing too, the granule is.
    if cloud_water := find(ds, "TQL"):
        top = top.where(np.isfinite(top) | ds[cloud_water].notnull())
    return top
