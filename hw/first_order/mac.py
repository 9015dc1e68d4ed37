"""One row of the MAC array."""

from collections.abc import Sequence

from amaranth import Module, Mux, Signal, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from almforge.golden.first_order.pipeline import array_latency
from almforge.golden.formats import Formats
from almforge.golden.pipeline import FAN_IN, product_terms
from almforge.hw.lib.arithmetic import Term, adder_tree, partial_products, total, with_half
from almforge.hw.lib.names import LEAF
from almforge.hw.lib.registers import Line, address_bits, named, register, select


class MacRow(wiring.Component):
    """value = round(Σ coefficient × operand ÷ 2^shift + multiplier_term ÷ 2^term_bits) + bias + offset.

    The sum runs over a group's slots: this is `Affine` of `golden/first_order/algorithms.py`. Products and sums are
    exact, modulo a power of two that holds every value. A slot's `coefficients` and `operands` stand in cycle 0, and
    the group's `value` in cycle `latency` of its last slot. `first` and `scale`, an index into `shifts`, stand in cycle
    `latency` − 3 of every slot; `bias`, `offset` and `multiplier_term` in that cycle of the first. The multiplier term
    must have no set bit below 2^(term_bits − shift).
    """

    def __init__(
        self,
        *,
        formats: Formats,
        lanes: int,
        dsp_bits: int,
        shifts: Sequence[int],
        term_bits: int,
        in_logic: bool = False,
    ) -> None:
        self._dsp_bits, self._shifts, self._term_bits = dsp_bits, shifts, term_bits
        self._in_logic = in_logic
        terms = product_terms(formats.coefficient.bits, formats.operand.bits, dsp_bits, in_logic)
        self.latency = array_latency(lanes, terms)
        super().__init__(
            {
                "coefficients": In(signed(formats.coefficient.bits)).array(lanes),
                "operands": In(signed(formats.operand.bits)).array(lanes),
                "first": In(1),
                "scale": In(address_bits(len(shifts))),
                "bias": In(signed(formats.value.bits)),
                "offset": In(signed(formats.value.bits)),
                "multiplier_term": In(signed(formats.multiplier.bits + term_bits)),
                "value": Out(signed(formats.value.bits)),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        bits = max(self._shifts) + len(self.value)
        by_lane = [
            partial_products(m, coefficient, operand, self._dsp_bits, self._in_logic)
            for coefficient, operand in zip(self.coefficients, self.operands, strict=True)
        ]
        # Like limbs of neighbouring lanes meet first, in narrow adders; then those lanes' other limbs, on short wires.
        neighbours = [by_lane[first : first + FAN_IN] for first in range(0, len(by_lane), FAN_IN)]
        products = [term for lanes in neighbours for alike in zip(*lanes, strict=True) for term in alike]
        for index, term in enumerate(products):
            m.d.comb += Signal(name=f"{LEAF}{index}", attrs={"keep": 1}).eq(term.value[0])
        terms = adder_tree(m, products, self.latency - 2, bits)

        # The addends take no place in the tree: the accumulator starts from them.
        guard = max(1, self._term_bits)
        base = with_half(self.bias + self.offset).shift_left(guard - 1)
        multiplier_term = self.multiplier_term.shift_left(guard - self._term_bits)
        addend = register(m, base + multiplier_term, "addend", signed(len(self.value) + guard))
        scale = Line(m, self.scale, 0, "scale")
        initial = select(scale[1], [addend.shift_left(shift - guard) for shift in self._shifts])

        accumulator = Signal(signed(bits), reset_less=True)
        running = named(m, total(m, [*terms, Term(accumulator)], bits).whole(), "running", signed(bits))
        m.d.sync += accumulator.eq(Mux(register(m, self.first, "restart"), initial, running))
        scaled = select(scale[2], [running[shift : shift + len(self.value)] for shift in self._shifts])
        m.d.comb += self.value.eq(register(m, scaled, "rounded"))
        return m
