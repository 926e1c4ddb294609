"""The layout of datagrams. A burst is an array with one datagram, or one body, in each row."""

from enum import IntEnum

MAGIC = b"NC"
VERSION = 1
ENCRYPTED = 0x80

PREFIX_BYTES = 8  # magic, version, kind, connection
HEADER_BYTES = 16  # the prefix and a sequence number
LABEL_BYTES = 8  # a coded packet's block and number, or an output packet's slot
MAX_DATAGRAM = 1452
BASE_DATAGRAM = 548  # fits an MTU of 576, the size that every IPv4 host must take
FRAMING_BYTES = 42  # Ethernet, IPv4 and UDP


class DatagramKind(IntEnum):
    HANDSHAKE = 0
    CONTROL = 1
    CODED = 2
    OUTPUT = 3
    RETURN = 4


def prefix(kind: DatagramKind, encrypted: bool, connection: bytes) -> bytes:
    return MAGIC + bytes([VERSION, kind | ENCRYPTED * encrypted]) + connection


def label(block: int, number: int) -> int:
    """A coded packet's first eight bytes, as one number."""
    return block << 32 | number
