/* Small Hermitian matrices, included by small.h once per instruction set.
 *
 * The includer defines NAME(x), TARGET and VECTOR_BYTES. All the work is done by two operations on
 * rows. They take whole vectors, so a row that is read must have zeros beyond the given length.
 */
typedef double NAME(lanes) __attribute__((vector_size(VECTOR_BYTES), may_alias));
#define IN_A_VECTOR (VECTOR_BYTES / 8)
#define AT(numbers, i) (*(NAME(lanes) *)((numbers) + (i)))

/* y += a x */
SMALL TARGET void NAME(add_row)(struct matrix y, number a, struct matrix x, index_t length)
{
    const double re = __real__ a, im = __imag__ a;
    for (index_t i = 0; !x.im && i < length; i += IN_A_VECTOR)
        AT(y.re, i) += re * AT(x.re, i);
    for (index_t i = 0; x.im && i < length; i += IN_A_VECTOR) {
        const NAME(lanes) x_re = AT(x.re, i), x_im = AT(x.im, i);
        AT(y.re, i) = AT(y.re, i) + re * x_re - im * x_im, AT(y.im, i) = AT(y.im, i) + re * x_im + im * x_re;
    }
}

/* x^H y */
SMALL TARGET number NAME(dot_rows)(struct matrix x, struct matrix y, index_t length)
{
    NAME(lanes) re = {0}, im = {0};
    for (index_t i = 0; !x.im && i < length; i += IN_A_VECTOR)
        re += AT(x.re, i) * AT(y.re, i);
    for (index_t i = 0; x.im && i < length; i += IN_A_VECTOR) {
        re += AT(x.re, i) * AT(y.re, i) + AT(x.im, i) * AT(y.im, i);
        im += AT(x.re, i) * AT(y.im, i) - AT(x.im, i) * AT(y.re, i);
    }
    for (int half = IN_A_VECTOR / 2; half; half /= 2)
        for (int l = 0; l < half; l++)
            re[l] += re[l + half], im[l] += im[l + half];
    return complex_of(re[0], im[0]);
}

#define add_row NAME(add_row)
#define dot_rows NAME(dot_rows)

SMALL TARGET void NAME(scale_row)(struct matrix x, double factor, index_t length)
{
    for (index_t i = 0; i < length; i += IN_A_VECTOR) {
        AT(x.re, i) *= factor;
        if (x.im)
            AT(x.im, i) *= factor;
    }
}

#define scale_row NAME(scale_row)

/* a = inv(L) a inv(L)^H */
static TARGET void NAME(reduce)(struct matrix a, const struct block *L, index_t n)
{
    for (int is_second = 0; is_second < 2; is_second++) {
        for (index_t i = 0; i < n; i++) {
            for (index_t l = 0; l < i; l++)
                add_row(row(a, i), -get(L, i, l), row(a, l), n);
            scale_row(row(a, i), 1 / __real__ get(L, i, i), n);
        }
        for (index_t i = 0; i < n; i++)
            for (index_t j = 0; j <= i; j++) {
                const number lower = entry(a, i, j), upper = entry(a, j, i);
                set(a, j, i, ~lower), set(a, i, j, !is_second ? ~upper : i == j ? __real__ lower : lower);
            }
    }
}

/* Householder's reduction, from the last row up. Row k of `a` becomes the u of the reflector I - conj(u) u^T,
 * and `phases` the diagonal that makes the result real. `w` is a spare row. */
static TARGET void NAME(tridiagonalize)(struct matrix a, index_t n, double *d, double *e, struct matrix phases,
                                        struct matrix w)
{
    set(phases, 0, n - 1, 1);
    for (index_t k = n - 1; k > 0; k--) {
        const struct matrix u = row(a, k);
        d[k] = u.re[k];
        clear_row(u, k, padded(k));
        const number last = entry(u, 0, k - 1);
        const double length = sqrt(__real__ dot_rows(u, u, k)), size = sqrt(square_of(last));
        const number phase = size > NEGLIGIBLE * DBL_EPSILON ? last / size : 1;
        const number turned = entry(phases, 0, k) * ~phase;
        set(phases, 0, k - 1, turned / sqrt(square_of(turned)));
        e[k - 1] = -length;
        set(u, 0, k - 1, last + phase * length);
        scale_row(u, length > NEGLIGIBLE ? 1 / sqrt(length * (length + size)) : 0, k);
        clear_row(w, 0, padded(k));
        for (index_t i = 0; i < k; i++)
            add_row(w, entry(u, 0, i), row(a, i), k);
        clear_row(w, k, padded(k));
        add_row(w, -__real__ dot_rows(u, w, k) / 2, u, k);
        for (index_t i = 0; i < k; i++) {
            add_row(row(a, i), -~entry(u, 0, i), w, k);
            add_row(row(a, i), -~entry(w, 0, i), u, k);
        }
    }
    d[0] = a.re[0];
}

/* The rotations that end at `rotation` are undone on the real parts of y. */
static TARGET void NAME(rotate_back)(struct matrix y, index_t width, const struct sweep *sweeps, index_t count,
                                     const struct rotation *rotation)
{
    while (count--)
        for (index_t i = sweeps[count].first; i < sweeps[count].end; i++) {
            const struct rotation r = *--rotation;
            double *upper = row(y, i).re, *lower = row(y, i + 1).re;
            for (index_t j = 0; j < width; j += IN_A_VECTOR) {
                const NAME(lanes) above = AT(upper, j), below = AT(lower, j);
                AT(upper, j) = r.cosine * above + r.sine * below, AT(lower, j) = r.cosine * below - r.sine * above;
            }
        }
}

/* From the eigenvectors y of the tridiagonal matrix to those before its reduction. y has a spare row. */
static TARGET void NAME(reflect_back)(struct matrix y, index_t width, struct matrix reflectors,
                                      struct matrix phases, index_t n)
{
    const struct matrix sum = row(y, n);
    for (index_t i = 0; i < n; i++)
        for (index_t j = 0; j < width; j++)
            set(y, i, j, entry(phases, 0, i) * __real__ entry(y, i, j));
    for (index_t k = 1; k < n; k++) {
        clear_row(sum, 0, padded(width));
        for (index_t i = 0; i < k; i++)
            add_row(sum, entry(reflectors, k, i), row(y, i), width);
        for (index_t i = 0; i < k; i++)
            add_row(row(y, i), -~entry(reflectors, k, i), sum, width);
    }
}

/* Brings the largest entry near to 1, and returns the power of two that was taken out; 0 if none will do. */
static TARGET double NAME(normalize)(struct matrix a, index_t n)
{
    double peak = 0;
    for (index_t i = 0; i < n; i++)
        for (index_t j = 0; j <= i; j++) {
            const double size = fabs(__real__ entry(a, i, j)) + fabs(__imag__ entry(a, i, j));
            peak = size > peak || isnan(size) ? size : peak;
        }
    if (!isnormal(peak))
        return peak == 0;
    const double unit = ldexp(1, ilogb(peak));
    for (index_t i = 0; i < n; i++)
        scale_row(row(a, i), 1 / unit, n);
    return unit;
}

/* All eigenvalues of the pencil of `matrix` and L L^H, ascending, and the vectors of the first few. Since
 * the rotations of QL are stored, they can be applied to those few alone. */
static TARGET int NAME(lowest_pairs)(const struct block *values, const struct block *vectors,
                                     const struct block *matrix, const struct block *L)
{
    const index_t n = matrix->rows, width = vectors->columns, most_sweeps = SWEEPS_PER_VALUE * n;
    const struct matrix a = new_matrix(n + 4, n, vectors->parts), y = new_matrix(n + 1, width, vectors->parts);
    struct sweep *sweeps = malloc(most_sweeps * sizeof *sweeps);
    struct rotation *rotations = malloc(most_sweeps * n * sizeof *rotations), *last = rotations;
    index_t count = -1;
    if (!(a.re && y.re && sweeps && rotations))
        goto done;
    for (index_t i = 0; i < n; i++)
        for (index_t j = 0; j <= i; j++) {
            const number z = i == j ? __real__ get(matrix, i, j) : get(matrix, i, j);
            set(a, i, j, z), set(a, j, i, ~z);
        }
    if (L->data)
        NAME(reduce)(a, L, n);
    const double unit = NAME(normalize)(a, n);
    if (!unit)
        goto done;
    double *d = row(a, n).re, *e = row(a, n + 1).re;
    NAME(tridiagonalize)(a, n, d, e, row(a, n + 2), row(a, n + 3));
    if ((count = diagonalize(d, e, n, sweeps, &last)) < 0)
        goto done;
    for (index_t i = 0; i < n; i++) {
        index_t rank = 0;
        for (index_t j = 0; j < n; j++)
            rank += (d[j] < d[i]) | ((d[j] == d[i]) & (j < i));
        put(values, 0, rank, d[i] * unit);
        if (rank < width)
            set(y, i, rank, 1);
    }
    NAME(rotate_back)(y, width, sweeps, count, last);
    NAME(reflect_back)(y, width, a, row(a, n + 2), n);
    for (index_t i = n - 1; i >= 0; i--) {
        if (L->data)
            scale_row(row(y, i), 1 / __real__ get(L, i, i), width);
        for (index_t l = 0; L->data && l < i; l++)
            add_row(row(y, l), -~get(L, i, l), row(y, i), width);
        for (index_t j = 0; j < width; j++)
            put(vectors, i, j, entry(y, i, j));
    }
done:
    aligned_delete(a.re), aligned_delete(y.re), free(sweeps), free(rotations);
    return count >= 0;
}

/* out = T^H times the top of column p of a Hermitian matrix, whose columns from `old` on begin at column
 * `at` of `products`. An entry that is there twice has less rounding in its mean. */
SMALL TARGET void NAME(to_orthonormal)(struct matrix out, struct matrix T, index_t p, index_t old,
                                       const struct block *products, index_t at, struct matrix spare)
{
    for (index_t i = 0; i < p; i++) {
        const number upper = get(products, i, at + p - old);
        set(spare, 0, i, i < old ? upper : (upper + ~get(products, p, at + i - old)) / 2);
    }
    for (index_t i = 0; i < p; i++)
        set(out, 0, i, dot_rows(row(T, i), spare, i + 1));
}

/* Gram and Schmidt's process on the inner products alone, one new column w at a time: with c = Z^H w,
 * the next column of Z is (w - Z c) / pivot. Returns the growth, or -1 if there is no memory. */
static TARGET double NAME(extend_grams)(const struct block *triangle, const struct block *grams,
                                        const struct block *peaks, const struct block *old_triangle,
                                        const struct block *old_grams, const struct block *products)
{
    const index_t size = triangle->rows, old = old_grams->rows, count = size - old;
    const index_t images = products->columns / count - 1, first_image = grams->terms - images;
    /* All matrices are held transposed, so that their columns are rows. */
    const struct matrix T = new_matrix((1 + images) * size + 3, size, triangle->parts);
    if (!T.re)
        return -1;
    const struct matrix c = row(T, (1 + images) * size), h = row(c, 1), spare = row(c, 2);
    for (index_t j = 0; j < old; j++)
        for (index_t i = old_triangle->data ? 0 : j; i <= j; i++)
            set(T, j, i, old_triangle->data ? get(old_triangle, i, j) : 1);
    for (index_t image = 0; image < images; image++) {
        const struct block G = term_of(*old_grams, first_image + image);
        for (index_t j = 0; j < old; j++)
            for (index_t i = 0; i < old; i++)
                set(T, (1 + image) * size + j, i, ~get(&G, j, i));
    }
    double growth = 0;
    for (index_t p = old; p < size && growth < INFINITY; p++) {
        NAME(to_orthonormal)(c, T, p, old, products, 0, spare);
        const double square = __real__ (get(products, p, p - old) - dot_rows(c, c, p)), factor = 1 / sqrt(square);
        set(T, p, p, factor);
        for (index_t i = 0; i < p; i++)
            add_row(row(T, p), -factor * entry(c, 0, i), row(T, i), i + 1);
        const double own = __real__ dot_rows(row(T, p), row(T, p), p + 1);
        growth = !(square > 0 && own < INFINITY) ? INFINITY : own > growth ? own : growth;
        for (index_t image = 0; image < images; image++) {
            const struct matrix G = row(T, (1 + image) * size), column = row(G, p);
            const index_t at = (1 + image) * count;
            NAME(to_orthonormal)(h, T, p, old, products, at, spare);
            add_row(column, 1, h, p);
            for (index_t i = 0; i < p; i++)
                add_row(column, -entry(c, 0, i), row(G, i), p);
            const number form = get(products, p, at + p - old) - dot_rows(c, h, p) - dot_rows(c, column, p);
            scale_row(column, factor, p);
            for (index_t i = 0; i < p; i++)
                set(G, i, p, ~entry(G, p, i));
            set(G, p, p, __real__ form / square);
        }
    }
    for (index_t i = 0; i < size; i++)
        for (index_t j = 0; j < size; j++)
            put(triangle, i, j, entry(T, j, i));
    for (index_t term = 0; term < grams->terms; term++) {
        const struct block out = term_of(*grams, term);
        const struct matrix G = row(T, (1 + term - first_image) * size);
        double peak = 0;
        for (index_t i = 0; i < size; i++)
            for (index_t j = 0; j < size; j++)
                put(&out, i, j, term < first_image ? i == j : ~entry(G, i, j));
        for (index_t i = old; i < size; i++)
            for (index_t j = 0; j <= i; j++) {
                const double re = fabs(__real__ get(&out, i, j)), im = fabs(__imag__ get(&out, i, j));
                peak = isnan(re + im) ? INFINITY : re > peak && re > im ? re : im > peak ? im : peak;
            }
        put(peaks, 0, term, peak);
    }
    aligned_delete(T.re);
    return growth;
}

#undef add_row
#undef dot_rows
#undef scale_row
#undef AT
#undef IN_A_VECTOR
#undef NAME
#undef TARGET
#undef VECTOR_BYTES
