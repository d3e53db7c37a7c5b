/* Reading keys back. Python code can reach the table of tokens, so nothing in it is trusted. */
#include "key_tags.h"
#include "keys.h"

struct cursor {
    const char *next, *end;
};

struct reader {
    struct cursor items, tokens;
    const struct tokens *table;
};

/* NULL if there are not so many. */
static const char *take(struct cursor *cursor, size_t size)
{
    if (size > (size_t)(cursor->end - cursor->next))
        return NULL;
    cursor->next += size;
    return cursor->next - size;
}

static bool take_into(struct cursor *cursor, void *value, size_t size)
{
    const char *const bytes = take(cursor, size);
    if (bytes)
        memcpy(value, bytes, size);
    return bytes != NULL;
}

static bool take_count(struct cursor *cursor, size_t *count)
{
    uint8_t first;
    if (!take_into(cursor, &first, 1))
        return false;
    *count = first;
    return (first != LONG_COUNT || take_into(cursor, count, sizeof *count)) &&
           *count <= (size_t)(cursor->end - cursor->next);
}

static struct reader reader_of(const char *bytes, size_t size, const struct tokens *table)
{
    struct reader reader = {{bytes, bytes + size}, {bytes, bytes}, table};
    uint32_t count;
    if (size >= TOKENS_AT && bytes[0] == TAG_TOKENS) {
        memcpy(&count, take(&reader.items, TOKENS_AT) + 1, sizeof count);
        reader.tokens.next = reader.items.next;
        (void)take(&reader.items, count * sizeof(uint64_t));
        reader.tokens.end = reader.items.next;
    }
    return reader;
}

static PyObject *read_counted(struct cursor *items, uint8_t tag)
{
    size_t size;
    if (!take_count(items, &size))
        return NULL;
    /* The copy is aligned, and ends with a NUL. */
    PyObject *const bytes = PyBytes_FromStringAndSize(take(items, size), (Py_ssize_t)size);
    if (!bytes || tag == TAG_BYTES)
        return bytes;
    const int width = tag - TAG_STRING;
    PyObject *const object =
        tag == TAG_HUGE_INTEGER
            ? PyLong_FromString(PyBytes_AS_STRING(bytes), NULL, 16)
            : PyUnicode_FromKindAndData(width, PyBytes_AS_STRING(bytes), (Py_ssize_t)size / width);
    Py_DECREF(bytes);
    return object;
}

static PyObject *read_item(struct reader *reader);

/* The items go into a list first, since the collector could show Python a tuple that is not full.
 */
static PyObject *read_tuple(struct reader *reader)
{
    size_t count;
    if (!take_count(&reader->items, &count) || Py_EnterRecursiveCall(" while reading a key"))
        return NULL;
    PyObject *list = PyList_New(0);
    for (size_t i = 0; list && i < count; i++) {
        PyObject *const item = read_item(reader);
        if (!item || PyList_Append(list, item) < 0)
            Py_CLEAR(list);
        Py_XDECREF(item);
    }
    Py_LeaveRecursiveCall();
    PyObject *const tuple = list ? PyList_AsTuple(list) : NULL;
    Py_XDECREF(list);
    return tuple;
}

static PyObject *read_long(struct reader *reader)
{
    uint64_t token;
    if (reader->tokens.next == reader->tokens.end)
        return NULL;
    reader->tokens.end -= sizeof token;
    memcpy(&token, reader->tokens.end, sizeof token);
    PyObject *const items = tokens_object(reader->table, token);
    PyObject *object = NULL;
    if (items && PyBytes_CheckExact(items)) {
        const char *const bytes = PyBytes_AS_STRING(items);
        object = read_item(&(struct reader){
            {bytes, bytes + PyBytes_GET_SIZE(items)}, reader->tokens, reader->table});
    }
    Py_XDECREF(items);
    return object;
}

static PyObject *read_item(struct reader *reader)
{
    struct cursor *const items = &reader->items;
    uint8_t tag;
    int32_t small;
    int64_t integer;
    uint64_t token;
    double real;
    if (!take_into(items, &tag, 1))
        return NULL;
    switch (tag) {
    case TAG_STRING + 1:
    case TAG_STRING + 2:
    case TAG_STRING + 4:
    case TAG_BYTES:
    case TAG_HUGE_INTEGER:
        return read_counted(items, tag);
    case TAG_NONE:
        Py_RETURN_NONE;
    case TAG_SMALL_INTEGER:
        return take_into(items, &small, sizeof small) ? PyLong_FromLong(small) : NULL;
    case TAG_INTEGER:
        return take_into(items, &integer, sizeof integer) ? PyLong_FromLongLong(integer) : NULL;
    case TAG_FLOAT:
        return take_into(items, &real, sizeof real) ? PyFloat_FromDouble(real) : NULL;
    case TAG_TUPLE:
        return read_tuple(reader);
    case TAG_OBJECT:
        return take_into(&reader->tokens, &token, sizeof token)
                   ? tokens_object(reader->table, token)
                   : NULL;
    case TAG_LONG:
        return read_long(reader);
    default:
        return NULL;
    }
}

PyObject *key_to_object(const char *bytes, size_t size, const struct tokens *table)
{
    struct reader reader = reader_of(bytes, size, table);
    return read_item(&reader);
}

static bool is_alive(const struct tokens *table, uint64_t token, bool is_weak)
{
    PyObject *const object = tokens_object(table, token);
    const bool alive = object && !(is_weak && PyWeakref_CheckRefExact(object) &&
                                   ((PyWeakReference *)object)->wr_object == Py_None);
    Py_XDECREF(object);
    return alive;
}

int key_mark(const char *bytes, size_t size, const struct tokens *table, bool is_weak,
             PyObject *marked)
{
    struct cursor tokens = reader_of(bytes, size, table).tokens;
    uint64_t token;
    for (struct cursor each = tokens; take_into(&each, &token, sizeof token);) {
        if (!is_alive(table, token, is_weak))
            return PyErr_Occurred() ? -1 : 0;
    }
    while (take_into(&tokens, &token, sizeof token)) {
        PyObject *const number = PyLong_FromUnsignedLongLong(token);
        const int status = number ? PySet_Add(marked, number) : -1;
        Py_XDECREF(number);
        if (status < 0)
            return -1;
    }
    return 1;
}
