"""Forecasts of a finished design on every number of lanes within a budget, for a deadline to choose from.

None is a checked design: the lanes decide which rows a step sweeps, and so the course of a solve.
"""

from collections.abc import Iterator
from dataclasses import replace

from almforge.analysis.options import Options
from almforge.analysis.words import dsp_bits, dsp_budget
from almforge.golden.active_set.design import ActiveSetDesign
from almforge.golden.active_set.resources import dsps
from almforge.golden.resources import parts


def shapes(design: ActiveSetDesign, options: Options) -> Iterator[ActiveSetDesign]:
    """Without stored starts, which only fill what memory is left."""
    budget, bare = dsp_budget(options), replace(design, dsp_bits=dsp_bits(options), in_logic=False, starts=())
    bare = replace(bare, in_logic=sum(dsps(bare)) > budget)
    each, centre = dsps(bare)
    for lanes in range(1, min((budget - centre) // each, design.matrix.shape[1]) + 1):
        shaped = replace(bare, lanes=lanes, working_groups=parts(design.working_rows, lanes))
        yield replace(shaped, budget=design.budget * _step(shaped) // _step(design))


def _step(design: ActiveSetDesign) -> int:
    """The cycles of a middling step of the slowest solve, to which the budget is in proportion."""
    schedule = design.schedule
    return schedule.column(design.history // 4, entering=True, wide=True) + schedule.update(holding=False, wide=True)
