"""Takes out the variables that a modelling tool adds, where the standard form can say the same without them."""

from dataclasses import replace

import numpy as np

from almforge.problem.form import Affine, Floats, StandardForm
from almforge.problem.reduction import drop_rows, drop_variables, varying_columns, varying_rows


def remove_auxiliaries(form: StandardForm) -> StandardForm:
    """For a form with no bounds or offsets, whose rows are all hard and are either a·x = b or a·x ≤ b."""
    rows = form.rows
    vectors = (Affine(it.base.copy(), it.gain.copy()) for it in (form.q, rows.offset, rows.lower, rows.upper))
    q, offset, lower, upper = vectors
    rows = replace(rows, A=rows.A.copy(), offset=offset, lower=lower, upper=upper, weight=rows.weight.copy())
    form = replace(form, P=form.P.copy(), q=q, rows=rows)
    varying, constant = varying_rows(form), form.constant
    gone, spent = np.zeros(len(form.P), dtype=bool), np.zeros(len(rows.A), dtype=bool)
    for j in np.flatnonzero(~form.outputs.matrix.any(axis=0) & ~varying_columns(form)).tolist():
        used = np.flatnonzero((rows.A[:, j] != 0) & ~spent)
        if varying[used].any() or not np.isinf(rows.weight[used]).all() or np.isinf(upper.base[used]).any():
            continue
        equal = np.isfinite(lower.base[used])
        if len(used) == 1 and equal[0] and form.P[j, j] > 0 and not q.gain[j].any():
            constant += _substitute(form, j, used[0])
        elif len(used) == 2 and not equal.any() and _is_epigraph(form, j, rows.A[used, j]):
            constant += _fold_maximum(form, j, *used)
        else:
            continue
        gone[j] = spent[used[-1]] = True
    zero = Affine.constant(np.zeros(len(gone)), len(form.inputs.names))
    emptied = drop_variables(replace(form, x_min=zero, constant=constant), gone)
    return drop_rows(replace(emptied, x_min=form.x_min[~gone]), spent)


def _solved_for(form: StandardForm, j: int, i: int) -> tuple[Floats, float, Floats]:
    """Row i, met exactly, as x[j] = slope @ x + base + gain @ θ."""
    rows = form.rows
    slope = -rows.A[i] / rows.A[i, j]
    slope[j] = 0.0
    return slope, rows.upper.base[i] / rows.A[i, j], rows.upper.gain[i] / rows.A[i, j]


def _substitute(form: StandardForm, j: int, i: int) -> float:
    """Puts the one equality that defines x[j] into the cost, in place. Returns the constant that this adds."""
    slope, base, gain = _solved_for(form, j, i)
    own, cross, linear = form.P[j, j], form.P[j].copy(), form.q.base[j]
    cross[j] = 0.0
    used = np.flatnonzero((slope != 0) | (cross != 0))
    mixed = np.outer(slope[used], cross[used])
    form.P[np.ix_(used, used)] += own * np.outer(slope[used], slope[used]) + (mixed + mixed.T)
    form.P[j] = form.P[:, j] = 0.0
    pull = cross + own * slope
    form.q.base[:] += linear * slope + pull * base
    form.q.gain[used] += np.outer(pull[used], gain)
    return float(base * (own * base / 2 + linear))


def _is_epigraph(form: StandardForm, j: int, coefficients: Floats) -> bool:
    linear = not form.P[j].any() and not form.q.gain[j].any()
    return bool(linear and (coefficients * form.q.base[j] < 0).all())


def _fold_maximum(form: StandardForm, j: int, first: int, second: int) -> float:
    """x[j] is the greater of a and b, so (a + b)/2 + |a − b|/2. The first row becomes that kink, in place."""
    one, other, price = _solved_for(form, j, first), _solved_for(form, j, second), form.q.base[j]
    rows = form.rows
    form.q.base[:] += price * (one[0] + other[0]) / 2
    rows.A[first] = (one[0] - other[0]) / 2
    rows.offset.base[first], rows.offset.gain[first] = (one[1] - other[1]) / 2, (one[2] - other[2]) / 2
    rows.lower.base[first] = rows.upper.base[first] = 0.0
    rows.upper.gain[first] = 0.0
    rows.weight[first] = abs(price)
    return float(price * (one[1] + other[1]) / 2)
