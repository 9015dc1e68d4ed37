"""The proofs of Krupa, Inverso, Tribastone and Bemporad, for their own arithmetic, in which each product is truncated.

No core computes like this. It is here so that the method can be held against the figures that they publish.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import partial, reduce
from math import ceil, floor, isqrt, log, sqrt

import numpy as np

from almforge.analysis.smt import smt
from almforge.analysis.smt.prover import Prover, least_bound
from almforge.analysis.smt.steps import as_words
from almforge.golden.formats import Format, Words, clamp
from almforge.golden.symbolic import terms
from almforge.golden.symbolic.machine import Symbols
from almforge.problem.form import Floats, StandardForm


def inner_product_error(prover: Prover, *, length: int, reach: float, fraction: int) -> Fraction:
    """The most that truncation takes from ⟨a, a⟩, for ‖a‖∞ ≤ reach: their Example 1. The terms are independent."""
    largest = floor(reach * 2**fraction)
    a = Symbols.free("a", [-largest], [largest])
    lost = (a * a - ((a * a >> fraction) << fraction)).formulas[0, 0]
    worst = least_bound(partial(prover.bitwuzla, cut=smt.nothing), lost, (1 << fraction) - 1)
    return Fraction(length * worst, 1 << 2 * fraction)


@dataclass(frozen=True, eq=False)
class TruncatedPgm:
    """Their Algorithm 2 for ½xᵀQx + cᵀx in a box, in words. It ends when the truncated ‖x⁺ − x‖² is 0."""

    word: Format
    Q: Words
    rho: int
    box: tuple[Words, Words]
    c_range: tuple[Words, Words]
    # The extreme eigenvalues of Q as stored, σ and L.
    convexity: float
    smoothness: float

    @classmethod
    def of(cls, form: StandardForm, word: Format) -> "TruncatedPgm":
        def stored(numbers: Floats) -> Words:
            return np.round(numbers * 2.0**word.fraction).astype(np.int64)

        least, *_, largest = np.linalg.eigvalsh(stored(form.P) * 2.0**-word.fraction).tolist()
        c_min, c_max = form.q.span(form.inputs.low, form.inputs.high)
        box = stored(form.x_min.base), stored(form.x_max.base)
        rho = floor(2**word.fraction / largest)
        return cls(word, stored(form.P), rho, box, (stored(c_min), stored(c_max)), least, largest)

    def signals(self, x: Words, c: Words) -> dict[str, Words]:
        """Every word of one iteration, for a batch of numbers or of symbols."""
        bits = self.word.fraction
        products = [x[:, [j]] * column >> bits for j, column in enumerate(self.Q.T)]
        sums = [reduce(np.add, products[: j + 1]) for j in range(len(products))]
        gradient = sums[-1] + c
        step = self.rho * gradient >> bits
        move = clamp(x - step, *self.box) - x
        words = {"gradient": gradient, "step": step, "unclamped": x - step, "move": move}
        return words | {"terms": np.hstack(products + sums), "exit": (move * move >> bits).sum(axis=1)}

    def step_errors(self, x: Words, c: Words) -> list[Fraction]:
        """ρ∇f(x) less its truncated value, for one instance."""
        one = 1 << self.word.fraction
        exact = self.rho * (self.Q.astype(object) @ x.astype(object) + c.astype(object) * one)
        steps = self.signals(x[None], c[None])["step"][0]
        return [Fraction(whole - int(step) * one**2, one**3) for whole, step in zip(exact, steps, strict=True)]


@dataclass(frozen=True)
class Figures:
    """Their Table 1, and what their Corollary 2 makes of it."""

    step_error: float  # Ω
    running_residual: float  # ε
    exit_residual: float  # δ
    exit_step: float  # Θ
    iteration_limit: int
    distance: float
    objective: float
    # The error of a step that has been replayed, which shows how tight Ω is.
    attained_step_error: float


def certify_truncated(prover: Prover, pgm: TruncatedPgm, *, start_distance_squared: float) -> Figures:
    """Raises Undecided if a word can overflow. ω is taken to be Ω, as they do."""
    size, bits = len(pgm.Q), pgm.word.fraction
    x, c = as_words(Symbols.free("x", *pgm.box)), as_words(Symbols.free("c", *pgm.c_range))
    words = [Symbols.of(array) for array in pgm.signals(x, c).values()]
    faults = [(one < pgm.word.smallest) | (one > pgm.word.largest) for one in words]
    prover.confirm(prover.bitwuzla, (fault for array in faults for fault in array.formulas.flat))

    # Truncated squares are never negative, so the test passes exactly when each is 0.
    move = Symbols.free("move", [pgm.word.smallest], [pgm.word.largest])
    unseen = terms.select((move * move >> bits == 0).formulas[0, 0], abs(move).formulas[0, 0], 0)
    largest_move = least_bound(partial(prover.bitwuzla, cut=smt.nothing), unseen, isqrt(1 << bits)) * 2.0**-bits

    omega, point = _step_error(pgm)
    theta, rho = sqrt(size) * largest_move, pgm.rho * 2.0**-bits
    # A failed test has a coordinate that moved one last bit more than that, and was off by at most (nρ + 1) last bits.
    delta, epsilon = theta + omega, largest_move + 2.0**-bits - (size * rho + 1) * 2.0**-bits
    contraction = (1 - rho * pgm.convexity) / (1 - 4 * omega / epsilon)
    distance = omega + delta * (1 / rho + pgm.smoothness) / pgm.convexity
    return Figures(
        step_error=omega,
        running_residual=epsilon,
        exit_residual=delta,
        exit_step=theta,
        iteration_limit=ceil(log(epsilon**2 / (4 * start_distance_squared)) / log(contraction)),
        distance=distance,
        objective=((theta + omega) * distance + theta**2 / 2) / rho,
        attained_step_error=sqrt(sum(error**2 for error in pgm.step_errors(point, _worst_c(pgm, point)))),
    )


def _step_error(pgm: TruncatedPgm) -> tuple[float, Words]:
    """Ω, and the x that gives it.

    In last bits, coordinate i is off by ρ Σⱼ lostᵢⱼ + lastᵢ. Each is what a truncation loses, and so lies in [0, 1).
    Column j of `lost` depends on xⱼ alone, whose every value is tried. Of their combinations, those are dropped that
    could not beat a good guess even if the other columns lost all that they can.
    """
    one, size = 1 << pgm.word.fraction, len(pgm.Q)

    def norms(losses: Words, columns: int) -> Floats:
        return np.linalg.norm(pgm.rho * (losses + (size - columns) * (one - 1)) / one + (one - 1), axis=1) / one**2

    values = [np.arange(low, high + 1) for low, high in zip(*pgm.box, strict=True)]
    lost = [x[:, None] * column % one for x, column in zip(values, pgm.Q.T, strict=True)]
    guess = norms(np.sum([column[[column.sum(axis=1).argmax()]] for column in lost], axis=0), size)[0]
    points, losses = np.zeros((1, 0), dtype=np.int64), np.zeros((1, size), dtype=np.int64)
    for columns, (x, column) in enumerate(zip(values, lost, strict=True), start=1):
        hopeful = np.flatnonzero(norms(column, 1) >= guess)
        before, new = np.divmod(np.arange(len(points) * len(hopeful)), len(hopeful))
        points, losses = np.column_stack([points[before], x[hopeful[new]]]), losses[before] + column[hopeful[new]]
        kept = norms(losses, columns) >= guess
        points, losses = points[kept], losses[kept]
    return float(norms(losses, size).max()), points[norms(losses, size).argmax()]


def _worst_c(pgm: TruncatedPgm, x: Words) -> Words:
    """For each coordinate, the c that makes the last truncation lose most. That loss repeats after one whole unit."""
    one, (low, high) = 1 << pgm.word.fraction, pgm.c_range
    first = pgm.signals(x[None], low[None])["gradient"][0]
    tried = (start + np.arange(min(one, count)) for start, count in zip(first, high - low + 1, strict=True))
    return low + np.array([(pgm.rho * gradients % one).argmax() for gradients in tried])
