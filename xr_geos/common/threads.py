"""Threads: the pools that the whole process shares, and locks that survive a fork."""

import os
import sys
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from contextvars import ContextVar
from functools import cache
from types import FrameType
from typing import Any, Generic, TypeVar
from weakref import WeakValueDictionary

from xr_geos.errors import BadRequestError

T = TypeVar("T")

#: Threads that wait on the network. They cost no processor time, so they are not the user's count.
_NETWORK_THREADS = 128
#: The limit of open files that the numbers of threads and connections were chosen for.
_OPEN_FILES = 1024
# Past this, more threads only queue for the interpreter's lock.
_DEFAULT_CAP = 8
_DASK_RUNNERS = frozenset({"dask.local", "distributed.worker"})

_fork_locks: list["threading.RLock"] = []
_locks_in_use: "WeakValueDictionary[Hashable, threading.RLock]" = WeakValueDictionary()
_chosen_count: int | None = None
#: Set by the next Ctrl-C, and then replaced, so that later work starts uninterrupted.
_interrupted = threading.Event()
#: In a worker thread, the event that was current when its task was handed over.
_interrupt_of_task: ContextVar[threading.Event] = ContextVar("interrupt_of_task")


def fork_safe_lock() -> "threading.RLock":
    """Make a lock for the life of the process. A fork waits for it, so the child finds it free.

    A fork takes all such locks, in the order made. So a thread that holds one may take only those
    that were made later, or it could deadlock with a fork.
    """
    _fork_locks.append(threading.RLock())
    locks = tuple(_fork_locks)

    def take() -> None:
        for lock in locks:
            lock.acquire()

    def release() -> None:
        for lock in locks:
            lock.release()

    if hasattr(os, "register_at_fork"):
        # The latest handler runs first, and so before h5py's, whose own lock is taken inside ours.
        os.register_at_fork(before=take, after_in_parent=release, after_in_child=release)
    return locks[-1]


#: Held around every call into the netCDF library, which is not safe under threads.
NETCDF_LOCK = fork_safe_lock()
_LOCKS_IN_USE_LOCK = fork_safe_lock()


def lock_for(thing: Hashable) -> "threading.RLock":
    """Return the lock that all threads share for `thing`. It lasts only while it is in use."""
    # By process, since a fork must not find one held by a thread that it does not have.
    with _LOCKS_IN_USE_LOCK:
        return _locks_in_use.setdefault((os.getpid(), thing), threading.RLock())


class once(Generic[T]):
    """A property that is worked out once.

    Python 3.11's `functools.cached_property` holds one lock for all instances of a class. That
    makes threads take turns over different granules, and a fork can leave it held for good.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = self._compute(instance)
        # From now on the instance's own attribute hides this descriptor.
        vars(instance)[self._compute.__name__] = value
        return value


def set_threads(count: int | None) -> int | None:
    """Set how many threads decode values.

    Inside a dask task one thread is used whatever is set here, as dask already fills the machine.

    Parameters
    ----------
    count
        The number of threads. None restores the default: ``$XR_GEOS_THREADS``, or else the number
        of processors, up to 8.

    Returns
    -------
    int or None
        The previous setting.

    Examples
    --------
    >>> previous = xr_geos.set_threads(1)
    >>> xr_geos.set_threads(previous)
    1
    """
    global _chosen_count
    if count is not None and (not isinstance(count, int) or count < 1):
        raise BadRequestError(f"The thread count must be a whole number from 1 up, not {count!r}.")
    previous = _chosen_count
    _chosen_count = count
    return previous


def thread_count() -> int:
    """Return the count from `set_threads`, or else the environment, or else the processors."""
    if _chosen_count is not None:
        return _chosen_count
    text = os.environ.get("XR_GEOS_THREADS", "").strip()
    if text:
        if not text.isdecimal() or int(text) < 1:
            raise BadRequestError(f"XR_GEOS_THREADS={text} is not a whole number from 1 up.")
        return int(text)
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, _DEFAULT_CAP)


def usable_threads() -> int:
    """Return how many threads to decode with here. Dask fills the machine already."""
    return 1 if _inside_dask() else thread_count()


def within_file_limit(count: int) -> int:
    """Return `count` threads or connections, or fewer where few files may be open at once."""
    return max(count * _open_file_limit() // _OPEN_FILES, 1)


def _open_file_limit() -> int:
    """Return the limit, up to `_OPEN_FILES`. A lower one, such as macOS's 256, is raised first."""
    if sys.platform == "win32":  # Its sockets do not count as files.
        return _OPEN_FILES
    import resource

    present, highest = resource.getrlimit(resource.RLIMIT_NOFILE)
    if present == resource.RLIM_INFINITY or present >= _OPEN_FILES:
        return _OPEN_FILES
    wanted = _OPEN_FILES if highest == resource.RLIM_INFINITY else min(highest, _OPEN_FILES)
    if wanted > present:
        with suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, highest))
            return wanted
    return present


def run_each(work: Callable[[T], object], tasks: Sequence[T], *, network: bool = False) -> None:
    """Call `work` on every task, side by side, and raise the error of the first task that fails.

    The caller works too, and never waits for a helper that has not begun. So calls can nest, and
    any number of callers together add no more threads than one pool holds. `network` says that
    the tasks mostly wait, so that many more threads are worth having.
    """
    threads = 1
    if len(tasks) > 1:
        threads = within_file_limit(_NETWORK_THREADS) if network else usable_threads()
    if threads == 1:
        for task in tasks:
            work(task)
        return

    queue = enumerate(tasks)
    queue_lock = threading.Lock()
    # By the number of the task. Any failure stops all threads from starting another.
    failures: dict[int, BaseException] = {}

    @interruptible
    def work_through_queue() -> None:
        pause = pauser()
        while not failures:
            with queue_lock:
                entry = next(queue, None)
            if entry is None:
                return
            number, task = entry
            pause(0)  # No task is begun after Ctrl-C, however deep this call is nested.
            try:
                work(task)
            except KeyboardInterrupt:
                raise
            except BaseException as error:
                failures[number] = error

    pool = _pool(os.getpid(), threads - 1)
    helper_count = min(threads, len(tasks)) - 1
    try:
        helpers = _start_helpers(work_through_queue, pool, helper_count)
        work_through_queue()
        for helper in helpers:
            has_begun = not helper.cancel()
            if has_begun:
                helper.result()
    except KeyboardInterrupt as interrupt:
        failures[-1] = interrupt  # Numbered so that it comes before any task's error.
        # Another thread is only passing on an earlier Ctrl-C, which must not end later work.
        if threading.current_thread() is threading.main_thread():
            abandon_pauses()
    if failures:
        raise failures[min(failures)]


def interruptible(work: Callable[..., T]) -> Callable[..., T]:
    """Wrap `work` for another thread, so that any Ctrl-C from now on ends its pauses.

    That includes a pause that it starts after the Ctrl-C. See `pauser`.
    """
    interrupted = _interrupt_of_task.get(_interrupted)

    def run(*arguments: object) -> T:
        token = _interrupt_of_task.set(interrupted)
        try:
            return work(*arguments)
        finally:
            _interrupt_of_task.reset(token)

    return run


def pauser() -> Callable[[float], None]:
    """Return a `sleep` for a worker thread, which Ctrl-C in the main thread brings to an end.

    It then raises KeyboardInterrupt. So a pause of no length is a place at which to stop.
    """
    interrupted = _interrupt_of_task.get(_interrupted)

    def pause(seconds: float) -> None:
        if interrupted.wait(seconds):
            raise KeyboardInterrupt

    return pause


def abandon_pauses() -> None:
    """End the pauses of all work under way. Call it on catching a KeyboardInterrupt."""
    global _interrupted
    event = _interrupted
    _interrupted = threading.Event()
    event.set()


@cache
def pass_on_dask_interrupts() -> None:
    """Make a Ctrl-C that ends a computation on dask's threads end our work in its tasks too."""
    from dask.callbacks import Callback

    def finish(*computation: object) -> None:
        if isinstance(sys.exception(), KeyboardInterrupt):
            abandon_pauses()

    Callback(finish=finish).register()  # type: ignore[no-untyped-call]


def _start_helpers(
    work: Callable[[], None], pool: ThreadPoolExecutor, count: int
) -> list[Future[None]]:
    """Submit `work` to the pool `count` times, or as often as the pool accepts it."""
    helpers = []
    for _ in range(count):
        try:
            helpers.append(pool.submit(work))
        except RuntimeError:  # The interpreter is exiting, or has no thread to give.
            break
    return helpers


@cache
def _pool(process: int, size: int) -> ThreadPoolExecutor:
    # Keyed by process, because a fork copies a pool but not its threads.
    return ThreadPoolExecutor(size, thread_name_prefix="xr-geos")


def _inside_dask() -> bool:
    # Dask has no flag for this that holds across its schedulers, but its runner is on the stack.
    frame: FrameType | None = sys._getframe() if "dask" in sys.modules else None
    while frame is not None:
        if frame.f_globals.get("__name__") in _DASK_RUNNERS:
            return True
        frame = frame.f_back
    return False
