cimport cython


@cython.final
cdef class Rates:
    cdef readonly double sent, heard, clean, share, observed


cdef inline double least(double a, double b) noexcept:
    return b if b < a else a


cdef inline double most(double a, double b) noexcept:
    return b if b > a else a
