/* A program whose own malloc puts a header on what it gets from glibc's inner names. */
#include "scenario.h"

void *__libc_calloc(size_t count, size_t size);
void *__libc_realloc(void *ptr, size_t size);
void *__libc_memalign(size_t alignment, size_t size);
void __libc_free(void *ptr);

#define HEADER 16
#define MARK 0x5a

static void *mark(char *block)
{
    return block ? (char *)memset(block, MARK, HEADER) + HEADER : NULL;
}

__attribute__((noinline)) static void *unmark(void *ptr)
{
    char *const block = ptr ? (char *)ptr - HEADER : NULL;
    REQUIRE(!block || block[0] == MARK);
    return block;
}

static void register_fork_handlers(void)
{
    REQUIRE(pthread_atfork(NULL, NULL, NULL) == 0);
}

void *malloc(size_t size)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, register_fork_handlers);
    return mark(__libc_memalign(HEADER, size + HEADER));
}

void *calloc(size_t count, size_t size)
{
    return mark(__libc_calloc(1, count * size + HEADER));
}

void *realloc(void *ptr, size_t size)
{
    return mark(__libc_realloc(unmark(ptr), size + HEADER));
}

void free(void *ptr)
{
    __libc_free(unmark(ptr));
}

/* As libstdc++'s constructor does, before any of ours. */
static void allocate_early(void)
{
    void *volatile block = malloc(1);
    free(block);
}

__attribute__((used, section(".preinit_array"))) static void (*const early)(void) = allocate_early;

SCENARIO(inner_names_do_not_call_back)
{
    free(strdup("through the program's malloc"));
    free(reallocarray(NULL, 10, 10));
    void *const block = __libc_realloc(NULL, 100);
    REQUIRE(block && malloc_usable_size(block) >= 100 && !__libc_realloc(block, 0));
    spike(48 * MIB);
    REQUIRE(thread_count() == 2);
}
