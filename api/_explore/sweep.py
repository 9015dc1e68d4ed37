"""The jobs of a sweep. Finished jobs are cached, so a sweep resumes."""

import json
from collections.abc import Sequence
from concurrent.futures import Executor, Future, as_completed
from contextlib import suppress
from dataclasses import dataclass
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from almforge._core import Core
from almforge._deadline.search import shortfall, sized
from almforge._solving import error_shares, returned
from almforge._store.cache import design_key, source_digest
from almforge._store.files import json_text, plain, publish
from almforge._store.saved import Saved, digest
from almforge.analysis.options import NoDesign, Options, Progress
from almforge.analysis.reference.optima import solve_reference
from almforge.boards.catalog import BOARDS
from almforge.golden.interface import Status
from almforge.golden.support.errors import ToolError
from almforge.golden.support.folders import cache_root
from almforge.problem.errors import InputError
from almforge.problem.storage import form_from_json

# One point of the sweep, as JSON data.
Point = dict[str, Any]

_PACKAGES = ("_explore", "analysis", "golden", "hw", "boards")


@dataclass(frozen=True)
class Task:
    """One design, placed and routed if it has a seed. It travels to a worker, so it holds plain data."""

    problem: dict[str, Any]
    options: Options
    board_name: str | None
    seed: int | None
    use_cache: bool
    # Of the code that asked. A worker with other code would answer for another design.
    source: str

    @property
    def key(self) -> str:
        design = design_key(form_from_json(self.problem, ""), self.options)
        return digest([design, self.board_name, self.seed, self.source])


def sweep_source() -> str:
    return source_digest(_PACKAGES)


def run_task(task: Task) -> Point:
    """A point that cannot be designed or routed has an `error` in place of its figures."""
    if task.source != sweep_source():
        raise ToolError("a worker runs another version of almforge; install the same one on all of them")
    form, options = form_from_json(task.problem, ""), task.options
    point = {name: getattr(options, name) for name in ("tolerance", "accuracy")}
    point |= {"budget": options.multipliers, "word_bits": options.word_bits, "seed": task.seed, "routed": False}
    try:
        board = BOARDS.get(task.board_name or "")
        form, outcome = sized(form, options, board, lambda message: None, use_cache=task.use_cache)
        core = Core(Saved(form, options, outcome, task.board_name), board)
        if late := shortfall(core._saved, core._bench.timing):
            raise NoDesign(late.lstrip(": "))
        point |= _estimated(core)
        if task.seed is not None:
            point |= _routed(core, task, point["cycles"])
    except NoDesign as error:
        point["error"] = str(error)
    except ToolError as error:
        point |= {"error": str(error).splitlines()[0], "retry": True}
    return dict(plain(point))


def _estimated(core: Core) -> Point:
    report, survey, allowed = core.report(), core._bench.survey, core._saved.outcome.allowed_error
    facts, solved = report["core"], survey.status == Status.SOLVED
    if not solved.any():
        raise NoDesign("none of the draws was solved")
    error = None
    if allowed:
        thetas = core._bench.thetas[solved]
        values = returned(core._form, core._design, thetas, survey.words[solved])
        error = np.fmax.reduce(error_shares(values, solve_reference(core._form, thetas).outputs, allowed))
    return {
        "design_id": report["design_id"],
        "multipliers": facts["multipliers"],
        "word_bits": facts["formats"]["operand"]["bits"],
        "cycles": facts["sampled"]["slowest_cycles"],
        "worst_case_cycles": facts["worst_case_cycles"],
        "error_share": error,
        **facts["estimated"],
    }


def _routed(core: Core, task: Task, cycles: int) -> Point:
    from almforge.boards import flow

    with TemporaryDirectory(prefix="almforge-") as folder:
        built = flow.build(core._design, BOARDS[str(task.board_name)], folder, seed=task.seed)
    if not built.timing_met:
        raise NoDesign("timing was missed")
    figures = {name: getattr(built, name) for name in ("fmax_mhz", "clock_mhz", "luts", "dsps", "brams")}
    return figures | {"routed": True, "latency_us": cycles / built.clock_mhz}


def run_tasks(tasks: Sequence[Task], executor: Executor, progress: Progress) -> list[Point]:
    """The points in the tasks' order. Each is cached here as it arrives, since a worker may not share our disk."""
    folder, keys = cache_root() / "sweeps", [task.key for task in tasks]
    points: dict[int, Point] = {}
    for index, task in enumerate(tasks):
        with suppress(OSError, ValueError, LookupError, TypeError):
            kept = json.loads((folder / f"{keys[index]}.json").read_bytes())
            if task.use_cache and kept["checksum"] == digest(kept["point"]):
                points[index] = kept["point"]
    progress(f"{len(tasks) - len(points)} of {len(tasks)} points to run; {len(points)} were in the cache")
    waiting: dict[Future[Point], int] = {
        executor.submit(run_task, task): index for index, task in enumerate(tasks) if index not in points
    }
    for future in as_completed(waiting):
        index = waiting[future]
        point = points[index] = future.result()
        if not point.pop("retry", False) and tasks[index].use_cache:
            with suppress(InputError, OSError):
                publish(folder, {f"{keys[index]}.json": json_text({"point": point, "checksum": digest(point)})})
        progress(f"{len(points)} of {len(tasks)} done: {point.get('error') or str(point['cycles']) + ' cycles'}")
    return [points[index] for index in range(len(tasks))]
