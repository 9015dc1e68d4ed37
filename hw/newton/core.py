"""The Newton core: the blocks, wired together."""

from amaranth import Const, Module, Mux, Signal, Value, signed
from amaranth.lib import wiring

from almforge.golden.formats import Format
from almforge.golden.interface import Status
from almforge.golden.newton.design import NewtonDesign
from almforge.golden.newton.layout import SIDES, Gather
from almforge.golden.newton.pipeline import INPUT_LATENCY
from almforge.golden.pipeline import READ_LATENCY
from almforge.hw.lib.arithmetic import BoxClamp
from almforge.hw.lib.names import LANE
from almforge.hw.lib.registers import Line, any_of, read_only, register, select
from almforge.hw.lib.streams import InputPort, OutputPort
from almforge.hw.newton.bank import bank, fetched
from almforge.hw.newton.functions import Functions
from almforge.hw.newton.lane import Lane
from almforge.hw.newton.sequencer import Sequencer
from almforge.hw.ports import core_ports


class NewtonCore(wiring.Component):
    """Takes a packet of input words, and gives the words, status, iterations and cycles of the design's `solve`.

    `in_ready` is low from the last input word to the last output word. `in_warm` is sampled with the first word. Reset
    abandons a solve; the next is cold.
    """

    def __init__(self, design: NewtonDesign) -> None:
        self.design = design
        super().__init__(core_ports(design))

    def elaborate(self, platform: object) -> Module:
        return _Builder(self).build()


class _Builder:
    def __init__(self, ports: NewtonCore) -> None:
        self.m = m = Module()
        self.ports, self.design = ports, ports.design
        design, layout = self.design, self.design.layout
        m.submodules.input_port = self.input_port = InputPort(
            words=design.inputs, bits=design.port_bits, latency=INPUT_LATENCY
        )
        m.submodules.sequencer = self.sequencer = Sequencer(design)
        m.submodules.functions = self.functions = Functions(
            word=design.word, tables=design.tables, dsp_bits=design.dsp_bits
        )
        self.lanes = [Lane(design, index) for index in range(design.lanes)]
        self.row = fetched(m, layout.banks[-1] | layout.unit, self.sequencer.counter)
        # The program memory knows no reset, so this says which of its rows count.
        self.live = Line(m, self.sequencer.busy, 0, "live", clear=Const(0))[READ_LATENCY]

    def build(self) -> Module:
        argument = self.function_unit()
        self.crossbar(self.last_bank())
        self.answer(self.clamped(argument))
        return self.m

    def function_unit(self) -> Value:
        """Takes one lane's result in each cycle, and the branch tests among them."""
        m, row, functions, taken = self.m, self.row, self.functions, self.sequencer.taken
        result = select(row["lane"], [lane.result for lane in self.lanes])
        argument = register(m, result, "trace_argument")
        m.d.comb += [functions.argument.eq(argument), functions.looks_up.eq(row["looks_up"])]
        m.d.comb += functions.table.eq(row["table"])
        for place in range(len(taken) - 1):
            with m.If(row["branch"] == 1 + place):
                m.d.sync += taken[place].eq(result[self.design.word.fraction])
        for number in self.design.traced:
            m.d.comb += Signal(name=f"trace{number}").eq(self.live & (row["traced"] == 1 + number))
        return argument

    def last_bank(self) -> list[Value]:
        """It takes the input words, and later the function unit's results."""
        m, ports, port, design = self.m, self.ports, self.input_port, self.design
        m.d.comb += [port.valid.eq(ports.in_valid), port.data.eq(ports.in_data), ports.in_ready.eq(port.ready)]
        m.d.comb += self.sequencer.start.eq(port.start)
        loads, place = port.write, Line(m, port.index, 0, "index")[INPUT_LATENCY]
        loaded = port.word.shift_left(design.input_shift)
        if design.warm:
            # Its cell is written while the first word is still on its way.
            solved, opens = Signal(name="solved"), Signal(name="opens")
            with m.If(ports.out_valid & ports.out_ready & ports.out_last):
                m.d.sync += solved.eq(ports.out_status == Status.SOLVED)
            m.d.sync += opens.eq(port.valid & port.ready & (port.index == 0))
            warm = register(m, ports.in_warm & solved, "warm").shift_left(design.word.fraction)
            loads, place, loaded = loads | opens, Mux(opens, len(design.inputs), place), Mux(opens, warm, loaded)
        word = register(m, Mux(loads, loaded, self.functions.value), "last_word", signed(design.word.bits))
        loading = register(m, loads, "loading")
        target = Mux(loading, register(m, place, "load_place"), self.row["target"])
        return bank(
            m, design.layout.contents[-1], self.row, word=word, write=loading | self.row["write"], target=target
        )

    def crossbar(self, last_words: list[Value]) -> None:
        m, banks = self.m, [*(lane.words for lane in self.lanes), last_words]
        for index, lane in enumerate(self.lanes):
            m.submodules[f"{LANE}{index}"] = lane
            m.d.comb += lane.counter.eq(self.sequencer.counter)
            for place, side in enumerate(SIDES):
                m.d.comb += [port.eq(words[place]) for port, words in zip(getattr(lane, side), banks, strict=True)]

    def clamped(self, argument: Value) -> Value:
        """An output word, OUTPUT_WRITE cycles after the lane's result."""
        m, design, gather = self.m, self.design, self.row["gather"]
        held = Signal(argument.shape(), name="held", reset_less=True)
        takes = {Gather.TAKE: Const(1)}
        if design.has_moving_limits:
            takes |= {Gather.AT_LEAST: argument > held, Gather.AT_MOST: argument < held}
        with m.If(any_of((gather == way) & wins for way, wins in takes.items())):
            m.d.sync += held.eq(argument)
        columns = dict(zip(("lower", "upper"), design.output_bounds, strict=True))
        found = read_only(m, "output_bounds", columns, self.row["output"], style="logic")
        m.submodules.bounds = clamp = BoxClamp(bits=design.word.bits)
        m.d.comb += [clamp.value.eq(held), clamp.lower.eq(found["lower"]), clamp.upper.eq(found["upper"])]
        return clamp.point[: design.port_bits].as_signed()

    def saturated(self, answer: Value, emit: Value) -> Value:
        """In the set-up, or since the last routine before the output began."""
        m, row, largest = self.m, self.row, Format(self.design.port_bits, 0).largest
        at_end = emit & ((answer == largest) | (answer == -largest))
        cut = register(m, any_of([*(lane.cut for lane in self.lanes), self.functions.outside, at_end]), "cut")
        lasting, lately, in_setup = (
            register(m, row["lasting"], "lasting"),
            Signal(name="lately"),
            Signal(name="in_setup"),
        )
        m.d.sync += lately.eq((lately | cut) & ~row["forget"])
        m.d.sync += in_setup.eq((in_setup | (cut & lasting)) & ~(row["forget"] & lasting))
        return lately | in_setup

    def answer(self, answer: Value) -> None:
        m, ports, design, sequencer = self.m, self.ports, self.design, self.sequencer
        m.submodules.output_port = port = OutputPort(size=len(design.outputs), writers=1, bits=design.port_bits)
        emit = self.live & self.row["emit"]
        m.d.comb += [
            sequencer.saturated.eq(self.saturated(answer, emit)),
            sequencer.out_of_range.eq(self.input_port.out_of_range),
            port.words[0].eq(answer),
            port.write.eq(emit),
            port.release.eq(sequencer.releases),
            port.ready.eq(ports.out_ready),
            self.input_port.reopen.eq(port.done),
            ports.out_valid.eq(port.valid),
            ports.out_data.eq(port.data),
            ports.out_last.eq(port.last),
            ports.out_status.eq(sequencer.status),
            ports.out_iterations.eq(sequencer.iterations),
        ]
