"""Searches each method's settings on the floating-point model, for the fewest iterations on the slowest instances."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from almforge.analysis.first_order.admm import Admm, AdmmSettings, ColdStart
from almforge.analysis.first_order.alm import MOMENTUM_SHIFT, Alm, AlmSettings
from almforge.analysis.first_order.blocks import ROWS
from almforge.analysis.first_order.candidate import drawn_out_iterations, work
from almforge.analysis.first_order.fast.refining import refine
from almforge.analysis.first_order.fast.settings import SETTINGS
from almforge.analysis.first_order.fast.single_instance import fitted_to_one_instance
from almforge.analysis.first_order.plan import Plan
from almforge.analysis.reference.optima import Optima
from almforge.analysis.reference.sensitivity import EXIT_SHARE, thresholds
from almforge.analysis.reference.tuning_set import TAIL, TuningSet
from almforge.golden.first_order.machine import Machine
from almforge.golden.first_order.model import Observer
from almforge.problem.form import Floats, Indices

# Each has at most three nonzero signed digits, so that the product is three additions.
_MOMENTA = tuple(
    round((1 - gap) * 2**MOMENTUM_SHIFT) for gap in (1, 7 / 8, 3 / 4, 5 / 8, 1 / 2, 3 / 8, 1 / 4, 3 / 16)
) + tuple(2**MOMENTUM_SHIFT - gap for gap in (64, 48, 32, 24, 16, 12, 8, 4, 2))
_INNER_LIMITS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256)

Settings = TypeVar("Settings", AlmSettings, AdmmSettings)


@dataclass(frozen=True, eq=False)
class Tuned(Generic[Settings]):
    make: Callable[[Settings], Plan]
    settings: Settings
    # About the iterations of a slow instance. Past the cap it is extrapolated from the residuals.
    score: float
    typical: float


# Whether no further tuning could make up for a rival's lead.
Lost = Callable[[Tuned[Any]], bool]


class Tuner(Generic[Settings]):
    """Keeps the best settings so far. Every trial is paid for from a budget of work."""

    def __init__(self, make: Callable[[Settings], Plan], tuning: TuningSet, budget: float, most: int) -> None:
        self._make: Callable[[Settings], Plan] = make
        self._tuning = tuning
        self.budget, self._most = budget, most
        self._cap = min(SETTINGS.first_cap, most)
        self._errors = tuning.errors.largest(SETTINGS.gains)
        self._trial = np.arange(min(SETTINGS.typical_instances, tuning.drawn))
        self._best: Tuned[Settings] | None = None

    @property
    def best(self) -> Tuned[Settings]:
        assert self._best is not None
        return self._best

    def try_all(self, choices: Iterable[Settings], observe: Observer | None = None) -> bool:
        """Whether any was better."""
        before = self._best
        for settings in choices:
            if self.budget > 0 or self._best is None:
                tuned = self.scored(settings, observe)
                if self._best is None or tuned.score < 0.99 * self._best.score:
                    self._best = tuned
                    self._cap = min(self._cap, int(2.5 * tuned.score) + 5)
        return self._best is not before

    def lengthen(self) -> bool:
        """Allows longer runs if the best did not finish inside the cap."""
        price = work(self.best.make(self.best.settings).float_design, np.full(len(self._trial), 2 * self._cap))
        if self.best.score < self._cap or self._cap >= self._most or self.budget < 4 * price:
            return False
        self._cap = min(3 * self._cap, self._most)
        self._best = self.scored(self.best.settings)
        return True

    def focus(self) -> None:
        """Adds to the trial the instances that the best settings find slowest."""
        tuning = self._tuning
        if tuning.drawn <= SETTINGS.typical_instances or self.budget <= 0:
            return
        each = work(self._plan(self.best.settings).float_design, np.full(1000, self.best.typical)) / 1000
        surveyed = tuning.first(max(int(self.budget / 10 / each), 2 * SETTINGS.typical_instances))
        self._cap = min(max(self._cap, int(4 * self.best.score)), self._most)
        iterations = self._iterations(self.best.settings, np.arange(surveyed.drawn), None)
        order = np.argsort(-iterations, kind="stable")
        slow = order[int(TAIL * len(order)) :][: max(SETTINGS.slow_instances // 2, len(order) // 40)]
        self._trial = np.union1d(self._trial, slow[:: 1 + len(slow) // SETTINGS.slow_instances])
        self._best = self.scored(self.best.settings)

    def scored(self, settings: Settings, observe: Observer | None = None) -> Tuned[Settings]:
        """The score leans on the slowest instances, but no single one can outweigh all the others."""
        iterations = self._iterations(settings, self._trial, observe)
        slow = float(np.quantile(iterations, 0.85))
        score = (slow + np.mean(np.minimum(iterations, 8 * slow) ** 4) ** 0.25) / 2
        return Tuned(self._make, settings, float(score), float(iterations[: SETTINGS.typical_instances].mean()))

    def _plan(self, settings: Settings) -> Plan:
        plan = self._make(settings)
        return plan.with_thresholds(thresholds(self._errors, plan.effects, EXIT_SHARE))

    def _iterations(self, settings: Settings, instances: Indices, observe: Observer | None) -> Floats:
        plan, size = self._plan(settings), self._errors.limits.shape[1]
        counts = drawn_out_iterations(plan, self._tuning.optima.theta[instances], self._cap, observe)
        self.budget -= work(plan.float_design, counts.clip(max=self._cap)) + 0.003 + 1e-7 * size**2 + 1e-10 * size**3
        return counts


def tune_admm(method: Admm, tuner: Tuner[AdmmSettings], tuning: TuningSet, lost: Lost) -> list[Tuned[AdmmSettings]]:
    """The best settings with a ρ for each row come last. Those with one ρ may need shorter words."""
    (size, variables), optima = method.rows.A.shape, tuning.optima
    fused = size <= 4 * variables + 16
    starts = list(ColdStart) if method.strictly_convex else [ColdStart.ORIGIN]
    equalities = np.where(method.rows.lower.base == method.rows.upper.base, 100.0, 1.0)
    base = AdmmSettings(equalities, carry_shift=2, fused=fused)
    tuner.try_all(replace(base, penalties=equalities * rho, start=start) for rho in (1, 4, 1 / 4) for start in starts)

    def neighbours(settings: AdmmSettings) -> Iterator[AdmmSettings]:
        yield from (replace(settings, penalties=settings.penalties * factor) for factor in (1.5, 1 / 1.5, 4, 1 / 4))
        shifts = {settings.carry_shift + change for change in (-1, 1)} & set(range(5))
        yield from (replace(settings, carry_shift=shift) for shift in sorted(shifts))
        yield from (replace(settings, start=start) for start in starts if start is not settings.start)

    _descend(tuner, neighbours, rounds=3)
    tuner.focus()
    if lost(uniform := tuner.best):
        return [uniform]
    # One instance has one active set, and ρ can follow it closely. A family has rows that no sample shows active.
    contrast = 30.0 if len(optima) > 1 else 1e4
    if len(optima) > 1:
        tuner.try_all(replace(uniform.settings, penalties=rho) for rho in _by_activity(method, optima, uniform))
    for round_ in range(12):
        if round_ == 1 and len(optima) == 1 and tuner.best.score > SETTINGS.first_cap:
            lone = fitted_to_one_instance(method, fused, tuning)
            fitted = [Tuned(one.plan, settings, count, count) for one, settings, count in lone]
            if fitted:
                return [tuner.best, *sorted(fitted, key=lambda choice: -choice.score)]
            tuner.try_all(replace(tuner.best.settings, penalties=rho) for rho in _by_activity(method, optima, uniform))
        before = tuner.best.score
        _balance_rows(tuner, method.natural, uniform.settings.penalties, contrast)
        _descend(tuner, neighbours, rounds=2)
        if round_ < 2:
            tuner.focus()
        if not tuner.lengthen() and round_ > 1 and tuner.best.score > 0.9 * before:
            break
    best = tuner.best
    refined = refine(method, best.settings, best.score, tuning, SETTINGS.refining_work)
    if refined is not best.settings:
        best = tuner.scored(refined)
    choices = [best] if best.settings is uniform.settings else [tuner.scored(uniform.settings), best]
    if size > 2 * variables:
        # The iterates are the same either way, but not the products, the bubbles or the rounding.
        choices.append(replace(best, settings=replace(best.settings, fused=not fused)))
    return choices


def _by_activity(method: Admm, optima: Optima, uniform: Tuned[AdmmSettings]) -> Iterator[Floats]:
    """Stiff where a row is mostly active, and slack where it is mostly not."""
    lean = 2 * optima.active[:, method.members].mean(axis=0) - 1
    for spread in (3.0, 10.0) if len(optima) > 1 else (10.0, 100.0, 1000.0):
        yield from (np.median(uniform.settings.penalties) * level * spread**lean for level in (1, 4))


def _balance_rows(tuner: Tuner[AdmmSettings], natural: Floats, center: Floats, contrast: float) -> None:
    """Residual balancing, row by row and offline.

    A residual on an active row is a multiplier on the move, which a larger ρ speeds up. On an inactive row it is the
    row's own value, which ρ holds back. Each row's ρ moves towards the side that holds more of the slow residuals.
    """
    settings, rate, misses = tuner.best.settings, 1.0, 0
    while misses < 4 and tuner.budget > 0:
        energy = _Energy(natural * settings.penalties)
        misses = 0 if tuner.try_all([settings], energy) else misses + 1
        rate *= 0.8 if misses else 1.0
        penalties = settings.penalties * np.exp(rate * energy.lean())
        settings = replace(settings, penalties=np.clip(penalties, center / contrast, center * contrast))


class _Energy:
    """Sums each row's share of the squared residual, apart for when it is active; later iterations count for more."""

    def __init__(self, rho: Floats) -> None:
        self._rho = rho
        self._active, self._total = np.zeros((2, len(rho)))

    def __call__(self, iteration: int, machine: Machine) -> None:
        if iteration % (1 + iteration // 16):
            return
        assert machine.verdict is not None
        energy = machine.verdict.residuals[ROWS] ** 2 * self._rho
        energy *= (1 + iteration // 16) * np.sqrt(iteration) / (energy.sum(axis=1, keepdims=True) + 1e-300)
        block, multiplier = machine.design.block(ROWS), machine.state[ROWS]["multiplier"]
        active = (multiplier != 0) & (multiplier != block.multiplier_min) & (multiplier != block.multiplier_max)
        self._active += (energy * active).sum(axis=0)
        self._total += energy.sum(axis=0)

    def lean(self) -> Floats:
        """From −1, all inactive, to 1; nearer 0 for rows that hold little."""
        return np.nan_to_num((2 * self._active - self._total) / (self._total + 0.2 * self._total.mean() + 1e-300))


def tune_alm(method: Alm, tuner: Tuner[AlmSettings], lost: Lost) -> list[Tuned[AlmSettings]]:
    has_rows = len(method.members) > 0
    seeds = (
        [(1.0, 5, 3), (4.0, 8, 7), (16.0, 11, 9), (1.0, 11, 9)] if has_rows else [(1.0, k, 0) for k in (0, 3, 7, 11)]
    )
    tuner.try_all(AlmSettings(rho, _MOMENTA[momentum], _INNER_LIMITS[inner]) for rho, momentum, inner in seeds)

    def neighbours(settings: AlmSettings) -> Iterator[AlmSettings]:
        for way in (1, -1):
            momentum = _beside(_MOMENTA, settings.momentum, way)
            yield replace(settings, momentum=momentum)
            if has_rows:
                inner, penalty = _beside(_INNER_LIMITS, settings.inner_limit, way), settings.penalty * 2.0**way
                yield replace(settings, penalty=penalty)
                yield replace(settings, inner_limit=inner)
                yield replace(settings, penalty=penalty * 2.0**way, momentum=momentum, inner_limit=inner)
        if method.can_start_unconstrained:
            yield replace(settings, from_unconstrained=not settings.from_unconstrained)
        if has_rows:
            yield replace(settings, inner_shift=3 if settings.inner_shift is None else None)

    _descend(tuner, neighbours, rounds=3)
    if lost(tuner.best):
        return [tuner.best]
    while tuner.lengthen():
        _descend(tuner, neighbours, rounds=2)
    for _ in range(2):
        tuner.focus()
        _descend(tuner, neighbours, rounds=6)
    return [tuner.best]


def _beside(values: tuple[int, ...], value: int, way: int) -> int:
    return values[int(np.clip(values.index(value) + way, 0, len(values) - 1))]


def _descend(tuner: Tuner[Settings], neighbours: Callable[[Settings], Iterable[Settings]], rounds: int) -> None:
    for _ in range(rounds):
        if not tuner.try_all(neighbours(tuner.best.settings)):
            return
