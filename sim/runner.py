"""Runs a cocotb bench on Verilog under Verilator. Jobs go in, and results come out, as JSON: see `link.py`."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import find_libpython
from cocotb_tools import config

from almforge.golden.support.errors import ToolError
from almforge.sim.link import DESCRIPTORS
from almforge.sim.simulator import build_simulator
from almforge.sim.systems import require_posix

Progress = Callable[[str], None]


def silent(text: str) -> None:
    """Progress that nobody reads."""


class Bench:
    """A running simulator. Its working folder is `folder`."""

    def __init__(self, command: list[str], env: dict[str, str], folder: Path, progress: Progress) -> None:
        self.folder = folder
        self._progress = progress
        their_jobs, jobs = os.pipe()
        answers, their_answers = os.pipe()
        self._jobs, self._answers = os.fdopen(jobs, "w"), os.fdopen(answers)
        try:
            with (folder / "log.txt").open("w") as log:
                self._process = subprocess.Popen(
                    command,
                    cwd=folder,
                    env=env | {DESCRIPTORS: f"{their_jobs} {their_answers}"},
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=subprocess.STDOUT,
                    pass_fds=(their_jobs, their_answers),
                )
        except OSError as error:
            raise ToolError(f"cannot run the simulator {command[0]}: {error.strerror}") from error
        finally:
            os.close(their_jobs)
            os.close(their_answers)

    def ask(self, job: Mapping[str, Any]) -> dict[str, Any]:
        """Sends a job and waits for its result."""
        with suppress(BrokenPipeError):
            print(json.dumps(job), file=self._jobs, flush=True)
        for line in self._answers:
            message = json.loads(line)
            if "result" in message:
                return dict(message["result"])
            self._progress(message["progress"])
        self.finish()
        raise ToolError("the bench ended without a result")

    def finish(self) -> None:
        """Waits for the bench to end, and raises ToolError unless its cocotb tests ran and passed."""
        with suppress(BrokenPipeError):
            self._jobs.close()
        self._answers.read()
        if self._process.wait() or not _passed(self.folder / "results.xml"):
            lines = (self.folder / "log.txt").read_text(errors="replace").splitlines()
            tail = [line.strip() for line in lines if line.strip() and "**" not in line][-25:]
            raise ToolError("\n".join([f"the simulation failed (exit status {self._process.returncode}):", *tail]))

    def stop(self) -> None:
        self._process.kill()
        self._process.wait()
        self._answers.close()
        with suppress(BrokenPipeError):
            self._jobs.close()


@contextmanager
def open_bench(
    verilog: Mapping[str, str],
    top: str,
    test_module: str,
    *,
    cycles: int = 0,
    waves: Path | None = None,
    progress: Progress = silent,
) -> Iterator[Bench]:
    """Starts the cocotb tests of `test_module` on `top`, whose ports are all that they see.

    `cycles` is a guess at the work ahead, which decides whether optimising pays. `waves` gets a VCD trace.
    """
    require_posix("simulating the Verilog")
    env = _environment(top, test_module)
    simulator = build_simulator(verilog, top, cycles=cycles, trace=waves is not None, progress=progress)
    with tempfile.TemporaryDirectory(prefix="almforge-") as folder:
        bench = Bench([str(simulator), *(["--trace"] if waves else [])], env, Path(folder), progress)
        try:
            yield bench
            bench.finish()
        finally:
            bench.stop()
            if waves and (trace := Path(folder, "dump.vcd")).exists():
                _save(trace, Path(waves))


def run_bench(
    verilog: Mapping[str, str],
    top: str,
    test_module: str,
    job: Mapping[str, Any],
    *,
    cycles: int = 0,
    waves: Path | None = None,
    progress: Progress = silent,
) -> dict[str, Any]:
    """The result of one job. A bench that fails raises ToolError, with the end of its log."""
    with open_bench(verilog, top, test_module, cycles=cycles, waves=waves, progress=progress) as bench:
        return bench.ask(job)


def _environment(top: str, test_module: str) -> dict[str, str]:
    # The user's own cocotb settings are meant for their benches.
    inherited = {name: text for name, text in os.environ.items() if not name.startswith(("COCOTB_", "GPI_", "PYGPI_"))}
    return inherited | {
        "GPI_USERS": f"{os.environ.get('LIBPYTHON_LOC') or _libpython()};{config.pygpi_entry_point()}",
        "PYGPI_PYTHON_BIN": sys.executable,
        "PYTHONPATH": os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path),
        "TOPLEVEL_LANG": "verilog",
        "COCOTB_TOPLEVEL": top,
        "COCOTB_TEST_MODULES": test_module,
        "COCOTB_RESULTS_FILE": "results.xml",
        "COCOTB_RANDOM_SEED": "0",
        "COCOTB_TRUST_INERTIAL_WRITES": "1",
        "COCOTB_REWRITE_ASSERTION_FILES": "",
        "COCOTB_ANSI_OUTPUT": "0",
    }


@cache
def _libpython() -> str:
    if path := find_libpython.find_libpython():
        return str(path)
    raise ToolError(
        "simulation needs Python's shared library, and this Python has none. Install it (`apt install "
        f"libpython3.{sys.version_info.minor}` on Debian or Ubuntu), or name the file in LIBPYTHON_LOC."
    )


def _passed(results: Path) -> bool:
    try:
        cases = list(ElementTree.parse(results).iter("testcase"))
    except (OSError, ElementTree.ParseError):
        return False
    return bool(cases) and all(case.find("failure") is None and case.find("error") is None for case in cases)


def _save(trace: Path, destination: Path) -> None:
    partial = destination.with_name(f".{destination.name}.{os.getpid()}.partial")
    try:
        destination.parent.mkdir(parents=True, exist_ok=True)
        shutil.move(trace, partial)
        partial.replace(destination)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise ToolError(f"cannot save the trace as {destination}: {error.strerror}") from error
