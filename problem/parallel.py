"""Merges hard rows that are multiples of one another into one two-sided row.

That row is as long as the 2-norm of those that limit it on one side, whichever side gives more. So its violation bounds
the 2-norm of theirs, and by Cauchy–Schwarz the 2-norm of their multipliers bounds its own.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from math import hypot

import numpy as np

from almforge.problem import affine
from almforge.problem.errors import Infeasible
from almforge.problem.form import Affine, Floats, StandardForm
from almforge.problem.reduction import ROUNDING, drop_rows, is_residue, varying_rows

# Entries of two rows must agree this closely, each relative to itself.
PARALLEL = 1e-14
# Parallel rows with unrelated run-time limits all stay. Comparing each with a few keeps the cost linear.
COMPARED = 4


@dataclass
class _Limit:
    """One side of a row, and the row that it came from."""

    value: Affine
    origin: str
    # In lengths of the row that is kept: that of the origin, and the 2-norm of those of all rows with this side.
    length: float
    together: float

    @classmethod
    def of(cls, value: Affine, origin: str, length: float = 1.0) -> "_Limit":
        return cls(value, origin, length, length if np.isfinite(value.base[0]) else 0.0)


def merge_parallel_rows(form: StandardForm) -> tuple[StandardForm, Floats]:
    """Also gives, for each row left, the factor from its multiplier to that of the row whose limit it rests on."""
    rows = form.rows
    lower, upper = (Affine(side.base.copy(), side.gain.copy()) for side in (rows.lower, rows.upper))
    names, gone = list(rows.names), np.zeros(len(rows.names), dtype=bool)
    scales, gains = np.ones((2, len(names)))
    for group in _alike(form):
        kept: dict[int, list[_Limit]] = {}
        for i in group:
            gone[i] = any(_absorb(form, k, kept[k], i) for k in list(kept)[-COMPARED:])
            if not gone[i]:
                kept[i] = [_Limit.of(side[i : i + 1], names[i]) for side in (rows.lower, rows.upper)]
        for k, (least, greatest) in kept.items():
            names[k] = " and ".join(dict.fromkeys(sorted((least.origin, greatest.origin))))
            lower.base[k], lower.gain[k] = least.value.base[0], least.value.gain[0]
            upper.base[k], upper.gain[k] = greatest.value.base[0], greatest.value.gain[0]
            scales[k] = max(least.together, greatest.together)
            gains[k] = scales[k] / min(side.length for side in (least, greatest) if side.together)
    _refuse_crossed(form, lower, upper, rows.names)
    # Two rows that met but for the rounding of their ratio are an equality.
    same = (lower.gain == upper.gain).all(axis=1) & (affine.minus(upper, lower).base <= 0)
    lower.base[same] = upper.base[same]
    offset, lower, upper = (Affine(it.base * scales, it.gain * scales[:, None]) for it in (rows.offset, lower, upper))
    rows = replace(rows, names=tuple(names), A=rows.A * scales[:, None], offset=offset, lower=lower, upper=upper)
    return drop_rows(replace(form, rows=rows), gone), gains[~gone]


def _alike(form: StandardForm) -> list[list[int]]:
    """Groups of rows that agree to about nine digits once each starts with a one."""
    rows, groups = form.rows, defaultdict(list)
    for i in np.flatnonzero(np.isinf(rows.weight) & rows.A.any(axis=1) & ~varying_rows(form)):
        columns = np.flatnonzero(rows.A[i])
        mantissa, exponent = np.frexp(rows.A[i, columns] / rows.A[i, columns[0]])
        rounded = np.ldexp(np.round(mantissa * 2**30), exponent - 30)
        groups[columns.tobytes() + rounded.tobytes()].append(int(i))
    return [group for group in groups.values() if len(group) > 1]


def _absorb(form: StandardForm, k: int, sides: list[_Limit], i: int) -> bool:
    """Tightens `sides`, the limits of row k, by those of row i, if one limit on each side serves for both."""
    rows = form.rows
    first = np.flatnonzero(rows.A[i])[0]
    factor = rows.A[k, first] / rows.A[i, first]
    if not (np.abs(factor * rows.A[i] - rows.A[k]) <= PARALLEL * np.abs(rows.A[k])).all():
        return False
    excess = affine.minus(affine.scaled(rows.offset[i : i + 1], factor), rows.offset[k : k + 1])
    pair = (rows.lower, rows.upper) if factor > 0 else (rows.upper, rows.lower)
    values = [affine.minus(affine.scaled(side[i : i + 1], factor), excess) for side in pair]
    others = [_Limit.of(value, rows.names[i], 1 / abs(factor)) for value in values]
    for least, greatest in ((sides[0], others[1]), (others[0], sides[1])):
        _refuse_crossed(form, least.value, greatest.value, (least.origin,), greatest.origin)
    lower, upper = _tighter(form, sides[0], others[0], -1), _tighter(form, sides[1], others[1], 1)
    if lower is None or upper is None:
        return False
    for side, tighter in enumerate((lower, upper)):
        sides[side] = replace(tighter, together=hypot(sides[side].together, others[side].together))
    return True


def _tighter(form: StandardForm, own: _Limit, other: _Limit, side: int) -> _Limit | None:
    """The limit that implies the other for every input, if either does."""
    if np.isinf(other.value.base[0]):
        return own
    if np.isinf(own.value.base[0]):
        return other
    least, greatest = affine.scaled(affine.minus(other.value, own.value), side).span(*_box(form))
    return own if least[0] >= 0 else other if greatest[0] <= 0 else None


def _box(form: StandardForm) -> tuple[Floats, Floats]:
    return form.inputs.low, form.inputs.high


def _refuse_crossed(form: StandardForm, lower: Affine, upper: Affine, names: tuple[str, ...], *more: str) -> None:
    room = affine.minus(upper, lower).span(*_box(form))[1]
    slack = ROUNDING * (affine.magnitude(lower, *_box(form)) + affine.magnitude(upper, *_box(form)))
    for i in np.flatnonzero((room < -slack) & ~(is_residue(lower) & is_residue(upper))):
        raise Infeasible(form.source, [names[i], *more], f"the limits cross by {-room[i]:g}")
