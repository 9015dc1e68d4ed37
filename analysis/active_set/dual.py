"""The dual of a strictly convex problem, in floats: x = −P⁻¹(q + Cᵀλ), so that the rows' values are w = w₀(θ) − Mλ."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve, null_space

from almforge.analysis.active_set.exact import equalities
from almforge.analysis.reference.optima import Flags, Optima
from almforge.analysis.reference.rows import select_rows
from almforge.analysis.reference.scaling import all_rows
from almforge.problem.form import Affine, Floats, Indices, Rows, StandardForm
from almforge.problem.mpc_rows import involves_states

# As shares: a row this near its limit rests on it; a multiplier this near a soft row's weight is on it.
_NEAR = 1e-6
# Active rows that are more nearly dependent than this are taken to be so, and one of them will not pivot.
_DEPENDENT = 1e-11


def yielding_rows(form: StandardForm) -> Flags:
    """Those of `all_rows` that give way first where no point meets them all: states in MPC, else all but bounds."""
    rows = [involves_states(name) or form.plant is None for name in form.rows.names]
    return np.array(rows + [False] * len(form.P))


def _minimisers(form: StandardForm, met: Rows, C: Floats) -> tuple[Affine, Floats]:
    """Over the x that meet these equalities: the minimiser of the cost, and what it loses for each row's multiplier."""
    q = np.column_stack([form.q.gain, form.q.base])
    if not len(met.A):
        x, response = np.hsplit(cho_solve(cho_factor(form.P), np.hstack([-q, C.T])), [q.shape[1]])
        return Affine(x[:, -1], x[:, :-1]), response
    targets = np.column_stack([-met.offset.gain, met.lower.base - met.offset.base])
    point, basis = np.linalg.lstsq(met.A, targets, rcond=_DEPENDENT)[0], null_space(met.A, _DEPENDENT)
    moves = basis @ np.linalg.solve(basis.T @ form.P @ basis, basis.T @ np.hstack([-q - form.P @ point, C.T]))
    x = point + moves[:, : q.shape[1]]
    return Affine(x[:, -1], x[:, :-1]), moves[:, q.shape[1] :]


@dataclass(frozen=True, eq=False)
class Dual:
    """Rows with constant limits, the most often active first."""

    form: StandardForm
    # Each row's place in `all_rows`. A row whose two limits move apart with θ is there twice, once for each.
    members: Indices
    C: Floats
    offset: Affine
    lower: Floats
    upper: Floats
    weight: Floats
    # x = unconstrained(θ) − response @ λ.
    unconstrained: Affine
    response: Floats
    # For a proof, x meets the equalities by construction, and they are not among the rows.
    for_proof: bool = False

    @classmethod
    def of(cls, form: StandardForm, optima: Optima, *, for_proof: bool = False) -> "Dual":
        every = all_rows(form)
        eliminated = equalities(every) & for_proof
        members = np.flatnonzero(np.isfinite([every.lower.base, every.upper.base]).any(axis=0) & ~eliminated)
        if not len(members):
            # The lanes need a row. One with no limits changes nothing.
            members = np.array([len(every.A) - 1])
        rows = select_rows(every, members)
        apart = np.asarray(rows.upper.gain.any(axis=1))
        picks = np.append(np.arange(len(members)), np.flatnonzero(apart))
        second = np.arange(len(picks)) >= len(members)
        offset = Affine(rows.offset.base[picks], rows.offset.gain[picks] - rows.upper.gain[picks] * second[:, None])
        lower = np.where(second, -np.inf, rows.lower.base[picks])
        upper = np.where(apart[picks] & ~second, np.inf, rows.upper.base[picks])

        values = optima.x @ rows.A[picks].T + offset.at(optima.theta)
        gaps = np.minimum(values - lower, upper - values) / (np.ptp(values, axis=0) + _NEAR)
        order = np.lexsort([gaps.min(axis=0), -(gaps < _NEAR).sum(axis=0)])
        picks = picks[order]
        unconstrained, response = _minimisers(form, select_rows(every, np.flatnonzero(eliminated)), rows.A[picks])
        return cls(
            form,
            members[picks],
            rows.A[picks],
            offset[order],
            lower[order],
            upper[order],
            rows.weight[picks],
            unconstrained,
            response,
            for_proof,
        )

    @cached_property
    def lengths(self) -> Floats:
        """The roots of M's diagonal: how far each row can move as x moves by 1 in the metric of P."""
        return np.sqrt((self.C * self.response.T).sum(axis=1).clip(min=0))

    @property
    def yields(self) -> Flags:
        return yielding_rows(self.form)[self.members]

    def values(self, matrix: Floats, offset: Affine) -> tuple[Affine, Floats]:
        """For matrix @ x + offset(θ): its value at λ = 0, and what it loses for each multiplier."""
        start = Affine(matrix @ self.unconstrained.base + offset.base, matrix @ self.unconstrained.gain + offset.gain)
        return start, matrix @ self.response

    def output_limits(self) -> tuple[Affine, Affine] | None:
        """Run-time limits on single outputs, if there are any: their own bounds, or else rate limits on a first move.

        The core clamps its answer to those, which keeps it to them even where no point meets all constraints.
        """
        outputs = self.form.outputs
        if outputs.lower.gain.any() or outputs.upper.gain.any():
            return outputs.lower, outputs.upper
        hard = np.isinf(self.weight)
        lower, upper = (Affine(np.full(len(outputs.names), end), 0 * outputs.offset.gain) for end in (-np.inf, np.inf))
        for j, line in enumerate(outputs.matrix if (hard & self.yields).any() and not self.for_proof else ()):
            factors = self.C @ line / (line @ line or 1.0)
            alone = np.abs(self.C - np.outer(factors, line)).sum(axis=1) < _DEPENDENT * np.abs(self.C).sum(axis=1)
            for i in np.flatnonzero(alone & hard & ~self.yields):
                gain = outputs.offset.gain[j] - self.offset.gain[i] / factors[i]
                if np.abs(gain).sum() > _NEAR * np.abs(outputs.offset.gain[j]).sum():
                    ends = (
                        outputs.offset.base[j]
                        + (np.array([self.lower[i], self.upper[i]]) - self.offset.base[i]) / factors[i]
                    )
                    for limit, end in zip((lower, upper), np.sort(ends), strict=True):
                        if np.isfinite(end):
                            limit.base[j], limit.gain[j] = end, gain
        return (lower, upper) if lower.gain.any() or upper.gain.any() else None

    def multipliers(self, optima: Optima) -> Floats:
        """An interior point leaves a trace on inactive rows, which is dropped here."""
        found = optima.multipliers[:, self.members]
        limited = np.isfinite(np.where(found > 0, self.upper, self.lower))
        return found * (limited & (optima.active[:, self.members] | (np.abs(found) > self.weight / 2)))

    def at_weight(self, multipliers: Floats) -> Flags:
        return np.abs(multipliers) >= self.weight * (1 - _NEAR)

    def conditions(self, optima: Optima) -> Floats:
        """For each instance, 1 ÷ the smallest pivot that its active rows can have, with M's diagonal at 1."""
        multipliers, units = self.multipliers(optima), np.where(self.lengths > 0, self.lengths, 1.0)
        M = self.C @ self.response / units / units[:, None]
        sets, places = np.unique((multipliers != 0) & ~self.at_weight(multipliers), axis=0, return_inverse=True)
        inverses = (np.linalg.pinv(M[np.ix_(one, one)], _DEPENDENT, hermitian=True) for one in sets)
        return np.array([inverse.diagonal().max(initial=1) for inverse in inverses])[places]
