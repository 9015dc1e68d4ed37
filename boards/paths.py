"""Static timing on the delays that nextpnr writes as SDF, for paths that its own analysis cuts short."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from graphlib import TopologicalSorter

from almforge.golden.support.errors import ToolError

# A cell's name and one of its ports.
Pin = tuple[str, str]

_CLOCK_PORTS = {"CLK", "RCLK", "WCLK", "INPUT_CLK", "OUTPUT_CLK"}


@dataclass
class Paths:
    """Delays in ns. A path runs from a start, after its clock-to-output time, to an end, with its setup time."""

    starts: dict[Pin, float] = field(default_factory=dict)
    ends: dict[Pin, float] = field(default_factory=dict)
    sources: dict[Pin, dict[Pin, float]] = field(default_factory=lambda: defaultdict(dict))

    def connect(self, source: Pin, sink: Pin, delay: float) -> None:
        self.sources[sink][source] = delay

    def longest(self) -> float:
        arrivals = dict(self.starts)
        for pin in TopologicalSorter(self.sources).static_order():
            times = [
                arrivals[source] + delay for source, delay in self.sources.get(pin, {}).items() if source in arrivals
            ]
            if times:
                arrivals[pin] = max(*times, arrivals.get(pin, 0.0))
        return max(arrivals[pin] + setup for pin, setup in self.ends.items() if pin in arrivals)


def read_sdf(text: str) -> Paths:
    paths, cell = Paths(), ""
    for line in text.splitlines():
        keyword, *words = line.strip().split(" ")
        delays = [int(worst) / 1000 for worst in re.findall(r":(\d+)\)", line)]
        if keyword == "(INSTANCE":
            cell = _unescaped(words[0][:-1])
        elif keyword == "(INTERCONNECT":
            paths.connect(_pin(words[0]), _pin(words[1]), max(delays))
        elif keyword == "(IOPATH" and words[0] in _CLOCK_PORTS:
            paths.starts[cell, words[1]] = max(delays)
        elif keyword == "(IOPATH":
            paths.connect((cell, words[0]), (cell, words[1]), max(delays))
        elif keyword == "(SETUPHOLD":
            paths.ends[cell, words[1][:-1]] = delays[0]
    if "(TIMESCALE 1ps)" not in text or not paths.starts or not paths.ends:
        raise ToolError("nextpnr's SDF file is not in the form expected, so the DSP blocks cannot be timed")
    return paths


def _pin(text: str) -> Pin:
    cell, _, port = text.rpartition("/")
    return _unescaped(cell), port


def _unescaped(name: str) -> str:
    return re.sub(r"\\(.)", r"\1", name)
