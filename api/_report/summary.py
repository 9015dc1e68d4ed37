"""Reports as text for a terminal. The HTML report shows the same lines."""

import shutil
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

Report = dict[str, Any]

_LABEL_WIDTH = 13
_METHODS = {
    "alm": "augmented Lagrangian (ALM)",
    "pgm": "projected gradient (PGM)",
    "admm": "ADMM",
    "active-set": "dual active set",
}


def figure(value: Any, digits: int = 3) -> str:
    """A number as a person would write it."""
    if isinstance(value, int) or (isinstance(value, float) and value.is_integer() and abs(value) < 1e9):
        return f"{int(value):,}"
    if isinstance(value, float):
        return f"{value:,.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"
    return "-" if value is None else str(value)


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], *, digits: int = 3) -> str:
    """Text to the left, numbers to the right."""
    body = list(rows)
    is_text = [all(isinstance(row[i], str) for row in body) for i in range(len(header))]
    lines = [list(header), *([figure(cell, digits) for cell in row] for row in body)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    pads = [str.ljust if text else str.rjust for text in is_text]
    return "\n".join(
        "  ".join(pad(cell, width) for pad, cell, width in zip(pads, line, widths, strict=True)).rstrip()
        for line in lines
    )


def labelled(sections: Iterable[tuple[str, Sequence[str]]]) -> str:
    width = min(max(shutil.get_terminal_size((110, 0)).columns, 60), 120) - _LABEL_WIDTH - 2
    lines = []
    for label, items in sections:
        for item in items:
            # A path is left whole, so that it can be copied.
            for line in textwrap.wrap(
                item, width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
            ):
                lines.append(f"  {label:<{_LABEL_WIDTH}}{line}")
                label = ""
    return "\n".join(lines).replace("\N{NBSP}", " ")


def routed_clock(report: Report) -> float | None:
    """Microseconds are quoted only from a clock that routing met."""
    board = report.get("board")
    return board["clock_mhz"] if board and board["timing_met"] else None


def latency(report: Report, cycles: int) -> str:
    clock = routed_clock(report)
    return f"{figure(cycles / clock)} µs ({cycles:,} cycles)" if clock else f"{cycles:,} cycles"


def problem_line(report: Report) -> str:
    problem, options = report["problem"], report["options"]
    goal = "accuracy" if options["accuracy"] else "tolerance"
    sizes = [counted(problem["variables"], "variable"), counted(problem["rows"], "constraint")]
    sizes += [counted(len(problem["inputs"]), "run-time input"), counted(len(problem["outputs"]), "output")]
    warm = ", warm start" if report["core"]["warm_start"] else ""
    method = _METHODS[report["core"]["method"]]
    return f"{', '.join(sizes)}; {method}, {goal} {options[goal]:g}, {options['mode']} mode{warm}"


def _latency_lines(report: Report) -> list[str]:
    core, sampled = report["core"], report["core"]["sampled"]
    each = f"{core['cycles_per_iteration']}{' or more' * (core['method'] == 'active-set')} cycles"
    limit = f"{counted(core['iteration_limit'], 'iteration')} of {each}"
    worst = f"{latency(report, core['worst_case_cycles'])} at most, at the limit of {limit}"
    if not sampled["solved"]:
        return [f"none of {counted(sampled['draws'], 'draw')} was solved", worst]
    if sampled["draws"] == 1:
        return [f"{latency(report, sampled['slowest_cycles'])} to solve", worst]
    typical, slowest = (latency(report, sampled[key]) for key in ("median_cycles", "slowest_cycles"))
    draws = f"{sampled['draws']} draws{' and steps of closed loops' * ('closed_loops' in report)}"
    return [f"{typical} typical, {slowest} slowest of {sampled['solved']} solved in {draws}", worst]


def resources(used: dict[str, int]) -> str:
    return (
        f"{counted(used['dsps'], 'DSP block')}, {counted(used['luts'], 'LUT')}, {counted(used['brams'], 'block RAM')}"
    )


def _board_sections(report: Report) -> list[tuple[str, list[str]]]:
    board = report.get("board")
    if not board:
        return [("Resources", [f"{resources(report['core']['estimated'])} (estimated, for the bare core)"])]
    if board["timing_met"] is None:
        return [
            ("Clock", [f"not checked on {board['name']}"]),
            ("Resources", [f"{resources(board)} (synthesised, with the serial bridge)"]),
        ]
    clock = f"{board['clock_mhz']:.4g} MHz on {board['name']}; routing allows {board['fmax_mhz']:.1f} MHz"
    return [
        ("Clock", [clock if board["timing_met"] else f"TIMING MISSED: {clock}"]),
        ("Resources", [f"{resources(board)} (routed, with the serial bridge)"]),
    ]


def verification_line(cosim: dict[str, Any]) -> str:
    mismatches = counted(cosim["mismatches"], "mismatch", "mismatches")
    return f"{counted(cosim['solves'], 'solve')} co-simulated, {mismatches} between the Verilog and the golden model"


def all_notes(report: Report) -> list[str]:
    return [*report["notes"], *report.get("cosim", {}).get("notes", ()), *report.get("board", {}).get("notes", ())]


def design_summary(report: Report, written: Sequence[object] = ()) -> str:
    formats = [f"{name}\N{NBSP}{form['bits']}/{form['fraction']}" for name, form in report["core"]["formats"].items()]
    claims = []
    for item in report["guarantees"]:
        claims.append(f"[{item['basis']}] {item['claim'].rstrip('.')}: {figure(item['bound'], 6)}")
        claims += [f"  assumes {item['assumes']}"] if item["assumes"] else []
    cosim = report.get("cosim")
    # The first note is the warning, if closed loops leave the range.
    notes, warned = all_notes(report), int(report.get("closed_loops", {}).get("left", 0) > 0)
    sections = [
        ("Warning", notes[:warned]),
        ("Latency", _latency_lines(report)),
        *_board_sections(report),
        ("Formats", [f"bits/fraction: {', '.join(formats)}"]),
        ("Verified", [verification_line(cosim), *cosim["messages"]] if cosim else []),
        ("Guarantees", claims),
        ("Notes", notes[warned:]),
        ("Wrote", [str(path) for path in written]),
    ]
    return f"{report['name']}: {problem_line(report)}\n\n{labelled(sections)}"
