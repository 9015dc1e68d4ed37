"""The function unit's tables: the inverse root, and the slope and the curvature of each smooth term."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from almforge.analysis.reference.arguments import argument_range
from almforge.analysis.reference.optima import Optima
from almforge.golden.formats import Words
from almforge.golden.newton.arithmetic import (
    MANTISSA_BITS,
    POSITION_BITS,
    SEGMENT_BITS,
    TABLE_FRACTION,
    TABLE_SHIFT,
    look_up,
)
from almforge.problem.form import Floats, StandardForm

_SEGMENTS = 1 << SEGMENT_BITS
# Chebyshev's nodes are this far from the middle of a segment.
_NODE = np.sqrt(3) / 4
# A table's error is taken at this many points of each segment.
_PROBES = 16


@dataclass(frozen=True, eq=False)
class Table:
    words: Words
    # What a result of 1 stands for.
    unit: float


@dataclass(frozen=True, eq=False)
class TabulatedCurve:
    """g′ and g″ from `low` to `high`."""

    low: float
    high: float
    slope: Table
    curvature: Table
    # The largest error seen in g′.
    error: float


def root_table() -> Words:
    """Just under m^−½, so that the error only adds to a matrix's diagonal. No mantissa lies below ¼."""
    coefficients = _parabolas(lambda mantissas: mantissas**-0.5 * (1 - 2.0 ** (1 - TABLE_FRACTION)))
    coefficients[: _SEGMENTS // 4] = 0
    return np.round(coefficients).astype(np.int64)


def tabulate(form: StandardForm, index: int, optima: Optima) -> TabulatedCurve:
    (low, high), derivative = argument_range(form, index, optima), form.curves[index].derivative
    assert derivative is not None

    def slope(positions: Floats) -> Floats:
        return derivative(low + positions * (high - low))

    # A Newton step needs only a rough curvature, but one that is never negative: a segment's mean.
    means = np.diff(slope(np.linspace(0, 1, _SEGMENTS + 1))).clip(min=0) * _SEGMENTS / (high - low)
    flat = np.outer(means * 2.0**TABLE_FRACTION, [1, 0, 0])
    slopes, probes = _filled(_parabolas(slope)), np.linspace(0, 2**MANTISSA_BITS - 1, _PROBES * _SEGMENTS).round()
    found = look_up(slopes.words, probes.astype(np.int64)) * slopes.unit * 2.0**-TABLE_FRACTION
    error = float(np.abs(found - slope(probes * 2.0**-MANTISSA_BITS)).max())
    return TabulatedCurve(low, high, slopes, _filled(flat), error)


def _parabolas(function: Callable[[Floats], Floats]) -> Floats:
    middles = np.arange(_SEGMENTS) + 0.5
    left, middle, right = (function((middles + side * _NODE) / _SEGMENTS) for side in (-1, 0, 1))
    slope, bend = (right - left) / (2 * _NODE), (left - 2 * middle + right) / (2 * _NODE**2)
    higher = 2.0 ** (TABLE_SHIFT - POSITION_BITS)
    return np.column_stack([middle, slope * higher, bend * higher]) * 2.0**TABLE_FRACTION


def _filled(coefficients: Floats) -> Table:
    """As large as the coefficients' words allow, with values up to 1."""
    room = np.array([2.0**TABLE_FRACTION, *[2.0 ** (POSITION_BITS - 1) - 1] * 2])
    unit = float((np.abs(coefficients) / room).max()) or 1.0
    return Table(np.round(coefficients / unit).astype(np.int64), unit)
