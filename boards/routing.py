"""Runs nextpnr until one try converges, and reads what it achieved."""

import json
import re
from dataclasses import dataclass
from pathlib import Path

from almforge.boards.family import RoutedFamily, Workspace
from almforge.boards.tools import Progress, run_tool
from almforge.golden.resources import Resources
from almforge.golden.support.errors import ToolError

REPORT_FILE = "nextpnr.json"

# router1 prints a line for each 1,000 arcs that it routes; router2, one for each pass over the nets.
_ROUTER1_LINE = re.compile(r"Info:\s+\d+ \|[\d ]+\|[\d ]+\|\s+(\d+)\|")
_ROUTER2_LINE = re.compile(r"Info:\s+iter=\d+ .*overuse=(\d+)")
_USAGE_LINE = re.compile(r"Info:\s+(\w+):\s+(\d+)/\s*(\d+)\s+\d+%")
_BLOCK_RAMS = ("DP16KD", "ICESTORM_RAM")


class Stuck(Exception):
    """The router has stopped getting closer."""


@dataclass(frozen=True)
class Routed:
    fmax_mhz: float
    # Whether the few cells on the board's own oscillator keep up with it.
    oscillator_met: bool
    hold_met: bool
    used: Resources
    log: Path


class Watchdog:
    """Raises Stuck when what is left to route has not shrunk by a tenth in PATIENCE lines of the router's log.

    It counts work, not seconds, so a slow machine gives the same bitstream as a fast one. It also ends a run
    whose cells outnumber the device's, which the estimate before synthesis can miss.
    """

    PATIENCE = 150

    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._best: int | None = None
        self._waited = 0

    def __call__(self, line: str) -> None:
        if (usage := _USAGE_LINE.match(line)) and int(usage[2]) > int(usage[3]):
            # Fewer lanes have deeper memories, so a smaller budget frees few block RAMs.
            advice = "a larger board, or a smaller problem" if usage[1] in _BLOCK_RAMS else "fewer DSP blocks"
            raise ToolError(f"the design takes {usage[2]} {usage[1]} cells of {usage[3]}: use {advice}")
        if match := _ROUTER1_LINE.match(line) or _ROUTER2_LINE.match(line):
            left = int(match[1])
            if self._best is None:
                self._progress("Routing")
            if self._best is None or left < 0.9 * self._best:
                self._best, self._waited = left, 0
            self._waited += 1
            if self._waited > self.PATIENCE:
                raise Stuck


def route(family: RoutedFamily, space: Workspace, *, seed: int, progress: Progress) -> Routed:
    own = [word for word in space.commands[family.router] if word != "--quiet"]
    files = {"--report": REPORT_FILE} | family.routing_outputs(space)
    outputs = [space.file(family.configuration_suffix).name, *files.values()]
    for number, options in enumerate(family.tries):
        settings = dict(zip(options[::2], options[1::2], strict=True)) | {"--seed": str(seed + number)} | files
        # The platform's own options win, since nextpnr refuses one that is given twice.
        command = own + [word for option, value in settings.items() if option not in own for word in (option, value)]
        # The clock is chosen after routing, so missing the aim is no failure. This also lets hold violations through.
        command += [] if "--timing-allow-fail" in own else ["--timing-allow-fail"]
        progress(f"Placing and routing with {family.router}" + (f", try {number + 1}" if number else ""))
        try:
            log = f"nextpnr-{number + 1}.log"
            run_tool(command, space.folder, log=log, outputs=outputs, progress=progress, watch=Watchdog(progress))
        except Stuck:
            progress("The router is not converging")
        else:
            return _read_report(family, space, space.folder / log)
    raise ToolError(f"the router did not converge in {len(family.tries)} tries: use fewer DSP blocks, or another seed")


def _read_report(family: RoutedFamily, space: Workspace, log: Path) -> Routed:
    try:
        report = json.loads((space.folder / REPORT_FILE).read_text())
        oscillator = [clock for name, clock in report["fmax"].items() if "oscillator" in name]
        core_mhz = min(clock["achieved"] for name, clock in report["fmax"].items() if "oscillator" not in name)
        oscillator_met = all(clock["achieved"] >= clock["constraint"] for clock in oscillator)
        used = family.used(report["utilization"])
    except (ValueError, KeyError) as error:
        raise ToolError(f"nextpnr's report lacks the core's clock or the cells used: {error!r}") from error
    # The report does not list hold violations.
    hold_met = b"Hold/min time violation" not in log.read_bytes()
    return Routed(min(core_mhz, family.multiplier_limit_mhz(space)), oscillator_met, hold_met, used, log)


def explain_log(routed: Routed, aim_mhz: float, clock_mhz: float) -> None:
    """For a build that meets its timing, though nextpnr's own verdict may be FAIL."""
    with routed.log.open("a") as log:
        log.write(
            f"\nalmforge: PASS and FAIL above are against {aim_mhz:.5g} MHz, which was only the aim for placement and "
            f"routing.\nalmforge: The PLL was then set to {clock_mhz:.5g} MHz, at which timing is met.\n"
        )
