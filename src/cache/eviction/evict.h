/* Taking entries out, and moving those that stay. The writer holds its stripe, and may pause. */
#ifndef CACHE_EVICTION_EVICT_H
#define CACHE_EVICTION_EVICT_H

#include "cache/stripes/writer.h"

/* What a move costs besides the copy, as the bytes that could be copied in that time. */
#define MOVE_OVERHEAD 128

/* A live entry in the writer's own stripe. */
struct candidate {
    struct location at;
    struct item item;
    uint64_t hash;
    index_slot *slot; /* Where it was seen, in a table that may have been replaced since. */
    unsigned hits;
};

enum outcome {
    OUTCOME_DONE,
    OUTCOME_AGAIN, /* The writer has paused, or has done something else that was in the way. */
    OUTCOME_NONE   /* There was nothing to do it to, or no memory to do it with. */
};

/* The queue that the policy would take from. */
enum queue_name evict_choose(const struct writer *writer);

/* The entry at the head of one of the stripe's own queues. */
enum outcome evict_own_head(struct writer *writer, enum queue_name name, struct candidate *head);

/* The entry at the head of that queue of the whole cache, roughly; or else of the other. */
enum outcome evict_head(struct writer *writer, enum queue_name name, struct candidate *head);

/* How many turns in main the entry at a head has earned. 0 means that it goes. */
unsigned evict_judge(struct writer *writer, const struct candidate *head);

/* Sends the entry at a head to the tail of main. It is copied unless it must stay `in_place`. */
enum outcome evict_keep(struct writer *writer, const struct candidate *head, unsigned turns,
                        bool in_place);

/* Removes the entry at a head, and leaves a ghost. It does not pause. */
void evict_bury(struct writer *writer, const struct candidate *head, purgeable_eviction reason);

/* A key that is to stay, since the room is being made for it. */
struct reprieve {
    uint64_t hash;
    unsigned passes;
};

/* One step towards room under a limit. */
enum outcome evict_for_limit(struct writer *writer, enum quota_name name,
                             struct reprieve *reprieve);

/* Removes a live entry, and leaves no ghost. It does not pause. */
void evict_entry(struct writer *writer, struct stripe *stripe, struct location at, uint64_t hash,
                 purgeable_eviction reason);

/* An object in the writer's own stripe has no content. Returns whether its entry stays. */
bool evict_if_discarded(struct writer *writer, struct location at, purgeable_eviction reason);

/* Moves the live entries out of an OPEN segment that is not a tail. Only AGAIN is a pause. */
enum outcome evict_move_out(struct writer *writer, struct segment *segment);

/* The same for a sparse segment, if there is one that needs it. */
enum outcome evict_compact(struct writer *writer);

/* Removes every entry that a clear has left stale. The writer need hold no stripe. */
void evict_stale(struct writer *writer);

/* The logarithm of what losing a measured entry costs, for the room that it takes. */
int evict_price(const struct writer *writer, uint8_t effort, size_t bytes);

#endif
