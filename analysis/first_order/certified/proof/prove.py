"""The whole proof, as a function of the user's problem and the integer design."""

from collections.abc import Iterable
from dataclasses import astuple, dataclass

import numpy as np

from almforge.analysis.first_order.blocks import VARIABLES
from almforge.analysis.first_order.certified.proof.contraction import Contraction, FixedPoint
from almforge.analysis.first_order.certified.proof.enclosure import Enclosure
from almforge.analysis.first_order.certified.proof.outer import Alm, Descent
from almforge.analysis.first_order.certified.proof.premises import Policy, Premises, boxed, establish
from almforge.analysis.first_order.certified.proof.reading import Reader, Reading
from almforge.analysis.first_order.certified.proof.results import Bounds
from almforge.analysis.first_order.ranges import proved_formats
from almforge.analysis.intervals import require
from almforge.golden.first_order.design import FirstOrderDesign
from almforge.problem.form import Floats, StandardForm

Prover = Contraction | Descent


@dataclass(frozen=True, eq=False)
class Proof:
    """Every instance in range ends by the design's own tests within `iterations`, and its result is within `bounds`."""

    iterations: int
    bounds: Bounds
    # For each element of the iterate, in the user's units, the most by which one step differs from the exact one.
    step_error: Floats
    # K_in. The design's outer_limit is K_out.
    inner_iterations: int
    # Λ for each row, where the method needs it.
    multipliers: Floats | None = None


def prove(
    form: StandardForm,
    design: FirstOrderDesign,
    reading: Reading,
    policies: Iterable[Policy],
    *,
    stated: float | None = None,
    objective: bool = True,
) -> Proof:
    """Raises Unproved, saying which step fails.

    `policies` are offered as Slater points, and are checked like `reading`. `stated` is an assumed bound on the 2-norm
    of the hard rows' multipliers. Without `objective`, only the distance from the optimum is bounded.
    """
    needed = zip(astuple(proved_formats(design)), astuple(design.formats), strict=True)
    require(all(need[0] <= have[0] for need, have in needed), "a signal may overflow its format")
    largest = design.formats.coefficient.largest
    matrices = [matrix for phase in design.phases() for matrix in phase.matrices.values()]
    entries = [max(-word.low, word.high) for word in design.inputs if word.target]
    require(
        all(np.all(np.abs(part) <= largest) for part in [*matrices, np.array(entries)]),
        "a coefficient is past its format",
    )

    flagged = any(np.any(block.hard) for block in design.blocks if block.hard is not None)
    require(stated is not None or not flagged, "a solve may end as multiplier_limit")

    problem = Enclosure(form)
    premises = FixedPoint(problem, reading.metric) if reading.method == "admm" else establish(problem, stated, policies)
    prover = make_prover(problem, premises, design, reading)
    if stated is not None and isinstance(prover, Alm) and problem.hard.any():
        require(prover.flagged, "an infeasible instance may end solved")
    return conclude(prover, design, objective=objective)


def make_prover(
    problem: Enclosure, premises: Premises | FixedPoint, design: FirstOrderDesign, reading: Reading
) -> Prover:
    """Reads all of a design but its thresholds and its iteration limits."""
    reader = Reader(problem, design, reading)
    if isinstance(premises, FixedPoint):
        return Contraction(premises, reader)
    lower, upper = (end.over(problem.theta) for end in reader.limits(VARIABLES))
    problem = Enclosure(boxed(problem.form, premises.optimum, (lower.low, upper.high)))
    reader = Reader(problem, design, reading)
    return Descent(reader, reading) if reading.method == "pgm" else Alm(reader, reading, premises.multipliers)


def conclude(prover: Prover, design: FirstOrderDesign, *, objective: bool) -> Proof:
    thresholds = {block.name: block.threshold for block in design.blocks if block.threshold is not None}
    tested = prover.thresholds(0.0) | (prover.row_thresholds(0.0) if isinstance(prover, Alm) else {})
    require(thresholds.keys() == tested.keys(), "the exit test is not that of the method named")
    inner = prover.iterations(thresholds)
    if isinstance(prover, Alm):
        rounds = design.outer_limit or 0
        require(
            rounds > 0 and design.inner_shift == 0 and design.inner_limit > inner, "the inner loop may be cut short"
        )
        at_limit = prover.at_limit(thresholds, rounds, prover.average_error(rounds), objective=objective)
        bounds = prover.at_exit(thresholds, objective=objective).either(at_limit)
        proof = Proof(rounds * (inner + 1), bounds, prover.step_error, inner, prover.multipliers)
    else:
        require(design.outer_limit is None, "the exit test is not that of the method named")
        proof = Proof(inner, prover.bounds(thresholds, objective=objective), prover.step_error, inner)
    require(design.iteration_limit >= proof.iterations, "the iteration limit may come before the exit test passes")
    return proof
