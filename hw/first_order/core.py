"""The solver core: the blocks, wired together. `docs/core.md` describes it."""

from amaranth import Cat, Module, Mux, Signal, Value
from amaranth.lib import wiring

from almforge.golden.first_order.design import FirstOrderDesign
from almforge.golden.first_order.program import INPUT
from almforge.golden.interface import Status
from almforge.golden.pipeline import READ_LATENCY, RELEASE_LATENCY
from almforge.hw.first_order.mac import MacRow
from almforge.hw.first_order.program import Program
from almforge.hw.first_order.sequencer import Sequencer, TerminationCheck
from almforge.hw.first_order.store import CoefficientStore, SegmentStore, lane_operands
from almforge.hw.first_order.unit import ElementUnit, term_bits
from almforge.hw.lib.registers import Line, any_of, constants, named, register
from almforge.hw.lib.streams import InputPort, OutputPort
from almforge.hw.ports import core_ports


class SolverCore(wiring.Component):
    """Takes a packet of input words, and gives the output words, status and iterations of the golden model.

    Without stalls that takes `schedule.timing(design).cycles(iterations)`. `in_ready` is low from the last input
    word to the last output word. `in_warm` is sampled with the first word. Reset abandons a solve; the next is cold.
    """

    def __init__(self, design: FirstOrderDesign) -> None:
        self.design = design
        widths = {one.valid: 1 for one in design.channels} | {one.wire: one.width * one.bits for one in design.channels}
        self.trace = {name: Signal(width, name=name) for name, width in widths.items()}
        super().__init__(core_ports(design))

    def elaborate(self, platform: object) -> Module:
        return _Builder(self).build()


class _Builder:
    def __init__(self, ports: SolverCore) -> None:
        self.m = m = Module()
        self.ports, self.design = ports, ports.design
        self.program = program = Program(self.design)
        self.depths = depths = program.depths
        m.submodules.input_port = self.input_port = InputPort(
            words=self.design.inputs, bits=self.design.input_bits, latency=depths.input_port
        )
        m.submodules.sequencer = self.sequencer = Sequencer(program)
        m.submodules.termination = self.termination = TerminationCheck(self.design)
        self.address = Line(m, self.sequencer.address, -depths.fetch, "address")
        self.instruction = Line(m, self.sequencer.instruction.as_value(), depths.control, "instruction")
        # By block: one for each unit that has an element of it.
        self.units: dict[str, list[ElementUnit]] = {}

    def build(self) -> Module:
        self.element_units()
        self.array(lane_operands(self.m, self.program, self.stores(), self.instruction))
        self.control()
        self.answer()
        return self.m

    def field(self, name: str, cycle: int) -> Value:
        return self.program.layout(self.instruction[cycle])[name]

    def strobe(self, name: str, cycle: int) -> Value:
        line = Line(self.m, self.sequencer.instruction[name], self.depths.control, name, clear=self.termination.finish)
        return line[cycle]

    def element_units(self) -> None:
        m = self.m
        for index, block in enumerate(self.design.blocks):
            units = [ElementUnit(self.program, block, unit) for unit in range(min(self.design.array.units, block.size))]
            self.units[block.name] = units
            for unit in units:
                m.submodules[f"{block.kind}{index}_{unit.unit}"] = unit
                m.d.comb += [
                    unit.instruction.eq(self.sequencer.instruction),
                    unit.kill.eq(self.termination.finish),
                    unit.outer_step.eq(self.termination.outer_step),
                    unit.ending.eq(self.termination.ending),
                ]
            for name in ("valid", "operand", "multiplier"):
                if (wire := self.ports.trace.get(f"trace{index}_{name}")) is not None:
                    m.d.comb += wire.eq(Cat(getattr(unit, name) for unit in units))

    def stores(self) -> dict[str, SegmentStore]:
        m, program = self.m, self.program
        stores = {}
        for index, segment in enumerate(program.segments):
            if segment == INPUT:
                write, words = self.input_port.early, [self.input_port.word]
            else:
                write, words = self.units[segment][0].early, [unit.operand for unit in self.units[segment]]
            m.submodules[f"store{index}"] = stores[segment] = store = SegmentStore(
                size=program.segment_size(segment),
                lanes=self.design.array.lanes,
                writers=len(words),
                bits=self.design.formats.operand.bits,
                banked=segment in program.banked,
            )
            cycle = -1 - store.latency
            m.d.comb += [port.eq(word) for port, word in zip(store.data, words, strict=True)]
            m.d.comb += [store.write.eq(write), store.chunk.eq(self.field("chunk", cycle))]
            if segment == INPUT:
                m.d.comb += [store.settle.eq(1), store.previous.eq(self.field("previous", cycle))]
            else:
                m.d.comb += [
                    store.settle.eq(self.termination.finish),
                    store.swap.eq(self.strobe("swap", cycle) >> index),
                ]
        return stores

    def array(self, operands: list[list[Value]]) -> None:
        m, design, due = self.m, self.design, self.depths.addends
        m.submodules.coefficients = store = CoefficientStore(self.program)
        m.d.comb += [
            store.address.eq(self.address[-store.latency]),
            store.write.eq(self.input_port.write),
            store.index.eq(Line(m, self.input_port.index, 0, "index")[self.input_port.latency - READ_LATENCY]),
            store.data.eq(self.input_port.word),
        ]
        columns = {str(unit): column for unit, column in enumerate(self.program.biases().T)}
        biases = constants(m, "biases", columns, self.address[due - READ_LATENCY])
        for index, coefficients in enumerate(store.coefficients):
            m.submodules[f"row{index}"] = row = MacRow(
                formats=design.formats,
                lanes=design.array.lanes,
                dsp_bits=design.array.dsp_bits,
                shifts=self.program.shifts,
                term_bits=term_bits(design),
                in_logic=design.array.in_logic,
            )
            units = [units[index] for units in self.units.values() if index < len(units)]
            m.d.comb += [port.eq(word) for port, word in zip(row.coefficients, coefficients, strict=True)]
            m.d.comb += [port.eq(word) for port, word in zip(row.operands, operands[index], strict=True)]
            m.d.comb += [unit.value.eq(row.value) for unit in units]
            m.d.comb += [
                row.first.eq(self.field("first", due)),
                row.scale.eq(self.field("scale", due)),
                row.bias.eq(biases[str(index)]),
                row.offset.eq(any_of(unit.offset for unit in units)),
                row.multiplier_term.eq(any_of(unit.multiplier_term for unit in units)),
            ]

    def control(self) -> None:
        m, ports, input_port, termination = self.m, self.ports, self.input_port, self.termination
        looping = [unit for name, units in self.units.items() if name != self.design.output.block for unit in units]
        m.d.comb += [
            input_port.valid.eq(ports.in_valid),
            input_port.data.eq(ports.in_data),
            ports.in_ready.eq(input_port.ready),
            self.sequencer.start.eq(input_port.start),
            self.sequencer.finish.eq(termination.finish),
            termination.start.eq(input_port.start),
            termination.decide.eq(self.strobe("decide", self.program.schedule.verdict)),
            termination.failed.eq(any_of(unit.failed for unit in looping)),
            termination.inner_failed.eq(any_of(unit.inner_failed for unit in looping)),
            termination.saturated.eq(any_of(unit.saturated for unit in looping)),
        ]

    def answer(self) -> None:
        m, ports, termination = self.m, self.ports, self.termination
        units = self.units[self.design.output.block]
        size, ignored = len(self.design.outputs), self.design.screened
        output_port = OutputPort(size=size, writers=len(units), bits=len(ports.out_data), ignored=ignored)
        m.submodules.output_port = output_port
        m.d.comb += [port.eq(unit.operand) for port, unit in zip(output_port.words, units, strict=True)]
        m.d.comb += [
            output_port.write.eq(units[0].valid),
            output_port.release.eq(self.strobe("release", self.depths.value + units[0].latency + RELEASE_LATENCY - 1)),
            output_port.ready.eq(ports.out_ready),
            self.input_port.reopen.eq(output_port.done),
            ports.out_valid.eq(output_port.valid),
            ports.out_data.eq(output_port.data),
            ports.out_last.eq(output_port.last),
            ports.out_iterations.eq(termination.iterations),
        ]

        refused = Signal()
        m.d.sync += refused.eq((refused | any_of(unit.saturated for unit in units)) & ~termination.finish)
        ending = Mux(termination.converged, Status.SOLVED, Status.MAX_ITER)
        ending = Mux(termination.ended_saturated | refused, Status.MULTIPLIER_LIMIT, ending)
        status = named(m, Mux(self.input_port.out_of_range, Status.OUT_OF_RANGE, ending), "status")
        m.d.comb += ports.out_status.eq(register(m, status, "held_status"))
        if self.design.warm_start:
            solved = Signal()
            with m.If(output_port.done):
                m.d.sync += solved.eq(ports.out_status == Status.SOLVED)
            m.d.comb += [self.input_port.warm.eq(ports.in_warm), self.sequencer.warm.eq(self.input_port.wish & solved)]
