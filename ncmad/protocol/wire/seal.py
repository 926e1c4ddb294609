"""The trailer of every datagram: a checksum, or with a key an authentication tag."""

from functools import partial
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


class Checksum:
    size = 4

    def __init__(self) -> None:
        self._crc = Crc32c(chosen_kernel())

    def close(self, datagrams: Bytes) -> None:
        self._crc.close(datagrams)

    def open(self, datagrams: Bytes) -> list[int]:
        return self._crc.open(datagrams)


class Cipher:
    """AES-256-GCM under a key for one purpose. The header is authenticated, and holds the nonce."""

    size = 16

    def __init__(self, key: bytes, purpose: bytes, salt: bytes) -> None:
        from cryptography.hazmat.primitives.ciphers.aead import AESGCM
        from cryptography.hazmat.primitives.hashes import SHA256
        from cryptography.hazmat.primitives.kdf.hkdf import HKDF

        from ncmad.protocol.wire._aead import apply

        derived = HKDF(SHA256(), 32, salt, b"ncmad 1 " + purpose).derive(key)
        self._apply = partial(apply, AESGCM(derived))

    def close(self, datagrams: Bytes) -> None:
        self._apply(datagrams, True)

    def open(self, datagrams: Bytes) -> list[int]:
        return self._apply(datagrams, False)


def seal_for(key: bytes | None, purpose: bytes, salt: bytes = b"") -> Seal:
    return Checksum() if key is None else Cipher(key, purpose, salt)
