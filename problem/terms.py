"""The entries of [[problem.terms]]: kinked terms are rows of finite weight, smooth ones rows with a curve."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from almforge.problem import limits
from almforge.problem.curves import BUILT_IN, custom_curve
from almforge.problem.errors import InputError, shown
from almforge.problem.form import NO_CURVE, Affine, Curve, Floats, Rows, StandardForm
from almforge.problem.inputs import InputList, entry_limits
from almforge.problem.program import Varying
from almforge.problem.table import Table

KEYS = ("kind", "A", "b", "weight", "A_min", "A_max", "b_min", "b_max", "derivative", "curvature")
# The interval in which each kinked term costs nothing.
KINKS = {"abs": (0.0, 0.0), "hinge": (1.0, np.inf)}


@dataclass(frozen=True)
class Term:
    name: str
    A: Varying
    b: Varying
    weight: Floats
    curve: Curve | None
    free_interval: tuple[float, float]

    def rows(self, inputs: int, curves: list[Curve]) -> Rows:
        count = len(self.weight)
        lower, upper = (Affine.constant(np.full(count, end), inputs) for end in self.free_interval)
        curve = np.full(count, curves.index(self.curve) if self.curve else NO_CURVE)
        names = tuple(f"{self.name} row {i}" for i in range(count))
        return Rows(names, self.A.constant_part(), self.b.as_affine(inputs), lower, upper, self.weight, curve)


def term_tables(table: Table) -> list[Table]:
    terms = table.values.get("terms", [])
    terms = [terms] if isinstance(terms, Mapping) else terms
    if not isinstance(terms, list | tuple):
        raise table.error("terms", f"expected [[problem.terms]] tables, found {shown(terms)}")
    limits.check_count(table.source, "terms", len(terms), limits.ROWS, "terms")
    return [table.child(f"terms[{k}]", term, KEYS) for k, term in enumerate(terms)]


def read_varying_matrix(table: Table, name: str, default: Floats, inputs: InputList) -> Varying:
    """The key A, with an input called NAME[i][j] for each entry whose A_min and A_max differ."""
    columns = default.shape[1]
    nominal = table.matrix("A", None, columns) if "A" in table else None
    sized = [key for key in ("A_min", "A_max") if key in table and table.array(key).ndim]
    if nominal is not None:
        shape = nominal.shape
    elif sized:
        shape = table.matrix(sized[0], None, columns).shape
    else:
        nominal, shape = default, default.shape
    low, high, nominal = entry_limits(table, "A", nominal, shape)
    return Varying(nominal, inputs.add_entries(name, low, high, nominal))


def read_term(table: Table, name: str, variables: int, inputs: InputList) -> Term:
    matrix = read_varying_matrix(table, f"{name}.A", np.eye(variables), inputs)
    count = len(matrix.values)
    from_limits = "b" not in table and ("b_min" in table or "b_max" in table)
    low, high, b = entry_limits(table, "b", None if from_limits else table.vector("b", count, 0.0), (count,))
    offset = Varying(b, inputs.add_entries(f"{name}.b", low, high, b, required=from_limits))
    weight = table.vector("weight", count, 1.0)
    if (weight < 0).any():
        raise table.error("weight", f"{weight.min():g} is negative, so the cost is not convex")
    table.exclude("kind", "derivative", "curvature")
    if "derivative" in table:
        return Term(name, matrix, offset, weight, _own_curve(table, name), (-np.inf, np.inf))
    table.required("kind")
    kind = table.choice("kind", (*BUILT_IN, *KINKS))
    return Term(name, matrix, offset, weight, BUILT_IN.get(kind), KINKS.get(kind, (-np.inf, np.inf)))


def _own_curve(table: Table, name: str) -> Curve:
    function = table.values["derivative"]
    if not callable(function):
        raise table.error("derivative", "must be a Python function, so it cannot be given in a file")
    return custom_curve(name, _on_arrays(function), table.positive("curvature"))


def _on_arrays(function: Callable[[Any], Any]) -> Callable[[Floats], Floats]:
    """Lets a function that was written for one number, with `math` or `if`, take arrays."""

    def derivative(v: Floats) -> Floats:
        try:
            return np.broadcast_to(np.asarray(function(v), dtype=float), np.shape(v)).copy()
        except (TypeError, ValueError):
            return np.vectorize(function, otypes=[float])(v)

    return derivative


def argument_ranges(form: StandardForm) -> tuple[Floats, Floats]:
    """An interval for each row's value, over the variables' bounds, the inputs and the matrix limits."""
    low, high = form.inputs.low, form.inputs.high
    ends = form.x_min.span(low, high)[0], form.x_max.span(low, high)[1]
    with np.errstate(invalid="ignore"):
        products = [
            np.where(matrix == 0, 0.0, matrix * end)
            for matrix in (form.matrices_at(low)[1], form.matrices_at(high)[1])
            for end in ends
        ]
    least, greatest = form.rows.offset.span(low, high)
    return least + np.min(products, axis=0).sum(axis=1), greatest + np.max(products, axis=0).sum(axis=1)


def check_curves(form: StandardForm) -> None:
    """Refuses an argument that can leave its curve's domain, and a derivative that is seen to be wrong."""
    if not form.curves:
        return
    least, greatest = argument_ranges(form)
    for index, curve in enumerate(form.curves):
        rows = np.flatnonzero((form.rows.curve == index) & (form.rows.weight > 0))
        for i in rows[least[rows] <= curve.domain_min] if np.isfinite(curve.domain_min) else ():
            cause = (
                f"the argument of {curve.name} can fall to {least[i]:g} within the bounds and ranges given; "
                f"it must stay above {curve.domain_min:g}, so raise x_min or b"
            )
            raise InputError(form.source, form.rows.names[i], cause)
        if curve.name not in BUILT_IN and len(rows):
            _check_own_curve(form.source, curve, least[rows].min(), greatest[rows].max())


def _check_own_curve(source: str, curve: Curve, low: float, high: float) -> None:
    """Samples a user's derivative: it must rise, and no faster than the curvature that was stated."""
    low = low if np.isfinite(low) else min(high, 0.0) - 10
    high = high if np.isfinite(high) else max(low, 0.0) + 10
    if curve.derivative is None or high <= low:
        return
    points = np.linspace(low, high, 1025)
    slopes = curve.derivative(points)
    if not np.isfinite(slopes).all():
        at = points[~np.isfinite(slopes)][0]
        raise InputError(source, f"{curve.name}.derivative", f"is not finite at {at:g}")
    rise, slack = np.diff(slopes), 1e-9 * np.abs(slopes).max()
    if rise.min() < -slack:
        at = points[rise.argmin()]
        raise InputError(source, f"{curve.name}.derivative", f"falls near {at:g}, so the term is not convex")
    step, stated = points[1] - points[0], curve.curvature(low, high)
    if rise.max() > stated * step * (1 + 1e-6) + slack:
        cause = f"{stated:g} is too low: the derivative rises at {rise.max() / step:g} near {points[rise.argmax()]:g}"
        raise InputError(source, f"{curve.name}.curvature", cause)
