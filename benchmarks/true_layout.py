"""Full-size synthetic granules of M2T1NXSLV, laid out as the archive's own are.

In a real granule each field lies in two runs far apart, the nodes of its chunk table are scattered
among the chunks, and `lat`, `lon` and `time` are compressed chunks far from the header. Writing the
chunks in the real order makes HDF5 do the same here. Chunks that no benchmark reads are holes in a
sparse file, so a granule of 400 MB takes a tenth of that on disk.
"""

import io
import itertools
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
from xr_geos.samples.weather import Weather

ESDT = "M2T1NXSLV"
#: The rows and columns of the grid in one chunk. A map is four by four such tiles.
TILE = (91, 144)
_COLLECTION = xr_geos.collection(ESDT)
_FIRST_HOUR = np.datetime64("2020-01-01T00:30", "s")
#: The days take their fields from this many made-up hours, each day from another start.
_HOURS_MADE = 67
#: The real chunks' mean size.
_HOLE_BYTES = 23_000

#: The hour of a chunk, and the row and column of its tile.
Cell = tuple[int, int, int]


def chunk_order(names: Sequence[str]) -> Iterator[tuple[str, Cell | None]]:
    """List the chunks in the order of a real file. `lon` and `lat` are one chunk, with no cell."""

    def tile_row(hour: int, row: int) -> list[Cell]:
        return [(hour, row, column) for column in range(4)]

    first_run = []
    for hour in range(23):
        for row in range(3):
            first_run += tile_row(hour, row)
        if 15 <= hour < 22:  # The last row of tiles lags 15 hours behind.
            first_run += tile_row(hour - 15, 3)

    second_run = []
    for hour in range(7, 23):
        second_run += tile_row(hour, 3)
    for row in range(4):
        second_run += tile_row(23, row)

    # The second runs start at Q500, and wrap round to the first name after the coordinates.
    ordered = sorted(names)
    from_q500 = [name for name in ordered if name >= "Q500"]
    before_q500 = [name for name in ordered if name < "Q500"]
    yield from itertools.product(ordered, first_run)
    yield from itertools.product(from_q500, second_run)
    yield "lon", None
    yield "lat", None
    yield from itertools.product(before_q500, second_run)


def write_day(
    folder: Path,
    day: np.datetime64,
    readable: Sequence[str],
    *,
    names: Sequence[str] = tuple(_COLLECTION.variables),
    tile: tuple[int, int] | None = None,
) -> Path:
    """Write a granule of the fields `names`. Only the `readable` have values, in `tile` or all."""
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        small = samples.write_granule(ESDT, day, scratch, variables=names)
        path = Path(scratch, "whole")
        _define(path, small)
        with _SparseFile(path, "r+") as sparse, h5py.File(sparse, "r+") as file:
            _fill(file, int(day.astype("M8[D]").astype(int)), readable, names, tile)
        return path.rename(folder / small.name)


def _define(path: Path, small: Path) -> None:
    """Write a file with no values, whose header is that of `small` but on the whole grid."""
    lengths = {"lon": 576, "lat": 361, "time": None}
    with netCDF4.Dataset(small) as sample, netCDF4.Dataset(path, "w") as file:
        file.setncatts(sample.__dict__)
        for dim, length in lengths.items():
            file.createDimension(dim, length)
        for name, variable in sample.variables.items():
            attrs = variable.__dict__
            is_coordinate = name in lengths
            chunk_shape = (lengths[name] or 1,) if is_coordinate else (1, *TILE)
            file.createVariable(
                name,
                variable.dtype,
                variable.dimensions,
                zlib=True,
                complevel=2,
                chunksizes=chunk_shape,
                fill_value=attrs.pop("_FillValue", None),
            ).setncatts(attrs)


def _fill(
    file: h5py.File,
    day: int,
    readable: Sequence[str],
    names: Sequence[str],
    tile: tuple[int, int] | None,
) -> None:
    """Write every chunk in the real order: values where they are wanted, and holes elsewhere."""
    datasets = {name: file[name] for name in (*names, "time", "lat", "lon")}
    for name in (*names, "time"):
        datasets[name].resize(24, axis=0)
    chunks = list(chunk_order(names))
    size_changes = np.random.default_rng(day).integers(-4000, 4000, len(chunks)).tolist()
    for (name, cell), size_change in zip(chunks, size_changes, strict=True):
        if cell is None:
            stored = _encoded(getattr(_COLLECTION.grid, name))
            datasets[name].id.write_direct_chunk((0,), stored)
            continue
        hour, row, column = cell
        stored = bytes(_HOLE_BYTES + size_change)
        if name in readable and tile in (None, (row, column)):
            stored = _tiles(name, (day + hour) % _HOURS_MADE)[row, column]
        datasets[name].id.write_direct_chunk((hour, row * TILE[0], column * TILE[1]), stored)
    for hour in range(24):
        datasets["time"].id.write_direct_chunk((hour,), _encoded(np.array([60 * hour], "<i4")))


@cache
def _tiles(name: str, hour: int) -> dict[tuple[int, int], bytes]:
    """Return the stored chunks of one made-up map, by the row and column of their tiles."""
    grid = _COLLECTION.grid
    time = _FIRST_HOUR + np.timedelta64(hour, "h")
    weather = Weather(time, grid.lon, grid.lat, None, np.empty(0))
    # The grid has 361 rows, and four tiles have 364.
    padded = np.pad(weather.values(_COLLECTION.variables[name]), ((0, 3), (0, 0)))
    tiles = padded.reshape(4, TILE[0], 4, TILE[1])
    return {(row, column): _encoded(tiles[row, :, column]) for row, column in np.ndindex(4, 4)}


def _encoded(values: np.ndarray) -> bytes:
    """Shuffle and deflate `values`, as HDF5's filters do."""
    shuffled = np.frombuffer(values.tobytes(), np.uint8).reshape(-1, values.itemsize).T
    return zlib.compress(shuffled.tobytes(), 2)


class _SparseFile(io.FileIO):
    """Steps over long runs of zeros instead of writing them."""

    def write(self, data: memoryview) -> int:
        if len(data) < _HOLE_BYTES // 2 or bytes(data) != bytes(len(data)):
            return super().write(data)
        self.seek(len(data), os.SEEK_CUR)
        return len(data)
