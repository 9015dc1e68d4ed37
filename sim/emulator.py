"""A simulated top level behind a pseudo-terminal, so that the host's driver can treat it as a board."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from almforge.sim.runner import Bench, Progress, open_bench, silent

_BENCH = "almforge.sim.emulator_bench"


@dataclass(frozen=True)
class Emulator:
    port: str
    _bench: Bench

    def wait(self) -> None:
        """Serves until Ctrl-C. Raises ToolError if the simulator ends."""
        self._bench.ask({"wait": True})


@contextmanager
def emulate(top: Mapping[str, Any], *, cycles: int = 10**7, progress: Progress = silent) -> Iterator[Emulator]:
    """Runs a top level with the ports `rx`, `tx` and `busy`, and perhaps `rst`.

    `top` holds its `verilog` by file name, the name `top`, the period in ns of each of its `clocks`, and `bit_ns`.
    `cycles` is a guess at the work ahead, as for `open_bench`.
    """
    with open_bench(top["verilog"], top["top"], _BENCH, cycles=cycles, progress=progress) as bench:
        yield Emulator(bench.ask({"clocks": top["clocks"], "bit_ns": top["bit_ns"]})["port"], bench)
