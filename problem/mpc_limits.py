"""Reads the constraints of [mpc]: bounds, their run-time ranges, their softness, and general rows."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from almforge.problem import affine, limits
from almforge.problem.errors import listed
from almforge.problem.form import Affine, Floats, Indices, Inputs, Plant
from almforge.problem.inputs import NO_INPUT, InputList
from almforge.problem.table import Table

SIDES = ("min", "max")
BOUNDS = tuple(f"{kind}_{side}" for kind in ("u", "du", "x", "y") for side in SIDES)
_SOFT = ("soft", "soft_quadratic")
# 0.3 is as wide as the range from −0.2 to 0.1, though not in floats.
_ROUNDING = 1e-12

Bounds = tuple[Floats, Floats]


@dataclass(frozen=True)
class Limit:
    """One side of a constraint on a vector."""

    # A row for each step. For a run-time input, the loosest that it can be.
    values: Floats
    # For each entry: its input or NO_INPUT, and the weights on its violation and on half its square, inf for none.
    places: Indices
    linear: Floats
    quadratic: Floats

    @property
    def hard(self) -> np.ndarray:
        return np.asarray(np.isinf(self.linear) & np.isinf(self.quadratic))

    def at(self, step: int, inputs: int) -> Affine:
        return affine.from_places(self.values[step], self.places, inputs)


Limits = tuple[Limit, Limit]


@dataclass(frozen=True)
class GeneralRows:
    """One [[mpc.rows]] table."""

    x: Floats
    u: Floats
    steps: range
    limits: Limits


def read_bounds(keys: Table, sizes: Mapping[str, int], horizon: int, moves: int) -> dict[str, Bounds]:
    """The loosest bounds of each kind, with a row for each step. `moves` is the other number of rows for u and du."""
    ranges, bounds = _ranges(keys), {}
    for kind, size in sizes.items():
        names = f"{kind}_min", f"{kind}_max"
        if kind == "y" and any(name in keys or name in ranges for name in names):
            keys.required("C")
        loosest = list(keys.bounds(*names, size, (horizon, moves) if "u" in kind else (horizon,)))
        tightest = loosest.copy()
        for side, name in enumerate(names):
            if name in ranges:
                span = _span(ranges, name, size)
                loosest[side], tightest[side] = (np.tile(span[end], (horizon, 1)) for end in (side, 1 - side))
        for k, i in np.argwhere(tightest[0] > tightest[1])[:1]:
            cause = f"{names[0]}[{i}] can be {tightest[0][k, i]:g} and {names[1]}[{i}] {tightest[1][k, i]:g}"
            raise ranges.error(names[names[0] not in ranges], f"the bounds can cross: {cause}")
        bounds[kind] = loosest[0], loosest[1]
    return bounds


def read_limits(keys: Table, bounds: Mapping[str, Bounds], inputs: InputList) -> dict[str, Limits]:
    """The bounds with their inputs, which this adds, and their weights."""
    found = {}
    for kind, pair in bounds.items():
        low, high = (
            Limit(values, _add_bound(keys, f"{kind}_{side}", values.shape[1], inputs), *weights)
            for side, values in zip(SIDES, pair, strict=True)
            for weights in [[_softness(keys, key, kind, side, pair) for key in _SOFT]]
        )
        found[kind] = low, high
    return found


def idle_rate_warnings(sides: Mapping[str, Limits], before: Indices, inputs: Inputs, plant: Plant) -> tuple[str, ...]:
    """One sentence on the rate limits that no change of a move can reach. `before` has the inputs of the last move."""
    if (before == NO_INPUT).any():
        return ()
    lowest = np.minimum(sides["u"][0].values.min(axis=0), inputs.low[before])
    highest = np.maximum(sides["u"][1].values.max(axis=0), inputs.high[before])
    # The first move follows the last one, so the range of that widens each direction on its own.
    reach = highest - sides["u"][0].values.min(axis=0), sides["u"][1].values.max(axis=0) - lowest
    names = {it.index: it.name for it in plant.signals if it.kind == "u"}
    idle = []
    for i in range(len(before)):
        for side, sign, limit, largest in zip(SIDES, (-1, 1), sides["du"], reach, strict=True):
            place = limit.places[i]
            values = limit.values[:, i] if place == NO_INPUT else np.array([inputs.low[place], inputs.high[place]])
            if np.isfinite(tightest := (sign * values).min()) and tightest >= largest[i] * (1 - _ROUNDING):
                idle.append(f"du_{side}[{names.get(i) or i}] = {sign * tightest:g}")
    if not idle:
        return ()
    period = f"the sample time, {plant.sample_time:g} s" if plant.sample_time else "the sample time"
    return (
        f"{' and '.join(idle) if len(idle) == 2 else listed(idle)} can never bind, since the move's own range allows "
        f"no larger change. A rate limit is per step: multiply one per second by {period}.",
    )


def _ranges(keys: Table) -> Table:
    return keys.child("ranges", keys.values.get("ranges", {}), BOUNDS)


def _span(ranges: Table, name: str, size: int) -> Bounds:
    """The range of a bound. An entry that is infinite at both ends is no bound."""
    span, side = ranges.child(name, ranges.values[name], SIDES), -1 if name.endswith("min") else 1
    for end in SIDES:
        span.required(end)
    low, high = (span.bound(end, size, side) for end in SIDES)
    for i in np.flatnonzero(np.isinf(low) != np.isinf(high))[:1]:
        raise span.error(f"{'min' if np.isinf(low[i]) else 'max'}[{i}]", "an input's range must be finite")
    span.require_order(*SIDES, low, high)
    return low, high


def _add_bound(keys: Table, name: str, size: int, inputs: InputList) -> Indices:
    """Beside its range, the bound's own key is its nominal value."""
    ranges = _ranges(keys)
    if name not in ranges:
        return np.full(size, NO_INPUT)
    low, high = _span(ranges, name, size)
    nominal = keys.bound(name, size, -1 if name.endswith("min") else 1) if name in keys else low
    for i in np.flatnonzero((nominal < low) | (nominal > high))[:1]:
        raise keys.error(f"{name}[{i}]", f"{nominal[i]:g} is outside ranges.{name}, {low[i]:g} to {high[i]:g}")
    return inputs.add_entries(name, low, high, nominal, required=name not in keys)


def _softness(keys: Table, key: str, kind: str, side: str, bounds: Bounds) -> Floats:
    """`key` is one weight for all state and output bounds, or a table of weights by bound."""
    size, name = bounds[0].shape[1], f"{kind}_{side}"
    if not isinstance(keys.values.get(key), Mapping):
        return np.full(size, keys.positive(key) if key in keys and kind in ("x", "y") else np.inf)
    table = keys.child(key, keys.values[key], ("x", "y", "du", *BOUNDS[2:]))
    table.exclude(kind, name)
    for given, bound in ((kind, np.array(bounds)), (name, bounds[SIDES.index(side)])):
        if given in table and np.isinf(bound).all():
            raise table.error(given, "the problem has no such bound")
    return _weights(table, name if name in table else kind, size)


def _weights(keys: Table, key: str, size: int) -> Floats:
    if key in keys and (keys.array(key) <= 0).any():
        raise keys.error(key, f"must be above zero, or inf for none; found {keys.array(key).min():g}")
    return keys.bound(key, size, 1)


def read_rows(keys: Table, nx: int, nu: int, horizon: int) -> list[GeneralRows]:
    tables = keys.values.get("rows", [])
    if not isinstance(tables, list | tuple):
        raise keys.error("rows", "expected a list of tables; write each as [[mpc.rows]], with double brackets")
    limits.check_count(keys.source, "rows", len(tables), limits.ROWS, "tables")
    known = ("x", "u", *SIDES, "terminal", *_SOFT)
    return [_rows(keys.child(f"rows[{j}]", table, known), nx, nu, horizon) for j, table in enumerate(tables)]


def _rows(keys: Table, nx: int, nu: int, horizon: int) -> GeneralRows:
    for first, second in (("x", "u"), SIDES):
        if first not in keys and second not in keys:
            raise keys.error(first, f"{first} or {second} is required")
    if keys.flag("terminal") and "u" in keys:
        raise keys.error("u", "there is no move at the last step, so it cannot go with terminal = true")
    count = len(keys.matrix("x", None, nx) if "x" in keys else keys.matrix("u", None, nu))
    steps = range(horizon) if "u" in keys else range(horizon if keys.flag("terminal") else 1, horizon + 1)
    limits.check_count(keys.source, keys.prefix[:-1], count * len(steps), limits.ROWS, "rows")
    x, u = (keys.matrix(key, count, n) if key in keys else np.zeros((count, n)) for key, n in (("x", nx), ("u", nu)))
    weights = [_weights(keys, key, count) for key in _SOFT]
    low, high = (Limit(it, np.full(count, NO_INPUT), *weights) for it in keys.bounds(*SIDES, count, (len(steps),)))
    return GeneralRows(x, u, steps, (low, high))
