"""Lattice ECP5: its PLL, and what nextpnr does and does not time."""

import json
import math
import re
from collections.abc import Iterator
from typing import Any

from amaranth import ClockSignal, Instance, Module, Signal
from amaranth.lib import io

from almforge.boards.family import Pll, RoutedFamily, Workspace, netlist_cells
from almforge.boards.floorplan import fix_sites
from almforge.golden.support.errors import ToolError

# The limits of Project Trellis' ecppll, but for the phase detector, which it lets go down to 3.125 MHz.
_DETECTOR_MHZ = (10, 400)
_VCO_MHZ = (400, 800)
_OUTPUT_MHZ = (10, 400)
_DIVIDERS = range(1, 129)


class Ecp5(RoutedFamily):
    target_mhz = 125
    router = "nextpnr-ecp5"
    packer = "ecppack"
    configuration_suffix = ".config"
    bitstream_suffix = ".bit"
    tries = ((), ("--router", "router2"), ())
    cell_types = ("TRELLIS_COMB", "MULT18X18D", "DP16KD")

    def pll_settings(self, oscillator_mhz: float) -> Iterator[Pll]:
        """CLKOP closes the loop and CLKOS clocks the core, which gives finer steps than one output for both."""
        for reference in _DIVIDERS:
            detector = oscillator_mhz / reference
            if not _DETECTOR_MHZ[0] <= detector <= _DETECTOR_MHZ[1]:
                continue
            loops = [loop for loop in _DIVIDERS if _VCO_MHZ[0] <= detector * loop <= _VCO_MHZ[1]]
            for loop in sorted(loops, key=lambda loop: abs(detector * loop - sum(_VCO_MHZ) / 2)):
                for output in _DIVIDERS:
                    if _OUTPUT_MHZ[0] <= (mhz := detector * loop / output) <= _OUTPUT_MHZ[1]:
                        parameters = {"CLKI_DIV": reference, "CLKFB_DIV": 1, "CLKOP_DIV": loop, "CLKOS_DIV": output}
                        phases = {"CLKOP_CPHASE": loop - 1, "CLKOS_CPHASE": output - 1}
                        yield Pll(mhz, detector * loop, parameters | phases)

    def make_clocks(self, m: Module, platform: Any, pll: Pll) -> Signal:
        m.submodules.oscillator_pad = pad = io.Buffer("i", platform.request(platform.default_clk, dir="-"))
        feedback, locked = Signal(), Signal()
        m.d.comb += ClockSignal("oscillator").eq(pad.i)
        m.submodules.pll = Instance(
            "EHXPLLL",
            # The loop filter that ecppll sets.
            a_ICP_CURRENT="12",
            a_LPF_RESISTOR="8",
            a_MFG_ENABLE_FILTEROPAMP="1",
            a_MFG_GMCREF_SEL="2",
            p_FEEDBK_PATH="CLKOP",
            p_CLKOP_ENABLE="ENABLED",
            p_CLKOS_ENABLE="ENABLED",
            **{f"p_{name}": value for name, value in pll.parameters.items()},
            i_CLKI=pad.i,
            i_CLKFB=feedback,
            i_RST=0,
            i_STDBY=0,
            o_CLKOP=feedback,
            o_CLKOS=ClockSignal(),
            o_LOCK=locked,
        )
        return locked

    def floorplan(self, space: Workspace) -> None:
        netlist = json.loads(space.file(".json").read_text())
        fix_sites(netlist, space.device)
        space.file(".json").write_text(json.dumps(netlist))

    def multiplier_limit_mhz(self, space: Workspace) -> float:
        """nextpnr times every multiplier but one with a register on both sides, which Yosys does not infer."""
        for name, cell in netlist_cells(json.loads(space.file(".json").read_text()), "MULT18X18D").items():
            clocked = {
                key for key, value in cell["parameters"].items() if re.fullmatch("REG_.*_CLK", key) and value != "NONE"
            }
            if "REG_PIPELINE_CLK" in clocked or ("REG_OUTPUT_CLK" in clocked and len(clocked) > 1):
                raise ToolError(f"nextpnr cannot time the multiply inside {name}, so no clock figure would be true")
        return math.inf

    def set_pll(self, space: Workspace, before: Pll, after: Pll) -> None:
        path = space.file(self.configuration_suffix)
        text = path.read_text()
        for name in before.parameters:
            old, new = (_word(name, pll.parameters[name]) for pll in (before, after))
            # Finding the old value shows that this nextpnr encodes the word as we do.
            if text.count(old) != 1:
                raise ToolError(f"cannot set the PLL: the routed configuration lacks the line {old.strip()!r}")
            text = text.replace(old, new)
        path.write_text(text)


def _word(name: str, value: int) -> str:
    return f"\nword: {name} {value - name.endswith('_DIV'):07b}\n"
