/* Getting memory from the heap and the sources. It is all under the reclaim lock. */
#ifndef RECLAIM_RELEASE_H
#define RECLAIM_RELEASE_H

#include "os/process.h"
#include "reclaim/source.h"

/* Drops the pages that have been freed already, and returns the bytes. See heap_purge. */
size_t release_freed_pages(bool insist);

/* The same, but it stops at about `wanted` bytes if the allocator lets it. */
size_t release_some_freed_pages(uint64_t wanted);

/* The same for the pages of freed purgeable memory alone. It needs no lock. */
size_t release_freed_spans(void);

/* The bytes that the sources could give. */
uint64_t release_survey(enum aim aim);

/* Frees the least valuable `wanted` bytes, or all for UNLIMITED, and returns what it freed. */
size_t release_least_valuable(uint64_t wanted, enum aim aim);

/* Frees all that can go, in no order. A source may stop once it has `enough`. */
size_t release_anything(uint64_t enough);

/* The bytes that can be freed in about half a millisecond, or in twice the time of a survey. */
uint64_t release_slice(void);

/* When a release last freed anything, as a stamp. */
uint64_t release_last_time(void);

/*
 * A cache may take three quarters of the addresses that a resource limit leaves, since nobody tells
 * the library when a stack or a plain mmap is refused. This frees what is beyond that once
 * `incoming` is mapped, and sets `room` to what is then left, or UNLIMITED.
 */
size_t release_for_address_limit(const struct resident *rss, uint64_t incoming, uint64_t *room);

/*
 * Frees what could let a refused request for `bytes` succeed: about so much, or all if `desperate`.
 * It frees nothing of value if even all would not do.
 */
size_t release_for_refusal(uint64_t bytes, uint64_t memory_limit, bool desperate);

/* Frees what has expired, which release_least_valuable also does first. */
size_t release_expired(struct expiry_terms *terms);

#endif
