#include "values.h"

#include <marshal.h>

#include "held.h"
#include "os/numbers.h"

#define PLAIN_DEPTH 32
/* Shared parts are looked at again and again, so the look has a limit. */
#define PLAIN_OBJECTS (1 << 22)
/* A value of this size may have pages of its own, and then never moves. Its buffers are aligned. */
#define ALIGNED_FROM (32 * KIB)
#define ALIGNMENT 64

enum value_tag {
    VALUE_STRING = 0, /* Plus the bytes in a character: 1, 2 or 4. */
    VALUE_ASCII = 5,
    VALUE_BYTES,
    VALUE_NONE,
    VALUE_TRUE,
    VALUE_FALSE,
    VALUE_INTEGER,
    VALUE_FLOAT,
    VALUE_MARSHAL,
    VALUE_PICKLE
};

struct extent {
    uint64_t offset, size;
};

/* marshal is faster than pickle, but would turn anything with a buffer into bytes. */
static bool is_plain(PyObject *object, int depth, long *budget)
{
    if (--*budget < 0 || depth > PLAIN_DEPTH)
        return false;
    if (PyTuple_CheckExact(object) || PyList_CheckExact(object)) {
        for (Py_ssize_t i = 0; i < PySequence_Fast_GET_SIZE(object); i++) {
            if (!is_plain(PySequence_Fast_GET_ITEM(object, i), depth + 1, budget))
                return false;
        }
        return true;
    }
    if (PyDict_CheckExact(object)) {
        PyObject *key, *value;
        for (Py_ssize_t place = 0; PyDict_Next(object, &place, &key, &value);) {
            if (!is_plain(key, depth + 1, budget) || !is_plain(value, depth + 1, budget))
                return false;
        }
        return true;
    }
    return object == Py_None || PyBool_Check(object) || PyLong_CheckExact(object) ||
           PyFloat_CheckExact(object) || PyUnicode_CheckExact(object) || PyBytes_CheckExact(object);
}

static int set_content(struct packed *packed, int tag, const void *content, Py_ssize_t size)
{
    packed->tag = (char)tag;
    packed->content = content;
    packed->content_size = (size_t)size;
    packed->size = (size_t)size + 1;
    return 0;
}

static int pack_string(struct packed *packed, PyObject *string)
{
    if (string_make_ready(string) < 0)
        return -1;
    const int width = (int)PyUnicode_KIND(string);
    return set_content(packed, PyUnicode_IS_ASCII(string) ? VALUE_ASCII : VALUE_STRING + width,
                       PyUnicode_DATA(string), PyUnicode_GET_LENGTH(string) * width);
}

static size_t alignment_for(const Py_buffer *part)
{
    return (size_t)part->len >= ALIGNED_FROM ? ALIGNMENT : sizeof(uint64_t);
}

static int pack_parts(struct packed *packed, PyObject *parts)
{
    if (!PyTuple_CheckExact(parts) || PyTuple_GET_SIZE(parts) == 0) {
        PyErr_SetString(PyExc_TypeError, "dumps must return a tuple of buffers");
        return -1;
    }
    const size_t count = (size_t)PyTuple_GET_SIZE(parts);
    if (!(packed->parts = PyMem_Calloc(count, sizeof *packed->parts))) {
        PyErr_NoMemory();
        return -1;
    }
    packed->tag = VALUE_PICKLE;
    packed->size = count * sizeof(struct extent) + sizeof(uint64_t) + 1;
    for (Py_buffer *part = packed->parts; packed->part_count < count;
         packed->part_count++, part++) {
        if (PyObject_GetBuffer(PyTuple_GET_ITEM(parts, packed->part_count), part, PyBUF_SIMPLE) < 0)
            return -1;
        packed->size +=
            round_up((size_t)part->len, sizeof(uint64_t)) + alignment_for(part) - sizeof(uint64_t);
    }
    return 0;
}

static int pack_any(struct packed *packed, PyObject *value, const struct hooks *hooks)
{
    const bool is_marshalled = is_plain(value, 0, &(long){PLAIN_OBJECTS});
    PyObject *const made = is_marshalled ? PyMarshal_WriteObjectToString(value, Py_MARSHAL_VERSION)
                                         : PyObject_CallOneArg(hooks->dumps, value);
    packed->owner = made;
    const int status = !made           ? -1
                       : is_marshalled ? set_content(packed, VALUE_MARSHAL, PyBytes_AS_STRING(made),
                                                     PyBytes_GET_SIZE(made))
                                       : pack_parts(packed, made);
    if (status < 0)
        packed_release(packed);
    return status;
}

int value_pack(struct packed *packed, PyObject *value, const struct hooks *hooks)
{
    *packed = (struct packed){0};
    int overflow = 1;
    if (PyUnicode_CheckExact(value))
        return pack_string(packed, value);
    if (PyBytes_CheckExact(value))
        return set_content(packed, VALUE_BYTES, PyBytes_AS_STRING(value), PyBytes_GET_SIZE(value));
    if (value == Py_None || PyBool_Check(value))
        return set_content(packed,
                           value == Py_None   ? VALUE_NONE
                           : value == Py_True ? VALUE_TRUE
                                              : VALUE_FALSE,
                           "", 0);
    if (PyFloat_CheckExact(value)) {
        packed->number.real = PyFloat_AS_DOUBLE(value);
        return set_content(packed, VALUE_FLOAT, &packed->number, sizeof packed->number);
    }
    if (PyLong_CheckExact(value))
        packed->number.integer = PyLong_AsLongLongAndOverflow(value, &overflow);
    return overflow ? pack_any(packed, value, hooks)
                    : set_content(packed, VALUE_INTEGER, &packed->number, sizeof packed->number);
}

static char *table_in(const char *value, size_t size, uint64_t count)
{
    return (char *)value + size - 1 - sizeof count - count * sizeof(struct extent);
}

static void write_parts(const struct packed *packed, char *place)
{
    const uint64_t count = packed->part_count;
    char *const table = table_in(place, packed->size, count), *end = place;
    for (size_t i = 0; i < count; i++) {
        const Py_buffer *const part = &packed->parts[i];
        const size_t padding = -(uintptr_t)end & (alignment_for(part) - 1);
        const struct extent extent = {(size_t)(end - place) + padding, (size_t)part->len};
        memset(end, 0, padding);
        end = extent.size ? mempcpy(end + padding, part->buf, extent.size) : end + padding;
        memcpy(table + i * sizeof extent, &extent, sizeof extent);
    }
    memset(end, 0, (size_t)(table - end));
    memcpy(table + count * sizeof(struct extent), &count, sizeof count);
}

void packed_write(const struct packed *packed, char *place)
{
    if (packed->tag == VALUE_PICKLE)
        write_parts(packed, place);
    else
        memcpy(place, packed->content, packed->content_size);
    place[packed->size - 1] = packed->tag;
}

void packed_release(struct packed *packed)
{
    for (size_t i = 0; i < packed->part_count; i++)
        PyBuffer_Release(&packed->parts[i]);
    PyMem_Free(packed->parts);
    Py_XDECREF(packed->owner);
}

static PyObject *unpack_parts(purgeable_ref *ref, const struct hooks *hooks)
{
    const char *const value = ref->data;
    uint64_t count;
    memcpy(&count, table_in(value, ref->size, 0), sizeof count);
    const char *const table = table_in(value, ref->size, count);
    PyObject *const whole = held_whole(ref);
    PyObject *parts = whole ? PyTuple_New((Py_ssize_t)count) : NULL;
    for (size_t i = 0; parts && i < count; i++) {
        struct extent extent;
        memcpy(&extent, table + i * sizeof extent, sizeof extent);
        PyObject *const part = held_part(whole, value + extent.offset, extent.size);
        if (part)
            PyTuple_SET_ITEM(parts, (Py_ssize_t)i, part);
        else
            Py_CLEAR(parts);
    }
    PyObject *const object = parts ? PyObject_Call(hooks->loads, parts, NULL) : NULL;
    Py_XDECREF(parts);
    Py_XDECREF(whole);
    return object;
}

static PyObject *unpack_ascii(const char *content, Py_ssize_t size)
{
    PyObject *const string = PyUnicode_New(size, 127);
    if (string)
        memcpy(PyUnicode_1BYTE_DATA(string), content, (size_t)size);
    return string;
}

static PyObject *unpack_content(const void *content, Py_ssize_t size, int tag)
{
    switch (tag) {
    case VALUE_ASCII:
        return unpack_ascii(content, size);
    case VALUE_BYTES:
        return PyBytes_FromStringAndSize(content, size);
    case VALUE_NONE:
        Py_RETURN_NONE;
    case VALUE_TRUE:
        Py_RETURN_TRUE;
    case VALUE_FALSE:
        Py_RETURN_FALSE;
    case VALUE_INTEGER:
        return PyLong_FromLongLong(*(const int64_t *)content);
    case VALUE_FLOAT:
        return PyFloat_FromDouble(*(const double *)content);
    case VALUE_MARSHAL:
        return PyMarshal_ReadObjectFromString(content, size);
    default:
        return PyUnicode_FromKindAndData(tag - VALUE_STRING, content, size / (tag - VALUE_STRING));
    }
}

PyObject *value_unpack(purgeable_ref *ref, const struct hooks *hooks)
{
    const int tag = ((const uint8_t *)ref->data)[ref->size - 1];
    if (tag == VALUE_PICKLE)
        return unpack_parts(ref, hooks);
    PyObject *const object = unpack_content(ref->data, (Py_ssize_t)ref->size - 1, tag);
    purgeable_cache_release(ref);
    return object;
}
