/* CRC-32C of equal-length datagrams, four at a time because the instruction has a long latency. */
#include <stddef.h>
#include <stdint.h>
#include <string.h>

static uint32_t crc_table[8][256];

static void crc_prepare(void) {
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t crc = byte;
        for (int bit = 0; bit < 64; bit++) {
            crc = crc >> 1 ^ (crc & 1 ? 0x82F63B78u : 0);
            if (bit % 8 == 7) crc_table[bit / 8][byte] = crc;
        }
    }
}

static uint32_t crc_portable(uint32_t crc, const uint8_t *data, ptrdiff_t length) {
    for (; length >= 8; data += 8, length -= 8) {
        uint32_t next = 0;
        for (int i = 0; i < 8; i++)
            next ^= crc_table[7 - i][(uint8_t)(data[i] ^ (i < 4 ? crc >> 8 * i : 0))];
        crc = next;
    }
    while (length--) crc = crc >> 8 ^ crc_table[0][(uint8_t)(crc ^ *data++)];
    return crc;
}

#if defined(__x86_64__)
#include <nmmintrin.h>
__attribute__((target("sse4.2")))
static ptrdiff_t crc_words(const uint8_t *rows[4], ptrdiff_t length, uint32_t crcs[4]) {
    uint64_t state[4] = {crcs[0], crcs[1], crcs[2], crcs[3]}, word;
    ptrdiff_t at = 0;
    for (; at + 8 <= length; at += 8)
#pragma GCC unroll 4
        for (int lane = 0; lane < 4; lane++) {
            memcpy(&word, rows[lane] + at, 8);
            state[lane] = _mm_crc32_u64(state[lane], word);
        }
    for (int lane = 0; lane < 4; lane++) crcs[lane] = (uint32_t)state[lane];
    return at;
}
#endif

/* For one to four rows. */
static void crc_rows(const uint8_t *table, ptrdiff_t stride, ptrdiff_t count, ptrdiff_t length,
                     uint32_t *results, int portable) {
    const uint8_t *rows[4];
    uint32_t crcs[4] = {~0u, ~0u, ~0u, ~0u};
    ptrdiff_t done = 0;
    for (int lane = 0; lane < 4; lane++) rows[lane] = table + (lane < count ? lane : 0) * stride;
#if defined(__x86_64__)
    if (!portable && __builtin_cpu_supports("sse4.2")) done = crc_words(rows, length, crcs);
#endif
    for (int lane = 0; lane < count; lane++)
        results[lane] = ~crc_portable(crcs[lane], rows[lane] + done, length - done);
}
