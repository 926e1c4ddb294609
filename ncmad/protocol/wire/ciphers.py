"""The libraries that can encrypt datagrams. All make the same bytes, and the fastest is used."""

from collections.abc import Callable
from contextlib import suppress
from ctypes import CDLL
from functools import cache
from importlib import import_module, metadata

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from ncmad.protocol.wire._aead import CryptographyGcm, Gcm, IntelGcm, OpensslGcm

Library = Callable[[bytes], Gcm]


def _intel() -> Library:
    for file in metadata.files("ipp-crypto") or ():
        if file.name == "libippcp.so":
            library = CDLL(str(file.locate()))
            return lambda key: IntelGcm(key, library)
    raise FileNotFoundError("ipp-crypto has no libippcp.so")


def _openssl() -> Library:
    """Python's own. A search for a symbol in a module goes on in the libraries that it needs."""
    library = CDLL(import_module("_hashlib").__file__)
    return lambda key: OpensslGcm(key, library)


# Fastest first, by the part `encryption` of the benchmarks.
LOADERS: dict[str, Callable[[], Library]] = {
    "ipp-crypto": _intel,
    "openssl": _openssl,
    "cryptography": lambda: CryptographyGcm,
}


@cache
def load(name: str) -> Library | None:
    """None if it is not installed, or cannot do AES-256-GCM."""
    with suppress(ImportError, OSError, AttributeError):
        library = LOADERS[name]()
        library(bytes(32))
        return library
    return None


def cipher_for(key: bytes, purpose: bytes, salt: bytes) -> Gcm:
    """AES-256-GCM under a key for one purpose."""
    library = next(filter(None, map(load, LOADERS)))
    return library(HKDF(SHA256(), 32, salt, b"ncmad 1 " + purpose).derive(key))
