"""Writing with the netCDF library, which is not safe under threads and is fussy about paths."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import xarray as xr
from xarray.backends import NetCDF4DataStore

from xr_geos.common.threads import NETCDF_LOCK
from xr_geos.errors import GeosError

# A folder's name need not be UTF-8, and this encoding passes on whatever bytes it has.
_ANY_BYTES = "latin-1"


class _AnyPathDataset(netCDF4.Dataset):
    """A netCDF file that can tell xarray its path, whatever bytes that has."""

    def filepath(self, encoding: str | None = None) -> str:
        return super().filepath(_ANY_BYTES)


@contextmanager
def netcdf_call() -> Iterator[None]:
    """Hold this around every call into the library, and read no lazy values inside it."""
    with NETCDF_LOCK:
        try:
            yield
        except RuntimeError as error:
            if isinstance(error, GeosError):
                raise
            # This is how the library reports a full disk.
            raise OSError(str(error)) from error


@contextmanager
def netcdf_file(path: Path, mode: Any, format: Any = "NETCDF4") -> Iterator[Any]:
    """Open a file and close it afterwards. Calls on it still need `netcdf_call`."""
    name = os.fsencode(path).decode(_ANY_BYTES)
    with netcdf_call():
        file = _AnyPathDataset(name, mode, format=format, encoding=_ANY_BYTES)
    try:
        yield file
    finally:
        with netcdf_call():
            file.close()


def write_netcdf(
    dataset: xr.Dataset, path: Path, format: str = "NETCDF4", unlimited: tuple[str, ...] = ()
) -> None:
    """Write a dataset. Its values are loaded first, since reading them may need the lock."""
    loaded = dataset.compute()
    with netcdf_file(path, "w", format) as file, netcdf_call():
        loaded.dump_to_store(NetCDF4DataStore(file, lock=False), unlimited_dims=unlimited)  # type: ignore[no-untyped-call]
