/* Kernels on blocks that are stored by columns, included once per precision and instruction set.
 *
 * The includer defines REAL, NAME(x), TARGET and VECTOR_BYTES. Vectors run down the columns, so a
 * block of one column is as efficient as any. `x` has contiguous columns, except in `transfer`; the
 * other block may have any strides. A column of complex numbers is taken as a real one of twice the
 * length, and `parts` says which it is.
 */
#define PER_VECTOR ((index_t)(VECTOR_BYTES / sizeof(REAL)))
#define ENTRY(block, i, c) ((REAL *)(block).data + (i) * (block).stride + (c) * (block).column_stride)
#define IN_TILE static inline __attribute__((always_inline)) TARGET

typedef REAL NAME(run) __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(REAL)), may_alias));

/* to = factor from, or +=, for `rows` numbers at these strides. */
IN_TILE void NAME(move)(REAL *to, index_t to_step, const REAL *from, index_t from_step, index_t rows,
                        int parts, REAL factor, int add)
{
#define MOVE(count, to_step, from_step, parts)                                                     \
    for (index_t i = 0; i < (count); i++)                                                          \
        for (int l = 0; l < parts; l++)                                                            \
            to[i * to_step + l] = factor * from[i * from_step + l] + (add ? to[i * to_step + l] : 0);
    if (to_step == parts && from_step == parts)
        MOVE(rows * parts, 1, 1, 1)
    else if (parts == 1)
        MOVE(rows, to_step, from_step, 1)
    else
        MOVE(rows, to_step, from_step, 2)
#undef MOVE
}

/* out = x diag(small), or += if gamma, between any two layouts. */
static TARGET void NAME(transfer)(const void *argument, int chunk)
{
    const struct job j = *(const struct job *)argument;
    FOR_PANELS(&j, chunk, first, rows)
        for (index_t c = 0; c < j.x.columns; c++)
            NAME(move)(ENTRY(j.out, first, c), j.out.stride, ENTRY(j.x, first, c), j.x.stride, rows,
                       j.x.parts, *ENTRY(j.small, 0, c), j.gamma != 0);
}

IN_TILE double NAME(sum_of_lanes)(NAME(run) vector)
{
    typedef REAL four __attribute__((vector_size(4 * sizeof(REAL))));
    union { NAME(run) whole; four parts[PER_VECTOR / 4]; } view = {vector};
    four sum = view.parts[0];
    for (int part = 1; part < PER_VECTOR / 4; part++)
        sum += view.parts[part];
    return ((double)sum[0] + sum[2]) + ((double)sum[1] + sum[3]);
}

/* The dot products of up to four columns of x with `count` packed ones, added to `sums`. */
IN_TILE void NAME(dot_tile)(const REAL *x, index_t x_step, index_t columns, const REAL *packed,
                            index_t packed_step, index_t length, double *sums, index_t sums_step,
                            int is_first_sweep, const int count)
{
    const REAL *left[4];
    NAME(run) sum[4][4] = {0};
    for (int r = 0; r < 4; r++)
        left[r] = x + MIN(r, columns - 1) * x_step;
    index_t i = 0;
    for (; i + PER_VECTOR <= length; i += PER_VECTOR)
        for (int r = 0; r < 4; r++) {
            if (is_first_sweep)
                __builtin_prefetch(left[r] + 4 * x_step + i, 0, 2);
            for (int c = 0; c < count; c++)
                sum[r][c] += *(const NAME(run) *)(left[r] + i)
                             * *(const NAME(run) *)(packed + c * packed_step + i);
        }
    double totals[4][4];
    for (int r = 0; r < 4; r++)
        for (int c = 0; c < count; c++)
            totals[r][c] = NAME(sum_of_lanes)(sum[r][c]);
    for (int r = 0; r < MIN(columns, 4); r++)
        for (int c = 0; c < count; c++) {
            for (index_t rest = i; rest < length; rest++)
                totals[r][c] += (double)left[r][rest] * packed[c * packed_step + rest];
            sums[r * sums_step + c] += totals[r][c];
        }
}

/* sums[chunk] = x^H y. Im(x^H y) is the real dot product of x with -i y, so that is packed too. */
static TARGET void NAME(column_gram)(const void *argument, int chunk)
{
    const struct job j = *(const struct job *)argument;
    const int parts = j.x.parts;
    const index_t p = j.x.columns, q = j.y.columns * parts, step = j.panel * parts + PER_VECTOR;
    REAL *packed = scratch(&j, q * step * sizeof(REAL), 0);
    if (!packed)
        return;
    FOR_PANELS(&j, chunk, first, rows) {
        for (index_t c = 0; c < j.y.columns; c++) {
            REAL *own = packed + c * parts * step, *turned = own + step;
            NAME(move)(own, parts, ENTRY(j.y, first, c), j.y.stride, rows, parts, 1, 0);
            for (index_t i = 0; parts == 2 && i < 2 * rows; i += 2)
                turned[i] = own[i + 1], turned[i + 1] = -own[i];
        }
        for (index_t at = 0; at < p; at += 4) {
            for (index_t c = 0; c < q;) {
#define TILE(count)                                                                                \
    if (q - c >= count) {                                                                          \
        NAME(dot_tile)(ENTRY(j.x, first, at), j.x.column_stride, p - at, packed + c * step, step,  \
                       rows * parts, j.sums + (chunk * p + at) * q + c, q, c == 0, count);         \
        c += count;                                                                                \
        continue;                                                                                  \
    }
                TILE(VECTOR_BYTES / 32 + 2) TILE(2) TILE(1)
#undef TILE
            }
        }
    }
    aligned_delete(packed);
}

/* totals += x small, for `depth` columns of x and `count` of small, `tall` vectors at a time. */
IN_TILE void NAME(sum_tile)(const REAL *x, index_t x_step, index_t depth, const REAL *small,
                            index_t small_step, REAL *totals, index_t step, index_t length,
                            int is_first, int is_first_sweep, const int tall, const int count)
{
    index_t i = 0;
    for (; i + tall * PER_VECTOR <= length; i += tall * PER_VECTOR) {
        NAME(run) sum[4][4] = {0};
        for (int c = 0; c < count && !is_first; c++)
            for (int v = 0; v < tall; v++)
                sum[c][v] = ((NAME(run) *)(totals + c * step + i))[v];
        for (index_t k = 0; k < depth; k++)
            for (int v = 0; v < tall; v++) {
                if (is_first_sweep)
                    __builtin_prefetch(x + (k + SUMMED_COLUMNS) * x_step + i + v * PER_VECTOR, 0, 2);
                for (int c = 0; c < count; c++)
                    sum[c][v] += small[k * small_step + c] * ((const NAME(run) *)(x + k * x_step + i))[v];
            }
        for (int c = 0; c < count; c++)
            for (int v = 0; v < tall; v++)
                ((NAME(run) *)(totals + c * step + i))[v] = sum[c][v];
    }
    for (; i < length; i++)
        for (int c = 0; c < count; c++) {
            REAL sum = is_first ? 0 : totals[c * step + i];
            for (index_t k = 0; k < depth; k++)
                sum += small[k * small_step + c] * x[k * x_step + i];
            totals[c * step + i] = sum;
        }
}

/* out = x small, or += if gamma. A panel is finished before it is stored, so `out` may share its
 * rows with `x`. The real and imaginary parts of `small` are applied apart, and joined at the end. */
static TARGET void NAME(column_combine)(const void *argument, int chunk)
{
    const struct job j = *(const struct job *)argument;
    const int parts = j.x.parts;
    const index_t p = j.x.columns, q = j.out.columns * parts, step = j.panel * parts + PER_VECTOR;
    REAL *totals = scratch(&j, q * step * sizeof(REAL), p == 0);
    if (!totals)
        return;
    FOR_PANELS(&j, chunk, first, rows) {
        for (index_t at = 0; at < p; at += SUMMED_COLUMNS) {
            for (index_t c = 0; c < q;) {
#define TILE(tall, count)                                                                          \
    if (q - c >= count) {                                                                          \
        NAME(sum_tile)(ENTRY(j.x, first, at), j.x.column_stride, MIN(p - at, SUMMED_COLUMNS),      \
                       ENTRY(j.small, at, 0) + c, j.small.stride, totals + c * step, step,         \
                       rows * parts, at == 0, c == 0, tall, count);                                 \
        c += count;                                                                                \
        continue;                                                                                  \
    }
                TILE(VECTOR_BYTES / 16, 4) TILE(4, 2) TILE(4, 1)
#undef TILE
            }
        }
        for (index_t c = 0; c < j.out.columns; c++) {
            REAL *own = totals + c * parts * step, *imaginary = own + step;
            for (index_t i = 0; parts == 2 && i < 2 * rows; i += 2)
                own[i] -= imaginary[i + 1], own[i + 1] += imaginary[i];
            NAME(move)(ENTRY(j.out, first, c), j.out.stride, own, parts, rows, parts, 1, j.gamma != 0);
        }
    }
    aligned_delete(totals);
}

/* out = x y, for a real x with contiguous rows and one column y. */
static TARGET void NAME(row_dots)(const void *argument, int chunk)
{
    const struct job j = *(const struct job *)argument;
    FOR_PANELS(&j, chunk, first, rows) {
        double sums[4] = {0};
        NAME(dot_tile)(ENTRY(j.x, first, 0), j.x.stride, rows, j.y.data, 0, j.x.columns, sums, 1, 0, 1);
        for (index_t i = 0; i < rows; i++)
            *ENTRY(j.out, first + i, 0) = sums[i];
    }
}

/* sums[chunk] = the same for a symmetric x, of which only the upper triangle is read. Chunks take
 * turns at four rows, so that each gets the same share of it. */
static TARGET void NAME(symmetric_dots)(const void *argument, int chunk)
{
    const struct job j = *(const struct job *)argument;
    const index_t n = j.rows;
    const REAL *y = j.y.data;
    double *sums = j.sums + chunk * n;
    REAL *mirrored = scratch(&j, n * sizeof(REAL), 1);
    for (index_t first = 4 * chunk; mirrored && first < n; first += 4 * j.chunks) {
        const REAL *rows[4];
        REAL weights[4];
        NAME(run) sum[4] = {0};
        for (int r = 0; r < 4; r++)
            rows[r] = ENTRY(j.x, MIN(first + r, n - 1), 0), weights[r] = y[MIN(first + r, n - 1)];
        index_t c = first + 4;
        for (; c + PER_VECTOR <= n; c += PER_VECTOR) {
            NAME(run) total = *(NAME(run) *)(mirrored + c);
            for (int r = 0; r < 4; r++) {
                const NAME(run) entries = *(const NAME(run) *)(rows[r] + c);
                sum[r] += entries * *(const NAME(run) *)(y + c), total += weights[r] * entries;
            }
            *(NAME(run) *)(mirrored + c) = total;
        }
        for (int r = 0; r < MIN(4, n - first); r++) {
            double total = NAME(sum_of_lanes)(sum[r]);
            for (index_t at = first; at < MIN(first + 4, n); at++)
                total += (double)rows[r][at] * y[at];
            for (index_t at = c; at < n; at++)
                total += (double)rows[r][at] * y[at], mirrored[at] += weights[r] * rows[r][at];
            sums[first + r] += total;
        }
    }
    for (index_t i = 0; mirrored && i < n; i++)
        sums[i] += mirrored[i];
    aligned_delete(mirrored);
}

static const chunk_function NAME(column_kernels)[] = {
    [GRAM] = NAME(column_gram), [COMBINE] = NAME(column_combine), [RESCALE] = NAME(transfer),
    [ROW_DOTS] = NAME(row_dots), [SYMMETRIC_DOTS] = NAME(symmetric_dots),
};

#undef REAL
#undef NAME
