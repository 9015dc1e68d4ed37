"""What a design is expected to take of a device, and how fast it is expected to run. Models, never results."""

from almforge.golden.first_order import pipeline
from almforge.golden.first_order.program import INPUT, Block, Kind, Program, Role
from almforge.golden.first_order.schedule import multipliers, schedule
from almforge.golden.formats import Words
from almforge.golden.pipeline import FAN_IN, limbs, product_terms, signed_digits
from almforge.golden.resources import Device, Resources, Tally, parts

# A longer program keeps its coefficients in block RAM.
FEW_ROWS = 16
_CONTROL_LUTS = 250


def estimate(design: Program, device: Device | None = None) -> Resources:
    """The bare core on `device`, or on an ECP5. LUTs are counted as nextpnr does, with carry chains and LUT RAM."""
    tally, plan = Tally(device), schedule(design)
    rows = 1 + sum(section.cycles for section in (plan.cold, plan.warm, plan.loop, plan.output) if section)
    tally.luts += _CONTROL_LUTS
    tally.registers(12 * (plan.depths.fetch + plan.depths.value))
    tally.rom(rows, 12)
    _count_array(tally, design, rows)
    _count_operands(tally, design)
    _count_streams(tally, design)
    for block in design.blocks:
        _count_block(tally, design, block)
    return Resources(round(tally.luts), multipliers(design), round(tally.brams))


def expected_mhz(design: Program, device: Device | None = None) -> float:
    """A rough model of the routed clock. It ranks designs, and is never a result."""
    array, formats = design.array, design.formats
    widths = formats.coefficient.bits, formats.operand.bits
    terms = product_terms(*widths, array.dsp_bits, array.in_logic)
    # The multiply's own cycle; wires that lengthen with the array; and carry chains that lengthen with the words.
    period_ns = 8.0 + 0.005 * array.units * array.lanes * terms + 0.06 * array.units
    period_ns += 0.03 * max(0, formats.value.bits - 22)
    # Shift-and-add has the multiply's cycle, and takes a level of adders each time that its bits double.
    soft_bits = max(limbs(bits, array.dsp_bits, array.in_logic).soft_bits for bits in widths)
    period_ns += 2.0 * max(0, (soft_bits - 1).bit_length() - 2)
    return 1000 / (period_ns * (4.5 if device and device.simple_cells else 1))


def _count_array(tally: Tally, design: Program, rows: int) -> None:
    array, formats = design.array, design.formats
    products, widths = array.units * array.lanes, (formats.coefficient.bits, formats.operand.bits)
    tally.products(products, *widths, array.dsp_bits, array.in_logic)
    tally.registers(products * widths[0])

    shifts = {phase.shift for phase in design.phases()}
    accumulator = max(shifts) + formats.value.bits
    tally.adders(2 * array.units, formats.value.bits)
    tally.luts += array.units * (accumulator + formats.value.bits * (len(shifts) - 1) * 1.5)
    tally.rom(rows, array.units * max(_varying_bits(phase.bias) for phase in design.phases()))

    targets = [word.target for word in design.inputs if word.target is not None]
    writable = len({(target.row % array.units, target.column % array.lanes) for target in targets})
    tally.ram(rows, widths[0], writable)
    for first in range(0, array.lanes, FAN_IN):
        cells = array.units * min(FAN_IN, array.lanes - first) * (1 - writable / products)
        if rows > FEW_ROWS:
            tally.brams += tally.blocks(rows, round(cells * widths[0]))
        else:
            tally.rom(rows, round(cells * widths[0]))


def _count_operands(tally: Tally, design: Program) -> None:
    lanes, bits = design.array.lanes, design.formats.operand.bits
    sizes = {block.name: block.size for block in design.blocks if block.kind is not Kind.OUTPUT}
    widths = []
    for size in (sizes | {INPUT: design.operand_inputs}).values():
        widths.append(min(size, lanes))
        if size > lanes:
            tally.ram(2 * parts(size, lanes), bits, lanes)
        else:
            tally.registers(size * bits)
            tally.luts += design.array.units * bits / 2
    tally.luts += bits * (sum(widths) - max(widths)) + 2 * sum(widths)
    tally.registers(lanes * bits * (parts(design.array.units, pipeline.units_per_operand(design)) - 1))


def _count_streams(tally: Tally, design: Program) -> None:
    tally.adders(3, design.input_bits)
    tally.registers(design.input_bits)
    tally.rom(len(design.inputs), 2 * design.input_bits if len({word.high for word in design.inputs}) > 1 else 0)
    writers = min(design.array.units, len(design.outputs))
    tally.ram(parts(len(design.outputs), writers), design.formats.operand.bits, writers)
    tally.luts += writers * design.formats.operand.bits / 2


def _count_block(tally: Tally, design: Program, block: Block) -> None:
    formats, units = design.formats, min(design.array.units, block.size)
    groups, value = parts(block.size, units), formats.value.bits
    kept = [phase.role for phase in design.setup if phase.block == block.name]
    words = [value] * len(kept)
    # A clamp is two comparisons and a choice; a projection, twice that.
    adders = 3.0 + (3 if Role.LOWER in kept or Role.UPPER in kept else 0) + pipeline.can_saturate(design, block)
    columns = [block.lower, block.upper, block.threshold]
    if block.kind in (Kind.ROW, Kind.ADMM_ROW):
        adders += 3 + (block.kind is Kind.ADMM_ROW)
        words += [formats.multiplier.bits, value if block.kind is Kind.ADMM_ROW else formats.multiplier.bits]
        columns += [block.multiplier_min, block.multiplier_max] * 2
    if block.threshold is not None:
        adders += 3 + 2 * (block.kind is Kind.VARIABLE and design.inner_shift is not None)
        words += [formats.operand.bits] * (block.kind is Kind.VARIABLE)
    if block.momentum:
        adders += 2 + 1.2 * len(signed_digits(block.momentum))
        words += [value]
    if block.table is not None:
        rise, position = pipeline.interpolation_bits(block.table)
        if design.array.in_logic:
            tally.adders(units * position, 2 * rise)
        else:
            tally.products(units, rise, position, design.array.dsp_bits)
        tally.rom(len(block.table.knots) - 1, rise + formats.operand.bits, units)
    constant_bits = sum(_varying_bits(column) for column in columns if column is not None)
    tally.adders(units * adders, value)
    tally.rom(groups, constant_bits, units)
    tally.registers(units * (sum(words) + constant_bits + 20))
    tally.luts += 20 * units
    for bits in words:
        tally.ram(groups, bits, units)


def _varying_bits(column: Words) -> int:
    return int(column.max() - column.min()).bit_length()
