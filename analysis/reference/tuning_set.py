"""What the stages of the search share: the goal, the instances, and which of those a design owes an answer."""

from dataclasses import dataclass, field, replace

import numpy as np

from almforge.analysis.options import Options
from almforge.analysis.reference.optima import Flags, Optima, solve_scaled
from almforge.analysis.reference.sensitivity import Sensitivity, sensitivity
from almforge.analysis.reference.tolerance import Goal, Screen
from almforge.golden.formats import Words
from almforge.problem.form import Affine, Floats, Indices, StandardForm

# The slow tail: this share of the draws. Tuning passes over it, and a design may give up an instance inside it, but
# only if that is at the edge of feasibility, where a solve can take any number of iterations.
TAIL = 0.003
# Designs are compared by the slowest of this many solves, which is what a user sees.
SOLVES = 100
# An instance is at the edge of feasibility if it has no solution once each hard row gives up this share of its range.
_EDGE = 0.005
_EXTREME = 1e3


def slow(counts: Words | Floats) -> float:
    """The iterations, or the cycles, of a slow solve: the geometric mean of the most among SOLVES like these."""
    chances = np.diff(np.linspace(0, 1, len(counts) + 1) ** SOLVES)
    return float(np.exp(np.log(np.sort(counts).clip(min=1)) @ chances))


@dataclass(frozen=True, eq=False)
class TuningSet:
    goal: Goal
    optima: Optima
    # The first `given` instances are the user's own, and must end `solved`. Up to `drawn` they come from the ranges.
    # The rest are extreme, or were sought out for being hard, and need only never be wrong.
    given: int
    drawn: int
    options: Options
    # Of every instance ever solved, also those that there is no time to run.
    errors: Sensitivity
    # The sampled thresholds are divided by this. It grows each time a check finds a wrong answer.
    caution: float = 1.0
    _at_edge: dict[int, bool] = field(default_factory=dict)

    @classmethod
    def of(cls, goal: Goal, optima: Optima, given: int, options: Options) -> "TuningSet":
        """A few draws with multipliers out of all proportion are not designed for: they would slow all the others.

        They are states from which an unstable plant cannot be saved, and the like.
        """
        duals = np.abs(optima.multipliers * optima.active).max(axis=1)
        usual = np.quantile(duals[duals > 0], 0.75) if duals.any() else 0.0
        extreme = (duals > max(_EXTREME * usual, np.quantile(duals, 0.97))) & (np.arange(len(duals)) >= given)
        ordered = optima[~extreme] + optima[extreme]
        return cls(goal, ordered, given, int((~extreme).sum()), options, sensitivity(goal, optima))

    def screening(self, screen: Screen, lost: Flags) -> "TuningSet":
        """The `lost` among the drawn instances are no longer owed an answer."""
        goal, drawn = replace(self.goal, screen=screen), self.optima[: self.drawn]
        optima = drawn[~lost] + drawn[lost] + self.optima[self.drawn :]
        return TuningSet(goal, optima, self.given, int((~lost).sum()), self.options, sensitivity(goal, optima))

    def warned_by(self, hard: Optima) -> "TuningSet":
        """After a check has found wrong answers among these."""
        return replace(self.never_wrong_on(hard), caution=2 * self.caution)

    def never_wrong_on(self, others: Optima) -> "TuningSet":
        if not len(others):
            return self
        return replace(self, optima=self.optima + others, errors=self.errors + sensitivity(self.goal, others))

    def owed(self, badness: Floats, share: float = TAIL) -> Flags:
        """The drawn instances, but for those among the worst `share` that lie at the edge of feasibility."""
        owed = np.arange(len(badness)) < self.drawn
        worst = np.argsort(-badness[: self.drawn], kind="stable")[: int(share * self.drawn)]
        owed[worst] = ~self.at_edge(worst)
        return owed

    def at_edge(self, instances: Indices) -> Flags:
        """The user's own instances never count as that."""
        if unknown := [int(k) for k in instances if k >= self.given and k not in self._at_edge]:
            feasible = solve_scaled(self._tightened(), self.optima.theta[unknown]).feasible
            self._at_edge.update(zip(unknown, (~feasible).tolist(), strict=True))
        return np.array([self._at_edge.get(k, False) for k in instances], dtype=bool)

    def first(self, count: int) -> "TuningSet":
        return replace(self, optima=self.optima[:count], drawn=min(count, self.drawn))

    def _tightened(self) -> StandardForm:
        form = self.goal.scaled.form
        rows, theta = form.rows, self.optima.theta
        values = self.optima.x @ form.matrices_at(theta[0])[1].T + rows.offset.at(theta)
        width = (rows.upper.at(theta) - rows.lower.at(theta)).min(axis=0)
        margin = _EDGE * np.minimum(np.ptp(values, axis=0), width).clip(min=0) * np.isinf(rows.weight)
        lower, upper = (
            Affine(rows.lower.base + margin, rows.lower.gain),
            Affine(rows.upper.base - margin, rows.upper.gain),
        )
        return replace(form, rows=replace(rows, lower=lower, upper=upper))
