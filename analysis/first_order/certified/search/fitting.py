"""One layout at one pair of word lengths: the loosest thresholds and the fewest iterations that its proof allows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from almforge.analysis.first_order.certified.proof.contraction import Thresholds
from almforge.analysis.first_order.certified.proof.enclosure import Enclosure
from almforge.analysis.first_order.certified.proof.outer import Alm
from almforge.analysis.first_order.certified.proof.premises import Premises
from almforge.analysis.first_order.certified.proof.prove import Proof, Prover, conclude, make_prover
from almforge.analysis.first_order.certified.proof.reading import Reading
from almforge.analysis.first_order.certified.proof.results import EXIT_THRESHOLD, Bounds
from almforge.analysis.first_order.certified.search.layouts import Layout
from almforge.analysis.first_order.quantise import Quantiser
from almforge.analysis.first_order.ranges import with_proved_formats
from almforge.analysis.intervals import Unproved, require
from almforge.analysis.words import TooShort
from almforge.golden.first_order.design import FirstOrderDesign
from almforge.problem.form import Floats

# With an iteration's cycles, a count must fit the model's 64 bits.
_MOST_ITERATIONS = 2**48
# The final proof works in a box that differs in its last bits, and must not fail by them.
_FULL = 0.999
_BISECTIONS = 7


@dataclass(frozen=True, eq=False)
class Target:
    """In the user's units: the papers' ε, or else the error allowed in each output."""

    accuracy: float | None
    outputs: Floats
    # About the gap that meets it. It only guides the search.
    gap: float

    def share(self, bounds: Bounds) -> float:
        if self.accuracy is not None:
            return max(bounds.objective, bounds.violation) / self.accuracy
        return float((bounds.outputs / self.outputs).max())


class OverBudget(Unproved):
    """The proof goes through, but for a larger error than was asked."""

    def __init__(self, share: float, bounds: Bounds) -> None:
        self.share = share
        cause = max(bounds.terms, key=bounds.terms.__getitem__)
        if cause == EXIT_THRESHOLD:
            cause += ", which rounding keeps from going lower"
        super().__init__(f"the least error proved is {share:.3g} times that asked, most of it from {cause}")


@dataclass(frozen=True, eq=False)
class Fit:
    layout: Layout
    design: FirstOrderDesign
    reading: Reading
    proof: Proof


def fit(problem: Enclosure, layout: Layout, target: Target, coefficient_bits: int, operand_bits: int) -> Fit:
    """Raises Unproved. Where the multipliers' bound is only assumed, one that ends on its box is reported."""
    try:
        quantiser = Quantiser(layout.plan, layout.spans, coefficient_bits, operand_bits, layout.table_errors)
        design = quantiser.design()
    except TooShort as error:
        raise Unproved(str(error)) from error
    assumed = isinstance(layout.premises, Premises) and layout.premises.assumed
    blocks = list(design.blocks)
    for index, block in enumerate(blocks):
        if block.hard is not None:
            blocks[index] = replace(block, hard=problem.hard[problem.limited] if assumed else block.hard & False)
    design, reading = replace(design, blocks=tuple(blocks)), layout.read(quantiser.operands, operand_bits)
    prover, objective = make_prover(problem, layout.premises, design, reading), target.accuracy is not None

    if isinstance(prover, Alm):
        design, thresholds = _outer_loop(prover, design, layout, target)
    else:
        level = _loosest(prover, target, lambda thresholds: prover.bounds(thresholds, objective=objective))
        thresholds = prover.thresholds(level)
        design = replace(design, iteration_limit=prover.iterations(thresholds))
    require(design.iteration_limit < _MOST_ITERATIONS, "the proved iteration count is past 2⁴⁸")
    design = replace(
        design, blocks=tuple(replace(block, threshold=thresholds.get(block.name)) for block in design.blocks)
    )
    proof = conclude(prover, design, objective=objective)
    if not target.share(proof.bounds) <= 1:
        raise OverBudget(target.share(proof.bounds), proof.bounds)
    return Fit(layout, with_proved_formats(design), reading, proof)


def _outer_loop(
    prover: Alm, design: FirstOrderDesign, layout: Layout, target: Target
) -> tuple[FirstOrderDesign, Thresholds]:
    objective, rounds = target.accuracy is not None, layout.rounds or prover.rounds_for(0.1 * target.gap)
    average_error, rows = prover.average_error(rounds), prover.row_thresholds((layout.outer_share - 0.1) * target.gap)

    def bounds(inner: Thresholds) -> Bounds:
        at_limit = prover.at_limit(inner, rounds, average_error, objective=objective)
        return prover.at_exit({**inner, **rows}, objective=objective).either(at_limit)

    thresholds = prover.thresholds(_loosest(prover, target, bounds))
    inner = prover.iterations(thresholds) + 1
    limits = replace(design, inner_limit=inner, inner_shift=0, outer_limit=rounds, iteration_limit=rounds * inner)
    return limits, thresholds | rows


def _loosest(prover: Prover, target: Target, bounds: Callable[[Thresholds], Bounds]) -> float:
    """The highest level of the thresholds that meets the target. None lower than `least_level` is sure to pass."""

    def meets(level: float) -> bool:
        try:
            return target.share(bounds(prover.thresholds(level))) <= _FULL
        except Unproved:
            return False

    low = prover.least_level
    tightest = bounds(prover.thresholds(low))
    if not target.share(tightest) <= _FULL:
        raise OverBudget(target.share(tightest), tightest)
    high = 16 * low
    while meets(high) and np.log2(high / prover.least_level) < 64:
        low, high = high, 16 * high
    for _ in range(_BISECTIONS):
        middle = sqrt(low * high)
        low, high = (middle, high) if meets(middle) else (low, middle)
    return low
