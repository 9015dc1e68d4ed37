"""What a design of any method offers. This is all that benches, boards, the IP folder, reports and design.json see."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import ClassVar

import numpy as np

from almforge.golden.formats import Format, Words
from almforge.golden.resources import Device, Resources


class Status(IntEnum):
    """How a solve ended. The numbers are those on the core's `out_status` port."""

    SOLVED = 0
    MAX_ITER = 1
    MULTIPLIER_LIMIT = 2
    OUT_OF_RANGE = 3


@dataclass(frozen=True)
class Coefficient:
    """Where a run-time matrix entry goes: for a first-order core, into the matrices of a block's STEP."""

    block: str
    segment: str
    row: int
    column: int


@dataclass(frozen=True)
class InputWord:
    """One word of the input packet: round((θ[source] − center) ÷ step), clamped by the core to [low, high].

    Words with no target come first, and become operands in order. Both low − 1 and high + 1 fit the word,
    so that a host can always say "out of range". A core with no run-time input takes one word, with no source, of 0.
    """

    name: str
    source: int | None
    center: float
    step: float
    low: int
    high: int
    # A run-time matrix entry. The stored matrix holds 0 there.
    target: Coefficient | None = None


@dataclass(frozen=True)
class OutputWord:
    """A returned variable: center + step × word, held inside [low, high] against the float's own rounding."""

    name: str
    center: float
    step: float
    low: float | None
    high: float | None


@dataclass(frozen=True, eq=False)
class Results:
    """One entry, or one row, for each instance."""

    words: Words
    status: Words
    iterations: Words
    cycles: Words
    # What a warm start reads, by name. Only the design that wrote it knows its meaning.
    memory: dict[str, Words]


@dataclass(frozen=True)
class Channel:
    """A vector that the circuit shows while it solves, on two wires of its top module that nothing in it reads.

    In each cycle in which `valid` is high, `wire` holds the next `width` of its `size` words. The last are padded.
    """

    # As in "the operand of x".
    label: str
    wire: str
    valid: str
    bits: int
    size: int
    width: int


@dataclass(frozen=True, eq=False)
class Usage:
    """How much of its format a signal takes."""

    name: str
    format: Format
    # How many values needed 0, 1, 2, … bits beside their sign: see `formats.bit_lengths`.
    lengths: Words


class Design(ABC):
    """One core. Each family implements this with a frozen dataclass, whose fields are what design.json stores."""

    # The key of the tables in `golden/families.py` and `hw/circuits.py`.
    family: ClassVar[str]
    # The user's own text: make it an identifier, or escape it, before it goes into any file.
    name: str
    inputs: tuple[InputWord, ...]
    outputs: tuple[OutputWord, ...]
    # No solve reports more iterations.
    iteration_limit: int

    @property
    @abstractmethod
    def method(self) -> str:
        """As `--method` spells it."""

    @property
    @abstractmethod
    def input_bits(self) -> int: ...

    @property
    @abstractmethod
    def output_bits(self) -> int: ...

    @property
    def iteration_bits(self) -> int:
        return self.iteration_limit.bit_length()

    @property
    @abstractmethod
    def has_warm_start(self) -> bool: ...

    @property
    @abstractmethod
    def named_formats(self) -> dict[str, Format]: ...

    @property
    def exact(self) -> bool:
        """False for a floating-point model, whose words are not rounded."""
        return True

    @abstractmethod
    def solve(self, words: Words, *, earlier: Mapping[str, Words] | None = None) -> Results:
        """Solves a batch, a row of input words for each instance: cold, or warm from the `earlier` memory."""

    @abstractmethod
    def limited(self, cycles: int) -> "Design":
        """The same core, but that it stops after about so many cycles, however few. Itself if it does already."""

    def at_limit(self, results: Results) -> Words:
        """Which solves ran for as long as this design lets them."""
        return np.asarray(results.iterations == self.iteration_limit)

    @property
    @abstractmethod
    def worst_case_cycles(self) -> int:
        """Cold or warm, from the first input word accepted to the last output word offered, with no stalls."""

    @property
    @abstractmethod
    def cycles_per_iteration(self) -> int:
        """The fewest, where iterations differ in length."""

    @property
    @abstractmethod
    def cycle_rule(self) -> str:
        """How long a solve takes, in a few words for the datasheet."""

    @property
    @abstractmethod
    def dsp_bits(self) -> int:
        """The width of the DSP blocks that its products are cut for."""

    @property
    @abstractmethod
    def in_logic(self) -> bool:
        """Whether a product takes one DSP block however wide it is, and logic the rest, at a far lower clock."""

    @abstractmethod
    def resources(self, device: Device | None = None) -> Resources:
        """An estimate for the bare core on `device`, or on an ECP5."""

    def smaller(self, dsps: int, dsp_bits: int) -> "Design | None":
        """The same numerics with so many products a cycle, for advice on what would fit."""
        return None

    @abstractmethod
    def require_runnable(self, device: Device | None = None) -> None:
        """For a design from a file. Raises ValueError, or whatever the model does, if it cannot be run at all."""

    @property
    @abstractmethod
    def channels(self) -> tuple[Channel, ...]: ...

    @abstractmethod
    def iterates(self, words: Words, earlier: Mapping[str, Words] | None) -> Iterator[tuple[int, int, Words]]:
        """(iteration, index in `channels`, its words) for one instance, lazily and in the order of computing."""

    @abstractmethod
    def convergence(self, words: Words, iterations: Words) -> Iterator[tuple[Words, Words]]:
        """For cold solves of a batch, after each of these iterations: residual ÷ threshold, and the output words."""

    @abstractmethod
    def usage(self, words: Words) -> list[Usage]:
        """The values that each signal takes in cold solves of a batch."""

    @abstractmethod
    def cycle_split(self, words: Words) -> list[tuple[str, int]]:
        """Where the cycles of one instance's cold solve go."""


def solve_within(design: Design, words: Words, cycles: int) -> tuple[Results, Words]:
    """Cold solves that are stopped after about so many cycles, and which of them had ended by themselves."""
    limited = design.limited(cycles)
    results = limited.solve(words)
    return results, ~limited.at_limit(results) | (limited is design)


def solve_in_turn(design: Design, words: Words, warm: Sequence[bool]) -> Results:
    """Solves one instance after another, as a core does from reset.

    A solve starts warm if it asks to, the design can, and the one before it ended `solved`.
    """
    if not (design.has_warm_start and any(warm)):
        return design.solve(words)
    solves: list[Results] = []
    for row, wish in zip(words, warm, strict=True):
        earlier = solves[-1].memory if wish and solves and solves[-1].status[0] == Status.SOLVED else None
        solves.append(design.solve(row[None], earlier=earlier))
    return Results(
        words=np.concatenate([one.words for one in solves]),
        status=np.concatenate([one.status for one in solves]),
        iterations=np.concatenate([one.iterations for one in solves]),
        cycles=np.concatenate([one.cycles for one in solves]),
        memory={name: np.concatenate([one.memory[name] for one in solves]) for name in solves[0].memory},
    )
