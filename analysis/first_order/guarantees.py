"""What a fast design promises, and what each promise rests on."""

import numpy as np

from almforge.analysis.first_order.fast.contraction import implied_error
from almforge.analysis.first_order.fast.word_lengths import Finished
from almforge.analysis.first_order.overshoot import bounds_guarantee
from almforge.analysis.first_order.tables import table_error
from almforge.analysis.options import Guarantee, Outcome
from almforge.analysis.reference.check import Check
from almforge.analysis.reference.sampling import Sampler
from almforge.analysis.reference.tuning_set import TuningSet
from almforge.golden.first_order.design import FirstOrderDesign
from almforge.golden.first_order.schedule import timing
from almforge.golden.units import decode
from almforge.problem.form import StandardForm


def structural_guarantees(form: StandardForm, design: FirstOrderDesign) -> list[Guarantee]:
    """Those that hold whatever the status."""
    clock = timing(design)
    cycles = max(int(clock.cycles(design.iteration_limit, warm=warm)) for warm in {False, bool(design.warm_start)})
    return [
        Guarantee(
            "No signal overflows; the bound is the accumulator's bits",
            design.formats.accumulator.bits,
            "proved",
            "nothing: it holds for every input word",
        ),
        Guarantee("Every solve ends within this many cycles", cycles, "proved", "no stalls on the two streams"),
        bounds_guarantee(form, design),
    ]


def describe(finished: Finished, check: Check, task: TuningSet, sampler: Sampler) -> Outcome:
    goal, design, plan = task.goal, finished.core.design, finished.core.plan
    single = "this problem's one instance, against Clarabel"
    sample = (
        single
        if sampler.single
        else (
            f"inputs like the {check.instances} fresh or deliberately hard instances checked against Clarabel; "
            f"the worst used {check.worst_error:.0%} of the bound"
        )
    )
    guarantees = structural_guarantees(goal.scaled.user, design)
    guarantees.append(Guarantee(*_accuracy_claim(task), "sampled", sample))
    implied = implied_error(plan, goal)
    if implied is not None and implied <= 1:
        claim = "The exit test implies this share of the tolerance, before rounding"
        assumes = "exact arithmetic, and inputs in range" + ", and that the watched rows pass" * bool(goal.screen)
        guarantees.append(Guarantee(claim, implied, "proved", assumes))
    draws = single if sampler.single else f"inputs like {len(check.iterations)} fresh feasible draws"
    guarantees.append(Guarantee("This share of feasible instances ends solved", check.solved_share, "sampled", draws))
    for name, span in plan.smooth.items():
        table = design.block(name).table
        assert table is not None
        step = float(np.ptp(finished.core.to_floats(name, np.array([[0], [1]]))[:, 0]))
        assumes = f"the stated curvature, and an argument between {span.low:.4g} and {span.high:.4g}"
        claim = f"The table of {span.curve.name} is within this of the derivative, at its argument as rounded"
        guarantees.append(Guarantee(claim, table_error(span, table, step), "proved", assumes))

    method = plan.method | {
        "iteration_limit": design.iteration_limit,
        "iterations_median": float(np.median(check.iterations)),
        "iterations_99th_percentile": float(np.quantile(check.iterations, 0.99, method="higher")),
        "method_error_share": finished.method_error,
        "word_error_share": finished.word_error,
        "infeasible_share": sampler.infeasible_share,
    }
    by_variable = goal.accuracy is None and bool(task.optima.unique.all())
    allowed = tuple(goal.outputs.tolist()) if by_variable else ()
    return Outcome(design, tuple(guarantees), method, allowed, tuple(_notes(design, check, task, sampler)))


def _accuracy_claim(task: TuningSet) -> tuple[str, float]:
    goal = task.goal
    if goal.accuracy is not None:
        return "A solved result's objective error, and the 2-norm of its violations, are within this", goal.accuracy
    if task.optima.unique.all():
        return "Each variable of a solved result is within this share of its scale from the optimum", goal.tolerance
    return "The optimum is not unique; a solved result's objective and rows are within this tolerance", goal.tolerance


def _notes(design: FirstOrderDesign, check: Check, task: TuningSet, sampler: Sampler) -> list[str]:
    form, notes = task.goal.scaled.user, []
    if sampler.infeasible_share > 0:
        what = "the files" if form.inputs.examples is not None else "the range"
        advice = " Set `soft` to let state and output bounds give way." if form.plant else ""
        notes.append(f"About {sampler.infeasible_share:.1%} of {what} is infeasible, and will not end solved.{advice}")
    if screen := task.goal.screen:
        names = screen.rows.names
        listed = "; ".join(names[:3]) + (f"; and {len(names) - 3} more" if len(names) > 3 else "")
        notes.append(
            f"Rows that hardly any sampled optimum rests on are checked, not solved for: {listed}. An instance that "
            "needs one ends multiplier_limit. A slower core solves those too: ask for --all-rows, or all_rows=True."
        )
    if check.solved_share < 0.99:
        notes.append(f"Only {check.solved_share:.1%} of the feasible draws ended solved within the iteration limit.")
    largest = design.formats.operand.largest
    low, high = decode(design, np.outer([-largest, largest], np.ones(len(design.outputs), dtype=np.int64)))
    ranges = [
        f"{word.name} in [{low[j]:.4g}, {high[j]:.4g}]"
        for j, word in enumerate(design.outputs)
        if word.low is None or word.high is None
    ]
    if ranges:
        more = f", and {len(ranges) - 4} more in design.json" if len(ranges) > 4 else ""
        notes.append(f"Working ranges of unbounded variables: {', '.join(ranges[:4])}{more}.")
    return notes
