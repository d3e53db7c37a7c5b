#include "keys.h"

#include <math.h>

#include "key_tags.h"

/* The library is fastest with keys of one to two words. */
#define LEAST_KEY 8
#define MOST_ATTEMPTS 16

static int grow(struct run_of_bytes *run, size_t extra)
{
    const size_t capacity = 2 * run->size + extra;
    char *const data = PyMem_Realloc(run->data == run->first ? NULL : run->data, capacity);
    if (!data) {
        PyErr_NoMemory();
        return -1;
    }
    if (run->data == run->first)
        memcpy(data, run->first, run->size);
    run->data = data;
    run->capacity = capacity;
    return 0;
}

/* Returns the new bytes. */
static inline char *extend(struct run_of_bytes *run, size_t size)
{
    if (size > run->capacity - run->size && grow(run, size) < 0)
        return NULL;
    run->size += size;
    return run->data + run->size - size;
}

static inline int add(struct key *key, enum key_tag tag, const void *data, size_t size)
{
    char *const place = extend(&key->bytes, 1 + size);
    if (!place)
        return -1;
    place[0] = (char)tag;
    memcpy(place + 1, data, size);
    return 0;
}

static inline int add_count(struct key *key, enum key_tag tag, Py_ssize_t count)
{
    if (count < LONG_COUNT)
        return add(key, tag, &(uint8_t){(uint8_t)count}, 1);
    char bytes[1 + sizeof count] = {(char)LONG_COUNT};
    memcpy(bytes + 1, &count, sizeof count);
    return add(key, tag, bytes, sizeof bytes);
}

static inline int add_counted(struct key *key, enum key_tag tag, const void *data, Py_ssize_t size)
{
    char *const place = add_count(key, tag, size) < 0 ? NULL : extend(&key->bytes, (size_t)size);
    if (place)
        memcpy(place, data, (size_t)size);
    return place ? 0 : -1;
}

/* Equal strings have characters of the same width. */
static int add_string(struct key *key, PyObject *string)
{
    if (string_make_ready(string) < 0)
        return -1;
    const int width = (int)PyUnicode_KIND(string);
    return add_counted(key, (enum key_tag)(TAG_STRING + width), PyUnicode_DATA(string),
                       PyUnicode_GET_LENGTH(string) * width);
}

static int add_huge_integer(struct key *key, PyObject *integer)
{
    PyObject *const digits = PyNumber_ToBase(integer, 16);
    Py_ssize_t size;
    const char *const text = digits ? PyUnicode_AsUTF8AndSize(digits, &size) : NULL;
    const int status = text ? add_counted(key, TAG_HUGE_INTEGER, text, size + 1) : -1;
    Py_XDECREF(digits);
    return status;
}

static inline int add_integer(struct key *key, PyObject *integer)
{
    int overflow;
    const int64_t value = PyLong_AsLongLongAndOverflow(integer, &overflow);
    if (overflow)
        return add_huge_integer(key, integer);
    const int32_t small = (int32_t)value;
    return small == value ? add(key, TAG_SMALL_INTEGER, &small, sizeof small)
                          : add(key, TAG_INTEGER, &value, sizeof value);
}

static int add_float(struct key *key, double value)
{
    if (key->rules.is_typed || isinf(value) || value != floor(value))
        return add(key, TAG_FLOAT, &value, sizeof value);
    PyObject *const integer = PyLong_FromDouble(value);
    const int status = integer ? add_integer(key, integer) : -1;
    Py_XDECREF(integer);
    return status;
}

static int add_item(struct key *key, PyObject *object);

static int add_items(struct key *key, PyObject *const *objects, Py_ssize_t count)
{
    if (Py_EnterRecursiveCall(" while making a key"))
        return -1;
    int status = 0;
    for (Py_ssize_t i = 0; status == 0 && i < count; i++)
        status = add_item(key, objects[i]);
    Py_LeaveRecursiveCall();
    return status;
}

/* `token` is the object's, if it has one. */
static int add_token(struct key *key, enum key_tag tag, PyObject *object, uint64_t token)
{
    if (token == NO_TOKEN && key->may_add && tokens_add(key->table, object, &token) < 0)
        return -1;
    key->is_absent |= token == NO_TOKEN;
    char *const place = extend(&key->tokens, sizeof token);
    if (place)
        memcpy(place, &token, sizeof token);
    return place ? add(key, tag, "", 0) : -1;
}

/* It takes the reference to the object, which is NULL after a failure. */
static int add_token_of_new(struct key *key, enum key_tag tag, PyObject *object)
{
    uint64_t token;
    const int status = object && tokens_find(key->table, object, &token) == 0
                           ? add_token(key, tag, object, token)
                           : -1;
    Py_XDECREF(object);
    return status;
}

static bool is_equal_only_to_itself(const PyTypeObject *type)
{
    return type->tp_hash == PyBaseObject_Type.tp_hash &&
           type->tp_richcompare == PyBaseObject_Type.tp_richcompare;
}

/* A weak reference that is dead equals no other, whatever has come to that address. */
static int add_argument(struct key *key, PyObject *object)
{
    PyTypeObject *const type = Py_TYPE(object);
    if (type->tp_weaklistoffset != 0 && is_equal_only_to_itself(type))
        return add_token_of_new(key, TAG_WEAK_OBJECT, PyWeakref_NewRef(object, NULL));
    return add_token_of_new(key, TAG_OBJECT, Py_NewRef(object));
}

/* As in a dict, an object that equals a built-in one is the same key. */
static int add_mapping_key(struct key *key, PyObject *object)
{
    uint64_t token;
    if (tokens_find(key->table, object, &token) < 0)
        return -1;
    if (token != NO_TOKEN)
        return add_token(key, TAG_OBJECT, object, token);
    PyObject *const equal = PyObject_CallOneArg(key->canonical, object);
    if (!equal)
        return -1;
    const int status =
        equal == object ? add_token(key, TAG_OBJECT, object, token) : add_items(key, &equal, 1);
    Py_DECREF(equal);
    return status;
}

static int add_item(struct key *key, PyObject *object)
{
    if (PyLong_CheckExact(object) || (PyBool_Check(object) && !key->rules.is_typed))
        return add_integer(key, object);
    if (PyUnicode_CheckExact(object))
        return add_string(key, object);
    if (PyTuple_CheckExact(object))
        return add_count(key, TAG_TUPLE, PyTuple_GET_SIZE(object)) < 0
                   ? -1
                   : add_items(key, &PyTuple_GET_ITEM(object, 0), PyTuple_GET_SIZE(object));
    if (PyBytes_CheckExact(object))
        return add_counted(key, TAG_BYTES, PyBytes_AS_STRING(object), PyBytes_GET_SIZE(object));
    if (PyFloat_CheckExact(object) && !isnan(PyFloat_AS_DOUBLE(object)))
        return add_float(key, PyFloat_AS_DOUBLE(object));
    if (object == Py_None || PyBool_Check(object))
        return add(key,
                   object == Py_None   ? TAG_NONE
                   : object == Py_True ? TAG_TRUE
                                       : TAG_FALSE,
                   "", 0);
    return key->rules.is_for_arguments ? add_argument(key, object) : add_mapping_key(key, object);
}

/* Items that are too long for the library become one object, whose token comes last. */
__attribute__((noinline)) static int put_tokens_first(struct key *key)
{
    if (key->bytes.size + key->tokens.size + TOKENS_AT > PURGEABLE_CACHE_MAX_KEY) {
        PyObject *const items =
            PyBytes_FromStringAndSize(key->bytes.data, (Py_ssize_t)key->bytes.size);
        key->bytes.size = 0;
        if (add_token_of_new(key, TAG_LONG, items) < 0)
            return -1;
    }
    const size_t items = key->bytes.size, front = TOKENS_AT + key->tokens.size;
    if (!extend(&key->bytes, front))
        return -1;
    const uint32_t count = (uint32_t)(key->tokens.size / sizeof(uint64_t));
    memmove(key->bytes.data + front, key->bytes.data, items);
    key->bytes.data[0] = (char)TAG_TOKENS;
    memcpy(key->bytes.data + 1, &count, sizeof count);
    memcpy(key->bytes.data + TOKENS_AT, key->tokens.data, key->tokens.size);
    return 0;
}

static inline int finish(struct key *key)
{
    if (key->tokens.size > 0 || key->bytes.size > PURGEABLE_CACHE_MAX_KEY)
        return put_tokens_first(key);
    if (key->bytes.size < LEAST_KEY) {
        memset(key->bytes.data + key->bytes.size, 0, LEAST_KEY);
        key->bytes.size = LEAST_KEY;
    }
    return 0;
}

/* Hashing and comparing run Python code, and a sweep meanwhile may have taken the key's tokens. */
static inline bool must_start_again(struct key *key, uint64_t sweeps, unsigned attempt)
{
    if (sweeps == key->table->sweeps || attempt == MOST_ATTEMPTS)
        return false;
    key->bytes.size = key->tokens.size = 0;
    key->is_absent = false;
    return true;
}

int key_of_object(struct key *key, PyObject *object)
{
    for (unsigned attempt = 1;; attempt++) {
        const uint64_t sweeps = key->table->sweeps;
        if (add_item(key, object) < 0 || finish(key) < 0)
            return -1;
        if (!must_start_again(key, sweeps, attempt))
            return 0;
    }
}

/* The whole key is written at once, since the library reads it back as one word. */
static bool set_lone_integer(struct key *key, PyObject *integer)
{
    int overflow;
    const int64_t value = PyLong_AsLongLongAndOverflow(integer, &overflow);
    if (overflow || value != (int32_t)value)
        return false;
    /* The tag is at both ends, so it comes first in either byte order. */
    const uint64_t word =
        TAG_LONE_INTEGER | (uint64_t)(uint32_t)value << 8 | (uint64_t)TAG_LONE_INTEGER << 56;
    memcpy(key->bytes.data, &word, sizeof word);
    key->bytes.size = sizeof word;
    return true;
}

static int add_call(struct key *key, PyObject *const *arguments, size_t positional, PyObject *names)
{
    const size_t named = names ? (size_t)PyTuple_GET_SIZE(names) : 0;
    /* lru_cache keeps f(1) apart from f(1.0) and f(True), and programs come to rely on it. */
    if (positional == 1 && named == 0 && PyLong_CheckExact(arguments[0])) {
        if (set_lone_integer(key, arguments[0]))
            return 0;
        if (add(key, TAG_LONE_LARGE_INTEGER, "", 0) < 0)
            return -1;
    }
    for (size_t i = 0; i < positional + named; i++) {
        if (i >= positional && (add(key, TAG_NAME, "", 0) < 0 ||
                                add_item(key, PyTuple_GET_ITEM(names, i - positional)) < 0))
            return -1;
        if (add_item(key, arguments[i]) < 0)
            return -1;
    }
    return finish(key);
}

int key_of_call(struct key *key, PyObject *const *arguments, size_t positional, PyObject *names)
{
    for (unsigned attempt = 1;; attempt++) {
        const uint64_t sweeps = key->table->sweeps;
        if (add_call(key, arguments, positional, names) < 0)
            return -1;
        if (!must_start_again(key, sweeps, attempt))
            return 0;
    }
}
