"""Fields of an extract interpolated to pressures, at the grid points around the places."""

from collections.abc import Hashable

import xarray as xr

from xr_geos.analysis.vertical.axes import vertical_axes
from xr_geos.analysis.vertical.interpolation import to_pressure_levels
from xr_geos.analysis.vertical.levels import pressure_inputs
from xr_geos.common.selection import VERTICAL_DIMS
from xr_geos.common.words import listing
from xr_geos.errors import Advice, BadRequestError, Option
from xr_geos.extraction.place_cells import PlaceCells

_PURPOSE = "Interpolating to pressures"


def names_on_levels(ds: xr.Dataset) -> list[Hashable]:
    return [name for name, field in ds.items() if not set(VERTICAL_DIMS).isdisjoint(field.dims)]


def require_levels(ds: xr.Dataset) -> None:
    if not names_on_levels(ds):
        names = listing([str(name) for name in ds.data_vars], "or")
        raise BadRequestError(
            f"{_PURPOSE} needs levels, and there are none in {names}.",
            advice=[Advice("Leave out ", Option("pressures"), ", or name a field that has them.")],
        )


def fields_for_pressure(ds: xr.Dataset, offered: xr.Dataset) -> list[str]:
    """List the variables of `offered` that give the pressure of the dataset's levels."""
    names: list[str] = []
    for axis in vertical_axes(ds, _PURPOSE):
        names += map(str, pressure_inputs(offered, axis, hybrid=False))
    return list(dict.fromkeys(names))


def on_pressures(
    ds: xr.Dataset, names: list[str], pressures: list[float], cells: PlaceCells
) -> xr.Dataset:
    """Return the dataset with `pressures` in hPa for its levels, to be read at the cells.

    Of the variables that have levels, only those among `names` are kept.
    """
    wanted = [name for name in names if name in names_on_levels(ds)]
    needed = dict.fromkeys([*wanted, *fields_for_pressure(ds, ds)])
    columns = cells.load(ds[list(needed)])
    interpolated = to_pressure_levels(columns, pressures, wanted, hybrid=False)

    on_grid = {name: cells.on_grid(interpolated.variables[name]) for name in wanted}
    without_levels = ds.drop_dims(VERTICAL_DIMS, errors="ignore")
    return without_levels.assign_coords(lev=interpolated.variables["lev"]).assign(on_grid)
