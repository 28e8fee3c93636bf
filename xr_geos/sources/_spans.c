/* Reads many small pieces of one file, letting go of the interpreter's lock only once.
 *
 * Optional: files.py reads them one by one where this is not compiled. Each of those reads hands
 * the lock to another thread, and waits longer to get it back than the read took.
 */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

typedef struct {
    long long offset;
    Py_ssize_t length, received;
    char *into;
} Span;

/* Returns errno, or 0. A span that runs past the end of the file comes short. */
static int read_all(int file, Span *spans, Py_ssize_t count) {
#ifdef POSIX_FADV_WILLNEED /* A cold disk then fetches them together. */
    for (Span *s = spans; count > 1 && s < spans + count; s++)
        posix_fadvise(file, s->offset, s->length, POSIX_FADV_WILLNEED);
#endif
    for (Span *s = spans; s < spans + count; s++) {
        while (s->received < s->length) {
            const size_t wanted = (size_t)Py_MIN(s->length - s->received, 1 << 30);
            const ssize_t got = pread(file, s->into + s->received, wanted, s->offset + s->received);
            if (got == 0) break;
            if (got > 0) s->received += got;
            else if (errno != EINTR) return errno;
        }
    }
    return 0;
}

static PyObject *read_spans(PyObject *module, PyObject *args) {
    int file, failure = 0;
    PyObject *ranges;
    if (!PyArg_ParseTuple(args, "iO!", &file, &PyList_Type, &ranges)) return NULL;
    const Py_ssize_t count = PyList_Size(ranges);
    Span *spans = PyMem_Calloc(count + 1, sizeof(Span));
    PyObject *pieces = spans ? PyList_New(count) : PyErr_NoMemory();
    for (Py_ssize_t i = 0; pieces && i < count; i++) {
        PyObject *range = PyList_GetItem(ranges, i), *piece = NULL;
        if (range && PyArg_ParseTuple(range, "Ln", &spans[i].offset, &spans[i].length))
            piece = PyBytes_FromStringAndSize(NULL, spans[i].length);
        if (piece) {
            spans[i].into = PyBytes_AsString(piece);
            PyList_SetItem(pieces, i, piece);
        } else {
            Py_CLEAR(pieces);
        }
    }
    if (pieces) {
        Py_BEGIN_ALLOW_THREADS
        failure = read_all(file, spans, count);
        Py_END_ALLOW_THREADS
    }
    if (failure) {
        errno = failure;
        PyErr_SetFromErrno(PyExc_OSError);
        Py_CLEAR(pieces);
    }
    for (Py_ssize_t i = 0; pieces && i < count; i++) {
        if (spans[i].received == spans[i].length) continue;
        PyObject *shorter = PyBytes_FromStringAndSize(spans[i].into, spans[i].received);
        if (shorter) PyList_SetItem(pieces, i, shorter);
        else Py_CLEAR(pieces);
    }
    PyMem_Free(spans);
    return pieces;
}

static PyMethodDef methods[] = {
    {"read_spans", read_spans, METH_VARARGS,
     "read_spans(descriptor, ranges): the bytes at each (offset, length)."},
    {NULL, NULL, 0, NULL},
};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_spans", NULL, 0, methods};

PyMODINIT_FUNC PyInit__spans(void) { return PyModuleDef_Init(&definition); }
