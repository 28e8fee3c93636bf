/* The checksum of HDF5's metadata: Bob Jenkins's lookup3 hash, with a seed of zero.
 *
 * Optional: where this is not compiled, checksum.py does the same more slowly.
 */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>

static uint32_t rotated(uint32_t word, int bits) { return word << bits | word >> (32 - bits); }

static PyObject *lookup3(PyObject *module, PyObject *args) {
    static const int mixing[] = {4, 6, 8, 16, 19, 4}, ending[] = {14, 11, 25, 16, 4, 14, 24};
    const uint8_t *data;
    Py_ssize_t length;
    if (!PyArg_ParseTuple(args, "y#", &data, &length)) return NULL;
    const uint32_t start = 0xdeadbeefu + (uint32_t)length;
    uint32_t state[3] = {start, start, start};
    /* Twelve bytes at a time, as three little-endian words. The last twelve or fewer end it. */
    for (; length > 12; data += 12, length -= 12) {
        for (int i = 0; i < 12; i++) state[i / 4] += (uint32_t)data[i] << 8 * (i % 4);
        for (int i = 0; i < 6; i++) {
            uint32_t *mixed = state + i % 3, *with = state + (i + 2) % 3;
            *mixed = (*mixed - *with) ^ rotated(*with, mixing[i]);
            *with += state[(i + 1) % 3];
        }
    }
    for (int i = 0; i < length; i++) state[i / 4] += (uint32_t)data[i] << 8 * (i % 4);
    for (int i = 0; length && i < 7; i++) {
        uint32_t *mixed = state + (i + 2) % 3, with = state[(i + 1) % 3];
        *mixed = (*mixed ^ with) - rotated(with, ending[i]);
    }
    return PyLong_FromUnsignedLong(state[2]);
}

static PyMethodDef methods[] = {
    {"lookup3", lookup3, METH_VARARGS, "lookup3(data): the checksum of the bytes."},
    {NULL, NULL, 0, NULL},
};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_checksum", NULL, 0, methods};

PyMODINIT_FUNC PyInit__checksum(void) { return PyModuleDef_Init(&definition); }
