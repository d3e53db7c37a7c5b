/* The module, and its functions for the whole process. */
#include "core.h"

#include "os/numbers.h"

static PyObject *configure(PyObject *module, PyObject *arguments)
{
    (void)module;
    const char *name, *value;
    if (!PyArg_ParseTuple(arguments, "yy", &name, &value))
        return NULL;
    PyThreadState *const thread = PyEval_SaveThread();
    const int status = purgeable_configure(name, value);
    PyEval_RestoreThread(thread);
    return PyBool_FromLong(status == 0);
}

/* It takes the reference to the value, which is NULL after a failure. */
static void set_or_fail(PyObject **dict, const char *name, PyObject *value)
{
    if (!value || PyDict_SetItemString(*dict, name, value) < 0)
        Py_CLEAR(*dict);
    Py_XDECREF(value);
}

static PyObject *settings(PyObject *module, PyObject *unused)
{
    (void)module;
    (void)unused;
    PyObject *dict = PyDict_New();
    char text[PATH_MAX + 1];
    const char *name;
    for (size_t i = 0; dict && (name = purgeable_setting_name(i)); i++)
        set_or_fail(&dict, name,
                    purgeable_setting(name, text, sizeof text) == 0
                        ? PyUnicode_DecodeFSDefault(text)
                        : raise_errno());
    return dict;
}

static PyObject *stats(PyObject *module, PyObject *unused)
{
    (void)module;
    (void)unused;
    PyObject *dict = PyDict_New();
    const char *name;
    for (size_t i = 0; dict && (name = purgeable_stat_name(i)); i++) {
        uint64_t value = UNLIMITED;
        PyThreadState *const thread = PyEval_SaveThread();
        (void)purgeable_stat(name, &value);
        PyEval_RestoreThread(thread);
        set_or_fail(&dict, name,
                    value == UNLIMITED ? Py_NewRef(Py_None) : PyLong_FromUnsignedLongLong(value));
    }
    return dict;
}

static PyObject *reclaim(PyObject *module, PyObject *size)
{
    (void)module;
    const size_t wanted = PyLong_AsSize_t(size);
    if (PyErr_Occurred())
        return NULL;
    PyThreadState *const thread = PyEval_SaveThread();
    const size_t freed = purgeable_reclaim(wanted);
    PyEval_RestoreThread(thread);
    return PyLong_FromSize_t(freed);
}

static PyMethodDef functions[] = {
    {"configure", configure, METH_VARARGS, "Change a setting, and return whether that worked."},
    {"settings", settings, METH_NOARGS, "Return every setting, as text."},
    {"stats", stats, METH_NOARGS, "Return every counter."},
    {"reclaim", reclaim, METH_O, "Free so many bytes, and return how many were."},
    {0},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "purgeable._core",
                                 .m_doc = "The part of purgeable that is written in C.",
                                 .m_size = -1, .m_methods = functions};

PyMODINIT_FUNC PyInit__core(void);

PyMODINIT_FUNC PyInit__core(void)
{
    PyTypeObject *const types[] = {&held_type,   &lock_type,  &memo_type,
                                   &region_type, &store_type, &token_type};
    PyObject *module = PyModule_Create(&definition);
    for (size_t i = 0; module && i < COUNT_OF(types); i++) {
        if (PyModule_AddType(module, types[i]) < 0)
            Py_CLEAR(module);
    }
    if (module && PyModule_AddStringConstant(module, "version", purgeable_version()) < 0)
        Py_CLEAR(module);
    return module;
}
