"""What `solved` must mean for one problem, and how far a result is from that."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from almforge.analysis.options import DEFAULT_TOLERANCE, Options
from almforge.analysis.reference.optima import Optima, curve_slopes, is_strictly_convex, quadratic_cost
from almforge.analysis.reference.scaling import Scaled, limit_size, matrix_limits
from almforge.problem.form import Affine, Floats, Rows, StandardForm
from almforge.problem.reduction import RESIDUE

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# In the scaled problem, an x below this is rounding.
_NEGLIGIBLE = 1e-8
# Below this an optimum is the reference solver's noise.
_ZERO = 1e-6
NO_SURE_SCALE = "every optimum sampled is zero, so a tolerance has no sure scale; ask for an `accuracy`"


@dataclass(frozen=True, eq=False)
class Screen:
    """Rows that the loop leaves out. Each is checked this far inside its limits, so its value must be that accurate."""

    rows: Rows
    margins: Floats


@dataclass(frozen=True, eq=False)
class Goal:
    """Allowed errors. Those of the outputs are in the user's units; the others are in the scaled problem's."""

    scaled: Scaled
    tolerance: float
    # In place of the tolerance: the papers' ε, in the user's units.
    accuracy: float | None
    outputs: Floats
    violations: Floats
    # Whether the objective and the violations are held too, and not only the outputs of a unique optimum.
    holds_objective: bool
    # What the tolerance would allow in each variable, if it were returned.
    variables: Floats
    screen: Screen | None = None

    @property
    def needs_x(self) -> bool:
        return self.holds_objective or self.screen is not None

    @cached_property
    def _written(self) -> StandardForm:
        return self.scaled.user.as_written()

    @cached_property
    def _from_outputs(self) -> Floats:
        return _right_inverse(self._written.outputs.matrix)

    @cached_property
    def _written_violations(self) -> Floats:
        """What each written row may be broken by, in the user's units."""
        form, record = self._written, self.scaled.user.written
        if self.accuracy is not None:
            return np.full(len(form.rows.A), self.accuracy)
        variables = self.variables * self.scaled.variables
        if record is not None:
            own, variables = variables, np.abs(self._from_outputs) @ self.outputs
            variables[record.kept] = own[: len(record.kept)]
        middle, radius = matrix_limits(form)[1]
        allowed, sizes = (np.abs(middle) + radius) @ variables, limit_size(form)
        # A row that no variable moves is scaled by its limits, unless those are only rounding.
        return np.where(allowed > 0, allowed, self.tolerance / 10 * np.where(sizes > RESIDUE, sizes, 1.0))

    def _written_point(self, x: Floats, optima: Optima) -> Floats:
        return self.scaled.user.written_point(x * self.scaled.variables, optima.theta)

    def _least_costs(self, optima: Optima) -> Floats:
        """f* in the user's units, without the smooth terms. Presolve drops the terms that only θ moves."""
        form, user = self._written, self.scaled.user
        terms = [np.isfinite(one.rows.weight).sum() for one in (form, user)]
        if form.variable_names == user.variable_names and terms[0] == terms[1]:
            return optima.objective / self.scaled.cost
        points = self._written_point(optima.x, optima)
        return np.array([quadratic_cost(form, theta, x) for theta, x in zip(optima.theta, points, strict=True)])

    def held(self) -> Floats:
        """The linear functions of x that must be accurate, each divided by the error allowed in it."""
        outputs = (self.scaled.form.outputs.matrix / self.outputs[:, None])[: None if self.accuracy is None else 0]
        return (
            outputs if self.screen is None else np.vstack([outputs, self.screen.rows.A / self.screen.margins[:, None]])
        )

    def row_errors(self) -> Floats:
        """For each of `all_rows`: about what errors of the allowed size in all variables would put into its value."""
        errors = np.append(np.linalg.norm(self.scaled.form.rows.A * self.variables, axis=1), self.variables)
        # A row that no variable moves is scaled by its limits.
        return np.where(errors > 0, errors, self.tolerance / 10)

    def objective(self, optima: Optima) -> Floats:
        """The error allowed in each instance's objective."""
        if self.accuracy is not None:
            return np.full(len(optima), self.accuracy * self.scaled.cost)
        form = self.scaled.form
        # The 1 of max(1, |f*|) must not excuse every answer to a problem whose whole cost is far smaller.
        linear = np.abs(form.q.at(optima.theta) * optima.x).sum(axis=1)
        size = np.abs(optima.x @ form.P * optima.x).sum(axis=1) / 2 + linear + np.abs(optima.objective)
        floor = np.minimum(self.scaled.cost, 1.0 if form.curves or size.max() < 1e-9 else size.max())
        least = np.abs(self._least_costs(optima)) * self.scaled.cost
        return self.tolerance * np.maximum(floor, least * (not form.curves))

    def errors(self, optima: Optima, outputs: Floats, x: Floats | None) -> Floats:
        """For each instance, its worst error as a share of what is allowed. `x` is None unless `needs_x`."""
        errors = np.zeros(len(optima))
        if self.accuracy is None:
            errors = (np.abs(outputs - optima.outputs) / self.outputs).max(axis=1) * optima.unique
        if x is not None and self.screen is not None:
            errors = np.maximum(
                errors, (np.abs((x - optima.x) @ self.screen.rows.A.T) / self.screen.margins).max(axis=1)
            )
        if x is None or not self.holds_objective:
            return errors
        form, x, best = self._written, self._written_point(x, optima), self._written_point(optima.x, optima)
        # What the user gets is the outputs: where they determine x, they overrule the core's own iterate.
        missing = outputs - x @ form.outputs.matrix.T - form.outputs.offset.at(optima.theta)
        x = x + missing @ self._from_outputs.T
        costs, violations = zip(*map(partial(_shortfall, form), optima.theta, best, x), strict=True)
        gaps = (np.array(costs) - self._least_costs(optima)) * self.scaled.cost
        shares = np.array(violations) / self._written_violations
        broken = shares.max(axis=1, initial=0) if self.accuracy is None else np.linalg.norm(shares, axis=1)
        return np.max([errors, np.abs(gaps) / self.objective(optima), broken], axis=0)


def make_goal(scaled: Scaled, optima: Optima, options: Options, family: Optima | None = None) -> Goal:
    """The optima are those of the scaled form. `family`, by default all of them, gives the scale."""
    family = optima if family is None else family
    user, tolerance = scaled.user, options.tolerance or DEFAULT_TOLERANCE
    reach = 2 * float(np.abs(family.x).max())
    outputs = _scales(user, user.outputs.lower, user.outputs.upper, family.outputs, reach, scaled.form.outputs.matrix)
    variables = _scales(user, user.x_min, user.x_max, family.x * scaled.variables, reach, np.diag(scaled.variables))
    middle, radius = matrix_limits(user)[1]
    violations = tolerance * (np.abs(middle) + radius) @ variables * scaled.rows
    if options.accuracy is not None:
        violations = options.accuracy * scaled.rows
    return Goal(
        scaled=scaled,
        tolerance=tolerance,
        accuracy=options.accuracy,
        outputs=tolerance * outputs,
        violations=np.where(violations > 0, violations, tolerance / 10),
        # A single problem is cheap to get right in its objective as well.
        holds_objective=options.accuracy is not None or not user.inputs.names or not _always_unique(scaled, optima),
        variables=tolerance * variables / scaled.variables,
    )


def has_sure_scale(form: StandardForm, family: Optima) -> bool:
    """A sample understates the largest optimum, which is safe for a proof, unless its zeros make the scale 1."""
    inputs, returned = form.inputs, family.outputs.any() and np.abs(family.x).max() > _ZERO
    return bool(returned or inputs.examples is not None or (inputs.high == inputs.low).all())


def _always_unique(scaled: Scaled, optima: Optima) -> bool:
    return is_strictly_convex(scaled.form) or bool(optima.unique.all())


def _scales(form: StandardForm, lower: Affine, upper: Affine, optima: Floats, reach: float, units: Floats) -> Floats:
    """The width of the bounds, or twice the largest optimum where that is smaller."""
    width = Affine(upper.base - lower.base, upper.gain - lower.gain)
    narrowest, widest = width.span(form.inputs.low, form.inputs.high)
    widths = np.where(narrowest > 0, narrowest, widest / 8)
    gains = np.abs(units).sum(axis=1)
    own = reach * gains
    # An x of zero does not make the outputs zero: feedback, for one, adds to them.
    rounding = _NEGLIGIBLE * gains * (own > 0)
    if reach < _NEGLIGIBLE and (np.abs(optima) <= rounding).all():
        return np.where(widths > 0, np.minimum(widths, 1.0), 1.0)
    largest = 2 * np.abs(optima).max() or 1.0
    scales = np.where(widths > 0, np.minimum(widths, largest), largest)
    # An unbounded variable in small units must not hide behind one in large units.
    return np.where((widths > 1e3 * largest) & (own > 0) & (reach > _NEGLIGIBLE), np.minimum(scales, 4 * own), scales)


def _right_inverse(matrix: Floats) -> Floats:
    sizes = np.linalg.norm(matrix, axis=1)
    sizes[sizes == 0] = 1
    return np.linalg.pinv(matrix / sizes[:, None]) / sizes


def _shortfall(form: StandardForm, theta: Floats, best: Floats, x: Floats) -> tuple[float, Floats]:
    """f(x) less the smooth terms at the optimum `best`, and how far x breaks each hard row."""
    rows, A = form.rows, form.matrices_at(theta)[1]
    values = A @ x + rows.offset.at(theta)
    cost = quadratic_cost(form, theta, x)
    if form.curves:
        change = A @ (x - best)
        cost += float(_WEIGHTS / 2 @ curve_slopes(form, values - (1 + _NODES[:, None]) / 2 * change) @ change)
    excess = np.abs(values - np.clip(values, rows.lower.at(theta), rows.upper.at(theta)))
    return cost, excess * np.isinf(rows.weight)
