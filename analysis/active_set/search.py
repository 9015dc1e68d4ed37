"""From a strictly convex problem to an active-set design that passes its checks."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from almforge.analysis.active_set.candidate import Candidate
from almforge.analysis.active_set.certified import CertifiedSearch
from almforge.analysis.active_set.claims import describe
from almforge.analysis.active_set.settings import SETTINGS
from almforge.analysis.active_set.starts import choose_starts
from almforge.analysis.active_set.word_length import Trial, WordSearch, affordable
from almforge.analysis.options import NoDesign, Options, Outcome, Progress
from almforge.analysis.reference.check import ERROR_SHARE, Proposal, check, follow
from almforge.analysis.reference.optima import Optima, is_strictly_convex
from almforge.analysis.reference.sampling import Sampler, chains
from almforge.analysis.reference.tuning_set import TuningSet, slow
from almforge.golden.active_set.arithmetic import MOST_TERMS
from almforge.golden.interface import Results
from almforge.problem.form import StandardForm

# One instance in so many judges the stored starts.
_JUDGES = 4


def refusal(form: StandardForm, options: Options) -> tuple[str, str] | None:
    """The key at fault and the cause, if the method cannot serve the request."""
    causes = {
        "takes no run-time matrices and no smooth terms": bool(form.entries or form.curves),
        "needs a strictly convex cost": len(form.P) and not is_strictly_convex(form),
        f"takes at most {MOST_TERMS // 2} constraints and inputs": len(form.P) + len(form.rows.A) > MOST_TERMS // 2
        or len(form.inputs.names) > MOST_TERMS // 2,
        "has no coordinates to choose; leave `coordinates` out": options.coordinates,
        'certifies a `tolerance`; for an `accuracy` use "alm"': options.mode == "certified" and options.accuracy,
        "needs no bound on the multipliers; leave `multiplier_bound` out": options.multiplier_bound is not None,
    }
    return next((("method", f'"active-set" {cause}') for cause, holds in causes.items() if holds), None)


def choose_active_set(tuning: TuningSet, sampler: Sampler, progress: Progress, rival: float) -> Proposal:
    """The most promising word is proposed. The others are tried only if that fails on fresh instances."""
    progress("Choosing the word of an active-set core")
    loops = chains(tuning.optima, sampler.fork())
    words = (CertifiedSearch if tuning.options.mode == "certified" else WordSearch)(tuning, sampler, loops)

    def shaped() -> Iterator[tuple[Candidate, Results]]:
        for trial in words.candidates():
            progress("Choosing stored starts and the limit")
            started, results = _with_starts(trial.core, words.optima, tuning.options, sampler.single)
            yield _with_budget(started, trial), results

    cores = shaped()
    first = next(cores, None)
    if first is None:
        raise NoDesign(f"no word length reaches the accuracy asked for: {words.obstacle}")

    def finish() -> tuple[Outcome, float]:
        best = None
        for core, results in chain([first], cores):
            core = _with_warm_start(core, tuning, loops) if tuning.options.warm else core
            progress("Checking on fresh instances, and hunting for hard ones")
            count = 2 * SETTINGS.check_work / core.work(results.iterations) * len(results.iterations)
            fewer, before = replace(tuning, drawn=min(tuning.drawn, int(count))), sampler.fork()
            seen = check(core, fewer, sampler)
            if seen.solved_share < 1 and core.design.relaxes:
                # The same draws again show whether any was given up too soon.
                patient = core.changed(relaxes=False)
                again = check(patient, fewer, before)
                core, seen = (patient, again) if again.solved_share > seen.solved_share else (core, seen)
            words.obstacle = f"with {core.design.word.bits}-bit words, fresh instances come out wrong"
            if seen.worst_error <= ERROR_SHARE and (best is None or seen.solved_share > best[1].solved_share):
                best = core, seen
            if best and best[1].solved_share >= 1 - 2 * words.given_up:
                break
        if best is None:
            raise NoDesign(f"no word length reaches the accuracy asked for: {words.obstacle}")
        return describe(*best, tuning, sampler), best[1].solved_share

    return Proposal(first[0].design, first[1].cycles, 1.0, finish)


def _with_starts(core: Candidate, optima: Optima, options: Options, single: bool) -> tuple[Candidate, Results]:
    """With stored starts, if they pay on instances that they were not chosen for; and the results on those.

    The start of a problem with a single instance would be its answer, so that gets none.
    """
    judging = np.arange(len(optima)) % _JUDGES == 0
    theta = optima.theta[judging][: affordable(core, optima)]
    bare = core.solve(theta)
    if single or judging.all() or not (starts := choose_starts(core, optima[~judging], options)):
        return core, bare
    started = core.changed(starts=starts).solve(theta)
    # The slowest of so few is largely chance, so a gain on those that come next is enough.
    tails = np.array([(slow(one.cycles), np.quantile(one.cycles, 0.95)) for one in (started, bare)])
    if (tails[0] >= tails[1]).all():
        return core, bare
    return core.changed(starts=choose_starts(core, optima, options) or starts), started


def _with_budget(core: Candidate, trial: Trial) -> Candidate:
    """Room for a slow solve that must then begin again on all rows, and some more for an infeasible one."""
    design, cycles = core.design, core.solve(trial.hard.theta).cycles
    needed = max(cycles.max(), trial.cycles + (design.working_rows < len(design.rows)) * np.median(cycles))
    more = max(SETTINGS.infeasible_share * needed, SETTINGS.infeasible_steps * design.cycles_per_iteration)
    needed = np.clip(trial.infeasible_cycles, needed, needed + more)
    return core.changed(budget=int(SETTINGS.budget_headroom * needed))


def _with_warm_start(core: Candidate, tuning: TuningSet, loops: list[Optima]) -> Candidate:
    """From the last multipliers, if a control loop's slow steps are faster for it."""
    count = max(1, affordable(core, loops[0]) // len(loops))
    brief = [step[:count] for step in loops]
    kinds = (core.changed(warm=warm) for warm in ("nothing", "multipliers"))
    return min(kinds, key=lambda one: slow(np.hstack([results.cycles for results, _ in follow(one, tuning, brief)])))
