"""The lanes that give the least latency within a budget, and the memory that they leave for stored starts."""

from dataclasses import astuple, replace
from operator import le

from almforge.analysis.options import NoDesign, Options
from almforge.analysis.words import dsp_bits, dsp_budget
from almforge.golden.active_set.design import ActiveSetDesign
from almforge.golden.active_set.memory import Columns
from almforge.golden.active_set.resources import dsps
from almforge.golden.resources import parts

# Fewer lanes win if they are this close to the fastest: they route sooner, and at a higher clock.
_NEAR = 1.03
# For stored starts, the lanes' memories grow to this many bits. More block RAMs would lie too far from the DSP blocks.
_MOST_BITS = 112 * 18 * 1024
_MOST_STARTS = 48


def with_best_lanes(design: ActiveSetDesign, likely: int, steps: int, options: Options) -> ActiveSetDesign:
    """The working groups hold the first `likely` rows. A slow solve takes about so many `steps`."""
    design, budget = replace(design, dsp_bits=dsp_bits(options), starts=()), dsp_budget(options)
    design = replace(design, in_logic=sum(dsps(replace(design, in_logic=False))) > budget)
    each, centre = dsps(design)
    counts = range(1, min((budget - centre) // each, design.matrix.shape[1]) + 1)
    shapes = [replace(design, lanes=lanes, working_groups=parts(likely, lanes)) for lanes in counts]
    timed = [(_cycles(shaped, steps), shaped) for shaped in shapes if fits(shaped, options)]
    if not timed:
        device = options.device.name if options.device else "device"
        advice = "try a larger board, or a looser accuracy"
        raise NoDesign(f"with {design.word.bits}-bit words, not even one lane fits the {device}; {advice}")
    fastest = min(cycles for cycles, _ in timed)
    return next(shaped for cycles, shaped in timed if cycles <= _NEAR * fastest)


def fits(design: ActiveSetDesign, options: Options) -> bool:
    device = options.device
    return device is None or all(map(le, astuple(design.resources(device)), astuple(device.capacity)))


def start_counts(design: ActiveSetDesign) -> list[int]:
    """The stored starts that fill each depth of memory, the most first."""
    columns, schedule = Columns.of(design), design.schedule
    taken = (columns.starts + len(design.offsets)) * schedule.all_groups
    deepest = max(columns.depth, _MOST_BITS // (design.lanes * design.word.bits))
    depths = (1 << bits for bits in range(deepest.bit_length()))
    counts = {(depth - taken) // (columns.start_size * design.working_groups) for depth in depths}
    most = min(_MOST_STARTS, schedule.all_groups * design.lanes)
    return sorted({min(count, most) for count in counts if count > 0}, reverse=True)


def _cycles(design: ActiveSetDesign, steps: int) -> int:
    schedule = design.schedule
    step = schedule.column(1 + steps // 2, entering=True, wide=False) + schedule.update(holding=False, wide=False)
    return schedule.offsets(stored_start=False) + steps * step + schedule.scan(steps, False) + schedule.check(steps)
