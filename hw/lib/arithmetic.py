"""Exact sums and products, cut into stages as `golden/pipeline.py` counts them, and the one saturation."""

from collections.abc import Sequence
from dataclasses import dataclass

from amaranth import Cat, Const, Module, Mux, Value, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from almforge.golden.pipeline import FAN_IN, SATURATING_FAN_IN, limbs, tree_stages
from almforge.hw.lib.registers import named, register


@dataclass(frozen=True)
class Term:
    """value × 2^shift, with a signed value."""

    value: Value
    shift: int = 0

    def whole(self) -> Value:
        return self.value.shift_left(self.shift)


def to_signed(value: Value) -> Value:
    return value if value.shape().signed else Cat(value, Const(0, 1)).as_signed()


def total(m: Module, terms: Sequence[Term], bits: int | None = None) -> Term:
    """The sum, within one cycle. With `bits`, it is right modulo 2^bits only."""
    if len(terms) == 1:
        return terms[0]
    half = (len(terms) + 1) // 2
    low, high = sorted((total(m, terms[:half], bits), total(m, terms[half:], bits)), key=lambda term: term.shift)
    gap = high.shift - low.shift
    # The bits below the higher term need no adder.
    lower = named(m, low.value, "addend", signed(max(len(low.value), gap + 1)))
    # The idle bit keeps Yosys from merging sums into a compressor, which is larger and no faster than carry chains.
    both = Cat(lower[:gap], (lower[gap:].as_signed().shift_left(1) + high.value.shift_left(1))[1:])
    if bits is not None:
        both = both[: max(1, bits - low.shift)]
    return Term(named(m, both.as_signed(), "sum"), low.shift)


def adder_tree(m: Module, terms: Sequence[Term], stages: int, bits: int | None = None) -> list[Term]:
    """What is left of the terms after `stages` cycles, in each of which neighbours are summed FAN_IN at a time."""
    level = list(terms)
    for stage in range(stages):
        sums = [total(m, level[first : first + FAN_IN], bits) for first in range(0, len(level), FAN_IN)]
        level = [Term(register(m, one.value, f"level{stage}_{index}"), one.shift) for index, one in enumerate(sums)]
    return level


def partial_products(m: Module, left: Value, right: Value, dsp_bits: int, in_logic: bool = False) -> list[Term]:
    """Terms that sum to left × right, a cycle later. Each `*` here is one DSP block."""
    left_soft, left_limbs = _cut(left, dsp_bits, in_logic)
    right_soft, right_limbs = _cut(right, dsp_bits, in_logic)
    terms = [Term(a.value * b.value, a.shift + b.shift) for a in left_limbs for b in right_limbs]
    for soft, other in (
        (left_soft, Term(right)),
        (right_soft, Term(left[len(left_soft) :].as_signed(), len(left_soft))),
    ):
        if len(soft):
            terms.append(shift_and_add(m, soft, other))
    return [Term(register(m, term.value, "product"), term.shift) for term in terms]


def shift_and_add(m: Module, factor: Value, term: Term) -> Term:
    """An unsigned factor × a term, within one cycle and with no DSP block."""
    return total(m, [Term(Mux(bit, term.value, 0), term.shift + place) for place, bit in enumerate(factor)])


def _cut(word: Value, dsp_bits: int, in_logic: bool) -> tuple[Value, list[Term]]:
    cut = limbs(len(word), dsp_bits, in_logic)
    low = [Term(to_signed(word[start:end]), start) for start, end in zip(cut.starts, cut.starts[1:], strict=False)]
    return word[: cut.soft_bits], [*low, Term(word[cut.starts[-1] :].as_signed(), cut.starts[-1])]


def with_half(base: Value) -> Value:
    """2 × base + 1. Added to a sum one place below the point, it makes the floor a rounding, ties upward."""
    return Cat(Const(1, 1), to_signed(base)).as_signed()


def rounded_sum(m: Module, base: Value, terms: Sequence[Term], shift: int) -> Value:
    """base + round(Σ terms ÷ 2^shift), with its last addition left for the cycle that saturates it."""
    doubled = [Term(with_half(base), shift), *(Term(term.value, term.shift + 1) for term in terms)]
    doubled.sort(key=lambda term: term.shift)
    left = adder_tree(m, doubled, tree_stages(len(doubled), SATURATING_FAN_IN))
    return total(m, left).whole().shift_right(shift + 1)


def saturated(m: Module, word: Value, bits: int) -> tuple[Value, Value]:
    """A signed word held within ±(2^(bits − 1) − 1), and whether that changed it, both a cycle later."""
    wide = named(m, word, "unsaturated", signed(max(len(word), bits)))
    negative, largest = wide[-1], (1 << (bits - 1)) - 1
    beyond = named(m, Mux(negative, ~wide[bits - 1 :].all(), wide[bits - 1 :].any()), "beyond")
    # The most negative word differs from its saturation in the last bit alone, which keeps that test off the others.
    lowest = negative & ~wide[: bits - 1].any()
    held = Mux(beyond, Mux(negative, -largest, largest), wide[:bits] | lowest)
    return register(m, held, "saturated", signed(bits)), register(m, beyond | lowest, "cut")


class BoxClamp(wiring.Component):
    """point = the nearest of [lower, upper] to value, and whether that `moved` it. Needs lower ≤ upper."""

    latency = 1

    def __init__(self, *, bits: int) -> None:
        word = signed(bits)
        super().__init__({"value": In(word), "lower": In(word), "upper": In(word), "point": Out(word), "moved": Out(1)})

    def elaborate(self, platform: object) -> Module:
        m = Module()
        above = named(m, (self.upper - self.value)[-1], "above")
        below = named(m, (self.value - self.lower)[-1], "below")
        m.d.comb += [
            self.point.eq(register(m, Mux(above, self.upper, Mux(below, self.lower, self.value)), "clamped")),
            self.moved.eq(register(m, above | below, "outside")),
        ]
        return m
