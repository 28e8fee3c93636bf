"""Full-size synthetic granules of M2T1NXSLV, laid out as the archive's own are.

In a real granule each field lies in two runs far apart, the nodes of its chunk table are scattered
among the chunks, and `lat`, `lon` and `time` are compressed chunks far from the header. Writing the
chunks in the real order makes HDF5 do the same here. Chunks that no benchmark reads are holes in a
sparse file, so a granule of 400 MB takes a tenth of that on disk.
"""

import io
import os
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

import h5py
import netCDF4
import numpy as np

import xr_geos
from xr_geos import samples
from xr_geos.samples.plan import Weather

ESDT = "M2T1NXSLV"
TILE = (91, 144)
_COLLECTION = xr_geos.collection(ESDT)
_FIRST_HOUR = np.datetime64("2020-01-01T00:30", "s")
#: The days take their fields from this many made-up hours, each day from another start.
_HOURS_MADE = 67
#: The real chunks' mean size.
_HOLE_BYTES = 23_000

Cell = tuple[int, int, int]


def chunk_order(names: Sequence[str]) -> Iterator[tuple[str, Cell | None]]:
    """The real file's chunks, by hour, row and column. `lon` and `lat` have no cell."""

    def row(hour: int, number: int) -> list[Cell]:
        return [(hour, number, column) for column in range(4)]

    first = []
    for hour in range(23):
        first += row(hour, 0) + row(hour, 1) + row(hour, 2)
        first += row(hour - 15, 3) if 15 <= hour < 22 else []
    second = [cell for hour in range(7, 23) for cell in row(hour, 3)]
    second += [cell for number in range(4) for cell in row(23, number)]
    ordered = sorted(names)
    yield from ((name, cell) for name in ordered for cell in first)
    yield from ((name, cell) for name in ordered if name >= "Q500" for cell in second)
    yield from (("lon", None), ("lat", None))
    yield from ((name, cell) for name in ordered if name < "Q500" for cell in second)


def write_day(
    folder: Path,
    day: np.datetime64,
    readable: Sequence[str],
    *,
    names: Sequence[str] = tuple(_COLLECTION.variables),
    tile: tuple[int, int] | None = None,
) -> Path:
    """A granule with the fields `names`. Only the `readable` ones have values, in `tile` or all."""
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        small = samples.write_granule(ESDT, day, scratch, variables=names)
        path = Path(scratch, "whole")
        _define(path, small)
        with _SparseFile(path, "r+") as sparse, h5py.File(sparse, "r+") as file:
            _fill(file, int(day.astype("M8[D]").astype(int)), readable, names, tile)
        return path.rename(folder / small.name)


def _define(path: Path, small: Path) -> None:
    """The header of a small sample, on the whole grid."""
    lengths = {"lon": 576, "lat": 361, "time": None}
    with netCDF4.Dataset(small) as model, netCDF4.Dataset(path, "w") as file:
        file.setncatts(model.__dict__)
        for dim, length in lengths.items():
            file.createDimension(dim, length)
        for name, variable in model.variables.items():
            attrs = variable.__dict__
            file.createVariable(
                name,
                variable.dtype,
                variable.dimensions,
                zlib=True,
                complevel=2,
                chunksizes=(lengths[name] or 1,) if name in lengths else (1, *TILE),
                fill_value=attrs.pop("_FillValue", None),
            ).setncatts(attrs)


def _fill(
    file: h5py.File,
    day: int,
    readable: Sequence[str],
    names: Sequence[str],
    tile: tuple[int, int] | None,
) -> None:
    datasets = {name: file[name] for name in (*names, "time", "lat", "lon")}
    for name in (*names, "time"):
        datasets[name].resize(24, axis=0)
    hole_sizes = np.random.default_rng(day).integers(-4000, 4000, 384 * len(names) + 2).tolist()
    for (name, cell), extra in zip(chunk_order(names), hole_sizes, strict=True):
        if cell is None:
            stored = _encoded(getattr(_COLLECTION.grid, name))
            datasets[name].id.write_direct_chunk((0,), stored)
            continue
        hour, row, column = cell
        stored = bytes(_HOLE_BYTES + extra)
        if name in readable and tile in (None, (row, column)):
            stored = _tiles(name, (day + hour) % _HOURS_MADE)[row, column]
        datasets[name].id.write_direct_chunk((hour, row * TILE[0], column * TILE[1]), stored)
    for hour in range(24):
        datasets["time"].id.write_direct_chunk((hour,), _encoded(np.array([60 * hour], "<i4")))


@cache
def _tiles(name: str, hour: int) -> dict[tuple[int, int], bytes]:
    grid, time = _COLLECTION.grid, _FIRST_HOUR + np.timedelta64(hour, "h")
    weather = Weather(time, grid.lon, grid.lat, None, np.empty(0))
    padded = np.pad(weather.values(_COLLECTION.variables[name]), ((0, 3), (0, 0)))
    tiles = padded.reshape(4, TILE[0], 4, TILE[1])
    return {(row, column): _encoded(tiles[row, :, column]) for row, column in np.ndindex(4, 4)}


def _encoded(values: np.ndarray) -> bytes:
    shuffled = np.frombuffer(values.tobytes(), np.uint8).reshape(-1, values.itemsize).T
    return zlib.compress(shuffled.tobytes(), 2)


class _SparseFile(io.FileIO):
    """Steps over long runs of zeros instead of writing them."""

    def write(self, data: memoryview) -> int:
        if len(data) < _HOLE_BYTES // 2 or bytes(data) != bytes(len(data)):
            return super().write(data)
        self.seek(len(data), os.SEEK_CUR)
        return len(data)
