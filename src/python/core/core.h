/*
 * The extension module, purgeable._core. Everything here runs under the GIL, and the library is
 * given no callback, so its threads never need that. A failure is NULL or -1, with an exception
 * set.
 */
#ifndef PYTHON_CORE_CORE_H
#define PYTHON_CORE_CORE_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <purgeable.h>

extern PyTypeObject held_type, lock_type, memo_type, region_type, store_type, token_type;

/* What is written in Python. Each store has its own, since each interpreter does. */
struct hooks {
    PyObject *dumps;     /* value -> (pickle, *buffers) */
    PyObject *loads;     /* (pickle, *buffers) -> value */
    PyObject *canonical; /* key -> an equal one of a built-in type, or the same */
};

/* Raises what errno stands for, and returns NULL. */
static inline PyObject *raise_errno(void)
{
    return errno == ENOMEM ? PyErr_NoMemory() : PyErr_SetFromErrno(PyExc_OSError);
}

/* A string from before Python 3.12 may not have its compact form yet. */
static inline int string_make_ready(PyObject *string)
{
#if PY_VERSION_HEX < 0x030c0000
    return PyUnicode_READY(string);
#else
    (void)string;
    return 0;
#endif
}

#define STATIC_TYPE                                                                                \
    {                                                                                              \
        PyObject_HEAD_INIT(NULL) 0                                                                 \
    }
#define METHOD(function) ((PyCFunction)(void (*)(void))(function))

#endif
