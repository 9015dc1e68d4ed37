"""From a standard form to the fastest design that passes its checks."""

from collections.abc import Iterator
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np

from almforge.analysis.first_order.admm import Admm
from almforge.analysis.first_order.alm import Alm
from almforge.analysis.first_order.arrays import latency, with_best_array
from almforge.analysis.first_order.candidate import work
from almforge.analysis.first_order.fast.assembly import finish, with_warm_start
from almforge.analysis.first_order.fast.claims import describe
from almforge.analysis.first_order.fast.screening import screen_idle_rows
from almforge.analysis.first_order.fast.settings import SETTINGS
from almforge.analysis.first_order.fast.tuning import Tuned, Tuner, tune_admm, tune_alm
from almforge.analysis.first_order.fast.word_lengths import Finished
from almforge.analysis.first_order.request import allows_admm, allows_alm
from almforge.analysis.options import NoDesign, Options, Progress
from almforge.analysis.reference.check import ERROR_SHARE, Proposal, Validation, check
from almforge.analysis.reference.feasibility import far_limits, implied_limits, out_of_reach, without_limits
from almforge.analysis.reference.sampling import Sampler
from almforge.analysis.reference.scaling import Scaled
from almforge.analysis.reference.tuning_set import TuningSet
from almforge.analysis.words import dsp_budget
from almforge.golden.first_order.program import Kind
from almforge.golden.first_order.schedule import timing
from almforge.golden.formats import Format, Formats
from almforge.problem.form import StandardForm


def choose_fast(tuning: TuningSet, sampler: Sampler, progress: Progress, rival: float) -> Proposal:
    """Raises NoDesign as soon as the cycles of a slow solve are plainly more than the `rival`'s."""
    finished, seen, tuning = search_fast(tuning, sampler, progress, rival)
    outcome = describe(finished, seen, tuning, sampler)
    return Proposal(outcome.design, seen.cycles, seen.solved_share, lambda: (outcome, seen.solved_share))


def search_fast(
    tuning: TuningSet, sampler: Sampler, progress: Progress, rival: float = np.inf
) -> tuple[Finished, Validation, TuningSet]:
    scaled, optima = sampler.scaled, tuning.optima
    far = far_limits(scaled.form, optima)
    finished, seen, tuning = _checked_design(without_limits(scaled.form, far), tuning, sampler, progress, rival)
    if far.any() and not out_of_reach(scaled.form, far, finished.core.x_reach()):
        finished, seen, tuning = _checked_design(scaled.form, tuning, sampler, progress, rival)
    return finished, seen, tuning


def _checked_design(
    form: StandardForm, tuning: TuningSet, sampler: Sampler, progress: Progress, rival: float
) -> tuple[Finished, Validation, TuningSet]:
    """Instances that a check finds wrong join the tuning set, and the next check draws afresh."""
    form, tuning = screen_idle_rows(without_limits(form, implied_limits(form, tuning.optima)), tuning, sampler)
    lean = replace(tuning.goal.scaled, form=form)
    floors = [(choice, *_floors(choice, tuning.options)) for choice in _tune(lean, tuning, progress, rival)]
    tuned = sorted(((time, choice) for choice, cycles, time in floors if cycles <= rival), key=itemgetter(0))
    if not tuned:
        raise NoDesign("another method is faster")
    tuning = _trimmed(tuning, tuned[0][1])
    progress("Choosing thresholds and word lengths")
    choice, finished = _fastest(tuned, tuning)
    for _ in range(SETTINGS.check_rounds):
        if tuning.options.warm:
            progress("Choosing the warm start")
            finished = with_warm_start(finished, choice, tuning, sampler)
        progress("Checking on fresh instances, and hunting for hard ones")
        seen = check(finished.core, tuning, sampler)
        if seen.worst_error <= ERROR_SHARE:
            return finished, seen, tuning
        tuning = tuning.warned_by(seen.hard)
        finished = finish(choice, tuning)
    raise NoDesign("fresh instances keep coming out wrong; narrow the ranges, or make the hard rows soft")


def _tune(scaled: Scaled, tuning: TuningSet, progress: Progress, rival: float) -> Iterator[Tuned[Any]]:
    def lost(choice: Tuned[Any]) -> bool:
        return rival < np.inf and _floors(choice, tuning.options)[0] > SETTINGS.tuning_advantage * rival

    effort, most = SETTINGS.one_instance_work if tuning.drawn == 1 else SETTINGS.tuning_work, SETTINGS.most_iterations
    if allows_admm(tuning.options) and not (scaled.form.entries or scaled.form.curves):
        progress("Tuning ADMM")
        admm = Admm(scaled, tuning.optima)
        choices = tune_admm(admm, Tuner(admm.plan, tuning, effort, most), tuning, lost)
        yield from choices
        if choices[-1].score < most:
            effort, most = SETTINGS.second_method_work, int(2 * SETTINGS.alm_advantage * choices[-1].score) + 10
    if allows_alm(tuning.options):
        progress("Tuning ALM")
        alm = Alm(scaled, tuning.optima)
        choices_of_alm = tune_alm(alm, Tuner(alm.plan, tuning, effort, most), lost)
        yield from (choice for choice in choices_of_alm if most == SETTINGS.most_iterations or choice.score < most / 2)


def _floors(choice: Tuned[Any], options: Options) -> tuple[float, float]:
    """The cycles and the latency if single DSP blocks were wide enough: floors under those of the finished design."""
    float_design, word = choice.make(choice.settings).float_design, Format(16, 0)
    untabled = tuple(
        replace(block, kind=Kind.VARIABLE, table=None) if block.table else block for block in float_design.blocks
    )
    narrow = replace(float_design, formats=Formats(*[word] * 6), blocks=untabled)
    design = with_best_array(narrow, choice.score, replace(options, device=None, multipliers=dsp_budget(options)))
    if design is None:
        return np.inf, np.inf
    return float(timing(design).cycles(round(choice.score))), latency(design, choice.score, options)


def _trimmed(tuning: TuningSet, choice: Tuned[Any]) -> TuningSet:
    """Fewer instances, where running them all would take too long."""
    each = work(choice.make(choice.settings).float_design, np.full(1000, choice.typical)) / 1000
    return tuning.first(max(int(SETTINGS.run_work / each), tuning.given, 100))


def _fastest(tuned: list[tuple[float, Tuned[Any]]], tuning: TuningSet) -> tuple[Tuned[Any], Finished]:
    """Finishes the choices in the order of their floors, for as long as one could still win by its shorter words."""
    best: tuple[Tuned[Any], Finished] | None = None
    obstacles = []
    for floor, choice in tuned:
        if best and floor > SETTINGS.word_advantage * tuned[0][0]:
            break
        try:
            finished = finish(choice, tuning, choice.score * best[1].latency / floor if best else np.inf)
        except NoDesign as error:
            obstacles.append(error)
            continue
        if best is None or finished.latency < best[1].latency:
            best = choice, finished
    if best is None:
        raise obstacles[0]
    return best
