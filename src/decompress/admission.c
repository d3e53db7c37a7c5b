#include "decompress/admission.h"

#include <stdatomic.h>

#define LARGEST_TRANSCRIPT (64 * MIB)
#define MOST_HELD (128 * MIB)
/* Until so much has been decompressed again, there is no cache, no thread and no look at /proc. */
#define LITTLE MIB
/* What second sights may store before any hit. It stays short of any later sight's limit. */
#define FIRST_CREDIT (2 * MIB)
#define MOST_CREDIT (LARGEST_TRANSCRIPT - 1)
/* With this much to spare, storing evicts nothing. */
#define AMPLE_ROOM (8 * MIB)

/* What a hit costs, in nanoseconds, rated high so that only a clear gain is stored. */
#define HIT_TIME 1500
#define HIT_BYTES_A_NANOSECOND 4

#define BUCKETS (1U << 16)
#define WAYS 4
#define STAGE_MASK 0xffU

/* The low byte of a fingerprint. Above READY, each miss counts it down. */
enum stage {
    STAGE_SEEN = 1,
    STAGE_READY = 2,
    /* If it was evicted for want of room, storing it at once would only evict another. */
    STAGE_STORED = STAGE_READY + 8,
    STAGE_POOR = STAGE_READY + 64
};

static _Atomic uint32_t fingerprints[BUCKETS][WAYS];
static _Atomic int64_t credit = FIRST_CREDIT;
static _Atomic uint64_t held, repeated;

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

uint64_t admission_note_miss(uint64_t key)
{
    unsigned stage;
    _Atomic uint32_t *const word = find(key, &stage);
    if (stage > STAGE_READY && stage <= STAGE_STORED && store_exists() &&
        store_spare_room() >= AMPLE_ROOM)
        stage = STAGE_READY;
    mark(word, key, stage < STAGE_READY ? stage + 1 : (unsigned)max_u64(stage - 1, STAGE_READY));
    if (stage == 0 || stage > STAGE_READY || (is_past_little() && !has_room_for(LITTLE / 2)))
        return 0;
    const int64_t earned = atomic_load(&credit);
    return stage == STAGE_READY ? LARGEST_TRANSCRIPT
                                : min_u64(earned > 0 ? (uint64_t)earned : 0, MOST_CREDIT);
}

void admission_note_hit(uint64_t bytes)
{
    if (atomic_load(&credit) < (int64_t)MOST_CREDIT)
        atomic_fetch_add(&credit, (int64_t)bytes);
}

static bool is_on_credit(uint64_t limit)
{
    return limit <= MOST_CREDIT;
}

void admission_offer(uint64_t key, const struct draft *draft, uint64_t limit)
{
    const uint64_t size = draft_size(draft);
    if (draft->nanoseconds < HIT_TIME + size / HIT_BYTES_A_NANOSECOND) {
        set_stage(key, STAGE_POOR);
        return;
    }
    if (!is_past_little() && atomic_fetch_add(&repeated, size) + size <= LITTLE)
        return;
    if (is_on_credit(limit))
        atomic_fetch_sub(&credit, (int64_t)size);
    set_stage(key, STAGE_STORED);
    if (has_room_for(size))
        store_put(key, draft);
}

void admission_note_waste(uint64_t key, uint64_t bytes, uint64_t limit)
{
    if (is_on_credit(limit))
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
