"""Rows that the loop leaves out, because no sampled optimum rests on them. The core checks them once, at the end.

An optimum of the problem without some rows that meets them anyway is the optimum of the whole problem. So the samples
decide only how often a solve fails, never whether a solved one is right: a screened constraint that is broken, or
within its margin of that, ends the solve as `multiplier_limit`.
"""

from dataclasses import replace

import numpy as np

from almforge.analysis.first_order.blocks import OUTPUTS
from almforge.analysis.first_order.fast.settings import SETTINGS
from almforge.analysis.first_order.plan import Linear, Plan
from almforge.analysis.reference.feasibility import without_limits
from almforge.analysis.reference.optima import Flags, Optima, is_strictly_convex
from almforge.analysis.reference.rows import limited_rows, select_rows
from almforge.analysis.reference.sampling import Sampler, chains
from almforge.analysis.reference.scaling import all_rows
from almforge.analysis.reference.tolerance import Screen
from almforge.analysis.reference.tuning_set import TAIL, TuningSet
from almforge.golden.first_order.program import INPUT, Phase, Role
from almforge.problem.form import Floats, Rows, StandardForm


def screen_idle_rows(form: StandardForm, tuning: TuningSet, sampler: Sampler) -> tuple[StandardForm, TuningSet]:
    """The form without the rows that can be screened, and the tuning set that holds their values to their margins."""
    if tuning.options.all_rows or not _samples_speak_for_the_range(form, tuning):
        return form, tuning
    members, rows = limited_rows(all_rows(form))
    unit = tuning.goal.row_errors()[members]
    gaps = _gaps(rows, tuning.optima[: tuning.drawn]) / unit
    eligible = np.asarray(~rows.upper.gain.any(axis=1))
    if ((gaps < 2 * SETTINGS.least_margin).mean(axis=0) <= TAIL)[eligible].sum() < max(
        1, SETTINGS.worthwhile * len(members)
    ):
        return form, tuning
    if form.plant is not None:
        # A controller rides along limits that even draws seldom touch.
        loops = np.vstack([_gaps(rows, step) for step in chains(tuning.optima, sampler)[1:]])
        eligible &= (loops / unit >= 2 * SETTINGS.least_margin).all(axis=0)
    idle, lost = _idle(gaps < 2 * SETTINGS.least_margin, eligible, tuning)
    # The loop keeps at least one row.
    if not SETTINGS.worthwhile * len(members) <= idle.sum() < len(members):
        return form, tuning

    margins = unit * np.clip(gaps[~lost].min(axis=0) / 4, SETTINGS.least_margin, SETTINGS.most_margin)
    gone = np.zeros((2, tuning.optima.active.shape[1]), dtype=bool)
    gone[:, members[idle]] = True
    screen = Screen(select_rows(rows, np.flatnonzero(idle)), margins[idle])
    return without_limits(form, gone), tuning.screening(screen, lost)


def with_screen(plan: Plan, screen: Screen | None) -> Plan:
    """The screened constraints follow the outputs in their block, each with its limits drawn in by its margin."""
    if screen is None:
        return plan
    float_design, rows, count = plan.float_design, screen.rows, len(screen.margins)
    values = plan.x.mapped(rows.A) + Linear.of(rows.offset)
    limits = {Role.LOWER: rows.lower.base + screen.margins, Role.UPPER: rows.upper.base - screen.margins}

    def longer(phase: Phase) -> Phase:
        if phase.block != OUTPUTS:
            return phase
        more = values if phase.role is Role.STEP else Linear({INPUT: 0 * rows.offset.gain}, limits[phase.role])
        matrices = {
            segment: np.vstack([phase.matrices.get(segment, np.zeros((len(phase.bias), part.shape[1]))), part])
            for segment, part in more.matrices.items()
        }
        return replace(phase, matrices=matrices, bias=np.append(phase.bias, more.base))

    block = float_design.block(OUTPUTS)
    block = replace(
        block,
        size=block.size + count,
        lower=None if block.lower is None else np.append(block.lower, limits[Role.LOWER]),
        upper=None if block.upper is None else np.append(block.upper, limits[Role.UPPER]),
    )
    blocks = tuple(block if one.name == OUTPUTS else one for one in float_design.blocks)
    float_design = replace(
        float_design, blocks=blocks, setup=tuple(map(longer, float_design.setup)), output=longer(float_design.output)
    )
    return replace(plan, float_design=float_design, method=plan.method | {"watched_rows": count})


def _samples_speak_for_the_range(form: StandardForm, tuning: TuningSet) -> bool:
    """Mixtures of a user's files do not. Nor is it safe to drop rows that the optimum needs in order to be unique."""
    fixed_quadratic = not (form.entries or form.curves) and is_strictly_convex(form)
    return fixed_quadratic and form.inputs.examples is None and tuning.drawn >= SETTINGS.screening_draws


def _gaps(rows: Rows, optima: Optima) -> Floats:
    """By instance and row: how far inside its limits the optimum lies."""
    values = optima.x @ rows.A.T + rows.offset.at(optima.theta)
    return np.minimum(values - rows.lower.at(optima.theta), rows.upper.at(optima.theta) - values)


def _idle(touched: Flags, eligible: Flags, tuning: TuningSet) -> tuple[Flags, Flags]:
    """The rows to screen, the least touched first, and the instances that this gives up."""
    idle, lost = np.zeros(len(eligible), dtype=bool), np.zeros(len(touched), dtype=bool)
    for row in np.argsort(touched.sum(axis=0), kind="stable"):
        more = lost | touched[:, row]
        if eligible[row] and more.mean() <= TAIL and tuning.at_edge(np.flatnonzero(more)).all():
            idle[row], lost = True, more
    return idle, lost
