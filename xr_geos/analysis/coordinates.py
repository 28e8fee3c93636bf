"""Which of a dataset's coordinates and bounds go with the result of a calculation."""

from collections.abc import Hashable, Iterable

import xarray as xr

from xr_geos.common.selection import FACE_DIMS

#: The attributes by which CF has a coordinate name its bounds.
BOUNDS_ATTRS = ("bounds", "climatology")
#: These are bounds even if an operation has dropped the attribute that names them.
_USUAL_BOUNDS = ("time_bnds", "lat_bnds", "lon_bnds")
#: Dimensions that only describe the cubed sphere, and mean nothing without its faces, `nf`.
_CUBE_DESCRIPTION_DIMS = ("ncontact", "XCdim", "YCdim")


def bounds_names(ds: xr.Dataset) -> list[Hashable]:
    """Return the variables that hold the bounds of a coordinate, and so are not fields."""
    names: set[Hashable] = set(_USUAL_BOUNDS)
    for coordinate in ds.coords.values():
        for key in BOUNDS_ATTRS:
            names.add(coordinate.attrs.get(key))
            # Under decode_coords="all", xarray moves the attribute to the encoding.
            names.add(coordinate.encoding.get(key))
    return [name for name in ds.variables if name in names]


def coords_within(ds: xr.Dataset, dims: Iterable[Hashable]) -> dict[Hashable, xr.Variable]:
    """Return the coordinates and bounds of `ds` that have no dimensions but these."""
    allowed = set(dims)
    variables = {name: ds.variables[name] for name in (*ds.coords, *bounds_names(ds))}
    return {name: each for name, each in variables.items() if allowed.issuperset(each.dims)}


def coords_after(ds: xr.Dataset, used_up: Iterable[Hashable]) -> dict[Hashable, xr.Variable]:
    """Return the coordinates that outlast a calculation along the dimensions `used_up`.

    Results are at cell centres, so the coordinates of cell faces go too.
    """
    gone = {*used_up, *FACE_DIMS.values()}
    if "nf" in gone:
        gone.update(_CUBE_DESCRIPTION_DIMS)
    return coords_within(ds, set(ds.dims) - gone)
