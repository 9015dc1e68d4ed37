"""Checks a finished design on instances that it was not tuned on, some of them sought out for being hard."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from almforge.analysis.options import Outcome
from almforge.analysis.reference.optima import Optima
from almforge.analysis.reference.sampling import Sampler, fresh_chains
from almforge.analysis.reference.tolerance import Goal
from almforge.analysis.reference.tuning_set import TuningSet
from almforge.golden.formats import Words
from almforge.golden.interface import Design, Results, Status
from almforge.problem.form import Floats

_HUNTS = 3
# Hard instances often run to the iteration limit, so a hunt follows them only for this much work.
_HUNT_WORK = 0.6
_LEADS = 12
_JUMPS = 240
# No instance may end `solved` with more than this share of the allowed error.
ERROR_SHARE = 0.8


class Core(Protocol):
    """A design that takes the scaled problem's inputs."""

    @property
    def iteration_limit(self) -> int: ...

    def limited(self, iterations: int) -> Self:
        """With that iteration limit."""

    def solve(self, theta: Floats, *, after: Results | None = None) -> Results:
        """With `after`, each instance starts warm from the result in the same place."""

    def solved_errors(self, goal: Goal, optima: Optima, results: Results) -> Floats:
        """As shares of what is allowed; 0 for an instance that did not end `solved`."""

    def work(self, iterations: Words | Floats) -> float:
        """Roughly the seconds that the model takes for a batch with these iterations."""


@dataclass(frozen=True, eq=False)
class Validation:
    # Of the fresh draws.
    iterations: Words
    cycles: Words
    solved_share: float
    # Of those and the hard ones together. The error is a share of what is allowed.
    instances: int
    worst_error: float
    # The instances that came out worst.
    hard: Optima


@dataclass(frozen=True, eq=False)
class Proposal:
    """A method's entry in the choice among methods. Only the winner need be checked, which takes long."""

    design: Design
    # Of some draws that it was not tuned on.
    cycles: Words
    solved_share: float
    # Gives the checked design, with the share of fresh instances that it solves. Raises NoDesign.
    finish: Callable[[], tuple[Outcome, float]]


def check(core: Core, tuning: TuningSet, sampler: Sampler) -> Validation:
    # Steps of closed loops take the place of some draws, so that they add no time.
    count = tuning.drawn // 2
    states = sampler.loop_states(2)[: count // 8 + 1] if sampler.loops else tuning.optima[:0]
    fresh = tuning.optima if sampler.single else sampler.fresh(max(count - 2 * len(states), 50))
    fresh = fresh if len(fresh) else tuning.optima
    results = core.solve(fresh.theta)
    seen, errors, slow = fresh, core.solved_errors(tuning.goal, fresh, results), _solved_iterations(results)
    usual = int(np.quantile(results.iterations, 0.99)) + 1
    hunter = core.limited(min(core.iteration_limit, max(usual, int(_HUNT_WORK / core.work(np.ones(8))))))
    if sampler.form.inputs.named:
        # An instance unlike the examples is owed no answer, but must never get a wrong one.
        states += sampler.across_range(max(count // 2, 50))
    if len(states):
        looped = hunter.solve(states.theta)
        seen, errors = seen + states, np.concatenate([errors, core.solved_errors(tuning.goal, states, looped)])
        slow = np.concatenate([slow, _solved_iterations(looped)])
    for _ in range(0 if sampler.single else _HUNTS):
        # Wrong answers hide beside large errors, and beside slow crawls.
        leads = np.concatenate([np.argsort(-score, kind="stable")[:_LEADS] for score in (errors, slow)])
        near = sampler.around(seen.theta[leads], fresh.theta, max(tuning.drawn // 24, 16))
        if len(near):
            hunted = hunter.solve(near.theta)
            seen, errors = seen + near, np.concatenate([errors, core.solved_errors(tuning.goal, near, hunted)])
            slow = np.concatenate([slow, _solved_iterations(hunted)])
    if tuning.options.warm:
        # Both as a control loop moves, and across a jump to any other instance.
        jumps, brief = fresh[:_JUMPS], core.limited(usual)
        for chain in (fresh_chains(fresh, sampler), [jumps, jumps[::-1]]):
            for optima, (_, warm_errors) in zip(chain[1:], follow(brief, tuning, chain), strict=True):
                seen, errors = seen + optima, np.concatenate([errors, warm_errors])
    hard = seen[np.argsort(-errors, kind="stable")[: 4 * _LEADS]]
    solved = float((results.status == Status.SOLVED).mean())
    return Validation(results.iterations, results.cycles, solved, len(seen), errors.max(), hard)


def follow(core: Core, tuning: TuningSet, chain: list[Optima]) -> list[tuple[Results, Floats]]:
    """The results and errors of each step after the first, started warm from the one before."""
    steps, results = [], core.solve(chain[0].theta)
    for optima in chain[1:]:
        results = core.solve(optima.theta, after=results)
        steps.append((results, core.solved_errors(tuning.goal, optima, results)))
    return steps


def _solved_iterations(results: Results) -> Words:
    return results.iterations * (results.status == Status.SOLVED)
