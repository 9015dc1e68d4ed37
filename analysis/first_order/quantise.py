"""From a floating-point model to integers: each element gets its own center and step, and each phase its own shift."""

from collections.abc import Mapping
from dataclasses import replace
from math import ceil, floor, frexp
from typing import Any

import numpy as np

from almforge.analysis.first_order.blocks import OUTPUTS, Scale
from almforge.analysis.first_order.plan import Plan
from almforge.analysis.first_order.ranges import with_proved_formats
from almforge.analysis.first_order.tables import derivative_range, integer_table, position_range
from almforge.analysis.words import Span, TooShort
from almforge.golden.first_order.design import FirstOrderDesign
from almforge.golden.first_order.program import INPUT, PREVIOUS_INPUT, Block, Kind, Phase, Role
from almforge.golden.formats import Format, Formats, Words
from almforge.golden.interface import InputWord, OutputWord
from almforge.problem.form import Floats

# The model keeps values in 64 bits.
_WIDEST_VALUE = 62


class Quantiser:
    """`spans` gives, for each block but a SMOOTH one, the floating-point model's operands that the words must hold.

    `table_errors` gives, for each SMOOTH block, the error allowed in g′.
    """

    def __init__(
        self,
        plan: Plan,
        spans: Mapping[str, Span],
        coefficient_bits: int,
        operand_bits: int,
        table_errors: Mapping[str, float] | None = None,
    ) -> None:
        self._plan, self._float_design, self._table_errors = plan, plan.float_design, table_errors or {}
        self._coefficient, self._operand = Format(coefficient_bits, 0), Format(operand_bits, operand_bits - 1)
        # The two ends are kept for "out of range", and for the sides of a box that have no bound.
        self._reach = self._operand.largest - 1
        # By segment. A block's values have the scale of its operands, unless a table lies between them.
        self.operands: dict[str, Scale] = {INPUT: self._input_scale()}
        self.operands[PREVIOUS_INPUT] = self.operands[INPUT]
        for block in self._float_design.blocks:
            self.operands[block.name] = self._block_scale(block, spans)
        self._values = dict(self.operands)
        for name in plan.smooth:
            (low, high), ones = position_range(), np.ones(self._float_design.block(name).size)
            self._values[name] = Scale((low + high) / 2 * ones, (high - low) / 2**operand_bits * ones)
        # For each input, the words from the middle of its range to either end.
        self._input_reach = self._reach / self._stretch_inputs()

    def design(self) -> FirstOrderDesign:
        """With proved formats. Its array and its iteration limit are still the floating-point model's."""
        float_design = self._float_design
        phases = {phase: self._phase(phase) for phase in float_design.phases()}
        limits = [phase for phase in float_design.setup if phase.role is not Role.OFFSET]
        design = replace(
            float_design,
            formats=Formats(self._coefficient, *[self._operand] * 5),
            inputs=self._inputs({phase.block: phase.shift for phase in phases.values() if phase.role is Role.STEP}),
            outputs=self._outputs(),
            blocks=tuple(self._block(block) for block in float_design.blocks),
            setup=tuple(phases[phase] for phase in float_design.setup),
            cold_start=tuple(phases[phase] for phase in float_design.cold_start),
            warm_start=float_design.warm_start and tuple(phases[phase] for phase in float_design.warm_start),
            loop=tuple(tuple(phases[phase] for phase in stage) for stage in float_design.loop),
            output=phases[float_design.output],
            crossing_slack=2 * max((int(self._rounding(phase).max()) for phase in limits), default=0),
        )
        design = with_proved_formats(design)
        guard = max(block.carry_shift for block in design.blocks)
        if max(design.formats.difference.bits, design.formats.value.bits + guard) > _WIDEST_VALUE:
            raise TooShort("its values would pass 62 bits")
        return design

    def to_floats(self, segment: str, words: Words) -> Floats:
        return self.operands[segment].numbers(words)

    def _spanning(self, low: Floats, high: Floats) -> Scale:
        return Scale((low + high) / 2, (high - low) / (2 * self._reach))

    def _input_scale(self) -> Scale:
        inputs = self._plan.form.inputs
        sources = [
            -1 if word.source is None else word.source for word in self._float_design.inputs if word.target is None
        ]
        low, high = np.append(inputs.low, 0)[sources], np.append(inputs.high, 0)[sources]
        # An input with one allowed value still needs a step, to tell other values from it.
        pad = np.where(high > low, 0, 1e-9 * np.abs(low) + 1e-12)
        return self._spanning(low - pad, high + pad)

    def _stretch_inputs(self) -> Floats:
        """Lengthens each input's step, by the factor returned, until its largest coefficient in a limit is exact.

        A limit that is an input over a wide range then costs operand bits only.
        """
        scale = self.operands[INPUT]
        limits = [
            phase for phase in self._float_design.setup if phase.role is not Role.OFFSET and phase.block != OUTPUTS
        ]
        exact = [np.abs(self._exact(phase)[INPUT]) * 2.0 ** self._shift(phase) for phase in limits]
        largest = np.vstack([np.ones(len(scale.step)), *exact]).max(axis=0)
        stretch = np.ceil(largest) / largest
        self.operands[INPUT] = self.operands[PREVIOUS_INPUT] = Scale(scale.center, scale.step * stretch)
        return stretch

    def _block_scale(self, block: Block, spans: Mapping[str, Span]) -> Scale:
        if block.kind is Kind.SMOOTH:
            low, high = (np.full(block.size, end) for end in derivative_range(self._plan.smooth[block.name]))
            high = np.maximum(high, low + 1e-12)
        else:
            low, high = spans[block.name]
        if block.kind is Kind.ROW:
            high = np.max([-low, high, self._row_reach(block)], axis=0)
            return self._spanning(-high, high)
        # A multiplier estimate has no center. Nor may anything that a run-time coefficient multiplies.
        targets = [
            word.target for word in self._float_design.inputs if word.target and word.target.segment == block.name
        ]
        multiplied, size = np.isin(np.arange(block.size), [one.column for one in targets]), np.maximum(-low, high)
        return self._spanning(np.where(multiplied, -size, low), np.where(multiplied, size, high))

    def _row_reach(self, block: Block) -> Floats:
        """A ROW's word holds its limits too, and is coarse enough that its coefficients stay near 1."""
        inputs = self.operands[INPUT]
        sizes = [np.abs(limit) for limit in (block.lower, block.upper) if limit is not None]
        for phase in self._float_design.phases():
            if phase.block == block.name and phase.role in (Role.LOWER, Role.UPPER):
                gain = phase.matrices[INPUT]
                sizes.append(np.abs(phase.bias + gain @ inputs.center) + np.abs(gain) @ inputs.step * self._reach)
            elif phase.block == block.name and phase.role is Role.STEP:
                segment, matrix = next(iter(phase.matrices.items()))
                largest = np.abs(matrix)
                for index, target in self._float_design.targets(phase):
                    largest[target.row, target.column] = np.abs(self._entry_ends(index)).max()
                sizes.append((largest * self.operands[segment].step).max(axis=1) * self._reach / 1.9)
        return np.where(np.isfinite(sizes), sizes, 0).max(axis=0)

    def _entry_ends(self, index: int) -> Floats:
        """The floating-point model's coefficient at the two ends of its input's range."""
        word, inputs = self._float_design.inputs[index], self._plan.form.inputs
        return (np.array([inputs.low[word.source], inputs.high[word.source]]) - word.center) / word.step

    def _entry_gain(self, index: int) -> float:
        target = self._float_design.inputs[index].target
        assert target is not None
        return float(self.operands[target.segment].step[target.column] / self._values[target.block].step[target.row])

    def _exact(self, phase: Phase) -> dict[str, Floats]:
        """A phase's matrices from words to words, before any rounding."""
        step = self._values[phase.block].step[:, None]
        return {segment: matrix * self.operands[segment].step / step for segment, matrix in phase.matrices.items()}

    def _shift(self, phase: Phase) -> int:
        entries = [
            np.abs(self._entry_ends(i)).max() * self._entry_gain(i) for i, _ in self._float_design.targets(phase)
        ]
        largest = max([*(np.abs(matrix).max() for matrix in self._exact(phase).values()), *entries, 2.0**-6])
        shift = frexp((self._coefficient.largest - 2) / largest)[1] - 1
        if shift < max(1, self._float_design.block(phase.block).carry_shift):
            raise TooShort(f"a coefficient of {phase.block} is {largest:.3g}")
        return shift

    def _phase(self, phase: Phase) -> Phase:
        block, scale, shift = self._float_design.block(phase.block), self._values[phase.block], self._shift(phase)
        number = phase.bias + sum(matrix @ self.operands[name].center for name, matrix in phase.matrices.items())
        bias = number / scale.step if phase.role is Role.OFFSET else scale.words(number)
        words = {name: np.round(matrix * 2.0**shift).astype(np.int64) for name, matrix in self._exact(phase).items()}
        if phase.role in (Role.LOWER, Role.UPPER):
            moves = words[INPUT].any(axis=1)
            if phase.block == OUTPUTS:
                inward = self._rounding(phase) * moves + self._screen_rounding()
                bias = bias + (inward if phase.role is Role.LOWER else -inward)
            bias = np.where(moves, bias, self._limit(block, phase.role, bias))
        return Phase(phase.role, phase.block, words, shift, _integers(bias))

    def _rounding(self, phase: Phase) -> Floats:
        """A bound on the error of each value, in last bits: from inputs, coefficients, the sum and the bias."""
        unit, bound = 2.0 ** -self._shift(phase), np.ones(len(phase.bias))
        for segment, exact in self._exact(phase).items():
            bound += np.abs(exact - np.round(exact / unit) * unit).sum(axis=1) * self._operand.largest
            bound += np.abs(exact).sum(axis=1) / 2 * (segment == INPUT)
        return np.ceil(bound + 0.01)

    def _screen_rounding(self) -> Floats:
        """That bound for the screened elements of the output block, and 0 for the returned ones."""
        output = self._float_design.output
        return self._rounding(output) * (np.arange(len(output.bias)) >= len(self._float_design.outputs))

    def _limit(self, block: Block, role: Role, words: Floats) -> Floats:
        """A limit beyond the word goes just past its end, where an operand saturates."""
        if block.kind is Kind.OUTPUT:
            words = np.ceil(words - 1e-6) if role is Role.LOWER else np.floor(words + 1e-6)
        return np.clip(words, self._operand.smallest, -self._operand.smallest)

    def _block(self, block: Block) -> Block:
        scale = self.operands[block.name]
        if block.kind is Kind.SMOOTH:
            span, allowed = self._plan.smooth[block.name], self._table_errors[block.name]
            return replace(block, table=integer_table(span, self._operand, scale.center[0], scale.step[0], allowed))
        inward = self._screen_rounding() if block.kind is Kind.OUTPUT else 0
        if block.lower is not None:
            block = replace(block, lower=_integers(self._limit(block, Role.LOWER, scale.words(block.lower) + inward)))
        if block.upper is not None:
            block = replace(block, upper=_integers(self._limit(block, Role.UPPER, scale.words(block.upper) - inward)))
        if block.threshold is not None:
            # A residual is rounded, so it may be half a step more than it reads.
            threshold = np.floor(np.minimum(block.threshold / scale.step - 0.5, self._reach))
            if threshold.min() < 1:
                raise TooShort("the exit threshold is below the last bit")
            block = replace(block, threshold=_integers(threshold))
        return block if block.hard is None else self._with_multiplier_box(block, scale)

    def _with_multiplier_box(self, block: Block, scale: Scale) -> Block:
        """D is the whole word, or a soft row's weight. It ends at 0 on a side whose limit lies beyond the word."""
        assert block.multiplier_min is not None and block.multiplier_max is not None
        low, high, largest = block.multiplier_min / scale.step, block.multiplier_max / scale.step, self._operand.largest
        limits: dict[Role, Any] = {Role.LOWER: block.lower, Role.UPPER: block.upper}
        for phase in self._float_design.setup:
            if phase.block == block.name and phase.role in limits:
                limit = self._phase(phase)
                limits[phase.role] = np.where(limit.matrices[INPUT].any(axis=1), 0, limit.bias)
        return replace(
            block,
            multiplier_min=_integers(np.maximum(low, -largest) * np.greater_equal(limits[Role.LOWER], -largest)),
            multiplier_max=_integers(np.minimum(high, largest) * np.less_equal(limits[Role.UPPER], largest)),
            hard=np.maximum(-low, high) > largest,
        )

    def _inputs(self, shifts: Mapping[str, int]) -> tuple[InputWord, ...]:
        words, scale = [], self.operands[INPUT]
        for index, word in enumerate(self._float_design.inputs):
            if word.target is None:
                reach = 0 if word.source is None else min(ceil(self._input_reach[index]), self._reach)
                center, step = float(scale.center[index]), float(scale.step[index])
                words.append(replace(word, center=center, step=step, low=-reach, high=reach))
            else:
                gain = self._entry_gain(index) * 2.0 ** shifts[word.target.block]
                low, high = sorted(self._entry_ends(index) * gain)
                words.append(replace(word, step=word.step / gain, low=floor(low + 0.499), high=floor(high + 0.501)))
        return tuple(words)

    def _outputs(self) -> tuple[OutputWord, ...]:
        form, scale = self._plan.form, self.operands[OUTPUTS]
        low = form.outputs.lower.span(form.inputs.low, form.inputs.high)[0]
        high = form.outputs.upper.span(form.inputs.low, form.inputs.high)[1]
        return tuple(
            OutputWord(name, float(scale.center[j]), float(scale.step[j]), _finite(low[j]), _finite(high[j]))
            for j, name in enumerate(form.outputs.names)
        )


def _finite(number: float) -> float | None:
    return float(number) if np.isfinite(number) else None


def _integers(words: Floats) -> Words:
    if np.abs(words).max() >= 2.0**_WIDEST_VALUE:
        raise TooShort("a constant would pass 62 bits")
    return np.round(words).astype(np.int64)
