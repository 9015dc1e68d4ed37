"""From a standard form to the fastest design that passes its checks."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from almforge.analysis.arrays import latency, with_best_array
from almforge.analysis.box import Box
from almforge.analysis.checking import check
from almforge.analysis.diagnosis import implied_limits, without_limits
from almforge.analysis.finishing import ERROR_SHARE, Finished, Task, finish
from almforge.analysis.goal import make_goal
from almforge.analysis.guarantees import describe
from almforge.analysis.options import NoDesign, Options, Outcome, Progress
from almforge.analysis.reference import well_scaled
from almforge.analysis.samples import Sampler
from almforge.analysis.scaling import Scaled
from almforge.analysis.trials import work
from almforge.analysis.tuning import MOST_ITERATIONS, Tuned, Tuner, tune_box, tune_whitened
from almforge.analysis.whitened import Whitened
from almforge.golden.formats import Format
from almforge.problem.errors import InputError
from almforge.problem.form import StandardForm

# Budgets of work, in the rough seconds of `trials.work`.
_TUNING = 6.0
_TUNING_ONE_INSTANCE = 60.0
_RIVAL = 1.5
_ONE_RUN = 3.0
_ROUNDS = 3


def choose_design(form: StandardForm, options: Options, progress: Progress = lambda message: None) -> Outcome:
    """Raises InputError for a request that makes no sense, and Infeasible or NoDesign when the work falls short."""
    if options.mode == "certified":
        raise InputError(form.source, "mode", 'certified mode is not available; use "fast"')
    if options.coordinates == "whitened" and (form.entries or form.curves):
        raise InputError(form.source, "coordinates", "run-time matrices and smooth terms need box coordinates")
    if any(curve.derivative is None for curve in form.curves):
        raise InputError(form.source, "terms", "a saved design holds no code, so design from the Python problem again")
    # Sums that are split over threads differ in their last bits, and the search could then go another way.
    with threadpool_limits(1):
        try:
            return _search(form, options, progress)
        except NoDesign as error:
            raise NoDesign(f"{form.source}: {error}") from error


def _search(form: StandardForm, options: Options, progress: Progress) -> Outcome:
    scaled = well_scaled(form)
    sampler = Sampler(scaled)
    progress(f"solving {sampler.count} instances with Clarabel" if sampler.count > 1 else "solving with Clarabel")
    optima = sampler.first()
    task = Task(make_goal(scaled, optima, options), optima, sampler.given or sampler.single, len(optima), options)
    lean = replace(scaled, form=without_limits(scaled.form, *implied_limits(scaled.form, optima)))

    tuned = sorted(_tune(lean, task, progress), key=lambda choice: _guess(choice, options))
    task = _trimmed(task, tuned[0])
    progress("choosing thresholds and word lengths")
    choice, finished = _fastest(tuned, task)
    for round_ in range(_ROUNDS + 1):
        progress("checking on fresh instances, and hunting for hard ones")
        verdict = check(finished, task, sampler)
        if verdict.worst_error <= ERROR_SHARE + 0.1:
            break
        if round_ == _ROUNDS:
            raise NoDesign("fresh instances keep coming out wrong; narrow the ranges, or make the hard rows soft")
        task = replace(task, optima=task.optima + verdict.hard)
        finished = finish(choice.make(choice.settings), choice.score, task)
    return describe(finished, verdict, task, sampler)


def _tune(scaled: Scaled, task: Task, progress: Progress) -> Iterator[Tuned[Any]]:
    form, options, optima = scaled.form, task.options, task.optima
    budget, most = _TUNING_ONE_INSTANCE if len(optima) == 1 else _TUNING, MOST_ITERATIONS
    if options.coordinates != "box" and not (form.entries or form.curves):
        progress("tuning in whitened coordinates")
        whitened = Whitened(scaled, optima)
        choices = tune_whitened(whitened, Tuner(whitened.plan, task.goal, optima, budget, most), optima)
        yield from choices
        if choices[-1].score < most:
            # A gradient iteration is rarely more than this much cheaper.
            budget, most = _RIVAL, int(6 * choices[-1].score) + 5
    if options.coordinates != "whitened":
        progress("tuning in box coordinates")
        box = Box(scaled, optima)
        yield from tune_box(box, Tuner(box.plan, task.goal, optima, budget, most))


def _guess(choice: Tuned[Any], options: Options) -> float:
    """The latency if single multipliers were wide enough: a floor under that of the finished design."""
    twin = choice.make(choice.settings).twin
    word = Format(16, 0)
    narrow = replace(twin, formats=replace(twin.formats, coefficient=word, operand=word))
    narrow = replace(narrow, blocks=tuple(replace(block, table=None) for block in narrow.blocks))
    design = with_best_array(narrow, choice.score, replace(options, device=None))
    return latency(design, choice.score, options) if design else np.inf


def _trimmed(task: Task, choice: Tuned[Any]) -> Task:
    """Fewer instances, where running them all would take too long."""
    each = work(choice.make(choice.settings).twin, np.full(1000, choice.score / 2)) / 1000
    count = min(task.drawn, max(int(_ONE_RUN / each), task.given, 100))
    return replace(task, optima=task.optima[:count], drawn=count)


def _fastest(tuned: list[Tuned[Any]], task: Task) -> tuple[Tuned[Any], Finished]:
    """Finishes the choices in order, for as long as one of them could still win."""
    finished: list[tuple[Tuned[Any], Finished]] = []
    obstacles = []
    for choice in tuned:
        if (
            finished
            and choice.score > 2 * finished[0][0].score
            and _guess(choice, task.options) > 1.5 * _guess(finished[0][0], task.options)
        ):
            continue
        if finished and _guess(choice, task.options) > 0.95 * min(done.latency for _, done in finished):
            break
        try:
            finished.append((choice, finish(choice.make(choice.settings), choice.score, task)))
        except NoDesign as error:
            obstacles.append(error)
    if not finished:
        raise obstacles[0]
    return min(finished, key=lambda pair: pair[1].latency)
