"""Interval arithmetic, against exact rationals."""

from fractions import Fraction

import numpy as np
import pytest

from almforge.analysis.intervals import Interval, Unproved, inverse, norm, spectrum

exact = np.vectorize(Fraction, otypes=[object])


def holds(interval, truth):
    return (abs(truth - exact(interval.middle)) <= exact(interval.radius)).all()


def member(interval, rng):
    """A corner of the interval, exactly."""
    return exact(interval.middle) + exact(interval.radius) * exact(rng.choice([-1.0, 1.0], interval.middle.shape))


def is_positive_definite(matrix):
    for k in range(len(matrix)):
        if matrix[k, k] <= 0:
            return False
        matrix = matrix - np.outer(matrix[:, k], matrix[k]) / matrix[k, k]
    return True


@pytest.mark.parametrize("width", [0, 1e-17, 1e-3])
def test_every_operation_holds_the_exact_result(width):
    rng = np.random.default_rng(0)
    for _ in range(20):
        middles = rng.normal(size=(2, 4, 4)) * 10.0 ** rng.integers(-8, 8, (2, 4, 4))
        a, b = (Interval(middle, width * np.abs(middle)) for middle in middles)
        x, y = member(a, rng), member(b, rng)
        assert holds(a + b, x + y) and holds(a - b, x - y)
        assert holds(a * b, x * y) and holds(a / b, x / y)
        assert holds(a @ b, x @ y)
        assert (exact(a.low) <= x).all() and (x <= exact(a.high)).all() and (abs(x) <= exact(a.size)).all()


def test_words_past_53_bits_are_held():
    assert holds(Interval.of(np.array([2**60 + 1])), np.array([Fraction(2**60 + 1)]))


@pytest.mark.parametrize("width", [0, 1e-9])
def test_eigenvalues_and_norms_are_enclosed_tightly(width):
    rng = np.random.default_rng(1)
    for _ in range(8):
        basis = np.linalg.qr(rng.normal(size=(5, 5)))[0]
        middle = (basis * 10.0 ** rng.uniform(-10, 0, 5)) @ basis.T
        interval = Interval((middle + middle.T) / 2, np.full((5, 5), width))
        truth = member(interval, rng)
        truth, identity = (truth + truth.T) / 2, exact(np.eye(5))
        least, most = spectrum(interval)
        assert is_positive_definite(truth - Fraction(least) * identity)
        assert is_positive_definite(Fraction(most) * identity - truth)
        assert is_positive_definite(Fraction(norm(interval)) ** 2 * identity - truth @ truth)
        assert np.allclose([least, most], np.linalg.eigvalsh(interval.middle)[[0, -1]], 1e-8, 1e-13 + 6 * width)


def test_the_inverse_of_hilberts_matrix_is_held():
    n = 6
    matrix = 1 / (np.arange(n) + np.arange(n)[:, None] + 1.0)
    rows = np.hstack([exact(matrix), exact(np.eye(n))])
    for k in range(n):
        rows[k] /= rows[k, k]
        rows -= np.outer(rows[:, k] * (np.arange(n) != k), rows[k])
    assert holds(inverse(Interval.of(matrix)), rows[:, n:])


def test_what_may_be_singular_is_refused():
    with pytest.raises(Unproved, match="singular"):
        inverse(Interval(np.eye(2), np.ones((2, 2))))
    with pytest.raises(Unproved, match="zero"):
        Interval.of(1.0) / Interval(np.array(1.0), np.array(1.0))
