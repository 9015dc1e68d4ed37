"""Runs a plan's floating-point model, or an integer design, on instances with known optima."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from almforge.analysis.first_order.plan import Plan
from almforge.analysis.reference.optima import Optima
from almforge.analysis.reference.tolerance import Goal
from almforge.golden.first_order.design import FirstOrderDesign
from almforge.golden.first_order.machine import Machine
from almforge.golden.first_order.model import Observer, solve
from almforge.golden.first_order.program import INPUT
from almforge.golden.formats import Words
from almforge.golden.interface import Results, Status
from almforge.golden.units import decode, encode
from almforge.problem.form import Floats

# What one NumPy call costs, in elements: a small batch is not much faster than a large one.
_OVERHEAD = 6000


@dataclass(frozen=True, eq=False)
class Candidate:
    """A plan's floating-point model, or an integer design made from it with the map from its operands to floats."""

    plan: Plan
    design: FirstOrderDesign
    to_floats: Callable[[str, Words], Floats] = lambda segment, words: words

    @classmethod
    def float_design(cls, plan: Plan) -> "Candidate":
        return cls(plan, plan.float_design)

    @property
    def iteration_limit(self) -> int:
        return self.design.iteration_limit

    def work(self, iterations: Words | Floats) -> float:
        return work(self.design, iterations)

    def limited(self, iterations: int) -> "Candidate":
        return replace(self, design=replace(self.design, iteration_limit=iterations))

    def x_reach(self) -> Floats:
        """A bound on the size of each entry of x, over every word that the operands and the inputs can hold."""
        inputs, x, largest = self.plan.form.inputs, self.plan.x, self.design.formats.operand.largest
        sizes = {INPUT: np.maximum(np.abs(inputs.low), np.abs(inputs.high))}
        for name in x.matrices.keys() - {INPUT}:
            sizes[name] = np.abs([self.to_floats(name, np.array(end)) for end in (-largest, largest)]).max(axis=0)
        return sum((np.abs(matrix) @ sizes[name] for name, matrix in x.matrices.items()), np.abs(x.base))

    def solve(self, theta: Floats, *, after: Results | None = None, observe: Observer | None = None) -> Results:
        """With `after`, each instance starts warm from that of the same place."""
        earlier = after.memory if after else None
        with np.errstate(all="ignore"):
            return solve(self.design, encode(self.design, theta), earlier=earlier, observe=observe, check=False)

    def errors(self, goal: Goal, optima: Optima, words: Words, operands: dict[str, Words]) -> Floats:
        """Each instance's error, as a share of what is allowed."""
        x = None
        if goal.needs_x and len(optima):
            natural = {name: self.to_floats(name, operands[name]) for name in self.plan.x.matrices if name != INPUT}
            x = self.plan.x.at(natural | {INPUT: optima.theta})
        return goal.errors(optima, decode(self.design, words), x)

    def solved_errors(self, goal: Goal, optima: Optima, results: Results) -> Floats:
        """The errors of the instances that ended `solved`, and 0 for the others."""
        solved, errors = results.status == Status.SOLVED, np.zeros(len(optima))
        memory = {name: operands[solved] for name, operands in results.memory.items()}
        errors[solved] = self.errors(goal, optima[solved], results.words[solved], memory)
        return errors


def drawn_out_iterations(plan: Plan, theta: Floats, cap: int, observe: Observer | None = None) -> Floats:
    """The floating-point model's iterations on each instance. Past the cap they are extrapolated from the residuals."""
    left = np.ones(len(theta))

    def follow(iteration: int, machine: Machine) -> None:
        if iteration == cap:
            left[machine.instances] = residual_shares(machine)
        if observe and iteration:
            observe(iteration, machine)

    results = Candidate.float_design(plan).limited(cap).solve(theta, observe=follow)
    unfinished = np.log(np.nan_to_num(left, nan=1e30).clip(1, 1e30)) * (results.status != Status.SOLVED)
    return results.iterations * (1 + unfinished / 2)


def residual_shares(machine: Machine) -> Floats:
    """For each running instance, its largest residual as a share of the threshold: the test passes at 1."""
    assert machine.verdict is not None
    blocks = [(machine.design.block(name), residual) for name, residual in machine.verdict.residuals.items()]
    return np.max([(np.abs(residual) / block.threshold).max(axis=1) for block, residual in blocks], axis=0)


def work(design: FirstOrderDesign, iterations: Words | Floats) -> float:
    """Roughly the seconds that a run of the model takes. Budgets count this, so that no clock decides a design."""
    steps = [phase for stage in design.loop for phase in stage]
    elements = sum(len(phase.bias) for phase in steps) + len(design.inputs) / 3
    products = sum(matrix.size for phase in steps for matrix in phase.matrices.values())
    each_pass = len(steps) * _OVERHEAD + products / 40
    return 1.5e-8 * (
        float(iterations.sum()) * (elements + products / 200) + float(iterations.max(initial=0)) * each_pass
    )
