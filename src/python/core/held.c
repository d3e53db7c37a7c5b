#include "held.h"

struct held {
    PyObject ob_base;
    purgeable_ref ref; /* A part's has only `data` and `size`. */
    PyObject *whole;
};

PyObject *held_whole(purgeable_ref *ref)
{
    struct held *const held = PyObject_New(struct held, &held_type);
    if (!held) {
        purgeable_cache_release(ref);
        return NULL;
    }
    held->ref = *ref;
    held->whole = NULL;
    return &held->ob_base;
}

PyObject *held_part(PyObject *whole, const void *data, size_t size)
{
    PyObject *const part = held_whole(&(purgeable_ref){.data = data, .size = size});
    if (part)
        ((struct held *)part)->whole = Py_NewRef(whole);
    return part;
}

static void destroy(PyObject *self)
{
    struct held *const held = (struct held *)self;
    purgeable_cache_release(&held->ref);
    Py_XDECREF(held->whole);
    PyObject_Free(self);
}

static int export(PyObject *self, Py_buffer *view, int flags)
{
    const purgeable_ref *const ref = &((struct held *)self)->ref;
    return PyBuffer_FillInfo(view, self, (void *)ref->data, (Py_ssize_t)ref->size, true, flags);
}

PyTypeObject held_type = {
    .ob_base = STATIC_TYPE,
    .tp_name = "purgeable._core.Held",
    .tp_doc = "Read-only memory in a cache, which stays for as long as it is referenced.",
    .tp_basicsize = sizeof(struct held),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_DISALLOW_INSTANTIATION,
    .tp_dealloc = destroy,
    .tp_as_buffer = &(PyBufferProcs){.bf_getbuffer = export},
};
