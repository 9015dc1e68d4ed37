"""The constraints that a method works on, with as little as possible of their limits depending on the inputs."""

from dataclasses import replace

import numpy as np

from almforge.analysis.reference.optima import Optima
from almforge.problem.form import Affine, Indices, Rows


def limited_rows(rows: Rows, optima: Optima | None = None) -> tuple[Indices, Rows]:
    """The rows that have a limit, and their places. What the limits owe to θ is moved to the offset where it can be.

    With `optima`, not where two limits move apart by far more than the row's value does, as when a huge number stands
    for "no limit this time": the value's word would have to span them.
    """
    members = np.flatnonzero(np.isfinite(rows.lower.base) | np.isfinite(rows.upper.base))
    moved = select_rows(rows, members)
    if optima is None:
        return members, moved
    lower, upper, offset = rows.lower[members], rows.upper[members], rows.offset[members]
    spreads = [np.ptp(optima.x @ moved.A.T + part.at(optima.theta), axis=0) for part in (offset, moved.offset)]
    stays = (moved.upper.gain.any(axis=1) & (4 * spreads[0] < spreads[1]))[:, None]
    lower, upper, offset = (
        Affine(own.base, np.where(stays, own.gain, other.gain))
        for own, other in ((lower, moved.lower), (upper, moved.upper), (offset, moved.offset))
    )
    return members, replace(moved, lower=lower, upper=upper, offset=offset)


def select_rows(rows: Rows, members: Indices) -> Rows:
    lower, upper, offset = rows.lower[members], rows.upper[members], rows.offset[members]
    common = np.where(np.isfinite(lower.base)[:, None], lower.gain, upper.gain)
    rest = np.where(
        np.isfinite(upper.base)[:, None] & ~np.isclose(upper.gain, common, 1e-12, 0), upper.gain - common, 0
    )
    return Rows(
        names=tuple(rows.names[i] for i in members),
        A=rows.A[members],
        offset=Affine(offset.base, offset.gain - common),
        lower=Affine(lower.base, np.zeros_like(common)),
        upper=Affine(upper.base, rest),
        weight=rows.weight[members],
        curve=rows.curve[members],
    )
