#include "cache/epoch/hazards.h"

#include "heap/meta.h"
#include "os/numbers.h"

#define LENGTH_BITS (64 - PLACE_BITS)
#define LENGTH_MASK ((UINT64_C(1) << LENGTH_BITS) - 1)

struct scan {
    struct hazards *hazards;
    uint32_t domain_number;
    uint64_t epoch; /* When it began. */
};

static size_t home_of(const struct hazards *hazards, uint64_t place)
{
    return (size_t)((place >> HAZARD_GROUP_BITS) * UINT64_C(0x9e3779b97f4a7c15) >> 32) &
           hazards->mask;
}

/* The place's cell, or the empty one that it would take. */
static uint64_t *cell_of(const struct hazards *hazards, uint64_t place)
{
    size_t at = home_of(hazards, place);
    while (hazards->table[at] && hazards->table[at] >> LENGTH_BITS != place)
        at = (at + 1) & hazards->mask;
    return &hazards->table[at];
}

static bool grow(struct hazards *hazards)
{
    const size_t old_size = hazards->mask + 1;
    uint64_t *const old = hazards->table, *const table = meta_alloc(2 * old_size * sizeof *table);
    if (!table)
        return false;
    hazards->table = table;
    hazards->mask = 2 * old_size - 1;
    for (size_t i = 0; i < old_size; i++) {
        if (old[i])
            *cell_of(hazards, old[i] >> LENGTH_BITS) = old[i];
    }
    if (old != hazards->few)
        meta_free(old);
    return true;
}

/* The length may be a later hold's, if the pin was freed between the loads, so the longest wins. */
static void add_hold(struct hazards *hazards, uint64_t place, uint64_t length)
{
    if (hazards->count > hazards->mask / 2 && (hazards->oldest_epoch == 0 || !grow(hazards))) {
        hazards->oldest_epoch = 0;
        return;
    }
    uint64_t *const cell = cell_of(hazards, place);
    hazards->count += *cell == 0;
    *cell = max_u64(*cell, place << LENGTH_BITS | min_u64(length, LENGTH_MASK));
}

static void note_pins(const struct pin *pins, size_t count, void *context)
{
    const struct scan *const scan = context;
    for (size_t i = 0; i < count; i++) {
        const uint64_t word = atomic_load(&pins[i].word);
        if ((word & ~PIN_LOOKING) >> PLACE_BITS != scan->domain_number)
            continue;
        /* A pin has only the low bits of its epoch, which may be later than the scan's. */
        const uint64_t behind = (scan->epoch - word) & PLACE_MASK;
        if (!(word & PIN_LOOKING))
            add_hold(scan->hazards, word & PLACE_MASK, atomic_load(&pins[i].length));
        else if (behind < PLACE_MASK / 2)
            scan->hazards->oldest_epoch =
                min_u64(scan->hazards->oldest_epoch, scan->epoch - behind);
    }
}

void hazards_scan(struct hazards *hazards, const struct domain *domain)
{
    struct scan scan = {hazards, domain->number, atomic_load(&domain->epoch)};
    *hazards = (struct hazards){
        .oldest_epoch = scan.epoch, .mask = INLINE_HAZARDS - 1, .table = hazards->few};
    for (const struct writer_pin *writer = atomic_load(&domain->writers); writer;
         writer = writer->next)
        note_pins(&writer->pin, 1, &scan);
    pins_scan(note_pins, &scan);
}

void hazards_free(struct hazards *hazards)
{
    if (hazards->table != hazards->few)
        meta_free(hazards->table);
}

bool hazards_hold(const struct hazards *hazards, uint64_t place)
{
    return hazards->count > 0 && *cell_of(hazards, place) != 0;
}

void hazards_each(const struct hazards *hazards, uint64_t first, uint64_t end,
                  void (*visit)(uint64_t place, size_t length, void *context), void *context)
{
    for (uint64_t group = first; hazards->count > 0 && group < end;
         group += UINT64_C(1) << HAZARD_GROUP_BITS) {
        for (size_t at = home_of(hazards, group); hazards->table[at];
             at = (at + 1) & hazards->mask) {
            const uint64_t place = hazards->table[at] >> LENGTH_BITS;
            if ((place ^ group) >> HAZARD_GROUP_BITS == 0)
                visit(place, hazards->table[at] & LENGTH_MASK, context);
        }
    }
}
