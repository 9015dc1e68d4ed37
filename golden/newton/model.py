"""Runs a program on a batch of instances. The circuit equals this bit for bit and cycle for cycle."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from almforge.golden.formats import Format, Words, clamp
from almforge.golden.interface import Results, Status
from almforge.golden.newton.arithmetic import finish, inverse_root, rounded_sums, tabulated
from almforge.golden.newton.pipeline import RELEASE
from almforge.golden.newton.program import CONVERGED, EVALUATE, GIVEN_UP, SETUP, Operation, Program, Routine

# Instances that are run together. More would not fit the processor's cache.
_BLOCK = 256
_LATE = -3

# Called after each routine with its number and the instances that ran it; then its sums and all cells, a column each.
Observer = Callable[[int, Words, Words, Words], None]


@dataclass(frozen=True, eq=False)
class _Wave:
    """Sums that do not depend on each other, sorted by operation. Cells are places in the runner's own array."""

    sums: Words
    left: Words
    right: Words
    signs: Words
    starts: Words
    operations: list[tuple[int, slice]]


class Runner:
    """One routine, with its sums gathered into waves so that NumPy takes many at once."""

    def __init__(self, program: Program, routine: Routine) -> None:
        self._program, self._routine = program, routine
        # The runner's array holds each sum's result, and then the cells that come from before the routine.
        count, places, sources = len(routine.lengths), dict[int, int](), []
        depths, inputs = np.zeros(count, dtype=np.int64), dict[int, int]()
        for index in range(count):
            cells = routine.cells_of(index)
            found = [places[cell] if cell in places else inputs.setdefault(cell, count + len(inputs)) for cell in cells]
            sources.append(np.reshape(found, (2, -1)))
            depths[index] = max((depths[place] + 1 for place in found if place < count), default=0)
            if routine.writes[index]:
                places[int(routine.targets[index])] = index
        self._inputs = np.array(list(inputs))
        lasting = np.concatenate([program.kept, *(live_cells(other) for other in program.routines)])
        self._saved = np.flatnonzero(routine.writes & np.isin(routine.targets, lasting))
        self._waves = [self._wave(np.flatnonzero(depths == depth), sources) for depth in range(depths.max() + 1)]

    def _wave(self, sums: Words, sources: list[Words]) -> _Wave:
        routine = self._routine
        sums = sums[np.argsort(routine.operations[sums], kind="stable")]
        left, right = np.hstack([sources[index] for index in sums])
        signs = np.concatenate([routine.signs[routine.starts[index] :][: routine.lengths[index]] for index in sums])
        kinds, firsts, counts = np.unique(routine.operations[sums], return_index=True, return_counts=True)
        parts = [(int(kind), slice(first, first + n)) for kind, first, n in zip(kinds, firsts, counts, strict=True)]
        return _Wave(sums, left, right, signs[:, None], np.cumsum(routine.lengths[sums]) - routine.lengths[sums], parts)

    def run(self, memory: Words, instances: Words) -> tuple[Words, Words]:
        """Updates those columns of the memory. Returns the rounded sums, and the instances with a result saturated."""
        word, tables, count = self._program.word, self._program.tables, len(self._routine.lengths)
        cells = np.empty((count + len(self._inputs), len(instances)), dtype=np.int64)
        cells[count:] = memory[np.ix_(self._inputs, instances)]
        results, saturated = np.empty_like(cells[:count]), np.zeros(len(instances), dtype=bool)
        for wave in self._waves:
            sums = rounded_sums(cells[wave.left] * wave.signs, cells[wave.right], wave.starts, word.fraction)
            results[wave.sums] = sums
            for operation, part in wave.operations:
                values, cut = finish(operation, sums[part], word)
                if operation == Operation.ROOT:
                    values = inverse_root(tables[0], values, word)
                elif operation > Operation.ROOT:
                    values, outside = tabulated(tables[operation - Operation.ROOT], values, word)
                    cut |= outside
                cells[wave.sums[part]] = values
                saturated |= cut.any(axis=0)
        memory[np.ix_(self._routine.targets[self._saved], instances)] = cells[self._saved]
        return results, saturated


def live_cells(routine: Routine) -> Words:
    """Those that it reads before it has written them."""
    writer = defaultdict[int, int](lambda: len(routine.lengths))
    writer.update(zip(routine.targets[routine.writes].tolist(), np.flatnonzero(routine.writes).tolist(), strict=True))
    cells, readers = np.append(routine.left, routine.right), np.tile(routine.owners, 2)
    return np.unique(cells[readers <= [writer[cell] for cell in cells.tolist()]])


def fixed_cycles(program: Program) -> int:
    """What a solve takes besides its routines before the last."""
    return len(program.inputs) + program.routines[-1].cycles + RELEASE + len(program.outputs)


def solve(
    program: Program,
    runners: list[Runner],
    words: Words,
    earlier: Mapping[str, Words] | None = None,
    observe: Observer | None = None,
) -> Results:
    low, high = np.array([(word.low, word.high) for word in program.inputs]).T
    inputs, count = clamp(words, low, high), len(words)
    outputs, kept = (np.zeros((count, size), dtype=np.int64) for size in (len(program.outputs), len(program.kept)))
    status, iterations, spent = np.zeros((3, count), dtype=np.int64)
    for first in range(0, count, _BLOCK):
        block = np.arange(first, min(count, first + _BLOCK))
        memory = np.zeros((program.cells, len(block)), dtype=np.int64)
        memory[: len(program.constants)] = program.constants[:, None]
        memory[len(program.constants) : program.warm_cell] = inputs[block].T << program.input_shift
        if earlier is not None and program.warm:
            memory[program.warm_cell], memory[program.kept] = 1 << program.word.fraction, earlier["kept"][block].T

        def run(number: int, instances: Words, memory: Words = memory, block: Words = block) -> tuple[Words, Words]:
            results, saturated = runners[number].run(memory, instances)
            if observe:
                observe(number, block[instances], results, memory[:, instances])
            return results, saturated

        ending, saturated, iterations[block], spent[block] = _loop(program, run, len(block))
        results, cut = run(len(runners) - 1, np.arange(len(block)))
        outputs[block], at_end = output_words(program, results)
        refused = (ending == GIVEN_UP) | saturated | cut | at_end
        status[block] = np.select([ending == _LATE, refused], [Status.MAX_ITER, Status.MULTIPLIER_LIMIT], Status.SOLVED)
        kept[block] = memory[program.kept].T
    status[(inputs != words).any(axis=1)] = Status.OUT_OF_RANGE
    return Results(outputs, status, iterations, spent + fixed_cycles(program), {"kept": kept})


def _loop(program: Program, run: Callable[[int, Words], tuple[Words, Words]], count: int) -> tuple[Words, ...]:
    """How each instance ends, whether its set-up or its last routine saturated, its iterations, and its cycles."""
    at, iterations, spent = np.zeros((3, count), dtype=np.int64)
    in_setup, lately = np.zeros((2, count), dtype=bool)
    while (at >= 0).any():
        for number, routine in enumerate(program.routines[:-1]):
            if not len(here := np.flatnonzero(at == number)):
                continue
            results, (in_setup if number == SETUP else lately)[here] = run(number, here)
            taken = np.ones((len(routine.branches), len(here)), dtype=bool)
            tests = routine.operations == Operation.BRANCH
            taken[routine.targets[tests]] = results[tests] >= 0
            following = np.array(routine.branches)[taken.argmax(axis=0)]
            iterations[here] += number == EVALUATE
            spent[here] += routine.cycles
            ends = np.isin(following, (CONVERGED, GIVEN_UP))
            at[here] = np.where(~ends & (spent[here] >= program.budget), _LATE, following)
    return at, in_setup | lately, iterations, spent


def output_words(program: Program, results: Words) -> tuple[Words, Words]:
    """From the last routine's sums; and the instances with a word at the end of the port's range."""
    values = results[program.routines[-1].operations == Operation.OUTPUT].T
    if program.has_moving_limits:
        values = clamp(values[:, 1::3], values[:, 0::3], values[:, 2::3])
    words = clamp(values, *program.output_bounds)
    return words, np.asarray((np.abs(words) == Format(program.port_bits, 0).largest).any(axis=1))
