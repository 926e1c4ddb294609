/* The rate-1/2 code (133, 171) with six tail bits: an encoder, and a soft Viterbi decoder.
 *
 * Bytes go least significant bit first. A state is the last six bits, the newest on top, so states
 * 2j and 2j + 1 lead to j and j + 32. A positive soft bit speaks for 0, and a tie goes to the even
 * state. Path metrics are exact in 16 bits, so that every kernel finds the same path.
 */
#ifndef NCMAD_VITERBI_H
#define NCMAD_VITERBI_H
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "../processor/sets.h"

/* Metrics differ by at most 24 soft bits' worth, and drift by 16 more before they are centred. */
enum { TAIL_BITS = 6, MAX_SOFT = 511, UNREACHED = -25 * MAX_SOFT, CENTRE_EVERY = 8 };
/* One frame leaves the processor waiting for each step's shuffle; a second fills that time. */
enum { FRAMES_AT_ONCE = 2 };

static inline ptrdiff_t steps_of(ptrdiff_t bytes) { return 8 * bytes + TAIL_BITS; }

/* Output 0 or 1 of the code, for the new bit on top of a state. */
static inline int coded_bit(int window, int output) {
    return __builtin_parity(window & (output ? 0171 : 0133));
}

/* The code is linear: a byte's 16 coded bits are its own share plus that of the byte before. */
typedef struct {
    uint8_t own[256][16], carried[256][16];
} encoder_t;

static inline void make_encoder(encoder_t *encoder) {
    for (int byte = 0; byte < 256; byte++)
        for (int i = 0; i < 16; i++) {
            encoder->own[byte][i] = coded_bit(byte << 6 >> i / 2, i % 2);
            encoder->carried[byte][i] = coded_bit(byte >> 2 >> i / 2, i % 2);
        }
}

/* Writes 16 * (bytes + 1) coded bits, one to a byte. The last four are padding. */
static inline void encode(const encoder_t *encoder, const uint8_t *frame, ptrdiff_t bytes,
                          uint8_t *restrict coded) {
    for (ptrdiff_t at = 0; at <= bytes; at++) {
        const uint8_t *own = encoder->own[at < bytes ? frame[at] : 0];
        const uint8_t *carried = encoder->carried[at ? frame[at - 1] : 0];
        for (int i = 0; i < 16; i++) coded[16 * at + i] = own[i] ^ carried[i];
    }
}

/* Decodes `count` frames, at most FRAMES_AT_ONCE, with a word of `choices` for each step of each. */
#define VITERBI_ARGUMENTS                                                                          \
    const int16_t *const *soft, uint8_t *const *frames, int count, ptrdiff_t bytes,                \
        uint64_t *restrict choices
typedef void (*viterbi_t)(VITERBI_ARGUMENTS);

/* Unless the loop is unrolled, the metrics live in memory. */
#define UNROLLED(INDEX, COUNT) _Pragma("GCC unroll 8") for (int INDEX = 0; INDEX < COUNT; INDEX++)

/* Bit s of a step's choices is the oldest bit of the best path into state s. Shifting it in gives
 * the state before, and eight such bits are a byte of the frame. */
#define TRACE_BACK(WAYS)                                                                           \
    uint64_t path[WAYS] = {0};                                                                     \
    for (ptrdiff_t at = bytes - 1; at >= 0; at--) {                                                \
        const uint64_t *last = choices + (steps_of(at) + 7) * WAYS;                                \
        UNROLLED(back, 8) UNROLLED(way, WAYS)                                                      \
            path[way] = 2 * path[way] + (last[way - back * WAYS] >> (path[way] & 63) & 1);         \
        UNROLLED(way, WAYS) frames[first + way][at] = (uint8_t)path[way];                          \
    }

/* The 64 metrics fill 2 * HALF vectors. An instruction set gives their type and four operations. */
#define VITERBI_WAYS(SET, HALF, WAYS)                                                              \
    for (; first + WAYS <= count; first += WAYS) {                                                 \
        SET##_words metrics[WAYS][2 * HALF], signs[2][HALF];                                       \
        memcpy(signs, branch_signs, sizeof signs);                                                 \
        UNROLLED(way, WAYS) {                                                                      \
            UNROLLED(i, 2 * HALF) metrics[way][i] = (SET##_words){0} + (int16_t)UNREACHED;         \
            metrics[way][0] -= (SET##_words){UNREACHED};                                           \
        }                                                                                          \
        for (ptrdiff_t step = 0; step < steps_of(bytes); step++) UNROLLED(way, WAYS) {             \
            const int16_t *pair = soft[first + way] + 2 * step;                                    \
            SET##_words *now = metrics[way], by_even[2 * HALF], by_odd[2 * HALF];                  \
            UNROLLED(i, HALF) {                                                                    \
                SET##_words branch = signs[0][i] * pair[0] + signs[1][i] * pair[1];                \
                SET##_words even = SET##_evens(now[2 * i], now[2 * i + 1]);                        \
                SET##_words odd = SET##_odds(now[2 * i], now[2 * i + 1]);                          \
                by_even[i] = even + branch, by_even[HALF + i] = even - branch;                     \
                by_odd[i] = odd - branch, by_odd[HALF + i] = odd + branch;                         \
            }                                                                                      \
            choices[step * WAYS + way] = SET##_greater(by_odd, by_even);                           \
            UNROLLED(i, 2 * HALF) now[i] = SET##_max(by_odd[i], by_even[i]);                       \
            if (step % CENTRE_EVERY == CENTRE_EVERY - 1) {                                         \
                int16_t centre = now[0][0];                                                        \
                UNROLLED(i, 2 * HALF) now[i] -= centre;                                            \
            }                                                                                      \
        }                                                                                          \
        TRACE_BACK(WAYS)                                                                           \
    }

#define VITERBI_BODY(SET, HALF, WAYS)                                                              \
    int16_t branch_signs[2][32];                                                                   \
    for (int j = 0; j < 32; j++)                                                                   \
        UNROLLED(output, 2) branch_signs[output][j] = 1 - 2 * coded_bit(2 * j, output);            \
    int first = 0;                                                                                 \
    VITERBI_WAYS(SET, HALF, WAYS)                                                                  \
    if (WAYS > 1) VITERBI_WAYS(SET, HALF, 1)

typedef int16_t portable_words __attribute__((vector_size(16)));

#if defined(__clang__)
#define PICK(LOW, HIGH, ...) __builtin_shufflevector(LOW, HIGH, __VA_ARGS__)
#else
#define PICK(LOW, HIGH, ...) __builtin_shuffle(LOW, HIGH, (portable_words){__VA_ARGS__})
#endif
#define portable_evens(LOW, HIGH) PICK(LOW, HIGH, 0, 2, 4, 6, 8, 10, 12, 14)
#define portable_odds(LOW, HIGH) PICK(LOW, HIGH, 1, 3, 5, 7, 9, 11, 13, 15)

static inline portable_words portable_max(portable_words one, portable_words other) {
    return other ^ ((one ^ other) & (one > other));
}

/* Bit s says whether metric s of `one` is the greater. */
static inline uint64_t portable_greater(const portable_words *one, const portable_words *other) {
    const portable_words low = {1, 2, 4, 8, 16, 32, 64, 128};
    const portable_words high = {256, 512, 1024, 2048, 4096, 8192, 16384, -32768};
    uint64_t bits = 0, halves[2];
    UNROLLED(i, 4) {
        portable_words marks = ((one[2 * i] > other[2 * i]) & low) |
                               ((one[2 * i + 1] > other[2 * i + 1]) & high);
        memcpy(halves, &marks, sizeof halves);
        /* The product adds up the four words of a half, in its top word. */
        bits |= (halves[0] | halves[1]) * 0x0001000100010001u >> 48 << 16 * i;
    }
    return bits;
}

static inline void viterbi_portable(VITERBI_ARGUMENTS) { VITERBI_BODY(portable, 4, 1) }

#if defined(__x86_64__)
typedef int16_t avx2_words __attribute__((vector_size(32)));
typedef int16_t avx512_words __attribute__((vector_size(64)));

/* AVX2 is slow to shuffle across a vector's halves, so each half has a frame of its own. A state's
 * place is its bits reversed: then a step only interleaves, from p and p + 32 to 2p and 2p + 1. */
static inline int reversed(int value, int bits) {
    int result = 0;
    UNROLLED(bit, 8) result |= (value >> bit & 1) << (7 - bit);
    return result >> (8 - bits);
}

static inline int16_t sign_at(int place, int output) {
    return 1 - 2 * coded_bit(reversed(place, 6), output);
}

/* Fills each half with its word 0 or 1. */
AVX2 static inline avx2_words avx2_spread(__m256i words, int word) {
    return (avx2_words)_mm256_shuffle_epi8(words, _mm256_set1_epi16(0x0100 + 0x0202 * word));
}

/* Moves both frames on by one step, and writes a word of choices for each, by place. */
AVX2 static inline void avx2_step(avx2_words *now, avx2_words first, avx2_words second,
                                  uint64_t *choices) {
    avx2_words next[8];
    uint64_t marks[4];
    UNROLLED(i, 4) {
        avx2_words branch = first * sign_at(8 * i, 0) + second * sign_at(8 * i, 1);
        __m256i best[2], by_odd[2];
        UNROLLED(bit, 2) {
            avx2_words even = bit ? now[i] - branch : now[i] + branch;
            avx2_words odd = bit ? now[i + 4] + branch : now[i + 4] - branch;
            best[bit] = _mm256_max_epi16((__m256i)even, (__m256i)odd);
            by_odd[bit] = (__m256i)(odd > even);
        }
        next[2 * i] = (avx2_words)_mm256_unpacklo_epi16(best[0], best[1]);
        next[2 * i + 1] = (avx2_words)_mm256_unpackhi_epi16(best[0], best[1]);
        __m256i in_turn = _mm256_blendv_epi8(by_odd[0], by_odd[1], _mm256_set1_epi16(-256));
        marks[i] = (uint32_t)_mm256_movemask_epi8(in_turn);
    }
    UNROLLED(i, 8) now[i] = next[i];
    const uint64_t low = marks[0] | marks[2] << 32, high = marks[1] | marks[3] << 32;
    const uint64_t swapped = (low >> 16 ^ high) & 0x0000ffff0000ffff;
    choices[0] = low ^ swapped << 16, choices[1] = high ^ swapped;
}

/* A lone frame fills both halves. */
AVX2 static inline void viterbi_avx2(VITERBI_ARGUMENTS) {
    if (!count) return;
    const int16_t *halves[2] = {soft[0], soft[count - 1]};
    avx2_words now[8], signs[2];
    for (int i = 0; i < 16; i++) UNROLLED(output, 2) signs[output][i] = sign_at(i % 8, output);
    UNROLLED(i, 8) now[i] = (avx2_words){0} + (int16_t)UNREACHED;
    now[0][0] = now[0][8] = 0;
    for (ptrdiff_t step = 0; step < steps_of(bytes); step++) {
        int32_t pairs[2];
        UNROLLED(way, 2) memcpy(pairs + way, halves[way] + 2 * step, sizeof *pairs);
        __m256i both =
            _mm256_blend_epi32(_mm256_set1_epi32(pairs[0]), _mm256_set1_epi32(pairs[1]), 0xf0);
        avx2_step(now, avx2_spread(both, 0) * signs[0], avx2_spread(both, 1) * signs[1],
                  choices + 2 * step);
        if (step % CENTRE_EVERY == CENTRE_EVERY - 1) {
            avx2_words centre = avx2_spread((__m256i)now[0], 0);
            UNROLLED(i, 8) now[i] -= centre;
        }
    }
    /* As TRACE_BACK, in a mirror: bits enter a path at the top, whose six bits are the place. */
    uint64_t path[2] = {0};
    uint8_t mirrored[256];
    for (int byte = 0; byte < 256; byte++) mirrored[byte] = reversed(byte, 8);
    for (ptrdiff_t at = bytes - 1; at >= 0; at--) {
        const uint64_t *last = choices + 2 * (steps_of(at) + 7);
        UNROLLED(back, 8) UNROLLED(way, 2)
            path[way] = path[way] >> 1 | last[way - 2 * back] >> (path[way] >> 58) << 63;
        frames[0][at] = mirrored[path[0] >> 56], frames[count - 1][at] = mirrored[path[1] >> 56];
    }
}

AVX512 static inline avx512_words avx512_pick(avx512_words low, avx512_words high, int16_t first) {
    avx512_words evens = {0,  2,  4,  6,  8,  10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30,
                          32, 34, 36, 38, 40, 42, 44, 46, 48, 50, 52, 54, 56, 58, 60, 62};
    __m512i places = (__m512i)(evens + first);
    return (avx512_words)_mm512_permutex2var_epi16((__m512i)low, places, (__m512i)high);
}

#define avx512_evens(LOW, HIGH) avx512_pick(LOW, HIGH, 0)
#define avx512_odds(LOW, HIGH) avx512_pick(LOW, HIGH, 1)
#define avx512_max(ONE, OTHER) (avx512_words) _mm512_max_epi16((__m512i)ONE, (__m512i)OTHER)

AVX512 static inline uint64_t avx512_greater(const avx512_words *one, const avx512_words *other) {
    return _mm512_kunpackd(_mm512_cmpgt_epi16_mask((__m512i)one[1], (__m512i)other[1]),
                           _mm512_cmpgt_epi16_mask((__m512i)one[0], (__m512i)other[0]));
}

AVX512 static inline void viterbi_avx512(VITERBI_ARGUMENTS) { VITERBI_BODY(avx512, 1, 2) }

#elif defined(HAS_NEON)
typedef int16x8_t neon_words;
#define neon_evens vuzp1q_s16
#define neon_odds vuzp2q_s16
#define neon_max vmaxq_s16

static inline uint64_t neon_greater(const neon_words *one, const neon_words *other) {
    const uint8x16_t weights = {1, 2, 4, 8, 16, 32, 64, 128, 1, 2, 4, 8, 16, 32, 64, 128};
    uint8x16_t marks[4];
    UNROLLED(i, 4)
        marks[i] = weights & vuzp1q_u8((uint8x16_t)vcgtq_s16(one[2 * i], other[2 * i]),
                                       (uint8x16_t)vcgtq_s16(one[2 * i + 1], other[2 * i + 1]));
    uint8x16_t sums = vpaddq_u8(vpaddq_u8(marks[0], marks[1]), vpaddq_u8(marks[2], marks[3]));
    return vgetq_lane_u64((uint64x2_t)vpaddq_u8(sums, sums), 0);
}

static inline void viterbi_neon(VITERBI_ARGUMENTS) { VITERBI_BODY(neon, 4, 1) }
#endif
#endif
