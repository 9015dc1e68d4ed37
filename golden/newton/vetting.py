"""Whether a core that no search made, such as one from an edited file, has parts that fit each other."""

import math

import numpy as np

from almforge.golden.formats import Format, Words
from almforge.golden.interface import InputWord, OutputWord
from almforge.golden.newton import arithmetic
from almforge.golden.newton.pipeline import Depths
from almforge.golden.newton.program import EVALUATE, GIVEN_UP, SETUP, Operation, Program, Routine

MOST_LANES = 7
_MOST_CYCLES, _MOST_ROWS, _MOST_CELLS = 1 << 30, 1 << 17, 1 << 18


def require_consistent(program: Program) -> None:
    """Raises ValueError, naming what is wrong. The layout checks the schedule."""
    word, routines = program.word, program.routines
    _require("the word's bits", word.bits, arithmetic.SHORTEST_WORD, arithmetic.LONGEST_WORD)
    _require("the word's fraction", word.fraction, *[arithmetic.word_of(word.bits).fraction] * 2)
    _require("port_bits", program.port_bits, 3, word.fraction + 1)
    _require("lanes", program.lanes, 1, MOST_LANES)
    _require("dsp_bits", program.dsp_bits, 16, arithmetic.LONGEST_WORD)
    _require("the number of inputs and outputs", [len(program.inputs), len(program.outputs)], 1, _MOST_CELLS)
    _require("the number of routines", len(routines), 3, 16)
    _require("cells", program.cells, program.warm_cell + 1, _MOST_CELLS)
    _require("budget", program.budget, routines[SETUP].cycles + 1, _MOST_CYCLES)
    _shaped("constants", program.constants, program.constants.size)
    _shaped("kept", program.kept, program.kept.size)
    _require("a kept cell", program.kept, program.warm_cell + 1, program.cells - 1)
    _shaped("residuals", program.residuals, program.residuals.size)
    _require("a residual", program.residuals, 0, len(routines[EVALUATE].lengths) - 1)
    _shaped("tables", program.tables, len(program.tables), 1 << arithmetic.SEGMENT_BITS, 3)
    _shaped("output_bounds", program.output_bounds, 2, len(program.outputs))
    if (np.diff(program.output_bounds, axis=0) < 0).any():
        raise ValueError("an output's bounds are crossed")
    for number, routine in enumerate(routines):
        _require_routine(program, routine, number)
    ports: list[InputWord | OutputWord] = [*program.inputs, *program.outputs]
    for one in ports:
        if not (math.isfinite(one.center) and 1e-200 < abs(one.step) < 1e200):
            raise ValueError(f"the scale of {one.name} is out of range")
    largest = Format(program.port_bits, 0).largest
    for port in program.inputs:
        _require(f"the low end of {port.name}", port.low, 1 - largest, port.high)
        _require(f"the high end of {port.name}", port.high, port.low, largest - 1)


def _require_routine(program: Program, routine: Routine, number: int) -> None:
    name, last = routine.name, len(program.routines) - 1
    for part in ("lengths", "operations", "targets", "lanes"):
        _shaped(f"{name}.{part}", getattr(routine, part), routine.lengths.size)
    _require(f"the terms of a sum of {name}", routine.lengths, 1, arithmetic.MOST_TERMS)
    for part in ("left", "right", "signs", "slots"):
        _shaped(f"{name}.{part}", getattr(routine, part), int(routine.lengths.sum()))
    _require(f"an operation of {name}", routine.operations, 0, Operation.ROOT + len(program.tables) - 1)
    _require(f"a lane of {name}", routine.lanes, 0, program.lanes - 1)
    _require(f"the size of a sign of {name}", np.abs(routine.signs), 1, 1)
    cells = routine.targets[routine.writes]
    _require(f"a cell of {name}", np.concatenate([routine.left, routine.right, cells]), 0, program.cells - 1)
    _require(f"the writes of {name} to one cell", np.bincount(cells), 0, 1)
    _require(f"a slot of {name}", routine.slots, 0, _MOST_ROWS)
    depths = Depths.of(program.word, program.dsp_bits)
    drained = routine.ends + [depths.drained(operation) for operation in routine.operations]
    _require(f"the cycles of {name}", routine.cycles, int(drained.max()), _MOST_ROWS)

    _require(f"a branch of {name}", routine.branches, GIVEN_UP, last - 1)
    tests = sorted(routine.targets[routine.operations == Operation.BRANCH].tolist())
    barred = (SETUP, EVALUATE) if number == EVALUATE else (SETUP,)
    if tests != list(range(len(routine.branches) - 1)) or not routine.branches or set(barred) & set(routine.branches):
        raise ValueError(f"the branches of {name} do not match its sums, or lead where none may")
    if number == SETUP and routine.branches != (EVALUATE,):
        raise ValueError(f"{name} must lead to the first iteration")
    outputs, count = routine.operations == Operation.OUTPUT, len(program.outputs) * (number == last)
    in_turn = (routine.targets[outputs] == np.arange(outputs.sum())).all() and (
        np.diff(routine.ends[outputs]) > 0
    ).all()
    if outputs.sum() not in (count, 3 * count) or not in_turn:
        raise ValueError("the last routine, and no other, must make the outputs in their order")


def _require(name: str, numbers: int | Words | list[int] | tuple[int, ...], least: int, most: int) -> None:
    if not all(least <= number <= most for number in np.ravel(numbers).tolist()):
        raise ValueError(f"{name} must be from {least} to {most}")


def _shaped(name: str, words: Words, *shape: int) -> None:
    if words.shape != shape or words.dtype.kind != "i":
        raise ValueError(f"{name} must be integers of the shape {shape}")
