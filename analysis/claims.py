"""The texts of what a design promises, and the claims and notes that all sampled designs share."""

from collections.abc import Iterable, Sequence

import numpy as np

from almforge.analysis.options import Guarantee, Outcome
from almforge.analysis.reference.check import Validation
from almforge.analysis.reference.sampling import Sampler
from almforge.analysis.reference.tuning_set import TuningSet
from almforge.problem.form import Floats

ALWAYS = "nothing: it holds for every input word"
BOUNDS = "Output words pass their bounds by at most this, whatever the status"
CYCLES = "Every solve ends within this many cycles"
SOLVED_SHARE = "This share of feasible instances ends solved"
TOLERANCE = "Each variable of a solved result is within this share of its scale from the optimum"
DISTANCE = "No variable of a solved result is further than this from the optimum, in its own units"
OBJECTIVE = "A solved result's objective is within this of the optimum"
VIOLATION = "The 2-norm of a solved result's violations is within this"
_SOFT_ADVICE = (
    " Set `soft` to a weight, to let state and output bounds give way. That can take longer words and more cycles."
)


def structural_claims(accumulator_bits: int, cycles: int, bounds: Guarantee) -> list[Guarantee]:
    """Those that hold whatever the status."""
    return [
        Guarantee("No signal overflows; the bound is the accumulator's bits", accumulator_bits, "proved", ALWAYS),
        Guarantee(CYCLES, cycles, "proved", "no stalls on the two streams"),
        bounds,
    ]


def with_sampled_claims(outcome: Outcome, seen: Validation, tuning: TuningSet, sampler: Sampler) -> Outcome:
    """Adds what the check showed to a design's own claims, settings and notes."""
    goal, form = tuning.goal, tuning.goal.scaled.user
    checked = draws = "this problem's one instance, against Clarabel"
    if not sampler.single:
        draws = f"inputs like {len(seen.iterations)} fresh feasible draws{' between the examples' * form.inputs.named}"
        checked = (
            f"inputs like the {seen.instances} fresh or deliberately hard instances checked against Clarabel; "
            f"the worst used {f'{seen.worst_error:.0%}' if seen.worst_error >= 0.01 else 'under 1%'} of the bound"
        )
    guarantees = (
        *([Guarantee(*_accuracy_claim(tuning), "sampled", checked)] if tuning.options.mode == "fast" else []),
        Guarantee(SOLVED_SHARE, seen.solved_share, "sampled", draws),
    )
    method = outcome.method | {
        "iterations_median": float(np.median(seen.iterations)),
        "iterations_99th_percentile": float(np.quantile(seen.iterations, 0.99, method="higher")),
        "infeasible_share": sampler.infeasible_share,
    }
    notes = []
    if sampler.infeasible_share > 0:
        what = "the examples" if form.inputs.named else "the files" if form.inputs.from_files else "the range"
        advice = _SOFT_ADVICE if form.plant else ""
        notes.append(f"About {sampler.infeasible_share:.1%} of {what} is infeasible, and will not end solved.{advice}")
    if seen.solved_share < 0.99:
        notes.append(f"Only {seen.solved_share:.1%} of the feasible draws ended solved within the iteration limit.")
    allowed = tuple(goal.outputs.tolist()) if goal.accuracy is None and tuning.optima.unique.all() else ()
    return Outcome(outcome.design, outcome.guarantees + guarantees, method, allowed, (*notes, *outcome.notes))


def working_ranges(
    names: Sequence[str], low: Floats, high: Floats, unbounded: Iterable[int], aside: str = ""
) -> list[str]:
    """A note on what the words of the unbounded variables hold, if there are any."""
    ranges = [f"{names[j]} in [{low[j]:.4g}, {high[j]:.4g}]" for j in unbounded]
    more = f", and {len(ranges) - 4} more in design.json" if len(ranges) > 4 else ""
    return [f"Working ranges of unbounded variables{aside}: {', '.join(ranges[:4])}{more}."] if ranges else []


def _accuracy_claim(tuning: TuningSet) -> tuple[str, float]:
    goal = tuning.goal
    if goal.accuracy is not None:
        return "A solved result's objective error, and the 2-norm of its violations, are within this", goal.accuracy
    if tuning.optima.unique.all():
        return TOLERANCE, goal.tolerance
    return "The optimum is not unique; a solved result's objective and rows are within this tolerance", goal.tolerance
