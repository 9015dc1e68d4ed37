"""The [mpc] table as a standard form."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg

from almforge.problem import affine, limits
from almforge.problem.convexity import factor, scaled_eigenvalues
from almforge.problem.errors import InputError
from almforge.problem.form import (
    NO_SUCCESSOR,
    Affine,
    Floats,
    Indices,
    MatrixEntry,
    Outputs,
    Request,
    StandardForm,
    Successors,
)
from almforge.problem.inputs import NO_INPUT
from almforge.problem.mpc_limits import Limit
from almforge.problem.mpc_rows import Block, name_of, only, row_blocks
from almforge.problem.mpc_spec import MpcSpec, read_mpc
from almforge.problem.prediction import (
    Label,
    Prediction,
    block_of,
    changes,
    condensed,
    measured,
    sparing_gains,
    steadying_gains,
    with_states,
)
from almforge.problem.presolve import presolve
from almforge.problem.program import numbered, stack_rows
from almforge.problem.starts import presolve_from_starts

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
        blocks = list(row_blocks(spec, path))
    if not all((np.abs(part) < limits.LARGEST**2).all() for part in (cost, *path.states)):
        cause = "the predictions overflow floating point; can B steady, and does Q weigh, every state that grows?"
        raise InputError(source, "horizon", cause)
    n, p = len(path.labels), path.inputs
    row_labels = [label for block in blocks for label in block.labels]
    x_min, x_max = _variable_bounds(spec, path)
    form = StandardForm(
        name=name,
        source=source,
        inputs=spec.inputs,
        variable_names=tuple(map(name_of, path.labels)),
        P=(cost[:, :n] + cost[:, :n].T) / 2,
        q=Affine(cost[:, n + p], cost[:, n : n + p]),
        constant=0.0,
        x_min=x_min,
        x_max=x_max,
        rows=stack_rows([block.rows for block in blocks]),
        outputs=_outputs(spec, path, source),
        entries=_model_entries(spec, path, row_labels),
        successors=Successors(_successors(path.labels), _successors(row_labels)),
        plant=spec.plant,
        request=request or Request(),
    )
    return (presolve_from_starts if spec.from_starts else presolve)(_with_slack(form, path, blocks))


def _predict(spec: MpcSpec, source: str) -> tuple[Prediction, Floats]:
    """The choice of variables that loses least accuracy, with its cost."""
    if spec.keeps_states:
        path = with_states(spec)
        return path, _cost(spec, path)
    radius, horizon = np.abs(np.linalg.eigvals(spec.plant.A)).max(), len(spec.models)
    held = int(np.diff([*spec.blocks, horizon]).max()) - 1
    if radius**held > HOPELESS_GROWTH:
        growth = f"the plant grows {radius**held:.1g}-fold"
        if spec.blocks[-1] >= len(spec.blocks):
            raise InputError(source, "moves", f"{growth} while one move is held; shorten the longest block")
        raise InputError(source, "control_horizon", f"{growth} while the last move is held; raise it")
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


def _cost(spec: MpcSpec, path: Prediction) -> Floats:
    """The cost's gradient as an expression."""
    u_ref, y_ref = (np.array([path.known(it) for it in signal]) for signal in (spec.u_ref, spec.y_ref))
    terms = [
        (spec.Q, np.array(path.states[:-1]) - np.array(path.state_references(spec))),
        (spec.terminal, np.array(path.states[-1:]) - path.known(spec.terminal_ref)),
        (spec.R, np.array(path.moves) - u_ref),
        (spec.R_rate, np.array(changes(spec, path))),
        (spec.Q_y, np.array(measured(spec, path)) - y_ref),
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


def _variable_bounds(spec: MpcSpec, path: Prediction) -> tuple[Affine, Affine]:
    """Run-time bounds on the moves, which presolve would leave as rows. Variables that stand for x₀ are held at it."""
    free = np.full(len(path.labels), np.inf)
    x_min, x_max = Affine.constant(-free, path.inputs), Affine.constant(free, path.inputs)
    for bound, limit in zip((x_min, x_max), spec.limits["u"], strict=True):
        for j, (kind, _, i) in enumerate(path.labels):
            if kind == "u" and limit.places[i] != NO_INPUT:
                bound.base[j], bound.gain[j, limit.places[i]] = 0.0, 1.0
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
        entries += model.B.entries("A", row, path.labels.index(("u", block_of(spec, k), 0)))
    return tuple(entries)


def _outputs(spec: MpcSpec, path: Prediction, source: str) -> Outputs:
    """The moves and then the predictions, each with its hard bounds."""
    horizon = len(spec.models)
    blocks = list(map(slice, spec.blocks, [*spec.blocks[1:], horizon]))[: None if spec.return_all else 1]
    parts = [
        (f"u[{k}]" if spec.return_all else "u", "u", path.moves[steps.start], steps) for k, steps in enumerate(blocks)
    ]
    for kind in spec.predictions:
        values = path.states[1:] if kind == "x" else measured(spec, path)
        parts += [(f"{kind}[{k}]", kind, value, slice(k, k + 1)) for k, value in enumerate(values)]
    names = tuple(name for stem, _, value, _ in parts for name in numbered(stem, len(value)))
    limits.check_count(source, "predictions", len(names), limits.VARIABLES, "returned variables")

    def tightest(limit: Limit, steps: slice, side: int) -> Affine:
        values = limit.values[steps].min(axis=0) if side else limit.values[steps].max(axis=0)
        return only(affine.from_places(values, limit.places, path.inputs), limit.hard, side)

    lower, upper = (
        affine.stack([tightest(spec.limits[kind][side], steps, side) for _, kind, _, steps in parts]) for side in (0, 1)
    )
    return Outputs(names, *path.split(np.vstack([value for _, _, value, _ in parts])), lower, upper)


def _with_slack(form: StandardForm, path: Prediction, blocks: list[Block]) -> StandardForm:
    """A row with a quadratic weight becomes hard, and is shifted by a free variable that bears that weight."""
    slack = np.concatenate([np.zeros(len(it.labels)) if it.slack is None else it.slack for it in blocks])
    shifted, row_labels = np.flatnonzero(slack), [label for block in blocks for label in block.labels]
    if not (count := len(shifted)):
        return form
    limits.check_problem(form.source, "soft_quadratic", len(form.P) + count, len(slack), path.inputs)
    labels = path.labels + [row_labels[i] for i in shifted]
    q, x_min, x_max = (
        affine.stack([vector, Affine.constant(np.full(count, value), path.inputs)])
        for vector, value in ((form.q, 0.0), (form.x_min, -np.inf), (form.x_max, np.inf))
    )
    return replace(
        form,
        variable_names=tuple(map(name_of, labels)),
        P=scipy.linalg.block_diag(form.P, np.diag(slack[shifted])),
        q=q,
        x_min=x_min,
        x_max=x_max,
        rows=replace(form.rows, A=np.hstack([form.rows.A, np.arange(len(slack))[:, None] == shifted])),
        outputs=replace(form.outputs, matrix=np.pad(form.outputs.matrix, ((0, 0), (0, count)))),
        successors=Successors(_successors(labels), _successors(row_labels)),
    )


def _successors(labels: list[Label]) -> Indices:
    places = {label: place for place, label in enumerate(labels)}
    return np.array([places.get((kind, k + 1, i), NO_SUCCESSOR) for kind, k, i in labels], dtype=np.int64)
