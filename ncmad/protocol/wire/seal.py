"""The trailer of every datagram: a checksum, or with a key an authentication tag."""

from functools import partial
from typing import Protocol

from ncmad.arrays import Bytes
from ncmad.protocol.wire._frames import bad_checksums, write_checksums


class Seal(Protocol):
    size: int

    def close(self, datagrams: Bytes) -> None:
        """Seals datagrams in place."""

    def open(self, datagrams: Bytes) -> list[int]:
        """Opens datagrams in place, and lists the rows that are not genuine."""


class Checksum:
    size = 4

    def close(self, datagrams: Bytes) -> None:
        write_checksums(datagrams)

    def open(self, datagrams: Bytes) -> list[int]:
        return bad_checksums(datagrams)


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
