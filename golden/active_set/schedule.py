"""The depth of each pipeline, and the cycles of each operation. The circuit is built from these same numbers.

Row j is in lane j mod lanes of *group* j div lanes. A *slot* is one cycle of the lanes: one group of one column, times
one scalar. A *sweep* sums some columns, group by group. Cycles count from the one in which the sequencer is at a slot.
"""

from dataclasses import dataclass

from almforge.golden.active_set.arithmetic import position_bits
from almforge.golden.active_set.data import CoreData
from almforge.golden.formats import Words
from almforge.golden.pipeline import FAN_IN, product_terms, tree_stages
from almforge.golden.resources import parts

# The cycles in which a slot's address stands at the lanes' memories, its words have been read, its operands stand at
# the multipliers, and one lane's word has been gathered to the middle of the core.
ADDRESS, WORD, OPERANDS, GATHERED = 2, 4, 5, 6
# From a result to its key: subtract the limits, take the magnitude, take the logarithm, and combine two.
KEY_LATENCY = 4
# An output is gathered, and clamped to its run-time limits and then to its bounds. While a check awaits its verdict,
# the first ones are already on their way: their slots begin this long before those of a step would.
OUTPUT_LEAD = GATHERED + 1
# From there to the first word's write.
OUTPUT_LATENCY = GATHERED + 2 - OUTPUT_LEAD
# The cycle in which a slot's mask of rows with a multiplier is written.
MASKED = WORD + 2
# From a history word's slot to the first slot that it can be the scalar of.
SCALAR_LATENCY = GATHERED + 1
# From the end of the scan to the check. The check's first two terms need no multiplier.
SCAN_GAP = 6
# A wait is a state of the sequencer, so the next sweep begins at least this long after the last slot.
LEAST_GAP = 2


def horner_bits(table: Words, power: int) -> tuple[int, int]:
    """The signed widths of the two factors in the step of Horner's rule that takes in this power."""
    return int(abs(table[:, power:]).sum(axis=1).max() + table.shape[1]).bit_length() + 1, position_bits(
        table, power
    ) + 1


def horner_terms(table: Words, power: int, dsp_bits: int, in_logic: bool) -> int:
    """Its partial products, and the next coefficient."""
    return 1 + (1 if in_logic else product_terms(*horner_bits(table, power), dsp_bits))


def root_latency(table: Words, dsp_bits: int, in_logic: bool) -> int:
    """Magnitude, length, normalise, two to read the table, Horner's rule, and shift back."""
    steps = (horner_terms(table, power, dsp_bits, in_logic) for power in range(1, table.shape[1]))
    return 6 + sum(1 + tree_stages(terms, 1) for terms in steps)


@dataclass(frozen=True)
class Schedule:
    """Each operation's cycles run from its first slot to the first slot of the one that follows."""

    inputs: int
    outputs: int
    # The words that the output phase gathers: each output, and its bounds where they are run-time.
    reads: int
    # Those that hold the working rows; all rows; rows or outputs; and the scores of the stored starts.
    working_groups: int
    groups: int
    all_groups: int
    score_groups: int
    # From an input word accepted to its write.
    input_latency: int
    # The stages that sum the parts of a product, and those of the argmax before the one that joins the groups.
    sum_stages: int
    argmax_stages: int
    root_latency: int

    @classmethod
    def of(cls, design: CoreData) -> "Schedule":
        rows, values, bits = len(design.rows), design.matrix.shape[1], design.word.bits
        return cls(
            len(design.inputs),
            len(design.outputs),
            values - rows,
            design.working_groups,
            groups=parts(rows, design.lanes),
            all_groups=parts(values, design.lanes),
            score_groups=parts(len(design.starts), design.lanes),
            input_latency=2 + (len(design.inputs) > 64),
            sum_stages=tree_stages(product_terms(bits, bits, design.dsp_bits, design.in_logic), 1),
            argmax_stages=tree_stages(design.lanes, FAN_IN - 1),
            root_latency=root_latency(design.root_table, design.dsp_bits, design.in_logic),
        )

    @property
    def result(self) -> int:
        """The cycle in which a sum's rounded result stands, from its last slot: multiply, sum, accumulate, saturate."""
        return OPERANDS + self.sum_stages + 3

    @property
    def stored(self) -> int:
        """From a sum's last slot to the first slot that can read its result."""
        return self.result + 1 - ADDRESS

    @property
    def decided(self) -> int:
        """From a sweep's last slot to the first slot that can depend on its argmax."""
        return self.result + KEY_LATENCY + self.argmax_stages + 2

    @property
    def scan_delay(self) -> int:
        """From a sweep's last slot to the scan. That runs while the argmax decides, and a step cuts it short."""
        return max(self.stored, MASKED + 2)

    @property
    def offsets_gap(self) -> int:
        return max(LEAST_GAP, self.stored - 1 - 2 * (self.all_groups - 1))

    @property
    def column_gap(self) -> int:
        return max(LEAST_GAP, self.stored - self.working_groups)

    @property
    def root_gap(self) -> int:
        """From the slot that gathers Tⱼⱼ to the first that can multiply by its root."""
        return GATHERED + self.root_latency - 1

    def offsets(self, stored_start: bool) -> int:
        """From the last input word accepted. The first group of the first sweep keeps pace with the words."""
        terms, begin = self.inputs + 1, self.input_latency + 2 - self.inputs
        scored = begin + self.score_groups * terms - 1
        end = scored + self.all_groups * terms
        return max(end + LEAST_GAP, scored + self.decided + 1) if stored_start else end + self.offsets_gap

    def start(self) -> int:
        return self.working_groups * (self.inputs + 2) - 1 + self.decided

    def swept(self, wide: bool) -> int:
        return self.groups if wide else self.working_groups

    def scan(self, loaded: int, wide: bool) -> int:
        """What is left of it once the argmax has decided."""
        return max(1, self.scan_delay + loaded + self.swept(wide) - 1 + SCAN_GAP - self.decided)

    def check(self, loaded: int) -> int:
        return self.all_groups * (loaded + 2) - 1 + self.decided

    def column(self, terms: int, entering: bool, wide: bool) -> int:
        """Gather the scalars, the pivot and the free value; sum the column; scale it; and await the ratio test."""
        end = max(terms + 2, SCALAR_LATENCY) + self.swept(wide) * (terms + 1) - 1
        scale = max(end + self.column_gap, terms + self.root_gap)
        return max(scale + self.swept(wide) - 1 + LEAST_GAP, scale + self.stored - 1, (end + self.decided) * entering)

    def update(self, holding: bool, wide: bool) -> int:
        """With a row waiting to enter, there is no choice to await."""
        return 4 * self.swept(wide) + (self.stored if holding else self.decided)

    def output(self) -> int:
        return self.reads + OUTPUT_LATENCY + self.outputs

    def deadline(self, budget: int, history: int, rows: int) -> int:
        """The last cycle in which the output phase can begin: a blocked step begun just in time, and then a check."""
        first = max(self.offsets(stored_start=True) + self.start(), self.offsets(stored_start=False))
        step = sum(self.column(history, entering, wide=True) for entering in (True, False)) + self.update(
            False, wide=True
        )
        scan = self.scan(rows, wide=True)
        return max(budget + max(step, scan + self.check(0)), first) + scan + self.check(rows)
