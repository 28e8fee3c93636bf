"""OPeNDAP datasets, in DAP2 (the GrADS server, Hyrax) and DAP4 (Earthdata's cloud service).

pydap parses the descriptions. The requests are ours, so that logins, retries and limits
are the same as for files, and the values are taken from the answers here, so that a short answer
is always an error.
"""

import math
from typing import Any
from urllib.parse import quote

import numpy as np

from xr_geos.common.arrays import Array
from xr_geos.common.extras import require
from xr_geos.common.threads import fork_safe_lock
from xr_geos.errors import BadFileError, GeosError
from xr_geos.formats.raw import RawFile, RawVariable, SlabStorage
from xr_geos.sources.bad_files import MAX_DIMENSION_LENGTH, changed, check_limit
from xr_geos.sources.opendap import DapDataset

# Servers refuse, or time out on, much larger answers.
_MOST_ANSWER_BYTES = 2**26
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
        dataset = dds_to_dataset(served.description)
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
        dataset = dmr_to_dataset(served.description)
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
        spans = [range(part.start, part.stop, part.step) for part in slices]
        shape = tuple(map(len, spans))
        axis = next((axis for axis, length in enumerate(shape) if length > 1), None)
        if axis is not None and math.prod(shape) * self._dtype.itemsize > _MOST_ANSWER_BYTES:
            middle = spans[axis][shape[axis] // 2]
            whole = slices[axis]
            halves = slice(whole.start, middle, whole.step), slice(middle, whole.stop, whole.step)
            parts = [self.read_slab((*slices[:axis], half, *slices[axis + 1 :])) for half in halves]
            return np.concatenate(parts, axis)

        wanted = quote(self._name + "".join(f"[{s[0]}:{s.step}:{s[-1]}]" for s in spans), safe=":")
        if self._served.is_dap4:
            values = _values4(self._served.ask(f".dap?dap4.ce=/{wanted}"), self._dtype, shape)
        else:
            values = _values2(self._served.ask(f".dods?{wanted}"), self._dtype, shape)
        if values is None:
            raise BadFileError(
                f"{self._served.name} gave an error, or too few values, for {self._name}. The "
                "server may be overloaded, or the dataset may have moved on: open it again."
            )
        if self.anchor and not np.array_equal(self.anchor[0].read_slab(_FIRST), self.anchor[1]):
            raise changed(self._served.name)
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
