"""One step of the golden model from any state: on numbers, to find and replay examples, or on symbols, for formulas."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any, cast

import numpy as np

from almforge.analysis.smt.prover import Undecided
from almforge.golden.first_order.arithmetic import ExactProduct
from almforge.golden.first_order.machine import Machine
from almforge.golden.first_order.program import INPUT, PREVIOUS_INPUT, Kind, Phase, Program, Role
from almforge.golden.first_order.vetting import CHECKED_FORMATS, UNLIMITED_BITS, unchecked
from almforge.golden.formats import Format, Words
from almforge.golden.symbolic import terms
from almforge.golden.symbolic.machine import Symbols
from almforge.golden.symbolic.terms import Formula, Term

# A row for each instance, by INPUT, PREVIOUS_INPUT, OUTER_STEP, ROUNDS, "block.operand", "block.multiplier" and so on.
State = dict[str, Words]
Ranges = dict[str, tuple[list[int], list[int]]]

# 1 where the iteration moves the multipliers before `inner_limit` says so.
OUTER_STEP = "outer_step"
# The updates of the multipliers so far, where an `outer_limit` counts them.
ROUNDS = "rounds"
_MOST_PASSES = 8


class Part(StrEnum):
    """What runs after the setup."""

    COLD_START = "cold start"
    WARM_START = "warm start"
    ITERATION = "iteration"
    OUTPUT = "output"


def parts(design: Program) -> list[Part]:
    return [part for part in Part if part is not Part.WARM_START or design.warm_start]


def run(machine: Machine, part: Part, state: State) -> Machine:
    """For a machine that has been through its setup on state[INPUT]."""
    design = machine.design
    words = {tuple(key.rsplit(".", 1)): array for key, array in state.items() if "." in key}
    operands = {block: array for (block, name), array in words.items() if name == "operand"}
    if part is Part.COLD_START:
        machine.start(design.cold_start)
    elif part is Part.WARM_START:
        machine.start(design.warm_start or (), operands | {PREVIOUS_INPUT: state[PREVIOUS_INPUT]})
    else:
        machine.operands |= operands
        for (block, name), array in words.items():
            machine.state[block][name] = array
        machine._inner_converged, machine.outer_count = state[OUTER_STEP][:, 0] > 0, state[ROUNDS][:, 0]
        machine.iterate() if part is Part.ITERATION else machine.outputs()
    return machine


def state_of(machine: Machine) -> State:
    """What the next step would start from."""
    state = {
        f"{name}.operand": array for name, array in machine.operands.items() if name not in (INPUT, PREVIOUS_INPUT)
    }
    for block, kept in machine.state.items():
        state |= {f"{block}.{name}": array for name, array in kept.items() if not isinstance(name, Role)}
    outer_step = (machine._inner_count + 1 >= machine.design.inner_limit) | machine._inner_converged
    state |= {OUTER_STEP: outer_step[:, None] * 1, ROUNDS: machine.outer_count[:, None]}
    return state | {INPUT: machine.inputs, PREVIOUS_INPUT: machine.operands[INPUT]}


def without_rounding(design: Program) -> Program:
    """The model takes a design whose output bias is a float for a floating-point model."""
    return replace(design, output=replace(design.output, bias=design.output.bias.astype(np.float64)))


def iterate_exactly(rounded: Machine, state: State, float_design: Machine) -> Machine:
    """Runs the iteration in `float_design`, from the same state and the same results of the setup as in `rounded`."""
    for phase in rounded.design.setup:
        float_design.state[phase.block][phase.role] = rounded.state[phase.block][phase.role]
    return run(float_design, Part.ITERATION, {key: array.astype(np.float64) for key, array in state.items()})


def both_iterations(design: Program, state: State) -> tuple[Machine, Machine]:
    """The golden iteration, and the one that never rounds: exact on symbols, and to float64's precision on arrays."""
    if isinstance(state[INPUT], Symbols):
        rounded: Machine = SymbolicMachine(design, state[INPUT])
        design = rounded.design
    else:
        rounded = Machine(unchecked(design), state[INPUT], check=False)
    float_design = Machine(without_rounding(design), state[INPUT].astype(np.float64))
    return run(rounded, Part.ITERATION, state), iterate_exactly(rounded, state, float_design)


@dataclass(frozen=True)
class _Recorder(Format):
    """Keeps what the model would check, by what the model calls it."""

    seen: dict[str, list[Formula]] = field(default_factory=dict)

    def check(self, name: str, words: Words) -> None:
        self.seen.setdefault(name, []).extend(Symbols.of(words).formulas.flat)


class _SymbolicProduct(ExactProduct):
    """Formulas need no limbs. The rounding is the model's own."""

    def _limb_sums(self, operands: Words, inputs: Words) -> list[Words]:
        sums = operands @ self._matrix
        if self._rewritten:
            sums += self._rewritten.sums(inputs.take(self._rewritten.words, axis=1), operands)
        self._accumulator.check(f"a sum of {self._phase.block}", sums)
        return [sums]


class SymbolicMachine(Machine):
    """The golden machine on symbols."""

    def __init__(self, design: Program, words: Words) -> None:
        self.recorders = {name: _Recorder(UNLIMITED_BITS, 0) for name in CHECKED_FORMATS}
        # By block: the operands that its STEP read.
        self.read: dict[str, dict[str, Words]] = {}
        blocks = tuple(
            replace(block, table=block.table and replace(block.table, knots=as_words(Symbols.of(block.table.knots))))
            for block in design.blocks
        )
        super().__init__(replace(design, blocks=blocks, formats=replace(design.formats, **self.recorders)), words)

    def _value(self, phase: Phase) -> Words:
        if phase.matrices:
            self._products[phase] = _SymbolicProduct(self.design, phase)
        self.read[phase.block] = dict(self.operands)
        return as_words(Symbols.of(super()._value(phase)))


def as_words(symbols: Symbols) -> Words:
    return cast(Any, symbols)


class StateSpace:
    """Every state that a step can start from, and more: each word is free in its range, whatever the others are.

    Inputs range as the core clamps them, and operands over their whole format. What the elements remember ranges
    over what any step can leave there, so by induction a whole solve stays inside.
    """

    def __init__(self, design: Program) -> None:
        self.design = design
        largest = design.formats.operand.largest
        low, high = [word.low for word in design.inputs], [word.high for word in design.inputs]
        self.ranges: Ranges = {INPUT: (low, high), OUTER_STEP: ([int(design.inner_limit <= 1)], [1])}
        self.ranges[ROUNDS] = [0], [(design.outer_limit or 1) - 1]
        self.ranges[PREVIOUS_INPUT] = low[: design.operand_inputs], high[: design.operand_inputs]
        for block in design.blocks:
            if block.kind is not Kind.OUTPUT:
                self.ranges[f"{block.name}.operand"] = [-largest] * block.size, [largest] * block.size
        for _ in range(_MOST_PASSES):
            before = dict(self.ranges)
            self.machines = {part: self._run_and_widen(part) for part in parts(design)}
            if self.ranges == before:
                return
        raise Undecided("no range was found that holds the state through every iteration")

    def symbols(self) -> State:
        return {key: as_words(Symbols.free(key, *ends)) for key, ends in self.ranges.items()}

    def point(self, values: Mapping[Term, int]) -> State:
        """A batch of one. A word that has no value is as near 0 as it can be."""
        state = {key: np.clip(0, *np.array(ends, dtype=np.int64))[None] for key, ends in self.ranges.items()}
        for term, value in values.items():
            (key, index), _, _ = term.detail
            state[key][0, index] = value
        return state

    def _run_and_widen(self, part: Part) -> SymbolicMachine:
        state = self.symbols()
        machine = SymbolicMachine(self.design, state[INPUT])
        for key, array in state_of(run(machine, part, state)).items():
            if "." in key:
                low, high = zip(*map(terms.span, Symbols.of(array).formulas[0]), strict=True)
                least, most = self.ranges.get(key, (low, high))
                self.ranges[key] = list(map(min, least, low)), list(map(max, most, high))
        return machine


def described(design: Program, part: Part, state: State) -> dict[str, Any]:
    """A batch of one as JSON data, without the words that the part does not read."""
    unread = {PREVIOUS_INPUT} if part is not Part.WARM_START else set()
    unread |= {OUTER_STEP} if part is not Part.ITERATION or design.inner_limit <= 1 else set()
    unread |= {ROUNDS} if part is not Part.ITERATION or design.outer_limit is None else set()
    kept = [INPUT] if part is Part.COLD_START else [key for key in state if key not in unread]
    return {"step": str(part), "words": {key: state[key][0].tolist() for key in kept}}
