"""Locks that a fork cannot leave held."""

import os
import threading


def fork_safe_lock() -> "threading.RLock":
    """A lock for the life of the process. A fork waits for it, so the child finds it free."""
    lock = threading.RLock()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )
    return lock


#: Held around every call into the netCDF library, which is not safe under threads.
NETCDF_LOCK = fork_safe_lock()
