"""What a design is expected to take of a device, and how fast it is expected to run. Models, never results."""

from dataclasses import dataclass

from almforge.golden.first_order import pipeline
from almforge.golden.first_order.design import INPUT, Array, Block, FirstOrderDesign, Kind, Role
from almforge.golden.first_order.schedule import multipliers, schedule
from almforge.golden.formats import Words

# A longer program keeps its coefficients in block RAM.
FEW_ROWS = 16
# The LUTs that nextpnr adds to enter and leave a carry chain.
_CHAIN_ENDS = 4
_CONTROL_LUTS = 250
# About ten minutes of nextpnr. Its time follows the LUTs, and a DSP block counts as this many.
_ROUTABLE_MULTIPLIERS, _ROUTABLE_LUTS, _LUTS_PER_DSP = 100, 23_000, 50


@dataclass(frozen=True)
class Resources:
    luts: int
    dsps: int
    brams: int


@dataclass(frozen=True)
class Device:
    """What a board leaves to the core."""

    name: str
    capacity: Resources
    dsp_bits: int = 18
    # The shapes that one block RAM can take, as (depth, width).
    bram_shapes: tuple[tuple[int, int], ...] = ((512, 36), (1024, 18), (2048, 9), (4096, 4))
    # As on iCE40: no RAM in LUTs, and a register takes a whole logic cell.
    simple_cells: bool = False


_ECP5 = Device("ECP5-85F", Resources(83640, 156, 208))


def estimate(design: FirstOrderDesign, device: Device | None = None) -> Resources:
    """The bare core on `device`, or on an ECP5. LUTs are counted as nextpnr does, with carry chains and LUT RAM."""
    tally, plan = _Tally(device or _ECP5), schedule(design)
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


def expected_mhz(design: FirstOrderDesign, device: Device | None = None) -> float:
    """A rough model of the routed clock. It ranks designs, and is never a result."""
    array, formats = design.array, design.formats
    widths = formats.coefficient.bits, formats.operand.bits
    terms = pipeline.product_terms(*widths, array.dsp_bits, array.in_logic)
    # The multiply's own cycle; wires that lengthen with the array; and carry chains that lengthen with the words.
    period_ns = 8.0 + 0.005 * array.units * array.lanes * terms + 0.06 * array.units
    period_ns += 0.03 * max(0, formats.value.bits - 22)
    # Shift-and-add has the multiply's cycle, and takes a level of adders each time that its bits double.
    soft_bits = max(pipeline.limbs(bits, array.dsp_bits, array.in_logic).soft_bits for bits in widths)
    period_ns += 2.0 * max(0, (soft_bits - 1).bit_length() - 2)
    return 1000 / (period_ns * (4.5 if device and device.simple_cells else 1))


def routable_multipliers(device: Device | None = None) -> int:
    """The most multipliers that route in about ten minutes at full speed: the default budget."""
    return min(_ROUTABLE_MULTIPLIERS, (device or _ECP5).capacity.dsps)


def routes_quickly(needs: Resources) -> bool:
    return needs.luts + _LUTS_PER_DSP * needs.dsps <= _ROUTABLE_LUTS


class _Tally:
    """A memory goes where Yosys puts it: into block RAM once that is cheaper by Yosys's own weights."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self.luts, self.brams = 0.0, 0.0

    def adders(self, count: float, bits: float) -> None:
        self.luts += count * (bits + _CHAIN_ENDS)

    def registers(self, bits: float) -> None:
        """Those with no logic before them."""
        self.luts += bits * self._device.simple_cells

    def blocks(self, depth: int, width: int) -> int:
        return min(_parts(depth, deep) * _parts(width, wide) for deep, wide in self._device.bram_shapes)

    def rom(self, depth: int, width: int, copies: float = 1) -> None:
        if width and depth * width > (1024 if self._device.simple_cells else 2048) * self.blocks(depth, width):
            self.brams += copies * self.blocks(depth, width)
        elif depth <= 16:
            # A few rows have only so many different columns.
            self.luts += copies * min(width, (1 << depth) - 2)
        else:
            self.luts += copies * width * depth / 12

    def ram(self, depth: int, width: int, copies: float = 1) -> None:
        depth = 1 << max(1, (depth - 1).bit_length())
        if self._device.simple_cells:
            in_blocks, luts = depth * width > 64 * self.blocks(depth, width), 1.7 * depth * width
        else:
            slices = _parts(depth, 16) * _parts(width, 4)
            in_blocks, luts = slices > 32 * self.blocks(depth, width), 6 * slices + width * (depth // 32)
        self.brams += copies * in_blocks * self.blocks(depth, width)
        self.luts += copies * (2 * width if in_blocks else luts)


def _parts(size: int, part: int) -> int:
    return -(-size // part)


def _count_array(tally: _Tally, design: FirstOrderDesign, rows: int) -> None:
    array, formats = design.array, design.formats
    products, widths = array.units * array.lanes, (formats.coefficient.bits, formats.operand.bits)
    _count_products(tally, products, *widths, array)
    tally.registers(products * widths[0])

    shifts = {phase.shift for phase in design.phases()}
    accumulator = max(shifts) + formats.value.bits
    tally.adders(2 * array.units, formats.value.bits)
    tally.luts += array.units * (accumulator + formats.value.bits * (len(shifts) - 1) * 1.5)
    tally.rom(rows, array.units * max(_varying_bits(phase.bias) for phase in design.phases()))

    targets = [word.target for word in design.inputs if word.target is not None]
    writable = len({(target.row % array.units, target.column % array.lanes) for target in targets})
    tally.ram(rows, widths[0], writable)
    for first in range(0, array.lanes, pipeline.FAN_IN):
        cells = array.units * min(pipeline.FAN_IN, array.lanes - first) * (1 - writable / products)
        if rows > FEW_ROWS:
            tally.brams += tally.blocks(rows, round(cells * widths[0]))
        else:
            tally.rom(rows, round(cells * widths[0]))


def _count_products(tally: _Tally, count: int, left: int, right: int, array: Array) -> None:
    """Each partial product takes one adder of the tree. A limb in LUTs takes a gated adder for each of its bits."""
    cuts = [pipeline.limbs(word, array.dsp_bits, array.in_logic) for word in (left, right)]
    dsps = count * len(cuts[0].starts) * len(cuts[1].starts)
    bits = sum((word - cut.soft_bits) / len(cut.starts) for word, cut in zip((left, right), cuts, strict=True))
    tally.adders(dsps, bits + 2)
    tally.registers(dsps * bits)
    for cut, other in zip(cuts, (right, left), strict=True):
        tally.adders(count * cut.soft_bits, 2 * other)


def _count_operands(tally: _Tally, design: FirstOrderDesign) -> None:
    lanes, bits = design.array.lanes, design.formats.operand.bits
    sizes = {block.name: block.size for block in design.blocks if block.kind is not Kind.OUTPUT}
    widths = []
    for size in (sizes | {INPUT: design.operand_inputs}).values():
        widths.append(min(size, lanes))
        if size > lanes:
            tally.ram(2 * _parts(size, lanes), bits, lanes)
        else:
            tally.registers(size * bits)
            tally.luts += design.array.units * bits / 2
    tally.luts += bits * (sum(widths) - max(widths)) + 2 * sum(widths)
    tally.registers(lanes * bits * (_parts(design.array.units, pipeline.units_per_operand(design)) - 1))


def _count_streams(tally: _Tally, design: FirstOrderDesign) -> None:
    tally.adders(3, design.input_bits)
    tally.registers(design.input_bits)
    tally.rom(len(design.inputs), 2 * design.input_bits if len({word.high for word in design.inputs}) > 1 else 0)
    writers = min(design.array.units, len(design.outputs))
    tally.ram(_parts(len(design.outputs), writers), design.formats.operand.bits, writers)
    tally.luts += writers * design.formats.operand.bits / 2


def _count_block(tally: _Tally, design: FirstOrderDesign, block: Block) -> None:
    formats, units = design.formats, min(design.array.units, block.size)
    groups, value = _parts(block.size, units), formats.value.bits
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
        adders += 2 + 1.2 * len(pipeline.signed_digits(block.momentum))
        words += [value]
    if block.table is not None:
        rise, position = pipeline.interpolation_bits(block.table)
        if design.array.in_logic:
            tally.adders(units * position, 2 * rise)
        else:
            _count_products(tally, units, rise, position, design.array)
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
