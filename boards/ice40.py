"""Lattice iCE40 UltraPlus: its PLL, and the timing of its DSP blocks."""

import json
from collections.abc import Iterator
from itertools import product
from typing import Any, ClassVar

from amaranth import ClockSignal, Instance, Module, Signal
from amaranth.lib import io

from almforge.boards.family import Pll, RoutedFamily, Workspace, netlist_cells
from almforge.boards.paths import read_sdf
from almforge.boards.tools import run_tool
from almforge.golden.support.errors import ToolError

# The limits of Project IceStorm's icepll.
_DETECTOR_MHZ = (10, 133)
_VCO_MHZ = (533, 1066)
_OUTPUT_MHZ = (16, 275)
_FILTER_STEPS_MHZ = (17, 26, 44, 66, 101)

# The pins that share their input path with the PLL, by package.
_PLL_PADS = {"SG48": "35"}

# The data sheet's 50 MHz for a 16 × 16 multiply with no pipeline register.
_MULTIPLY_NS = 20.0

# Bare multipliers, in place of `synth_ice40 -dsp`. That also packs registers into the block, and in Yosys 0.71 it
# ties a product to zero when two registers follow it.
_MAP_MULTIPLIERS = (
    "proc; opt_expr; opt_clean; wreduce t:$mul; "
    "techmap -map +/mul2dsp.v -map +/ice40/dsp_map.v -D DSP_A_MAXWIDTH=16 -D DSP_B_MAXWIDTH=16 "
    "-D DSP_A_MINWIDTH=2 -D DSP_B_MINWIDTH=2 -D DSP_NAME=$__MUL16X16; "
    "chtype -set $mul t:$__soft_mul"
)
# Yosys 0.71 reorders a block RAM's contents with XORs, which let the undefined bits of a narrow word spoil the others.
_MAP_MEMORIES = (
    "synth_ice40 -run :map_ram; memory_libmap -lib +/ice40/brams.txt; setundef -zero -params t:$__ICE40_RAM4K_"
)


class Ice40(RoutedFamily):
    target_mhz = 48
    overrides: ClassVar = {"script_after_read": f"{_MAP_MULTIPLIERS}; {_MAP_MEMORIES}", "synth_opts": "-run map_ram:"}
    router = "nextpnr-ice40"
    packer = "icepack"
    configuration_suffix = ".asc"
    bitstream_suffix = ".bin"
    tries = ((), ("--router", "router2"))
    cell_types = ("ICESTORM_LC", "ICESTORM_DSP", "ICESTORM_RAM")

    def pll_settings(self, oscillator_mhz: float) -> Iterator[Pll]:
        for reference, loop, halvings in product(range(16), range(128), range(1, 7)):
            detector = oscillator_mhz / (reference + 1)
            vco = detector * (loop + 1)
            ranges = ((detector, _DETECTOR_MHZ), (vco, _VCO_MHZ), (vco / 2**halvings, _OUTPUT_MHZ))
            if all(low <= mhz <= high for mhz, (low, high) in ranges):
                loop_filter = 1 + sum(detector >= step for step in _FILTER_STEPS_MHZ)
                parameters = {"DIVR": reference, "DIVF": loop, "DIVQ": halvings, "FILTER_RANGE": loop_filter}
                yield Pll(vco / 2**halvings, vco, parameters)

    def make_clocks(self, m: Module, platform: Any, pll: Pll) -> Signal:
        port, locked = platform.request(platform.default_clk, dir="-"), Signal()
        common: dict[str, Any] = {f"p_{name}": value for name, value in pll.parameters.items()}
        common |= {"p_FEEDBACK_PATH": "SIMPLE", "i_RESETB": 1, "i_BYPASS": 0, "o_LOCK": locked}
        if port.io.metadata[0].name == _PLL_PADS.get(platform.package.upper()):
            # The PLL takes the pad over, and passes the oscillator on through port A.
            m.submodules.pll = Instance(
                "SB_PLL40_2_PAD",
                i_PACKAGEPIN=port.io,
                o_PLLOUTGLOBALA=ClockSignal("oscillator"),
                o_PLLOUTGLOBALB=ClockSignal(),
                **common,
            )
        else:
            m.submodules.oscillator_pad = pad = io.Buffer("i", port)
            m.d.comb += ClockSignal("oscillator").eq(pad.i)
            m.submodules.pll = Instance("SB_PLL40_CORE", i_REFERENCECLK=pad.i, o_PLLOUTGLOBAL=ClockSignal(), **common)
        return locked

    def routing_outputs(self, space: Workspace) -> dict[str, str]:
        return {"--write": f"{space.top}.routed.json", "--sdf": f"{space.top}.sdf"}

    def multiplier_limit_mhz(self, space: Workspace) -> float:
        """nextpnr takes every port of a DSP block for a register, so the paths are timed again with the multiply in."""
        paths = read_sdf(space.file(".sdf").read_text())
        for name, cell in netlist_cells(json.loads(space.file(".routed.json").read_text()), "ICESTORM_DSP").items():
            inside = (name, "multiply")
            for port, direction in cell["port_directions"].items():
                if direction == "output":
                    paths.connect(inside, (name, port), _MULTIPLY_NS)
                else:
                    paths.connect((name, port), inside, 0.0)
        return 1000 / paths.longest()

    def set_pll(self, space: Workspace, before: Pll, after: Pll) -> None:
        """nextpnr writes the configuration again from the routed netlist, in which the dividers are still names."""
        routed, configuration = space.file(".routed.json"), space.file(self.configuration_suffix)
        netlist, old = json.loads(routed.read_text()), configuration.read_text()
        for cell in netlist_cells(netlist, "ICESTORM_PLL").values():
            cell["parameters"] |= {name: f"{value:032b}" for name, value in after.parameters.items()}
        routed.write_text(json.dumps(netlist))

        command = [routed.name if word == space.file(".json").name else word for word in space.commands[self.router]]
        command += ["--no-pack", "--no-place", "--no-route"]
        run_tool(command, space.folder, log="pll.log", outputs=[configuration.name])
        changed = _changed_tiles(old, configuration.read_text())
        if before.parameters != after.parameters and {tile.split()[0] for tile in changed} != {"io_tile"}:
            raise ToolError("cannot set the PLL: nextpnr changed more than its bits, or none of them")


def _changed_tiles(old: str, new: str) -> set[str]:
    """Sections of a configuration that are not in both. `.sym` lines only name nets."""
    sections = [
        {section.strip() for section in text.split("\n.") if not section.startswith("sym")} for text in (old, new)
    ]
    return sections[0] ^ sections[1]
