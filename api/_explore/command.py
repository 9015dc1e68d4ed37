"""`almforge explore`: sweeps the options of a design, and finds the Pareto front of latency, area and accuracy."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from math import prod
from typing import TYPE_CHECKING, Any

from almforge._cli.job import Job, read_job
from almforge._cli.reply import Reply
from almforge._explore.executors import dask_executor, local_executor
from almforge._explore.sweep import Point, Task, run_tasks, sweep_source
from almforge._options import LARGEST_SEED, assignments, one_of, overridden, whole_number
from almforge._report.text import table
from almforge._store.cache import has_own_curve
from almforge._store.files import json_text, publish
from almforge.analysis.options import Progress
from almforge.boards.catalog import BOARDS
from almforge.golden.resources import routable_multipliers
from almforge.problem.errors import InputError
from almforge.problem.storage import form_to_json

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AXES = ("multipliers", "word-bits", "tolerance", "accuracy", "seed")
MOST_POINTS = 2000
_COLUMNS = {
    "budget": "budget",
    "bits": "word_bits",
    "seed": "seed",
    "cycles": "cycles",
    "MHz": "clock_mhz",
    "µs": "latency_us",
    "DSP": "dsps",
    "LUTs": "luts",
    "RAMs": "brams",
    "error/allowed": "error_share",
}


def explore(arguments: Namespace, progress: Progress) -> Reply:
    job = read_job(arguments)
    designs, seeds = plan(job, arguments.sweep)
    if arguments.jobs is not None:
        whole_number(arguments.jobs, 1, 1024, job.form.source, "--jobs")
    remote = arguments.scheduler is not None
    with dask_executor(arguments.scheduler) if remote else local_executor(arguments.jobs) as executor:
        points = run_tasks(designs, executor, progress)
        # Budgets that end in one design are routed once.
        distinct = {point["design_id"]: task for task, point in zip(designs, points, strict=True) if "cycles" in point}
        routings = [replace(task, seed=seed) for task in distinct.values() for seed in seeds]
        if routings:
            progress("Placing and routing")
            points += run_tasks(routings, executor, progress)
    mark_front(points)
    data, text = {"name": job.form.name, "points": points}, _text(points)
    if arguments.output is not None:
        written = publish(arguments.output, {"explore.json": json_text(data), "explore.svg": _picture(points)})
        text += f"\nWrote {' and '.join(map(str, written))}"
    return Reply(data, text, "" if any(point["pareto"] for point in points) else "no point of the sweep has a design")


def plan(job: Job, sweeps: Sequence[str]) -> tuple[list[Task], list[int]]:
    """A task for each combination of the swept options, and the seeds to route them with."""
    source, axes = job.form.source, dict[str, list[Any]]()
    for name, values in assignments(sweeps, source, "--sweep").items():
        name = one_of(name.replace("_", "-"), AXES, source, "--sweep").replace("-", "_")
        axes[name] = [int(value) if value.is_integer() else value for value in dict.fromkeys(values)]
    if not axes:
        most = job.options.multipliers or routable_multipliers(job.options.device)
        axes["multipliers"] = sorted({max(1, most // share) for share in (1, 2, 4, 16)})
    if prod(map(len, axes.values())) > MOST_POINTS:
        raise InputError(source, "--sweep", f"has more points than the limit of {MOST_POINTS:,}")
    seeds = [whole_number(seed, 0, LARGEST_SEED, source, "seed") for seed in axes.pop("seed", [])]
    if seeds and (job.board not in BOARDS.values() or (job.board and job.board.chip.family == "xc7")):
        raise InputError(source, "seed", "routing needs a --board from `almforge boards` whose timing is checked")
    if has_own_curve(job.form):
        raise InputError(source, "", "has a curve of its own, which can be designed only from Python")
    problem, board_name = form_to_json(job.form), job.board.name if job.board else None
    options = [overridden(job.options, dict(zip(axes, row, strict=True)), source) for row in product(*axes.values())]
    return [Task(problem, one, board_name, None, job.use_cache, sweep_source()) for one in options], seeds


def _goal(point: Point) -> float:
    return float(point["tolerance"] or point["accuracy"])


def mark_front(points: list[Point]) -> None:
    """Routed points compete in µs and estimates in cycles, so the two kinds never meet."""

    def costs(point: Point) -> tuple[float, ...]:
        return point["latency_us" if point["routed"] else "cycles"], point["dsps"], point["luts"], _goal(point)

    def beats(one: Point, other: Point) -> bool:
        no_worse = all(a <= b for a, b in zip(costs(one), costs(other), strict=True))
        return one["routed"] == other["routed"] and no_worse and costs(one) != costs(other)

    sound = [point for point in points if "error" not in point]
    for point in points:
        point["pareto"] = "error" not in point and not any(beats(other, point) for other in sound)


def _text(points: list[Point]) -> str:
    goal = "tolerance" if points[0]["tolerance"] else "accuracy"
    columns = {title: key for title, key in _COLUMNS.items() if any(point.get(key) is not None for point in points)}
    rows = [
        [
            "*" if point["pareto"] else "",
            _goal(point),
            *(point.get(key) for key in columns.values()),
            point.get("error") or ("routed" if point["routed"] else "estimate"),
        ]
        for point in points
    ]
    key = "* is on the Pareto front. Latency and error are the worst of the sampled solves."
    if any(point["routed"] for point in points):
        key += "\nEstimates are of the bare core; routed figures include the serial bridge."
    return f"{table(['', goal, *columns, ''], rows)}\n\n{key}"


def _picture(points: list[Point]) -> str:
    from almforge._report.plots import picture

    sound = [point for point in points if "error" not in point]
    panels = [(sound, "dsps", "cycles"), (sound, "luts", "cycles")]
    if routed := [point for point in sound if point["routed"]]:
        panels.append((routed, "luts", "latency_us"))
    goals = sorted(set(map(_goal, sound)))
    return picture(*(partial(_draw, points=shown, x=x, y=y, goals=goals) for shown, x, y in panels), height=3.6)


def _draw(axes: "Axes", points: list[Point], x: str, y: str, goals: list[float]) -> None:
    """A colour for each accuracy; a line joins the front, and what is off it is faint."""
    from almforge._report.plots import INK, SERIES, fit_latency_axis, legend_above

    looks: dict[bool, dict[str, Any]] = {
        False: {"marker": "o", "markerfacecolor": "none", "markersize": 8},
        True: {"marker": "D", "markersize": 5},
    }
    for index, goal in enumerate(goals):
        colour = SERIES[index % len(SERIES)]
        axes.plot([], [], color=colour, label=f"within {goal:g}")
        for routed, on_front in product(looks, (True, False)):
            kind = (goal, routed, on_front)
            places = sorted((p[x], p[y]) for p in points if (_goal(p), p["routed"], p["pareto"]) == kind)
            style = looks[routed] | (
                {"linestyle": "-" if routed else ":"} if on_front else {"linestyle": "", "alpha": 0.35}
            )
            if places:
                axes.plot(*zip(*places, strict=True), color=colour, **style)
    for routed in sorted({point["routed"] for point in points}):
        axes.plot([], [], color=INK, linestyle="", label="routed" if routed else "estimate", **looks[routed])
    titles = {"dsps": "DSP blocks", "luts": "LUTs", "cycles": "latency, cycles", "latency_us": "latency, µs"}
    axes.set(xlabel=titles[x], ylabel=titles[y])
    axes.locator_params(axis="x", nbins=6, integer=True)
    if points:
        axes.set_xlim(0, 1.08 * max(point[x] for point in points))
        fit_latency_axis(axes, [point[y] for point in points])
        legend_above(axes)
