"""Tunes the process's memory management for a long run of bursts."""

import ctypes
import gc
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def settle_memory() -> None:
    """Call once start-up is over."""
    gc.freeze()  # keeps full collections, which would stall the loop, short
    # Otherwise glibc returns each burst's arrays to the kernel and faults them in again, which
    # cost 7% of goodput. Other C libraries lack or ignore the call.
    with suppress(AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 1 << 24)
        mallopt(_M_TRIM_THRESHOLD, 1 << 26)
