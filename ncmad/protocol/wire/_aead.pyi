from ctypes import CDLL

from ncmad.arrays import Bytes

class Gcm:
    size: int
    def close(self, datagrams: Bytes) -> None: ...
    def open(self, datagrams: Bytes) -> list[int]: ...

class IntelGcm(Gcm):
    def __init__(self, key: bytes, library: CDLL) -> None: ...

class OpensslGcm(Gcm):
    def __init__(self, key: bytes, library: CDLL) -> None: ...

class CryptographyGcm(Gcm):
    def __init__(self, key: bytes) -> None: ...
