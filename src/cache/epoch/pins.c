/*
 * A thread that needs more than its first pins borrows one block at a time from a common list.
 * Scans free the blocks that nobody uses, so their cost follows the refs that are held now.
 */
#include "cache/epoch/pins.h"

#include <string.h>

#include "heap/meta.h"
#include "os/numbers.h"

#define CACHE_LINE 64
#define BLOCK_PINS 255
/* A block is judged by so many of its pins. */
#define SAMPLE_PINS 16
/* The blocks that are looked at, to be freed, in one hold of the lock. */
#define BLOCKS_A_TURN 256

struct pin_block {
    struct pin_block *_Atomic next;
    bool borrowed; /* Under the lock. */
    struct pin pins[BLOCK_PINS];
};

THREAD_LOCAL struct reader *this_reader;

/* Both lists grow at the front, under the lock. Scans walk them without it. */
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct reader *_Atomic readers;
static struct pin_block *_Atomic blocks;
static atomic_size_t reader_count, block_count;

/* Under the lock. */
static size_t block_scans; /* A block is unlinked only while none is under way. */
static struct {
    struct pin_block *next;
    size_t found;     /* In this lap of the list. */
    size_t allowance; /* New blocks that may be made before the next lap. */
} search;

static pthread_once_t key_once = PTHREAD_ONCE_INIT;
static pthread_key_t exit_key;
static bool have_exit_key;

/* Of two threads, the one with the earlier epoch may store last, so each checks afterwards. */
static void publish_epoch(struct domain *domain)
{
    uint64_t epoch;
    do {
        epoch = atomic_load(&domain->epoch);
        atomic_store(&domain->looking,
                     PIN_LOOKING | (uint64_t)domain->number << PLACE_BITS | (epoch & PLACE_MASK));
    } while (atomic_load(&domain->epoch) != epoch);
}

void domain_init(struct domain *domain, uint32_t number)
{
    domain->number = number;
    atomic_store(&domain->epoch, 1);
    publish_epoch(domain);
}

void domain_add_writer(struct domain *domain, struct writer_pin *writer)
{
    writer->next = atomic_load(&domain->writers);
    atomic_store(&domain->writers, writer);
}

uint64_t domain_end_epoch(struct domain *domain)
{
    const uint64_t ended = atomic_fetch_add(&domain->epoch, 1);
    publish_epoch(domain);
    return ended;
}

/* Lines of its own, so that no other thread's writes land beside it. */
static void *alloc_lines(size_t size)
{
    return meta_alloc_aligned(size, CACHE_LINE);
}

static size_t count_free(const struct pin *pins, size_t count)
{
    size_t unused = 0;
    for (size_t i = 0; i < count; i++)
        unused += atomic_load(&pins[i].word) == 0;
    return unused;
}

static struct pin_block *add_block(void)
{
    struct pin_block *const block = alloc_lines(sizeof *block);
    if (block) {
        atomic_store(&block->next, atomic_load(&blocks));
        atomic_store(&blocks, block);
        atomic_fetch_add(&block_count, 1);
    }
    return block;
}

/* If a lap finds few blocks with room, their number grows by half. So a search takes a few steps on
 * average, however many refs are held. */
static struct pin_block *find_block(void)
{
    while (search.allowance == 0) {
        struct pin_block *const block = search.next;
        if (!block) {
            const size_t count = atomic_load(&block_count);
            search.allowance = search.found <= count / 4 ? count / 2 + 1 : 0;
            search.found = 0;
            search.next = atomic_load(&blocks);
            continue;
        }
        search.next = atomic_load(&block->next);
        if (!block->borrowed && count_free(block->pins, SAMPLE_PINS) >= SAMPLE_PINS / 4) {
            search.found++;
            return block;
        }
    }
    search.allowance--;
    return add_block();
}

/* Under the lock. NULL is the reader's first pins. */
static void move_to(struct reader *reader, struct pin_block *block)
{
    if (reader->block)
        reader->block->borrowed = false;
    if (block)
        block->borrowed = true;
    reader->block = block;
    reader->cursor = block ? block->pins : reader->first_pins;
}

static bool change_block(struct reader *reader)
{
    pthread_mutex_lock(&lock);
    struct pin_block *const block = find_block();
    if (block)
        move_to(reader, block);
    pthread_mutex_unlock(&lock);
    return block != NULL;
}

/* The cursor goes round and round its block, until a lap finds few free pins. */
struct pin *pin_search(struct reader *reader)
{
    bool short_of_memory = false;
    while (atomic_load(&reader->cursor->word) != 0) {
        struct pin *const pins = reader->block ? reader->block->pins : reader->first_pins;
        const size_t count = reader->block ? BLOCK_PINS : FIRST_PINS;
        if (++reader->cursor < pins + count)
            continue;
        reader->cursor = pins;
        if (short_of_memory)
            return NULL;
        if (count_free(pins, count) < count / 4)
            short_of_memory = !change_block(reader);
    }
    return reader->cursor;
}

static void disown(struct reader *reader)
{
    move_to(reader, NULL);
    reader->owned = false;
    atomic_fetch_add(&reader->owners, 1);
}

static void on_thread_exit(void *record)
{
    this_reader = NULL;
    pthread_mutex_lock(&lock);
    disown(record);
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
        if (!reader)
            return NULL;
        reader->cursor = reader->first_pins;
        reader->next = atomic_load(&readers);
        atomic_store(&readers, reader);
        atomic_fetch_add(&reader_count, 1);
    }
    reader->owned = true;
    return reader;
}

static bool add_scores(struct reader *reader, uint32_t domain_number)
{
    const uint32_t count = 2 * domain_number + 2;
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

struct reader *reader_prepare(uint32_t domain_number)
{
    const bool new_thread = !this_reader;
    pthread_mutex_lock(&lock);
    if (new_thread)
        this_reader = take_record();
    struct reader *const reader = this_reader;
    const bool ready =
        reader && (domain_number < reader->score_count || add_scores(reader, domain_number));
    pthread_mutex_unlock(&lock);

    /* This may call malloc, so it is not under the lock. If it fails, the record is not reused. */
    if (new_thread && reader && pthread_once(&key_once, create_exit_key) == 0 && have_exit_key)
        (void)pthread_setspecific(exit_key, reader);
    return ready ? reader : NULL;
}

/* Under the lock, and as the only scan. Returns the link to go on from, or NULL at the end. */
static struct pin_block *_Atomic *free_unused_blocks(struct pin_block *_Atomic *link)
{
    for (unsigned seen = 0; seen < BLOCKS_A_TURN; seen++) {
        struct pin_block *const block = atomic_load(link);
        if (!block)
            return NULL;
        if (block->borrowed || count_free(block->pins, BLOCK_PINS) < BLOCK_PINS) {
            link = &block->next;
            continue;
        }
        atomic_store(link, atomic_load(&block->next));
        atomic_fetch_sub(&block_count, 1);
        search.next = NULL;
        search.allowance = 0;
        search.found = atomic_load(&block_count) + 1;
        meta_free(block);
    }
    return link;
}

/* Returns the first block. None is freed until the scan has ended. */
static struct pin_block *begin_block_scan(void)
{
    pthread_mutex_lock(&lock);
    block_scans++;
    pthread_mutex_unlock(&lock);
    return atomic_load(&blocks);
}

static void end_block_scan(bool prune)
{
    pthread_mutex_lock(&lock);
    for (struct pin_block *_Atomic *link = &blocks; prune && link && block_scans == 1;) {
        link = free_unused_blocks(link);
        pthread_mutex_unlock(&lock);
        pthread_mutex_lock(&lock);
    }
    block_scans--;
    pthread_mutex_unlock(&lock);
}

static void scan_blocks(void (*visit)(const struct pin *pins, size_t count, void *context),
                        void *context)
{
    size_t unused = 0;
    for (struct pin_block *block = begin_block_scan(); block; block = atomic_load(&block->next)) {
        if (count_free(block->pins, BLOCK_PINS) < BLOCK_PINS)
            visit(block->pins, BLOCK_PINS, context);
        else
            unused++;
    }
    /* Each thread may have borrowed one, and a few are worth keeping. */
    end_block_scan(unused > atomic_load(&reader_count) + atomic_load(&block_count) / 4);
}

void pins_scan(void (*visit)(const struct pin *pins, size_t count, void *context), void *context)
{
    for (const struct reader *reader = atomic_load(&readers); reader; reader = reader->next)
        visit(reader->first_pins, FIRST_PINS, context);
    if (atomic_load(&blocks))
        scan_blocks(visit, context);
}

size_t pins_count(void)
{
    return atomic_load(&reader_count) * FIRST_PINS + atomic_load(&block_count) * BLOCK_PINS;
}

uint64_t pins_estimate_held(void)
{
    uint64_t held = 0;
    size_t index = 0;
    for (struct pin_block *block = begin_block_scan(); block; block = atomic_load(&block->next))
        held += atomic_load(&block->pins[index++ % BLOCK_PINS].word) != 0 ? BLOCK_PINS : 0;
    end_block_scan(false);
    return held;
}

void pins_sum_scores(uint32_t domain_number, uint64_t *hits, uint64_t *misses)
{
    *hits = *misses = 0;
    pthread_mutex_lock(&lock);
    for (const struct reader *reader = atomic_load(&readers); reader; reader = reader->next) {
        if (domain_number < reader->score_count) {
            *hits += atomic_load(&reader->scores[domain_number].hits);
            *misses += atomic_load(&reader->scores[domain_number].misses);
        }
    }
    pthread_mutex_unlock(&lock);
}

/* The thread is gone, perhaps in the middle of a get. Refs that it handed out stay. */
static void orphan(struct reader *reader)
{
    struct pin *const pins = reader->block ? reader->block->pins : reader->first_pins;
    for (size_t i = 0; i < (reader->block ? BLOCK_PINS : FIRST_PINS); i++) {
        if (atomic_load(&pins[i].word) & PIN_LOOKING)
            pin_free(&pins[i]);
    }
    disown(reader);
}

void pins_fork(enum fork_phase phase)
{
    if (phase == FORK_CHILD) {
        block_scans = 0;
        for (struct reader *reader = atomic_load(&readers); reader; reader = reader->next) {
            reader->fast_below = 0;
            if (reader != this_reader)
                orphan(reader);
        }
    }
    mutex_fork(&lock, phase);
}
