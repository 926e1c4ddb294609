"""AES-256-GCM over a burst, in place, by any of three libraries.

The header of a datagram is authenticated, and ends with the nonce. The two C libraries are found
at run time, so building needs neither.
"""

cimport cython
from cpython.bytes cimport PyBytes_FromStringAndSize
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memcpy, memset

import ctypes

cdef enum:
    KEY_BYTES = 32
    NONCE_AT = 4
    NONCE_BYTES = 12
    HEADER_BYTES = 16
    TAG_BYTES = 16
    MAX_BODY = 65536
    # Fewer take some microseconds, and another thread may keep the GIL for longer.
    BYTES_WORTH_THE_GIL = 16384

# Encrypts or decrypts one datagram whose body has `length` bytes, and says whether it could.
ctypedef bint (*step_t)(void *state, uint8_t *header, int length, bint closing) noexcept nogil


cdef class Gcm:
    """A subclass sets `step` and its `state`, or replaces `run`."""

    size = TAG_BYTES
    cdef step_t step
    cdef void *state
    cdef bint busy

    def __cinit__(self, bytes key not None, *library):
        if len(key) != KEY_BYTES:
            raise ValueError(f"an AES-256 key has {KEY_BYTES} bytes, not {len(key)}")

    def close(self, uint8_t[:, ::1] datagrams not None):
        if self.failures(datagrams, True):
            raise ValueError(f"cannot encrypt a datagram of {datagrams.shape[1]} bytes")

    def open(self, uint8_t[:, ::1] datagrams not None):
        return self.failures(datagrams, False)

    cdef list failures(self, uint8_t[:, ::1] rows, bint closing):
        cdef ptrdiff_t row = -1, length = rows.shape[1] - HEADER_BYTES - TAG_BYTES
        if not 0 < length <= MAX_BODY:
            return list(range(rows.shape[0]))
        if self.busy:
            raise RuntimeError("two threads are using one cipher")
        failed, self.busy = [], True
        try:
            while (row := self.run(rows, row + 1, length, closing)) < rows.shape[0]:
                # The libraries decrypt before they check.
                memset(&rows[row, HEADER_BYTES], 0, length)
                failed.append(row)
        finally:
            self.busy = False
        return failed

    cdef ptrdiff_t run(self, uint8_t[:, ::1] rows, ptrdiff_t row, int length,
                       bint closing) except -1:
        """Goes on from `row` to the first that fails, or to the end, and returns where that is."""
        if (rows.shape[0] - row) * length < BYTES_WORTH_THE_GIL:
            return self.steps(rows, row, length, closing)
        with nogil:
            return self.steps(rows, row, length, closing)

    @cython.final
    cdef ptrdiff_t steps(self, uint8_t[:, ::1] rows, ptrdiff_t row, int length,
                         bint closing) noexcept nogil:
        while row < rows.shape[0] and self.step(self.state, &rows[row, 0], length, closing):
            row += 1
        return row


cdef int bind(void *pointer, library, str name) except -1:
    """Sets a pointer to a function."""
    (<size_t *>pointer)[0] = ctypes.cast(getattr(library, name), ctypes.c_void_p).value
    return 0


# Each function returns 0 for success.
cdef struct Intel:
    int (*start)(const uint8_t *, int, const uint8_t *, int, void *) noexcept nogil
    int (*decrypt)(const uint8_t *, uint8_t *, int, void *) noexcept nogil
    int (*encrypt)(const uint8_t *, uint8_t *, int, void *) noexcept nogil
    int (*tag)(void *, int, const void *) noexcept nogil
    void *context


cdef bint intel_step(void *state, uint8_t *header, int length, bint closing) noexcept nogil:
    cdef Intel *intel = <Intel *>state
    cdef uint8_t *body = header + HEADER_BYTES
    cdef uint64_t[2] given, right
    if intel.start(header + NONCE_AT, NONCE_BYTES, header, HEADER_BYTES, intel.context):
        return False
    if closing:
        return not (intel.encrypt(body, body, length, intel.context)
                    or intel.tag(body + length, TAG_BYTES, intel.context))
    if (intel.decrypt(body, body, length, intel.context)
            or intel.tag(right, TAG_BYTES, intel.context)):
        return False
    # One comparison of all bits, so that its time does not tell which differ.
    memcpy(given, body + length, TAG_BYTES)
    return ((given[0] ^ right[0]) | (given[1] ^ right[1])) == 0


@cython.final
cdef class IntelGcm(Gcm):
    cdef Intel intel

    def __cinit__(self, bytes key, library):
        bind(&self.intel.start, library, "ippsAES_GCMStart")
        bind(&self.intel.decrypt, library, "ippsAES_GCMDecrypt")
        bind(&self.intel.encrypt, library, "ippsAES_GCMEncrypt")
        bind(&self.intel.tag, library, "ippsAES_GCMGetTag")
        size = ctypes.c_int()
        library.ippsAES_GCMGetSize(ctypes.byref(size))
        self.intel.context = PyMem_Malloc(size.value)
        if status := library.ippsAES_GCMInit(
            key, KEY_BYTES, ctypes.c_void_p(<size_t>self.intel.context), size
        ):
            raise OSError(f"Intel's library cannot start AES-256-GCM: status {status}")
        self.step, self.state = intel_step, &self.intel

    def __dealloc__(self):
        PyMem_Free(self.intel.context)


cdef enum:
    EVP_CTRL_AEAD_GET_TAG = 0x10
    EVP_CTRL_AEAD_SET_TAG = 0x11

# Each function returns more than 0 for success.
cdef struct Evp:
    int (*start)(void *, const void *, void *, const char *, const uint8_t *, int) noexcept nogil
    int (*update)(void *, uint8_t *, int *, const uint8_t *, int) noexcept nogil
    int (*finish)(void *, uint8_t *, int *) noexcept nogil
    int (*control)(void *, int, int, void *) noexcept nogil
    void (*free)(void *) noexcept nogil
    void *context


cdef bint evp_step(void *state, uint8_t *header, int length, bint closing) noexcept nogil:
    cdef Evp *evp = <Evp *>state
    cdef uint8_t *body = header + HEADER_BYTES
    cdef uint8_t *tag = body + length
    cdef int made
    if not (evp.start(evp.context, NULL, NULL, NULL, header + NONCE_AT, closing) > 0
            and evp.update(evp.context, NULL, &made, header, HEADER_BYTES) > 0
            and evp.update(evp.context, body, &made, body, length) > 0):
        return False
    if closing:
        return (evp.finish(evp.context, tag, &made) > 0
                and evp.control(evp.context, EVP_CTRL_AEAD_GET_TAG, TAG_BYTES, tag) > 0)
    return (evp.control(evp.context, EVP_CTRL_AEAD_SET_TAG, TAG_BYTES, tag) > 0
            and evp.finish(evp.context, tag, &made) > 0)


@cython.final
cdef class OpensslGcm(Gcm):
    cdef Evp evp

    def __cinit__(self, bytes key, library):
        cdef void *(*context)() noexcept nogil
        cdef void *(*cipher)() noexcept nogil
        bind(&context, library, "EVP_CIPHER_CTX_new")
        bind(&cipher, library, "EVP_aes_256_gcm")
        bind(&self.evp.start, library, "EVP_CipherInit_ex")
        bind(&self.evp.update, library, "EVP_CipherUpdate")
        bind(&self.evp.finish, library, "EVP_CipherFinal_ex")
        bind(&self.evp.control, library, "EVP_CIPHER_CTX_ctrl")
        bind(&self.evp.free, library, "EVP_CIPHER_CTX_free")
        self.evp.context = context()
        if not self.evp.context:
            raise MemoryError
        if self.evp.start(self.evp.context, cipher(), NULL, key, NULL, True) <= 0:
            raise OSError("OpenSSL cannot start AES-256-GCM")
        self.step, self.state = evp_step, &self.evp

    def __dealloc__(self):
        if self.evp.context:
            self.evp.free(self.evp.context)


cdef bytes scratch(ptrdiff_t size):
    """Safe to overwrite, because nothing else refers to it."""
    return PyBytes_FromStringAndSize(NULL, size)


@cython.final
cdef class CryptographyGcm(Gcm):
    """This library wants separate buffers for input and output. Copying through the same few is
    faster than making views of each datagram."""

    cdef object cipher, forgery

    def __cinit__(self, bytes key):
        from cryptography.exceptions import InvalidTag
        from cryptography.hazmat.primitives.ciphers.aead import AESGCM

        self.cipher, self.forgery = AESGCM(key), InvalidTag

    cdef ptrdiff_t run(self, uint8_t[:, ::1] rows, ptrdiff_t first, int length,
                       bint closing) except -1:
        cdef ptrdiff_t row
        cdef bytes nonce = scratch(NONCE_BYTES), header = scratch(HEADER_BYTES)
        cdef bytes given = scratch(length if closing else length + TAG_BYTES)
        cdef bytearray made = bytearray(length + TAG_BYTES if closing else length)
        operation = self.cipher.encrypt_into if closing else self.cipher.decrypt_into
        for row in range(first, rows.shape[0]):
            memcpy(<char *>header, &rows[row, 0], HEADER_BYTES)
            memcpy(<char *>nonce, &rows[row, NONCE_AT], NONCE_BYTES)
            memcpy(<char *>given, &rows[row, HEADER_BYTES], len(given))
            try:
                operation(nonce, given, header, made)
            except self.forgery:
                return row
            memcpy(&rows[row, HEADER_BYTES], <char *>made, len(made))
        return rows.shape[0]
