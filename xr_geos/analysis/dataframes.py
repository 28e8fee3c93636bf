"""A dataset as a pandas table."""

from typing import Any

import pandas as pd
import xarray as xr

from xr_geos.analysis.coordinates import bounds_names
from xr_geos.analysis.times import time_zone
from xr_geos.common.intervals import START_AND_END_NAMES
from xr_geos.errors import BadRequestError


def to_dataframe(ds: xr.Dataset, tz: Any) -> pd.DataFrame:
    """See `GeosAccessor.to_dataframe`."""
    # The dimension of the bounds would repeat every row.
    without_bounds = ds.drop_vars(bounds_names(ds))
    if not without_bounds.dims:
        # xarray makes no table of single values.
        without_bounds = without_bounds.expand_dims("point")
    table = without_bounds.to_dataframe()
    if tz is None:
        return table

    zone = time_zone(tz)
    if "time" not in ds.coords or ds["time"].dtype.kind != "M":
        raise BadRequestError(
            "tz needs a time coordinate of numpy dates.", advice=["Leave it out."]
        )
    index_names = [name for name in table.index.names if name]
    is_indexed_by_time = "time" in index_names
    if is_indexed_by_time:
        table = table.reset_index(index_names)
    for name in table.columns.intersection(["time", *START_AND_END_NAMES]):
        table[name] = table[name].dt.tz_localize("UTC").dt.tz_convert(zone)
    if is_indexed_by_time:
        table = table.set_index(index_names)
    return table
