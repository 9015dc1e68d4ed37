"""The plots, as SVG text. The same data gives the same bytes."""

import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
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
from almforge.problem.durations import time_unit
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

_LOOKS: dict[str, dict[str, Any]] = {
    "core": {"color": BLUE, "linewidth": 1.3},
    "optimum": {"color": BLUE, "linewidth": 5, "alpha": 0.2, "solid_capstyle": "butt"},
    "bound": {"color": ORANGE, "linewidth": 1.1, "linestyle": "--"},
    "not solved": {"color": "#b42318", "marker": "x", "linestyle": ""},
}
# Of the states, and again of the moves.
MOST_SIGNALS = 12

Drawing = Callable[[Axes], None]


@contextmanager
def _canvas(width: float, height: float) -> Iterator[Figure]:
    with rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # from a user's name
        yield Figure(figsize=(width, height), layout="constrained")


def _svg(figure: Figure) -> str:
    text = io.StringIO()
    figure.savefig(text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return text.getvalue()


def picture(*drawings: Drawing, width: float = 4.8, height: float = 3.1) -> str:
    """The drawings side by side."""
    with _canvas(width * len(drawings), height) as figure:
        for index, drawing in enumerate(drawings):
            drawing(figure.add_subplot(1, len(drawings), index + 1))
        return _svg(figure)


def legend_above(axes: Axes) -> None:
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, borderaxespad=0, columnspacing=1.2)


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


def draw_latency(axes: Axes, cycles: Words, clock_mhz: float) -> None:
    unit, length = time_unit(cycles.max() / clock_mhz / 1e6)
    times, counts = np.unique(cycles / clock_mhz / 1e6 / length, return_counts=True)
    shares = 100 * np.cumsum(counts) / len(cycles)
    edges, heights = [0, *times, times[-1] * 1.1], [0, *shares, 100]
    axes.fill_between(edges, heights, step="post", color=BLUE, alpha=0.12, linewidth=0)
    axes.step(edges, heights, where="post", color=BLUE, linewidth=1.8, label="solved draws")
    axes.axvline(times[-1], color=ORANGE, linestyle="--", linewidth=1.3, label="slowest")
    axes.set(xlabel=f"latency ({unit})", ylabel="% finished")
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


def loop_signals(loop: ClosedLoop) -> list[tuple[str, int, str]]:
    """The part, the index and the title of each state and each move to plot. A large plant shows its first ones."""
    signals = []
    for part, stem, labels in (("states", "x", loop.state_labels), ("moves", "u", loop.move_labels)):
        for i in range(min(getattr(loop, part).shape[1], MOST_SIGNALS)):
            name, unit = labels[i] if labels else ("", "")
            signals.append((part, i, with_unit(name or f"{part[:-1]} {stem}[{i}]", unit)))
    return signals


def draw_signal(axes: Axes, loop: ClosedLoop, part: str, index: int, steps: int | None = None) -> None:
    """One of the "states" or "moves" under the core and under the optimum, with its bounds."""
    count = min(steps or len(loop.moves), len(loop.moves))
    unit, length = time_unit(loop.sample_time * count) if loop.sample_time else ("", 1.0)
    times, style = np.arange(count + 1) * (loop.sample_time or 1) / length, "steps-post" if part == "moves" else None

    def draw(series: Floats, **look: Any) -> None:
        # A move lasts to the end of its step.
        shown = np.append(series, series[-1:] if part == "moves" else [])[: count + 1]
        axes.plot(times[: len(shown)], shown, drawstyle=style, **look)

    draw(getattr(loop, f"optimal_{part}")[:, index], **_LOOKS["optimum"])
    draw(getattr(loop, part)[:, index], **_LOOKS["core"])
    (low, high), far = axes.get_ylim(), []
    for side, bounds in zip(
        ("lower", "upper"), loop.state_bounds if part == "states" else loop.move_bounds, strict=False
    ):
        bound = bounds[:count, index]
        # One that is far from the signal would flatten it, so that is given in words.
        if (np.abs(bound - (low + high) / 2) < 2.5 * (high - low)).any():
            axes.plot(times, np.append(bound, bound[-1]), drawstyle="steps-post", **_LOOKS["bound"])
        elif np.isfinite(bound).any():
            far.append(f"{side} bound {bound[0]:.3g}")
    if far:
        axes.set_title(", ".join(far), loc="right", color=ORANGE, fontsize=9)
    unsolved = [times[k] for k, solution in enumerate(loop.solutions[:count]) if not solution.solved]
    axes.plot(unsolved, [0.05] * len(unsolved), transform=axes.get_xaxis_transform(), **_LOOKS["not solved"])
    axes.set(xlabel=f"time ({unit})" if unit else "step", xlim=(0, times[-1]))
    axes.locator_params(axis="y", nbins=4)


def closed_loop_picture(loop: ClosedLoop, steps: int | None = None) -> str:
    signals, all_solved = loop_signals(loop), all(solution.solved for solution in loop.solutions[:steps])
    columns = 2 if len(signals) in (2, 4) else 3
    rows = -(-len(signals) // columns)
    with _canvas(3.4 * columns, 0.3 + 2.1 * rows) as figure:
        for place, (part, index, title) in enumerate(signals):
            axes = figure.add_subplot(rows, columns, place + 1)
            draw_signal(axes, loop, part, index, steps)
            axes.set_title(title, loc="left", fontsize=10, parse_math=False)
        keys = [Line2D([], [], label=name, **look) for name, look in _LOOKS.items()]
        figure.legend(handles=keys[: -1 if all_solved else None], loc="outside upper left", ncols=len(keys))
        return _svg(figure)
