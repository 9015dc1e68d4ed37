"""What is asked of a design, and what comes back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from almforge.golden.interface import Design
from almforge.golden.resources import Device

DEFAULT_TOLERANCE = 1e-3

Progress = Callable[[str], None]
Method = Literal["admm", "pgm", "alm", "accelerated", "active-set"]
InnerLoop = Literal["pgm", "newton"]


class NoDesign(Exception):
    """The work ran and fell short. The message says what stood in the way."""


@dataclass(frozen=True)
class Options:
    """With neither `tolerance` nor `accuracy`, the default tolerance holds."""

    tolerance: float | None = None
    accuracy: float | None = None
    mode: Literal["fast", "certified"] = "fast"
    warm: bool = False
    coordinates: Literal["box", "whitened"] | None = None
    multipliers: int | None = None
    device: Device | None = None
    # Forces the length of coefficients and operands.
    word_bits: int | None = None
    # Keeps every row in the loop that is not proved idle, so that none is only screened.
    all_rows: bool = False
    method: Method | None = None
    # For certified mode: an assumed bound on the 2-norm of the hard rows' optimal multipliers, or the papers' estimate.
    multiplier_bound: float | Literal["sampled"] | None = None
    # In seconds. The core is then the smallest whose worst case fits, and not the fastest.
    deadline: float | None = None
    # The clock to assume, in place of the board's usual one.
    clock_mhz: float | None = None
    # Set while a deadline is being met: one method's search may give up once a slow solve plainly takes longer.
    rival_cycles: int | None = None
    # Forces the ALM, with this inner loop.
    inner_loop: InnerLoop | None = None

    def __post_init__(self) -> None:
        if not all(value is None or 1e-12 <= value <= 1e12 for value in (self.deadline, self.clock_mhz)):
            raise ValueError("the deadline and the clock must be positive and finite")


@dataclass(frozen=True)
class Guarantee:
    claim: str
    bound: float
    basis: Literal["proved", "sampled"]
    assumes: str


@dataclass(frozen=True)
class LoopSummary:
    """What the closed loops of an MPC problem showed."""

    count: int
    # How many leave the range of the state, and how many of those diverge.
    left: int
    diverged: int
    # A range that holds the others: the design's own, if it was derived or none leaves it.
    x0_min: tuple[float, ...]
    x0_max: tuple[float, ...]
    # The run-time inputs of some of their steps.
    instances: tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Outcome:
    design: Design
    guarantees: tuple[Guarantee, ...]
    # The settings that won and what the checks saw, as JSON data for reports.
    method: dict[str, str | int | float] = field(default_factory=dict)
    # For each returned variable, the error that `solved` allows, in the user's units. Empty where the
    # objective is what is held to the tolerance.
    allowed_error: tuple[float, ...] = ()
    # Sentences that the user should read.
    notes: tuple[str, ...] = ()
    # For a certified design: the `Reading` that its proof is checked with, as JSON text.
    reading: str = ""
    loops: LoopSummary | None = None
