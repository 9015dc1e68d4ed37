"""Properties of the emitted core. Monitors watch its ports and a few wires inside, by their names in the Verilog."""

from amaranth import Cat, Mux

from almforge.golden.newton.design import NewtonDesign
from almforge.golden.newton.model import fixed_cycles
from almforge.golden.newton.pipeline import RELEASE
from almforge.golden.newton.program import SETUP
from almforge.hw.lib.properties import Monitor, implies
from almforge.hw.lib.timeline import HANDSHAKES, SPARE_CYCLES, TERMINATION, DeadlineTimeline

_ALL_BUT_CONTROL = r"(?!(?:input_port|sequencer|output_port)(?:__|\())\w+"


def core_bounds(design: NewtonDesign) -> dict[str, int]:
    return {HANDSHAKES: 0, TERMINATION: design.worst_case_cycles}


def control_monitor(design: NewtonDesign) -> Monitor:
    """The sequencer and the ports alone: it holds whatever the lanes compute, and so whichever branches are taken."""
    # The covers are reached with every branch taken, which ends a solve at its first exit test.
    reach = fixed_cycles(design) + sum(routine.cycles for routine in design.routines) + SPARE_CYCLES
    monitor = Monitor(SPARE_CYCLES, reach, cut=[_ALL_BUT_CONTROL], steered=True, level=1)
    timeline = _Timeline(monitor, design)
    timeline.require_streams()
    timeline.require_limit(design.worst_case_cycles)
    return monitor


class _Timeline(DeadlineTimeline):
    def __init__(self, monitor: Monitor, design: NewtonDesign) -> None:
        to_last = fixed_cycles(design) - len(design.inputs)
        super().__init__(
            monitor, design, finish=monitor.probe("sequencer.finish"), to_last=to_last, deadline=design.deadline
        )
        self._tie_sequencer(design)

    def _tie_sequencer(self, design: NewtonDesign) -> None:
        """The routine that is running began within the budget."""
        probe, firsts, last = self.monitor.probe, design.layout.firsts, design.routines[-1].cycles
        counter, elapsed, since = probe("sequencer.counter", range(design.layout.rows)), self.elapsed, self.since
        ends = [first + routine.cycles - 1 for first, routine in zip(firsts, design.routines, strict=True)]
        writing = self.answering & (since <= last)
        draining = self.answering & (since > last) & (since <= last + RELEASE)
        began = [
            (counter >= first)
            & (counter <= end)
            & (elapsed > counter - first)
            & (elapsed - (counter - first) <= latest)
            for first, end, latest in zip(firsts, ends[:-1], [1] + [design.budget] * len(ends), strict=False)
        ]
        self.lemmas(
            probe("sequencer.looping") == self.iterating,
            probe("sequencer.busy") == (self.iterating | writing),
            probe("sequencer.ending", len(ends)) == Cat(counter == end for end in ends),
            probe("sequencer.since", range(RELEASE + 1)) == Mux(draining, since - last, 0),
            probe("sequencer.releases") == (self.answering & (since == last + RELEASE)),
            implies(self.iterating, Cat(began).any(), probe("sequencer.elapsed", elapsed.shape()) == elapsed),
            implies(self.iterating, probe("sequencer.late") == (elapsed >= design.budget)),
            implies(self.answering, elapsed <= design.deadline),
            implies(~self.iterating, counter == Mux(writing, firsts[-1] + since - 1, firsts[SETUP] - 1)),
        )
