"""Checks a finished design on instances that it was not tuned on, some of them sought out for being hard."""

from dataclasses import dataclass

import numpy as np

from almforge.analysis.finishing import Finished, Task
from almforge.analysis.reference import Optima
from almforge.analysis.samples import Sampler
from almforge.golden.design import Status
from almforge.golden.formats import Words

_HUNTS = 3
_LEADS = 12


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


def check(finished: Finished, task: Task, sampler: Sampler) -> Check:
    core, goal = finished.core, task.goal
    fresh = task.optima if sampler.single else sampler.fresh(max(task.drawn // 2, 50))
    if not len(fresh):
        fresh = task.optima
    results = core.solve(fresh.theta)
    seen, errors, iterations = fresh, core.solved_errors(goal, fresh, results), results.iterations
    solved = results.status == Status.SOLVED
    slow = iterations * solved
    for _ in range(0 if sampler.single else _HUNTS):
        # Wrong answers hide beside large errors, and beside slow crawls.
        leads = np.concatenate([np.argsort(-score, kind="stable")[:_LEADS] for score in (errors, slow)])
        near = sampler.around(seen.theta[leads], fresh.theta, max(task.drawn // 24, 24))
        if len(near):
            results = core.solve(near.theta)
            seen, errors = seen + near, np.concatenate([errors, core.solved_errors(goal, near, results)])
            slow = np.concatenate([slow, results.iterations * (results.status == Status.SOLVED)])
    hard = seen[np.argsort(-errors, kind="stable")[: 4 * _LEADS]]
    return Check(iterations, float(solved.mean()), len(seen), float(errors.max()), hard)
