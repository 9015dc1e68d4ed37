"""Whether a design that no search made, such as one from an edited file, is one that the model can run at all."""

import math
from dataclasses import replace
from typing import TypeVar

import numpy as np

from almforge.golden.first_order.machine import Machine
from almforge.golden.first_order.program import INPUT, PREVIOUS_INPUT, Block, Kind, Program
from almforge.golden.first_order.resources import estimate
from almforge.golden.first_order.schedule import timing
from almforge.golden.formats import LONGEST_FORMAT
from almforge.golden.resources import Device

CHECKED_FORMATS = ("accumulator", "value", "multiplier", "difference")
UNLIMITED_BITS = 1000
_LONGEST_WORD = 62
_MOST_PRODUCTS = 1 << 16
_MOST_ITERATIONS = 1 << 56
_Program = TypeVar("_Program", bound=Program)


def unchecked(design: _Program, **bits: int) -> _Program:
    """With no limit to the formats that the model checks, but for those given."""
    widths = dict.fromkeys(CHECKED_FORMATS, UNLIMITED_BITS) | bits
    formats = {name: replace(getattr(design.formats, name), bits=width) for name, width in widths.items()}
    return replace(design, formats=replace(design.formats, **formats))


def require_runnable(design: Program, device: Device | None = None) -> None:
    """Raises ValueError, or whatever the model does. Sizes are checked first, so that nothing huge is attempted."""
    formats, array = design.formats, design.array
    for name, word in vars(formats).items():
        _require(f"the bits of the {name} format", word.bits, 1, LONGEST_FORMAT)
        _require(f"the fraction of the {name} format", word.fraction, 0, LONGEST_FORMAT)
    for name, word in (("coefficient", formats.coefficient), ("operand", formats.operand)):
        _require(f"the bits of the {name} format", word.bits, 2, _LONGEST_WORD)
    _require("the array's units", array.units, 1, array.lanes)
    _require("the array's products", array.units * array.lanes, 1, _MOST_PRODUCTS)
    _require("the lanes left over by the units", array.lanes % array.units, 0, 0)
    _require("dsp_bits", array.dsp_bits, 4, _LONGEST_WORD)
    for name in ("iteration_limit", "inner_limit", "outer_limit"):
        _require(name, getattr(design, name), 1, _MOST_ITERATIONS)
    _require("inner_shift", design.inner_shift, 0, _LONGEST_WORD)
    _require("crossing_slack", design.crossing_slack, 0, 1 << _LONGEST_WORD)
    _require("the number of screened constraints", design.screened, 0, len(design.output.bias) - 1)
    _require_words(design)
    for block in design.blocks:
        _require_block(block)
    for phase in design.phases():
        _require(f"the shift of {phase.block}", phase.shift, 1, LONGEST_FORMAT)
        if any(len(rows) != design.block(phase.block).size for rows in (phase.bias, *phase.matrices.values())):
            raise ValueError(f"a phase of {phase.block} does not have a row for each element")

    ends = np.array([(word.low, word.high) for word in design.inputs], dtype=np.int64)
    machine = Machine(unchecked(design), ends.T, check=False)
    machine.start(design.cold_start)
    machine.iterate()
    machine.outputs()
    machine.start(design.warm_start or (), {PREVIOUS_INPUT: machine.operands[INPUT]})
    timing(design)
    estimate(design, device)


def _require(name: str, number: int | None, least: int, most: int) -> None:
    if number is not None and not least <= number <= most:
        raise ValueError(f"{name} must be from {least} to {most}")


def _require_words(design: Program) -> None:
    largest = 1 << _LONGEST_WORD
    for word in design.inputs:
        _require(f"the low end of {word.name}", word.low, -largest, word.high)
        _require(f"the high end of {word.name}", word.high, word.low, largest)
    numbers = [(word.name, word.center, word.step) for word in design.inputs]
    numbers += [(word.name, word.center + (word.low or 0) + (word.high or 0), word.step) for word in design.outputs]
    for name, center, step in numbers:
        if not (math.isfinite(center) and 1e-200 < abs(step) < 1e200):
            raise ValueError(f"the scale of {name} is out of range")


def _require_block(block: Block) -> None:
    boxes = (block.multiplier_min, block.multiplier_max, block.hard)
    if any((part is None) == (block.kind in (Kind.ROW, Kind.ADMM_ROW)) for part in boxes):
        raise ValueError(f"rows, and only rows, have a multiplier box: {block.name}")
    if (block.table is None) == (block.kind is Kind.SMOOTH):
        raise ValueError(f"smooth terms, and only those, have a table: {block.name}")
    if any(
        part is not None and part.shape != (block.size,) for part in (block.lower, block.upper, block.threshold, *boxes)
    ):
        raise ValueError(f"a limit of {block.name} does not have an entry for each element")
    for shift in (block.momentum_shift, block.carry_shift, block.table.shift if block.table else 0):
        _require(f"a shift of {block.name}", shift, 0, _LONGEST_WORD)
    _require(f"the momentum of {block.name}", block.momentum, 0, 1 << block.momentum_shift)
