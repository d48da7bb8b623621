/* The small matrix product inside the dense kernels, included by kernels.h. */

/* Some columns of c = a b, in tiles of `height` rows by `count` vectors that are summed in
 * registers. Rows beyond the last repeat it. */
#define DEFINE_TILES(vector, INLINE)                                                               \
    INLINE void NAME(tiles_##vector)(const struct product *p, index_t at, const int height,        \
                                     const int count)                                              \
    {                                                                                              \
        typedef NAME(vector) V;                                                                    \
        const index_t step = p->a_step, width = p->width, depth = p->depth;                        \
        /* The first sweep over short rows asks for those to come, as `prefetch` does. */          \
        const index_t ahead = at == 0 && step == 1 && depth < 512 ? 24 * p->a_row : 0;             \
        const REAL *b = (const REAL *)p->b + at;                                                   \
        for (index_t first = 0; first < p->rows; first += height) {                                \
            const REAL *a[TALLEST_TILE];                                                           \
            V sum[TALLEST_TILE][3] = {0};                                                          \
            for (int i = 0; i < height; i++)                                                       \
                a[i] = (const REAL *)p->a + MIN(first + i, p->rows - 1) * p->a_row;                \
            for (index_t k = 0; ahead && k < depth; k += 64 / sizeof(REAL))                        \
                for (int i = 0; i < height; i++)                                                   \
                    __builtin_prefetch(a[i] + ahead + k);                                          \
            for (index_t k = 0; k < depth; k++)                                                    \
                for (int i = 0; i < height; i++)                                                   \
                    for (int v = 0; v < count; v++)                                                \
                        sum[i][v] += a[i][k * step] * ((const V *)(b + k * width))[v];             \
            for (int i = 0; i < height; i++)                                                       \
                for (int v = 0; v < count; v++)                                                    \
                    ((V *)((REAL *)p->c + (first + i) * width + at))[v] = sum[i][v];               \
        }                                                                                          \
    }

DEFINE_TILES(wide, INLINE)

#ifdef AVX512
DEFINE_TILES(double_wide, INLINE_AVX512)

/* Each sum is taken in the same order as with shorter vectors. Returns the columns done. */
static AVX512 index_t NAME(product_avx512)(const struct product *p)
{
    index_t at = 0;
    for (index_t left; (left = (p->width - at) / (2 * LANES)) > 0; at += MIN(left, 3) * 2 * LANES) {
        if (left >= 3)
            NAME(tiles_double_wide)(p, at, TALLEST_TILE, 3);
        else if (left == 2)
            NAME(tiles_double_wide)(p, at, TALLEST_TILE, 2);
        else
            NAME(tiles_double_wide)(p, at, TALLEST_TILE, 1);
    }
    return at;
}
#endif

/* Narrow tiles are taller, since a tile with few sums waits on them. */
static TARGET void NAME(product)(const struct product p)
{
    index_t at = 0;
#ifdef AVX512
    if (has_avx512)
        at = NAME(product_avx512)(&p);
#endif
    for (index_t left, count; (left = (p.width - at) / LANES) > 0; at += count * LANES) {
        count = left == 4 ? 2 : MIN(left, 3);
        if (count == 3)
            NAME(tiles_wide)(&p, at, 4, 3);
        else if (count == 2)
            NAME(tiles_wide)(&p, at, 6, 2);
        else
            NAME(tiles_wide)(&p, at, TALLEST_TILE, 1);
    }
}
