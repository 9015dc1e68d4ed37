"""How far the words that leave a core can lie outside their bounds, read off the design as stored."""

import numpy as np

from almforge.analysis.claims import ALWAYS, BOUNDS, structural_claims
from almforge.analysis.options import Guarantee
from almforge.golden.first_order.design import FirstOrderDesign
from almforge.golden.first_order.program import INPUT, Role
from almforge.problem.form import Affine, Floats, StandardForm

# Covers float64 here and in the host, as a share of the terms of a sum.
_FLOAT_ERROR = 2.0**-40
# A constant bound this many last bits from a word is that word. Decoding holds the result inside it.
_SAME_WORD = 2e-6


def structural_guarantees(form: StandardForm, design: FirstOrderDesign) -> list[Guarantee]:
    return structural_claims(design.formats.accumulator.bits, design.worst_case_cycles, bounds_guarantee(form, design))


def bounds_guarantee(form: StandardForm, design: FirstOrderDesign) -> Guarantee:
    bound, block = float(_overshoot(form, design).max()), design.block(design.output.block)
    if bound == 0 and block.lower is not None and block.upper is not None:
        return Guarantee(BOUNDS, 0, "proved", ALWAYS)
    return Guarantee(BOUNDS, bound, "proved", "inputs in range, and bounds that are not crossed")


def _overshoot(form: StandardForm, design: FirstOrderDesign) -> Floats:
    """By side and output. A word is clamped to two limits, of which the upper wins, and then saturates."""
    box, lower, upper = (form.inputs.low, form.inputs.high), form.outputs.lower, form.outputs.upper
    center, step = np.array([(word.center, word.step) for word in design.outputs]).T
    reach = step * design.formats.operand.largest
    (bottom, bottom_error), (top, top_error) = (_limit(form, design, role) for role in (Role.LOWER, Role.UPPER))

    def most(left: Affine, right: Affine) -> Floats:
        return Affine(left.base - right.base, left.gain - right.gain).span(*box)[1]

    # Bounds that are not crossed limit each other.
    highest, lowest = (
        np.minimum(lower.span(*box)[1], upper.span(*box)[1]),
        np.maximum(lower.span(*box)[0], upper.span(*box)[0]),
    )
    crossing = np.minimum(most(lower, top), most(upper, top)) + top_error
    below = np.max([most(lower, bottom) + bottom_error, crossing, highest - (center + reach)], axis=0)
    above = np.maximum(most(top, upper) + top_error, center - reach - lowest)

    sides = []
    for excess, bound in ((below, lower), (above, upper)):
        rounding = _FLOAT_ERROR * (np.abs(center) + reach + np.abs(bound.gain) @ np.abs(box).max(axis=0))
        held = ~bound.gain.any(axis=1) & (excess <= _SAME_WORD * step + rounding)
        sides.append(np.where(held, 0, (excess + rounding).clip(min=0)))
    return np.array(sides)


def _limit(form: StandardForm, design: FirstOrderDesign, role: Role) -> tuple[Affine, Floats]:
    """The outputs' limit on one side in the user's units, and the most that the rounding of inputs and sums adds."""
    block, count = design.block(design.output.block), len(design.outputs)
    center, step = np.array([(word.center, word.step) for word in design.outputs]).T
    constant = block.lower if role is Role.LOWER else block.upper
    if constant is not None:
        return Affine.constant(center + step * constant[:count], len(form.inputs.names)), np.zeros(count)
    (phase,) = (phase for phase in design.setup if phase.block == block.name and phase.role is role)
    words = design.inputs[: design.operand_inputs]
    matrix = phase.matrices.get(INPUT, np.zeros((count, len(words))))[:count] * 2.0**-phase.shift
    base, gain = center + step * phase.bias[:count], np.zeros((count, len(form.inputs.names)))
    for word, column in zip(words, matrix.T, strict=True):
        if word.source is not None:
            gain[:, word.source] += step * column / word.step
            base -= step * column / word.step * word.center
    return Affine(base, gain), step * (np.abs(matrix).sum(axis=1) + matrix.any(axis=1)) / 2
