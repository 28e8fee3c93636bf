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
    """``xr.open_dataset(source, engine="geos")``, for a path, URL, file object or bytes.

    Beside xarray's own keywords it takes `vertical`, the order of the levels ("native",
    "top_down" or "bottom_up"), and `collection`, the ESDT of a file that has lost its identity.
    With `time_bounds=False`, averages have no `time_bnds` coordinate and so no `bnds` dimension.
    `storage_options` go to the fsspec file system of a URL such as `s3://bucket/file`.
    """

    description = "Read NASA GMAO's GEOS products: MERRA-2, GEOS FP, GEOS-5, GEOS-3 and VARANAL3D"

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
        """Claims GEOS's HDF4 files. Never netCDF, so that plain xarray stays as it was."""
        from xr_geos.formats.hdf4.elements import is_geos_hdf4

        return is_geos_hdf4(filename_or_obj)
