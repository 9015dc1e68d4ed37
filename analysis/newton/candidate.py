"""Runs a Newton design on instances with known optima."""

from dataclasses import dataclass, replace

import numpy as np

from almforge.analysis.newton.settings import Tuning
from almforge.analysis.newton.study import Study
from almforge.analysis.reference.optima import Optima
from almforge.analysis.reference.tolerance import Goal
from almforge.golden.formats import Words
from almforge.golden.interface import Results, Status
from almforge.golden.newton.design import NewtonDesign
from almforge.golden.newton.program import EVALUATE
from almforge.golden.units import decode, encode
from almforge.problem.form import Floats


@dataclass(frozen=True, eq=False)
class Candidate:
    study: Study
    tuning: Tuning
    design: NewtonDesign

    @property
    def iteration_limit(self) -> int:
        return self.design.iteration_limit

    def limited(self, iterations: int) -> "Candidate":
        """Iterations differ in length, so this counts each as the longest."""
        longest = sum(routine.cycles for routine in self.design.routines[EVALUATE:-1])
        return replace(self, design=self.design.limited((iterations + 1) * longest))

    def solve(self, theta: Floats, *, after: Results | None = None) -> Results:
        return self.design.solve(encode(self.design, theta), earlier=after.memory if after else None)

    def kept(self, results: Results) -> tuple[Floats, Floats]:
        """x, and the multipliers in the core's units."""
        x, multipliers = np.hsplit(results.memory["kept"] * 2.0**-self.design.word.fraction, [len(self.study.form.P)])
        return x * self.study.unit(self.tuning), multipliers

    def solved_errors(self, goal: Goal, optima: Optima, results: Results) -> Floats:
        solved, errors = results.status == Status.SOLVED, np.zeros(len(optima))
        x = self.kept(results)[0][solved] if goal.needs_x and solved.any() else None
        errors[solved] = goal.errors(optima[solved], decode(self.design, results.words[solved]), x)
        return errors

    def work(self, iterations: Words | Floats) -> float:
        """Roughly the seconds that the model takes. Budgets count this, so that no clock decides a design."""
        terms = sum(len(routine.left) for routine in self.design.routines[EVALUATE:-1])
        return 3e-8 * terms * float(np.sum(iterations)) + 4e-3 * float(np.max(iterations, initial=0))
