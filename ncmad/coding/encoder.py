"""The encoder: the precode once, then any number of LT-coded packets."""

from collections.abc import Callable, Sequence

import numpy as np

from ncmad.arrays import Bytes
from ncmad.channel.field import field_of
from ncmad.coding import buffers
from ncmad.coding.arguments import Whole, refusal, whole
from ncmad.coding.block import BlockCode, graph_of, precode_of
from ncmad.coding.packets import BytesLike, message_bytes
from ncmad.coding.program import arithmetic
from ncmad.errors import InputError
from ncmad.limits import DEFAULT_PACKET_SIZE, MAX_PACKET_SIZE, MIN_PACKET_SIZE


def check_packet_size(size: object) -> int:
    return whole("packet_size", size, MIN_PACKET_SIZE, MAX_PACKET_SIZE)


def _joined(message: object, per_packet: int) -> BytesLike:
    if not isinstance(message, list | tuple):
        return message_bytes("message", message)
    parts = [bytes(message_bytes("each packet of message", part)) for part in message]
    for index, part in enumerate(parts, 1):
        if len(part) > per_packet or (len(part) < per_packet and index < len(parts)):
            raise InputError(
                f"message must be packets of {per_packet} bytes, of which only the last may be "
                f"shorter, but one has {len(part)}"
            )
    return b"".join(parts)


def _check_room(out: object, count: int, width: int) -> None:
    if not (
        isinstance(out, np.ndarray)
        and out.dtype == np.uint8
        and out.shape[1:] == (width,)
        and len(out) >= count
        and out.flags.writeable
        and (not count or (out.strides[1] == 1 and (count == 1 or abs(out.strides[0]) >= width)))
    ):
        rule = f"a writable uint8 array with {count} contiguous rows of {width} bytes"
        raise refusal("out", rule, out)


class Encoder:
    """Encodes one block. A message, whole or as a list of packets, is padded with zeros."""

    def __init__(
        self,
        code: BlockCode,
        message: BytesLike | Sequence[BytesLike],
        packet_size: Whole = DEFAULT_PACKET_SIZE,
    ) -> None:
        if not isinstance(code, BlockCode):
            raise refusal("code", "one of the BlockCodes that block_codes gives", code)
        field, packet_size = field_of(code.field), check_packet_size(packet_size)
        per_packet = field.message_bytes(packet_size)
        data = np.frombuffer(_joined(message, per_packet), np.uint8)
        if len(data) > code.k * per_packet:
            raise InputError(
                f"message has {len(data)} bytes, but {code.k} packets hold {code.k * per_packet}"
            )
        self._precode(code, data, buffers.table(code.inputs, packet_size))

    def _precode(self, code: BlockCode, data: Bytes, inputs: Bytes) -> None:
        self._arithmetic, self._graph, self._inputs = arithmetic(code.field), graph_of(code), inputs
        if (field := field_of(code.field)).bits < 8:
            per_packet = field.message_bytes(packet_size := inputs.shape[1])
            padded = np.zeros((code.k, per_packet), np.uint8)
            padded.reshape(-1)[: len(data)] = data
            data = field.to_symbols(padded, packet_size).reshape(-1)
        precode_of(code).fill(self._inputs, data)

    def packets(self, first: Whole, count: Whole, out: Bytes | None = None) -> Bytes:
        """Coded packets `first` to `first + count - 1`, one per row, written to `out` if given."""
        first, count = whole("first", first), whole("count", count)
        if first + count >= 1 << 32:
            raise InputError(f"first + count must be below 2^32, not {first} + {count}")
        if out is None:
            out = buffers.table(count, self._inputs.shape[1])
        else:
            _check_room(out, count, self._inputs.shape[1])
        if count:
            self._graph.encode(self._arithmetic, first, count, self._inputs, out)
        return out


class ReadingEncoder(Encoder):
    """Spares a copy: `read` gives the message, and may put it into the room that it is offered."""

    def __init__(
        self, code: BlockCode, size: int, read: Callable[[Bytes | None], Bytes], packet_size: int
    ) -> None:
        inputs = buffers.table(code.inputs, packet_size)
        room = inputs[code.sparse : code.sparse + code.k].reshape(-1)
        # Whoever keeps a message in the room keeps the whole table.
        suits = field_of(code.field).bits == 8 and 2 * size >= inputs.size
        self.message = read(room if suits else None)
        self._precode(code, self.message, inputs)
