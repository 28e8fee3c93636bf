"""The program in which pyhdf runs, so that a file that crashes the library ends only this.

It is run by its path and imports nothing of ours, to start quickly. It reads pickled requests from
its standard input until that closes. Each answer says whether it succeeded, the result or the
cause, and whether this process should be replaced.
"""

import ctypes
import os
import pickle
import sys
from typing import Any

import numpy as np

#: numpy's type for each of HDF4's.
TYPES = {3: "u1", 4: "S1", 5: "f4", 6: "f8", 20: "i1", 21: "u1", 22: "i2", 23: "u2", 24: "i4"}
TYPES[25] = "u4"
_TEXT_TYPES = (3, 4)


def header(file: Any, wanted: frozenset[str] | None, most_bytes: int) -> Any:
    """The global attributes, and each array. Fields that are not `wanted` have only their names."""
    array_count, attribute_count = file.info()
    arrays = []
    for number in range(array_count):
        array = file.select(number)
        name, rank, lengths, code, count = array.info()
        entry = {"name": name}
        if rank < 2 or wanted is None or name.lower() in wanted:
            entry |= {
                "ref": array.ref(),
                "shape": tuple(np.ravel(lengths).tolist()),
                "dtype": _dtype(code, name),
                "dims": tuple(array.dim(axis).info()[0] for axis in range(rank)),
                "attrs": _attributes(array, count, most_bytes),
            }
        arrays.append(entry)
        array.endaccess()
    return _attributes(file, attribute_count, most_bytes), arrays


def slab(file: Any, number: int, slices: tuple[slice, ...]) -> Any:
    counts = [len(range(part.start, part.stop, part.step)) for part in slices]
    starts, steps = [int(part.start) for part in slices], [int(part.step) for part in slices]
    return file.select(number).get(starts, counts, steps)


def _dtype(code: int, name: str) -> str:
    if code not in TYPES:
        raise ValueError(f"{name} has the unknown number type {code}")
    return TYPES[code]


def _attributes(owner: Any, count: int, most_bytes: int) -> dict[str, Any]:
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


def _answer(action: str, path: str, arguments: tuple[Any, ...]) -> Any:
    from pyhdf.SD import SD

    # The library takes only short paths, and on Windows only ASCII ones.
    folder, name = os.path.split(path)
    os.chdir(folder)
    try:
        file = SD(name)
        result = (header if action == "header" else slab)(file, *arguments)
        file.end()
        return result
    finally:
        os.chdir(sys.prefix)


def _free_descriptor() -> int:
    descriptor = os.dup(0)
    os.close(descriptor)
    return descriptor


def _serve() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever the library prints must not pass for an answer.
    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    requests = sys.stdin.buffer
    sys.path[:] = pickle.load(requests)
    try:
        import pyhdf.SD  # noqa: F401

        outcome: tuple[bool, Any] = True, None
    except ImportError as error:
        outcome = False, str(error)
    is_spent = not outcome[0]
    while True:
        pickle.dump((*outcome, is_spent), answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()
        try:
            request = pickle.load(requests)
        except EOFError:
            return
        free = _free_descriptor()
        try:
            outcome = True, _answer(*request)
        except Exception as error:
            outcome = False, str(error) or type(error).__name__
        # After some damage the library keeps a file open, and would serve it again in place of
        # the next one of that name.
        is_spent = not outcome[0] or _free_descriptor() != free


if __name__ == "__main__":
    _serve()
