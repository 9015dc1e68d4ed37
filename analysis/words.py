"""What every method's choice of words shares: the DSP blocks at hand, the lengths worth trying, the outputs' range."""

import numpy as np

from almforge.analysis.options import Options
from almforge.analysis.reference.optima import Optima
from almforge.analysis.reference.tolerance import Screen
from almforge.analysis.reference.tuning_set import TuningSet
from almforge.golden.pipeline import SOFT_LIMB_BITS
from almforge.golden.resources import Device, routable_multipliers
from almforge.problem.form import Floats, StandardForm

LONGEST_WORD = 52

Span = tuple[Floats, Floats]


class TooShort(Exception):
    """The words asked for cannot hold the design."""


def dsp_budget(options: Options) -> int:
    asked = options.multipliers or routable_multipliers(options.device)
    return min(asked, options.device.capacity.dsps) if options.device else asked


def dsp_bits(options: Options) -> int:
    return (options.device or Device).dsp_bits


def word_lengths(options: Options, *, fine: bool) -> list[int]:
    """Each length that fills some number of DSP blocks, with or without a few more bits in logic, and some between."""
    native = dsp_bits(options)
    in_logic, between = (
        ((0, SOFT_LIMB_BITS // 2, SOFT_LIMB_BITS), (26, 30, 45)) if fine else ((0, SOFT_LIMB_BITS), (28, 45))
    )
    return sorted(
        {min(native + k * (native - 1) + more, LONGEST_WORD) for k in range(4) for more in in_logic} | {*between}
    )


def output_span(form: StandardForm, tuning: TuningSet, answers: Floats, headroom: float) -> Span:
    """The outputs' bounds, where those are near; else a working range around the answers and the origin."""
    inputs, outputs, goal = form.inputs, form.outputs, tuning.goal
    (lower, highest_lower), (lowest_upper, upper) = (
        bound.span(inputs.low, inputs.high) for bound in (outputs.lower, outputs.upper)
    )
    origin = np.clip(0, lower, upper)
    reach = headroom * np.maximum(np.abs(answers - origin).max(axis=0), 64 * goal.outputs)
    # The word saturates after the clamp, so it must reach wherever a run-time bound can push it, feasible or not.
    low = np.maximum(lower, np.minimum(origin - reach, lowest_upper))
    high = np.minimum(upper, np.maximum(origin + reach, highest_lower))
    moving = outputs.lower.gain.any() or outputs.upper.gain.any()
    pad = np.where(high > low, (high - low) / 64 * moving, goal.outputs)
    if goal.screen is None:
        return low - pad, high + pad
    screened = _screened_span(goal.screen, tuning.optima, headroom)
    return np.append(low - pad, screened[0]), np.append(high + pad, screened[1])


def _screened_span(screen: Screen, optima: Optima, headroom: float) -> Span:
    """Up to the limits, where those are near. A value beyond the word fails the check, as one beyond a limit does."""
    rows = screen.rows
    values = optima.x @ rows.A.T + rows.offset.at(optima.theta)
    room = headroom * np.maximum(np.ptp(values, axis=0), 64 * screen.margins) / 2
    return np.maximum(rows.lower.base, values.min(axis=0) - room), np.minimum(
        rows.upper.base, values.max(axis=0) + room
    )
