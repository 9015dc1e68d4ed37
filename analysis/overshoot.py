"""How far the words that leave a core can lie outside their bounds, read off the design as stored."""

import numpy as np

from almforge.analysis.claims import ALWAYS, BOUNDS
from almforge.analysis.options import Guarantee
from almforge.golden.formats import Format, Words
from almforge.golden.interface import Design
from almforge.problem.form import Affine, Floats, StandardForm

# Covers float64 here and in the host, as a share of the terms of a sum.
_FLOAT_ERROR = 2.0**-40
# A constant bound this many last bits from a word is that word. Decoding holds the result inside it.
_SAME_WORD = 2e-6

# What the outputs are clamped to on one side, in the user's units, and the most that rounding adds to that.
Limit = tuple[Affine, Floats]


def overshoot_guarantee(
    form: StandardForm, design: Design, lower: Limit, upper: Limit, *, constant: bool, ends: Words | None = None
) -> Guarantee:
    """A word is clamped to two limits, of which the upper wins, and then to its `ends`: by default, its format's."""
    largest = Format(design.output_bits, 0).largest
    ends = np.array([[-largest], [largest]]) if ends is None else ends
    bound = float(_overshoot(form, design, lower, upper, ends).max())
    if bound == 0 and constant:
        return Guarantee(BOUNDS, 0, "proved", ALWAYS)
    return Guarantee(BOUNDS, bound, "proved", "inputs in range, and bounds that are not crossed")


def constant_limit(form: StandardForm, design: Design, words: Words) -> Limit:
    center, step = _scales(design)
    return Affine.constant(center + step * words, len(form.inputs.names)), np.zeros(len(words))


def computed_limit(form: StandardForm, design: Design, matrix: Floats, bias: Words) -> Limit:
    """For round(matrix @ the leading input words) + bias."""
    center, step = _scales(design)
    base, gain = center + step * bias, np.zeros((len(bias), len(form.inputs.names)))
    for word, column in zip(design.inputs, matrix.T, strict=False):
        if word.source is not None:
            gain[:, word.source] += step * column / word.step
            base -= step * column / word.step * word.center
    return Affine(base, gain), step * (np.abs(matrix).sum(axis=1) + matrix.any(axis=1)) / 2


def _scales(design: Design) -> Floats:
    return np.array([(word.center, word.step) for word in design.outputs]).T


def _overshoot(form: StandardForm, design: Design, lowest_word: Limit, highest_word: Limit, ends: Words) -> Floats:
    """By side and output."""
    box, lower, upper = (form.inputs.low, form.inputs.high), form.outputs.lower, form.outputs.upper
    center, step = _scales(design)
    reach, (least, most_word) = step * np.abs(ends).max(axis=0), center + step * ends
    (bottom, bottom_error), (top, top_error) = lowest_word, highest_word

    def most(left: Affine, right: Affine) -> Floats:
        return Affine(left.base - right.base, left.gain - right.gain).span(*box)[1]

    # Bounds that are not crossed limit each other.
    highest, lowest = (
        np.minimum(lower.span(*box)[1], upper.span(*box)[1]),
        np.maximum(lower.span(*box)[0], upper.span(*box)[0]),
    )
    crossing = np.minimum(most(lower, top), most(upper, top)) + top_error
    below = np.max([most(lower, bottom) + bottom_error, crossing, highest - most_word], axis=0)
    above = np.maximum(most(top, upper) + top_error, least - lowest)

    sides = []
    for excess, bound in ((below, lower), (above, upper)):
        rounding = _FLOAT_ERROR * (np.abs(center) + reach + np.abs(bound.gain) @ np.abs(box).max(axis=0))
        held = ~bound.gain.any(axis=1) & (excess <= _SAME_WORD * step + rounding)
        sides.append(np.where(held, 0, (excess + rounding).clip(min=0)))
    return np.array(sides)
