"""The [problem] table: a QP with terms, parameters and run-time matrix entries."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from almforge.problem import affine, limits
from almforge.problem.convexity import require_convex
from almforge.problem.errors import shown
from almforge.problem.form import Affine, Floats, Indices, Request, StandardForm
from almforge.problem.hints import QP_NAMES
from almforge.problem.inputs import InputList, entry_limits
from almforge.problem.presolve import presolve
from almforge.problem.program import Varying, hard_rows, numbered, stack_rows, whole_output
from almforge.problem.table import Table, is_vector
from almforge.problem.terms import read_term, read_varying_matrix, term_tables

KEYS = (
    *("P", "q", "constant", "A", "l", "u", "b", "x_min", "x_max"),
    *("terms", "parameters", "A_min", "A_max", "P_min", "P_max"),
)
MOVED_VECTORS = ("q", "b", "l", "u", "x_min", "x_max")

# For each parameter: its places in θ, and the matrix that it adds to each vector.
Parameters = list[tuple[Indices, dict[str, Floats]]]


def qp_form(
    table: Mapping[str, Any],
    *,
    name: str = "problem",
    source: str = "Problem()",
    folder: Path | None = None,
    request: Request | None = None,
) -> StandardForm:
    """The presolved form of the keys of [problem]. Files that they name are looked for in `folder`."""
    keys = Table(table, KEYS, source, folder, foreign=QP_NAMES)
    term_keys = term_tables(keys)
    n = _count_variables(keys, term_keys)
    m = _count_rows(keys, n)
    limits.check_problem(source, "", n, m, 0)

    inputs = InputList(source)
    parameters = _read_parameters(keys, n, m, inputs)
    hessian = _read_hessian(keys, n, inputs)
    matrix = read_varying_matrix(keys, "A", np.zeros((0, n)), inputs)
    terms, rows = [], m
    for k, written in enumerate(term_keys):
        terms.append(read_term(written, f"terms[{k}]", n, inputs))
        rows += len(terms[-1].weight)
        limits.check_problem(source, f"terms[{k}]", n, rows, len(inputs))
    p = len(inputs)
    limits.check_problem(source, "", n, rows, p)

    curves = list(dict.fromkeys(term.curve for term in terms if term.curve))
    blocks = [hard_rows([f"row {i}" for i in range(m)], matrix.constant_part(), *_row_limits(keys, m, parameters, p))]
    entries = hessian.entries("P") + matrix.entries("A")
    for term in terms:
        entries += term.A.entries("A", row=sum(len(block.names) for block in blocks))
        blocks.append(term.rows(p, curves))
    x_min, x_max = _moved_bounds(keys, ("x_min", "x_max"), n, parameters, p)
    names = numbered("x", n)
    form = StandardForm(
        name=name,
        source=source,
        inputs=inputs.frozen(),
        variable_names=names,
        P=hessian.constant_part(),
        q=Affine(keys.vector("q", n, 0.0), _gain(parameters, ("q",), n, p)),
        constant=keys.number("constant") if "constant" in keys else 0.0,
        x_min=x_min,
        x_max=x_max,
        rows=stack_rows(blocks),
        outputs=whole_output(names, x_min, x_max),
        curves=tuple(curves),
        entries=tuple(entries),
        request=request or Request(),
    )
    return presolve(form)


def _count_variables(keys: Table, terms: list[Table]) -> int:
    """From the first key whose shape tells it."""
    matrices = [(table, key) for table in (keys, *terms) for key in ("A", "A_min", "A_max")]
    weights = [(keys, key) for key in ("P", "P_min", "P_max")]
    vectors = [(keys, key) for key in ("q", "x_min", "x_max")]
    given = [(key, table.array(key)) for table, key in weights + vectors + matrices if key in table]
    if not given and "parameters" not in keys:
        raise keys.error("", "the problem is empty: give P, q, A or terms")
    for key, array in given:
        if array.ndim and array.size:
            return array.size if is_vector(array) and not key.startswith("A") else array.shape[-1]
    for parameter in _parameter_tables(keys).values():
        for key in ("q", "x_min", "x_max"):
            if key in parameter and parameter.array(key).ndim and parameter.array(key).size:
                return len(parameter.array(key))
    return 1


def _count_rows(keys: Table, n: int) -> int:
    for key in ("A", "A_min", "A_max"):
        if key in keys and (key == "A" or keys.array(key).ndim):
            return len(keys.matrix(key, None, n))
    for key in ("l", "u", "b", "A_min", "A_max"):
        if key in keys and keys.array(key).size:
            raise keys.error(key, "needs the matrix A; bounds on the variables are x_min and x_max")
    return 0


def _read_hessian(keys: Table, n: int, inputs: InputList) -> Varying:
    from_limits = "P" not in keys and ("P_min" in keys or "P_max" in keys)
    low, high, nominal = entry_limits(keys, "P", None if from_limits else keys.square("P", n), (n, n))
    require_convex(nominal, keys.source, "the middle of P_min and P_max" if from_limits else "P")
    return Varying(nominal, inputs.add_entries("P", low, high, nominal, paired=True))


def _parameter_tables(keys: Table) -> dict[str, Table]:
    tables = keys.values.get("parameters", {})
    if not isinstance(tables, Mapping):
        raise keys.error("parameters", f"expected [problem.parameters.NAME] tables, found {shown(tables)}")
    known = ("min", "max", *MOVED_VECTORS)
    return {str(name): keys.child(f"parameters.{name}", table, known) for name, table in tables.items()}


def _read_parameters(keys: Table, n: int, m: int, inputs: InputList) -> Parameters:
    sizes = {"q": n, "x_min": n, "x_max": n, "b": m, "l": m, "u": m}
    parameters = []
    for name, table in _parameter_tables(keys).items():
        if not name.strip() or any(mark in name for mark in "[]") or not name.isprintable():
            raise keys.error("parameters", f"{shown(name)} cannot name a parameter: it is blank or has brackets")
        moved = {key: sizes[key] for key in MOVED_VECTORS if key in table}
        if not moved:
            raise keys.error(f"parameters.{name}", f"moves nothing: give one of {', '.join(MOVED_VECTORS)}")
        for key in moved:
            if not moved[key]:
                raise table.error(key, "there are no rows to move: A is missing")
        size = _parameter_size(table, moved)
        limits.check_problem(keys.source, f"parameters.{name}", n, m, len(inputs) + size)
        places = inputs.add_vector(name, *table.span("min", "max", size))
        parameters.append((places, {key: _parameter_matrix(table, key, moved[key], size) for key in moved}))
    return parameters


def _parameter_size(table: Table, moved: dict[str, int]) -> int:
    for key in ("min", "max"):
        if table.array(key).ndim:
            return max(table.array(key).size, 1)
    for key, rows in moved.items():
        if table.array(key).ndim:
            return table.matrix(key, rows).shape[1]
    return next(iter(moved.values()))


def _parameter_matrix(table: Table, key: str, rows: int, size: int) -> Floats:
    """A number is that multiple of the identity, and a flat list its diagonal; for one θ they are a column."""
    array = table.finite(key)
    if size == 1 and array.ndim == 0:
        return np.full((rows, 1), float(array))
    if size == rows and array.ndim < 2:
        return np.diag(table.vector(key, rows))
    return table.matrix(key, rows, size)


def _gain(parameters: Parameters, keys: tuple[str, ...], size: int, inputs: int) -> Floats:
    gain = np.zeros((size, inputs))
    for places, matrices in parameters:
        for key in keys:
            if key in matrices:
                gain[:, places] += matrices[key]
    return gain


def _moved_bounds(
    keys: Table, pair: tuple[str, str], size: int, parameters: Parameters, inputs: int, both: tuple[str, ...] = ()
) -> tuple[Affine, Affine]:
    """A pair of bounds. One that is left out starts from zero in the entries that a parameter moves."""
    bounds = []
    for key, side in zip(pair, (-1, 1), strict=True):
        base, gain = keys.bound(key, size, side), _gain(parameters, (key, *both), size, inputs)
        if key not in keys:
            base[_gain(parameters, (key,), size, inputs).any(axis=1)] = 0.0
        bounds.append(affine.bound(base, gain))
    lower, upper = bounds
    together = (lower.gain == upper.gain).all(axis=1)
    keys.require_order(*pair, np.where(together, lower.base, -np.inf), upper.base)
    return lower, upper


def _row_limits(keys: Table, m: int, parameters: Parameters, inputs: int) -> tuple[Affine, Affine]:
    keys.exclude("b", "l", "u")
    moved = {key for _, matrices in parameters for key in matrices}
    if "b" in keys or ("b" in moved and not any(key in keys or key in moved for key in "lu")):
        b = keys.vector("b", m, 0.0)
        return Affine(b, _gain(parameters, ("l", "b"), m, inputs)), Affine(b, _gain(parameters, ("u", "b"), m, inputs))
    if m and not any(key in keys or key in moved for key in "lu"):
        raise keys.error("A", "its rows have no limits: give l, u or b")
    return _moved_bounds(keys, ("l", "u"), m, parameters, inputs, both=("b",))
