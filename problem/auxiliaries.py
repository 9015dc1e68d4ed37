"""Takes out the variables that a modelling tool adds, where the standard form can say the same without them."""

from dataclasses import replace
from itertools import product

import numpy as np

from almforge.problem import affine
from almforge.problem.form import Affine, Floats, Indices, StandardForm
from almforge.problem.reduction import drop_rows, drop_variables, varying_columns, varying_rows

# Variables that cost nothing, as the inner one of pos(abs(x) - 1), have two turns. Maxima follow in the last.
TURNS = 3


def remove_auxiliaries(form: StandardForm) -> StandardForm:
    """For a form with no bounds or offsets, whose rows are all hard and are either a·x = b or a·x ≤ b."""
    rows = form.rows
    vectors = (Affine(it.base.copy(), it.gain.copy()) for it in (form.q, rows.offset, rows.lower, rows.upper))
    q, offset, lower, upper = vectors
    rows = replace(rows, A=rows.A.copy(), offset=offset, lower=lower, upper=upper, weight=rows.weight.copy())
    form = replace(form, P=form.P.copy(), q=q, rows=rows)
    varying, constant = varying_rows(form), form.constant
    gone, spent = np.zeros(len(form.P), dtype=bool), np.isinf(upper.base)
    hidden = np.flatnonzero(~form.outputs.matrix.any(axis=0) & ~varying_columns(form)).tolist()
    for turn, j in product(range(TURNS), hidden):
        used = np.flatnonzero((rows.A[:, j] != 0) & ~spent)
        if gone[j] or varying[used].any() or not np.isinf(rows.weight[used]).all():
            continue
        equal = np.isfinite(lower.base[used])
        linear = not (equal.any() or form.P[j].any() or q.gain[j].any())
        epigraph = turn == TURNS - 1 and linear and (rows.A[used, j] * q.base[j] < 0).all()
        # Equalities get one turn: a chain of them is a plant, which may grow.
        if len(used) == 1 and (epigraph or (turn == 0 and equal[0])):
            constant += _substitute(form, j, used[0])
            spent[used] = True
        elif epigraph and (cost := _fold_excess(form, j, used)) is not None:
            constant += cost
            spent[used[1:]] = True
        elif epigraph and len(used) == 2:
            constant += _fold_maximum(form, j, *used)
            spent[used[1]] = True
        elif linear and q.base[j] == 0 and len(set(np.sign(rows.A[used, j]))) < 2:
            # Nothing stops it from meeting all its rows, as in |x| ≤ t ≤ ∞.
            spent[used] = True
        elif linear and q.base[j] == 0 and (cap := _only_cap(form, j, used)) is not None:
            _push_to_cap(form, j, cap, used[used != cap])
            spent[cap] = True
        else:
            continue
        gone[j] = True
    zero = Affine.constant(np.zeros(len(gone)), len(form.inputs.names))
    emptied = drop_variables(replace(form, x_min=zero, constant=constant), gone)
    return drop_rows(replace(emptied, x_min=form.x_min[~gone]), spent)


def with_moving_bounds(form: StandardForm) -> StandardForm:
    """Makes bounds of rows such as x ≤ θ, which is how a modelling tool states them. For a form with no bounds.

    Such a row must imply the others on its side of its variable, and no input may cross it with one on the other side.
    """
    rows, box = form.rows, (form.inputs.low, form.inputs.high)
    single = np.isinf(rows.weight) & (np.count_nonzero(rows.A, axis=1) == 1) & ~varying_rows(form)
    single &= np.isfinite(rows.upper.base)
    bounds = {-1: form.x_min, 1: form.x_max}
    bounds = {side: Affine(bound.base.copy(), bound.gain.copy()) for side, bound in bounds.items()}
    done = np.zeros(len(single), dtype=bool)
    for i in np.flatnonzero(single & rows.upper.gain.any(axis=1) & np.isinf(rows.lower.base)):
        j = np.flatnonzero(rows.A[i])[0]
        own = np.flatnonzero(single & (rows.A[:, j] != 0))
        factors, side = rows.A[own, j], int(np.sign(rows.A[i, j]))
        base, gain = rows.upper.base[i] / rows.A[i, j], rows.upper.gain[i] / rows.A[i, j]
        # What each of the variable's rows has to spare when it rests on this one.
        spare = Affine(rows.upper.base[own] - factors * base, rows.upper.gain[own] - np.outer(factors, gain))
        holds = spare.span(*box)[0] >= -affine.CANCELLATION * affine.magnitude(spare, *box)
        if np.isinf(rows.lower.base[own]).all() and (holds | (own == i)).all():
            bounds[side].base[j], bounds[side].gain[j] = base, gain
            done[own[side * factors > 0]] = True
    return drop_rows(replace(form, x_min=bounds[-1], x_max=bounds[1]), done)


def _solved_for(form: StandardForm, j: int, i: int) -> tuple[Floats, float, Floats]:
    """Row i, met exactly, as x[j] = slope @ x + base + gain @ θ."""
    rows = form.rows
    slope = -rows.A[i] / rows.A[i, j]
    slope[j] = 0.0
    return slope, rows.upper.base[i] / rows.A[i, j], rows.upper.gain[i] / rows.A[i, j]


def _substitute(form: StandardForm, j: int, i: int) -> float:
    """Puts the one row that determines x[j] into the cost, in place. Returns the constant that this adds."""
    slope, base, gain = _solved_for(form, j, i)
    own, cross, linear = form.P[j, j], form.P[j].copy(), form.q.base[j]
    cross[j] = 0.0
    used = np.flatnonzero((slope != 0) | (cross != 0))
    mixed = np.outer(slope[used], cross[used])
    form.P[np.ix_(used, used)] += own * np.outer(slope[used], slope[used]) + (mixed + mixed.T)
    form.P[j] = form.P[:, j] = 0.0
    pull = cross + own * slope
    form.q.base[:] += linear * slope + pull * base
    form.q.gain[used] += np.outer(pull[used], gain) + np.outer(slope[used], form.q.gain[j])
    return float(base * (own * base / 2 + linear))


def _only_cap(form: StandardForm, j: int, used: Indices) -> int | None:
    """The one row that limits x[j] on one side, if it holds at most one more variable, as t ≤ 1 does in |u| ≤ t ≤ 1."""
    for side in (1, -1):
        caps = used[side * form.rows.A[used, j] > 0]
        if len(caps) == 1 and np.count_nonzero(form.rows.A[caps[0]]) <= 2:
            return int(caps[0])
    return None


def _push_to_cap(form: StandardForm, j: int, cap: int, others: Indices) -> None:
    """x[j] costs nothing, so it may rest on its cap, where the other rows have most room. In place."""
    rows, (slope, base, gain) = form.rows, _solved_for(form, j, cap)
    factors = rows.A[others, j]
    rows.A[others] = affine.clean_difference(rows.A[others], -np.outer(factors, slope))
    rows.A[others, j] = 0.0
    rows.upper.base[others] -= factors * base
    rows.upper.gain[others] -= np.outer(factors, gain)


def _fold_excess(form: StandardForm, j: int, used: Indices) -> float | None:
    """A slack, max(0, v − upper) or max(0, v − upper, lower − v), makes its first row a soft one, in place.

    Returns the constant that this adds, or None if x[j] is no such slack.
    """
    rows, price = form.rows, form.q.base[j]
    pieces = [_solved_for(form, j, i) for i in used]
    floors, sides = ([piece for piece in pieces if piece[0].any() == sloped] for sloped in (False, True))
    if len(floors) != 1 or len(sides) not in (1, 2) or (len(sides) == 2 and (sides[0][0] + sides[1][0]).any()):
        return None
    sign, (_, base, gain) = np.sign(price), floors[0]
    # sign × slope @ x may reach this at no cost.
    room = [Affine(sign * np.array([base - side[1]]), sign * (gain - side[2])[None]) for side in sides]
    lower = affine.scaled(room[1], -1) if len(room) == 2 else Affine.constant(np.array([-np.inf]), len(gain))
    if affine.minus(room[0], lower).span(form.inputs.low, form.inputs.high)[0][0] < 0:
        return None
    first = used[0]
    rows.A[first], rows.weight[first] = sign * sides[0][0], abs(price)
    for limit, value in ((rows.lower, lower), (rows.upper, room[0])):
        limit.base[first], limit.gain[first] = value.base[0], value.gain[0]
    return float(price * base)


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
