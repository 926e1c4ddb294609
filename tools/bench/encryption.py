"""What it costs to encrypt and authenticate a datagram with each library, or to checksum it."""

from functools import partial

import numpy as np

from ncmad.protocol.wire.ciphers import LOADERS, load
from ncmad.protocol.wire.protection import protection_for
from table import alternate, compare, timed

BURST, BYTES, REPEATS = 48, 1320, 200


def nanoseconds(seal):
    """For a datagram: the mean of sending and receiving it."""
    burst = np.random.default_rng(0).integers(0, 256, (BURST, BYTES), np.uint8)

    def work():
        for _ in range(REPEATS):
            seal.close(burst)
            assert not seal.open(burst)

    return timed(work)[0] * 1e9 / (2 * BURST * REPEATS)


def encryption(_folder):
    each = {"CRC-32C": protection_for(None, b"")}
    each |= {name: library(bytes(32)) for name in LOADERS if (library := load(name))}
    *ours, peer = alternate(*(partial(nanoseconds, seal) for seal in each.values()), rounds=15)
    for name, times in zip(each, ours, strict=False):
        compare(f"protecting a datagram with {name}", times, peer, "cryptography", "ns")
