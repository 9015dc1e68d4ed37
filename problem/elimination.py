"""Takes out the variables that equalities determine, such as the states of an MPC problem.

The variables that stay are the user's own. They are chosen by pivoting, so that an unstable plant keeps a state here
and there in place of a move, and nothing grows over the horizon.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from almforge.problem import affine
from almforge.problem.convexity import scaled_eigenvalues
from almforge.problem.errors import Infeasible, InputError
from almforge.problem.form import Affine, Floats, Indices, StandardForm
from almforge.problem.presolve import presolve
from almforge.problem.program import hard_rows, stack_rows
from almforge.problem.reduction import Mask, drop_rows

# Fewer equalities than this share of the variables cost a core little, and turn bounds into dense rows.
SHARE = 0.2
# A bound is cheaper than a row, so a bounded variable goes only if its pivot is so much the better. Tried in order.
RELUCTANCES = (1e3, 1.0)
# The largest condition numbers, after scaling, of the eliminated variables' columns and of the cost that is left.
PIVOT_CONDITION = 1e7
COST_CONDITION = 1e9
# After scaling, an entry below this share of the largest in its column is what rounding left of a zero.
NOISE = 1e-14
SWEEPS = 20


def without_equalities(form: StandardForm) -> StandardForm:
    """The presolved form with its equalities eliminated, or as it is where that does not pay or is not safe.

    It pays where it leaves a far smaller problem, or a strictly convex one for the first time. A single instance has no
    latency to speak of, and run-time matrices would have to be eliminated in the core.
    """
    rows = form.rows
    same = (rows.lower.base == rows.upper.base) & (rows.lower.gain == rows.upper.gain).all(axis=1)
    equal = same & np.isinf(rows.weight) & rows.A.any(axis=1)
    varies = (form.inputs.low < form.inputs.high).any()
    if form.written is None or form.entries or form.curves or not varies or not 0 < equal.sum() < len(form.P):
        return form
    many = equal.sum() >= SHARE * len(form.P)
    if not many and _is_definite(form.P):
        return form
    # A slack with a linear cost and no equality stays as flat as it was, whatever happens to the others.
    slacks = ~form.P.any(axis=0) & ~rows.A[equal].any(axis=0) & many
    for reluctance in RELUCTANCES:
        solution = _solve(form, equal, reluctance)
        if solution is not None and _curves_everywhere(form.P, solution[1][:, ~slacks[solution[0]]]):
            try:
                return _substituted(form, equal, *solution)
            except (Infeasible, InputError):
                # The search says so, in terms of the user's own rows.
                break
    return form


def with_equalities(form: StandardForm) -> StandardForm:
    """Undoes `without_equalities`."""
    return form if form.written is None or form.written.dependent is None else presolve(form.as_written())


def _is_definite(hessian: Floats) -> bool:
    values = scaled_eigenvalues(hessian)
    return bool((np.diag(hessian) > 0).all() and values[0] * COST_CONDITION > values[-1])


def _curves_everywhere(hessian: Floats, basis: Floats) -> bool:
    """Whether the cost is strictly convex along the basis, by more than what cancellation leaves."""
    reduced, terms = basis.T @ hessian @ basis, (np.abs(hessian) @ np.abs(basis) * np.abs(basis)).sum(axis=0)
    return bool((np.diag(reduced) * COST_CONDITION > terms).all()) and _is_definite(reduced)


def _balanced(matrix: Floats) -> tuple[Floats, Floats]:
    """Powers of two for the rows and the columns that bring the largest entry of each near 1."""
    rows, columns = np.ones(len(matrix)), np.ones(matrix.shape[1])
    for _ in range(SWEEPS):
        sizes = np.abs(matrix) * rows[:, None] * columns
        rows /= np.sqrt(sizes.max(axis=1))
        columns /= np.sqrt(np.where(sizes.any(axis=0), sizes.max(axis=0), 1.0))
    return np.exp2(np.log2(rows).round()), np.exp2(np.log2(columns).round())


def _solve(form: StandardForm, equal: Mask, reluctance: float) -> tuple[Indices, Floats, Affine] | None:
    """The variables that stay, and all of them as basis @ x[kept] + particular(θ). None if the rows are dependent."""
    rows, count = form.rows, int(equal.sum())
    row_units, units = _balanced(rows.A[equal])
    matrix = rows.A[equal] * row_units[:, None] * units
    bounded = np.isfinite(form.x_min.base) | np.isfinite(form.x_max.base)
    order = scipy.linalg.qr(matrix / np.where(bounded, reluctance, 1.0), mode="r", pivoting=True)[1]
    gone, kept = np.sort(order[:count]), np.sort(order[count:]).astype(np.int64)
    square, singular = matrix[:, gone], scipy.linalg.svdvals(matrix[:, gone])
    if not singular[-1] * PIVOT_CONDITION > singular[0]:
        return None
    target = affine.minus(rows.lower[equal], rows.offset[equal])
    right = np.column_stack([-matrix[:, kept], target.gain * row_units[:, None], target.base * row_units])
    factors = scipy.linalg.lu_factor(square)
    solved = scipy.linalg.lu_solve(factors, right)
    solved += scipy.linalg.lu_solve(factors, right - square @ solved)
    solved[np.abs(solved) < NOISE * np.abs(solved).max(axis=0)] = 0.0
    whole = np.zeros((len(units), right.shape[1]))
    whole[gone], whole[kept, : len(kept)] = solved, np.eye(len(kept))
    whole *= units[:, None]
    return kept, whole[:, : len(kept)] / units[kept], Affine(whole[:, -1], whole[:, len(kept) : -1])


def _substituted(form: StandardForm, equal: Mask, kept: Indices, basis: Floats, particular: Affine) -> StandardForm:
    """The bounds of an eliminated variable become a row. If it is returned, the core still clamps it to them."""
    gone = np.setdiff1d(np.arange(len(form.P)), kept)
    names = [f"the bounds of {form.variable_names[j]}" for j in gone]
    bounds = hard_rows(names, np.eye(len(form.P))[gone], form.x_min[gone], form.x_max[gone])
    rows, outputs = stack_rows([drop_rows(form, equal).rows, bounds]), form.outputs
    hessian, slope = basis.T @ form.P @ basis, affine.shifted(form.q, form.P, particular)
    moved = Affine(*(affine.clean_product(rows.A, -part) for part in (particular.base, particular.gain)))
    reduced = presolve(
        replace(
            form,
            variable_names=tuple(form.variable_names[j] for j in kept),
            P=(hessian + hessian.T) / 2,
            q=Affine(basis.T @ slope.base, basis.T @ slope.gain),
            constant=form.constant + float(particular.base @ (form.q.base + slope.base) / 2),
            x_min=form.x_min[kept],
            x_max=form.x_max[kept],
            rows=replace(rows, A=affine.clean_product(rows.A, basis), offset=affine.minus(rows.offset, moved)),
            outputs=replace(
                outputs,
                matrix=outputs.matrix @ basis,
                offset=affine.shifted(outputs.offset, outputs.matrix, particular),
            ),
            successors=None,
        )
    )
    first, second = form.written, reduced.written
    assert first is not None and second is not None
    # From the variables that are left, through both presolves, to those that the user wrote.
    spread = np.eye(len(first.P))[:, first.kept]
    fixed = affine.shifted(first.fixed, spread, affine.shifted(particular, basis, second.fixed))
    written = replace(
        first,
        kept=first.kept[kept[second.kept]],
        fixed=fixed,
        dependent=spread @ basis[:, second.kept],
        multiplier_gains=second.multiplier_gains,
    )
    if not _is_definite(reduced.P):
        # Where the optimum is not unique, a result is judged by the written rows, so these must be among them.
        free = np.isinf(bounds.lower.base) & np.isinf(bounds.upper.base)
        own = drop_rows(replace(form, rows=bounds), free | outputs.matrix[:, gone].any(axis=0)).rows
        written = replace(written, rows=stack_rows([first.rows, replace(own, A=own.A @ spread.T)]))
    return replace(reduced, outputs=replace(reduced.outputs, lower=outputs.lower, upper=outputs.upper), written=written)
