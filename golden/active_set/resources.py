"""What an active-set core is expected to take of a device. A model, never a result."""

from almforge.golden.active_set.arithmetic import LOG_BITS, sum_bits
from almforge.golden.active_set.data import CoreData
from almforge.golden.active_set.memory import Columns
from almforge.golden.active_set.rows import STATE_BITS
from almforge.golden.active_set.schedule import horner_bits
from almforge.golden.pipeline import product_dsps
from almforge.golden.resources import Device, Resources, Tally, parts, whole_depth

# Fitted to routed cores: the LUTs and the bare registers, for each bit of the word.
_LANE_LUTS, _LANE_REGISTERS = 15, 10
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
    tally.luts += _CONTROL_LUTS + bits * (_CENTRE_LUTS + lanes * _LANE_LUTS)
    tally.registers(bits * (_CENTRE_REGISTERS + lanes * _LANE_REGISTERS))
    tally.products(lanes, bits, bits, core.dsp_bits, core.in_logic)
    tally.adders(lanes, sum_bits(core.word, core.most_terms))
    tally.adders(2 * (core.sum_limit is not None), bits)
    if core.in_logic:
        tally.adders(2 * bits, 2 * bits)
    _count_memories(tally, core)
    each, centre = dsps(core)
    return Resources(round(tally.luts), lanes * each + centre, round(tally.brams))


def _count_memories(tally: Tally, core: CoreData) -> None:
    """Each at its widest, so that a design which fills a device's block RAMs still builds."""
    bits, lanes, rows, columns = core.word.bits, core.lanes, len(core.rows), Columns.of(core)
    groups = parts(rows, lanes)
    tally.ram(columns.depth, bits, lanes, padded=False)
    # Each row's intervals and margin, by state; then its state and birth, for two readers.
    tally.rom(whole_depth(groups << STATE_BITS), 2 * bits + LOG_BITS, lanes)
    tally.ram(parts(core.matrix.shape[1], lanes), STATE_BITS + (core.history + 1).bit_length(), 2 * lanes)
    # The pivot unit's limits and multipliers, and the root's table.
    tally.rom(whole_depth(rows), 4 * bits + 3)
    tally.ram(rows, bits)
    tally.rom(len(core.root_table), sum(int(abs(column).max()).bit_length() + 1 for column in core.root_table.T))
    # The decoder's scalars, and its list of columns.
    tally.ram(len(core.inputs) + 1, core.port_bits)
    tally.ram(core.most_terms, bits)
    tally.ram(rows, columns.starts.bit_length())
    # The ports' ranges and buffer.
    tally.rom(whole_depth(len(core.inputs)), 2 * core.port_bits * (len({word.high for word in core.inputs}) > 1))
    tally.ram(len(core.outputs), core.port_bits)
