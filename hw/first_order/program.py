"""The schedule as a program: one instruction, and one row of coefficients, for every cycle.

Address 0 idles. Then come the cold prologue, the loop, the output phase and the warm prologue.
"""

from dataclasses import dataclass, replace

import numpy as np
from amaranth.lib import data

from almforge.golden.first_order.design import FirstOrderDesign
from almforge.golden.first_order.program import INPUT, PREVIOUS_INPUT, Phase, Role
from almforge.golden.first_order.schedule import Section, Sweep, schedule
from almforge.golden.formats import Words
from almforge.hw.lib.registers import shape_of


@dataclass(frozen=True)
class Instruction:
    """One cycle of the array. All zeros is a bubble."""

    # An index into `Program.phases`, and one into `Program.shifts`.
    phase: int = 0
    scale: int = 0
    group: int = 0
    # The group's first slot, and its last.
    first: int = 0
    last: int = 0
    # Whether the lanes take new operands, and which: `segment` is an index into `Program.segments`.
    load: int = 0
    segment: int = 0
    chunk: int = 0
    previous: int = 0
    # A bit for each segment, set in the last slot of a stage that wrote it: later slots read its other bank.
    swap: int = 0
    # The last slot of an iteration, and the slot that releases the answer.
    decide: int = 0
    release: int = 0


@dataclass(frozen=True)
class Cell:
    """Where a run-time coefficient lives."""

    address: int
    unit: int
    lane: int


class Program:
    def __init__(self, design: FirstOrderDesign) -> None:
        self.design = design
        self.schedule = plan = schedule(design)
        self.depths = plan.depths
        self.phases = list(dict.fromkeys(design.phases()))
        self.shifts = sorted({phase.shift for phase in self.phases})
        # The segments that some slot reads, and those of them that are read while they are being rewritten.
        self.segments: list[str] = []
        self.banked: set[str] = set()
        self.instructions = [Instruction()]
        # By the index of the input word.
        self.cells: dict[int, Cell] = {}
        self._tiles: dict[int, Words] = {}
        self._biases: dict[int, Words] = {}
        self._stage_ends: list[tuple[int, set[str]]] = []

        self.cold = self._append(plan.cold)
        self.loop = self._append(plan.loop)
        self.output = self._append(plan.output)
        self.warm = self._append(plan.warm) if plan.warm else None
        begin, final = plan.loop.stages[-1][-1]
        self._mark(self.loop[begin + final.slots - 1], decide=1)
        self._mark(self.output[plan.release], release=1)
        for address, written in self._stage_ends:
            self._mark(address, swap=sum(1 << self.segments.index(name) for name in written & self.banked))

        self.columns = {key: [getattr(one, key) for one in self.instructions] for key in vars(Instruction())}
        self.layout = data.StructLayout({key: shape_of(column) for key, column in self.columns.items()})

    def phase_numbers(self, block: str, *roles: Role) -> list[int]:
        return [index for index, phase in enumerate(self.phases) if phase.block == block and phase.role in roles]

    def segment_size(self, segment: str) -> int:
        return self.design.operand_inputs if segment == INPUT else self.design.block(segment).size

    def coefficients(self) -> Words:
        """By address, unit and lane."""
        array = self.design.array
        words = np.zeros((len(self.instructions), array.units, array.lanes), dtype=np.int64)
        for address, tile in self._tiles.items():
            words[address, : tile.shape[0], : tile.shape[1]] = tile
        return words

    def biases(self) -> Words:
        """By address and unit."""
        words = np.zeros((len(self.instructions), self.design.array.units), dtype=np.int64)
        for address, bias in self._biases.items():
            words[address, : len(bias)] = bias
        return words

    def _mark(self, address: int, **fields: int) -> None:
        self.instructions[address] = replace(self.instructions[address], **fields)

    def _append(self, section: Section) -> range:
        addresses = range(len(self.instructions), len(self.instructions) + section.cycles)
        self.instructions += [Instruction()] * section.cycles
        for stage in section.stages:
            # By block that the stage writes: the last address at which a load is sure to find the old operands.
            safe: dict[str, int] = {}
            held = None
            for begin, one in stage:
                if one.phase.role in (Role.START, Role.STEP):
                    safe[one.phase.block] = addresses[begin] + int(one.last[0]) + self.depths.value + 1
                held = self._append_sweep(addresses[begin], one, held, safe)
            self._stage_ends.append((addresses[begin + one.slots - 1], set(safe)))
        return addresses

    def _append_sweep(
        self, begin: int, one: Sweep, held: tuple[str, int] | None, safe: dict[str, int]
    ) -> tuple[str, int] | None:
        """Takes and returns the segment and chunk that the lanes hold."""
        phase, units, lanes = one.phase, self.design.array.units, self.design.array.lanes
        common = Instruction(phase=self.phases.index(phase), scale=self.shifts.index(phase.shift))
        addresses = {}
        for group, (first, last) in enumerate(zip(begin + one.first, begin + one.last, strict=True)):
            rows = slice(group * units, (group + 1) * units)
            self.instructions[first : last + 1] = [replace(common, group=group)] * (last + 1 - first)
            self._mark(first, first=1)
            self._mark(last, last=1)
            self._biases[first] = phase.bias[rows]
            reads = [(name, int(chunk)) for name, busy in one.tiles.items() for chunk in np.flatnonzero(busy[group])]
            for address, (segment, chunk) in enumerate(reads, start=int(first)):
                addresses[segment, group, chunk] = address
                self._tiles[address] = phase.matrices[segment][rows, chunk * lanes : (chunk + 1) * lanes]
                if (segment, chunk) != held:
                    held = (segment, chunk)
                    self._load(address, segment, chunk, overwritten=address > safe.get(segment, address))
        self._locate_targets(phase, addresses)
        return held

    def _load(self, address: int, segment: str, chunk: int, *, overwritten: bool) -> None:
        previous = segment == PREVIOUS_INPUT
        store = INPUT if previous else segment
        if store not in self.segments:
            self.segments.append(store)
        if previous or overwritten:
            self.banked.add(store)
        self._mark(address, load=1, segment=self.segments.index(store), chunk=chunk, previous=int(previous))

    def _locate_targets(self, phase: Phase, addresses: dict[tuple[str, int, int], int]) -> None:
        for index, target in self.design.targets(phase):
            group, unit = divmod(target.row, self.design.array.units)
            chunk, lane = divmod(target.column, self.design.array.lanes)
            self.cells[index] = Cell(addresses[target.segment, group, chunk], unit, lane)
