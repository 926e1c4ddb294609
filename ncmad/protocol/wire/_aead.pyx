"""Runs an AEAD from `cryptography` over a burst, in place.

The library wants separate buffers for input and output. Copying through the same few is faster
than making views of each datagram, and it reads `bytes` a tenth faster than other buffers.
"""

from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.stdint cimport uint8_t
from libc.string cimport memcpy

from cryptography.exceptions import InvalidTag

cdef enum:
    NONCE_AT = 4
    HEADER_BYTES = 16
    TAG_BYTES = 16


cdef bytes scratch(ptrdiff_t size):
    """Safe to overwrite, because nothing else refers to it."""
    return PyBytes_FromStringAndSize(NULL, size)


def apply(cipher, uint8_t[:, ::1] rows, bint sealing):
    cdef ptrdiff_t row, plain = rows.shape[1] - HEADER_BYTES - TAG_BYTES
    if plain <= 0:
        return list(range(rows.shape[0]))
    cdef bytes nonce = scratch(HEADER_BYTES - NONCE_AT), header = scratch(HEADER_BYTES)
    cdef bytes given = scratch(plain if sealing else plain + TAG_BYTES)
    cdef bytearray made = bytearray(plain + TAG_BYTES if sealing else plain)
    operation = cipher.encrypt_into if sealing else cipher.decrypt_into
    forged = []
    for row in range(rows.shape[0]):
        memcpy(<char *>header, &rows[row, 0], HEADER_BYTES)
        memcpy(<char *>nonce, &rows[row, NONCE_AT], HEADER_BYTES - NONCE_AT)
        memcpy(<char *>given, &rows[row, HEADER_BYTES], len(given))
        try:
            operation(nonce, given, header, made)
        except InvalidTag:
            forged.append(row)
        else:
            memcpy(&rows[row, HEADER_BYTES], <char *>made, len(made))
    return forged
