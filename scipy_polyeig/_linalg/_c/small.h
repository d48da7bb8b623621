/* The small matrices of a step, included by module.c. small.py and orthonormal.py have the twins.
 *
 * After a pass over long vectors, the cache holds nothing of LAPACK or NumPy. One compact loop then
 * takes a fraction of the time of their many calls.
 */
typedef double _Complex number;

/* By rows, with real and imaginary parts apart; a real one has no `im`. Rows are padded with zeros. */
struct matrix {
    double *re, *im;
    index_t stride;
};

/* One sweep of the QL algorithm, whose rotations act on rows i and i + 1, from i = end - 1 to first. */
struct sweep {
    index_t first, end;
};
struct rotation {
    double cosine, sine;
};

/* Doubles in the widest vector. */
enum { PADDING = 8 };
/* QL takes fewer than two sweeps for each value. */
enum { SWEEPS_PER_VALUE = 4 };
/* Beside entries of size 1, anything smaller is zero: its square would soon underflow. */
static const double NEGLIGIBLE = 1e-100;

#define SMALL static inline __attribute__((always_inline))

SMALL number complex_of(double re, double im)
{
    number z = re;
    __imag__ z = im;
    return z;
}

SMALL double square_of(number z) { return __real__ z * __real__ z + __imag__ z * __imag__ z; }

SMALL number get(const struct block *block, index_t i, index_t j)
{
    const double *at = (double *)block->data + i * block->stride + j * block->column_stride;
    return complex_of(at[0], block->parts == 2 ? at[1] : 0);
}

SMALL void put(const struct block *block, index_t i, index_t j, number z)
{
    double *at = (double *)block->data + i * block->stride + j * block->column_stride;
    at[0] = __real__ z;
    if (block->parts == 2)
        at[1] = __imag__ z;
}

SMALL struct block term_of(struct block stack, index_t term)
{
    stack.data = (double *)stack.data + term * stack.term_stride;
    return stack;
}

/* The rows from this one on. */
SMALL struct matrix row(struct matrix a, index_t i)
{
    return (struct matrix){a.re + i * a.stride, a.im ? a.im + i * a.stride : NULL, a.stride};
}

SMALL number entry(struct matrix a, index_t i, index_t j)
{
    return complex_of(a.re[i * a.stride + j], a.im ? a.im[i * a.stride + j] : 0);
}

SMALL void set(struct matrix a, index_t i, index_t j, number z)
{
    a.re[i * a.stride + j] = __real__ z;
    if (a.im)
        a.im[i * a.stride + j] = __imag__ z;
}

SMALL void clear_row(struct matrix x, index_t from, index_t to)
{
    for (index_t i = from; i < to; i++)
        x.re[i] = 0;
    for (index_t i = from; x.im && i < to; i++)
        x.im[i] = 0;
}

SMALL index_t padded(index_t length) { return (length + PADDING - 1) / PADDING * PADDING; }

/* Zeros, whose `re` is to be freed by `aligned_delete`, and is null if there is no memory. */
static struct matrix new_matrix(index_t rows, index_t columns, int parts)
{
    const index_t stride = padded(columns) | PADDING, size = rows * stride;
    double *memory = aligned_new(parts * size * sizeof(double) + CACHE_LINE);
    if (memory)
        memset(memory, 0, parts * size * sizeof(double));
    return (struct matrix){memory, memory && parts == 2 ? memory + size : NULL, stride};
}

/* The implicit QL algorithm with Wilkinson's shift. e[i] links d[i] and d[i + 1], and d ends up as the
 * eigenvalues. Returns the number of sweeps, or -1 if they do not suffice. */
SMALL index_t diagonalize(double *d, double *e, index_t n, struct sweep *sweeps, struct rotation **rotations)
{
    index_t count = 0;
    for (index_t first = 0; first < n - 1;) {
        index_t end = first;
        while (end < n - 1 && !(fabs(e[end]) <= DBL_EPSILON / 2 * (fabs(d[end]) + fabs(d[end + 1])) + NEGLIGIBLE))
            end++;
        if (end == first) {
            first++;
            continue;
        }
        if (count == SWEEPS_PER_VALUE * n)
            return -1;
        sweeps[count++] = (struct sweep){first, end};
        const double slope = (d[first + 1] - d[first]) / (2 * e[first]);
        const double shift = d[first] - e[first] / (slope + copysign(sqrt(slope * slope + 1), slope));
        double pivot = d[end] - shift, cosine = 1, sine = 1, moved = 0;
        for (index_t i = end - 1; i >= first; i--) {
            const double bulge = sine * e[i], link = cosine * e[i], lower = d[i + 1] - moved;
            const double square = bulge * bulge + pivot * pivot, inverse = 1 / square, length = sqrt(square);
            if (!(square > DBL_MIN / DBL_EPSILON))
                return -1;
            *(*rotations)++ = (struct rotation){pivot / length, bulge / length};
            /* The next rotation waits for the root and the reciprocal, which run side by side. */
            const double mixed = (d[i] - lower) * bulge + 2 * link * pivot;
            sine = bulge * inverse * length, cosine = pivot * inverse * length;
            moved = bulge * mixed * inverse, pivot = pivot * mixed * inverse - link;
            e[i + 1] = length, d[i + 1] = lower + moved;
        }
        d[first] -= moved, e[first] = pivot, e[end] = 0;
    }
    return count;
}

#undef TARGET
#undef VECTOR_BYTES
#define TARGET
#define VECTOR_BYTES 16
#define NAME(x) x##_plain
#include "hermitian.h"
#ifdef __x86_64__
#define TARGET __attribute__((target("avx2,fma")))
#define VECTOR_BYTES 32
#define NAME(x) x##_avx2
#include "hermitian.h"
#define TARGET AVX512
#define VECTOR_BYTES 64
#define NAME(x) x##_avx512
#include "hermitian.h"
#define FASTEST(name) (has_avx512 ? name##_avx512 : has_avx2 ? name##_avx2 : name##_plain)
#else
#define FASTEST(name) name##_plain
#endif

/* So many stacks of matrices in double precision, of which the first few are written. Those that are
 * None have no data. */
static int borrow_small(struct loans *loans, PyObject *args, struct block *blocks, int count, int written)
{
    int ok = require(PyTuple_GET_SIZE(args) == count);
    for (int i = 0; ok && i < count; i++) {
        PyObject *array = PyTuple_GET_ITEM(args, i);
        blocks[i] = (struct block){0};
        ok = array == Py_None
             || (borrow_stack(loans, array, i < written ? PyBUF_WRITABLE : 0, blocks + i)
                 && require(blocks[i].is_double));
    }
    return ok;
}

/* (values, vectors, matrix, factor or None). Tells whether it has succeeded. */
static PyObject *lowest_pairs(PyObject *self, PyObject *args)
{
    struct loans loans = {.count = 0};
    struct block blocks[4], *values = blocks, *vectors = blocks + 1, *matrix = blocks + 2, *factor = blocks + 3;
    if (!borrow_small(&loans, args, blocks, 4, 2) || !fits(matrix, vectors->rows, vectors->rows, 1)
        || !fits(values, 1, vectors->rows, 1) || (factor->data && !fits(factor, matrix->rows, matrix->rows, 1))
        || !require(0 < vectors->columns && vectors->columns <= vectors->rows))
        return finish(&loans, 0);
    const int is_done = FASTEST(lowest_pairs)(values, vectors, matrix, factor);
    Py_DECREF(finish(&loans, 1));
    return PyBool_FromLong(is_done);
}

/* (new triangle, new grams, peaks, triangle or None, grams, products). Returns the growth. */
static PyObject *extend_grams(PyObject *self, PyObject *args)
{
    struct loans loans = {.count = 0};
    struct block blocks[6], *new = blocks, *old = blocks + 3, *peaks = blocks + 2, *products = blocks + 5;
    if (!borrow_small(&loans, args, blocks, 6, 3))
        return finish(&loans, 0);
    const index_t size = new[0].rows, first = old[1].rows, terms = new[1].terms;
    if (!require(new[0].data && new[1].data && first < size && old[1].terms == terms)
        || !fits(new, size, size, 1) || !fits(new + 1, size, size, 1) || !fits(peaks, 1, terms, 1)
        || (old[0].data && !fits(old, first, first, 1)) || !fits(old + 1, first, first, 1)
        || !fits(products, size, products->columns, 1)
        || !require(products->columns == terms * (size - first) || products->columns == (terms + 1) * (size - first)))
        return finish(&loans, 0);
    const double growth = FASTEST(extend_grams)(new, new + 1, peaks, old, old + 1, products);
    Py_DECREF(finish(&loans, 1));
    return growth < 0 ? PyErr_NoMemory() : PyFloat_FromDouble(growth);
}
