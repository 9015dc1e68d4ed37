"""Reads an integer design in the user's units, and bounds how far each phase is from the map that it stands for."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from almforge.analysis.first_order.blocks import Scale
from almforge.analysis.first_order.certified.proof.enclosure import Enclosure
from almforge.analysis.intervals import Interval, Line, require, up
from almforge.analysis.options import Method
from almforge.golden.first_order.design import FirstOrderDesign
from almforge.golden.first_order.program import INPUT, Kind, Phase, Role, Writes
from almforge.golden.formats import Words
from almforge.problem.form import Floats

FLOAT_ERROR = 2.0**-50


@dataclass(frozen=True, eq=False)
class Reading:
    """What a design's words are meant to be. It is a hint: a wrong one spoils the bounds, and cannot falsify them."""

    method: Method
    # By block, in the user's units.
    operands: dict[str, Scale]
    # Only where a block's values have other units than its operands: a ROW's, and a table's.
    values: dict[str, Scale]
    # The step size of each variable; for "admm", the penalty of each row.
    metric: Floats
    # θ of the accelerated outer loop.
    damping: float = 0.0

    def to_json(self) -> str:
        return json.dumps(vars(self), default=lambda part: vars(part) if isinstance(part, Scale) else part.tolist())

    @classmethod
    def from_json(cls, text: str) -> "Reading":
        def scales(blocks: dict[str, Any]) -> dict[str, Scale]:
            return {name: Scale(np.array(one["center"]), np.array(one["step"])) for name, one in blocks.items()}

        data = json.loads(text)
        operands, values = scales(data["operands"]), scales(data["values"])
        return cls(data["method"], operands, values, np.array(data["metric"]), data["damping"])


@dataclass(frozen=True, eq=False)
class Map:
    """Σ matrices[segment] @ operands[segment] + rest(θ), in the user's units."""

    matrices: dict[str, Interval]
    rest: Line
    # The input that each run-time entry follows, by segment, row and column.
    sources: dict[tuple[str, int, int], int] = field(default_factory=dict)


def numbers(scale: Scale, words: Any) -> Interval:
    return Interval.of(words) * scale.step + scale.center


class Reader:
    def __init__(self, problem: Enclosure, design: FirstOrderDesign, reading: Reading) -> None:
        self.problem, self.design, self.theta = problem, design, problem.theta
        self.operands, self.largest = reading.operands, design.formats.operand.largest
        center, step = np.array([(word.center, word.step) for word in design.outputs]).T
        self.values = reading.operands | reading.values | {design.output.block: Scale(center, step)}
        require(
            all((scale.step > 0).all() for scale in (*self.values.values(), *reading.operands.values())),
            "a step is not positive",
        )
        rescaled = {block.name for block in design.blocks if block.kind in (Kind.ROW, Kind.SMOOTH)}
        require(reading.values.keys() <= rescaled, "a block's values and operands have two scales")
        self._inputs = self._input_words()

    def _input_words(self) -> Line:
        """Each input word as a function of θ, with its rounding and that of the host's floating point."""
        words, count = self.design.inputs, len(self.theta.middle)
        center, step, low, high = np.array([(word.center, word.step, word.low, word.high) for word in words]).T
        picks = np.array([[word.source == index for index in range(count)] for word in words], dtype=float)
        exact = Line(Interval.of(picks) / step[:, None], Interval.of(-center) / step)
        host = (np.maximum(-low, high) + 1) * FLOAT_ERROR
        inputs = self.problem.form.inputs
        for end in (inputs.low, inputs.high):
            # Rounding is monotone, so the host's own arithmetic at the two ends decides.
            word = np.floor((picks @ end - center) / step + 0.5)
            require((low <= word) & (word <= high), "an input inside its range would be clamped")
        return Line(exact.gain, exact.base.widened(0.5 + host))

    def constant(self, base: Interval | Floats) -> Line:
        base = Interval.of(base)
        return Line(Interval.of(np.zeros((len(base.middle), len(self.theta.middle)))), base)

    def step(self, block: str) -> Phase:
        phases = [phase for phase in self.design.phases() if phase.block == block and phase.role is Role.STEP]
        require(len(phases) == 1, f"{block} is not stepped exactly once")
        return phases[0]

    def fixed_part(self, phase: Phase) -> Line:
        """In words: the phase's bias, its products with the inputs, and the rounding of its sum."""
        rounds = np.zeros(len(phase.bias), dtype=bool)
        for matrix in phase.matrices.values():
            rounds |= matrix.any(axis=1)
        if phase.role is Role.STEP:
            rounds |= bool(self.design.targets(phase)) or self.design.block(phase.block).carry_shift > 0
        part = self.constant(Interval.of(phase.bias).widened(0.5 * rounds))
        if INPUT in phase.matrices:
            coefficients = Interval.of(phase.matrices[INPUT]) * 2.0**-phase.shift
            part += self._inputs[: self.design.operand_inputs].mapped(coefficients)
        return part

    def _setup(self, block: str, role: Role) -> list[Phase]:
        phases = [phase for phase in self.design.setup if phase.block == block and phase.role is role]
        require(
            len(phases) <= 1 and all(phase.matrices.keys() <= {INPUT} for phase in phases),
            f"{block} has a strange setup",
        )
        return phases

    def offset(self, block: str) -> Line:
        """In words: all of a STEP's value but its products with other blocks, and its carry."""
        return sum(
            (self.fixed_part(phase) for phase in self._setup(block, Role.OFFSET)), self.fixed_part(self.step(block))
        )

    def limit_words(self, block: str) -> tuple[Line, Line]:
        own = self.design.block(block)
        lower, upper = (
            self.fixed_part(self._setup(block, role)[0]) if fixed is None else self.constant(Interval.of(fixed))
            for role, fixed in ((Role.LOWER, own.lower), (Role.UPPER, own.upper))
        )
        return lower, upper

    def limits(self, block: str) -> tuple[Line, Line]:
        scale = self.values[block]
        lower, upper = (end.times(scale.step).shifted(scale.center) for end in self.limit_words(block))
        return lower, upper

    def limit_error(self, block: str, lower: Line, upper: Line, sides: Sequence[Any] = (True, True)) -> Floats:
        """How far the block's limits are from these, on the sides that count. They must never saturate it."""
        own, words = self.design.block(block), self.limit_words(block)
        crossing = np.floor((words[0] - words[1]).over(self.theta).high).clip(min=0)
        fixed = own.lower is not None and own.upper is not None
        require(fixed or crossing <= self.design.crossing_slack, f"the rounded limits of {block} may cross")
        errors = [
            (stored - ideal).over(self.theta).size
            for stored, ideal in zip(self.limits(block), (lower, upper), strict=True)
        ]
        # Where limits cross the upper one wins, which moves the lower.
        return up(np.maximum((errors[0] + crossing * self.values[block].step) * sides[0], errors[1] * sides[1]))

    def span(self, block: str) -> Interval:
        """In words: every point that the block's clamp can give."""
        lower, upper = (end.over(self.theta) for end in self.limit_words(block))
        return Interval.between(np.ceil(np.minimum(lower.low, upper.low)), np.floor(upper.high))

    def _coefficients(
        self, block: str, theta: Floats, sources: Mapping[tuple[str, int, int], int]
    ) -> dict[str, Interval]:
        """A STEP's matrices on other blocks, from words to words, for the run-time entries of one θ."""
        phase = self.step(block)
        matrices = {name: Interval.of(matrix) for name, matrix in phase.matrices.items() if name != INPUT}
        if targets := self.design.targets(phase):
            words = self._inputs.over(Interval.of(theta))
            for index, target in targets:
                source = self.design.inputs[index].source
                require(
                    source == sources.get((target.segment, target.row, target.column)),
                    f"a run-time entry of {block} follows the wrong input",
                )
                require(
                    target.segment in matrices and not matrices[target.segment].middle[target.row, target.column],
                    "a run-time entry is stored twice",
                )
                matrices[target.segment].middle[target.row, target.column] = words.middle[index]
                matrices[target.segment].radius[target.row, target.column] = words.radius[index]
        return {name: matrix * 2.0**-phase.shift for name, matrix in matrices.items()}

    def error(self, block: str, ideal: Sequence[Map], words: Mapping[str, Interval]) -> Floats:
        """A bound on |a STEP's value, less its carry, − the ideal map|, for all operands within `words`.

        `ideal` is the map at each of `problem.ends`, or one map if it has no run-time entries. An entry's mismatch is
        affine in its own input, so those two ends enclose it.
        """
        scale, inputs = self.values[block], self.problem.form.inputs
        rest = self.offset(block).times(scale.step).shifted(scale.center) - ideal[0].rest
        total, stored = (
            rest.over(self.theta),
            [self._coefficients(block, end, ideal[0].sources) for end in (inputs.low, inputs.high)],
        )
        require(stored[0].keys() <= ideal[0].matrices.keys(), f"{block} reads a block that its method does not")
        for name in ideal[0].matrices:
            unit, ends = self.operands[name], (ideal[0].matrices[name], ideal[-1].matrices[name])
            low, high = (
                one.get(name, Interval.of(0.0)) * scale.step[:, None] - end * unit.step
                for one, end in zip(stored, ends, strict=True)
            )
            total += low.hull(high) @ words[name] - ends[0].hull(ends[1]) @ unit.center
        return total.size

    def require_loop(self, stages: Sequence[Sequence[str]]) -> None:
        found = [[phase.block for phase in stage] for stage in self.design.loop]
        require(found == [list(stage) for stage in stages if stage], "the loop is not that of the method named")
        stateful = {block.name for block in self.design.blocks if block.kind not in (Kind.SMOOTH, Kind.OUTPUT)}
        for start in filter(None, (self.design.cold_start, self.design.warm_start)):
            require(sorted(phase.block for phase in start) == sorted(stateful), "a block is not started exactly once")

    def follower(
        self,
        block: str,
        writes: Writes,
        matrices: dict[str, Interval],
        words: Mapping[str, Interval],
        holds: Interval | None,
        base: Interval | None = None,
    ) -> Floats:
        """The error of a block that stores a linear map of others. Its clamp must leave room for all of `holds`.

        A clamp that holds the exact result can only bring a rounded one nearer to it.
        """
        own, scale = self.design.block(block), self.operands[block]
        require(
            own.kind is Kind.VARIABLE and own.writes is writes and not own.momentum,
            f"{block} is not what its method needs",
        )
        require(
            own.lower is not None and own.upper is not None and np.abs([own.lower, own.upper]).max() <= self.largest,
            f"{block} may saturate",
        )
        if holds is not None:
            room = (holds.low >= numbers(scale, own.lower).high) & (holds.high <= numbers(scale, own.upper).low)
            require(room, f"the word of {block} is too narrow")
        return self.error(
            block, [Map(matrices, self.constant(Interval.of(0 * scale.step) if base is None else base))], words
        )

    def room(self, block: str) -> Words:
        """The words that a block's constant limits leave on either side of zero."""
        own = self.design.block(block)
        require(own.lower is not None and own.upper is not None, f"{block} has run-time limits")
        assert own.lower is not None and own.upper is not None
        return np.minimum(-own.lower, own.upper)

    def require_zero_start(self, block: str) -> None:
        """In every kind of start."""
        own, phases = self.design.block(block), [phase for phase in self.design.phases() if phase.block == block]
        zero = all(not phase.matrices and not phase.bias.any() for phase in phases if phase.role is Role.START)
        free = own.kind is Kind.ROW or self.room(block).min() >= 0
        require(zero and free and not self.operands[block].center.any(), f"{block} does not start at zero")
