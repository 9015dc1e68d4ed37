"""The arithmetic of a Newton core, exact at any width: the rounded sum, its operations, and the tables."""

import numpy as np

from almforge.golden.formats import Format, Words, clamp
from almforge.golden.newton.program import Operation

SHORTEST_WORD, LONGEST_WORD = 35, 52
MOST_TERMS = 64
# A table has 2^SEGMENT_BITS parabolas over [0, 1). Positions, and the two higher coefficients, fit one DSP block.
SEGMENT_BITS, POSITION_BITS = 10, 18
MANTISSA_BITS = SEGMENT_BITS + POSITION_BITS
# A table's values have this many bits after the point, and lie within ±4.
TABLE_FRACTION, TABLE_BITS = 26, 29
# What is dropped of the two products.
TABLE_SHIFT = 16


def word_of(bits: int) -> Format:
    """A quarter of the bits stand before the point, since an inverse root needs half the range of its pivot."""
    return Format(bits, bits - 1 - bits // 4)


def integer_bits(word: Format) -> int:
    return word.bits - 1 - word.fraction


def accumulator_bits(word: Format, terms: int) -> int:
    """Holds any sum of so many products of words, with the half that rounds it."""
    return Format.holding(terms * word.smallest**2 + (1 << word.fraction), 0).bits


def rounded_sums(left: Words, right: Words, starts: Words, fraction: int) -> Words:
    """Σ left × right ÷ 2^fraction from each start to the next, to the nearest integer, ties upward.

    Floats give the leading bits, and integers that wrap give the rest. Only results far beyond any word are inexact.
    """
    rough = np.add.reduceat(left.astype(float) * right, starts) * 2.0**-fraction
    leading = rough.clip(-(2.0**60), 2.0**60).astype(np.int64)
    rest = np.add.reduceat(left * right, starts) + (1 << (fraction - 1)) - (leading << fraction)
    return leading + (rest >> fraction)


def finish(operation: int, sums: Words, word: Format) -> tuple[Words, Words]:
    """A lane's result, and where it is saturated."""
    if operation == Operation.NONZERO:
        sums = (sums != 0).astype(np.int64) << word.fraction
    elif operation in (Operation.NOT_NEGATIVE, Operation.BRANCH):
        sums = (sums >= 0).astype(np.int64) << word.fraction
    elif operation == Operation.RELU:
        sums = np.maximum(sums, 0)
    results = clamp(sums, word.smallest, word.largest)
    return results, results != sums


def root_exponents(word: Format) -> range:
    """The k of a pivot m × 4^k, with m in [¼, 1). The least keeps the root within half the word's range."""
    return range(2 - integer_bits(word), (integer_bits(word) + 1) // 2 + 1)


def least_pivot(word: Format) -> int:
    return 1 << (word.fraction + 2 * root_exponents(word)[0] - 2)


def inverse_root(table: Words, pivots: Words, word: Format) -> Words:
    """A pivot below the least, or negative, counts as the least."""
    pivots, least = np.maximum(pivots, least_pivot(word)), root_exponents(word)[0]
    exponents = (np.frexp(pivots.astype(float))[1].astype(np.int64) - word.fraction + 1) >> 1
    roots = look_up(table, _mantissa(pivots, word.fraction + 2 * exponents))
    return (roots << (word.fraction - TABLE_FRACTION - least)) >> (exponents - least)


def tabulated(table: Words, arguments: Words, word: Format) -> tuple[Words, Words]:
    """The table's values, and where the argument is outside [0, 1), for which the nearer end stands."""
    mantissas = _mantissa(clamp(arguments, -1, 1 << word.fraction), word.fraction)
    inside = clamp(mantissas, 0, (1 << MANTISSA_BITS) - 1)
    return look_up(table, inside) << (word.fraction - TABLE_FRACTION), inside != mantissas


def look_up(table: Words, mantissas: Words) -> Words:
    """c₀ + c₁p + c₂p², with p counted from the middle of the segment. Both shifts floor."""
    constant, slope, bend = np.moveaxis(table[mantissas >> POSITION_BITS], -1, 0)
    position = mantissas % (1 << POSITION_BITS) - (1 << (POSITION_BITS - 1))
    return np.asarray(constant + ((slope * position + bend * (position**2 >> POSITION_BITS)) >> TABLE_SHIFT))


def table_reach(tables: Words) -> Words:
    """For each segment, a bound on how far `look_up` can be from c₀."""
    _, slope, bend = np.moveaxis(np.abs(tables), -1, 0)
    return np.asarray((((slope << (POSITION_BITS - 1)) + (bend << (POSITION_BITS - 2))) >> TABLE_SHIFT) + 1)


def _mantissa(words: Words, point: Words | int) -> Words:
    """The MANTISSA_BITS bits below the bit `point`."""
    return (words << np.maximum(MANTISSA_BITS - point, 0)) >> np.maximum(point - MANTISSA_BITS, 0)
