"""TAITIME: seconds elapsed since 1993-01-01 00:00 UTC, leap seconds included."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

EPOCH = np.datetime64("1993-01-01", "s")

# The months that began with a leap second just behind them (IERS Bulletin C).
_MONTHS_AFTER_A_LEAP = """
    1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07 1983-07
    1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 2006-01 2009-01
    2012-07 2015-07 2017-01
"""
_LEAPS = (np.array(_MONTHS_AFTER_A_LEAP.split(), "M8[s]") - EPOCH).astype(np.int64)
_BEFORE_EPOCH = int((_LEAPS < 0).sum())
_LEAPS_ELAPSED = _LEAPS + np.arange(1, len(_LEAPS) + 1) - _BEFORE_EPOCH


def tai_to_utc(elapsed: NDArray[Any]) -> NDArray[np.datetime64]:
    """UTC, to the second. A leap second itself, 23:59:60, gives the midnight that follows."""
    seconds = np.rint(elapsed).astype(np.int64)
    leaps = np.searchsorted(_LEAPS_ELAPSED, seconds, side="right") - _BEFORE_EPOCH
    return np.asarray(EPOCH + (seconds - leaps).astype("m8[s]"))


def utc_to_tai(utc: NDArray[np.datetime64]) -> NDArray[np.float64]:
    seconds = (utc.astype("M8[s]") - EPOCH).astype(np.int64)
    return np.asarray(seconds + np.searchsorted(_LEAPS, seconds, "right") - _BEFORE_EPOCH, "f8")
