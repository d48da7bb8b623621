/* Kernels for blocks of a column or two, included by kernels.h.
 *
 * A vector cannot span so few columns. These run it along the wide operand instead, or along the
 * rows of a contiguous block. The last vector of a ragged row overlaps the one before it.
 */

/* sums += x^T y, for `count` vectors of x from column `at`, and `q` columns of y from `from`. */
INLINE void NAME(gram_tile)(const struct job *job, double *sums, index_t first, index_t rows,
                            index_t at, index_t from, const int count, const int q)
{
    const index_t p = job->x.columns, x_step = job->x.stride, y_step = job->y.stride;
    const REAL *x = ROW(job->x, first), *y = ROW(job->y, first) + from;
    NAME(wide) sum[4][4] = {0};
    index_t starts[4];
    for (int v = 0; v < count; v++)
        starts[v] = MIN(at + v * LANES, p - LANES);
    for (index_t i = 0; i < rows; i++, x += x_step, y += y_step) {
        for (int v = 0; v < count; v++) {
            if (v % 2 == 0)
                __builtin_prefetch(x + starts[v] + NARROW_PANEL * x_step);
            for (int c = 0; c < q; c++)
                sum[c][v] += y[c] * *(const NAME(wide) *)(x + starts[v]);
        }
    }
    for (int v = 0; v < count; v++) {
        for (int c = 0; c < q; c++) {
            REAL lanes[LANES];
            *(NAME(wide) *)lanes = sum[c][v];
            for (index_t j = at + v * LANES; j < starts[v] + LANES; j++)
                sums[j * job->y.columns + from + c] += lanes[j - starts[v]];
        }
    }
}

/* As `gram`, for an x of at least one vector. */
static TARGET void NAME(narrow_gram)(const void *argument, int chunk)
{
    const struct job *job = argument;
    const index_t p = job->x.columns, q = job->y.columns;
    double *sums = job->sums + chunk * p * q;
    FOR_PANELS(job, chunk, first, rows) {
        for (index_t from = 0; from < q;) {
#define SWEEP(count, columns)                                                                      \
    if (q - from >= columns) {                                                                     \
        for (index_t at = 0; at < p; at += count * LANES)                                          \
            NAME(gram_tile)(job, sums, first, rows, at, from, count, columns);                     \
        from += columns;                                                                           \
        continue;                                                                                  \
    }
            SWEEP(3, 4) SWEEP(4, 2) SWEEP(4, 1)
#undef SWEEP
        }
    }
}

INLINE REAL NAME(sum_of_lanes)(NAME(wide) vector)
{
    NAME(half) halves[2];
    memcpy(halves, &vector, sizeof vector);
    NAME(half) sum = halves[0] + halves[1];
    return LANES == 4 ? sum[0] + sum[1] : (sum[0] + sum[LANES / 4]) + (sum[1] + sum[LANES / 2 - 1]);
}

/* `packed` holds the `q` columns of small as padded rows, with zeros where vectors overlap. */
INLINE void NAME(combine_rows)(const struct job *job, const REAL *packed, index_t first,
                               index_t last, const int q)
{
    const index_t p = job->x.columns, width = PADDED(p), step = job->x.stride;
    const index_t ahead = MIN(NARROW_PANEL * step, 1024); /* a long row looks along itself */
    for (index_t i = first; i < last; i += 4) {
        NAME(wide) sum[4][2] = {0};
        const REAL *x[4];
        for (int r = 0; r < 4; r++)
            x[r] = ROW(job->x, MIN(i + r, last - 1));
        for (index_t at = 0; at < width; at += LANES) {
            const index_t start = MIN(at, p - LANES);
            for (int r = 0; r < 4; r++) {
                __builtin_prefetch(x[r] + start + ahead);
                for (int c = 0; c < q; c++)
                    sum[r][c] += *(const NAME(wide) *)(x[r] + start)
                                 * *(const NAME(wide) *)(packed + c * width + at);
            }
        }
        for (int r = 0; r < 4; r++) {
            REAL *out = ROW(job->out, i + r);
            for (int c = 0; c < q && i + r < last; c++)
                out[c] = NAME(sum_of_lanes)(sum[r][c]) + (job->gamma != 0 ? out[c] : 0);
        }
    }
}

/* As `combine`, for an x of at least one vector and an `out` of one or two columns. */
static TARGET void NAME(narrow_combine)(const void *argument, int chunk)
{
    const struct job j = *(const struct job *)argument;
    const index_t p = j.x.columns, q = j.out.columns, width = PADDED(p), whole = p / LANES * LANES;
    REAL *packed = scratch(&j, q * width * sizeof(REAL));
    if (!packed)
        return;
    for (index_t i = 0; i < p; i++)
        for (index_t c = 0; c < q; c++)
            packed[c * width + i + (i < whole ? 0 : width - p)] = ROW(j.small, i)[c];
    const index_t first = FIRST_ROW(&j, chunk), last = FIRST_ROW(&j, chunk + 1);
    if (q == 1)
        NAME(combine_rows)(&j, packed, first, last, 1);
    else
        NAME(combine_rows)(&j, packed, first, last, 2);
    free(packed);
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
    if (j.x.columns == 1)
        SCALE(REAL)
    else
        SCALE(NAME(pair))
#undef SCALE
}
