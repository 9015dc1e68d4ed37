"""The element unit: a block's constants and state, around the arithmetic of its kind."""

import numpy as np
from amaranth import Cat, Const, Module, Mux, Signal, Value, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from almforge.golden.first_order import pipeline
from almforge.golden.first_order.design import FirstOrderDesign
from almforge.golden.first_order.pipeline import LIMIT_LATENCY
from almforge.golden.first_order.program import Block, Kind, Role, Writes
from almforge.golden.formats import Words
from almforge.golden.pipeline import READ_LATENCY
from almforge.hw.first_order.elements import Comparator, Interpolator, Momentum, MultiplierEstimate
from almforge.hw.first_order.program import Program
from almforge.hw.lib.arithmetic import BoxClamp, saturated
from almforge.hw.lib.registers import Line, Ram, any_of, constants, is_among, register, shape_of


def term_bits(design: FirstOrderDesign) -> int:
    """The bits that every block's multiplier term has below a value's last."""
    return max(block.carry_shift for block in design.blocks)


class ElementUnit(wiring.Component):
    """Serves elements `unit`, `unit` + units and so on of one block, as `golden/first_order/elements.py` defines.

    A slot's `instruction` stands in cycle `depths.control`, and its `value` in cycle `depths.value`. In a STEP of the
    block, `offset` and `multiplier_term` stand in cycle `depths.addends`; otherwise they are zero. The `operand`
    stands `latency` cycles after the value, with `valid` and the `multiplier` as stored; `early` is high the cycle
    before. A STEP's flags are high for one cycle each, at most `flag_latency` after the value. `kill` drops every slot
    that is on its way.
    """

    def __init__(self, program: Program, block: Block, unit: int) -> None:
        self.program, self.block, self.unit = program, block, unit
        design, formats = program.design, program.design.formats
        self.latency = pipeline.element_latency(design, block)
        super().__init__(
            {
                "instruction": In(program.layout),
                "value": In(signed(formats.value.bits)),
                **{name: In(1) for name in ("kill", "outer_step", "ending")},
                "offset": Out(signed(formats.value.bits)),
                "multiplier_term": Out(signed(formats.multiplier.bits + term_bits(design))),
                "operand": Out(signed(formats.operand.bits)),
                "multiplier": Out(signed(formats.multiplier.bits)),
                **{name: Out(1) for name in ("early", "valid", "failed", "inner_failed", "saturated")},
            }
        )

    def elaborate(self, platform: object) -> Module:
        return _Builder(self).build()


class _Builder:
    """A method named after a line of `golden/first_order/algorithms.py` builds it. Cycles count from the value's."""

    def __init__(self, ports: ElementUnit) -> None:
        self.m = m = Module()
        self.ports, self.block, self.design = ports, ports.block, ports.program.design
        self.value_bits, self.operand_bits = len(ports.value), len(ports.operand)
        self.groups = len(range(ports.unit, self.block.size, self.design.array.units))
        depths = ports.program.depths
        self.known, self.addends = depths.control - depths.value, depths.addends - depths.value
        self.group = Line(m, ports.instruction.group, self.known, "group")
        self.stepping = Line(m, self.during(Role.STEP), self.known, "stepping")
        self.starting = Line(m, self.during(Role.START), self.known, "starting")
        self.valid = self.strobe("valid", Role.START, Role.STEP)
        self.stepped = self.strobe("stepped", Role.STEP)
        # What saturates an element in a STEP, each with its cycle.
        self.saturations: list[tuple[Value, int]] = []

    def build(self) -> Module:
        m, ports, block = self.m, self.ports, self.block
        if ports.program.phase_numbers(block.name, Role.OFFSET):
            m.d.comb += ports.offset.eq(self.addend("step_offset", self.kept(Role.OFFSET)))
        if block.kind is Kind.SMOOTH:
            operand = self.interpolate()
        elif block.kind is Kind.ROW:
            operand = self.multiplier_update(self.multiplier_estimate())
        elif block.kind is Kind.ADMM_ROW:
            operand = self.admm_update(self.multiplier_estimate())
        else:
            operand = self.projected_gradient_step()
        m.d.comb += [
            ports.operand.eq(operand),
            ports.early.eq(self.valid[ports.latency - 1]),
            ports.valid.eq(self.valid[ports.latency]),
            ports.saturated.eq(any_of(flag & self.stepped[cycle] for flag, cycle in self.saturations)),
        ]
        return m

    def projected_gradient_step(self) -> Value:
        """The array has taken the step, and this projects it. An output is clamped in the same way."""
        m, block, latency = self.m, self.block, self.ports.latency
        m.submodules.clamp = clamp = BoxClamp(bits=self.value_bits)
        limits = self.limits()
        m.d.comb += [clamp.value.eq(self.ports.value), clamp.lower.eq(limits["lower"]), clamp.upper.eq(limits["upper"])]
        if block.kind is Kind.OUTPUT and self.design.screened:
            screened = self.lookup("screen", {"screened": np.arange(block.size) >= len(self.design.outputs)}, 1)
            self.saturations.append((clamp.moved & screened["screened"], 1))
        if block.momentum:
            operand = self.momentum(clamp.point)
        elif block.writes is not Writes.ALWAYS:
            return self.hold(clamp.point)
        else:
            operand = self.saturate(clamp.point)
        if block.threshold is not None:
            self.stopping_criterion(
                clamp.point - self.recall("last_operand", self.state("operands", operand, latency), 1)
            )
        return operand

    def momentum(self, point: Value) -> Value:
        self.m.submodules.momentum = momentum = Momentum(
            value_bits=self.value_bits,
            operand_bits=self.operand_bits,
            momentum=self.block.momentum,
            shift=self.block.momentum_shift,
        )
        self.m.d.comb += [
            momentum.point.eq(point),
            momentum.previous.eq(self.recall("last_point", self.state("points", point, 1), 1)),
            momentum.restart.eq(self.starting[1]),
        ]
        self.saturations.append((momentum.cut, self.ports.latency))
        return momentum.operand

    def hold(self, point: Value) -> Value:
        """The operand of a VARIABLE that keeps it through the iterations in which it does not write."""
        ports, taken = self.ports, Signal(signed(self.value_bits))
        operand = self.saturate(taken)
        before = self.recall("last_operand", self.state("operands", operand, ports.latency), 1)
        writes = ports.outer_step if self.block.writes is Writes.ON_OUTER_STEP else ports.ending
        self.m.d.comb += taken.eq(Mux(writes | self.starting[1], point, before))
        if self.block.threshold is not None:
            self.stopping_criterion(point - before)
        return operand

    def multiplier_estimate(self) -> Value:
        m, ports, block = self.m, self.ports, self.block
        assert block.multiplier_min is not None and block.multiplier_max is not None and block.hard is not None
        estimate = MultiplierEstimate(value_bits=self.value_bits, multiplier_bits=len(ports.multiplier))
        m.submodules.multiplier_estimate = estimate
        m.d.comb += estimate.value.eq(ports.value)
        m.d.comb += [getattr(estimate, name).eq(limit) for name, limit in self.limits().items()]
        hard = {"under": block.hard & (block.multiplier_min != 0), "over": block.hard & (block.multiplier_max != 0)}
        found = self.lookup("hard", hard, 1)
        self.saturations.append(((estimate.under & found["under"]) | (estimate.over & found["over"]), 1))
        return estimate.multiplier

    def multiplier_update(self, estimate: Value) -> Value:
        moves = self.ports.outer_step | self.starting[1]
        before = self.recall("last_multiplier", self.multipliers(estimate, moves), 1)
        return self.finish_row(Mux(moves, estimate, before), estimate, estimate - before)

    def admm_update(self, estimate: Value) -> Value:
        self.multipliers(estimate, Const(1))
        value = register(self.m, self.ports.value, "held_value")
        residual = self.ports.value - self.recall("last_value", self.state("values", value, 1), 0)
        return self.finish_row(estimate, value - estimate.shift_left(1), residual)

    def multipliers(self, estimate: Value, write: Value) -> Ram:
        """The memory of λ ÷ ρ, which joins the array's next sum."""
        ram = self.state("multipliers", estimate, 1, write)
        term = self.addend("step_multiplier", ram)
        self.m.d.comb += self.ports.multiplier_term.eq(term.shift_left(term_bits(self.design) - self.block.carry_shift))
        return ram

    def finish_row(self, multiplier: Value, operand: Value, residual: Value) -> Value:
        if self.block.threshold is not None:
            self.stopping_criterion(residual)
        self.m.d.comb += self.ports.multiplier.eq(Line(self.m, multiplier, 1, "stored")[self.ports.latency])
        return self.saturate(operand)

    def interpolate(self) -> Value:
        assert self.block.table is not None
        self.m.submodules.interpolator = interpolator = Interpolator(
            table=self.block.table,
            value_bits=self.value_bits,
            operand_bits=self.operand_bits,
            dsp_bits=self.design.array.dsp_bits,
            in_logic=self.design.array.in_logic,
        )
        self.m.d.comb += interpolator.value.eq(self.ports.value)
        self.saturations.append((interpolator.saturated, interpolator.latency))
        return interpolator.operand

    def saturate(self, word: Value) -> Value:
        """Takes a word in cycle 1."""
        if not pipeline.can_saturate(self.design, self.block):
            return word[: self.operand_bits].as_signed()
        operand, cut = saturated(self.m, word, self.operand_bits)
        self.saturations.append((cut, 2))
        return operand

    def stopping_criterion(self, difference: Value) -> None:
        """Takes the residual a cycle before `residual_latency`."""
        m, block, cycle = self.m, self.block, pipeline.residual_latency(self.block)
        assert block.threshold is not None
        residual = register(m, difference, "residual")
        threshold = self.lookup("test", {"threshold": block.threshold}, cycle)["threshold"]
        shifts = {"failed": 0}
        if block.in_inner_test and self.design.inner_shift is not None:
            shifts["inner_failed"] = self.design.inner_shift
        for flag, shift in shifts.items():
            bits = shape_of(block.threshold).width + 1 + shift
            m.submodules[f"{flag}_test"] = comparator = Comparator(residual_bits=len(residual), threshold_bits=bits)
            m.d.comb += [
                comparator.residual.eq(residual),
                comparator.threshold.eq(threshold.shift_left(shift)),
                getattr(self.ports, flag).eq(comparator.exceeds & self.stepped[cycle + comparator.latency]),
            ]

    def limits(self) -> dict[str, Value]:
        """What the clamp or the estimate compares with, in cycle 0. A ROW starts with both limits at zero."""
        block = self.block
        if block.lower is None or block.upper is None:
            return self.run_time_limits()
        columns = self.corners(np.minimum(block.lower, block.upper), block.upper)
        if block.kind is not Kind.ROW:
            return self.lookup("limits", columns, 0)
        at_start = self.corners(0 * block.upper, 0 * block.upper)
        both = {key: np.stack([self.mine(columns[key]), self.mine(at_start[key])], axis=1).ravel() for key in columns}
        return constants(self.m, "limits", both, Cat(self.starting[-READ_LATENCY], self.group[-READ_LATENCY]))

    def corners(self, lower: Words, upper: Words) -> dict[str, Words]:
        least, most = self.block.multiplier_min, self.block.multiplier_max
        if least is None or most is None:
            return {"lower": lower, "upper": upper}
        ends = {"least": least, "most": most, "floor": lower + least, "ceiling": upper + most}
        return {"lower": lower, "upper": upper, **ends}

    def run_time_limits(self) -> dict[str, Value]:
        m, block = self.m, self.block
        lower, upper = (
            self.recall(f"kept_{role}", self.kept(role), -LIMIT_LATENCY)
            if fixed is None
            else self.lookup(f"fixed_{role}", {"limit": fixed}, -LIMIT_LATENCY)["limit"]
            for role, fixed in ((Role.LOWER, block.lower), (Role.UPPER, block.upper))
        )
        room = register(m, upper - lower, "room")
        if block.kind is not Kind.OUTPUT:
            self.saturations.append((register(m, (room + self.design.crossing_slack)[-1], "crossed"), 0))
        unlimited = self.starting[-LIMIT_LATENCY] if block.kind is Kind.ROW else Const(0)
        lower = register(m, Mux(unlimited, 0, Mux((upper - lower)[-1], upper, lower)), "ordered_lower")
        upper = register(m, Mux(unlimited, 0, upper), "ordered_upper")
        limits = {"lower": lower, "upper": upper}
        if block.multiplier_min is not None and block.multiplier_max is not None:
            box = self.lookup("box", {"least": block.multiplier_min, "most": block.multiplier_max}, -1)
            limits |= box | {"floor": lower + box["least"], "ceiling": upper + box["most"]}
        return {name: register(m, limit, name) for name, limit in limits.items()}

    def during(self, *roles: Role) -> Value:
        return is_among(self.ports.instruction.phase, self.ports.program.phase_numbers(self.block.name, *roles))

    def strobe(self, name: str, *roles: Role) -> Line:
        """High for each of this unit's elements, in the phases that have one of the roles."""
        instruction = self.ports.instruction
        present = instruction.last & self.during(*roles)
        if self.groups * self.design.array.units < self.block.size:
            present &= instruction.group != self.groups
        return Line(self.m, present, self.known, name, clear=self.ports.kill)

    def mine(self, words: Words) -> Words:
        return words[self.ports.unit :: self.design.array.units].astype(np.int64)

    def lookup(self, name: str, columns: dict[str, Words], cycle: int) -> dict[str, Value]:
        mine = {key: self.mine(column) for key, column in columns.items()}
        return constants(self.m, name, mine, self.group[cycle - READ_LATENCY])

    def kept(self, role: Role) -> Ram:
        """The values of a setup phase."""
        write = self.strobe(f"write_{role}", role)[0]
        return Ram(self.m, f"{role}s", self.groups, write=write, address=self.group[0], data=self.ports.value)

    def state(self, name: str, word: Value, cycle: int, enable: Value | int = 1) -> Ram:
        return Ram(self.m, name, self.groups, write=self.valid[cycle] & enable, address=self.group[cycle], data=word)

    def recall(self, name: str, ram: Ram, cycle: int) -> Value:
        return register(self.m, ram.read(self.group[cycle - READ_LATENCY]), name)

    def addend(self, name: str, ram: Ram) -> Value:
        word = ram.read(self.group[self.addends - READ_LATENCY])
        return register(self.m, Mux(self.stepping[self.addends - 1], word, 0), name)
