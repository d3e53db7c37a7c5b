/*
 * What is worth storing. Much is decompressed once, and much exactly twice, as when an archive is
 * listed and then unpacked: storing either gains nothing. So the first sight of a key leaves only a
 * fingerprint, and later ones are stored as far as hits have earned it. That is waived while most
 * sights are at least the third, as in passes over a data set, for a key's sixth, and for
 * a large block's third.
 *
 * Any thread may call these. A race loses a fingerprint at worst.
 */
#ifndef DECOMPRESS_ADMISSION_H
#define DECOMPRESS_ADMISSION_H

#include "decompress/store.h"

struct grant {
    uint64_t limit; /* How large a transcript may be recorded. It is often 0. */
    bool is_on_credit;
};

struct grant admission_note_miss(uint64_t key);

void admission_note_hit(uint64_t bytes);

/* A recording is complete. Stores it, if it is worth that. */
void admission_offer(uint64_t key, const struct draft *draft, struct grant grant);

/* One has outgrown its limit, or has failed, after so many bytes. */
void admission_note_waste(uint64_t key, uint64_t bytes, struct grant grant);

/*
 * Between its calls a stream holds memory that cannot be purged: a recording, or the transcript
 * that it replays. The total is bounded, since a stream may never be ended.
 */
bool admission_hold(uint64_t bytes);
void admission_let_go(uint64_t bytes);

#endif
