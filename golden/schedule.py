"""Which products the MAC array forms in which cycle, and so how long a solve takes.

A segment's operands lie across the lanes in chunks: operand j is in lane j mod lanes of chunk j div lanes.
A block's elements lie across the units in groups, likewise. A *slot* is one cycle of the array: one group times one
chunk. Slots that hold only zeros are skipped, but every group keeps one.
"""

from dataclasses import dataclass

import numpy as np

from almforge.golden.design import Array, Design, Phase, Stage
from almforge.golden.formats import Words


@dataclass(frozen=True)
class Timing:
    """The cycles of a solve, from the first input word accepted to the last output word offered, with no stalls."""

    input: int
    cold_setup: int
    warm_setup: int
    # An iteration is its slots, and the bubbles while the pipeline drains after each stage.
    slots: int
    bubbles: int
    exit_test: int
    output: int

    @property
    def iteration(self) -> int:
        return self.slots + self.bubbles

    def cycles(self, iterations: Words | int, *, warm: bool = False) -> Words:
        setup = self.warm_setup if warm else self.cold_setup
        return self.input + setup + np.asarray(iterations) * self.iteration + self.exit_test + self.output


def occupied(design: Design, phase: Phase) -> dict[str, Words]:
    """By segment, the entries that are not structural zeros."""
    masks = {segment: matrix != 0 for segment, matrix in phase.matrices.items()}
    for _, target in design.targets(phase):
        masks[target.segment][target.row, target.column] = True
    return masks


def busy_tiles(mask: Words, array: Array) -> Words:
    """For each group and chunk of one segment, whether it needs a slot."""
    groups = np.logical_or.reduceat(mask, np.arange(0, mask.shape[0], array.units), axis=0)
    return np.logical_or.reduceat(groups, np.arange(0, mask.shape[1], array.lanes), axis=1)


def slot_count(design: Design, phase: Phase) -> int:
    slots = np.zeros(-(-len(phase.bias) // design.array.units), dtype=np.int64)
    for mask in occupied(design, phase).values():
        slots += busy_tiles(mask, design.array).sum(axis=1)
    return int(np.maximum(slots, 1).sum())


def limb_count(bits: int, dsp_bits: int) -> int:
    """A wide word is a signed top limb of dsp_bits, and unsigned limbs one bit shorter."""
    return max(1, -(-(bits - 1) // (dsp_bits - 1)))


def multipliers(design: Design) -> int:
    """The multipliers of dsp_bits × dsp_bits in the whole core."""
    array, formats = design.array, design.formats
    limbs = limb_count(formats.coefficient.bits, array.dsp_bits) * limb_count(formats.operand.bits, array.dsp_bits)
    return array.units * array.lanes * limbs


def macs_per_iteration(design: Design) -> int:
    """The products of an iteration that are not structural zeros."""
    return sum(int(mask.sum()) for stage in design.loop for phase in stage for mask in occupied(design, phase).values())


def timing(design: Design) -> Timing:
    depth = 9 + ((design.array.lanes - 1).bit_length() + 1) // 2

    def slots(stage: Stage) -> int:
        return sum(slot_count(design, phase) for phase in stage)

    return Timing(
        input=len(design.inputs) + 2,
        cold_setup=slots(design.setup + design.cold_start) + depth,
        warm_setup=slots(design.setup + (design.warm_start or ())) + depth,
        slots=sum(slots(stage) for stage in design.loop),
        bubbles=depth * len(design.loop),
        exit_test=3,
        output=slots((design.output,)) + depth + len(design.outputs),
    )
