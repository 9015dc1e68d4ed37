"""The depth of every pipeline. The circuit is built from these numbers, and the schedule counts with them.

Cycles are counted from a slot's own: in cycle 0 its coefficients and operands stand at the multipliers.
"""

from dataclasses import dataclass

import numpy as np

from almforge.golden.first_order.design import Block, FirstOrderDesign, Kind, Table

# One stage of an adder tree sums this many terms. The array's last stage keeps one place for the accumulator.
FAN_IN = 4
# A sum that is saturated in the same cycle has this many terms.
SATURATING_FAN_IN = 2
# A limb of up to this many bits is multiplied by shift-and-add, and takes no DSP block.
SOFT_LIMB_BITS = 4
# From an address to its word: the memory's own register, and one more, since block RAM is slow to answer.
READ_LATENCY = 2
# From a row's run-time limits, as stored, to the four corners that the projection compares with.
LIMIT_LATENCY = 2
# From the cycle of the verdict to the first in which the iteration begun on speculation can write nothing.
KILL_LATENCY = 3
# From the last output word computed to the first offered.
RELEASE_LATENCY = 2
# With more input words than this, their ranges may stand in block RAM.
_FEW_INPUTS = 64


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


def units_per_operand(design: FirstOrderDesign) -> int:
    """The rows that share one copy of an operand's register, so that no bit of it feeds more than two DSP blocks."""
    array = design.array
    return max(1, 2 // len(limbs(design.formats.coefficient.bits, array.dsp_bits, array.in_logic).starts))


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


def interpolation_bits(table: Table) -> tuple[int, int]:
    """The signed widths of the two factors: the rise between knots, and the position between them."""
    return int(np.abs(np.diff(table.knots)).max()).bit_length() + 1, table.shift + 1


def interpolation_latency(table: Table, dsp_bits: int, in_logic: bool) -> int:
    """Clamp, read the table, multiply, sum, saturate."""
    terms = (1 if in_logic else product_terms(*interpolation_bits(table), dsp_bits)) + 1
    return 1 + READ_LATENCY + 1 + tree_stages(terms, SATURATING_FAN_IN) + 1


def momentum_latency(momentum: int) -> int:
    """Subtract, sum, saturate."""
    return 1 + tree_stages(len(signed_digits(momentum)) + 1, SATURATING_FAN_IN) + 1


def can_saturate(design: FirstOrderDesign, block: Block) -> bool:
    """False where the block's own constant box keeps its operands inside their format."""
    if block.momentum or block.kind in (Kind.ADMM_ROW, Kind.SMOOTH):
        return True
    box = (block.multiplier_min, block.multiplier_max) if block.kind is Kind.ROW else (block.lower, block.upper)
    return any(end is None or np.abs(end).max() > design.formats.operand.largest for end in box)


def element_latency(design: FirstOrderDesign, block: Block) -> int:
    """From a value to its operand."""
    if block.table is not None:
        return interpolation_latency(block.table, design.array.dsp_bits, design.array.in_logic)
    if block.momentum:
        return 1 + momentum_latency(block.momentum)
    return 1 + can_saturate(design, block)


def residual_latency(block: Block) -> int:
    """From a value to its residual. The comparator takes one cycle more."""
    return 1 if block.kind is Kind.ADMM_ROW else 2


def flag_latency(design: FirstOrderDesign, block: Block) -> int:
    """From a value to the last thing that the verdict needs to know of it."""
    return max(element_latency(design, block), 0 if block.threshold is None else residual_latency(block) + 1)


def store_latency(size: int, lanes: int) -> int:
    """From an operand's write to the first slot that can use it: by a bypass for one chunk, through RAM for more."""
    return 1 if size <= lanes else 1 + READ_LATENCY


@dataclass(frozen=True)
class Depths:
    """What all phases of a design share."""

    # The program counter runs this far ahead of the slot.
    fetch: int
    # The cycle in which a group's value stands at the element units, from its last slot.
    value: int
    # From an input word accepted to its write.
    input_port: int

    @property
    def control(self) -> int:
        """The cycle in which a slot's instruction has been read."""
        return READ_LATENCY - self.fetch

    @property
    def addends(self) -> int:
        """The cycle in which bias, offset and carry are due, from a group's first slot."""
        return self.value - 3


def array_latency(lanes: int, terms_per_product: int) -> int:
    """Multiply, sum, accumulate. One stage of sums always stays, to leave the addends their time."""
    return 1 + max(1, tree_stages(lanes * terms_per_product, FAN_IN - 1)) + 1


def depths(design: FirstOrderDesign) -> Depths:
    array, formats = design.array, design.formats
    sizes = [design.operand_inputs, *(block.size for block in design.blocks if block.kind is not Kind.OUTPUT)]
    terms = product_terms(formats.coefficient.bits, formats.operand.bits, array.dsp_bits, array.in_logic)
    return Depths(
        fetch=2 * READ_LATENCY + (max(sizes) > array.lanes),
        value=array_latency(array.lanes, terms),
        input_port=2 + (len(design.inputs) > _FEW_INPUTS),
    )
