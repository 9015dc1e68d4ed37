"""Exit thresholds that are derived, not sampled: for a strictly convex quadratic with nothing but bounds on x.

An iterate gives a point p in the box that is optimal for a gradient off by δ, which is linear in the residuals. Adding
the two optimality conditions gives eᵀPe ≤ −δᵀe for e = p − x*, whatever the active sets. So e lies in an ellipsoid, and

    |oᵀe| ≤ ½|oᵀP⁻¹δ| + ½‖o‖‖δ‖,   both norms in the metric of P⁻¹.
"""

import numpy as np

from almforge.analysis.first_order.blocks import ROWS, VARIABLES
from almforge.analysis.first_order.plan import Plan
from almforge.analysis.reference.optima import is_strictly_convex
from almforge.analysis.reference.tolerance import Goal
from almforge.problem.form import Floats

# Beyond this, float64 could spoil the bound by more than the margin that it is given.
_WORST_CONDITION = 1e7


def implied_error(plan: Plan, goal: Goal) -> float | None:
    """The share of the tolerance that the plan's exit test implies in exact arithmetic, where that can be derived."""
    form = plan.form
    if len(form.rows.A) or goal.accuracy is not None or not is_strictly_convex(form):
        return None
    diagonal = np.sqrt(np.diag(form.P))
    if np.linalg.cond(form.P / diagonal / diagonal[:, None]) > _WORST_CONDITION:
        return None
    outputs = goal.held()
    if ROWS in plan.effects:
        # p is x less its gap to the slacks. The outputs are read one step on, and |s⁺ − s| ≤ |v⁺ − v|.
        effect, levels = plan.effects[ROWS], plan.thresholds[ROWS]
        gradient = effect.gradient + form.P @ effect.limits
        direct = (np.abs(outputs @ effect.limits) + np.abs(outputs @ plan.x.matrices[ROWS])) @ levels
    elif not plan.float_design.block(VARIABLES).momentum:
        gradient, levels, direct = plan.effects[VARIABLES].gradient, plan.thresholds[VARIABLES], np.zeros(len(outputs))
    else:
        return None
    inverse = np.linalg.inv(form.P)
    changes = gradient * levels
    reach = np.sqrt(np.einsum("ij,jk,ik->i", outputs, inverse, outputs))
    through_optimum = np.abs(outputs @ inverse @ changes).sum(axis=1) + reach * _largest_norm(
        changes.T @ inverse @ changes
    )
    # The last factor covers this function's own rounding.
    return float((direct + through_optimum / 2).max()) * (1 + 1e-4)


def _largest_norm(gram: Floats) -> float:
    """A bound on √(rᵀ gram r) over |r| ≤ 1."""
    return float(np.sqrt(min(np.abs(gram).sum(), len(gram) * np.linalg.eigvalsh(gram)[-1])))
