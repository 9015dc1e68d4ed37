"""Co-simulation: the emitted Verilog against the golden model, bit for bit and cycle for cycle."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from almforge.golden.formats import Words
from almforge.golden.interface import Design, Status
from almforge.sim.instances import Case
from almforge.sim.iterates import first_wrong_iterate
from almforge.sim.rtl import RunningCore, Seen, Verilog, core_files, is_milestone, running_core, simulate
from almforge.sim.runner import Progress, silent
from almforge.sim.stimulus import CYCLE_BUDGET, driven, plan, warm_chain

__all__ = ["Cosim", "cosimulate", "running_core", "simulate"]

_MOST_MESSAGES = 5
_WAVE_CYCLES = 10_000
_Starter = Callable[..., AbstractContextManager[RunningCore]]


@dataclass(frozen=True)
class Cosim:
    # Solves that were compared, and those of them that differed in anything.
    solves: int
    mismatches: int
    # One for each of the first few mismatches.
    messages: tuple[str, ...]
    # Solves whose every iterate and multiplier was compared too.
    traced: int = 0
    resets: int = 0
    cycles: int = 0
    # What else the user should know: what was left out, and what the waves hold.
    notes: tuple[str, ...] = ()


def cosimulate(
    design: Design,
    words: Words,
    *,
    verilog: Verilog | None = None,
    iterates: bool = True,
    cycle_budget: int = CYCLE_BUDGET,
    waves: Path | None = None,
    progress: Progress = silent,
) -> Cosim:
    """Runs the instances in `words`, and hard ones of its own: see `stimulus.plan`.

    `waves` gets a VCD trace of the first mismatch or, if there is none, of the first solves.
    """
    progress("Running the golden model")
    planned = plan(design, words, cycle_budget=cycle_budget)
    cases = planned.cases if iterates else [driven(case, traced=False) for case in planned.cases]
    progress("Writing the Verilog; the first time, Yosys must compile itself")
    start = partial(running_core, design, verilog=core_files(design, verilog), iterates=iterates, progress=progress)
    with start(cycles=_cycles(cases)) as core:
        ran, wrong = _compare(design, core, cases, progress)

    first_wrong = list(wrong)[:_MOST_MESSAGES]
    if iterates and (untraced := [index for index in first_wrong if not cases[index].drive.traced]):
        progress("Tracing the solves that differ")
        for index, cause in _retrace(design, start, cases, untraced).items():
            wrong[index].insert(0, cause)
    notes = [_left_out_note(planned.left_out)] if planned.left_out else []
    if len(ran) < len(cases):
        notes.append(f"The bench stopped at a fault, with {len(cases) - len(ran)} solves to go.")
    if waves:
        notes.append(_save_waves(design, start, cases, first_wrong, waves))
    resets = sum(case.drive.interrupted and index not in wrong for index, case in enumerate(ran))
    return Cosim(
        solves=len(ran) - resets,
        mismatches=len(wrong),
        messages=tuple(f"{_describe(design, cases[index])}: {'; '.join(wrong[index])}" for index in first_wrong),
        traced=sum(case.drive.traced and not case.drive.interrupted for case in ran),
        resets=resets,
        cycles=_cycles(ran),
        notes=tuple(notes),
    )


def _compare(
    design: Design, core: RunningCore, cases: list[Case], progress: Progress
) -> tuple[list[Case], dict[int, list[str]]]:
    """The cases that ran, and by index what differed. A fault resets the core, so nothing after it can be compared."""
    wrong = {}
    for index, case in enumerate(cases):
        seen = core.drive(case.drive)
        differences = [seen.fault] if seen.fault else [] if case.drive.interrupted else _differences(design, case, seen)
        chain = warm_chain(design, cases, index)
        if case.drive.traced and (cause := first_wrong_iterate(design, chain, seen.iterates)):
            differences.insert(0, cause)
        if differences:
            wrong[index] = differences
        if seen.fault:
            return cases[: index + 1], wrong
        if is_milestone(index + 1, len(cases)):
            progress(f"Co-simulation: {(index + 1) / len(cases):.0%} done, {len(wrong)} mismatches")
    return cases, wrong


def _differences(design: Design, case: Case, seen: Seen) -> list[str]:
    expected = case.expected
    outputs = zip((word.name for word in design.outputs), seen.words, expected.words, strict=True)
    pairs: list[tuple[str, object, object]] = [
        *[(f"the output word {name}", got, wanted) for name, got, wanted in outputs if got != wanted][:1],
        ("the status", Status(seen.status).name.lower(), Status(expected.status).name.lower()),
        ("the iteration count", seen.iterations, expected.iterations),
    ]
    if not case.drive.stall_share:
        pairs.append(("the cycle count", seen.cycles, expected.cycles))
    return [f"{what} is {got}, expected {wanted}" for what, got, wanted in pairs if got != wanted]


def _retrace(design: Design, start: _Starter, cases: list[Case], indices: list[int]) -> dict[int, str]:
    """Replays everything up to these cases, since a fault may depend on any of it."""
    causes = {}
    with start(cycles=_cycles(cases)) as core:
        for index, case in enumerate(cases[: indices[-1] + 1]):
            traced = index in indices and not case.drive.interrupted
            seen = core.drive(replace(case.drive, traced=traced))
            if traced:
                cause = first_wrong_iterate(design, warm_chain(design, cases, index), seen.iterates)
                causes[index] = cause or "every iterate is right"
    return causes


def _save_waves(design: Design, start: _Starter, cases: list[Case], wrong: list[int], waves: Path) -> str:
    """A trace of the whole run would take gigabytes."""
    if wrong:
        # The solve before it is shown too, for a fault that a solve or a reset leaves behind.
        history = warm_chain(design, cases, wrong[0] - 1) if wrong[0] else []
        shown = [*history, cases[wrong[0]]]
    else:
        count = 1
        while count < len(cases) and _cycles(cases[: count + 1]) <= _WAVE_CYCLES:
            count += 1
        shown = cases[:count]
    with start(waves=waves, cycles=_cycles(shown)) as core:
        for case in shown:
            core.drive(replace(case.drive, traced=False))
    return f"{waves} holds {len(shown)} solves, the last of them {shown[-1].label}."


def _cycles(cases: list[Case]) -> int:
    return sum(case.drive.cycle_limit if case.drive.interrupted else case.expected.cycles for case in cases)


def _describe(design: Design, case: Case) -> str:
    ways = {
        "asked to start warm": case.drive.warm and design.has_warm_start,
        "with stalls": case.drive.stall_share,
        "to be cut short by a reset": case.drive.interrupted,
    }
    return ", ".join([case.label, *(way for way, holds in ways.items() if holds)])


def _left_out_note(labels: list[str]) -> str:
    listed = ", ".join(labels[:3]) + (", …" if len(labels) > 3 else "")
    return f"Too long to co-simulate to the end ({len(labels)} in all): {listed}"
