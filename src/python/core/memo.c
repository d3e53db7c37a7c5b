/*
 * A memoized function. A call that misses enters a flight in the store's dict, and others who want
 * the key wait for that, in Python, where they can be interrupted. A flight is a list: the thread,
 * the count of forks, and then a lock for each waiter.
 */
#include "store.h"

#include <pthread.h>

#include "os/clock.h"
#include "os/numbers.h"

#define FIRST_WAITER 2

struct memo {
    PyObject ob_base;
    vectorcallfunc call;
    PyObject *function;
    struct store *store;
    PyObject *wait; /* (flights, key, flight) -> whether it has ended */
    PyObject *attributes, *weak_references;
};

struct call {
    PyObject *const *arguments;
    size_t count_and_flag;
    PyObject *names;
};

static long forks;

static void count_fork(void)
{
    forks++;
}

static PyObject *call_function(const struct memo *memo, const struct call *call)
{
    memo->store->misses++;
    if (Py_EnterRecursiveCall(" in a memoized function"))
        return NULL;
    PyObject *const result =
        PyObject_Vectorcall(memo->function, call->arguments, call->count_and_flag, call->names);
    Py_LeaveRecursiveCall();
    return result;
}

/* By then other threads have stopped for good, and our Python code may have lost its modules. */
static bool is_exiting(void)
{
#if PY_VERSION_HEX < 0x030d0000
    return _Py_IsFinalizing();
#else
    return Py_IsFinalizing();
#endif
}

/* A fork leaves other threads' flights behind, never to end. */
static bool is_under_way(PyObject *flight)
{
    return PyList_CheckExact(flight) && PyList_GET_SIZE(flight) >= FIRST_WAITER &&
           PyLong_CheckExact(PyList_GET_ITEM(flight, 1)) &&
           PyLong_AsLong(PyList_GET_ITEM(flight, 1)) == forks;
}

/* A waiter that is not woken finds out by itself. */
static void end_flight(const struct store *store, PyObject *name, PyObject *flight)
{
    if (PyDict_GetItem(store->flights, name) == flight)
        (void)PyDict_DelItem(store->flights, name);
    for (Py_ssize_t i = FIRST_WAITER; i < PyList_GET_SIZE(flight) && !PyErr_Occurred(); i++) {
        PyObject *const lock = Py_NewRef(PyList_GET_ITEM(flight, i));
        Py_XDECREF(PyObject_CallMethod(lock, "release", NULL));
        Py_DECREF(lock);
    }
}

/* A result that there is no memory for is only not stored. Nor is one from before a clear. */
__attribute__((noinline)) static PyObject *land(struct store *store, PyObject *name,
                                                PyObject *flight, PyObject *result, uint64_t start)
{
    const struct put_terms terms = {.ttl = USUAL_TTL,
                                    .nanoseconds = max_u64(clock_now() - start, 1)};
    struct packed packed;
    if (result && value_pack(&packed, result, &store->hooks) == 0) {
        const bool is_wanted = PyDict_GetItem(store->flights, name) == flight;
        if (is_wanted && store_put(store, PyBytes_AS_STRING(name), (size_t)PyBytes_GET_SIZE(name),
                                   &packed, terms) < 0)
            PyErr_Clear();
        /* A large one is put without the GIL, and so perhaps during a clear. */
        if (is_wanted && store->cache && PyDict_GetItem(store->flights, name) != flight)
            (void)purgeable_cache_remove(store->cache, PyBytes_AS_STRING(name),
                                         (size_t)PyBytes_GET_SIZE(name));
        packed_release(&packed);
    } else {
        Py_CLEAR(result);
    }
    PyObject *type, *value, *traceback;
    PyErr_Fetch(&type, &value, &traceback);
    end_flight(store, name, flight);
    PyErr_Clear();
    (void)store_tidy(store);
    PyErr_Restore(type, value, traceback);
    return result;
}

/* What a look for the key comes to, unless it raises. With none of these, it is worth another. */
struct turn {
    PyObject *result;
    PyObject *name, *flight; /* The call is to be made, as this flight if there is one. */
};

static struct turn enter_or_wait(const struct memo *memo, PyObject *name)
{
    PyObject *const flights = memo->store->flights;
    /* The collector could let another thread make the whole call between miss and flight. */
    const int was_collecting = PyGC_Disable();
    PyObject *const own = Py_BuildValue("[kl]", PyThread_get_thread_ident(), forks);
    if (was_collecting)
        (void)PyGC_Enable();
    PyObject *const flight = Py_XNewRef(own ? PyDict_SetDefault(flights, name, own) : NULL);
    Py_XDECREF(own);
    if (flight && flight == own)
        return (struct turn){.name = Py_NewRef(name), .flight = flight};
    PyObject *has_ended = NULL;
    if (flight && is_under_way(flight))
        has_ended = PyObject_CallFunctionObjArgs(memo->wait, flights, name, flight, NULL);
    else if (flight)
        (void)PyDict_DelItem(flights, name);
    const struct turn turn = {.name = has_ended == Py_False ? Py_NewRef(name) : NULL};
    Py_XDECREF(has_ended);
    Py_XDECREF(flight);
    return turn;
}

__attribute__((noinline)) static struct turn miss(const struct memo *memo, const struct key *key)
{
    PyObject *const name = PyBytes_FromStringAndSize(key->bytes.data, (Py_ssize_t)key->bytes.size);
    if (!name || is_exiting())
        return (struct turn){.name = name};
    const struct turn turn = enter_or_wait(memo, name);
    Py_DECREF(name);
    return turn;
}

/* It is not inlined, so that the key is off the stack before the function recurses. */
__attribute__((noinline)) static struct turn look(const struct memo *memo, const struct call *call)
{
    struct store *const store = memo->store;
    struct turn turn = {0};
    struct key key;
    purgeable_ref ref;
    store_begin_key(store, &key, true);
    if (key_of_call(&key, call->arguments, (size_t)PyVectorcall_NARGS(call->count_and_flag),
                    call->names) == 0) {
        if (!store_find(store, &key, &ref))
            turn = miss(memo, &key);
        else if ((turn.result = store_unpack(store, &key, &ref)))
            store->hits++;
        else if (is_exiting())
            PyErr_Clear();
    }
    key_end(&key);
    return turn;
}

static PyObject *call_memo(PyObject *self, PyObject *const *arguments, size_t count_and_flag,
                           PyObject *names)
{
    const struct memo *const memo = (struct memo *)self;
    const struct call call = {arguments, count_and_flag, names};
    struct turn turn;
    do
        turn = look(memo, &call);
    while (!turn.result && !turn.name && !PyErr_Occurred());
    if (!turn.name)
        return turn.result;
    const uint64_t start = clock_now();
    PyObject *result = call_function(memo, &call);
    if (turn.flight)
        result = land(memo->store, turn.name, turn.flight, result, start);
    Py_DECREF(turn.name);
    Py_XDECREF(turn.flight);
    return result;
}

static PyObject *create(PyTypeObject *type, PyObject *arguments, PyObject *keywords)
{
    static bool counts_forks;
    PyObject *function, *store, *wait;
    if (!PyArg_ParseTupleAndKeywords(arguments, keywords, "OO!O",
                                     (char *[]){"function", "store", "wait", NULL}, &function,
                                     &store_type, &store, &wait) ||
        store_check((struct store *)store) < 0)
        return NULL;
    if (!counts_forks && !(counts_forks = pthread_atfork(NULL, NULL, count_fork) == 0))
        return PyErr_NoMemory();
    struct memo *const memo = (struct memo *)type->tp_alloc(type, 0);
    if (!memo)
        return NULL;
    memo->call = call_memo;
    memo->function = Py_NewRef(function);
    memo->store = (struct store *)Py_NewRef(store);
    memo->wait = Py_NewRef(wait);
    return &memo->ob_base;
}

static int traverse(PyObject *self, visitproc visit, void *arg)
{
    const struct memo *const memo = (struct memo *)self;
    Py_VISIT(memo->function);
    Py_VISIT(memo->store);
    Py_VISIT(memo->wait);
    Py_VISIT(memo->attributes);
    return 0;
}

static void destroy(PyObject *self)
{
    struct memo *const memo = (struct memo *)self;
    PyObject_GC_UnTrack(self);
    // clang-format off
    Py_TRASHCAN_BEGIN(self, destroy)
    if (memo->weak_references)
        PyObject_ClearWeakRefs(self);
    Py_DECREF(memo->function);
    Py_DECREF(memo->store);
    Py_DECREF(memo->wait);
    Py_XDECREF(memo->attributes);
    Py_TYPE(self)->tp_free(self);
    Py_TRASHCAN_END
    // clang-format on
}

static PyObject *bind(PyObject *self, PyObject *instance, PyObject *owner)
{
    (void)owner;
    return instance && instance != Py_None ? PyMethod_New(self, instance) : Py_NewRef(self);
}

static PyObject *reduce(PyObject *self, PyObject *unused)
{
    (void)unused;
    return PyObject_GetAttrString(self, "__qualname__");
}

static PyObject *copy(PyObject *self, PyObject *unused)
{
    (void)unused;
    return Py_NewRef(self);
}

static PyObject *represent(PyObject *self)
{
    return PyUnicode_FromFormat("<memoized %R>", ((struct memo *)self)->function);
}

/* Like a function, it is pickled by name and copied as itself. */
static PyMethodDef methods[] = {
    {"__reduce__", reduce, METH_NOARGS, NULL},
    {"__copy__", copy, METH_NOARGS, NULL},
    {"__deepcopy__", copy, METH_O, NULL},
    {0},
};

static PyGetSetDef properties[] = {
    {"__dict__", PyObject_GenericGetDict, PyObject_GenericSetDict, NULL, NULL},
    {0},
};

PyTypeObject memo_type = {
    .ob_base = STATIC_TYPE,
    .tp_name = "purgeable._core.Memo",
    .tp_doc = "A function whose results are kept in purgeable memory.",
    .tp_basicsize = sizeof(struct memo),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC | Py_TPFLAGS_HAVE_VECTORCALL |
                Py_TPFLAGS_METHOD_DESCRIPTOR,
    .tp_new = create,
    .tp_traverse = traverse,
    .tp_dealloc = destroy,
    .tp_call = PyVectorcall_Call,
    .tp_vectorcall_offset = offsetof(struct memo, call),
    .tp_dictoffset = offsetof(struct memo, attributes),
    .tp_weaklistoffset = offsetof(struct memo, weak_references),
    .tp_descr_get = bind,
    .tp_repr = represent,
    .tp_methods = methods,
    .tp_getset = properties,
};
