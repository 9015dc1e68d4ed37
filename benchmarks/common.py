"""What the benchmarks share: where the problems are, the judge, and Markdown tables."""

import hashlib
import io
import json
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import almforge
from almforge._store.files import publish
from almforge._store.saved import digest
from almforge.analysis.reference.draws import mixtures
from almforge.analysis.reference.optima import solve_reference
from almforge.hw.lib.names import identifier
from almforge.hw.verilog import core_verilog
from almforge.problem.form import Floats
from almforge.problem.instances import read_instances
from almforge.problem.storage import form_to_json

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
BUILD = ROOT / "build" / "bench"
BOARD = "ulx3s-85f"

STANDARD = ("masses", "masses_bounded", "ball_on_plate", "three_masses", "lipmwalk")
OTHER_PLANTS = ("cart_pendulum", "motor_drive", "piezo_stage", "tanks")
HARD_CASES = ("aircraft", "rotors", "tracking", "pendulum_wall", "jerk")
DRAWS = 10_000


def testsets() -> Path | None:
    folder = os.environ.get("ALMFORGE_TESTSETS")
    if not folder:
        print("ALMFORGE_TESTSETS is not set, so other people's test sets are skipped")
    return Path(folder) if folder else None


def example(name: str) -> tuple[almforge.Problem, Floats]:
    """An example, and its listed instances."""
    problem = almforge.load(EXAMPLES / f"{name}.toml")
    return problem, read_instances(EXAMPLES / f"{name}.csv", problem._form)


def entrant(name: str) -> tuple[almforge.Problem, Floats] | None:
    """An example or `lipmwalk`, with its instances. None if that is not at hand."""
    if name != "lipmwalk":
        return example(name)
    if not (folder := testsets()):
        return None
    problem = almforge.load(sorted((folder / name).glob("*.npz")))
    return problem, problem._form.inputs.examples


def feasible_draws(problem: almforge.Problem) -> tuple[Floats, Floats]:
    """DRAWS inputs, even over the range or mixed from the files, with Clarabel's optima. They are kept between runs."""
    form, rng = problem._form, np.random.default_rng(20_26)
    kept, inputs = BUILD / "draws" / f"{digest(form_to_json(replace(form, source='')))}.npy", form.inputs
    if not kept.exists():
        found = np.zeros((0, len(inputs.low) + len(form.outputs.names)))
        while len(found) < DRAWS:
            even = rng.uniform(inputs.low, inputs.high, (500, len(inputs.low)))
            optima = solve_reference(form, even if inputs.examples is None else mixtures(inputs.examples, 500, rng))
            found = np.vstack([found, np.hstack([optima.theta, optima.outputs])[optima.feasible]])
        np.save(buffer := io.BytesIO(), found[:DRAWS])
        publish(kept.parent, {kept.name: buffer.getvalue()})
    thetas, outputs = np.hsplit(np.load(kept), [len(inputs.low)])
    return thetas, outputs


def cached(name: str, work: Callable[[], Any]) -> Any:
    """JSON data that is kept for as long as the source, the benchmarks and the examples stay the same."""
    kept = BUILD / "results" / _source() / f"{name}.json"
    if not kept.exists():
        publish(kept.parent, {kept.name: json.dumps(work())})
    return json.loads(kept.read_text())


@cache
def _source() -> str:
    folders = ("api", "problem", "golden", "analysis", "hw", "sim", "boards", "benchmarks", "examples")
    files = (file for folder in folders for file in sorted((ROOT / folder).rglob("*.*")) if file.suffix != ".pyc")
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]


def allowed_error(problem: almforge.Problem, optima: Floats, tolerance: float = 1e-3) -> Floats:
    """The tolerance times each variable's scale, with the scale taken from these optima and not from the design."""
    form = problem._form
    inputs, outputs = form.inputs, form.outputs
    width = outputs.upper.span(inputs.low, inputs.high)[1] - outputs.lower.span(inputs.low, inputs.high)[0]
    return tolerance * np.minimum(np.where(width > 0, width, np.inf), 2 * np.abs(optima).max() or 1.0)


def judge(solutions: Sequence[almforge.Solution], optima: Floats, allowed: Floats) -> tuple[float, int, float]:
    """The share solved, how many of those miss the tolerance, and their worst error as a share of it."""
    solved = np.array([solution.solved for solution in solutions])
    errors = (np.abs([solution.x for solution in solutions] - optima) / allowed).max(axis=1)[solved]
    return float(solved.mean()), int((errors > 1).sum()), float(errors.max(initial=0))


def built(core: almforge.Core, name: str, *, route: bool = True) -> dict[str, Any]:
    """The report of its build. Routing takes minutes, so an earlier build of the very same Verilog is used again.

    Without `route`, or with ALMFORGE_NO_ROUTING set, the report is empty where there is no such build.
    """
    folder = BUILD / name
    verilog, report = folder / f"{identifier(core._design.name)}.v", folder / "report.json"
    # The header names the design's ID, which changes with anything that design.json stores.
    circuit = core_verilog(core._design).partition("\n\n")[2]
    if report.exists() and verilog.exists() and circuit in verilog.read_text():
        return dict(json.loads(report.read_text()))
    return core.build(folder).report if route and "ALMFORGE_NO_ROUTING" not in os.environ else {}


def word_lengths(core: almforge.Core) -> str:
    formats = core.report()["core"]["formats"]
    return f"{formats['coefficient']['bits']} × {formats['operand']['bits']}"


def header(*columns: str) -> None:
    print()
    row(columns)
    row("---" for _ in columns)


def row(cells: Iterable[object]) -> None:
    print("| " + " | ".join(str(cell) for cell in cells) + " |", flush=True)
