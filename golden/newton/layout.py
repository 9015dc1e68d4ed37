"""Lays a scheduled program out for the circuit: an address for each cell, and a row of controls for each cycle.

Each lane writes its own *bank* of cells. One more bank takes the inputs and the function unit's results. A bank has a
left and a right read port, and every lane can take its factor from the port on that side of any bank. A control stands
in the row of the cycle in which it acts, and every routine drains before the next, so no control needs a delay line.
"""

from collections import defaultdict
from enum import IntEnum
from heapq import heappop, heappush

import numpy as np

from almforge.golden.formats import Words
from almforge.golden.newton import pipeline
from almforge.golden.newton.model import live_cells
from almforge.golden.newton.program import SETUP, Operation, Program, Routine

SIDES = ("left", "right")
# By the name of a control, its value in each row.
Controls = dict[str, Words]


class Accumulate(IntEnum):
    """What a lane does with a product. After reset it must clear, so that is what the idle row 0 says."""

    CLEAR = 0
    HOLD = 1
    ADD = 2
    END = 3


class Gather(IntEnum):
    """What the output's register does with the function unit's argument."""

    NOTHING = 0
    TAKE = 1
    AT_LEAST = 2
    AT_MOST = 3


_BANK = ("left_address", "right_address", "left_bypass", "right_bypass", "write", "target")
_LANE = ("left_bank", "right_bank", "accumulate", "negate", "ends", "operation")
_UNIT = ("lane", "branch", "traced", "looks_up", "table", "gather", "output", "emit", "forget", "lasting")


class Layout:
    """Raises ValueError for a schedule that the circuit cannot follow."""

    def __init__(self, program: Program) -> None:
        self._program, self._depths = program, pipeline.Depths.of(program.word, program.dsp_bits)
        lengths = [routine.cycles for routine in program.routines]
        # Row 0 is idle.
        self.firsts, self.rows = [1 + sum(lengths[:number]) for number in range(len(lengths))], 1 + sum(lengths)
        self.banks = [self._blank(_BANK) for _ in range(program.lanes + 1)]
        self.lanes = [self._blank(_LANE) for _ in range(program.lanes)]
        self.unit = self._blank(_UNIT)

        self._homes: dict[int, tuple[int, int]] = {}
        self._sizes = [0] * len(self.banks)
        self._place_cells()
        self._constants: list[dict[int, int]] = [{} for _ in self.banks]
        for number, routine in enumerate(program.routines):
            self._read(routine, self.firsts[number])
            self._compute(routine, self.firsts[number])
            self._pass_on(routine, number)
        # Each bank's initial words.
        self.contents = [
            [0] * size + program.constants[list(held)].tolist()
            for size, held in zip(self._sizes, self._constants, strict=True)
        ]

    def _blank(self, names: tuple[str, ...]) -> Controls:
        return {name: np.zeros(self.rows, dtype=np.int64) for name in names}

    def _writes(self, routine: Routine) -> list[tuple[int, int, int]]:
        """(cycle, cell, bank), in the order of time."""
        sums = zip(routine.operations.tolist(), routine.ends.tolist(), routine.targets, routine.lanes, strict=True)
        return sorted(
            (end + self._depths.written(kind), int(cell), self._program.lanes if kind >= Operation.ROOT else int(lane))
            for (kind, end, cell, lane), writes in zip(sums, routine.writes, strict=True)
            if writes
        )

    def _place_cells(self) -> None:
        """A cell that outlives its routine has an address to itself. The others share what follows."""
        program = self._program
        banks = dict.fromkeys(range(len(program.constants), program.warm_cell + 1), program.lanes)
        lasting = {*banks, *np.concatenate([program.kept, *map(live_cells, program.routines)]).tolist()}
        for routine in program.routines:
            for _, cell, bank in self._writes(routine):
                if cell <= program.warm_cell or (cell in banks and (banks[cell] != bank or cell not in lasting)):
                    raise ValueError(f"{routine.name} may not write cell {cell} there")
                banks[cell] = bank
        for cell in sorted(lasting - set(range(len(program.constants)))):
            if cell not in banks:
                raise ValueError(f"cell {cell} is never written")
            self._homes[cell] = banks[cell], self._sizes[banks[cell]]
            self._sizes[banks[cell]] += 1
        shared = list(self._sizes)
        for routine in program.routines:
            last_read = np.zeros(program.cells, dtype=np.int64)
            np.maximum.at(last_read, np.append(routine.left, routine.right), np.tile(routine.slots, 2))
            in_use: list[list[tuple[int, int]]] = [[] for _ in self.banks]
            for cycle, cell, bank in self._writes(routine):
                if cell in lasting:
                    continue
                held = in_use[bank]
                address = heappop(held)[1] if held and held[0][0] < cycle else shared[bank] + len(held)
                heappush(held, (max(cycle, int(last_read[cell])), address))
                self._homes[cell], self._sizes[bank] = (bank, address), max(self._sizes[bank], address + 1)

    def _read(self, routine: Routine, first: int) -> None:
        """The cells take their ports first. A constant is copied to whichever bank has one left."""
        program = self._program
        written = {cell: cycle for cycle, cell, _ in self._writes(routine)}
        writer = dict(zip(routine.targets[routine.writes].tolist(), np.flatnonzero(routine.writes), strict=True))
        for side in SIDES:
            cells = getattr(routine, side)
            ports: dict[int, dict[int, int]] = defaultdict(dict)
            for term in np.argsort(cells < len(program.constants), kind="stable"):
                cell, slot, owner = int(cells[term]), int(routine.slots[term]), routine.owners[term]
                bank, address = self._homes.get(cell) or self._constant(cell, ports[slot])
                fresh = writer.get(cell, owner) < owner
                if cell in written:
                    in_time = slot == written[cell] - 1 or slot > written[cell] if fresh else slot < written[cell] - 1
                else:
                    is_input = len(program.constants) <= cell <= program.warm_cell
                    in_time = not is_input or first + slot > pipeline.FIRST_INPUT_SLOT
                if ports[slot].setdefault(bank, cell) != cell or not in_time:
                    raise ValueError(f"{routine.name} cannot read cell {cell} in cycle {slot}")
                self.banks[bank][f"{side}_address"][first + slot] = address
                self.banks[bank][f"{side}_bypass"][first + slot + 1] = fresh and slot < written[cell]
                self.lanes[routine.lanes[owner]][f"{side}_bank"][first + slot + pipeline.CROSSBAR] = bank

    def _constant(self, cell: int, taken: dict[int, int]) -> tuple[int, int]:
        free = [bank for bank in range(len(self.banks)) if taken.get(bank, cell) == cell]
        if not free:
            raise ValueError("a cycle has more terms than lanes")
        bank = min(free, key=lambda k: (cell not in self._constants[k], self._sizes[k] + len(self._constants[k])))
        return bank, self._sizes[bank] + self._constants[bank].setdefault(cell, len(self._constants[bank]))

    def _compute(self, routine: Routine, first: int) -> None:
        at = first + self._depths.accumulate
        for index, (lane, operation) in enumerate(zip(routine.lanes, routine.operations, strict=True)):
            terms, controls = (
                slice(routine.starts[index], routine.starts[index] + routine.lengths[index]),
                self.lanes[lane],
            )
            rows = at + routine.slots[terms]
            span = controls["accumulate"][rows.min() : rows.max() + 1]
            if span.any() or len(set(rows)) < len(rows):
                raise ValueError(f"two terms of {routine.name} share a lane")
            span[:] = Accumulate.HOLD
            controls["accumulate"][rows], controls["negate"][rows] = Accumulate.ADD, routine.signs[terms] < 0
            span[-1] = Accumulate.END
            own = (
                Operation.NOT_NEGATIVE if operation == Operation.BRANCH else operation * (operation < Operation.BRANCH)
            )
            controls["ends"][rows.max() + 1], controls["operation"][rows.max() + 1] = 1, own
        for cycle, cell, bank in self._writes(routine):
            self.banks[bank]["write"][first + cycle], self.banks[bank]["target"][first + cycle] = (
                1,
                self._homes[cell][1],
            )

    def _pass_on(self, routine: Routine, number: int) -> None:
        """The controls of the function unit, the outputs and the flags."""
        unit, first, each = self.unit, self.firsts[number], 3 if self._program.has_moving_limits else 1
        for index in np.flatnonzero(routine.operations >= Operation.BRANCH):
            operation, target = routine.operations[index], routine.targets[index]
            row = first + routine.ends[index] + self._depths.result
            if unit["traced"][row + pipeline.ARGUMENT]:
                raise ValueError(f"two sums of {routine.name} meet in the function unit")
            unit["lane"][row], unit["traced"][row + pipeline.ARGUMENT] = routine.lanes[index], 1 + number
            if operation == Operation.BRANCH:
                unit["branch"][row] = 1 + target
            elif operation == Operation.OUTPUT:
                unit["gather"][row + pipeline.ARGUMENT] = Gather.TAKE + target % each
                unit["output"][row + pipeline.ARGUMENT] = target // each
                unit["emit"][row + pipeline.OUTPUT_WRITE] = target % each == each - 1
            else:
                unit["looks_up"][row + pipeline.ARGUMENT] = operation > Operation.ROOT
                unit["table"][row + pipeline.MANTISSA] = operation - Operation.ROOT
        unit["forget"][first + pipeline.FORGET] = number < len(self.firsts) - 1
        unit["lasting"][first : first + routine.cycles] = number == SETUP
