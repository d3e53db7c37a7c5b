#include "cache/pins.h"

#include <string.h>

#include "heap/meta.h"
#include "os/latch.h"
#include "os/numbers.h"

#define CACHE_LINE 64
#define FIRST_PINS 7

struct pin_block {
    struct pin_block *next;
    size_t count;
    struct pin pins[];
};

THREAD_LOCAL struct reader *this_reader;
_Alignas(CACHE_LINE) _Atomic uint64_t pins_epoch = PIN_LOOKING;

/* Readers and their blocks are only ever added, at the front, so a scan takes no lock. */
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct reader *_Atomic readers;
static atomic_size_t total_pins;

static pthread_once_t key_once = PTHREAD_ONCE_INIT;
static pthread_key_t exit_key;
static bool have_exit_key;

/* Lines of its own, so that no other thread's writes land beside it. */
static void *alloc_lines(size_t size)
{
    return meta_alloc_aligned(size, CACHE_LINE);
}

static bool add_block(struct reader *reader, size_t count)
{
    struct pin_block *const block = alloc_lines(sizeof *block + count * sizeof(struct pin));
    if (!block)
        return false;
    block->next = atomic_load(&reader->blocks);
    block->count = count;
    atomic_store(&reader->blocks, block);
    atomic_fetch_add(&total_pins, count);
    reader->pin_count += count;
    reader->cursor_block = block;
    reader->cursor = block->pins;
    return true;
}

/* The cursor goes round and round. If a lap finds few free pins their number is doubled, so that
 * a search takes a few steps on average however many refs are held. */
struct pin *pin_search(struct reader *reader)
{
    bool short_of_memory = false;
    while (atomic_load(&reader->cursor->word) != 0) {
        struct pin_block *const block = reader->cursor_block;
        if (++reader->cursor < block->pins + block->count)
            continue;
        reader->cursor_block = block->next ? block->next : atomic_load(&reader->blocks);
        reader->cursor = reader->cursor_block->pins;
        if (block->next)
            continue;
        if (short_of_memory)
            return NULL;
        if (reader->found_this_lap <= reader->pin_count / 4)
            short_of_memory = !add_block(reader, reader->pin_count);
        reader->found_this_lap = 0;
    }
    reader->found_this_lap++;
    return reader->cursor;
}

static void on_thread_exit(void *record)
{
    struct reader *const reader = record;
    this_reader = NULL;
    pthread_mutex_lock(&lock);
    reader->owned = false;
    pthread_mutex_unlock(&lock);
}

static void create_exit_key(void)
{
    have_exit_key = pthread_key_create(&exit_key, on_thread_exit) == 0;
}

static struct reader *take_record(void)
{
    struct reader *reader = atomic_load(&readers);
    while (reader && reader->owned)
        reader = reader->next;
    if (!reader) {
        reader = alloc_lines(sizeof *reader);
        if (!reader || !add_block(reader, FIRST_PINS)) {
            meta_free(reader);
            return NULL;
        }
        reader->next = atomic_load(&readers);
        atomic_store(&readers, reader);
    }
    reader->owned = true;
    return reader;
}

static bool add_scores(struct reader *reader, uint32_t cache_number)
{
    const uint32_t count = 2 * cache_number + 2;
    struct score *const scores = alloc_lines(count * sizeof *scores);
    if (!scores)
        return false;
    if (reader->scores)
        memcpy(scores, reader->scores, reader->score_count * sizeof *scores);
    meta_free(reader->scores);
    reader->scores = scores;
    reader->score_count = count;
    return true;
}

struct reader *reader_prepare(uint32_t cache_number)
{
    const bool new_thread = !this_reader;
    pthread_mutex_lock(&lock);
    if (new_thread)
        this_reader = take_record();
    struct reader *const reader = this_reader;
    const bool ready =
        reader && (cache_number < reader->score_count || add_scores(reader, cache_number));
    pthread_mutex_unlock(&lock);

    /* This may call malloc, so it is not under the lock. If it fails, the record is not reused. */
    if (new_thread && reader && pthread_once(&key_once, create_exit_key) == 0 && have_exit_key)
        (void)pthread_setspecific(exit_key, reader);
    return ready ? reader : NULL;
}

uint64_t pins_scan(uint32_t cache_number,
                   void (*visit)(uint64_t place, uint64_t hash, void *context), void *context)
{
    uint64_t oldest = UINT64_MAX;
    for (struct reader *reader = atomic_load(&readers); reader; reader = reader->next) {
        for (struct pin_block *block = atomic_load(&reader->blocks); block; block = block->next) {
            for (size_t i = 0; i < block->count; i++) {
                const uint64_t word = atomic_load(&block->pins[i].word);
                if (word & PIN_LOOKING)
                    oldest = min_u64(oldest, word);
                else if (visit && word >> PLACE_BITS == cache_number)
                    visit(word & ((UINT64_C(1) << PLACE_BITS) - 1),
                          atomic_load(&block->pins[i].hash), context);
            }
        }
    }
    return oldest;
}

void pins_synchronize(void)
{
    const uint64_t ended = pins_end_epoch();
    for (unsigned attempt = 0; pins_scan(0, NULL, NULL) <= ended; attempt += 50)
        back_off(attempt);
}

size_t pins_count(void)
{
    return atomic_load(&total_pins);
}

void pins_sum_scores(uint32_t cache_number, uint64_t *hits, uint64_t *misses)
{
    *hits = *misses = 0;
    pthread_mutex_lock(&lock);
    for (const struct reader *reader = atomic_load(&readers); reader; reader = reader->next) {
        if (cache_number < reader->score_count) {
            *hits += atomic_load(&reader->scores[cache_number].hits);
            *misses += atomic_load(&reader->scores[cache_number].misses);
        }
    }
    pthread_mutex_unlock(&lock);
}

/* The thread is gone, perhaps in the middle of a get or a search. Refs that it handed out stay. */
static void orphan(struct reader *reader)
{
    reader->owned = false;
    reader->cursor_block = atomic_load(&reader->blocks);
    reader->cursor = reader->cursor_block->pins;
    for (struct pin_block *block = reader->cursor_block; block; block = block->next) {
        for (size_t i = 0; i < block->count; i++) {
            if (atomic_load(&block->pins[i].word) & PIN_LOOKING)
                pin_free(&block->pins[i]);
        }
    }
}

void pins_fork(enum fork_phase phase)
{
    for (struct reader *reader = atomic_load(&readers); reader && phase == FORK_CHILD;
         reader = reader->next) {
        reader->quick_below = 0;
        if (reader != this_reader)
            orphan(reader);
    }
    mutex_fork(&lock, phase);
}
