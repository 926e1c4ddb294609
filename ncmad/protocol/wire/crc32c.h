/* CRC-32C of equal-length datagrams, four at a time because the instructions have long latencies.
 *
 * Polynomials are reflected: the lowest bit of a word, and the first of a row, is the highest power.
 */
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "../../processor/sets.h"

enum { LANES = 4, FOLD_BYTES = 64 };
#define EACH_LANE _Pragma("GCC unroll 4") for (int lane = 0; lane < LANES; lane++)

/* Takes each lane's state over its row. */
#define CRC_ARGUMENTS uint32_t crcs[LANES], const uint8_t *rows[LANES], ptrdiff_t length
typedef void (*crc_t)(CRC_ARGUMENTS);

static uint32_t crc_table[8][256], fold_first, fold_second;

static uint32_t times_x(uint32_t rest, int power) {
    while (power--) rest = rest >> 1 ^ (rest & 1 ? 0x82F63B78u : 0);
    return rest;
}

static void crc_prepare(void) {
    for (int later = 0; later < 8; later++)
        for (uint32_t byte = 0; byte < 256; byte++)
            crc_table[later][byte] = times_x(byte, 8 * later + 8);
    /* Read as 128 bits, a product of 64 and 32 has a factor x^33 too many. */
    fold_second = times_x(1u << 31, 8 * FOLD_BYTES - 33);
    fold_first = times_x(fold_second, 64);
}

static void crc_portable(CRC_ARGUMENTS) {
    for (int lane = 0; lane < LANES; lane++) {
        if (lane && rows[lane] == rows[0]) {
            crcs[lane] = crcs[0];
            continue;
        }
        const uint8_t *data = rows[lane], *end = data + length;
        uint32_t crc = crcs[lane];
        for (; end - data >= 8; data += 8) {
            uint32_t next = 0;
            for (int i = 0; i < 8; i++)
                next ^= crc_table[7 - i][(uint8_t)(data[i] ^ (i < 4 ? crc >> 8 * i : 0))];
            crc = next;
        }
        while (data < end) crc = crc >> 8 ^ crc_table[0][(uint8_t)(crc ^ *data++)];
        crcs[lane] = crc;
    }
}

#define CRC_BODY(WORD, BYTE)                                                                       \
    uint64_t state[LANES], word;                                                                   \
    ptrdiff_t at = 0;                                                                              \
    EACH_LANE state[lane] = crcs[lane];                                                            \
    for (; at + 8 <= length; at += 8) EACH_LANE {                                                  \
        memcpy(&word, rows[lane] + at, 8);                                                         \
        state[lane] = WORD(state[lane], word);                                                     \
    }                                                                                              \
    for (; at < length; at++) EACH_LANE state[lane] = BYTE(state[lane], rows[lane][at]);           \
    EACH_LANE crcs[lane] = (uint32_t)state[lane];

#if defined(__x86_64__)
SSE4 static inline void crc_sse4(CRC_ARGUMENTS) { CRC_BODY(_mm_crc32_u64, _mm_crc32_u8) }

/* Only the remainder counts. So 64 bytes can be multiplied by x^512, modulo the polynomial, and
 * added to the next 64. The last such sum has the CRC of the whole row. */
AVX512 static void crc_avx512(CRC_ARGUMENTS) {
    ptrdiff_t at = length < 2 * FOLD_BYTES ? length : length % FOLD_BYTES;
    crc_sse4(crcs, rows, at);
    if (at == length) return;
    __m512i sums[LANES], factors = _mm512_broadcast_i32x4(_mm_set_epi64x(fold_second, fold_first));
    EACH_LANE sums[lane] = _mm512_loadu_si512(rows[lane] + at) ^ (__m512i){crcs[lane]};
    while ((at += FOLD_BYTES) < length)
        EACH_LANE sums[lane] = _mm512_clmulepi64_epi128(sums[lane], factors, 0x00) ^
                               _mm512_clmulepi64_epi128(sums[lane], factors, 0x11) ^
                               _mm512_loadu_si512(rows[lane] + at);
    uint8_t folded[LANES][FOLD_BYTES];
    EACH_LANE _mm512_storeu_si512(folded[lane], sums[lane]), crcs[lane] = 0;
    crc_sse4(crcs, (const uint8_t *[]){folded[0], folded[1], folded[2], folded[3]}, FOLD_BYTES);
}

#elif defined(HAS_NEON) && defined(__linux__)
#include <sys/auxv.h>
#if defined(__clang__)
#define ARM_CRC(SIZE) __builtin_arm_crc32c##SIZE
__attribute__((target("crc")))
#else
#include <arm_acle.h>
#define ARM_CRC(SIZE) __crc32c##SIZE
__attribute__((target("+crc")))
#endif
static void crc_arm(CRC_ARGUMENTS) { CRC_BODY(ARM_CRC(d), ARM_CRC(b)) }
#endif

static crc_t crc_for(set_t set) {
#if defined(__x86_64__)
    if (set >= SET_SSE4) return set == SET_AVX512 ? crc_avx512 : crc_sse4;
#elif defined(ARM_CRC)
    /* The instructions are optional before ARMv8.1. */
    if (set == SET_NEON && getauxval(AT_HWCAP) & HWCAP_CRC32) return crc_arm;
#endif
    return crc_portable;
}

/* For one to four rows. Lanes to spare repeat the first. */
static void crc_rows(crc_t crc, const uint8_t *table, ptrdiff_t stride, ptrdiff_t count,
                     ptrdiff_t length, uint32_t results[LANES]) {
    const uint8_t *rows[LANES];
    EACH_LANE rows[lane] = table + (lane < count ? lane : 0) * stride, results[lane] = ~0u;
    crc(results, rows, length);
    EACH_LANE results[lane] = ~results[lane];
}
