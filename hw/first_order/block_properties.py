"""The arithmetic blocks, at a design's word lengths, against the golden model's own functions: for all inputs."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from amaranth import Cat, Const, Value, signed

from almforge.golden.first_order import elements
from almforge.golden.first_order.design import FirstOrderDesign
from almforge.golden.first_order.program import Block, Kind
from almforge.golden.formats import Format, Words, clamp, round_shift, saturate
from almforge.golden.symbolic.machine import Symbols
from almforge.hw.first_order.elements import Comparator, MultiplierEstimate
from almforge.hw.first_order.mac import MacRow
from almforge.hw.first_order.unit import term_bits
from almforge.hw.lib.arithmetic import BoxClamp, saturated
from almforge.hw.lib.properties import Monitor, implies

CLAIMS = {
    "circuit_clamp": "The clamp equals the model's for all words of this many bits",
    "circuit_projection": "The multiplier's projection equals the model's for all words of this many bits",
    "circuit_rounding": "The rounding of a sum with its addends equals the model's, for all sums of this many bits",
    "circuit_saturation": "The saturation equals the model's for all words of this many bits",
    "circuit_comparator": "The exit test's comparator equals the model's for all residuals of this many bits",
}

# No block is deeper. The comparisons begin in this cycle, which spares the base case of the induction a second proof.
_DEPTH = 4

# From a block's inputs by name: whether they meet its contract, then its outputs in order. The last is a flag.
Model = Callable[..., tuple[Any, ...]]


def block_bits(design: FirstOrderDesign) -> dict[str, int]:
    """By check, for the blocks that the design has."""
    formats = design.formats
    bits = {"circuit_clamp": formats.value.bits}
    if any(block.multiplier_min is not None for block in design.blocks):
        bits["circuit_projection"] = formats.value.bits
    # The circuit's words are as wide as their operations make them, which can be past the format that holds them.
    widest = max(formats.difference.bits, formats.value.bits + 2, formats.multiplier.bits + 3)
    bits |= {"circuit_rounding": formats.accumulator.bits, "circuit_saturation": widest}
    if any(block.threshold is not None for block in design.blocks):
        bits["circuit_comparator"] = widest
    return bits


def block_monitor(design: FirstOrderDesign) -> Monitor:
    monitor = Monitor(depth=_DEPTH, reach=_DEPTH + 1)
    for check, bits in block_bits(design).items():
        _BLOCKS[check](partial(_compare, monitor, check), monitor, design, bits)
    return monitor


def _compare(
    monitor: Monitor, check: str, model: Model, inputs: Mapping[str, Value], outputs: Mapping[str, Value], latency: int
) -> None:
    """The outputs stand `latency` cycles after the inputs."""
    given = {name: monitor.before(value, latency) for name, value in inputs.items()}
    words = {name: Format(len(value), 0) for name, value in inputs.items()}
    symbols = {name: Symbols.free(name, [word.smallest], [word.largest]) for name, word in words.items()}
    allowed, *expected = (monitor.built(Symbols.of(one).formulas.item(), given) for one in model(**symbols))
    allowed = allowed.bool() & monitor.before(Const(1), _DEPTH)

    def replay(values: dict[str, int]) -> str | None:
        in_contract, *results = model(**{name: np.array([[values[name]]], dtype=object) for name in inputs})
        golden = {name: int(np.asarray(result).item()) for name, result in zip(outputs, results, strict=True)}
        wrong = [name for name in outputs if golden[name] != values[name] and in_contract]
        return f"{wrong[0]} is {values[wrong[0]]}, where the golden model gives {golden[wrong[0]]}" if wrong else None

    equal = [output == wanted for output, wanted in zip(outputs.values(), expected, strict=True)]
    monitor.require(check, "the block equals its model", implies(allowed, *equal), given | dict(outputs), replay)
    *_, (name, flag) = outputs.items()
    for state in (flag == 0, flag != 0):
        monitor.cover(f"{check}: {name}, case {len(monitor.covers)}", allowed & state)


def _unknowns(monitor: Monitor, block: Any, *names: str) -> dict[str, Value]:
    """Frees these ports of a block."""
    monitor.m.submodules += block
    inputs = {name: monitor.unknown(getattr(block, name).shape()) for name in names}
    monitor.m.d.comb += [getattr(block, name).eq(value) for name, value in inputs.items()]
    return inputs


def _clamp(compare: Callable[..., None], monitor: Monitor, design: FirstOrderDesign, bits: int) -> None:
    def model(value: Words, lower: Words, upper: Words) -> tuple[Words, ...]:
        point = clamp(value, lower, upper)
        return lower <= upper, point, point != value

    for width in sorted({bits, design.input_bits}):
        block = BoxClamp(bits=width)
        inputs = _unknowns(monitor, block, "value", "lower", "upper")
        compare(model, inputs, {"point": block.point, "moved": block.moved}, block.latency)


def _projection(compare: Callable[..., None], monitor: Monitor, design: FirstOrderDesign, bits: int) -> None:
    def model(value: Words, lower: Words, upper: Words, least: Words, most: Words) -> tuple[Any, ...]:
        row = Block("", Kind.ADMM_ROW, 1, multiplier_min=least, multiplier_max=most, hard=np.ones(1, dtype=bool))
        return (lower <= upper) & (least <= 0) & (most >= 0), *elements.multiplier_estimate(row, value, lower, upper)

    block = MultiplierEstimate(value_bits=bits, multiplier_bits=design.formats.multiplier.bits)
    inputs = _unknowns(monitor, block, "value", "lower", "upper", "least", "most")
    monitor.m.d.comb += [block.floor.eq(block.lower + block.least), block.ceiling.eq(block.upper + block.most)]
    ends = monitor.before(Cat(block.least != 0, block.most != 0), block.latency)
    cut = (Cat(block.under, block.over) & ends).any()
    compare(model, inputs, {"multiplier": block.multiplier, "saturated": cut}, block.latency)


def _rounding(compare: Callable[..., None], monitor: Monitor, design: FirstOrderDesign, bits: int) -> None:
    """A row of one lane, which multiplies by 1: so its operand stands for any sum of products."""
    shifts, guard, word = sorted({phase.shift for phase in design.phases()}), term_bits(design), design.formats.value

    def model(total: Words, scale: Words, bias: Words, offset: Words, multiplier_term: Words) -> tuple[Words, ...]:
        allowed, value = scale != scale, 0 * bias
        for index, shift in enumerate(shifts):
            # Bits of a multiplier term that would lie below the sum's last never occur.
            below = max(0, guard - shift)
            whole = multiplier_term >> below
            allowed = allowed | ((scale == index) & (whole << below == multiplier_term))
            value = np.where(scale == index, round_shift(total + (whole << (shift + below - guard)), shift), value)
        value = value + (bias + offset)
        return allowed & (value >= word.smallest) & (value <= word.largest), value

    formats = replace(design.formats, coefficient=Format(2, 0), operand=Format(bits, 0))
    row = MacRow(formats=formats, lanes=1, dsp_bits=max(2, bits), shifts=shifts, term_bits=guard)
    monitor.m.submodules += row
    inputs = {"total": monitor.unknown(signed(bits)), "scale": monitor.unknown(signed(len(row.scale) + 1))}
    inputs |= {name: monitor.unknown(getattr(row, name).shape()) for name in ("bias", "offset", "multiplier_term")}
    monitor.m.d.comb += [row.coefficients[0].eq(1), row.operands[0].eq(inputs["total"]), row.first.eq(1)]
    for name in ("scale", "bias", "offset", "multiplier_term"):
        monitor.m.d.comb += getattr(row, name).eq(monitor.before(inputs[name], row.latency - 3))
    compare(model, inputs, {"value": row.value}, row.latency)


def _saturation(compare: Callable[..., None], monitor: Monitor, design: FirstOrderDesign, bits: int) -> None:
    def model(word: Words) -> tuple[Any, ...]:
        operand = saturate(word, design.formats.operand)
        return True, operand, operand != word

    word = monitor.unknown(signed(bits))
    operand, cut = saturated(monitor.m, word, design.formats.operand.bits)
    compare(model, {"word": word}, {"operand": operand, "cut": cut}, 1)


def _comparator(compare: Callable[..., None], monitor: Monitor, design: FirstOrderDesign, bits: int) -> None:
    def model(residual: Words, threshold: Words) -> tuple[Words, ...]:
        return threshold >= 0, np.abs(residual) > threshold

    block = Comparator(residual_bits=bits, threshold_bits=bits)
    compare(model, _unknowns(monitor, block, "residual", "threshold"), {"exceeds": block.exceeds}, block.latency)


_BLOCKS = dict(zip(CLAIMS, (_clamp, _projection, _rounding, _saturation, _comparator), strict=True))
