"""Reads one of Giovanni's answers, and checks that it answers the question that was asked.

An answer is lines of `key,value`, a blank line, a line of headings, and then a row for each step,
such as `2020-01-01 00:30,1.17967e-09`.
"""

import io
import math
from dataclasses import dataclass

import numpy as np

from xr_geos.common.arrays import Array, Times
from xr_geos.common.constants import UNDEFINED
from xr_geos.common.dates import floor_to
from xr_geos.common.units import conversion, respell
from xr_geos.errors import BadFileError, GranuleMismatchError
from xr_geos.products import registry
from xr_geos.products.calendar import minutes
from xr_geos.products.model import Collection
from xr_geos.series import gaps
from xr_geos.time_major.source import READ_GRANULES

#: Stands among the values for a step that is absent, repeated or padded. No true value is infinite.
GAP = np.inf

_HEADINGS = b"Timestamp (UTC),Data\n"
_ROW = np.dtype([("stamp", "M8[s]"), ("value", "f8")])
_SAME_DEGREES = 1e-3


@dataclass(frozen=True, eq=False)
class Question:
    """One request, and all that its answer must agree with."""

    url: str
    collection: Collection
    name: str
    lat: float
    lon: float
    #: Every stamp of the collection's calendar in the span.
    stamps: Times
    #: Whether granules too may leave the field undefined, as an albedo is by night.
    is_partly_defined: bool


def read_answer(answer: bytes, question: Question) -> Array:
    """Return a value for each of the question's stamps: a number, NaN if undefined, or `GAP`."""
    try:
        header, stamps, values = _parse(answer)
        _check_header(header, question)
        is_undefined = np.isin(values, [float(header["undef"]), UNDEFINED])
    except GranuleMismatchError:
        raise
    except (ValueError, KeyError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else str(error).splitlines()[0]
        raise BadFileError(
            f"The answer to {question.url} cannot be read: {cause}",
            advice=["Try again later.", READ_GRANULES],
        ) from None

    is_padding = ~np.isfinite(values)
    if question.is_partly_defined:
        values[is_undefined] = np.nan
    else:
        is_padding |= is_undefined
    values[is_padding] = GAP
    on_calendar = _on_calendar(stamps, values, question)
    if question.is_partly_defined:
        _mark_padded_end(on_calendar, question)
    return on_calendar


def _parse(answer: bytes) -> tuple[dict[str, str], Times, Array]:
    """Split an answer into its header, its stamps and its values."""
    head, headings, rows = answer.replace(b"\r\n", b"\n").partition(_HEADINGS)
    if not headings:
        raise ValueError("it is no table of times and values.")
    if not answer.endswith(b"\n"):
        raise ValueError("it stops in the middle of a row.")
    header = {}
    for line in head.decode("utf-8", "replace").splitlines():
        # Nothing is quoted, and a description may hold commas.
        key, _, value = line.partition(",")
        header[key] = value.strip()
    if not rows.strip():
        return header, np.empty(0, "M8[s]"), np.empty(0)

    table = np.loadtxt(io.BytesIO(rows), _ROW, comments=None, delimiter=",", ndmin=1)
    return header, table["stamp"], table["value"]


def _check_header(header: dict[str, str], question: Question) -> None:
    collection = question.collection
    product = f"{collection.esdt}.{registry.product_of(collection).version}"
    if (header["prod_name"], header["param_short_name"]) != (product, question.name):
        found = f"{header['param_short_name']} of {header['prod_name']}"
        raise _mismatch_error(question, f"it is for {found}, not {question.name} of {product}")

    units = collection.variables[question.name].units
    stated = respell(header["unit"]) or "1"
    if stated != units and conversion(stated, units) != 1:
        raise _mismatch_error(question, f"its unit is {header['unit']!r}, not {units!r}")

    lat = float(header["lat"])
    lon = float(header["lon"])
    lon_apart = math.remainder(lon - question.lon, 360)
    if not (abs(lat - question.lat) < _SAME_DEGREES and abs(lon_apart) < _SAME_DEGREES):
        raise _mismatch_error(
            question,
            f"it is for the cell at lat {lat:g}, lon {lon:g}, not that at lat {question.lat:g}, "
            f"lon {question.lon:g}",
        )


def _on_calendar(stamps: Times, values: Array, question: Question) -> Array:
    """Put the rows, which may be in any order, at their steps. A step needs exactly one."""
    calendar = question.stamps
    cadence = question.collection.cadence
    if cadence.sampling == "statistics":
        # A day's statistics are stamped at 00:30 by the specification, and at noon in some files.
        stamps = floor_to(stamps, "D") + minutes(cadence.first)
    steps = np.minimum(np.searchsorted(calendar, stamps), len(calendar) - 1)
    is_step = calendar[steps] == stamps
    # Padding may have any stamp.
    strays = stamps[~is_step & np.isfinite(values)]
    if strays.size:
        fault = f"it has a value stamped {strays[0]}, which is no step of the span"
        raise _mismatch_error(question, fault)

    on_calendar = np.empty(len(calendar), "f4")
    on_calendar[steps[is_step]] = values[is_step]
    row_counts = np.bincount(steps[is_step], minlength=len(calendar))
    on_calendar[row_counts != 1] = GAP
    return on_calendar


def _mark_padded_end(values: Array, question: Question) -> None:
    """Mark as gaps the undefined days that follow a field's last value, if they are recent.

    In a field that is partly defined, nothing else tells padding from the night or the sea.
    """
    stamps = question.stamps
    values[stamps > np.datetime64("now")] = GAP
    defined = stamps[np.isfinite(values)]
    is_recent = gaps.latency_reaching(question.collection, stamps[-1]) is not None
    if defined.size and is_recent:
        values[floor_to(stamps, "D") > defined[-1]] = GAP


def _mismatch_error(question: Question, fault: str) -> GranuleMismatchError:
    return GranuleMismatchError(
        f"The answer to {question.url} cannot be used: {fault}.", advice=[READ_GRANULES]
    )
