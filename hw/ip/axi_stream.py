"""The core behind AXI4-Stream."""

from typing import Any

from amaranth import ClockSignal, Const, Instance, Module, Mux, ResetSignal, Signal, Value, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from almforge.golden.interface import Design
from almforge.hw.ip.bus_layout import BAD_COMMAND, CODE_BITS, COMMAND_WARM, LONG_PACKET, SHORT_PACKET, Layout
from almforge.hw.lib.names import identifier
from almforge.hw.ports import core_ports


class StreamWrapper(wiring.Component):
    """A request packet is a command word and the input words; its answer is status, iterations and output words.

    Words are sign-extended. One that does not fit the core's port saturates, and so is out of range.
    A malformed request is read to its `tlast` and answered by status and iterations alone. It resets the core,
    which has by then taken part of it, so the next solve is cold.

    The core is an instance of the module that `core_verilog` emits.
    """

    def __init__(self, design: Design, layout: Layout) -> None:
        self._design = design
        super().__init__(
            {
                "s_axis_tdata": In(layout.word_bits),
                "s_axis_tvalid": In(1),
                "s_axis_tready": Out(1),
                "s_axis_tlast": In(1),
                "m_axis_tdata": Out(layout.word_bits),
                "m_axis_tvalid": Out(1),
                "m_axis_tready": In(1),
                "m_axis_tlast": Out(1),
            }
        )

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        error = Signal(CODE_BITS)
        refused = Signal()
        m.submodules.core = core = _CoreInstance(self._design, refused)
        remaining = Signal(range(len(self._design.inputs) + 1))

        def refuse(code: int) -> None:
            m.d.sync += [error.eq(code), refused.eq(1)]
            with m.If(self.s_axis_tlast):
                m.next = "STATUS"
            with m.Else():
                m.next = "DISCARD"

        with m.If(core.in_ready | refused):
            m.d.sync += core.in_valid.eq(0)

        with m.FSM():
            with m.State("COMMAND"):
                m.d.comb += self.s_axis_tready.eq(1)
                m.d.sync += [remaining.eq(len(self._design.inputs)), refused.eq(0)]
                m.d.sync += core.in_warm.eq((self.s_axis_tdata & COMMAND_WARM).any())
                with m.If(self.s_axis_tvalid):
                    with m.If(self.s_axis_tlast):
                        refuse(SHORT_PACKET.value)
                    with m.Elif(self.s_axis_tdata[COMMAND_WARM.bit_length() :].any()):
                        refuse(BAD_COMMAND.value)
                    with m.Else():
                        m.next = "INPUTS"
            with m.State("INPUTS"):
                m.d.comb += self.s_axis_tready.eq(~core.in_valid | core.in_ready)
                with m.If(self.s_axis_tvalid & self.s_axis_tready):
                    m.d.sync += [core.in_data.eq(_saturated(self.s_axis_tdata, len(core.in_data))), core.in_valid.eq(1)]
                    m.d.sync += remaining.eq(remaining - 1)
                    with m.If(self.s_axis_tlast & (remaining == 1)):
                        m.next = "STATUS"
                    with m.Elif(self.s_axis_tlast):
                        refuse(SHORT_PACKET.value)
                    with m.Elif(remaining == 1):
                        refuse(LONG_PACKET.value)
            with m.State("DISCARD"):
                m.d.comb += self.s_axis_tready.eq(1)
                with m.If(self.s_axis_tvalid & self.s_axis_tlast):
                    m.next = "STATUS"
            self._answer_states(m, core, refused, error)
        return m

    def _answer_states(self, m: Module, core: "_CoreInstance", refused: Signal, error: Signal) -> None:
        with m.State("STATUS"):
            m.d.comb += self.m_axis_tvalid.eq(refused | core.out_valid)
            m.d.comb += self.m_axis_tdata.eq(Mux(refused, error, core.out_status))
            with m.If(self.m_axis_tvalid & self.m_axis_tready):
                m.next = "ITERATIONS"
        with m.State("ITERATIONS"):
            m.d.comb += [self.m_axis_tvalid.eq(1), self.m_axis_tlast.eq(refused)]
            m.d.comb += self.m_axis_tdata.eq(Mux(refused, 0, core.out_iterations))
            with m.If(self.m_axis_tready & refused):
                m.next = "COMMAND"
            with m.Elif(self.m_axis_tready):
                m.next = "OUTPUTS"
        with m.State("OUTPUTS"):
            m.d.comb += [self.m_axis_tvalid.eq(core.out_valid), self.m_axis_tlast.eq(core.out_last)]
            m.d.comb += [self.m_axis_tdata.eq(core.out_data), core.out_ready.eq(self.m_axis_tready)]
            with m.If(core.out_valid & core.out_last & self.m_axis_tready):
                m.next = "COMMAND"


def _saturated(word: Value, bits: int) -> Value:
    top = word[bits - 1 :]
    limit = Mux(word[-1], Const(-(1 << (bits - 1)), signed(bits)), Const((1 << (bits - 1)) - 1, signed(bits)))
    return Mux(top.all() | ~top.any(), word[:bits].as_signed(), limit)


class _CoreInstance(wiring.Component):
    """The bare core by name, so that the folder holds it once. It is also in reset while `clear` is high."""

    def __init__(self, design: Design, clear: Signal) -> None:
        self._design, self._clear = design, clear
        super().__init__(core_ports(design) | {"in_warm": In(1)})

    def elaborate(self, platform: Any) -> Instance:
        ports = {
            f"{'i' if port.flow is In else 'o'}_{name}": getattr(self, name)
            for name, port in core_ports(self._design).items()
        }
        return Instance(identifier(self._design.name), i_clk=ClockSignal(), i_rst=ResetSignal() | self._clear, **ports)
