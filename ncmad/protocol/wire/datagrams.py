"""The layout of datagrams. A burst is an array with one datagram, or one body, in each row."""

from enum import IntEnum

import numpy as np

from ncmad.arrays import Bytes
from ncmad.coding.batches import Batches

MAGIC = b"NC"
VERSION = 1
ENCRYPTED = 0x80

PREFIX_BYTES = 8  # magic, version, kind, connection
HEADER_BYTES = 16  # the prefix and a sequence number
LABEL_BYTES = 8  # generation, packet number
MAX_DATAGRAM = 1452
FRAMING_BYTES = 42  # Ethernet, IPv4 and UDP


class DatagramKind(IntEnum):
    HANDSHAKE = 0
    CONTROL = 1
    CODED = 2
    OUTPUT = 3


def prefix(kind: DatagramKind, encrypted: bool, connection: bytes) -> bytes:
    return MAGIC + bytes([VERSION, kind | ENCRYPTED * encrypted]) + connection


def label(generation: int, number: int) -> int:
    """A body's first eight bytes, as one number."""
    return generation << 32 | number


def label_outputs(bodies: Bytes, generation: int, batches: Batches) -> None:
    """Fills in all of the output packets but their payloads."""
    labels = bodies[:, :LABEL_BYTES].view(">u4")
    labels[:, 0], labels[:, 1] = generation, batches.numbers
    bodies[:, LABEL_BYTES : LABEL_BYTES + batches.columns.shape[1]] = batches.columns


def read_outputs(bodies: Bytes, sources: int) -> Batches:
    numbers = bodies[:, 4:LABEL_BYTES].view(">u4")[:, 0].astype(np.uint32)
    payload = LABEL_BYTES + sources
    return Batches(numbers, bodies[:, LABEL_BYTES:payload], bodies[:, payload:])
