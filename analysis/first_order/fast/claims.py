"""What a fast design promises, and what each promise rests on."""

import numpy as np

from almforge.analysis.claims import with_sampled_claims, working_ranges
from almforge.analysis.first_order.fast.contraction import implied_error
from almforge.analysis.first_order.fast.word_lengths import Finished
from almforge.analysis.first_order.overshoot import structural_guarantees
from almforge.analysis.first_order.tables import table_error
from almforge.analysis.options import Guarantee, Outcome
from almforge.analysis.reference.check import Validation
from almforge.analysis.reference.feasibility import far_limits
from almforge.analysis.reference.sampling import Sampler
from almforge.analysis.reference.tuning_set import TuningSet
from almforge.golden.units import decode

_RUN_TIME_MATRICES = (
    "This core's exit test holds only for matrices like the sampled ones. With others, such as rows that are nearer "
    "parallel, it can mark a wrong answer solved. Name real instances as `examples`, or prefer --inner-loop newton."
)


def describe(finished: Finished, seen: Validation, tuning: TuningSet, sampler: Sampler) -> Outcome:
    goal, design, plan = tuning.goal, finished.core.design, finished.core.plan
    guarantees = structural_guarantees(goal.scaled.user, design)
    implied = implied_error(plan, goal)
    if implied is not None and implied <= 1:
        # The bound says nothing of the objective.
        whose = "returned variables' " * goal.holds_objective
        claim = f"The exit test implies this share of the {whose}tolerance, before rounding"
        assumes = "exact arithmetic, and inputs in range"
        if goal.screen:
            assumes += ", and that the screened constraints pass"
        if far_limits(goal.scaled.form, tuning.optima).any():
            # The search shows only that the core's own iterates cannot reach them.
            assumes += ", and that no optimum rests on a limit far beyond the sampled ones"
        guarantees.append(Guarantee(claim, implied, "proved", assumes))
    for name, span in plan.smooth.items():
        table = design.block(name).table
        assert table is not None
        step = float(np.ptp(finished.core.to_floats(name, np.array([[0], [1]]))[:, 0]))
        assumes = f"the stated curvature, and an argument between {span.low:.4g} and {span.high:.4g}"
        claim = f"The table of {span.curve.name} is within this of the derivative, at its argument as rounded"
        guarantees.append(Guarantee(claim, table_error(span, table, step), "proved", assumes))

    method = {
        "method": design.method,
        **plan.method,
        "iteration_limit": design.iteration_limit,
        "method_error_share": finished.method_error,
        "word_error_share": finished.word_error,
    }
    notes = [_RUN_TIME_MATRICES] if goal.scaled.user.entries else []
    if goal.screen:
        names = goal.screen.rows.names
        listed = "; ".join(names[:3]) + (f"; and {len(names) - 3} more" if len(names) > 3 else "")
        notes.append(
            f"Constraints that hardly any sampled optimum rests on are checked, not solved for: {listed}. An instance "
            "that needs one ends multiplier_limit. A slower core solves those too: ask for --all-rows, or "
            "all_rows=True."
        )
    words, largest = design.outputs, design.formats.operand.largest
    low, high = decode(design, np.outer([-largest, largest], np.ones(len(words), dtype=np.int64)))
    unbounded = [j for j, word in enumerate(words) if word.low is None or word.high is None]
    notes += working_ranges([word.name for word in words], low, high, unbounded)
    return with_sampled_claims(Outcome(design, tuple(guarantees), method, notes=tuple(notes)), seen, tuning, sampler)
