#include "keeper/large.h"

#include <errno.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "control/shim.h"
#include "heap/mallctl.h"
#include "keeper/allowance.h"
#include "keeper/backend.h"
#include "keeper/huge.h"
#include "keeper/keeper.h"
#include "keeper/kernel.h"
#include "keeper/marks.h"
#include "keeper/pool.h"

/* The pool hears of a block's growth within its size in steps of this share of it. */
#define GROWTH_SHARE 64
/* Huge pages may add this share to a block, in the part that it was rounded up by. */
#define HUGE_SHARE 16
/* What cannot be moved is copied and dropped in such steps, so that it is never there twice. */
#define COPY_STEP MIB
/* A block of an arena's keeps its pages if it is no longer than this, since they will be reused. */
#define MOST_HELD_TWICE (4 * MIB)
/* A block that has outgrown its place is mapped with up to so many addresses after it. */
#define MOST_HEADROOM (8 * MIB)

/* What the hooks need to know and jemalloc does not tell them. */
struct request {
    struct order order; /* jemalloc gives its size and alignment. */
    size_t wanted;      /* What the program has asked for. */
    char *in_place;     /* A block that is changing its size, and must not go to the pool. */
    bool is_probe;      /* It only notes that it has reached the hook. */
};

static atomic_uint arena; /* 0 until it is ready. The rest is written before. */
static extent_hooks_t hooks, *default_hooks;
static size_t thread_arena_key[2], dirty_key[3], muzzy_key[3], oversize_key[3];
static size_t heap_page;      /* jemalloc's, which may be larger than the kernel's. */
static bool may_forget;       /* Freeing a block and allocating it again would leave it as it is. */
static atomic_size_t padding; /* What jemalloc adds to every block, once it has made one. */
static THREAD_LOCAL struct request *request;

/*
 * A long block is aligned, so that it moves a page table at a time. As under glibc it may have huge
 * pages, the last of which runs on past what is wanted.
 */
static char *map(size_t size, size_t alignment, unsigned index)
{
    bool zero = false, commit = true;
    const bool is_long = size >= 2 * TABLE_BYTES;
    const size_t wanted = request ? request->wanted : size;
    const bool wastes_little = min_u64(size - wanted, TABLE_BYTES) <= wanted / HUGE_SHARE;
    huge_expect(is_long && wastes_little ? MAPPING_OF_HUGE_BLOCK : MAPPING_OF_BLOCK);
    char *start = NULL;
    if (is_long && alignment < TABLE_BYTES)
        start = default_hooks->alloc(default_hooks, NULL, size, TABLE_BYTES, &zero, &commit, index);
    if (!start)
        start = default_hooks->alloc(default_hooks, NULL, size, alignment, &zero, &commit, index);
    huge_expect(MAPPING_OF_HEAP);
    return start;
}

/* The block does without its headroom if addresses are short. */
static char *map_block(struct order *order, unsigned index)
{
    char *start = map(order->size + order->headroom, order->alignment, index);
    if (!start && order->headroom > 0) {
        order->headroom = 0;
        start = map(order->size, order->alignment, index);
    }
    return start;
}

static bool is_zero(const char *start, size_t size)
{
    return start[0] == 0 && memcmp(start, start + 1, size - 1) == 0;
}

/* Copies, or clears if `from` is NULL. Zeros are not written over zeros, so a page that has never
 * been touched stays so. */
static void write_sparsely(char *to, const char *from, size_t size)
{
    const size_t page = (size_t)getpagesize();
    for (size_t done = 0, step; done < size; done += step) {
        step = min_u64(page - (uintptr_t)(to + done) % page, size - done);
        if (from && !is_zero(from + done, step))
            memcpy(to + done, from + done, step);
        else if (!is_zero(to + done, step))
            memset(to + done, 0, step);
    }
}

void large_clear(char *start, size_t size)
{
    write_sparsely(start, NULL, size);
}

void large_copy(char *to, const char *from, size_t size)
{
    write_sparsely(to, from, size);
}

/* NOLINTBEGIN(readability-non-const-parameter): the type is jemalloc's. */
static void *on_alloc(extent_hooks_t *self, void *address, size_t size, size_t alignment,
                      bool *zero, bool *commit, unsigned index)
{
    (void)self;
    if (extent_is_for_stock(address, *commit))
        return NULL;
    if (request && request->in_place)
        return request->in_place;
    struct order unasked = {0}, *const order = request ? &request->order : &unasked;
    order->size = size;
    if (request && request->is_probe)
        return NULL;
    order->alignment = alignment;
    order->fill_to = min_u64(order->fill_to, size);
    char *start = order->fill_from == 0 && order->fill_to > 0 ? pool_claim(order) : NULL;
    if (!start && (start = map_block(order, index)))
        pool_enter(start, order);
    if (start && *zero)
        large_clear(start, order->zeros_from);
    return start;
}
/* NOLINTEND(readability-non-const-parameter) */

static bool on_dalloc(extent_hooks_t *self, void *address, size_t size, bool committed,
                      unsigned index)
{
    (void)self, (void)committed, (void)index;
    if (request && address == request->in_place)
        return false;
    const int saved = errno;
    pool_give(address, size, purgeable_shim_terms().calls == CALLS_ANY);
    keeper_after_large_free(size);
    errno = saved;
    return false;
}

static bool find_key(const char *name, unsigned index, size_t key[3])
{
    const bool found = mallctlnametomib(name, key, &(size_t){3}) == 0;
    key[1] = index;
    return found;
}

/* Each of them is a word wide. */
static bool read_key(const size_t key[3], void *value)
{
    return mallctlbymib(key, 3, value, &(size_t){sizeof(size_t)}, NULL, 0) == 0;
}

void large_prepare(unsigned index, extent_hooks_t *defaults)
{
    size_t oversize;
    if (!mallctl_read("opt.oversize_threshold", &oversize, sizeof oversize) || oversize != 0 ||
        !mallctl_read("arenas.page", &heap_page, sizeof heap_page) ||
        mallctlnametomib("thread.arena", thread_arena_key, &(size_t){COUNT_OF(thread_arena_key)}))
        return;
    bool zeroed = true, retains = false;
    const char *junk = "";
    (void)mallctl_read("opt.zero", &zeroed, sizeof zeroed);
    (void)mallctl_read("opt.junk", &junk, sizeof(const char *));
    (void)mallctl_read("opt.retain", &retains, sizeof retains);
    /* Without `retain`, jemalloc may merge a block with its neighbour. */
    may_forget = retains && !zeroed && strcmp(junk, "false") == 0 &&
                 find_key("arena.0.dirty_decay_ms", index, dirty_key) &&
                 find_key("arena.0.muzzy_decay_ms", index, muzzy_key) &&
                 find_key("arena.0.oversize_threshold", index, oversize_key);
    default_hooks = defaults;
    hooks = extent_hooks_from(defaults);
    hooks.alloc = on_alloc;
    hooks.dalloc = on_dalloc;
    if (mallctl_make_passthrough(index, &hooks))
        atomic_store(&arena, index);
}

bool large_is_ours(void)
{
    unsigned index;
    return atomic_load(&arena) != 0 &&
           mallctlbymib(thread_arena_key, COUNT_OF(thread_arena_key), &index,
                        &(size_t){sizeof index}, NULL, 0) == 0 &&
           arenas_is_automatic(index);
}

static size_t whole_pages(size_t size)
{
    return round_up(min_u64(size, SIZE_MAX / 2), (size_t)getpagesize());
}

/* With less alignment, a jemalloc that pads blocks starts them anywhere in their first page. */
static int arena_flags(size_t alignment)
{
    return MALLOCX_ARENA(atomic_load(&arena)) | MALLOCX_TCACHE_NONE |
           MALLOCX_LG_ALIGN(__builtin_ctzl(max_u64(alignment, heap_page)));
}

/* Says whether the order may move pages, and if so has the pool stock up for it. */
static void prepare(struct order *order)
{
    const enum shim_calls calls = purgeable_shim_terms().calls;
    order->may_move = calls == CALLS_ANY || (calls == CALLS_GLIBCS && order->will_grow);
    if (calls == CALLS_ANY)
        keeper_gather(saturating_sub(order->fill_to, order->fill_from));
}

/* `touched` is how much of what was ordered the program may be expected to use. */
static struct large_block pay(void *start, size_t reused, size_t touched)
{
    const size_t fresh = start ? saturating_sub(touched, reused) : 0;
    keeper_pay(fresh);
    return (struct large_block){start, fresh};
}

static struct large_block obtain(size_t size, int flags, struct order order, size_t touched)
{
    struct request asked = {.order = order, .wanted = size};
    prepare(&asked.order);
    request = &asked;
    void *const start = jemalloc_mallocx(size, flags);
    request = NULL;
    if (start && asked.order.size > 0 && atomic_load(&padding) == 0)
        atomic_store(&padding, asked.order.size - sallocx(start, 0));
    return pay(start, asked.order.reused, touched);
}

/* A zeroed block is often left sparse, so it gets used pages only where glibc would give them. */
struct large_block large_allocate(size_t size, size_t alignment, bool zeroed)
{
    const bool wants_pages = !zeroed || size <= allowance_recurring_size();
    const struct order order = {.fill_to = wants_pages ? whole_pages(size) : 0};
    return obtain(size, arena_flags(alignment) | (zeroed ? MALLOCX_ZERO : 0), order, size);
}

/*
 * Whether this thread's calls reach the hooks at once. A program that walks all arenas may have
 * changed this one. And jemalloc ignores the choice of arena inside a hook, and in a thread's last
 * destructors.
 */
static bool reaches_hooks(void)
{
    struct request probe = {.is_probe = true};
    request = &probe;
    void *const stray = jemalloc_mallocx(LARGE_BYTES, arena_flags(0));
    request = NULL;
    if (stray)
        jemalloc_dallocx(stray, MALLOCX_TCACHE_NONE);
    ssize_t dirty, muzzy;
    size_t oversize;
    return !stray && probe.order.size > 0 && read_key(dirty_key, &dirty) && dirty == 0 &&
           read_key(muzzy_key, &muzzy) && muzzy == 0 && read_key(oversize_key, &oversize) &&
           oversize <= LARGE_BYTES;
}

/*
 * jemalloc extends a block only into addresses that it holds itself. So it is told to forget the
 * block, and then given the same one with a larger size. That fails only if it has no memory for
 * its records, and those of the old size have just become free.
 */
static bool resize_record(char *start, size_t old_size, size_t size)
{
    struct request asked = {.in_place = start};
    request = &asked;
    jemalloc_dallocx(start, MALLOCX_TCACHE_NONE);
    const bool resized = jemalloc_mallocx(size, arena_flags(0)) != NULL;
    while (!resized && !jemalloc_mallocx(old_size, arena_flags(0)))
        (void)pool_try_empty();
    request = NULL;
    return resized;
}

static struct large_block extend(char *start, size_t old_size, size_t size, size_t rounded)
{
    const size_t extra = rounded - old_size, used = whole_pages(size) - old_size;
    char *const end = start + old_size + atomic_load(&padding);
    struct order order = {.size = extra, .fill_to = used, .will_grow = true};
    if (!may_forget || !reaches_hooks())
        return (struct large_block){0};
    prepare(&order);
    if (!pool_claim_at(end, &order))
        return (struct large_block){0};
    if (resize_record(start, old_size, rounded))
        return pay(start, order.reused, used);
    pool_give(end, extra, false);
    return (struct large_block){0};
}

/* Both blocks are aligned to a page, and `size` is whole pages. */
static void transfer(char *from, char *to, size_t size)
{
    const bool may_move = purgeable_shim_terms().calls != CALLS_JEMALLOCS && pool_has_block(to);
    for (size_t done = 0; done < size;) {
        done += may_move ? pool_move(from + done, to + done, size - done) : 0;
        const size_t step = min_u64(size - done, COPY_STEP);
        write_sparsely(to + done, from + done, step);
        if (step > 0)
            (void)kernel_madvise(from + done, step, MADV_DONTNEED);
        done += step;
    }
    pool_disown(from, size);
}

/*
 * A move takes system calls for each piece of the block, under the pool's lock, so one that is to
 * take `size` gets room to grow in place. jemalloc's sizes are up to a quarter apart, and less room
 * than that is of no use. Under mlockall the room would be resident.
 */
static size_t headroom_for(char *old, size_t size)
{
    const bool is_of_use = may_forget && size / 4 <= MOST_HEADROOM &&
                           purgeable_shim_terms().calls != CALLS_JEMALLOCS &&
                           kernel_is_unlocked(old);
    return is_of_use ? min_u64(size, MOST_HEADROOM) : 0;
}

struct large_block large_grow(void *old, size_t old_size, size_t size)
{
    const size_t rounded = nallocx(size, 0);
    if (rounded == 0)
        return (struct large_block){0};
    const bool is_movable = old_size >= LARGE_BYTES && pool_has_block(old);
    const size_t in_old = is_movable ? large_note_use(old, old_size, old_size) : 0;
    struct large_block block =
        is_movable ? extend(old, old_size, size, rounded) : (struct large_block){0};
    if (!block.start) {
        const struct order order = {.headroom = is_movable ? headroom_for(old, rounded) : 0,
                                    .fill_from = is_movable ? old_size : 0,
                                    .fill_to = whole_pages(size),
                                    .will_grow = true};
        block = obtain(size, arena_flags(0), order, size - order.fill_from);
        if (!block.start)
            return block;
        marks_lift(old, old_size);
        if (is_movable ||
            (old_size > MOST_HELD_TWICE && (uintptr_t)old % (size_t)getpagesize() == 0))
            transfer(old, block.start, old_size);
        else
            write_sparsely(block.start, old, old_size);
        marks_erase(old, old_size);
        jemalloc_free(old);
    }
    block.fresh += in_old;
    return block;
}

size_t large_note_use(void *block, size_t used, size_t size)
{
    static THREAD_LOCAL struct {
        const void *block;
        size_t used, noted, size;
    } last;
    const bool is_growing = block == last.block && size == last.size && used >= last.used;
    last.used = used;
    if (is_growing && used <= last.noted)
        return 0;
    last.block = block;
    last.size = size;
    last.noted = min_u64(whole_pages(used + (is_growing ? size / GROWTH_SHARE : 0)), size);
    const size_t fresh = pool_note_use(block, last.noted, size);
    keeper_pay(fresh);
    return fresh;
}
