"""report.html and report.json for a design that is not being built."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from almforge._report.page import Page
from almforge._report.summary import Report, design_summary
from almforge._store.files import json_text, publish
from almforge._workbench import Workbench
from almforge.boards.catalog import BOARDS
from almforge.problem.errors import warn

REPORT, PAGE = "report.json", "report.html"


def with_build(bench: Workbench, built: Mapping[str, Any]) -> Report:
    """The design's report with the `cosim` and `board` of a build. A clock counts as routed only if routing met it."""
    board, report = built["board"], bench.report()
    timing = replace(bench.timing, clock_mhz=board["clock_mhz"], clock="routed" if board["timing_met"] else "assumed")
    report.pop("smallest_board", None)
    return report | {"timing": timing.data(), "cosim": built["cosim"], "board": board}


def write_reports(bench: Workbench, folder: Path, more: Mapping[str, str] | None = None) -> tuple[Report, list[Path]]:
    report = _earlier_build(bench, folder) or bench.report()
    board = BOARDS.get(report["board"]["name"]) if "board" in report else bench.board
    page = Page(bench).html(report, board.chip.capacity if board else None)
    return report, publish(folder, {**(more or {}), PAGE: page, REPORT: json_text(report)})


def _earlier_build(bench: Workbench, folder: Path) -> Report | None:
    """What took minutes of routing is kept, if the folder holds a build of this very design for the same board."""
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError):
        earlier = json.loads((folder / REPORT).read_bytes())
        report = with_build(bench, earlier)
        if earlier["design_id"] == report["design_id"] and (
            bench.board is None or bench.board.name == earlier["board"]["name"]
        ):
            design_summary(report)  # which a damaged file fails
            return report
        warn(
            str(folder), "holds an earlier build, whose bitstream and Verilog are not of the design now reported there"
        )
    return None
