"""Times a solve. It alone ends one, so the limit holds whatever the sequencer and the lanes do."""

from amaranth import Module, Mux, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from almforge.golden.active_set.design import ActiveSetDesign
from almforge.golden.active_set.schedule import OUTPUT_LATENCY
from almforge.golden.interface import Status


class Supervisor(wiring.Component):
    """A solve runs from `start` until `finish`: when the sequencer is no longer `busy`, or else at the deadline.

    `late` is high once the budget is spent. After `finish`, `since` counts the cycles, and is otherwise 0; `write` is
    high as each output word stands at the output port; and `release` a cycle after the last. `status` and `iterations`
    stand from then until the next `start`.
    """

    def __init__(self, design: ActiveSetDesign) -> None:
        self._design = design
        super().__init__(
            {
                **{name: In(1) for name in ("start", "busy", "broken", "stepped", "saturated", "out_of_range")},
                **{name: Out(1) for name in ("late", "finish", "write", "release")},
                "since": Out(range(design.schedule.reads + OUTPUT_LATENCY + 2)),
                "status": Out(2),
                "iterations": Out(design.iteration_bits),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        design, schedule = self._design, self._design.schedule
        running, overdue, converged = (Signal(name=name) for name in ("running", "overdue", "converged"))
        elapsed, since = Signal(range(design.deadline + 1), name="elapsed"), self.since
        m.d.comb += self.finish.eq(running & (~self.busy | overdue))
        m.d.sync += [
            running.eq(self.start | (running & ~self.finish)),
            elapsed.eq(Mux(running, elapsed + 1, 1)),
            self.late.eq(running & (self.late | (elapsed == max(1, design.budget - 1)))),
            overdue.eq(running & (elapsed == design.deadline - 2)),
        ]
        with m.If(running):
            m.d.sync += converged.eq(~self.busy & ~self.broken)
            m.d.sync += self.iterations.eq(Mux(elapsed == 1, 1, self.iterations + self.stepped))

        last_write, each = OUTPUT_LATENCY + schedule.reads, schedule.reads // schedule.outputs
        m.d.sync += since.eq(Mux(self.finish, 1, Mux((since == 0) | (since == last_write), 0, since + 1)))
        m.d.sync += self.write.eq(since.matches(*range(OUTPUT_LATENCY + each - 1, last_write, each)))
        m.d.sync += self.release.eq(since == last_write)
        with m.If(self.release):
            ending = Mux(self.saturated, Status.MULTIPLIER_LIMIT, Mux(converged, Status.SOLVED, Status.MAX_ITER))
            m.d.sync += self.status.eq(Mux(self.out_of_range, Status.OUT_OF_RANGE, ending))
        return m
