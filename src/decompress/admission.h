/*
 * What is worth storing. Much is decompressed once, and much exactly twice, as when an archive is
 * listed and then unpacked: storing either gains nothing. So the first sight of a key leaves only a
 * fingerprint, the second is stored as far as earlier hits have earned it, and the third is stored.
 *
 * Any thread may call these. A race loses a fingerprint at worst.
 */
#ifndef DECOMPRESS_ADMISSION_H
#define DECOMPRESS_ADMISSION_H

#include "decompress/store.h"

/* Notes a miss. Returns how large a transcript may be recorded for it, which is often 0. */
uint64_t admission_note_miss(uint64_t key);

void admission_note_hit(uint64_t bytes);

/* A recording that may have had `limit` bytes is complete. Stores it, if it is worth that. */
void admission_offer(uint64_t key, const struct draft *draft, uint64_t limit);

/* One has outgrown its limit, or has failed, after so many bytes. */
void admission_note_waste(uint64_t key, uint64_t bytes, uint64_t limit);

/*
 * Between its calls a stream holds memory that cannot be purged: a recording, or the transcript
 * that it replays. The total is bounded, since a stream may never be ended.
 */
bool admission_hold(uint64_t bytes);
void admission_let_go(uint64_t bytes);

#endif
