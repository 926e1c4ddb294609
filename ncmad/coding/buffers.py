"""Packet tables from a pool, because touching fresh pages costs more than coding them."""

import weakref
from collections import defaultdict, deque

import numpy as np

from ncmad.arrays import Bytes

_CACHE_LINE, _HUGE_PAGE = 64, 1 << 21
_SMALLEST, _LARGEST = 120_000, 1 << 27
_SPARE_BYTES_PER_SIZE = 1 << 27

_spare: defaultdict[int, deque[Bytes]] = defaultdict(deque)
_lent: dict[int, tuple[object, Bytes]] = {}


def _aligned(size: int) -> Bytes:
    """NumPy asks for huge pages from 4 MiB on, which spares faults and misses in the TLB."""
    unit = _HUGE_PAGE if size >= _HUGE_PAGE else _CACHE_LINE
    raw = np.empty(size + unit, np.uint8)
    return raw[-raw.ctypes.data % unit :][:size]


def _recycle(lease: object) -> None:
    _, storage = _lent.pop(id(lease))
    spare = _spare[len(storage)]
    if len(spare) * len(storage) < _SPARE_BYTES_PER_SIZE:
        spare.append(storage)


def table(rows: int, width: int) -> Bytes:
    """An uninitialised table, whose memory returns to the pool when its last view dies."""
    size = rows * width
    if size < _SMALLEST:
        return np.empty((rows, width), np.uint8)
    if size > _LARGEST:
        return _aligned(size).reshape(rows, width)
    capacity = 1 << (size - 1).bit_length()
    try:
        storage = _spare[capacity].pop()
    except IndexError:
        storage = _aligned(capacity)
    # Going through a memoryview makes every later view keep `owner` alive, not just `storage`.
    owner = np.frombuffer(storage.data, np.uint8, size)
    lease = weakref.ref(owner, _recycle)  # weakref.finalize takes twice as long
    _lent[id(lease)] = lease, storage
    return owner.reshape(rows, width)
