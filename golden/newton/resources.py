"""What a Newton core is expected to take of a device. A model, never a result."""

from almforge.golden.formats import Format
from almforge.golden.newton.arithmetic import POSITION_BITS, TABLE_BITS
from almforge.golden.newton.layout import Controls, Layout
from almforge.golden.newton.program import Program
from almforge.golden.pipeline import product_dsps
from almforge.golden.resources import Device, Resources, Tally

_CONTROL_LUTS = 400
# For each bit of each choice of a wide multiplexer.
_CHOICE_LUTS = 0.9
_TABLE_PRODUCTS = 3


def multipliers(word: Format, lanes: int, dsp_bits: int) -> int:
    lane, table = (product_dsps(bits, bits, dsp_bits) for bits in (word.bits, POSITION_BITS))
    return lanes * lane + _TABLE_PRODUCTS * table


def estimate(program: Program, layout: Layout, device: Device | None = None) -> Resources:
    tally, bits, lanes = Tally(device), program.word.bits, program.lanes
    tally.products(lanes, bits, bits, program.dsp_bits)
    # A lane negates, accumulates, clears and saturates; a bank has two bypasses.
    tally.luts += _CONTROL_LUTS + lanes * 7 * bits + (lanes + 1) * 2 * bits
    tally.luts += _CHOICE_LUTS * bits * lanes * (2 * lanes + 1)
    tally.registers(lanes * 6 * bits)
    for number, (controls, contents) in enumerate(zip(layout.banks, layout.contents, strict=True)):
        tally.ram(len(contents), bits, 2)
        tally.rom(layout.rows, _width(controls) + _width([*layout.lanes, layout.unit][number]))

    tally.products(_TABLE_PRODUCTS, POSITION_BITS, POSITION_BITS, program.dsp_bits)
    tally.rom(program.tables.size // 3, TABLE_BITS + 2 * POSITION_BITS)
    # The two shifters, and the clamps of the two ports.
    tally.luts += 12 * bits
    tally.adders(9, bits)
    tally.ram(len(program.outputs), program.port_bits)
    return Resources(round(tally.luts), multipliers(program.word, lanes, program.dsp_bits), round(tally.brams))


def _width(controls: Controls) -> int:
    return sum(int(column.max()).bit_length() for column in controls.values())
