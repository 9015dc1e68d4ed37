"""Looks for a Slater point that follows θ. A linear program proposes it; `premises.py` checks it."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sparse
from scipy.optimize import linprog

from almforge.analysis.first_order.certified.proof.premises import NoMultiplierBound, Policy, equalities
from almforge.analysis.first_order.plan import operand_inputs
from almforge.analysis.reference.optima import Flags
from almforge.analysis.reference.scaling import Scaled, all_rows, equilibrate, matrix_limits
from almforge.problem.form import Affine, Floats, StandardForm

# In the scaled problem: the room left to each bound against the program's tolerance, and the price of a large x.
_CLEARANCE = 1e-5
_PRICE = 1e-4
_WIDEST_MARGIN = 4.0
_SOLVER_FAILED = 4
# The nonzeros of a program that takes minutes.
_LARGEST = 2e6


def slater_points(form: StandardForm) -> Iterator[Policy]:
    """A wide margin divides by more, and costs more to reach: a few are offered."""
    scaled, margin = equilibrate(form), _WIDEST_MARGIN
    for _ in range(3):
        if (policy := _find_policy(scaled, margin)) is None:
            return
        margin = policy.margin / 3
        yield policy


def _find_policy(scaled: Scaled, most_margin: float) -> Policy | None:
    """The policy with the widest margin on the hard rows, up to `most_margin`.

    The unknowns are its coefficients Z, bounds on |Z|, bounds on the sizes of each side's coefficients, the push given
    to the equalities, and the margin. θ enters as t, which spans [−1, 1].
    """
    form, rows = scaled.form, all_rows(scaled.form)
    inputs, (m, n) = operand_inputs(form), form.rows.A.shape
    middle, radius = (form.inputs.low + form.inputs.high) / 2, (form.inputs.high - form.inputs.low) / 2
    inputs = inputs[radius[inputs] > 0]
    A, slack = matrix_limits(form)[1]
    A, slack = np.vstack([A, np.eye(n)]), np.vstack([slack, np.zeros((n, n))])
    equal = equalities(rows) & (np.arange(m + n) < m)
    columns = 1 + len(inputs) + int(equal.sum())

    if np.count_nonzero(A) * columns > _LARGEST:
        raise NoMultiplierBound("the problem is too large to search for a Slater point")

    def excess(limit: Affine, members: Flags) -> Floats:
        gap = Affine(rows.offset.base - limit.base, rows.offset.gain - limit.gain)[members]
        return np.column_stack([gap.at(middle), (gap.gain * radius)[:, inputs], np.zeros((members.sum(), equal.sum()))])

    above, below = (np.isfinite(end.base) & np.isinf(rows.weight) & ~equal for end in (rows.upper, rows.lower))
    sides = np.concatenate([np.flatnonzero(above), np.flatnonzero(below)])
    signs = np.repeat([1.0, -1.0], [above.sum(), below.sum()])[:, None]
    constants = signs * np.vstack([excess(rows.upper, above), excess(rows.lower, below)])

    each, across = sparse.eye(columns), np.ones((1, columns))
    first, size = sparse.diags(np.tile(np.arange(columns) > 0, len(sides)).astype(float)), sparse.eye(n * columns)
    values, tops = sparse.kron(signs * A[sides], each), sparse.eye(len(sides) * columns)
    ones = np.ones((equal.sum(), 1))
    pushes = np.eye(columns)[1 + len(inputs) :].reshape(-1, 1)
    blocks = [
        [size, -size, None, None, None],
        [-size, -size, None, None, None],
        [values, None, -tops, None, None],
        [-first @ values, None, -first, None, None],
        [
            None,
            sparse.kron(slack[sides], across),
            sparse.kron(sparse.eye(len(sides)), across),
            None,
            (sides < m)[:, None],
        ],
        [None, sparse.kron(slack[equal], across), None, -ones, ones],
        [sparse.kron(A[equal], each), None, None, -pushes, None],
    ]
    matrix = sparse.bmat(
        [[part if part is None else sparse.csr_array(part, dtype=float) for part in row] for row in blocks],
        format="csr",
    )
    flat = constants.ravel()
    right = np.concatenate(
        [np.zeros(2 * n * columns), -flat, first @ flat, np.full(len(sides), -_CLEARANCE), 0 * ones[:, 0]]
    )
    cost = np.zeros(matrix.shape[1])
    cost[n * columns : 2 * n * columns], cost[-1] = _PRICE / n, -1
    limits = [(None, None)] * (len(cost) - 1) + [(None, most_margin)]
    program = (cost, matrix[: len(right)], right, matrix[len(right) :], -excess(rows.lower, equal).ravel(), limits)
    result = linprog(*program)
    if result.status == _SOLVER_FAILED:
        result = linprog(*program, method="highs-ipm", options={"presolve": False})
    if not result.success or result.x[-1] <= _CLEARANCE:
        return None

    Z = result.x[: n * columns].reshape(n, columns) * scaled.variables[:, None]
    gain = np.zeros((n, len(middle)))
    gain[:, inputs] = Z[:, 1 : 1 + len(inputs)] / radius[inputs]
    return Policy(Affine(Z[:, 0] - gain @ middle, gain), Z[:, 1 + len(inputs) :], float(result.x[-1]))
