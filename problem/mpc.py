"""The [mpc] table as a standard form."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from almforge.problem import limits
from almforge.problem.affine import clean_difference, clean_product
from almforge.problem.convexity import factor, scaled_eigenvalues
from almforge.problem.errors import InputError
from almforge.problem.form import (
    NO_CURVE,
    NO_SUCCESSOR,
    Affine,
    Floats,
    Indices,
    MatrixEntry,
    Outputs,
    Request,
    Rows,
    StandardForm,
    Successors,
)
from almforge.problem.mpc_spec import MpcSpec, read_mpc
from almforge.problem.prediction import Label, Prediction, condensed, sparing_gains, steadying_gains, with_states
from almforge.problem.presolve import presolve
from almforge.problem.program import numbered, stack_rows

# The plant is pre-stabilised when it grows by more than GROWTH over the horizon, or when the scaled
# Hessian's condition number passes CONDITION and feedback lowers it by more than GROWTH.
GROWTH = 1e3
CONDITION = 1e8
# A direction counts as flat when its curvature is less than this share of the largest.
FLAT = 1e-5
# Growth that feedback cannot remove leaves no digits for the cost once it passes this.
HOPELESS_GROWTH = 1e7


def mpc_form(
    table: Mapping[str, Any],
    *,
    name: str = "mpc",
    source: str = "MPC()",
    folder: Path | None = None,
    request: Request | None = None,
) -> StandardForm:
    """The presolved form of the keys of [mpc]. Files that they name are looked for in `folder`."""
    spec = read_mpc(table, source, folder)
    with np.errstate(all="ignore"):
        path, cost = _predict(spec, source)
        blocks = list(_row_blocks(spec, path))
    if not all((np.abs(part) < limits.LARGEST**2).all() for part in (cost, *path.states)):
        cause = "the predictions overflow floating point; can B steady, and does Q weigh, every state that grows?"
        raise InputError(source, "horizon", cause)
    n, p = len(path.labels), path.inputs
    row_labels = [label for labels, _ in blocks for label in labels]
    x_min, x_max = _start_bounds(spec, path)
    form = StandardForm(
        name=name,
        source=source,
        inputs=spec.inputs,
        variable_names=tuple(map(_name, path.labels)),
        P=(cost[:, :n] + cost[:, :n].T) / 2,
        q=Affine(cost[:, n + p], cost[:, n : n + p]),
        constant=0.0,
        x_min=x_min,
        x_max=x_max,
        rows=stack_rows([rows for _, rows in blocks]),
        outputs=_outputs(spec, path),
        entries=_model_entries(spec, path, row_labels),
        successors=Successors(_successors(path.labels), _successors(row_labels)),
        plant=spec.plant,
        request=request or Request(),
    )
    return presolve(form)


def _predict(spec: MpcSpec, source: str) -> tuple[Prediction, Floats]:
    """The choice of variables that loses least accuracy, with its cost."""
    if spec.keeps_states:
        path = with_states(spec)
        return path, _cost(spec, path)
    radius, horizon = np.abs(np.linalg.eigvals(spec.plant.A)).max(), len(spec.models)
    if radius ** (horizon - spec.moves) > HOPELESS_GROWTH:
        cause = f"the plant grows {radius ** (horizon - spec.moves):.1g}-fold while the last move is held; raise it"
        raise InputError(source, "control_horizon", cause)
    grows = radius**horizon > GROWTH
    plain = None if grows else condensed(spec)
    plain_cost = None if plain is None else _cost(spec, plain)
    if plain is not None and plain_cost is not None and _condition(plain_cost) <= CONDITION:
        return plain, plain_cost
    steadied, cost = _with_feedback(spec)
    if plain is not None and plain_cost is not None and _condition(plain_cost) <= GROWTH * _condition(cost):
        return plain, plain_cost
    return steadied, cost


def _with_feedback(spec: MpcSpec) -> tuple[Prediction, Floats]:
    """The optimum lets a state grow if nothing sees it. Feedback that steadies such a state must then be undone by a
    huge v, along a direction so flat that rounding decides the answer."""
    steadied = condensed(spec, steadying_gains(spec))
    cost = _cost(spec, steadied)
    flat = _flat_directions(cost)
    if flat:
        spared = condensed(spec, sparing_gains(spec))
        spared_cost = _cost(spec, spared)
        if _flat_directions(spared_cost) < flat:
            return spared, spared_cost
    return steadied, cost


def _flat_directions(cost: Floats) -> int:
    """A cost that has overflowed counts as having 0, so that it is chosen and then refused."""
    if not np.isfinite(cost).all():
        return 0
    values = scaled_eigenvalues(cost[:, : len(cost)])
    return int((values < FLAT * values[-1]).sum())


def _condition(cost: Floats) -> float:
    if not np.isfinite(cost).all():
        return np.inf
    values = scaled_eigenvalues(cost[:, : len(cost)])
    return float(values[-1] / max(values[0], 1e-16 * values[-1]))


def _changes(spec: MpcSpec, path: Prediction) -> list[Floats]:
    before = [path.known(spec.u_prev), *path.moves[:-1]]
    return [clean_difference(move, last) for move, last in zip(path.moves, before, strict=True)]


def _cost(spec: MpcSpec, path: Prediction) -> Floats:
    """The cost's gradient as an expression."""
    x_ref, u_ref = path.known(spec.x_ref), path.known(spec.u_ref)
    terms = [
        (spec.Q, np.array(path.states[:-1]) - x_ref),
        (spec.terminal, np.array(path.states[-1:]) - path.known(spec.terminal_ref)),
        (spec.R, np.array(path.moves) - u_ref),
        (spec.R_rate, np.array(_changes(spec, path))),
    ]
    n = len(path.labels)
    gradient = np.zeros((n, path.width))
    for weight, errors in terms:
        diagonal = np.diag(weight)
        if np.count_nonzero(weight) > np.count_nonzero(diagonal):
            # As a sum of squares, the cost stays convex where a singular weight cancels.
            errors = factor(weight, np.sqrt(np.where(diagonal > 0, diagonal, 1.0))) @ errors
            diagonal = np.ones(len(weight))
        if diagonal.any():
            weighted = (diagonal[:, None] * errors).reshape(-1, path.width)
            gradient += errors.reshape(-1, path.width)[:, :n].T @ weighted
    return gradient


def _name(label: Label) -> str:
    return "{}[{}][{}]".format(*label)


def _split(expression: Floats, path: Prediction) -> tuple[Floats, Affine]:
    n = len(path.labels)
    return expression[:, :n], Affine(expression[:, -1], expression[:, n:-1])


def _block(
    path: Prediction, kind: str, step: int, value: Floats, lower: Floats, upper: Floats, weight: float = np.inf
) -> tuple[list[Label], Rows]:
    used = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
    labels = [(kind, step, int(i)) for i in used]
    limits = Affine.constant(lower[used], path.inputs), Affine.constant(upper[used], path.inputs)
    matrix, offset = _split(value[used], path)
    weights, curves = np.full(len(used), weight), np.full(len(used), NO_CURVE)
    return labels, Rows(tuple(map(_name, labels)), matrix, offset, *limits, weights, curves)


def _row_blocks(spec: MpcSpec, path: Prediction) -> Iterator[tuple[list[Label], Rows]]:
    """Step by step. Every bound starts as a row; presolve turns those on one variable back into bounds."""
    changes = _changes(spec, path)
    for k, model in enumerate(spec.models):
        low, high = ({kind: pair[side][k] for kind, pair in spec.bounds.items()} for side in (0, 1))
        state = path.states[k + 1]
        yield _block(path, "u", k, path.moves[k], low["u"], high["u"])
        yield _block(path, "du", k, changes[k], low["du"], high["du"])
        if spec.keeps_states:
            value = model.A.constant_part() @ path.states[k] + model.B.constant_part() @ path.moves[k]
            zero = np.zeros(len(state))
            yield _block(path, "model", k, value + path.known(model.affine) - state, zero, zero)
        yield _block(path, "x", k + 1, state, low["x"], high["x"], spec.soft)
        yield _block(path, "y", k + 1, clean_product(spec.C, state), low["y"], high["y"], spec.soft)


def _start_bounds(spec: MpcSpec, path: Prediction) -> tuple[Affine, Affine]:
    """No bounds, except that variables which stand for x₀ are held at it."""
    free = np.full(len(path.labels), np.inf)
    x_min, x_max = Affine.constant(-free, path.inputs), Affine.constant(free, path.inputs)
    if spec.keeps_states:
        start = spec.x0.as_affine(path.inputs)
        for bound in (x_min, x_max):
            bound.base[: len(start.base)], bound.gain[: len(start.base)] = start.base, start.gain
    return x_min, x_max


def _model_entries(spec: MpcSpec, path: Prediction, row_labels: list[Label]) -> tuple[MatrixEntry, ...]:
    entries = []
    for k, model in enumerate(spec.models if spec.keeps_states else ()):
        row = row_labels.index(("model", k, 0))
        entries += model.A.entries("A", row, path.labels.index(("x", k, 0)))
        entries += model.B.entries("A", row, path.labels.index(("u", min(k, spec.moves - 1), 0)))
    return tuple(entries)


def _outputs(spec: MpcSpec, path: Prediction) -> Outputs:
    steps, nu = spec.moves if spec.return_all else 1, len(spec.R)
    low, high = (bound.copy() for bound in spec.bounds["u"])
    last = spec.moves - 1
    low[last], high[last] = low[last:].max(axis=0), high[last:].min(axis=0)
    limits = (Affine.constant(bound[:steps].ravel(), path.inputs) for bound in (low, high))
    outputs = Outputs(numbered("u", nu), *_split(np.vstack(path.moves[:steps]), path), *limits)
    if spec.return_all:
        return replace(outputs, names=tuple(_name(("u", k, i)) for k in range(steps) for i in range(nu)))
    return outputs


def _successors(labels: list[Label]) -> Indices:
    places = {label: place for place, label in enumerate(labels)}
    return np.array([places.get((kind, k + 1, i), NO_SUCCESSOR) for kind, k, i in labels], dtype=np.int64)
