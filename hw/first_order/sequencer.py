"""The program counter, and the termination check that counts both loops of the algorithm."""

from amaranth import Module, Mux, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from almforge.golden.first_order.design import FirstOrderDesign
from almforge.hw.first_order.program import Program
from almforge.hw.lib.registers import named, read_only, register

# A longer program may stand in block RAM.
_SHORT_PROGRAM = 256


class Sequencer(wiring.Component):
    """Steps through the program: a prologue from the cycle after `start`, the loop until `finish`, then the output.

    An `instruction` stands READ_LATENCY cycles after its `address`. The loop runs on without waiting for its verdict,
    so `finish` also turns the instructions that are on their way into bubbles.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        super().__init__(
            {
                "start": In(1),
                "warm": In(1),
                "finish": In(1),
                "address": Out(range(len(program.instructions))),
                "instruction": Out(program.layout),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        program, address = self._program, self.address
        with m.If(self.start):
            m.d.sync += address.eq(Mux(self.warm, (program.warm or program.cold).start, program.cold.start))
        with m.Elif(self.finish):
            m.d.sync += address.eq(program.output.start)
        with m.Elif((address == 0) | (address == program.output[-1])):
            m.d.sync += address.eq(0)
        with m.Elif((address == program.loop[-1]) | (address == (program.warm or program.loop)[-1])):
            m.d.sync += address.eq(program.loop.start)
        with m.Else():
            m.d.sync += address.eq(address + 1)

        style = "logic" if len(program.instructions) <= _SHORT_PROGRAM else None
        fields = read_only(m, "instructions", program.columns, address, style=style)
        # Low while the memory's own register, which nothing clears, holds what was fetched before a reset or a jump.
        live = Signal()
        m.d.sync += live.eq(~self.finish)
        m.d.sync += [self.instruction[key].eq(Mux(live & ~self.finish, field, 0)) for key, field in fields.items()]
        return m


class TerminationCheck(wiring.Component):
    """Gathers the element units' flags, counts the inner and the outer loop, and says when each ends.

    Flags count up to and including the cycle of `decide`. In the next, `finish` is high if no element `failed` or
    the limit is reached, and `converged`, `ended_saturated`, `iterations` and the next `outer_step` are new.
    An outer step is the last iteration of an inner loop, and updates the multipliers. `ending` is high with the one
    that reaches the outer limit, and no element counts as failed in it.
    """

    def __init__(self, design: FirstOrderDesign) -> None:
        self._design = design
        super().__init__(
            {
                **{name: In(1) for name in ("start", "decide", "failed", "inner_failed", "saturated")},
                **{name: Out(1) for name in ("finish", "converged", "ended_saturated", "outer_step", "ending")},
                "iterations": Out(design.iteration_bits),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        design = self._design
        # The check has many cycles to get ready, so the start need not come from afar in one.
        start = register(m, self.start, "started")
        failed, saturated = self._gathered(m, self.failed, start), self._gathered(m, self.saturated, start)
        if design.outer_limit is not None:
            failed = failed & ~self._count_rounds(m, start, design.outer_limit)
            saturated = saturated | (self.ending & self._in_any_outer_step(m, saturated, start))
        at_limit = register(m, self.iterations == design.iteration_limit - 1, "at_limit")
        m.d.sync += self.finish.eq(self.decide & (~failed | at_limit))
        with m.If(start):
            m.d.sync += self.iterations.eq(0)
        with m.Elif(self.decide):
            m.d.sync += [self.iterations.eq(self.iterations + 1), self.converged.eq(~failed)]
            m.d.sync += self.ended_saturated.eq(saturated)

        if design.inner_limit <= 1:
            m.d.comb += self.outer_step.eq(1)
            return m
        settled = 0 if design.inner_shift is None else ~self._gathered(m, self.inner_failed, start)
        count = Signal(range(design.inner_limit))
        with m.If(start | (self.decide & self.outer_step)):
            m.d.sync += [count.eq(0), self.outer_step.eq(0)]
        with m.Elif(self.decide):
            m.d.sync += [count.eq(count + 1), self.outer_step.eq((count == design.inner_limit - 2) | settled)]
        return m

    def _count_rounds(self, m: Module, start: Signal, limit: int) -> Signal:
        """The k of Algorithm 2. Two outer steps never follow one another, so the count has time to settle."""
        rounds = Signal(range(limit + 1))
        with m.If(start):
            m.d.sync += rounds.eq(0)
        with m.Elif(self.decide & self.outer_step):
            m.d.sync += rounds.eq(rounds + 1)
        m.d.comb += self.ending.eq(self.outer_step & register(m, rounds == limit - 1, "last_round"))
        return self.ending

    def _in_any_outer_step(self, m: Module, flag: Signal, start: Signal) -> Signal:
        """Whether the flag was high in an earlier iteration of this solve that moved the multipliers."""
        seen = Signal(name="saturated_in_an_outer_step")
        m.d.sync += seen.eq((seen | (flag & self.decide & self.outer_step)) & ~start)
        return seen

    def _gathered(self, m: Module, flag: Signal, start: Signal) -> Signal:
        """Whether the flag has been high in this iteration, this cycle included."""
        before = Signal(name=f"{flag.name}_before")
        so_far = named(m, before | flag, f"{flag.name}_so_far")
        m.d.sync += before.eq(so_far & ~self.decide & ~start)
        return so_far
