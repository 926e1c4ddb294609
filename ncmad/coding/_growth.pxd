from libc.stdlib cimport calloc, free, realloc

cdef extern from * nogil:
    """
    #include <sys/mman.h>
    /* A long block's arrays are read at random, and small pages would each cost a fault too. */
    static inline void ask_for_huge_pages(void *start, size_t size) {
    #ifdef MADV_HUGEPAGE
        size_t before = (size_t)start % 4096;
        if (size >= 1 << 22) madvise((char *)start - before, size + before, MADV_HUGEPAGE);
    #endif
    }
    """
    void ask_for_huge_pages(void *start, size_t size)

cdef enum:
    LEAST_ITEMS = 16  # spares a short block most reallocations


cdef inline int reserve(void *array, ptrdiff_t *capacity, ptrdiff_t count,
                        size_t item) except -1 nogil:
    """Makes room for `count` items in the malloc'ed array whose pointer is at `array`."""
    if count <= capacity[0]:
        return 0
    cdef void *grown = NULL
    cdef ptrdiff_t room = max(count + count // 8, 2 * capacity[0], LEAST_ITEMS)
    if count < 1 << 30:  # items are indexed by int32
        grown = realloc((<void **>array)[0], room * item)
    if grown == NULL:
        with gil:
            raise MemoryError("the decoding graph is too large")
    ask_for_huge_pages(grown, room * item)
    (<void **>array)[0] = grown
    capacity[0] = room
    return 0


cdef inline void *aligned(void *memory, size_t size) except NULL nogil:
    if memory == NULL:
        with gil:
            raise MemoryError("the decoding system is too large")
    ask_for_huge_pages(memory, size + 64)
    return <char *>memory + (-<size_t>memory & 63)


cdef inline void *zeroed(void **owner, size_t size) except NULL nogil:
    """Zeros that start on a cache line. They replace what `owner` held, and it must free them."""
    free(owner[0])
    owner[0] = calloc(size + 64, 1)
    return aligned(owner[0], size)


cdef inline void *resized(void **owner, size_t size) except NULL nogil:
    """As `zeroed`, but with any content, and in the pages that `owner` has already touched."""
    cdef void *memory = realloc(owner[0], size + 64)
    if memory != NULL:
        owner[0] = memory
    return aligned(memory, size)
