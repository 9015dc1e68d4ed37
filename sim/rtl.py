"""The emitted Verilog as a solver that Python can call."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from almforge.golden.formats import Words
from almforge.golden.interface import Design, Results
from almforge.golden.support.errors import ToolError
from almforge.hw.lib.names import identifier
from almforge.hw.verilog import core_verilog
from almforge.sim.harness import ITERATES_FILE, TOP, harness_verilog
from almforge.sim.runner import Bench, Progress, open_bench, silent

# The core's text, or several files by name.
Verilog = str | Mapping[str, str]


@dataclass(frozen=True)
class Drive:
    """How the bench drives one solve."""

    words: tuple[int, ...]
    warm: bool
    # When it is reached, the core is reset. That is a fault, unless the solve was to be `interrupted`.
    cycle_limit: int
    interrupted: bool = False
    # The share of cycles in which the sender, and the receiver, is not ready.
    stall_share: float = 0.0
    seed: int = 0
    traced: bool = False
    # The first word of the next solve, to be on offer throughout this one.
    next_word: int | None = None
    next_warm: bool = False
    # Idle cycles after the answer.
    rest: int = 0


@dataclass(frozen=True)
class Seen:
    """What came out. After a `fault`, a broken rule of the ports, it is incomplete and the core has been reset."""

    words: list[int]
    status: int
    iterations: int
    cycles: int
    fault: str | None
    # The harness's log, for a traced solve.
    iterates: str


class RunningCore:
    """A simulated core that keeps its state from one call to the next."""

    def __init__(self, design: Design, bench: Bench, progress: Progress) -> None:
        self._design, self._bench, self._progress = design, bench, progress
        self._log_position = 0
        self._watchdog = 2 * design.worst_case_cycles + 100

    def drive(self, drive: Drive) -> Seen:
        seen = self._bench.ask(vars(drive) | {"outputs": len(self._design.outputs)})
        return Seen(**seen, iterates=self._new_log_lines() if drive.traced else "")

    def solve(self, words: Words, warm: Sequence[bool] | None = None) -> Results:
        """Solves each row in turn, with no stalls. Nothing here comes from the golden model."""
        largest = (1 << (self._design.input_bits - 1)) - 1
        rows = np.clip(words, -largest - 1, largest).tolist()
        solves = []
        for row, wish in zip(rows, [False] * len(rows) if warm is None else warm, strict=True):
            solves.append(self.drive(Drive(tuple(row), bool(wish), self._watchdog)))
            if solves[-1].fault:
                raise ToolError(f"the simulated core failed on instance {len(solves) - 1}: {solves[-1].fault}")
            if len(rows) > 1 and is_milestone(len(solves), len(rows)):
                self._progress(f"Simulated {len(solves)} of {len(rows)} solves")
        outputs, status, iterations, cycles = (
            np.array([getattr(seen, name) for seen in solves], dtype=np.int64)
            for name in ("words", "status", "iterations", "cycles")
        )
        return Results(outputs.reshape(len(rows), len(self._design.outputs)), status, iterations, cycles, {})

    def _new_log_lines(self) -> str:
        with (self._bench.folder / ITERATES_FILE).open() as log:
            log.seek(self._log_position)
            lines = log.read()
            self._log_position = log.tell()
        return lines


def is_milestone(done: int, total: int) -> bool:
    """True at each quarter of the way."""
    return 4 * done // total > 4 * (done - 1) // total


def core_files(design: Design, verilog: Verilog | None) -> Mapping[str, str]:
    text = core_verilog(design) if verilog is None else verilog
    return {f"{identifier(design.name)}.v": text} if isinstance(text, str) else text


@contextmanager
def running_core(
    design: Design,
    *,
    verilog: Verilog | None = None,
    iterates: bool = True,
    cycles: int = 0,
    waves: Path | None = None,
    progress: Progress = silent,
) -> Iterator[RunningCore]:
    """The core, just out of reset. A netlist, which has lost its inner names, needs `iterates=False`."""
    files = {**core_files(design, verilog), f"{TOP}.v": harness_verilog(design, iterates=iterates)}
    with open_bench(files, TOP, "almforge.sim.core_bench", cycles=cycles, waves=waves, progress=progress) as bench:
        yield RunningCore(design, bench, progress)


def simulate(design: Design, words: Words, warm: Sequence[bool] | None = None, progress: Progress = silent) -> Results:
    """What the RTL gives for each row of input words in turn, from reset."""
    # Most solves end well before the limit.
    cycles = len(words) * design.worst_case_cycles // 4
    with running_core(design, cycles=cycles, progress=progress) as core:
        return core.solve(words, warm)
