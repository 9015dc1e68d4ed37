"""report.html: one file with its styles and plots inside, and no script."""

import base64
from dataclasses import asdict, dataclass
from functools import partial
from importlib.resources import files
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np

from almforge._closed_loop import ClosedLoop, settling_steps
from almforge._report import plots as _plots
from almforge._report import summary as _summary
from almforge._report import traces as _traces
from almforge._report.summary import Report, figure
from almforge.golden.first_order.schedule import timing
from almforge.golden.interface import Status
from almforge.golden.resources import Resources
from almforge.golden.units import encode

if TYPE_CHECKING:
    from almforge._core import Core

_WATCHED_SOLVES = 50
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

    def __init__(self, core: "Core") -> None:
        core._progress("Tracing solves for the report")
        self._design, self._survey, form = core._design, core._survey, core._form
        self._convergence = _traces.convergence(core._saved, core._surveyed, self._survey)
        self._signals = _traces.signals(self._design, encode(self._design, core._surveyed[:_WATCHED_SOLVES]))
        self._loop = core.simulate(steps=_LOOP_STEPS, warm=core._saved.options.warm) if form.plant else None

    def html(self, report: Report, capacity: Resources) -> str:
        environment = jinja2.Environment(
            autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
        )
        environment.filters["figure"] = figure
        template = environment.from_string(files("almforge._report").joinpath("report.html.j2").read_text("utf-8"))
        return template.render(
            report=report,
            subtitle=_summary.problem_line(report),
            headlines=_headlines(report),
            notes=_summary.all_notes(report),
            convergence=self._convergence_plots(),
            latency=self._latency_plot(report),
            cycles=self._cycle_split(report),
            signals=self._signal_plot(),
            capacity=asdict(capacity),
            loop=_loop_plots(self._loop) if self._loop else [],
        )

    def _convergence_plots(self) -> list[Plot]:
        trace = self._convergence
        if trace is None:
            return []
        draw = partial(_plots.draw_convergence, iterations=trace.iterations)
        solves = _summary.counted(trace.residuals.shape[1], "cold solve")
        plots = [
            Plot(
                "What the core sees",
                f"The largest residual, in {solves} of the golden model. At the threshold, a solve ends.",
                _plots.picture(partial(draw, shares=trace.residuals, label="residual ÷ threshold", bound="threshold")),
            )
        ]
        if trace.errors is not None:
            caption = "The largest error of a returned variable in the same solves, against Clarabel's optimum."
            svg = _plots.picture(partial(draw, shares=trace.errors, label="error ÷ allowed", bound="allowed error"))
            plots.append(Plot("How far it really is", caption, svg))
        return plots

    def _latency_plot(self, report: Report) -> Plot | None:
        cycles = self._survey.cycles[self._survey.status == Status.SOLVED]
        if not len(cycles):
            return None
        limit = _summary.latency(report, report["core"]["worst_case_cycles"])
        caption = (
            f"{len(cycles)} of {_summary.counted(len(self._survey.cycles), 'draw')} from the declared ranges ended "
            f"solved{', and the rest may be infeasible' * (len(cycles) < len(self._survey.cycles))}. "
            f"No solve at all takes more than {limit}."
        )
        drawing = partial(_plots.draw_latency, cycles=cycles, clock_mhz=_summary.routed_clock(report))
        return Plot("Spread", caption, _plots.picture(drawing))

    def _cycle_split(self, report: Report) -> list[tuple[str, int]]:
        """Where the cycles of the slowest sampled solve go."""
        parts = timing(self._design)
        total = report["core"]["sampled"]["slowest_cycles"] or int(parts.cycles(self._design.iteration_limit))
        iterations = (total - int(parts.cycles(0))) // parts.iteration
        return [
            ("Input", parts.input),
            ("Set-up", parts.cold_setup),
            (f"Products, {iterations:,} × {parts.slots}", iterations * parts.slots),
            (f"Pipeline, {iterations:,} × {parts.bubbles}", iterations * parts.bubbles),
            ("Exit test", parts.exit_test),
            ("Output", parts.output),
        ]

    def _signal_plot(self) -> Plot:
        caption = (
            "A cell is one bit of a format, darker where more sampled values have their top bit. The mark is the "
            "format's end. Operands saturate there, and the range proof shows that nothing else can pass it."
        )
        drawing = partial(_plots.draw_signals, signals=self._signals)
        return Plot(
            "Values over their formats", caption, _plots.picture(drawing, height=0.8 + 0.3 * len(self._signals))
        )


def _loop_plots(loop: ClosedLoop) -> list[Plot]:
    steps = f"{sum(solution.solved for solution in loop.solutions)} of {len(loop.solutions)} steps ended solved."
    if not np.isnan(loop.errors).all():
        steps += f" The worst of them had {np.nanmax(loop.errors):.0%} of the allowed error."
    captions = {
        "states": "The plant under the golden model, over the plant under the floating-point optimum.",
        "moves": steps,
    }
    draw = partial(_plots.draw_loop, loop=loop, steps=settling_steps(loop))
    return [Plot(part.capitalize(), text, _plots.picture(partial(draw, part=part))) for part, text in captions.items()]


def _headlines(report: Report) -> list[dict[str, Any]]:
    core, board, cosim, clock = report["core"], report["board"], report["cosim"], _summary.routed_clock(report)
    sampled = core["sampled"]

    def latency(label: str, cycles: int, detail: str) -> tuple[str, str, str, str]:
        if clock:
            return label, figure(cycles / clock), "µs", f"{cycles:,} cycles, {detail}"
        return label, figure(cycles), "cycles", detail

    cards = (
        [latency("Slowest sampled", sampled["slowest_cycles"], f"of {sampled['solved']} solves")]
        if sampled["solved"]
        else []
    )
    cards.append(latency("Worst case", core["worst_case_cycles"], "at the iteration limit"))
    if board["timing_met"] is None:
        cards.append(("Clock", "?", "", "not checked for this board"))
    else:
        cards.append(("Clock", f"{board['clock_mhz']:.4g}", "MHz", f"routing allows {board['fmax_mhz']:.1f} MHz"))
    cards.append(("Area", figure(board["dsps"]), "DSP", f"{board['luts']:,} LUTs, {board['brams']} block RAMs"))
    cards.append(("Mismatches", figure(cosim["mismatches"]), "", f"in {cosim['solves']:,} co-simulated solves"))
    return [dict(zip(("label", "value", "unit", "detail"), card, strict=True)) for card in cards]
