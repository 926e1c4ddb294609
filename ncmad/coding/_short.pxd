cimport cython
from libc.stdint cimport int32_t, uint8_t, uint32_t

from ncmad.coding._dense cimport Eliminator
from ncmad.coding._graph cimport Graph
from ncmad.coding._local cimport MAX_SOURCES
from ncmad.coding._outputs cimport Outputs
from ncmad.coding._precode cimport SHORT_INPUTS
from ncmad.coding._rows cimport Arithmetic, Steps

cdef enum:
    MOST_INPUTS = 512  # of all blocks: enough for 16 sources, and the work grows as the square

cdef struct ShortBlock:
    void *graph
    const uint8_t *generator
    int32_t base, k  # its unknowns
    int32_t determined_to  # how many of them are known to be determined

# An equation between message packets that were sent as they are.
cdef struct Verbatim:
    int32_t output, count
    int32_t unknowns[MAX_SOURCES]
    uint8_t factors[MAX_SOURCES]


@cython.final
cdef class ShortSolver:
    cdef Arithmetic arithmetic
    cdef list owners  # of what `blocks` points to
    cdef Eliminator system
    cdef void *memory
    cdef ShortBlock *blocks
    cdef uint8_t *equation
    cdef int32_t *accepted  # the output packet behind each row of `system`
    cdef Verbatim *verbatim
    cdef ptrdiff_t inputs, output_count, verbatim_count
    cdef void add_output(self, const int32_t *blocks, const uint32_t *numbers,
                         const uint8_t *column, int sources) noexcept nogil
    cdef bint determines(self, int block) noexcept nogil
    cdef void substitute(self, Steps steps, const Verbatim *equation, const int32_t *places,
                         uint8_t *roles, int32_t outputs) noexcept
    cdef list recover(self, Outputs outputs, ptrdiff_t width, const uint8_t *is_chosen)


cdef inline bint are_short(list graphs, ptrdiff_t limit) except -1:
    """Whether a `ShortSolver` can take these blocks, within a limit on inactivations."""
    cdef Graph graph
    cdef ptrdiff_t inputs = 0
    for graph in graphs:
        if graph.active or graph.inactive > SHORT_INPUTS:
            return False
        inputs += graph.inactive
    return inputs <= min(limit, MOST_INPUTS)
