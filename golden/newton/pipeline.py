"""The depths of a Newton core's pipelines. The scheduler, the layout and the circuit all count with these.

Cycles are counted from a term's slot, in which its two cells are addressed.
"""

from dataclasses import dataclass

from almforge.golden.formats import Format
from almforge.golden.newton.arithmetic import POSITION_BITS
from almforge.golden.newton.program import Operation
from almforge.golden.pipeline import READ_LATENCY, product_terms, tree_stages

# A bank's word stands at the crossbar, and a cycle later at the multipliers.
CROSSBAR = READ_LATENCY
# From an input word accepted to its place at the function unit's last register.
INPUT_LATENCY = 3
# The first slot of the set-up that can read an input.
FIRST_INPUT_SLOT = INPUT_LATENCY + 1 - READ_LATENCY
# From the program counter's last cycle to the release of the answer: its row stands, and its flag is registered twice.
RELEASE = READ_LATENCY + 3
# The row of a routine in which the saturations of the one before are forgotten. All of those have come by then.
FORGET = 3

# From a lane's result: the function unit's argument, its exponent, and its mantissa.
ARGUMENT, EXPONENT, MANTISSA = 1, 2, 3
# From a lane's result to the output port's buffer: the argument, the run-time limits, and the bounds.
OUTPUT_WRITE = 3


@dataclass(frozen=True)
class Depths:
    # The stages that sum the partial products of a lane, and of a table.
    lane_stages: int
    table_stages: int

    @classmethod
    def of(cls, word: Format, dsp_bits: int) -> "Depths":
        lane, table = (product_terms(bits, bits, dsp_bits) for bits in (word.bits, POSITION_BITS))
        return cls(tree_stages(lane, 1), tree_stages(2 * table + 1, 1))

    @property
    def accumulate(self) -> int:
        return CROSSBAR + 2 + self.lane_stages

    @property
    def result(self) -> int:
        """From a sum's last slot. It is written to the lane's bank at the end of this cycle."""
        return self.accumulate + 2

    @property
    def function(self) -> int:
        """From a lane's result to the function unit's: read the table, multiply, sum and shift."""
        return MANTISSA + READ_LATENCY + 1 + self.table_stages + 1

    def written(self, operation: int) -> int:
        """From a sum's last slot. Its cell can be addressed in the cycle before, by a bypass, or in any after."""
        return self.result + self.function * (operation >= Operation.ROOT)

    def drained(self, operation: int) -> int:
        """From a sum's last slot to the first of the next routine."""
        if operation == Operation.BRANCH:
            return self.result + 2 + READ_LATENCY
        return 1 + (self.result + OUTPUT_WRITE if operation == Operation.OUTPUT else self.written(operation))
