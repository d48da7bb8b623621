/* The small matrices of a pass of Cholesky QR, included by module.c. orthonormal.py has the twin. */
enum { MOST_NEW_COLUMNS = 16 };

/* Each new column is made orthogonal to the basis and to those before it, in the Gram matrix alone.
 * Returns a bound on the squared condition number, and the most that was taken over what was kept. */
static PyObject *cholesky_plan(PyObject *self, PyObject *args)
{
    PyObject *arrays[3];
    struct loans loans = {.count = 0};
    struct block out, gram, squares;
    if (!PyArg_ParseTuple(args, "OOO", &arrays[0], &arrays[1], &arrays[2])
        || !borrow_strided(&loans, arrays[0], PyBUF_WRITABLE | PyBUF_C_CONTIGUOUS, &out)
        || !borrow_strided(&loans, arrays[1], PyBUF_C_CONTIGUOUS, &gram)
        || !borrow_block(&loans, arrays[2], 0, &squares) || !fits(&out, gram.rows, gram.columns, 1)
        || !fits(&squares, 1, gram.columns, 1)
        || !require(gram.is_double && out.parts == gram.parts
                    && gram.columns <= MIN(MOST_NEW_COLUMNS, gram.rows)))
        return finish(&loans, 0);
    const index_t count = gram.columns, first = gram.rows - count;
    number factor[MOST_NEW_COLUMNS][MOST_NEW_COLUMNS];
    double condition = 0, ratio = 0;
    for (index_t j = 0; j < count; j++) {
        for (index_t i = 0; i <= j; i++) {
            number entry = get(&gram, first + i, j);
            for (index_t row = 0; row < first; row++)
                entry -= ~get(&gram, row, i) * get(&gram, row, j);
            for (index_t l = 0; l < i; l++)
                entry -= ~factor[l][i] * factor[l][j];
            factor[i][j] = i < j ? entry / __real__ factor[i][i] : sqrt(__real__ entry);
        }
        double taken = 0;
        for (index_t row = 0; row < gram.rows; row++) {
            number entry = row < first ? -get(&gram, row, j) : row == first + j;
            for (index_t l = 0; l < j; l++)
                entry -= get(&out, row, l) * factor[l][j];
            put(&out, row, j, entry /= __real__ factor[j][j]);
            if (row < first)
                taken += square_of(entry);
            else
                condition += square_of(entry) * ((double *)squares.data)[row - first];
        }
        ratio = taken > ratio ? taken : ratio;
    }
    Py_DECREF(finish(&loans, 1));
    return Py_BuildValue("dd", condition, ratio);
}
