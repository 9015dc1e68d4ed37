"""The user's problem in intervals, over the whole range of its inputs: gradients, curvature and convexity."""

from dataclasses import dataclass

import numpy as np

from almforge.analysis.intervals import (
    Interval,
    Line,
    balancing,
    down,
    length,
    require,
    row_lengths,
    spectrum,
    up,
)
from almforge.analysis.reference.optima import Flags
from almforge.problem.curves import BUILT_IN
from almforge.problem.form import NO_CURVE, Affine, Curve, Floats, Rows, StandardForm

# What a curve's own code is trusted to, as a share of its result.
CURVE_ERROR = 2.0**-46


def line(vector: Affine) -> Line:
    """With 0 for a missing bound."""
    return Line(Interval.of(vector.gain), Interval.of(np.where(np.isfinite(vector.base), vector.base, 0.0)))


def derivative(curve: Curve, arguments: Interval) -> Interval:
    """g′ is monotone, so its ends enclose it."""
    require(curve.derivative is not None, f"a saved design holds no code for {curve.name}")
    require(arguments.low > curve.domain_min, f"the argument of {curve.name} can leave its domain")
    assert curve.derivative is not None
    ends = Interval.between(curve.derivative(arguments.low), curve.derivative(arguments.high))
    return ends.widened(ends.size * CURVE_ERROR)


def relative_rows(rows: Rows) -> tuple[Line, Line, Line]:
    """Offset, lower and upper limit, each less the part of θ that a core moves from the limits to the offset."""
    common = np.where(np.isfinite(rows.lower.base)[:, None], rows.lower.gain, rows.upper.gain)
    moved = line(Affine(np.zeros(len(common)), common))
    return line(rows.offset) - moved, line(rows.lower) - moved, line(rows.upper) - moved


def require_ordered(lower: Affine, upper: Affine, names: tuple[str, ...], theta: Interval) -> None:
    room = (line(upper) - line(lower)).over(theta).low
    together = (lower.gain == upper.gain).all(axis=1) & (lower.base <= upper.base)
    fine = together | (room >= 0) | np.isinf(lower.base) | np.isinf(upper.base)
    for index in np.flatnonzero(~fine):
        require(False, f"the limits of {names[index]} can meet or cross inside the ranges")


@dataclass(frozen=True, eq=False)
class Convexity:
    """The cost's Hessian is at least H, where H⁻¹ ⪯ inverse_rootᵀ inverse_root."""

    inverse_root: Interval

    def dual_length(self, gradient: Line, theta: Interval) -> float:
        """A bound on the gradient's norm in H⁻¹."""
        return length(gradient.mapped(self.inverse_root).over(theta).size)

    def reach(self, rows: Floats) -> Floats:
        """For each row c, the most that |c·δ| can be when δᵀHδ ≤ 1."""
        return row_lengths(rows @ self.inverse_root.T)


class Enclosure:
    """Holds every instance at once. Vectors that are affine in θ stay so for as long as they can."""

    def __init__(self, form: StandardForm) -> None:
        self.form, rows = form, form.rows
        self.theta = Interval.between(form.inputs.low, form.inputs.high)
        # P and A with every run-time entry at its least, and at its greatest.
        self.ends = [self._matrices(end) for end in (form.inputs.low, form.inputs.high)]
        self.P, self.A = (low.hull(high) for low, high in zip(*self.ends, strict=True))
        self.limited = np.isfinite(rows.lower.base) | np.isfinite(rows.upper.base)
        self.hard = self.limited & np.isinf(rows.weight)
        self.soft_weights = np.where(self.limited & ~self.hard, rows.weight, 0.0)

    def _matrices(self, theta: Floats) -> tuple[Interval, Interval]:
        parts = {"P": np.zeros((2, *self.form.P.shape)), "A": np.zeros((2, *self.form.rows.A.shape))}
        for entry in self.form.entries:
            parts[entry.matrix][:, entry.row, entry.column] = entry.gain, theta[entry.input]
        P, A = (Interval.of(gains) * inputs for gains, inputs in parts.values())
        return (P + self.form.P + (P + self.form.P).T) * 0.5, A + self.form.rows.A

    def values(self, x: Interval) -> Interval:
        return self.A @ x + line(self.form.rows.offset).over(self.theta)

    def violations(self, x: Interval) -> Floats:
        """The most by which each row can be outside its limits."""
        rows = self.form.rows
        above, below = (
            self.A @ x + (line(rows.offset) - line(end)).over(self.theta) for end in (rows.upper, rows.lower)
        )
        sides = [above.high * np.isfinite(rows.upper.base), -below.low * np.isfinite(rows.lower.base)]
        return np.max(sides, axis=0).clip(min=0)

    def subgradients(self, values: Interval, hard_weight: Floats | float = 0.0) -> Interval:
        """Every subgradient of the rows' costs. A hard row counts as a soft one of weight `hard_weight`."""
        rows, weights = self.form.rows, self.soft_weights + hard_weight * self.hard
        low, high = -weights * np.isfinite(rows.lower.base), weights * np.isfinite(rows.upper.base)
        for index, curve in enumerate(self.form.curves):
            members = rows.curve == index
            slope = derivative(curve, values[members]) * rows.weight[members]
            low[members], high[members] = slope.low, slope.high
        return Interval.between(low, high)

    def gradient(self, point: Line, spread: Floats, hard_weight: Floats | float = 0.0) -> Line:
        """Every subgradient at point(θ) + spread @ w, for all |w| ≤ 1."""
        cube = Interval(np.zeros(spread.shape[1]), np.ones(spread.shape[1]))
        values = (point.mapped(self.A) + line(self.form.rows.offset)).over(self.theta) + self.A @ spread @ cube
        rest = self.P @ spread @ cube + self.A.T @ self.subgradients(values, hard_weight)
        return (point.mapped(self.P) + line(self.form.q)).shifted(rest)

    def slopes(self, x: Interval, hard_weight: Floats | float = 0.0) -> Floats:
        """For each variable, the most that the cost can change for a unit change of it, anywhere in x."""
        return (
            self.P @ x + line(self.form.q).over(self.theta) + self.A.T @ self.subgradients(self.values(x), hard_weight)
        ).size

    def stiffness(self, x: Interval) -> tuple[Floats, Floats]:
        """For each row, the least and the greatest weight × g″ over x."""
        rows, values = self.form.rows, self.values(x)
        least, most = np.zeros((2, len(rows.A)))
        for row in np.flatnonzero(rows.curve != NO_CURVE):
            curve, ends = self.form.curves[rows.curve[row]], (float(values.low[row]), float(values.high[row]))
            require(ends[0] > curve.domain_min, f"the argument of {curve.name} can leave its domain")
            most[row] = up(rows.weight[row] * curve.curvature(*ends))
            # The built-in curves' g″ has no dip, so it is least at an end. A run-time row would only blur the bound.
            if curve in BUILT_IN.values() and self.A.radius[row].max() <= 1e-9 * self.A.size[row].max():
                least[row] = max(down(rows.weight[row] * min(curve.curvature(end, end) for end in ends)), 0)
        return least, most

    def least_hessian(self, x: Interval | None) -> Interval:
        """Holds a matrix below the Hessian over x, for each instance. With None, over all of space."""
        return self.P if x is None else self.P + (self.A.T * self.stiffness(x)[0]) @ self.A

    def convexity(self, x: Interval | None) -> Convexity | None:
        """None unless the cost is proved strongly convex."""
        hessian = self.least_hessian(x)
        factors = balancing(hessian)
        balanced = hessian.scaled(factors)
        if spectrum(balanced)[0] <= 1e-13:
            return None
        inverse_root = np.linalg.inv(np.linalg.cholesky(balanced.middle))
        least = spectrum(inverse_root @ balanced @ inverse_root.T)[0]
        if least < 0.25:
            inverse_root, least = np.eye(len(factors)), spectrum(balanced)[0]
        return Convexity(Interval.of(inverse_root) * factors / Interval.of(least).root())


def inner_point(lower: Line, upper: Line, sides: Flags, theta: Interval) -> Line:
    """A point between ordered limits, for every θ: zero if that always is, else their middle, or the one there is."""
    holds_zero = (~sides[0] | (lower.over(theta).high <= 0)) & (~sides[1] | (upper.over(theta).low >= 0))
    shares = sides * ~holds_zero / np.maximum(sides.sum(axis=0), 1)
    return lower.times(shares[0]) + upper.times(shares[1])
