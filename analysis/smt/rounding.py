"""How far rounding moves each element in one iteration, in last bits.

A value is off by its own rounding, and by its *drift*: what the errors of earlier stages add to its sum. No element
magnifies the error of its value, but for momentum and tables, which have a gain and round once more.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from math import ceil

import numpy as np

from almforge.analysis.smt.prover import Prover, least_bound
from almforge.analysis.smt.steps import (
    Part,
    StateSpace,
    SymbolicMachine,
    as_words,
    iterate_exactly,
    without_rounding,
)
from almforge.golden.first_order.machine import Machine
from almforge.golden.first_order.program import Block, Kind, Phase, Program
from almforge.golden.formats import Words
from almforge.golden.symbolic import terms
from almforge.golden.symbolic.machine import Symbols

HALF = Fraction(1, 2)
# Bisection stops this near the least bound of an element.
_SLACK = 0.02


def value_roundings(design: Program) -> dict[str, list[Fraction]]:
    """By block of the loop: the most that each element's own rounding moves its value."""
    roundings = {}
    for phase in (phase for stage in design.loop for phase in stage):
        block = design.block(phase.block)
        rounds = np.full(block.size, bool(block.carry_shift and phase.matrices))
        rounds[[target.row for _, target in design.targets(phase)]] = True
        for matrix in phase.matrices.values():
            rounds |= (matrix.astype(object) % (1 << phase.shift) != 0).any(axis=1)
        roundings[block.name] = [HALF * bool(one) for one in rounds]
    return roundings


def results(machine: Machine, block: Block) -> dict[str, Words]:
    """What an iteration has made of a block. Its `iterate` is x⁺, or in ADMM slack + λ ÷ ρ."""
    assert machine.verdict is not None
    state = machine.state[block.name]
    found = {
        "operand": machine.operands[block.name],
        "iterate": state.get("value" if block.kind is Kind.ADMM_ROW else "point"),
        "multiplier": state.get("multiplier"),
        "residual": machine.verdict.residuals.get(block.name),
    }
    return {name: words for name, words in found.items() if words is not None}


@dataclass
class Errors:
    """Bounds for each element, by block and then by the name in `results`."""

    bounds: dict[str, dict[str, list[Fraction]]] = field(default_factory=dict)
    # The names for which bisection beat the closed form somewhere.
    tightened: set[str] = field(default_factory=set)


def prove_errors(space: StateSpace, prover: Prover) -> Errors:
    """Stage by stage. The solver confirms every bound but that on an operand from momentum or a table."""
    design, rounded, errors = space.design, space.machines[Part.ITERATION], Errors()
    roundings = value_roundings(design)
    for stage in design.loop:
        drifts = {phase.block: drift(design, phase, errors) for phase in stage}
        float_design = iterate_exactly(rounded, space.symbols(), _DriftingFloats(rounded, drifts))
        found: dict[str, dict[str, list[Fraction]]] = {}
        for name, drifted in drifts.items():
            block = design.block(name)
            closed_form = [own + other for own, other in zip(roundings[name], drifted, strict=True)]
            exact, found[name] = results(float_design, block), {}
            for result, words in results(rounded, block).items():
                if result == "operand" and (gain := _gain(block)) is not None:
                    found[name][result] = [gain * error + HALF for error in closed_form]
                    continue
                found[name][result] = _confirmed(prover, Symbols.of(words - exact[result]), closed_form)
                if found[name][result] != closed_form:
                    errors.tightened.add(result)
        errors.bounds |= found
    return errors


def drift(design: Program, phase: Phase, earlier: Errors) -> list[Fraction]:
    """Σ |coefficient| × the operand's error, over the operands that earlier stages have written."""
    total = np.full(len(phase.bias), Fraction(0), dtype=object)
    for segment in phase.matrices.keys() & earlier.bounds.keys():
        errors = earlier.bounds[segment]["operand"]
        denominator = max(error.denominator for error in errors)
        numerators = np.array([ceil(error * denominator) for error in errors], dtype=object)
        total += largest_coefficients(design, phase, segment) @ numerators * Fraction(1, denominator << phase.shift)
    return list(total)


def largest_coefficients(design: Program, phase: Phase, segment: str) -> Words:
    sizes = np.abs(phase.matrices[segment]).astype(object)
    for index, target in design.targets(phase):
        if target.segment == segment:
            sizes[target.row, target.column] += max(-design.inputs[index].low, design.inputs[index].high)
    return sizes


def _gain(block: Block) -> Fraction | None:
    """The most that an operand moves for each unit of the value, where it is rounded a second time."""
    if block.table is not None:
        return Fraction(int(np.abs(np.diff(block.table.knots)).max()), 1 << block.table.shift)
    return 1 + Fraction(abs(block.momentum), 1 << block.momentum_shift) if block.momentum else None


def _confirmed(prover: Prover, error: Symbols, closed_form: list[Fraction]) -> list[Fraction]:
    scale = 1 << (error.fraction or 0)

    def bound_of(element: int) -> Fraction:
        size = terms.magnitude(error.formulas[0, element])
        start = int(closed_form[element] * scale)
        bound = least_bound(prover.yices, size, start, _SLACK)
        return closed_form[element] if bound == start else Fraction(bound, scale)

    return prover.each(bound_of, range(len(closed_form)))


class _DriftingFloats(Machine):
    """Exact arithmetic, cut between the stages: each STEP reads the rounded operands, and may drift by its bound."""

    def __init__(self, rounded: SymbolicMachine, drifts: Mapping[str, list[Fraction]]) -> None:
        self._read: dict[str, dict[str, Words]] = {}
        super().__init__(without_rounding(rounded.design), rounded.inputs)
        self.inputs, self._read, self._drifts = rounded.inputs, rounded.read, drifts
        # Enough for every bit of an exact sum, since each stage can add its shift, and its table or momentum as many.
        self._fraction = sum(
            max(phase.shift + _second_shift(self.design.block(phase.block)) for phase in stage)
            for stage in self.design.loop
        )

    def _value(self, phase: Phase) -> Words:
        if not self._read:
            return super()._value(phase)
        own, self.operands = self.operands, self._read[phase.block]
        value = Symbols.of(super()._value(phase)).astype(np.float64)
        self.operands = own
        reach = [int(bound * (1 << self._fraction)) for bound in self._drifts.get(phase.block, ())]
        if any(reach):
            value += Symbols.free(f"drift of {phase.block}", [-end for end in reach], reach, self._fraction)
        return as_words(value)


def _second_shift(block: Block) -> int:
    return block.table.shift if block.table is not None else block.momentum_shift
