"""Runs the floating-point model on every tuning instance, to settle the exit thresholds and the iteration limit."""

from dataclasses import dataclass

import numpy as np

from almforge.analysis.first_order.candidate import Candidate, residual_shares, work
from almforge.analysis.first_order.fast.operand_ranges import Extremes
from almforge.analysis.first_order.fast.settings import SETTINGS
from almforge.analysis.first_order.plan import Plan
from almforge.analysis.options import NoDesign
from almforge.analysis.reference.optima import Flags
from almforge.analysis.reference.sensitivity import EXIT_MARGIN, EXIT_SHARE
from almforge.analysis.reference.tuning_set import TAIL, TuningSet
from almforge.golden.first_order.machine import Machine
from almforge.golden.formats import Words
from almforge.golden.interface import Status
from almforge.problem.form import Floats


@dataclass(frozen=True, eq=False)
class Calibrated:
    """The floating-point model with its thresholds and its limit, and how it did on each instance."""

    float_design: Candidate
    iterations: Words
    # Solved, with iterations to spare.
    solved: Flags
    errors: Floats
    extremes: Extremes
    # Where the optimum is not unique, these may lie far from the reference's.
    outputs: Floats


def calibrate(plan: Plan, score: float, tuning: TuningSet) -> Calibrated:
    """Tightens the thresholds until no run comes near passing the test with a wrong answer."""
    affordable = SETTINGS.hopeless_work / work(plan.float_design, np.ones(tuning.drawn // 2 + 1))
    patience = min(
        SETTINGS.patience * score,
        max(SETTINGS.longer * score, 2 * SETTINGS.long_run_work / work(plan.float_design, np.ones(1))),
    )
    cap = int(min(patience, affordable, SETTINGS.most_iterations)) + 20
    for _ in range(SETTINGS.threshold_rounds):
        float_design = Candidate.float_design(plan).limited(cap)
        calls = _NearCalls(float_design, tuning)
        results = float_design.solve(tuning.optima.theta, observe=calls)
        # A longer run lengthens the worst case too, so a few stragglers do not bring one about.
        unsolved = (results.status != Status.SOLVED) & tuning.owed(results.iterations, 2 * TAIL)
        if (
            unsolved.mean() > TAIL / 3
            and work(plan.float_design, np.full(unsolved.sum(), SETTINGS.longer * cap)) < SETTINGS.long_run_work
        ):
            cap *= SETTINGS.longer
            continue
        if calls.shrink >= 1:
            break
        factor = float(np.clip(calls.shrink, 0.03, 0.6))
        plan = plan.with_thresholds({name: levels * factor for name, levels in plan.thresholds.items()})
    else:
        raise NoDesign("the iterates stall short of the optimum, so that no exit test implies the accuracy asked for")

    solved = results.status == Status.SOLVED
    if not solved[: tuning.given].all() or solved[: tuning.drawn].mean() < 0.5:
        missed = (~solved[: tuning.drawn]).sum()
        raise NoDesign(f"{missed} of {tuning.drawn} feasible instances do not converge within {cap} iterations")
    slowest = int(results.iterations[tuning.owed(results.iterations)].max())
    limit = min(2 * slowest, cap + slowest // 2) + 4
    errors = float_design.solved_errors(tuning.goal, tuning.optima, results)
    comfortable = solved & (results.iterations <= slowest)
    return Calibrated(
        float_design.limited(limit), results.iterations, comfortable, errors, calls.extremes, results.words
    )


class _NearCalls:
    """Judges the iterates that come within the margin of the exit test."""

    def __init__(self, float_design: Candidate, tuning: TuningSet) -> None:
        self._float_design, self._tuning = float_design, tuning
        self.extremes = Extremes(float_design.design, len(tuning.optima))
        # The factor by which the thresholds must shrink to keep their margin.
        self.shrink = 1.0

    def __call__(self, iteration: int, machine: Machine) -> None:
        self.extremes(iteration, machine)
        if machine.verdict is None:
            return
        # A long run is sampled more thinly, but each instance is judged when it ends.
        near = machine.verdict.converged
        if iteration % (1 + iteration // 32) == 0:
            near = residual_shares(machine) <= EXIT_MARGIN
        if near.any():
            operands = {name: array[near] for name, array in machine.operands.items()}
            optima = self._tuning.optima[machine.instances[near]]
            words, refused = machine.outputs()
            errors = self._float_design.errors(self._tuning.goal, optima, words[near], operands)
            wrong = (errors > EXIT_SHARE) & ~refused[near]
            if wrong.any():
                calls = residual_shares(machine)[near][wrong] / EXIT_MARGIN * EXIT_SHARE / errors[wrong]
                self.shrink = min(self.shrink, float(calls.min()))
