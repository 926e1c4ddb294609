"""What protects every datagram: a checksum, or with a key, encryption and a tag."""

from typing import Protocol

from ncmad.arrays import Bytes
from ncmad.processor.choice import chosen_kernel
from ncmad.protocol.wire._frames import Crc32c


class Protection(Protocol):
    size: int
    """Of the checksum or tag, which ends a datagram."""

    def close(self, datagrams: Bytes) -> None:
        """Writes each checksum, or encrypts in place and writes each tag."""

    def open(self, datagrams: Bytes) -> list[int]:
        """Checks and decrypts datagrams in place, and lists the rows that are not genuine."""


def protection_for(key: bytes | None, purpose: bytes, salt: bytes = b"") -> Protection:
    if key is None:
        return Crc32c(chosen_kernel())
    # Only a process with a key takes the time to load the libraries.
    from ncmad.protocol.wire.ciphers import cipher_for

    return cipher_for(key, purpose, salt)
