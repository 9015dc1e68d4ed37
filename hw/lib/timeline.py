"""What the monitors of every family's core share: the checks' texts, and the rules of the two streams."""

from abc import ABC, abstractmethod

from amaranth import Cat, Mux, Signal, Value

from almforge.golden.interface import Design
from almforge.hw.lib.properties import Monitor, implies
from almforge.hw.lib.registers import address_bits

BOX, MULTIPLIER_BOX = "circuit_box", "circuit_multiplier_box"
HANDSHAKES, TERMINATION = "circuit_handshakes", "circuit_termination"
CLAIMS = {
    BOX: "In the emitted core, a clamped variable or output passes its box by at most this",
    MULTIPLIER_BOX: "In the emitted core, a new multiplier passes its box by at most this",
    HANDSHAKES: "The emitted core breaks this many rules of its two streams, whatever the stalls and resets",
    TERMINATION: "The emitted core answers on schedule, and so within this many cycles if no stream stalls",
}
# The registers between a memory's address and the end of a pipeline that the depths do not count.
SPARE_CYCLES = 5


class Timeline(ABC):
    """A solve as the ports show it: it receives, iterates until `finish`, and answers.

    With no stall, its last word is offered `to_last` cycles after `finish`. The output port has so many `writers`.
    """

    def __init__(self, monitor: Monitor, design: Design, *, finish: Value, to_last: int, writers: int) -> None:
        self.monitor, self.finish, self._writers = monitor, finish, writers
        self.inputs, self.outputs = len(design.inputs), len(design.outputs)
        self.port = {
            name: monitor.probe(name) for name in ("rst", "in_valid", "in_ready", "out_valid", "out_ready", "out_last")
        }
        self._output_bits, self._iteration_bits = design.output_bits, design.iteration_bits
        self.to_last, self.to_first = to_last, to_last - (self.outputs - 1)
        self.iterating, self.answering = Signal(), Signal()
        self.received, self.sent = Signal(address_bits(self.inputs)), Signal(address_bits(self.outputs))
        # Cycles since `finish`.
        self.since = Signal(range(to_last + 1))

    @abstractmethod
    def begin(self) -> None:
        """Adds the family's own statements for the cycle of an input word."""

    @abstractmethod
    def iterate(self) -> Value:
        """Adds those for a cycle of the loop, and returns whether the loop ends in it."""

    def follow(self) -> None:
        """Drives the timeline, and ties the counters of the two ports to it."""
        m, port = self.monitor.m, self.port
        with m.If(port["rst"]):
            m.d.sync += [state.eq(0) for state in (self.iterating, self.answering, self.received, self.sent)]
        with m.Elif(self.iterating):
            ends = self.iterate()
            m.d.sync += [self.iterating.eq(~ends), self.answering.eq(ends), self.since.eq(1)]
        with m.Elif(self.answering):
            m.d.sync += self.since.eq(self.since + (self.since < self.to_last))
            with m.If((self.since >= self.to_first) & port["out_ready"]):
                last = self.sent == self.outputs - 1
                m.d.sync += [self.sent.eq(Mux(last, 0, self.sent + 1)), self.answering.eq(~last)]
        with m.Elif(port["in_valid"]):
            last = self.received == self.inputs - 1
            m.d.sync += [self.received.eq(Mux(last, 0, self.received + 1)), self.iterating.eq(last)]
            self.begin()
        self._tie_ports()

    def require_streams(self, handshakes: str | None = HANDSHAKES, termination: str | None = TERMINATION) -> None:
        """The rules of each of the two checks. With None, they are lemmas."""
        monitor, port = self.monitor, self.port
        data, status = monitor.probe("out_data", self._output_bits), monitor.probe("out_status", 2)
        ending = Cat(status, monitor.probe("out_iterations", self._iteration_bits))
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
            monitor.require(handshakes, text, holds, port)
        on_schedule = implies(self.answering, port["out_valid"] == (self.since >= self.to_first))
        monitor.require(termination, "the answer comes on schedule", on_schedule, port)
        monitor.cover("the end of the loop", self.finish)
        monitor.cover("a stalled answer", port["out_valid"] & ~port["out_ready"])
        monitor.cover("the end of a solve", port["out_valid"] & port["out_ready"] & port["out_last"])

    def lemmas(self, *facts: Value) -> None:
        for holds in facts:
            self.monitor.require(None, "a lemma", holds)

    def _tie_ports(self) -> None:
        monitor, writers = self.monitor, self._writers
        group = monitor.probe("output_port.group", address_bits(-(-self.outputs // writers)))
        unit = monitor.probe("output_port.unit", range(writers))
        upcoming = Mux(self.port["out_valid"] & (self.sent != self.outputs - 1), self.sent + 1, 0)
        self.lemmas(
            ~(self.iterating & self.answering),
            (self.received < self.inputs) & implies(self.iterating | self.answering, self.received == 0),
            monitor.probe("input_port.index", range(self.inputs)) == self.received,
            monitor.probe("input_port.expects_last") == (self.received == self.inputs - 1),
            implies(self.answering, self.since >= 1, self.since <= self.to_last),
            (self.sent < self.outputs)
            & implies(self.sent != 0, self.answering, self.sent + self.to_first <= self.since),
            (unit < writers) & (group * writers + unit == upcoming),
        )


class DeadlineTimeline(Timeline):
    """For a core whose loop may end in any cycle before its deadline."""

    def __init__(self, monitor: Monitor, design: Design, *, finish: Value, to_last: int, deadline: int) -> None:
        super().__init__(monitor, design, finish=finish, to_last=to_last, writers=1)
        # Cycles since the last input word, up to `finish`.
        self.elapsed = Signal(range(deadline + 1))
        self.follow()

    def begin(self) -> None:
        self.monitor.m.d.sync += self.elapsed.eq(1)

    def iterate(self) -> Value:
        self.monitor.m.d.sync += self.elapsed.eq(self.elapsed + ~self.finish)
        return self.finish

    def require_limit(self, cycles: int) -> Value:
        """Counts a solve's cycles at the ports, but for those in which a stream stalls. Gives whether one takes all."""
        monitor, port, spent = self.monitor, self.port, Signal(range(cycles + 2))
        stalls = (port["in_ready"] & ~port["in_valid"]) | (port["out_valid"] & ~port["out_ready"])
        done = port["out_valid"] & port["out_ready"] & port["out_last"]
        monitor.m.d.sync += spent.eq(Mux(port["rst"] | done, 0, spent + ~stalls))
        monitor.require(TERMINATION, "a solve ends within the limit", spent < cycles, port | {"cycles": spent})
        answered = Mux(self.since < self.to_first, self.since, self.to_first + self.sent)
        solving = self.inputs - 1 + self.elapsed + Mux(self.answering, answered, 0)
        self.lemmas(spent == Mux(self.iterating | self.answering, solving, self.received))
        return done & (spent == cycles - 1)
