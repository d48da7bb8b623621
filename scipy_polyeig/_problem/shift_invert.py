"""Spectral transformations: each is a map for Lanczos's method, and the way back from its pairs.

A pencil has ``inv(B) A``, and its shifted inverse.

A hyperbolic quadratic has a shifted inverse on vectors of twice the length. Let ``S(t) = -F(t)`` be
positive definite at mu. On ``z = [x; (lam - mu) x]`` the quadratic is a pencil
``N z = (lam - mu) M z``, with ``N = diag(S(mu), A)`` and ``M = [[F'(mu), A], [A, 0]]``. Its shifted
inverse has the eigenvalues ``1 / (lam - shift)``, is Hermitian in N, and takes one solve with
``S(shift)``. Neither N nor M is formed for a large problem.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._lanczos.maps import Factor, HermitianMap
from .._linalg import blocks
from .._linalg.csr import Csr
from .._linalg.factorize import Solve, Substitution, beside_identity
from .._linalg.space import Space
from .._operators.operator import Operator, SparseOperator, csr_of
from .._operators.user_preconditioner import UserPreconditioner
from .._types import Array, DType, epsilon
from .problem import Problem
from .scaling import DiagonalScaling

# A step with so many entries takes twice as long as the interpreter needs to call its parts.
_FEW_ENTRIES = 60_000


@dataclass(frozen=True, eq=False)
class Transformation:
    """A map T on `space`, whose eigenpairs give those of a problem. Here they are the same."""

    space: Space
    T: HermitianMap

    def eigenvalues(self, thetas: Array) -> Array:
        """The problem's, for these of T."""
        return thetas

    def first_end(self, direction: int) -> int:
        """The end of T's spectrum that has the first eigenvalues met in this direction."""
        return -direction

    def lifted(self, vectors: Array, values: Array) -> Array:
        """The eigenvectors of T, for these pairs of the problem."""
        return vectors.astype(self.space.dtype, copy=False)

    def unlifted(self, block: Array) -> Array:
        """The way back, as a new block and at any length."""
        return blocks.copy(block)


@dataclass(frozen=True, eq=False)
class ShiftInvert(Transformation):
    """T has the eigenvalues ``sign / (lam - shift)``."""

    shift: float
    sign: int = 1

    def eigenvalues(self, thetas: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            return self.shift + self.sign / thetas

    def first_end(self, direction: int) -> int:
        return self.sign * direction


def direct(
    space: Space, A: Operator, B: Operator, B_inverse: Factor | None = None
) -> Transformation:
    """Without `B_inverse`, B is the identity."""
    if not B_inverse:
        return Transformation(space, HermitianMap((A.as_factor(space),)))
    return Transformation(space, HermitianMap((A.as_factor(space), B_inverse), B.as_factor(space)))


def shift_invert(
    space: Space,
    solve: Factor,
    shift: float,
    B: Operator,
    *,
    mass_sign: float = 1,
    sign: int = 1,
    definite: Operator | None = None,
) -> ShiftInvert:
    """T is `solve` times ``mass_sign B``, which is the inner product unless `definite` is."""
    mass = B.as_factor(space)
    if mass_sign < 0:
        mass = Factor(lambda block: -B(block), mass.cost)
    if definite:
        T = HermitianMap((mass, solve), definite.as_factor(space), is_inverse=True, includes_b=True)
    else:
        T = HermitianMap((solve,), None if B.is_identity else mass, is_inverse=True)
    return ShiftInvert(space, T, shift, sign)


class _Doubled(Space):
    def random(self, columns: int) -> Array:
        """In the lower half, which holds of every mode. Noise in x would be all stiff ones."""
        block = super().random(columns)
        block[: self.rows // 2] = 0
        return block


def doubled(space: Space) -> Space:
    return _Doubled(space.ranks, 2 * space.rows, 0, 2 * space.n, space.dtype, space.rng)


@dataclass(frozen=True, eq=False, kw_only=True)
class QuadraticShiftInvert(ShiftInvert):
    mu: float
    definite: Operator

    def lifted(self, vectors: Array, values: Array) -> Array:
        vectors = super().lifted(vectors, values)
        return np.vstack([vectors, vectors * (values - self.mu)])

    def unlifted(self, block: Array) -> Array:
        """The upper half of a unit z, which a solve has smoothed, unless that is very short."""
        upper, lower = np.split(block, 2)
        is_long = blocks.dots(upper, self.definite(upper)) > epsilon(block.dtype) ** 0.25
        return np.where(is_long, upper, lower)


def quadratic_shift_invert(
    space: Space,
    solve: Factor,
    shift: float,
    operators: list[Operator],
    definite: Operator,
    mu: float,
) -> QuadraticShiftInvert:
    """`definite` is ``S(mu)``, and `solve` inverts ``S(shift)``."""
    A, B, _ = operators
    if shift == mu and (T := _in_sparse_factors(space, solve, A, B, definite, mu)):
        return QuadraticShiftInvert(doubled(space), T, shift, mu=mu, definite=definite)

    def inverse(block: Array) -> Array:
        n, out = len(block) // 2, np.empty(block.shape, block.dtype)
        x, y, u, v = block[:n], block[n:], out[:n], out[n:]
        if mu + shift:
            blocks.blend(y, x, mu + shift, keep=1.0)
        A.apply_into(u, y)
        B.apply_into(v, x)
        u += v
        u[...] = solve.function(u)
        v[...] = x if shift == mu else x + (shift - mu) * u
        return out

    def metric(block: Array) -> Array:
        n, out = len(block) // 2, np.empty(block.shape, block.dtype)
        definite.apply_into(out[:n], block[:n])
        A.apply_into(out[n:], block[n:])
        return out

    T = HermitianMap(
        (Factor(inverse, solve.cost),), Factor(metric), is_inverse=True, includes_b=True
    )
    return QuadraticShiftInvert(doubled(space), T, shift, mu=mu, definite=definite)


def _in_sparse_factors(
    space: Space, solve: Factor, A: Operator, B: Operator, definite: Operator, mu: float
) -> HermitianMap | None:
    """The same map for the C step, if it is so small that the interpreter would take longer."""
    n = space.n
    are_sparse = all(op.is_identity or isinstance(op, SparseOperator) for op in (A, B))
    if not (solve.shortcut and are_sparse and space.ranks.size == 1):
        return None
    mass, damping, stiffness = matrices = [csr_of(op, n) for op in (A, B, definite)]
    if sum(len(matrix.values) for matrix in matrices) > _FEW_ENTRIES:
        return None

    def product(parts: list[tuple[int, int, Csr]], *counted: Operator) -> Factor:
        def book(columns: int) -> None:
            for operator in counted:
                operator.count(columns)

        def multiply(block: Array) -> Array:
            book(block.shape[1])
            return matrix @ block

        matrix = Csr.from_blocks(parts, n).in_precision(space.dtype)
        return Factor(multiply, len(matrix.values), matrix.arrays, book)

    def solve_upper_half(block: Array) -> Array:
        block[:n] = solve.function(block[:n])
        return block

    slope = damping.plus(2 * mu, mass) if mu else damping
    spread = product([(0, 0, slope), (0, 1, mass), (1, 0, Csr.from_diagonal(np.ones(n)))], A, B)
    upper_half = Factor(solve_upper_half, solve.cost, beside_identity(*solve.shortcut), solve.book)
    metric = product([(0, 0, stiffness), (1, 1, mass)], A)
    return HermitianMap((spread, upper_half), metric, is_inverse=True, includes_b=True)


def solving_factor(
    solve: Solve, space: Space, dtype: DType, count: Callable[[int], None] | None = None
) -> Factor:
    """`solve` takes blocks of this `dtype`, and `count` is told of them."""

    def function(block: Array) -> Array:
        if count:
            count(block.shape[1])
        own = block if dtype.kind == "c" else blocks.real_view(block)
        with np.errstate(over="ignore"):  # the recurrence looks at the result
            return np.ascontiguousarray(solve(own.astype(dtype, copy=False)), own.dtype).view(
                block.dtype
            )

    if not isinstance(solve, Substitution):
        return Factor(function)
    return Factor(
        function,
        2 * solve.entries + 4 * space.n,
        solve.arrays if np.result_type(dtype, space.dtype) == space.dtype else None,
        count,
    )


def can_be_inverted(problem: Problem) -> bool:
    """At an outer end of a quadratic, M lies outside the gap, and gives no inner product."""
    return problem.is_pencil or (problem.kind == "quadratic" and problem.signs[0] > 0)


def inverted(
    problem: Problem,
    m: UserPreconditioner,
    t: float,
    factor: float,
    scaling: DiagonalScaling | None = None,
) -> ShiftInvert:
    """``factor * m`` is the inverse of ``-G(t)``, but for a `scaling` that it knows nothing of."""
    assert m.inverts
    space, operators, inverse = problem.space, problem.operators, m.inverts
    shift = problem.direction * t

    def apply(block: Array) -> Array:
        m.operator.count(block.shape[1])
        solved = inverse.matmat(scaling.from_user(block) if scaling else block)
        solved = scaling.from_user(solved) if scaling else solved
        with np.errstate(over="ignore"):  # the caller looks at the result
            return blocks.as_block(solved if factor == 1 else factor * solved, block.dtype)

    solve = Factor(apply)
    if isinstance(inverse.factors, Substitution) and not scaling:
        factors = inverse.factors.times(factor)
        solve = solving_factor(factors, space, inverse.dtype, m.operator.count)
    if problem.is_pencil:
        return shift_invert(
            space, solve, shift, operators[0], mass_sign=problem.signs[0], sign=problem.direction
        )
    own = inverse.matrix.tocsr()
    matrix = Csr(own.indptr, own.indices, own.data / factor, own.shape[1])
    definite = SparseOperator("M", scaling.scaled(matrix) if scaling else matrix)
    return quadratic_shift_invert(space, solve, shift, operators, definite, shift)


def recognised(problem: Problem, m: UserPreconditioner, hint: float | None) -> ShiftInvert | None:
    """Any other inverse would lead to eigenvectors too, but maybe not to the wanted ones."""
    if m.inverts is None or not can_be_inverted(problem):
        return None
    matrix, scaling = m.inverts.matrix, problem.scaling
    vector, *images = (sample[:, :1].astype(complex) for sample in problem.probe.samples)
    vector = scaling.to_user(vector) if scaling else vector
    product, sizes = matrix @ vector, abs(matrix) @ np.abs(vector)
    sizes = np.maximum(sizes, np.finfo(float).tiny)
    # Row by row, so that huge rows cannot speak for the others.
    terms = np.hstack(images) * -problem.signs / (scaling.to_user(sizes) if scaling else sizes)
    target = (product / sizes)[:, 0]
    weights, misfit = _fit(terms, target)
    if not misfit <= problem.rounding:
        return None
    shifts = [weights[-2] / weights[-1]] if weights[-1] else []
    if not problem.is_pencil:  # with proportional damping, the weights are not unique
        shifts = [0.0, problem.direction * (hint or 0.0), *shifts]
    for shift in shifts:
        at_shift = (terms * problem.powers(np.array([shift])).T).sum(axis=1, keepdims=True)
        (factor,), misfit = _fit(at_shift, target)
        if factor * matrix.diagonal()[0].real > 0 and misfit <= problem.rounding:
            return inverted(problem, m, shift, factor, scaling)
    return None


def _fit(terms: Array, target: Array) -> tuple[Array, float]:
    """The real weights that bring the columns nearest to `target`, and the largest difference."""
    peaks = np.maximum(np.abs(terms).max(axis=0), np.finfo(float).tiny)
    terms, target = (
        np.vstack([terms.real, terms.imag]) / peaks,
        np.hstack([target.real, target.imag]),
    )
    if not np.isfinite(terms).all():
        return np.zeros(terms.shape[1]), np.inf
    # einsum leaves BLAS's threads asleep. A second round mends what the normal equations lose.
    inverse, weights = np.linalg.pinv(np.einsum("ij,ik->jk", terms, terms)), 0 * peaks
    for _ in range(2):
        weights += inverse @ np.einsum("ij,i->j", terms, target - (terms * weights).sum(axis=1))
    return weights / peaks, float(np.abs(target - (terms * weights).sum(axis=1)).max())
