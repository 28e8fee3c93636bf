"""Finds a file's time, level, latitude and longitude axes, whatever it calls them."""

from xr_geos.errors import BadFileError
from xr_geos.formats.raw import RawFile, RawVariable

_NAMES = {
    "time": ("time",),
    "lev": ("lev", "level", "levels", "plev"),
    "lev_edge": ("lev_edge", "edge"),
    "lat": ("lat", "latitude"),
    "lon": ("lon", "longitude"),
}
_LEVEL_UNITS = frozenset({"layer", "level", "hpa", "millibar", "mb"})


def find_axes(raw: RawFile) -> dict[str, str]:
    """The file's own name for each axis that it has, as a dimension or as a single value."""
    dims = raw.sizes
    scalars = [name for name, variable in raw.variables.items() if not variable.dims]
    # On the cubed sphere, Xdim and Ydim carry degrees that are not places.
    described = {} if "nf" in dims else {dim: raw.variables.get(dim) for dim in dims}
    axes: dict[str, str] = {}
    for axis, names in _NAMES.items():
        candidates = [
            *(name for name in (*dims, *scalars) if name.lower() in names),
            *(dim for dim, variable in described.items() if _axis_of(variable) == axis),
        ]
        if axis in candidates:
            axes[axis] = axis
        elif candidates and axis not in raw.variables and candidates[0] not in axes.values():
            axes[axis] = candidates[0]
    return axes


def coordinate_variable(raw: RawFile, name: str | None) -> RawVariable | None:
    variable = raw.variables.get(name or "")
    is_coordinate = variable and variable.dims in ((), (name,)) and variable.dtype.kind in "iuf"
    return variable if is_coordinate else None


def require_gridded(raw: RawFile, axes: dict[str, str]) -> None:
    found = set(axes) | {_axis_of(variable) for variable in raw.variables.values()}
    found |= {name.lower() for name in raw.variables}
    if not {"lat", "lon"} <= found:
        contents = ", ".join(raw.names[:8]) or "nothing"
        raise BadFileError(
            f"{raw.name} is not gridded GEOS data: it has no latitude and longitude. It holds "
            f"{contents}. If it is a GEOS file that lost them, pass collection=; "
            'otherwise open it with engine="netcdf4".'
        )


def _axis_of(variable: RawVariable | None) -> str | None:
    units = str(variable.attrs.get("units", "")).lower() if variable else ""
    if units.startswith("degree") and "_" in units:
        return {"n": "lat", "s": "lat", "e": "lon", "w": "lon"}.get(units.split("_")[1][:1])
    if " since " in units:
        return "time"
    return "lev" if units in _LEVEL_UNITS else None
