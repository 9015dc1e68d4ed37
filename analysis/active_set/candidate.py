"""Runs an active-set design on instances with known optima."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from almforge.analysis.active_set.dual import Dual
from almforge.analysis.active_set.proof import Reading
from almforge.analysis.reference.optima import Optima
from almforge.analysis.reference.tolerance import Goal
from almforge.golden.active_set.design import ActiveSetDesign
from almforge.golden.formats import Words
from almforge.golden.interface import Results, Status
from almforge.golden.units import decode, encode
from almforge.problem.form import Floats


@dataclass(frozen=True, eq=False)
class Candidate:
    dual: Dual
    design: ActiveSetDesign
    # For each row, the multiplier that a last bit stands for.
    multiplier_step: Floats
    reading: Reading

    @property
    def iteration_limit(self) -> int:
        return self.design.iteration_limit

    def changed(self, **fields: Any) -> "Candidate":
        return replace(self, design=replace(self.design, **fields))

    def limited(self, iterations: int) -> "Candidate":
        """Steps differ in length, so this counts each as the longest."""
        design = self.design
        longest = design.schedule.column(design.history, True, wide=True) + design.schedule.update(False, wide=True)
        return replace(self, design=design.limited(iterations * longest))

    def solve(self, theta: Floats, *, after: Results | None = None) -> Results:
        return self.design.solve(encode(self.design, theta), earlier=after.memory if after else None)

    def solved_errors(self, goal: Goal, optima: Optima, results: Results) -> Floats:
        solved, errors, x = results.status == Status.SOLVED, np.zeros(len(optima)), None
        if goal.needs_x and solved.any():
            multipliers = results.memory["multipliers"][solved] * self.multiplier_step
            x = self.dual.unconstrained.at(optima.theta[solved]) - multipliers @ self.dual.response.T
        errors[solved] = goal.errors(optima[solved], decode(self.design, results.words[solved]), x)
        return errors

    def work(self, iterations: Words | Floats) -> float:
        return step_work(len(self.design.rows)) * float(np.sum(iterations + 1))


def step_work(rows: int) -> float:
    """Roughly the seconds that the model takes for a step. Budgets count this, so that no clock decides a design."""
    return 1.5e-4 + 5e-7 * rows
