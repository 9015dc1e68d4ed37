"""The shape of the MAC array that gives the least latency within a budget."""

from collections.abc import Iterator
from dataclasses import astuple, replace
from operator import itemgetter, le

from almforge.analysis.options import Options
from almforge.analysis.words import dsp_bits, dsp_budget
from almforge.golden.first_order.design import FirstOrderDesign
from almforge.golden.first_order.program import Array
from almforge.golden.first_order.resources import estimate, expected_mhz
from almforge.golden.first_order.schedule import multipliers, timing
from almforge.golden.resources import routes_quickly

_MOST_UNITS = 16
# A smaller array wins if it is this close to the fastest.
_NEAR = 1.02


def latency(design: FirstOrderDesign, iterations: float, options: Options) -> float:
    """In µs, at the clock that the fixed model expects: for ranking only."""
    return float(timing(design).cycles(round(iterations))) / expected_mhz(design, options.device)


def with_best_array(design: FirstOrderDesign, iterations: float, options: Options) -> FirstOrderDesign | None:
    """None if not even one lane fits. With no budget given, it also routes in about ten minutes if any does."""
    timed = sorted(((latency(one, iterations, options), one) for one in _shapes(design, options)), key=itemgetter(0))
    for quickly in (True, False) if options.multipliers is None else (False,):
        near: list[tuple[float, FirstOrderDesign]] = []
        for time, shaped in timed:
            if near and time > _NEAR * near[0][0]:
                break
            if _fits(shaped, options, quickly):
                near.append((time, shaped))
        if near:
            return min((shaped for _, shaped in near), key=multipliers)
    return None


def _shapes(design: FirstOrderDesign, options: Options) -> Iterator[FirstOrderDesign]:
    """For each number of units, the fewest lanes that cover a segment in a whole number of chunks."""
    sizes = {matrix.shape[1] for stage in design.loop for phase in stage for matrix in phase.matrices.values()}
    # With lanes for all the inputs, no operand at all need pass through a RAM.
    widths, bits = sizes | {design.operand_inputs}, dsp_bits(options)
    # A budget too small for one whole product leaves all but its top bits to logic.
    in_logic = multipliers(replace(design, array=Array(1, 1, bits))) > dsp_budget(options)
    for units in range(1, min(_MOST_UNITS, max(sizes)) + 1):
        lanes = {-(-size // (chunks * units)) * units for size in widths for chunks in range(1, size + 1)}
        shapes = [replace(design, array=Array(units, count, bits, in_logic)) for count in sorted(lanes, reverse=True)]
        shapes = [shaped for shaped in shapes if multipliers(shaped) <= dsp_budget(options)]
        # The narrow ones matter where the memory or the logic, and not the budget, is the limit.
        yield from shapes if units == 1 else shapes[:6]


def _fits(design: FirstOrderDesign, options: Options, quickly: bool) -> bool:
    if options.device is None and not quickly:
        return True
    needs = estimate(design, options.device)
    capacity = astuple(options.device.capacity if options.device else needs)
    return all(map(le, astuple(needs), capacity)) and (routes_quickly(needs) or not quickly)
