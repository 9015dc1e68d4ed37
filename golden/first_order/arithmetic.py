"""The two arithmetics that one model runs on: exact integers, and the floating-point model that never rounds."""

from dataclasses import dataclass

import numpy as np

from almforge.golden.first_order.program import Phase, Program
from almforge.golden.formats import FormatOverflow, Words, round_shift

_EXACT_FLOAT_BITS = 53
# Two limbs of this size, summed over 2¹⁵ columns, stay exact in float64.
_LIMB_BITS = 19


@dataclass(frozen=True, eq=False)
class _Rewritten:
    """The run-time entries of a phase, sorted by row: their input words and columns, and where each row's begin."""

    words: Words
    columns: Words
    rows: Words
    starts: Words
    size: int

    def sums(self, inputs: Words, operands: Words) -> Words:
        sums = np.zeros((len(inputs), self.size), like=operands)
        sums[:, self.rows] = np.add.reduceat(inputs * operands.take(self.columns, axis=1), self.starts, axis=1)
        return sums


def _rewritten(design: Program, phase: Phase) -> _Rewritten | None:
    targets = sorted(design.targets(phase), key=lambda pair: pair[1].row)
    if not targets:
        return None
    widths = [matrix.shape[1] for matrix in phase.matrices.values()]
    first_column = dict(zip(phase.matrices, np.cumsum([0, *widths]), strict=False))
    columns = np.array([first_column[target.segment] + target.column for _, target in targets])
    rows, starts = np.unique([target.row for _, target in targets], return_index=True)
    return _Rewritten(np.array([index for index, _ in targets]), columns, rows, starts, len(phase.bias))


class FloatProduct:
    """A phase's sums of products, for a batch of instances, with no rounding."""

    def __init__(self, design: Program, phase: Phase) -> None:
        self._phase = phase
        self._matrix = np.hstack(list(phase.matrices.values())).T
        self._rewritten = _rewritten(design, phase)
        self._carry_shift = design.block(phase.block).carry_shift

    def __call__(self, operands: Words, inputs: Words, multiplier: Words | None) -> Words:
        sums = operands @ self._matrix
        if self._rewritten:
            sums += self._rewritten.sums(inputs.take(self._rewritten.words, axis=1), operands)
        sums *= 2.0**-self._phase.shift
        return sums if multiplier is None else sums + multiplier * 2.0**-self._carry_shift


class ExactProduct(FloatProduct):
    """The same sums, exact at any width, and rounded once.

    BLAS does the work. Words whose sums could pass 2⁵³ are cut into limbs whose sums cannot.
    """

    def __init__(self, design: Program, phase: Phase) -> None:
        super().__init__(design, phase)
        formats = design.formats
        self._accumulator = formats.accumulator
        sum_bits = formats.coefficient.bits + formats.operand.bits - 2 + len(self._matrix).bit_length()
        cut = sum_bits > _EXACT_FLOAT_BITS
        self._coefficient_limbs = -(-formats.coefficient.bits // _LIMB_BITS) if cut else 1
        self._operand_limbs = -(-formats.operand.bits // _LIMB_BITS) if cut else 1
        self._matrix_limbs = _limbs(self._matrix, self._coefficient_limbs)

    def __call__(self, operands: Words, inputs: Words, multiplier: Words | None) -> Words:
        # The multiplier term has `guard` bits below the result's last. Flooring the sum there first changes nothing.
        guard = max(1, self._carry_shift)
        dropped = self._phase.shift - guard
        sums = _floor_shift(self._limb_sums(operands, inputs), dropped)
        if np.abs(sums).max() > 1 << max(0, self._accumulator.bits - 1 - dropped):
            raise FormatOverflow(f"a sum of {self._phase.block} is past its {self._accumulator.bits} bits")
        if multiplier is not None:
            sums += multiplier << (guard - self._carry_shift)
        return round_shift(sums, guard)

    def _limb_sums(self, operands: Words, inputs: Words) -> list[Words]:
        """Digits in base 2^_LIMB_BITS, least first, not yet carried."""
        digits: list[Words] = []
        entries = _limbs(inputs.take(self._rewritten.words, axis=1), self._coefficient_limbs) if self._rewritten else []
        for i, operand in enumerate(_limbs(operands, self._operand_limbs)):
            for j, matrix in enumerate(self._matrix_limbs):
                sums = operand @ matrix
                if self._rewritten:
                    sums += self._rewritten.sums(entries[j], operand)
                if i + j == len(digits):
                    digits.append(sums.astype(np.int64))
                else:
                    digits[i + j] += sums.astype(np.int64)
        return digits


def _limbs(words: Words, count: int) -> list[Words]:
    """Unsigned low limbs and a signed top one, least first, as floats."""
    low = [(words >> (_LIMB_BITS * k)) & ((1 << _LIMB_BITS) - 1) for k in range(count - 1)]
    top = words >> (_LIMB_BITS * (count - 1)) if low else words
    return [limb.astype(np.float64) for limb in (*low, top)]


def _floor_shift(digits: list[Words], shift: int) -> Words:
    """⌊Σₖ digits[k] × 2^(k × _LIMB_BITS) ÷ 2^shift⌋, which must fit 64 bits although the sum need not."""
    total, *higher = digits
    while higher and shift >= _LIMB_BITS:
        total = (total >> _LIMB_BITS) + higher.pop(0)
        shift -= _LIMB_BITS
    total = total >> shift
    # Terms may wrap here; the result is right modulo 2⁶⁴, and so right.
    for k, digit in enumerate(higher, start=1):
        total += digit << (_LIMB_BITS * k - shift)
    return total


def is_exact(words: Words) -> bool:
    return words.dtype.kind == "i"


def scaled(words: Words, factor: Words | int, shift: int) -> Words:
    """words × factor ÷ 2^shift: rounded for integers, at any width, and left as it is for floats."""
    if not is_exact(words):
        return words * factor * 2.0**-shift
    if float(np.abs(words).max()) * float(np.abs(factor).max()) + 2.0**shift < 2.0**62:
        return round_shift(words * factor, shift)
    return round_shift(words.astype(object) * np.asarray(factor).astype(object), shift).astype(np.int64)
