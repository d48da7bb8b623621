/* Eigenvectors of a tridiagonal matrix from twisted factorisations (Fernando, 1997), included by module.c.
 *
 * All values advance side by side, so that no division waits for the one before, as LAPACK's do.
 */
#define REAL_PART(matrix, i, j) ((double *)(matrix)->data)[(i) * (matrix)->stride + (j) * (matrix)->column_stride]

/* Unit vectors into `z`, for the shifts values + corrections, and better corrections. `lower` and
 * `upper` are work arrays of the same shape. */
static void twisted_vectors(const struct block *T, index_t count, const double *restrict values,
                            double *restrict corrections, double *restrict z, double *restrict lower,
                            double *restrict upper)
{
    const index_t last = T->rows - 1;
    /* Row i of `lower` links rows i - 1 and i, and row i of `upper` links rows i and i + 1. */
    for (index_t c = 0; c < count; c++)
        lower[c] = upper[last * count + c] = 0;
    for (index_t i = 0; i < last; i++) {
        const index_t j = last - i;
        const double top = REAL_PART(T, i, i), bottom = REAL_PART(T, j, j);
        const double above = i ? REAL_PART(T, i, i - 1) : 0, next = REAL_PART(T, i + 1, i);
        const double below = i ? REAL_PART(T, j + 1, j) : 0, previous = REAL_PART(T, j, j - 1);
        double *l = lower + i * count, *u = upper + j * count;
        for (index_t c = 0; c < count; c++) {
            l[c + count] = next / (top - values[c] - corrections[c] - above * l[c]);
            u[c - count] = previous / (bottom - values[c] - corrections[c] - below * u[c]);
        }
    }
    for (index_t i = 0; i <= last; i++) {
        const double own = REAL_PART(T, i, i);
        const double above = i ? REAL_PART(T, i, i - 1) : 0, below = i < last ? REAL_PART(T, i + 1, i) : 0;
        for (index_t c = 0, at = i * count; c < count; c++, at++)
            z[at] = own - values[c] - corrections[c] - above * lower[at] - below * upper[at];
    }
    for (index_t c = 0; c < count; c++) {
        index_t twist = c;
        for (index_t at = c; at <= last * count + c; at += count)
            twist = fabs(z[at]) < fabs(z[twist]) ? at : twist;
        double pivot = z[twist], square = z[twist] = 1, entry = 1;
        for (index_t at = twist; at >= count; at -= count)
            z[at - count] = entry *= -lower[at], square += entry * entry;
        entry = 1;
        for (index_t at = twist; at < last * count; at += count)
            z[at + count] = entry *= -upper[at], square += entry * entry;
        corrections[c] += pivot / square;
        const double factor = 1 / sqrt(square);
        for (index_t at = c; at <= last * count + c; at += count)
            z[at] *= factor;
    }
}

/* How far the columns are from orthonormal, or NaN. */
static double largest_overlap(const double *restrict z, index_t rows, index_t count, double *restrict sums)
{
    double largest = 0;
    for (index_t c = 0; c < count; c++) {
        for (index_t other = 0; other <= c; other++)
            sums[other] = -(other == c);
        for (const double *row = z; row < z + rows * count; row += count)
            for (index_t other = 0; other <= c; other++)
                sums[other] += row[c] * row[other];
        for (index_t other = 0; other <= c; other++)
            largest = fabs(sums[other]) > largest || isnan(sums[other]) ? fabs(sums[other]) : largest;
    }
    return largest;
}

/* For the real parts of the diagonal and the subdiagonal. Returns the largest overlap. */
static PyObject *tridiagonal_vectors(PyObject *self, PyObject *args)
{
    PyObject *arrays[3];
    struct loans loans = {.count = 0};
    struct block out, T, values;
    if (!PyArg_ParseTuple(args, "OOO", &arrays[0], &arrays[1], &arrays[2])
        || !borrow_block(&loans, arrays[0], PyBUF_WRITABLE | PyBUF_C_CONTIGUOUS, &out)
        || !borrow_strided(&loans, arrays[1], 0, &T) || !borrow_block(&loans, arrays[2], 0, &values)
        || !fits(&T, out.rows, out.rows, 1) || !fits(&values, 1, out.columns, 1)
        || !require(out.is_double && out.rows > 0))
        return finish(&loans, 0);
    const index_t count = out.columns, size = out.rows * count;
    double *work = calloc(2 * size + count + 1, sizeof(double));
    if (!work)
        return PyErr_NoMemory(), finish(&loans, 0);
    /* The error in a value comes back in the residual, many times over, so the first round mends it. */
    for (int round = 0; round < 2; round++)
        twisted_vectors(&T, count, values.data, work + 2 * size, out.data, work, work + size);
    const double overlap = largest_overlap(out.data, out.rows, count, work);
    free(work);
    Py_DECREF(finish(&loans, 1));
    return PyFloat_FromDouble(overlap);
}

#undef REAL_PART
