"""OPeNDAP datasets, in DAP2 (the GrADS server, Hyrax) and DAP4 (Earthdata's cloud service).

pydap parses the descriptions. The requests are ours, so that logins, retries and limits
are the same as for files, and the values are taken from the answers here, so that a short answer
is always an error.
"""

import math
import re
from contextlib import suppress
from typing import Any
from urllib.parse import quote

import numpy as np

from xr_geos.common.arrays import Array
from xr_geos.common.extras import require
from xr_geos.common.threads import fork_safe_lock
from xr_geos.errors import BadFileError, GeosError, NetworkError
from xr_geos.formats.raw import RawFile, RawVariable, SlabStorage
from xr_geos.sources.bad_files import MAX_DIMENSION_LENGTH, changed, check_limit
from xr_geos.sources.web.logins import UnexpectedStatusError
from xr_geos.sources.web.opendap import DapDataset

# Servers refuse, or time out on, much larger answers.
_MOST_ANSWER_BYTES = 2**26
# A passing fault must not leave a server being asked for a few values at a time.
_FEWEST_VALUES = 64
_SERVERS_MESSAGE = re.compile(r'message\s*(?:=\s*"|>)([^"<]{1,300})', re.IGNORECASE)
_FIRST = (slice(0, 1, 1),)
_LAST_CHUNK, _ERROR_CHUNK, _LITTLE_ENDIAN = 1, 2, 4
# pydap's parsers call ast.literal_eval, which on Python 3.11 can fail in two threads at once.
_PARSING = fork_safe_lock()


def open_dap(served: DapDataset) -> RawFile:
    url = served.name
    require("pydap", extra="opendap", purpose="Reading OPeNDAP")
    try:
        attrs, arrays = _describe4(served) if served.is_dap4 else _describe2(served)
    except GeosError:
        raise
    except Exception as error:  # pydap's parsers raise plain Exception.
        raise BadFileError(
            f"{url} is not an OPeNDAP dataset: its description cannot be read. Check the address, "
            "and leave off any suffix such as .html, .dds or .info."
        ) from error
    variables = {}
    for name, (array, variable_attrs) in arrays.items():
        shape, dtype = tuple(array.shape), np.dtype(array.dtype).newbyteorder("=")
        dims = tuple(dim.lstrip("/") for dim in array.dims)
        if dtype.kind in "iuf" and len(dims) == len(shape):
            longest = max(shape, default=0)
            check_limit(url, "a dimension length", longest, MAX_DIMENSION_LENGTH)
            storage = _DapStorage(served, name, dtype)
            variables[name] = RawVariable(
                dims, shape, dtype, _plain(variable_attrs, dtype), storage
            )
    time = variables.get("time")
    # Each read of a field then checks that the first time is what it was.
    if served.may_move and time and time.dims == ("time",) and time.shape[0]:
        clock = _DapStorage(served, "time", time.dtype)
        began = clock.read_slab(_FIRST)
        for variable in variables.values():
            if "time" in variable.dims and isinstance(variable.storage, _DapStorage):
                variable.storage.anchor = clock, began
    return RawFile(url, _plain(attrs, None), variables, tuple(variables))


def _describe2(served: DapDataset) -> tuple[dict[str, Any], dict[str, Any]]:
    from pydap.parsers.das import parse_das
    from pydap.parsers.dds import dds_to_dataset

    with _PARSING:
        dataset = dds_to_dataset(served.describe())
    das = served.ask(".das").decode("utf-8", "replace")
    with _PARSING:
        tables = parse_das(das)
    attrs = {key: value for key, value in tables.items() if not isinstance(value, dict)}
    for name, table in tables.items():
        if name.upper().endswith("_GLOBAL"):
            attrs |= table
    arrays: dict[str, Any] = {}
    for child in dataset.children():
        is_grid = type(child).__name__ == "GridType"
        for array in child.children() if is_grid else [child]:
            # A grid's maps are asked for by their own names, so they must be there alone too.
            if type(array).__name__ == "BaseType" and array.name == child.name:
                arrays[array.name] = array, tables.get(array.name, {})
    return attrs, arrays


def _describe4(served: DapDataset) -> tuple[dict[str, Any], dict[str, Any]]:
    from pydap.parsers.dmr import dmr_to_dataset

    with _PARSING:
        dataset = dmr_to_dataset(served.describe())
    arrays = [child for child in dataset.children() if type(child).__name__ == "BaseType"]
    return dict(dataset.attributes), {array.name: (array, array.attributes) for array in arrays}


def _plain(attrs: dict[str, Any], dtype: np.dtype[Any] | None) -> dict[str, Any]:
    """Attributes as a file would give them. pydap makes every float a double."""
    plain: dict[str, Any] = {}
    for key, value in attrs.items():
        if key in ("Maps", "path", "dims") or value is None or isinstance(value, dict):
            continue
        array = np.asarray(value)
        if array.dtype.kind not in "iuf":
            plain[key] = value if isinstance(value, str) else "\n".join(map(str, array.ravel()))
        else:
            is_single = array.dtype.kind == "f" and dtype == np.float32
            plain[key] = (array.astype("f4") if is_single else array)[()]
    return plain


class _DapStorage(SlabStorage):
    def __init__(self, served: DapDataset, name: str, dtype: np.dtype[Any]) -> None:
        self._served, self._name, self._dtype = served, name, dtype
        #: The time axis and its first value, where the dataset may be replaced by another.
        self.anchor: tuple[_DapStorage, Array] | None = None

    def read_slab(self, slices: tuple[slice, ...]) -> Array:
        served, spans = self._served, [range(part.start, part.stop, part.step) for part in slices]
        count = math.prod(map(len, spans))
        if count > min(served.most_values, _MOST_ANSWER_BYTES // self._dtype.itemsize):
            return self._in_halves(spans)
        try:
            values = self._ask(spans)
        except (BadFileError, NetworkError):
            if count == 1:
                raise
            # Servers set limits of their own. If one value comes, the request was too long.
            self._ask([span[:1] for span in spans])
            return self._after_refusal(spans)
        if self.anchor and not np.array_equal(self.anchor[0].read_slab(_FIRST), self.anchor[1]):
            raise changed(served.name)
        return values

    def _after_refusal(self, spans: list[range]) -> Array:
        count = math.prod(map(len, spans))
        self._served.most_values = min(
            self._served.most_values, max(count * 2 // 3, _FEWEST_VALUES)
        )
        return self._in_halves(spans)

    def _in_halves(self, spans: list[range]) -> Array:
        axis, whole = next((axis, span) for axis, span in enumerate(spans) if len(span) > 1)
        halves = whole[: len(whole) // 2], whole[len(whole) // 2 :]
        parts = ((*spans[:axis], half, *spans[axis + 1 :]) for half in halves)
        slabs = [self.read_slab(tuple(slice(s.start, s.stop, s.step) for s in p)) for p in parts]
        return np.concatenate(slabs, axis)

    def _ask(self, spans: list[range]) -> Array:
        served = self._served
        if served.keeps_brackets is None and spans and not served.is_dap4:
            for keeps_brackets in (False, True):
                with suppress(BadFileError, UnexpectedStatusError):
                    values = self._ask_spelled(spans, keeps_brackets)
                    served.keeps_brackets = keeps_brackets
                    return values
        return self._ask_spelled(spans, bool(served.keeps_brackets))

    def _ask_spelled(self, spans: list[range], keeps_brackets: bool) -> Array:
        served, shape = self._served, tuple(map(len, spans))
        wanted = quote(self._name) + "".join(f"[{s[0]}:{s.step}:{s[-1]}]" for s in spans)
        suffix = f".dap?dap4.ce=/{wanted}" if served.is_dap4 else f".dods?{wanted}"
        answer = served.ask(suffix, keeps_brackets=keeps_brackets)
        values = (_values4 if served.is_dap4 else _values2)(answer, self._dtype, shape)
        if values is None:
            said = _SERVERS_MESSAGE.search(answer[-4096:].decode("utf-8", "replace"))
            cause = f'It says: "{said[1].strip()}".' if said else "It may be overloaded."
            raise BadFileError(
                f"{served.name} gave an error, or too few values, for {self._name}. {cause} If "
                "the dataset has moved on, open it again."
            )
        return values.reshape(shape)


def _values2(answer: bytes, dtype: np.dtype[Any], shape: tuple[int, ...]) -> Array | None:
    """The first array of a DAP2 answer: XDR, after the description and its length, twice."""
    _, found, data = answer.partition(b"Data:\n")
    count, skip = math.prod(shape), 8 * bool(shape)
    # XDR has nothing narrower than four bytes, save in an array of bytes.
    is_widened = dtype.itemsize == 2 or (dtype.itemsize == 1 and not shape)
    sent = np.dtype(f">{dtype.kind}{4 if is_widened else dtype.itemsize}")
    if not found or len(data) < skip + count * sent.itemsize:
        return None
    if shape and int.from_bytes(data[:4], "big") != count:
        return None
    return np.frombuffer(data, sent, count, skip).astype(dtype)


def _values4(answer: bytes, dtype: np.dtype[Any], shape: tuple[int, ...]) -> Array | None:
    """The array of a DAP4 answer: chunks with a flag byte and a length; the first describes it."""
    chunks, position, flags = [], 0, 0
    while not flags & _LAST_CHUNK:
        header = answer[position : position + 4]
        length = int.from_bytes(header[1:], "big")
        position += 4 + length
        if len(header) < 4 or header[0] & _ERROR_CHUNK or position > len(answer):
            return None
        flags = header[0]
        chunks.append(answer[position - length : position])
    data, size = b"".join(chunks[1:]), math.prod(shape) * dtype.itemsize
    if len(data) not in (size, size + 4):  # A checksum may follow.
        return None
    return np.frombuffer(
        data[:size], dtype.newbyteorder("<" if answer[0] & _LITTLE_ENDIAN else ">")
    )
