# From sets.h, which each kernel's own header includes.
cdef extern from * nogil:
    ctypedef enum set_t:
        SET_PORTABLE, SET_NEON, SET_SSE4, SET_AVX2, SET_AVX512


cdef set_t set_named(str kernel) except *
