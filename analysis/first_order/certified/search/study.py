"""A problem, with all that can be known of it before an accuracy is asked."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from almforge.analysis.first_order.certified.proof.enclosure import Convexity, Enclosure, line
from almforge.analysis.first_order.certified.proof.premises import NoMultiplierBound, Premises, establish
from almforge.analysis.first_order.certified.search.fitting import Target
from almforge.analysis.first_order.certified.search.layouts import AdmmLayouts, AlmLayouts
from almforge.analysis.first_order.certified.search.slater import slater_points
from almforge.analysis.intervals import Unproved
from almforge.analysis.options import Options
from almforge.analysis.reference.draws import draw
from almforge.analysis.reference.optima import Optima, in_user_units, solve_scaled
from almforge.analysis.reference.scaling import Scaled
from almforge.analysis.reference.tolerance import NO_SURE_SCALE, has_sure_scale, make_goal
from almforge.problem.form import Floats, StandardForm

# The papers' allowance over the largest multiplier sampled.
SAMPLING_MARGIN = 1.2
_DRAWS = 400


class Study:
    """`optima` are of the scaled problem, and enter no proof. `family` gives the scale that a tolerance refers to."""

    def __init__(
        self, scaled: Scaled, optima: Optima, multiplier_bound: float | str | None, family: Optima | None = None
    ) -> None:
        self._family = optima if family is None else family
        self.problem, self._scaled, self._optima = Enclosure(scaled.user), scaled, optima
        # An assumed bound on the 2-norm of the hard rows' multipliers.
        self.stated: float | None = None
        if multiplier_bound is not None and self.problem.hard.any():
            self.stated = self._sampled_bound() if isinstance(multiplier_bound, str) else multiplier_bound

    def _sampled_bound(self) -> float:
        multipliers = in_user_units(self._scaled, self._optima).multipliers[:, np.flatnonzero(self.problem.hard)]
        return SAMPLING_MARGIN * float(np.linalg.norm(multipliers, axis=1).max())

    @cached_property
    def convexity(self) -> Convexity | None:
        problem, form = self.problem, self.problem.form
        if not form.curves or not np.isfinite([form.x_min.base, form.x_max.base]).all():
            return problem.convexity(None)
        return problem.convexity(line(form.x_min).over(problem.theta).hull(line(form.x_max).over(problem.theta)))

    @cached_property
    def premises(self) -> Premises:
        try:
            return establish(self.problem, self.stated, slater_points(self.problem.form))
        except NoMultiplierBound as error:
            raise Unproved(self._why_no_bound(error)) from error

    def target(self, options: Options) -> Target:
        allowed = make_goal(self._scaled, self._optima, options, self._family).outputs
        if options.accuracy is not None:
            return Target(options.accuracy, allowed, 0.95 * options.accuracy)
        if self.convexity is None:
            raise Unproved("the cost is not strongly convex, so a tolerance has no proof; ask for an `accuracy`")
        if not has_sure_scale(self.problem.form, self._family):
            raise Unproved(NO_SURE_SCALE)
        reach = self.convexity.reach(self.problem.form.outputs.matrix)
        return Target(None, allowed, 0.45 * float((allowed / reach).min()) ** 2)

    def admm_layouts(self, target: Target, *, warm: bool = False) -> AdmmLayouts:
        return AdmmLayouts(self.problem, self._scaled, self._optima, target.outputs, warm=warm)

    def alm_layouts(self, target: Target, *, warm: bool = False) -> AlmLayouts:
        scaled, optima = self._scaled, self._optima
        return AlmLayouts(self.problem, self.premises, scaled, optima, target.gap, target.outputs, warm=warm)

    def _why_no_bound(self, error: NoMultiplierBound) -> str:
        form = self.problem.form
        thetas = draw(replace(form, inputs=replace(form.inputs, examples=None)), _DRAWS if form.inputs.names else 1)
        infeasible = thetas[~solve_scaled(self._scaled.form, thetas).feasible]
        reason = f"Clarabel finds {_shown(form, infeasible[0])} infeasible" if len(infeasible) else str(error)
        soften = "set `soft`, " if form.plant else ""
        return (
            f"the multipliers have no proved bound over the ranges: {reason}. Narrow the ranges, {soften}"
            'or set `multiplier_bound` to a number or to "sampled", which the guarantees then assume'
        )


def _shown(form: StandardForm, theta: Floats, most: int = 12) -> str:
    values = [f"{name} = {value:.6g}" for name, value in zip(form.inputs.names, theta, strict=True)]
    return ", ".join(values[:most]) + (f" and {len(values) - most} more" if len(values) > most else "")
