"""A UART, 8N1, whose bit rate comes from the board's oscillator and so does not depend on the PLL."""

from typing import Any

from amaranth import Cat, Module, Signal
from amaranth.lib import cdc, stream, wiring
from amaranth.lib.wiring import In, Out

TICKS_PER_BIT = 8
_PHASE_BITS = 16


class Pacer(wiring.Component):
    """`tick` is high for one `sync` cycle, TICKS_PER_BIT × baud times a second as counted in domain `oscillator`.

    One toggling bit crosses between the domains. Neither clock may be slower than the ticks.
    """

    def __init__(self, *, oscillator_hz: float, baud: float) -> None:
        self._step = round(TICKS_PER_BIT * baud / oscillator_hz * 2**_PHASE_BITS)
        if not 100 <= self._step <= 2**_PHASE_BITS:
            raise ValueError(f"an oscillator of {oscillator_hz:g} Hz cannot make {baud:g} baud")
        super().__init__({"tick": Out(1)})

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        phase = Signal(_PHASE_BITS + 1, reset_less=True)
        toggle, before = Signal(), Signal(reset_less=True)
        m.d.oscillator += phase.eq(phase + self._step)
        m.submodules.crossing = cdc.FFSynchronizer(phase[-1], toggle)
        m.d.sync += [before.eq(toggle), self.tick.eq(toggle != before)]
        return m


class Receiver(wiring.Component):
    """Samples each bit at its middle. `valid` is high for one cycle; a byte with no stop bit is dropped."""

    def __init__(self) -> None:
        super().__init__({"line": In(1, init=1), "tick": In(1), "data": Out(8), "valid": Out(1)})

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        level = Signal()
        m.submodules.crossing = cdc.FFSynchronizer(self.line, level, init=1)
        active, sample = Signal(), Signal()
        phase = Signal(range(TICKS_PER_BIT))
        bit = Signal(range(10))

        m.d.sync += [self.valid.eq(0), sample.eq(self.tick & active & (phase == TICKS_PER_BIT // 2 - 2))]
        with m.If(~active):
            m.d.sync += [phase.eq(0), bit.eq(0), active.eq(self.tick & ~level)]
        with m.Elif(self.tick):
            m.d.sync += phase.eq(phase + 1)
        with m.If(sample):
            m.d.sync += bit.eq(bit + 1)
            with m.If(bit == 9):
                m.d.sync += [active.eq(0), self.valid.eq(level)]
            with m.Else():
                m.d.sync += self.data.eq(Cat(self.data[1:], level))
            with m.If((bit == 0) & level):
                m.d.sync += active.eq(0)
        return m


class Transmitter(wiring.Component):
    """`bytes.ready` is high once the stop bit of the last byte has begun."""

    def __init__(self) -> None:
        super().__init__({"bytes": In(stream.Signature(8)), "tick": In(1), "line": Out(1, init=1)})

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        phase = Signal(range(TICKS_PER_BIT))
        advance, active = Signal(), Signal()
        # Start bit, data and stop bit. Zeros follow, so the byte is over when only the stop bit is left.
        waiting = Signal(10)

        m.d.comb += self.bytes.ready.eq(~active)
        m.d.sync += [phase.eq(phase + self.tick), advance.eq(self.tick & (phase == 0))]
        with m.If(~active):
            m.d.sync += [waiting.eq(Cat(0, self.bytes.payload, 1)), active.eq(self.bytes.valid)]
        with m.Elif(advance):
            m.d.sync += [self.line.eq(waiting[0]), waiting.eq(waiting[1:]), active.eq(waiting[1:].any())]
        return m
