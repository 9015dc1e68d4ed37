"""A Newton core as plain data. The model, the layout and the circuit all read it.

The core has one instruction, the *sum*: target = operation(round(Σ ± left × right)), over *cells* that each hold a
word. A *routine* is a list of sums that ends in a branch. `analysis/newton/algorithm.py` writes the routines.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from almforge.golden.formats import Format, Words
from almforge.golden.interface import InputWord, OutputWord

# The routine that a solve begins with, and the one whose runs are its iterations. The last makes the outputs.
SETUP, EVALUATE = 0, 1
# Where a branch can lead, besides a routine. Both end the solve.
CONVERGED, GIVEN_UP = -1, -2


class Operation(IntEnum):
    """What becomes of a rounded sum. From BRANCH on, it passes through the one function unit."""

    PLAIN = 0
    RELU = 1
    # These two give 1 or 0.
    NONZERO = 2
    NOT_NEGATIVE = 3
    # The target is a place in `Routine.branches`, which is taken if the sum is not negative.
    BRANCH = 4
    # The target is a place among the values that make the outputs.
    OUTPUT = 5
    # The inverse square root, which uses table 0. Operation ROOT + k looks up table k.
    ROOT = 6


@dataclass(frozen=True, eq=False)
class Routine:
    """Sums take effect in order, and no two write the same cell."""

    name: str
    # For each sum.
    lengths: Words
    operations: Words
    targets: Words
    lanes: Words
    # For each term, sum after sum: its two cells, +1 or −1, and the cycle in which its cells are addressed.
    left: Words
    right: Words
    signs: Words
    slots: Words
    # The first of these that is taken wins. The last has no sum, and is always taken.
    branches: tuple[int, ...]
    cycles: int

    @cached_property
    def starts(self) -> Words:
        """Each sum's first term."""
        return np.cumsum(self.lengths) - self.lengths

    @cached_property
    def owners(self) -> Words:
        """Each term's sum."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    @cached_property
    def ends(self) -> Words:
        """Each sum's last slot."""
        return np.maximum.reduceat(self.slots, self.starts)

    @cached_property
    def writes(self) -> Words:
        """Which sums have a cell for their target."""
        return ~np.isin(self.operations, (Operation.BRANCH, Operation.OUTPUT))

    def cells_of(self, index: int) -> list[int]:
        """Those that one sum reads."""
        terms = slice(self.starts[index], self.starts[index] + self.lengths[index])
        return [*self.left[terms].tolist(), *self.right[terms].tolist()]


@dataclass(frozen=True, eq=False)
class Program:
    """Every cell has the format `word`. The constants come first, then the inputs, then 1 if warm or else 0."""

    name: str
    word: Format
    # An input word fills its cell to just under ±1. An output word is the lowest bits of its sum.
    port_bits: int
    inputs: tuple[InputWord, ...]
    outputs: tuple[OutputWord, ...]
    constants: Words
    cells: int
    routines: tuple[Routine, ...]
    # By table and segment: the three coefficients of `arithmetic.look_up`.
    tables: Words
    # The outputs' constant lower and upper bounds.
    output_bounds: Words
    # The cells that a solve leaves to the next: the variables, then the multipliers.
    kept: Words
    # The sums of EVALUATE that the exit test needs to be 0.
    residuals: Words
    # A routine that ends after this many cycles or more is the last.
    budget: int
    lanes: int
    dsp_bits: int = 18
    warm: bool = False

    @property
    def input_shift(self) -> int:
        return self.word.fraction + 1 - self.port_bits

    @property
    def warm_cell(self) -> int:
        return len(self.constants) + len(self.inputs)

    @property
    def has_moving_limits(self) -> bool:
        """Each output is then made of three values: its lower limit, itself, and its upper limit, which wins."""
        return int((self.routines[-1].operations == Operation.OUTPUT).sum()) > len(self.outputs)
