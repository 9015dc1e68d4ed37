"""The core behind AXI4-Lite: registers, two windows of words, and an interrupt."""

from typing import Any

from amaranth import ClockDomain, ClockSignal, DomainRenamer, Module, Mux, ResetSignal, Signal, Value, signed
from amaranth.lib import data, wiring
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In, Out

from almforge.golden.interface import Design
from almforge.hw.ip.axi_stream import StreamWrapper
from almforge.hw.ip.bus_layout import CODE_BITS, COMMAND_WARM, NO_ANSWER, REGISTERS, Layout

_OKAY, _SLVERR = 0, 2
# The quarters of the address space.
_INPUT_PART, _OUTPUT_PART = 1, 2
_BY_NAME = {register.name: register for register in REGISTERS}


def _flags(name: str) -> data.StructLayout:
    return data.StructLayout(dict.fromkeys(_BY_NAME[name].flags, 1))


class _Job(wiring.Component):
    """One solve from memory to memory, through the stream wrapper. `start` abandons one that is running.

    It owns the input memory's read port while `feeding`, when `start` must be low. `finished` is a pulse.
    """

    def __init__(self, design: Design, layout: Layout, source: Any, sink: Any) -> None:
        self._design, self._layout, self._source, self._sink = design, layout, source, sink
        flags = {name: Out(1) for name in ("feeding", "busy", "finished")}
        results = {"status": Out(CODE_BITS), "iterations": Out(design.iteration_bits), "cycles": Out(32)}
        super().__init__({"start": In(1), "warm": In(1), "word_wanted": Out(len(source.addr)), **flags, **results})

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        abandon, warm = Signal(), Signal()
        m.domains.solver = solver = ClockDomain(local=True)
        m.d.comb += [solver.clk.eq(ClockSignal()), solver.rst.eq(ResetSignal() | abandon)]
        m.submodules.stream = stream = DomainRenamer("solver")(StreamWrapper(self._design, self._layout))
        index = Signal(range(max(self._layout.input_words, self._layout.output_words) + 1))
        m.d.comb += [self.word_wanted.eq(index), self._sink.addr.eq(index), self._sink.data.eq(stream.m_axis_tdata)]
        m.d.comb += stream.m_axis_tready.eq(1)
        m.d.sync += [abandon.eq(self.start & self.busy), self.cycles.eq(self.cycles + self.busy)]

        def restart_on_start() -> None:
            with m.If(self.start):
                m.d.sync += [warm.eq(self.warm), index.eq(0), self.cycles.eq(0)]
                m.next = "COMMAND"

        with m.FSM() as fsm:
            with m.State("IDLE"):
                restart_on_start()
            with m.State("COMMAND"):
                m.d.comb += [stream.s_axis_tvalid.eq(~abandon), stream.s_axis_tdata.eq(Mux(warm, COMMAND_WARM, 0))]
                with m.If(stream.s_axis_tready & ~abandon):
                    m.next = "INPUTS"
            with m.State("INPUTS"):
                m.d.comb += [stream.s_axis_tvalid.eq(1), stream.s_axis_tdata.eq(self._source.data)]
                m.d.comb += stream.s_axis_tlast.eq(index == self._layout.input_words - 1)
                with m.If(stream.s_axis_tready & stream.s_axis_tlast):
                    m.d.sync += index.eq(0)
                    m.next = "STATUS"
                with m.Elif(stream.s_axis_tready):
                    m.d.comb += self.word_wanted.eq(index + 1)
                    m.d.sync += index.eq(index + 1)
            for state, result, following in (
                ("STATUS", self.status, "ITERATIONS"),
                ("ITERATIONS", self.iterations, "OUTPUTS"),
            ):
                with m.State(state):
                    with m.If(stream.m_axis_tvalid):
                        m.d.sync += result.eq(stream.m_axis_tdata)
                        m.next = following
                    restart_on_start()
            with m.State("OUTPUTS"):
                with m.If(stream.m_axis_tvalid):
                    m.d.comb += [self._sink.en.eq(1), self.finished.eq(stream.m_axis_tlast)]
                    m.d.sync += index.eq(index + 1)
                    with m.If(stream.m_axis_tlast):
                        m.next = "IDLE"
                restart_on_start()
        m.d.comb += [
            self.busy.eq(~fsm.ongoing("IDLE")),
            self.feeding.eq(fsm.ongoing("COMMAND") | fsm.ongoing("INPUTS")),
        ]
        return m


class LiteWrapper(wiring.Component):
    """A 32-bit slave with the table of `bus_layout`. An access outside the table, or against it, gets SLVERR.

    The bus waits while a solve copies its input words. So they may be rewritten at any time after START.
    """

    def __init__(self, design: Design, layout: Layout) -> None:
        self._design, self._layout = design, layout
        address = layout.address_bits
        channels = {
            "aw": {"addr": In(address), "prot": In(3), "valid": In(1), "ready": Out(1)},
            "w": {"data": In(32), "strb": In(4), "valid": In(1), "ready": Out(1)},
            "b": {"resp": Out(2), "valid": Out(1), "ready": In(1)},
            "ar": {"addr": In(address), "prot": In(3), "valid": In(1), "ready": Out(1)},
            "r": {"data": Out(32), "resp": Out(2), "valid": Out(1), "ready": In(1)},
        }
        ports = {f"s_axi_{channel}{name}": port for channel in channels for name, port in channels[channel].items()}
        super().__init__(ports | {"irq": Out(1)})

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        layout = self._layout
        m.submodules.inputs = inputs = Memory(shape=layout.word_bits, depth=max(2, layout.input_words), init=[])
        output_shape = signed(self._design.output_bits)
        m.submodules.outputs = outputs = Memory(shape=output_shape, depth=max(2, layout.output_words), init=[])
        source = inputs.read_port()
        m.submodules.job = job = _Job(self._design, layout, source, outputs.write_port())

        written = self._write_channels(m, job, inputs.write_port(granularity=8))
        control, done = _flags("CONTROL")(self.s_axi_wdata[:2]), Signal()
        enable, pending, state = (Signal(_flags(name)) for name in ("IRQ_ENABLE", "IRQ_PENDING", "STATE"))
        m.d.comb += [job.start.eq(written["CONTROL"] & control.START), job.warm.eq(control.WARM)]
        m.d.comb += [state.BUSY.eq(job.busy), state.DONE.eq(done)]
        m.d.sync += self.irq.eq(pending.DONE & enable.DONE)
        with m.If(written["IRQ_ENABLE"]):
            m.d.sync += enable.eq(self.s_axi_wdata)
        with m.If(written["IRQ_PENDING"]):
            m.d.sync += pending.eq(pending.as_value() & ~self.s_axi_wdata)
        with m.If(job.start | job.finished):
            m.d.sync += [done.eq(~job.start), pending.DONE.eq(~job.start)]

        values = layout.constants() | {
            "CONTROL": 0,
            "STATE": state,
            "IRQ_ENABLE": enable,
            "IRQ_PENDING": pending,
            "STATUS": Mux(done, job.status, NO_ANSWER.value),
            "ITERATIONS": job.iterations,
            "CYCLES": job.cycles,
        }
        self._read_channels(m, job, values, source, outputs.read_port())
        return m

    def _word(self, address: Value) -> Value:
        return address[self._layout.word_bytes.bit_length() - 1 : -2]

    def _in_window(self, address: Value, part: int) -> Value:
        count = self._layout.input_words if part == _INPUT_PART else self._layout.output_words
        return (address[-2:] == part) & (self._word(address) < count)

    def _is_high_half(self, address: Value) -> Value:
        return address[2] & (self._layout.word_bytes == 8)

    def _write_channels(self, m: Module, job: _Job, port: Any) -> dict[str, Signal]:
        """Returns a strobe for each register that can be written. All their fields are in the lowest byte."""
        address, accept = self.s_axi_awaddr, Signal()
        m.d.sync += accept.eq(self.s_axi_awvalid & self.s_axi_wvalid & ~accept & ~self.s_axi_bvalid & ~job.feeding)
        m.d.comb += [self.s_axi_awready.eq(accept), self.s_axi_wready.eq(accept)]
        m.d.comb += [port.addr.eq(self._word(address)), port.data.eq(self.s_axi_wdata.replicate(2))]
        written = {r.name: Signal(name=f"{r.name.lower()}_written") for r in REGISTERS if "write" in r.access}
        with m.If(self.s_axi_bready):
            m.d.sync += self.s_axi_bvalid.eq(0)
        with m.If(accept):
            m.d.sync += [self.s_axi_bvalid.eq(1), self.s_axi_bresp.eq(_OKAY)]
            with m.If(self._in_window(address, _INPUT_PART)):
                m.d.comb += port.en.eq(Mux(self._is_high_half(address), self.s_axi_wstrb << 4, self.s_axi_wstrb))
            for name, strobe in written.items():
                with m.Elif(address[2:] == _BY_NAME[name].offset // 4):
                    m.d.comb += strobe.eq(self.s_axi_wstrb[0])
            with m.Else():
                m.d.sync += self.s_axi_bresp.eq(_SLVERR)
        return written

    def _read_channels(self, m: Module, job: _Job, values: dict[str, Any], inputs: Any, outputs: Any) -> None:
        address = Signal.like(self.s_axi_araddr, name="read_address")
        m.d.comb += inputs.addr.eq(Mux(job.feeding, job.word_wanted, self._word(address)))
        m.d.comb += outputs.addr.eq(self._word(address))
        with m.FSM():
            with m.State("ADDRESS"):
                m.d.comb += self.s_axi_arready.eq(1)
                with m.If(self.s_axi_arvalid):
                    m.d.sync += address.eq(self.s_axi_araddr)
                    m.next = "FETCH"
            with m.State("FETCH"):
                with m.If(~job.feeding):
                    m.next = "SELECT"
            with m.State("SELECT"):
                m.d.sync += [self.s_axi_rdata.eq(0), self.s_axi_rresp.eq(_OKAY)]
                self._select(m, address, values, {_INPUT_PART: inputs.data, _OUTPUT_PART: outputs.data})
                m.next = "ANSWER"
            with m.State("ANSWER"):
                m.d.comb += self.s_axi_rvalid.eq(1)
                with m.If(self.s_axi_rready):
                    m.next = "ADDRESS"

    def _select(self, m: Module, address: Value, values: dict[str, Any], windows: dict[int, Value]) -> None:
        with m.Switch(address[2:]):
            for register in REGISTERS:
                with m.Case(register.offset // 4):
                    m.d.sync += self.s_axi_rdata.eq(values[register.name])
            with m.Default():
                m.d.sync += self.s_axi_rresp.eq(_SLVERR)
        for part, word in windows.items():
            with m.If(self._in_window(address, part)):
                m.d.sync += self.s_axi_rdata.eq(Mux(self._is_high_half(address), word >> 32, word))
                m.d.sync += self.s_axi_rresp.eq(_OKAY)
