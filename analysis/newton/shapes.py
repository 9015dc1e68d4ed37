"""Forecasts of a finished design on every number of lanes within a budget, for a deadline to choose from.

None is a checked design: the budget is only scaled, and a search on so few DSP blocks may choose another word.
"""

from collections.abc import Iterator
from dataclasses import replace

from almforge.analysis.newton.scheduler import scheduled
from almforge.analysis.newton.settings import SETTINGS
from almforge.analysis.options import Options
from almforge.analysis.words import dsp_bits, dsp_budget
from almforge.golden.formats import Format
from almforge.golden.newton.design import NewtonDesign
from almforge.golden.newton.program import EVALUATE, Routine
from almforge.golden.newton.resources import multipliers
from almforge.golden.newton.vetting import MOST_LANES


def lane_counts(word: Format, options: Options) -> list[int]:
    """Those within the budget that can be routed, the most first."""
    counts = (lanes for lanes in range(MOST_LANES, 0, -1) if lanes * (lanes + 1) * word.bits <= SETTINGS.crossbar_bits)
    return [lanes for lanes in counts if multipliers(word, lanes, dsp_bits(options)) <= dsp_budget(options)]


def shapes(design: NewtonDesign, options: Options) -> Iterator[NewtonDesign]:
    """The budget keeps its proportion to the loop."""
    program = replace(design, dsp_bits=dsp_bits(options))
    for lanes in lane_counts(design.word, options):
        routines = scheduled(program, lanes)
        budget = design.budget * _loop(routines) // _loop(design.routines)
        yield replace(program, lanes=lanes, routines=routines).with_budget(budget)


def _loop(routines: tuple[Routine, ...]) -> int:
    return sum(routine.cycles for routine in routines[EVALUATE:-1])
