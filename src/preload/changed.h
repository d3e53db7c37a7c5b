/*
 * Freeing a block that may have marks (keeper/marks.h). Undoing them takes the block's size, which
 * a thread that jemalloc has not taken on cannot ask for: see meter_thread_is_known. So such a
 * thread puts its first few aside for another to free. errno is kept.
 */
#ifndef PRELOAD_CHANGED_H
#define PRELOAD_CHANGED_H

#include <stdbool.h>

/* Takes a block of jemalloc's that starts on a page. Returns whether the caller is to free it. */
bool changed_prepare_free(void *block);

/* Frees what has been put aside, if this thread can. */
void changed_catch_up(void);

#endif
