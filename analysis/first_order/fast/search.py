"""From a standard form to the fastest design that passes its checks."""

from collections.abc import Iterator
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from almforge.analysis.first_order.admm import Admm
from almforge.analysis.first_order.alm import Alm
from almforge.analysis.first_order.arrays import budget, latency, with_best_array
from almforge.analysis.first_order.candidate import work
from almforge.analysis.first_order.certified.search.choose import choose_certified
from almforge.analysis.first_order.fast.assembly import finish, with_warm_start
from almforge.analysis.first_order.fast.screening import screen_idle_rows
from almforge.analysis.first_order.fast.tuning import MOST_ITERATIONS, Tuned, Tuner, tune_admm, tune_alm
from almforge.analysis.first_order.fast.word_lengths import ERROR_SHARE, Finished
from almforge.analysis.first_order.guarantees import describe
from almforge.analysis.options import NoDesign, Options, Outcome, Progress
from almforge.analysis.reference.check import Check, check
from almforge.analysis.reference.feasibility import far_limits, implied_limits, out_of_reach, without_limits
from almforge.analysis.reference.optima import well_scaled
from almforge.analysis.reference.sampling import Sampler
from almforge.analysis.reference.scaling import Scaled
from almforge.analysis.reference.tolerance import make_goal
from almforge.analysis.reference.tuning_set import TuningSet
from almforge.analysis.restating import restated
from almforge.golden.first_order.program import Kind
from almforge.golden.formats import Format, Formats
from almforge.problem.errors import InputError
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


def choose_design(form: StandardForm, options: Options, progress: Progress = lambda message: None) -> Outcome:
    """Raises InputError for a request that makes no sense, and Infeasible or NoDesign when the work falls short."""
    for key in ("method", "multiplier_bound") if options.mode == "fast" else ():
        if getattr(options, key) is not None:
            raise InputError(form.source, key, 'is a setting of mode "certified"')
    if options.coordinates == "whitened" and (form.entries or form.curves):
        raise InputError(form.source, "coordinates", "run-time matrices and smooth terms need box coordinates")
    if any(curve.derivative is None for curve in form.curves):
        raise InputError(form.source, "terms", "a saved design holds no code, so design from the Python problem again")
    # Sums that are split over threads differ in their last bits, and the search could then go another way.
    with threadpool_limits(1):
        try:
            outcome = (choose_certified if options.mode == "certified" else _search)(form, options, progress)
        except NoDesign as error:
            raise NoDesign(f"{form.source}: {error}") from error
    return restated(form, outcome)


def _search(form: StandardForm, options: Options, progress: Progress) -> Outcome:
    return describe(*search_fast(form, options, progress))


def search_fast(form: StandardForm, options: Options, progress: Progress) -> tuple[Finished, Check, TuningSet, Sampler]:
    """Fast mode's design, with all that it was made from."""
    scaled = well_scaled(form)
    sampler = Sampler(scaled)
    progress("Solving with Clarabel" if sampler.single else f"Solving {sampler.count} instances with Clarabel")
    optima = sampler.first()
    goal = make_goal(scaled, optima, options, sampler.family(optima))
    task = TuningSet.of(goal, optima, max(sampler.given, sampler.single), options)

    far = far_limits(scaled.form, optima)
    finished, verdict, task = _checked_design(without_limits(scaled.form, far), task, sampler, progress)
    if far.any() and not out_of_reach(scaled.form, far, finished.core.x_reach()):
        finished, verdict, task = _checked_design(scaled.form, task, sampler, progress)
    return finished, verdict, task, sampler


def _checked_design(
    form: StandardForm, task: TuningSet, sampler: Sampler, progress: Progress
) -> tuple[Finished, Check, TuningSet]:
    """Instances that a check finds wrong join the tuning set, and the next check draws afresh."""
    form, task = screen_idle_rows(without_limits(form, implied_limits(form, task.optima)), task, sampler)
    lean = replace(task.goal.scaled, form=form)
    tuned = sorted(((_guess(one, task.options), one) for one in _tune(lean, task, progress)), key=itemgetter(0))
    task = _trimmed(task, tuned[0][1])
    progress("Choosing thresholds and word lengths")
    choice, finished = _fastest(tuned, task)
    for _ in range(_ROUNDS):
        if task.options.warm:
            progress("Choosing the warm start")
            finished = with_warm_start(finished, choice, task, sampler)
        progress("Checking on fresh instances, and hunting for hard ones")
        verdict = check(finished.core, task, sampler)
        if verdict.worst_error <= ERROR_SHARE:
            return finished, verdict, task
        task = task.warned_by(verdict.hard)
        finished = finish(choice, task)
    raise NoDesign("fresh instances keep coming out wrong; narrow the ranges, or make the hard rows soft")


def _tune(scaled: Scaled, task: TuningSet, progress: Progress) -> Iterator[Tuned[Any]]:
    form, coordinates = scaled.form, task.options.coordinates
    effort, most = _TUNING_ONE_INSTANCE if task.drawn == 1 else _TUNING, MOST_ITERATIONS
    if coordinates != "box" and not (form.entries or form.curves):
        progress("Tuning in whitened coordinates")
        whitened = Admm(scaled, task.optima)
        choices = tune_admm(whitened, Tuner(whitened.plan, task, effort, most), task)
        yield from choices
        if choices[-1].score < most:
            effort, most = _RIVAL, int(2 * _RIVAL_ITERATIONS * choices[-1].score) + 10
    if coordinates != "whitened":
        progress("Tuning in box coordinates")
        box = Alm(scaled, task.optima)
        rivals = tune_alm(box, Tuner(box.plan, task, effort, most))
        yield from (choice for choice in rivals if most == MOST_ITERATIONS or choice.score < most / 2)


def _guess(choice: Tuned[Any], options: Options) -> float:
    """The latency if single multipliers were wide enough: a floor under that of the finished design."""
    float_design, word = choice.make(choice.settings).float_design, Format(16, 0)
    untabled = tuple(
        replace(block, kind=Kind.VARIABLE, table=None) if block.table else block for block in float_design.blocks
    )
    narrow = replace(float_design, formats=Formats(*[word] * 6), blocks=untabled)
    design = with_best_array(narrow, choice.score, replace(options, device=None, multipliers=budget(options)))
    return latency(design, choice.score, options) if design else np.inf


def _trimmed(task: TuningSet, choice: Tuned[Any]) -> TuningSet:
    """Fewer instances, where running them all would take too long."""
    each = work(choice.make(choice.settings).float_design, np.full(1000, choice.typical)) / 1000
    return task.first(max(int(_ONE_RUN / each), task.given, 100))


def _fastest(tuned: list[tuple[float, Tuned[Any]]], task: TuningSet) -> tuple[Tuned[Any], Finished]:
    """Finishes the choices in the order of their guesses, for as long as one could still win by its shorter words."""
    best: tuple[Tuned[Any], Finished] | None = None
    obstacles = []
    for guess, choice in tuned:
        if best and guess > _REACH * tuned[0][0]:
            break
        try:
            finished = finish(choice, task, choice.score * best[1].latency / guess if best else np.inf)
        except NoDesign as error:
            obstacles.append(error)
            continue
        if best is None or finished.latency < best[1].latency:
            best = choice, finished
    if best is None:
        raise obstacles[0]
    return best
