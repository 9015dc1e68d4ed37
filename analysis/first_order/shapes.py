"""A finished design on every array within a budget, for a deadline to choose from. Only its cycles change."""

from collections.abc import Iterator
from dataclasses import replace
from math import isqrt

from almforge.analysis.options import Options
from almforge.analysis.words import dsp_bits, dsp_budget
from almforge.golden.first_order.design import FirstOrderDesign
from almforge.golden.first_order.program import Array
from almforge.golden.first_order.schedule import multipliers
from almforge.golden.resources import parts


def shapes(design: FirstOrderDesign, options: Options) -> Iterator[FirstOrderDesign]:
    budget, bits = dsp_budget(options), dsp_bits(options)
    widths = {matrix.shape[1] for stage in design.loop for phase in stage for matrix in phase.matrices.values()}
    # As in the search, logic stands in for DSP blocks only below those of one whole product.
    whole = multipliers(replace(design, array=Array(1, 1, bits)))
    for in_logic, most in ((True, min(budget, whole - 1)), (False, budget)):
        for units in range(1, min(isqrt(most), max(widths)) + 1):
            useful = {units * parts(width, chunks * units) for width in widths for chunks in range(1, width + 1)}
            arrays = (replace(design, array=Array(units, lanes, bits, in_logic)) for lanes in sorted(useful))
            yield from (one for one in arrays if multipliers(one) <= most)
