from libc.stdint cimport int32_t, uint8_t, uint64_t

cdef extern from "gather.h" nogil:
    ctypedef struct field_t:
        int order, adds_by_xor
        uint8_t add[256][256]
        uint8_t scale[256][256]
        uint8_t negate[256]
        uint8_t invert[256]
        uint8_t nibbles[256][32]
        uint64_t bit_matrix[256]
    ctypedef void (*gather_t)(const field_t *, uint8_t *, const uint8_t *, ptrdiff_t,
                              const int32_t *, const uint8_t *, ptrdiff_t, ptrdiff_t) noexcept nogil
    ctypedef struct program_t:
        ptrdiff_t steps, size
        const int32_t *targets
        const int32_t *begins
        const int32_t *ends
        const int32_t *terms
        const uint8_t *factors
    ctypedef void (*strip_t)(const field_t *, program_t, uint8_t *, ptrdiff_t, const uint8_t *,
                             ptrdiff_t) noexcept nogil
    ctypedef struct kernel_t:
        gather_t gather
        strip_t strip
    enum: STRIP_BYTES
    kernel_t kernel_named(const char *name)


cdef class Arithmetic:
    cdef field_t field
    cdef gather_t gather
    cdef strip_t strip
