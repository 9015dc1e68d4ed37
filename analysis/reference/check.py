"""Checks a finished design on instances that it was not tuned on, some of them sought out for being hard."""

from dataclasses import dataclass

import numpy as np

from almforge.analysis.first_order.candidate import Candidate, work
from almforge.analysis.first_order.warm_start import next_instances
from almforge.analysis.reference.optima import Optima
from almforge.analysis.reference.sampling import Sampler
from almforge.analysis.reference.tuning_set import TuningSet
from almforge.golden.formats import Words
from almforge.golden.interface import Results, Status
from almforge.problem.form import Floats

_HUNTS = 3
# Hard instances often run to the iteration limit, so a hunt follows them only for this much work.
_HUNT_WORK = 0.6
_LEADS = 12
_CHAINS = 24
_CHAIN_STEPS = 30


@dataclass(frozen=True, eq=False)
class Check:
    # Of the fresh draws.
    iterations: Words
    solved_share: float
    # Of those and the hard ones together. The error is a share of what is allowed.
    instances: int
    worst_error: float
    # The instances that came out worst.
    hard: Optima


def check(core: Candidate, task: TuningSet, sampler: Sampler) -> Check:
    fresh = task.optima if sampler.single else sampler.fresh(max(task.drawn // 2, 50))
    fresh = fresh if len(fresh) else task.optima
    results = core.solve(fresh.theta)
    seen, errors, slow = fresh, core.solved_errors(task.goal, fresh, results), _solved_iterations(results)
    usual = int(np.quantile(results.iterations, 0.99)) + 1
    hunter = core.limited(min(core.design.iteration_limit, max(usual, int(_HUNT_WORK / work(core.design, np.ones(8))))))
    for _ in range(0 if sampler.single else _HUNTS):
        # Wrong answers hide beside large errors, and beside slow crawls.
        leads = np.concatenate([np.argsort(-score, kind="stable")[:_LEADS] for score in (errors, slow)])
        near = sampler.around(seen.theta[leads], fresh.theta, max(task.drawn // 24, 16))
        if len(near):
            hunted = hunter.solve(near.theta)
            seen, errors = seen + near, np.concatenate([errors, core.solved_errors(task.goal, near, hunted)])
            slow = np.concatenate([slow, _solved_iterations(hunted)])
    if core.design.warm_start:
        # Both as a control loop moves, and across a jump to any other instance.
        jumps, brief = fresh[: 10 * _CHAINS], core.limited(usual)
        for chain in (chains(fresh, sampler), [jumps, jumps[::-1]]):
            for optima, (_, warm_errors) in zip(chain[1:], follow(brief, task, chain), strict=True):
                seen, errors = seen + optima, np.concatenate([errors, warm_errors])
    hard = seen[np.argsort(-errors, kind="stable")[: 4 * _LEADS]]
    return Check(results.iterations, float((results.status == Status.SOLVED).mean()), len(seen), errors.max(), hard)


def chains(starts: Optima, sampler: Sampler) -> list[Optima]:
    """Instances that follow one another, a batch for each step. A chain that turns infeasible stays where it is."""
    steps = [starts[: int(np.clip(sampler.count // (4 * _CHAIN_STEPS), 3, _CHAINS))]]
    for _ in range(_CHAIN_STEPS):
        last = steps[-1]
        moved = sampler.solve_all(next_instances(sampler.form, last, sampler.rng))
        steps.append((last + moved)[np.arange(len(last)) + len(last) * moved.feasible])
    return steps


def follow(core: Candidate, task: TuningSet, chain: list[Optima]) -> list[tuple[Results, Floats]]:
    """The results and errors of each step after the first, started warm from the one before."""
    steps, results = [], core.solve(chain[0].theta)
    for optima in chain[1:]:
        results = core.solve(optima.theta, after=results)
        steps.append((results, core.solved_errors(task.goal, optima, results)))
    return steps


def _solved_iterations(results: Results) -> Words:
    return results.iterations * (results.status == Status.SOLVED)
