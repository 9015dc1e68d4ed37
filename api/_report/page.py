"""report.html: one file with its styles and plots inside, and no script."""

import base64
import re
from dataclasses import asdict, dataclass
from functools import partial
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup, escape

from almforge._closed_loop import ClosedLoop, held_inputs, run_closed_loop, scenario, settling_steps
from almforge._report import plots, summary, traces
from almforge._report.summary import Report
from almforge._report.text import counted, figure, percent
from almforge._workbench import Workbench
from almforge.golden.interface import Status
from almforge.golden.resources import Resources
from almforge.golden.units import encode
from almforge.problem.durations import duration

_COUNTED_SOLVES = 50
_LOOP_STEPS = 150


@dataclass(frozen=True)
class Plot:
    title: str
    caption: str
    svg: str

    @property
    def address(self) -> str:
        return "data:image/svg+xml;base64," + base64.b64encode(self.svg.encode()).decode()


class Page:
    """Runs the solves for the plots at once, so that nothing slow or fallible is left until after routing."""

    def __init__(self, bench: Workbench) -> None:
        bench.progress("Tracing solves for the report")
        saved, design, self._survey = bench.saved, bench.design, bench.survey
        words, solved = encode(design, bench.thetas), bench.survey.status == Status.SOLVED
        self._convergence = traces.convergence(saved, bench.thetas, bench.survey)
        self._signals = [one for one in design.usage(words[:_COUNTED_SOLVES]) if one.lengths[1:].any()]
        # Of the slowest solve, among those that were solved if any was.
        self._cycle_split = design.cycle_split(words[np.lexsort((bench.survey.cycles, solved))[-1]])
        self._loop, self._held = None, ""
        if saved.form.plant:
            steps = scenario(saved.form, {}, _LOOP_STEPS)
            self._loop = run_closed_loop(
                saved, steps, warm=saved.options.warm, engine="golden", progress=bench.progress
            )
            self._held = held_inputs(saved.form, self._loop)

    def html(self, report: Report, capacity: Resources | None) -> str:
        environment = jinja2.Environment(
            autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
        )
        environment.filters |= {"figure": figure, "prose": _prose}
        template = environment.from_string(files("almforge._report").joinpath("report.html.j2").read_text("utf-8"))
        return template.render(
            report=report,
            subtitle=summary.problem_line(report),
            headlines=_headlines(report),
            warnings=summary.warnings(report),
            overview=summary.overview(report),
            claims=[item | {"sentence": summary.sentence(item)} for item in report["guarantees"]],
            notes=summary.notes(report),
            convergence=self._convergence_plots(),
            latency=self._latency_plot(report),
            cycles=self._cycle_split,
            signals=self._signal_plot(),
            capacity=capacity and asdict(capacity),
            loop=self._loop and _loop_section(self._loop, self._held),
        )

    def _convergence_plots(self) -> list[Plot]:
        trace = self._convergence
        if trace is None:
            return []
        draw = partial(plots.draw_convergence, iterations=trace.iterations)
        solves = counted(trace.residuals.shape[1], "cold solve")
        drawn = [
            Plot(
                "What the core sees",
                f"The largest residual, in {solves} of the golden model. At the threshold, a solve ends.",
                plots.picture(partial(draw, shares=trace.residuals, label="residual ÷ threshold", bound="threshold")),
            )
        ]
        if trace.errors is not None:
            caption = "The largest error of a returned variable in the same solves, against Clarabel's optimum."
            svg = plots.picture(partial(draw, shares=trace.errors, label="error ÷ allowed", bound="allowed error"))
            drawn.append(Plot("How far it really is", caption, svg))
        return drawn

    def _latency_plot(self, report: Report) -> Plot | None:
        cycles = self._survey.cycles[self._survey.status == Status.SOLVED]
        if not len(cycles):
            return None
        limit = summary.latency(report["timing"], report["core"]["worst_case_cycles"])
        infeasible = report["method"].get("infeasible_share") if len(cycles) < len(self._survey.cycles) else 0
        caption = (
            f"{len(cycles)} of {counted(len(self._survey.cycles), 'draw')} from the declared ranges"
            f"{' and from closed loops' * ('closed_loops' in report)} ended "
            f"solved{f'; about {infeasible:.1%} of the range has no feasible point' if infeasible else ''}. "
            f"No solve at all takes more than {limit}, at {summary.clock_phrase(report['timing'])}."
        )
        drawing = partial(plots.draw_latency, cycles=cycles, clock_mhz=report["timing"]["clock_mhz"])
        return Plot("Spread", caption, plots.picture(drawing))

    def _signal_plot(self) -> Plot:
        caption = (
            "A cell is one bit of a format, darker where more sampled values have their top bit. The mark is the "
            "format's end. Operands saturate there, and the range proof shows that nothing else can pass it."
        )
        drawing = partial(plots.draw_signals, signals=self._signals)
        return Plot("Values over their formats", caption, plots.picture(drawing, height=0.8 + 0.3 * len(self._signals)))


def _prose(text: str) -> Markup:
    """What a terminal shows in backticks is code here. All else stays text."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def _loop_section(loop: ClosedLoop, held: str) -> dict[str, Any]:
    caption = f"{sum(solution.solved for solution in loop.solutions)} of {len(loop.solutions)} steps ended solved."
    if not np.isnan(loop.errors).all():
        caption += f" The worst of them had {percent(np.nanmax(loop.errors))} of the allowed error."
    if held:
        caption += f" Held throughout: {held}."
    if max(loop.states.shape[1], loop.moves.shape[1]) > plots.MOST_SIGNALS:
        caption += f" Only the first {plots.MOST_SIGNALS} states and moves are shown."
    draw = partial(plots.draw_signal, loop=loop, steps=settling_steps(loop))
    drawn = [
        Plot(title, "", plots.picture(partial(draw, part=part, index=index), width=3.5, height=2.1))
        for part, index, title in plots.loop_signals(loop)
    ]
    return {"caption": caption, "plots": drawn, "unsolved": not all(one.solved for one in loop.solutions)}


def _headlines(report: Report) -> list[dict[str, Any]]:
    core, timing, board, cosim = report["core"], report["timing"], report.get("board"), report.get("cosim")
    sampled, used = core["sampled"], board or core["estimated"]

    def time(label: str, cycles: int, detail: str) -> tuple[str, ...]:
        return label, *duration(cycles / timing["clock_mhz"] / 1e6).split(), f"{cycles:,} cycles, {detail}"

    cards = [time("Worst case", core["worst_case_cycles"], "a proved limit")]
    if sampled["solved"]:
        cards.append(time("Slowest sampled", sampled["slowest_cycles"], f"of {counted(sampled['solved'], 'solve')}"))
    routing = f"routing allows {board['fmax_mhz']:.1f} MHz" if board and board["fmax_mhz"] else "not routed"
    cards.append((f"Clock, {timing['clock']}", f"{timing['clock_mhz']:.4g}", "MHz", routing))
    rest = f"{used['luts']:,} LUTs, {counted(used['brams'], 'block RAM')}"
    cards.append(("Area" if board else "Area, estimated", figure(used["dsps"]), "DSP", rest))
    if cosim:
        cards.append(("Mismatches", figure(cosim["mismatches"]), "", f"in {cosim['solves']:,} co-simulated solves"))
    return [dict(zip(("label", "value", "unit", "detail"), card, strict=True)) for card in cards]
