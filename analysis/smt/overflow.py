"""No word leaves its format, and no multiplier its box."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice, product
from typing import Any

import numpy as np

from almforge.analysis.smt import smt
from almforge.analysis.smt.prover import Prover, Undecided
from almforge.analysis.smt.steps import Part, StateSpace, described, run, state_of
from almforge.golden.checks import Check
from almforge.golden.first_order.machine import Machine
from almforge.golden.first_order.program import INPUT, Program
from almforge.golden.first_order.vetting import CHECKED_FORMATS, unchecked
from almforge.golden.formats import Format, FormatOverflow, Words
from almforge.golden.symbolic import terms
from almforge.golden.symbolic.machine import Symbols
from almforge.golden.symbolic.terms import Formula, Term

CLAIMS = {
    "coefficient": "Every coefficient, stored or sent at run time, fits this many bits",
    "operand": "Every input word and saturated operand fits this many bits",
    "accumulator": "Every sum of products fits this many bits, in any step from any state",
    "value": "Every rounded sum and every limit fits this many bits, in any step from any state",
    "multiplier": "Every multiplier fits this many bits, in any step from any state",
    "difference": "Every residual and unsaturated operand fits this many bits, in any step from any state",
}
BOX_CLAIM = "Every multiplier passes its box by at most this, after any step from any state"
_MOST_CORNERS = 256


def check_format(space: StateSpace, prover: Prover, name: str, bits: int) -> Check:
    """Whether `bits` would do for the format `name`, with the rest of the design as it is."""
    word = Format(bits, 0)

    def refuted(method: str, counterexample: dict[str, Any]) -> Check:
        return Check(f"overflow_{name}", bits, "refuted", CLAIMS[name], method, counterexample=counterexample)

    signals = _signals(space, name) if name in CHECKED_FORMATS else {}
    for formula, part in signals.items():
        if _may_leave(formula, word) and (found := _replayed(space, name, bits, part, _corner(formula, word))):
            return refuted("a corner of the closed form, replayed in the golden model", found)
    for what, words in _constants(space.design, name):
        try:
            word.check(what, words)
        except FormatOverflow as overflow:
            return refuted(
                "the golden model's format check", {"replay": str(overflow), "words": {what: words.tolist()}}
            )

    faults = {formula: _outside(formula, word.smallest, word.largest) for formula in signals}
    for formula, example in zip(faults, prover.each(prover.bitwuzla, faults.values()), strict=True):
        if example is not None and (example := prover.bitwuzla(faults[formula], smt.nothing)) is not None:
            if found := _replayed(space, name, bits, signals[formula], example):
                return refuted("Bitwuzla, replayed in the golden model", found)
            raise Undecided("Bitwuzla found an overflow that the golden model does not report")
    if not signals:
        method = "each constant checked"
    elif any(_may_leave(formula, word) for formula in signals):
        method = "Bitwuzla, for each element, where the closed form was too wide"
    else:
        method = "closed form, confirmed by Bitwuzla for each element"
    return Check(f"overflow_{name}", bits, "proved", CLAIMS[name], method)


def check_multiplier_box(space: StateSpace, prover: Prover) -> Check:
    faults: list[Formula] = []
    for machine in space.machines.values():
        state = state_of(machine)
        for block in space.design.blocks:
            if block.multiplier_min is not None and block.multiplier_max is not None:
                multipliers = Symbols.of(state[f"{block.name}.multiplier"]).formulas[0]
                faults += map(_outside, multipliers, block.multiplier_min.tolist(), block.multiplier_max.tolist())
    prover.confirm(prover.bitwuzla, dict.fromkeys(faults))
    return Check("multiplier_box", 0, "proved", BOX_CLAIM, "closed form, confirmed by Bitwuzla for each row")


def _signals(space: StateSpace, name: str) -> dict[Formula, Part]:
    """All that the golden model checks against a format, each with the first part that computes it."""
    signals: dict[Formula, Part] = {}
    for part, machine in space.machines.items():
        for formulas in machine.recorders[name].seen.values():
            signals |= {formula: part for formula in formulas if formula not in signals}
    return signals


def _constants(design: Program, name: str) -> Iterator[tuple[str, Words]]:
    """What the circuit stores or receives in a format. A host may send one step beyond an input's range."""
    for word in design.inputs:
        if name == ("operand" if word.target is None else "coefficient"):
            yield f"the input {word.name}", np.array([word.low - 1, word.high + 1])
    for phase in design.phases() if name == "coefficient" else ():
        for matrix in filter(np.size, phase.matrices.values()):
            yield f"a coefficient of {phase.block}", np.array([matrix.min(), matrix.max()])
    if name == "value":
        yield "an operand", np.array([-1, 1]) * design.formats.operand.largest
    for block in design.blocks:
        ends = {"value": (block.lower, block.upper), "multiplier": (block.multiplier_min, block.multiplier_max)}
        yield from ((f"a limit of {block.name}", end) for end in ends.get(name, ()) if end is not None)


def _outside(formula: Formula, low: int, high: int) -> Formula:
    return terms.maximum(terms.less(formula, low), terms.less(high, formula))


def _may_leave(formula: Formula, word: Format) -> bool:
    low, high = terms.span(formula)
    return low < word.smallest or high > word.largest


def _corner(formula: Formula, word: Format) -> dict[Term, int] | None:
    """Variables that overflow the word with each sum at one of its ends, if there are such."""
    leaves = [term for term in terms.in_order(formula, _is_sum) if _is_sum(term) or term.operation == "variable"]
    for directions in islice(product((1, -1), repeat=len(leaves)), _MOST_CORNERS):
        values: dict[Term, int] = {}
        for leaf, direction in zip(leaves, directions, strict=True):
            _push(leaf, direction, values)
        with suppress(KeyError):
            if not word.smallest <= terms.evaluate(formula, values) <= word.largest:
                return values
    return None


def _is_sum(term: Term) -> bool:
    return term.operation == "weighted_sum"


def _push(formula: Formula, direction: int, values: dict[Term, int]) -> None:
    """Gives the variables that are still free the values that move a sum furthest up, or down."""
    if not isinstance(formula, Term):
        return
    if formula.operation == "variable":
        values.setdefault(formula, formula.high if direction > 0 else formula.low)
        return
    directions = [direction * weight for weight in formula.detail] if _is_sum(formula) else [direction] * 3
    if formula.operation == "multiply":
        ends = [zip((-1, 1), terms.span(factor), strict=True) for factor in formula.arguments]
        best = max(product(*ends), key=lambda pair: direction * pair[0][1] * pair[1][1])
        directions = [side for side, _ in best]
    for argument, side in zip(formula.arguments, directions, strict=False):
        _push(argument, side, values)


def _replayed(
    space: StateSpace, name: str, bits: int, part: Part, values: dict[Term, int] | None
) -> dict[str, Any] | None:
    if values is None:
        return None
    state = space.point(values)
    try:
        run(Machine(unchecked(space.design, **{name: bits}), state[INPUT]), part, state)
    except FormatOverflow as overflow:
        return {"replay": str(overflow), "reached": None} | described(space.design, part, state)
    return None
