"""Which products the MAC array forms in which cycle, and so how long a solve takes.

A segment's operands lie across the lanes in chunks: operand j is in lane j mod lanes of chunk j div lanes.
A block's elements lie across the units in groups, likewise. A *slot* is one cycle of the array: one group times one
chunk. Slots that hold only zeros are skipped, but every group keeps one.

The schedule is static. A phase's slots run back to back, and it begins in the first cycle from which everything that
it reads will have been written in time. The cycles lost in that way are the *bubbles*.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from almforge.golden.first_order import pipeline
from almforge.golden.first_order.pipeline import Depths
from almforge.golden.first_order.program import INPUT, PREVIOUS_INPUT, Array, Kind, Phase, Program, Role, Stage
from almforge.golden.formats import Words
from almforge.golden.pipeline import READ_LATENCY, RELEASE_LATENCY, product_dsps

# Cycles, by (segment or block, what of it): one for each chunk or group.
_Times = dict[tuple[str, str], Words]
_NEVER = 1 << 40
# Stands for the right to write, which an iteration has once the verdict on the one before can no longer kill it.
_VERDICT = ("", "verdict")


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


@dataclass(frozen=True, eq=False)
class Sweep:
    """A phase's slots, counted from its first: group by group, then segment by segment, then chunk by chunk."""

    phase: Phase
    # By segment: for each group and chunk, whether it has a slot.
    tiles: dict[str, Words]
    # For each group, its first and its last slot.
    first: Words
    last: Words
    # By segment: for each chunk, the first slot that reads it.
    reads: dict[str, Words]

    @property
    def slots(self) -> int:
        return int(self.last[-1]) + 1


@dataclass(frozen=True, eq=False)
class Section:
    """A straight piece of the program: its stages, each sweep with the cycle that it begins in."""

    stages: list[list[tuple[int, Sweep]]]
    cycles: int


@dataclass(frozen=True, eq=False)
class Schedule:
    depths: Depths
    cold: Section
    warm: Section | None
    loop: Section
    output: Section
    # The cycle of the verdict, from the last slot of the loop.
    verdict: int
    # The slot of the output phase whose result lets the first word go.
    release: int


def occupied(design: Program, phase: Phase) -> dict[str, Words]:
    """By segment, the entries that are not structural zeros."""
    masks = {segment: matrix != 0 for segment, matrix in phase.matrices.items()}
    for _, target in design.targets(phase):
        masks[target.segment][target.row, target.column] = True
    return masks


def busy_tiles(mask: Words, array: Array) -> Words:
    """For each group and chunk of one segment, whether it needs a slot."""
    chunks = np.logical_or.reduceat(mask, np.arange(0, mask.shape[1], array.lanes), axis=1)
    return np.logical_or.reduceat(chunks, np.arange(0, mask.shape[0], array.units), axis=0)


def sweep(design: Program, phase: Phase) -> Sweep:
    tiles = {segment: busy_tiles(mask, design.array) for segment, mask in occupied(design, phase).items() if mask.size}
    groups = -(-len(phase.bias) // design.array.units)
    counts = np.maximum(sum((busy.sum(axis=1) for busy in tiles.values()), np.zeros(groups, dtype=np.int64)), 1)
    last = np.cumsum(counts) - 1
    first = last - counts + 1
    reads, before = {}, first[:, None] - 1
    for segment, busy in tiles.items():
        slots = before + np.cumsum(busy, axis=1)
        reads[segment], before = np.where(busy, slots, _NEVER).min(axis=0), slots[:, -1:]
    return Sweep(phase, tiles, first, last, reads)


def multipliers(design: Program) -> int:
    """The multipliers of dsp_bits × dsp_bits in the whole core. Synthesis drops any that only ever sees zeros."""
    array, formats = design.array, design.formats
    products = array.units * array.lanes
    if array.in_logic:
        return products
    return products * product_dsps(formats.coefficient.bits, formats.operand.bits, array.dsp_bits) + sum(
        min(array.units, block.size) * product_dsps(*pipeline.interpolation_bits(block.table), array.dsp_bits)
        for block in design.blocks
        if block.table is not None
    )


def macs_per_iteration(design: Program) -> int:
    """The products of an iteration that are not structural zeros."""
    return sum(int(mask.sum()) for stage in design.loop for phase in stage for mask in occupied(design, phase).values())


def timing(design: Program) -> Timing:
    plan = schedule(design)
    last_begin, last_sweep = plan.loop.stages[-1][-1]
    slots = sum(one.slots for stage in plan.loop.stages for _, one in stage)
    # One cycle to register the verdict, and one to jump.
    output_begins = last_begin + last_sweep.slots - 1 + plan.verdict + 2 + plan.depths.fetch
    answer = plan.depths.value + pipeline.element_latency(design, design.block(design.output.block))
    return Timing(
        input=len(design.inputs) + plan.depths.fetch,
        cold_setup=plan.cold.cycles,
        warm_setup=(plan.warm or plan.cold).cycles,
        slots=slots,
        bubbles=plan.loop.cycles - slots,
        exit_test=output_begins - plan.loop.cycles,
        output=plan.release + answer + RELEASE_LATENCY + len(design.outputs),
    )


def schedule(design: Program) -> Schedule:
    depths = pipeline.depths(design)
    loop = _Placer(design, depths, {})
    loop.place([[sweep(design, phase) for phase in stage] for stage in design.loop])
    verdict = depths.value + max(
        begin + one.slots - 1 + pipeline.flag_latency(design, design.block(one.phase.block))
        for stage in loop.stages
        for begin, one in stage
    )
    loop.ready[_VERDICT] = np.array([verdict + pipeline.KILL_LATENCY])

    # Offsets come last, since the start does not need them, and so they fill the cycles in which it drains.
    limits = [sweep(design, phase) for phase in design.setup if phase.role is not Role.OFFSET]
    offsets = [sweep(design, phase) for phase in design.setup if phase.role is Role.OFFSET]

    def prologue(start: Stage) -> Section:
        placer = _Placer(design, depths, _inputs_ready(design, depths))
        placer.place([limits, [sweep(design, phase) for phase in start], offsets])
        return placer.section(loop.awaited)

    output = sweep(design, design.output)
    return Schedule(
        depths=depths,
        cold=prologue(design.cold_start),
        warm=prologue(design.warm_start) if design.warm_start else None,
        loop=loop.section(loop.awaited),
        output=Section([[(0, output)]], output.slots),
        verdict=verdict - (loop.end - 1),
        release=_release(design, output),
    )


def _inputs_ready(design: Program, depths: Depths) -> _Times:
    """The last input word is accepted in cycle −1 − fetch."""
    written = depths.input_port - 1 - depths.fetch
    stored = written + pipeline.store_latency(design.operand_inputs, design.array.lanes)
    # The store takes up its new bank in the cycle of the last write. A coefficient's write is registered once more.
    operands = np.array([max(stored, written - depths.control)])
    coefficients = np.array([written + 2 + READ_LATENCY])
    return {(INPUT, "operand"): operands, (PREVIOUS_INPUT, "operand"): operands, (INPUT, "coefficient"): coefficients}


def _release(design: Program, output: Sweep) -> int:
    """Words leave while later ones are computed, unless one of those could still change the status."""
    block = design.block(design.output.block)
    if design.screened or pipeline.can_saturate(design, block):
        return output.slots - 1
    words = np.arange(block.size)
    return int((output.last[words // design.array.units] - words).max())


class _Placer:
    """Lays sweeps one after another, each as early as what it reads allows."""

    def __init__(self, design: Program, depths: Depths, ready: _Times) -> None:
        self._design, self._depths = design, depths
        self.stages: list[list[tuple[int, Sweep]]] = []
        self.end = 0
        # The first cycle in which each thing can be used; and the first use of what must come from before the section.
        self.ready = ready
        self.awaited: _Times = {}

    def place(self, stages: Sequence[Sequence[Sweep]]) -> None:
        for stage in filter(None, stages):
            self.stages.append([(self._begin(one), one) for one in stage])
            for begin, one in self.stages[-1]:
                self.ready |= {key: begin + times for key, times in self._results(one).items()}

    def section(self, following: _Times) -> Section:
        """With bubbles at its end until the section that follows finds what it awaits."""
        return Section(self.stages, self._earliest(following))

    def _earliest(self, uses: _Times) -> int:
        return max([self.end, *(int((self.ready[key] - uses[key]).max()) for key in uses if key in self.ready)])

    def _begin(self, one: Sweep) -> int:
        uses = self._uses(one)
        begin = self._earliest(uses)
        for key in uses.keys() - self.ready.keys():
            self.awaited[key] = np.minimum(self.awaited.get(key, _NEVER), begin + uses[key])
        self.end = begin + one.slots
        return begin

    def _uses(self, one: Sweep) -> _Times:
        """The cycles in which a sweep reads. For a memory, that is the cycle of the address."""
        name, value = one.phase.block, one.last + self._depths.value
        uses = {(segment, "operand"): slots for segment, slots in one.reads.items()}
        if one.phase.role in (Role.START, Role.STEP):
            uses[name, Role.LOWER] = uses[name, Role.UPPER] = value - pipeline.LIMIT_LATENCY - READ_LATENCY
        if one.phase.role is Role.STEP:
            uses[name, Role.OFFSET] = uses[name, "carry"] = one.first + self._depths.addends - READ_LATENCY
            uses[name, "state"] = value + pipeline.residual_latency(self._design.block(name)) - 1 - READ_LATENCY
            uses[_VERDICT] = value[:1] + 1
            if self._design.targets(one.phase):
                uses[INPUT, "coefficient"] = one.first[:1]
        return uses

    def _results(self, one: Sweep) -> _Times:
        """The first cycles in which a sweep's results can be read."""
        design, block = self._design, self._design.block(one.phase.block)
        value = one.last + self._depths.value
        if one.phase.role not in (Role.START, Role.STEP):
            return {(block.name, one.phase.role): value + 1}
        written = value + pipeline.element_latency(design, block)
        chunk_ends = np.maximum.reduceat(written, np.arange(0, len(written), design.array.lanes // design.array.units))
        results = {(block.name, "operand"): chunk_ends + pipeline.store_latency(block.size, design.array.lanes)}
        if block.kind is Kind.VARIABLE:
            results[block.name, "state"] = written + 1
        elif block.kind is not Kind.SMOOTH:
            results[block.name, "state"] = results[block.name, "carry"] = value + 2
        return results
