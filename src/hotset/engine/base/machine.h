/* Processor instructions that Cython has no words for. */
#ifndef HOTSET_MACHINE_H
#define HOTSET_MACHINE_H

#include <stdint.h>

#ifdef _MSC_VER /* only what Cache needs */
#include <intrin.h>
#define little_endian(number) (number)
#define prefetch(address) ((void)(address))
#define lowest_bit(bits) ((unsigned)_tzcnt_u64(bits))
static inline unsigned highest_bit(uint64_t bits) {
    unsigned long position;
    _BitScanReverse64(&position, bits);
    return position;
}
#else

#ifdef __SSE2__
#include <emmintrin.h>
#endif

#define lowest_bit(bits) ((unsigned)__builtin_ctzll(bits))
#define highest_bit(bits) (63u - (unsigned)__builtin_clzll(bits))
#define add_overflows(a, b, sum) __builtin_add_overflow(a, b, sum)

#define little_endian(number) \
    (__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ ? (uint64_t)(number) : __builtin_bswap64(number))

#define atomic_read(address) __atomic_load_n(address, __ATOMIC_SEQ_CST)
#define atomic_write(address, value) __atomic_store_n(address, value, __ATOMIC_SEQ_CST)
#define atomic_or(address, bits) ((void)__atomic_fetch_or(address, bits, __ATOMIC_SEQ_CST))
#define atomic_and(address, bits) ((void)__atomic_fetch_and(address, bits, __ATOMIC_SEQ_CST))
#define atomic_swap_if(address, expected, value) \
    __sync_bool_compare_and_swap(address, expected, value)
#define unlocked_read(address) __atomic_load_n(address, __ATOMIC_RELAXED)
#define unlocked_write(address, value) __atomic_store_n(address, value, __ATOMIC_RELAXED)
#define atomic_add(address, amount) __atomic_fetch_add(address, amount, __ATOMIC_RELAXED)
#define acquire_fence() __atomic_thread_fence(__ATOMIC_ACQUIRE)
#define release_fence() __atomic_thread_fence(__ATOMIC_RELEASE)

static inline void prefetch(const void *address) {
    __builtin_prefetch(address);
    __asm__ volatile(""); /* or GCC finds that the caller has no effect, and drops the call */
}

static inline uint64_t folded_product(uint64_t a, uint64_t b) {
    __uint128_t product = (__uint128_t)a * b;
    return (uint64_t)product ^ (uint64_t)(product >> 64);
}

static inline unsigned equal_bytes(const void *sixteen, uint8_t byte) {
#ifdef __SSE2__
    __m128i bytes = _mm_loadu_si128((const __m128i *)sixteen);
    return (unsigned)_mm_movemask_epi8(_mm_cmpeq_epi8(bytes, _mm_set1_epi8((char)byte)));
#else
    unsigned found = 0;
    for (unsigned i = 0; i < 16; i++) found |= (unsigned)(((const uint8_t *)sixteen)[i] == byte) << i;
    return found;
#endif
}

static inline void spin_pause(void) {
#if defined(__SSE2__)
    _mm_pause();
#elif defined(__aarch64__)
    __asm__ volatile("yield");
#endif
}

#endif
#endif
