/* target = sum of factor * row over a list of rows: the one operation done on payloads.
 *
 * Sums build up in registers, so the target may be one of the rows. The vector width is chosen
 * at run time; nothing here needs a compiler flag.
 */
#ifndef NCMAD_GATHER_H
#define NCMAD_GATHER_H
#include <stddef.h>
#include <stdint.h>
#include <string.h>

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

#define GATHER_SPANS(VECTOR, SCALE, COUNT, AHEAD)                                                  \
    for (; at + (ptrdiff_t)(COUNT * sizeof(VECTOR)) <= length; at += COUNT * sizeof(VECTOR)) {     \
        VECTOR sum[COUNT], part;                                                                   \
        EACH(i, COUNT) sum[i] = (VECTOR){0};                                                       \
        for (ptrdiff_t term = 0; term < terms; term++) {                                           \
            const uint8_t *row = table + rows[term] * stride + at;                                 \
            uint8_t factor = factors[term];                                                        \
            if (AHEAD) __builtin_prefetch(table + rows[term + AHEAD] * stride);                    \
            if (__builtin_expect(factor == 1, 1)) {                                                \
                EACH(i, COUNT) {                                                                   \
                    memcpy(&part, row + i * sizeof part, sizeof part);                             \
                    sum[i] ^= part;                                                                \
                }                                                                                  \
                continue;                                                                          \
            }                                                                                      \
            /* Or GCC loads the row for both branches at once, and runs out of registers. */       \
            __asm__("" : "+r"(row));                                                               \
            EACH(i, COUNT) {                                                                       \
                memcpy(&part, row + i * sizeof part, sizeof part);                                 \
                sum[i] ^= SCALE(field, factor, part);                                              \
            }                                                                                      \
        }                                                                                          \
        EACH(i, COUNT) {                                                                           \
            part = sum[i];                                                                         \
            memcpy(target + at + i * sizeof part, &part, sizeof part);                             \
        }                                                                                          \
    }

#define GATHER_BODY(VECTOR, SCALE, COUNT)                                                          \
    ptrdiff_t at = 0;                                                                              \
    if (field->adds_by_xor) {                                                                      \
        GATHER_SPANS(VECTOR, SCALE, COUNT, 0)                                                      \
        GATHER_SPANS(VECTOR, SCALE, 4, 0)                                                          \
        GATHER_SPANS(VECTOR, SCALE, 2, 0)                                                          \
        GATHER_SPANS(VECTOR, SCALE, 1, 0)                                                          \
    }                                                                                              \
    if (at < length)                                                                               \
        gather_tables(field, target + at, table + at, stride, rows, factors, terms, length - at);

/* Step i sets row targets[i] from terms[begins[i]:ends[i]] and their factors. */
typedef struct {
    ptrdiff_t steps, size;
    const int32_t *targets, *begins, *ends, *terms;
    const uint8_t *factors;
} program_t;

/* A whole program on one strip of every row, in a field of characteristic 2. Mostly a step's
 * target and its last term, the output packet, are not yet in the cache; fetching those a few
 * steps ahead took 40% off the time, and fetching the start of every term another 12%. */
enum { STRIP_BYTES = 256, STEPS_AHEAD = 6, TERMS_AHEAD = 12 };
#define STRIP_ARGUMENTS                                                                            \
    const field_t *field, program_t program, uint8_t *into, ptrdiff_t into_stride,                 \
        const uint8_t *table, ptrdiff_t stride
typedef void (*strip_t)(STRIP_ARGUMENTS);

#define STRIP_BODY(VECTOR, SCALE, COUNT)                                                           \
    for (ptrdiff_t step = 0; step < program.steps; step++) {                                       \
        ptrdiff_t next = step + STEPS_AHEAD, at = 0, length = STRIP_BYTES;                         \
        if (next < program.steps && program.ends[next]) EACH(line, STRIP_BYTES / 64) {             \
            __builtin_prefetch(into + program.targets[next] * into_stride + 64 * line);            \
            __builtin_prefetch(table + program.terms[program.ends[next] - 1] * stride + 64 * line); \
        }                                                                                          \
        uint8_t *target = into + program.targets[step] * into_stride;                              \
        const int32_t *rows = program.terms + program.begins[step];                                \
        const uint8_t *factors = program.factors + program.begins[step];                           \
        ptrdiff_t terms = program.ends[step] - program.begins[step];                               \
        ptrdiff_t ahead = program.ends[step] + TERMS_AHEAD <= program.size ? TERMS_AHEAD : 0;      \
        GATHER_SPANS(VECTOR, SCALE, COUNT, ahead)                                                  \
    }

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

static inline void gather_portable(GATHER_ARGUMENTS) { GATHER_BODY(portable_t, scale_portable, 8) }
static inline void strip_portable(STRIP_ARGUMENTS) { STRIP_BODY(portable_t, scale_portable, 8) }

#if defined(__x86_64__)
#include <immintrin.h>
#define AVX2 __attribute__((target("avx2")))
#define AVX512 __attribute__((target("avx512f,avx512bw,gfni")))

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

AVX2 static inline void gather_avx2(GATHER_ARGUMENTS) { GATHER_BODY(__m256i, scale_avx2, 10) }
AVX512 static inline void gather_avx512(GATHER_ARGUMENTS) { GATHER_BODY(__m512i, scale_avx512, 20) }
AVX2 static inline void strip_avx2(STRIP_ARGUMENTS) { STRIP_BODY(__m256i, scale_avx2, 8) }
AVX512 static inline void strip_avx512(STRIP_ARGUMENTS) { STRIP_BODY(__m512i, scale_avx512, 4) }
#endif

typedef struct {
    gather_t gather;
    strip_t strip;
} kernel_t;

/* The kernel of that name, or NULLs if this processor cannot run it. */
static inline kernel_t kernel_named(const char *name) {
#if defined(__x86_64__)
    if (!strcmp(name, "avx512") && __builtin_cpu_supports("avx512bw") &&
        __builtin_cpu_supports("gfni"))
        return (kernel_t){gather_avx512, strip_avx512};
    if (!strcmp(name, "avx2") && __builtin_cpu_supports("avx2"))
        return (kernel_t){gather_avx2, strip_avx2};
#endif
    return strcmp(name, "portable") ? (kernel_t){0} : (kernel_t){gather_portable, strip_portable};
}
#endif
