"""The trailer of every datagram: a checksum, or with a key an authentication tag."""

from typing import Protocol

from ncmad.arrays import Bytes
from ncmad.processor.choice import chosen_kernel
from ncmad.protocol.wire._frames import Crc32c


class Seal(Protocol):
    size: int

    def close(self, datagrams: Bytes) -> None:
        """Seals datagrams in place."""

    def open(self, datagrams: Bytes) -> list[int]:
        """Opens datagrams in place, and lists the rows that are not genuine."""


def seal_for(key: bytes | None, purpose: bytes, salt: bytes = b"") -> Seal:
    if key is None:
        return Crc32c(chosen_kernel())
    # Only a process with a key takes the time to load the libraries.
    from ncmad.protocol.wire.ciphers import cipher_for

    return cipher_for(key, purpose, salt)
