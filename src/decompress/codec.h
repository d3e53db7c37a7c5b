/*
 * What an adapter gives binding.c. A process may hold several copies of a codec, as wheels bundle
 * them, and a caller must reach the one that it would have. So each copy gets wrappers of its own.
 *
 * An adapter lists its functions in a macro FUNCTIONS(F, n), each as
 * F(n, type, name, (parameters), (arguments)), and defines on_NAME(copy, arguments) for each.
 */
#ifndef DECOMPRESS_CODEC_H
#define DECOMPRESS_CODEC_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define MOST_COPIES 8
#define MOST_FUNCTIONS 32

typedef void any_function(void);

struct copy {
    any_function *real[MOST_FUNCTIONS]; /* NULL for one that it lacks. */
    uint64_t serial;                    /* No other copy ever has the same. 0 if this is unused. */
    atomic_bool is_bound;               /* Every caller reaches the wrappers. */
};

/* For a codec whose contexts carry state, so that a call which we did not see could do harm. */
struct stateful {
    /* Each list holds prefixes, and ends with NULL. */
    const char *const *sonames;  /* Of libraries that hold the codec and nothing else. */
    const char *const *touching; /* Of functions that may touch a context, */
    const char *const *harmless; /* unless they have one of these. */
};

struct codec {
    const char *const *names;
    size_t count;
    size_t required; /* An object is a copy if it defines so many, from the first. */
    any_function *const (*wrappers)[MOST_FUNCTIONS];
    struct copy *copies;
    const struct stateful *stateful;
};

extern const struct codec zlib_codec, libdeflate_codec, zstd_codec, lzma_codec;

#define CODEC_REST(...) , ##__VA_ARGS__
#define CODEC_INDEX(n, type, name, parameters, arguments) INDEX_##name,
#define CODEC_NAME(n, type, name, parameters, arguments) #name,
#define CODEC_ADDRESS(n, type, name, parameters, arguments) (any_function *)name##_##n,
/* NOLINTBEGIN(bugprone-macro-parentheses): these arguments are parts of declarations. */
#define CODEC_TYPE(n, type, name, parameters, arguments) typedef type name##_function parameters;
#define CODEC_WRAPPER(n, type, name, parameters, arguments)                                        \
    static type name##_##n parameters                                                              \
    {                                                                                              \
        return on_##name(&copies[n] CODEC_REST arguments);                                         \
    }
/* NOLINTEND(bugprone-macro-parentheses) */
#define CODEC_WRAPPERS(FUNCTIONS, n) FUNCTIONS(CODEC_WRAPPER, n)
#define CODEC_ADDRESSES(FUNCTIONS, n) {FUNCTIONS(CODEC_ADDRESS, n)},
#define CODEC_EACH_COPY(G, F) G(F, 0) G(F, 1) G(F, 2) G(F, 3) G(F, 4) G(F, 5) G(F, 6) G(F, 7)

/* Declares INDEX_name and name_function. */
#define CODEC_DECLARE(FUNCTIONS)                                                                   \
    FUNCTIONS(CODEC_TYPE, 0)                                                                       \
    enum {                                                                                         \
        FUNCTIONS(CODEC_INDEX, 0) FUNCTION_COUNT                                                   \
    }

#define REAL(copy, name) ((name##_function *)(copy)->real[INDEX_##name])

#define CODEC_DEFINE(codec_name, FUNCTIONS, required, stateful)                                    \
    static struct copy copies[MOST_COPIES];                                                        \
    CODEC_EACH_COPY(CODEC_WRAPPERS, FUNCTIONS)                                                     \
    static const char *const names[] = {FUNCTIONS(CODEC_NAME, 0)};                                 \
    static any_function *const wrappers[MOST_COPIES][MOST_FUNCTIONS] = {                           \
        CODEC_EACH_COPY(CODEC_ADDRESSES, FUNCTIONS)};                                              \
    const struct codec codec_name = {names, FUNCTION_COUNT, required, wrappers, copies, stateful}

#endif
