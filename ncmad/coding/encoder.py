"""The encoder: the precode once, then any number of LT-coded packets."""

import numpy as np

from ncmad.arrays import Bytes
from ncmad.channel.field import field_of
from ncmad.coding import buffers
from ncmad.coding.block import BlockCode, graph_of, precode_of
from ncmad.coding.program import Program
from ncmad.errors import InputError
from ncmad.limits import DEFAULT_PACKET_SIZE, MAX_PACKET_SIZE, MIN_PACKET_SIZE


def check_packet_size(size: int) -> int:
    if not MIN_PACKET_SIZE <= size <= MAX_PACKET_SIZE:
        raise InputError(
            f"packet size must be from {MIN_PACKET_SIZE} to {MAX_PACKET_SIZE}, not {size}"
        )
    return size


class Encoder:
    """Encodes one block. A message shorter than the block is padded with zeros."""

    def __init__(
        self, code: BlockCode, message: bytes | Bytes, packet_size: int = DEFAULT_PACKET_SIZE
    ) -> None:
        field = field_of(code.field)
        per_packet = field.message_bytes(check_packet_size(packet_size))
        data = np.frombuffer(message, np.uint8)
        if len(data) > code.k * per_packet:
            raise InputError(
                f"message has {len(data)} bytes, but {code.k} packets hold {code.k * per_packet}"
            )
        self._order = code.field
        self._graph = graph_of(code)
        self._inputs = buffers.table(code.inputs, packet_size)
        packets = self._inputs[precode_of(code).message]
        padded = packets if field.bits == 8 else buffers.table(code.k, per_packet)
        padded.reshape(-1)[: len(data)] = data
        padded.reshape(-1)[len(data) :] = 0
        if padded is not packets:
            packets[:] = field.to_symbols(padded, packet_size)
        precode_of(code).fill_parities(self._inputs)

    def packets(self, first: int, count: int, out: Bytes | None = None) -> Bytes:
        """Coded packets `first` to `first + count - 1`, one per row, written to `out` if given."""
        if not 0 <= first <= first + count < 1 << 32:
            raise InputError(f"packet numbers must be below 2^32, not {count} from {first}")
        if out is None:
            out = buffers.table(count, self._inputs.shape[1])
        program = Program.of(np.arange(count), *self._graph.neighbours(first, count))
        program.run(self._order, self._inputs, out)
        return out
