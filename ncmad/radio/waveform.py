"""Packets cross y = sum of h_s x_s + noise, and whatever passes its CRC is the slot's batch.

The convolutional code is linear, so the XOR of codewords is the codeword of the XOR, and one
Viterbi decoder serves every combination of senders. A slot's result depends on its packets, its
gains, the seed and its number: not on threads, the instruction set, or the slots beside it.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ncmad.arrays import Bytes, Counts
from ncmad.errors import InputError
from ncmad.limits import MAX_PACKET_SIZE, MAX_RADIO_GAIN, MAX_RADIO_SOURCES
from ncmad.processor.choice import chosen_kernel
from ncmad.radio._receiver import NOISE_QUANTILES, Receiver

# With this many bytes of packets for each, two threads were 1.7 times as fast as one.
BYTES_WORTH_A_THREAD = 16_000


def receive(
    packets: Bytes,
    gains: NDArray[np.complexfloating[Any, Any]],
    seed: int,
    slot: int,
    coupled: bool = True,
    cancel: bool = True,
    threads: int = 1,
) -> tuple[Counts, Bytes, Bytes]:
    """Each decoded row's slot (counted from 0), column of H, and payload.

    `packets` is [senders, slots, T], and its first slot has the number `slot`. `gains` is
    [slots, senders, subcarriers], with |h|^2 = Es/N0; a sender whose gains are all 0 is silent.
    A slot's rows are adjacent and in reduced echelon form, so a packet that can be clean is.
    """
    _check(packets, gains)
    senders, slots, size = packets.shape
    parts = interleaved(gains)
    combinations = np.empty((slots, senders), np.uint8)
    payloads = np.empty((slots, senders, size), np.uint8)
    shares = max(1, min(threads, slots, packets.size // BYTES_WORTH_A_THREAD))

    def work(share: int) -> None:
        span = slice(slots * share // shares, slots * (share + 1) // shares)
        receiver(senders, size, gains.shape[2], seed, coupled, cancel).receive(
            packets[:, span], parts[span], slot + span.start, combinations[span], payloads[span]
        )

    if shares == 1:
        work(0)
    else:
        with ThreadPoolExecutor(shares - 1, "radio") as pool:
            others = pool.map(work, range(1, shares))
            work(0)
            list(others)
    rows = np.nonzero(combinations)
    columns = np.unpackbits(combinations[rows][:, None], axis=1, count=senders, bitorder="little")
    return rows[0], columns, payloads[rows]


def receiver(
    senders: int, size: int, subcarriers: int, seed: int, coupled: bool, cancel: bool
) -> Receiver:
    key = int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])
    kernel = chosen_kernel()
    return Receiver(senders, size, subcarriers, key, _noise_quantiles(), coupled, cancel, kernel)


def interleaved(gains: NDArray[np.complexfloating[Any, Any]]) -> NDArray[np.float32]:
    """The gains' parts, in the order in which coded bits visit the subcarriers.

    Neighbouring subcarriers fade together. A stride near the golden section keeps any few
    successive bits far apart.
    """
    count = gains.shape[2]
    stride = round(count * (3 - math.sqrt(5)) / 2)
    while math.gcd(stride, count) != 1:
        stride += 1
    order = np.arange(count) * stride % count
    return np.ascontiguousarray(gains[:, :, order], np.complex64).view(np.float32)


@cache
def _noise_quantiles() -> NDArray[np.float32]:
    """Quantiles of the real or imaginary part of complex Gaussian noise with unit power."""
    quantile = NormalDist(sigma=math.sqrt(0.5)).inv_cdf
    lower = [quantile((rank + 0.5) / NOISE_QUANTILES) for rank in range(NOISE_QUANTILES // 2)]
    half = np.array(lower, np.float32)
    return np.concatenate([half, -half[::-1]])


def _check(packets: Bytes, gains: NDArray[np.complexfloating[Any, Any]]) -> None:
    if packets.ndim != 3 or packets.dtype != np.uint8:
        raise InputError(
            f"packets must be bytes, senders x slots x size, not {packets.dtype} {packets.shape}"
        )
    senders, slots, size = packets.shape
    if not 1 <= senders <= MAX_RADIO_SOURCES:
        raise InputError(f"a radio has 1 to {MAX_RADIO_SOURCES} senders, not {senders}")
    if not 1 <= size <= MAX_PACKET_SIZE:
        raise InputError(f"a radio's packets have 1 to {MAX_PACKET_SIZE} bytes, not {size}")
    if gains.ndim != 3 or gains.shape[:2] != (slots, senders) or not gains.shape[2]:
        raise InputError(
            f"gains must be {slots} slots x {senders} senders x subcarriers, not {gains.shape}"
        )
    if not (largest := np.abs(gains).max(initial=0)) <= MAX_RADIO_GAIN:
        raise InputError(f"a gain's magnitude must be at most {MAX_RADIO_GAIN:g}, not {largest:g}")
