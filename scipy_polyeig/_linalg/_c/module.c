/* The Python face of the kernels: check shapes, release the GIL, run on the pool.
 *
 * The contents of CSR index arrays are trusted: csr.py checks and owns them, or they come from a
 * factorisation.
 */
#define PY_SSIZE_T_CLEAN
#if defined(_WIN64) && !defined(MS_WIN64)
#define MS_WIN64 /* which Python before 3.12 defines only for Microsoft's compiler */
#endif
#include <Python.h>
#include <float.h>

#include "pool.h"

typedef Py_ssize_t index_t;
/* Columns that are read side by side: few enough for the hardware to follow each. */
enum { SUMMED_COLUMNS = 8 };
/* Sums for so many columns fill three quarters of the registers. */
enum { WIDEST_TILE = 6 };
/* Rows that fill the tallest tile of a kernel on columns. */
enum { COLUMN_GRAIN = 64 };
/* The most rows of a dense product that are summed in registers at once. */
enum { TALLEST_TILE = 8 };
/* A contiguous block is read as one long row, whose columns recur after at most so many numbers. */
enum { LONGEST_PERIOD = 512 };
enum kernel { STEP, BLEND, GRAM, COMBINE, DOTS, RESCALE, UPDATE, SCALE_AND_ADD, ROW_DOTS, SYMMETRIC_DOTS };

typedef float four_floats __attribute__((vector_size(16), aligned(4), may_alias));
typedef double four_doubles __attribute__((vector_size(32), aligned(8), may_alias));

/* Strides count reals. Only the kernels on columns read the fields from `column_stride` on. */
struct block {
    void *data;
    index_t rows, columns, stride;
    int is_double;
    index_t column_stride;
    int parts;
    index_t terms, term_stride; /* of a stack of blocks */
};

struct job {
    struct block out, x, y, r, small;
    const void *indptr, *indices, *values;
    int long_indices, is_complex;
    double alpha, beta, gamma;
    double *sums; /* one partial result per chunk */
    index_t rows, panel, grain; /* chunks begin at multiples of the grain */
    int chunks;
    atomic_int *out_of_memory;
};

/* c = a b, for `a` with any strides. `b` and `c` have a padded width, and `c` has spare rows. */
struct product {
    const void *a;
    index_t a_row, a_step;
    const void *b;
    void *c;
    index_t rows, width, depth;
};

#undef MIN
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define INDEX(array, i, is_long) \
    ((is_long) ? (index_t)((const int64_t *)(array))[i] : (index_t)((const int32_t *)(array))[i])
#define FIRST_ROW(job, chunk)                                                               \
    ((chunk) == (job)->chunks ? (job)->rows                                                 \
                              : (job)->rows * (chunk) / (job)->chunks / (job)->grain * (job)->grain)
#define FOR_PANELS(job, chunk, first, count)                                                \
    for (index_t first = FIRST_ROW(job, chunk), end_ = FIRST_ROW(job, (chunk) + 1), count;  \
         (count = MIN((job)->panel, end_ - first)) > 0; first += count)

/* Contiguous, with whole rows in a vector. An absent block is no obstacle. */
static int is_flat(const struct block *block)
{
    const index_t q = block->columns;
    return !block->data || ((q == 1 || q == 2 || q == 4) && block->stride == q);
}

static int is_contiguous(const struct block *block)
{
    return block->stride == block->columns && 0 < block->columns && block->columns <= LONGEST_PERIOD / 8;
}

static void *scratch(const struct job *job, size_t bytes, int zeroed)
{
    void *memory = aligned_new(bytes + CACHE_LINE);
    if (!memory) {
        *job->out_of_memory = 1;
        return NULL;
    }
    return zeroed ? memset(memory, 0, bytes) : memory;
}

#define TARGET
#define VECTOR_BYTES 32
#define REAL float
#define NAME(x) x##_float
#include "kernels.h"
#define REAL double
#define NAME(x) x##_double
#include "kernels.h"
#define NAME(x) x##_double
#include "triangular.h"

#ifdef __x86_64__
#undef TARGET
#define TARGET __attribute__((target("avx2,fma")))
#define AVX512 __attribute__((target("avx2,fma,avx512f")))
static int has_avx2, has_avx512;
#define REAL float
#define NAME(x) x##_float_avx2
#include "kernels.h"
#define REAL double
#define NAME(x) x##_double_avx2
#include "kernels.h"
#define NAME(x) x##_double_avx2
#include "triangular.h"
#undef TARGET
#undef VECTOR_BYTES
#define TARGET AVX512
#define VECTOR_BYTES 64
#define REAL float
#define NAME(x) x##_float_avx512
#include "columns.h"
#define REAL double
#define NAME(x) x##_double_avx512
#include "columns.h"
#endif

/* By precision, by kernel, and by whether the job is narrow. */
static const chunk_function (*kernels[2])[2] = {kernels_float, kernels_double};
static const chunk_function *column_kernels[2] = {column_kernels_float, column_kernels_double};
static chunk_function substitute_kernel = substitute_double;

/* The buffers that one call holds. */
struct loans {
    Py_buffer views[48];
    int count;
};

static Py_buffer *borrow(struct loans *loans, PyObject *array, int flags)
{
    Py_buffer *view = &loans->views[loans->count];
    if (PyObject_GetBuffer(array, view, flags | PyBUF_FORMAT))
        return NULL;
    loans->count++;
    return view;
}

static int require(int condition)
{
    if (!condition)
        PyErr_SetString(PyExc_ValueError, "kernel arguments disagree in shape, layout or type");
    return condition;
}

/* The type code, past any mark that spells out the native byte order, as in "<d". */
static const char *type_code(const Py_buffer *view)
{
    const char *format = view->format;
    return format + (*format == '@' || *format == '=' || *format == (PY_LITTLE_ENDIAN ? '<' : '>'));
}

/* A block or a stack of them, real or complex, with any strides. */
static int borrow_stack(struct loans *loans, PyObject *array, int flags, struct block *block)
{
    Py_buffer *view = borrow(loans, array, flags | PyBUF_STRIDES);
    if (!view)
        return 0;
    const int parts = 1 + (*type_code(view) == 'Z');
    const char *code = type_code(view) + parts - 1;
    const index_t real = view->itemsize / parts;
    const int is_stack = view->ndim == 3;
    if (!require((view->ndim == 2 || is_stack) && (!strcmp(code, "f") || !strcmp(code, "d"))))
        return 0;
    const index_t *shape = view->shape + is_stack, *strides = view->strides + is_stack;
    *block = (struct block){view->buf, shape[0], shape[1], strides[0] / real, *code == 'd',
                            strides[1] / real, parts, is_stack ? view->shape[0] : 1, view->strides[0] / real};
    return require((view->strides[0] | strides[0] | strides[1]) % real == 0);
}

static int borrow_strided(struct loans *loans, PyObject *array, int flags, struct block *block)
{
    return borrow_stack(loans, array, flags, block) && require(block->terms == 1);
}

/* Real, with contiguous rows. */
static int borrow_block(struct loans *loans, PyObject *array, int flags, struct block *block)
{
    return borrow_strided(loans, array, flags, block)
           && require(block->parts == 1 && (block->columns < 2 || block->column_stride == 1));
}

static int fits(const struct block *block, index_t rows, index_t columns, int is_double)
{
    return require(block->rows == rows && block->columns == columns
                   && block->is_double == is_double);
}

/* Run a kernel on `job->rows` rows, and add its partial sums into the `size` totals. The chunks
 * depend on the sizes alone, so the result has the same bits on any number of threads. */
static int run(chunk_function kernel, struct job *job, double *totals, index_t size, double work,
               index_t least_rows, int threads)
{
    const double work_per_chunk = 1e5; /* multiply-adds: tens of microseconds */
    atomic_int out_of_memory = 0;
    job->out_of_memory = &out_of_memory, job->sums = NULL;
    job->chunks = (int)MIN(MIN(work / work_per_chunk, job->rows / least_rows) + 1, MOST_CHUNKS);
    if (size && !(job->sums = calloc(job->chunks * size, sizeof(double))))
        return PyErr_NoMemory(), 0;
    /* Another thread might keep the GIL for far longer than a lone chunk takes. */
    PyThreadState *state = work > work_per_chunk ? PyEval_SaveThread() : NULL;
    pool_run(kernel, job, job->chunks, threads);
    if (state)
        PyEval_RestoreThread(state);
    for (index_t i = 0; i < size; i++) {
        totals[i] = 0;
        for (int chunk = 0; chunk < job->chunks; chunk++)
            totals[i] += job->sums[chunk * size + i];
    }
    free(job->sums);
    if (out_of_memory)
        PyErr_NoMemory();
    return !out_of_memory;
}

static int is_narrow(enum kernel kernel, const struct job *job)
{
    const index_t q = job->out.columns;
    if (kernel == STEP)
        return q == 1 && is_flat(&job->x) && is_flat(&job->out) && !job->long_indices && job->alpha == 1
               && job->gamma == 0 && !job->y.data && !job->r.data;
    if (kernel == DOTS)
        return is_contiguous(&job->x) && is_contiguous(&job->y);
    return kernel == RESCALE && job->out.is_double == job->x.is_double
           && (q == 1 || q == 2 || (is_contiguous(&job->x) && is_contiguous(&job->out)));
}

static int run_on_rows(enum kernel kernel, struct job *job, index_t rows, double work, int threads)
{
    const index_t p = job->x.columns, q = job->out.columns;
    const int narrow = is_narrow(kernel, job);
    /* A chunk of a dense kernel copies a small matrix, which must stay small beside its rows. */
    const index_t least_rows = kernel == GRAM || kernel == COMBINE ? 16 * MIN(p, 4 * q) + 1 : 16;
    job->rows = rows, job->panel = kernel == COMBINE ? 48 : 128, job->grain = 1;
    const index_t size = kernel == GRAM || kernel == DOTS ? job->out.rows * q : 0;
    return run(kernels[job->x.is_double][kernel][narrow], job, job->out.data, size, work, least_rows,
               threads);
}

static int run_on_columns(enum kernel kernel, struct job *job, double *sums, int threads)
{
    const index_t n = job->x.rows, p = job->x.columns * job->x.terms, q = job->out.columns;
    const int is_double = job->x.is_double, parts = job->x.parts;
    /* A panel's share of a column is a few pages long, unless there are too many for the cache. */
    const int is_copy = kernel == RESCALE || kernel == DOTS;
    const index_t bytes = !is_copy && q * parts <= 8 ? 4096 : 2048;
    job->rows = n, job->grain = COLUMN_GRAIN, job->panel = bytes / (parts * (is_double ? 8 : 4));
    const double work = (double)n * parts * (is_copy ? 2 * p : p * (q * parts + 4) / 4);
    return run(column_kernels[is_double][kernel], job, sums,
               kernel == GRAM ? p * q * parts : kernel == DOTS ? 2 * q : sums ? q : 0, work, 1024, threads);
}

static int run_product(struct job *job, int threads)
{
    const index_t n = job->out.rows;
    const double entries = (double)INDEX(job->indptr, n, job->long_indices) + 3.0 * n;
    return run_on_rows(STEP, job, n, entries * (job->out.columns + 8), threads);
}

static PyObject *finish(struct loans *loans, int succeeded)
{
    while (loans->count)
        PyBuffer_Release(&loans->views[--loans->count]);
    return succeeded ? Py_NewRef(Py_None) : NULL;
}

static int borrow_matrix(struct loans *loans, PyObject *matrix, struct job *j)
{
    PyObject *arrays[3];
    Py_buffer *indptr, *indices, *values;
    index_t columns;
    if (!PyArg_ParseTuple(matrix, "OOOn", &arrays[0], &arrays[1], &arrays[2], &columns)
        || !(indptr = borrow(loans, arrays[0], PyBUF_C_CONTIGUOUS))
        || !(indices = borrow(loans, arrays[1], PyBUF_C_CONTIGUOUS))
        || !(values = borrow(loans, arrays[2], PyBUF_C_CONTIGUOUS)))
        return 0;
    j->indptr = indptr->buf, j->indices = indices->buf, j->values = values->buf;
    j->long_indices = indptr->itemsize == 8;
    j->is_complex = *type_code(values) == 'Z';
    index_t width = j->long_indices ? 8 : 4;
    return require(indptr->len == (j->out.rows + 1) * width && indices->itemsize == width
                   && type_code(values)[j->is_complex] == (j->out.is_double ? 'd' : 'f')
                   && indices->len / width == values->len / values->itemsize
                   && INDEX(j->indptr, j->out.rows, j->long_indices) == indices->len / width
                   && !(j->is_complex && j->out.columns % 2))
           && fits(&j->x, columns, j->out.columns, j->out.is_double);
}

/* A matrix of None is the identity. */
static PyObject *step(PyObject *self, PyObject *args)
{
    PyObject *matrix, *out, *x, *y, *r, *weights;
    struct loans loans = {.count = 0};
    struct job j = {0};
    int threads;
    int ok = PyArg_ParseTuple(args, "OOOOOOdddi", &matrix, &out, &x, &y, &r, &weights, &j.alpha,
                              &j.beta, &j.gamma, &threads)
             && borrow_block(&loans, out, PyBUF_WRITABLE, &j.out) && borrow_block(&loans, x, 0, &j.x);
    index_t n = j.out.rows, q = j.out.columns;
    if (ok && y != Py_None)
        ok = borrow_block(&loans, y, 0, &j.y) && fits(&j.y, n, q, j.out.is_double);
    if (ok && r != Py_None)
        ok = borrow_block(&loans, r, 0, &j.r) && fits(&j.r, n, q, j.out.is_double)
             && borrow_block(&loans, weights, 0, &j.small) && fits(&j.small, 1, q, j.out.is_double);
    if (matrix == Py_None)
        return finish(&loans, ok && fits(&j.x, n, q, j.out.is_double)
                                  && run_on_rows(BLEND, &j, n, (double)n * q, threads));
    return finish(&loans, ok && borrow_matrix(&loans, matrix, &j) && run_product(&j, threads));
}

/* L and U by the entries off their unit diagonals, for the block that `factors->out` holds. */
static int borrow_factors(struct loans *loans, PyObject *triangles, struct job factors[2])
{
    PyObject *matrices[2], *scales;
    struct job *lower = factors, *upper = factors + 1;
    int ok = PyArg_ParseTuple(triangles, "OOO", &matrices[0], &matrices[1], &scales)
             && borrow_strided(loans, scales, PyBUF_C_CONTIGUOUS, &upper->small)
             && fits(&upper->small, lower->out.rows, 1, 1) && require(lower->out.is_double);
    for (struct job *j = factors; ok && j <= upper; j++) {
        j->x = j->out = lower->out;
        ok = borrow_matrix(loans, matrices[j == upper], j)
             && require(!j->long_indices && upper->small.parts == 1 + j->is_complex);
    }
    return ok;
}

static int run_substitution(struct job factors[2], int threads)
{
    atomic_int out_of_memory = 0;
    const index_t q = factors->out.columns, panel = q <= 4 * threads ? 4 : 8;
    factors->panel = panel, factors->out_of_memory = &out_of_memory;
    factors->chunks = (int)MIN(MIN((q + panel - 1) / panel, threads), MOST_CHUNKS);
    Py_BEGIN_ALLOW_THREADS
    pool_run(substitute_kernel, factors, factors->chunks, threads);
    Py_END_ALLOW_THREADS
    if (out_of_memory)
        PyErr_NoMemory();
    return !out_of_memory;
}

/* x = inv(U) diag(scales) inv(L) x */
static PyObject *substitute(PyObject *self, PyObject *args)
{
    PyObject *x, *triangles;
    struct loans loans = {.count = 0};
    struct job factors[2] = {0};
    int threads;
    return finish(&loans, PyArg_ParseTuple(args, "OOi", &x, &triangles, &threads)
                              && borrow_block(&loans, x, PyBUF_WRITABLE, &factors->out)
                              && borrow_factors(&loans, triangles, factors)
                              && run_substitution(factors, threads));
}

/* The entries below the diagonal of a Cholesky factor, or some count above `limit`. Those of row i
 * lie on the paths from the matrix's entries up to i in the elimination tree, which grows meanwhile. */
static PyObject *count_fill(PyObject *self, PyObject *args)
{
    PyObject *arrays[2];
    Py_buffer *starts, *columns;
    struct loans loans = {.count = 0};
    double limit, count = 0;
    if (!PyArg_ParseTuple(args, "OOd", &arrays[0], &arrays[1], &limit)
        || !(starts = borrow(&loans, arrays[0], PyBUF_C_CONTIGUOUS))
        || !(columns = borrow(&loans, arrays[1], PyBUF_C_CONTIGUOUS))
        || !require(starts->itemsize == 4 && columns->itemsize == 4))
        return finish(&loans, 0);
    const int32_t *indptr = starts->buf, *indices = columns->buf, n = (int32_t)(starts->len / 4) - 1;
    struct node { int32_t parent, last_row; } *tree = malloc((n + 1) * sizeof *tree);
    if (!tree)
        return PyErr_NoMemory(), finish(&loans, 0);
    Py_BEGIN_ALLOW_THREADS
    for (int32_t i = 0; i < n && count <= limit; i++) {
        tree[i] = (struct node){n, i};
        for (int32_t at = indptr[i]; at < indptr[i + 1]; at++)
            for (int32_t j = indices[at]; j < i && tree[j].last_row != i; j = tree[j].parent, count++)
                tree[j] = (struct node){MIN(tree[j].parent, i), i};
    }
    Py_END_ALLOW_THREADS
    free(tree);
    Py_DECREF(finish(&loans, 1));
    return PyFloat_FromDouble(count);
}

/* The dense kernels all take (out, x, other, threads[, accumulate]). */
static PyObject *dense(enum kernel kernel, PyObject *args)
{
    PyObject *out, *x, *other;
    struct loans loans = {.count = 0};
    struct job j = {0};
    int threads, reduces = kernel == GRAM || kernel == DOTS;
    int ok = PyArg_ParseTuple(args, "OOOi|d", &out, &x, &other, &threads, &j.gamma)
             && borrow_block(&loans, out, PyBUF_WRITABLE | (reduces ? PyBUF_C_CONTIGUOUS : 0), &j.out)
             && borrow_block(&loans, x, 0, &j.x)
             && borrow_block(&loans, other, 0, reduces ? &j.y : &j.small);
    index_t n = j.x.rows, p = j.x.columns, q = j.out.columns;
    int is_double = j.x.is_double;
    if (kernel == GRAM)
        ok = ok && fits(&j.y, n, q, is_double) && fits(&j.out, p, q, 1);
    else if (kernel == DOTS)
        ok = ok && fits(&j.y, n, p, is_double) && fits(&j.out, 1, p, 1);
    else if (kernel == COMBINE)
        ok = ok && fits(&j.small, p, q, is_double) && fits(&j.out, n, q, is_double);
    else
        ok = ok && fits(&j.small, 1, p, is_double) && fits(&j.out, n, p, j.out.is_double);
    double work = (double)n * (p + 4) * (kernel == GRAM || kernel == COMBINE ? q + 4 : 4) / 2;
    if (ok && kernel != GRAM && kernel != COMBINE && is_contiguous(&j.x) && (reduces || is_contiguous(&j.out)))
        work = (double)n * p; /* a narrow block is better left in one core's cache */
    return finish(&loans, ok && run_on_rows(kernel, &j, n, work, threads));
}

/* The same for an x with contiguous columns. These take complex blocks as they are, and stacks for the
 * y of `gram` and the x of `combine`. That may be given a row for its squared norms, and then no `out`. */
static PyObject *by_columns(enum kernel kernel, PyObject *args)
{
    PyObject *out, *x, *other, *squares = NULL;
    struct loans loans = {.count = 0};
    struct job j = {0};
    struct block sums = {0};
    int threads, reduces = kernel == GRAM;
    int ok = PyArg_ParseTuple(args, "OOOi|dO", &out, &x, &other, &threads, &j.gamma, &squares)
             && (kernel == COMBINE ? borrow_stack : borrow_strided)(&loans, x, 0, &j.x)
             && borrow_stack(&loans, other, reduces ? 0 : PyBUF_C_CONTIGUOUS, reduces ? &j.y : &j.small);
    if (ok && squares)
        ok = require(kernel == COMBINE)
             && borrow_block(&loans, squares, PyBUF_WRITABLE | PyBUF_C_CONTIGUOUS, &sums)
             && fits(&sums, 1, j.small.columns, 1);
    if (ok && squares && out == Py_None)
        j.out = j.x, j.out.data = NULL, j.out.columns = sums.columns;
    else
        ok = ok && borrow_strided(&loans, out, PyBUF_WRITABLE | (reduces ? PyBUF_C_CONTIGUOUS : 0), &j.out);
    const index_t n = j.x.rows, p = j.x.columns, q = j.out.columns;
    const int is_double = j.x.is_double, parts = j.x.parts;
    ok = ok && require(j.out.parts == parts && (kernel == RESCALE || n < 2 || j.x.stride == parts));
    if (kernel == GRAM)
        ok = ok && fits(&j.y, n, j.y.columns, is_double) && fits(&j.out, p, j.y.terms * j.y.columns, 1)
             && require(j.y.parts == parts);
    else if (kernel == COMBINE)
        ok = ok && fits(&j.small, p, q, is_double) && fits(&j.out, n, q, is_double)
             && require(j.small.parts == parts && j.small.terms == j.x.terms);
    else
        ok = ok && fits(&j.small, 1, p, is_double) && fits(&j.out, n, p, is_double);
    return finish(&loans, ok && run_on_columns(kernel, &j, reduces ? j.out.data : sums.data, threads));
}

/* (out, x, y or None, sums, threads), for an `out` with contiguous columns. */
static PyObject *measured_copy(PyObject *self, PyObject *args)
{
    PyObject *out, *x, *y, *totals;
    struct loans loans = {.count = 0};
    struct job j = {0};
    struct block sums;
    int threads;
    int ok = PyArg_ParseTuple(args, "OOOOi", &out, &x, &y, &totals, &threads)
             && borrow_strided(&loans, out, PyBUF_WRITABLE, &j.out) && borrow_strided(&loans, x, 0, &j.x)
             && borrow_block(&loans, totals, PyBUF_WRITABLE | PyBUF_C_CONTIGUOUS, &sums);
    const index_t n = j.out.rows, q = j.out.columns;
    ok = ok && fits(&j.x, n, q, j.out.is_double) && fits(&sums, 2, q, 1)
         && require(j.x.parts == j.out.parts && (n < 2 || j.out.stride == j.out.parts));
    if (ok && y != Py_None)
        ok = borrow_strided(&loans, y, 0, &j.y) && fits(&j.y, n, q, j.out.is_double)
             && require(j.y.parts == j.out.parts);
    return finish(&loans, ok && run_on_columns(DOTS, &j, sums.data, threads));
}

/* out = matrix column, for real numbers. */
static PyObject *row_dots(PyObject *self, PyObject *args)
{
    PyObject *out, *matrix, *column;
    struct loans loans = {.count = 0};
    struct job j = {.panel = 4, .grain = 4};
    int threads;
    int ok = PyArg_ParseTuple(args, "OOOi", &out, &matrix, &column, &threads)
             && borrow_block(&loans, matrix, 0, &j.x)
             && borrow_block(&loans, out, PyBUF_WRITABLE, &j.out)
             && borrow_block(&loans, column, PyBUF_C_CONTIGUOUS, &j.y)
             && fits(&j.out, j.x.rows, 1, j.x.is_double) && fits(&j.y, j.x.columns, 1, j.x.is_double);
    j.rows = j.x.rows;
    return finish(&loans, ok && run(column_kernels[j.x.is_double][ROW_DOTS], &j, NULL, 0,
                                    (double)j.rows * j.x.columns, 16, threads));
}

static int run_symmetric(struct job *job, double *sums, int threads)
{
    const index_t n = job->rows = job->x.rows;
    return run(column_kernels[job->x.is_double][SYMMETRIC_DOTS], job, sums, n, (double)n * n / 2, 200, threads);
}

/* The same in double precision, from the upper triangle of a symmetric matrix. */
static PyObject *symmetric_dots(PyObject *self, PyObject *args)
{
    PyObject *out, *matrix, *column;
    struct loans loans = {.count = 0};
    struct job j = {0};
    int threads;
    int ok = PyArg_ParseTuple(args, "OOOi", &out, &matrix, &column, &threads)
             && borrow_block(&loans, matrix, 0, &j.x) && require(j.x.rows == j.x.columns)
             && borrow_block(&loans, out, PyBUF_WRITABLE | PyBUF_C_CONTIGUOUS, &j.out)
             && borrow_block(&loans, column, PyBUF_C_CONTIGUOUS, &j.y)
             && fits(&j.out, j.x.rows, 1, 1) && fits(&j.y, j.x.rows, 1, j.x.is_double);
    return finish(&loans, ok && run_symmetric(&j, j.out.data, threads));
}

#include "lanczos.h"
#include "tridiagonal.h"
#include "small.h"
#include "cholesky.h"

static PyObject *gram(PyObject *self, PyObject *args) { return dense(GRAM, args); }
static PyObject *combine(PyObject *self, PyObject *args) { return dense(COMBINE, args); }
static PyObject *dots(PyObject *self, PyObject *args) { return dense(DOTS, args); }
static PyObject *rescale(PyObject *self, PyObject *args) { return dense(RESCALE, args); }
static PyObject *column_gram(PyObject *self, PyObject *args) { return by_columns(GRAM, args); }
static PyObject *column_combine(PyObject *self, PyObject *args) { return by_columns(COMBINE, args); }
static PyObject *transfer(PyObject *self, PyObject *args) { return by_columns(RESCALE, args); }

#define METHOD(name) {#name, name, METH_VARARGS}
static PyMethodDef methods[] = {
    METHOD(step),        METHOD(gram),           METHOD(combine),  METHOD(dots), METHOD(rescale),
    METHOD(column_gram), METHOD(column_combine), METHOD(transfer), METHOD(substitute),
    METHOD(count_fill),  METHOD(row_dots),       METHOD(lanczos),  METHOD(cholesky_plan),
    METHOD(symmetric_dots), METHOD(tridiagonal_vectors), METHOD(lowest_pairs), METHOD(extend_grams),
    METHOD(measured_copy), {NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_kernels", NULL, -1, methods};

PyMODINIT_FUNC PyInit__kernels(void)
{
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        kernels[0] = kernels_float_avx2;
        kernels[1] = kernels_double_avx2;
        substitute_kernel = substitute_double_avx2;
        has_avx2 = 1, has_avx512 = __builtin_cpu_supports("avx512f");
        column_kernels[0] = has_avx512 ? column_kernels_float_avx512 : column_kernels_float_avx2;
        column_kernels[1] = has_avx512 ? column_kernels_double_avx512 : column_kernels_double_avx2;
    }
#endif
    pool_create();
    return PyModule_Create(&definition);
}
