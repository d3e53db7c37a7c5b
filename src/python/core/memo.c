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

static PyObject *call_function(const struct memo *memo, struct call call)
{
    memo->store->misses++;
    if (Py_EnterRecursiveCall(" in a memoized function"))
        return NULL;
    PyObject *const result =
        PyObject_Vectorcall(memo->function, call.arguments, call.count_and_flag, call.names);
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

/* It keeps any exception. A waiter that is not woken finds out by itself. */
static void end_flight(const struct store *store, PyObject *name, PyObject *flight)
{
    PyObject *type, *value, *traceback;
    PyErr_Fetch(&type, &value, &traceback);
    if (PyDict_GetItem(store->flights, name) == flight)
        (void)PyDict_DelItem(store->flights, name);
    for (Py_ssize_t i = FIRST_WAITER; i < PyList_GET_SIZE(flight) && !PyErr_Occurred(); i++) {
        PyObject *const lock = Py_NewRef(PyList_GET_ITEM(flight, i));
        Py_XDECREF(PyObject_CallMethod(lock, "release", NULL));
        Py_DECREF(lock);
    }
    PyErr_Restore(type, value, traceback);
}

/* A result that there is no memory for is only not stored. Nor is one from before a clear. */
static int save(struct store *store, const struct key *key, PyObject *name, PyObject *flight,
                PyObject *result, uint64_t nanoseconds)
{
    struct packed packed;
    if (value_pack(&packed, result, &store->hooks) < 0)
        return -1;
    if (PyDict_GetItem(store->flights, name) == flight &&
        store_put(store, key, &packed,
                  (struct put_terms){USUAL_TTL, max_u64(nanoseconds, 1), false, NULL}) < 0)
        PyErr_Clear();
    packed_release(&packed);
    return 0;
}

static PyObject *fly(const struct memo *memo, const struct key *key, PyObject *name,
                     PyObject *flight, struct call call)
{
    const uint64_t start = clock_now();
    PyObject *result = call_function(memo, call);
    if (result && save(memo->store, key, name, flight, result, clock_now() - start) < 0)
        Py_CLEAR(result);
    end_flight(memo->store, name, flight);
    PyObject *type, *value, *traceback;
    PyErr_Fetch(&type, &value, &traceback);
    (void)store_tidy(memo->store);
    PyErr_Restore(type, value, traceback);
    return result;
}

/* Returns NULL with no exception if another thread's call has ended, or never will. */
static PyObject *wait_or_fly(const struct memo *memo, const struct key *key, PyObject *name,
                             PyObject *own, struct call call)
{
    PyObject *const flights = memo->store->flights;
    PyObject *const flight = PyDict_SetDefault(flights, name, own);
    if (!flight)
        return NULL;
    if (flight == own)
        return fly(memo, key, name, own, call);
    if (!is_under_way(flight)) {
        (void)PyDict_DelItem(flights, name);
        return NULL;
    }
    Py_INCREF(flight);
    PyObject *const has_ended =
        PyObject_CallFunctionObjArgs(memo->wait, flights, name, flight, NULL);
    Py_DECREF(flight);
    const bool would_hang = has_ended == Py_False;
    Py_XDECREF(has_ended);
    return would_hang ? call_function(memo, call) : NULL;
}

__attribute__((noinline)) static PyObject *miss(const struct memo *memo, const struct key *key,
                                                struct call call)
{
    if (is_exiting())
        return call_function(memo, call);
    PyObject *const name = PyBytes_FromStringAndSize(key->bytes.data, (Py_ssize_t)key->bytes.size);
    /* The collector could let another thread make the whole call between the miss and the flight.
     */
    const int was_collecting = PyGC_Disable();
    PyObject *const own = name ? Py_BuildValue("[kl]", PyThread_get_thread_ident(), forks) : NULL;
    if (was_collecting)
        (void)PyGC_Enable();
    PyObject *const result = own ? wait_or_fly(memo, key, name, own, call) : NULL;
    Py_XDECREF(own);
    Py_XDECREF(name);
    return result;
}

static PyObject *call_memo(PyObject *self, PyObject *const *arguments, size_t count_and_flag,
                           PyObject *names)
{
    const struct memo *const memo = (struct memo *)self;
    struct store *const store = memo->store;
    const struct call call = {arguments, count_and_flag, names};
    PyObject *result = NULL;
    do {
        struct key key;
        purgeable_ref ref;
        store_begin_key(store, &key, true);
        store->writers++;
        const int status =
            key_of_call(&key, arguments, (size_t)PyVectorcall_NARGS(count_and_flag), names);
        store->writers--;
        if (status == 0) {
            const bool is_hit = store_find(store, &key, &ref);
            store->hits += is_hit;
            result = is_hit ? value_unpack(&ref, &store->hooks) : miss(memo, &key, call);
            if (!result && is_hit && is_exiting()) {
                PyErr_Clear();
                result = call_function(memo, call);
            }
        }
        key_end(&key);
    } while (!result && !PyErr_Occurred());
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
