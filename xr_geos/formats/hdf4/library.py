"""Calls to the HDF4 library, made in a child process.

The library trusts what a header says, so a damaged one can crash it or make it loop; and it is not
safe under threads. One child serves this process, a request at a time, and holds no file open
between requests.
"""

import atexit
import contextlib
import importlib.util
import os
import pickle
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from typing import Any

from xr_geos.common.extras import require
from xr_geos.common.threads import fork_safe_lock
from xr_geos.errors import FileAccessError, MissingDependencyError
from xr_geos.sources.bad_files import changed, damaged
from xr_geos.sources.files import Source

#: How long the library may take over a request, beside a second for each `_SLOWEST_RATE` bytes.
PATIENCE_SECONDS = 60.0
_SLOWEST_RATE = 2**20
_STARTUP_SECONDS = 300
_COPY_BYTES = 2**24
# The library cannot open a file with a much longer name.
_LONGEST_NAME = 200

_LOCK = fork_safe_lock()
# By the process that started each: a fork inherits its parent's, and must leave it alone.
_workers: dict[int, "_Worker"] = {}


class _Worker:
    """A child process that runs worker.py."""

    def __init__(self) -> None:
        program = os.path.join(os.path.dirname(__file__), "worker.py")
        # -P keeps this folder off the child's path, where our modules could hide others.
        self._process = subprocess.Popen(
            [sys.executable, "-P", program],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            # The child does no arithmetic, so numpy need not start a pool of threads.
            env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
        )
        #: Whether the library, or the pipe to it, may have been left in a bad state.
        self.is_spent = False

    def exchange(self, request: Any, seconds: float) -> tuple[bool, Any]:
        """Send a request, and kill the child if it has not answered within `seconds`.

        Return whether it succeeded, and the result or else the cause of the failure.
        """
        process = self._process
        assert process.stdin is not None
        assert process.stdout is not None
        watchdog = threading.Timer(seconds, process.kill)
        watchdog.daemon = True
        with contextlib.suppress(RuntimeError):  # No new thread while the interpreter exits.
            watchdog.start()
        # This stands unless a whole answer comes and says otherwise, even after Ctrl-C.
        self.is_spent = True
        try:
            pickle.dump(request, process.stdin)
            process.stdin.flush()
            succeeded, result, self.is_spent = pickle.load(process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            return False, "it crashed or did not finish"
        finally:
            watchdog.cancel()
            if self.is_spent:
                self.stop()
        return succeeded, result

    def stop(self) -> None:
        self._process.kill()
        # Leaving the `with` closes the pipes, and waits for the child to end.
        with contextlib.suppress(OSError), self._process:
            pass


def require_pyhdf() -> None:
    """Give the install command if pyhdf is absent, without loading the library here."""
    if importlib.util.find_spec("pyhdf") is None:
        require("pyhdf", extra="hdf4", purpose="Reading HDF4 files")


def call(source: Source, action: str, *arguments: Any) -> Any:
    """Run the function `action` of worker.py, "header" or "slab", on the file in the child."""
    seconds = PATIENCE_SECONDS + source.size / _SLOWEST_RATE
    with _on_disk(source) as path, _LOCK:
        # An earlier file may have upset the library, so only a fresh one's failure counts.
        attempts = 2 if _usable_worker() else 1
        for _ in range(attempts):
            worker = _usable_worker() or _start_worker()
            succeeded, result = worker.exchange((action, path, arguments), seconds)
            if succeeded:
                break
    if not source.is_current():
        raise changed(source.name)
    if not succeeded:
        raise damaged(source.name, f"the HDF4 library could not read it ({result})")
    return result


def _usable_worker() -> _Worker | None:
    """Return this process's child, if it has one that can take another request."""
    worker = _workers.get(os.getpid())
    if worker is None or worker.is_spent:
        return None
    return worker


def _start_worker() -> _Worker:
    """Replace this process's child with a new one, and wait until that has loaded pyhdf."""
    _stop_worker()
    try:
        worker = _Worker()
    except OSError as error:
        raise FileAccessError(
            f"Reading HDF4 needs a child process, and {sys.executable} did not start: {error}."
        ) from error
    _workers[os.getpid()] = worker
    # The child must find the same pyhdf as we would, from whatever folder it is in.
    import_path = [os.path.abspath(folder) for folder in sys.path]
    is_ready, cause = worker.exchange(import_path, _STARTUP_SECONDS)
    if not is_ready:
        raise MissingDependencyError(
            f"Reading HDF4 files needs the package pyhdf, which did not load ({cause}).",
            advice=['Install it with: pip install "xr-geos[hdf4]"'],
        )
    return worker


@atexit.register
def _stop_worker() -> None:
    worker = _workers.pop(os.getpid(), None)
    if worker is not None:
        worker.stop()


@contextlib.contextmanager
def _on_disk(source: Source) -> Iterator[str]:
    """Give a path that the library can open: the file's own, or that of a temporary copy."""
    path = source.local_path()
    name = os.path.basename(path or "")
    if path and name.isascii() and len(name) < _LONGEST_NAME:
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="xr-geos-") as folder:
        yield _copy_into(folder, source)


def _copy_into(folder: str, source: Source) -> str:
    """Copy the file into `folder`, a block at a time, and return the copy's path."""
    path = os.path.join(folder, "granule.hdf")
    with open(path, "wb") as file:
        for offset in range(0, source.size, _COPY_BYTES):
            length = min(_COPY_BYTES, source.size - offset)
            (block,) = source.read_ranges([(offset, length)])
            try:
                file.write(block)
            except OSError as error:
                raise FileAccessError(
                    f"{source.name} could not be copied to {folder} for the HDF4 library: "
                    f"{error.strerror}.",
                    advice=["Make room there, or set TMPDIR."],
                ) from error
    return path
