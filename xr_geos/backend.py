"""The xarray entry point. xarray imports it to list its engines, so it imports next to nothing."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from xarray import Dataset
from xarray.backends import BackendEntrypoint

if TYPE_CHECKING:
    from xr_geos.common.selection import VerticalOrder
    from xr_geos.products.model import Collection


class GeosBackend(BackendEntrypoint):
    """The engine behind ``xr.open_dataset(source, engine="geos")``."""

    description = (
        "Read NASA GMAO's GEOS products: MERRA-2, GEOS FP, GEOS-CF, GEOS-IT and older ones"
    )

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        mask_and_scale: Any = True,
        decode_times: Any = True,
        concat_characters: Any = True,
        decode_coords: Any = True,
        use_cftime: Any = None,
        decode_timedelta: Any = None,
        vertical: VerticalOrder = "native",
        collection: str | Collection | None = None,
        time_bounds: bool = True,
        storage_options: Mapping[str, Any] | None = None,
    ) -> Dataset:
        """Open one file. Call it through `xarray.open_dataset`, which adds `chunks` and `cache`.

        Parameters
        ----------
        filename_or_obj
            A path, a URL, a file object or bytes.
        drop_variables, mask_and_scale, decode_times, concat_characters
            As in `xarray.open_dataset`.
        decode_coords, use_cftime, decode_timedelta
            As in `xarray.open_dataset`.
        vertical
            The order of the levels: "native", "top_down" or "bottom_up".
        collection
            The short name, for a file that has lost its identity. It overrides what the file says.
        time_bounds
            Whether averages have the coordinate `time_bnds`. Pass False before making tables or
            rasters of a whole dataset: xarray would repeat each row for both ends of the interval.
        storage_options
            For a URL such as `s3://bucket/file`: the options of its fsspec file system.

        Returns
        -------
        xarray.Dataset
            The file's contents. Values are read when they are used.

        Examples
        --------
        >>> path = xr_geos.samples.write_granule("M2I3NVASM", "2020-01-01", "data", variables=["T"])
        >>> xr.open_dataset(path, engine="geos", vertical="bottom_up").lev.values[:3].tolist()
        [72, 71, 70]
        """
        from xr_geos.opening import open_file

        return open_file(
            filename_or_obj,
            collection=collection,
            vertical=vertical,
            time_bounds=time_bounds,
            storage_options=storage_options,
            drop_variables=drop_variables,
            mask_and_scale=mask_and_scale,
            decode_times=decode_times,
            concat_characters=concat_characters,
            decode_coords=decode_coords,
            use_cftime=use_cftime,
            decode_timedelta=decode_timedelta,
        )

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        """Accept only GEOS's HDF4 files, so that plain xarray opens netCDF as it always has."""
        from xr_geos.formats.hdf4.elements import is_geos_hdf4

        return is_geos_hdf4(filename_or_obj)
