"""Puts stations, radars and satellites onto the cells and times of a background."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xr_geos.errors import BadRequestError
from xr_geos.varanal.background import read_grid
from xr_geos.varanal.cloud_tops import MISSING_MEANS
from xr_geos.varanal.constraint_names import OBSERVED
from xr_geos.varanal.constraint_sources import make_readers
from xr_geos.varanal.fields import as_list
from xr_geos.varanal.filling import FillRecord, fill, fill_flags, offers_of
from xr_geos.varanal.layout import field_on, synthetic_mark, to_dataset
from xr_geos.varanal.positions import is_at_stations
from xr_geos.varanal.station_tables import read_station_table
from xr_geos.varanal.stations import StationAnalysis

#: A dataset on a grid or at stations, or a table of stations, or the name of such a table's file.
Observations: TypeAlias = xr.Dataset | pd.DataFrame | str | os.PathLike[str]

_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".hdf", ".h5")


def grid_observations(
    observations: Observations | Sequence[Observations],
    background: xr.Dataset | Sequence[xr.Dataset],
    *,
    method: Literal["barnes", "cressman"] = "barnes",
    radius_km: float | None = None,
    units: Mapping[str, str] | None = None,
) -> xr.Dataset:
    """Put observations on the cells and times of a background, as constraints for `analyze`.

    A grid is averaged over each cell, and stations are weighted by their distance from its centre.
    Both are averaged over each time step. A cloud top is the highest that was seen. This is not
    ARM's own gridding, which its report only cites.

    Parameters
    ----------
    observations
        A dataset on a grid of latitude and longitude, on a projected grid, or at stations; or a
        DataFrame or CSV file with the columns ``time``, ``lat`` and ``lon``. Variables have the
        names of constraints, such as ``precipitation``. In a list, each fills the holes that
        those before it leave.
    background
        What `analyze` takes. Only its cells, levels and times are used.
    method
        How stations are weighted: ``"barnes"`` or ``"cressman"``.
    radius_km
        How far from the centre of a cell a station counts. Default: the diagonal of a cell, or
        50 km if that is more.
    units
        Units for those columns of a table whose titles have none, as
        ``{"precipitation": "mm/h"}``.

    Returns
    -------
    xarray.Dataset
        The constraints in SI units. They are NaN where no observation is in reach, and `analyze`
        fills those places from its next source. A cloud-top pressure of infinity is a clear sky.

    Examples
    --------
    >>> import pandas as pd
    >>> from xr_geos import varanal
    >>> (background,), constraints = varanal.sample_case(times=3)
    >>> gauge = pd.DataFrame({"time": background.time, "lat": 35.5, "lon": -99.0})
    >>> gauge["precipitation (mm/h)"] = 0.05
    >>> rain = varanal.grid_observations(gauge, background, radius_km=40)
    >>> int(rain.precipitation.isel(time=0).count())
    4
    """
    stations = StationAnalysis(method, radius_km)
    grid = read_grid(as_list(background, "background"))
    given = list(observations) if isinstance(observations, list | tuple) else [observations]
    datasets = [_as_dataset(each, units) for each in given]
    readers = make_readers(datasets, grid, stations)

    ds = to_dataset(grid, {}).drop_vars(["base_time", "time_offset", "lat_stag", "lon_stag"])
    record = FillRecord()
    for quantity, (usual, *_) in OBSERVED.items():
        usable = readers
        if quantity == "surface_pressure":
            # One pressure for all cells would flatten the terrain.
            usable = [reader for reader in readers if not reader.is_domain_mean]
        filled = fill(offers_of(usable, quantity))
        if filled is None:
            continue
        record.add(quantity, filled)
        ((name, factor),) = usual.factors.items()
        from_top_down = field_on(grid, filled.values / factor)
        values = from_top_down.isel(lev=np.s_[::-1], missing_dims="ignore")
        ds[name] = values.dims, values.data, {"units": usual.units}
    if not ds.data_vars:
        raise BadRequestError("None of the observations is a constraint.")
    if "cloud_top_pressure" in ds:
        ds["cloud_top_pressure"].attrs[MISSING_MEANS] = "unknown"
    if "clear_sky_heating" not in ds:
        ds = ds.drop_vars("lev")

    ds = ds.assign(fill_flags([record], average=True))
    ds.attrs = {"comment": "Gridded by xr-geos, not by ARM's code.", **synthetic_mark(*datasets)}
    if any(is_at_stations(reader.ds) for reader in readers):
        ds.attrs["station_analysis"] = stations.describe(grid)
    return ds


def _as_dataset(observations: object, units: Mapping[str, str] | None) -> xr.Dataset:
    if isinstance(observations, xr.Dataset):
        return observations
    if isinstance(observations, pd.DataFrame):
        return read_station_table(observations, units)
    if isinstance(observations, str | os.PathLike):
        path = Path(observations)
        if path.suffix.lower() not in _NETCDF_SUFFIXES:
            return read_station_table(path, units)
    raise BadRequestError(
        "Observations must be an opened xarray Dataset, a DataFrame or the name of a table."
    )
