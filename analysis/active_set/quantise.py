"""From the dual problem to integers.

One format serves every word. Rows are scaled so that M's diagonal all but fills it, which leaves the same room below
for small pivots as their inverses need above. A value w is center + step × word, and its multiplier is scaled to suit.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebpts1

from almforge.analysis.active_set.dual import Dual
from almforge.analysis.active_set.settings import SETTINGS
from almforge.analysis.reference.optima import Optima
from almforge.analysis.words import TooShort
from almforge.golden.active_set.arithmetic import SEGMENT_BITS, rough_log
from almforge.golden.active_set.design import ActiveSetDesign
from almforge.golden.active_set.rows import Rows
from almforge.golden.formats import Format, Words
from almforge.golden.interface import InputWord, OutputWord
from almforge.problem.form import Affine, Floats
from almforge.problem.reduction import RESIDUE

# One word of a bus.
_PORT_BITS = 32
# The share of the word that M's diagonal takes.
_DIAGONAL = 0.98 / (1 + SETTINGS.relaxation)
# In multiples of M's diagonal, which is what a multiplier's last bit does to its row.
_LEAST_MARGIN = 2
# The bits that a polynomial of each further degree gains in the root's table, and those of a constant.
_BITS_PER_DEGREE, _CONSTANT_BITS = 10, 11


@dataclass(frozen=True, eq=False)
class Ranges:
    """What the words must hold, in the scaled problem's units."""

    # For each row, the end of its multiplier box where that stands for infinity, times the row's length.
    box: Floats
    # For each row, the excess that the check may let pass.
    margins: Floats
    # For each output, the least and the greatest value that it can be given.
    outputs: tuple[Floats, Floats]
    # The rows' values and the box get this many times the room that all that asks for.
    spare: float = 1.0


class Quantiser:
    def __init__(self, dual: Dual, optima: Optima, ranges: Ranges, word: Format) -> None:
        self._dual, self._ranges, self._word, inputs = dual, ranges, word, dual.form.inputs
        self._port = Format(min(word.bits, max(_PORT_BITS, word.fraction + 2)), 0)
        self._one = 1 << word.fraction
        # An input with one allowed value still needs a step, to tell other values from it.
        radius = np.where(inputs.high > inputs.low, (inputs.high - inputs.low) / 2, 1e-9 * np.abs(inputs.low) + 1e-12)
        self._input_center, self._input_step = (inputs.low + inputs.high) / 2, radius / self._one

        self._start, M = dual.values(dual.C, dual.offset)
        low, high = self._start.span(inputs.low, inputs.high)
        self._center, reach = (low + high) / 2, (high - low) / 2
        lengths, multipliers = dual.lengths, dual.multipliers(optima)
        used = multipliers.any(axis=0) & (lengths > 0)
        diagonal = _DIAGONAL * word.largest / 2**word.fraction
        # No row moves further from its start than x does, in the metric of P.
        moves = np.sqrt((multipliers @ M * multipliers).sum(axis=1).max(initial=0))
        reach += np.maximum(dual.lower - self._center, self._center - dual.upper).clip(min=0)
        box = np.minimum(ranges.box, dual.weight * np.where(lengths > 0, lengths, 1.0))
        widest = (reach[used] / lengths[used]).max(initial=0) if used.any() else _usual(reach, lengths)
        span = ranges.spare * max(2 * widest + 4 * moves, 2 * box.max() / diagonal) or 1.0
        # The box takes all the room that the word has.
        self._box = ranges.box / ranges.box.max() if ranges.box.any() else np.ones(len(box))
        # A row that no sample makes active, and that ranges far more widely, takes a smaller diagonal.
        sizes = np.maximum(span * lengths, 2 * reach)
        self.step = np.where(sizes > RESIDUE, sizes, 1.0) / word.largest
        self.multiplier_step = diagonal * (span / word.largest) ** 2 / self.step
        self._M, self._limits = M, dual.output_limits()

    def design(self) -> ActiveSetDesign:
        """With no stored start, no limit to speak of, and a lane for each row."""
        dual, outputs, word = self._dual, self._dual.form.outputs, self._word
        start, response = dual.values(outputs.matrix, outputs.offset)
        center, step = self._output_scale(start, response)
        offsets = [self._on_inputs(self._start, self._center, self.step), self._on_inputs(start, center, step)]
        matrix = [self._M / self.step[:, None], response / step[:, None]]
        if self._limits:
            # Each output follows its two limits.
            moving = [
                self._moving_limit(limit, center, step, way) for limit, way in zip(self._limits, (1, -1), strict=True)
            ]
            offsets[1] = np.stack([*moving, offsets[1]], axis=1).reshape(3 * len(step), -1)
            matrix[1] = np.kron(matrix[1], [[0], [0], [1]]).astype(float)
        box = dual.form.inputs.low, dual.form.inputs.high
        lower, upper = ((end - center) / step for end in (outputs.lower.span(*box)[0], outputs.upper.span(*box)[1]))
        ends = np.minimum(np.ceil(lower - 1e-6), np.floor(upper + 1e-6)), np.floor(upper + 1e-6)
        bounds = np.clip(ends, -self._port.largest, self._port.largest).astype(np.int64)
        return ActiveSetDesign(
            name=dual.form.name,
            word=word,
            port_bits=self._port.bits,
            inputs=self._input_words(),
            outputs=self._output_words(center, step),
            rows=self._rows(),
            offsets=to_words(np.vstack(offsets).T, word),
            matrix=to_words((np.vstack(matrix) * self.multiplier_step).T, word),
            relaxed_diagonal=to_words(self._relaxed_diagonal(), word),
            output_bounds=bounds,
            root_table=root_table(word),
            history=1,
            budget=1,
            lanes=len(self.step),
            working_groups=1,
        )

    def _relaxed_diagonal(self) -> Floats:
        gives_way = self._dual.yields & np.isinf(self._dual.weight)
        return self._M.diagonal() / self.step * self.multiplier_step * (1 + SETTINGS.relaxation * gives_way)

    def _on_inputs(self, vector: Affine, center: Floats, step: Floats) -> Floats:
        """Coefficients on the input words, and last on the constant input."""
        gains = vector.gain * self._input_step if len(self._input_step) else np.zeros((len(step), 1))
        constant = (vector.at(self._input_center) - center) / self._one
        return np.column_stack([gains, constant]) / step[:, None]

    def _output_scale(self, start: Affine, response: Floats) -> tuple[Floats, Floats]:
        inputs, word = self._dual.form.inputs, self._word
        low, high = self._ranges.outputs
        center = (low + high) / 2
        reach = np.abs(start.span(inputs.low, inputs.high) - center).max(axis=0)
        for limit in self._limits or ():
            moves = np.abs(limit.span(inputs.low, inputs.high) - center).max(axis=0)
            reach = np.where(limit.gain.any(axis=1), np.maximum(reach, moves), reach)
        coefficients = np.abs(response * self.multiplier_step).max(axis=1) * 2.0**word.fraction
        return center, 1.01 * np.max(
            [(high - low) / 2 / self._port.largest, reach / word.largest, coefficients / word.largest], axis=0
        )

    def _moving_limit(self, bound: Affine, center: Floats, step: Floats, inward: int) -> Floats:
        """Drawn in by more than its own rounding. Where it is constant and beyond the port, it is the port's end."""
        found = self._on_inputs(
            Affine(np.nan_to_num(bound.base, posinf=1e100, neginf=-1e100), bound.gain), center, step
        )
        unit = self._one
        rounding = np.abs(found[:, :-1]).sum(axis=1) / 2 + found.shape[1] / 2 + 1
        found[:, -1] += inward * rounding / unit
        found[:, -1] = np.where(
            bound.gain.any(axis=1),
            found[:, -1],
            found[:, -1].clip(-self._port.largest / unit, self._port.largest / unit),
        )
        return found

    def _rows(self) -> Rows:
        """A limit beyond the word is drawn in to where a value can still be seen to break it, with no room in D."""
        dual, largest = self._dual, self._word.largest
        limits, far = (np.array([dual.lower, dual.upper]) - self._center) / self.step, largest - (largest >> 4)
        reached = np.abs(limits) <= far
        lower, upper = (
            np.where(np.isfinite(limits), limits.clip(-far, far), np.sign(limits) * largest).round().astype(np.int64)
        )
        box = self._box * (largest // 2)
        hard = dual.weight / self.multiplier_step > box
        ends = np.where(hard, box, dual.weight / self.multiplier_step).round().clip(min=1).astype(np.int64)
        margins = (self._ranges.margins / self.step).clip(max=largest >> 6).astype(np.int64)
        if margins.min() < least_margin(self._word):
            raise TooShort("a multiplier's last bit moves a row by more than its margin allows")
        return Rows(lower, upper, -ends * reached[0], ends * reached[1], hard, rough_log(margins) - 1)

    def _input_words(self) -> tuple[InputWord, ...]:
        reach, scales = self._one, zip(self._input_center.tolist(), self._input_step.tolist(), strict=True)
        names = self._dual.form.inputs.names
        words = tuple(InputWord(names[i], i, center, step, -reach, reach) for i, (center, step) in enumerate(scales))
        return words or (InputWord("start", None, 0.0, 1.0, 0, 0),)

    def _output_words(self, center: Floats, step: Floats) -> tuple[OutputWord, ...]:
        inputs, outputs = self._dual.form.inputs, self._dual.form.outputs
        ends = outputs.lower.span(inputs.low, inputs.high)[0], outputs.upper.span(inputs.low, inputs.high)[1]
        low, high = ([float(end) if np.isfinite(end) else None for end in side] for side in ends)
        return tuple(map(OutputWord, outputs.names, center.tolist(), step.tolist(), low, high))


def least_margin(word: Format) -> int:
    return _LEAST_MARGIN * (word.largest >> word.fraction)


def _usual(reach: Floats, lengths: Floats) -> float:
    """A row's range in its own length, for a problem in which no sample makes any active."""
    moved = (lengths > 0) & (reach > 0)
    return float(np.median(reach[moved] / lengths[moved])) if moved.any() else 0.0


def to_words(coefficients: Floats, word: Format) -> Words:
    words = np.round(coefficients * 2.0**word.fraction)
    if not (np.abs(words) <= word.largest).all():
        raise TooShort(f"a coefficient is {np.abs(coefficients).max():.3g}")
    return words.astype(np.int64)


def root_table(word: Format) -> Words:
    """Polynomials for m^−½ on each segment of [1, 2) and of [2, 4), as exact as the root of M's diagonal is stored."""
    bits = min(50, word.fraction + (word.bits - 1 - word.fraction) // 2)
    degree = max(1, -(-(bits - _CONSTANT_BITS) // _BITS_PER_DEGREE))
    segments, nodes = 1 << SEGMENT_BITS, (chebpts1(degree + 1) + 1) / 2
    octave = 1 + (np.arange(segments) + nodes[:, None]) / segments
    table = np.linalg.solve(np.vander(nodes, increasing=True), np.hstack([octave, 2 * octave]) ** -0.5)
    return np.round(table.T * 2.0**bits).astype(np.int64)
