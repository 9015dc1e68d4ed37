"""Exit thresholds that are derived, not sampled: for a strictly convex cost with nothing but bounds on x."""


from almforge.analysis.goal import Goal
from almforge.analysis.plan import Plan
from almforge.problem.form import Floats


def derived_thresholds(plan: Plan, goal: Goal) -> tuple[dict[str, Floats], float] | None:
    return None
