/* Kernels on tall row-major blocks, included once per precision and instruction set.
 *
 * The includer defines REAL, NAME(x) and TARGET. A complex block arrives as a real one of
 * twice the width; only the CSR step knows about complex numbers.
 */
#define LANES ((int)(32 / sizeof(REAL)))
#define ROW(block, i) ((REAL *)(block).data + (i) * (block).stride)
#define INLINE static inline __attribute__((always_inline)) TARGET
#define INLINE_AVX512 static inline __attribute__((always_inline)) AVX512
#define VECTOR_OF(lanes) \
    REAL __attribute__((vector_size((lanes) * sizeof(REAL)), aligned(sizeof(REAL)), may_alias))
#define PADDED(width) (((width) + LANES - 1) / LANES * LANES)

typedef VECTOR_OF(2 * LANES) NAME(double_wide);
typedef VECTOR_OF(LANES) NAME(wide);
typedef VECTOR_OF(LANES / 2) NAME(half);
typedef VECTOR_OF(2) NAME(pair);
typedef VECTOR_OF(4) NAME(four);

/* The CSR step on `count` vectors of each row, from column `at`, summed in registers. */
#define DEFINE_STEP_TILE(vector, INLINE)                                                           \
    INLINE void NAME(step_##vector)(const struct job *job, index_t first, index_t last,            \
                                    index_t at, const int count, const int long_indices,           \
                                    const int is_complex)                                          \
    {                                                                                              \
        typedef NAME(vector) V;                                                                    \
        const void *indptr = job->indptr, *indices = job->indices;                                 \
        const REAL *values = job->values, *x = ROW(job->x, 0) + at;                                \
        const REAL alpha = job->alpha, beta = job->beta, gamma = job->gamma;                       \
        const index_t stride = job->x.stride;                                                      \
        /* An absent term reads one row of zeros again and again, which spares a branch. */        \
        static const V zeros[4];                                                                   \
        const index_t y_step = job->y.stride, r_step = job->r.stride, out_step = job->out.stride;  \
        const index_t old_step = gamma != 0 ? out_step : 0;                                        \
        REAL *out = ROW(job->out, first) + at;                                                     \
        const REAL *old = gamma != 0 ? out : (const REAL *)zeros;                                  \
        const REAL *y = job->y.data ? ROW(job->y, first) + at : (const REAL *)zeros;               \
        const REAL *r = job->r.data ? ROW(job->r, first) + at : (const REAL *)zeros;               \
        const V *weights = job->r.data ? (const V *)(ROW(job->small, 0) + at) : zeros;             \
        index_t entry = INDEX(indptr, first, long_indices);                                        \
        for (index_t i = first; i < last; i++) {                                                   \
            V sum[4] = {0}, imaginary[4] = {0};                                                    \
            const index_t end = INDEX(indptr, i + 1, long_indices);                                \
            _Pragma("GCC unroll 4")                                                                \
            for (; entry < end; entry++) {                                                         \
                const V *row = (const V *)(x + INDEX(indices, entry, long_indices) * stride);      \
                for (int v = 0; v < count; v++) {                                                  \
                    sum[v] += values[entry << is_complex] * row[v];                                \
                    if (is_complex)                                                                \
                        imaginary[v] += values[2 * entry + 1] * row[v];                            \
                }                                                                                  \
            }                                                                                      \
            for (int v = 0; v < count; v++) {                                                      \
                if (is_complex)                                                                    \
                    sum[v] += NAME(times_i_##vector)(imaginary[v]);                                \
                ((V *)out)[v] = weights[v] * ((const V *)r)[v] + beta * ((const V *)y)[v]          \
                                + gamma * ((const V *)old)[v] + alpha * sum[v];                    \
            }                                                                                      \
            out += out_step, old += old_step, y += y_step, r += r_step;                            \
        }                                                                                          \
    }

#define DEFINE_TIMES_I(vector, INLINE)                                                             \
    INLINE NAME(vector) NAME(times_i_##vector)(NAME(vector) z)                                     \
    {                                                                                              \
        NAME(vector) swapped, signs;                                                               \
        for (unsigned l = 0; l < sizeof z / sizeof(REAL); l++) {                                   \
            swapped[l] = z[l ^ 1];                                                                 \
            signs[l] = l % 2 ? 1 : -1;                                                             \
        }                                                                                          \
        return swapped * signs;                                                                    \
    }

/* A lone column is always real; this only lets it share the tile's code. */
typedef REAL NAME(lone);
INLINE REAL NAME(times_i_lone)(REAL z) { return z; }

DEFINE_TIMES_I(wide, INLINE) DEFINE_TIMES_I(half, INLINE) DEFINE_TIMES_I(pair, INLINE)
DEFINE_STEP_TILE(wide, INLINE) DEFINE_STEP_TILE(half, INLINE)
DEFINE_STEP_TILE(pair, INLINE) DEFINE_STEP_TILE(lone, INLINE)

#ifdef AVX512
DEFINE_TIMES_I(double_wide, INLINE_AVX512) DEFINE_STEP_TILE(double_wide, INLINE_AVX512)

/* The columns that fill longer vectors, of a matrix with short indices. Returns how many. */
static AVX512 index_t NAME(step_avx512)(const struct job *job, index_t first, index_t last)
{
    index_t at = 0;
    for (index_t left; (left = (job->out.columns - at) / (2 * LANES)) > 0;
         at += MIN(left, 2) * 2 * LANES) {
        if (left >= 2 && job->is_complex)
            NAME(step_double_wide)(job, first, last, at, 2, 0, 1);
        else if (left >= 2)
            NAME(step_double_wide)(job, first, last, at, 2, 0, 0);
        else if (job->is_complex)
            NAME(step_double_wide)(job, first, last, at, 1, 0, 1);
        else
            NAME(step_double_wide)(job, first, last, at, 1, 0, 0);
    }
    return at;
}
#endif

INLINE void NAME(step_rows)(const struct job *job, index_t first, index_t last,
                            const int long_indices, const int is_complex)
{
    index_t at = 0;
#ifdef AVX512
    /* A ragged rest would cost a second pass over the matrix. */
    if (has_avx512 && !long_indices && job->out.columns % (2 * LANES) == 0)
        at = NAME(step_avx512)(job, first, last);
#endif
    for (index_t left; (left = job->out.columns - at) > 0;) {
#define TILE(vector, count)                                                                        \
    if (left >= count * (index_t)(sizeof(NAME(vector)) / sizeof(REAL))) {                          \
        NAME(step_##vector)(job, first, last, at, count, long_indices, is_complex);                \
        at += count * sizeof(NAME(vector)) / sizeof(REAL);                                         \
        continue;                                                                                  \
    }
        TILE(wide, 4) TILE(wide, 3) TILE(wide, 2) TILE(wide, 1)
        TILE(half, 1) TILE(pair, 1) TILE(lone, 1)
#undef TILE
    }
}

/* out = alpha (matrix x) + beta y + gamma out + r diag(small) */
static TARGET void NAME(step)(const void *argument, int chunk)
{
    const struct job *job = argument;
    FOR_PANELS(job, chunk, first, rows) {
        if (job->long_indices && job->is_complex)
            NAME(step_rows)(job, first, first + rows, 1, 1);
        else if (job->long_indices)
            NAME(step_rows)(job, first, first + rows, 1, 0);
        else if (job->is_complex)
            NAME(step_rows)(job, first, first + rows, 0, 1);
        else
            NAME(step_rows)(job, first, first + rows, 0, 0);
    }
}

/* As `step`, without a matrix. A flat block is taken as one long row, whose weights repeat. */
static TARGET void NAME(blend)(const void *argument, int chunk)
{
    const struct job j = *(const struct job *)argument;
    const index_t q = j.out.columns, first = FIRST_ROW(&j, chunk), last = FIRST_ROW(&j, chunk + 1);
    const int flat = is_flat(&j.out) && is_flat(&j.x) && is_flat(&j.y) && is_flat(&j.r);
    const index_t length = flat ? (last - first) * q : q, mask = flat ? LANES - 1 : -1;
    const REAL alpha = j.alpha, beta = j.beta, gamma = j.gamma;
    REAL repeated[LANES];
    for (int l = 0; flat && j.r.data && l < LANES; l++)
        repeated[l] = ROW(j.small, 0)[l % q];
    const REAL *weights = flat ? repeated : j.small.data;
#define BLEND(type)                                                                                \
    for (; c + (index_t)(sizeof(type) / sizeof(REAL)) <= length; c += sizeof(type) / sizeof(REAL)) { \
        type sum = alpha * *(const type *)(ROW(j.x, i) + c), *out = (type *)(ROW(j.out, i) + c);   \
        if (j.y.data)                                                                              \
            sum += beta * *(const type *)(ROW(j.y, i) + c);                                        \
        if (gamma != 0)                                                                            \
            sum += gamma * *out;                                                                   \
        if (j.r.data)                                                                              \
            sum += *(const type *)(weights + (c & mask)) * *(const type *)(ROW(j.r, i) + c);       \
        *out = sum;                                                                                \
    }
    for (index_t i = first; i < (flat ? first + 1 : last); i++) {
        index_t c = 0;
        BLEND(NAME(wide)) BLEND(REAL)
    }
#undef BLEND
}

#include "product.h"

/* Short rows: a call to memcpy would cost more than the copy. */
INLINE void NAME(copy_row)(REAL *to, const REAL *from, index_t columns, const int add)
{
    index_t c = 0;
    for (; c + LANES <= columns; c += LANES) {
        NAME(wide) *out = (NAME(wide) *)(to + c), value = *(const NAME(wide) *)(from + c);
        if (add)
            value += *out;
        *out = value;
    }
    for (int l = 0; l < LANES - 1; l++)
        if (c + l < columns)
            to[c + l] = add ? to[c + l] + from[c + l] : from[c + l];
}

/* Ask for a row some way ahead: hardware does not foresee part-rows of a wide array. */
INLINE void NAME(prefetch)(const struct block *block, index_t row)
{
    const index_t ahead = row + 24, line = 64 / sizeof(REAL);
    if (block->rows > 10000 && ahead < block->rows) { /* smaller blocks are in cache */
        for (index_t c = 0; c < block->columns; c += line)
            __builtin_prefetch(ROW(*block, ahead) + c);
        __builtin_prefetch(ROW(*block, ahead) + block->columns - 1);
    }
}

/* sums[chunk] = x^T y. Panels are added up in double precision. */
static TARGET void NAME(gram)(const void *argument, int chunk)
{
    const struct job *job = argument;
    const index_t p = job->x.columns, q = job->y.columns, width = PADDED(q);
    REAL *packed = scratch(job, (job->panel + p + TALLEST_TILE) * width * sizeof(REAL), 1);
    if (!packed)
        return;
    REAL *panel_sum = packed + job->panel * width;
    double *sums = job->sums + chunk * p * q;
    FOR_PANELS(job, chunk, first, rows) {
        for (index_t i = 0; i < rows; i++) {
            NAME(prefetch)(&job->x, first + i);
            NAME(prefetch)(&job->y, first + i);
            NAME(copy_row)(packed + i * width, ROW(job->y, first + i), q, 0);
        }
        NAME(product)((struct product){ROW(job->x, first), 1, job->x.stride, packed, panel_sum, p,
                                       width, rows});
        for (index_t i = 0; i < p; i++)
            for (index_t c = 0; c < q; c++)
                sums[i * q + c] += panel_sum[i * width + c];
    }
    aligned_delete(packed);
}

/* out = x small, or out += x small if gamma. A panel is finished before it is stored, so `out`
 * may share its rows with `x`. */
static TARGET void NAME(combine)(const void *argument, int chunk)
{
    const struct job *job = argument;
    const index_t p = job->x.columns, q = job->out.columns, width = PADDED(q);
    REAL *packed = scratch(job, (p + job->panel + TALLEST_TILE) * width * sizeof(REAL), 1);
    if (!packed)
        return;
    REAL *panel = packed + p * width;
    for (index_t i = 0; i < p; i++)
        NAME(copy_row)(packed + i * width, ROW(job->small, i), q, 0);
    FOR_PANELS(job, chunk, first, rows) {
        NAME(product)((struct product){ROW(job->x, first), job->x.stride, 1, packed, panel, rows,
                                       width, p});
        for (index_t i = 0; i < rows; i++) {
            if (job->gamma != 0)
                NAME(copy_row)(ROW(job->out, first + i), panel + i * width, q, 1);
            else
                NAME(copy_row)(ROW(job->out, first + i), panel + i * width, q, 0);
        }
    }
    aligned_delete(packed);
}

/* sums[chunk] = the dot products of matching columns, in double precision. */
static TARGET void NAME(dots)(const void *argument, int chunk)
{
    const struct job j = *(const struct job *)argument;
    double *sums = j.sums + chunk * j.x.columns;
    FOR_PANELS(&j, chunk, first, rows) {
        index_t c = 0;
        for (; c + 4 <= j.x.columns; c += 4) {
            four_doubles sum = {0};
            for (index_t i = first; i < first + rows; i++)
                sum += __builtin_convertvector(*(const NAME(four) *)(ROW(j.x, i) + c), four_doubles)
                       * __builtin_convertvector(*(const NAME(four) *)(ROW(j.y, i) + c), four_doubles);
            *(four_doubles *)(sums + c) += sum;
        }
        for (; c < j.x.columns; c++) {
            double sum = 0;
            for (index_t i = first; i < first + rows; i++)
                sum += (double)ROW(j.x, i)[c] * ROW(j.y, i)[c];
            sums[c] += sum;
        }
    }
}

/* out = x diag(small), or += if gamma. `out` may have the other precision. */
static TARGET void NAME(rescale)(const void *argument, int chunk)
{
    const struct job j = *(const struct job *)argument;
    const REAL *factors = j.small.data;
#define STORE(type, operator)                                                                      \
    for (index_t i = first; i < first + rows; i++) {                                               \
        const REAL *x = ROW(j.x, i);                                                               \
        type *out = (type *)j.out.data + i * j.out.stride;                                         \
        index_t c = 0;                                                                             \
        NAME(prefetch)(&j.x, i);                                                                   \
        for (; c + 4 <= j.x.columns; c += 4)                                                       \
            *(four_##type##s *)(out + c) operator __builtin_convertvector(                         \
                *(const NAME(four) *)(x + c) * *(const NAME(four) *)(factors + c), four_##type##s); \
        for (int l = 0; l < 3 && c < j.x.columns; l++, c++)                                        \
            out[c] operator x[c] * factors[c];                                                     \
    }
    FOR_PANELS(&j, chunk, first, rows) {
        if (j.out.is_double && j.gamma != 0)
            STORE(double, +=)
        else if (j.out.is_double)
            STORE(double, =)
        else if (j.gamma != 0)
            STORE(float, +=)
        else
            STORE(float, =)
    }
#undef STORE
}

#include "narrow.h"

static const chunk_function NAME(kernels)[][2] = {
    [STEP] = {NAME(step), NAME(lone_product)},
    [BLEND] = {NAME(blend)},
    [GRAM] = {NAME(gram)},
    [COMBINE] = {NAME(combine)},
    [DOTS] = {NAME(dots), NAME(flat_dots)},
    [RESCALE] = {NAME(rescale), NAME(narrow_rescale)},
    [UPDATE] = {NAME(update)},
    [SCALE_AND_ADD] = {NAME(scale_and_add)},
};

#include "columns.h"
