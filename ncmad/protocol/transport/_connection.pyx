# cython: auto_pickle=False, binding=False
"""The way of every datagram through a connection. The parts make one module, which builds faster.

A peer's numbers are below 2**63, so the difference of two fits an int64_t. A sum may not.
"""

cimport cython
from libc.math cimport INFINITY, ceil, floor, log, pow, rint
from libc.stdint cimport INT64_MAX, int64_t, uint8_t, uint64_t
from libc.string cimport memcmp, memcpy

from ncmad.coding._numbers cimport big_endian
from ncmad.protocol.transport._samples cimport RoundTrip, TransportAck, WindowedMin
from ncmad.protocol.wire._burst cimport Rows, row_at, rows_of

import hashlib
from array import array

import numpy as np
from msgspec.structs import replace

from ncmad import errors, limits
from ncmad.coding import buffers
from ncmad.protocol import machine as machines
from ncmad.protocol.transport import bbr, congestion, fragments, mtu
from ncmad.protocol.wire import _frames, constants, datagrams as wire, features as known, messages
from ncmad.protocol.wire.fields import shorten
from ncmad.protocol.wire.protection import protection_for

# Looked up once, and not for each datagram.
cdef object Pace = machines.Pace, Transmit = machines.Transmit, new_tuple = tuple.__new__
cdef object Bundle = messages.Bundle, Fragment = messages.Fragment, Raw = messages.Raw
cdef object encode = messages.encode, decode = messages.decode, stamp = _frames.stamp
cdef object empty = np.empty, BYTE = np.dtype(np.uint8), new_table = buffers.table
cdef object NO_LIMIT = congestion.LinkLimit()
cdef int HANDSHAKE = wire.DatagramKind.HANDSHAKE, CONTROL = wire.DatagramKind.CONTROL
cdef int CODED = wire.DatagramKind.CODED, OUTPUT = wire.DatagramKind.OUTPUT
cdef int RETURN = wire.DatagramKind.RETURN
cdef ptrdiff_t PREFIX_BYTES = wire.PREFIX_BYTES, HEADER_BYTES = wire.HEADER_BYTES
cdef ptrdiff_t BASE_DATAGRAM = wire.BASE_DATAGRAM, MAX_DATAGRAM = wire.MAX_DATAGRAM
cdef ptrdiff_t FRAMING_BYTES = wire.FRAMING_BYTES
cdef ptrdiff_t BUNDLE_OVERHEAD = messages.BUNDLE_OVERHEAD, BASE_ROOM = messages.BASE_ROOM
cdef ptrdiff_t MAX_UNTAKEN_MESSAGES = limits.MAX_UNTAKEN_MESSAGES
cdef ptrdiff_t MAX_QUEUED_BYTES = limits.MAX_QUEUED_BYTES
cdef double MAX_PACING_SECONDS = limits.MAX_PACING_SECONDS
cdef double DEAD_AFTER = constants.DEAD_AFTER, HEARTBEAT = constants.HEARTBEAT

include "arrivals.pxi"
include "plain.pxi"
include "reliable.pxi"
include "in_flight.pxi"
include "pacer.pxi"
include "widths.pxi"
include "paced.pxi"
