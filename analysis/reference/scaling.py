"""Takes the units out of a problem, so that no later step depends on them."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import lsqr

from almforge.problem.form import NO_CURVE, Affine, Floats, Rows, StandardForm

_SWEEPS = 10
_ROUNDING = 1e-8


@dataclass(frozen=True, eq=False)
class Scaled:
    """The user's problem in x̂ = x ÷ variables, with its rows times `rows` and its cost times `cost`.

    `form` has the same run-time inputs, and returns the same outputs in the user's units.
    """

    user: StandardForm
    form: StandardForm
    variables: Floats
    rows: Floats
    cost: float


def times(vector: Affine, factor: Floats) -> Affine:
    return Affine(vector.base * factor, vector.gain * factor[:, None])


def magnitude(vector: Affine, form: StandardForm) -> Floats:
    """The largest size of each entry over the range of the inputs."""
    return np.abs(vector.span(form.inputs.low, form.inputs.high)).max(axis=0)


def matrix_limits(form: StandardForm) -> tuple[tuple[Floats, Floats], tuple[Floats, Floats]]:
    """The middle and the radius of P, then of A, over their run-time entries."""
    low, middle = form.matrices_at(form.inputs.low), form.matrices_at((form.inputs.low + form.inputs.high) / 2)
    return (middle[0], np.abs(middle[0] - low[0])), (middle[1], np.abs(middle[1] - low[1]))


def all_rows(form: StandardForm) -> Rows:
    """The rows, followed by one for the bounds of each variable."""
    rows, n = form.rows, len(form.P)

    def stacked(top: Affine, bottom: Affine) -> Affine:
        return Affine(np.concatenate([top.base, bottom.base]), np.vstack([top.gain, bottom.gain]))

    return Rows(
        names=rows.names + tuple(f"the bounds of {name}" for name in form.variable_names),
        A=np.vstack([rows.A, np.eye(n)]),
        offset=stacked(rows.offset, Affine.constant(np.zeros(n), len(form.inputs.names))),
        lower=stacked(rows.lower, form.x_min),
        upper=stacked(rows.upper, form.x_max),
        weight=np.concatenate([rows.weight, np.full(n, np.inf)]),
        curve=np.concatenate([rows.curve, np.full(n, NO_CURVE)]),
    )


def equilibrate(form: StandardForm) -> Scaled:
    """Balances P and A by Ruiz's sweeps, from a start that is the same in any units, then sizes x and the cost."""
    form = form if len(form.P) else _with_idle_variable(form)
    P, A = (np.abs(middle) + radius for middle, radius in matrix_limits(form))
    q = magnitude(form.q, form)
    smooth = form.rows.curve != NO_CURVE
    P = P + (A[smooth].T * form.rows.weight[smooth]) @ A[smooth]

    variables, rows = _unit_free_start(P, A, q)
    if not form.inputs.names and A.any() and not np.diag(P).all():
        variables, rows = _evened(form, A, q, variables, rows)
    for _ in range(_SWEEPS):
        scaled_A = A * rows[:, None] * variables
        columns = np.vstack([P * variables[:, None] * variables, scaled_A]).max(axis=0)
        variables = variables / np.sqrt(_or_one(columns))
        rows = rows / np.sqrt(_or_one(scaled_A.max(axis=1, initial=0)))

    size = _solution_size(form, variables, rows, q * variables)
    variables, rows = variables * size, rows / size
    # A zero row has only its limits to take a scale from, and a curve's argument has no scale to lose.
    rows = np.where(A.any(axis=1), rows, 1 / _or_one(limit_size(form)))
    rows[smooth] = 1
    cost = 1 / float(_or_one(max((P * variables[:, None] * variables).max(), (q * variables).max())))
    return Scaled(form, _rescaled(form, variables, rows, cost), variables, rows, cost)


def resized(scaled: Scaled, size: float, slope: float) -> Scaled:
    """Scaled again, so that an x of this size and a gradient of this slope both become 1."""
    form = scaled.user
    variables, cost = scaled.variables * size, scaled.cost / (size * slope)
    A = np.abs(matrix_limits(form)[1]).sum(axis=0)
    rows = np.where((form.rows.curve == NO_CURVE) & A.any(axis=1), scaled.rows / size, scaled.rows)
    return Scaled(form, _rescaled(form, variables, rows, cost), variables, rows, cost)


def _with_idle_variable(form: StandardForm) -> StandardForm:
    """Where every variable was fixed, the loop still needs one to work on. Nothing depends on it."""
    zero, free = (Affine.constant(np.array([value]), len(form.inputs.names)) for value in (0.0, np.inf))
    rows = replace(form.rows, A=np.zeros((len(form.rows.A), 1)))
    outputs = replace(form.outputs, matrix=np.zeros((len(form.outputs.names), 1)))
    form = replace(form, variable_names=("idle",), P=np.eye(1), q=zero, rows=rows, outputs=outputs, successors=None)
    return replace(form, x_min=Affine(-free.base, free.gain), x_max=free)


def _or_one(sizes: Floats) -> Floats:
    return np.where(sizes > 0, sizes, 1.0)


def limit_size(form: StandardForm) -> Floats:
    sizes = np.array([magnitude(part, form) for part in (form.rows.lower, form.rows.upper, form.rows.offset)])
    return np.where(np.isfinite(sizes), sizes, 0).max(axis=0)


def _unit_free_start(P: Floats, A: Floats, q: Floats) -> tuple[Floats, Floats]:
    """Scales by the diagonal of P where there is one, and spreads those scales along the rows. 0 is "not yet"."""
    variables = np.where(np.diag(P) > 0, 1 / np.sqrt(_or_one(np.diag(P))), 0)
    while True:
        row_sizes = (A * variables).max(axis=1, initial=0)
        rows = np.where(row_sizes > 0, 1 / _or_one(row_sizes), 0)
        unknown = variables == 0
        if not unknown.any():
            return variables, _or_one(rows)
        column_sizes = (A * rows[:, None]).max(axis=0, initial=0)
        if column_sizes[unknown].any():
            variables = np.where(unknown & (column_sizes > 0), 1 / _or_one(column_sizes), variables)
        else:
            seeds = unknown & (q > 0) if (q[unknown] > 0).any() else unknown
            variables = np.where(seeds, 1 / _or_one(q), variables)


def _evened(form: StandardForm, A: Floats, q: Floats, variables: Floats, rows: Floats) -> tuple[Floats, Floats]:
    """Brings the logarithms of the entries near zero by least squares, after Curtis and Reid, with costs and limits.

    Scales that were spread along a long chain of rows, as in a plan over many periods, drift by decades otherwise.
    """
    bounds = limit_size(form) * rows
    table = np.block([[A * rows[:, None] * variables, bounds[:, None]], [q * variables, np.zeros(1)]])
    row, column = np.nonzero(table)
    places = np.tile(np.arange(len(row)), 2), np.append(row, len(table) + column)
    terms = sparse.csr_array((np.ones(2 * len(row)), places), shape=(len(row), sum(table.shape)))
    factors = np.exp(lsqr(terms, -np.log(table[row, column]), atol=1e-10, btol=1e-10)[0])
    return variables * factors[len(table) : -1], rows * factors[: len(rows)]


def _solution_size(form: StandardForm, variables: Floats, rows: Floats, q: Floats) -> float:
    """A guess at ‖x*‖∞: how far the limits push x from zero, or the cost draws it inside its box."""
    low, high = form.inputs.low, form.inputs.high
    stack, scale = all_rows(form), np.concatenate([rows * form.rows.A.any(axis=1), 1 / variables])
    offset_low, offset_high = stack.offset.span(low, high)
    gaps = np.maximum(stack.lower.span(low, high)[1] - offset_low, offset_high - stack.upper.span(low, high)[0])
    pushed = (np.maximum(gaps, 0) * scale).max()
    box = np.maximum(magnitude(form.x_min, form), magnitude(form.x_max, form)) / variables
    size = float(max(pushed, np.minimum(q, box).max()))
    # Where LQR feedback is already the optimum, x is only what rounding left in q.
    feedback = _feedback_size(form, variables) if form.plant else 0.0
    return (feedback if size < _ROUNDING * feedback else size) or 1.0


def _feedback_size(form: StandardForm, variables: Floats) -> float:
    """The least x that moves an output as far as the feedback does; 0 without feedback."""
    leverage = np.abs(form.outputs.matrix * variables).max(axis=1, initial=0)
    sizes = magnitude(form.outputs.offset, form)[leverage > 0] / leverage[leverage > 0]
    return float(min(sizes[sizes > _ROUNDING * sizes.max(initial=0)], default=0.0))


def _rescaled(form: StandardForm, variables: Floats, rows: Floats, cost: float) -> StandardForm:
    left = {"P": variables * cost, "A": rows}
    return replace(
        form,
        P=form.P * left["P"][:, None] * variables,
        q=times(form.q, variables * cost),
        constant=form.constant * cost,
        x_min=times(form.x_min, 1 / variables),
        x_max=times(form.x_max, 1 / variables),
        rows=replace(
            form.rows,
            A=form.rows.A * rows[:, None] * variables,
            offset=times(form.rows.offset, rows),
            lower=times(form.rows.lower, rows),
            upper=times(form.rows.upper, rows),
            weight=form.rows.weight * cost / rows,
        ),
        outputs=replace(form.outputs, matrix=form.outputs.matrix * variables),
        entries=tuple(
            replace(entry, gain=float(entry.gain * left[entry.matrix][entry.row] * variables[entry.column]))
            for entry in form.entries
        ),
    )
