"""How any core cuts products and sums, and the depths of the parts that all share. Models and circuits read both."""

from dataclasses import dataclass

# One stage of an adder tree sums this many terms. The array's last stage keeps one place for the accumulator.
FAN_IN = 4
# A sum that is saturated in the same cycle has this many terms.
SATURATING_FAN_IN = 2
# A limb of up to this many bits is multiplied by shift-and-add, and takes no DSP block.
SOFT_LIMB_BITS = 4
# From an address to its word: the memory's own register, and one more, since block RAM is slow to answer.
READ_LATENCY = 2
# From the last output word computed to the first offered.
RELEASE_LATENCY = 2


@dataclass(frozen=True)
class Limbs:
    """A word cut for multiplying. Only the top limb is signed."""

    # The lowest bits, which no DSP block sees.
    soft_bits: int
    # The bit at which each DSP limb starts, least first.
    starts: tuple[int, ...]


def limbs(bits: int, dsp_bits: int, in_logic: bool = False) -> Limbs:
    """The top limb fills a DSP block's input, those below are one bit shorter, and the lowest takes the rest."""
    starts = list(range(bits - dsp_bits, 0, 1 - dsp_bits))[::-1]
    if starts and in_logic:
        return Limbs(starts[-1], (starts[-1],))
    if starts and starts[0] <= SOFT_LIMB_BITS:
        return Limbs(starts[0], tuple(starts))
    return Limbs(0, (0, *starts))


def product_dsps(left_bits: int, right_bits: int, dsp_bits: int, in_logic: bool = False) -> int:
    return len(limbs(left_bits, dsp_bits, in_logic).starts) * len(limbs(right_bits, dsp_bits, in_logic).starts)


def product_terms(left_bits: int, right_bits: int, dsp_bits: int, in_logic: bool = False) -> int:
    """The partial products that one product hands to the adder tree."""
    soft = sum(limbs(bits, dsp_bits, in_logic).soft_bits > 0 for bits in (left_bits, right_bits))
    return product_dsps(left_bits, right_bits, dsp_bits, in_logic) + soft


def tree_stages(terms: int, left_over: int) -> int:
    """The stages that bring `terms` down to at most `left_over`."""
    stages = 0
    while terms > left_over:
        terms, stages = -(-terms // FAN_IN), stages + 1
    return stages


def signed_digits(number: int) -> list[tuple[int, int]]:
    """The fewest (sign, position) with number = Σ sign × 2^position."""
    digits, position = [], 0
    while number:
        if number & 1:
            sign = 2 - (number & 3)
            digits.append((sign, position))
            number -= sign
        number, position = number >> 1, position + 1
    return digits
