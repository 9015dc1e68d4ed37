"""Properties of the emitted core. Monitors watch its ports and a few wires inside, by their names in the Verilog."""

import numpy as np
from amaranth import Cat, Const, Mux, Signal, Value, signed

from almforge.golden.first_order import pipeline
from almforge.golden.first_order.design import FirstOrderDesign
from almforge.golden.first_order.program import Block, Kind
from almforge.golden.first_order.schedule import timing
from almforge.golden.formats import Words, clamp
from almforge.hw.first_order.program import Program
from almforge.hw.lib.properties import Monitor, implies
from almforge.hw.lib.registers import address_bits, named, shape_of

BOX, MULTIPLIER_BOX = "circuit_box", "circuit_multiplier_box"
HANDSHAKES, TERMINATION = "circuit_handshakes", "circuit_termination"
CLAIMS = {
    BOX: "In the emitted core, a clamped variable or output passes its box by at most this",
    MULTIPLIER_BOX: "In the emitted core, a new multiplier passes its box by at most this",
    HANDSHAKES: "The emitted core breaks this many rules of its two streams, whatever the stalls and resets",
    TERMINATION: "The emitted core answers on schedule, and so within this many cycles if no stream stalls",
}
# The registers between a memory's address and the end of a pipeline that the depths do not count.
_SPARE_CYCLES = 5
_ARRAY = (r"row\d+", r"store\d+", "coefficients")


def core_bounds(design: FirstOrderDesign) -> dict[str, int]:
    """By check, for those that apply."""
    has_rows = any(block.multiplier_min is not None for block in design.blocks)
    return {BOX: 0, **({MULTIPLIER_BOX: 0} if has_rows else {}), HANDSHAKES: 0, TERMINATION: design.worst_case_cycles}


def _units(design: FirstOrderDesign) -> list[tuple[str, Block, int]]:
    """Each element unit's instance name, block and number."""
    return [
        (f"{block.kind}{index}_{unit}", block, unit)
        for index, block in enumerate(design.blocks)
        for unit in range(min(design.array.units, block.size))
    ]


def box_monitor(design: FirstOrderDesign) -> Monitor:
    """The element units alone: it holds for any sums and any program, so for the core's own."""
    program = Program(design)
    ahead = program.depths.value - program.depths.control
    depth = ahead + max(pipeline.element_latency(design, block) for block in design.blocks) + _SPARE_CYCLES
    # Limits that come at run time must be written before they can be met.
    monitor = Monitor(
        depth, depth + _SPARE_CYCLES, cut=[*_ARRAY, "sequencer", r"termination\w*", "input_port", "output_port"]
    )
    units = [one for one in _units(design) if one[1].kind is not Kind.SMOOTH]
    instruction = program.layout(monitor.probe(f"{units[0][0]}.instruction", program.layout.size))
    for instance, block, unit in units:
        group = monitor.before(instruction.group, ahead + pipeline.element_latency(design, block))
        _watch_box(monitor, design, instance, block, unit, group)
    return monitor


def _watch_box(
    monitor: Monitor, design: FirstOrderDesign, instance: str, block: Block, unit: int, group: Value
) -> None:
    """Everything is taken in the cycle of the unit's `valid`. Clamp and estimate take one cycle."""
    latency, formats = pipeline.element_latency(design, block), design.formats
    value_word, units = signed(formats.value.bits), design.array.units

    def mine(column: Words) -> Value:
        entry = Signal(shape_of(column))
        for index, word in enumerate(column[unit::units].tolist()):
            with monitor.m.If(group == index):
                monitor.m.d.comb += entry.eq(word)
        return entry

    if block.multiplier_min is not None and block.multiplier_max is not None:
        check, result = (
            MULTIPLIER_BOX,
            monitor.probe(f"{instance}.multiplier_estimate.multiplier", signed(formats.multiplier.bits)),
        )
        lower, upper = mine(block.multiplier_min), mine(block.multiplier_max)
    else:
        check, result = BOX, monitor.probe(f"{instance}.clamp.point", value_word)
        if block.lower is not None and block.upper is not None:
            lower, upper = mine(np.minimum(block.lower, block.upper)), mine(block.upper)
        else:
            ends = (monitor.probe(f"{instance}.clamp.{end}", value_word) for end in ("lower", "upper"))
            lower, upper = (monitor.before(end, latency) for end in ends)
    result = monitor.before(result, latency - 1)
    valid = named(monitor.m, monitor.probe(f"{instance}.valid") & (group * units + unit < block.size), "valid")

    def replay(values: dict[str, int]) -> str | None:
        inside = int(clamp(np.array(values["result"]), values["lower"], values["upper"]))
        where = f"{block.name}[{values['element']}] is {values['result']}"
        return None if inside == values["result"] else f"{where}, which the golden model would move to {inside}"

    shown = {"element": group * units + unit, "result": result, "lower": lower, "upper": upper}
    monitor.require(check, "it is in its box", implies(valid, lower <= result, result <= upper), shown, replay)
    monitor.cover(f"a result of {instance}", valid)


def control_monitor(design: FirstOrderDesign) -> Monitor:
    """The control alone: it holds whatever the exit test says in each iteration."""
    program, clock = Program(design), timing(design)
    depths = program.depths
    answer = depths.value + pipeline.element_latency(design, design.block(design.output.block))
    looping = [instance for instance, block, _ in _units(design) if block.kind is not Kind.OUTPUT]
    monitor = Monitor(
        depth=depths.fetch + max(program.schedule.verdict, answer) + _SPARE_CYCLES,
        reach=int(clock.cycles(1)) + _SPARE_CYCLES,
        cut=[*_ARRAY, *looping],
        steered=True,
    )
    _Timeline(monitor, program).watch()
    return monitor


class _Timeline:
    """A solve as `schedule.timing` tells it, driven by the handshakes and by the verdicts alone."""

    def __init__(self, monitor: Monitor, program: Program) -> None:
        self.monitor, self.program, self.design = monitor, program, program.design
        self.clock = clock = timing(self.design)
        self.inputs, self.outputs = len(self.design.inputs), len(self.design.outputs)
        self.port = {
            name: monitor.probe(name) for name in ("rst", "in_valid", "in_ready", "out_valid", "out_ready", "out_last")
        }
        self.finish = monitor.probe("sequencer.finish")
        # From the verdict that ends the loop to the last output word, and to the first.
        self.to_last = program.depths.fetch + clock.output
        self.to_first = self.to_last - (self.outputs - 1)
        self.to_verdict = clock.iteration + clock.exit_test - 1

        self.iterating, self.answering, self.warm = Signal(), Signal(), Signal()
        self.received, self.sent = Signal(address_bits(self.inputs)), Signal(address_bits(self.outputs))
        self.judged = Signal(self.design.iteration_bits)
        # Cycles until the next verdict, and cycles since the last one.
        self.wait = Signal(range(max(clock.cold_setup, clock.warm_setup) + self.to_verdict + clock.iteration + 1))
        self.since = Signal(range(self.to_last + 1))

    def watch(self) -> None:
        self._advance()
        self._handshakes()
        self._termination()
        self._lemmas()
        self.monitor.cover("a verdict that ends the loop", self.finish)
        self.monitor.cover("a stalled answer", self.port["out_valid"] & ~self.port["out_ready"])
        self.monitor.cover(
            "the end of a solve", self.port["out_valid"] & self.port["out_ready"] & self.port["out_last"]
        )

    def _first_wait(self, warm: Value) -> Value:
        return Mux(warm, self.clock.warm_setup, self.clock.cold_setup) + self.to_verdict

    def _advance(self) -> None:
        m, port = self.monitor.m, self.port
        warm = self.monitor.probe("sequencer.warm") if self.design.warm_start else Const(0)
        with m.If(port["rst"]):
            m.d.sync += [state.eq(0) for state in (self.iterating, self.answering, self.received, self.sent)]
        with m.Elif(self.iterating):
            m.d.sync += self.wait.eq(self.wait - 1)
            with m.If(self.wait == 0):
                m.d.sync += [self.wait.eq(self.clock.iteration - 1), self.judged.eq(self.judged + 1), self.since.eq(1)]
                m.d.sync += [self.iterating.eq(~self.finish), self.answering.eq(self.finish)]
        with m.Elif(self.answering):
            m.d.sync += self.since.eq(self.since + (self.since < self.to_last))
            with m.If((self.since >= self.to_first) & port["out_ready"]):
                last = self.sent == self.outputs - 1
                m.d.sync += [self.sent.eq(Mux(last, 0, self.sent + 1)), self.answering.eq(~last)]
        with m.Elif(port["in_valid"]):
            last = self.received == self.inputs - 1
            m.d.sync += [self.received.eq(Mux(last, 0, self.received + 1)), self.iterating.eq(last)]
            m.d.sync += [self.warm.eq(warm), self.wait.eq(self._first_wait(warm)), self.judged.eq(0)]

    def _handshakes(self) -> None:
        monitor, port, design = self.monitor, self.port, self.design
        data, status = monitor.probe("out_data", design.formats.operand.bits), monitor.probe("out_status", 2)
        ending = Cat(status, monitor.probe("out_iterations", design.iteration_bits))
        offered = port["out_valid"] & ~port["rst"]
        stalled, goes_on = (
            monitor.before(offered & ~ends) for ends in (port["out_ready"], port["out_ready"] & port["out_last"])
        )
        rules = {
            "in_ready is high exactly between solves": port["in_ready"] == ~(self.iterating | self.answering),
            "out_valid is low except in an answer": implies(port["out_valid"], self.answering),
            "a stalled word stays": implies(stalled, port["out_valid"], data == monitor.before(data)),
            "out_last marks the last word": implies(
                port["out_valid"], port["out_last"] == (self.sent == self.outputs - 1)
            ),
            "status and iterations stay through an answer": implies(goes_on, ending == monitor.before(ending)),
        }
        for text, holds in rules.items():
            monitor.require(HANDSHAKES, text, holds, port)

    def _termination(self) -> None:
        iterations, limit = self.monitor.probes["out_iterations"], self.design.iteration_limit
        due = self.iterating & (self.wait == 0)
        rules = {
            "the loop ends only when a verdict is due": implies(self.finish, due),
            "the loop ends at the iteration limit": implies(due & (self.judged == limit - 1), self.finish),
            "the answer comes on schedule": implies(
                self.answering, self.port["out_valid"] == (self.since >= self.to_first)
            ),
            "out_iterations is the count": implies(self.answering, iterations == self.judged, self.judged <= limit),
        }
        for text, holds in rules.items():
            self.monitor.require(TERMINATION, text, holds, self.port | {"iterations": self.judged})

    def _lemmas(self) -> None:
        """These tie every counter of the core to the timeline. Its pipelines follow from them within the depth."""
        monitor, design, first = self.monitor, self.design, self.judged == 0
        writers = min(design.array.units, self.outputs + design.screened)
        group = monitor.probe("output_port.group", address_bits(-(-self.outputs // writers)))
        unit = monitor.probe("output_port.unit", range(writers))
        upcoming = Mux(self.port["out_valid"] & (self.sent != self.outputs - 1), self.sent + 1, 0)
        counting = self.iterating & ~(first & (self.wait == self._first_wait(self.warm)))
        lemmas = [
            ~(self.iterating & self.answering) & implies(self.warm, Const(design.warm_start is not None)),
            (self.received < self.inputs) & implies(self.iterating | self.answering, self.received == 0),
            monitor.probe("input_port.index", range(self.inputs)) == self.received,
            monitor.probe("input_port.expects_last") == (self.received == self.inputs - 1),
            implies(self.iterating, self.judged < design.iteration_limit),
            implies(self.iterating, self.wait <= Mux(first, self._first_wait(self.warm), self.clock.iteration - 1)),
            implies(counting, monitor.probes["out_iterations"] == self.judged + (self.wait == 0)),
            implies(self.answering, self.since >= 1, self.since <= self.to_last),
            (self.sent < self.outputs)
            & implies(self.sent != 0, self.answering, self.sent + self.to_first <= self.since),
            (unit < writers) & (group * writers + unit == upcoming),
            monitor.probe("sequencer.address", range(len(self.program.instructions))) == self._address(),
        ]
        for holds in lemmas:
            monitor.require(None, "a lemma", holds)

    def _address(self) -> Value:
        program, period = self.program, self.clock.iteration
        # Cycles since the loop began, but for whole iterations.
        place = named(self.monitor.m, self.to_verdict - self.wait, "place")
        prologue = Mux(self.warm, (program.warm or program.cold).stop, program.cold.stop) + place
        loop = program.loop.start + (place + period).as_unsigned() % period
        output = Mux(self.answering & (self.since <= len(program.output)), program.output.start + self.since - 1, 0)
        return Mux(self.iterating, Mux((self.judged == 0) & (place < 0), prologue, loop), output)
