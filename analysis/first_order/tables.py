"""Tables of g′ for smooth terms, and the proved bound on their error."""

import numpy as np

from almforge.analysis.first_order.blocks import SmoothRange, interpolation_error
from almforge.analysis.reference.optima import Optima
from almforge.analysis.reference.scaling import matrix_limits
from almforge.golden.first_order.program import Table
from almforge.golden.formats import Format
from almforge.problem.form import Floats, StandardForm

_FLOAT_SEGMENTS = 1 << 15
_MOST_INDEX_BITS = 13


def smooth_range(form: StandardForm, curve_index: int, optima: Optima) -> SmoothRange:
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
    return SmoothRange(curve, wide_low, min(high + margin, reach_high[members].max() + margin / 64))


def _reach(form: StandardForm) -> tuple[Floats, Floats]:
    """The rows' values over the bounds of x, the input ranges and the limits of A."""
    inputs, (middle, radius) = form.inputs, matrix_limits(form)[1]
    ends = np.clip(
        [form.x_min.span(inputs.low, inputs.high)[0], form.x_max.span(inputs.low, inputs.high)[1]], -1e30, 1e30
    )
    corners = np.array([entries * end for entries in (middle - radius, middle + radius) for end in ends])
    low, high = form.rows.offset.span(inputs.low, inputs.high)
    return low + corners.min(axis=0).sum(axis=1), high + corners.max(axis=0).sum(axis=1)


def knot_map(span: SmoothRange) -> tuple[float, float]:
    """The gain and the shift that turn an argument into a position in the floating-point model's table."""
    gain = _FLOAT_SEGMENTS / (span.high - span.low)
    return gain, -span.low * gain


def float_table(span: SmoothRange) -> Table:
    return Table(_derivatives(span, _FLOAT_SEGMENTS), 0, 0)


def derivative_range(span: SmoothRange) -> tuple[float, float]:
    """g′ is monotone, so its ends bound it."""
    low, high = _derivatives(span, 1)
    return float(low), float(high)


def position_range() -> tuple[float, float]:
    return 0.0, float(_FLOAT_SEGMENTS)


def integer_table(span: SmoothRange, operand: Format, center: float, step: float, allowed: float) -> Table:
    """The shortest table within `allowed` of g′, or else the longest. Its values span the whole operand format."""
    choices = range(1, min(_MOST_INDEX_BITS, operand.bits - 1) + 1)
    bits = next((bits for bits in choices if interpolation_error(span, 1 << bits) <= allowed), choices[-1])
    knots = np.round((_derivatives(span, 1 << bits) - center) / step).astype(np.int64)
    return Table(knots, operand.smallest, operand.bits - bits)


def table_error(span: SmoothRange, table: Table, step: float) -> float:
    """The error of an integer table at its own arguments: the chord's, plus the rounding of a knot and of the rise."""
    return float(interpolation_error(span, len(table.knots) - 1) + step)


def _derivatives(span: SmoothRange, segments: int) -> Floats:
    assert span.curve.derivative is not None
    return span.curve.derivative(np.linspace(span.low, span.high, segments + 1))
