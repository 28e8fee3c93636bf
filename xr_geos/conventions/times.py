"""A file's time stamps in UTC, from its time axis, its TAITIME, or its name."""

import re

import numpy as np

from xr_geos.conventions import history
from xr_geos.conventions.axes import coordinate_variable
from xr_geos.conventions.identity import Identity
from xr_geos.conventions.missing import decoded_values
from xr_geos.conventions.time_units import EARLIEST, LATEST, TimeUnits, read_time_units
from xr_geos.errors import BadFileError
from xr_geos.formats.raw import RawFile
from xr_geos.products import leap_seconds
from xr_geos.products.calendar import Times, granule_stamps
from xr_geos.products.names import parse_digits

#: Marks a TAITIME that we have decoded, so that a saved copy does not lose its leap seconds twice.
TIME_SCALE_ATTR = "geos_time_scale"

_TAI_UNITS = TimeUnits(1.0, float(leap_seconds.EPOCH.astype("i8")))
_NETCDF_DEFAULT_INT_FILL = -2147483647
_GRADS_RUN = re.compile(r"/fcast/\w+/\w+\.(20\d\d[01]\d[0-3]\d_[012]\d)$", re.ASCII)


def read_stamps(raw: RawFile, name: str | None) -> Times | None:
    """The values of the time coordinate; None if it is absent or counts in some other way."""
    variable = coordinate_variable(raw, name)
    units = variable and read_time_units(variable.attrs)
    if not name or not variable or not units:
        return None
    values = decoded_values(raw.name, name, variable)
    if (~np.isfinite(values) | (values == _NETCDF_DEFAULT_INT_FILL)).any():
        raise BadFileError(
            f"{raw.name} has time steps that were never written, so it is unfinished or damaged. "
            "Download it again, or pass decode_times=False to look inside."
        )
    return units.decode(values)


def find_taitime(raw: RawFile) -> str | None:
    # The GrADS server spreads it over the grid in single precision, where it is no longer a time.
    return next(
        (
            name
            for name, variable in raw.variables.items()
            if name.lower() == "taitime" and len(variable.dims) < 2 and variable.dtype.kind in "iuf"
        ),
        None,
    )


def read_taitime(raw: RawFile, name: str, stamps: Times | None) -> Times | None:
    """TAITIME in UTC, or None where it was never filled in."""
    variable = raw.variables[name]
    values = decoded_values(raw.name, name, variable)
    units = read_time_units(variable.attrs) or _TAI_UNITS
    counted = units.decode(values)
    if counted is None or variable.attrs.get(TIME_SCALE_ATTR) == "UTC":
        return counted
    elapsed = _TAI_UNITS.encode(counted)
    is_epoch = stamps is not None and bool((stamps == leap_seconds.EPOCH).all())
    if elapsed.size and not elapsed.any() and not is_epoch:
        return None
    return leap_seconds.tai_to_utc(elapsed)


def recover_stamps(raw: RawFile, dim: str, identity: Identity) -> Times | None:
    """The stamps of a subset that came without them, from its granule's name."""
    collection = identity.collection
    if not collection or history.combines_times(history.history_text(raw)):
        return None
    start = next((name.start for name in identity.names), None)
    whole = granule_stamps(collection, start)
    if whole is None or not EARLIEST <= whole[0] <= LATEST:
        return None
    positions = history.granule_positions(raw, dim, len(whole))
    return None if positions is None else whole[positions]


def forecast_start(raw: RawFile, identity: Identity, stamps: Times) -> np.datetime64 | None:
    """When the forecast began. A merged file names only its first input's run, so it has none."""
    variable = raw.variables.get("forecast_reference_time")
    if variable and not variable.dims:
        stored = read_stamps(raw, "forecast_reference_time")
        return None if stored is None else np.datetime64(stored.flat[0])
    if match := _GRADS_RUN.search(raw.name):
        return parse_digits(match[1])
    for name in identity.names:
        if name.init is not None and stamps.size == 1 and stamps.flat[0] == name.start:
            return name.init
    return None
