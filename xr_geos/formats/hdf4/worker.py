"""The program in which pyhdf runs, so that a file that crashes the library ends only this.

It is run by its path and imports nothing of ours, to start quickly. It reads pickled requests from
its standard input until that closes. Each answer says whether it succeeded, the result or the
cause, and whether this process should be replaced.
"""

import ctypes
import os
import pickle
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

#: numpy's type for each of HDF4's.
TYPES = {
    3: "u1",  # DFNT_UCHAR8
    4: "S1",  # DFNT_CHAR8
    5: "f4",
    6: "f8",
    20: "i1",
    21: "u1",
    22: "i2",
    23: "u2",
    24: "i4",
    25: "u4",
}
_TEXT_TYPES = (3, 4)


def header(file: Any, wanted: frozenset[str] | None, most_bytes: int) -> Any:
    """Return the global attributes, and a description of each array.

    A field that is not `wanted` has only its name. No attribute may be longer than `most_bytes`.
    """
    array_count, global_attribute_count = file.info()
    arrays = []
    for number in range(array_count):
        array = file.select(number)
        name, rank, lengths, type_code, attribute_count = array.info()
        description = {"name": name}
        may_be_coordinate = rank < 2
        if may_be_coordinate or wanted is None or name.lower() in wanted:
            description |= {
                "ref": array.ref(),
                # pyhdf gives the length of a single axis as a bare number.
                "shape": tuple(np.ravel(lengths).tolist()),
                "dtype": _dtype(type_code, name),
                "dims": tuple(array.dim(axis).info()[0] for axis in range(rank)),
                "attrs": _attributes(array, attribute_count, most_bytes),
            }
        arrays.append(description)
        array.endaccess()
    return _attributes(file, global_attribute_count, most_bytes), arrays


def slab(file: Any, number: int, slices: tuple[slice, ...]) -> Any:
    """Read the values in ascending `slices` of the array at position `number`."""
    starts = [int(axis.start) for axis in slices]
    counts = [len(range(axis.start, axis.stop, axis.step)) for axis in slices]
    steps = [int(axis.step) for axis in slices]
    return file.select(number).get(starts, counts, steps)


def _dtype(code: int, name: str) -> str:
    if code not in TYPES:
        raise ValueError(f"{name} has the unknown number type {code}")
    return TYPES[code]


def _attributes(owner: Any, count: int, most_bytes: int) -> dict[str, Any]:
    """Read the attributes of a file or an array: text as bytes, and numbers as arrays."""
    from pyhdf import hdfext

    attrs = {}
    for number in range(count):
        name, code, length = owner.attr(number).info()
        dtype = np.dtype(_dtype(code, name))
        size = length * dtype.itemsize
        if not 0 <= size <= most_bytes:
            raise ValueError(f"the attribute {name} declares {size:,} bytes")
        # pyhdf's own getter drops the type, and makes a call for each letter of a long text.
        buffer = hdfext.array_byte(size + 1)
        if size and hdfext.SDreadattr(owner._id, number, buffer) < 0:
            raise ValueError(f"the attribute {name} cannot be read")
        data = ctypes.string_at(int(buffer.this), size)
        attrs[name] = data if code in _TEXT_TYPES else np.frombuffer(data, dtype)
    return attrs


_ACTIONS: dict[str, Callable[..., Any]] = {"header": header, "slab": slab}


def _answer(action: str, path: str, arguments: tuple[Any, ...]) -> Any:
    """Open the file at `path`, run one action on it, and close it."""
    from pyhdf.SD import SD

    # The library takes only short paths, and on Windows only ASCII ones.
    folder, name = os.path.split(path)
    os.chdir(folder)
    try:
        file = SD(name)
        result = _ACTIONS[action](file, *arguments)
        file.end()
        return result
    finally:
        os.chdir(sys.prefix)  # Windows cannot remove a folder while a process is in it.


def _free_descriptor() -> int:
    """Return the lowest unused file descriptor. It changes if a file is left open."""
    descriptor = os.dup(0)
    os.close(descriptor)
    return descriptor


def _serve() -> None:
    """Load pyhdf from the import path that is sent first, and then answer each request."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever the library prints must not pass for an answer.
    if sys.platform != "win32":
        import resource

        # A crash must not leave a core file beside the user's data.
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))

    def send(result: Any, *, succeeded: bool, is_spent: bool) -> None:
        pickle.dump((succeeded, result, is_spent), answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()

    requests = sys.stdin.buffer
    sys.path[:] = pickle.load(requests)
    try:
        import pyhdf.SD  # noqa: F401
    except ImportError as error:
        send(str(error), succeeded=False, is_spent=True)
        return
    send(None, succeeded=True, is_spent=False)

    while True:
        try:
            request = pickle.load(requests)
        except EOFError:
            return
        free_before = _free_descriptor()
        try:
            result = _answer(*request)
        except Exception as error:
            send(str(error) or type(error).__name__, succeeded=False, is_spent=True)
        else:
            # After some damage the library keeps a file open, and would serve it again in place of
            # the next one of that name.
            send(result, succeeded=True, is_spent=_free_descriptor() != free_before)


if __name__ == "__main__":
    _serve()
