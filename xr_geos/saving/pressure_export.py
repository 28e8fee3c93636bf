"""An export on pressure levels: what it opens, and its interpolation a few steps at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.analysis.coordinates import coords_after
from xr_geos.analysis.vertical.axes import vertical_axes
from xr_geos.analysis.vertical.interpolation import as_hectopascals, to_pressure_levels
from xr_geos.analysis.vertical.levels import pressure_inputs
from xr_geos.common.names import find_name
from xr_geos.common.selection import VERTICAL_DIMS
from xr_geos.opening import open_collection


@dataclass(frozen=True)
class Interpolation:
    """The pressures to export, in hPa, and the variables: None for all that can be."""

    pressures: Sequence[float]
    names: list[str] | None

    def of_steps(self, dataset: xr.Dataset, steps: slice) -> xr.Dataset:
        """Read these steps, and interpolate them."""
        piece = dataset.isel(time=steps, missing_dims="ignore")
        return to_pressure_levels(piece, self.pressures, self.names, hybrid=False)

    def outline(self, dataset: xr.Dataset) -> xr.Dataset:
        """Return the result with no values on its levels. One column is read, to show its form."""
        first_column = {
            dim: slice(1) for dim in dataset.dims if dim not in (*VERTICAL_DIMS, "bnds")
        }
        column = self.of_steps(dataset.isel(first_column), slice(1))
        sizes = {**dataset.sizes, "lev": len(self.pressures)}
        fields = {}
        for name, field in column.items():
            if "lev" in field.dims:
                shape = [sizes[dim] for dim in field.dims]
                empty = np.broadcast_to(field.dtype.type(np.nan), shape)
                fields[name] = xr.Variable(field.dims, empty, field.attrs)
            else:
                fields[name] = dataset.variables[name]
        coords = {**coords_after(dataset, VERTICAL_DIMS), "lev": column.variables["lev"]}
        return xr.Dataset(fields, coords, dataset.attrs)


def open_for_export(
    esdt: str, pressures: Sequence[float] | None, **keywords: Any
) -> tuple[xr.Dataset, Interpolation | None]:
    """Open a collection and, if `pressures` are given, the fields that give its pressure too."""
    if not pressures:
        return open_collection(esdt, **keywords), None
    ordered = as_hectopascals(pressures).tolist()
    if keywords["vertical"] != "native":
        ordered.sort(reverse=keywords["vertical"] == "bottom_up")

    asked = keywords.pop("variables")
    stored = open_collection(esdt, **keywords)
    axes = vertical_axes(stored, "Interpolating to pressures")
    if asked is None:
        return stored, Interpolation(ordered, None)
    inputs = [str(name) for axis in axes for name in pressure_inputs(stored, axis, hybrid=False)]
    added = [name for name in inputs if find_name(dict.fromkeys(asked), name) is None]
    dataset = open_collection(esdt, variables=[*asked, *added], **keywords)
    names = [str(name) for name in dataset.data_vars if name not in added]
    return dataset, Interpolation(ordered, names)
