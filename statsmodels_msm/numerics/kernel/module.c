/* The Python face of the kernel: check every array, let go of the GIL, and run a pass. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "jobs.h"

#define MOST_ARRAYS 56
#define UNKNOWN (-1)

enum { READ = 0, WRITTEN = 1, OPTIONAL = 2, INDICES = 4 };

/* The arrays that a call holds. After the first error, nothing more is read. */
typedef struct {
    Py_buffer views[MOST_ARRAYS];
    int count;
} Held;

static void refuse(const char *name, const char *problem) {
    if (!PyErr_Occurred()) PyErr_Format(PyExc_ValueError, "Kernel argument %s %s.", name, problem);
}

/* Return the data of an array. `shape` ends in NULL; a length that is UNKNOWN is learnt. */
static void *hold(Held *held, PyObject *array, const char *name, int use, idx **shape) {
    if (PyErr_Occurred() || ((use & OPTIONAL) && array == Py_None)) return NULL;
    Py_buffer *view = held->views + held->count;
    int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (use & WRITTEN ? PyBUF_WRITABLE : 0);
    if (PyObject_GetBuffer(array, view, flags) < 0) return NULL;
    held->count++;
    bool whole = (!strcmp(view->format, "i") || !strcmp(view->format, "l")) && view->itemsize == 4;
    if (use & INDICES ? !whole : strcmp(view->format, "d") != 0)
        refuse(name, use & INDICES ? "must hold int32" : "must hold float64");
    else if ((uintptr_t)view->buf % (size_t)view->itemsize) refuse(name, "is not aligned");
    int axis = 0;
    for (; shape[axis] && axis < view->ndim; axis++) {
        if (*shape[axis] == UNKNOWN) *shape[axis] = view->shape[axis];
        if (*shape[axis] != view->shape[axis] || !view->shape[axis]) break;
    }
    if (shape[axis] || axis != view->ndim) refuse(name, "has the wrong shape");
    return PyErr_Occurred() ? NULL : view->buf;
}

static void *hold_field(Held *held, PyObject *owner, const char *name, int use, idx **shape) {
    PyObject *array = PyErr_Occurred() ? NULL : PyObject_GetAttrString(owner, name);
    void *data = hold(held, array, name, use, shape);
    Py_XDECREF(array);
    return data;
}

#define ARRAY(array, use, ...) hold(held, array, #array, use, (idx *[]){__VA_ARGS__, NULL})
#define FIELD(owner, name, use, ...) hold_field(held, owner, name, use, (idx *[]){__VA_ARGS__, NULL})

/* Read a list of indices, each from `low` to below `high`. */
static const int32_t *indices(Held *held, PyObject *owner, const char *name, idx *count, idx low,
                              idx high) {
    const int32_t *values = FIELD(owner, name, INDICES, count);
    for (idx i = 0; values && i < *count; i++)
        if (values[i] < low || values[i] >= high) refuse(name, "is out of range");
    return PyErr_Occurred() ? NULL : values;
}

static void read_cells(Held *held, PyObject *owner, idx k_states, Hazards *h) {
    h->k_transitions = h->k_cells = UNKNOWN;
    h->source = indices(held, owner, "source", &h->k_transitions, 0, k_states);
    h->transition = indices(held, owner, "transition", &h->k_cells, 0, h->k_transitions);
    h->column = indices(held, owner, "column", &h->k_cells, 0, h->k_columns);
    if (h->stages != 1 && h->stages != 2) refuse("stages", "must be 1 or 2");
}

static void read_block(Held *held, PyObject *block, ChainJob *job) {
    Hazards *h = &job->hazards;
    PyObject *masks = PyObject_GetAttrString(block, "masks");
    PyObject *stages = masks ? PyObject_GetAttrString(block, "stages") : NULL;
    h->stages = stages ? PyLong_AsSsize_t(stages) : 0;
    h->k_columns = h->k_nodes = h->k_steps = job->k_states = job->k_kinds = job->k_chains = UNKNOWN;
    h->design = FIELD(block, "design", READ, &h->k_columns, &h->k_nodes);
    h->log_width = FIELD(block, "log_width", READ, &h->k_nodes);
    job->occupied = FIELD(masks, "occupied", READ, &job->k_states, &job->k_kinds);
    job->kept = FIELD(masks, "kept", READ, &job->k_states, &job->k_kinds);
    read_cells(held, block, job->k_states, h);
    job->leaving = FIELD(masks, "leaving", READ, &h->k_transitions, &job->k_kinds);
    job->moving = FIELD(masks, "moving", READ, &h->k_transitions, &job->k_kinds);
    job->jumping = FIELD(masks, "jumping", READ, &h->k_transitions, &job->k_kinds);
    Py_XDECREF(masks);
    Py_XDECREF(stages);
    job->target = indices(held, block, "target", &h->k_transitions, 0, job->k_states + 1);
    job->start = indices(held, block, "start", &job->k_chains, 0, job->k_states);
    job->kind = indices(held, block, "kind", &h->k_steps, 0, job->k_kinds);
    job->event = indices(held, block, "event", &h->k_steps, -1, h->k_nodes);
    idx k_offsets = UNKNOWN;
    const int32_t *offsets = indices(held, block, "offsets", &k_offsets, 0, h->k_steps + 1);
    if (PyErr_Occurred()) return;
    job->offsets = offsets, job->k_positions = k_offsets - 1;
    if (h->stages * h->k_steps > h->k_nodes) refuse("design", "has too few nodes");
    for (idx c = 1; c < h->k_cells; c++)
        if (h->transition[c] < h->transition[c - 1]) refuse("transition", "must be sorted");
    bool nested = k_offsets > 1 && offsets[0] == 0 && offsets[1] == job->k_chains;
    for (idx j = 2; nested && j < k_offsets; j++)
        nested = offsets[j] > offsets[j - 1] &&
                 offsets[j] - offsets[j - 1] <= offsets[j - 1] - offsets[j - 2];
    if (!nested || offsets[k_offsets - 1] != h->k_steps) refuse("offsets", "does not fit the chains");
}

static void read_emission(Held *held, PyObject *out, ChainJob *job) {
    PyObject *given = PyErr_Occurred() ? NULL : PyObject_GetAttrString(out, "emission");
    Emission *e = &job->emission;
    if (given && given != Py_None) {
        idx rows = job->k_states + 1;
        e->k_records = UNKNOWN;
        e->weights = FIELD(given, "weights", READ, &rows, &e->k_records);
        e->record = indices(held, given, "record", &job->hazards.k_steps, -1, e->k_records);
        if (e->k_records < job->k_chains) refuse("weights", "has too few records");
    }
    PyObject *predictor = e->weights ? PyObject_GetAttrString(given, "predictor") : NULL;
    if (predictor && PyObject_Length(predictor) > 0) {
        idx k_columns = UNKNOWN;
        e->k_cells = e->k_entries = UNKNOWN;
        e->design = FIELD(given, "design", READ, &k_columns, &e->k_records);
        e->values = FIELD(given, "values", READ, &e->k_entries, &e->k_records);
        e->within = FIELD(given, "within", READ, &e->k_entries, &job->k_states);
        e->column = indices(held, given, "column", &e->k_cells, 0, k_columns);
        e->predictor = indices(held, given, "predictor", &e->k_cells, 0, e->k_cells);
        for (idx c = 1; e->predictor && c < e->k_cells; c++)
            if (e->predictor[c] < e->predictor[c - 1]) refuse("predictor", "must be sorted");
        e->k_predictors = e->predictor ? e->predictor[e->k_cells - 1] + 1 : 0;
        e->first = indices(held, given, "first", &e->k_entries, 0, e->k_predictors);
        e->second = indices(held, given, "second", &e->k_entries, -1, e->k_predictors);
    }
    Py_XDECREF(predictor);
    Py_XDECREF(given);
    job->k_cells = job->hazards.k_cells + e->k_cells;
}

static void read_outputs(Held *held, PyObject *out, ChainJob *job) {
    const int use = WRITTEN | OPTIONAL;
    idx *cells = &job->k_cells, *steps = &job->hazards.k_steps, rows = job->k_states + 1;
    job->loglike = FIELD(out, "loglike", WRITTEN, &job->k_chains);
    job->scores = FIELD(out, "scores", use, cells, &job->k_chains);
    job->score = FIELD(out, "score", use, cells);
    job->outer = FIELD(out, "outer", use, cells, cells);
    job->information = FIELD(out, "information", use, cells, cells);
    job->metric = FIELD(out, "metric", OPTIONAL, cells, cells);
    job->slope = FIELD(out, "slope", use, cells);
    job->log_scale = FIELD(out, "log_scale", use, steps);
    job->filtered = FIELD(out, "filtered", use, &rows, steps);
    job->future = FIELD(out, "future", use, &rows, steps);
    idx k_varying = UNKNOWN;
    job->own = FIELD(out, "own", OPTIONAL, &k_varying, &job->k_chains);
    if (job->own) {
        job->varying = indices(held, out, "varying", &k_varying, 0, job->hazards.k_cells);
        job->own_rows = FIELD(out, "own_rows", use, &k_varying, cells, &job->k_chains);
        job->k_varying = k_varying;
    }
    if ((job->outer && !job->score) || (job->own_rows && !job->information) ||
        (job->information && !job->outer) ||
        (job->slope && !(job->information && job->metric)))
        refuse("out", "asks for a sum without those that it needs");
    if (job->outer && !PyErr_Occurred()) memset(job->outer, 0, sizeof(double) * *cells * *cells);
}

/* Fill in the sets of instructions that this processor has, widest first. */
static int usable(const Passes *found[3]) {
    int count = 0;
#ifdef HAS_X86_VECTORS
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
        found[count++] = &avx512_passes;
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        found[count++] = &avx2_passes;
#endif
    found[count++] = &portable_passes;
    return count;
}

typedef struct {
    PyThreadState *thread;
    PyObject *check;
} Watch;

/* Signals reach the main thread alone; on any other, the caller's check raises. */
static bool interrupted(void *context) {
    Watch *watch = context;
    PyEval_RestoreThread(watch->thread);
    PyObject *result = PyErr_CheckSignals() ? NULL : PyObject_CallNoArgs(watch->check);
    bool raised = result == NULL;
    Py_XDECREF(result);
    watch->thread = PyEval_SaveThread();
    return raised;
}

/* Run whichever job is given, unless an argument was refused, and let go of the arrays. */
static PyObject *run(Held *held, const char *name, const ChainJob *chains, const FlowJob *flows,
                     PyObject *check) {
    const Passes *found[3], *passes = NULL;
    for (int i = usable(found) - 1; i >= 0; i--)
        if (!strcmp(found[i]->name, name)) passes = found[i];
    if (!passes) refuse(name, "is no set of instructions of this processor");
    if (!PyErr_Occurred()) {
        Watch watch = {PyEval_SaveThread(), check};
        Stop stop = {interrupted, &watch};
        Status status = chains ? passes->chains(chains, stop) : passes->flows(flows, stop);
        PyEval_RestoreThread(watch.thread);
        if (status == NO_MEMORY) PyErr_NoMemory();
    }
    while (held->count) PyBuffer_Release(held->views + --held->count);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyObject *chains(PyObject *Py_UNUSED(module), PyObject *args) {
    const char *name;
    PyObject *block, *coefficients, *weights, *reach, *out, *check;
    if (!PyArg_ParseTuple(args, "sOOOOOO", &name, &block, &coefficients, &weights, &reach, &out, &check))
        return NULL;
    Held *held = &(Held){.count = 0};
    ChainJob job = {.k_orders = UNKNOWN};
    read_block(held, block, &job);
    read_emission(held, out, &job);
    job.coefficients = ARRAY(coefficients, READ, &job.k_cells);
    job.weights = ARRAY(weights, READ, &job.k_chains);
    job.reach = ARRAY(reach, READ, &job.k_orders);
    read_outputs(held, out, &job);
    return run(held, name, &job, NULL, check);
}

static PyObject *flows(PyObject *Py_UNUSED(module), PyObject *args) {
    const char *name;
    PyObject *passage, *pattern, *params, *result, *check;
    if (!PyArg_ParseTuple(args, "sOOOOO", &name, &passage, &pattern, &params, &result, &check))
        return NULL;
    Held *held = &(Held){.count = 0};
    FlowJob job = {0};
    Hazards *h = &job.hazards;
    h->k_columns = h->stages = h->k_steps = UNKNOWN;
    job.k_rows = job.k_columns = job.k_profiles = job.k_spans = job.k_draws = UNKNOWN;
    h->design = FIELD(passage, "design", READ, &h->k_columns, &h->stages, &h->k_steps);
    h->log_width = FIELD(passage, "log_width", READ, &h->stages, &h->k_steps);
    h->k_nodes = h->stages * h->k_steps;
    read_cells(held, passage, INT32_MAX, h);
    idx k_rates = h->k_transitions + 1;
    job.pattern = ARRAY(pattern, READ, &job.k_rows, &job.k_columns, &k_rates);
    job.params = ARRAY(params, READ, &job.k_draws, &h->k_cells);
    job.result = ARRAY(result, WRITTEN, &job.k_rows, &job.k_columns, &job.k_profiles, &job.k_spans,
                       &job.k_draws);
    idx k_bounds = job.k_profiles * job.k_spans + 1;
    job.bounds = indices(held, passage, "bounds", &k_bounds, 0, h->k_steps + 1);
    if (job.k_rows > job.k_columns) refuse("pattern", "has more rows than columns");
    return run(held, name, NULL, &job, check);
}

static PyObject *instruction_sets(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(args)) {
    const Passes *found[3];
    int count = usable(found);
    PyObject *names = PyTuple_New(count);
    for (int i = 0; names && i < count; i++) {
        PyObject *name = PyUnicode_FromString(found[i]->name);
        if (name) PyTuple_SET_ITEM(names, i, name);
        else Py_CLEAR(names);
    }
    return names;
}

/* Raise it, here and in compiled.py, with any change that makes an older build unfit. */
static PyObject *revision(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(args)) {
    return PyLong_FromLong(1);
}

static PyMethodDef methods[] = {
    {"revision", revision, METH_NOARGS, "Say which revision of the passes this is."},
    {"chains", chains, METH_VARARGS, "Fill in the Outputs of a ChainBlock."},
    {"flows", flows, METH_VARARGS, "Integrate one flow over a Passage."},
    {"instruction_sets", instruction_sets, METH_NOARGS, "List those that run here, widest first."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, .m_name = "_kernel", .m_methods = methods,
    .m_doc = "The passes of statsmodels_msm.numerics, compiled.",
};

PyMODINIT_FUNC PyInit__kernel(void) { return PyModuleDef_Init(&definition); }
