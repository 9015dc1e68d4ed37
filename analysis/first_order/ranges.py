"""The range proof: a bound on every signal, for every input word, in exact integers.

Inputs are clamped to their range, operands saturate, and multipliers are projected onto their box. So no bound depends
on the iteration, and one pass over the phases is an induction over the whole solve.
"""

from dataclasses import fields, replace

import numpy as np

from almforge.golden.first_order.design import FirstOrderDesign
from almforge.golden.first_order.program import INPUT, PREVIOUS_INPUT, Block, Kind, Phase, Role
from almforge.golden.formats import Format, Formats, Words


def with_proved_formats(design: FirstOrderDesign) -> FirstOrderDesign:
    """The design with the shortest formats that cannot overflow, given its coefficient and operand formats."""
    return replace(design, formats=proved_formats(design))


def proved_formats(design: FirstOrderDesign) -> Formats:
    sums = {phase: _sum_bounds(design, phase) for phase in design.phases()}
    values = {block.name: _value_bound(design, block, sums) for block in design.blocks}
    differences = [_difference_bound(design, block, values[block.name]) for block in design.blocks]
    multiplier = max(_largest(block.multiplier_min, block.multiplier_max) for block in design.blocks)
    operand, shift = design.formats.operand, design.loop[0][0].shift
    return Formats(
        coefficient=Format(design.formats.coefficient.bits, shift),
        operand=operand,
        accumulator=Format.holding(max(max(bounds) for bounds in sums.values()), operand.fraction + shift),
        value=Format.holding(max(operand.largest, *values.values()), operand.fraction),
        multiplier=Format.holding(multiplier, operand.fraction),
        difference=Format.holding(max(differences), operand.fraction),
    )


def _largest(*arrays: Words | None) -> int:
    return max((int(np.abs(array).max()) for array in arrays if array is not None), default=0)


def _operand_bounds(design: FirstOrderDesign, segment: str) -> Words:
    """As Python integers, which do not wrap."""
    if segment in (INPUT, PREVIOUS_INPUT):
        words = design.inputs[: design.operand_inputs]
        return np.array([max(-word.low, word.high) for word in words], dtype=object)
    return np.full(design.block(segment).size, design.formats.operand.largest, dtype=object)


def _sum_bounds(design: FirstOrderDesign, phase: Phase) -> Words:
    """For each row, Σ |coefficient| × |operand|: a bound on every partial sum, in any order."""
    bounds = np.zeros(len(phase.bias), dtype=object)
    for segment, matrix in phase.matrices.items():
        bounds += np.abs(matrix).astype(object) @ _operand_bounds(design, segment)
    for index, target in design.targets(phase):
        word = design.inputs[index]
        bounds[target.row] += max(-word.low, word.high) * design.formats.operand.largest
    return bounds


def _value_bound(design: FirstOrderDesign, block: Block, sums: dict[Phase, Words]) -> int:
    """Bounds the block's values in all of its phases, and its limits."""
    rounded = {
        phase: (bounds >> phase.shift) + 1 + np.abs(phase.bias).astype(object)
        for phase, bounds in sums.items()
        if phase.block == block.name
    }
    offset = sum(bounds for phase, bounds in rounded.items() if phase.role is Role.OFFSET)
    carry = (_largest(block.multiplier_min, block.multiplier_max) >> block.carry_shift) + 1
    values = [
        max(bounds + offset) + carry if phase.role is Role.STEP else max(bounds) for phase, bounds in rounded.items()
    ]
    table_ends = [abs(block.table.low), abs(block.table.high)] if block.table else []
    return max(*values, *table_ends, _largest(block.lower, block.upper))


def _difference_bound(design: FirstOrderDesign, block: Block, value: int) -> int:
    """Bounds what the element unit derives from two values, a multiplier or an operand."""
    value = max(value, design.formats.operand.largest)
    multiplier = _largest(block.multiplier_min, block.multiplier_max)
    extrapolated = value + ((2 * value * block.momentum) >> block.momentum_shift) + 1
    threshold = _largest(block.threshold) << ((design.inner_shift or 0) if block.kind is Kind.VARIABLE else 0)
    knots = _largest(block.table.knots) if block.table else 0
    return max(2 * value, value + 2 * multiplier, extrapolated, threshold, 2 * knots)


def require_no_overflow(design: FirstOrderDesign) -> None:
    """Raises ValueError(key, cause) for a format that is too short, and ArithmeticError for a word beyond its own."""
    proved = proved_formats(design)
    for name in (field.name for field in fields(Formats)):
        stored, needed = getattr(design.formats, name).bits, getattr(proved, name).bits
        if stored < needed:
            raise ValueError(f"design.formats.{name}", f"has {stored} bits, but the range proof needs {needed}")
    ends = np.array([(word.low - 1, word.high + 1) for word in design.inputs])
    Format(design.input_bits, 0).check("an input word", ends)
    for phase in design.phases():
        for matrix in phase.matrices.values():
            design.formats.coefficient.check(f"a coefficient of {phase.block}", matrix)
