"""Gives each term of a program its lane and its cycle, by list scheduling: the longest chain to the end goes first."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from heapq import heappop, heappush

import numpy as np

from almforge.golden.newton.model import live_cells
from almforge.golden.newton.pipeline import FIRST_INPUT_SLOT, Depths
from almforge.golden.newton.program import SETUP, Operation, Program, Routine

# In each cycle, so many waiting sums are offered a lane. More gain nothing.
_OFFERS = 40


def scheduled(program: Program, lanes: int) -> tuple[Routine, ...]:
    """A cell stays in the bank of the lane that first wrote it. Those that several routines write are spread evenly."""
    written = Counter(cell for one in program.routines for cell in one.targets[one.writes].tolist())
    early, known = set[int](), set(range(program.warm_cell + 1))
    for routine in program.routines:
        early |= set(live_cells(routine).tolist()) - known
        known |= set(routine.targets[routine.writes].tolist())
    shared = sorted(early | {cell for cell, count in written.items() if count > 1})
    banks = dict.fromkeys(range(len(program.constants), program.warm_cell + 1), lanes)
    banks |= {cell: place % lanes for place, cell in enumerate(shared)}
    return tuple(_Scheduler(program, number, lanes, banks).run() for number in range(len(program.routines)))


def estimated(program: Program, lanes: int) -> tuple[Routine, ...]:
    """With about the cycles that `scheduled` would give, far sooner. The model can run these, but no circuit can."""
    routines = []
    for number, routine in enumerate(program.routines):
        chain = max(one.height for one in _Scheduler(program, number, lanes, {}).sums)
        routines.append(replace(routine, cycles=round(float(np.hypot(chain, len(routine.left) / lanes)))))
    return tuple(routines)


@dataclass(eq=False)
class _Sum:
    index: int
    operation: int
    terms: list[int]
    # The sums that wait for its last slot, and the number that it still waits for.
    followers: list["_Sum"] = field(default_factory=list)
    awaited: int = 0
    # The cycles from its first slot to the end of the routine, with no limit on the lanes.
    height: int = 0


class _Scheduler:
    def __init__(self, program: Program, number: int, lanes: int, banks: dict[int, int]) -> None:
        self._routine = routine = program.routines[number]
        self._lanes, self._banks, self._depths = lanes, banks, Depths.of(program.word, program.dsp_bits)
        self._factors = list(zip(routine.left.tolist(), routine.right.tolist(), strict=True))
        self._targets = [int(cell) if on else None for cell, on in zip(routine.targets, routine.writes, strict=True)]
        # By cell: the first cycle in which it can be read; and that of its write, in which it cannot.
        inputs = range(len(program.constants), program.warm_cell + 1) if number == SETUP else ()
        self._arrival, self._written = dict.fromkeys(inputs, FIRST_INPUT_SLOT), dict[int, int]()
        self._slots, self._lane_of = np.zeros_like(routine.left), np.zeros_like(routine.lengths)
        self._reads = [0] * lanes
        self._uses = Counter(cell for one in program.routines for cell in [*one.left.tolist(), *one.right.tolist()])
        spans = zip(routine.operations.tolist(), routine.starts.tolist(), routine.lengths.tolist(), strict=True)
        self.sums = [_Sum(k, kind, list(range(first, first + n))) for k, (kind, first, n) in enumerate(spans)]
        self._link()

    def _link(self) -> None:
        """A sum follows those that write what it reads, those that read what it overwrites, and the output before."""
        writer: dict[int | None, _Sum] = {}
        readers: dict[int | None, list[_Sum]] = {}
        outputs: list[_Sum] = []
        for one in self.sums:
            cells, target = {cell for term in one.terms for cell in self._factors[term]}, self._targets[one.index]
            before = {writer[cell] for cell in cells if cell in writer} | set(readers.get(target, ()))
            if one.operation == Operation.OUTPUT:
                before, outputs = before | set(outputs), [one]
            for other in before:
                other.followers.append(one)
            one.awaited, writer[target] = len(before), one
            for cell in cells:
                readers.setdefault(cell, []).append(one)
        # The function unit takes one sum a cycle. Told apart by their turn, its sums let the lanes work on beside it.
        queued = 0
        for one in reversed(self.sums):
            wait = 0 if one.operation == Operation.OUTPUT else self._depths.written(one.operation) - 1
            tails = (wait + other.height for other in one.followers)
            one.height = (len(one.terms) + 1) // 2 + max([self._depths.drained(one.operation), *tails])
            if one.operation > Operation.ROOT:
                one.height, queued = one.height + queued, queued + 1

    def run(self) -> Routine:
        due = [(self._earliest(one), one.index) for one in self.sums if not one.awaited]
        due.sort()
        ready: list[tuple[int, int]] = []
        running: dict[int, _Sum] = {}
        cycle = end = 0
        while due or ready or running:
            while due and due[0][0] <= cycle:
                index = heappop(due)[1]
                heappush(ready, (-self.sums[index].height, index))
            # By side, the cell on each bank's port; and whether the function unit has been taken.
            self._ports: tuple[dict[int, int], dict[int, int]] = ({}, {})
            self._unit_taken = False
            for one in sorted(running.values(), key=lambda one: -one.height):
                self._issue(one, cycle)
            passed: list[tuple[int, int]] = []
            while ready and len(running) < self._lanes and len(passed) < _OFFERS:
                entry = heappop(ready)
                one = self.sums[entry[1]]
                if (lane := self._free_lane(one, running)) is not None and self._issue(one, cycle):
                    running[lane], self._lane_of[one.index] = one, lane
                else:
                    passed.append(entry)
            for entry in passed:
                heappush(ready, entry)
            for lane, one in [pair for pair in running.items() if not pair[1].terms]:
                del running[lane]
                end = max(end, cycle + self._depths.drained(one.operation))
                self._close(one, lane, cycle)
                for other in one.followers:
                    other.awaited -= 1
                    if not other.awaited:
                        heappush(due, (self._earliest(other), other.index))
            cycle += 1
        left, right = np.array(self._factors).T
        return replace(self._routine, lanes=self._lane_of, left=left, right=right, slots=self._slots, cycles=end)

    def _earliest(self, one: _Sum) -> int:
        """The first cycle from which its terms can follow each other without a gap."""
        times = (max(self._arrival.get(cell, 0) for cell in self._factors[term]) for term in one.terms)
        return max(time - place for place, time in enumerate(sorted(times)))

    def _free_lane(self, one: _Sum, running: dict[int, _Sum]) -> int | None:
        """That of the cell's bank, if it has one; else the one whose bank is least read."""
        target = self._targets[one.index]
        lanes: Sequence[int] = [self._banks[target]] if target in self._banks else range(self._lanes)
        return min((lane for lane in lanes if lane not in running), key=self._reads.__getitem__, default=None)

    def _issue(self, one: _Sum, cycle: int) -> bool:
        """Any one term whose cells can be read now, either way round."""
        needs_unit = len(one.terms) == 1 and one.operation >= Operation.BRANCH
        if needs_unit and self._unit_taken:
            return False
        for term in one.terms:
            cells = self._factors[term]
            if any(cycle < self._arrival.get(cell, 0) or cycle == self._written.get(cell) for cell in cells):
                continue
            for pair in (cells, (cells[1], cells[0])):
                wanted = [
                    (port, self._banks[c], c) for port, c in zip(self._ports, pair, strict=True) if c in self._banks
                ]
                if all(port.get(bank, cell) == cell for port, bank, cell in wanted):
                    for port, bank, cell in wanted:
                        port[bank] = cell
                    self._factors[term], self._slots[term] = pair, cycle
                    self._unit_taken |= needs_unit
                    one.terms.remove(term)
                    return True
        return False

    def _close(self, one: _Sum, lane: int, cycle: int) -> None:
        if (target := self._targets[one.index]) is None:
            return
        self._written[target] = cycle + self._depths.written(one.operation)
        self._arrival[target] = self._written[target] - 1
        self._banks[target] = self._lanes if one.operation >= Operation.ROOT else lane
        self._reads[lane] += self._uses[target] * (one.operation < Operation.ROOT)
