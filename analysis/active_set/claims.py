"""What an active-set design promises, and the proofs that are read off the design as stored."""

from dataclasses import replace

import numpy as np

from almforge.analysis.active_set.candidate import Candidate
from almforge.analysis.active_set.exact import ExactDual
from almforge.analysis.active_set.proof import Errors, Nearby, nearby, prove
from almforge.analysis.claims import DISTANCE, TOLERANCE, structural_claims, with_sampled_claims, working_ranges
from almforge.analysis.intervals import Unproved, require, up
from almforge.analysis.options import Guarantee, NoDesign, Outcome
from almforge.analysis.overshoot import Limit, computed_limit, constant_limit, overshoot_guarantee
from almforge.analysis.reference.check import Validation
from almforge.analysis.reference.sampling import Sampler
from almforge.analysis.reference.tuning_set import TuningSet
from almforge.golden.active_set.design import ActiveSetDesign
from almforge.golden.formats import Format, Words
from almforge.golden.units import decode
from almforge.problem.form import StandardForm

SHIFT = (
    "A solved result is the exact optimum for limits that are each moved by at most this, "
    "in the units of their row, or of its variable if it has only one"
)


def describe(core: Candidate, seen: Validation, tuning: TuningSet, sampler: Sampler) -> Outcome:
    design = core.design
    bits, bounds = design.named_formats["accumulator"].bits, bounds_guarantee(tuning.goal.scaled.user, design)
    method: dict[str, str | int | float] = {
        "coordinates": "dual",
        "rows": len(design.rows),
        "working_rows": design.working_rows,
        "lanes": design.lanes,
        "stored_starts": len(design.starts),
        "history": design.history,
        "iteration_limit": design.iteration_limit,
    }
    if design.warm:
        method["warm_start"] = "the last multipliers" if design.warm == "multipliers" else "as cold, which is faster"
    largest = Format(design.port_bits, 0).largest
    low, high = decode(design, np.outer([-largest, largest], np.ones(len(design.outputs), dtype=np.int64)))
    unbounded = (j for j, word in enumerate(design.outputs) if word.low is None or word.high is None)
    notes = working_ranges([word.name for word in design.outputs], low, high, unbounded)
    claims = structural_claims(bits, design.worst_case_cycles, bounds) + _proved_claims(core, tuning)
    outcome = Outcome(design, tuple(claims), method, notes=tuple(notes))
    return replace(with_sampled_claims(outcome, seen, tuning, sampler), reading=core.reading.to_json())


def _proved_claims(core: Candidate, tuning: TuningSet) -> list[Guarantee]:
    """What the check proves of a solved result. A fast design does without where that proof fails."""
    form, design, reading, goal = tuning.goal.scaled.user, core.design, core.reading, tuning.goal
    try:
        require_no_overflow(design)
        if tuning.options.mode == "fast":
            errors = Errors(ExactDual(form, reading.members, reading.eliminates), design, reading)
            return [shift_guarantee(form, nearby(errors, design))]
        proof = prove(form, design, reading)
        share = up(float((proof.outputs / goal.outputs).max()))
        require(share <= 1, "its bound is above the error asked")
    except (Unproved, ValueError) as error:
        if tuning.options.mode == "fast":
            return []
        raise NoDesign(f"the design found fails its proof: {error}") from error
    bounds = {TOLERANCE: share * goal.tolerance, DISTANCE: float(proof.outputs.max())}
    return [
        shift_guarantee(form, proof.nearby),
        *(Guarantee(claim, bound, "proved", assumptions(form)) for claim, bound in bounds.items()),
    ]


def assumptions(form: StandardForm) -> str:
    return "inputs in range" + ", and the problem as sampled and condensed in float64" * bool(form.plant)


def shift_guarantee(form: StandardForm, near: Nearby) -> Guarantee:
    assumes = assumptions(form) + ", and that limits which others imply are left out" * (not near.complete)
    if near.shifts.any():
        assumes += f". That figure is for {near.names[near.shifts.argmax()]}, and no other moves more"
    rounded = f"; the result is then rounded by at most {1.05 * near.rounding.max():.2g}"
    rounded += ", and clamped to its bounds and rate limits as the core has them"
    return Guarantee(SHIFT, float(near.shifts.max()), "proved", assumes + rounded)


def bounds_guarantee(form: StandardForm, design: ActiveSetDesign) -> Guarantee:
    """The constant bounds are applied last, so run-time limits matter here only where they are the user's bounds."""
    outputs = form.outputs
    lower, upper = (constant_limit(form, design, words) for words in design.output_bounds)
    if not (outputs.lower.gain.any() or outputs.upper.gain.any()) or not design.has_moving_limits:
        return overshoot_guarantee(form, design, lower, upper, constant=True)

    def moving(side: int) -> Limit:
        *gains, bias = design.offsets[:, len(design.rows) + side :: 3]
        return computed_limit(form, design, np.transpose(gains) / design.one, bias)

    return overshoot_guarantee(form, design, moving(0), moving(1), constant=False, ends=design.output_bounds)


def coefficients(design: ActiveSetDesign) -> list[Words]:
    return [
        design.offsets,
        design.matrix,
        design.relaxed_diagonal,
        *(part for start in design.starts for part in vars(start).values()),
    ]


def largest_offset(design: ActiveSetDesign) -> tuple[int, Words]:
    """The sum for w₀ that is furthest from 0, before it is rounded, and the input words that give it."""
    low, high = np.array([*((word.low, word.high) for word in design.inputs), (design.one, design.one)]).T
    columns = np.tile(design.offsets.T, (2, 1))
    corners = low + (high - low) * np.vstack([design.offsets.T > 0, design.offsets.T < 0])
    sums = (corners.astype(object) * columns.astype(object)).sum(axis=1)
    worst = int(np.abs(sums).argmax())
    return sums[worst], corners[worst, :-1]


def require_no_overflow(design: ActiveSetDesign) -> None:
    """Every result saturates, and `sum_bits` holds any sum of words. So it is enough that the constants are words.

    Saturation is harmless in a step, and shows in a check, but for that of w₀: that must never happen.
    """
    word, rows = design.word, design.rows
    for words in (*coefficients(design), rows.lower, rows.upper, rows.least, rows.most):
        word.check("a constant", np.abs(words))
    port = Format(design.port_bits, 0)
    port.check("an input word", np.array([(one.low - 1, one.high + 1) for one in design.inputs]))
    port.check("an output's bound", np.abs(design.output_bounds))
    if abs(largest_offset(design)[0]) >> word.fraction >= word.largest:
        raise ValueError("design.offsets", f"can take a value past the word's {word.bits} bits")
    if design.has_moving_limits and np.delete(design.matrix[:, len(rows) :], np.s_[2::3], axis=1).any():
        raise ValueError("design.matrix", "lets a multiplier move an output's bound")
