cimport cython
from libc.stdint cimport int32_t, uint8_t, uint32_t, uint64_t

from ncmad.coding._rows cimport Arithmetic

cdef enum:
    MAX_SOURCES = 16

cdef struct Matrix:
    int32_t columns, offset
    int32_t uses, counted  # since `take_uses`; and of those, how many the ledger has
    uint32_t support
    bint is_sums  # no source is in two columns, and every coefficient is 0 or 1

# v_s = sum of outputs[j] * u_j + sum of coded[r] * v_r
cdef struct Formula:
    uint8_t coded[MAX_SOURCES]
    uint8_t outputs[MAX_SOURCES]

# The formulas of the sources in `solvable` follow one another from `formula`.
cdef struct Entry:
    uint64_t key
    uint32_t solvable
    int32_t formula


@cython.final
cdef class LocalSolver:
    cdef Arithmetic arithmetic
    cdef int sources, method
    cdef Matrix *matrices
    cdef uint8_t *coefficients
    cdef Formula *formulas
    cdef Entry *entries
    cdef ptrdiff_t matrix_count, matrix_room, coefficient_count, coefficient_room
    cdef ptrdiff_t formula_count, formula_room, entry_count, entry_room
    cdef readonly ptrdiff_t computed  # local solutions that were not found in the cache
    cdef inline Entry *find(self, uint64_t key) except NULL nogil
    cdef int intern(self, const uint8_t *columns, int count) except -1 nogil
    cdef Entry *solve(self, int matrix, uint32_t known) except NULL nogil
    cdef void pivot(self, Formula *work, int count, int column, int source) noexcept nogil
    cdef tuple columns_of(self, const Matrix *matrix)
    cdef list take_uses(self)


cdef inline int batch_size(const uint32_t *numbers, ptrdiff_t rows) noexcept nogil:
    """Of the first batch among these output packets."""
    cdef int count = 1
    while count < MAX_SOURCES and count < rows and numbers[count] == numbers[0]:
        count += 1
    return count
