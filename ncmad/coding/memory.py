"""The memory of the inactivation decoder, so that a block that cannot fit is refused at once.

Every input packet has a form with a symbol for each inactivation. How many of those there will be
shows only while decoding, so the estimate takes their limit.
"""

from collections.abc import Sequence

from ncmad.errors import InputError
from ncmad.limits import MAX_DECODING_BYTES, MAX_INACTIVATIONS, MAX_INACTIVATIONS_NONBINARY

# For each message packet, with the automatic codes: its share of the parities, and the graph and
# the log of steps.
_INPUTS, _GRAPH_BYTES = 1.02, 900
# A simulation holds the message, the encoder's inputs, coded and output packets, and the decoder's.
_PAYLOAD_COPIES = 8


def inactivation_limit(order: int) -> int:
    return MAX_INACTIVATIONS if order == 2 else MAX_INACTIVATIONS_NONBINARY


def decoding_bytes(ks: Sequence[int], order: int, simulated_size: int = 0) -> int:
    """`simulated_size` is the packet size, if all ends hold their payloads in this process."""
    form = MAX_INACTIVATIONS // 8 if order == 2 else MAX_INACTIVATIONS_NONBINARY
    return sum(ks) * (int(_INPUTS * form) + _GRAPH_BYTES + _PAYLOAD_COPIES * simulated_size)


ALWAYS_FITS = MAX_DECODING_BYTES // decoding_bytes([1], 256)
"""So many message packets fit in any field, unless payloads are simulated."""


def check_memory(ks: Sequence[int], order: int, simulated_size: int = 0) -> None:
    if decoding_bytes(ks, order, simulated_size) > MAX_DECODING_BYTES:
        most = MAX_DECODING_BYTES // decoding_bytes([1], order, simulated_size)
        payloads = f" with payloads of {simulated_size} bytes" * bool(simulated_size)
        raise InputError(
            f"k is too large for inactivation in 8 GB: over GF({order}){payloads}, K can be at "
            f"most {most // len(ks)} for each of {len(ks)} sources, or {most} in all; "
            "bp-ge needs less memory"
        )
