"""The algorithms, as plain fixed-point loops for one instance. They define the numerics: `machine.py` runs them over a
batch and the circuit over its array, and both give these iterates bit for bit.

[ZZ] Zhang and Zavlanos, "Augmented Lagrangian Optimization under Fixed-Point Arithmetic", Algorithm 2.
[K]  Krupa, Inverso, Tribastone and Bemporad, "Certification of the proximal gradient method under fixed-point
     arithmetic for box-constrained QP problems", Algorithm 2.

The name that begins a line's comment is a function of `elements.py` and a method in `hw/first_order/unit.py`. The
loops' counters are `Machine.iterate` in the model, and `TerminationCheck` in `hw/first_order/sequencer.py`.
Vectors hold Python integers. `lam` is λ ÷ ρ, so that ρ appears in the stored matrices alone.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from almforge.golden.first_order.program import Table
from almforge.golden.formats import Format, Words, clamp, round_shift, saturate

Box = tuple[Words, Words]


@dataclass(frozen=True)
class Affine:
    """(M ÷ 2^shift) [operands] + lam ÷ 2^lam_shift + c, exact until its one rounding. `MacRow` in the circuit."""

    M: Words
    shift: int
    c: Words
    lam_shift: int = 0

    def __call__(self, *operands: Words, lam: Words | int = 0) -> Words:
        exact = self.M @ np.concatenate(operands) + (lam << (self.shift - self.lam_shift))
        return round_shift(exact, self.shift) + self.c


@dataclass(frozen=True)
class AlmData:
    """Minimise ½xᵀPx + qᵀx + Σ g(Gx) over x in X, with Ax in B."""

    word: Format
    X: Box
    B: Box
    D: Box
    A: Affine
    smooth: list[tuple[Affine, Table]]  # G, and the table of g′
    T: Affine  # y − step × ∇L_ρ(y; λ), where ∇L_ρ = Py + q + ρAᵀ lam_hat + Σ Gᵀg′
    beta: tuple[int, int]  # β = beta[0] ÷ 2^beta[1]
    K_in: int
    K_out: int | None
    eps_in: Words | None
    eps_x: Words
    eps_lam: Words | None
    average: Affine | None  # x_bar + y ÷ K_out


def projected_alm(p: AlmData, x: Words, lam: Words) -> Generator[tuple[Words, ...], None, Words]:
    """The projected ALM of [ZZ] around the PGM of [K], which is all that is left of it without constraints.

    Yields after every step; the core's iteration limit counts those. It departs from the papers in these ways:

    - Ax = b widens to Ax in B. With B = {b}, v − clamp(v, B) is (λ + ρ(Ay − b)) ÷ ρ.
    - The multiplier step is the full ρ, where line 3 has 1 ÷ L = ρ ÷ 2. The new λ is then the estimate that the
      gradient needs anyway. So the gradient sees it projected onto D, and x̃ₖ is the y of the last step.
    - PGM has a step size for each variable, and Nesterov's momentum, which runs on across multiplier updates.
    - The stopping criterion bounds each entry of x⁺ − y, in place of the norms of [ZZ] (16) and [K] line 3. The
      pipeline acts on it one step late.
    - The solve ends as soon as x and λ both stand still. Only certified designs have a K_out and an average. Their
      test of y⁺ − y and their accelerated outer loop are not shown: see `docs/guarantees.md`.
    """
    x, lam = clamp(x, *p.X), clamp(lam, *p.D)  # x₀, and the λ₀ of [ZZ]
    y, x_bar = saturate(x, p.word), 0 * x
    for _k in range(p.K_out) if p.K_out else count():  # TerminationCheck: [ZZ] lines 1, 4 and 5
        met = False
        for _t in range(p.K_in):  # TerminationCheck: [ZZ] line 2, x̃ₖ ≈ argmin L_ρ(x; λₖ), by [K] line 1
            v = p.A(y, lam=lam)
            lam_hat = clamp(v - clamp(v, *p.B), *p.D)  # multiplier_estimate: the right side of [ZZ] line 3
            slopes = [saturate(interpolate(table, G(y)), p.word) for G, table in p.smooth]  # interpolate
            x_next = clamp(p.T(y, saturate(lam_hat, p.word), *slopes), *p.X)  # projected_gradient_step: [K] line 2
            y_next = x_next + round_shift((x_next - x) * p.beta[0], p.beta[1])  # momentum
            x_tilde, x, y = y, x_next, saturate(y_next, p.word)
            yield x, y, lam, x_bar
            if stopping_criterion(x - x_tilde, p.eps_x) and stopping_criterion(lam_hat - lam, p.eps_lam):
                return y
            if met:
                break
            met = p.eps_in is not None and stopping_criterion(x - x_tilde, p.eps_in)  # [ZZ] section 4, [K] line 3
        lam = lam_hat  # multiplier_update: [ZZ] line 3, in the circuit's `outer_step`
        if p.average:
            x_bar = saturate(p.average(x_bar, x_tilde), p.word)  # hold: the x̄ of [ZZ] Theorem 3.5
    return x_bar


@dataclass(frozen=True)
class AdmmData:
    """Minimise ½xᵀPx + qᵀx with Cx in B. C holds the constraints and the bounds on x."""

    word: Format
    B: Box
    D: Box
    # x = (P + ρCᵀC)⁻¹(ρCᵀs − q), and the box that its word is held to. None where it is multiplied into `relaxed`.
    argmin: tuple[Affine, Box] | None
    relaxed: Affine  # αCx + (1 − α)s + (2 − α) lam, with the over-relaxation α = 2 − 2^−lam_shift
    eps: Words


def admm(p: AdmmData, v: Words) -> Iterator[tuple[Words, ...]]:
    """[ZZ] with Cx = z and z in B, where line 2 is one exact pass over x and then z. The state is v = z + lam."""
    moved = None
    while True:  # TerminationCheck: [ZZ] line 1
        lam = clamp(v - clamp(v, *p.B), *p.D)  # multiplier_estimate: z = clamp(v, B), and [ZZ] line 3
        s = saturate(v - 2 * lam, p.word)  # admm_update: z − lam
        yield v, s, lam
        if moved is not None and stopping_criterion(moved, p.eps):
            return
        x = [saturate(clamp(p.argmin[0](s), *p.argmin[1]), p.word)] if p.argmin else []  # [ZZ] line 2
        v_next = p.relaxed(*x, s, lam=lam)
        v, moved = v_next, v_next - v


def stopping_criterion(residual: Words, eps: Words | None) -> bool:
    return eps is None or bool((np.abs(residual) <= eps).all())


def interpolate(table: Table, argument: Words) -> Words:
    position = clamp(argument, table.low, table.high) - table.low
    knots, i = table.knots.astype(object), (position >> table.shift).astype(int)
    return knots[i] + round_shift((knots[i + 1] - knots[i]) * (position % (1 << table.shift)), table.shift)
