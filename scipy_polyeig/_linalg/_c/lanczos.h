/* Steps of Lanczos's recurrence on single columns, included by module.c.
 *
 * _lanczos/recurrence.py explains them, and holds their twin. Between passes over the basis, a complex
 * column is taken as a real one of twice the length.
 */
enum { MOST_FACTORS = 2, MOST_PASSES = 3, CANCELLATION = 10000 };

/* A linear map: a CSR matrix, triangular factors between two permutations, a symmetric array, or a
 * Python function on vectors. An answer of that which cannot be used as it is goes through `convert`. */
struct factor {
    PyObject *function, *convert;
    struct job jobs[2];
    const index_t *rows, *columns;
    struct block symmetric;
};

struct recurrence {
    struct block basis, pushed, witness, argument, projection;
    PyObject *vector; /* the memory of `argument`, as functions get it */
    struct factor factors[MOST_FACTORS], metric;
    int has_metric, threads, pushes;
    size_t column_bytes;
};

static void *column_of(const struct block *block, index_t j)
{
    return (char *)block->data + j * block->column_stride * (block->is_double ? 8 : 4);
}

static int borrow_order(struct loans *loans, PyObject *array, index_t n, const index_t **order)
{
    const Py_buffer *view = borrow(loans, array, PyBUF_C_CONTIGUOUS);
    if (!view || !require(view->itemsize == sizeof(index_t) && view->len == n * view->itemsize))
        return 0;
    *order = view->buf;
    return 1;
}

static int borrow_factor(struct loans *loans, PyObject *source, const struct block *argument,
                         struct factor *factor)
{
    PyObject *triangles, *rows, *columns;
    const index_t n = argument->rows, parts = argument->parts;
    factor->jobs->out = factor->jobs->x = (struct block){argument->data, n, parts, parts,
                                                         argument->is_double};
    factor->jobs->alpha = 1;
    if (PyTuple_Size(source) == 1)
        return borrow_block(loans, PyTuple_GetItem(source, 0), 0, &factor->symmetric)
               && fits(&factor->symmetric, n, n, argument->is_double) && require(parts == 1);
    if (PyTuple_Size(source) == 2)
        return PyArg_ParseTuple(source, "OO", &factor->function, &factor->convert);
    if (PyTuple_Size(source) == 4)
        return borrow_matrix(loans, source, factor->jobs);
    return PyArg_ParseTuple(source, "OOO", &triangles, &rows, &columns)
           && borrow_factors(loans, triangles, factor->jobs)
           && borrow_order(loans, rows, n, &factor->rows)
           && borrow_order(loans, columns, n, &factor->columns);
}

static void permute(double *to, const double *from, const index_t *order, const struct block *like)
{
    if (like->parts == 1)
        for (index_t i = 0; i < like->rows; i++)
            to[i] = from[order[i]];
    else
        for (index_t i = 0; i < like->rows; i++)
            to[2 * i] = from[2 * order[i]], to[2 * i + 1] = from[2 * order[i] + 1];
}

/* Rows are shared out as in a sparse product, so that each thread finds its own in its cache. */
static int run_on_column(struct recurrence *r, enum kernel kernel, struct job job, double *sums)
{
    job.rows = r->basis.rows * r->basis.parts, job.grain = 8;
    return run(kernels[r->basis.is_double][kernel][0], &job, sums, sums ? 3 : 0, 12.0 * job.rows, 16,
               r->threads);
}

/* Tells whether `answer` is a contiguous column of the right type, and finite if it `must_be`. */
static int copy_answer(struct recurrence *r, void *to, PyObject *answer, int must_be_finite)
{
    Py_buffer view;
    if (PyObject_GetBuffer(answer, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT))
        return PyErr_Clear(), 0;
    const char *expected = (r->basis.is_double ? "Zd" : "Zf") + (r->basis.parts == 1);
    const int is_column = (size_t)view.len == r->column_bytes && !strcmp(type_code(&view), expected)
                          && view.ndim > 0 && view.shape[0] == r->basis.rows;
    if (is_column)
        memcpy(to, view.buf, r->column_bytes);
    PyBuffer_Release(&view);
    if (!is_column || !must_be_finite)
        return is_column;
    const struct job job = {.out = {to}, .x = {to}, .y = {to}, .r = {to}, .small = {to}, .gamma = 1};
    double sums[3];
    return run_on_column(r, UPDATE, job, sums) && isfinite(sums[0]);
}

static int apply_symmetric(struct recurrence *r, struct block matrix, void *to, void *from)
{
    double *sums = malloc(matrix.rows * sizeof(double));
    struct job job = {.x = matrix, .y = {from}};
    const int ok = (sums || PyErr_NoMemory()) && run_symmetric(&job, sums, r->threads);
    for (index_t i = 0; ok && i < matrix.rows; i++)
        if (matrix.is_double)
            ((double *)to)[i] = sums[i];
        else
            ((float *)to)[i] = sums[i];
    free(sums);
    return ok;
}

/* to = factor from. They may be the same column. */
static int apply(struct recurrence *r, struct factor *factor, void *to, void *from)
{
    void *argument = r->argument.data;
    if (factor->symmetric.data)
        return apply_symmetric(r, factor->symmetric, to, from);
    if (factor->rows) {
        permute(argument, from, factor->rows, &r->argument);
        const int ok = run_substitution(factor->jobs, 1);
        permute(to, argument, factor->columns, &r->argument);
        return ok;
    }
    if (factor->function || to == from)
        from = memcpy(argument, from, r->column_bytes);
    if (!factor->function) {
        factor->jobs->x.data = from, factor->jobs->out.data = to;
        return run_product(factor->jobs, r->threads);
    }
    PyObject *answer = PyObject_CallOneArg(factor->function, r->vector);
    if (answer && !copy_answer(r, to, answer, 1)) {
        Py_SETREF(answer, PyObject_CallOneArg(factor->convert, answer));
        if (answer && !require(copy_answer(r, to, answer, 0)))
            Py_CLEAR(answer);
    }
    Py_XDECREF(answer);
    return answer != NULL;
}

static int add_multiple(struct recurrence *r, void *rest, double alpha, void *x)
{
    double sums[3];
    const struct job job = {.out = {rest}, .x = {x}, .y = {x}, .r = {x}, .small = {x}, .alpha = alpha,
                            .gamma = 1};
    return run_on_column(r, UPDATE, job, sums);
}

/* The products of a remainder with itself, the witness and `before`, once it has lost alpha x. */
static int subtract(struct recurrence *r, void *rest, double alpha, void *x, void *before,
                    double sums[3])
{
    struct job job = {.out = {rest}, .x = {x}, .y = {rest}, .r = r->witness, .small = {before},
                      .alpha = -alpha, .gamma = 1};
    if (!r->has_metric)
        return run_on_column(r, UPDATE, job, sums);
    if (alpha != 0 && !add_multiple(r, rest, -alpha, x))
        return 0;
    job.out = r->pushed, job.alpha = 0, r->pushes++;
    return apply(r, &r->metric, r->pushed.data, rest) && run_on_column(r, UPDATE, job, sums);
}

/* Take `count` columns from `first` on out of a remainder, and measure it as `subtract` does. */
static int project(struct recurrence *r, void *rest, index_t first, index_t count, double *removed,
                   double sums[3])
{
    const int parts = r->basis.parts, is_double = r->basis.is_double;
    double *overlaps = malloc(2 * (count * parts + 1) * sizeof(double));
    void *negated = overlaps + count * parts;
    struct block basis = r->basis, column = r->argument;
    basis.data = column_of(&basis, first), basis.columns = count, column.data = rest;
    int ok = overlaps || PyErr_NoMemory(), pass = 0;
    for (; ok && pass < MOST_PASSES; pass++) {
        struct job gram = {.out = {overlaps, count, 1}, .x = basis, .y = r->has_metric ? r->pushed : column};
        if (!(ok = run_on_columns(GRAM, &gram, overlaps, r->threads)))
            break;
        double inside = 0;
        for (index_t i = 0; i < count * parts; i++) {
            removed[first * parts + i] += overlaps[i], inside += overlaps[i] * overlaps[i];
            if (is_double)
                ((double *)negated)[i] = -overlaps[i];
            else
                ((float *)negated)[i] = -overlaps[i];
        }
        struct job combine = {.out = column, .x = basis, .small = {negated, count, 1, parts}, .gamma = 1};
        ok = run_on_columns(COMBINE, &combine, NULL, r->threads) && subtract(r, rest, 0, rest, rest, sums);
        if (!(inside > sums[0]))
            break;
    }
    if (pass == MOST_PASSES)
        sums[0] = MIN(sums[0], 0);
    free(overlaps);
    return ok;
}

static PyObject *lanczos(PyObject *self, PyObject *args)
{
    PyObject *basis, *pushed, *witness, *argument, *projection, *notes_array, *factors, *metric, *link;
    struct recurrence r = {0};
    struct loans loans = {.count = 0};
    struct block notes;
    index_t first, j, earliest, stop, guarded;
    int takes_pushed, is_due, end;
    double unit, limit, least, watched, distance, pivot, square = 1;
    int ok = PyArg_ParseTuple(args, "(OOOOOOO)O!OpO(nnnnn)p(ddd)(ddid)i", &basis, &pushed, &witness,
                              &argument, &r.vector, &projection, &notes_array, &PyTuple_Type, &factors,
                              &metric, &takes_pushed, &link, &first, &j, &earliest, &stop, &guarded, &is_due,
                              &unit, &limit, &least, &watched, &distance, &end, &pivot, &r.threads)
             && borrow_strided(&loans, basis, PyBUF_WRITABLE, &r.basis)
             && borrow_strided(&loans, projection, PyBUF_WRITABLE | PyBUF_F_CONTIGUOUS, &r.projection)
             && borrow_block(&loans, notes_array, PyBUF_WRITABLE | PyBUF_C_CONTIGUOUS, &notes);
    const index_t n = r.basis.rows, size = r.basis.columns;
    const int parts = r.basis.parts;
    PyObject *arrays[] = {pushed, witness, argument};
    struct block *columns[] = {&r.pushed, &r.witness, &r.argument};
    for (int i = 0; ok && i < 3; i++) {
        ok = borrow_strided(&loans, arrays[i], PyBUF_WRITABLE | PyBUF_C_CONTIGUOUS, columns[i])
             && fits(columns[i], n, 1, r.basis.is_double) && require(columns[i]->parts == parts);
        columns[i]->stride = parts;
    }
    ok = ok && fits(&r.projection, size, size, 1) && fits(&notes, 2, size, 1)
         && require(r.projection.parts == parts && (n < 2 || r.basis.stride == parts)
                    && 0 <= first && first <= j && stop < size && guarded <= size
                    && PyTuple_Size(factors) <= MOST_FACTORS);
    for (int i = 0; ok && i < PyTuple_Size(factors); i++)
        ok = borrow_factor(&loans, PyTuple_GetItem(factors, i), &r.argument, r.factors + i);
    if (ok && (r.has_metric = metric != Py_None))
        ok = borrow_factor(&loans, metric, &r.argument, &r.metric);
    r.column_bytes = n * parts * (r.basis.is_double ? 8 : 4);
    char *directions = NULL;
    if (ok && link != Py_None) {
        const Py_buffer *view = borrow(&loans, link, PyBUF_C_CONTIGUOUS);
        ok = view && require((size_t)view->len == 2 * parts * r.column_bytes);
        directions = ok ? view->buf : NULL;
    }

    for (; ok && j < stop && square > 0 && (j < earliest || !(distance <= 1)); j++) {
        double *weights = notes.data, *skews = weights + size, sums[3];
        double *h = column_of(&r.projection, j);
        const double beta = j > first ? ((double *)column_of(&r.projection, j - 1))[j * parts] : 0;
        void *last = column_of(&r.basis, j), *rest = column_of(&r.basis, j + 1);
        void *before = j > first ? column_of(&r.basis, j - 1) : last;
        void *partner = r.has_metric ? r.pushed.data : last;
        for (int i = 0; ok && i < PyTuple_Size(factors); i++)
            ok = apply(&r, r.factors + i, rest, i ? rest : takes_pushed ? partner : last);
        struct job terms = {.out = {rest}, .x = {before}, .y = {partner}, .r = {partner},
                            .small = {partner}, .alpha = -beta, .gamma = unit};
        if (directions) {
            terms.r.data = directions + parts * r.column_bytes;
            terms.small.data = directions + (2 * parts - 1) * r.column_bytes;
        }
        if (!(ok = ok && run_on_column(&r, UPDATE, terms, sums)))
            break;
        const double alpha = h[j * parts] = sums[0];
        if (j > first)
            h[(j - 1) * parts] = beta;
        for (int l = 0; ok && directions && l < parts; l++)
            ok = add_multiple(&r, rest, -sums[1 + l], directions + l * r.column_bytes);
        if (!(ok = ok && subtract(&r, rest, alpha, last, before, sums)))
            break;
        skews[j] = fabs(sums[2]);

        if (CANCELLATION * fabs(sums[0]) < alpha * alpha)
            ok = project(&r, rest, j, 1, h, sums);
        const int is_lost = !(sums[1] * sums[1] <= limit * limit * sums[0]);
        if (ok && isfinite(sums[0]) && (is_lost || is_due || j + 2 == size))
            ok = project(&r, rest, 0, MIN(guarded, j + 1), h, sums);
        is_due = is_lost && !is_due, square = sums[0];
        if (!isfinite(square))
            square = NAN;
        else if (square > 0 && sqrt(square) <= least * (fabs(alpha) + fabs(beta)))
            square = 0;
        if (ok && square > 0) {
            h[(j + 1) * parts] = sqrt(square);
            pivot = watched - alpha - beta * (beta / pivot);
            distance *= end * pivot >= 0 ? sqrt(square) / fabs(pivot) : 0;
            struct job scale = {.out = {rest}, .y = r.witness, .alpha = 1 / sqrt(square),
                                .beta = j + 1 < guarded ? weights[j + 1] : 0};
            ok = run_on_column(&r, SCALE_AND_ADD, scale, NULL);
            scale.out = r.pushed, scale.beta = 0;
            ok = ok && (!r.has_metric || run_on_column(&r, SCALE_AND_ADD, scale, NULL));
        }
        ok = ok && !PyErr_CheckSignals();
    }
    Py_XDECREF(finish(&loans, ok));
    return ok ? Py_BuildValue("nidi", j, is_due, square, r.pushes) : NULL;
}
