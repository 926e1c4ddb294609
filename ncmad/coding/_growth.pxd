from libc.stdlib cimport calloc, free, realloc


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


cdef inline void *zeroed(void **owner, size_t size) except NULL nogil:
    """Zeros that start on a cache line. They replace what `owner` held, and it must free them."""
    free(owner[0])
    owner[0] = calloc(size + 64, 1)
    if owner[0] == NULL:
        with gil:
            raise MemoryError("the decoding system is too large")
    return <char *>owner[0] + (-<size_t>owner[0] & 63)
