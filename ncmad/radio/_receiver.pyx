"""Sends one slot at a time through the air, and decodes what it can of it."""

import numpy as np

cimport cython
from libc.stdint cimport int16_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from ncmad.processor._sets cimport set_named, set_t

cdef extern from "kernels.h" nogil:
    enum:
        MAX_SENDERS, MAX_POINTS, CHUNK, FRAMES_AT_ONCE, MAX_SOFT
    ctypedef struct encoder_t:
        pass
    ctypedef struct signal_t:
        int senders
        ptrdiff_t samples, subcarriers
        float *heard[2]
        float *gains[MAX_SENDERS][2]
        uint8_t *bits[MAX_SENDERS]
    ctypedef struct question_t:
        int point_count, combination_count
        uint8_t points[MAX_POINTS]
        uint8_t combinations[MAX_POINTS]
        int16_t *soft[MAX_POINTS]
    ctypedef struct radio_kernel_t:
        void (*viterbi)(const int16_t **, uint8_t **, int, ptrdiff_t, uint64_t *) noexcept nogil
        void (*superpose)(const signal_t *) noexcept nogil
        void (*soften)(const signal_t *, const question_t *) noexcept nogil
    radio_kernel_t radio_kernel_for(set_t set)
    ptrdiff_t steps_of(ptrdiff_t size)
    void make_encoder(encoder_t *encoder)
    void encode(const encoder_t *encoder, const uint8_t *frame, ptrdiff_t size, uint8_t *coded)
    int weight "__builtin_popcount"(unsigned int mask)
    int lowest "__builtin_ctz"(unsigned int mask)

cdef extern from "frame.h" nogil:
    enum:
        CRC_BYTES, QUANTILES
    void make_crc_table(uint32_t *table)
    uint32_t crc_of_sum(const uint32_t *table, const uint8_t *sum, ptrdiff_t size, int packets)
    uint64_t random_word(uint64_t seed, uint64_t index)
    void scramble(uint64_t seed, uint8_t *frame, ptrdiff_t size)
    void draw_noise(uint64_t seed, const float *quantiles, float *noise, ptrdiff_t samples)

cdef encoder_t encoder
cdef uint32_t[256] crc_table
make_encoder(&encoder)
make_crc_table(crc_table)

NOISE_QUANTILES = QUANTILES
SOFT_LIMIT = MAX_SOFT


cdef bint in_range(const int16_t *soft, ptrdiff_t count) noexcept nogil:
    cdef int16_t least = 0, most = 0
    cdef ptrdiff_t at
    for at in range(count):
        least, most = min(least, soft[at]), max(most, soft[at])
    return -MAX_SOFT <= least and most <= MAX_SOFT


def viterbi(const int16_t[:, ::1] soft, str kernel):
    cdef radio_kernel_t chosen = radio_kernel_for(set_named(kernel))
    cdef ptrdiff_t first = 0, size = soft.shape[1] // 16
    if size < 1 or soft.shape[1] != 2 * steps_of(size):
        raise ValueError(f"{soft.shape[1]} soft bits are not 16 for each byte and 12 for the tail")
    cdef uint8_t[:, ::1] frames = np.empty((soft.shape[0], size), np.uint8)
    cdef uint64_t[::1] choices = np.empty(FRAMES_AT_ONCE * steps_of(size), np.uint64)
    cdef const int16_t *read[FRAMES_AT_ONCE]
    cdef uint8_t *written[FRAMES_AT_ONCE]
    cdef int way, count
    with nogil:
        while first < soft.shape[0]:
            count = min(soft.shape[0] - first, <ptrdiff_t>FRAMES_AT_ONCE)
            for way in range(count):
                read[way], written[way] = &soft[first + way, 0], &frames[first + way, 0]
                if not in_range(read[way], soft.shape[1]):
                    raise ValueError(f"soft bits must lie within {SOFT_LIMIT} of zero")
            chosen.viterbi(read, written, count, size, &choices[0])
            first += count
    return frames.base


cdef inline void add(uint8_t *target, const uint8_t *term, ptrdiff_t size) noexcept nogil:
    cdef ptrdiff_t at
    for at in range(size):
        target[at] ^= term[at]


@cython.final
cdef class Receiver:
    # What has been decoded is kept in reduced echelon form. If `known[s]` is not 0, it is a
    # combination whose lowest sender is s, no other has s, and `frames[s]` is its scrambled frame.
    cdef radio_kernel_t kernel
    cdef signal_t signal
    cdef question_t question
    cdef uint64_t key, slot_seed
    cdef bint coupled, cancel
    cdef int senders, sending
    cdef uint8_t[MAX_SENDERS] known
    cdef ptrdiff_t packet_size, frame_size
    cdef const float[::1] quantiles
    cdef float[:, ::1] heard
    cdef float[:, :, ::1] gains
    cdef uint8_t[:, ::1] bits, frames, guesses
    cdef uint8_t[::1] plain
    cdef int16_t[:, ::1] soft
    cdef uint64_t[::1] choices

    def __init__(self, int senders, ptrdiff_t packet_size, ptrdiff_t subcarriers, uint64_t key,
                 const float[::1] quantiles, bint coupled, bint cancel, str kernel):
        if not (1 <= senders <= MAX_SENDERS and packet_size >= 1 and subcarriers >= 1
                and quantiles.shape[0] == QUANTILES):
            raise ValueError("no receiver has these dimensions")
        self.kernel, self.key, self.quantiles = radio_kernel_for(set_named(kernel)), key, quantiles
        self.senders, self.coupled, self.cancel = senders, coupled, cancel
        self.packet_size, self.frame_size = packet_size, packet_size + CRC_BYTES
        cdef ptrdiff_t row, samples = (16 * (self.frame_size + 1) + CHUNK - 1) // CHUNK * CHUNK
        self.heard = np.empty((2, samples), np.float32)
        self.gains = np.empty((senders, 2, subcarriers + CHUNK), np.float32)
        self.bits = np.zeros((senders, samples), np.uint8)
        self.frames = np.zeros((senders, self.frame_size), np.uint8)
        self.guesses = np.empty((FRAMES_AT_ONCE, self.frame_size), np.uint8)
        self.plain = np.empty(self.frame_size, np.uint8)
        self.soft = np.empty(((1 << senders) - 1, samples), np.int16)
        self.choices = np.empty(FRAMES_AT_ONCE * steps_of(self.frame_size), np.uint64)
        self.signal.senders, self.signal.samples = senders, samples
        self.signal.subcarriers = subcarriers
        self.signal.heard[0], self.signal.heard[1] = &self.heard[0, 0], &self.heard[1, 0]
        for row in range(senders):
            self.signal.gains[row][0] = &self.gains[row, 0, 0]
            self.signal.gains[row][1] = &self.gains[row, 1, 0]
            self.signal.bits[row] = &self.bits[row, 0]
        for row in range(self.soft.shape[0]):
            self.question.soft[row] = &self.soft[row, 0]

    def receive(self, const uint8_t[:, :, :] packets, const float[:, :, ::1] gains, uint64_t slot,
                uint8_t[:, ::1] combinations, uint8_t[:, :, ::1] payloads):
        cdef ptrdiff_t index, slots = gains.shape[0]
        cdef int sender
        self.check(packets, gains)
        if not (combinations.shape[0] == payloads.shape[0] == slots
                and combinations.shape[1] == payloads.shape[1] == self.senders
                and payloads.shape[2] == self.packet_size):
            raise ValueError("the results do not fit the receiver")
        with nogil:
            for index in range(slots):
                self.hear(packets, gains, index, slot + index)
                while self.ask() and self.decode() and self.cancel:
                    pass
                for sender in range(self.senders):
                    combinations[index, sender] = self.known[sender]
                    if self.known[sender]:
                        self.unscramble(&self.frames[sender, 0], self.known[sender])
                        memcpy(&payloads[index, sender, 0], &self.plain[0], self.packet_size)

    def probe(self, const uint8_t[:, :, :] packets, const float[:, :, ::1] gains, uint64_t slot):
        self.check(packets, gains)
        if gains.shape[0] != 1:
            raise ValueError("a probe takes one slot")
        self.hear(packets, gains, 0, slot)
        self.ask()
        cdef ptrdiff_t row, samples = 2 * steps_of(self.frame_size)
        heard = np.asarray(self.heard)[:, :samples]
        soft = {self.question.combinations[row]: np.array(self.soft[row, :samples])
                for row in range(self.question.combination_count)}
        return np.array(self.frames), heard[0] + 1j * heard[1], soft

    cdef int check(self, const uint8_t[:, :, :] packets, const float[:, :, ::1] gains) except -1:
        if not (packets.shape[0] == gains.shape[1] == self.senders
                and packets.shape[1] == gains.shape[0] and packets.shape[2] == self.packet_size
                and gains.shape[2] == 2 * self.signal.subcarriers):
            raise ValueError("the packets and gains do not fit the receiver")
        return 0

    cdef void hear(self, const uint8_t[:, :, :] packets, const float[:, :, ::1] gains,
                   ptrdiff_t index, uint64_t slot) noexcept nogil:
        """The only step that sees what was sent."""
        cdef int sender, part
        cdef ptrdiff_t at
        cdef uint32_t crc
        cdef uint8_t *frame
        self.slot_seed, self.sending = random_word(self.key, slot), 0
        for sender in range(self.senders):
            self.known[sender] = 0
            self.sending |= self.tune(sender, &gains[index, sender, 0]) << sender
            frame = &self.frames[sender, 0]
            for at in range(self.packet_size):
                frame[at] = packets[sender, index, at]
            crc = crc_of_sum(crc_table, frame, self.packet_size, 1)
            for at in range(CRC_BYTES):
                frame[self.packet_size + at] = <uint8_t>(crc >> 8 * at)
            scramble(random_word(self.slot_seed, sender), frame, self.frame_size)
            encode(&encoder, frame, self.frame_size, self.signal.bits[sender])
        for part in range(2):
            draw_noise(random_word(self.slot_seed, MAX_SENDERS + part), &self.quantiles[0],
                       self.signal.heard[part], self.signal.samples)
        self.kernel.superpose(&self.signal)

    cdef bint tune(self, int sender, const float *gains) noexcept nogil:
        """Takes a sender's gains, and says whether any is not zero."""
        cdef ptrdiff_t at, part, period = self.signal.subcarriers
        cdef bint audible = False
        cdef float *row
        for part in range(2):
            row = self.signal.gains[sender][part]
            for at in range(period):
                row[at] = gains[2 * at + part]
                audible |= row[at] != 0
            for at in range(CHUNK):
                row[period + at] = row[at]
        return audible

    cdef bint ask(self) noexcept nogil:
        """Makes soft bits for what is not yet known, if there is any such thing.

        Point 0 gives each known combination's coded bit to its lowest sender, and 0 to the free
        senders. The points that agree with all that is known differ from it by the masks that are
        orthogonal to `known`. Any other combination is a known one plus one of free senders.
        """
        cdef int sender, mask, size, free = self.sending
        cdef bint agrees
        cdef question_t *question = &self.question
        for sender in range(self.senders):
            if self.known[sender]:
                free &= ~(1 << sender)
        if not free:
            return False
        for sender in range(self.senders):
            if self.known[sender]:
                encode(&encoder, &self.frames[sender, 0], self.frame_size, self.signal.bits[sender])
            else:
                memset(self.signal.bits[sender], 0, self.signal.samples)
        question.point_count = question.combination_count = 0
        for mask in range(1 << self.senders):
            agrees = not mask & ~self.sending
            for sender in range(self.senders):
                agrees &= weight(mask & self.known[sender]) % 2 == 0
            if agrees:
                question.points[question.point_count] = mask
                question.point_count += 1
        for size in range(1, (self.senders if self.coupled else 1) + 1):
            for mask in range(1 << self.senders):
                if weight(mask) == size and not mask & ~free:
                    question.combinations[question.combination_count] = mask
                    question.combination_count += 1
        self.kernel.soften(&self.signal, question)
        return True

    cdef bint decode(self) noexcept nogil:
        """Tries each combination asked about that is not implied by then. Was any new?"""
        cdef const int16_t *soft[FRAMES_AT_ONCE]
        cdef uint8_t *guesses[FRAMES_AT_ONCE]
        cdef int[FRAMES_AT_ONCE] tried
        cdef int way, count, asked = 0
        cdef bint progress = False
        while asked < self.question.combination_count:
            count = 0
            while count < FRAMES_AT_ONCE and asked < self.question.combination_count:
                tried[count] = self.question.combinations[asked]
                soft[count], guesses[count] = self.question.soft[asked], &self.guesses[count, 0]
                count += self.remainder(tried[count]) != 0
                asked += 1
            self.kernel.viterbi(soft, guesses, count, self.frame_size, &self.choices[0])
            for way in range(count):
                if self.remainder(tried[way]) and self.passes(guesses[way], tried[way]):
                    self.learn(guesses[way], tried[way])
                    progress = True
        return progress

    cdef int remainder(self, int combination) noexcept nogil:
        cdef int sender
        for sender in range(self.senders):
            if combination >> sender & 1:
                combination ^= self.known[sender]
        return combination

    cdef void learn(self, uint8_t *frame, int combination) noexcept nogil:
        cdef int sender, new = self.remainder(combination), pivot = lowest(new)
        for sender in range(self.senders):
            if combination >> sender & 1 and self.known[sender]:
                add(frame, &self.frames[sender, 0], self.frame_size)
        for sender in range(self.senders):
            if self.known[sender] >> pivot & 1:
                self.known[sender] ^= new
                add(&self.frames[sender, 0], frame, self.frame_size)
        self.known[pivot] = new
        memcpy(&self.frames[pivot, 0], frame, self.frame_size)

    cdef void unscramble(self, const uint8_t *frame, int combination) noexcept nogil:
        cdef int sender
        memcpy(&self.plain[0], frame, self.frame_size)
        for sender in range(self.senders):
            if combination >> sender & 1:
                scramble(random_word(self.slot_seed, sender), &self.plain[0], self.frame_size)

    cdef bint passes(self, const uint8_t *frame, int combination) noexcept nogil:
        cdef int at
        self.unscramble(frame, combination)
        cdef uint32_t crc = crc_of_sum(crc_table, &self.plain[0], self.packet_size,
                                       weight(combination))
        for at in range(CRC_BYTES):
            crc ^= <uint32_t>self.plain[self.packet_size + at] << 8 * at
        return crc == 0
