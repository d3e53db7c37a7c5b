/*
 * Python objects as a cache's value: the content, and then a tag, so that the content is aligned.
 * Scalars and strings are written as they are, plain containers by marshal, and the rest by pickle:
 *
 *     | pickle | buffer ... | the offset and size of each of those | their count | tag |
 */
#ifndef PYTHON_CORE_VALUES_H
#define PYTHON_CORE_VALUES_H

#include "core.h"

/* A value that is ready to be written, which needs no GIL. */
struct packed {
    size_t size;
    char tag;
    const void *content;
    size_t content_size;
    union {
        int64_t integer;
        double real;
    } number;
    PyObject *owner;  /* Of the content. */
    Py_buffer *parts; /* The pickle, and its buffers. */
    size_t part_count;
};

/* Unless it fails, packed_release must follow. */
int value_pack(struct packed *packed, PyObject *value, const struct hooks *hooks);
void packed_write(const struct packed *packed, char *place);
void packed_release(struct packed *packed);

/* It releases the ref, or hands it to the buffers of what it returns. */
PyObject *value_unpack(purgeable_ref *ref, const struct hooks *hooks);

#endif
