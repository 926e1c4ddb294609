from ncmad.coding._rows cimport Arithmetic, Steps


cdef class Precode:
    cdef Arithmetic arithmetic
    # A step for each check, which gives its parity packet. The first `plain` have no weights.
    cdef Steps steps
    cdef int k, sparse, plain, inputs
    cdef add_sparse_checks(self)
    cdef add_plain_checks(self, int count)
    cdef add_weighted_checks(self, int count)
