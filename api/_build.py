"""The main job: a core to a verified bitstream with its reports, published together or not at all."""

import hashlib
import json
from dataclasses import asdict, dataclass
from math import floor
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from almforge._options import LARGEST_SEED, clock_on, find_board, whole_number
from almforge._report.page import Page
from almforge._report.summary import clock_phrase
from almforge._report.writing import PAGE, REPORT, with_build
from almforge._results import Build
from almforge._store.files import PathLike, json_text, plain, publish
from almforge._workbench import Workbench
from almforge.boards import flow
from almforge.boards.catalog import Board, BoardError
from almforge.boards.outputs import FAILED
from almforge.golden.support.errors import ToolError
from almforge.problem.durations import duration
from almforge.problem.errors import InputError
from almforge.sim.systems import require_posix

# A build that misses its timing or its deadline goes here, so that an earlier good one stays whole.
MISSED = "timing-missed"


@dataclass(frozen=True)
class BuildSettings:
    board: Board
    seed: int | None
    clock_mhz: float | None
    program: bool


def build_settings(source: str, board: Any, seed: int | None, clock_mhz: float | None, program: bool) -> BuildSettings:
    target = find_board(board, source)
    if target is None:
        raise InputError(source, "board", "a build needs a board; `almforge boards` lists them")
    if program and target.chip.family == "xc7":
        raise InputError(source, "program", f"{target.name} gets a Vivado project and no bitstream to load")
    if seed is not None:
        seed = whole_number(seed, 0, LARGEST_SEED, source, "seed")
    if clock_mhz is not None:
        clock_mhz = clock_on(target, clock_mhz, source)
    require_posix("a build, which simulates the Verilog first,")
    return BuildSettings(target, seed, clock_mhz, program)


def build(bench: Workbench, folder: Path, settings: BuildSettings, waves: PathLike | None) -> Build:
    board, progress = settings.board, bench.progress
    flow.check_fit(bench.design, board)
    verification = bench.verify(None, waves)
    report = bench.report() | {"cosim": plain(asdict(verification))}
    if not verification:
        return Build(verification, None, "the Verilog does not match the golden model, so nothing was built", report)

    files: dict[str, str | bytes] = dict(bench.ip_files())
    page = Page(bench)
    built, made = _synthesise(bench, folder, settings)
    files |= made

    report, shortfall = with_build(bench, {"cosim": report["cosim"], "board": plain(asdict(built))}), ""
    timing = report["timing"]
    if built.timing_met is False:
        folder /= MISSED
        shortfall = f"timing was missed, so there is no bitstream; see {folder}, and try --seed"
        shortfall += " or a slower --clock" if built.hold_met else "; no slower clock mends a hold violation"
    elif timing["meets_deadline"] is False:
        folder /= MISSED
        shortfall = (
            f"the deadline of {duration(timing['deadline'])} is missed: the worst case takes "
            f"{duration(timing['worst_case_us'] / 1e6)} at {clock_phrase(timing)}; see {folder}. "
            f"Try --seed, or --clock {floor(built.clock_mhz)} to size the core for that clock"
        )
    name = built.bitstream
    report["board"]["bitstream_sha256"] = name and _digest(files[name])
    # The reports come last, and the old ones go first: no report ever stands beside another build's bitstream.
    files |= {PAGE: page.html(report, board.chip.capacity), REPORT: json_text(report)}
    retired = [folder / REPORT, folder / PAGE, folder / FAILED, *_earlier_bitstream(folder, name)]
    written = publish(folder, files, retire=retired)
    bitstream = folder / name if name else None
    if settings.program and bitstream and not shortfall:
        progress(f"Programming {board.name} with {bitstream}")
        flow.program(board, bitstream)
    return Build(verification, bitstream, shortfall, report, tuple(written))


def _synthesise(bench: Workbench, folder: Path, settings: BuildSettings) -> tuple[flow.Built, dict[str, bytes]]:
    """The board's files by name. Only the logs of a failed tool go straight to `folder`."""
    with TemporaryDirectory(prefix="almforge-") as name:
        scratch, seed, clock = Path(name), settings.seed, settings.clock_mhz
        try:
            built = flow.build(
                bench.design, settings.board, scratch, seed=seed, clock_mhz=clock, progress=bench.progress
            )
        except BoardError as error:
            raise InputError(bench.form.source, "board", str(error)) from error
        except ToolError as error:
            if (scratch / FAILED).exists():
                publish(folder, {FAILED: (scratch / FAILED).read_bytes()})
            raise ToolError(str(error).replace(str(scratch / FAILED), str(folder / FAILED))) from error
        made = (path for path in sorted(scratch.rglob("*")) if path.is_file())
        return built, {path.relative_to(scratch).as_posix(): path.read_bytes() for path in made}


def _digest(content: str | bytes) -> str:
    return hashlib.sha256(content.encode() if isinstance(content, str) else content).hexdigest()


def _earlier_bitstream(folder: Path, new_name: str | None) -> list[Path]:
    """The one that the folder's report names, if its checksum shows that it is still ours."""
    try:
        board = json.loads((folder / REPORT).read_bytes())["board"]
        path = folder / Path(board["bitstream"]).name
        return [path] if path.name != new_name and _digest(path.read_bytes()) == board["bitstream_sha256"] else []
    except (OSError, ValueError, LookupError, TypeError):
        return []
