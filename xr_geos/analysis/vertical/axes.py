"""A dataset's vertical coordinates: what kind of levels they hold, and which way they run."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xr_geos.analysis.origins import collection_of
from xr_geos.common.arrays import as_slice
from xr_geos.common.selection import ORIGIN_ATTR, VERTICAL_DIMS
from xr_geos.common.units import factor_to, units_of
from xr_geos.errors import BadRequestError
from xr_geos.products.model import VerticalKind
from xr_geos.products.tables import LAYER_COUNT


@dataclass(frozen=True)
class VerticalAxis:
    """One vertical coordinate, in the dataset's order.

    Layers and edges are numbered from 1 at the top, and edge k is the top of layer k.
    """

    dim: str
    kind: VerticalKind
    #: Pressures in Pa, or layer or edge numbers. Either way they grow downwards.
    values: NDArray[np.float64]

    @property
    def numbers(self) -> NDArray[np.intp]:
        """The layer or edge numbers, as integers."""
        return self.values.astype(np.intp)

    @property
    def is_contiguous(self) -> bool:
        """Whether no layer or edge is missing between the highest and the lowest."""
        return bool(np.all(np.diff(np.sort(self.values)) == 1))

    @property
    def is_unbroken_from_top(self) -> bool:
        """Whether it has every layer or edge from the model's top down to its own lowest."""
        return self.is_contiguous and bool(self.values.min() == 1)

    @property
    def is_bottom_up(self) -> bool:
        return bool(self.values[0] > self.values[-1])

    def top_down(self, variable: xr.Variable) -> xr.Variable:
        """Sort the levels of `variable` from the top."""
        return variable.isel({self.dim: as_slice(np.argsort(self.values))})

    def as_stored(self, top_down: xr.Variable) -> xr.Variable:
        """Undo `top_down`."""
        rank_from_top = np.argsort(np.argsort(self.values))
        return top_down.isel({self.dim: as_slice(rank_from_top)})

    def describe(self) -> str:
        """Word the levels for a message, as in "layers 37 to 72"."""
        top = self.values.min()
        bottom = self.values.max()
        count = len(self.values)
        if self.kind == "pressure":
            return f"{count} levels from {bottom / 100:g} to {top / 100:g} hPa"
        extent = f"{self.kind}s {top:g} to {bottom:g}"
        return extent if self.is_contiguous else f"{count} of {extent}"


def find_levels(ds: xr.Dataset, dim: str) -> VerticalAxis | None:
    """Return the levels along `dim`, or the one level that was selected from it."""
    if dim not in ds.variables and dim not in ds.dims:
        return None
    coordinate = ds[dim]
    kind = _kind_of(coordinate)
    values = np.atleast_1d(coordinate.values).astype("f8")
    is_distinct = len(np.unique(values)) == values.size
    is_valid = values.size > 0 and is_distinct and bool(np.all(values > 0))
    if kind == "pressure":
        wanted = "pressures"
        # Without units, they are in hPa.
        values = values * (factor_to(coordinate, "Pa") if units_of(coordinate) else 100)
    else:
        wanted = f"whole {kind} numbers, from 1"
        is_valid = is_valid and not np.any(values % 1)
    if not is_valid:
        raise BadRequestError(f"{dim} must hold distinct {wanted}, but is {coordinate.values}.")
    return VerticalAxis(dim, kind, values)


def _kind_of(coordinate: xr.DataArray) -> VerticalKind:
    """Return the kind of level that opening the file recorded. It is never guessed."""
    dim = coordinate.name
    kind: VerticalKind | None = coordinate.attrs.get("geos_vertical")
    if kind != "pressure" and coordinate.attrs.get(ORIGIN_ATTR) == "ground":
        raise BadRequestError(
            f"{dim} counts from the ground, on a grid that is not known to be GEOS's 72 layers, so "
            "its pressures cannot be worked out.",
            advice=["Use the file's own pressure field."],
        )
    if kind is None or kind not in ("pressure", "layer", "edge"):
        raise BadRequestError(
            f"Nothing says whether {dim} holds pressures or layer numbers.",
            advice=[
                f'Open the file with engine="geos", or set ds["{dim}"].attrs["geos_vertical"] to '
                '"pressure" (hPa), "layer" or "edge". Layers must be numbered as in GEOS, with 1 '
                "at the top: GEOS-Chem's count from the ground."
            ],
        )
    return kind


def vertical_axes(ds: xr.Dataset, purpose: str) -> list[VerticalAxis]:
    """Return the dataset's vertical dimensions, and refuse `purpose` if it has none."""
    found = [find_levels(ds, dim) for dim in VERTICAL_DIMS if dim in ds.dims]
    axes = [levels for levels in found if levels is not None]
    if not axes:
        raise BadRequestError(
            f"{purpose} needs levels, but the dataset's dimensions are {tuple(ds.dims)}.",
            advice=["Use a 3-D collection, and select levels after this step, not before."],
        )
    return axes


def known_layer_count(ds: xr.Dataset) -> int | None:
    """Return how many layers the model had, where the dataset or the tables prove it."""
    if "nominal_pressure" in ds.coords:
        # Opening a file adds that coordinate only on the 72-layer grid.
        return LAYER_COUNT
    collection = collection_of(ds)
    if collection is None or not collection.levels or collection.vertical == "pressure":
        return None
    lowest = int(max(collection.levels))
    return lowest - 1 if collection.vertical == "edge" else lowest
