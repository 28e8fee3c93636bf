"""What kind of levels a dataset has, and which way they run."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xr_geos._slices import as_slice
from xr_geos.analysis.fields import collection_of
from xr_geos.analysis.units import factor_to, units_of
from xr_geos.errors import BadRequestError
from xr_geos.products.hybrid import LAYER_COUNT
from xr_geos.products.model import VerticalKind

VERTICAL_DIMS = ("lev", "lev_edge")


@dataclass(frozen=True)
class Levels:
    """One vertical coordinate, in the dataset's order."""

    dim: str
    kind: VerticalKind
    #: Pressures in Pa, or layer or edge numbers. Either way they grow downwards.
    values: NDArray[np.float64]

    @property
    def numbers(self) -> NDArray[np.intp]:
        return self.values.astype(np.intp)

    @property
    def is_contiguous(self) -> bool:
        return bool(np.all(np.diff(np.sort(self.values)) == 1))

    @property
    def is_bottom_up(self) -> bool:
        return bool(self.values[0] > self.values[-1])

    def top_down(self, variable: xr.Variable) -> xr.Variable:
        """`variable` with its levels sorted from the top."""
        return variable.isel({self.dim: as_slice(np.argsort(self.values))})

    def as_stored(self, top_down: xr.Variable) -> xr.Variable:
        """The inverse of `top_down`."""
        return top_down.isel({self.dim: as_slice(np.argsort(np.argsort(self.values)))})

    def describe(self) -> str:
        first, last, count = self.values.min(), self.values.max(), len(self.values)
        if self.kind == "pressure":
            return f"{count} levels from {last / 100:g} to {first / 100:g} hPa"
        span = f"{self.kind}s {first:g} to {last:g}"
        return span if self.is_contiguous else f"{count} of {span}"


def find_levels(ds: xr.Dataset, dim: str) -> Levels | None:
    """The levels along `dim`, or the one level that was selected from it."""
    if dim not in ds.variables and dim not in ds.dims:
        return None
    coordinate = ds[dim]
    kind = coordinate.attrs.get("geos_vertical")
    if kind not in ("pressure", "layer", "edge"):
        raise BadRequestError(
            f"Nothing says whether {dim} holds pressures or layer numbers. Open the file with "
            f'engine="geos", or set ds["{dim}"].attrs["geos_vertical"] to "pressure" (hPa), '
            '"layer" or "edge".'
        )
    values = np.atleast_1d(coordinate.values).astype("f8")
    if kind == "pressure":
        values = values * (factor_to(coordinate, "Pa") if units_of(coordinate) else 100)
    distinct = values.size > 0 and len(np.unique(values)) == values.size and np.all(values > 0)
    if not distinct or (kind != "pressure" and np.any(values % 1)):
        wanted = "pressures" if kind == "pressure" else f"whole {kind} numbers, from 1"
        raise BadRequestError(f"{dim} must hold distinct {wanted}, but is {coordinate.values}.")
    return Levels(dim, kind, values)


def vertical_axes(ds: xr.Dataset, purpose: str) -> list[Levels]:
    """The dataset's vertical dimensions; an error if it has none."""
    found = (find_levels(ds, dim) for dim in VERTICAL_DIMS if dim in ds.dims)
    axes = [levels for levels in found if levels is not None]
    if not axes:
        raise BadRequestError(
            f"{purpose} needs levels, but the dataset's dimensions are {tuple(ds.dims)}. "
            "Use a 3-D collection, and select levels after this step, not before."
        )
    return axes


def known_layer_count(ds: xr.Dataset) -> int | None:
    """How many layers the model had, where the dataset or the tables prove it."""
    if "nominal_pressure" in ds.coords:
        return LAYER_COUNT
    collection = collection_of(ds)
    if collection is None or not collection.levels or collection.vertical == "pressure":
        return None
    return int(max(collection.levels)) - (collection.vertical == "edge")
