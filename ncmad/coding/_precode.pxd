from libc.stdint cimport int32_t, uint8_t

from ncmad.coding._rows cimport Arithmetic, Steps, Table

cdef enum:
    SHORT_INPUTS = 64  # one vector


cdef class Precode:
    cdef Arithmetic arithmetic
    # A step for each check, which gives its parity packet. The first `plain` have no weights.
    cdef Steps steps
    cdef int k, sparse, plain, inputs
    # Of a short block: each input packet in terms of the message packets, in SHORT_INPUTS bytes.
    cdef uint8_t *generator
    cdef void *memory
    cdef add_generator(self)
    cdef add_sparse_checks(self)
    cdef add_plain_checks(self, int count)
    cdef add_weighted_checks(self, int count)
    cdef int add_shares(self, Steps steps, Steps part, int32_t *cursors, int end,
                        Table table) except -1 nogil
    cdef fill_in_pieces(self, Table table, const uint8_t *message, ptrdiff_t size)
    cpdef fill(self, inputs, data, bint with_parities=*)
    cdef void add_parities(self, Table table) noexcept nogil


cpdef Precode precode_of(code)
