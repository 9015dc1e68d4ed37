"""Devices, and a tally of the LUTs and block RAMs that the parts of any core take of one."""

from dataclasses import dataclass

from almforge.golden.pipeline import limbs

# The LUTs that nextpnr adds to enter and leave a carry chain.
_CHAIN_ENDS = 4
# About ten minutes of nextpnr. Its time follows the LUTs, and a DSP block counts as this many.
_ROUTABLE_DSPS, _ROUTABLE_LUTS, _LUTS_PER_DSP = 100, 23_000, 50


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


def routable_multipliers(device: Device | None = None) -> int:
    """The most DSP blocks that route in about ten minutes at full speed: the default budget."""
    return min(_ROUTABLE_DSPS, (device or _ECP5).capacity.dsps)


def routes_quickly(needs: Resources) -> bool:
    return needs.luts + _LUTS_PER_DSP * needs.dsps <= _ROUTABLE_LUTS


class Tally:
    """A memory goes where Yosys puts it: into block RAM once that is cheaper by Yosys's own weights."""

    def __init__(self, device: Device | None) -> None:
        self._device = device or _ECP5
        self.luts, self.brams = 0.0, 0.0

    def adders(self, count: float, bits: float) -> None:
        self.luts += count * (bits + _CHAIN_ENDS)

    def products(self, count: int, left: int, right: int, dsp_bits: int, in_logic: bool = False) -> None:
        """A partial product takes one adder of the tree. A limb in LUTs takes a gated adder for each bit."""
        cuts = [limbs(word, dsp_bits, in_logic) for word in (left, right)]
        dsps = count * len(cuts[0].starts) * len(cuts[1].starts)
        bits = sum((word - cut.soft_bits) / len(cut.starts) for word, cut in zip((left, right), cuts, strict=True))
        self.adders(dsps, bits + 2)
        self.registers(dsps * bits)
        for cut, other in zip(cuts, (right, left), strict=True):
            self.adders(count * cut.soft_bits, 2 * other)

    def registers(self, bits: float) -> None:
        """Those with no logic before them."""
        self.luts += bits * self._device.simple_cells

    def blocks(self, depth: int, width: int) -> int:
        return min(parts(depth, deep) * parts(width, wide) for deep, wide in self._device.bram_shapes)

    def rom(self, depth: int, width: int, copies: float = 1) -> None:
        if width and depth * width > (1024 if self._device.simple_cells else 2048) * self.blocks(depth, width):
            self.brams += copies * self.blocks(depth, width)
        elif depth <= 16:
            # A few rows have only so many different columns.
            self.luts += copies * min(width, (1 << depth) - 2)
        else:
            self.luts += copies * width * depth / 12

    def ram(self, depth: int, width: int, copies: float = 1, *, padded: bool = True) -> None:
        depth = whole_depth(depth) if padded else depth
        if self._device.simple_cells:
            in_blocks, luts = depth * width > 64 * self.blocks(depth, width), 1.7 * depth * width
        else:
            slices = parts(depth, 16) * parts(width, 4)
            # Yosys counts half a unit for each bit that it must choose among the slices.
            weight = 4 * slices + width * (parts(depth, 16) - 1) / 2
            in_blocks, luts = weight > 128 * self.blocks(depth, width), 6 * slices + width * (depth // 32)
        self.brams += copies * in_blocks * self.blocks(depth, width)
        self.luts += copies * (2 * width if in_blocks else luts)


def whole_depth(words: int) -> int:
    """That of a memory in which every address reads something."""
    return 1 << max(1, (words - 1).bit_length())


def parts(size: int, part: int) -> int:
    return -(-size // part)
