"""Tunes the process's memory and descriptors for a long run of bursts."""

import ctypes
import gc
import resource
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_MOST_OPEN_FILES = 65536


def allow_open_files() -> None:
    """The sink holds a whole group of small files open. The usual soft limit is only 1024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _MOST_OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _MOST_OPEN_FILES)
    if 0 <= soft < wanted:
        with suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def settle_memory() -> None:
    """Call once start-up is over."""
    gc.freeze()  # keeps full collections, which would stall the loop, short
    # Otherwise glibc returns each burst's arrays to the kernel and faults them in again, which
    # cost 7% of goodput. Other C libraries lack or ignore the call.
    with suppress(AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 1 << 24)
        mallopt(_M_TRIM_THRESHOLD, 1 << 26)
