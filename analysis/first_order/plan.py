"""A method applied to a problem, before any word length: the floating-point model and what is known about it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from almforge.analysis.first_order.blocks import OUTPUTS, ROWS, SmoothRange
from almforge.analysis.reference.sensitivity import Effect
from almforge.golden.first_order.design import FirstOrderDesign
from almforge.golden.first_order.program import INPUT, Array, Block, Kind, Phase, Role, Stage
from almforge.golden.formats import Format, Formats
from almforge.golden.interface import InputWord, OutputWord
from almforge.problem.form import Affine, Floats, Indices, Rows, StandardForm

# The floating-point model's words are the scaled problem's own numbers, and nothing saturates.
_UNLIMITED = Format(200, 0)


@dataclass(frozen=True, eq=False)
class Linear:
    """Σ matrices[segment] @ operands[segment] + base."""

    matrices: dict[str, Floats]
    base: Floats

    @classmethod
    def of(cls, vector: Affine, segment: str = INPUT) -> "Linear":
        return cls({segment: vector.gain}, vector.base)

    @classmethod
    def operands(cls, segment: str, size: int) -> "Linear":
        return cls({segment: np.eye(size)}, np.zeros(size))

    def __add__(self, other: "Linear") -> "Linear":
        matrices = self.matrices | other.matrices
        for segment in self.matrices.keys() & other.matrices.keys():
            matrices[segment] = self.matrices[segment] + other.matrices[segment]
        return Linear(matrices, self.base + other.base)

    def mapped(self, matrix: Floats) -> "Linear":
        return Linear({segment: matrix @ part for segment, part in self.matrices.items()}, matrix @ self.base)

    def times(self, factor: Floats | float) -> "Linear":
        column = np.reshape(factor, (-1, 1))
        return Linear({segment: column * part for segment, part in self.matrices.items()}, factor * self.base)

    def at(self, operands: Mapping[str, Floats]) -> Floats:
        count = len(next(iter(operands.values())))
        start = np.broadcast_to(self.base, (count, len(self.base)))
        return sum((operands[segment] @ part.T for segment, part in self.matrices.items() if part.size), start)


@dataclass(frozen=True, eq=False)
class Plan:
    form: StandardForm
    float_design: FirstOrderDesign
    # The scaled problem's x, from the operands.
    x: Linear
    # By block in the exit test.
    effects: dict[str, Effect]
    # For the ROWS block: a multiplier of this size in each element moves the optimum about equally.
    multiplier_lengths: Floats
    # The settings, in words for a report.
    method: dict[str, str | int | float]
    smooth: dict[str, SmoothRange] = field(default_factory=dict)
    # By SMOOTH block: what an error in its derivatives does.
    table_effects: dict[str, Effect] = field(default_factory=dict)

    def with_thresholds(self, thresholds: Mapping[str, Floats]) -> "Plan":
        blocks = tuple(replace(block, threshold=thresholds.get(block.name)) for block in self.float_design.blocks)
        return replace(self, float_design=replace(self.float_design, blocks=blocks))

    @property
    def thresholds(self) -> dict[str, Floats]:
        return {block.name: block.threshold for block in self.float_design.blocks if block.threshold is not None}


def operand_inputs(form: StandardForm) -> Indices:
    """The run-time inputs that feed vectors, which make up the INPUT segment."""
    return np.setdiff1d(np.arange(len(form.inputs.names)), [entry.input for entry in form.entries])


class FloatDesignBuilder:
    """Collects blocks and setup phases, in floats."""

    def __init__(self, form: StandardForm) -> None:
        self._form = form
        self._operand_inputs = operand_inputs(form)
        self._blocks: list[Block] = []
        self._setup: list[Phase] = []

    def phase(self, role: Role, block: str, value: Linear, *, keep_zeros: bool = False) -> Phase:
        """Matrices on the inputs come with a column for each entry of θ."""
        matrices = {
            segment: part if segment in {block.name for block in self._blocks} else part[:, self._operand_inputs]
            for segment, part in value.matrices.items()
        }
        used = {segment: part for segment, part in matrices.items() if part.any() or (keep_zeros and part.size)}
        return Phase(role, block, used, 0, value.base)

    def step(self, block: str, value: Linear) -> Phase:
        """A STEP of the loop. Its share from the inputs is worked out once, in the setup."""
        inputs = value.matrices.get(INPUT)
        own = Linear({name: part for name, part in value.matrices.items() if name != INPUT}, value.base)
        if inputs is not None and inputs.any():
            self._setup.append(self.phase(Role.OFFSET, block, Linear({INPUT: inputs}, value.base)))
            own = Linear(own.matrices, np.zeros_like(value.base))
        return self.phase(Role.STEP, block, own, keep_zeros=True)

    def add(self, block: Block, lower: Affine | None = None, upper: Affine | None = None) -> None:
        for role, limit in ((Role.LOWER, lower), (Role.UPPER, upper)):
            if limit is not None and limit.gain.any():
                self._setup.append(self.phase(role, block.name, Linear.of(limit)))
            elif limit is not None:
                block = replace(block, lower=limit.base) if role is Role.LOWER else replace(block, upper=limit.base)
        self._blocks.append(block)

    def add_rows(self, kind: Kind, rows: Rows, penalty: Floats, carry_shift: int = 0) -> None:
        """The multipliers are λ ÷ ρ, so a soft row's box ends at its weight ÷ ρ."""
        reach = rows.weight / penalty
        block = Block(
            name=ROWS,
            kind=kind,
            size=len(reach),
            multiplier_min=np.where(np.isfinite(rows.lower.base), -reach, 0.0),
            multiplier_max=np.where(np.isfinite(rows.upper.base), reach, 0.0),
            hard=np.isinf(reach),
            carry_shift=carry_shift,
        )
        self.add(block, rows.lower, rows.upper)

    def finish(
        self, x: Linear, loop: tuple[Stage, ...], cold_start: Stage, entries: tuple[InputWord, ...] = ()
    ) -> FirstOrderDesign:
        form, outputs = self._form, self._form.outputs
        self.add(Block(OUTPUTS, Kind.OUTPUT, len(outputs.names)), outputs.lower, outputs.upper)
        vectors = tuple(unlimited_word(form.inputs.names[i], int(i)) for i in self._operand_inputs)
        return FirstOrderDesign(
            name=form.name,
            formats=Formats(*[_UNLIMITED] * 6),
            array=Array(1, 1),
            inputs=(vectors or (unlimited_word("start", None),)) + entries,
            outputs=tuple(OutputWord(name, 0.0, 1.0, None, None) for name in outputs.names),
            blocks=tuple(self._blocks),
            setup=tuple(self._setup),
            cold_start=cold_start,
            loop=loop,
            output=self.phase(Role.STEP, OUTPUTS, x.mapped(outputs.matrix) + Linear.of(outputs.offset)),
            iteration_limit=1,
        )


def unlimited_word(name: str, source: int | None) -> InputWord:
    return InputWord(name, source, 0.0, 1.0, -(2**62), 2**62)
