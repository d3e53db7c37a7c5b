/*
 * Noticing what the kernel took.
 *
 * The kernel may replace an offered page with zeros at any moment until the page is next written,
 * and tells nobody. So before the offer, each page's first word that is not zero is noted: its
 * witness. Taking the page back is a compare-and-swap of the witness with itself. Either that
 * write comes first and the page is safe again, or it finds a zero. A load, or a load and then a
 * store, would leave a gap in which the page could go unseen.
 *
 * Only pages with a witness are offered. Resident pages of zeros are dropped, which changes no
 * byte. Pages that are not resident are left alone: they are untouched, or in swap.
 *
 * The caller has the pages to itself, and one witness for each: 0, or the word's index plus 1.
 */
#ifndef HEAP_WITNESS_H
#define HEAP_WITNESS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Whether the kernel would take an offer of the pages. The first no of each kind is logged. */
bool witness_can_offer(char *start, size_t pages);

/*
 * `witnesses` starts as zeros. `spared` has a bit for each of the first 64 pages that is in use and
 * must be left alone. After a failure some pages may be on offer: take them back.
 */
bool witness_offer(char *start, size_t pages, uint64_t spared, uint16_t *witnesses);

/* Returns true if every page is whole and safe again. After false, the rest are still on offer. */
bool witness_take_back(char *start, size_t pages, const uint16_t *witnesses);

/* Whether no page has gone so far. They stay on offer. */
bool witness_all_present(const char *start, size_t pages, const uint16_t *witnesses);

#endif
