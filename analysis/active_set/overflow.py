"""No word leaves its format, and no multiplier its box."""

from collections.abc import Iterator, Sequence
from itertools import chain, product
from typing import Any

import numpy as np

from almforge.analysis.active_set.claims import coefficients, largest_offset
from almforge.analysis.active_set.witnesses import Moment
from almforge.golden.active_set.design import ActiveSetDesign
from almforge.golden.active_set.model import Solver
from almforge.golden.active_set.rows import STATE_BITS, Kind
from almforge.golden.active_set.vetting import bounds_its_roots
from almforge.golden.checks import Check
from almforge.golden.formats import Words, round_shift

_ANY = "fits this many bits, in any step from any state"
CLAIMS = {
    "coefficient": "Every stored coefficient fits this many bits",
    "operand": f"Every factor of a product {_ANY}",
    "accumulator": f"Every sum of products {_ANY}",
    "value": f"Every limit, w₀ before it saturates, and every other value after, {_ANY}",
    "multiplier": f"Every multiplier {_ANY}",
    "difference": f"Every free value less an end of its interval {_ANY}",
}
BOX_CLAIM = "Every multiplier that a check takes passes its box by at most this, whatever the steps before it did"


def check_format(design: ActiveSetDesign, moments: Sequence[Moment], name: str, bits: int) -> Check:
    """Whether `bits` would do for the format `name`, with the rest of the design as it is."""
    check, claim = f"overflow_{name}", CLAIMS[name]
    for what, words, example in chain(_known(design, name), _seen(moments, name)):
        if _bits(words) > bits:
            worst = max(map(int, words.flat), key=_bits)
            example = {"words": {what: [worst]}} | example | {"replay": f"{what} is {worst}, past its {bits} bits"}
            method = "a solve in the golden model" if "reached" in example else "a word of the design"
            return Check(check, bits, "refuted", claim, method, counterexample=example)
    if name == "coefficient":
        return Check(check, bits, "proved", claim, "each constant checked")
    if name == "operand" and not bounds_its_roots(design.root_table):
        return Check(check, bits, "unknown", claim, "the root's table does not bound its roots")
    # Results saturate, and so a factor is a word unless a constant is none.
    largest = max(design.word.largest, *(int(np.abs(words).max()) for _, words, _ in _known(design, "operand")))
    ends = {"accumulator": design.most_terms * largest**2 + largest, "difference": 2 * largest}
    needed = _bits(ends.get(name, design.word.largest))
    if bits < needed:
        return Check(check, bits, "unknown", claim, f"the closed form gives {needed}, and no draw refutes it")
    return Check(check, bits, "proved", claim, "closed form, since every result saturates")


def check_multiplier_box(design: ActiveSetDesign) -> Check:
    """By induction over the checks. `gather` never falls as a row's free value or last multiplier rises."""
    rows, largest = design.rows, design.word.largest
    solver = Solver(design, design.schedule, np.array([word.low for word in design.inputs]))
    for state, free in product(range(1 << STATE_BITS), (-largest, largest)):
        # The side of the box that the state names; an equality has both.
        both = rows.lower == rows.upper
        least, most = rows.least * (both | (state % 2 == 0)), rows.most * (both | (state % 2 == 1))
        solver.state[:], solver.free[:], solver.multipliers = state, free, most if free > 0 else least
        solver.gather()
        for row in np.flatnonzero((solver.multipliers < least) | (solver.multipliers > most)):
            words = {"state": [state], "free": [free], "box": [int(least[row]), int(most[row])]}
            example = {"replay": f"multiplier[{row}] is {solver.multipliers[row]}", "words": words}
            return Check("multiplier_box", 0, "refuted", BOX_CLAIM, "the golden model", counterexample=example)
    return Check("multiplier_box", 0, "proved", BOX_CLAIM, "the golden model, at both ends of the word in every state")


def _bits(words: Words | int) -> int:
    ends = int(np.min(words, initial=0)), int(np.max(words, initial=0))
    return max(~ends[0], ends[1]).bit_length() + 1


def _known(design: ActiveSetDesign, name: str) -> Iterator[tuple[str, Words, dict[str, Any]]]:
    """The words that need no solve: constants, and the largest w₀. Each has a name, and what a counterexample adds."""
    rows = design.rows
    if name in ("coefficient", "operand"):
        yield from (("a coefficient", words, {}) for words in coefficients(design))
    if name == "operand":
        yield "an input word", np.array([(word.low, word.high) for word in design.inputs]), {}
    if name in ("value", "operand"):
        yield "a limit", np.append([rows.lower, rows.upper], design.output_bounds), {}
    if name in ("multiplier", "operand"):
        yield "an end of a multiplier's box", np.array([rows.least, rows.most]), {}
    if name in ("value", "accumulator"):
        total, inputs = largest_offset(design)
        sums = np.array([total], dtype=object)
        words = round_shift(sums, design.word.fraction) if name == "value" else sums
        yield "w₀" if name == "value" else "the sum for w₀", words, {"words": {"inputs": inputs.tolist()}}


def _seen(moments: Sequence[Moment], name: str) -> Iterator[tuple[str, Words, dict[str, Any]]]:
    for moment in moments:
        solver, design = moment.solver, moment.solver.design
        active, found = solver.state >> 1 == Kind.ACTIVE, {}
        if name == "accumulator" and moment.operation == "check":
            lost = solver.multipliers.astype(object) @ design.matrix.astype(object)
            found["a check's sum"] = solver.offsets.astype(object) * design.one - lost
        if name == "difference":
            found["a difference"] = solver.free - design.intervals[:, solver.state, np.arange(len(active))]
        if name == "value":
            found["a value"] = np.append(solver.free[~active], solver.values)
        if name == "multiplier":
            found["a multiplier"] = solver.free[active]
        yield from ((what, words, moment.example("")) for what, words in found.items())
