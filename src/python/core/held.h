/*
 * A read-only buffer over part of a cache's value, which keeps that in place for as long as it
 * lives. It has no release: numpy would put a memoryview in between, which Python code can release
 * while the array lives on.
 */
#ifndef PYTHON_CORE_HELD_H
#define PYTHON_CORE_HELD_H

#include "core.h"

/* It takes the ref over, even if it fails. */
PyObject *held_whole(purgeable_ref *ref);

PyObject *held_part(PyObject *whole, const void *data, size_t size);

#endif
