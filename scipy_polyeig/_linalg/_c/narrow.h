/* Kernels for blocks of a column or two, included by kernels.h.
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

/* As `dots`, for contiguous blocks whose width divides 4. */
static TARGET void NAME(flat_dots)(const void *argument, int chunk)
{
    const struct job *job = argument;
    const index_t q = job->x.columns, last = FIRST_ROW(job, chunk + 1) * q;
    const REAL *x = job->x.data, *y = job->y.data;
    double *sums = job->sums + chunk * q;
    four_doubles sum[4] = {0};
    index_t i = FIRST_ROW(job, chunk) * q;
    for (; i + 16 <= last; i += 16)
        for (int v = 0; v < 4; v++)
            sum[v] += __builtin_convertvector(((const NAME(four) *)(x + i))[v], four_doubles)
                      * __builtin_convertvector(((const NAME(four) *)(y + i))[v], four_doubles);
    for (; i < last; i++)
        sums[i % q] += (double)x[i] * y[i];
    for (int l = 0; l < 4; l++)
        sums[l % q] += (sum[0][l] + sum[1][l]) + (sum[2][l] + sum[3][l]);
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

/* As `rescale`, for one or two columns and an `out` of the same precision. */
static TARGET void NAME(narrow_rescale)(const void *argument, int chunk)
{
    const struct job j = *(const struct job *)argument;
    const index_t first = FIRST_ROW(&j, chunk), last = FIRST_ROW(&j, chunk + 1);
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
    if (is_flat(&j.x) && is_flat(&j.out) && j.x.columns == 1 && j.gamma == 0) {
        const REAL factor = *(const REAL *)j.small.data, *x = j.x.data;
        for (index_t i = first; i < last; i++)
            ((REAL *)j.out.data)[i] = factor * x[i];
    } else if (j.x.columns == 1)
        SCALE(REAL)
    else
        SCALE(NAME(pair))
#undef SCALE
}
