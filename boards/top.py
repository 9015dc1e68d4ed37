"""The top level: the bridge with a board's pads and PLL, or with plain ports for a simulator."""

from contextlib import suppress
from typing import Any

from amaranth import ClockDomain, Elaboratable, Module, ResetSignal, Signal
from amaranth.build import ResourceError
from amaranth.lib import cdc, io, wiring
from amaranth.lib.wiring import In

from almforge.boards.bridge import PINS, Bridge
from almforge.boards.catalog import is_stock
from almforge.boards.family import Family, Pll
from almforge.boards.uart import TICKS_PER_BIT
from almforge.golden.interface import Design
from almforge.hw.lib.names import identifier
from almforge.hw.verilog import core_verilog, to_verilog

CORE_FILE = "core.v"

# Block RAM on iCE40 reads as zero for the first 3 µs, which this outlasts at any clock.
_RESET_BITS = 10

# As fast a line as the circuit allows, from two clocks that are out of step as on a board.
_SIMULATED_CLOCK_NS = 10
_SIMULATED_OSCILLATOR_NS = 12


def top_name(design: Design) -> str:
    return f"{identifier(design.name)}_board"


class BoardTop(Elaboratable):
    """Holds the bridge in reset until the PLL has been locked for 2^10 cycles. LED 0, if there is one, shows `busy`."""

    def __init__(self, design: Design, family: Family, pll: Pll, *, baud: float) -> None:
        self._design, self._family, self._pll, self._baud = design, family, pll, baud

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        m.domains.oscillator = ClockDomain(reset_less=True)
        m.domains.sync = ClockDomain()
        locked, reset = Signal(), Signal(init=1, reset_less=True)
        waited = Signal(_RESET_BITS + 1, reset_less=True)
        m.submodules.lock = cdc.FFSynchronizer(self._family.make_clocks(m, platform, self._pll), locked)
        with m.If(~locked):
            m.d.sync += waited.eq(0)
        with m.Elif(~waited[-1]):
            m.d.sync += waited.eq(waited + 1)
        m.d.sync += reset.eq(~waited[-1])
        m.d.comb += ResetSignal().eq(reset)

        m.submodules.bridge = bridge = Bridge(
            self._design, oscillator_hz=platform.default_clk_frequency, baud=self._baud
        )
        uart = platform.request("uart", 0, dir="-")
        m.submodules.rx_pad = rx = io.Buffer("i", uart.rx)
        m.submodules.tx_pad = tx = io.Buffer("o", uart.tx)
        m.d.comb += [bridge.rx.eq(rx.i), tx.o.eq(bridge.tx)]
        # The LED may be missing, or share a pin with the UART.
        with suppress(ResourceError):
            m.submodules.led_pad = led = io.Buffer("o", platform.request("led", 0, dir="-"))
            m.d.comb += led.o.eq(bridge.busy)
        if is_stock(platform, "ulx3s"):
            _hold_esp32_gpio0_high(m, platform)
        return m


def _hold_esp32_gpio0_high(m: Module, platform: Any) -> None:
    """Left low, it makes some stock firmware of the ULX3S load its own bitstream within seconds.

    It is L2 up to board version 3.0.8, and F1 from 3.1.6. The platform knows the older boards, where F1 is the ESP32's
    enable, which idles high. So one bitstream drives both.
    """
    # The user's own variant may have taken the ESP32 out.
    with suppress(ResourceError):
        esp32 = platform.request("esp32", 0, dir="-")
        m.submodules.esp32_pads = pads = io.Buffer("o", esp32.gpio0 + esp32.en)
        m.d.comb += pads.o.eq(0b11)


class _SimulatedTop(wiring.Component):
    def __init__(self, design: Design) -> None:
        self._design = design
        super().__init__(PINS | {"oscillator": In(1)})

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        m.domains.oscillator = domain = ClockDomain(reset_less=True)
        hertz = 1e9 / _SIMULATED_OSCILLATOR_NS
        m.submodules.bridge = bridge = Bridge(self._design, oscillator_hz=hertz, baud=hertz / TICKS_PER_BIT)
        m.d.comb += [
            domain.clk.eq(self.oscillator),
            bridge.rx.eq(self.rx),
            self.tx.eq(bridge.tx),
            self.busy.eq(bridge.busy),
        ]
        return m


def simulated_top(design: Design, *, core: str | None = None) -> dict[str, Any]:
    """Everything but the PLL and the pads, as the plain data that `sim.emulator.emulate` takes.

    `core` is Verilog to use in place of the design's own.
    """
    name = top_name(design)
    top = to_verilog(_SimulatedTop(design), name, "the UART bridge around the core, for simulation")
    return {
        "verilog": {CORE_FILE: core or core_verilog(design), "top.v": top},
        "top": name,
        "clocks": {"clk": _SIMULATED_CLOCK_NS, "oscillator": _SIMULATED_OSCILLATOR_NS},
        "bit_ns": _SIMULATED_OSCILLATOR_NS * TICKS_PER_BIT,
    }
