"""The dual of the user's problem in ball arithmetic, since the rounding of float64 can pass a long word's last bit."""

from functools import cached_property
from typing import Any

import numpy as np
from flint import arb, arb_mat, ctx, fmpq, fmpq_mat
from numpy.typing import NDArray

from almforge.analysis.intervals import Interval, Unproved, require, up
from almforge.analysis.reference.scaling import all_rows
from almforge.problem.form import Affine, Floats, Indices, Rows, StandardForm

# An array of `arb`. Each is a middle and a radius that enclose the exact result.
Balls = NDArray[np.object_]

# Every function that computes with balls does so at this precision.
precisely = ctx.workprec(192)
balls = np.vectorize(arb, otypes=[object])


def enclosed(numbers: Balls) -> Interval:
    middle, radius = (np.vectorize(part, otypes=[float])(numbers) for part in (float, lambda one: float(one.rad())))
    return Interval(middle, up(radius + np.abs(middle) * 2.0**-52))


def lines(vector: Affine) -> Balls:
    """The gains, and last the base. A missing limit is 0."""
    return np.asarray(balls(np.column_stack([vector.gain, np.where(np.isfinite(vector.base), vector.base, 0)])))


def equalities(rows: Rows) -> NDArray[np.bool_]:
    same = (rows.lower.base == rows.upper.base) & (rows.lower.gain == rows.upper.gain).all(axis=1)
    return np.asarray(same & np.isinf(rows.weight))


class ExactDual:
    """The values of the rows `members` of `all_rows`, and then of the outputs, are start(θ) − response @ λ.

    With `eliminates`, x meets the equalities by construction: H, the inverse of P on their null space, stands for P⁻¹.
    """

    @precisely
    def __init__(self, form: StandardForm, members: Indices, eliminates: bool) -> None:
        require(not (form.entries or form.curves), "the matrices are not fixed, or the cost is not quadratic")
        self.form, self.members, self.rows = form, members, all_rows(form)
        self.eliminated = equalities(self.rows) & eliminates
        rows, outputs, size, terms = self.rows, form.outputs, len(form.P), len(form.inputs.names) + 1
        P = (balls(form.P) + balls(form.P.T)) / 2
        _require_definite(P, form.P)
        kept = _independent(rows, np.flatnonzero(self.eliminated))
        E, targets = balls(rows.A[kept]), lines(rows.lower[kept]) - lines(rows.offset[kept])
        V = balls(np.vstack([rows.A[members], outputs.matrix]))
        kkt = np.block([[P, E.T], [E, np.zeros((len(E), len(E)), dtype=int)]])
        right = np.block([[-lines(form.q), V.T], [targets, np.zeros((len(E), len(V)), dtype=int)]])
        found = _product(V, _solved(kkt, right)[:size])
        self.start = found[:, :terms] + np.vstack([lines(rows.offset[members]), lines(outputs.offset)])
        self.response = found[:, terms : terms + len(members)]
        # How far each output can move as x moves by 1 in the metric of P.
        self.output_lengths = up(np.sqrt(enclosed(found[:, terms:].diagonal()[len(members) :]).size))

    @cached_property
    @precisely
    def multiplier_lengths(self) -> Floats | None:
        """The same for each multiplier: the roots of the diagonal of M⁻¹. None unless the rows are independent.

        A hard row that is there twice, once for each limit, has one multiplier.
        """
        _, firsts, places, counts = np.unique(self.members, return_index=True, return_inverse=True, return_counts=True)
        if len(firsts) > len(self.form.P) or np.isfinite(self.rows.weight[self.members[firsts[counts > 1]]]).any():
            return None
        try:
            inverse = _solved(self.response[np.ix_(firsts, firsts)], np.eye(len(firsts), dtype=int).astype(object))
        except Unproved:
            return None
        return up(np.sqrt(enclosed(inverse.diagonal()).size))[places]


def _product(left: Balls, right: Balls) -> Balls:
    return np.array((arb_mat(left.tolist()) * arb_mat(right.tolist())).tolist(), dtype=object)


def _solved(matrix: Balls, right: Balls) -> Balls:
    try:
        return np.array(arb_mat(matrix.tolist()).solve(arb_mat(right.tolist())).tolist(), dtype=object)
    except ZeroDivisionError as error:
        raise Unproved("a matrix is too near singular to invert with a bound") from error


def _require_definite(P: Balls, rounded: Floats) -> None:
    """By Gershgorin's discs, in a basis in which it is nearly the identity."""
    try:
        basis = balls(np.linalg.inv(np.linalg.cholesky(rounded)))
    except np.linalg.LinAlgError as error:
        raise Unproved("P is not proved definite") from error
    defect = enclosed(_product(basis, _product(P, basis.T)) - np.eye(len(P), dtype=int).astype(object))
    require(up(defect.size.sum(axis=1)) < 1, "P is not proved definite")


def _independent(rows: Rows, chosen: Indices) -> Indices:
    """Those of these equalities that imply the others, for every input and in exact fractions."""
    if not len(chosen):
        return chosen
    rational: Any = np.vectorize(lambda number: fmpq(*float(number).as_integer_ratio()), otypes=[object])
    limits, offsets = (
        rational(np.column_stack([one.gain, one.base])) for one in (rows.lower[chosen], rows.offset[chosen])
    )
    A = rational(rows.A[chosen])
    echelon, rank = fmpq_mat(A.T.tolist()).rref()
    if rank < len(chosen):
        whole = fmpq_mat(np.hstack([A, limits - offsets]).tolist())
        require(whole.rank() == rank, "dependent equalities do not agree exactly; leave out those that others imply")
    return chosen[[next(k for k, entry in enumerate(line) if entry) for line in echelon.tolist()[:rank]]]
