"""Linear programs over the variables and the run-time inputs together: what is feasible, unbounded, or never active."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import linprog

from almforge.analysis.reference.optima import Flags, Optima, new_solver, solve_scaled, succeeded
from almforge.analysis.reference.scaling import Scaled, all_rows, magnitude, matrix_limits
from almforge.problem.errors import Infeasible, InputError
from almforge.problem.form import Affine, Floats, Indices, StandardForm

_NAMED = 6
# A limit is dropped as implied only if the others keep its row this far inside it, in the scaled problem.
_CLEARANCE = 1e-7
_LP_SECONDS = 2.0
_FAR = 1e3


@dataclass(frozen=True, eq=False)
class Polytope:
    """The hard limits as G[x, t] ≤ h, where t in [−1, 1] spans the range of θ. Upper limits come first."""

    G: Floats
    h: Floats
    # For each inequality, its place in `all_rows`, and whether it is the upper limit.
    rows: Indices
    is_upper: Flags
    bounds: list[tuple[float | None, float | None]]


def polytope(form: StandardForm) -> Polytope:
    """For the nominal matrices."""
    rows, inputs, n = all_rows(form), form.inputs, len(form.P)
    A = np.vstack([matrix_limits(form)[1][0], np.eye(n)])
    middle, radius = (inputs.low + inputs.high) / 2, (inputs.high - inputs.low) / 2
    parts = []
    for sign, limit in ((1, rows.upper), (-1, rows.lower)):
        kept = np.flatnonzero(np.isfinite(limit.base) & np.isinf(rows.weight))
        G = sign * np.hstack([A, (rows.offset.gain - limit.gain) * radius])[kept]
        parts.append((G, sign * (limit.at(middle) - rows.offset.at(middle))[kept], kept, np.full(len(kept), sign > 0)))
    G, h, members, is_upper = (np.concatenate(part) for part in zip(*parts, strict=True))
    return Polytope(G, h, members, is_upper, [(None, None)] * n + [(-1, 1)] * len(middle))


def nearest_feasible(form: StandardForm, thetas: Floats) -> Floats:
    """For each θ, the nearest in range that has a feasible point, in shares of the ranges."""
    limits, inputs, n = polytope(form), form.inputs, len(form.P)
    middle, radius = (inputs.low + inputs.high) / 2, (inputs.high - inputs.low) / 2
    box = np.eye(n + len(middle))[n:]
    G, h = np.vstack([limits.G, box, -box]), np.concatenate([limits.h, np.ones(2 * len(middle))])
    found = []
    for theta in thetas:
        wanted = np.divide(theta - middle, radius, out=np.zeros_like(radius), where=radius > 0)
        solution = new_solver(box.T @ box, -box.T @ wanted, G, h, 0).solve()
        if succeeded(solution):
            found.append(middle + radius * np.clip(solution.x[n:], -1, 1))
    return np.reshape(found, (len(found), len(middle)))


def small_optimum(scaled: Scaled, optima: Optima) -> Optima:
    """For a problem with no inputs and many optima: one whose largest variable is within a fifth of the least possible.

    An interior point ends in the middle of the optima, which may be far out. A scale taken there would excuse too much.
    """
    form, theta, x = scaled.form, optima.theta[0], optima.x[0]
    if form.curves or np.isfinite(form.rows.weight).any():
        return optima
    limits, n, size = polytope(form), len(x), float(np.abs(x * scaled.variables).max()) or 1.0
    # All optima share Px and qᵀx. Each limit gives way by as much as the known one needs.
    shared = np.vstack([form.P[form.P.any(axis=1)], form.q.at(theta)])
    G = np.vstack([limits.G[:, :n], shared, -shared])
    h = np.maximum(np.append(limits.h, np.full(2 * len(shared), -np.inf)), G @ x + 1e-10)
    box = np.hstack([np.vstack([np.eye(n), -np.eye(n)]), -np.tile(size / scaled.variables, 2)[:, None]])
    G, h = np.vstack([np.pad(G, ((0, 0), (0, 1))), box]), np.pad(h, (0, 2 * n))
    result = linprog(np.eye(n + 1)[n], G, h, bounds=(None, None))
    # The LP is only so exact, so its box is believed once an optimum is found that does not press on it.
    reach = 1.2 * max(result.fun, 1e-9) if result.status == 0 else 1.0
    while reach < 1:
        ends = reach * size / scaled.variables
        lower, upper = np.maximum(form.x_min.at(theta), -ends), np.minimum(form.x_max.at(theta), ends)
        boxed = replace(form, x_min=Affine.constant(lower, len(theta)), x_max=Affine.constant(upper, len(theta)))
        found = solve_scaled(boxed, optima.theta)
        if (np.abs(found.x) < 0.999 * ends).all():
            return replace(found, unique=optima.unique)
        reach *= 2
    return optima


def refuse_infeasible(form: StandardForm) -> None:
    """Raises Infeasible, naming limits that contradict each other, if no input in the range is feasible."""
    limits = polytope(form)
    if not len(limits.h):
        return
    # The least t with every limit broken by at most t. Its multipliers are a certificate with few entries.
    G = np.hstack([limits.G, -np.ones((len(limits.h), 1))])
    result = linprog(np.eye(G.shape[1])[-1], G, limits.h, bounds=[*limits.bounds, (0, None)])
    if result.status == 0 and result.fun > 1e-9:
        names = all_rows(form).names
        guilty = list(dict.fromkeys(names[row] for row in limits.rows[np.abs(result.ineqlin.marginals) > 1e-9]))
        where = " for any input in the range" if form.inputs.names and not form.entries else ""
        raise Infeasible(form.source, _shortened(guilty), f"no point meets these together{where}")


def refuse_unbounded(scaled: Scaled, thetas: Floats) -> None:
    """Raises InputError, naming a direction, if the cost falls for ever along one at any of these inputs."""
    form, rows = scaled.form, all_rows(scaled.form)
    for theta in thetas:
        P, A = form.matrices_at(theta)
        flat = null_space(P, 1e-11)
        if not flat.size:
            continue
        C = np.vstack([A, np.eye(len(P))]) @ flat
        # Far along a direction d, row i costs rising[i] × max(Cᵢd, 0) + falling[i] × max(−Cᵢd, 0) a unit.
        rising = np.where(np.isfinite(rows.upper.base), rows.weight, 0.0)
        falling = np.where(np.isfinite(rows.lower.base), rows.weight, 0.0)
        for index, curve in enumerate(form.curves):
            assert curve.derivative is not None
            members = rows.curve == index
            ends = curve.derivative(np.array([max(-1e12, curve.domain_min + 1e-12), 1e12]))
            falling[members], rising[members] = np.outer(ends * [-1, 1], rows.weight[members])
        slopes = np.concatenate([rising, falling])
        cost = np.concatenate([form.q.at(theta) @ flat, np.where(np.abs(slopes) < 1e9, slopes, 0)])
        bounds = [(-1, 1)] * flat.shape[1] + [(0, None if abs(slope) < 1e9 else 0) for slope in slopes]
        result = linprog(
            cost, A_eq=np.hstack([C, -np.eye(len(C)), np.eye(len(C))]), b_eq=np.zeros(len(C)), bounds=bounds
        )
        if result.status == 0 and result.fun < -1e-9:
            direction = flat @ result.x[: flat.shape[1]]
            moved = np.flatnonzero(np.abs(direction) > 1e-6 * np.abs(direction).max())
            direction = direction * scaled.variables / np.abs(direction * scaled.variables)[moved].max()
            along = ", ".join(_shortened([f"{form.variable_names[j]} = {direction[j]:+.3g}" for j in moved]))
            cause = f"the objective is unbounded below in the direction {along}; add a bound or a cost"
            raise InputError(form.source, "q", cause)


def implied_limits(form: StandardForm, optima: Optima) -> Flags:
    """The limits of `all_rows`, lower above upper, that the others imply over the whole range, each by an LP."""
    dropped = np.zeros((2, optima.active.shape[1]), dtype=bool)
    limits = polytope(form)
    each = 0.002 + 3e-7 * limits.G.size
    if form.entries:
        return dropped
    kept = np.ones(len(limits.h), dtype=bool)
    # An LP's optimum shows, for free, every other limit that can be reached.
    pressed = optima.multipliers[:, limits.rows] * (2 * limits.is_upper - 1) > 0
    reachable = np.asarray((optima.active[:, limits.rows] & pressed).any(axis=0))
    paid = 0.0
    for k in range(len(kept)):
        if reachable[k] or paid > _LP_SECONDS:
            continue
        paid += each
        eased = limits.h + (np.arange(len(kept)) == k) * 10 * _CLEARANCE
        result = linprog(-limits.G[k], limits.G[kept], eased[kept], bounds=limits.bounds)
        if result.status == 0:
            reachable |= limits.G @ result.x > limits.h - _CLEARANCE
            kept[k] = reachable[k]
    dropped[limits.is_upper[~kept].astype(int), limits.rows[~kept]] = True
    return dropped


def far_limits(form: StandardForm, optima: Optima) -> Flags:
    """The limits, laid out likewise, that lie so far beyond every optimum that they are better left out."""
    return _clearances(form, np.full(len(form.P), _FAR * max(1.0, np.abs(optima.x).max())))


def out_of_reach(form: StandardForm, limits: Flags, x_reach: Floats) -> bool:
    """Whether no x with |x| ≤ x_reach can touch any of these limits."""
    return bool(_clearances(form, x_reach)[limits].all())


def _clearances(form: StandardForm, x_reach: Floats) -> Flags:
    rows, inputs = all_rows(form), form.inputs
    reach = np.vstack([np.abs(matrix_limits(form)[1]).sum(axis=0), np.eye(len(form.P))]) @ x_reach
    reach += magnitude(rows.offset, form)
    lower, upper = rows.lower.span(inputs.low, inputs.high)[1], rows.upper.span(inputs.low, inputs.high)[0]
    return np.array([np.isfinite(lower) & (lower < -reach), np.isfinite(upper) & (upper > reach)])


def without_limits(form: StandardForm, gone: Flags) -> StandardForm:
    """The form with some limits of `all_rows` taken away. The outputs keep their bounds."""
    m, (lower, upper) = len(form.rows.A), gone

    def opened(limit: Affine, where: Flags, end: float) -> Affine:
        return Affine(np.where(where, end, limit.base), limit.gain * ~where[:, None])

    rows = replace(
        form.rows, lower=opened(form.rows.lower, lower[:m], -np.inf), upper=opened(form.rows.upper, upper[:m], np.inf)
    )
    return replace(
        form, rows=rows, x_min=opened(form.x_min, lower[m:], -np.inf), x_max=opened(form.x_max, upper[m:], np.inf)
    )


def _shortened(names: list[str]) -> list[str]:
    return names if len(names) <= _NAMED else [*names[:_NAMED], f"{len(names) - _NAMED} more"]
