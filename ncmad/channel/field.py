"""Finite fields up to GF(256), as tables.

Elements are galois's integers. fields.json holds the powers of each field's primitive element as
galois computes them (tools/field_tables.py), because importing galois would cost every daemon
seconds at start-up and a writable JIT cache.
"""

import json
from functools import cache, cached_property
from importlib.resources import files

import numpy as np

from ncmad.arrays import Bytes
from ncmad.errors import InputError


class Field:
    """GF(order). Tables are 256 wide whatever the order, so any byte is a safe index."""

    def __init__(self, order: int, powers: Bytes) -> None:
        self.order = order
        self.characteristic = next(p for p in range(2, order + 1) if order % p == 0)
        symbol_bits = order.bit_length() - 1
        self._symbol_bits = symbol_bits
        # Message bits in each byte of a packet: symbols that tile a byte are packed into it.
        self.bits = 8 if order in (2, 4, 16, 256) else symbol_bits
        logs = np.arange(order - 1)
        self.multiply: Bytes = np.zeros((256, 256), np.uint8)
        self.multiply[np.ix_(powers, powers)] = powers[(logs[:, None] + logs) % (order - 1)]
        self.invert: Bytes = np.zeros(256, np.uint8)
        self.invert[powers] = powers[-logs % (order - 1)]
        self.negate: Bytes = self.multiply[self.characteristic - 1].copy()
        self.add: Bytes = np.zeros((256, 256), np.uint8)
        elements, place = np.arange(order), 1
        while place < order:
            digits = elements // place
            total = (digits[:, None] + digits) % self.characteristic * place
            self.add[:order, :order] += total.astype(np.uint8)
            place *= self.characteristic

    @cached_property
    def scale(self) -> Bytes:
        """scale[c, b]: the packet byte b times the element c."""
        if self.bits < 8:
            return self.multiply
        table = np.zeros((256, 256), np.uint8)
        for shift in range(0, 8, self._symbol_bits):
            table |= self.multiply[:, (np.arange(256) >> shift) % self.order] << np.uint8(shift)
        return table

    def message_bytes(self, packet_size: int) -> int:
        """How many bytes of a message one packet carries."""
        return packet_size * self.bits // 8

    def to_symbols(self, message: Bytes, packet_size: int) -> Bytes:
        """Rows of `message_bytes` as packets."""
        if self.bits == 8:
            return message
        bits = np.unpackbits(message, axis=1, count=packet_size * self.bits, bitorder="little")
        grouped = bits.reshape(len(message), packet_size, self.bits)
        symbols = np.zeros((len(message), packet_size), np.uint8)
        for bit in range(self.bits):
            symbols |= grouped[:, :, bit] << np.uint8(bit)
        return symbols

    def from_symbols(self, packets: Bytes) -> Bytes:
        if self.bits == 8:
            return packets
        bits = np.empty((*packets.shape, self.bits), np.uint8)
        for bit in range(self.bits):
            bits[:, :, bit] = (packets >> np.uint8(bit)) & np.uint8(1)
        kept = bits.reshape(len(packets), -1)[:, : 8 * self.message_bytes(packets.shape[1])]
        return np.packbits(kept, axis=1, bitorder="little")


@cache
def _shipped_powers() -> dict[str, str]:
    powers: dict[str, str] = json.loads(files(__package__).joinpath("fields.json").read_text())
    return powers


def is_field(order: int) -> bool:
    return str(order) in _shipped_powers()


@cache
def field_of(order: int) -> Field:
    if not is_field(order):
        raise InputError(f"field {order!r} is not a prime power from 2 to 256")
    return Field(order, np.frombuffer(bytes.fromhex(_shipped_powers()[str(order)]), np.uint8))
