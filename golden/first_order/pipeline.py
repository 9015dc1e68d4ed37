"""The depth of every pipeline. The circuit is built from these numbers, and the schedule counts with them.

Cycles are counted from a slot's own: in cycle 0 its coefficients and operands stand at the multipliers.
"""

from dataclasses import dataclass

import numpy as np

from almforge.golden.first_order.program import Block, Kind, Program, Table
from almforge.golden.pipeline import (
    FAN_IN,
    READ_LATENCY,
    SATURATING_FAN_IN,
    limbs,
    product_terms,
    signed_digits,
    tree_stages,
)

# From a row's run-time limits, as stored, to the four corners that the projection compares with.
LIMIT_LATENCY = 2
# From the cycle of the verdict to the first in which the iteration begun on speculation can write nothing.
KILL_LATENCY = 3
# With more input words than this, their ranges may stand in block RAM.
_FEW_INPUTS = 64


def units_per_operand(design: Program) -> int:
    """The rows that share one copy of an operand's register, so that no bit of it feeds more than two DSP blocks."""
    array = design.array
    return max(1, 2 // len(limbs(design.formats.coefficient.bits, array.dsp_bits, array.in_logic).starts))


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


def can_saturate(design: Program, block: Block) -> bool:
    """False where the block's own constant box keeps its operands inside their format."""
    if block.momentum or block.kind in (Kind.ADMM_ROW, Kind.SMOOTH):
        return True
    box = (block.multiplier_min, block.multiplier_max) if block.kind is Kind.ROW else (block.lower, block.upper)
    return any(end is None or np.abs(end).max() > design.formats.operand.largest for end in box)


def element_latency(design: Program, block: Block) -> int:
    """From a value to its operand."""
    if block.table is not None:
        return interpolation_latency(block.table, design.array.dsp_bits, design.array.in_logic)
    if block.momentum:
        return 1 + momentum_latency(block.momentum)
    return 1 + can_saturate(design, block)


def residual_latency(block: Block) -> int:
    """From a value to its residual. The comparator takes one cycle more."""
    return 1 if block.kind is Kind.ADMM_ROW else 2


def flag_latency(design: Program, block: Block) -> int:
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


def depths(design: Program) -> Depths:
    array, formats = design.array, design.formats
    sizes = [design.operand_inputs, *(block.size for block in design.blocks if block.kind is not Kind.OUTPUT)]
    terms = product_terms(formats.coefficient.bits, formats.operand.bits, array.dsp_bits, array.in_logic)
    return Depths(
        fetch=2 * READ_LATENCY + (max(sizes) > array.lanes),
        value=array_latency(array.lanes, terms),
        input_port=2 + (len(design.inputs) > _FEW_INPUTS),
    )
