"""The model's `gap_is_small`."""

from amaranth import Module, Signal, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from almforge.hw.active_set.logarithm import magnitude
from almforge.hw.active_set.slots import gated


class GapTest(wiring.Component):
    """`too_large` rises two cycles after the `valid` multipliers' magnitudes sum past the limit, until `clear`."""

    def __init__(self, *, bits: int, limit: int) -> None:
        self._limit = limit
        super().__init__({"multiplier": In(signed(bits)), "valid": In(1), "clear": In(1), "too_large": Out(1)})

    def elaborate(self, platform: object) -> Module:
        m = Module()
        bits = len(self.multiplier)
        size, room = Signal(bits - 1, name="size"), Signal(signed(bits + 1), init=self._limit, name="room")
        m.d.comb += self.too_large.eq(room[-1])
        m.d.sync += size.eq(gated(self.valid & ~self.clear, magnitude(self.multiplier)))
        with m.If(self.clear):
            m.d.sync += room.eq(self._limit)
        with m.Elif(~self.too_large):
            m.d.sync += room.eq(room - size)
        return m
