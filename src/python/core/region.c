/*
 * A region. Its memory is reached only through a lock, which lasts as long as that object does. To
 * end it with the export would not do: numpy ends the export at once, and keeps the exporter.
 */
#include "core.h"

struct region {
    PyObject ob_base;
    purgeable_region *handle;
    bool has_first_lock;
};

static purgeable_region *handle_of(PyObject *self)
{
    return ((struct region *)self)->handle;
}

static PyObject *create(PyTypeObject *type, PyObject *arguments, PyObject *keywords)
{
    Py_ssize_t size;
    if (!PyArg_ParseTupleAndKeywords(arguments, keywords, "n", (char *[]){"size", NULL}, &size))
        return NULL;
    if (size < 0)
        return PyErr_Format(PyExc_ValueError, "the size is negative: %zd", size);
    PyThreadState *const thread = PyEval_SaveThread();
    void *const data = purgeable_calloc(1, (size_t)size);
    PyEval_RestoreThread(thread);
    struct region *const region = data ? PyObject_New(struct region, type) : NULL;
    if (!region) {
        purgeable_free(data);
        return PyErr_NoMemory();
    }
    region->handle = purgeable_region_of(data);
    region->has_first_lock = true;
    return &region->ob_base;
}

static void destroy(PyObject *self)
{
    purgeable_region_destroy(handle_of(self));
    PyObject_Free(self);
}

struct lock {
    PyObject ob_base;
    PyObject *region;
};

static void end_lock(PyObject *self)
{
    PyObject *const region = ((struct lock *)self)->region;
    purgeable_region_unlock(handle_of(region));
    Py_DECREF(region);
    PyObject_Free(self);
}

static int export(PyObject *self, Py_buffer *view, int flags)
{
    const purgeable_region *const handle = handle_of(((struct lock *)self)->region);
    return PyBuffer_FillInfo(view, self, purgeable_region_data(handle),
                             (Py_ssize_t)purgeable_region_size(handle), false, flags);
}

PyTypeObject lock_type = {
    .ob_base = STATIC_TYPE,
    .tp_name = "purgeable._core.Lock",
    .tp_doc = "A region's content, which stays for as long as this is referenced.",
    .tp_basicsize = sizeof(struct lock),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_DISALLOW_INSTANTIATION,
    .tp_dealloc = end_lock,
    .tp_as_buffer = &(PyBufferProcs){.bf_getbuffer = export},
};

static PyObject *lock(PyObject *self, PyObject *unused)
{
    (void)unused;
    if (!purgeable_region_lock(handle_of(self)))
        return errno == ENODATA ? Py_NewRef(Py_None) : raise_errno();
    struct lock *const held = PyObject_New(struct lock, &lock_type);
    if (!held) {
        purgeable_region_unlock(handle_of(self));
        return NULL;
    }
    held->region = Py_NewRef(self);
    PyObject *const view = PyMemoryView_FromObject(&held->ob_base);
    Py_DECREF(held);
    return view;
}

static PyObject *unlock(PyObject *self, PyObject *unused)
{
    (void)unused;
    struct region *const region = (struct region *)self;
    if (!region->has_first_lock)
        Py_RETURN_FALSE;
    region->has_first_lock = false;
    purgeable_region_unlock(region->handle);
    Py_RETURN_TRUE;
}

static PyObject *discard(PyObject *self, PyObject *unused)
{
    (void)unused;
    return PyBool_FromLong(purgeable_region_discard(handle_of(self)));
}

static PyObject *is_discarded(PyObject *self, PyObject *unused)
{
    (void)unused;
    return PyBool_FromLong(purgeable_region_is_discarded(handle_of(self)));
}

static PyObject *set_rebuild_cost(PyObject *self, PyObject *nanoseconds)
{
    const uint64_t cost = PyLong_AsUnsignedLongLong(nanoseconds);
    if (PyErr_Occurred())
        return NULL;
    purgeable_region_set_rebuild_cost(handle_of(self), cost);
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {
    {"lock", lock, METH_NOARGS, "Return a view of the content, or None if that is gone."},
    {"unlock", unlock, METH_NOARGS, "End the first lock, and return whether it was held."},
    {"discard", discard, METH_NOARGS, "Drop the content, and return False if it is locked."},
    {"is_discarded", is_discarded, METH_NOARGS, "Return whether the content is gone."},
    {"set_rebuild_cost", set_rebuild_cost, METH_O, "Say how many nanoseconds it takes to fill."},
    {0},
};

PyTypeObject region_type = {
    .ob_base = STATIC_TYPE,
    .tp_name = "purgeable._core.Region",
    .tp_doc = "Purgeable zeros, born locked.",
    .tp_basicsize = sizeof(struct region),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = create,
    .tp_dealloc = destroy,
    .tp_methods = methods,
};
