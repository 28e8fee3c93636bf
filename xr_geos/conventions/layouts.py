"""Brings the raw variables of unusual layouts into the usual one, before anything is decoded."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

from xr_geos.common.arrays import Array, Key, Points
from xr_geos.conventions.arm_times import reconcile_arm_times
from xr_geos.conventions.hdf_eos import fold_eos
from xr_geos.conventions.sites import place_site
from xr_geos.formats.raw import RawFile, Storage

_PREFIXED = re.compile(r"(?:HDF5?|H5|NC)_GLOBAL\.(\w+)")
#: The coordinates that do not get a time axis when the fields do.
_TIMELESS = frozenset(
    {"lat", "lon", "lev", "lev_edge", "nominal_pressure", "forecast_reference_time"}
)


def usual_layout(raw: RawFile) -> RawFile:
    """Apply each repair that the file needs. If it needs none, return the very same object."""
    raw = _without_prefixes(raw)
    raw = fold_eos(raw)
    raw = reconcile_arm_times(raw)
    return place_site(raw)


def _without_prefixes(raw: RawFile) -> RawFile:
    """Add `Filename` for `HDF5_GLOBAL.Filename`, as old OPeNDAP servers call it, and so on."""
    plain = {}
    for key, value in raw.attrs.items():
        if match := _PREFIXED.fullmatch(key):
            plain[match[1]] = value
    return replace(raw, attrs=plain | raw.attrs) if plain else raw


def with_time_axis(raw: RawFile) -> RawFile:
    """Give back its time axis to a file that was saved at a single time, as by `isel(time=0)`."""
    time = raw.variables.get("time")
    if time is None or time.dims or "time" in raw.sizes:
        return raw
    dims = raw.sizes
    names = [
        name
        for name, variable in raw.variables.items()
        if name not in _TIMELESS and name not in dims and variable.dtype.kind in "iuf"
    ]
    return _add_time_axis(raw, names, steps=1)


def repeated_in_time(raw: RawFile, names: Iterable[str]) -> RawFile:
    """Repeat at every time step the fields `names`, which the file has only once."""
    return _add_time_axis(raw, names, steps=raw.sizes["time"])


def _add_time_axis(raw: RawFile, names: Iterable[str], steps: int) -> RawFile:
    variables = dict(raw.variables)
    for name in names:
        variable = raw.variables[name]
        variables[name] = replace(
            variable,
            dims=("time", *variable.dims),
            shape=(steps, *variable.shape),
            storage=_SameAtEveryStep(variable.storage),
        )
    return replace(raw, variables=variables)


@dataclass(frozen=True)
class _SameAtEveryStep:
    """A storage with a new first axis, along which the `stored` values repeat."""

    stored: Storage

    def read(self, key: Key, out: Array, fills: Array | None = None) -> None:
        for row in range(len(out)):
            self.stored.read(key[1:], out[row, ...], fills)

    def read_points(self, points: Points, out: Array) -> None:
        if len(points) > 1:
            self.stored.read_points(points[1:], out)
        else:  # The stored variable is a single number.
            self.read((points[0],), out)
