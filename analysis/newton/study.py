"""What the search learns of a problem once, whatever the word and the penalty."""

import numpy as np

from almforge.analysis.newton.cholesky import elimination
from almforge.analysis.newton.settings import SETTINGS, Tuning
from almforge.analysis.newton.tables import tabulate
from almforge.analysis.options import NoDesign
from almforge.analysis.reference.optima import constraint_matrix, hessian
from almforge.analysis.reference.scaling import all_rows, matrix_limits
from almforge.analysis.reference.tuning_set import TuningSet
from almforge.golden.formats import Format
from almforge.problem.form import Floats

# The instances from which usual sizes are taken.
_USUAL = 100
# A common bus's width.
_PORT_BITS = 32


def port_bits(word: Format) -> int:
    return min(_PORT_BITS, word.fraction + 1)


class Study:
    """Raises NoDesign for a problem that is too large, or whose smooth terms bend too sharply for a table."""

    def __init__(self, tuning: TuningSet) -> None:
        self.tuning, self.form = tuning, tuning.goal.scaled.form
        form, optima, n = self.form, tuning.optima[: tuning.drawn], len(self.form.P)
        self.rows = rows = all_rows(form)
        self.limited = np.flatnonzero(np.isfinite(rows.lower.base) | np.isfinite(rows.upper.base))
        self.equal = (rows.lower.base == rows.upper.base) & (rows.lower.gain == rows.upper.gain).all(axis=1)

        (P, P_radius), (A, A_radius) = matrix_limits(form)
        least, self.largest = (np.vstack([(np.abs(A) + side * A_radius).clip(min=0), np.eye(n)]) for side in (-1, 1))
        self.largest_P, counts = np.abs(P) + P_radius, np.count_nonzero(self.largest, axis=1)
        if max((counts * (counts + 5) // 2).sum(), np.count_nonzero(self.largest_P), 20 * n) > SETTINGS.most_products:
            raise NoDesign("the program of a Newton step would be too long")
        self.order = elimination(n, [*np.argwhere(self.largest_P).tolist(), *(_support(row) for row in self.largest)])
        if self.order.products > SETTINGS.most_products:
            raise NoDesign("the program of a Newton step would be too long")

        usual = optima[:_USUAL]
        seen = np.linalg.norm([constraint_matrix(form, theta) for theta in usual.theta], axis=2)
        # For each of `all_rows`: its least, usual and largest length.
        shortest, longest = np.linalg.norm([least, self.largest], axis=2)
        self.lengths = np.array([shortest, np.maximum(np.median(seen, axis=0), longest / 2), longest])
        hard = np.isinf(rows.weight) & (rows.curve < 0)
        self.normalised = hard & (shortest < SETTINGS.steady_length * longest)
        self.needs_long_word = bool((hard & (shortest < SETTINGS.short_word_length * longest)).any())

        # The size of the optimum, and the curvature that the cost has, or else that its slope would need for it.
        self.size = max(float(np.quantile(np.abs(optima.x).max(axis=1), 0.99)), 1e-3)
        bends = [np.diag(hessian(form, theta, x)).max() for theta, x in zip(usual.theta, usual.x, strict=True)]
        slopes = np.median(np.abs(form.q.at(usual.theta)).max(axis=1))
        self.curvature = float(max(np.median(bends), slopes / self.size)) or 1.0
        # The start of a problem with one instance may owe nothing to its answer.
        lower, upper = form.x_min.at(optima.theta[0]), form.x_max.at(optima.theta[0])
        self.start = np.median(optima.x, axis=0) if np.ptp(optima.theta, axis=0).any() else np.clip(0, lower, upper)

        self.curves = [tabulate(form, index, tuning.optima) for index in range(len(form.curves))]
        errors = np.array([0.0, *(curve.error for curve in self.curves)])[1 + rows.curve]
        pulls = (errors * np.where(rows.curve >= 0, rows.weight, 0)) @ self.largest
        if self.usual_cost(pulls) > SETTINGS.table_share:
            raise NoDesign("a smooth term bends too sharply for the Newton core's table")

    def unit(self, tuning: Tuning) -> float:
        """The x that a core calls 1. A heavy penalty leaves the cost few bits, and a finer unit gives some back."""
        return self.size / min(max(tuning.penalty / SETTINGS.magnifying_penalty, 1), SETTINGS.most_magnification)

    def usual_cost(self, errors: Floats) -> float:
        """The share of the allowed error that these in the gradient cost, with the worst signs, on most active sets."""
        costs = np.abs(self.tuning.errors.gradient) @ errors
        return float(np.quantile(costs[costs > 0], SETTINGS.usual_sets)) if costs.any() else 0.0

    def input_step(self, index: int, word: Format) -> tuple[float, float, int]:
        """An input word's center, step and highest value, which leaves room to say "out of range"."""
        low, high = float(self.form.inputs.low[index]), float(self.form.inputs.high[index])
        highest = Format(port_bits(word), 0).largest - 1
        return (
            ((low + high) / 2, (high - low) / 2 / highest, highest)
            if high > low
            else (low, abs(low) / highest or 1.0, 0)
        )

    def input_scale(self, index: int, word: Format) -> tuple[float, float]:
        """An input is the first plus the second times its cell."""
        center, step, highest = self.input_step(index, word)
        return center, step * 2.0 ** (port_bits(word) - 1) * bool(highest)


def _support(row: Floats) -> list[int]:
    return list(np.flatnonzero(row).tolist())
