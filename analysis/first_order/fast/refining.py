"""Gradient descent on every row's ρ and exit threshold at once, through the floating-point model's own iterations.

A solve is as slow as its last residual is large against its threshold, and the thresholds are as tight as the largest
gain demands. The loss is the logarithm of the two together, so no scaling of the thresholds changes it.
"""

from dataclasses import dataclass, replace

import numpy as np

from almforge.analysis.first_order.admm import Admm, AdmmSettings
from almforge.analysis.first_order.blocks import ROWS
from almforge.analysis.first_order.candidate import Candidate, drawn_out_iterations, work
from almforge.analysis.first_order.fast.settings import SETTINGS
from almforge.analysis.first_order.plan import Plan
from almforge.analysis.reference.optima import Flags
from almforge.analysis.reference.sensitivity import EXIT_SHARE, SPREAD, thresholds
from almforge.analysis.reference.tuning_set import SOLVES, TAIL, TuningSet, slow
from almforge.golden.first_order.machine import Machine
from almforge.problem.form import Floats, Indices

# The powers that stand in for the largest residual, and for the largest gain.
_RESIDUAL_POWER, _GAIN_POWER = 4, 16


def refine(method: Admm, settings: AdmmSettings, score: float, tuning: TuningSet, budget: float) -> AdmmSettings:
    """Better settings, or the same if none were found within the budget of work."""
    descent, cap = _Descent(method, settings, tuning), int(3 * score) + 10
    price = (
        3 * work(descent.plan.float_design, np.full(SETTINGS.batch, score))
        + 0.003
        + 3e-7 * descent.errors.limits.shape[1] ** 2
    )
    steps = min(SETTINGS.most_steps, int(budget / price))
    if tuning.drawn < SETTINGS.refining_draws or steps < SETTINGS.fewest_steps:
        return settings
    # The descent is chaotic, and can learn the few slowest instances by heart. So it keeps the best point on its way,
    # by the lesser of two gains: on the instances that it sees, and on others.
    count = min(tuning.drawn, steps * SETTINGS.batch // 2)
    theta, unseen, rng = tuning.optima.theta[:count], count // 3, np.random.default_rng(0)
    first = counts = drawn_out_iterations(descent.plan, theta, cap)
    best, least = settings, 0.98
    for part in np.array_split(np.arange(steps), SETTINGS.surveys):
        order = unseen + np.argsort(-counts[unseen:], kind="stable")[int(TAIL * (count - unseen)) :]
        pools = np.split(order, [int(SETTINGS.slow_share * len(order))])
        for step in part:
            batch = np.concatenate([rng.choice(pool, SETTINGS.batch // 2) for pool in pools])
            descent.step(theta[batch], min(cap, int(1.3 * counts[order[0]]) + 3), min(1, 2.02 - 2 * step / steps))
        counts = drawn_out_iterations(descent.plan, theta, cap)
        ratio = max(slow(counts[some]) / slow(first[some]) for some in np.s_[:unseen, unseen:])
        if ratio < least:
            best, least = descent.settings, ratio
    return best


@dataclass(frozen=True, eq=False)
class _Iteration:
    """For the instances that were still running. The multipliers are those that the iteration began with."""

    instances: Indices
    multipliers: Floats
    residuals: Floats


class _Tape:
    def __init__(self) -> None:
        self.iterations: list[_Iteration] = []
        self._instances, self._multipliers = np.zeros(0, dtype=np.int64), np.zeros(0)

    def __call__(self, iteration: int, machine: Machine) -> None:
        if machine.verdict is not None:
            before = self._multipliers[np.searchsorted(self._instances, machine.instances)]
            self.iterations.append(_Iteration(machine.instances, before, machine.verdict.residuals[ROWS]))
        self._instances, self._multipliers = machine.instances, machine.state[ROWS]["multiplier"]


class _Descent:
    """Adam's method on the logarithms of the penalties and of the thresholds."""

    def __init__(self, method: Admm, settings: AdmmSettings, tuning: TuningSet) -> None:
        self._method, self.errors = method, tuning.errors.largest(SETTINGS.gains)
        self._adopt(settings)
        self._logs = np.log([settings.penalties, self.plan.thresholds[ROWS] / self.plan.effects[ROWS].lengths])
        self._mean, self._square, self._count = np.zeros_like(self._logs), np.zeros_like(self._logs), 0

    def step(self, theta: Floats, cap: int, pace: float) -> None:
        slopes = self._of_residuals(theta, cap) + self._of_gains()
        self._count += 1
        self._mean += 0.2 * (slopes - self._mean)
        self._square += 0.02 * (slopes**2 - self._square)
        size = np.sqrt(self._square / (1 - 0.98**self._count))
        # The floor keeps rows that hardly matter from drifting at full speed.
        size += 0.1 * size.mean(axis=1, keepdims=True) + 1e-30
        self._logs -= pace * SETTINGS.rate * self._mean / (1 - 0.8**self._count) / size
        self._logs[1] = np.minimum(self._logs[1], self._logs[1].min() + np.log(SPREAD))
        penalties, exit_shape = np.exp(self._logs)
        self._adopt(replace(self.settings, penalties=penalties, exit_shape=exit_shape))

    def _adopt(self, settings: AdmmSettings) -> None:
        self.settings, plan = settings, self._method.plan(settings)
        self.plan: Plan = plan.with_thresholds(thresholds(self.errors, plan.effects, EXIT_SHARE))

    def _of_gains(self) -> Floats:
        """The slopes of the logarithm of the worst error that the thresholds allow."""
        effect, levels = self.plan.effects[ROWS], self.plan.thresholds[ROWS]
        by_penalty = self.errors.gradient @ effect.gradient
        gains = by_penalty + self.errors.limits @ effect.limits
        costs = np.abs(gains) @ levels + 1e-300
        shares = (costs / costs.max()) ** _GAIN_POWER
        shares /= shares.sum() * costs
        return np.array([shares @ (np.sign(gains) * by_penalty), shares @ np.abs(gains)]) * levels

    def _of_residuals(self, theta: Floats, cap: int) -> Floats:
        """The slopes of the logarithm of the last residuals, by the chain rule from the last iteration back.

        With y = Cx + offset, an iteration is v⁺ = v + α(y − slack), and dy = M(ds + (s − y) d log ρ).
        """
        tape, block, levels = _Tape(), self.plan.float_design.block(ROWS), self.plan.thresholds[ROWS]
        counts = Candidate.float_design(self.plan).limited(cap).solve(theta, observe=tape).iterations
        weights = _importance(counts) / np.log((np.abs(tape.iterations[0].residuals) / levels).max(axis=1).clip(min=3))
        weights /= weights.sum()
        alpha, response = 2 - 2.0**-block.carry_shift, self._method.response(self.settings)
        slopes, later = np.zeros_like(self._logs), np.zeros((0, block.size))
        for number, one in reversed(list(enumerate(tape.iterations, start=1))):
            ends: Flags = counts[one.instances] == number
            by_value = np.zeros_like(one.residuals)
            by_value[~ends] = later
            by_residual, last = by_value.copy(), one.residuals[ends] / levels
            shares = (np.abs(last) + 1e-9) ** _RESIDUAL_POWER
            shares *= weights[one.instances[ends], None] / shares.sum(axis=1, keepdims=True)
            by_residual[ends] = shares * last / (last**2 + 1e-18) / levels
            by_operand = alpha * by_residual @ response
            slopes -= [(by_operand * (one.multipliers + one.residuals / alpha)).sum(axis=0), shares.sum(axis=0)]
            moving = (one.multipliers != 0) & (one.multipliers != block.multiplier_min)
            moving &= one.multipliers != block.multiplier_max
            later = by_value + np.where(moving, -by_operand, by_operand - alpha * by_residual)
        return slopes


def _importance(counts: Indices) -> Floats:
    """Half by the chance of being the slowest of many solves, and half by a power, which keeps the far tail in view."""
    stands_for = np.repeat([SETTINGS.slow_share, 1 - SETTINGS.slow_share], SETTINGS.batch // 2) / (SETTINGS.batch // 2)
    order, by_rank = np.argsort(counts, kind="stable"), np.zeros(len(counts))
    by_rank[order] = np.diff(np.cumsum(stands_for[order]) ** (SOLVES // 2), prepend=0)
    by_power = stands_for * (counts / counts.max()) ** 4
    return by_rank + by_power / by_power.sum()
