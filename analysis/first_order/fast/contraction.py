"""Exit thresholds that are derived, not sampled: for a strictly convex quadratic with nothing but bounds on x.

An iterate gives a point p in the box that is optimal for a gradient off by δ, which is linear in the residuals. In a
box the two optimality conditions can be added for each variable alone: eⱼ(Pe + δ)ⱼ ≤ 0 for e = p − x*, whatever the
active sets. With any positive weights W these sum to eᵀHe ≤ −eᵀWδ, where H = ½(WP + PW). If H is definite, e lies in an
ellipsoid, and

    |oᵀe| ≤ ½|oᵀH⁻¹Wδ| + ½‖o‖‖Wδ‖,   both norms in the metric of H⁻¹.
"""

import numpy as np

from almforge.analysis.first_order.blocks import ROWS, VARIABLES
from almforge.analysis.first_order.plan import Plan
from almforge.analysis.reference.optima import is_definite, is_strictly_convex
from almforge.analysis.reference.tolerance import Goal
from almforge.problem.form import Floats

# Beyond this, float64 could spoil the bound by more than the margin that it is given.
_WORST_CONDITION = 1e7
# Besides equal weights, an output tries each of these plus the variable's correlation with it. With less, H is seldom
# definite. That takes n³ for each output, up to this much in all.
_LEAST_WEIGHTS, _WEIGHTING_WORK = (1.0, 0.5), 1e8


def implied_error(plan: Plan, goal: Goal) -> float | None:
    """The share of the tolerance that the plan's exit test implies in exact arithmetic, where that can be derived."""
    form = plan.form
    if len(form.rows.A) or goal.accuracy is not None or not is_strictly_convex(form):
        return None
    if not is_definite(form.P, _WORST_CONDITION):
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
    changes, inverse = gradient * levels, np.linalg.inv(form.P)
    errors = direct + _through_optimum(form.P, np.ones(len(form.P)), outputs, changes)
    for k in np.argsort(-errors, kind="stable")[: int(_WEIGHTING_WORK / max(len(form.P), 50) ** 3)]:
        correlations = np.abs(inverse @ outputs[k]) / np.sqrt(inverse.diagonal())
        for least in _LEAST_WEIGHTS:
            weights = least + correlations / (correlations.max() or 1.0)
            errors[k] = min(errors[k], direct[k] + _through_optimum(form.P, weights, outputs[[k]], changes)[0])
    # The last factor covers this function's own rounding.
    return float(errors.max()) * (1 + 1e-4)


def _through_optimum(P: Floats, weights: Floats, outputs: Floats, changes: Floats) -> Floats:
    """The bound on each |oᵀe|, for δ = changes × r and |r| ≤ 1."""
    H, weighted = P * (weights + weights[:, None]) / 2, weights[:, None] * changes
    if not is_definite(H, _WORST_CONDITION):
        return np.full(len(outputs), np.inf)
    inverse = np.linalg.inv(H)
    reach = np.sqrt((outputs @ inverse * outputs).sum(axis=1))
    centre = np.abs(outputs @ inverse @ weighted).sum(axis=1)
    return np.asarray(centre + reach * _largest_norm(weighted.T @ inverse @ weighted)) / 2


def _largest_norm(gram: Floats) -> float:
    """A bound on √(rᵀ gram r) over |r| ≤ 1."""
    return float(np.sqrt(min(np.abs(gram).sum(), len(gram) * np.linalg.eigvalsh(gram)[-1])))
