"""Optima from Clarabel, the independent solver that every design is judged against."""

from copy import copy
from dataclasses import dataclass, replace

import clarabel
import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray

from almforge.analysis.reference.draws import draw
from almforge.analysis.reference.scaling import Scaled, all_rows, equilibrate, resized
from almforge.problem.form import NO_CURVE, Floats, StandardForm

Flags = NDArray[np.bool_]

# In a scaled problem. Limits further out than this spoil an interior-point solve, so they are first left out.
_FAR = 1e6
_NEWTON_STEPS = 60
_POLISH_STEPS = 8
_PILOTS = 20
_EXACT = 1e-9
_EQUAL = 1e-13
_SMALL = 1e-2


@dataclass(frozen=True, eq=False)
class Optima:
    """A row for each instance; NaN where `feasible` is false. Columns for rows are those of `all_rows`."""

    theta: Floats
    feasible: Flags
    x: Floats
    outputs: Floats
    # Without the smooth terms, which are known only by their derivatives.
    objective: Floats
    multipliers: Floats
    # The rows that rest on a limit.
    active: Flags
    unique: Flags

    def __len__(self) -> int:
        return len(self.theta)

    def __getitem__(self, instances: NDArray[np.int64] | Flags | slice) -> "Optima":
        return Optima(**{name: array[instances] for name, array in vars(self).items()})

    def __add__(self, other: "Optima") -> "Optima":
        return Optima(**{name: np.concatenate([array, vars(other)[name]]) for name, array in vars(self).items()})


def solve_reference(form: StandardForm, thetas: Floats) -> Optima:
    """The optima in the user's units."""
    scaled = well_scaled(form)
    return in_user_units(scaled, solve_scaled(scaled.form, thetas))


def well_scaled(form: StandardForm) -> Scaled:
    """Equilibrated, then sized by a few optima: a solver's tolerances are absolute, and data can mislead."""
    scaled, thetas = equilibrate(form), draw(form, _PILOTS if form.inputs.names else 1)
    for _ in range(2):
        pilots = solve_scaled(scaled.form, thetas)
        pilots = pilots[pilots.feasible]
        size = float(np.abs(pilots.x).max(initial=0))
        if size < 1e-7 or 0.3 < size < 3:
            break
        gradients = (pilots.x @ scaled.form.P, scaled.form.q.at(pilots.theta), pilots.multipliers)
        scaled = resized(scaled, size, max(float(np.abs(one).max()) for one in gradients) or 1.0)
    return scaled


def in_user_units(scaled: Scaled, optima: Optima) -> Optima:
    row_scale = np.concatenate([scaled.rows, 1 / scaled.variables])
    return replace(
        optima,
        x=optima.x * scaled.variables,
        objective=optima.objective / scaled.cost,
        multipliers=optima.multipliers * row_scale / scaled.cost,
    )


def solve_scaled(form: StandardForm, thetas: Floats) -> Optima:
    """The optima of a form that is already well scaled."""
    solver, count, n = _Solver(form), len(thetas), len(form.P)
    x, multipliers = np.full((count, n), np.nan), np.full((count, len(solver.rows.A)), np.nan)
    active, objective = np.zeros(multipliers.shape, dtype=bool), np.full(count, np.nan)
    unique = np.zeros(count, dtype=bool)
    for k, theta in enumerate(thetas):
        if solution := solver.solve(theta):
            x[k], multipliers[k], active[k] = solution
            objective[k], unique[k] = quadratic_cost(form, theta, x[k]), solver.is_unique(theta, x[k])
    outputs = x @ form.outputs.matrix.T + form.outputs.offset.at(thetas)
    return Optima(thetas, ~np.isnan(objective), x, outputs, objective, multipliers, active, unique)


def quadratic_cost(form: StandardForm, theta: Floats, x: Floats) -> float:
    """The objective with its soft rows, but without its smooth terms."""
    (P, A), rows = form.matrices_at(theta), form.rows
    values = A @ x + rows.offset.at(theta)
    excess = np.abs(values - np.clip(values, rows.lower.at(theta), rows.upper.at(theta)))
    soft = np.isfinite(rows.weight)
    return float(x @ P @ x / 2 + form.q.at(theta) @ x + form.constant + rows.weight[soft] @ excess[soft])


def curve_slopes(form: StandardForm, values: Floats) -> Floats:
    """weight × g′ at the rows' values, and 0 for rows with no curve."""
    duals = np.zeros_like(values)
    for index, curve in enumerate(form.curves):
        assert curve.derivative is not None
        members = form.rows.curve == index
        duals[..., members] = form.rows.weight[members] * curve.derivative(values[..., members])
    return duals


def curve_stiffness(form: StandardForm, values: Floats) -> Floats:
    """weight × g″, by a difference that stays inside the domain."""
    step = 1e-6 * (np.abs(values) + 1e-3)
    return np.maximum(curve_slopes(form, values + step) - curve_slopes(form, values), 0) / step


def new_solver(P: Floats, q: Floats, A: Floats, b: Floats, equalities: int) -> clarabel.DefaultSolver:
    """Minimise ½xᵀPx + qᵀx with Ax ≤ b, the first rows as equalities."""
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.presolve_enable = False
    settings.max_threads = 1
    settings.direct_solve_method = "qdldl"
    settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = 1e-13, 1e-10, 1e-10
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = 1e-7
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(b) - equalities)]
    return clarabel.DefaultSolver(sparse.csc_matrix(np.triu(P)), q, sparse.csc_matrix(A), b, cones, settings)


def succeeded(solution: clarabel.DefaultSolution) -> bool:
    return solution.status in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)


@dataclass(frozen=True, eq=False)
class _Instance:
    """Minimise ½xᵀPx + qᵀx with lower ≤ Cx ≤ upper, softly where the weight is finite."""

    P: Floats
    q: Floats
    C: Floats
    lower: Floats
    upper: Floats

    def gradient(self, x: Floats, duals: Floats) -> Floats:
        return self.P @ x + self.q + self.C.T @ duals


_Solution = tuple[Floats, Floats, Flags]


class _Solver:
    def __init__(self, form: StandardForm) -> None:
        self.form, self.rows = form, all_rows(form)
        self._soft = np.isfinite(self.rows.weight) & (self.rows.curve == NO_CURVE)
        self._strictly_convex = is_strictly_convex(form)
        # Clarabel's set-up is kept for as long as the matrices and the set of limits stay the same.
        self._kept: tuple[bytes, clarabel.DefaultSolver] | None = None

    def solve(self, theta: Floats) -> _Solution | None:
        form, rows = self.form, self.rows
        P, A = form.matrices_at(theta)
        if form.entries and np.linalg.eigvalsh(P)[0] < -_EXACT:
            return None
        offset = rows.offset.at(theta)
        C = constraint_matrix(form, theta) if form.entries else rows.A
        instance = _Instance(P, form.q.at(theta), C, rows.lower.at(theta) - offset, rows.upper.at(theta) - offset)
        return self._newton(instance, offset[: len(A)]) if form.curves else self._quadratic(instance)

    def _newton(self, instance: _Instance, offset: Floats) -> _Solution | None:
        """Smooth terms, by a quadratic model of them and a search along each step."""
        A = instance.C[: len(offset)]
        n = A.shape[1]
        solution = self._quadratic(_Instance(np.eye(n), np.zeros(n), instance.C, instance.lower, instance.upper))
        for _ in range(_NEWTON_STEPS):
            if solution is None:
                return None
            x = solution[0]
            values = A @ x + offset
            duals = curve_slopes(self.form, values)
            bend = (A.T * curve_stiffness(self.form, values)) @ A + _EXACT * np.eye(n)
            model = vars(instance) | {"P": instance.P + bend, "q": instance.q + A.T @ duals - bend @ x}
            solution = self._quadratic(_Instance(**model))
            if solution is None:
                return None
            step = solution[0] - x
            if np.abs(step).max() < 1e-7 * max(1e-3, np.abs(x).max()):
                solution[1][: len(A)] += duals
                return solution
            solution = (x + self._step_length(instance, offset, x, step) * step, *solution[1:])
        return None

    def _step_length(self, instance: _Instance, offset: Floats, x: Floats, step: Floats) -> float:
        """Halves the step until the cost, by Simpson's rule on its slope, goes down."""

        def penalty(point: Floats) -> float:
            values = instance.C @ point
            excess = np.abs(values - np.clip(values, instance.lower, instance.upper))
            return float(self.rows.weight[self._soft] @ excess[self._soft])

        def slope(length: float) -> float:
            point, A = x + length * step, instance.C[: len(offset)]
            return float(step @ (instance.P @ point + instance.q + A.T @ curve_slopes(self.form, A @ point + offset)))

        length = 1.0
        while length > 1e-6:
            change = length * (slope(0) + 4 * slope(length / 2) + slope(length)) / 6
            if change + penalty(x + length * step) - penalty(x) < 1e-12:
                break
            length /= 2
        return length

    def _quadratic(self, instance: _Instance) -> _Solution | None:
        rough = self._unpolished(instance)
        return rough and (self._polished(instance, rough) or self._magnified(instance, rough[0]) or rough)

    def _magnified(self, instance: _Instance, x: Floats) -> _Solution | None:
        """An optimum far smaller than the problem's usual one is lost in the tolerances, so it is solved at size 1."""
        size = float(np.abs(x).max())
        if not _EXACT < size < _SMALL:
            return None
        solver = copy(self)
        solver.rows, solver._kept = replace(self.rows, weight=self.rows.weight / size), None
        larger = replace(instance, q=instance.q / size, lower=instance.lower / size, upper=instance.upper / size)
        rough = solver._unpolished(larger)
        found = rough and (solver._polished(larger, rough) or rough)
        return found and (found[0] * size, found[1] * size, found[2])

    def _unpolished(self, instance: _Instance) -> _Solution | None:
        for reach in (_FAR, np.inf):
            below, above = instance.lower > -reach, instance.upper < reach
            solution = self._interior_point(instance, below, above)
            if (below == np.isfinite(instance.lower)).all() and (above == np.isfinite(instance.upper)).all():
                break
            if solution and np.abs(instance.C @ solution[0]).max() < reach:
                break
        return solution

    def _interior_point(self, instance: _Instance, below: Flags, above: Flags) -> _Solution | None:
        """Each soft row gets a variable for its violation."""
        n, soft = len(instance.q), self._soft
        equal = below & above & ~soft & (np.abs(instance.upper - instance.lower) < _EQUAL)
        below, above = below & ~equal, above & ~equal
        members = np.concatenate([np.flatnonzero(part) for part in (equal, above, below)])
        sign = np.repeat([1.0, 1.0, -1.0], [equal.sum(), above.sum(), below.sum()])
        limits = np.where(sign > 0, instance.upper[members], -instance.lower[members])
        q, b = np.concatenate([instance.q, self.rows.weight[soft]]), np.concatenate([limits, np.zeros(soft.sum())])

        key = members.tobytes() + sign.tobytes()
        if self._kept and self._kept[0] == key and not (self.form.entries or self.form.curves):
            self._kept[1].update(q=q, b=b)
        else:
            violations = -1.0 * (members[:, None] == np.flatnonzero(soft))
            A = np.vstack([np.hstack([instance.C[members] * sign[:, None], violations]), -np.eye(len(q))[n:]])
            self._kept = key, new_solver(np.pad(instance.P, (0, len(q) - n)), q, A, b, int(equal.sum()))
        solution = self._kept[1].solve()
        if not succeeded(solution):
            return None

        x = np.array(solution.x[:n])
        multipliers = np.bincount(members, np.array(solution.z[: len(members)]) * sign, len(soft)).astype(float)
        values = instance.C @ x
        distance = np.minimum(np.abs(values - instance.lower), np.abs(values - instance.upper))
        slack_dual = np.minimum(np.abs(multipliers), np.where(soft, self.rows.weight - np.abs(multipliers), np.inf))
        sizes = np.abs(x).max() + 1e-9, np.abs(instance.q).max() + np.abs(instance.P @ x).max() + 1e-9
        return x, multipliers, equal | (slack_dual / sizes[1] > distance / sizes[0])

    def _polished(self, instance: _Instance, solution: _Solution) -> _Solution | None:
        """Newton steps on the active set, which remove the interior point's distance from the limits.

        None unless their result meets the conditions of optimality.
        """
        x, duals, active = solution
        weight, values = self.rows.weight, instance.C @ x
        at_upper = np.abs(values - instance.upper) < np.abs(values - instance.lower)
        broken = self._soft & ~active & ((values > instance.upper) | (values < instance.lower))
        duals = np.where(broken, np.where(at_upper, weight, -weight), np.where(active, duals, 0.0))
        for _ in range(_POLISH_STEPS):
            gaps = (np.where(at_upper, instance.upper, instance.lower) - values)[active]
            right = np.concatenate([-instance.gradient(x, duals), gaps])
            step = np.linalg.solve(kkt_matrix(instance.P, instance.C[active]), right)
            x = x + step[: len(x)]
            duals[active] += step[len(x) :]
            values = instance.C @ x
            excess = values + duals - np.clip(values + duals, instance.lower, instance.upper)
            updated = np.clip(excess, -weight, weight)
            if max(np.abs(updated - duals).max(), np.abs(instance.gradient(x, duals)).max()) < _EXACT * 1e-2:
                return x, duals, active
            duals, at_upper = updated, excess > 0
            active = ((excess != 0) | (instance.upper - instance.lower < _EQUAL)) & (updated == excess)
        return None

    def is_unique(self, theta: Floats, x: Floats) -> bool:
        """An interior point ends inside the set of optima, so that set is a point if nothing there is free to move."""
        if self._strictly_convex:
            return True
        values = constraint_matrix(self.form, theta) @ x + self.rows.offset.at(theta)
        distance = np.minimum(np.abs(values - self.rows.lower.at(theta)), np.abs(values - self.rows.upper.at(theta)))
        tight = constraint_matrix(self.form, theta)[distance < 1e-7 * np.abs(x).max() + 1e-12]
        return is_definite(hessian(self.form, theta, x) + tight.T @ tight)


def is_definite(matrix: Floats, worst_condition: float = np.inf) -> bool:
    """The condition number is that with a unit diagonal."""
    size = np.sqrt(np.diag(matrix).clip(min=0))
    if not size.all():
        return False
    eigenvalues = np.linalg.eigvalsh(matrix / size / size[:, None])
    return bool(eigenvalues[0] > max(1e-11, eigenvalues[-1] / worst_condition))


def is_strictly_convex(form: StandardForm) -> bool:
    return is_definite(form.P) and not any(entry.matrix == "P" for entry in form.entries)


def constraint_matrix(form: StandardForm, theta: Floats) -> Floats:
    """The matrix of `all_rows` for one θ."""
    return np.vstack([form.matrices_at(theta)[1], np.eye(len(form.P))])


def hessian(form: StandardForm, theta: Floats, x: Floats) -> Floats:
    P, A = form.matrices_at(theta)
    return P + (A.T * curve_stiffness(form, A @ x + form.rows.offset.at(theta))) @ A if form.curves else P


def kkt_matrix(P: Floats, C: Floats, give: float = 1e-14) -> Floats:
    """Regularised just enough to be invertible when P is singular or rows of C depend on each other."""
    n = len(P)
    matrix = np.zeros((n + len(C),) * 2)
    matrix[:n, :n], matrix[n:, :n], matrix[:n, n:] = P, C, C.T
    matrix[np.diag_indices(len(matrix))] += np.repeat([1e-14, -give], [n, len(C)])
    return matrix
