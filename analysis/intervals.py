"""Sound arithmetic: arrays of intervals, each a middle and a radius, that enclose the exact result.

The bounds assume only that a float64 operation is correctly rounded, and that a matrix product sums in some order.
Sums, products and roots of nonnegative bounds need no intervals: `up` and `down` cover a million such roundings.
"""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from almforge.problem.form import Floats

_ULP = 2.0**-52
_SLACK = 2.0**-30
# Covers underflow.
_TINY = 1e-150

Number = TypeVar("Number", float, Floats)


class Unproved(Exception):
    """A step of the proof does not go through. The message says which."""


def require(condition: Any, otherwise: str) -> None:
    """Write the condition so that NaN makes it false."""
    if not np.all(condition):
        raise Unproved(otherwise)


def up(bound: Number) -> Number:
    return bound + abs(bound) * _SLACK + _TINY


def down(bound: Number) -> Number:
    return bound - abs(bound) * _SLACK - _TINY


def length(bounds: Floats) -> float:
    """An upper bound on the 2-norm."""
    return up(float(np.sqrt(bounds @ bounds)))


@dataclass(frozen=True, eq=False)
class Interval:
    middle: Floats
    radius: Floats

    # So that an array on the left of an operator defers to this class.
    __array_ufunc__ = None

    @classmethod
    def of(cls, numbers: Any) -> "Interval":
        if isinstance(numbers, Interval):
            return numbers
        middle = np.asarray(numbers, dtype=float)
        inexact = np.asarray(numbers).dtype.kind == "i" and np.abs(middle) >= 2.0**53
        return cls(middle, np.abs(middle) * _ULP * inexact)

    @classmethod
    def between(cls, low: Floats, high: Floats) -> "Interval":
        middle = (low + high) / 2
        return cls(middle, up(np.maximum(high - middle, middle - low)))

    @property
    def low(self) -> Floats:
        return np.nextafter(self.middle - self.radius, -np.inf)

    @property
    def high(self) -> Floats:
        return np.nextafter(self.middle + self.radius, np.inf)

    @property
    def size(self) -> Floats:
        """An upper bound on each absolute value."""
        return up(np.abs(self.middle) + self.radius)

    @property
    def T(self) -> "Interval":
        return Interval(self.middle.T, self.radius.T)

    def __getitem__(self, index: Any) -> "Interval":
        return Interval(self.middle[index], self.radius[index])

    def __neg__(self) -> "Interval":
        return Interval(-self.middle, self.radius)

    def __add__(self, other: Any) -> "Interval":
        other = Interval.of(other)
        return _rounded(self.middle + other.middle, self.radius + other.radius)

    def __sub__(self, other: Any) -> "Interval":
        return self + -Interval.of(other)

    def __rsub__(self, other: Any) -> "Interval":
        return -self + other

    def __mul__(self, other: Any) -> "Interval":
        other = Interval.of(other)
        radius = np.abs(self.middle) * other.radius + self.radius * (np.abs(other.middle) + other.radius)
        return _rounded(self.middle * other.middle, radius)

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Interval":
        other = Interval.of(other)
        least = down(np.abs(other.middle) - other.radius)
        require(least > 0, "a divisor may be zero")
        return self * _rounded(1 / other.middle, other.radius / least / np.abs(other.middle))

    def __matmul__(self, other: Any) -> "Interval":
        other = Interval.of(other)
        summing = (len(other.middle) + 1) * _ULP * np.abs(other.middle)
        radius = np.abs(self.middle) @ (other.radius + summing) + self.radius @ (np.abs(other.middle) + other.radius)
        return _rounded(self.middle @ other.middle, radius)

    def __rmatmul__(self, other: Any) -> "Interval":
        return Interval.of(other) @ self

    def widened(self, by: Floats | float) -> "Interval":
        return Interval(self.middle, up(self.radius + by))

    def hull(self, other: "Interval") -> "Interval":
        return Interval.between(np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    def within(self, low: Floats, high: Floats) -> "Interval":
        """Each number moved to the nearest point of [low, high]; or the overlap, for a number known to lie in both."""
        return Interval.between(np.clip(self.low, low, high), np.clip(self.high, low, high))

    def root(self) -> "Interval":
        require(self.low > 0, "a step size or a penalty is not positive")
        middle = np.sqrt(self.middle)
        return _rounded(middle, self.radius / middle)

    def scaled(self, factors: "Interval | Floats") -> "Interval":
        """diag(factors) × self × diag(factors)."""
        return self * factors * factors[:, None]


def _rounded(middle: Floats, radius: Floats) -> Interval:
    return Interval(middle, up(radius + np.abs(middle) * _ULP))


def spectrum(matrix: Interval) -> tuple[float, float]:
    """Bounds on the least and the greatest eigenvalue of every symmetric matrix in the interval."""
    matrix = (matrix + matrix.T) * 0.5
    require(np.isfinite(matrix.size), "a matrix is too large for floating point")
    least, most = _point_spectrum(np.triu(matrix.middle) + np.triu(matrix.middle, 1).T)
    spread = _point_spectrum(np.maximum(matrix.radius, matrix.radius.T))[1]
    return down(least - spread), up(most + spread)


def _point_spectrum(matrix: Floats) -> tuple[float, float]:
    """Gershgorin's discs, in a basis that nearly diagonalises the matrix, and Ostrowski's bound for that basis."""
    basis, identity = Interval.of(np.linalg.eigh(matrix)[1]), np.eye(len(matrix))
    rotated = basis.T @ (matrix @ basis)
    skew = up(float((basis.T @ basis - identity).size.sum(axis=1).max()))
    require(skew < 0.1, "the eigenvectors are not orthogonal")
    discs = rotated[np.diag_indices(len(matrix))].widened((rotated.size * (1 - identity)).sum(axis=1))
    bounds = discs / Interval.of(1.0).widened(skew)
    return float(bounds.low.min()), float(bounds.high.max())


def norm(matrix: Interval) -> float:
    """An upper bound on the largest singular value."""
    parts = (Interval.of(matrix.middle), Interval.of(matrix.radius))
    return up(sum(max(spectrum(part.T @ part)[1], 0) ** 0.5 for part in parts)) if matrix.middle.size else 0.0


def row_lengths(matrix: Interval) -> Floats:
    return up(np.sqrt((matrix.size**2).sum(axis=1)))


def balancing(matrix: Interval) -> Floats:
    """Factors that bring a positive diagonal near 1."""
    diagonal = np.diag(matrix.middle)
    return 1 / np.sqrt(np.where(diagonal > 1e-100, diagonal, 1.0))


def inverse(matrix: Interval) -> Interval:
    """By the Neumann series around a computed inverse."""
    factors = balancing(matrix)
    balanced = matrix.scaled(factors)
    guess = np.linalg.pinv(balanced.middle).astype(np.float64)
    defect = (np.eye(len(guess)) - guess @ balanced).size
    worst = up(float(defect.sum(axis=1).max()))
    require(worst < 0.5, "a matrix is too near singular to invert with a bound")
    return Interval(guess, up(defect @ np.abs(guess) + 2 * worst**2 * np.abs(guess).max(axis=0))).scaled(factors)


@dataclass(frozen=True, eq=False)
class Line:
    """base + gain @ θ. Lines are combined before θ is put in, so that what they share cancels."""

    gain: Interval
    base: Interval

    def over(self, theta: Interval) -> Interval:
        return self.gain @ theta + self.base

    def __getitem__(self, rows: Any) -> "Line":
        return Line(self.gain[rows], self.base[rows])

    def __add__(self, other: "Line") -> "Line":
        return Line(self.gain + other.gain, self.base + other.base)

    def __sub__(self, other: "Line") -> "Line":
        return Line(self.gain - other.gain, self.base - other.base)

    def shifted(self, by: Interval | Floats) -> "Line":
        return Line(self.gain, self.base + by)

    def times(self, factors: Interval | Floats) -> "Line":
        return Line(self.gain * factors[:, None], self.base * factors)

    def mapped(self, matrix: Interval | Floats) -> "Line":
        return Line(matrix @ self.gain, matrix @ self.base)
