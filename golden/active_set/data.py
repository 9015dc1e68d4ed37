"""An active-set core as plain data. The model, the schedule and the circuit all read it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from almforge.golden.active_set.rows import Rows
from almforge.golden.formats import Format, Words
from almforge.golden.interface import InputWord, OutputWord


@dataclass(frozen=True, eq=False)
class Start:
    """An active set whose pivots are already swept out of M. It covers the working rows."""

    # Its score, and a line for each input of its free values: maps from the input words, and last from 1.
    score: Words
    values: Words
    # T's diagonal, with each row's state in the last bits; and T, a line for each column.
    diagonal: Words
    columns: Words


@dataclass(frozen=True, eq=False)
class CoreData:
    """Every number is in the format `word`. The *values* are the rows' and then the outputs'."""

    name: str
    word: Format
    port_bits: int
    inputs: tuple[InputWord, ...]
    outputs: tuple[OutputWord, ...]
    rows: Rows
    # The values at λ = 0: a line for each input word, and one for 1.
    offsets: Words
    # What the values lose for each multiplier, a line for each. Its leading square is M.
    matrix: Words
    # M's diagonal, with more for the rows that give way where no point meets them all.
    relaxed_diagonal: Words
    # The outputs' constant lower and upper bounds. With run-time limits too, each output follows its two as values.
    output_bounds: Words
    root_table: Words
    # The pivots that a round can hold, and the cycles after which no step is begun.
    history: int
    budget: int
    lanes: int
    # Steps sweep only this many groups of rows, the *working* ones, until a check finds that another row must enter.
    working_groups: int
    dsp_bits: int = 18
    # For the smallest budgets: a lane takes one DSP block, the pivot unit none, and logic the rest.
    in_logic: bool = False
    starts: tuple[Start, ...] = ()
    # Whether a step that takes a hard multiplier to its end shows that there is no feasible point. Where rows are
    # nearly parallel, a feasible solve can pass that way too.
    relaxes: bool = True
    # What `in_warm` does. A stored start is often nearer than the last solve's multipliers, and then it does nothing.
    warm: Literal["nothing", "multipliers"] | None = None
    # In certified mode, the most that the magnitudes of a solved result's multipliers may sum to. That bounds its gap.
    sum_limit: int | None = None

    @property
    def one(self) -> int:
        return 1 << self.word.fraction

    @property
    def has_moving_limits(self) -> bool:
        return bool(self.matrix.shape[1] > len(self.rows) + len(self.outputs))

    @property
    def working_rows(self) -> int:
        return min(len(self.rows), self.working_groups * self.lanes)

    @property
    def most_terms(self) -> int:
        """Of any one sum."""
        return 2 + max(len(self.inputs), len(self.rows), self.history)

    @cached_property
    def intervals(self) -> Words:
        return self.rows.intervals(self.word.largest)
