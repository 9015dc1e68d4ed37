"""For a problem with no inputs on which the usual tuning crawls, as it does on most that are nearly an LP.

Such a core makes one and the same solve every time. So each row's ρ can follow the sizes of its own multiplier and
slack at the optimum, and the exit test need only be right along that one path. The start is still the origin.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from almforge.analysis.first_order.admm import Admm, AdmmSettings
from almforge.analysis.first_order.blocks import ROWS
from almforge.analysis.first_order.candidate import Candidate, work
from almforge.analysis.first_order.fast.settings import SETTINGS
from almforge.analysis.first_order.plan import Plan
from almforge.analysis.reference.optima import Optima
from almforge.analysis.reference.sensitivity import EXIT_MARGIN, EXIT_SHARE
from almforge.analysis.reference.tuning_set import TuningSet
from almforge.golden.first_order.machine import Machine
from almforge.problem.form import Floats

# A multiplier or slack of less than this share of its row's other terms counts as that much.
_BLURS = (0.1, 0.01, 0.003)
# No row's natural multiplier times its length counts as less than this share of the largest.
_LEAST_ENERGY = 1e-4
_ZERO = 1e-6
# The exit test passes only once the error stays under the first of these shares of what is allowed that it can.
_AIMS = (0.05, 0.15, 0.4)
# Iterates with more than that error miss the threshold by this factor, and a better one passes it by as much.
_ROOM = 1.1
_FIRST_RUN, _LONGER = 400, 5


def fitted_to_one_instance(method: Admm, fused: bool, tuning: TuningSet) -> Iterator[tuple[Admm, AdmmSettings, int]]:
    """Settings that converge, each with the method that it is for and its iterations. None if any input can vary."""
    if (method.form.inputs.high > method.form.inputs.low).any():
        return
    methods = [method.with_natural(rho) for rho in _penalties(method, tuning.optima)]
    settings, cap = AdmmSettings(np.ones(len(method.members)), carry_shift=1, fused=fused), _FIRST_RUN
    plans = [one.plan(settings) for one in methods]
    while True:
        exits = [_exit(plan, tuning, cap) for plan in plans]
        cap *= _LONGER
        if any(exits) or work(plans[0].float_design, np.array([cap])) > SETTINGS.path_work:
            break
    for one, found in zip(methods, exits, strict=True):
        if found:
            yield one, replace(settings, exit_level=found[0]), found[1]


def _penalties(method: Admm, optima: Optima) -> Iterator[Floats]:
    """Multiplier over slack, as an interior-point method weighs its rows. No change of units alters that."""
    rows, form, theta = method.rows, method.form, optima.theta[0]
    entries, x = np.abs(rows.A), np.abs(optima.x[0])
    values, lower, upper = rows.A @ optima.x[0] + rows.offset.at(theta), rows.lower.at(theta), rows.upper.at(theta)
    slacks = np.minimum(np.abs(values - lower), np.abs(values - upper))
    duals = np.abs(optima.multipliers[0, method.members])
    duals *= duals > _ZERO * duals.max()

    # A variable at zero takes the size at which it would begin to matter in one of its rows.
    sizes, shared = x * (x > _ZERO * x.max()), (entries > 0).sum(axis=1) > 1
    limits = np.minimum(np.abs(lower - rows.offset.at(theta)), np.abs(upper - rows.offset.at(theta)))
    for _ in range(4):
        sizes = np.where(sizes > 0, sizes, _least_ratio((entries @ sizes + limits) * shared, entries))
    lengths = _positive(entries @ _positive(sizes))
    natural = _least_ratio(np.abs(form.q.at(theta)) + np.abs(form.P) @ x + entries.T @ duals, entries.T)
    energies = _positive(natural * lengths)
    natural = np.maximum(energies, _LEAST_ENERGY * energies.max()) / lengths
    for blur in _BLURS:
        stiff = natural / lengths / min(blur, 0.01)
        yield np.where(lower == upper, stiff, (duals + blur * natural) / (slacks + blur * lengths))


def _least_ratio(sizes: Floats, entries: Floats) -> Floats:
    """For each column, the least of sizes ÷ entries where neither is zero; 0 where there is none."""
    counted = (entries > 0) & (sizes > 0)[:, None]
    ratios = np.divide(sizes[:, None], entries, out=np.full(entries.shape, np.inf), where=counted).min(axis=0)
    return np.where(np.isfinite(ratios), ratios, 0)


def _positive(sizes: Floats) -> Floats:
    """A zero says nothing, and becomes the median."""
    known = sizes > 0
    return np.where(known, np.maximum(sizes, _ZERO * sizes.max()), np.median(sizes[known]) if known.any() else 1.0)


def _exit(plan: Plan, tuning: TuningSet, cap: int) -> tuple[float, int] | None:
    """The loosest threshold, in natural lengths, that no inaccurate iterate comes near, and when it is met."""
    lengths = plan.effects[ROWS].lengths
    float_design = Candidate.float_design(plan.with_thresholds({ROWS: -lengths})).limited(cap)
    residuals, errors = np.zeros(cap), np.zeros(cap)

    def follow(iteration: int, machine: Machine) -> None:
        if machine.verdict is None:
            return
        residuals[iteration - 1] = (np.abs(machine.verdict.residuals[ROWS]) / lengths).max()
        if iteration % (stride := 1 + iteration // 64) == 0:
            error = float_design.errors(tuning.goal, tuning.optima, machine.outputs()[0], machine.operands)[0]
            errors[iteration - 1 : iteration + stride] = error

    def least_residual_while_over(share: float) -> float:
        return float(residuals[: np.flatnonzero(~(errors <= share)).max(initial=0) + 1].min())

    float_design.solve(tuning.optima.theta, observe=follow)
    for aim in _AIMS:
        level = min(least_residual_while_over(aim), least_residual_while_over(EXIT_SHARE) / EXIT_MARGIN) / _ROOM
        passing = np.flatnonzero(residuals <= level / _ROOM)
        if len(passing) and level > 0:
            return level, int(passing[0]) + 1
    return None
