/* Solving with sparse triangular factors, included once per instruction set.
 *
 * The includer defines NAME(x) and TARGET. A chunk copies four or eight real columns side by side,
 * so that each entry of the factors is read once for all of them.
 */
#define IN_SWEEP static inline __attribute__((always_inline)) TARGET

IN_SWEEP four_doubles NAME(times)(const double *values, index_t at, four_doubles x, int is_complex)
{
    if (!is_complex)
        return values[at] * x;
    return values[2 * at] * x + values[2 * at + 1] * (four_doubles){-x[1], x[0], -x[3], x[2]};
}

/* x = inv(L) x, by the columns of L. */
IN_SWEEP void NAME(forward)(const struct job *lower, four_doubles *x, const int width, const int is_complex)
{
    const int32_t *indptr = lower->indptr, *indices = lower->indices;
    const double *values = lower->values;
    for (index_t j = 0; j < lower->out.rows; j++) {
        const four_doubles known[2] = {x[j * width], x[j * width + width - 1]};
        for (index_t at = indptr[j], end = indptr[j + 1]; at < end; at++) {
            four_doubles *row = x + (index_t)indices[at] * width;
            for (int v = 0; v < width; v++)
                row[v] -= NAME(times)(values, at, known[v], is_complex);
        }
    }
}

/* x = inv(U) diag(small) x, by the rows of U. Two sums hide the latency of an addition. */
IN_SWEEP void NAME(backward)(const struct job *upper, four_doubles *x, const int width, const int is_complex)
{
    const int32_t *indptr = upper->indptr, *indices = upper->indices;
    const double *values = upper->values;
#define TERM(at) NAME(times)(values, at, x[(index_t)indices[at] * width + v], is_complex)
    for (index_t j = upper->out.rows - 1; j >= 0; j--) {
        four_doubles even[2] = {0}, odd[2] = {0};
        index_t at = indptr[j + 1] - 1;
        for (; at > indptr[j]; at -= 2)
            for (int v = 0; v < width; v++)
                even[v] += TERM(at), odd[v] += TERM(at - 1);
        for (int v = 0; v < width; v++) {
            if (at == indptr[j])
                even[v] += TERM(at);
            x[j * width + v] = NAME(times)(upper->small.data, j, x[j * width + v], is_complex) - (even[v] + odd[v]);
        }
    }
#undef TERM
}

IN_SWEEP void NAME(solve_columns)(const struct job *factors, index_t first, four_doubles *x, const int width)
{
    const struct block block = factors->out;
    const index_t count = MIN(4 * width, block.columns - first);
    double *own = (double *)block.data + first, *packed = (double *)x;
    for (index_t i = 0; i < block.rows; i++)
        for (int c = 0; c < 4 * width; c++)
            packed[4 * width * i + c] = c < count ? own[i * block.stride + c] : 0;
    if (factors->is_complex)
        NAME(forward)(factors, x, width, 1), NAME(backward)(factors + 1, x, width, 1);
    else
        NAME(forward)(factors, x, width, 0), NAME(backward)(factors + 1, x, width, 0);
    for (index_t i = 0; i < block.rows; i++)
        for (int c = 0; c < 4 * width; c++)
            if (c < count)
                own[i * block.stride + c] = packed[4 * width * i + c];
}

/* Both sweeps in place, for one contiguous real column. */
IN_SWEEP void NAME(solve_lone_column)(const struct job *lower, const struct job *upper)
{
    double *x = lower->out.data;
    const int32_t *indptr = lower->indptr, *indices = lower->indices;
    const double *values = lower->values, *scales = upper->small.data;
    for (index_t j = 0; j < lower->out.rows; j++) {
        const double known = x[j];
        _Pragma("GCC unroll 4")
        for (index_t at = indptr[j], end = indptr[j + 1]; at < end; at++)
            x[indices[at]] -= values[at] * known;
    }
    indptr = upper->indptr, indices = upper->indices, values = upper->values;
    for (index_t j = upper->out.rows - 1; j >= 0; j--) {
        double sum[4] = {0};
        index_t at = indptr[j + 1] - 1;
        for (; at >= indptr[j] + 3; at -= 4)
            for (int l = 0; l < 4; l++)
                sum[l] += values[at - l] * x[indices[at - l]];
        for (; at >= indptr[j]; at--)
            sum[3] += values[at] * x[indices[at]];
        x[j] = scales[j] * x[j] - (sum[0] + sum[1] + sum[2]) - sum[3];
    }
}

/* The argument is two jobs, for L and for U. A chunk takes `panel` columns at a time. */
static TARGET void NAME(substitute)(const void *argument, int chunk)
{
    const struct job *factors = argument, j = *factors;
    if (j.out.columns == 1 && j.out.stride == 1) {
        NAME(solve_lone_column)(factors, factors + 1);
        return;
    }
    four_doubles *x = scratch(&j, j.out.rows * j.panel * sizeof(double), 0);
    for (index_t first = chunk * j.panel; x && first < j.out.columns; first += j.chunks * j.panel) {
        if (MIN(j.panel, j.out.columns - first) <= 4)
            NAME(solve_columns)(factors, first, x, 1);
        else
            NAME(solve_columns)(factors, first, x, 2);
    }
    aligned_delete(x);
}

#undef IN_SWEEP
#undef NAME
