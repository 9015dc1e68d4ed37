"""What an active-set core is expected to take of a device. A model, never a result."""

from almforge.golden.active_set.arithmetic import sum_bits
from almforge.golden.active_set.data import CoreData
from almforge.golden.active_set.memory import Columns
from almforge.golden.active_set.schedule import horner_bits
from almforge.golden.pipeline import product_dsps
from almforge.golden.resources import Device, Resources, Tally, parts

# Fitted to routed cores: the LUTs and the bare registers, for each bit of the word.
_LANE_LUTS, _LANE_REGISTERS = 14, 10
_CENTRE_LUTS, _CENTRE_REGISTERS = 75, 40
_CONTROL_LUTS = 700


def dsps(core: CoreData) -> tuple[int, int]:
    """The DSP blocks of each lane, and those of the pivot unit."""
    if core.in_logic:
        return 1, 0
    table, each = core.root_table, product_dsps(core.word.bits, core.word.bits, core.dsp_bits)
    return each, each + sum(product_dsps(*horner_bits(table, k), core.dsp_bits) for k in range(1, table.shape[1]))


def estimate(core: CoreData, device: Device | None = None) -> Resources:
    tally, bits, lanes = Tally(device), core.word.bits, core.lanes
    groups = parts(len(core.rows), lanes)
    tally.luts += _CONTROL_LUTS + bits * (_CENTRE_LUTS + lanes * _LANE_LUTS)
    tally.registers(bits * (_CENTRE_REGISTERS + lanes * _LANE_REGISTERS))
    tally.products(lanes, bits, bits, core.dsp_bits, core.in_logic)
    tally.adders(lanes, sum_bits(core.word, core.most_terms))
    tally.adders(2 * (core.sum_limit is not None), bits)
    if core.in_logic:
        tally.adders(2 * bits, 2 * bits)
    tally.ram(Columns.of(core).depth, bits, lanes)
    tally.rom(8 * groups, 2 * bits, lanes)
    tally.ram(groups, 12, 2 * lanes)
    tally.rom(len(core.rows), 4 * bits)
    tally.rom(len(core.root_table), sum(int(abs(column).max()).bit_length() for column in core.root_table.T))
    for depth, width in ((len(core.inputs) + 1, core.port_bits), (core.most_terms, bits), (len(core.rows), bits + 10)):
        tally.ram(depth, width)
    each, centre = dsps(core)
    return Resources(round(tally.luts), lanes * each + centre, round(tally.brams))
