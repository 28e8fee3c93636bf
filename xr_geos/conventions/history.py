"""What a file's `history` says was done to it."""

import re
from urllib.parse import unquote

from xr_geos.formats.raw import RawFile

HISTORY_ATTRS = ("history", "History", "history_json")

# The CDO and NCO operators that combine time steps.
_COMBINING = re.compile(
    r"(?<![\w./])-?(?:tim|timsel|run|hour|day|mon|seas|year|yearmon|dhour|yhour|yday|ydrun|ymon"
    r"|yseas|ens)(?:mean|avg|sum|min|max|range|std1?|var1?|pctl)(?![\w.])"
    r"|(?<![\w.])-?int(?:time|ntime|year)\b|\b(?:ncra|ncea|nces|ncflint)\s|\bncwa\s[^\n]{0,200}time"
)
# A choice of times by NCO or CDO, or a DAP request with a stride on its first axis.
_SELECTING = re.compile(
    r"-d ?time\b|\bsel(?:hour|day|mon|time|timestep|date)\b|\w\[\d{1,9}:(?:[2-9]|\d{2,9}):"
)
_REORDERING = re.compile(r"\bncpdq\s|invertl(?:at|ev)|sellonlatbox|\bremap|\bshift[xy]")
_PROJECTION = re.compile(r"(?<![\w\]])(\w{1,64})((?:\[[\d:]{0,30}\]){1,6})", re.ASCII)
_QUERY = re.compile(r"""(?:\?|constraint"?\s?:\s?")([^\s"]*)""")


def history_text(raw: RawFile) -> str:
    return "\n".join(str(raw.attrs[key]) for key in HISTORY_ATTRS if key in raw.attrs)


def combines_times(history: str) -> bool:
    return bool(_COMBINING.search(history))


def selects_times(history: str) -> bool:
    return bool(_SELECTING.search(unquote(unquote(history))))


def granule_positions(raw: RawFile, dim: str, whole_length: int) -> range | None:
    """Which positions along `dim` of the original granule the file holds, if that is certain."""
    history, length = history_text(raw), raw.sizes.get(dim, 1)
    if _REORDERING.search(history):
        return None
    # Hyrax escapes the request once or twice, and again as JSON.
    request = unquote(unquote(history)).replace("\\/", "/")
    found = set()
    for query in _QUERY.findall(request):
        for name, brackets in _PROJECTION.findall(query):
            variable, ranges = raw.variables.get(name), brackets[1:-1].split("][")
            if variable and dim in variable.dims and len(ranges) == len(variable.dims):
                found.add(_parse_range(ranges[variable.dims.index(dim)], whole_length))
    positions = (found or {range(whole_length)}).pop()
    # If the lengths differ, something cut the file after the server did.
    return positions if not found and positions and len(positions) == length else None


def _parse_range(text: str, whole_length: int) -> range | None:
    """DAP's start:stride:stop, with the stop included and parts left out."""
    parts = text.split(":")
    if len(parts) > 3:
        return None
    start = int(parts[0] or 0)
    stride = int(parts[1] or 1) if len(parts) == 3 else 1
    stop = int(parts[-1] or whole_length - 1)
    return range(start, stop + 1, stride) if stride and stop < whole_length else None
