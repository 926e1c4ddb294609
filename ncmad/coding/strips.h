/* A whole program on a strip of every row, with the strip's sums in registers. */
#ifndef NCMAD_STRIPS_H
#define NCMAD_STRIPS_H
#include "gather.h"

/* Step i sets row targets[i] from terms[begins[i]:ends[i]] and their factors. */
typedef struct {
    ptrdiff_t steps, size;
    const int32_t *targets, *begins, *ends, *terms;
    const uint8_t *factors;
} program_t;

/* Terms below `split` are rows of `table`. Any others end their step, and are output packets:
 * their strip is `at` bytes into outputs[term - split]. Without `outputs`, those count as zero.
 * With `copies`, a target that has one there also goes to it, `at` bytes in and past the caches.
 * If it `streams`, the targets themselves are written past the caches. */
typedef struct {
    uint8_t *into;
    const uint8_t *table;
    ptrdiff_t into_stride, stride, split, at;
    const uint8_t **outputs;
    uint8_t **copies;
    int is_cached, streams;
} places_t;

static inline places_t one_table(uint8_t *into, ptrdiff_t into_stride, const uint8_t *table,
                                 ptrdiff_t stride, int is_cached) {
    return (places_t){into, table, into_stride, stride, INT32_MAX, 0, NULL, NULL, is_cached, 0};
}

#define ROW(TERM) (places.table + (TERM) * places.stride)
#define OUTPUT(TERM) (places.outputs[(TERM) - places.split] + places.at)

/* The length is a multiple of 64. Whatever passes the caches must start on a cache line. */
#define SWEEP_ARGUMENTS const field_t *field, program_t program, places_t places, ptrdiff_t length
typedef void (*sweep_t)(SWEEP_ARGUMENTS);

static inline void sweep_tables(SWEEP_ARGUMENTS) {
    for (ptrdiff_t at = 0; at < length; at += 64)
        for (ptrdiff_t step = 0; step < program.steps; step++) {
            uint8_t sum[64] = {0};
            for (ptrdiff_t term = program.begins[step]; term < program.ends[step]; term++) {
                ptrdiff_t index = program.terms[term];
                if (index >= places.split && !places.outputs) break;
                const uint8_t *row = at + (index < places.split ? ROW(index) : OUTPUT(index));
                const uint8_t *scale = field->scale[program.factors[term]];
                for (int i = 0; i < 64; i++) sum[i] = field->add[sum[i]][scale[row[i]]];
            }
            memcpy(places.into + program.targets[step] * places.into_stride + at, sum, 64);
        }
}

/* Output packets are seldom in the cache, and are fetched a few steps ahead. So are the targets and
 * the start of each term, in a table beyond the cache. Fetching whole terms was slower. */
enum { STEPS_AHEAD = 8, TERMS_AHEAD = 16 };
#define FETCH(START, BYTES)                                                                        \
    {                                                                                              \
        const uint8_t *wanted = START;                                                             \
        EACH(line, (BYTES < 512 ? BYTES : 512) / 64) __builtin_prefetch(wanted + 64 * line);       \
    }

/* The payloads push the program out of the cache, and with it the places of the output packets. */
__attribute__((always_inline))
static inline void fetch_program(const program_t *program, const places_t *places, ptrdiff_t step) {
    enum { STEPS = 64, TERMS = 256 };
    ptrdiff_t term = program->begins[step] + TERMS;
    if (step + STEPS >= program->steps || term + 16 >= program->size) return;
    __builtin_prefetch(program->terms + term), __builtin_prefetch(program->terms + term + 16);
    __builtin_prefetch(program->factors + term);
    __builtin_prefetch(program->targets + step + STEPS);
    __builtin_prefetch(program->begins + step + STEPS);
    __builtin_prefetch(program->ends + step + STEPS);
    ptrdiff_t end = program->ends[step + 2 * STEPS_AHEAD];
    ptrdiff_t output = end ? program->terms[end - 1] - places->split : 0;
    __builtin_prefetch(places->outputs + (output < 0 ? 0 : output));
}

#define SWEEP_STEPS(VECTOR, SCALE, STREAM, BYTES)                                                  \
    for (ptrdiff_t step = 0; step < program.steps; step++) {                                       \
        enum { COUNT = BYTES / sizeof(VECTOR) };                                                   \
        ptrdiff_t next = step + STEPS_AHEAD, term = program.begins[step], end = program.ends[step];\
        uint8_t *target = places.into + program.targets[step] * places.into_stride;                \
        if (places.outputs && !places.is_cached) fetch_program(&program, &places, step);           \
        if (next < program.steps && program.ends[next]) {                                          \
            ptrdiff_t last = program.terms[program.ends[next] - 1];                                \
            if (places.outputs) FETCH(OUTPUT(last < places.split ? places.split : last), BYTES)    \
            if (!places.is_cached && !places.streams)                                              \
                FETCH(places.into + program.targets[next] * places.into_stride, BYTES)             \
            if (places.copies) __builtin_prefetch(places.copies + program.targets[next]);          \
        }                                                                                          \
        if (BYTES == SORTED_BYTES && SORTING_PAYS(SCALE, program.factors + term, (end - term)) &&  \
            program.terms[end - 1] < places.split && !places.copies) {                             \
            gather_sorted(field, target, places.table, places.stride, program.terms + term,        \
                          program.factors + term, end - term);                                     \
            continue;                                                                              \
        }                                                                                          \
        int fetches = !places.is_cached && end + TERMS_AHEAD <= program.size;                      \
        VECTOR sum[COUNT], part;                                                                   \
        EACH(i, COUNT) sum[i] = (VECTOR){0};                                                       \
        for (; term < end && program.terms[end - 1] >= places.split; end--)                        \
            if (places.outputs) {                                                                  \
                const uint8_t *row = OUTPUT(program.terms[end - 1]);                               \
                ADD_ROW(SCALE, COUNT, program.factors[end - 1])                                    \
            }                                                                                      \
        for (; term < end; term++) {                                                               \
            const uint8_t *row = ROW(program.terms[term]);                                         \
            if (fetches) {                                                                         \
                ptrdiff_t later = program.terms[term + TERMS_AHEAD];                               \
                __builtin_prefetch(ROW(later < places.split ? later : 0));                         \
            }                                                                                      \
            ADD_ROW(SCALE, COUNT, program.factors[term])                                           \
        }                                                                                          \
        if (places.streams) {                                                                      \
            EACH(i, COUNT) STREAM((VECTOR *)target + i, sum[i]);                                   \
            continue;                                                                              \
        }                                                                                          \
        STORE_SUM(target, COUNT)                                                                   \
        if (places.copies && (target = places.copies[program.targets[step]]))                      \
            EACH(i, COUNT) STREAM((VECTOR *)(target + places.at) + i, sum[i]);                     \
    }

#define SWEEP_SPANS(VECTOR, SCALE, STREAM, MOST, BYTES)                                            \
    for (; BYTES <= MOST * sizeof(VECTOR) && length >= BYTES; length -= BYTES) {                   \
        SWEEP_STEPS(VECTOR, SCALE, STREAM, BYTES)                                                  \
        places.into += BYTES, places.table += BYTES, places.at += BYTES;                           \
    }

/* MOST sums fit the registers. */
#define SWEEP_BODY(VECTOR, SCALE, STREAM, MOST)                                                    \
    if (!field->adds_by_xor) return sweep_tables(field, program, places, length);                  \
    SWEEP_SPANS(VECTOR, SCALE, STREAM, MOST, 1280)                                                 \
    SWEEP_SPANS(VECTOR, SCALE, STREAM, MOST, 640)                                                  \
    SWEEP_SPANS(VECTOR, SCALE, STREAM, MOST, 384)                                                  \
    SWEEP_SPANS(VECTOR, SCALE, STREAM, MOST, 320)                                                  \
    SWEEP_SPANS(VECTOR, SCALE, STREAM, MOST, 256)                                                  \
    SWEEP_SPANS(VECTOR, SCALE, STREAM, MOST, 192)                                                  \
    SWEEP_SPANS(VECTOR, SCALE, STREAM, MOST, 128)                                                  \
    SWEEP_SPANS(VECTOR, SCALE, STREAM, MOST, 64)                                                   \
    if (places.copies || places.streams) __atomic_thread_fence(__ATOMIC_SEQ_CST);

#define STORE(PLACE, VALUE) (*(PLACE) = VALUE)

static inline void sweep_portable(SWEEP_ARGUMENTS) {
    SWEEP_BODY(portable_t, scale_portable, STORE, 8)
}

#if defined(__x86_64__)
SSE4 static inline void sweep_sse4(SWEEP_ARGUMENTS) {
    SWEEP_BODY(__m128i, scale_sse4, _mm_stream_si128, 8)
}

AVX2 static inline void sweep_avx2(SWEEP_ARGUMENTS) {
    SWEEP_BODY(__m256i, scale_avx2, _mm256_stream_si256, 10)
}

AVX512 static inline void sweep_avx512(SWEEP_ARGUMENTS) {
    SWEEP_BODY(__m512i, scale_avx512, _mm512_stream_si512, 20)
}
#elif defined(HAS_NEON)
static inline void sweep_neon(SWEEP_ARGUMENTS) { SWEEP_BODY(uint8x16_t, scale_neon, STORE, 16) }
#endif

static inline sweep_t sweep_for(set_t set) {
#if defined(__x86_64__)
    if (set == SET_AVX512) return sweep_avx512;
    if (set == SET_AVX2) return sweep_avx2;
    if (set == SET_SSE4) return sweep_sse4;
#elif defined(HAS_NEON)
    if (set == SET_NEON) return sweep_neon;
#endif
    return sweep_portable;
}
#endif
