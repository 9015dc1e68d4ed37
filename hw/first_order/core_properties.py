"""Properties of the emitted core. Monitors watch its ports and a few wires inside, by their names in the Verilog."""

import numpy as np
from amaranth import Const, Mux, Signal, Value, signed

from almforge.golden.first_order import pipeline
from almforge.golden.first_order.design import FirstOrderDesign
from almforge.golden.first_order.program import Block, Kind
from almforge.golden.first_order.schedule import timing
from almforge.golden.formats import Words
from almforge.hw.first_order.program import Program
from almforge.hw.lib.properties import Monitor, implies
from almforge.hw.lib.registers import named
from almforge.hw.lib.timeline import BOX, HANDSHAKES, MULTIPLIER_BOX, SPARE_CYCLES, TERMINATION, Timeline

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
    depth = ahead + max(pipeline.element_latency(design, block) for block in design.blocks) + SPARE_CYCLES
    # Limits that come at run time must be written before they can be met.
    monitor = Monitor(
        depth, depth + SPARE_CYCLES, cut=[*_ARRAY, "sequencer", r"termination\w*", "input_port", "output_port"]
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
        return monitor.entry(column[unit::units], group)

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
    monitor.require_inside(check, block.name, valid, group * units + unit, result, lower, upper)
    monitor.cover(f"a result of {instance}", valid)


def control_monitor(design: FirstOrderDesign) -> Monitor:
    """The control alone: it holds whatever the exit test says in each iteration."""
    program, clock = Program(design), timing(design)
    depths = program.depths
    answer = depths.value + pipeline.element_latency(design, design.block(design.output.block))
    looping = [instance for instance, block, _ in _units(design) if block.kind is not Kind.OUTPUT]
    monitor = Monitor(
        depth=depths.fetch + max(program.schedule.verdict, answer) + SPARE_CYCLES,
        reach=int(clock.cycles(1)) + SPARE_CYCLES,
        cut=[*_ARRAY, *looping],
        steered=True,
    )
    _Timeline(monitor, program).watch()
    return monitor


class _Timeline(Timeline):
    """A solve as `schedule.timing` tells it, driven by the handshakes and by the verdicts alone."""

    def __init__(self, monitor: Monitor, program: Program) -> None:
        self.program, self.design = program, program.design
        self.clock = clock = timing(self.design)
        super().__init__(
            monitor,
            self.design,
            finish=monitor.probe("sequencer.finish"),
            to_last=program.depths.fetch + clock.output,
            writers=min(self.design.array.units, len(self.design.outputs) + self.design.screened),
        )
        self.to_verdict = clock.iteration + clock.exit_test - 1
        self.warm, self.judged = Signal(), Signal(self.design.iteration_bits)
        # Cycles until the next verdict.
        self.wait = Signal(range(max(clock.cold_setup, clock.warm_setup) + self.to_verdict + clock.iteration + 1))

    def watch(self) -> None:
        self.follow()
        self.require_streams()
        self._termination()
        self._tie_counters()

    def begin(self) -> None:
        warm = self.monitor.probe("sequencer.warm") if self.design.warm_start else Const(0)
        self.monitor.m.d.sync += [self.warm.eq(warm), self.wait.eq(self._first_wait(warm)), self.judged.eq(0)]

    def iterate(self) -> Value:
        m, due = self.monitor.m, self.wait == 0
        m.d.sync += [self.wait.eq(Mux(due, self.clock.iteration, self.wait) - 1), self.judged.eq(self.judged + due)]
        return due & self.finish

    def _first_wait(self, warm: Value) -> Value:
        return Mux(warm, self.clock.warm_setup, self.clock.cold_setup) + self.to_verdict

    def _termination(self) -> None:
        iterations, limit = self.monitor.probes["out_iterations"], self.design.iteration_limit
        due = self.iterating & (self.wait == 0)
        rules = {
            "the loop ends only when a verdict is due": implies(self.finish, due),
            "the loop ends at the iteration limit": implies(due & (self.judged == limit - 1), self.finish),
            "out_iterations is the count": implies(self.answering, iterations == self.judged, self.judged <= limit),
        }
        for text, holds in rules.items():
            self.monitor.require(TERMINATION, text, holds, self.port | {"iterations": self.judged})

    def _tie_counters(self) -> None:
        """The core's pipelines follow from its counters within the depth."""
        monitor, design, first = self.monitor, self.design, self.judged == 0
        counting = self.iterating & ~(first & (self.wait == self._first_wait(self.warm)))
        self.lemmas(
            implies(self.warm, Const(design.warm_start is not None)),
            implies(self.iterating, self.judged < design.iteration_limit),
            implies(self.iterating, self.wait <= Mux(first, self._first_wait(self.warm), self.clock.iteration - 1)),
            implies(counting, monitor.probes["out_iterations"] == self.judged + (self.wait == 0)),
            monitor.probe("sequencer.address", range(len(self.program.instructions))) == self._address(),
        )

    def _address(self) -> Value:
        program, period = self.program, self.clock.iteration
        # Cycles since the loop began, but for whole iterations.
        place = named(self.monitor.m, self.to_verdict - self.wait, "place")
        prologue = Mux(self.warm, (program.warm or program.cold).stop, program.cold.stop) + place
        loop = program.loop.start + (place + period).as_unsigned() % period
        output = Mux(self.answering & (self.since <= len(program.output)), program.output.start + self.since - 1, 0)
        return Mux(self.iterating, Mux((self.judged == 0) & (place < 0), prologue, loop), output)
