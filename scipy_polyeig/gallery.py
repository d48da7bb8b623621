"""Test problems, with eigenvalues that are known without any iteration."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, Literal

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ._checks import choice, integer, real
from ._types import Array
from ._which import Around

__all__ = [
    "DampedExample",
    "Example",
    "absorbing_duct",
    "damped_membrane",
    "damped_springs",
    "finite_element_pencil",
    "gen_hyper2",
    "laplacian",
    "linear_response",
    "magnetic_laplacian",
    "monotone_polynomial",
    "spinning_shaft",
    "wiresaw1",
]


@dataclass(frozen=True, eq=False)
class Example:
    """A problem ``F(lam) x = 0`` and its spectrum.

    Attributes
    ----------
    coeffs : list
        The coefficients of F, highest degree first, as `lobpecg_quadratic`, `lobpecg_polynomial`
        and `scipy_polyeig.diagnostics` take them. For a pencil they are ``[B, -A]``.
    A, B : matrix or None
        For a pencil, the matrices as `lobpecg_pencil` takes them.

    Examples
    --------
    >>> from scipy_polyeig import gallery
    >>> problem = gallery.laplacian(3)
    >>> problem.A.shape, problem.B
    ((3, 3), None)
    """

    coeffs: list[Any]
    #: The eigenvalues of each type, computed on demand. Not a closure, which would not pickle.
    _spectrum: Callable[[], tuple[Array, Array]] = field(repr=False)
    A: Any = None
    B: Any = None

    def eigenvalues(self, eigentype: Literal["positive", "negative"] = "positive") -> Array:
        """All the eigenvalues of one type, ascending."""
        choice("eigentype", eigentype, "positive", "negative")
        return np.sort(self._spectrum()[eigentype == "negative"])


@dataclass(frozen=True, eq=False)
class DampedExample:
    """A problem for `polyeig`, and its complex spectrum.

    Attributes
    ----------
    coeffs : list
        The stiffness, the damping and the mass: lowest degree first, as `polyeig` takes them.

    Examples
    --------
    >>> from scipy_polyeig import gallery
    >>> K, C, M = gallery.damped_membrane(3, 4).coeffs
    >>> K.shape
    (12, 12)
    """

    coeffs: list[Any]
    _spectrum: Callable[[], Array] = field(repr=False)

    def eigenvalues(self, sigma: complex = 0) -> Array:
        """All of them, nearest to `sigma` first."""
        values = self._spectrum()
        return values[Around(sigma, len(values)).best(values)]


def laplacian(*grid: int) -> Example:
    """The finite-difference Laplacian with fixed ends, on a grid of any dimension.

    Parameters
    ----------
    *grid : int
        The number of points along each axis.

    Examples
    --------
    >>> from scipy_polyeig import gallery
    >>> gallery.laplacian(2, 2).eigenvalues().round(8)
    array([2., 4., 4., 6.])
    """
    A = _compact(reduce(sp.kronsum, [_tridiagonal(n, -1, 2) for n in _checked(grid)]))
    return _pencil(A, None, partial(_grid_spectrum, [_chain_spectrum(n) for n in grid]))


def magnetic_laplacian(*grid: int, rng: int | np.random.Generator = 0) -> Example:
    """A complex Hermitian matrix: `laplacian` in a random gauge, which keeps its spectrum.

    Parameters
    ----------
    *grid : int
        The number of points along each axis.
    rng : int or numpy.random.Generator
        The source of the phases.

    Examples
    --------
    >>> from scipy_polyeig import gallery
    >>> gallery.magnetic_laplacian(4, 5).A.dtype
    dtype('complex128')
    """
    plain = laplacian(*grid)
    gauge = _diagonal(np.exp(2j * np.pi * np.random.default_rng(rng).random(np.prod(grid))))
    A = _compact(gauge @ plain.A @ gauge.conj())
    return replace(plain, coeffs=[None, -A], A=A)


def finite_element_pencil(*grid: int) -> Example:
    """Stiffness and mass of multilinear elements on a uniform grid with fixed ends.

    Parameters
    ----------
    *grid : int
        The number of inner nodes along each axis.

    Examples
    --------
    >>> from scipy_polyeig import gallery
    >>> gallery.finite_element_pencil(2).eigenvalues().round(8)
    array([1.2, 6. ])
    """
    stiffness, mass = sp.csr_array((1, 1)), _diagonal(np.ones(1))
    for n in _checked(grid):
        bar_mass = _tridiagonal(n, 1 / 6, 4 / 6)
        stiffness = _kron(stiffness, bar_mass) + _kron(mass, _tridiagonal(n, -1, 2))
        mass = _kron(mass, bar_mass)
    axes = [values / (1 - values / 6) for values in map(_chain_spectrum, grid)]
    return _pencil(_compact(stiffness), _compact(mass), partial(_grid_spectrum, axes))


def linear_response(*grid: int, offset: float = 0.5) -> Example:
    """A definite pencil with indefinite B: ``diag(L, L + offset I) - lam [[0, I], [I, 0]]``.

    Parameters
    ----------
    *grid : int
        The grid of the Laplacian L. The pencil has twice its size.
    offset : float
        Not negative.

    Examples
    --------
    >>> from scipy_polyeig import gallery
    >>> gallery.linear_response(2, offset=0).eigenvalues("negative").round(8)
    array([-3., -1.])
    """
    plain = laplacian(*grid)
    identity = _diagonal(np.ones(plain.A.shape[0]))
    A = _compact(sp.block_diag([plain.A, plain.A + offset * identity]))
    B = _compact(_kron(np.array([[0.0, 1.0], [1.0, 0.0]]), identity))
    values = plain.eigenvalues()
    roots = np.sqrt(values * (values + offset))
    return _pencil(A, B, partial(_given_spectrum, roots, -roots))


def damped_springs(n: int, damping: float = 10.0, stiffness: float = 5.0) -> Example:
    """A chain of unit masses: ``lam^2 I + lam damping T + stiffness T``, T = tridiag(-1, 3, -1).

    Parameters
    ----------
    n : int
        The number of masses.
    damping, stiffness : float
        Positive. The problem is hyperbolic for every n if ``damping**2 >= 4 * stiffness``.

    Examples
    --------
    >>> from scipy_polyeig import gallery
    >>> gallery.damped_springs(1, damping=2.0, stiffness=5 / 3).eigenvalues().round(8)
    array([-1.])
    """
    chain = _tridiagonal(integer("n", n, least=1), -1, 3)
    spectrum = partial(_springs_spectrum, n, damping, stiffness)
    return Example([_diagonal(np.ones(n)), damping * chain, stiffness * chain], spectrum)


def wiresaw1(n: int = 1000, speed: float = 0.1) -> Example:
    """The vibrations of a moving wire, as a hyperbolic quadratic with a dense, complex B.

    This is the first example of Benner and Liang. As n grows, the eigenvalues tend to
    ``+-j pi (1 - speed^2)``; `Example.eigenvalues` gives those of size n, by a dense solve.

    Parameters
    ----------
    n : int
        The number of sine modes.
    speed : float
        The speed of the wire, relative to its waves: below 1.

    Examples
    --------
    >>> from scipy_polyeig import gallery
    >>> gallery.wiresaw1(100).eigenvalues()[:2].round(5)
    array([3.11018, 6.22035])
    """
    modes = np.arange(1.0, integer("n", n, least=1) + 1)
    i, j = modes[:, None], modes
    coupling = np.divide(4 * i * j, i * i - j * j, out=np.zeros((n, n)), where=(i + j) % 2 == 1)
    tension = (1 - speed**2) * (np.pi * modes) ** 2 / 2
    A, B = _diagonal(np.ones(n)) / 2, 1j * speed * coupling
    spectrum = partial(_wire_spectrum, B, tension)
    return Example([A, B, _diagonal(-tension)], spectrum)


def gen_hyper2(eigenvalues: int | ArrayLike, rng: int | np.random.Generator = 0) -> Example:
    """A dense hyperbolic quadratic with random eigenvectors and given eigenvalues.

    This is the second example of Benner and Liang.

    Parameters
    ----------
    eigenvalues : int or array_like
        2n real numbers, whose upper half, of positive type, lies strictly above the lower.
        An integer n stands for ``+-1, ..., +-n``.
    rng : int or numpy.random.Generator
        The source of the eigenvectors.

    Examples
    --------
    >>> from scipy_polyeig import gallery
    >>> gallery.gen_hyper2(3).eigenvalues("negative")
    array([-3., -2., -1.])
    """
    if np.ndim(eigenvalues) == 0:
        steps = np.arange(1.0, integer("eigenvalues", eigenvalues, least=1) + 1)
        eigenvalues = np.concatenate([-steps, steps])
    values = np.sort(np.asarray(eigenvalues, float).ravel())
    n = len(values) // 2
    if len(values) % 2 or not n or not values[n - 1] < values[n]:
        raise ValueError("eigenvalues must be 2n numbers with a gap between their two halves.")
    generator = np.random.default_rng(rng)
    lower, upper = (
        (basis * half) @ basis.T
        for half in (values[:n], values[n:])
        for basis in [np.linalg.qr(generator.standard_normal((n, n)))[0]]
    )
    # F(lam) is the inverse of (lam - upper)^-1 - (lam - lower)^-1, whose poles are the eigenvalues.
    A = np.linalg.inv(upper - lower)
    coeffs = [A, -(lower @ A + A @ upper), lower @ A @ upper]
    return Example(
        [(c + c.T) / 2 for c in coeffs], partial(_given_spectrum, values[n:], values[:n])
    )


def monotone_polynomial(n: int, degree: int = 3, rng: int | np.random.Generator = 0) -> Example:
    """A sparse polynomial whose coefficients do not commute, with n eigenvalues in (0, inf).

    The constant term is minus a Laplacian, and the others are random, tridiagonal and positive
    definite, so F increases on that interval. `Example.eigenvalues` gives the eigenvalues there,
    all of positive type, by a dense linearisation.

    Parameters
    ----------
    n, degree : int
        The size and the degree.
    rng : int or numpy.random.Generator
        The source of the coefficients.

    Examples
    --------
    >>> from scipy_polyeig import gallery
    >>> quartic = gallery.monotone_polynomial(20, degree=4)
    >>> len(quartic.coeffs), len(quartic.eigenvalues())
    (5, 20)
    """
    n, degree = integer("n", n, least=1), integer("degree", degree, least=1)
    generator = np.random.default_rng(rng)
    coeffs = [
        _tridiagonal(n, generator.uniform(-0.4, 0.4, n - 1), generator.uniform(1, 2, n))
        for _ in range(degree)
    ]
    coeffs.append(_tridiagonal(n, n, -2 * n))
    spectrum = partial(_companion_spectrum, coeffs)
    return Example(coeffs, spectrum)


def damped_membrane(*grid: int, alpha: float = 0.01, beta: float = 0.05) -> DampedExample:
    """Unit masses on the grid of `laplacian`, with Rayleigh's damping ``alpha M + beta K``.

    Parameters
    ----------
    *grid : int
        The number of points along each axis. Equal axes give repeated eigenvalues.
    alpha, beta : float
        The shares of the mass and of the stiffness in the damping.

    Examples
    --------
    >>> from scipy_polyeig import gallery
    >>> gallery.damped_membrane(1, alpha=2, beta=0).eigenvalues().round(8)
    array([-1.+1.j, -1.-1.j])
    """
    plain, alpha, beta = laplacian(*grid), real("alpha", alpha), real("beta", beta)
    M, s = _diagonal(np.ones(plain.A.shape[0])), plain.eigenvalues()
    coeffs = [plain.A, _compact(alpha * M + beta * plain.A), _compact(M)]
    return DampedExample(coeffs, partial(_quadratic_roots, s, alpha + beta * s, 1.0))


def spinning_shaft(n: int, speed: float = 20.0) -> DampedExample:
    """A pinned shaft that bends in two planes, with gyroscopic forces and damping that spins.

    Its length, density and bending stiffness are 1. The damping of its material turns with it, so
    the stiffness is not symmetric, and a forward whirl grows unstable at a speed of about 26.

    Parameters
    ----------
    n : int
        The number of inner points. There are two unknowns for each.
    speed : float
        The angular speed.

    Examples
    --------
    >>> from scipy_polyeig import gallery
    >>> [bool(gallery.spinning_shaft(50, speed).eigenvalues().real.max() > 0) for speed in (20, 35)]
    [False, True]
    """
    n, speed = integer("n", n, least=1), real("speed", speed)
    rotary, internal, external = 2e-3, 2e-3, 0.3

    def terms(one: Any, bend: Any, square: Any) -> list[Any]:
        """For the deflection ``y + i z``."""
        damping = external * one + internal * square - 2j * speed * rotary * bend
        return [(1 - 1j * speed * internal) * square, damping, one + rotary * bend]

    L, s = (n + 1.0) ** 2 * _tridiagonal(n, -1, 2), (n + 1) ** 2 * _chain_spectrum(n)
    coeffs = [
        _compact(_kron(A.real, np.eye(2)) + _kron(A.imag, np.array([[0, -1], [1, 0]])))
        for A in terms(_diagonal(np.ones(n)), L, L @ L)
    ]
    for A in coeffs:
        A.eliminate_zeros()
    both = (np.append(term, np.conj(term)) for term in terms(np.ones(n), s, s**2))
    return DampedExample(coeffs, partial(_quadratic_roots, *both))


def absorbing_duct(n: int, impedance: float = 4.0) -> DampedExample:
    """Sound in a duct of unit length, open at one end and lined at the other, by linear elements.

    Only one unknown is damped, so the modes are complex. The eigenvalues come from dense LAPACK.

    Parameters
    ----------
    n : int
        The number of elements.
    impedance : float
        That of the lining, over the air's. Above 1, the low eigenvalues tend to
        ``-arctanh(1 / impedance) + i pi (j + 1/2)``.

    Examples
    --------
    >>> from scipy_polyeig import gallery
    >>> gallery.absorbing_duct(100).eigenvalues()[:2].round(3)
    array([-0.255+1.571j, -0.255-1.571j])
    """
    n, impedance = integer("n", n, least=1), real("impedance", impedance)
    if impedance <= 0:
        raise ValueError(f"impedance must be positive; got {impedance}.")
    is_last = np.arange(n) == n - 1
    K, M = n * _tridiagonal(n, -1, 2 - is_last), _tridiagonal(n, 1, 4 - 2 * is_last) / (6 * n)
    coeffs = [K, _compact(_diagonal(is_last / impedance)), M]
    return DampedExample(coeffs, partial(_companion_values, coeffs[::-1]))


def _quadratic_roots(c0: Array, c1: Array, c2: ArrayLike) -> Array:
    """Of each scalar quadratic, without cancellation."""
    root = np.sqrt(c1 * c1 - 4 * c0 * c2 + 0j)
    q = -(c1 + np.where((c1.conj() * root).real < 0, -root, root)) / 2
    return np.concatenate([q / c2, c0 / q])


def _pencil(A: Any, B: Any, spectrum: Callable[[], tuple[Array, Array]]) -> Example:
    return Example([B, -A], spectrum, A, B)


def _checked(grid: Sequence[int]) -> list[int]:
    if not grid:
        raise ValueError("grid needs at least one axis: pass the number of points along each.")
    return [integer("each axis of grid", n, least=1) for n in grid]


def _tridiagonal(n: int, beside: ArrayLike, diagonal: ArrayLike) -> Any:
    below = _diagonal(np.append(np.broadcast_to(beside, n - 1), 0.0), offset=-1)
    return _compact(_diagonal(np.broadcast_to(diagonal, n) * 1.0) + below + below.T)


def _diagonal(values: Array, offset: int = 0) -> Any:
    return sp.dia_array((values[None], [offset]), shape=(len(values),) * 2).tocsr()


def _kron(left: Any, right: Any) -> Any:
    return sp.kron(left, right, format="csr")


def _compact(matrix: Any) -> Any:
    """CSR with the narrowest indices, which is what PyAMG and most other solvers want."""
    matrix = sp.csr_array(matrix)
    matrix.sum_duplicates()
    if matrix.nnz < 2**31:
        matrix.indices, matrix.indptr = (
            a.astype(np.int32) for a in (matrix.indices, matrix.indptr)
        )
    return matrix


def _chain_spectrum(n: int) -> Array:
    return (2 * np.sin(np.arange(1, n + 1) * np.pi / (2 * (n + 1)))) ** 2


def _grid_spectrum(axes: list[Array]) -> tuple[Array, Array]:
    return reduce(np.add.outer, axes).ravel(), np.empty(0)


def _given_spectrum(positive: Array, negative: Array) -> tuple[Array, Array]:
    return positive, negative


def _springs_spectrum(n: int, damping: float, stiffness: float) -> tuple[Array, Array]:
    t = 1 + _chain_spectrum(n)
    discriminants = (damping * t) ** 2 - 4 * stiffness * t
    if discriminants.min() <= 0:
        raise ValueError("The chain is not hyperbolic: raise damping, or lower stiffness.")
    fast = -(damping * t + np.sqrt(discriminants)) / 2
    return stiffness * t / fast, fast


def _wire_spectrum(B: Array, tension: Array) -> tuple[Array, Array]:
    # The reciprocals solve a Hermitian problem, in which the low modes are the accurate ones.
    scale = tension**-0.5
    corner = np.diag(scale / np.sqrt(2))
    matrix = np.block([[scale[:, None] * B * scale, corner], [corner, 0 * corner]])
    values = 1 / np.linalg.eigvalsh(matrix)
    return values[len(B) :], values[: len(B)]


def _companion_values(coeffs: list[Any]) -> Array:
    degree, n = len(coeffs) - 1, coeffs[0].shape[0]
    companion = np.eye(degree * n, k=-n)
    lower = np.hstack([c.toarray() for c in coeffs[1:]])
    companion[:n] = -np.linalg.solve(coeffs[0].toarray(), lower)
    return scipy.linalg.eigvals(companion)


def _companion_spectrum(coeffs: list[Any]) -> tuple[Array, Array]:
    values, n = _companion_values(coeffs), coeffs[0].shape[0]
    return values[np.argsort(np.abs(np.angle(values)))[:n]].real, np.empty(0)
