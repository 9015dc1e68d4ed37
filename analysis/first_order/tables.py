"""Tables of g′ for smooth terms, and the proved bound on their error."""

import numpy as np

from almforge.analysis.first_order.blocks import SmoothRange, interpolation_error
from almforge.analysis.reference.arguments import argument_range
from almforge.analysis.reference.optima import Optima
from almforge.golden.first_order.program import Table
from almforge.golden.formats import Format
from almforge.problem.form import Floats, StandardForm

_FLOAT_SEGMENTS = 1 << 15
_MOST_INDEX_BITS = 13


def smooth_range(form: StandardForm, curve_index: int, optima: Optima) -> SmoothRange:
    return SmoothRange(form.curves[curve_index], *argument_range(form, curve_index, optima))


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
