from libc.stdlib cimport realloc


cdef inline int reserve(void *array, ptrdiff_t *capacity, ptrdiff_t count,
                        size_t item) except -1 nogil:
    """Makes room for `count` items in the malloc'ed array whose pointer is at `array`."""
    if count <= capacity[0]:
        return 0
    cdef void *grown = NULL
    if count < 1 << 30:  # items are indexed by int32
        grown = realloc((<void **>array)[0], 2 * count * item)
    if grown == NULL:
        with gil:
            raise MemoryError("the decoding graph is too large")
    (<void **>array)[0] = grown
    capacity[0] = 2 * count
    return 0
