"""The range over which a smooth term is tabulated."""

import numpy as np

from almforge.analysis.reference.optima import Optima
from almforge.analysis.reference.scaling import matrix_limits
from almforge.problem.form import Floats, StandardForm


def argument_range(form: StandardForm, curve_index: int, optima: Optima) -> tuple[float, float]:
    """The arguments seen at the optima, widened, but never nearer the edge of the domain than half their distance.

    Outside it g′ is held, which keeps the cost convex; a solve that ends there is not `solved`.
    """
    members, curve = form.rows.curve == curve_index, form.curves[curve_index]
    offsets = form.rows.offset[members].at(optima.theta)
    seen = np.array([form.matrices_at(theta)[1][members] @ x for theta, x in zip(optima.theta, optima.x, strict=True)])
    low, high = float((seen + offsets).min()), float((seen + offsets).max())
    margin = max(high - low, abs(low) / 4, abs(high) / 4) or 1.0
    # Run-time matrices can move the arguments far from any sample's.
    margin *= 4 if form.entries else 1
    reach_low, reach_high = _reach(form)
    # A little past what can be reached, so that rounding never saturates an element that rests there.
    wide_low = max(low - margin, reach_low[members].min() - margin / 64, (low + curve.domain_min) / 2)
    return wide_low, min(high + margin, reach_high[members].max() + margin / 64)


def _reach(form: StandardForm) -> tuple[Floats, Floats]:
    """The rows' values over the bounds of x, the input ranges and the limits of A."""
    inputs, (middle, radius) = form.inputs, matrix_limits(form)[1]
    ends = np.clip(
        [form.x_min.span(inputs.low, inputs.high)[0], form.x_max.span(inputs.low, inputs.high)[1]], -1e30, 1e30
    )
    corners = np.array([entries * end for entries in (middle - radius, middle + radius) for end in ends])
    low, high = form.rows.offset.span(inputs.low, inputs.high)
    return low + corners.min(axis=0).sum(axis=1), high + corners.max(axis=0).sum(axis=1)
