"""From tuned settings to an integer design: exit test, word lengths, array and warm start."""

from dataclasses import replace
from typing import Any

import numpy as np

from almforge.analysis.first_order.fast.contraction import implied_error
from almforge.analysis.first_order.fast.screening import with_screen
from almforge.analysis.first_order.fast.settings import SETTINGS
from almforge.analysis.first_order.fast.termination import calibrate
from almforge.analysis.first_order.fast.tuning import Tuned
from almforge.analysis.first_order.fast.word_lengths import Finished, choose_words, shaped
from almforge.analysis.first_order.plan import Plan
from almforge.analysis.first_order.warm_start import warm_starts
from almforge.analysis.options import NoDesign
from almforge.analysis.reference.check import follow
from almforge.analysis.reference.sampling import Sampler, chains
from almforge.analysis.reference.sensitivity import EXIT_SHARE, thresholds
from almforge.analysis.reference.tuning_set import TuningSet, slow
from almforge.analysis.words import TooShort


def finish(choice: Tuned[Any], tuning: TuningSet, most_iterations: float = np.inf) -> Finished:
    """Raises NoDesign if the plan does not converge, takes too many iterations, or no word length serves it."""
    plan, errors = with_screen(choice.make(choice.settings), tuning.goal.screen), tuning.errors
    levels = plan.thresholds or thresholds(errors, plan.effects, EXIT_SHARE)
    plan = plan.with_thresholds({name: level / tuning.caution for name, level in levels.items()})
    table_errors = {
        name: SETTINGS.table_share / len(plan.smooth) / max(errors.gains(effect).sum(axis=1).max(), 1e-9)
        for name, effect in plan.table_effects.items()
    }
    calibrated = calibrate(plan, choice.score, tuning)
    if slow(calibrated.iterations[: tuning.drawn]) > most_iterations:
        raise NoDesign("another method is faster")
    sampled = choose_words(calibrated, table_errors, tuning)
    derived = _with_derived_thresholds(plan, tuning)
    if derived is None:
        return sampled
    try:
        proved = choose_words(calibrate(derived, choice.score, tuning), table_errors, tuning)
    except NoDesign:
        return sampled
    return proved if proved.latency <= SETTINGS.derived_cost * sampled.latency else sampled


def _with_derived_thresholds(plan: Plan, tuning: TuningSet) -> Plan | None:
    """Scales the better of the sampled and the even thresholds until the bound holds. None if it already does."""
    implied = implied_error(plan, tuning.goal)
    if implied is None or implied <= SETTINGS.derived_share:
        return None
    scaled = []
    for levels in (plan.thresholds, {name: effect.lengths for name, effect in plan.effects.items()}):
        factor = SETTINGS.derived_share / (implied_error(plan.with_thresholds(levels), tuning.goal) or 1.0)
        scaled.append({name: level * factor for name, level in levels.items()})
    return plan.with_thresholds(max(scaled, key=lambda levels: min(level.min() for level in levels.values())))


def with_warm_start(finished: Finished, choice: Tuned[Any], tuning: TuningSet, sampler: Sampler) -> Finished:
    """The kind of warm start that takes the fewest iterations as a control loop moves. The rest of the core stays."""
    cold, chain, tried = finished.core, chains(tuning.optima, sampler), []
    most = min(cold.design.iteration_limit, 2 * int(finished.iterations))
    # A chain that is stuck at the edge of the range says nothing of a real loop.
    moving = np.diff([step.theta for step in chain], axis=0).any(axis=2) | sampler.single
    for warm in warm_starts(cold.plan.form):
        plan = with_screen(choice.make(replace(choice.settings, warm=warm)), tuning.goal.screen)
        plan = plan.with_thresholds(cold.plan.thresholds)
        try:
            core = finished.recipe.core(
                replace(plan, method=plan.method | {"warm_start": str(warm)}), cold.design.iteration_limit
            )
        except TooShort:
            continue
        counts = np.array([results.iterations for results, _ in follow(core.limited(most), tuning, chain)]) * moving
        # A loop spends most of its life at rest, so the last step counts as much as all the others.
        tried.append((counts.mean() + counts[-1].mean(), core))
    if not tried:
        raise NoDesign("the words are too short for a warm start")
    best = min(tried, key=lambda pair: pair[0])[1]
    return replace(finished, core=shaped(best, finished.iterations, tuning.options))
