"""The function unit's arithmetic: inverse square roots, and the tables of the smooth terms."""

from amaranth import Cat, Const, Module, Mux, Value, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from almforge.golden.formats import Format, Words
from almforge.golden.newton.arithmetic import (
    MANTISSA_BITS,
    POSITION_BITS,
    TABLE_BITS,
    TABLE_FRACTION,
    TABLE_SHIFT,
    root_exponents,
)
from almforge.golden.newton.pipeline import ARGUMENT, EXPONENT, MANTISSA, Depths
from almforge.golden.pipeline import READ_LATENCY
from almforge.hw.lib.arithmetic import Term, adder_tree, partial_products
from almforge.hw.lib.registers import Line, any_of, constants, named, register


class Functions(wiring.Component):
    """value = `inverse_root` of the model, or with `looks_up` its `tabulated`, for one argument in every cycle.

    With cycles counted from a lane's result, `argument` and `looks_up` stand in ARGUMENT, `outside` in EXPONENT, and
    `table` in MANTISSA. `value` is for a register that holds it in `Depths.function`.
    """

    def __init__(self, *, word: Format, tables: Words, dsp_bits: int) -> None:
        self._word, self._tables, self._dsp_bits = word, tables, dsp_bits
        inputs = {"argument": In(signed(word.bits)), "looks_up": In(1), "table": In(range(max(2, len(tables))))}
        super().__init__({**inputs, "value": Out(signed(word.bits)), "outside": Out(1)})

    def elaborate(self, platform: object) -> Module:
        m = Module()
        word, exponents = self._word, root_exponents(self._word)
        place, mantissa = self._normalised(m)
        value = self._looked_up(m, mantissa)
        shift = Line(m, place, EXPONENT, "place")[Depths.of(word, self._dsp_bits).function - 1]
        m.d.comb += self.value.eq(value.shift_left(word.fraction - TABLE_FRACTION - exponents[0]) >> shift)
        return m

    def _normalised(self, m: Module) -> tuple[Value, Value]:
        """The exponent's place among `root_exponents`, in cycle EXPONENT; and the mantissa, a cycle later."""
        word, exponents, negative = self._word, root_exponents(self._word), self.argument[-1]
        lowest = word.fraction + 2 * exponents[0] - 2
        size = Cat(self.argument[:-1], Const(0, 2))
        pairs = named(m, Cat(size[lowest + 2 * k :][:2].any() for k in range(len(exponents))), "pairs")
        highest = any_of(Mux(pairs[k] & ~pairs[k + 1 :].any(), k, 0) for k in range(len(exponents)))
        place = register(m, Mux(self.looks_up, -exponents[0], Mux(negative, 0, highest)), "exponent")
        # Each stands for a constant mantissa.
        too_small = register(m, ~self.looks_up & (negative | ~pairs.any()), "too_small")
        below = register(m, self.looks_up & negative, "below")
        above = register(m, self.looks_up & ~negative & size[word.fraction :].any(), "above")
        m.d.comb += self.outside.eq(below | above)
        aligned = Line(m, size, ARGUMENT, "size")[EXPONENT].shift_left(MANTISSA_BITS - lowest - 2)
        shifted = (aligned >> Cat(Const(0, 1), place))[:MANTISSA_BITS]
        fixed = Mux(above, (1 << MANTISSA_BITS) - 1, 0) | too_small.shift_left(MANTISSA_BITS - 2)
        return place, register(m, Mux(too_small | below, 0, shifted) | fixed, "mantissa")

    def _looked_up(self, m: Module, mantissa: Value) -> Value:
        """`look_up` of the model. The position is squared while the table is read."""
        columns = dict(zip(("constant", "slope", "bend"), self._tables.reshape(-1, 3).T, strict=True))
        found = constants(m, "table", columns, Cat(mantissa[POSITION_BITS:], self.table))
        factor = signed(POSITION_BITS)
        centred = named(m, Cat(mantissa[: POSITION_BITS - 1], ~mantissa[POSITION_BITS - 1]), "position", factor)
        (square,) = adder_tree(m, partial_products(m, centred, centred, self._dsp_bits), READ_LATENCY - 1)
        factors = {
            "slope": Line(m, centred, MANTISSA, "position")[MANTISSA + READ_LATENCY],
            "bend": named(m, square.whole().shift_right(POSITION_BITS), "square", factor),
        }
        terms = [Term(register(m, found["constant"], "constant", signed(TABLE_BITS)), TABLE_SHIFT)]
        for name, other in factors.items():
            terms += partial_products(m, named(m, found[name], name, factor), other, self._dsp_bits)
        terms.sort(key=lambda term: term.shift)
        (total,) = adder_tree(m, terms, Depths.of(self._word, self._dsp_bits).table_stages)
        return named(m, total.whole().shift_right(TABLE_SHIFT), "looked_up", signed(TABLE_BITS))
