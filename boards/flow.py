"""From a design to a bitstream: synthesise, place and route once, then set the PLL just under what routing allows."""

import json
import math
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

from almforge.boards.catalog import Board, BoardError
from almforge.boards.ecp5 import Ecp5
from almforge.boards.family import Family, Pll, RoutedFamily, Workspace, pll_at_most
from almforge.boards.fit import check_fit
from almforge.boards.ice40 import Ice40
from almforge.boards.outputs import SOURCES, keep_failed_logs, publish
from almforge.boards.programmer import program
from almforge.boards.protocol import BAUD
from almforge.boards.routing import explain_log, route
from almforge.boards.tools import Progress, find_tool, run_tool, silent
from almforge.boards.top import CORE_FILE, BoardTop, top_name
from almforge.boards.xilinx import Series7
from almforge.golden.interface import Design
from almforge.golden.support.errors import ToolError
from almforge.hw.lib.names import identifier
from almforge.hw.verilog import core_verilog

__all__ = ["Built", "build", "check_fit", "program"]

FAMILIES: dict[str, Family] = {"ecp5": Ecp5(), "ice40": Ice40(), "xc7": Series7()}

# nextpnr knows nothing of the PLL's jitter or the oscillator's tolerance.
CLOCK_MARGIN = 0.005

# The top level's files that are large, or that repeat another.
_NOT_KEPT = (".json", ".routed.json", ".sdf", ".svf", ".debug.v", ".rpt", ".tim", ".bit", ".bin")


@dataclass(frozen=True)
class Built:
    """Figures are for the whole top level. What was not checked is None."""

    name: str
    fmax_mhz: float | None
    clock_mhz: float
    luts: int
    dsps: int
    brams: int
    # Relative to the build's folder. A build that misses timing writes none.
    bitstream: str | None
    timing_met: bool | None
    notes: tuple[str, ...] = ()
    hold_met: bool | None = None


def build(
    design: Design,
    board: Board,
    directory: Path | str,
    *,
    seed: int | None = None,
    clock_mhz: float | None = None,
    progress: Progress = silent,
) -> Built:
    """Writes the bitstream into `directory`, and the sources and logs into its folder `board`.

    The clock is the fastest that routing allows, or else the fastest that the PLL can make up to `clock_mhz`.
    """
    directory, family = Path(directory), FAMILIES[board.chip.family]
    check_fit(design, board)
    oscillator_mhz = board.platform().default_clk_frequency / 1e6
    pll = first_pll(family, oscillator_mhz, clock_mhz)
    try:
        with tempfile.TemporaryDirectory(prefix="almforge-") as folder:
            try:
                space = prepare(design, board, pll, Path(folder))
                if isinstance(family, Series7):
                    built = _vivado_project(family, space, board, pll, progress)
                else:
                    assert isinstance(family, RoutedFamily)
                    job = _Job(design, board, oscillator_mhz, pll, clock_mhz is None, 1 if seed is None else seed)
                    built = _bitstream(family, space, job, progress)
            except ToolError as error:
                raise ToolError(f"{error}{keep_failed_logs(Path(folder), directory)}") from error
            publish(_kept_files(space, built), directory)
    except OSError as error:
        raise ToolError(f"cannot write the build in {error.filename or directory}: {error.strerror}") from error
    return built


def first_pll(family: Family, oscillator_mhz: float, clock_mhz: float | None = None) -> Pll:
    """The setting that the tools aim for."""
    settings = list(family.pll_settings(oscillator_mhz))
    if not settings:
        raise BoardError(f"the PLL cannot lock to an oscillator of {oscillator_mhz:g} MHz")
    slowest, fastest = min(pll.mhz for pll in settings), max(pll.mhz for pll in settings)
    pll = pll_at_most(settings, family.target_mhz if clock_mhz is None else clock_mhz)
    if pll is None or (clock_mhz or 0) > fastest:
        raise BoardError(f"this board's PLL makes {slowest:g} to {fastest:g} MHz, not {clock_mhz:g} MHz")
    return pll


def prepare(design: Design, board: Board, pll: Pll, folder: Path, *, baud: float = BAUD) -> Workspace:
    """Writes the sources, constraints and scripts. The core is the very Verilog that is co-simulated."""
    family, platform, top = FAMILIES[board.chip.family], board.platform(), top_name(design)
    if platform.toolchain not in ("Trellis", "IceStorm", "Vivado"):
        raise BoardError(f"{board.name} is set to the toolchain {platform.toolchain}; leave Amaranth's default")
    family.adapt(platform)
    platform.add_file(CORE_FILE, core_verilog(design))
    plan = platform.prepare(BoardTop(design, family, pll, baud=baud), top, emit_src=False, **family.overrides)
    for name, content in plan.files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    commands = json.loads(plan.files[f"build_{top}.json"])["commands"]
    return Workspace(folder, top, platform.device, {command[0]: command for command in commands})


def synthesise(space: Workspace, progress: Progress = silent) -> None:
    progress("Synthesising with Yosys")
    command = [word for word in space.commands["yosys"] if word != "-q"]
    netlist = space.file(".json").name
    run_tool(command, space.folder, log="yosys.log", outputs=[netlist], progress=progress, watch=_refuse_conflicts)


def _refuse_conflicts(line: str) -> None:
    """Yosys only warns when it drops one of two drivers. The sources have none, so it would have changed the logic."""
    if line.startswith("Warning") and ("Driver-driver conflict" in line or "conflicting drivers" in line):
        raise ToolError(f"Yosys made a netlist that would compute wrongly:\n  {line[:300]}")


@dataclass(frozen=True)
class _Job:
    design: Design
    board: Board
    oscillator_mhz: float
    pll: Pll
    follow_routing: bool
    seed: int


def _bitstream(family: RoutedFamily, space: Workspace, job: _Job, progress: Progress) -> Built:
    for tool in space.commands:
        find_tool(tool)
    synthesise(space, progress)
    family.floorplan(space)
    routed = route(family, space, seed=job.seed, progress=progress)
    fmax, pll = math.floor(routed.fmax_mhz * 100) / 100, job.pll
    if job.follow_routing:
        pll = pll_at_most(family.pll_settings(job.oscillator_mhz), fmax * (1 - CLOCK_MARGIN)) or pll
    used = routed.used
    missed = Built(job.board.name, fmax, pll.mhz, used.luts, used.dsps, used.brams, bitstream=None, timing_met=False)
    missed = replace(missed, hold_met=routed.hold_met)
    if not routed.hold_met:
        note = f"Hold time is violated, at any clock: see {SOURCES}/{routed.log.name}. No bitstream is written."
        return replace(missed, notes=(note,))
    if pll.mhz > fmax or not routed.oscillator_met:
        cause = f"routing allows {fmax:g} MHz" if pll.mhz > fmax else "the oscillator's own domain is too slow"
        note = f"Timing is missed at {pll.mhz:g} MHz: {cause}. No bitstream is written."
        return replace(missed, notes=(note,))

    progress(f"Routing allows {fmax:g} MHz; packing the bitstream for {pll.mhz:.5g} MHz")
    family.set_pll(space, job.pll, pll)
    explain_log(routed, job.pll.mhz, pll.mhz)
    packed = space.file(family.bitstream_suffix).name
    run_tool(space.commands[family.packer], space.folder, log="pack.log", outputs=[packed], progress=progress)
    return replace(missed, bitstream=identifier(job.design.name) + family.bitstream_suffix, timing_met=True)


def _vivado_project(family: Series7, space: Workspace, board: Board, pll: Pll, progress: Progress) -> Built:
    progress("Estimating the area with Yosys")
    used = family.area(space, CORE_FILE, progress)
    notes = (
        "Timing is not checked here, and the area is an estimate from Yosys.",
        f"For a bitstream, run `vivado -mode batch -source {space.top}.tcl` in the folder {SOURCES}.",
    )
    return Built(board.name, None, pll.mhz, used.luts, used.dsps, used.brams, None, None, notes)


def _kept_files(space: Workspace, built: Built) -> dict[str, Path]:
    dropped = {space.file(suffix) for suffix in _NOT_KEPT}
    # Run again, Amaranth's scripts would make a bitstream with the PLL as it was before routing.
    dropped |= set(space.folder.glob(f"build_{space.top}.*"))
    kept = (path for path in sorted(space.folder.rglob("*")) if path.is_file() and path not in dropped)
    files = {f"{SOURCES}/{path.relative_to(space.folder).as_posix()}": path for path in kept}
    if built.bitstream:
        files[built.bitstream] = space.file(Path(built.bitstream).suffix)
    return files
