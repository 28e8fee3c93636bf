"""Reads OPeNDAP datasets, in DAP2 (the GrADS server, Hyrax) and DAP4 (Earthdata's cloud service).

pydap parses the descriptions. The requests are ours, so that logins, retries and limits
are the same as for files, and the values are taken from the answers here, so that a short answer
is always an error.
"""

import math
import re
import zlib
from contextlib import suppress
from typing import Any, NamedTuple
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
from xr_geos.sources.web.transport import TransientFault, with_retries

# Servers refuse, or time out on, much larger answers.
_MOST_ANSWER_BYTES = 2**26
# A transient fault must not leave a server being asked for a few values at a time.
_FEWEST_VALUES = 64
# An error's text, as DAP2 (`message = "..."`) and DAP4 (`<Message>...`) give it.
_SERVERS_MESSAGE = re.compile(r'message\s*(?:=\s*"|>)([^"<]{1,300})', re.IGNORECASE)
# What pydap adds to the attributes for its own use.
_PYDAP_ATTRS = ("Maps", "path", "dims")
_FIRST_VALUE = (slice(0, 1, 1),)

# A DAP4 answer is a series of chunks (DAP4 specification, volume 1, "Chunked Data
# Representation"). Each starts with a byte of these flags and three bytes of length.
_CHUNK_PREFIX_BYTES = 4
_LAST_CHUNK = 0x01
_ERROR_CHUNK = 0x02
_LITTLE_ENDIAN = 0x04
_CHECKSUM_BYTES = 4

# pydap's parsers call ast.literal_eval, which on Python 3.11 can fail in two threads at once.
_PARSING = fork_safe_lock()


class _DapDescription(NamedTuple):
    global_attrs: dict[str, Any]
    #: pydap's description of each array, by name.
    arrays: dict[str, Any]
    attrs_by_array: dict[str, dict[str, Any]]


def open_dap(served: DapDataset) -> RawFile:
    """Read the description of a served dataset. Only its arrays of numbers become variables."""
    description = _describe(served)
    variables = {}
    for name, array in description.arrays.items():
        shape = tuple(array.shape)
        dtype = np.dtype(array.dtype).newbyteorder("=")
        dims = tuple(dim.lstrip("/") for dim in array.dims)
        if dtype.kind not in "iuf" or len(dims) != len(shape):
            continue
        check_limit(served.name, "a dimension length", max(shape, default=0), MAX_DIMENSION_LENGTH)
        attrs = _as_in_a_file(description.attrs_by_array.get(name, {}), dtype)
        variables[name] = RawVariable(dims, shape, dtype, attrs, DapStorage(served, name, dtype))
    if served.may_move:
        _watch_first_time(served, variables)
    global_attrs = _as_in_a_file(description.global_attrs, None)
    return RawFile(served.name, global_attrs, variables, tuple(variables))


def _watch_first_time(served: DapDataset, variables: dict[str, RawVariable]) -> None:
    """Make each read check the first time, for an address such as the latest forecast's."""
    time = variables.get("time")
    if time is None or time.dims != ("time",) or time.shape[0] == 0:
        return
    time_storage = DapStorage(served, "time", time.dtype)
    first_time = _FirstTime(time_storage, time_storage.read_slab(_FIRST_VALUE))
    for variable in variables.values():
        if "time" in variable.dims and isinstance(variable.storage, DapStorage):
            variable.storage.first_time = first_time


def _describe(served: DapDataset) -> _DapDescription:
    require("pydap", extra="opendap", purpose="Reading OPeNDAP")
    try:
        return _describe_dap4(served) if served.is_dap4 else _describe_dap2(served)
    except GeosError:
        raise
    except Exception as error:  # pydap's parsers raise plain Exception.
        raise BadFileError(
            f"{served.name} is not an OPeNDAP dataset: its description cannot be read.",
            advice=["Check the address, and leave off any suffix such as .html, .dds or .info."],
        ) from error


def _describe_dap2(served: DapDataset) -> _DapDescription:
    """Parse the two documents of DAP2: the DDS lists the arrays, and the DAS their attributes."""
    from pydap.parsers.das import parse_das
    from pydap.parsers.dds import dds_to_dataset

    with _PARSING:
        dataset = dds_to_dataset(served.describe())
    das = served.ask(".das").decode("utf-8", "replace")
    with _PARSING:
        tables = parse_das(das)
    # Global attributes stand loose, or in a table with a name like NC_GLOBAL.
    global_attrs = {key: value for key, value in tables.items() if not isinstance(value, dict)}
    for name, table in tables.items():
        if name.upper().endswith("_GLOBAL"):
            global_attrs |= table

    arrays = {}
    for child in dataset.children():
        # A grid holds an array of its own name, and copies of its coordinates. Those are asked for
        # by their own names, so they count only where the dataset also lists them alone.
        members = child.children() if type(child).__name__ == "GridType" else [child]
        for member in members:
            if _is_array(member) and member.name == child.name:
                arrays[member.name] = member
    return _DapDescription(global_attrs, arrays, tables)


def _describe_dap4(served: DapDataset) -> _DapDescription:
    """Parse the one document of DAP4, the DMR."""
    from pydap.parsers.dmr import dmr_to_dataset

    with _PARSING:
        dataset = dmr_to_dataset(served.describe())
    arrays = {child.name: child for child in dataset.children() if _is_array(child)}
    attrs_by_array = {name: array.attributes for name, array in arrays.items()}
    return _DapDescription(dict(dataset.attributes), arrays, attrs_by_array)


def _is_array(pydap_object: Any) -> bool:
    return type(pydap_object).__name__ == "BaseType"


def _as_in_a_file(attrs: dict[str, Any], dtype: np.dtype[Any] | None) -> dict[str, Any]:
    """Convert pydap's attributes, of a variable of `dtype`, to what a file would give."""
    converted: dict[str, Any] = {}
    for key, value in attrs.items():
        if key in _PYDAP_ATTRS or value is None or isinstance(value, dict):
            continue
        array = np.asarray(value)
        if isinstance(value, str):
            converted[key] = value
        elif array.dtype.kind not in "iuf":
            converted[key] = "\n".join(map(str, array.ravel()))
        elif array.dtype.kind == "f" and dtype == np.float32:
            # pydap makes every float a double, and a fill value would then match no value.
            converted[key] = array.astype("f4")[()]
        else:
            converted[key] = array[()]
    return converted


class _FirstTime(NamedTuple):
    """A dataset's first time when it was opened. If that changes, the dataset was replaced."""

    storage: "DapStorage"
    value: Array

    def has_changed(self) -> bool:
        return not np.array_equal(self.storage.read_slab(_FIRST_VALUE), self.value)


class DapStorage(SlabStorage):
    """Asks a server for the values of one array, in requests as large as it will answer."""

    def __init__(self, served: DapDataset, name: str, dtype: np.dtype[Any]) -> None:
        self._served = served
        self._name = name
        self._dtype = dtype
        #: Set where the dataset may be replaced by another at the same address.
        self.first_time: _FirstTime | None = None

    @property
    def most_values(self) -> int:
        """The most values that one request asks for."""
        return min(self._served.most_values, _MOST_ANSWER_BYTES // self._dtype.itemsize)

    def read_slab(self, slices: tuple[slice, ...]) -> Array:
        return self._read([range(axis.start, axis.stop, axis.step) for axis in slices])

    def _read(self, spans: list[range]) -> Array:
        served = self._served
        count = math.prod(map(len, spans))
        if count > self.most_values:
            return self._read_in_halves(spans)
        try:
            values = self._ask(spans)
        except (BadFileError, NetworkError):
            if count == 1:
                raise
            # Servers set limits of their own. If one value comes, the request was too long, and
            # later ones are kept shorter.
            self._ask([span[:1] for span in spans])
            lower_limit = max(count * 2 // 3, _FEWEST_VALUES)
            served.most_values = min(served.most_values, lower_limit)
            return self._read_in_halves(spans)
        if self.first_time and self.first_time.has_changed():
            raise changed(served.name)
        return values

    def _read_in_halves(self, spans: list[range]) -> Array:
        """Split the first axis that has more than one position, and read each half."""
        axis = next(axis for axis, span in enumerate(spans) if len(span) > 1)
        whole = spans[axis]
        middle = len(whole) // 2
        slabs = []
        for half in (whole[:middle], whole[middle:]):
            slabs.append(self._read([*spans[:axis], half, *spans[axis + 1 :]]))
        return np.concatenate(slabs, axis)

    def _ask(self, spans: list[range]) -> Array:
        """Make one request, first finding out how the server wants its brackets.

        Some DAP2 servers take them only percent-encoded, and others only as they are.
        """
        served = self._served
        if served.keeps_brackets is None and spans and not served.is_dap4:
            for keeps_brackets in (False, True):
                with suppress(BadFileError, UnexpectedStatusError):
                    values = self._request(spans, keeps_brackets)
                    served.keeps_brackets = keeps_brackets
                    return values
        return self._request(spans, bool(served.keeps_brackets))

    def _request(self, spans: list[range], keeps_brackets: bool) -> Array:
        served = self._served
        shape = tuple(map(len, spans))
        # In DAP, a range includes its last position.
        ranges = "".join(f"[{span[0]}:{span.step}:{span[-1]}]" for span in spans)
        constraint = quote(self._name) + ranges
        if served.is_dap4:
            suffix = f".dap?dap4.ce=/{constraint}&dap4.checksum=true"
            take_values = _dap4_values
        else:
            suffix = f".dods?{constraint}"
            take_values = _dap2_values

        def attempt() -> Array:
            answer = served.ask(suffix, keeps_brackets=keeps_brackets)
            values = take_values(answer, self._dtype, shape)
            if values is None:
                raise self._bad_answer(answer)
            return values.reshape(shape)

        # `ask` has retries of its own. These are for values that fail their checksum.
        return with_retries(f"{self._name} of {served.name}", attempt)

    def _bad_answer(self, answer: bytes) -> BadFileError:
        # A server that fails part of the way through puts its message after the values.
        message = _SERVERS_MESSAGE.search(answer[-4096:].decode("utf-8", "replace"))
        cause = f'It says: "{message[1].strip()}".' if message else "It may be overloaded."
        return BadFileError(
            f"{self._served.name} gave an error, or too few values, for {self._name}. {cause}",
            advice=["If the dataset has moved on, open it again."],
        )


def _dap2_values(answer: bytes, dtype: np.dtype[Any], shape: tuple[int, ...]) -> Array | None:
    """Take the first array from a DAP2 answer, or return None if it is not all there.

    After the description comes the line "Data:", the array's length twice, and its values in XDR.
    A scalar has no lengths.
    """
    _, separator, data = answer.partition(b"Data:\n")
    count = math.prod(shape)
    values_at = 8 if shape else 0
    # XDR has nothing narrower than four bytes, save in an array of bytes.
    is_widened = dtype.itemsize == 2 or (dtype.itemsize == 1 and not shape)
    sent_bytes = 4 if is_widened else dtype.itemsize
    if not separator or len(data) < values_at + count * sent_bytes:
        return None
    if shape and int.from_bytes(data[:4], "big") != count:
        return None
    return np.frombuffer(data, f">{dtype.kind}{sent_bytes}", count, values_at).astype(dtype)


def _dap4_values(answer: bytes, dtype: np.dtype[Any], shape: tuple[int, ...]) -> Array | None:
    """Take the array from a DAP4 answer, or return None if it is not all there.

    Raise `TransientFault` if it does not match the CRC-32 that follows it. A server may send none.
    """
    chunks = []
    at = 0
    is_last = False
    while not is_last:
        prefix = answer[at : at + _CHUNK_PREFIX_BYTES]
        if len(prefix) < _CHUNK_PREFIX_BYTES:
            return None
        flags = prefix[0]
        start = at + _CHUNK_PREFIX_BYTES
        at = start + int.from_bytes(prefix[1:], "big")
        if flags & _ERROR_CHUNK or at > len(answer):
            return None
        chunks.append(answer[start:at])
        is_last = bool(flags & _LAST_CHUNK)
    # The first chunk is a description, and its flags give the byte order of the rest.
    data = b"".join(chunks[1:])
    size = math.prod(shape) * dtype.itemsize
    is_little_endian = bool(answer[0] & _LITTLE_ENDIAN)
    if len(data) == size + _CHECKSUM_BYTES:
        if not _ends_in_its_checksum(data, is_little_endian):
            raise TransientFault("the values were damaged, and do not match their checksum")
    elif len(data) != size:
        return None
    elif size > _CHECKSUM_BYTES and _ends_in_its_checksum(data, is_little_endian):
        return None  # Four bytes are lacking, and the checksum must not pass for them.
    sent = dtype.newbyteorder("<" if is_little_endian else ">")
    return np.frombuffer(data[:size], sent)


def _ends_in_its_checksum(data: bytes, is_little_endian: bool) -> bool:
    stated = int.from_bytes(data[-_CHECKSUM_BYTES:], "little" if is_little_endian else "big")
    return zlib.crc32(memoryview(data)[:-_CHECKSUM_BYTES]) == stated
