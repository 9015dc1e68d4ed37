"""The constraints of an MPC problem as rows, step by step, and the slack variables of those that give way."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from almforge.problem import affine
from almforge.problem.affine import clean_product
from almforge.problem.form import NO_CURVE, Affine, Floats, Rows
from almforge.problem.inputs import NO_INPUT
from almforge.problem.mpc_limits import Limits
from almforge.problem.mpc_spec import MpcSpec
from almforge.problem.prediction import Label, Prediction, changes, measured


@dataclass(frozen=True)
class Block:
    labels: list[Label]
    rows: Rows
    # If each row has a slack variable of its own, the weights on half their squares.
    slack: Floats | None = None


def involves_states(row_name: str) -> bool:
    """Whether a row limits states or outputs, and not the moves alone."""
    return bool(re.match(r"(rows\[\d+\]\.)?[xy](_\w+)?\[", row_name))


def name_of(label: Label) -> str:
    return "{}[{}][{}]".format(*label)


def only(bound: Affine, where: np.ndarray, side: int) -> Affine:
    """The lower (0) or upper (1) bound, but missing elsewhere."""
    return affine.bound(np.where(where, bound.base, np.inf if side else -np.inf), bound.gain)


def row_blocks(spec: MpcSpec, path: Prediction) -> Iterator[Block]:
    """Every constant bound starts as a row; presolve turns those on one variable back into bounds."""
    rates, outputs = changes(spec, path), measured(spec, path)
    for k, model in enumerate(spec.models):
        state = path.states[k + 1]
        yield from _limited(path, "u", k, path.moves[k], spec.limits["u"], k)
        yield from _limited(path, "du", k, rates[k], spec.limits["du"], k)
        if spec.keeps_states:
            value = model.A.constant_part() @ path.states[k] + model.B.constant_part() @ path.moves[k]
            zero, hard = Affine.constant(np.zeros(len(state)), path.inputs), np.full(len(state), np.inf)
            yield Block(*_rows(path, "model", k, value + path.drift(spec, k) - state, zero, zero, hard)[:2])
        yield from _limited(path, "x", k + 1, state, spec.limits["x"], k)
        yield from _limited(path, "y", k + 1, outputs[k], spec.limits["y"], k)
    for j, rows in enumerate(spec.rows):
        kind = f"rows[{j}].{'x' if rows.x.any() else 'u'}"
        for place, k in enumerate(rows.steps):
            move = path.moves[min(k, len(path.moves) - 1)]
            value = clean_product(np.hstack([rows.x, rows.u]), np.vstack([path.states[k], move]))
            yield from _limited(path, kind, k, value, rows.limits, place)


def _limited(path: Prediction, kind: str, step: int, value: Floats, limits: Limits, place: int) -> Iterator[Block]:
    """An entry whose two sides have other weights takes a row for each, and so does one with both kinds of weight."""
    low, high = limits
    lower, upper = low.at(place, path.inputs), high.at(place, path.inputs)
    if kind == "u" and path.moves_are_variables:  # run-time limits are then the variables' own bounds
        lower, upper = only(lower, low.places == NO_INPUT, 0), only(upper, high.places == NO_INPUT, 1)
    alike = (low.linear == high.linear) & (low.quadratic == high.quadratic)
    parts = [(kind, lower, only(upper, alike, 1), low)]
    if not alike.all():
        parts.append((f"{kind}_max", only(lower, np.zeros_like(alike), 0), only(upper, ~alike, 1), high))
    for name, lower, upper, limit in parts:
        plain = np.isfinite(limit.linear) | limit.hard
        yield Block(*_rows(path, name, step, value, only(lower, plain, 0), only(upper, plain, 1), limit.linear)[:2])
        # A violation that no move can change only adds a constant to the cost.
        squared = np.isfinite(limit.quadratic) & path.split(value)[0].any(axis=1)
        if squared.any():
            ends, hard = (only(lower, squared, 0), only(upper, squared, 1)), np.full(len(value), np.inf)
            labels, rows, used = _rows(path, f"{name}_slack", step, value, *ends, hard)
            yield Block(labels, rows, limit.quadratic[used])


def _rows(
    path: Prediction, kind: str, step: int, value: Floats, lower: Affine, upper: Affine, weights: Floats
) -> tuple[list[Label], Rows, np.ndarray]:
    used = np.flatnonzero(np.isfinite(lower.base) | np.isfinite(upper.base))
    labels = [(kind, step, int(i)) for i in used]
    names, curves = tuple(map(name_of, labels)), np.full(len(used), NO_CURVE)
    return labels, Rows(names, *path.split(value[used]), lower[used], upper[used], weights[used], curves), used
