/* A store as Python sees it. purgeable.Cache is a subclass. */
#include "store.h"

#include <structmember.h>

/* It has begun the key even if it fails. */
static int make_key(struct store *store, struct key *key, PyObject *object, bool may_add)
{
    store_begin_key(store, key, may_add);
    return store_check(store) < 0 ? -1 : key_of_object(key, object);
}

static void raise_key_error(PyObject *object)
{
    PyObject *const arguments = PyTuple_Pack(1, object);
    if (arguments)
        PyErr_SetObject(PyExc_KeyError, arguments);
    Py_XDECREF(arguments);
}

/* With no `fallback`, a miss raises. */
static PyObject *get_or(PyObject *self, PyObject *object, PyObject *fallback, bool removes)
{
    struct store *const store = (struct store *)self;
    struct key key;
    purgeable_ref ref;
    PyObject *value = NULL;
    const int status = make_key(store, &key, object, false);
    if (status == 0 && store_find(store, &key, &ref)) {
        if (removes)
            (void)purgeable_cache_remove(store->cache, key.bytes.data, key.bytes.size);
        value = store_unpack(store, &key, &ref);
    } else if (status == 0 && !(value = Py_XNewRef(fallback))) {
        raise_key_error(object);
    }
    key_end(&key);
    return value;
}

static PyObject *take(PyObject *self, PyObject *object)
{
    PyObject *value = get_or(self, object, NULL, true);
    if (value && store_tidy((struct store *)self) < 0)
        Py_CLEAR(value);
    return value;
}

static PyObject *get_item(PyObject *self, PyObject *object)
{
    return get_or(self, object, NULL, false);
}

static PyObject *get(PyObject *self, PyObject *arguments, PyObject *keywords)
{
    PyObject *object, *fallback = Py_None;
    return PyArg_ParseTupleAndKeywords(arguments, keywords, "O|O:get",
                                       (char *[]){"key", "default", NULL}, &object, &fallback)
               ? get_or(self, object, fallback, false)
               : NULL;
}

static int contains(PyObject *self, PyObject *object)
{
    purgeable_ref ref = {0};
    struct store *const store = (struct store *)self;
    struct key key;
    const int status =
        make_key(store, &key, object, false) < 0 ? -1 : store_find(store, &key, &ref);
    purgeable_cache_release(&ref);
    key_end(&key);
    return status;
}

static int put(struct store *store, PyObject *object, PyObject *value, struct put_terms terms)
{
    struct packed packed;
    if (store_check(store) < 0 || value_pack(&packed, value, &store->hooks) < 0)
        return -1;
    struct key key;
    int status = make_key(store, &key, object, true);
    terms.keeps_gil = key.tokens.size > 0;
    if (status == 0)
        status = store_put(store, key.bytes.data, key.bytes.size, &packed, terms);
    key_end(&key);
    packed_release(&packed);
    return status < 0 || store_tidy(store) < 0 ? -1 : status;
}

static int delete_item(struct store *store, PyObject *object)
{
    struct key key;
    int status = make_key(store, &key, object, false);
    if (status == 0 && (!store->cache || key.is_absent ||
                        !purgeable_cache_remove(store->cache, key.bytes.data, key.bytes.size))) {
        raise_key_error(object);
        status = -1;
    }
    key_end(&key);
    return status < 0 ? -1 : store_tidy(store);
}

static int set_item(PyObject *self, PyObject *object, PyObject *value)
{
    struct store *const store = (struct store *)self;
    if (!value)
        return delete_item(store, object);
    return put(store, object, value, (struct put_terms){.ttl = USUAL_TTL}) < 0 ? -1 : 0;
}

static PyObject *put_on_terms(PyObject *self, PyObject *arguments)
{
    PyObject *object, *value;
    unsigned long long ttl, nanoseconds;
    int only_if_absent;
    if (!PyArg_ParseTuple(arguments, "OOKKp", &object, &value, &ttl, &nanoseconds, &only_if_absent))
        return NULL;
    const int status =
        put((struct store *)self, object, value,
            (struct put_terms){
                .ttl = ttl, .nanoseconds = nanoseconds, .only_if_absent = only_if_absent});
    return status < 0 ? NULL : PyBool_FromLong(status);
}

/* Returns the new value; or NULL with no exception if another thread has come first. */
static PyObject *try_to_modify(struct store *store, const struct key *key, const purgeable_ref *old,
                               PyObject *function, uint64_t ttl)
{
    purgeable_ref again;
    if (!store_find(store, key, &again))
        return NULL;
    /* A later value will fail the replacement, and need not be shown. */
    if (again.data != old->data) {
        purgeable_cache_release(&again);
        return NULL;
    }
    PyObject *const before = value_unpack(&again, &store->hooks);
    PyObject *after = before ? PyObject_CallOneArg(function, before) : NULL;
    Py_XDECREF(before);
    struct packed packed;
    if (after && value_pack(&packed, after, &store->hooks) == 0) {
        const int status = store_put(store, key->bytes.data, key->bytes.size, &packed,
                                     (struct put_terms){.ttl = ttl, .only_if_still = old});
        packed_release(&packed);
        if (status > 0)
            return after;
    }
    Py_XDECREF(after);
    return NULL;
}

static PyObject *modify(PyObject *self, PyObject *arguments)
{
    struct store *const store = (struct store *)self;
    PyObject *object, *function, *value = NULL;
    unsigned long long ttl;
    if (!PyArg_ParseTuple(arguments, "OOK", &object, &function, &ttl))
        return NULL;
    struct key key;
    purgeable_ref old;
    if (make_key(store, &key, object, false) == 0) {
        while (!value && !PyErr_Occurred() && store_find(store, &key, &old)) {
            value = try_to_modify(store, &key, &old, function, ttl);
            purgeable_cache_release(&old);
        }
    }
    key_end(&key);
    if (!value && !PyErr_Occurred())
        raise_key_error(object);
    return value;
}

static Py_ssize_t length(PyObject *self)
{
    purgeable_cache *const cache = ((struct store *)self)->cache;
    if (!cache)
        return 0;
    purgeable_cache_expire(cache);
    return (Py_ssize_t)purgeable_cache_count(cache);
}

struct listing {
    const struct tokens *tokens;
    PyObject *list;
    Py_ssize_t most;
};

static bool list_key(const void *key, size_t key_size, const void *value, size_t value_size,
                     void *context)
{
    (void)value;
    (void)value_size;
    const struct listing *const listing = context;
    PyObject *const object = key_to_object(key, key_size, listing->tokens);
    if (object)
        (void)PyList_Append(listing->list, object);
    Py_XDECREF(object);
    return !PyErr_Occurred() && PyList_GET_SIZE(listing->list) != listing->most;
}

static PyObject *list_keys(PyObject *self, PyObject *most)
{
    const struct store *const store = (struct store *)self;
    struct listing listing = {&store->tokens, NULL, PyLong_AsSsize_t(most)};
    if (PyErr_Occurred() || !(listing.list = PyList_New(0)))
        return NULL;
    if (store->cache && purgeable_cache_each(store->cache, list_key, &listing) != 0)
        raise_errno();
    if (PyErr_Occurred())
        Py_CLEAR(listing.list);
    return listing.list;
}

static PyObject *clear(PyObject *self, PyObject *unused)
{
    (void)unused;
    if (store_check((struct store *)self) < 0 || store_clear((struct store *)self) < 0)
        return NULL;
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {
    {"get", METHOD(get), METH_VARARGS | METH_KEYWORDS,
     "get($self, /, key, default=None)\n--\n\nReturn a copy of the key's value, or the default."},
    {"clear", clear, METH_NOARGS, "clear($self, /)\n--\n\nRemove every entry."},
    {"_put", put_on_terms, METH_VARARGS, NULL},
    {"_modify", modify, METH_VARARGS, NULL},
    {"_take", take, METH_O, NULL},
    {"_keys", list_keys, METH_O, NULL},
    {0},
};

static PyMemberDef members[] = {
    {"_hits", T_ULONGLONG, offsetof(struct store, hits), 0, NULL},
    {"_misses", T_ULONGLONG, offsetof(struct store, misses), 0, NULL},
    {0},
};

PyTypeObject store_type = {
    .ob_base = STATIC_TYPE,
    .tp_name = "purgeable._core.Store",
    .tp_doc = "Copies of values in purgeable memory, by key.",
    .tp_basicsize = sizeof(struct store),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE | Py_TPFLAGS_HAVE_GC,
    .tp_new = PyType_GenericNew,
    .tp_init = store_init,
    .tp_traverse = store_traverse,
    .tp_dealloc = store_destroy,
    .tp_methods = methods,
    .tp_members = members,
    .tp_as_mapping = &(PyMappingMethods){length, get_item, set_item},
    .tp_as_sequence = &(PySequenceMethods){.sq_contains = contains},
};
