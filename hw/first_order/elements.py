"""The arithmetic of the element units, free of memories. Each block takes new inputs in every cycle."""

from itertools import pairwise

from amaranth import Module, Mux, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from almforge.golden.first_order import pipeline
from almforge.golden.first_order.program import Table
from almforge.golden.pipeline import READ_LATENCY, signed_digits
from almforge.hw.lib.arithmetic import Term, partial_products, rounded_sum, saturated, shift_and_add, to_signed
from almforge.hw.lib.registers import Line, constants, named, register


class MultiplierEstimate(wiring.Component):
    """multiplier = the projection onto [least, most] of value's excess over [lower, upper].

    Needs lower ≤ upper, least ≤ 0 ≤ most, floor = lower + least and ceiling = upper + most, so that all four
    comparisons run side by side. `under` and `over` say that the projection cut the excess short.
    """

    latency = 1

    def __init__(self, *, value_bits: int, multiplier_bits: int) -> None:
        corner = signed(max(value_bits, multiplier_bits) + 1)
        super().__init__(
            {
                **{name: In(signed(value_bits)) for name in ("value", "lower", "upper")},
                **{name: In(signed(multiplier_bits)) for name in ("least", "most")},
                **{name: In(corner) for name in ("floor", "ceiling")},
                "multiplier": Out(signed(multiplier_bits)),
                "under": Out(1),
                "over": Out(1),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        past_upper = named(m, self.value - self.upper, "past_upper")
        past_lower = named(m, self.value - self.lower, "past_lower")
        over = named(m, (self.ceiling - self.value)[-1], "is_over")
        under = named(m, (self.value - self.floor)[-1], "is_under")
        positive = Mux(past_upper[-1], 0, Mux(over, self.most, past_upper))
        negative = Mux(past_lower[-1], Mux(under, self.least, past_lower), 0)
        m.d.comb += [
            self.multiplier.eq(register(m, positive | negative, "projected", self.multiplier.shape())),
            self.under.eq(register(m, under, "was_under")),
            self.over.eq(register(m, over, "was_over")),
        ]
        return m


class Momentum(wiring.Component):
    """operand = saturate(point + round((point − previous) × momentum ÷ 2^shift)), by shift-and-add.

    With `restart`, previous is taken to equal point. `cut` says that the operand saturated.
    """

    def __init__(self, *, value_bits: int, operand_bits: int, momentum: int, shift: int) -> None:
        self._momentum, self._shift = momentum, shift
        self.latency = pipeline.momentum_latency(momentum)
        super().__init__(
            {
                "point": In(signed(value_bits)),
                "previous": In(signed(value_bits)),
                "restart": In(1),
                "operand": Out(signed(operand_bits)),
                "cut": Out(1),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        digits = signed_digits(self._momentum)
        differences = {1: self.point - self.previous, -1: self.previous - self.point}
        steps = {sign: register(m, Mux(self.restart, 0, differences[sign]), "step") for sign in dict(digits)}
        terms = [Term(steps[sign], place) for sign, place in digits]
        ahead = rounded_sum(m, register(m, self.point, "base"), terms, self._shift)
        operand, cut = saturated(m, ahead, len(self.operand))
        m.d.comb += [self.operand.eq(operand), self.cut.eq(cut)]
        return m


class Interpolator(wiring.Component):
    """operand = saturate(the table at value, between its knots). `saturated` also if value was off the table."""

    def __init__(self, *, table: Table, value_bits: int, operand_bits: int, dsp_bits: int, in_logic: bool) -> None:
        self._table, self._dsp_bits, self._in_logic = table, dsp_bits, in_logic
        self.latency = pipeline.interpolation_latency(table, dsp_bits, in_logic)
        super().__init__({"value": In(signed(value_bits)), "operand": Out(signed(operand_bits)), "saturated": Out(1)})

    def elaborate(self, platform: object) -> Module:
        m = Module()
        table, span = self._table, int(self._table.high - self._table.low)
        past_low = named(m, self.value - int(table.low), "past_low")
        below, above = past_low[-1], named(m, (int(table.high) - self.value)[-1], "above")
        position = register(m, Mux(above, span, Mux(below, 0, past_low)), "position", signed(span.bit_length() + 1))

        knots = [int(knot) for knot in table.knots]
        columns = {"knot": knots[:-1], "rise": [after - before for before, after in pairwise(knots)]}
        found = constants(m, "table", columns, position[table.shift :])
        rise_bits, _ = pipeline.interpolation_bits(table)
        fraction = Line(m, to_signed(position[: table.shift]), 0, "fraction")[READ_LATENCY]
        rise = named(m, found["rise"], "rise", signed(rise_bits))
        if self._in_logic:
            terms = [Term(register(m, shift_and_add(m, fraction, Term(rise)).value, "product"))]
        else:
            terms = partial_products(m, rise, fraction, self._dsp_bits)
        slope = rounded_sum(m, register(m, found["knot"], "base"), terms, table.shift)

        operand, cut = saturated(m, slope, len(self.operand))
        m.d.comb += [self.operand.eq(operand), self.saturated.eq(cut | Line(m, below | above, 0, "off")[self.latency])]
        return m


class Comparator(wiring.Component):
    """exceeds = |residual| > threshold."""

    latency = 1

    def __init__(self, *, residual_bits: int, threshold_bits: int) -> None:
        super().__init__(
            {"residual": In(signed(residual_bits)), "threshold": In(signed(threshold_bits)), "exceeds": Out(1)}
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        outside = (self.threshold - self.residual)[-1] | (self.threshold + self.residual)[-1]
        m.d.comb += self.exceeds.eq(register(m, outside, "outside"))
        return m
