"""What a file's `history` says that other tools have done to it."""

import re
from functools import lru_cache
from urllib.parse import unquote

from xr_geos.conventions.operations import Operation, read_commands
from xr_geos.formats.raw import RawFile

HISTORY_ATTRS = ("history", "History", "history_json")

# A DAP request with a stride on its first axis.
_STRIDED_REQUEST = re.compile(r"\w\[\d{1,9}:(?:[2-9]|\d{2,9}):")
# The operators that turn, shift or regrid an axis.
_REORDERING = re.compile(r"\bncpdq\s|invertl(?:at|ev)|sellonlatbox|\bremap|\bshift[xy]")
# One variable of a DAP request with its ranges, as in "T2M[0:23][10:20][5]".
_PROJECTION = re.compile(r"(?<![\w\]])(\w{1,64})((?:\[[\d:]{0,30}\]){1,6})", re.ASCII)
# A DAP request, after the "?" of an address or as a "constraint" in JSON.
_QUERY = re.compile(r"""(?:\?|constraint"?\s?:\s?")([^\s"]*)""")


def history_text(raw: RawFile) -> str:
    return "\n".join(str(raw.attrs[key]) for key in HISTORY_ATTRS if key in raw.attrs)


def operations_on(raw: RawFile) -> tuple[Operation, ...]:
    """Return what CDO and NCO have done to the file's times and values, oldest first."""
    return _operations_in(str(raw.attrs.get("History", "")), str(raw.attrs.get("history", "")))


@lru_cache(maxsize=8)
def _operations_in(capitalised: str, lower_case: str) -> tuple[Operation, ...]:
    """Read both attributes, since NCO adds to GEOS's `History` and CDO starts a `history`."""
    of_nco = read_commands(capitalised)
    of_cdo = read_commands(lower_case)
    commands = [*of_nco, *of_cdo]
    if of_nco and of_cdo and all(command.date for command in commands):
        commands.sort(key=lambda command: str(command.date))
    return tuple(operation for command in commands for operation in command.operations)


def combines_times(raw: RawFile) -> bool:
    """Return whether a tool has averaged, summed or interpolated the time steps."""
    return any(each.method or each.effect == "interpolate" for each in operations_on(raw))


def selects_times(raw: RawFile) -> bool:
    """Return whether a tool has picked some time steps out, which explains gaps between them."""
    if any(each.effect == "select" for each in operations_on(raw)):
        return True
    return bool(_STRIDED_REQUEST.search(unquote(unquote(history_text(raw)))))


def granule_positions(raw: RawFile, dim: str, whole_length: int) -> range | None:
    """Return the positions along `dim` of the original granule that the file holds, if certain.

    This gives a subset the coordinates that it was downloaded without.
    """
    history = history_text(raw)
    if _REORDERING.search(history):
        return None
    requested = _requested_ranges(raw, history, dim, whole_length)
    if len(requested) > 1:
        return None
    positions = requested.pop() if requested else range(whole_length)
    # If the lengths differ, something cut the file after the server did.
    if not positions or len(positions) != raw.sizes.get(dim, 1):
        return None
    return positions


def _requested_ranges(raw: RawFile, history: str, dim: str, whole_length: int) -> set[range | None]:
    """Return each range along `dim` that a DAP request in the history asked for."""
    # Hyrax escapes the request once or twice, and again as JSON.
    unescaped = unquote(unquote(history)).replace("\\/", "/")
    requested = set()
    for query in _QUERY.findall(unescaped):
        for name, brackets in _PROJECTION.findall(query):
            variable = raw.variables.get(name)
            ranges = brackets[1:-1].split("][")
            if variable and dim in variable.dims and len(ranges) == len(variable.dims):
                along_dim = ranges[variable.dims.index(dim)]
                requested.add(_parse_range(along_dim, whole_length))
    return requested


def _parse_range(text: str, whole_length: int) -> range | None:
    """Read DAP's start:stride:stop, which includes its stop. Return None if it is not valid."""
    parts = text.split(":")
    if len(parts) > 3:
        return None
    start = int(parts[0] or 0)
    stride = int(parts[1] or 1) if len(parts) == 3 else 1
    stop = int(parts[-1] or whole_length - 1)
    return range(start, stop + 1, stride) if stride and stop < whole_length else None
