"""A first-order core as plain data, which the machine runs, the schedule times and the circuit is built from.

A core is a short program of phases. A phase multiplies stored operands by a matrix, one row for each element of
a block, and hands each rounded sum, its *value*, to the element unit. `elements.py` defines what that
unit does; `docs/numerics.md` shows which blocks and matrices make up each method.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import StrEnum

from almforge.golden.formats import Formats, Words
from almforge.golden.interface import Coefficient, InputWord, OutputWord

# Operand segments that are not blocks: this solve's input words, and those of the solve before it.
INPUT = "input"
PREVIOUS_INPUT = "previous_input"


class Kind(StrEnum):
    """What the element unit makes of a value."""

    VARIABLE = "variable"  # the projected gradient step, then momentum
    ROW = "row"  # the ALM's multiplier estimate and multiplier update
    ADMM_ROW = "reflected"  # the ADMM update: slack and multiplier in one value
    SMOOTH = "smooth"  # the derivative of a smooth term, from a table
    OUTPUT = "output"  # box clamp, which saturates a screened element if it moves it


class Role(StrEnum):
    """Where a phase's values go."""

    OFFSET = "offset"  # kept, and added to the block's value in every STEP
    LOWER = "lower"  # kept, in place of the block's constant lower limits
    UPPER = "upper"
    START = "start"  # the first iterate
    STEP = "step"  # an iteration, or the outputs


class Writes(StrEnum):
    """The iterations in which a VARIABLE takes its new point. In the others it keeps its operand."""

    ALWAYS = "always"
    ON_OUTER_STEP = "on_commit"  # those that update the multipliers
    AT_END = "at_end"  # the last of those, which `outer_limit` sets


@dataclass(frozen=True, eq=False)
class Table:
    """Linear interpolation between `knots`, which stand at low, low + 2^shift, low + 2 × 2^shift and so on."""

    knots: Words
    low: int
    shift: int

    @property
    def high(self) -> int:
        """The last value served. Beyond `low` or `high` the end is used, and the element is saturated."""
        return self.low + ((len(self.knots) - 1) << self.shift) - 1


@dataclass(frozen=True, eq=False)
class Block:
    """Elements of one kind. Every array has one entry for each; what a kind does not use is None."""

    name: str
    kind: Kind
    size: int
    # The box of a variable or an output, or the limits of a row. None where a setup phase computes them.
    lower: Words | None = None
    upper: Words | None = None
    # The multiplier box D. It holds 0, and ends at 0 on the side where a row has no limit.
    multiplier_min: Words | None = None
    multiplier_max: Words | None = None
    # True where the end of D stands for infinity; False where it is a soft row's weight.
    hard: Words | None = None
    # The exit test passes when no |residual| exceeds its threshold. None leaves the block out of the test.
    threshold: Words | None = None
    # β = momentum ÷ 2^momentum_shift, for a VARIABLE.
    momentum: int = 0
    momentum_shift: int = 0
    # A STEP adds multiplier ÷ 2^carry_shift to the sum of a ROW or ADMM_ROW element, before rounding.
    carry_shift: int = 0
    table: Table | None = None
    # A VARIABLE that does not always write has a START and no momentum, and is left out of the inner test.
    writes: Writes = Writes.ALWAYS

    @property
    def in_inner_test(self) -> bool:
        return self.kind is Kind.VARIABLE and self.writes is Writes.ALWAYS


@dataclass(frozen=True, eq=False)
class Phase:
    """value = round((Σ matrices[segment] @ operands[segment]) ÷ 2^shift + multiplier term) + bias + offset.

    Products and sums are exact, so there is one rounding for each element. Only a STEP has the two addends.
    """

    role: Role
    block: str
    # By segment: INPUT, PREVIOUS_INPUT or a block's name. Empty when the value is the bias alone.
    matrices: dict[str, Words]
    # At least 1, and at least the block's carry_shift.
    shift: int
    bias: Words


# Phases that run back to back. All of them see the operands as they were before the first.
Stage = tuple[Phase, ...]


@dataclass(frozen=True)
class Array:
    """The MAC array: `units` rows side by side, each with its own element unit and `lanes` products a cycle.

    `lanes` is a multiple of `units`. A product wider than dsp_bits × dsp_bits takes several multipliers.
    """

    units: int
    lanes: int
    dsp_bits: int = 18
    # For the smallest budgets: a product takes one multiplier however wide it is, a table none, and logic the rest.
    in_logic: bool = False


@dataclass(frozen=True, eq=False)
class Program:
    """One core. A solve runs `setup` with a start, then `loop` until the exit test or the limit, then `output`."""

    # The user's own text: make it an identifier, or escape it, before it goes into any file.
    name: str
    formats: Formats
    array: Array
    inputs: tuple[InputWord, ...]
    outputs: tuple[OutputWord, ...]
    blocks: tuple[Block, ...]
    # OFFSET, LOWER and UPPER phases, which read INPUT alone.
    setup: Stage
    # A START for each block that has state: every ROW and ADMM_ROW, and a VARIABLE that is tested or has momentum.
    cold_start: Stage
    loop: tuple[Stage, ...]
    output: Phase
    iteration_limit: int
    # In place of cold_start. It may read PREVIOUS_INPUT, and the operands that the last solve ended with.
    warm_start: Stage | None = None
    # A ROW's multiplier is updated in every inner_limit-th iteration, or earlier: after an iteration that made no
    # update and left no VARIABLE's |residual| above threshold × 2^inner_shift.
    inner_limit: int = 1
    inner_shift: int | None = None
    # Run-time limits with lower − upper above this are crossed, which saturates their element.
    crossing_slack: int = 0
    # The solve ends, as if its exit test had passed, with this update of the multipliers. It needs inner_limit > 1.
    # An average is made of every update, so that ending is saturated if any of them was.
    outer_limit: int | None = None
    _by_name: dict[str, Block] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_by_name", {block.name: block for block in self.blocks})

    def block(self, name: str) -> Block:
        return self._by_name[name]

    def phases(self) -> Iterator[Phase]:
        for stage in (self.setup, self.cold_start, self.warm_start or (), *self.loop, (self.output,)):
            yield from stage

    def targets(self, phase: Phase) -> list[tuple[int, Coefficient]]:
        """The run-time entries of a phase, each with the index of its input word."""
        if phase.role is not Role.STEP:
            return []
        return [
            (index, word.target)
            for index, word in enumerate(self.inputs)
            if word.target is not None and word.target.block == phase.block
        ]

    @property
    def operand_inputs(self) -> int:
        """The size of the INPUT segment."""
        return sum(word.target is None for word in self.inputs)

    @property
    def screened(self) -> int:
        """The elements of the output block that follow the returned ones: rows that are checked, but not sent."""
        return len(self.output.bias) - len(self.outputs)

    @property
    def input_bits(self) -> int:
        """The width of `in_data`. An output word is as wide as an operand."""
        rewrites = self.operand_inputs < len(self.inputs)
        return max(self.formats.operand.bits, self.formats.coefficient.bits if rewrites else 0)
