/* Units, and arithmetic that does not wrap. */
#ifndef OS_NUMBERS_H
#define OS_NUMBERS_H

#include <stdint.h>

#define KIB UINT64_C(1024)
#define MIB (KIB * KIB)
#define GIB (KIB * MIB)

#define UNLIMITED UINT64_MAX

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

static inline uint64_t min_u64(uint64_t a, uint64_t b)
{
    return a < b ? a : b;
}

static inline uint64_t max_u64(uint64_t a, uint64_t b)
{
    return a > b ? a : b;
}

static inline uint64_t clamp_u64(uint64_t value, uint64_t low, uint64_t high)
{
    return min_u64(max_u64(value, low), high);
}

/* `unit` is a power of two. */
static inline uint64_t round_up(uint64_t value, uint64_t unit)
{
    return (value + unit - 1) & ~(unit - 1);
}

/* Sizes of 1 to 16 units, then eight to each doubling. Rounds `*units` up, and returns its class.
 */
static inline unsigned size_class_of(uint64_t *units)
{
    const uint64_t last = max_u64(*units, 1) - 1;
    const unsigned shift = last < 16 ? 0 : (unsigned)(60 - __builtin_clzll(last));
    *units = ((last >> shift) + 1) << shift;
    return 8 * shift + (unsigned)(last >> shift);
}

static inline uint64_t saturating_add(uint64_t a, uint64_t b)
{
    return a + b < a ? UINT64_MAX : a + b;
}

static inline uint64_t saturating_sub(uint64_t a, uint64_t b)
{
    return a > b ? a - b : 0;
}

static inline uint64_t saturating_mul(uint64_t a, uint64_t b)
{
    uint64_t product;
    return __builtin_mul_overflow(a, b, &product) ? UINT64_MAX : product;
}

#endif
