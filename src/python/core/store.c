#include "store.h"

#include "os/numbers.h"

/* Copying this much takes about as long as getting the GIL back. */
#define LARGE_VALUE (256 * KIB)

int store_init(PyObject *self, PyObject *arguments, PyObject *keywords)
{
    struct store *const store = (struct store *)self;
    char *names[] = {"name",  "maxsize", "ttl",       "typed", "for_arguments",
                     "dumps", "loads",   "canonical", NULL};
    const char *name;
    unsigned long long maxsize, ttl;
    int is_typed, is_for_arguments;
    struct hooks hooks;
    if (!PyArg_ParseTupleAndKeywords(arguments, keywords, "yKKppOOO", names, &name, &maxsize, &ttl,
                                     &is_typed, &is_for_arguments, &hooks.dumps, &hooks.loads,
                                     &hooks.canonical))
        return -1;
    if (store->flights) {
        PyErr_SetString(PyExc_RuntimeError, "the cache has been initialised already");
        return -1;
    }
    if (!(store->flights = PyDict_New()) || tokens_init(&store->tokens, is_for_arguments) < 0)
        return -1;
    (void)snprintf(store->name, sizeof store->name, "%s", name);
    store->maxsize = maxsize;
    store->ttl = ttl;
    store->rules = (struct key_rules){is_typed, is_for_arguments};
    store->hooks =
        (struct hooks){Py_NewRef(hooks.dumps), Py_NewRef(hooks.loads), Py_NewRef(hooks.canonical)};
    return 0;
}

int store_check(const struct store *store)
{
    if (store->hooks.dumps)
        return 0;
    PyErr_SetString(PyExc_RuntimeError, "the cache has not been initialised");
    return -1;
}

// clang-format off
#define EACH_REFERENCE(F, store)                                                                   \
    F((store)->flights); F((store)->tokens.by_object); F((store)->tokens.objects);                 \
    F((store)->hooks.dumps); F((store)->hooks.loads); F((store)->hooks.canonical)
// clang-format on

/* Any cycle also goes through one of its dicts, so the store need never be cleared. */
int store_traverse(PyObject *self, visitproc visit, void *arg)
{
    EACH_REFERENCE(Py_VISIT, (struct store *)self);
    return 0;
}

void store_destroy(PyObject *self)
{
    struct store *const store = (struct store *)self;
    PyObject_GC_UnTrack(self);
    purgeable_cache_destroy(store->cache);
    EACH_REFERENCE(Py_XDECREF, store);
    Py_TYPE(self)->tp_free(self);
}

static bool create(struct store *store)
{
    store->cache = purgeable_cache_create(store->name);
    if (store->cache && store->maxsize > 0)
        purgeable_cache_set_count_limit(store->cache, store->maxsize);
    return store->cache != NULL;
}

struct writing {
    const struct packed *value;
    struct put_terms terms;
};

static bool write_in_place(purgeable_build *build, const void *key, size_t key_size, void *context)
{
    (void)key;
    (void)key_size;
    const struct writing *const writing = context;
    purgeable_build_set_ttl(build, writing->terms.ttl);
    /* A value whose cost is unknown is rated as the library rates a plain put. */
    purgeable_build_set_time(build, writing->terms.nanoseconds ? writing->terms.nanoseconds
                                                               : key_size + writing->value->size);
    char *const place = purgeable_build_reserve(build, writing->value->size, 0);
    if (place)
        packed_write(writing->value, place);
    return place != NULL;
}

static int put_if(purgeable_cache *cache, const char *key, size_t key_size,
                  const struct writing *writing)
{
    const size_t size = writing->value->size;
    const struct put_terms terms = writing->terms;
    char *const value = malloc(size);
    if (!value)
        return ENOMEM;
    packed_write(writing->value, value);
    const int status =
        terms.only_if_absent
            ? purgeable_cache_add_for(cache, key, key_size, value, size, 0, terms.ttl)
        : terms.ttl == USUAL_TTL
            ? purgeable_cache_replace(cache, key, key_size, terms.only_if_still, value, size, 0)
            : purgeable_cache_replace_for(cache, key, key_size, terms.only_if_still, value, size, 0,
                                          terms.ttl);
    const int error = status == 0 ? 0 : errno;
    free(value);
    return error;
}

int store_put(struct store *store, const char *key, size_t key_size, const struct packed *value,
              struct put_terms terms)
{
    if (!store->cache && !create(store)) {
        raise_errno();
        return -1;
    }
    terms.ttl = terms.ttl == USUAL_TTL && !terms.only_if_still ? store->ttl : terms.ttl;
    struct writing writing = {value, terms};
    int error;
    PyThreadState *const thread =
        value->size >= LARGE_VALUE && !terms.keeps_gil ? PyEval_SaveThread() : NULL;
    if (terms.only_if_absent || terms.only_if_still)
        error = put_if(store->cache, key, key_size, &writing);
    else
        error =
            purgeable_cache_put_built(store->cache, key, key_size, write_in_place, &writing) == 0
                ? 0
                : errno;
    if (thread)
        PyEval_RestoreThread(thread);
    if (error == 0 || error == EEXIST || error == ESTALE || error == ENOENT)
        return error == 0;
    errno = error;
    if (error == E2BIG)
        PyErr_SetString(PyExc_OverflowError, "the key holds too many objects");
    else
        raise_errno();
    return -1;
}

struct marking {
    const struct store *store;
    PyObject *marked;
};

static int mark(const struct marking *marking, const char *key, size_t size)
{
    const struct store *const store = marking->store;
    return key_mark(key, size, &store->tokens, store->rules.is_for_arguments, marking->marked);
}

static bool mark_or_remove(const void *key, size_t key_size, const void *value, size_t value_size,
                           void *context)
{
    (void)value;
    (void)value_size;
    const struct marking *const marking = context;
    const int status = mark(marking, key, key_size);
    if (status == 0)
        (void)purgeable_cache_remove(marking->store->cache, key, key_size);
    return status >= 0;
}

static bool mark_all(const struct marking *marking)
{
    const struct store *const store = marking->store;
    if (store->cache && purgeable_cache_each(store->cache, mark_or_remove, (void *)marking) != 0)
        return false;
    PyObject *key;
    for (Py_ssize_t place = 0;
         !PyErr_Occurred() && PyDict_Next(store->flights, &place, &key, NULL);) {
        if (PyBytes_Check(key))
            (void)mark(marking, PyBytes_AS_STRING(key), (size_t)PyBytes_GET_SIZE(key));
    }
    return !PyErr_Occurred();
}

/* No Python code may run between the mark and the sweep, or another thread could use a dead token.
 */
static int collect_tokens(struct store *store)
{
    const int was_collecting = PyGC_Disable();
    const struct marking marking = {store, PySet_New(NULL)};
    PyObject *const dropped =
        marking.marked && mark_all(&marking) ? tokens_sweep(&store->tokens, marking.marked) : NULL;
    if (was_collecting)
        (void)PyGC_Enable();
    Py_XDECREF(marking.marked);
    Py_XDECREF(dropped);
    return PyErr_Occurred() ? -1 : 0;
}

int store_tidy(struct store *store)
{
    return store->tokens.last > 0 &&
                   tokens_are_due(&store->tokens,
                                  store->cache ? purgeable_cache_count(store->cache) : 0)
               ? collect_tokens(store)
               : 0;
}

int store_clear(struct store *store)
{
    store->hits = store->misses = 0;
    PyDict_Clear(store->flights);
    if (store->cache) {
        PyThreadState *const thread = PyEval_SaveThread();
        purgeable_cache_clear(store->cache);
        PyEval_RestoreThread(thread);
    }
    return store->tokens.last > 0 ? collect_tokens(store) : 0;
}
