"""Lanczos's method by itself, in C and through its twin, on maps with prescribed spectra."""

import signal

import numpy as np
import pytest
from helpers import diagonal
from numpy.testing import assert_allclose

from scipy_polyeig._lanczos.control import LanczosControl
from scipy_polyeig._lanczos.decomposition import Decomposition, ritz_vectors
from scipy_polyeig._lanczos.maps import Factor, HermitianMap
from scipy_polyeig._lanczos.missed import direction_beyond, guards_for
from scipy_polyeig._lanczos.recurrence import Recurrence, Stride
from scipy_polyeig._lanczos.thick_restart import thick_restart_lanczos
from scipy_polyeig._linalg import backend
from scipy_polyeig._linalg.space import Space
from scipy_polyeig._operators.operator import SparseOperator
from scipy_polyeig._stop import Ending
from scipy_polyeig._which import LOWER, UPPER, Extreme

N = 900
SPECTRUM = np.random.default_rng(0).standard_normal(N)


@pytest.fixture(params=["compiled", "twin"], autouse=True)
def each_path(request, monkeypatch):
    if request.param == "twin":
        monkeypatch.setattr(backend, "compiled", False)
    elif not backend.compiled:
        pytest.skip("needs the C extension")


def times(entries, space):
    return SparseOperator("A", diagonal(entries)).as_factor(space)


def solved(T, space, which, width=1):
    control, restarts = (
        LanczosControl(space, T, which, lambda values, _: 0 * values, 1e5, width),
        [],
    )
    control.objection = lambda _: restarts.append(None)
    places, reason = thick_restart_lanczos(control.Q, control)
    assert reason is Ending.CONVERGED
    pairs = control.pairs(places)
    return pairs.values, pairs.vectors, len(restarts)


@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("sides", [None, (5, 0), (2, 3)])
@pytest.mark.parametrize("has_metric", [False, True])
@pytest.mark.parametrize("dtype", "fdFD")
def test_every_type_metric_and_end(dtype, has_metric, sides, width):
    space, which = Space.serial(N, np.dtype(dtype)), Extreme(5, sides)
    masses = np.linspace(1, 9, N) ** has_metric
    T = HermitianMap((times(SPECTRUM, space),), times(masses, space) if has_metric else None)
    values, vectors, _ = solved(T, space, which, width)
    order = np.argsort(SPECTRUM if sides else -np.abs(SPECTRUM))
    low = sides[0] if sides else 5
    noise = 100 * np.finfo(dtype).eps
    assert_allclose(
        np.sort(values), np.sort(SPECTRUM[np.r_[order[:low], order[N - 5 + low :]]]), noise
    )
    assert np.abs(SPECTRUM[:, None] * vectors - vectors * values).max() < 4 * noise
    assert_allclose(vectors.conj().T @ (masses[:, None] * vectors), np.eye(5), atol=noise)


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
def test_restarts_bound_the_memory_and_lose_no_digits(scale):
    entries, space = scale * np.linspace(0, 1, 5000) ** 1.3, Space.serial(5000, np.dtype(float))
    values, vectors, restarts = solved(
        HermitianMap((times(entries, space),)), space, Extreme.at(UPPER, 3)
    )
    assert restarts > 5
    assert_allclose(values, entries[:-4:-1], rtol=1e-13)
    assert np.abs((entries[:, None] * vectors - vectors * values) / scale).max() < 1e-13


@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.parametrize("copies", [2, 3, 7])
@pytest.mark.parametrize("is_expensive", [False, True])
def test_every_copy_at_both_ends(is_expensive, copies, width):
    entries, space = (
        SPECTRUM[: N // copies].repeat(copies),
        Space.serial(N // copies * copies, np.dtype(float)),
    )
    factor = times(entries, space)
    factor = factor._replace(cost=1e9) if is_expensive else factor  # which brings in the guards
    values, _, _ = solved(HermitianMap((factor,)), space, Extreme(16, (8, 8)), width)
    assert_allclose(np.sort(values), np.sort(entries)[np.r_[:8, -8:0]], rtol=1e-13)


@pytest.mark.parametrize("end", [LOWER, UPPER])
@pytest.mark.parametrize("distance", [-0.01, 0.01])
@pytest.mark.parametrize("lightness", [1.0, 1e-12])
def test_the_check_sees_one_value_beyond_its_edge(lightness, distance, end):
    space, entries = Space.serial(N, np.dtype(float)), np.linspace(-1, 1, N)
    entries[N // 2] = end * (1.1 + distance)
    masses = np.where(np.arange(N) == N // 2, lightness, 1.0)
    recurrence = Recurrence(space, HermitianMap((times(entries, space),), times(masses, space)))
    direction = direction_beyond(recurrence, {end: end * 1.1}, 1000)
    assert (direction is not None) == (distance > 0)
    assert recurrence.steps < 100


def half_way(dtype, width, steps, *, has_metric=False):
    """The pairs at 3 and -3 have converged, and those at ``+-1 / sqrt(j)`` are on their way."""
    entries = np.r_[3, -3, np.outer(np.arange(1, N // 2) ** -0.5, [1, -1]).ravel()]
    space, masses = Space.serial(N, np.dtype(dtype)), np.linspace(1, 9, N)
    factor = times(entries, space)._replace(cost=1e9)
    Q = Decomposition(
        space, HermitianMap((factor,), times(masses, space) if has_metric else None), 99
    )
    start = space.random(width)
    Q.begin(start + 1j * space.random(width) if dtype == "D" else start)
    Q.advance(Stride(steps))
    Q.solve()
    return Q, Q.pairs(np.array([0, len(Q.values) - 1]))


@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.parametrize("has_metric", [False, True])
@pytest.mark.parametrize("dtype", "dD")
@pytest.mark.parametrize("end", [LOWER, UPPER])
@pytest.mark.parametrize("is_beyond", [False, True])
def test_guards_hide_no_value_that_they_hold_most_of(is_beyond, end, dtype, has_metric, width):
    Q, wanted = half_way(dtype, width, 10, has_metric=has_metric)
    shortfall = 1 - abs(Q.values[1 if end == LOWER else -2])
    assert 0 < shortfall < 0.05
    edges = {end: end * (1 + shortfall / 2 * (-1) ** is_beyond), -end: -end * 1.1}
    Q.lock(wanted, guards_for(Q, wanted, edges))
    assert Q.locked > 5
    assert (direction_beyond(Q, edges, 1000) is not None) == is_beyond


@pytest.mark.parametrize("has_metric", [False, True])
@pytest.mark.parametrize("dtype", "dD")
def test_guards_shorten_the_check_and_cost_it_few_passes(dtype, has_metric):
    edges, steps = {LOWER: -1.03, UPPER: 1.03}, []
    for has_guards in (False, True):
        Q, wanted = half_way(dtype, 1, 50, has_metric=has_metric)
        Q.lock(wanted, guards_for(Q, wanted, edges) if has_guards else None)
        assert direction_beyond(Q, edges, 1000) is None
        steps.append(Q.steps - 50)
    assert 3 * steps[1] < 2 * steps[0]
    assert np.count_nonzero(Q.H[0, Q.locked : Q.known]) < steps[1] / 2


@pytest.mark.parametrize(
    ("own", "beside"),
    [
        (np.cos(np.arange(60)), 1 + np.sin(np.arange(59)) / 2),
        (
            np.abs(np.arange(-10.0, 11)),
            np.ones(20),
        ),  # Wilkinson's, whose values come in close pairs
        (np.zeros(7), np.ones(6)),  # a pivot is zero
        (np.ones(6), np.array([1.0, 0, 1, 0, 1])),  # copies
        (0.1 ** np.arange(15), 0.1 ** np.arange(1, 15)),
    ],
)
def test_the_vectors_of_a_tridiagonal_matrix(own, beside):
    T = np.diag(own) + np.diag(beside, 1) + np.diag(beside, -1)
    for values in (np.linalg.eigvalsh(T)[part] for part in (np.s_[:], np.s_[-3:], np.s_[::4])):
        vectors = ritz_vectors(np.tril(T), values.copy())
        assert_allclose(T @ vectors, vectors * values, atol=1e-13)
        assert_allclose(vectors.T @ vectors, np.eye(len(values)), atol=1e-12)


def test_few_steps_pass_over_the_basis():
    space = Space.serial(N, np.dtype(float))
    recurrence = Recurrence(space, HermitianMap((times(SPECTRUM, space),)), 101)
    recurrence.begin(space.random(1))
    recurrence.advance(Stride(100))
    H, Q = recurrence.H[:101, :100], recurrence.columns
    assert_allclose(SPECTRUM[:, None] * Q[:, :100], Q @ H, atol=1e-14)
    assert_allclose(Q.T @ Q, np.eye(101), atol=1e-8)
    assert 0 < np.triu(H, 2).any(axis=0).sum() < 30


def test_an_error_in_a_factor_comes_through():
    def fail(block):
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        solved(HermitianMap((Factor(fail),)), Space.serial(N, np.dtype(float)), Extreme(1, None))


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs timers")
def test_a_signal_ends_the_steps_of_one_call():
    def interrupt(*_):
        raise KeyboardInterrupt

    space = Space.serial(200_000, np.dtype(float))
    recurrence = Recurrence(space, HermitianMap((times(np.linspace(0, 1, space.n), space),)), 301)
    recurrence.begin(space.random(1))
    before = signal.signal(signal.SIGVTALRM, interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_VIRTUAL, 0.002)
            recurrence.advance(Stride(300))
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
    assert not recurrence.H[300, 299]
