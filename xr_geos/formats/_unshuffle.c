/* Inflates a batch of chunks, and unshuffles little-endian float32 ones straight into the result,
 * masking fill values. Each lets go of the interpreter's lock once for the whole batch.
 *
 * Optional: chunks.py does the same with numpy where this is not compiled, and for the
 * windows that this declines. Every window is clipped to its buffers before any byte moves.
 */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>
#include <string.h>

#define MAX_AXES 6
#define MAX_FILLS 8
#define QUIET_NAN 0x7fc00000u

typedef struct {
    Py_buffer chunk;
    const uint8_t *from;
    char *to;
    Py_ssize_t count[MAX_AXES], from_step[MAX_AXES], to_step[MAX_AXES];
} Window;

typedef struct {
    Py_ssize_t plane; /* values in a chunk, and so the distance between a value's bytes */
    int axes, fill_count;
    float fills[MAX_FILLS];
    uint32_t smallest_fill; /* in magnitude, as bits */
} Job;

static inline uint32_t gather(const uint8_t *at, Py_ssize_t plane) {
    return at[0] | (uint32_t)at[plane] << 8 | (uint32_t)at[2 * plane] << 16 |
           (uint32_t)at[3 * plane] << 24;
}

static void copy_row(const Job *job, const uint8_t *from, Py_ssize_t step, uint32_t *restrict to,
                     Py_ssize_t count) {
    const Py_ssize_t plane = job->plane;
    const int32_t threshold = (int32_t)job->smallest_fill - 1;
    int32_t suspect = 0;
    if (step == 1) { /* apart, so that the compiler vectorises it */
        for (Py_ssize_t i = 0; i < count; i++) {
            const uint32_t word = gather(from + i, plane);
            suspect |= -((int32_t)(word & 0x7fffffffu) > threshold);
            to[i] = word;
        }
    } else {
        for (Py_ssize_t i = 0; i < count; i++) to[i] = gather(from + i * step, plane);
        suspect = 1;
    }
    for (int f = 0; suspect && f < job->fill_count; f++) {
        const float fill = job->fills[f];
        for (Py_ssize_t i = 0; i < count; i++) {
            float value;
            memcpy(&value, to + i, sizeof value);
            to[i] = value == fill ? QUIET_NAN : to[i];
        }
    }
}

static void copy_axis(const Job *job, const Window *w, int axis, const uint8_t *from, char *to) {
    if (axis == job->axes - 1) {
        copy_row(job, from, w->from_step[axis], (uint32_t *)to, w->count[axis]);
        return;
    }
    for (Py_ssize_t i = 0; i < w->count[axis]; i++)
        copy_axis(job, w, axis + 1, from + i * w->from_step[axis], to + i * w->to_step[axis]);
}

/* The number of items that `slice` takes from `length`, or -1 if it is no slice. */
static Py_ssize_t clip(PyObject *slice, Py_ssize_t length, Py_ssize_t *start, Py_ssize_t *step) {
    Py_ssize_t stop;
    if (!slice || !PySlice_Check(slice) || PySlice_Unpack(slice, start, &stop, step) < 0) return -1;
    const Py_ssize_t count = PySlice_AdjustIndices(length, start, &stop, *step);
    if (count == 1) *step = 1;
    return count;
}

/* Fills in `w` and returns 1, or returns 0 for a window that numpy must handle. */
static int plan(const Job *job, PyObject *window, const Py_ssize_t *shape, const Py_buffer *out,
                Window *w) {
    PyObject *taken, *target;
    if (!PyArg_ParseTuple(window, "O!O!", &PyTuple_Type, &taken, &PyTuple_Type, &target)) return 0;
    if (w->chunk.len != 4 * job->plane) return 0;
    w->from = w->chunk.buf;
    w->to = out->buf;
    Py_ssize_t stride = 1, start, step;
    for (int axis = job->axes - 1; axis >= 0; stride *= shape[axis--]) {
        w->count[axis] = clip(PyTuple_GetItem(taken, axis), shape[axis], &start, &step);
        if (w->count[axis] < 1) return 0;
        w->from += start * stride;
        w->from_step[axis] = step * stride;
        if (clip(PyTuple_GetItem(target, axis), out->shape[axis], &start, &step) != w->count[axis])
            return 0;
        w->to += start * out->strides[axis];
        w->to_step[axis] = step * out->strides[axis];
    }
    return w->count[job->axes - 1] == 1 || w->to_step[job->axes - 1] == 4;
}

static int prepare(Job *job, PyObject *chunk_shape, Py_ssize_t *shape, const Py_buffer *out,
                   const Py_buffer *fills) {
    job->axes = out->ndim;
    job->fill_count = (int)(fills->len / 4);
    if (job->axes < 1 || job->axes > MAX_AXES || job->axes != PyTuple_Size(chunk_shape) ||
        out->itemsize != 4 || (uintptr_t)out->buf % 4 || fills->itemsize != 4 ||
        fills->len > 4 * MAX_FILLS)
        return 0;
    job->plane = 1;
    for (int axis = 0; axis < job->axes; axis++) {
        shape[axis] = PyLong_AsSsize_t(PyTuple_GetItem(chunk_shape, axis));
        if (shape[axis] < 1 || shape[axis] > PY_SSIZE_T_MAX / 4 / job->plane) return 0;
        job->plane *= shape[axis];
    }
    memcpy(job->fills, fills->buf, fills->len);
    job->smallest_fill = 0x7fffffffu;
    for (int f = 0; f < job->fill_count; f++) {
        uint32_t bits;
        memcpy(&bits, job->fills + f, sizeof bits);
        if ((bits & 0x7fffffffu) < job->smallest_fill) job->smallest_fill = bits & 0x7fffffffu;
    }
    return 1;
}

static PyObject *place_float32(PyObject *module, PyObject *args) {
    PyObject *chunks, *windows, *chunk_shape, *result;
    Py_buffer out, fills;
    if (!PyArg_ParseTuple(args, "O!O!O!Oy*", &PyList_Type, &chunks, &PyList_Type, &windows,
                          &PyTuple_Type, &chunk_shape, &result, &fills))
        return NULL;
    if (PyObject_GetBuffer(result, &out, PyBUF_STRIDED) < 0) {
        PyBuffer_Release(&fills);
        return NULL;
    }
    Job job;
    Py_ssize_t shape[MAX_AXES], total = PyList_Size(chunks), held = 0;
    Window *plans = PyMem_Calloc(total + 1, sizeof(Window));
    int ready = plans && total == PyList_Size(windows) &&
                prepare(&job, chunk_shape, shape, &out, &fills);
    while (ready && held < total) {
        Window *w = plans + held;
        ready = PyObject_GetBuffer(PyList_GetItem(chunks, held), &w->chunk, PyBUF_SIMPLE) == 0;
        if (ready) ready = plan(&job, PyList_GetItem(windows, held++), shape, &out, w);
    }
    if (ready) {
        Py_BEGIN_ALLOW_THREADS
        for (Window *w = plans; w < plans + total; w++) copy_axis(&job, w, 0, w->from, w->to);
        Py_END_ALLOW_THREADS
    }
    while (held) PyBuffer_Release(&plans[--held].chunk);
    PyMem_Free(plans);
    PyBuffer_Release(&out);
    PyBuffer_Release(&fills);
    return PyErr_Occurred() ? NULL : PyBool_FromLong(ready);
}

/* Three functions of libdeflate's public interface, given by their addresses. */
typedef void *(*Allocate)(void);
typedef int (*Decompress)(void *, const void *, size_t, void *, size_t, size_t *);
typedef void (*Free)(void *);

static PyObject *inflate_all(PyObject *module, PyObject *args) {
    PyObject *stored;
    Py_ssize_t size, held = 0, done = 0;
    unsigned long long allocate, decompress, release;
    if (!PyArg_ParseTuple(args, "O!n(KKK)", &PyList_Type, &stored, &size, &allocate, &decompress,
                          &release))
        return NULL;
    const Py_ssize_t total = PyList_Size(stored);
    if (size < 0 || (total && size > PY_SSIZE_T_MAX / total)) return PyErr_NoMemory();
    Py_buffer *chunks = PyMem_Calloc(total + 1, sizeof(Py_buffer));
    PyObject *whole = chunks ? PyBytes_FromStringAndSize(NULL, total * size) : PyErr_NoMemory();
    while (whole && held < total) {
        if (PyObject_GetBuffer(PyList_GetItem(stored, held), chunks + held, PyBUF_SIMPLE) == 0) held++;
        else Py_CLEAR(whole);
    }
    if (whole) {
        char *into = PyBytes_AsString(whole);
        Py_BEGIN_ALLOW_THREADS
        void *state = ((Allocate)(uintptr_t)allocate)();
        /* With no place for the length, a stream that is not exactly `size` long is refused. */
        while (state && done < total &&
               ((Decompress)(uintptr_t)decompress)(state, chunks[done].buf, chunks[done].len,
                                                   into + done * size, size, NULL) == 0)
            done++;
        if (state) ((Free)(uintptr_t)release)(state);
        Py_END_ALLOW_THREADS
    }
    while (held) PyBuffer_Release(chunks + --held);
    PyMem_Free(chunks);
    if (!whole || done == total) return whole;
    Py_DECREF(whole);
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {
    {"inflate_all", inflate_all, METH_VARARGS,
     "inflate_all(chunks, size, functions): the chunks end to end, or None if any fails."},
    {"place_float32", place_float32, METH_VARARGS,
     "place_float32(chunks, windows, chunk_shape, out, fills): False if nothing was done."},
    {NULL, NULL, 0, NULL},
};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_unshuffle", NULL, 0, methods};

PyMODINIT_FUNC PyInit__unshuffle(void) { return PyModuleDef_Init(&definition); }
