"""Exact simplifications that every problem passes through, by relative comparisons."""

from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from almforge.problem import affine, limits
from almforge.problem.errors import Infeasible, InputError
from almforge.problem.form import NO_CURVE, Affine, Floats, Indices, Outputs, StandardForm, Written
from almforge.problem.parallel import merge_parallel_rows
from almforge.problem.reduction import (
    RESIDUE,
    ROUNDING,
    Mask,
    drop_rows,
    drop_variables,
    is_residue,
    varying_columns,
    varying_rows,
)
from almforge.problem.terms import check_curves


@dataclass
class _History:
    """What presolve has done so far, by name, since places shift."""

    # The row that a variable's lower (−1) or upper (1) bound came from.
    origins: dict[tuple[str, int], str] = field(default_factory=dict)
    # How large the terms were that elimination moved into a row, or through it into a variable's bounds.
    # What is left of them is rounded at that size.
    row_terms: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    bound_terms: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))


def presolve(form: StandardForm) -> StandardForm:
    """An equivalent form with the same outputs, and a record of this one.

    At a point inside its bounds, the written cost differs by a function of θ alone, and the written rows' violations
    have no greater 2-norm. Raises Infeasible for a conflict that no input mends.
    """
    history, kept = _History(), np.arange(len(form.P))
    values = Affine.constant(np.zeros(len(kept)), len(form.inputs.names))
    with np.errstate(all="ignore"):
        _require_finite(form)
        form = drop_rows(form, _costs_nothing(form))
        # An output is clamped to its bounds only if it is a variable as it stands.
        unclamped = np.asarray(form.outputs.matrix[~_plain_outputs(form.outputs)].any(axis=0))
        own = _rows_to_bounds(form, _History(), spared=unclamped)
        while True:
            form = _settle_bounds(_pin_variables(_rows_to_bounds(form, history)), history)
            fixed = _fixed_variables(form)
            if not fixed.any():
                break
            sizes = affine.magnitude(form.x_min[fixed], *_box(form))
            sizes += [history.bound_terms[form.variable_names[j]] for j in np.flatnonzero(fixed)]
            for name, size in zip(form.rows.names, np.abs(form.rows.A[:, fixed]) @ sizes, strict=True):
                history.row_terms[name] += size
            values.base[kept[fixed]], values.gain[kept[fixed]] = form.x_min.base[fixed], form.x_min.gain[fixed]
            form, kept = drop_variables(form, fixed), kept[~fixed]
        check_curves(form)
        form = _drop_zero_rows(form, np.array([history.row_terms[name] for name in form.rows.names]))
        form, gains = merge_parallel_rows(form)
        _require_finite(form)
    parts = own.variable_names, own.P, own.q, own.constant, own.x_min, own.x_max, own.rows, own.outputs, own.entries
    return replace(form, written=Written(*parts, kept, values, gains))


def _box(form: StandardForm) -> tuple[Floats, Floats]:
    return form.inputs.low, form.inputs.high


def _require_finite(form: StandardForm) -> None:
    rows, outputs = form.rows, form.outputs
    arrays = [form.P, rows.A, outputs.matrix, np.array(form.constant)]
    arrays += [part for vector in (form.q, rows.offset, outputs.offset) for part in (vector.base, vector.gain)]
    for lower, upper in ((form.x_min, form.x_max), (rows.lower, rows.upper), (outputs.lower, outputs.upper)):
        arrays += [lower.gain, upper.gain, np.maximum(lower.base, 0), np.minimum(upper.base, 0)]
    if not all((np.abs(array) < limits.LARGEST**2).all() for array in arrays):
        raise InputError(form.source, "", "the data overflow floating point; choose other units")


def _costs_nothing(form: StandardForm) -> Mask:
    rows = form.rows
    unlimited = np.isinf(rows.lower.base) & np.isinf(rows.upper.base) & (rows.curve == NO_CURVE)
    return unlimited | (rows.weight == 0)


def _single_rows(form: StandardForm) -> Mask:
    return np.isinf(form.rows.weight) & (np.count_nonzero(form.rows.A, axis=1) == 1) & ~varying_rows(form)


def _rows_to_bounds(form: StandardForm, history: _History, spared: Mask | None = None) -> StandardForm:
    """A hard row with one constant nonzero and constant limits is a bound, unless its variable is `spared`."""
    rows = form.rows
    single = _single_rows(form)
    if spared is not None:
        single &= ~rows.A[:, spared].any(axis=1)
    chosen = np.flatnonzero(single)
    lower, upper = (affine.minus(limit[chosen], rows.offset[chosen]) for limit in (rows.lower, rows.upper))
    bounds = {-1: form.x_min.base.copy(), 1: form.x_max.base.copy()}
    moving = {-1: form.x_min.gain, 1: form.x_max.gain}
    done = np.zeros(len(single), dtype=bool)
    for k in np.flatnonzero(~lower.gain.any(axis=1) & ~upper.gain.any(axis=1)):
        i = chosen[k]
        j = int(np.flatnonzero(rows.A[i])[0])
        ends = dict(zip((-1, 1), _divide_inward(lower.base[k], upper.base[k], rows.A[i, j]), strict=True))
        if any(moving[side][j].any() and np.isfinite(end) for side, end in ends.items()):
            continue
        done[i] = True
        for side, end in ends.items():
            if side * end < side * bounds[side][j]:
                bounds[side][j] = end
                history.origins[form.variable_names[j], side] = rows.names[i]
                history.bound_terms[form.variable_names[j]] += history.row_terms[rows.names[i]] / abs(rows.A[i, j])
    x_min, x_max = Affine(bounds[-1], form.x_min.gain), Affine(bounds[1], form.x_max.gain)
    return drop_rows(replace(form, x_min=x_min, x_max=x_max), done)


def _pin_variables(form: StandardForm) -> StandardForm:
    """An equality that sets an unbounded variable from the inputs, such as x₀ = θ, fixes that variable."""
    rows = form.rows
    equal = (rows.lower.base == rows.upper.base) & (rows.lower.gain == rows.upper.gain).all(axis=1)
    x_min, x_max = (Affine(bound.base.copy(), bound.gain.copy()) for bound in (form.x_min, form.x_max))
    done = np.zeros(len(equal), dtype=bool)
    for i in np.flatnonzero(equal & _single_rows(form)):
        j = np.flatnonzero(rows.A[i])[0]
        if np.isinf(x_min.base[j]) and np.isinf(x_max.base[j]):
            value = affine.minus(rows.lower[i : i + 1], rows.offset[i : i + 1])
            for bound in (x_min, x_max):
                bound.base[j], bound.gain[j] = value.base[0] / rows.A[i, j], value.gain[0] / rows.A[i, j]
            done[i] = True
    return drop_rows(replace(form, x_min=x_min, x_max=x_max), done)


def _divide_inward(lower: float, upper: float, factor: float) -> tuple[float, float]:
    """The interval of x with lower ≤ factor × x ≤ upper, also when the user checks it in floats."""
    ends = sorted((lower / factor, upper / factor))
    least, greatest = (end * np.inf if abs(end) > limits.LARGEST**2 else end for end in ends)
    if least < greatest:
        if np.isfinite(least) and not lower <= factor * least <= upper:
            least = np.nextafter(least, np.inf)
        if np.isfinite(greatest) and not lower <= factor * greatest <= upper:
            greatest = np.nextafter(greatest, -np.inf)
    return least + 0.0, greatest + 0.0


def _settle_bounds(form: StandardForm, history: _History) -> StandardForm:
    """Refuses bounds that cross, joins those that differ by rounding alone, and hands them to the outputs."""
    box, names = _box(form), form.variable_names
    x_min, x_max = form.x_min, form.x_max
    room = affine.minus(x_max, x_min).span(*box)[1]
    slack = ROUNDING * (affine.magnitude(x_min, *box) + affine.magnitude(x_max, *box))
    slack += affine.CANCELLATION * np.array([history.bound_terms[name] for name in names])
    for j in np.flatnonzero((room < -slack) & ~(is_residue(x_min) & is_residue(x_max))):
        least, greatest = x_min.span(*box)[0][j], x_max.span(*box)[1][j]
        culprits = [history.origins.get((names[j], side), f"the bound on {names[j]}") for side in (-1, 1)]
        cause = f"{names[j]} must be at least {least:g} and at most {greatest:g}"
        raise Infeasible(form.source, list(dict.fromkeys(culprits)), cause)
    # Of two bounds that differ by rounding, the one that the user wrote as a bound stays.
    from_row, to_row = (np.array([(name, side) in history.origins for name in names], bool) for side in (-1, 1))
    touching = (x_min.gain == x_max.gain).all(axis=1) & (room <= slack) & (from_row | to_row)
    joined = np.where(from_row, x_max.base, x_min.base)
    x_min = Affine(np.where(touching, joined, x_min.base), x_min.gain)
    x_max = Affine(np.where(touching, joined, x_max.base), x_max.gain)
    return _bound_outputs(replace(form, x_min=x_min, x_max=x_max))


def _plain_outputs(outputs: Outputs) -> Mask:
    alone = (np.count_nonzero(outputs.matrix, axis=1) == 1) & (outputs.matrix.sum(axis=1) == 1)
    return np.asarray(alone & (outputs.offset.base == 0) & ~outputs.offset.gain.any(axis=1))


def _bound_outputs(form: StandardForm) -> StandardForm:
    """An output that is one variable as it stands has that variable's bounds."""
    outputs = form.outputs
    which, variables = np.nonzero(outputs.matrix * _plain_outputs(outputs)[:, None])

    def taken(own: Affine, bound: Affine) -> Affine:
        base, gain = own.base.copy(), own.gain.copy()
        base[which], gain[which] = bound.base[variables], bound.gain[variables]
        return Affine(base, gain)

    lower, upper = taken(outputs.lower, form.x_min), taken(outputs.upper, form.x_max)
    return replace(form, outputs=replace(outputs, lower=lower, upper=upper))


def _fixed_variables(form: StandardForm) -> Mask:
    """One that multiplies a run-time entry stays: eliminating it would multiply two inputs."""
    same = (form.x_min.base == form.x_max.base) & (form.x_min.gain == form.x_max.gain).all(axis=1)
    return same & ~varying_columns(form)


def _drop_zero_rows(form: StandardForm, moved_in: Floats) -> StandardForm:
    """A hard row of zeros is a condition on the inputs alone. It stays only if some input breaks it."""
    rows = form.rows
    zero = ~rows.A.any(axis=1) & ~varying_rows(form)
    hard = np.flatnonzero(zero & np.isinf(rows.weight))
    size = moved_in[hard] + affine.magnitude(rows.offset[hard], *_box(form))
    margins = affine.minus(rows.offset[hard], rows.lower[hard]), affine.minus(rows.upper[hard], rows.offset[hard])
    needed = np.zeros(len(zero), dtype=bool)
    for margin in margins:
        slack = ROUNDING * (size + affine.magnitude(margin, *_box(form)))
        # A declared range gives the row a unit. A constant, or a value logged in files, may be residue.
        unitless = ~margin.gain.any(axis=1) | form.inputs.from_files
        slack = np.maximum(slack, RESIDUE * unitless)
        form = _narrow_inputs(form, margin, slack)
        least, greatest = margin.span(*_box(form))
        for k in np.flatnonzero(greatest < -slack):
            cause = f"no variable can move this row, and it misses its limit by {-greatest[k]:g}"
            raise Infeasible(form.source, [rows.names[hard[k]]], cause)
        needed[hard[least < -slack]] = True
    constant = form.constant + _cost_of_constant_rows(form, np.flatnonzero(zero & np.isfinite(rows.weight)))
    return drop_rows(replace(form, constant=constant), zero & ~needed)


def _narrow_inputs(form: StandardForm, margin: Affine, slack: Floats) -> StandardForm:
    """Where every file of a family keeps margin ≥ 0, takes back the part of an input's range that does not."""
    examples = form.inputs.examples
    if examples is None or form.inputs.named:
        return form
    low, high = form.inputs.low.copy(), form.inputs.high.copy()
    holds = (margin.at(examples) >= -slack).all(axis=0) & (np.count_nonzero(margin.gain, axis=1) == 1)
    for k, j in np.argwhere(margin.gain * holds[:, None]):
        edge = -margin.base[k] / margin.gain[k, j]
        if margin.gain[k, j] > 0:
            low[j] = max(low[j], min(edge, examples[:, j].min()))
        else:
            high[j] = min(high[j], max(edge, examples[:, j].max()))
    return replace(form, inputs=replace(form.inputs, low=low, high=high))


def _cost_of_constant_rows(form: StandardForm, chosen: Indices) -> float:
    """What rows that no variable moves add to the cost, as far as that is constant and known."""
    rows, total = form.rows, 0.0
    for i in chosen:
        if rows.offset.gain[i].any() or rows.lower.gain[i].any() or rows.upper.gain[i].any():
            continue
        value = rows.offset.base[i]
        kind = "" if rows.curve[i] == NO_CURVE else form.curves[rows.curve[i]].name
        if kind == "logistic":
            total += rows.weight[i] * np.logaddexp(0, -value)
        elif kind == "neg_log":
            total -= rows.weight[i] * np.log(value)
        else:
            total += rows.weight[i] * max(rows.lower.base[i] - value, value - rows.upper.base[i], 0.0)
    return float(total)
