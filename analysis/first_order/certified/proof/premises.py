"""What the gradient methods need to know before any design: bounds on the optimal multipliers, and on the optimum."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from almforge.analysis.first_order.certified.proof.enclosure import Enclosure, inner_point, line, require_ordered
from almforge.analysis.intervals import Interval, Line, Unproved, down, require, up
from almforge.analysis.reference.optima import Flags
from almforge.problem.form import Affine, Floats, Rows, StandardForm

_FAR = 1e60
_PROPAGATIONS = 8

# The least and the greatest value of each variable. An end may be infinite.
Ends = tuple[Floats, Floats]


class NoMultiplierBound(Unproved):
    """No Slater point was found that serves the whole range."""


@dataclass(frozen=True, eq=False)
class Policy:
    """x = point(θ) + spread @ w. As w ranges over a cube, it pushes each equality to both sides."""

    point: Affine
    spread: Floats
    # In the scaled problem.
    margin: float


def equalities(rows: Rows) -> Flags:
    same = (rows.lower.base == rows.upper.base) & (rows.lower.gain == rows.upper.gain).all(axis=1)
    return np.asarray(same & np.isinf(rows.weight))


@dataclass(frozen=True, eq=False)
class Premises:
    # Λ, with 0 for a row that is not hard. Some optimal multiplier has Σ (λ*ᵢ ÷ Λᵢ)² ≤ 1 over the hard rows.
    multipliers: Floats
    # Holds every optimum, of every instance.
    optimum: Ends
    # Whether both rest on a bound that was only stated.
    assumed: bool = False


def establish(problem: Enclosure, stated: float | None, policies: Iterable[Policy]) -> Premises:
    """`stated` is an assumed bound on the 2-norm of the hard rows' multipliers. Else one is proved from a policy."""
    form, theta = problem.form, problem.theta
    require_ordered(form.x_min, form.x_max, form.variable_names, theta)
    require_ordered(form.rows.lower, form.rows.upper, form.rows.names, theta)
    ends = _implied_ends(problem)
    if stated is None and problem.hard.any():
        premises = _from_slater_point(problem, ends, policies)
    else:
        sides = np.isfinite([form.x_min.base, form.x_max.base])
        point = inner_point(line(form.x_min), line(form.x_max), sides, theta)
        multipliers = np.where(problem.hard, stated or 0.0, 0.0)
        optimum = _optimum(problem, ends, point, np.zeros((len(form.P), 0)), multipliers)
        premises = Premises(multipliers, optimum, assumed=bool(problem.hard.any()))
    for index in np.flatnonzero(np.abs(premises.optimum).max(axis=0) >= _FAR):
        reason = "the cost is not strongly convex and no row bounds it"
        raise Unproved(f"{form.variable_names[index]} has no proved range, since {reason}; give it x_min and x_max")
    return premises


def boxed(form: StandardForm, optimum: Ends, offered: Ends) -> StandardForm:
    """With each bound tightened to the one offered, where that is clear of every optimum.

    Neither the optima nor the multipliers change.
    """

    def tightened(bound: Affine, end: Floats, clear: Floats, sign: int) -> Affine:
        nearest = (line(bound).over(Interval.between(form.inputs.low, form.inputs.high)) * sign).low
        taken = (sign * end > sign * clear) & (np.isinf(bound.base) | (sign * end < nearest))
        return Affine(np.where(taken, end, bound.base), bound.gain * ~taken[:, None])

    x_min, x_max = tightened(form.x_min, offered[0], optimum[0], -1), tightened(form.x_max, offered[1], optimum[1], 1)
    require(np.isfinite([x_min.base, x_max.base]), "an unbounded variable's optimum may lie beyond its word")
    return replace(form, x_min=x_min, x_max=x_max)


def _implied_ends(problem: Enclosure) -> Ends:
    """The variables' bounds, tightened by what each hard row leaves to one variable, given the others' bounds."""
    form, rows, theta = problem.form, problem.form.rows, problem.theta
    low = np.where(np.isfinite(form.x_min.base), line(form.x_min).over(theta).low, -np.inf)
    high = np.where(np.isfinite(form.x_max.base), line(form.x_max).over(theta).high, np.inf)
    for _ in range(_PROPAGATIONS):
        if np.isfinite([low, high]).all():
            break
        for sign, limit in ((1.0, rows.upper), (-1.0, rows.lower)):
            room = ((line(limit) - line(rows.offset)).over(theta) * sign).high
            for row in np.flatnonzero(problem.hard & np.isfinite(limit.base)):
                used = problem.A.size[row] > 1e-100
                low[used], high[used] = _narrowed(problem.A[row][used] * sign, room[row], low[used], high[used])
    return low, high


def _narrowed(row: Interval, room: float, low: Floats, high: Floats) -> Ends:
    """From row @ x ≤ room."""
    corners = [entry * end for entry in (row.low, row.high) for end in (low.clip(-_FAR), high.clip(max=_FAR))]
    endless = ((row.high > 0) & np.isinf(low)) | ((row.low < 0) & np.isinf(high))
    least = np.where(endless, 0, down(np.min(corners, axis=0)))
    signed = np.abs(row.middle) > 2 * row.radius
    usable = signed & (endless.sum() - endless == 0)
    left = room - (1 - np.eye(len(least))) @ Interval.of(least)
    end = left / Interval(np.where(signed, row.middle, 1.0), row.radius * signed)
    rising = row.middle > 0
    return np.where(usable & ~rising, np.maximum(low, end.low), low), np.where(
        usable & rising, np.minimum(high, end.high), high
    )


def _optimum(problem: Enclosure, ends: Ends, point: Line, spread: Floats, hard_weight: Floats | float) -> Ends:
    """With δ = x* − point and a subgradient g there, δᵀHδ ≤ −g·δ: so δ in H is no longer than g in H⁻¹."""
    convexity = problem.convexity(None)
    if convexity is None:
        return ends
    radius = convexity.dual_length(problem.gradient(point, spread, hard_weight), problem.theta)
    near = point.over(problem.theta).widened(np.abs(spread).sum(axis=1) + radius * convexity.reach(np.eye(len(spread))))
    return np.maximum(ends[0], near.low), np.minimum(ends[1], near.high)


def _from_slater_point(problem: Enclosure, ends: Ends, policies: Iterable[Policy]) -> Premises:
    found = []
    for policy in policies:
        with suppress(NoMultiplierBound):
            found.append(_checked(problem, ends, policy))
    if not found:
        raise NoMultiplierBound("no point that is affine in the inputs keeps a margin to every hard row")
    return min(found, key=lambda premises: float(premises.multipliers.max()))


def _checked(problem: Enclosure, ends: Ends, policy: Policy) -> Premises:
    """If the policy can leave row i a margin mᵢ on either side, then Σ mᵢ|λ*ᵢ| ≤ f(policy) − f*."""
    form, theta, point, spread = problem.form, problem.theta, line(policy.point), policy.spread
    sway = up(np.abs(spread).sum(axis=1))
    margins = _margins(problem, point, spread)
    inside = [
        np.isinf(end.base) | (((line(end) - point).over(theta) * sign).low >= sway)
        for end, sign in ((form.x_min, -1.0), (form.x_max, 1.0))
    ]
    if not (np.all(inside) and (margins[problem.hard] > 0).all()):
        raise NoMultiplierBound
    optimum, gradient = _optimum(problem, ends, point, spread, 0.0), problem.gradient(point, spread)
    box = Interval.between(optimum[0].clip(-_FAR), optimum[1].clip(max=_FAR))
    rise = up(float(gradient.over(theta).size @ (point.over(theta).widened(sway) - box).size))
    if convexity := problem.convexity(None):
        rise = min(rise, up(convexity.dual_length(gradient, theta) ** 2 / 2))
    return Premises(np.where(problem.hard, up(rise / np.where(problem.hard, margins, 1.0)), 0), optimum)


def _margins(problem: Enclosure, point: Line, spread: Floats) -> Floats:
    rows, theta, equal = problem.form.rows, problem.theta, equalities(problem.form.rows)
    # Equality i is pushed by wᵢ alone. Whatever else moves a row counts against its margin.
    moves, own = problem.A @ spread, np.zeros((len(equal), spread.shape[1]), dtype=bool)
    own[equal] = np.eye(spread.shape[1], dtype=bool)
    stray, push = up((moves.size * ~own).sum(axis=1)), (moves.low * own).sum(axis=1)
    values = point.mapped(problem.A) + line(rows.offset)
    to_upper, to_lower = (line(rows.upper) - values).over(theta), (values - line(rows.lower)).over(theta)
    room = np.where(np.isfinite([rows.upper.base, rows.lower.base]), [to_upper.low, to_lower.low], _FAR).min(axis=0)
    return down(np.where(equal, down(push - to_upper.size), room) - stray)
