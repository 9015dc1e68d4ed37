"""The three operations of the active-set core: a sum of products, a rough logarithm, and an inverse square root."""

import numpy as np

from almforge.golden.formats import Format, Words, round_shift, saturate

# The bits that a logarithm has after its point, and in all.
LOG_FRACTION, LOG_BITS = 4, 10
# Each octave of the root's table has 2^SEGMENT_BITS polynomials.
SEGMENT_BITS = 8
# A float holds any word exactly. For a short one, it errs by less than 2⁶¹ on a sum of the most terms.
LONGEST_WORD, _SHORT_WORD, MOST_TERMS = 52, 46, 2000
# An estimate past this saturates in any word, and one below it leaves room in 64 bits.
_BEYOND = 2.0**61


def mac(scalars: Words, columns: Words, word: Format) -> Words:
    """saturate(round(Σₜ scalars[t] × columns[t] ÷ 2^fraction)). The sum is exact, and ties round upward."""
    floats = scalars.astype(float)
    # Each float operation errs by at most 2⁻⁵³ of the terms' sizes.
    if word.bits > _SHORT_WORD and (len(scalars) + 1) * np.abs(floats).sum() * 2.0 ** (word.bits - 54) > _BEYOND:
        return saturate(round_shift(scalars.astype(object) @ columns.astype(object), word.fraction), word).astype(
            np.int64
        )
    return _rounded(scalars @ columns, floats @ columns.astype(float), word)


def add_product(base: Words | int, left: Words, right: Words | int, word: Format) -> Words:
    """saturate(base + round(left × right ÷ 2^fraction)), element by element."""
    wrapped = left * right + (np.asarray(base) << word.fraction)
    return _rounded(wrapped, left.astype(float) * right + base * 2.0**word.fraction, word)


def _rounded(wrapped: Words, estimate: Words, word: Format) -> Words:
    """A sum needs more than 64 bits. Its estimate in floats gives the high ones, and its wrapped integer the low."""
    shift = word.fraction
    high = np.minimum(np.maximum(estimate * 2.0**-shift, -_BEYOND), _BEYOND).astype(np.int64)
    exact = high + ((wrapped - (high << shift) + (1 << (shift - 1))) >> shift)
    return np.minimum(np.maximum(exact, -word.largest), word.largest)


def magnitude(words: Words) -> Words:
    """The ones' complement of a negative word, which needs no adder: one less than its size."""
    return words ^ (words >> 63)


def rough_log(sizes: Words) -> Words:
    """The length of a magnitude in bits, then the LOG_FRACTION bits after its leading one; 0 for 0."""
    # A float of up to 53 bits holds just that, but for the bias of its exponent.
    fields = sizes.astype(float).view(np.int64) >> (52 - LOG_FRACTION)
    return np.maximum(fields - (1022 << LOG_FRACTION), 0)


def least_pivot(word: Format) -> int:
    """The pivot whose inverse just fills the word. A smaller one is taken to be this."""
    return 1 << (2 * word.fraction + 1 - word.bits)


def root_bits(table: Words) -> int:
    """The bits after the point of the table's coefficients, whose largest is 1."""
    return int(table.max() * 3 // 2).bit_length() - 1


def position_bits(table: Words, power: int) -> int:
    """The bits of the position in a segment that multiply the terms from this power up. More would be lost."""
    return max(1, root_bits(table) - power * SEGMENT_BITS)


def fine(word: Format) -> Format:
    """The same word for a number of at most 1. A small root would lose too many bits in the usual format."""
    return Format(word.bits, word.bits - 2)


def inverse_root(size: int, table: Words, word: Format) -> tuple[int, Format]:
    """size^−½ and its format, by Horner's rule on a row of `table`. Each product is floored."""
    size = max(size, least_pivot(word))
    top = size.bit_length() - 1
    exponent, octave = divmod(top - word.fraction, 2)
    bits = position_bits(table, 1)
    segment, position = divmod(((size - (1 << top)) << (SEGMENT_BITS + bits)) >> top, 1 << bits)
    *lower, root = table[(octave << SEGMENT_BITS) + segment].tolist()
    for power in range(len(lower), 0, -1):
        kept = position_bits(table, power)
        root = lower[power - 1] + ((root * (position >> (bits - kept))) >> kept)
    into = fine(word) if exponent >= 0 else word
    return (root << into.fraction) >> (root_bits(table) + exponent), into


def sum_bits(word: Format, terms: int) -> int:
    """The bits that hold any sum of so many products, and the half that rounds it. No factor is below −2^(bits − 1)."""
    return 2 * word.bits - 1 + (terms + 1).bit_length()
