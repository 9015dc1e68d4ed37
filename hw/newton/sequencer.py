"""The program counter. It alone ends a solve, so the limit holds whatever the lanes and the program memory do."""

from amaranth import Module, Mux, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from almforge.golden.interface import Status
from almforge.golden.newton.design import NewtonDesign
from almforge.golden.newton.pipeline import RELEASE
from almforge.golden.newton.program import CONVERGED, EVALUATE, SETUP


class Sequencer(wiring.Component):
    """`_loop` of the model. From the cycle after `start`, `counter` runs through each routine's rows; it idles at 0.

    `taken` must hold a routine's branch tests in its last cycle. `finish` is high in the last cycle before the output
    routine, and `releases` RELEASE cycles after that routine's last. `status` and `iterations` stand a cycle later.
    """

    def __init__(self, design: NewtonDesign) -> None:
        self._design = design
        super().__init__(
            {
                **{name: In(1) for name in ("start", "saturated", "out_of_range")},
                "taken": In(max(len(routine.branches) for routine in design.routines)),
                **{name: Out(1) for name in ("finish", "releases", "busy")},
                "counter": Out(range(design.layout.rows)),
                "status": Out(2),
                "iterations": Out(design.iteration_bits),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        design, firsts, output = self._design, self._design.layout.firsts, len(self._design.routines) - 1
        # For each routine, whether this is its last cycle.
        ending = Signal(len(firsts), name="ending")
        late, ended = Signal(name="late"), Signal(2, name="ended")
        # Cycles since `start`, and since the output routine's last.
        elapsed, since = Signal(range(design.deadline + 1), name="elapsed"), Signal(range(RELEASE + 1), name="since")
        looping = Signal(name="looping")

        m.d.sync += self.counter.eq(Mux(self.busy, self.counter + 1, Mux(self.start, firsts[SETUP], 0)))
        for number, routine in enumerate(design.routines):
            m.d.sync += ending[number].eq(self.counter == firsts[number] + routine.cycles - 2)
        for number, routine in enumerate(design.routines[:-1]):
            # The last assignment wins.
            for place, target in reversed(list(enumerate(routine.branches))):
                with m.If(ending[number] & (self.taken[place] | (place == len(routine.branches) - 1))):
                    stops = late | (target < 0)
                    m.d.comb += self.finish.eq(stops)
                    m.d.sync += self.counter.eq(Mux(stops, firsts[output], firsts[max(target, SETUP)]))
                    verdict = Status.SOLVED if target == CONVERGED else Status.MULTIPLIER_LIMIT
                    m.d.sync += ended.eq(verdict if target < 0 else Status.MAX_ITER)
        with m.If(ending[output]):
            m.d.sync += self.counter.eq(0)

        m.d.sync += [
            self.busy.eq(self.start | (self.busy & ~ending[output])),
            looping.eq(self.start | (looping & ~self.finish)),
            elapsed.eq(Mux(looping, elapsed + 1, 1)),
            late.eq(looping & (late | (elapsed == design.budget - 1))),
            since.eq(Mux(ending[output], 1, Mux((since == 0) | (since == RELEASE), 0, since + 1))),
            self.releases.eq(since == RELEASE - 1),
            self.iterations.eq(Mux(ending[SETUP], 0, self.iterations + ending[EVALUATE])),
        ]
        with m.If(self.releases):
            refused = (ended == Status.SOLVED) & self.saturated
            verdict = Mux(refused, Status.MULTIPLIER_LIMIT, ended)
            m.d.sync += self.status.eq(Mux(self.out_of_range, Status.OUT_OF_RANGE, verdict))
        return m
