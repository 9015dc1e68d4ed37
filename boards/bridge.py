"""The core behind a UART: everything on a board but the PLL and the pads."""

from typing import Any

from amaranth import Cat, ClockSignal, Const, Instance, Module, ResetSignal, Signal
from amaranth.lib import wiring
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In, Out

from almforge.boards.frames import ReplyWriter, RequestReader
from almforge.boards.protocol import TICKET_BITS
from almforge.boards.uart import Pacer, Receiver, Transmitter
from almforge.golden.interface import Design
from almforge.golden.storage import design_id
from almforge.hw.lib.names import identifier

PINS = {"rx": In(1, init=1), "tx": Out(1, init=1), "busy": Out(1)}


class BufferedCore(wiring.Component):
    """The emitted core between two packet buffers, so that a solve never stalls and its cycles can be counted.

    `start` solves the input buffer, which must not be written until `done` has been high for its one cycle. The results
    then hold until the next start. `out_word` follows `out_address` in two cycles.
    """

    def __init__(self, design: Design) -> None:
        self._design = design
        longest = design.worst_case_cycles
        super().__init__(
            {
                "in_word": In(design.input_bits),
                "in_address": In(range(len(design.inputs))),
                "in_write": In(1),
                "start": In(1),
                "warm": In(1),
                "done": Out(1),
                "out_address": In(range(len(design.outputs))),
                "out_word": Out(design.output_bits),
                "status": Out(2),
                "iterations": Out(design.iteration_bits),
                "cycles": Out(longest.bit_length() + 1),
            }
        )

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        design = self._design
        valid, ready, data = Signal(), Signal(), Signal(design.input_bits, reset_less=True)
        out_valid, out_last, out_data = Signal(), Signal(), Signal.like(self.out_word)
        status, iterations = Signal.like(self.status), Signal.like(self.iterations)
        m.submodules.core = Instance(
            identifier(design.name),
            i_clk=ClockSignal(),
            i_rst=ResetSignal(),
            i_in_valid=valid,
            o_in_ready=ready,
            i_in_data=data,
            o_out_valid=out_valid,
            i_out_ready=1,
            o_out_data=out_data,
            o_out_last=out_last,
            o_out_status=status,
            o_out_iterations=iterations,
            **({"i_in_warm": self.warm} if design.has_warm_start else {}),
        )
        self._feed(m, valid, ready, data)
        self._collect(m, out_valid, out_data)
        with m.If(out_valid):
            m.d.sync += [self.status.eq(status), self.iterations.eq(iterations)]

        # Both the cycle of the first input word and that of the last output word count.
        counting = Signal()
        m.d.sync += [self.done.eq(out_valid & out_last), counting.eq(counting & ~self.done | valid & ready)]
        with m.If(self.start):
            m.d.sync += self.cycles.eq(0)
        with m.Elif(counting):
            m.d.sync += self.cycles.eq(self.cycles + 1)
        return m

    def _feed(self, m: Module, valid: Signal, ready: Signal, data: Signal) -> None:
        count = len(self._design.inputs)
        m.submodules.inputs = buffer = Memory(shape=len(data), depth=count, init=[])
        writer, reader = buffer.write_port(), buffer.read_port()
        m.d.comb += [writer.addr.eq(self.in_address), writer.data.eq(self.in_word), writer.en.eq(self.in_write)]

        reading, fetched = Signal(), Signal()
        m.d.comb += reader.en.eq(ready | ~valid)
        with m.If(reader.en):
            m.d.sync += [fetched.eq(reading), valid.eq(fetched), data.eq(reader.data), reader.addr.eq(reader.addr + 1)]
            m.d.sync += reading.eq(reading & (reader.addr != count - 1))
        with m.If(self.start):
            m.d.sync += [reading.eq(1), reader.addr.eq(0)]

    def _collect(self, m: Module, valid: Signal, data: Signal) -> None:
        m.submodules.outputs = buffer = Memory(shape=len(data), depth=len(self._design.outputs), init=[])
        writer, reader = buffer.write_port(), buffer.read_port()
        m.d.comb += reader.addr.eq(self.out_address)
        m.d.sync += [writer.en.eq(valid), writer.data.eq(data), self.out_word.eq(reader.data)]
        with m.If(self.start):
            m.d.sync += writer.addr.eq(0)
        with m.Elif(writer.en):
            m.d.sync += writer.addr.eq(writer.addr + 1)


class Bridge(wiring.Component):
    """Answers every frame with the last solve, and solves first if the frame is a whole request with the next ticket.

    So damage never reaches the core, and a request that is sent twice is solved once. From the end of a frame to the
    end of its reply `busy` is high and `rx` is ignored. Domain `oscillator` sets the bit rate; all else is in `sync`.
    """

    def __init__(self, design: Design, *, oscillator_hz: float, baud: float) -> None:
        self._design, self._oscillator_hz, self._baud = design, oscillator_hz, baud
        super().__init__(PINS)

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        design, identity = self._design, design_id(self._design)
        m.submodules.pacer = pacer = Pacer(oscillator_hz=self._oscillator_hz, baud=self._baud)
        m.submodules.receiver = receiver = Receiver()
        m.submodules.transmitter = transmitter = Transmitter()
        m.submodules.reader = reader = RequestReader(
            design_id=identity, count=len(design.inputs), bits=design.input_bits
        )
        m.submodules.solver = solver = BufferedCore(design)

        ticket, receipt, solving = Signal(TICKET_BITS), Signal(32), Signal()
        head = {"design_id": Const(identity, 32), "ticket": ticket, "receipt": receipt}
        head |= {"status": solver.status, "iterations": solver.iterations, "cycles": solver.cycles}
        m.submodules.writer = writer = ReplyWriter(
            head={name: len(value) for name, value in head.items()},
            count=len(design.outputs),
            bits=len(solver.out_word),
        )

        m.d.comb += [receiver.line.eq(self.rx), receiver.tick.eq(pacer.tick)]
        m.d.comb += [self.tx.eq(transmitter.line), transmitter.tick.eq(pacer.tick)]
        m.d.comb += [reader.byte.eq(receiver.data), reader.valid.eq(receiver.valid)]
        m.d.comb += [reader.deaf.eq(self.busy), reader.ticket.eq(ticket)]
        m.d.comb += [solver.in_word.eq(reader.word), solver.in_address.eq(reader.address)]
        m.d.comb += [solver.in_write.eq(reader.write), solver.warm.eq(reader.warm)]
        m.d.comb += [solver.out_address.eq(writer.address), writer.word.eq(solver.out_word)]
        m.d.comb += [getattr(writer, name).eq(value) for name, value in head.items()]
        wiring.connect(m, writer.bytes, transmitter.bytes)

        m.d.sync += [solver.start.eq(reader.accepted), writer.start.eq(solver.done | reader.ended & ~reader.accepted)]
        m.d.sync += [
            solving.eq(solving & ~solver.done | reader.accepted),
            self.busy.eq(solving | writer.start | writer.busy),
        ]
        with m.If(solver.start):
            m.d.sync += [ticket.eq(Cat((ticket + 1)[: TICKET_BITS - 1], 1)), receipt.eq(reader.checksum)]
        return m
