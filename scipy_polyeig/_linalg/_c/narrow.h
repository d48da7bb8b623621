/* Kernels for blocks of a few columns, included by kernels.h.
 *
 * A vector cannot span so few columns, so these run it along the rows of a contiguous block.
 */

/* out = matrix x, for contiguous real columns and short indices. Two sums hide an addition's latency. */
static TARGET void NAME(lone_product)(const void *argument, int chunk)
{
    const struct job *job = argument;
    const int32_t *indptr = job->indptr, *indices = job->indices;
    const REAL *values = job->values, *x = job->x.data;
    REAL *out = job->out.data;
    const index_t last = FIRST_ROW(job, chunk + 1);
    for (index_t i = FIRST_ROW(job, chunk), at = indptr[i]; i < last; i++) {
        const index_t end = indptr[i + 1];
        REAL even = 0, odd = 0;
        for (; at + 1 < end; at += 2)
            even += values[at] * x[indices[at]], odd += values[at + 1] * x[indices[at + 1]];
        if (at < end)
            even += values[at] * x[indices[at]], at++;
        out[i] = even + odd;
    }
}

/* Whole rows that fill whole vectors, and enough of those to hide an addition's latency. */
INLINE index_t NAME(period)(index_t columns)
{
    return 8 * columns * (columns < 8 ? 8 / columns : 1);
}

/* As `dots`, for contiguous blocks. */
static TARGET void NAME(flat_dots)(const void *argument, int chunk)
{
    const struct job *job = argument;
    const index_t q = job->x.columns, period = NAME(period)(q), last = FIRST_ROW(job, chunk + 1) * q;
    const REAL *x = job->x.data, *y = job->y.data;
    double sums[LONGEST_PERIOD];
    memset(sums, 0, period * sizeof(double));
    for (index_t i = FIRST_ROW(job, chunk) * q; i < last; i += period)
        for (index_t l = 0; l < MIN(period, last - i); l++)
            sums[l] += (double)x[i + l] * y[i + l];
    for (index_t row = 0; row < period; row += q)
        for (index_t c = 0; c < q; c++)
            job->sums[chunk * q + c] += sums[row + c];
}

#define FOUR(block, i) (*(NAME(four) *)((REAL *)(block) + (i)))
#define IN_DOUBLE(four) __builtin_convertvector(four, four_doubles)

/* out = gamma out + alpha x for one real column, and its dot products with y, r and small. */
static TARGET void NAME(update)(const void *argument, int chunk)
{
    const struct job *job = argument;
    const index_t last = FIRST_ROW(job, chunk + 1);
    const REAL alpha = job->alpha, gamma = job->gamma, *x = job->x.data;
    const REAL *others[] = {job->y.data, job->r.data, job->small.data};
    REAL *out = job->out.data;
    double *sums = job->sums + 3 * chunk;
    four_doubles sum[3][2] = {0};
    index_t i = FIRST_ROW(job, chunk);
    for (; i + 8 <= last; i += 8)
        for (int v = 0; v < 2; v++) {
            const NAME(four) value = gamma * FOUR(out, i + 4 * v) + alpha * FOUR(x, i + 4 * v);
            FOUR(out, i + 4 * v) = value;
            for (int c = 0; c < 3; c++)
                sum[c][v] += IN_DOUBLE(value) * IN_DOUBLE(FOUR(others[c], i + 4 * v));
        }
    for (; i < last; i++) {
        out[i] = gamma * out[i] + alpha * x[i];
        for (int c = 0; c < 3; c++)
            sums[c] += (double)out[i] * others[c][i];
    }
    for (int c = 0; c < 3; c++)
        for (int l = 0; l < 4; l++)
            sums[c] += sum[c][0][l] + sum[c][1][l];
}

/* out = alpha out, and then y += beta out, for one real column. */
static TARGET void NAME(scale_and_add)(const void *argument, int chunk)
{
    const struct job *job = argument;
    const index_t last = FIRST_ROW(job, chunk + 1);
    const REAL alpha = job->alpha, beta = job->beta;
    REAL *out = job->out.data, *y = job->y.data;
    for (index_t i = FIRST_ROW(job, chunk); i < last; i++)
        y[i] += beta * (out[i] *= alpha);
}

#undef FOUR
#undef IN_DOUBLE

/* As `rescale`, for an `out` of the same precision, and contiguous blocks or at most two columns. */
static TARGET void NAME(narrow_rescale)(const void *argument, int chunk)
{
    const struct job j = *(const struct job *)argument;
    const index_t first = FIRST_ROW(&j, chunk), last = FIRST_ROW(&j, chunk + 1), q = j.x.columns;
#define SCALE(type)                                                                                \
    {                                                                                              \
        const type factor = *(const type *)j.small.data;                                           \
        for (index_t i = first; i < last; i++) {                                                   \
            type value = factor * *(const type *)ROW(j.x, i), *out = (type *)ROW(j.out, i);        \
            if (j.gamma != 0)                                                                      \
                value += *out;                                                                     \
            *out = value;                                                                          \
        }                                                                                          \
    }
    if (is_contiguous(&j.x) && is_contiguous(&j.out)) {
        const index_t period = NAME(period)(q);
        REAL factors[LONGEST_PERIOD], *out = j.out.data;
        const REAL *x = j.x.data;
        for (index_t row = 0; row < period; row += q)
            for (index_t c = 0; c < q; c++)
                factors[row + c] = ROW(j.small, 0)[c];
        for (index_t i = first * q; i < last * q; i += period)
            for (index_t l = 0; l < MIN(period, last * q - i); l++)
                out[i + l] = factors[l] * x[i + l] + (j.gamma != 0 ? out[i + l] : 0);
    } else if (q == 1)
        SCALE(REAL)
    else
        SCALE(NAME(pair))
#undef SCALE
}
