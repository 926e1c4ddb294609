cimport cython
from libc.stdint cimport int32_t, uint8_t, uint16_t, uint32_t

from ncmad.coding._local cimport MAX_SOURCES, LocalSolver
from ncmad.coding._precode cimport Precode
from ncmad.coding._rows cimport Steps

cdef enum:
    USERS = 16  # a cache line of them
    MAX_BLOCKS = 65535

cdef struct Block:
    void *graph
    int32_t base, missing  # its first row, and its unresolved message packets
    int32_t determined_to  # the solver's: how many message packets are known to be determined
    uint8_t is_checked  # the solver's: whether it has the weighted checks
    uint8_t is_chosen  # the caller's: inactivating, determining and recovering apply to these

cdef struct Input:
    int32_t edge, uses
    uint16_t block
    uint8_t resolved, is_message

cdef struct Edge:
    int32_t node, next

cdef struct Node:
    int32_t first, degree
    int32_t batch, formula  # of a coded packet
    int32_t output  # of a sum; NONE for a check
    int32_t waiting, rest  # the number of unresolved inputs, and the XOR of their indices
    uint8_t source, clean

cdef struct Batch:
    int32_t matrix, node, output
    uint32_t support, known, solved

cdef struct Step:
    int32_t node, resolves


@cython.final
cdef class Peeler:
    cdef LocalSolver local
    cdef list graphs, precodes
    cdef Block *blocks
    cdef int block_count, input_count
    cdef bint keeps_spares
    cdef Input *inputs
    # The nodes that wait for each input: the first few in a row of `users`, the rest in a list.
    cdef int32_t *users
    cdef void *memory  # for the arrays with an item for each input
    cdef Edge *edges
    cdef Node *nodes
    cdef Batch *batches
    cdef Step *steps
    cdef int32_t *members
    cdef int32_t *ripple  # a queue of the nodes to act on; each enters it once
    cdef int32_t *pairs
    cdef int32_t *inactive
    cdef int32_t *busiest
    # The steps up to `update_log`. A spare equation has the target NONE. Output packets come last.
    cdef Steps log
    cdef ptrdiff_t widest, edge_room, node_room, batch_room, step_room, member_room
    cdef ptrdiff_t pair_room, ripple_room, node_count, batch_count, pair_count
    cdef ptrdiff_t ripple_start, ripple_end
    cdef ptrdiff_t all_missing, listed_count
    cdef ptrdiff_t edge_count, step_count, output_count, inactive_count
    cdef add_block(self, int block, int active, Precode precode)
    cdef inline int make_room(self, ptrdiff_t nodes, ptrdiff_t edges) except -1 nogil
    cdef inline void link(self, Node *node, int base, int degree, int inactive) noexcept nogil
    cdef inline void draw(self, Node *node, int block, uint32_t number) noexcept nogil
    cdef inline Node *new_node(self, int batch, int source) noexcept nogil
    cdef inline void watch(self, int index) noexcept nogil
    cdef inline void resolve(self, int index) noexcept nogil
    cdef int solve_batch(self, Batch *batch) except -1 nogil
    cdef int propagate(self) except -1 nogil
    cdef inline int add_sum(self, const int32_t *blocks, const uint32_t *numbers,
                            const uint8_t *column) except -1 nogil
    cdef int add_coded_packets(self, const int32_t *blocks, const uint32_t *numbers,
                               int matrix) except -1 nogil
    cdef int add_batch(self, const int32_t *blocks, const uint32_t *numbers,
                       const uint8_t *columns, int count) except -1 nogil
    cdef ptrdiff_t add(self, const uint32_t *numbers, const uint8_t *columns,
                       ptrdiff_t rows) except -1
    cdef int busiest_of_a_pair(self) noexcept nogil
    cdef ptrdiff_t list_busiest(self) except -1 nogil
    cdef inactivate(self, ptrdiff_t limit)
    cdef inline int write_node(self, Node *node, int skip, uint8_t factor) except -1 nogil
    cdef inline void fetch(self, const Step *steps) noexcept nogil
    cdef int update_log(self) except -1 nogil
