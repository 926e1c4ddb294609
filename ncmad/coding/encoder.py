"""The encoder: the precode once, then any number of LT-coded packets."""

from collections.abc import Callable, Sequence

import numpy as np

from ncmad.arrays import Bytes
from ncmad.channel.field import Field, field_of
from ncmad.coding._precode import Inputs
from ncmad.coding.arguments import Whole, refusal, whole
from ncmad.coding.block import BlockCode
from ncmad.coding.packets import BytesLike, message_bytes
from ncmad.errors import InputError
from ncmad.limits import DEFAULT_PACKET_SIZE, MAX_PACKET_SIZE, MIN_PACKET_SIZE

_BYTE = np.dtype(np.uint8)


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


def _symbols(field: Field, data: bytes | Bytes, k: int, packet_size: int) -> Bytes:
    padded = np.zeros((k, field.message_bytes(packet_size)), np.uint8)
    padded.reshape(-1)[: len(data)] = np.frombuffer(data, np.uint8)
    return field.to_symbols(padded, packet_size)


def _check_room(out: object, count: int, width: int) -> None:
    if not (
        isinstance(out, np.ndarray)
        and out.dtype == _BYTE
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
        if type(packet_size) is not int or not MIN_PACKET_SIZE <= packet_size <= MAX_PACKET_SIZE:
            packet_size = check_packet_size(packet_size)
        field = field_of(code.field)
        per_packet = packet_size if field.bits == 8 else field.message_bytes(packet_size)
        data: bytes | Bytes
        if type(message) is bytes:
            data = message
        else:
            data = np.frombuffer(_joined(message, per_packet), np.uint8)
        if len(data) > code.k * per_packet:
            raise InputError(
                f"message has {len(data)} bytes, but {code.k} packets hold {code.k * per_packet}"
            )
        self._inputs, self._packet_size = Inputs(code, packet_size), packet_size
        self._inputs.fill(data if field.bits == 8 else _symbols(field, data, code.k, packet_size))

    def packets(self, first: Whole, count: Whole, out: Bytes | None = None) -> Bytes:
        """Coded packets `first` to `first + count - 1`, one per row, written to `out` if given."""
        if type(first) is not int or type(count) is not int or first < 0 or count < 0:
            first, count = whole("first", first), whole("count", count)
        if first + count >= 1 << 32:
            raise InputError(f"first + count must be below 2^32, not {first} + {count}")
        if out is not None:
            _check_room(out, count, self._packet_size)
        return self._inputs.encode(first, count, out)


class ReadingEncoder(Encoder):
    """Spares a copy: `read` gives the message, and may put it into the room that it is offered."""

    def __init__(
        self, code: BlockCode, size: int, read: Callable[[Bytes | None], Bytes], packet_size: int
    ) -> None:
        self._inputs, self._packet_size = Inputs(code, packet_size), packet_size
        field, table = field_of(code.field), self._inputs.table
        # Whoever keeps a message in the room keeps the whole table.
        suits = field.bits == 8 and 2 * size >= table.size
        data = read(table[code.sparse : code.sparse + code.k].ravel() if suits else None)
        self._inputs.fill(data if field.bits == 8 else _symbols(field, data, code.k, packet_size))
        self.message = data
