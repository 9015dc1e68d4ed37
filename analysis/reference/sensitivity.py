"""Exit thresholds from how far each residual can move the answer.

An iterate with residuals is the exact optimum of a nearby problem, whose gradient and limits are off by amounts linear
in those residuals. On one active set the optimum is linear in such changes. So each active set gives the error for
*every* residual, however slowly the iterates crawl, and one instance in its region is enough to reveal it.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from almforge.analysis.reference.optima import Optima, constraint_matrix, hessian, kkt_matrix
from almforge.analysis.reference.tolerance import Goal
from almforge.problem.form import Floats, StandardForm

# The share of the allowed error that the exit test may use. Rounding gets the rest.
EXIT_SHARE = 0.6
# Along the way, an iterate with more error than that must fail the test by this factor.
EXIT_MARGIN = 2.0
# An element's threshold is at most this many times the tightest one, each measured by its own natural length.
# Looser ones would let the test pass before the active set is the right one.
SPREAD = 30.0
_MOST_NUMBERS = 4e6
_SINGULAR = 1e11


@dataclass(frozen=True, eq=False)
class Effect:
    """What one unit of each element's residual does to the problem, a column for each element."""

    gradient: Floats
    # To the limits of `all_rows`.
    limits: Floats
    # Residuals of these sizes are about equally far from convergence.
    lengths: Floats
    # Where a search has shaped the thresholds: they are in proportion to this times the lengths.
    shape: Floats | None = None


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """Errors, as shares of what is allowed, for a unit change in the gradient and in the limits; a row for each."""

    gradient: Floats
    limits: Floats

    def __add__(self, other: "Sensitivity") -> "Sensitivity":
        return Sensitivity(np.vstack([self.gradient, other.gradient]), np.vstack([self.limits, other.limits]))

    def gains(self, effect: Effect) -> Floats:
        return np.abs(self.gradient @ effect.gradient + self.limits @ effect.limits)

    def largest(self, count: int) -> "Sensitivity":
        """The rows that matter most, by either part."""
        if len(self.gradient) <= count:
            return self
        sizes = [np.abs(part).sum(axis=1) for part in (self.gradient, self.limits)]
        kept = np.union1d(*(np.argsort(-size, kind="stable")[: count // 2] for size in sizes))
        return Sensitivity(self.gradient[kept], self.limits[kept])


def sensitivity(goal: Goal, optima: Optima) -> Sensitivity:
    form = goal.scaled.form
    parts = [_violation_rows(goal), *([_objective_rows(goal, optima)] if goal.holds_objective else [])]
    if len(held := goal.held()):
        unique = optima[optima.unique]
        fixed_matrices = not (form.entries or form.curves)
        distinct = np.unique(unique.active, axis=0, return_index=True)[1] if fixed_matrices else range(len(unique))
        each = max(4, int(4 * _MOST_NUMBERS / parts[0].shape[1] / max(1, len(distinct))))
        for k in distinct:
            rows = _output_rows(form, held, unique, k)
            parts.append(rows[np.argsort(-np.abs(rows).sum(axis=1), kind="stable")[:each]])
    rows = np.vstack(parts)
    return Sensitivity(rows[:, : len(form.P)], rows[:, len(form.P) :]).largest(int(_MOST_NUMBERS / rows.shape[1]))


def thresholds(errors: Sensitivity, effects: Mapping[str, Effect], share: float) -> dict[str, Floats]:
    """By block: thresholds that, all reached at once with the worst signs, cost `share` of the allowed error."""
    gains = np.hstack([errors.gains(effect) for effect in effects.values()])
    lengths = np.concatenate([effect.lengths for effect in effects.values()])
    weights = gains.max(axis=0) * lengths
    if not weights.any():
        weights[:] = 1
    levels = lengths / np.maximum(weights, weights.max() / SPREAD)
    worst = max(1.0, (gains @ levels).max())
    shapes = [effect.shape for effect in effects.values() if effect.shape is not None]
    if len(shapes) == len(effects) and gains.any():
        levels = lengths * np.concatenate(shapes)
        worst = (gains @ levels).max()
    levels *= share / worst
    ends = np.cumsum([len(effect.lengths) for effect in effects.values()])
    return dict(zip(effects, np.split(levels, ends[:-1]), strict=True))


def _output_rows(form: StandardForm, outputs: Floats, optima: Optima, k: int) -> Floats:
    n, theta, active = len(form.P), optima.theta[k], optima.active[k]
    kkt = kkt_matrix(hessian(form, theta, optima.x[k]), constraint_matrix(form, theta)[active], 1e-10)
    response = np.linalg.solve(kkt, np.vstack([outputs.T, np.zeros((active.sum(), len(outputs)))])).T
    rows = np.zeros((len(outputs), n + len(active)))
    if np.abs(response[:, :n]).max() > _SINGULAR * np.abs(outputs).max():
        # Only a row that is tight with no multiplier makes this optimum unique, so there is no gain to speak of.
        return rows
    # An output that rests on a bound is read off an iterate that need not: the bound's own column covers that.
    rows[:, :n], rows[:, n + np.flatnonzero(active)] = response[:, :n], response[:, n:]
    return rows


def _violation_rows(goal: Goal) -> Floats:
    """A hard row's violation is its residual. So a row that no sample shows active is still held to its limits."""
    form = goal.scaled.form
    n, m = len(form.P), len(form.rows.A)
    crowd = np.sqrt(m) if goal.accuracy is not None else 1.0
    return np.eye(m, 2 * n + m, n) * (crowd / goal.violations * np.isinf(form.rows.weight))[:, None]


def _objective_rows(goal: Goal, optima: Optima) -> Floats:
    """The objective moves by λᵀ(change of limits), and by (change of gradient)ᵀ(x − x*)."""
    form: StandardForm = goal.scaled.form
    n, allowed = len(form.P), goal.objective(optima)
    by_limits = (np.abs(optima.multipliers) / allowed[:, None]).max(axis=0) * np.sqrt(optima.active.sum(axis=1).max())
    distance = (np.abs(optima.x).max() or 1.0) * (goal.tolerance if optima.unique.all() else 1.0)
    return np.diag(np.concatenate([np.full(n, distance * np.sqrt(n) / allowed.min()), by_limits]))
