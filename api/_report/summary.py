"""A report in plain sentences, for a terminal. The HTML report shows the same ones."""

import re
from collections.abc import Callable, Sequence
from itertools import groupby
from math import ceil
from typing import Any

from almforge._report.text import counted, figure, labelled, percent, resources
from almforge.analysis.claims import BOUNDS, SOLVED_SHARE
from almforge.boards.catalog import BOARDS
from almforge.problem.durations import as_flag, duration
from almforge.problem.errors import listed

Report = dict[str, Any]
Sections = list[tuple[str, list[str]]]

_METHODS = {
    "alm": "The projected augmented Lagrangian method (ALM)",
    "pgm": "The projected gradient method (PGM)",
    "admm": "ADMM",
    "active-set": "A dual active-set method",
}
# A line names at most this many entries, and the inputs get at most so many lines.
_LISTED, _LINES = 6, 8
# With more of the range infeasible than this, a slip in the ranges is likely.
_MOSTLY = 0.5


def clock_phrase(timing: dict[str, Any]) -> str:
    """No time is given without saying whether its clock was routed."""
    return f"{'the routed' if timing['clock'] == 'routed' else 'an assumed'} {timing['clock_mhz']:.4g} MHz"


def latency(timing: dict[str, Any], cycles: int) -> str:
    return f"{duration(cycles / timing['clock_mhz'] / 1e6)} ({cycles:,} cycles)"


def problem_line(report: Report) -> str:
    problem, period = report["problem"], report["timing"]["sample_time"]
    size = f"{counted(problem['variables'], 'variable')} and {counted(problem['rows'], 'constraint')} besides bounds"
    if not (plant := problem["plant"]):
        return size
    every = f", sampled every {duration(period)}" if period else ""
    return f"MPC of {counted(plant['states'], 'state')} and {counted(plant['moves'], 'move')}{every}; {size}"


def _listed(signals: Sequence[dict[str, Any]], describe: Callable[[dict[str, Any]], str]) -> str:
    """Neighbours of which the same is said are named together."""
    runs = [(text, [one["label"] for one in run]) for text, run in groupby(signals, describe)]
    parts = [
        f"{names[0]} to {names[-1]} {text}" if len(names) > 2 else f"{' and '.join(names)} {text}"
        for text, names in runs
    ]
    rest = sum(len(names) for _, names in runs[_LISTED:])
    return "; ".join(parts[:_LISTED]) + (f"; and {rest:,} more" if rest else "")


def _input_lines(inputs: Sequence[dict[str, Any]]) -> list[str]:
    """A line for each array, so that a long one hides no other."""
    arrays: dict[str, list[dict[str, Any]]] = {}
    for one in inputs:
        arrays.setdefault(one["label"].partition("[")[0], []).append(one)
    lines, rest = [_listed(entries, _interval) for entries in arrays.values()], list(arrays)[_LINES:]
    return [*lines[:_LINES], f"And {listed(rest)}"] if rest else lines or ["No run-time input"]


def _interval(signal: dict[str, Any]) -> str:
    low, high = (None if signal[end] is None else f"{signal[end] + 0:.4g}" for end in ("min", "max"))
    text = f"in [{low}, {high}]" if low and high else f"≥ {low}" if low else f"≤ {high}" if high else "with no bounds"
    return f"{text} {signal['unit'] if low or high else ''}".strip()


def _takes_newton_steps(report: Report) -> bool:
    return bool(report["method"].get("inner_loop") == "newton")


def _method_line(report: Report) -> str:
    core = report["core"]
    bits = sorted({core["formats"][name]["bits"] for name in ("coefficient", "operand")})
    warm = ", with a warm start" if core["warm_start"] else ""
    words = " and ".join(map(str, bits))
    steps = " with Newton steps," * _takes_newton_steps(report)
    return f"{_METHODS[core['method']]}{steps} on words of {words} bits{warm}, in {report['options']['mode']} mode"


def _latency_lines(report: Report) -> list[str]:
    core, sampled, timing = report["core"], report["core"]["sampled"], report["timing"]
    lines = [f"At most {latency(timing, core['worst_case_cycles'])}, at {clock_phrase(timing)}"]
    if not sampled["solved"]:
        lines.append(f"None of {counted(sampled['draws'], 'sampled instance')} was solved")
    elif sampled["draws"] == 1:
        lines.append(f"Its one instance takes {latency(timing, sampled['slowest_cycles'])}")
    else:
        typical, slowest = (
            duration(sampled[f"{key}_cycles"] / timing["clock_mhz"] / 1e6) for key in ("median", "slowest")
        )
        lines.append(f"Typically {typical}; the slowest of {sampled['solved']} sampled solves took {slowest}")
    for key in ("deadline", "sample_time"):
        if timing[f"meets_{key}"]:
            used = percent(timing["worst_case_us"] / 1e6 / timing[key])
            lines.append(
                f"The worst case fits the {key.replace('_', ' ')} of {duration(timing[key])}, and takes {used} of it"
            )
    return lines


def _accuracy_line(report: Report) -> str:
    options = report["options"]
    if options["accuracy"]:
        return f"When solved, the objective and the constraints' violations are within {options['accuracy']:g}"
    if not report["allowed_error"]:
        return f"With no unique optimum, objective and constraints are held to a tolerance of {options['tolerance']:g}"
    pairs = zip(report["problem"]["output_bounds"], report["allowed_error"], strict=True)
    errors = _listed(
        [one | {"error": error} for one, error in pairs], lambda one: f"±{one['error']:.3g} {one['unit']}".strip()
    )
    return f"When solved, against the exact optimum: {errors} (tolerance {options['tolerance']:g})"


def _area_line(report: Report) -> str:
    board = report.get("board")
    if not board:
        return f"{resources(report['core']['estimated'])} (estimated, for the bare core)"
    return f"{resources(board)} ({'synthesised' if board['timing_met'] is None else 'routed'}, with the serial bridge)"


def _board_lines(report: Report) -> list[str]:
    board, timing = report.get("board"), report["timing"]
    if board:
        routed = f"routing allows {board['fmax_mhz']:.1f} MHz" if board["fmax_mhz"] else "its timing is not checked"
        return [f"{board['name']} at {board['clock_mhz']:.4g} MHz; {routed}"]
    limit = timing["deadline"] or timing["sample_time"]
    lines = []
    if smallest := report.get("smallest_board"):
        # Only the search for a deadline weighs the other methods by their size.
        does = "would do" if timing["deadline"] else "would do with this method" if limit else "holds this core"
        does += "" if smallest["this_core"] else ", with a smaller core than this,"
        lines.append(f"By the estimates, the smallest that {does} is {smallest['name']}")
        if smallest["this_core"] or timing["deadline"]:
            lines[0] += f": add `--board {smallest['name']}`"
    elif "smallest_board" in report:
        needed = report["core"]["worst_case_cycles"] / limit / 1e6 if limit else 0
        fastest = max(BOARDS.values(), key=lambda one: one.assumed_mhz)
        cause = "none is both large and fast enough" if limit else "none is large enough"
        if needed > fastest.assumed_mhz:
            cause = f"it needs {ceil(needed):,} MHz, and the fastest, {fastest.name}, is assumed to run at "
            cause += f"{fastest.assumed_mhz:.4g} MHz"
        lines.append(f"By the estimates, none of `almforge boards` would do: {cause}")
    if not timing["deadline"] and timing["meets_sample_time"] is not False:
        flag = f"--deadline {as_flag(limit) if limit else 'TIME'}"
        lines.append(f"This core is sized for speed. For the smallest that keeps up, add `{flag}`")
    return lines


def verification_line(cosim: dict[str, Any]) -> str:
    mismatches = counted(cosim["mismatches"], "mismatch", "mismatches")
    return f"{counted(cosim['solves'], 'solve')} co-simulated, {mismatches} between the Verilog and the golden model"


def overview(report: Report) -> Sections:
    problem, cosim = report["problem"], report.get("cosim")
    return [
        ("Takes", _input_lines(problem["input_ranges"])),
        ("Returns", [_listed(problem["output_bounds"], _interval)]),
        ("Method", [_method_line(report)]),
        ("Latency", _latency_lines(report)),
        ("Error", [_accuracy_line(report)]),
        ("Area", [_area_line(report)]),
        ("Board", _board_lines(report)),
        ("Verified", [verification_line(cosim), *cosim["messages"]] if cosim else []),
    ]


def _loops_leave(report: Report) -> int:
    """How many of the first notes are a warning: that closed loops leave the range."""
    return int(report.get("closed_loops", {}).get("left", 0) > 0)


def warnings(report: Report) -> list[str]:
    timing, sampled = report["timing"], report["core"]["sampled"]
    found = [*report["problem"].get("warnings", ()), *report["notes"][: _loops_leave(report)]]
    if report.get("board", {}).get("timing_met") is False:
        found.append("Timing was missed, so there is no bitstream.")
    if (infeasible := report["method"].get("infeasible_share", 0)) > _MOSTLY:
        found.append(f"About {infeasible:.0%} of the range is infeasible. Does it reach far beyond a hard limit?")
    keys = ["deadline"] if timing["deadline"] == timing["sample_time"] else ["deadline", "sample_time"]
    for key in (key for key in keys if timing[f"meets_{key}"] is False):
        text = (
            f"The worst case, {duration(timing['worst_case_us'] / 1e6)} at {clock_phrase(timing)}, does not fit the "
            f"{key.replace('_', ' ')} of {duration(timing[key])}."
        )
        if sampled["solved"] and sampled["slowest_cycles"] / timing["clock_mhz"] / 1e6 <= timing[key]:
            text += " Every sampled instance that was solved did fit."
        if key == "sample_time" and not (timing["deadline"] and timing["deadline"] < timing[key]):
            text += f" `--deadline {as_flag(timing[key])}` looks for a core that does."
        found.append(text)
    return found


def notes(report: Report) -> list[str]:
    own = report["notes"][_loops_leave(report) :]
    return [*own, *report.get("cosim", {}).get("notes", ()), *report.get("board", {}).get("notes", ())]


def sentence(guarantee: dict[str, Any]) -> str:
    """A claim with its bound in its place."""
    claim, bound = guarantee["claim"].rstrip("."), guarantee["bound"]
    number = figure(bound, 6)
    if claim == SOLVED_SHARE:
        # Rounded down, so that a miss never reads as 100%.
        share = (
            "Every feasible instance tried was"
            if bound == 1
            else f"{int(1e4 * bound) / 100:g}% of the feasible instances tried were"
        )
        return f"{share} solved"
    if claim == BOUNDS and bound == 0:
        return "Outputs stay inside their bounds, whatever the status"
    if claim.startswith("No signal overflows"):
        return f"No signal overflows, with an accumulator of {number} bits"
    worded, count = re.subn(
        r"(?<=within )this(?: many| share)?|(?:(?<=than )|(?<=most ))this|(?<=implies )this share", number, claim
    )
    return worded.replace(f"{number} tolerance", f"a tolerance of {number}") if count == 1 else f"{claim}: {number}"


def _claim_lines(report: Report, basis: str) -> list[str]:
    claims = (item for item in report["guarantees"] if item["basis"] == basis)
    return [sentence(item) + _assuming(item["assumes"]) for item in claims]


def _assuming(assumes: str) -> str:
    return "." if not assumes or assumes.startswith("nothing") else f". Assumes {assumes}."


def _details(report: Report) -> Sections:
    core = report["core"]
    formats = [f"{name}\N{NBSP}{form['bits']}/{form['fraction']}" for name, form in core["formats"].items()]
    uneven = core["method"] == "active-set" or _takes_newton_steps(report)
    each = f"{core['cycles_per_iteration']}{' or more' * uneven} cycles"
    settings = (f"{name.replace('_', ' ')} {figure(value)}" for name, value in report["method"].items())
    return [
        ("Formats", [f"bits/fraction: {', '.join(formats)}"]),
        ("Limit", [f"{counted(core['iteration_limit'], 'iteration')} of {each}"]),
        ("Settings", ["; ".join(settings)]),
    ]


def design_summary(report: Report, written: Sequence[object] = (), *, verbose: bool = False) -> str:
    sections = [
        ("Warning", warnings(report)),
        *overview(report),
        ("Proved", _claim_lines(report, "proved")),
        ("Sampled", _claim_lines(report, "sampled")),
        *(_details(report) if verbose else ()),
        ("Notes", notes(report)),
        ("Wrote", [str(path) for path in written]),
    ]
    return f"{report['name']}: {problem_line(report)}\n\n{labelled(sections)}"
