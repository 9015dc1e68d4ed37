"""The lanes that give the least latency within a budget, and the memory that they leave for stored starts."""

from dataclasses import astuple, replace
from operator import le

import numpy as np

from almforge.analysis.active_set.settings import SETTINGS
from almforge.analysis.options import NoDesign, Options
from almforge.analysis.words import dsp_bits, dsp_budget
from almforge.golden.active_set.design import ActiveSetDesign
from almforge.golden.active_set.memory import DEEPEST_BLOCK, Columns, start_words
from almforge.golden.active_set.resources import dsps
from almforge.golden.resources import parts
from almforge.problem.form import Floats

# Fewer lanes win if they are this close to the fastest: they route sooner, and at a higher clock.
_NEAR = 1.03
# For stored starts, the lanes' memories grow to this many bits. More block RAMs would lie too far from the DSP blocks.
_MOST_BITS = 112 * 18 * 1024
# Fitted to the examples: the steps of a slow solve fall with this power of the stored starts, up to about so many.
_STEPS_FROM_ONE_START, _STEP_POWER, _USUAL_STARTS = 6.0, 0.2, 48


def with_best_lanes(design: ActiveSetDesign, likely: int, loaded: int, options: Options) -> ActiveSetDesign:
    """The working groups hold the first `likely` rows. A slow solve ends with about so many `loaded`."""
    design, budget = replace(design, dsp_bits=dsp_bits(options), starts=()), dsp_budget(options)
    design = replace(design, in_logic=sum(dsps(replace(design, in_logic=False))) > budget)
    each, centre = dsps(design)
    counts = range(1, min((budget - centre) // each, design.matrix.shape[1]) + 1)
    shapes = [replace(design, lanes=lanes, working_groups=parts(likely, lanes)) for lanes in counts]
    timed = [(_slow_cycles(shaped, loaded), shaped) for shaped in shapes if fits(shaped, options)]
    if not timed:
        device = options.device.name if options.device else "device"
        advice = "try a larger board, or a looser accuracy"
        raise NoDesign(f"with {design.word.bits}-bit words, not even one lane fits the {device}; {advice}")
    fastest = min(cycles for cycles, _ in timed)
    return next(shaped for cycles, shaped in timed if cycles <= _NEAR * fastest)


def fits(design: ActiveSetDesign, options: Options) -> bool:
    device = options.device
    return device is None or all(map(le, astuple(design.resources(device)), astuple(device.capacity)))


def start_rooms(design: ActiveSetDesign) -> list[int]:
    """The words of a lane that each depth of memory leaves for stored starts, the most first."""
    columns = Columns.of(design)
    deepest = max(columns.depth, min(DEEPEST_BLOCK, _MOST_BITS // (design.lanes * design.word.bits)))
    taken = columns.scores + len(design.offsets) * parts(SETTINGS.most_starts, design.lanes)
    each = sum(start_words(design))
    rooms = {min((1 << bits) - taken, each * SETTINGS.most_starts) for bits in range(deepest.bit_length())}
    return sorted((room for room in rooms if room >= each), reverse=True)


def solve_cycles(design: ActiveSetDesign, starts: int, steps: Floats, loaded: int) -> Floats:
    """Roughly, with so many stored starts, for solves that end with so many rows `loaded`."""
    schedule = replace(design.schedule, score_groups=parts(starts, design.lanes))
    step = schedule.column(2, entering=True, wide=False) + schedule.update(holding=False, wide=False)
    begin = schedule.offsets(bool(starts)) + (schedule.start() if starts else schedule.check(0))
    return np.asarray(begin + steps * step + schedule.scan(loaded, False) + schedule.check(loaded))


def _slow_cycles(design: ActiveSetDesign, loaded: int) -> float:
    """With the stored starts that would fit: more lanes have shallower memories."""
    starts = min(max(start_rooms(design), default=0) // sum(start_words(design)), _USUAL_STARTS)
    # One start is hardly nearer than none, and so is worth no lanes.
    steps = min(loaded, _STEPS_FROM_ONE_START / max(starts, 1) ** _STEP_POWER)
    return float(solve_cycles(design, starts, np.asarray(steps), loaded))
