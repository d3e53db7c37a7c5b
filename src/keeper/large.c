#include "keeper/large.h"

#include <errno.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "control/shim.h"
#include "heap/mallctl.h"
#include "keeper/backend.h"
#include "keeper/keeper.h"
#include "keeper/kernel.h"
#include "keeper/pool.h"

/* Larger zeroed blocks get fresh pages, as under glibc, since they are often left sparse. */
#define MOST_CLEARED (32 * MIB)
/* A page table covers this much. Mappings that are aligned to it move a table at a time. */
#define TABLE_BYTES (2 * MIB)
/* What cannot be moved is copied and dropped in such steps, so that it is never there twice. */
#define COPY_STEP MIB

/* What the hooks need to know and jemalloc does not tell them. */
struct request {
    struct order order; /* jemalloc gives its size and alignment. */
    char *in_place;     /* A block that is changing its size, and must not go to the pool. */
};

static atomic_uint arena; /* 0 until it is ready. The rest is written before. */
static extent_hooks_t hooks, *default_hooks;
static size_t thread_arena_key[2];
static bool is_filled;        /* It writes to blocks as they are allocated or freed. */
static atomic_size_t padding; /* What jemalloc adds to every block, once it has made one. */
static THREAD_LOCAL struct request *request;

static char *map(size_t size, size_t alignment, unsigned index)
{
    bool zero = false, commit = true;
    char *start = NULL;
    if (size >= 2 * TABLE_BYTES && alignment < TABLE_BYTES)
        start = default_hooks->alloc(default_hooks, NULL, size, TABLE_BYTES, &zero, &commit, index);
    return start
               ? start
               : default_hooks->alloc(default_hooks, NULL, size, alignment, &zero, &commit, index);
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
    order->alignment = alignment;
    order->fill_to = min_u64(order->fill_to, size);
    char *start = order->fill_from == 0 && order->fill_to > 0 ? pool_claim(order) : NULL;
    if (!start && (start = map(size, alignment, index)))
        pool_enter(start, order);
    if (start && *zero)
        memset(start, 0, order->zeros_from);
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

void large_prepare(unsigned index, extent_hooks_t *defaults)
{
    size_t oversize;
    if (!mallctl_read("opt.oversize_threshold", &oversize, sizeof oversize) || oversize != 0 ||
        mallctlnametomib("thread.arena", thread_arena_key, &(size_t){COUNT_OF(thread_arena_key)}))
        return;
    bool zeroed = true;
    const char *junk = "";
    (void)mallctl_read("opt.zero", &zeroed, sizeof zeroed);
    (void)mallctl_read("opt.junk", &junk, sizeof(const char *));
    is_filled = zeroed || strcmp(junk, "false") != 0;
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

static int arena_flags(size_t alignment)
{
    return MALLOCX_ARENA(atomic_load(&arena)) | MALLOCX_TCACHE_NONE |
           MALLOCX_LG_ALIGN(__builtin_ctzl(max_u64(alignment, (size_t)getpagesize())));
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
static struct large_block pay(void *start, const struct order *order, size_t touched)
{
    const size_t fresh = start ? saturating_sub(touched, order->reused) : 0;
    keeper_pay(fresh);
    return (struct large_block){start, fresh};
}

static struct large_block obtain(size_t size, int flags, struct order order, size_t touched)
{
    struct request asked = {.order = order};
    prepare(&asked.order);
    request = &asked;
    void *const start = jemalloc_mallocx(size, flags);
    request = NULL;
    if (start && asked.order.size > 0 && atomic_load(&padding) == 0)
        atomic_store(&padding, asked.order.size - sallocx(start, 0));
    return pay(start, &asked.order, touched);
}

struct large_block large_allocate(size_t size, size_t alignment, bool zeroed)
{
    const struct order order = {.fill_to = zeroed && size > MOST_CLEARED ? 0 : whole_pages(size)};
    return obtain(size, arena_flags(alignment) | (zeroed ? MALLOCX_ZERO : 0), order, size);
}

/* A program that walks all arenas may have changed this one, so that a free no longer reaches the
 * hook at once. */
static bool is_passthrough(void)
{
    const unsigned index = atomic_load(&arena);
    ssize_t dirty, muzzy;
    size_t oversize;
    return mallctl_hooks(index) == &hooks &&
           mallctl_read_at("arena", index, "dirty_decay_ms", &dirty, sizeof dirty) && dirty == 0 &&
           mallctl_read_at("arena", index, "muzzy_decay_ms", &muzzy, sizeof muzzy) && muzzy == 0 &&
           mallctl_read_at("arena", index, "oversize_threshold", &oversize, sizeof oversize) &&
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

static struct large_block extend(char *start, size_t old_size, size_t size)
{
    const size_t extra = size - old_size;
    char *const end = start + old_size + atomic_load(&padding);
    struct order order = {.size = extra, .fill_to = extra, .will_grow = true};
    if (is_filled || !is_passthrough())
        return (struct large_block){0};
    prepare(&order);
    if (!pool_claim_at(end, &order))
        return (struct large_block){0};
    if (resize_record(start, old_size, size))
        return pay(start, &order, extra);
    pool_give(end, extra, false);
    return (struct large_block){0};
}

/* Both blocks are aligned to a page, and `size` is whole pages. */
static void transfer(char *from, char *to, size_t size)
{
    const bool may_move = purgeable_shim_terms().calls != CALLS_JEMALLOCS;
    for (size_t done = 0; done < size;) {
        done += may_move ? pool_move(from + done, to + done, size - done) : 0;
        const size_t step = min_u64(size - done, COPY_STEP);
        memcpy(to + done, from + done, step);
        if (step > 0)
            (void)kernel_madvise(from + done, step, MADV_DONTNEED);
        done += step;
    }
    pool_disown(from, size);
}

/* A buffer that is growing will go on into the size that jemalloc has rounded it up to. */
struct large_block large_grow(void *old, size_t old_size, size_t size)
{
    const bool is_movable = old_size >= LARGE_BYTES && pool_has_block(old);
    const size_t rounded = nallocx(size, 0);
    if (rounded == 0)
        return (struct large_block){0};
    struct large_block block =
        is_movable ? extend(old, old_size, rounded) : (struct large_block){0};
    if (block.start)
        return block;
    const struct order order = {
        .fill_from = is_movable ? old_size : 0, .fill_to = rounded, .will_grow = true};
    block = obtain(size, arena_flags(0), order, rounded - order.fill_from);
    if (!block.start)
        return block;
    if (is_movable)
        transfer(old, block.start, old_size);
    else
        memcpy(block.start, old, old_size);
    jemalloc_free(old);
    return block;
}
