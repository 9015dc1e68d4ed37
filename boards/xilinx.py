"""AMD 7 series: a Vivado project, and an area from Yosys. Nothing here checks timing."""

import json
import re
from collections.abc import Iterator
from itertools import product
from typing import Any

from amaranth import ClockSignal, Instance, Module, Signal
from amaranth.lib import io

from almforge.boards.family import Family, Pll, Workspace
from almforge.boards.tools import Progress, run_tool
from almforge.golden.resources import Resources

# PLLE2 limits that hold in every speed grade.
_DETECTOR_MHZ = (19, 400)
_VCO_MHZ = (800, 1600)

# The LUTs in a cell, by a pattern for its type.
_LUTS = {r"LUT\d|INV|SRL.*|RAM(32|64)X1S": 1, r"RAM(32|64)X1D|RAM128X1S": 2, r"RAM(32|64)M|RAM128X1D|RAM256X1S": 4}


class Series7(Family):
    target_mhz = 100

    def adapt(self, platform: Any) -> None:
        """Asks for RTLIL in place of Verilog, for which Amaranth would look for a Yosys on PATH."""
        templates = {name: text for name, text in platform.file_templates.items() if not name.endswith(".v")}
        templates["{{name}}.il"] = "{{emit_rtlil()}}"
        platform.__class__ = type(type(platform).__name__, (type(platform),), {"file_templates": templates})

    def pll_settings(self, oscillator_mhz: float) -> Iterator[Pll]:
        for reference, loop in product(range(1, 57), range(2, 65)):
            detector = oscillator_mhz / reference
            if _DETECTOR_MHZ[0] <= detector <= _DETECTOR_MHZ[1] and _VCO_MHZ[0] <= detector * loop <= _VCO_MHZ[1]:
                for output in range(4, 129):
                    parameters = {"DIVCLK_DIVIDE": reference, "CLKFBOUT_MULT": loop, "CLKOUT0_DIVIDE": output}
                    yield Pll(detector * loop / output, detector * loop, parameters)

    def make_clocks(self, m: Module, platform: Any, pll: Pll) -> Signal:
        m.submodules.oscillator_pad = pad = io.Buffer("i", platform.request(platform.default_clk, dir="-"))
        feedback, fast, locked = Signal(), Signal(), Signal()
        m.submodules.oscillator_buffer = Instance("BUFG", i_I=pad.i, o_O=ClockSignal("oscillator"))
        m.submodules.core_buffer = Instance("BUFG", i_I=fast, o_O=ClockSignal())
        m.submodules.pll = Instance(
            "PLLE2_BASE",
            p_CLKIN1_PERIOD=1e9 / platform.default_clk_frequency,
            **{f"p_{name}": value for name, value in pll.parameters.items()},
            i_CLKIN1=pad.i,
            i_CLKFBIN=feedback,
            i_RST=0,
            i_PWRDWN=0,
            o_CLKFBOUT=feedback,
            o_CLKOUT0=fast,
            o_LOCKED=locked,
        )
        return locked

    def area(self, space: Workspace, core_file: str, progress: Progress) -> Resources:
        """Also writes the top level's Verilog. Block RAMs are counted in halves, of 18 kbit."""
        verilog = space.file(".v").name
        script = f"read_rtlil {space.top}.il; proc -nomux -norom; memory_collect; write_verilog -norename {verilog}"
        run_tool(["yosys", "-p", script], space.folder, log="verilog.log", outputs=[verilog], progress=progress)
        script = f"synth_xilinx -flatten -noiopad -top {space.top}; tee -o area.json stat -json"
        command = ["yosys", "-p", script, core_file, verilog]
        run_tool(command, space.folder, log="yosys.log", outputs=["area.json"], progress=progress)
        cells = json.loads((space.folder / "area.json").read_text())["design"]["num_cells_by_type"]
        luts = sum(
            size * n for pattern, size in _LUTS.items() for kind, n in cells.items() if re.fullmatch(pattern, kind)
        )
        return Resources(luts, cells.get("DSP48E1", 0), cells.get("RAMB18E1", 0) + 2 * cells.get("RAMB36E1", 0))
