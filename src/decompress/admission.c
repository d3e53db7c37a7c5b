#include "decompress/admission.h"

#include <stdatomic.h>

#define LARGEST_TRANSCRIPT (64 * MIB)
#define MOST_HELD (128 * MIB)
/* Until so much has been decompressed again, there is no cache, no thread and no look at /proc. */
#define LITTLE MIB
/* What may be stored on trust before any hit, and after many. */
#define FIRST_CREDIT (2 * MIB)
#define MOST_CREDIT (32 * MIB)
/* Blocks of this size are too few to make a trend, and too slow to decode six times. */
#define LARGE_BLOCK (512 * KIB)
/* With this much to spare, besides two entries like the last, storing evicts nothing. */
#define AMPLE_ROOM (8 * MIB)

/* What a hit costs, in nanoseconds, rated high so that only a clear gain is stored. */
#define HIT_TIME 1500
#define HIT_BYTES_A_NANOSECOND 4

#define LOWEST_TREND (-8)
#define HIGHEST_TREND 32
#define RISING_TREND 4

#define BUCKETS (1U << 16)
#define WAYS 4
#define STAGE_MASK 0xffU

/* The low byte of a fingerprint. Each miss takes it one nearer to READY. */
enum stage {
    STAGE_UNSEEN = 0,
    STAGE_SEEN_TWICE = 2,
    STAGE_READY = 5,
    /* If it was evicted for want of room, storing it at once would only evict another. */
    STAGE_STORED = STAGE_READY + 16,
    STAGE_POOR = STAGE_READY + 64
};

static _Atomic uint32_t fingerprints[BUCKETS][WAYS];
static _Atomic int64_t credit = FIRST_CREDIT;
static _Atomic uint64_t held, repeated, last_size;
static atomic_int trend; /* Recent hits, and sights past the second, less the other sights. */

static uint32_t tag_of(uint64_t key)
{
    return (uint32_t)(key >> 32) & ~STAGE_MASK;
}

/* The key's own word, or else an empty one, or else any. Relaxed: these order nothing. */
static _Atomic uint32_t *find(uint64_t key, unsigned *stage)
{
    _Atomic uint32_t *const bucket = fingerprints[key % BUCKETS];
    uint64_t victim = key >> 16;
    for (unsigned way = 0; way < WAYS; way++) {
        const uint32_t word = atomic_load_explicit(&bucket[way], memory_order_relaxed);
        if (word == 0 || (word & ~STAGE_MASK) == tag_of(key)) {
            *stage = word & STAGE_MASK;
            return &bucket[way];
        }
        victim += word >> 8;
    }
    *stage = 0;
    return &bucket[victim % WAYS];
}

static void mark(_Atomic uint32_t *word, uint64_t key, unsigned stage)
{
    atomic_store_explicit(word, tag_of(key) | stage, memory_order_relaxed);
}

static void set_stage(uint64_t key, enum stage stage)
{
    unsigned old;
    mark(find(key, &old), key, stage);
}

static bool is_past_little(void)
{
    return atomic_load(&repeated) > LITTLE;
}

/* A transcript is in memory twice while it is stored. */
static bool has_room_for(uint64_t bytes)
{
    return bytes <= store_whole_room() / 2;
}

static uint64_t earned(void)
{
    const int64_t amount = atomic_load(&credit);
    return amount > 0 ? (uint64_t)amount : 0;
}

/* Returns whether most of what is being decoded now has come twice before. */
static bool follow_trend(bool is_repeat)
{
    const int old = atomic_load_explicit(&trend, memory_order_relaxed);
    if (old != (is_repeat ? HIGHEST_TREND : LOWEST_TREND))
        atomic_store_explicit(&trend, is_repeat ? old + 1 : old - 1, memory_order_relaxed);
    return old >= RISING_TREND;
}

struct grant admission_note_miss(uint64_t key)
{
    unsigned stage;
    _Atomic uint32_t *const word = find(key, &stage);
    if (stage > STAGE_READY && stage <= STAGE_STORED && store_exists() &&
        store_spare_room() >= AMPLE_ROOM + 2 * atomic_load(&last_size))
        stage = STAGE_READY;
    mark(word, key, stage < STAGE_READY ? stage + 1 : (unsigned)max_u64(stage - 1, STAGE_READY));
    const bool is_in_trend = follow_trend(stage >= STAGE_SEEN_TWICE);
    if (stage == STAGE_UNSEEN || stage > STAGE_READY || !store_is_allowed() ||
        (is_past_little() && !has_room_for(LITTLE / 2)))
        return (struct grant){0};
    const bool is_on_credit = stage < STAGE_READY && !is_in_trend;
    return (struct grant){is_on_credit && stage < STAGE_SEEN_TWICE ? earned() : LARGEST_TRANSCRIPT,
                          is_on_credit};
}

void admission_note_hit(uint64_t bytes)
{
    (void)follow_trend(true);
    if (earned() < MOST_CREDIT)
        atomic_fetch_add(&credit, (int64_t)min_u64(bytes / 2, MOST_CREDIT / 2));
}

void admission_offer(uint64_t key, const struct draft *draft, struct grant grant)
{
    const uint64_t size = draft_size(draft);
    if (draft->nanoseconds < HIT_TIME + size / HIT_BYTES_A_NANOSECOND) {
        set_stage(key, STAGE_POOR);
        return;
    }
    if (!is_past_little() && atomic_fetch_add(&repeated, size) + size <= LITTLE)
        return;
    if (grant.is_on_credit && size <= earned())
        atomic_fetch_sub(&credit, (int64_t)size);
    else if (grant.is_on_credit && size < LARGE_BLOCK)
        return;
    set_stage(key, STAGE_STORED);
    atomic_store(&last_size, size);
    if (has_room_for(size))
        store_put(key, draft);
}

void admission_note_waste(uint64_t key, uint64_t bytes, struct grant grant)
{
    if (grant.limit < LARGEST_TRANSCRIPT)
        atomic_fetch_sub(&credit, (int64_t)bytes);
    else
        set_stage(key, STAGE_POOR);
}

bool admission_hold(uint64_t bytes)
{
    const uint64_t total = atomic_fetch_add(&held, bytes) + bytes;
    if (total <= LITTLE || (total <= MOST_HELD && has_room_for(total)))
        return true;
    admission_let_go(bytes);
    return false;
}

void admission_let_go(uint64_t bytes)
{
    if (bytes > 0)
        atomic_fetch_sub(&held, bytes);
}
