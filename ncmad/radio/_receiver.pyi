import numpy as np
from numpy.typing import NDArray

from ncmad.arrays import Bytes

NOISE_QUANTILES: int
SOFT_LIMIT: int

def viterbi(soft: NDArray[np.int16], kernel: str) -> Bytes:
    """The likeliest frame for each row of soft bits, which are positive for 0."""

class Receiver:
    """For one thread. Gains are [slots, senders, 2 * subcarriers]: real, imaginary, real, ...

    Combinations are masks with a bit for each sender.
    """

    def __init__(
        self,
        senders: int,
        packet_size: int,
        subcarriers: int,
        key: int,
        quantiles: NDArray[np.float32],
        coupled: bool,
        cancel: bool,
        kernel: str,
    ) -> None: ...
    def receive(
        self,
        packets: Bytes,
        gains: NDArray[np.float32],
        slot: int,
        combinations: Bytes,
        payloads: Bytes,
    ) -> None:
        """Entry [i, s] gets what slot i decoded with s as its lowest sender, or combination 0."""

    def probe(
        self, packets: Bytes, gains: NDArray[np.float32], slot: int
    ) -> tuple[Bytes, NDArray[np.complex64], dict[int, NDArray[np.int16]]]:
        """One slot's frames, the samples heard, and each combination's first soft bits."""
