"""The plots, as SVG text. The same data gives the same bytes."""

import io
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from almforge._closed_loop import ClosedLoop
from almforge.golden.formats import Words
from almforge.golden.interface import Usage
from almforge.problem.form import Floats
from almforge.problem.signals import with_unit

INK, MUTED, FAINT, BLUE, ORANGE = "#1c2430", "#5b6675", "#e3e7ed", "#1f5fbf", "#c2570c"
# Okabe and Ito's colours, which stay apart for most colour-blind readers.
SERIES = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#8c7a00", "#6b7280")
_STYLE: Any = {
    "font.size": 10,
    "text.color": INK,
    "axes.edgecolor": MUTED,
    "axes.labelcolor": MUTED,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": FAINT,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "svg.hashsalt": "almforge",
}

Drawing = Callable[[Axes], None]


def picture(*drawings: Drawing, height: float = 3.1) -> str:
    """The drawings side by side."""
    with rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # from a user's name
        figure = Figure(figsize=(4.8 * len(drawings), height), layout="constrained")
        for index, drawing in enumerate(drawings):
            drawing(figure.add_subplot(1, len(drawings), index + 1))
        text = io.StringIO()
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return text.getvalue()


def legend_above(axes: Axes, handles: Sequence[Any] | None = None) -> None:
    handles = handles or axes.get_legend_handles_labels()[0]
    axes.legend(handles=handles, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, borderaxespad=0, columnspacing=1.2)


def fit_latency_axis(axes: Axes, latencies: Sequence[float]) -> None:
    """From zero, or for a wide spread logarithmic, with ordinary numbers on it."""
    if max(latencies) < 10 * min(latencies):
        axes.set_ylim(0, 1.1 * max(latencies))
        return
    axes.set_yscale("log")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:,g}")
    axes.yaxis.set_minor_locator(NullLocator())


def draw_convergence(axes: Axes, iterations: Words, shares: Floats, label: str, bound: str) -> None:
    """A line for each solve, with a dot where it ended. The last column is the slowest."""
    floor = min(shares[shares > 0].min(initial=1), 0.3) / 2
    shares = np.maximum(shares, max(floor, 1e-4))
    axes.plot(iterations, shares[:, :-1], color=BLUE, alpha=0.22, linewidth=0.8)
    axes.plot(iterations, shares[:, -1], color=BLUE, linewidth=1.8, label="slowest solve")
    last = np.maximum((~np.isnan(shares)).sum(axis=0) - 1, 0)
    axes.plot(iterations[last], shares[last, np.arange(len(last))], "o", color=INK, markersize=3, label="exit")
    axes.axhline(1, color=ORANGE, linestyle="--", linewidth=1.3, label=bound)
    axes.set(yscale="log", xlabel="iteration", ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    legend_above(axes)


def draw_latency(axes: Axes, cycles: Words, clock_mhz: float | None) -> None:
    times, counts = np.unique(cycles / (clock_mhz or 1), return_counts=True)
    shares = 100 * np.cumsum(counts) / len(cycles)
    edges, heights = [0, *times, times[-1] * 1.1], [0, *shares, 100]
    axes.fill_between(edges, heights, step="post", color=BLUE, alpha=0.12, linewidth=0)
    axes.step(edges, heights, where="post", color=BLUE, linewidth=1.8, label="solved draws")
    axes.axvline(times[-1], color=ORANGE, linestyle="--", linewidth=1.3, label="slowest")
    axes.set(xlabel="latency, µs" if clock_mhz else "latency, cycles", ylabel="% finished")
    axes.set(xlim=(0, edges[-1]), ylim=(0, 103))
    legend_above(axes)


def draw_signals(axes: Axes, signals: Sequence[Usage]) -> None:
    """A cell for each bit of each format, as dark as the share of values whose top bit it is."""
    for row, signal in enumerate(signals):
        counts = signal.lengths[1 : signal.format.bits]
        shades = np.where(counts > 0, 0.2 + 0.8 * np.sqrt(counts / counts.max(initial=1)), 0)[:, None]
        colours = (1 - shades) * to_rgb(FAINT) + shades * to_rgb(BLUE)
        lefts = np.arange(len(counts)) - signal.format.fraction
        axes.barh(row, 1, left=lefts, height=0.66, color=colours, edgecolor="white", linewidth=0.4)
        axes.plot([lefts[-1] + 1] * 2, [row - 0.4, row + 0.4], color=ORANGE, linewidth=1.6)
    axes.set_yticks(range(len(signals)), [signal.name for signal in signals], color=INK, parse_math=False)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.xaxis.set_major_formatter(lambda power, _: f"$2^{{{power:.0f}}}$")
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    axes.grid(False, axis="y")
    axes.use_sticky_edges = False
    axes.margins(0.02)
    axes.invert_yaxis()
    axes.set_xlabel("magnitude, in the core's scaled units")


def draw_loop(axes: Axes, loop: ClosedLoop, part: str, steps: int | None = None) -> None:
    """`part` is "states" or "moves"."""
    period, style = loop.sample_time or 1, "default" if part == "states" else "steps-post"
    looks: dict[str, Any] = {
        "optimum": {"linewidth": 4, "alpha": 0.22, "solid_capstyle": "butt"},
        "core": {"linewidth": 1.1},
    }
    for values, look in zip((getattr(loop, f"optimal_{part}"), getattr(loop, part)), looks.values(), strict=True):
        for i, series in enumerate(values[:steps].T):
            axes.plot(period * np.arange(len(series)), series, color=SERIES[i % len(SERIES)], drawstyle=style, **look)
    handles = [Line2D([], [], color=INK, label=name, **look) for name, look in reversed(looks.items())]
    unsolved = [period * k for k, solution in enumerate(loop.solutions[:steps]) if not solution.solved]
    if unsolved:
        along_axis = axes.get_xaxis_transform()
        handles += axes.plot(
            unsolved, [0.03] * len(unsolved), "x", color=ORANGE, transform=along_axis, label="not solved"
        )
    axes.set(xlabel="time" if loop.sample_time else "step", ylabel="states x" if part == "states" else "moves u")
    for i, (name, unit) in enumerate(loop.state_labels if part == "states" else loop.move_labels):
        label = with_unit(name or f"{'x' if part == 'states' else 'u'}[{i}]", unit)
        # Matplotlib takes $ for mathematics, and hides a label that begins with _.
        handles.append(Line2D([], [], color=SERIES[i % len(SERIES)], label=" " + label.replace("$", r"\$")))
    legend_above(axes, handles)


def closed_loop_picture(loop: ClosedLoop, steps: int | None = None) -> str:
    return picture(*(partial(draw_loop, loop=loop, part=part, steps=steps) for part in ("states", "moves")))
