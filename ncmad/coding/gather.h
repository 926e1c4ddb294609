/* target = sum of factor * row over a list of rows: the one operation done on payloads.
 *
 * Sums build up in registers, so the target may be one of the rows.
 */
#ifndef NCMAD_GATHER_H
#define NCMAD_GATHER_H
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "../processor/sets.h"

typedef struct {
    int order, adds_by_xor;
    uint8_t add[256][256], scale[256][256], negate[256], invert[256];
    /* In characteristic 2, scaling is linear in the bits of a byte: two more forms of it. */
    uint8_t nibbles[256][32];
    uint64_t bit_matrix[256];
} field_t;

#define GATHER_ARGUMENTS                                                                           \
    const field_t *field, uint8_t *target, const uint8_t *table, ptrdiff_t stride,                 \
        const int32_t *rows, const uint8_t *factors, ptrdiff_t terms, ptrdiff_t length
typedef void (*gather_t)(GATHER_ARGUMENTS);

static inline void gather_tables(GATHER_ARGUMENTS) {
    for (ptrdiff_t at = 0; at < length; at += 256) {
        uint8_t sum[256] = {0};
        ptrdiff_t span = length - at < 256 ? length - at : 256;
        for (ptrdiff_t term = 0; term < terms; term++) {
            const uint8_t *row = table + rows[term] * stride + at;
            const uint8_t *scale = field->scale[factors[term]];
            if (field->adds_by_xor)
                for (ptrdiff_t i = 0; i < span; i++) sum[i] ^= scale[row[i]];
            else
                for (ptrdiff_t i = 0; i < span; i++) sum[i] = field->add[sum[i]][scale[row[i]]];
        }
        memcpy(target + at, sum, span);
    }
}

/* Unless the loop is unrolled, the sums live in memory. */
#define EACH(INDEX, COUNT) _Pragma("GCC unroll 32") for (int INDEX = 0; INDEX < COUNT; INDEX++)

#define ADD_ROW(SCALE, COUNT, FACTOR)                                                              \
    uint8_t factor = FACTOR;                                                                       \
    if (__builtin_expect(factor == 1, 1)) {                                                        \
        EACH(i, COUNT) {                                                                           \
            memcpy(&part, row + i * sizeof part, sizeof part);                                     \
            sum[i] ^= part;                                                                        \
        }                                                                                          \
    } else {                                                                                       \
        /* Or GCC loads the row for both branches at once, and runs out of registers. */           \
        __asm__("" : "+r"(row));                                                                   \
        EACH(i, COUNT) {                                                                           \
            memcpy(&part, row + i * sizeof part, sizeof part);                                     \
            sum[i] ^= SCALE(field, factor, part);                                                  \
        }                                                                                          \
    }

#define STORE_SUM(TARGET, COUNT)                                                                   \
    EACH(i, COUNT) {                                                                               \
        part = sum[i];                                                                             \
        memcpy(TARGET + i * sizeof part, &part, sizeof part);                                      \
    }

#define GATHER_SPANS(VECTOR, SCALE, COUNT)                                                         \
    for (; at + (ptrdiff_t)(COUNT * sizeof(VECTOR)) <= length; at += COUNT * sizeof(VECTOR)) {     \
        VECTOR sum[COUNT], part;                                                                   \
        EACH(i, COUNT) sum[i] = (VECTOR){0};                                                       \
        for (ptrdiff_t term = 0; term < terms; term++) {                                           \
            const uint8_t *row = table + rows[term] * stride + at;                                 \
            ADD_ROW(SCALE, COUNT, factors[term])                                                   \
        }                                                                                          \
        STORE_SUM(target + at, COUNT)                                                              \
    }

/* Only the portable kernel scales so slowly that sorting the rows by their factors pays. */
#define SORTING_PAYS(SCALE, FACTORS, TERMS)                                                        \
    ((void *)SCALE == (void *)scale_portable && TERMS >= 16 &&                                     \
     ((FACTORS)[1] | (FACTORS)[TERMS / 2]) > 1)

enum { SORTED_BYTES = 128 };

#define GATHER_BODY(VECTOR, SCALE, COUNT)                                                          \
    ptrdiff_t at = 0;                                                                              \
    if (field->adds_by_xor) {                                                                      \
        if (SORTING_PAYS(SCALE, factors, terms))                                                   \
            for (; at + SORTED_BYTES <= length; at += SORTED_BYTES)                                \
                gather_sorted(field, target + at, table + at, stride, rows, factors, terms);       \
        GATHER_SPANS(VECTOR, SCALE, COUNT)                                                         \
        GATHER_SPANS(VECTOR, SCALE, 4)                                                             \
        GATHER_SPANS(VECTOR, SCALE, 2)                                                             \
        GATHER_SPANS(VECTOR, SCALE, 1)                                                             \
    }                                                                                              \
    if (at < length)                                                                               \
        gather_tables(field, target + at, table + at, stride, rows, factors, terms, length - at);

typedef uint8_t portable_t __attribute__((vector_size(16)));
typedef int8_t portable_signed_t __attribute__((vector_size(16)));

/* Without a shuffle, one bit of all sixteen bytes at a time beats looking each byte up. */
static inline portable_t scale_portable(const field_t *field, uint8_t factor, portable_t part) {
    portable_t product = {0};
    EACH(bit, 8) {
        product ^= (portable_t)((portable_signed_t)part < 0) & field->scale[factor][128 >> bit];
        part += part;
    }
    return product;
}

/* Scaling is linear in the factor too. So a strip of each row is added to a sum for each half of
 * its factor; those give a sum for each bit of the factors, and only these eight are scaled. */
static inline void gather_sorted(const field_t *field, uint8_t *target, const uint8_t *table,
                                 ptrdiff_t stride, const int32_t *rows, const uint8_t *factors,
                                 ptrdiff_t terms) {
    enum { COUNT = SORTED_BYTES / sizeof(portable_t) };
    portable_t sums[2][16][COUNT] = {0}, part;
    for (ptrdiff_t term = 0; term < terms; term++) {
        const uint8_t *row = table + rows[term] * stride;
        portable_t *low = sums[0][factors[term] & 15], *high = sums[1][factors[term] >> 4];
        EACH(i, COUNT) {
            memcpy(&part, row + i * sizeof part, sizeof part);
            low[i] ^= part, high[i] ^= part;
        }
    }
    portable_t total[COUNT] = {0};
    for (int half = 0; half < 2; half++)
        for (int bit = 8; bit; bit /= 2) {
            portable_t(*sum)[COUNT] = sums[half];
            for (int rest = 1; rest < bit; rest++)
                EACH(i, COUNT) sum[bit][i] ^= sum[bit + rest][i], sum[rest][i] ^= sum[bit + rest][i];
            EACH(i, COUNT) total[i] ^= scale_portable(field, bit << 4 * half, sum[bit][i]);
        }
    memcpy(target, total, sizeof total);
}

static inline void gather_portable(GATHER_ARGUMENTS) { GATHER_BODY(portable_t, scale_portable, 8) }

#if defined(__x86_64__)
SSE4 static inline __m128i scale_sse4(const field_t *field, uint8_t factor, __m128i part) {
    const __m128i *nibbles = (const __m128i *)field->nibbles[factor];
    __m128i mask = _mm_set1_epi8(15);
    return _mm_shuffle_epi8(_mm_loadu_si128(nibbles), part & mask) ^
           _mm_shuffle_epi8(_mm_loadu_si128(nibbles + 1), _mm_srli_epi64(part, 4) & mask);
}

AVX2 static inline __m256i scale_avx2(const field_t *field, uint8_t factor, __m256i part) {
    const __m128i *nibbles = (const __m128i *)field->nibbles[factor];
    __m256i low = _mm256_broadcastsi128_si256(_mm_loadu_si128(nibbles));
    __m256i high = _mm256_broadcastsi128_si256(_mm_loadu_si128(nibbles + 1));
    __m256i mask = _mm256_set1_epi8(15);
    return _mm256_shuffle_epi8(low, part & mask) ^
           _mm256_shuffle_epi8(high, _mm256_srli_epi64(part, 4) & mask);
}

AVX512 static inline __m512i scale_avx512(const field_t *field, uint8_t factor, __m512i part) {
    return _mm512_gf2p8affine_epi64_epi8(part, _mm512_set1_epi64(field->bit_matrix[factor]), 0);
}

SSE4 static inline void gather_sse4(GATHER_ARGUMENTS) { GATHER_BODY(__m128i, scale_sse4, 8) }
AVX2 static inline void gather_avx2(GATHER_ARGUMENTS) { GATHER_BODY(__m256i, scale_avx2, 10) }
AVX512 static inline void gather_avx512(GATHER_ARGUMENTS) { GATHER_BODY(__m512i, scale_avx512, 20) }

#elif defined(HAS_NEON)
static inline uint8x16_t scale_neon(const field_t *field, uint8_t factor, uint8x16_t part) {
    const uint8_t *nibbles = field->nibbles[factor];
    return vqtbl1q_u8(vld1q_u8(nibbles), part & 15) ^ vqtbl1q_u8(vld1q_u8(nibbles + 16), part >> 4);
}

static inline void gather_neon(GATHER_ARGUMENTS) { GATHER_BODY(uint8x16_t, scale_neon, 16) }
#endif

static inline gather_t gather_for(set_t set) {
#if defined(__x86_64__)
    if (set == SET_AVX512) return gather_avx512;
    if (set == SET_AVX2) return gather_avx2;
    if (set == SET_SSE4) return gather_sse4;
#elif defined(HAS_NEON)
    if (set == SET_NEON) return gather_neon;
#endif
    return gather_portable;
}
#endif
