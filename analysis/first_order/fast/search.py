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
from almforge.analysis.first_order.fast.tuning import MOST_ITERATIONS, Tuned, Tuner, tune_admm, tune_alm
from almforge.analysis.first_order.fast.word_lengths import Finished
from almforge.analysis.first_order.request import allows_admm, allows_alm
from almforge.analysis.options import NoDesign, Options, Outcome, Progress
from almforge.analysis.reference.check import ERROR_SHARE, Validation, check
from almforge.analysis.reference.feasibility import far_limits, implied_limits, out_of_reach, without_limits
from almforge.analysis.reference.sampling import Sampler
from almforge.analysis.reference.scaling import Scaled
from almforge.analysis.reference.tuning_set import TuningSet, slow
from almforge.analysis.words import dsp_budget
from almforge.golden.first_order.program import Kind
from almforge.golden.formats import Format, Formats
from almforge.problem.form import StandardForm

# Budgets of work, in the rough seconds of `trials.work`.
_TUNING = 7.0
_TUNING_ONE_INSTANCE = 60.0
_RIVAL = 1.5
_ONE_RUN = 2.0
_ROUNDS = 3
# Shorter words make up for at most this factor in a guess.
_REACH = 2.5
# A gradient iteration is rarely cheaper than a whitened one by more than this factor.
_RIVAL_ITERATIONS = 2.5


def choose_fast(tuning: TuningSet, sampler: Sampler, progress: Progress, rival: float) -> tuple[Outcome, float]:
    """With the cycles of a slow solve. Raises NoDesign as soon as those are plainly more than the `rival`'s."""
    finished, verdict, tuning = search_fast(tuning, sampler, progress, rival)
    return describe(finished, verdict, tuning, sampler), slow(verdict.cycles)


def search_fast(
    tuning: TuningSet, sampler: Sampler, progress: Progress, rival: float = np.inf
) -> tuple[Finished, Validation, TuningSet]:
    scaled, optima = sampler.scaled, tuning.optima
    far = far_limits(scaled.form, optima)
    finished, verdict, tuning = _checked_design(without_limits(scaled.form, far), tuning, sampler, progress, rival)
    if far.any() and not out_of_reach(scaled.form, far, finished.core.x_reach()):
        finished, verdict, tuning = _checked_design(scaled.form, tuning, sampler, progress, rival)
    return finished, verdict, tuning


def _checked_design(
    form: StandardForm, tuning: TuningSet, sampler: Sampler, progress: Progress, rival: float
) -> tuple[Finished, Validation, TuningSet]:
    """Instances that a check finds wrong join the tuning set, and the next check draws afresh."""
    form, tuning = screen_idle_rows(without_limits(form, implied_limits(form, tuning.optima)), tuning, sampler)
    lean = replace(tuning.goal.scaled, form=form)
    tuned = sorted(((_guess(one, tuning.options), one) for one in _tune(lean, tuning, progress)), key=itemgetter(0))
    tuning = _trimmed(tuning, tuned[0][1])
    progress("Choosing thresholds and word lengths")
    choice, finished = _fastest(tuned, tuning)
    for _ in range(_ROUNDS):
        if tuning.options.warm:
            progress("Choosing the warm start")
            finished = with_warm_start(finished, choice, tuning, sampler)
        progress("Checking on fresh instances, and hunting for hard ones")
        verdict = check(finished.core, tuning, sampler)
        if verdict.worst_error <= ERROR_SHARE:
            return finished, verdict, tuning
        tuning = tuning.warned_by(verdict.hard)
        finished = finish(choice, tuning)
    raise NoDesign("fresh instances keep coming out wrong; narrow the ranges, or make the hard rows soft")


def _tune(scaled: Scaled, tuning: TuningSet, progress: Progress) -> Iterator[Tuned[Any]]:
    form = scaled.form
    effort, most = _TUNING_ONE_INSTANCE if tuning.drawn == 1 else _TUNING, MOST_ITERATIONS
    if allows_admm(tuning.options) and not (form.entries or form.curves):
        progress("Tuning in whitened coordinates")
        whitened = Admm(scaled, tuning.optima)
        choices = tune_admm(whitened, Tuner(whitened.plan, tuning, effort, most), tuning)
        yield from choices
        if choices[-1].score < most:
            effort, most = _RIVAL, int(2 * _RIVAL_ITERATIONS * choices[-1].score) + 10
    if allows_alm(tuning.options):
        progress("Tuning in box coordinates")
        box = Alm(scaled, tuning.optima)
        rivals = tune_alm(box, Tuner(box.plan, tuning, effort, most))
        yield from (choice for choice in rivals if most == MOST_ITERATIONS or choice.score < most / 2)


def _guess(choice: Tuned[Any], options: Options) -> float:
    """The latency if single multipliers were wide enough: a floor under that of the finished design."""
    float_design, word = choice.make(choice.settings).float_design, Format(16, 0)
    untabled = tuple(
        replace(block, kind=Kind.VARIABLE, table=None) if block.table else block for block in float_design.blocks
    )
    narrow = replace(float_design, formats=Formats(*[word] * 6), blocks=untabled)
    design = with_best_array(narrow, choice.score, replace(options, device=None, multipliers=dsp_budget(options)))
    return latency(design, choice.score, options) if design else np.inf


def _trimmed(tuning: TuningSet, choice: Tuned[Any]) -> TuningSet:
    """Fewer instances, where running them all would take too long."""
    each = work(choice.make(choice.settings).float_design, np.full(1000, choice.typical)) / 1000
    return tuning.first(max(int(_ONE_RUN / each), tuning.given, 100))


def _fastest(tuned: list[tuple[float, Tuned[Any]]], tuning: TuningSet) -> tuple[Tuned[Any], Finished]:
    """Finishes the choices in the order of their guesses, for as long as one could still win by its shorter words."""
    best: tuple[Tuned[Any], Finished] | None = None
    obstacles = []
    for guess, choice in tuned:
        if best and guess > _REACH * tuned[0][0]:
            break
        try:
            finished = finish(choice, tuning, choice.score * best[1].latency / guess if best else np.inf)
        except NoDesign as error:
            obstacles.append(error)
            continue
        if best is None or finished.latency < best[1].latency:
            best = choice, finished
    if best is None:
        raise obstacles[0]
    return best
