"""Gives back its time axis to a file that was saved at a single time, so that it can be joined."""

from dataclasses import dataclass, replace

from xr_geos.formats.raw import Array, Key, Points, RawFile, Storage

_TIMELESS = frozenset(
    {"lat", "lon", "lev", "lev_edge", "nominal_pressure", "forecast_reference_time"}
)


def with_time_axis(raw: RawFile) -> RawFile:
    time = raw.variables.get("time")
    if time is None or time.dims or "time" in raw.sizes:
        return raw
    along = {
        name: replace(v, dims=("time", *v.dims), shape=(1, *v.shape), storage=_OneStep(v.storage))
        for name, v in raw.variables.items()
        if name not in _TIMELESS and name not in raw.sizes and v.dtype.kind in "iuf"
    }
    return replace(raw, variables=raw.variables | along)


@dataclass(frozen=True)
class _OneStep:
    stored: Storage

    def read(self, key: Key, out: Array, fills: Array | None = None) -> None:
        for row in range(len(out)):
            self.stored.read(key[1:], out[row, ...], fills)

    def read_points(self, points: Points, out: Array) -> None:
        if len(points) > 1:
            self.stored.read_points(points[1:], out)
        else:
            self.read((points[0],), out)
