"""The active-set core: the blocks, wired together."""

from amaranth import Cat, Const, Module, Mux, Signal, Value
from amaranth.lib import wiring

from almforge.golden.active_set.design import ActiveSetDesign
from almforge.golden.active_set.memory import Columns, contents
from almforge.golden.active_set.schedule import GATHERED, KEY_LATENCY, MASKED, WORD
from almforge.golden.interface import Status
from almforge.golden.pipeline import FAN_IN
from almforge.hw.active_set.argmax import Argmax
from almforge.hw.active_set.decoder import Decoder
from almforge.hw.active_set.gap import GapTest
from almforge.hw.active_set.lane import Lane, lane_fields, offer_layout
from almforge.hw.active_set.pivot import PivotUnit
from almforge.hw.active_set.sequencer import Sequencer
from almforge.hw.active_set.slots import Slots, gated
from almforge.hw.active_set.supervisor import Supervisor
from almforge.hw.lib.arithmetic import BoxClamp
from almforge.hw.lib.names import LANE
from almforge.hw.lib.registers import Line, Ram, any_of, read_only, register, replica
from almforge.hw.lib.streams import InputPort, OutputPort
from almforge.hw.ports import core_ports


class ActiveSetCore(wiring.Component):
    """Takes a packet of input words, and gives the words, status, iterations and cycles of the design's `solve`.

    `in_ready` is low from the last input word to the last output word. `in_warm` is sampled with the first word. Reset
    abandons a solve; the next is cold.
    """

    def __init__(self, design: ActiveSetDesign) -> None:
        self.design = design
        super().__init__(core_ports(design))

    def elaborate(self, platform: object) -> Module:
        return _Builder(self).build()


class _Builder:
    def __init__(self, ports: ActiveSetCore) -> None:
        self.m = m = Module()
        self.ports, self.design, self.schedule = ports, ports.design, ports.design.schedule
        design = self.design
        m.submodules.input_port = self.input_port = InputPort(
            words=design.inputs, bits=design.port_bits, latency=self.schedule.input_latency
        )
        m.submodules.supervisor = self.supervisor = Supervisor(design)
        m.submodules.sequencer = self.sequencer = Sequencer(design)
        m.submodules.decoder = self.decoder = Decoder(design)
        m.submodules.pivot = self.pivot = PivotUnit(design)
        self.lanes = [Lane(design, index, words) for index, words in enumerate(contents(design))]
        self.slots = Slots(m, self.decoder.slot)
        self.neighbours = [self.lanes[first : first + FAN_IN] for first in range(0, design.lanes, FAN_IN)]

    def build(self) -> Module:
        self.take_inputs()
        self.broadcast()
        word = self.gather()
        self.decide()
        self.answer(self.clamped(word))
        self.trace()
        return self.m

    def take_inputs(self) -> None:
        m, ports, port, decoder = self.m, self.ports, self.input_port, self.decoder
        arrived = Signal(name="arrived")
        m.d.sync += arrived.eq(port.write)
        m.d.comb += [
            port.valid.eq(ports.in_valid),
            port.data.eq(ports.in_data),
            ports.in_ready.eq(port.ready),
            self.supervisor.start.eq(port.start),
            self.sequencer.arrived.eq(arrived),
            decoder.input_write.eq(port.write),
            decoder.input_word.eq(port.word),
            decoder.input_index.eq(Line(m, port.index, 0, "index")[port.latency]),
        ]

    def broadcast(self) -> None:
        """Every few lanes have their own copy of each register that steers them."""
        m, slots, result = self.m, self.slots, self.schedule.result
        m.d.comb += self.decoder.at.eq(self.sequencer.at)
        target = register(m, slots("target", result - 2) + slots("offset", result - 2), "target")
        # The root is known only just before it is used, and its format stands for as long as its sweep runs.
        is_fine = register(m, slots("fine", WORD - 2) & self.pivot.fine, "is_fine")
        fine = Line(m, is_fine, WORD - 1, "fine")
        for number, lanes in enumerate(self.neighbours):
            copies = {
                f"{name}{cycle}": replica(m, fine[cycle - 1] if name == "fine" else slots(name, cycle - 1), name)
                for name, cycle in lane_fields(self.schedule)
            }
            copies |= {"target": replica(m, target, "target"), "scalar": replica(m, self.decoder.scalar, "scalar")}
            for index, lane in enumerate(lanes, start=number * FAN_IN):
                m.submodules[f"{LANE}{index}"] = lane
                m.d.comb += [getattr(lane, name).eq(copy) for name, copy in copies.items()]

    def gather(self) -> Value:
        """The selected row's word, in cycle GATHERED."""
        m, pivot, decoder, slots = self.m, self.pivot, self.decoder, self.slots

        def tapped(name: str) -> Value:
            near = [register(m, any_of(getattr(lane, name) for lane in lanes), name) for lanes in self.neighbours]
            return register(m, any_of(near), f"gathered_{name}")

        word = tapped("tap")
        m.d.comb += [pivot.word.eq(word), pivot.state.eq(tapped("tapped_state")), pivot.row.eq(decoder.row)]
        m.d.comb += [getattr(pivot, f"is_{name}").eq(slots(name, GATHERED)) for name in ("pivot", "free", "multiplier")]
        m.d.comb += [getattr(decoder, f"is_{name}").eq(slots(name, GATHERED)) for name in ("history", "multiplier")]
        m.d.comb += [
            pivot.up.eq(slots("up", GATHERED - 1)),
            decoder.word.eq(word),
            self.sequencer.pivots.eq(pivot.pivots),
            self.sequencer.ends_hard.eq(pivot.ends_hard),
        ]
        for name in ("multiplier", "root", "length", "held", "room", "pivots", "next_state"):
            m.d.comb += getattr(decoder, name).eq(getattr(pivot, name))
        return word

    def decide(self) -> None:
        m, slots, sequencer, schedule = self.m, self.slots, self.sequencer, self.schedule
        joined = schedule.result + KEY_LATENCY + schedule.argmax_stages
        place = Cat(slots("group", joined), slots("offset", joined))
        m.submodules.argmax = argmax = Argmax(
            offer=offer_layout(self.design), lanes=len(self.lanes), stages=schedule.argmax_stages, place_bits=len(place)
        )
        m.d.comb += [port.eq(lane.offer) for port, lane in zip(argmax.offers, self.lanes, strict=True)]
        m.d.comb += [
            argmax.place.eq(place),
            argmax.clear.eq(slots("opens", joined - 1)),
            argmax.threshold.eq(gated(slots("ratio", joined - 1), self.pivot.threshold)),
            sequencer.best.eq(Cat(argmax.best, argmax.best_place)),
            sequencer.found.eq(argmax.found),
        ]
        decides, scoring, testing = (slots(name, joined) for name in ("decides", "score", "ratio"))
        m.d.sync += [
            sequencer.scored.eq(decides & scoring),
            sequencer.tested.eq(decides & testing),
            sequencer.chosen.eq(decides & ~scoring & ~testing),
        ]
        loaded = register(m, Cat(lane.loaded for lane in self.lanes), "loaded")
        write, group = slots("choose", MASKED), slots("group", MASKED)
        masks = Ram(m, "masks", schedule.groups, write=write, address=group, data=loaded)
        m.d.comb += sequencer.loaded.eq(masks.read(sequencer.scan_group, domain="comb"))

    def trace(self) -> None:
        """The wires that the design's `channels` name."""
        m, slots, cycle = self.m, self.slots, self.schedule.result
        results, columns = Cat(lane.result for lane in self.lanes), Columns.of(self.design)
        m.d.comb += Signal(len(results), name="trace_result").eq(results)
        # Only a strobe is cleared by a reset.
        writes = Line(m, slots("write", 1) & slots("working", 1), 1, "traced", clear=Const(0))[cycle]
        for name in ("diagonal", "free"):
            m.d.comb += Signal(name=f"trace_{name}").eq(writes & (slots("target", cycle) == getattr(columns, name)))

    def clamped(self, word: Value) -> Value:
        """An output word, two cycles after it was gathered."""
        m, design = self.m, self.design
        value = register(m, word, "last_word")
        if design.has_moving_limits:
            # An output follows its lower limit and its upper, which wins where the two are crossed.
            m.submodules.limits = limits = BoxClamp(bits=design.word.bits)
            lower = register(m, Mux(word < value, word, value), "lower")
            m.d.comb += [limits.value.eq(word), limits.lower.eq(lower), limits.upper.eq(value)]
            value = limits.point
        bounds = design.output_bounds.repeat(self.schedule.reads // self.schedule.outputs, axis=1)
        columns = {"lower": bounds[0], "upper": bounds[1]}
        found = read_only(m, "output_bounds", columns, self.supervisor.since, style="logic")
        m.submodules.bounds = clamp = BoxClamp(bits=design.word.bits)
        m.d.comb += [clamp.value.eq(value), clamp.lower.eq(found["lower"]), clamp.upper.eq(found["upper"])]
        return clamp.point[: design.port_bits]

    def answer(self, answer: Value) -> None:
        m, ports, design, supervisor, sequencer = self.m, self.ports, self.design, self.supervisor, self.sequencer
        # What a scan flags holds until the next step.
        flagged = Signal(name="flagged")
        at_end = supervisor.write & ((answer[1:-1] == ~answer[-1].replicate(len(answer) - 2)) & answer[0])
        forgets, flags = register(m, sequencer.at.update | supervisor.release, "forgets"), self.pivot.at_hard_end
        if design.sum_limit is not None:
            m.submodules.gap = gap = GapTest(bits=design.word.bits, limit=design.sum_limit)
            valid = register(m, self.pivot.is_multiplier, "has_multiplier")
            m.d.comb += [gap.multiplier.eq(self.pivot.multiplier), gap.valid.eq(valid), gap.clear.eq(forgets)]
            flags |= gap.too_large
        m.d.sync += flagged.eq((flagged | at_end | flags) & ~forgets)
        m.submodules.output_port = port = OutputPort(size=len(design.outputs), writers=1, bits=design.port_bits)
        m.d.comb += [
            sequencer.late.eq(supervisor.late),
            sequencer.restart.eq(supervisor.release),
            supervisor.busy.eq(sequencer.busy),
            supervisor.broken.eq(sequencer.found),
            supervisor.stepped.eq(sequencer.stepped),
            supervisor.saturated.eq(flagged | sequencer.at.infeasible),
            supervisor.out_of_range.eq(self.input_port.out_of_range),
            port.words[0].eq(answer),
            port.write.eq(supervisor.write),
            port.release.eq(supervisor.release),
            port.ready.eq(ports.out_ready),
            self.input_port.reopen.eq(port.done),
            ports.out_valid.eq(port.valid),
            ports.out_data.eq(port.data),
            ports.out_last.eq(port.last),
            ports.out_status.eq(supervisor.status),
            ports.out_iterations.eq(supervisor.iterations),
        ]
        if design.warm == "multipliers":
            solved = Signal(name="solved")
            with m.If(port.done):
                m.d.sync += solved.eq(ports.out_status == Status.SOLVED)
            m.d.comb += self.input_port.warm.eq(ports.in_warm)
            with m.If(self.input_port.start):
                m.d.sync += sequencer.warm.eq(self.input_port.wish & solved)
