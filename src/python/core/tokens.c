#include "tokens.h"

#define FEW_TOKENS 32
/* A long key counts as one more token for each so many bytes. */
#define TOKEN_BYTES 512
/* A new token pays for walking so many entries. */
#define ENTRIES_A_TOKEN 16

/* It stands for its object in the dict, and can be taken out again with no Python code run. */
struct token {
    PyObject ob_base;
    PyObject *object;
    Py_hash_t hash;
    uint64_t number;
    bool is_typed, is_doomed;
};

static struct token *as_token(PyObject *object)
{
    return object && Py_IS_TYPE(object, &token_type) ? (struct token *)object : NULL;
}

static Py_hash_t hash(PyObject *self)
{
    return as_token(self)->hash;
}

static PyObject *compare(PyObject *self, PyObject *other, int operation)
{
    const struct token *const first = as_token(self), *const second = as_token(other);
    if (operation != Py_EQ || first->is_doomed || (second && second->is_doomed))
        return PyBool_FromLong(operation == Py_EQ && self == other);
    other = second ? second->object : other;
    if (first->is_typed && !Py_IS_TYPE(other, Py_TYPE(first->object)))
        Py_RETURN_FALSE;
    const int is_equal = PyObject_RichCompareBool(first->object, other, Py_EQ);
    return is_equal < 0 ? NULL : PyBool_FromLong(is_equal);
}

static int traverse(PyObject *self, visitproc visit, void *arg)
{
    Py_VISIT(as_token(self)->object);
    return 0;
}

static void destroy(PyObject *self)
{
    PyObject_GC_UnTrack(self);
    Py_DECREF(as_token(self)->object);
    PyObject_GC_Del(self);
}

PyTypeObject token_type = {
    .ob_base = STATIC_TYPE,
    .tp_name = "purgeable._core.Token",
    .tp_basicsize = sizeof(struct token),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC | Py_TPFLAGS_DISALLOW_INSTANTIATION,
    .tp_hash = hash,
    .tp_richcompare = compare,
    .tp_traverse = traverse,
    .tp_dealloc = destroy,
};

int tokens_init(struct tokens *tokens, bool is_typed)
{
    tokens->is_typed = is_typed;
    tokens->by_object = PyDict_New();
    tokens->objects = tokens->by_object ? PyDict_New() : NULL;
    return tokens->objects ? 0 : -1;
}

static int read_number(PyObject *found, uint64_t *number)
{
    *number = as_token(found) ? as_token(found)->number : NO_TOKEN;
    return !found && PyErr_Occurred() ? -1 : 0;
}

int tokens_find(const struct tokens *tokens, PyObject *object, uint64_t *number)
{
    return read_number(PyDict_GetItemWithError(tokens->by_object, object), number);
}

/* Comparing runs Python code, so another thread may have added an equal object meanwhile. */
int tokens_add(struct tokens *tokens, PyObject *object, uint64_t *number)
{
    const Py_hash_t own_hash = PyObject_Hash(object);
    struct token *const token = own_hash == -1 ? NULL : PyObject_GC_New(struct token, &token_type);
    if (!token)
        return -1;
    *token = (struct token){token->ob_base, Py_NewRef(object), own_hash,
                            ++tokens->last, tokens->is_typed,  false};
    tokens->added +=
        1 + (PyBytes_CheckExact(object) ? (size_t)PyBytes_GET_SIZE(object) / TOKEN_BYTES : 0);
    PyObject_GC_Track(token);
    PyObject *const self = &token->ob_base;
    PyObject *const name = PyLong_FromUnsignedLongLong(token->number);
    PyObject *const present = name ? PyDict_SetDefault(tokens->by_object, self, self) : NULL;
    const int status = present == self && PyDict_SetItem(tokens->objects, name, self) < 0
                           ? -1
                           : read_number(present, number);
    Py_XDECREF(name);
    Py_DECREF(self);
    return status;
}

PyObject *tokens_object(const struct tokens *tokens, uint64_t number)
{
    PyObject *const name = PyLong_FromUnsignedLongLong(number);
    const struct token *const token =
        as_token(name ? PyDict_GetItemWithError(tokens->objects, name) : NULL);
    Py_XDECREF(name);
    return token ? Py_NewRef(token->object) : NULL;
}

bool tokens_are_due(struct tokens *tokens, size_t entries)
{
    const uint64_t added = tokens->added;
    tokens->most_entries = Py_MAX(tokens->most_entries, entries);
    if (tokens->survivors + added < FEW_TOKENS)
        return false;
    return entries < tokens->most_entries / 2 ||
           (added >= tokens->survivors && added >= entries / ENTRIES_A_TOKEN);
}

PyObject *tokens_sweep(struct tokens *tokens, PyObject *marked)
{
    PyObject *const before = PyDict_Copy(tokens->objects);
    PyObject *name, *token;
    for (Py_ssize_t place = 0; before && PyDict_Next(before, &place, &name, &token);) {
        if (!as_token(token) || PySet_Contains(marked, name) != 0)
            continue;
        as_token(token)->is_doomed = true;
        if (PyDict_DelItem(tokens->by_object, token) < 0 ||
            PyDict_DelItem(tokens->objects, name) < 0)
            break;
    }
    tokens->survivors = (size_t)PyDict_GET_SIZE(tokens->objects);
    tokens->sweeps++;
    tokens->added = 0;
    tokens->most_entries = 0;
    return before;
}
