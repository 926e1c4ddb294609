from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from ncmad.arrays import Bytes

def apply(cipher: AESGCM, rows: Bytes, sealing: bool) -> list[int]:
    """Seals or opens each row, and lists those that fail to open."""
