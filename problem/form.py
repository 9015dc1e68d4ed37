"""The standard form that every problem ends in, in floats and in the user's units.

    minimise    ½xᵀPx + q(θ)ᵀx + constant + Σᵢ costᵢ(rᵢ),   r = Ax + offset(θ)
    subject to  x_min(θ) ≤ x ≤ x_max(θ)

θ holds the run-time inputs. There is one row type: a row costs weight × its distance from
[lower(θ), upper(θ)], which makes it hard when the weight is infinite, or weight × g(r) when it has a curve.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]

NO_CURVE = -1
NO_SUCCESSOR = -1


@dataclass(frozen=True, eq=False)
class Affine:
    """The vector base + gain @ θ. An infinite base is a missing bound, and its gain is zero."""

    base: Floats
    gain: Floats

    @classmethod
    def constant(cls, base: Floats, inputs: int) -> "Affine":
        return cls(np.asarray(base, dtype=float), np.zeros((len(base), inputs)))

    def at(self, theta: Floats) -> Floats:
        """The vector for one θ, or one row for each θ of a batch."""
        return self.base + theta @ self.gain.T

    def span(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest value of each entry over the box low ≤ θ ≤ high."""
        middle, radius = self.at((low + high) / 2), np.abs(self.gain) @ ((high - low) / 2)
        return middle - radius, middle + radius

    def __getitem__(self, rows: NDArray[np.int64] | NDArray[np.bool_] | slice) -> "Affine":
        return Affine(self.base[rows], self.gain[rows])


@dataclass(frozen=True, eq=False)
class Curve:
    """A convex function g of one variable, known by its derivative."""

    name: str
    # None for a user's own curve read back from a saved design, which stores no code.
    derivative: Callable[[Floats], Floats] | None
    # Upper bounds on g″ and on |g‴| over an interval. Without the second, tables are longer.
    curvature: Callable[[float, float], float]
    third_derivative: Callable[[float, float], float] | None = None
    # The argument must stay above this.
    domain_min: float = -np.inf


@dataclass(frozen=True)
class MatrixEntry:
    """Adds gain × θ[input] to one entry of P or A. Both halves of P are listed.

    An entry has at most one of these, and an input that feeds a matrix feeds no vector.
    """

    matrix: Literal["P", "A"]
    row: int
    column: int
    input: int
    gain: float = 1.0


@dataclass(frozen=True, eq=False)
class Inputs:
    """θ: the names that CSV columns use, and the range of each."""

    names: tuple[str, ...]
    low: Floats
    high: Floats
    # One θ for each file of a family, or each instance that the problem names. Designs are then tuned on these and
    # their mixtures, not on the box.
    examples: Floats | None = None
    # The value of an input that an instance leaves out; NaN where it must be given.
    nominal: Floats | None = None
    # Other names of an input, such as P[1][0] for P[0][1], each with its index.
    aliases: tuple[tuple[str, int], ...] = ()
    # The user's arrays of which only some entries are inputs, by name, so that the rest can be checked.
    arrays: tuple[tuple[str, Floats], ...] = ()
    # For a bound that only some files of a family have: the value that stands for no bound. NaN for other inputs.
    stand_ins: Floats | None = None
    # Whether the examples were named beside a declared range, all of which is then still checked.
    named: bool = False

    @property
    def from_files(self) -> bool:
        return self.examples is not None and not self.named


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows, each named as the user would find it."""

    names: tuple[str, ...]
    A: Floats
    offset: Affine
    lower: Affine
    upper: Affine
    weight: Floats
    # An index into StandardForm.curves, or NO_CURVE. A row with a curve has no limits.
    curve: Indices


@dataclass(frozen=True, eq=False)
class Outputs:
    """The returned variables, matrix @ x + offset(θ), and their bounds as the user wrote them."""

    names: tuple[str, ...]
    matrix: Floats
    offset: Affine
    lower: Affine
    upper: Affine


@dataclass(frozen=True, eq=False)
class Successors:
    """For a warm start in MPC: the variable or row that stands for the same thing one step later.

    The last step has NO_SUCCESSOR.
    """

    variables: Indices
    rows: Indices


@dataclass(frozen=True)
class Signal:
    """The user's name and unit, either of which may be empty, for an entry of x, u, y or d."""

    kind: str
    index: int
    name: str
    unit: str


@dataclass(frozen=True, eq=False)
class Plant:
    """The sampled model x⁺ = Ax + Bu + Bd d + affine behind an MPC problem, for closed loops."""

    A: Floats
    B: Floats
    affine: Floats
    sample_time: float | None
    Bd: Floats | None = None
    signals: tuple[Signal, ...] = ()
    # Sentences for the summary, on keys that are valid but probably not what was meant.
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Request:
    """What a problem file asks of its design. Flags override it."""

    tolerance: float | None = None
    accuracy: float | None = None
    mode: Literal["fast", "certified"] = "fast"
    warm: bool = False
    # In seconds.
    deadline: float | None = None


@dataclass(frozen=True, eq=False)
class Written:
    """The problem before presolve, which is what every guarantee is about. It stays in the user's units."""

    variable_names: tuple[str, ...]
    P: Floats
    q: Affine
    constant: float
    x_min: Affine
    x_max: Affine
    # A row that counts as a bound is among the bounds, unless the rounding of an output can break it.
    rows: Rows
    outputs: Outputs
    entries: tuple[MatrixEntry, ...]
    # The places of the variables that presolve kept, and the values of the others, with 0 for those kept.
    kept: Indices
    fixed: Affine
    # For each presolved row: the written rows that it stands for need a multiplier of at most this times its own.
    multiplier_gains: Floats
    # Where equalities were eliminated, the variables are fixed(θ) + dependent @ x, and the gains above mean nothing.
    dependent: Floats | None = None


@dataclass(frozen=True, eq=False)
class StandardForm:
    """One problem, or a family of them over θ."""

    name: str
    # The file or the call that messages about this problem name.
    source: str
    inputs: Inputs
    variable_names: tuple[str, ...]
    P: Floats
    q: Affine
    constant: float
    x_min: Affine
    x_max: Affine
    rows: Rows
    outputs: Outputs
    curves: tuple[Curve, ...] = ()
    entries: tuple[MatrixEntry, ...] = ()
    successors: Successors | None = None
    plant: Plant | None = None
    request: Request = Request()
    # None before presolve, and in a design that was saved without it.
    written: Written | None = None
    # The two ends of the states from which closed loops start, if a design is to derive the range of x0 from them.
    # Until it has, they are that range.
    starts: Floats | None = None

    def as_written(self) -> "StandardForm":
        """The form before presolve, where that is known."""
        if self.written is None:
            return self
        parts = {name: part for name, part in vars(self.written).items() if name in vars(self)}
        return replace(self, **parts, successors=None, written=None)

    def written_point(self, x: Floats, theta: Floats) -> Floats:
        """For each x and θ of a batch, the variables of `as_written`."""
        if self.written is None:
            return x
        point = self.written.fixed.at(theta)
        if self.written.dependent is not None:
            return point + x[:, : len(self.written.kept)] @ self.written.dependent.T
        # A form with no variable left is given an idle one.
        point[:, self.written.kept] = x[:, : len(self.written.kept)]
        return point

    def matrices_at(self, theta: Floats) -> tuple[Floats, Floats]:
        """P and A for one θ."""
        if not self.entries:
            return self.P, self.rows.A
        matrices = {"P": self.P.copy(), "A": self.rows.A.copy()}
        for entry in self.entries:
            matrices[entry.matrix][entry.row, entry.column] += entry.gain * theta[entry.input]
        return matrices["P"], matrices["A"]
