"""From a strictly convex problem to an active-set design that passes its checks."""

from dataclasses import replace

import numpy as np

from almforge.analysis.active_set.candidate import Candidate
from almforge.analysis.active_set.claims import describe
from almforge.analysis.active_set.lanes import fits, start_counts
from almforge.analysis.active_set.settings import SETTINGS
from almforge.analysis.active_set.starts import choose_starts
from almforge.analysis.active_set.word_length import WordSearch, affordable
from almforge.analysis.options import NoDesign, Options, Outcome, Progress
from almforge.analysis.reference.check import ERROR_SHARE, Validation, check, follow
from almforge.analysis.reference.draws import draw
from almforge.analysis.reference.optima import Optima, is_strictly_convex
from almforge.analysis.reference.sampling import Sampler, chains
from almforge.analysis.reference.tuning_set import TuningSet, slow
from almforge.golden.active_set.arithmetic import MOST_TERMS
from almforge.golden.interface import Status
from almforge.problem.form import StandardForm

# One instance in so many judges the stored starts, and the budget is raised at most so many times.
_JUDGES, _LONGER = 8, 3


def refusal(form: StandardForm, options: Options) -> tuple[str, str] | None:
    """The key at fault and the cause, if the method cannot serve the request."""
    causes = {
        "takes no run-time matrices and no smooth terms": bool(form.entries or form.curves),
        "needs a strictly convex cost": len(form.P) and not is_strictly_convex(form),
        f"takes at most {MOST_TERMS // 2} constraints and inputs": len(form.P) + len(form.rows.A) > MOST_TERMS // 2
        or len(form.inputs.names) > MOST_TERMS // 2,
        "has no coordinates to choose; leave `coordinates` out": options.coordinates,
    }
    return next((("method", f'"active-set" {cause}') for cause, holds in causes.items() if holds), None)


def choose_active_set(
    tuning: TuningSet, sampler: Sampler, progress: Progress, rival: float
) -> tuple[Outcome, Validation]:
    """Finishes each word in turn, from the most promising, until one passes on fresh instances."""
    progress("Choosing the word of an active-set core")
    loops, best = chains(tuning.optima, sampler), None
    words = WordSearch(tuning, sampler, loops)
    for core, hard in words.candidates():
        progress("Choosing stored starts and the limit")
        core = _with_limit(core if sampler.single else _with_starts(core, words.optima, tuning.options), hard, sampler)
        if tuning.options.warm:
            core = _with_warm_start(core, tuning, loops)
        progress("Checking on fresh instances, and hunting for hard ones")
        count = 2 * SETTINGS.check_work / core.work(core.solve(tuning.optima.theta[:10]).iterations) * 10
        seen = check(core, replace(tuning, drawn=min(len(tuning.optima), int(count))), sampler)
        words.obstacle = f"with {core.design.word.bits}-bit words, fresh instances come out wrong"
        if seen.worst_error <= ERROR_SHARE and (best is None or seen.solved_share > best[1].solved_share):
            best = core, seen
        if best and best[1].solved_share >= 1 - 2 * SETTINGS.set_aside:
            break
    if best is None:
        raise NoDesign(f"no word length reaches the accuracy asked for: {words.obstacle}")
    return describe(*best, tuning, sampler), best[1]


def _with_starts(core: Candidate, optima: Optima, options: Options) -> Candidate:
    """As many as fit, if they pay. They are judged on other instances than those that they were chosen for."""
    judging = np.arange(len(optima)) % _JUDGES == _JUDGES - 1
    for count in start_counts(core.design):
        started = core.changed(starts=choose_starts(core, optima[~judging], count))
        if fits(started.design, options):
            theta = optima.theta[judging][: affordable(core, optima)]
            return min((core, started), key=lambda one: slow(one.solve(theta).cycles))
    return core


def _with_limit(core: Candidate, hard: Optima, sampler: Sampler) -> Candidate:
    """Room for a slow solve that must begin again on all rows, and for a multiplier to reach its box where it must."""
    design = core.design
    slowest = core.solve(hard.theta).cycles
    again = core.changed(starts=(), working_groups=design.schedule.groups).solve(hard.theta).cycles
    needed = max(slowest.max(), again.max() + (design.working_rows < len(design.rows)) * np.median(slowest))
    core = core.changed(budget=int(SETTINGS.budget_headroom * needed))
    if sampler.infeasible_share:
        theta = draw(core.dual.form, 4 * len(hard))
        theta = theta[~sampler.solve_all(theta).feasible][: len(hard) // 4 + 4]
        for _ in range(_LONGER):
            results = core.solve(theta)
            if not (results.status == Status.MAX_ITER).any():
                break
            core = core.changed(budget=int(SETTINGS.budget_headroom * core.design.budget))
    return core


def _with_warm_start(core: Candidate, tuning: TuningSet, loops: list[Optima]) -> Candidate:
    """From the last multipliers, if a control loop's slow steps are faster for it."""
    count = max(1, affordable(core, loops[0]) // len(loops))
    brief = [step[:count] for step in loops]
    kinds = (core.changed(warm=warm) for warm in ("nothing", "multipliers"))
    return min(kinds, key=lambda one: slow(np.hstack([results.cycles for results, _ in follow(one, tuning, brief)])))
