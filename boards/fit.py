"""Whether a design fits a board, judged before any tool runs."""

from dataclasses import asdict

from almforge.boards.catalog import BOARDS, BRIDGE_LUTS, Board
from almforge.golden.interface import Design
from almforge.golden.resources import Resources
from almforge.golden.support.errors import ToolError

_NAMES = {"luts": "LUTs", "dsps": "DSP blocks", "brams": "block RAMs"}


class DoesNotFit(ToolError):
    """The message says what is short, and what would fit."""


def fits(design: Design, board: Board) -> bool:
    return not shortages(_needs(design, board), board)


def check_fit(design: Design, board: Board) -> None:
    short = shortages(_needs(design, board), board)
    if not short:
        return
    advice = []
    if smaller := _largest_fitting(design, board):
        advice.append(f"a budget of {_needs(smaller, board).dsps} DSP blocks (--multipliers)")
    if larger := [other.name for other in BOARDS.values() if fits(design, other)]:
        advice.append(f"the board {' or '.join(larger[:3])}")
    would = (
        f"It would fit with {', or with '.join(advice)}." if advice else "Try a smaller problem or a looser tolerance."
    )
    raise DoesNotFit(f"{design.name} does not fit {board.name}: it needs about {short}. {would}")


def shortages(needs: Resources, board: Board) -> str:
    """What the chip lacks, in words. Empty if nothing."""
    has = asdict(board.chip.capacity)
    return " and ".join(f"{n:,} {_NAMES[key]} of {has[key]:,}" for key, n in asdict(needs).items() if n > has[key])


def _needs(design: Design, board: Board) -> Resources:
    device = board.device
    core = design.resources(device)
    # A product that is cut for wider DSP blocks than this chip has is cut again by synthesis.
    blocks = (-(-design.dsp_bits // device.dsp_bits)) ** 2
    buffers = [(len(design.inputs), design.input_bits), (len(design.outputs), design.output_bits)]
    if not device.simple_cells:
        # Short packets go into LUT RAM.
        buffers = [(count, bits) for count, bits in buffers if count > 16]
    brams = sum(
        min(-(-count // depth) * -(-bits // width) for depth, width in device.bram_shapes) for count, bits in buffers
    )
    return Resources(core.luts + BRIDGE_LUTS, core.dsps * blocks, core.brams + brams)


def _largest_fitting(design: Design, board: Board) -> Design | None:
    dsps = design.resources().dsps
    while dsps := min(dsps * 3 // 4, board.chip.capacity.dsps):
        smaller = design.smaller(dsps, board.device.dsp_bits)
        if smaller and fits(smaller, board):
            return smaller
    return None
