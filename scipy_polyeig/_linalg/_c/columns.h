/* Kernels on blocks that are stored by columns, included once per precision and instruction set.
 *
 * The includer defines REAL, NAME(x), TARGET and VECTOR_BYTES. Vectors run down the columns, so a
 * block of one column is as efficient as any. `x` has contiguous columns, except in `transfer`; the
 * other block may have any strides. A column of complex numbers is taken as a real one of twice the
 * length, and `parts` says which it is. A stack of blocks, such as a basis and its images, is served
 * in one pass.
 */
#define PER_VECTOR ((index_t)(VECTOR_BYTES / sizeof(REAL)))
#define ENTRY(block, i, c) ((REAL *)(block).data + (i) * (block).stride + (c) * (block).column_stride)
#define IN_TILE static inline __attribute__((always_inline)) TARGET

typedef REAL NAME(run) __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(REAL)), may_alias));

/* to = from diag(factors), or +=, for `count` columns side by side. */
IN_TILE void NAME(move_tile)(const struct block *to, const struct block *from, index_t first,
                             const REAL *factors, const int count, const int parts, const int add)
{
    REAL *restrict out = ENTRY(*to, 0, first), own[4];
    const REAL *restrict in = ENTRY(*from, 0, first);
    const index_t out_step = to->column_stride, in_step = from->column_stride;
    for (int c = 0; c < count; c++)
        own[c] = factors ? factors[first + c] : 1;
    for (index_t i = 0, rows = from->rows, out_row = to->stride, in_row = from->stride; i < rows;
         i++, out += out_row, in += in_row)
        for (int c = 0; c < count; c++)
            for (int l = 0; l < parts; l++)
                out[c * out_step + l] = own[c] * in[c * in_step + l] + (add ? out[c * out_step + l] : 0);
}

/* The same for all columns of a panel, between any two layouts. Absent factors are ones. */
static TARGET void NAME(move)(struct block to, struct block from, const REAL *factors, int add)
{
    const int parts = from.parts;
    index_t c = 0;
    for (; to.stride == parts && from.stride == parts && c < from.columns; c++) {
        REAL *out = ENTRY(to, 0, c), factor = factors ? factors[c] : 1;
        const REAL *in = ENTRY(from, 0, c);
        for (index_t i = 0; i < from.rows * parts; i++)
            out[i] = factor * in[i] + (add ? out[i] : 0);
    }
#define TILES(count, parts, add)                                                                   \
    for (; c + count <= from.columns; c += count)                                                  \
        NAME(move_tile)(&to, &from, c, factors, count, parts, add);
#define ALL(parts, add) { TILES(4, parts, add) TILES(2, parts, add) TILES(1, parts, add) }
    if (add && parts == 1)
        ALL(1, 1)
    else if (add)
        ALL(2, 1)
    else if (parts == 1)
        ALL(1, 0)
    else
        ALL(2, 0)
#undef ALL
#undef TILES
}

/* So many rows of a block's term, from the `first`. */
IN_TILE struct block NAME(panel)(struct block block, index_t term, index_t first, index_t rows)
{
    block.data = ENTRY(block, first, 0) + term * block.term_stride, block.rows = rows;
    return block;
}

/* Contiguous columns in `memory`, a `step` apart, with the shape of another panel. */
IN_TILE struct block NAME(packed)(struct block like, REAL *memory, index_t step)
{
    like.data = memory, like.stride = like.parts, like.column_stride = step;
    return like;
}

/* out = x diag(small), or += if gamma. */
static TARGET void NAME(transfer)(const void *argument, int chunk)
{
    const struct job j = *(const struct job *)argument;
    FOR_PANELS(&j, chunk, first, rows)
        NAME(move)(NAME(panel)(j.out, 0, first, rows), NAME(panel)(j.x, 0, first, rows), j.small.data,
                   j.gamma != 0);
}

IN_TILE four_doubles NAME(folded)(NAME(run) vector)
{
    typedef REAL four __attribute__((vector_size(4 * sizeof(REAL))));
    union { NAME(run) whole; four parts[PER_VECTOR / 4]; } view = {vector};
    four sum = view.parts[0];
    for (int part = 1; part < PER_VECTOR / 4; part++)
        sum += view.parts[part];
    return (four_doubles){sum[0], sum[1], sum[2], sum[3]};
}

/* Four at a time, which share the shuffles. */
IN_TILE four_doubles NAME(sums_of_lanes)(NAME(run) first, NAME(run) second, NAME(run) third, NAME(run) last)
{
    const four_doubles a = NAME(folded)(first), b = NAME(folded)(second);
    const four_doubles c = NAME(folded)(third), d = NAME(folded)(last);
    const four_doubles ab = (four_doubles){a[0], b[0], a[2], b[2]} + (four_doubles){a[1], b[1], a[3], b[3]};
    const four_doubles cd = (four_doubles){c[0], d[0], c[2], d[2]} + (four_doubles){c[1], d[1], c[3], d[3]};
    return (four_doubles){ab[0], ab[1], cd[0], cd[1]} + (four_doubles){ab[2], ab[3], cd[2], cd[3]};
}

/* The dot products of up to four columns of x with `count` packed ones, added to `sums`. Those that
 * come next lie so far `ahead`. */
IN_TILE void NAME(dot_tile)(const REAL *x, index_t x_step, index_t columns, const REAL *packed,
                            index_t packed_step, index_t length, double *sums, index_t sums_step,
                            index_t ahead, const int count)
{
    const REAL *left[4];
    NAME(run) sum[4][WIDEST_TILE] = {0};
    for (int r = 0; r < 4; r++)
        left[r] = x + MIN(r, columns - 1) * x_step;
    index_t i = 0;
    for (; i + PER_VECTOR <= length; i += PER_VECTOR)
        for (int r = 0; r < 4; r++) {
            __builtin_prefetch(left[r] + ahead + i, 0, 2);
            for (int c = 0; c < count; c++)
                sum[r][c] += *(const NAME(run) *)(left[r] + i)
                             * *(const NAME(run) *)(packed + c * packed_step + i);
        }
    four_doubles totals[WIDEST_TILE];
    for (int c = 0; c < count; c++)
        totals[c] = NAME(sums_of_lanes)(sum[0][c], sum[1][c], sum[2][c], sum[3][c]);
    for (; i < length; i++)
        for (int c = 0; c < count; c++)
            totals[c] += (four_doubles){left[0][i], left[1][i], left[2][i], left[3][i]}
                         * (double)packed[c * packed_step + i];
    for (int r = 0; r < 4; r++)
        for (int c = 0; r < columns && c < count; c++)
            sums[r * sums_step + c] += totals[c][r];
}

/* sums[chunk] = x^H y, with the terms of y side by side. Im(x^H y) is the real dot product of x with
 * -i y, so that is packed too. */
static TARGET void NAME(column_gram)(const void *argument, int chunk)
{
    const struct job j = *(const struct job *)argument;
    const int parts = j.x.parts;
    const index_t p = j.x.columns, q = j.out.columns * parts, step = j.panel * parts + PER_VECTOR;
    REAL *packed = scratch(&j, q * step * sizeof(REAL), 0);
    if (!packed)
        return;
    FOR_PANELS(&j, chunk, first, rows) {
        for (index_t term = 0; term < j.y.terms; term++) {
            const struct block y = NAME(panel)(j.y, term, first, rows);
            NAME(move)(NAME(packed)(y, packed + term * y.columns * parts * step, parts * step), y, NULL, 0);
        }
        for (index_t c = 0; parts == 2 && c < q; c += 2) {
            REAL *own = packed + c * step, *turned = own + step;
            for (index_t i = 0; i < 2 * rows; i += 2)
                turned[i] = own[i + 1], turned[i + 1] = -own[i];
        }
        for (index_t at = 0; at < p; at += 4) {
            const index_t ahead = at + 4 < p ? 4 * j.x.column_stride : rows * parts - at * j.x.column_stride;
            for (index_t c = 0; c < q;) {
#define TILE(count)                                                                                \
    if (q - c >= count) {                                                                          \
        NAME(dot_tile)(ENTRY(j.x, first, at), j.x.column_stride, p - at, packed + c * step, step,  \
                       rows * parts, j.sums + (chunk * p + at) * q + c, q, ahead, count);          \
        c += count;                                                                                \
        continue;                                                                                  \
    }
                TILE(WIDEST_TILE * VECTOR_BYTES / 64) TILE(3) TILE(2) TILE(1)
#undef TILE
            }
        }
    }
    aligned_delete(packed);
}

/* totals += x small, for `depth` columns of x and `count` of small, `tall` vectors at a time. */
IN_TILE void NAME(sum_tile)(const REAL *x, index_t x_step, index_t depth, const REAL *small,
                            index_t small_step, REAL *totals, index_t step, index_t length,
                            index_t ahead, const int tall, const int count)
{
    index_t i = 0;
    for (; i + tall * PER_VECTOR <= length; i += tall * PER_VECTOR) {
        NAME(run) sum[WIDEST_TILE][4];
        for (int c = 0; c < count; c++)
            for (int v = 0; v < tall; v++)
                sum[c][v] = ((NAME(run) *)(totals + c * step + i))[v];
        for (index_t k = 0; k < depth; k++)
            for (int v = 0; v < tall; v++) {
                __builtin_prefetch(x + ahead + k * x_step + i + v * PER_VECTOR, 0, 2);
                for (int c = 0; c < count; c++)
                    sum[c][v] += small[k * small_step + c] * ((const NAME(run) *)(x + k * x_step + i))[v];
            }
        for (int c = 0; c < count; c++)
            for (int v = 0; v < tall; v++)
                ((NAME(run) *)(totals + c * step + i))[v] = sum[c][v];
    }
#define REST(type)                                                                                 \
    for (const index_t lanes = sizeof(type) / sizeof(REAL); i + lanes <= length; i += lanes)       \
        for (int c = 0; c < count; c++) {                                                          \
            type sum = *(type *)(totals + c * step + i);                                           \
            for (index_t k = 0; k < depth; k++)                                                    \
                sum += small[k * small_step + c] * *(const type *)(x + k * x_step + i);            \
            *(type *)(totals + c * step + i) = sum;                                                \
        }
    REST(NAME(run)) REST(REAL)
#undef REST
}

IN_TILE int NAME(are_zeros)(const REAL *numbers, const int count)
{
    for (int c = 0; c < count; c++)
        if (numbers[c] != 0)
            return 0;
    return 1;
}

/* totals += x small, for a panel whose successor begins at the offset `next`. Zeros above and below a
 * band of `small` cost nothing. */
IN_TILE void NAME(add_term)(REAL *totals, index_t step, struct block x, index_t next, const REAL *small,
                            index_t q)
{
    const index_t depth = SUMMED_COLUMNS * (q > 4 ? 2 : 1), length = x.rows * x.parts;
    for (index_t at = 0; at < x.columns; at += depth) {
        const index_t ahead = at + depth < x.columns ? depth * x.column_stride : next - at * x.column_stride;
        for (index_t c = 0; c < q;) {
            index_t top = at, end = MIN(at + depth, x.columns);
#define TILE(tall, count)                                                                          \
    if (q - c >= count) {                                                                          \
        while (top < end && NAME(are_zeros)(small + top * q + c, count))                           \
            top++;                                                                                 \
        while (top < end && NAME(are_zeros)(small + (end - 1) * q + c, count))                     \
            end--;                                                                                 \
        if (top < end)                                                                             \
            NAME(sum_tile)(ENTRY(x, 0, top), x.column_stride, end - top, small + top * q + c, q,   \
                           totals + c * step, step, length, ahead, tall, count);                   \
        c += count;                                                                                \
        continue;                                                                                  \
    }
            TILE(VECTOR_BYTES / 16, WIDEST_TILE) TILE(VECTOR_BYTES / 16, 4) TILE(VECTOR_BYTES / 16, 3)
            TILE(4, 2) TILE(4, 1)
#undef TILE
        }
    }
}

/* In double precision. */
IN_TILE double NAME(dot)(const REAL *x, const REAL *y, index_t length)
{
    double sums[32] = {0};
    index_t i = 0;
    for (; i + 32 <= length; i += 32)
        for (int l = 0; l < 32; l++)
            sums[l] += (double)x[i + l] * y[i + l];
    for (int half = 16; half; half /= 2)
        for (int l = 0; l < half; l++)
            sums[l] += sums[l + half];
    for (; i < length; i++)
        sums[0] += (double)x[i] * y[i];
    return sums[0];
}

/* out = x, for contiguous columns of `out`. sums[chunk] = their squared norms, and then their real dot
 * products with those of y, if there is one. */
static TARGET void NAME(measured_copy)(const void *argument, int chunk)
{
    const struct job j = *(const struct job *)argument;
    const index_t q = j.out.columns, parts = j.out.parts, step = j.panel * parts + PER_VECTOR;
    const int packs = j.y.data && j.y.stride != parts;
    REAL *packed = scratch(&j, packs * q * step * sizeof(REAL), 0);
    if (!packed)
        return;
    FOR_PANELS(&j, chunk, first, rows) {
        const struct block out = NAME(panel)(j.out, 0, first, rows);
        struct block y = j.y.data ? NAME(panel)(j.y, 0, first, rows) : j.y;
        NAME(move)(out, NAME(panel)(j.x, 0, first, rows), NULL, 0);
        if (packs)
            NAME(move)(NAME(packed)(y, packed, step), y, NULL, 0), y = NAME(packed)(y, packed, step);
        for (index_t c = 0; c < q; c++) {
            const REAL *own = ENTRY(out, 0, c);
            j.sums[2 * chunk * q + c] += NAME(dot)(own, own, rows * parts);
            if (y.data)
                j.sums[(2 * chunk + 1) * q + c] += NAME(dot)(own, ENTRY(y, 0, c), rows * parts);
        }
    }
    aligned_delete(packed);
}

/* out = x small, summed over the terms, or += if gamma; sums[chunk] = its squared norms. Either may be
 * absent. A panel is finished before it is stored, so `out` may share its rows with `x`. The real and
 * imaginary parts of `small` are applied apart, and joined at the end. */
static TARGET void NAME(column_combine)(const void *argument, int chunk)
{
    const struct job j = *(const struct job *)argument;
    const int parts = j.x.parts;
    const index_t q = j.out.columns * parts, step = j.panel * parts + PER_VECTOR;
    REAL *totals = scratch(&j, q * step * sizeof(REAL), 0);
    if (!totals)
        return;
    FOR_PANELS(&j, chunk, first, rows) {
        memset(totals, 0, q * step * sizeof(REAL));
        for (index_t term = 0; term < j.x.terms; term++) {
            const index_t next = term + 1 < j.x.terms ? j.x.term_stride : rows * parts - term * j.x.term_stride;
            NAME(add_term)(totals, step, NAME(panel)(j.x, term, first, rows), next,
                           NAME(panel)(j.small, term, 0, 0).data, q);
        }
        for (index_t c = 0; c < j.out.columns; c++) {
            REAL *own = totals + c * parts * step, *imaginary = own + step;
            for (index_t i = 0; parts == 2 && i < 2 * rows; i += 2)
                own[i] -= imaginary[i + 1], own[i + 1] += imaginary[i];
            if (j.sums)
                j.sums[chunk * j.out.columns + c] += NAME(dot)(own, own, rows * parts);
        }
        if (j.out.data) {
            const struct block out = NAME(panel)(j.out, 0, first, rows);
            NAME(move)(out, NAME(packed)(out, totals, parts * step), NULL, j.gamma != 0);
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
        NAME(dot_tile)(ENTRY(j.x, first, 0), j.x.stride, rows, j.y.data, 0, j.x.columns, sums, 1,
                       4 * j.x.stride, 1);
        for (index_t i = 0; i < rows; i++)
            *ENTRY(j.out, first + i, 0) = sums[i];
    }
}

/* sums[chunk] = the same for a symmetric x, of which only the upper triangle is read, in whole vectors
 * from the diagonal on. Chunks take turns at a few rows, so that each gets the same share of it. */
static TARGET void NAME(symmetric_dots)(const void *argument, int chunk)
{
    enum { HEIGHT = VECTOR_BYTES / 8 };
    const struct job j = *(const struct job *)argument;
    const index_t n = j.rows, whole = n / PER_VECTOR * PER_VECTOR, ahead = HEIGHT * j.chunks * j.x.stride;
    const REAL *y = j.y.data;
    double *sums = j.sums + chunk * n;
    REAL *mirrored = scratch(&j, n * sizeof(REAL), 1);
    NAME(run) is_rest;
    for (int l = 0; l < PER_VECTOR; l++)
        is_rest[l] = n - PER_VECTOR + l >= whole;
    for (index_t first = HEIGHT * chunk; mirrored && first < n; first += HEIGHT * j.chunks) {
        const REAL *rows[HEIGHT];
        REAL weights[HEIGHT];
        NAME(run) sum[HEIGHT] = {0};
        for (int r = 0; r < HEIGHT; r++)
            rows[r] = ENTRY(j.x, MIN(first + r, n - 1), 0), weights[r] = y[MIN(first + r, n - 1)];
        const index_t diagonal = first / PER_VECTOR * PER_VECTOR;
        for (int r = 0; diagonal < whole && r < HEIGHT; r++)
            sum[r] = *(const NAME(run) *)(rows[r] + diagonal) * *(const NAME(run) *)(y + diagonal);
        for (index_t c = diagonal + PER_VECTOR; c < whole; c += PER_VECTOR) {
            NAME(run) total = *(NAME(run) *)(mirrored + c);
            for (int r = 0; r < HEIGHT; r++) {
                const NAME(run) entries = *(const NAME(run) *)(rows[r] + c);
                __builtin_prefetch(rows[r] + c + ahead, 0, 2);
                sum[r] += entries * *(const NAME(run) *)(y + c), total += weights[r] * entries;
            }
            *(NAME(run) *)(mirrored + c) = total;
        }
        if (n >= PER_VECTOR) { /* the last vector overlaps the one before, whose lanes count as zeros */
            NAME(run) total = {0};
            for (int r = 0; r < HEIGHT; r++) {
                const NAME(run) entries = is_rest * *(const NAME(run) *)(rows[r] + n - PER_VECTOR);
                sum[r] += entries * *(const NAME(run) *)(y + n - PER_VECTOR), total += weights[r] * entries;
            }
            if (first < whole)
                *(NAME(run) *)(mirrored + n - PER_VECTOR) += total;
        }
        double totals[HEIGHT];
        for (int r = 0; r < HEIGHT; r += 4)
            *(four_doubles *)(totals + r) = NAME(sums_of_lanes)(sum[r], sum[r + 1], sum[r + 2], sum[r + 3]);
        for (int r = 0; r < MIN(HEIGHT, n - first); r++) {
            for (index_t at = 0; !whole && at < n; at++)
                totals[r] += (double)rows[r][at] * y[at];
            sums[first + r] += totals[r];
        }
    }
    for (index_t i = 0; mirrored && i < n; i++)
        sums[i] += mirrored[i];
    aligned_delete(mirrored);
}

static const chunk_function NAME(column_kernels)[] = {
    [GRAM] = NAME(column_gram), [COMBINE] = NAME(column_combine), [RESCALE] = NAME(transfer),
    [ROW_DOTS] = NAME(row_dots), [SYMMETRIC_DOTS] = NAME(symmetric_dots), [DOTS] = NAME(measured_copy),
};

#undef REAL
#undef NAME
