"""A parametrised QP of CVXPY as a standard form, under the user's own names.

CVXPY's canonical data are affine in the parameters, so setting one entry at a time reads off the whole map.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import scipy.sparse

from almforge.problem import limits
from almforge.problem.auxiliaries import remove_auxiliaries, with_moving_bounds
from almforge.problem.convexity import require_convex
from almforge.problem.errors import InputError, shown, suggestion
from almforge.problem.form import Affine, Floats, MatrixEntry, Outputs, Request, StandardForm
from almforge.problem.inputs import InputList
from almforge.problem.presolve import presolve
from almforge.problem.program import hard_rows
from almforge.problem.table import subscript, to_floats

_CONES = {
    "soc": "a second-order cone, as from a 2-norm or a quadratic constraint",
    "psd": "a semidefinite cone",
    "exp": "an exponential cone (a logistic or logarithmic cost goes in Problem(terms=...))",
}


@dataclass(frozen=True)
class _Canonical:
    """Minimise ½xᵀPx + qᵀx + constant, with Ax = b in the first `equalities` rows and Ax ≤ b in the rest."""

    P: Any
    q: Floats
    A: Any
    b: Floats
    equalities: int
    constant: float


def cvxpy_form(
    problem: Any,
    ranges: Mapping[Any, Any] | None = None,
    *,
    outputs: Sequence[Any] | None = None,
    name: str = "problem",
    source: str = "from_cvxpy()",
    request: Request | None = None,
) -> StandardForm:
    """`ranges` maps each run-time parameter, or its name, to (min, max); any other keeps its present value.

    `outputs` lists the variables to return, their names, or slices of them; by default all. Entries come row by row.
    """
    try:
        import cvxpy  # an optional extra
    except ImportError:
        raise InputError(source, "", "needs CVXPY: pip install 'almforge[cvxpy]'") from None
    from almforge.problem.cvxpy_model import Restated, parameters_of

    _check_kind(cvxpy, problem, source)
    limits.check_problem(source, "", sum(variable.size for variable in problem.variables()), 0, 0)
    parameters = parameters_of(problem)
    spans = {_find(key, parameters, source, "ranges"): span for key, span in (ranges or {}).items()}
    returned, output_names = _returned(problem.variables(), outputs, source)

    inputs, varied = InputList(source), []
    for place, parameter in enumerate(parameters):
        if place in spans:
            varied += _add_parameter(parameter, spans[place], inputs)
        elif parameter.value is None:
            raise InputError(source, parameter.name(), "needs a range (min, max) in `ranges`, or a value")
    run_time = [parameters[place] for place in spans]
    model = Restated(problem, run_time)
    # A cost of marker @ outputs shows, in q, where CVXPY has put the user's variables.
    marker = cvxpy.Parameter(len(output_names))
    listed = cvxpy.hstack([cvxpy.vec(variable, order="C") for variable in model.variables])[returned]
    marked = cvxpy.Problem(cvxpy.Minimize(model.cost + marker @ listed), model.constraints)
    if not marked.is_dcp():
        raise InputError(source, "", "the problem is not convex by CVXPY's rules (DCP)")
    touched = [marker, *run_time]
    saved = [parameter.value for parameter in touched]
    try:
        for parameter in touched:
            parameter.save_value(np.zeros(parameter.shape))
        form = _read_off(marked, marker, varied, inputs, output_names)
    finally:
        for parameter, value in zip(touched, saved, strict=True):
            parameter.save_value(value)
    return presolve(with_moving_bounds(remove_auxiliaries(replace(form, name=name, request=request or Request()))))


def _check_kind(cvxpy: Any, problem: Any, source: str) -> None:
    if not isinstance(problem, cvxpy.Problem):
        raise InputError(source, "", f"expected a cvxpy.Problem, found {shown(problem)}")
    for variable in problem.variables():
        if variable.attributes["boolean"] or variable.attributes["integer"] or variable.is_complex():
            raise InputError(source, variable.name(), "is an integer or complex variable; only real ones are supported")


def _returned(variables: list[Any], outputs: Any, source: str) -> tuple[list[int], tuple[str, ...]]:
    """The outputs' places among all the variables' entries, and their names."""
    from almforge.problem.cvxpy_model import selected_entries

    places: list[int] = []
    for key in variables if outputs is None else outputs if isinstance(outputs, list | tuple) else [outputs]:
        is_compound = hasattr(key, "variables") and key.args
        entries = selected_entries(
            key if is_compound else variables[_find(key, variables, source, "outputs")], variables
        )
        if entries is None:
            cause = f"{shown(str(key))} is no slice of the problem's variables; set a variable equal to it"
            raise InputError(source, "outputs", cause)
        places += entries
    if not places:
        raise InputError(source, "outputs", "there is no variable to return")
    every = [it.name() + subscript(index) for it in variables for index in np.ndindex(it.shape)]
    names = tuple(every[place] for place in places)
    if len(set(names)) < len(names):
        cause = "an entry is listed twice" if len(set(places)) < len(places) else "two variables have the same name"
        raise InputError(source, "outputs", cause)
    return places, names


def _find(key: Any, leaves: list[Any], source: str, where: str) -> int:
    for place, leaf in enumerate(leaves):
        if leaf is key or (isinstance(key, str) and leaf.name() == key):
            return place
    word = key if isinstance(key, str) else str(key)
    cause = f"{shown(word)} is not in the problem; {suggestion(word, [leaf.name() for leaf in leaves])}"
    raise InputError(source, where, cause)


def _add_parameter(parameter: Any, span: Any, inputs: InputList) -> list[tuple[Any, list[tuple[int, ...]]]]:
    """Adds its inputs. Returns, for each, the parameter and the entries of it that the input sets."""
    name, source = parameter.name(), inputs.source
    if parameter.is_complex() or parameter.attributes["diag"] or parameter.attributes["sparsity"] or "[" in name:
        raise InputError(source, name, "a run-time parameter is real and dense, and has no bracket in its name")
    try:
        low, high = (np.broadcast_to(to_floats(end, source, name), parameter.shape) for end in span)
    except (TypeError, ValueError):
        raise InputError(source, name, f"expected a range (min, max), each of shape {parameter.shape}") from None
    if not ((low <= high) & (np.abs(low) <= limits.NO_BOUND) & (np.abs(high) <= limits.NO_BOUND)).all():
        raise InputError(source, name, "its range must be finite, with min at most max")
    if (parameter.is_nonneg() and low.min() < 0) or (parameter.is_nonpos() and high.max() > 0):
        raise InputError(source, name, "its range goes against the sign that it was declared with")
    paired = parameter.ndim == 2 and any(parameter.attributes[kind] for kind in ("symmetric", "PSD", "NSD"))
    varied = []
    for index in (index for index in np.ndindex(parameter.shape) if not paired or index[0] <= index[1]):
        place = inputs.add([name + subscript(index)], np.array([low[index]]), np.array([high[index]]))[0]
        mirror = [index[::-1]] if paired and index[0] < index[1] else []
        for other in mirror:
            inputs.alias(name + subscript(other), place)
        varied.append((parameter, [index, *mirror]))
    return varied


def _canonical(problem: Any, source: str) -> _Canonical:
    import cvxpy

    try:
        data, _, inverse = problem.get_problem_data(cvxpy.CLARABEL, enforce_dpp=True)
    except (cvxpy.error.DPPError, cvxpy.error.DCPError):
        cause = "the parameters do not enter by CVXPY's rules (DPP); give a product of them a parameter of its own"
        raise InputError(source, "", cause) from None
    except (ValueError, cvxpy.error.SolverError) as error:
        raise InputError(source, "", f"CVXPY cannot state it as a QP: {error}") from None
    cones, n = data["dims"], len(data["c"])
    if cones.zero + cones.nonneg < len(data["b"]):
        found = [words for kind, words in _CONES.items() if getattr(cones, kind)] or ["a power cone"]
        raise InputError(source, "", f"is not a QP: it has {', and '.join(found)}")
    hessian = scipy.sparse.csr_array(data.get("P", (n, n)))
    constant = float(np.sum(inverse[-1][cvxpy.settings.OFFSET]))
    rows = scipy.sparse.csr_array(data["A"])
    return _Canonical((hessian + hessian.T) / 2, np.array(data["c"]), rows, np.array(data["b"]), cones.zero, constant)


def _probe(problem: Any, parameter: Any, entries: list[tuple[int, ...]], size: float, source: str) -> _Canonical:
    value = np.zeros(parameter.shape)
    for index in entries:
        value[index] = size
    parameter.save_value(value)
    data = _canonical(problem, source)
    parameter.save_value(np.zeros(parameter.shape))
    return data


def _changed(matrix: Literal["P", "A"], change: Any, place: int) -> Iterator[MatrixEntry]:
    for i, j, gain in zip(*scipy.sparse.find(change), strict=True):
        yield MatrixEntry(matrix, int(i), int(j), place, float(gain))


def _read_off(
    problem: Any, marker: Any, varied: list[Any], input_list: InputList, output_names: tuple[str, ...]
) -> StandardForm:
    source, inputs = input_list.source, input_list.frozen()
    base = _canonical(problem, source)
    (m, n), p, k = base.A.shape, len(varied), len(output_names)
    limits.check_problem(source, "", n, m, p)
    unlimited = base.b > limits.NO_BOUND
    q_gain, b_gain, entries = np.zeros((n, p)), np.zeros((m, p)), list[MatrixEntry]()
    for place, (parameter, where) in enumerate(varied):
        # A power of two near the input's size divides out exactly, and is not lost beside the base.
        size = 2.0 ** np.frexp(max(-inputs.low[place], inputs.high[place]) or 1.0)[1]
        data = _probe(problem, parameter, where, size, source)
        q_gain[:, place] = (data.q - base.q) / size
        b_gain[~unlimited, place] = (data.b[~unlimited] - base.b[~unlimited]) / size
        own = [*_changed("P", (data.P - base.P) / size, place), *_changed("A", (data.A - base.A) / size, place)]
        if own and (q_gain[:, place].any() or b_gain[:, place].any()):
            cause = "moves both a matrix and a vector, which one input cannot; use a parameter for each"
            raise InputError(source, inputs.names[place], cause)
        entries += own
    if len({(entry.matrix, entry.row, entry.column) for entry in entries}) < len(entries):
        raise InputError(source, "", "two parameters add up in one matrix entry; give their sum a parameter")
    large = 2.0 ** np.frexp(np.abs(base.q).max() + 1)[1]
    selection = np.array([_probe(problem, marker, [(i,)], large, source).q - base.q for i in range(k)]) / large
    selection = selection.round(9)

    names = [f"auxiliary[{j}]" for j in range(n)]
    for i, j in np.argwhere(selection)[::-1]:
        names[j] = output_names[i]
    equal = np.arange(m) < base.equalities
    upper = Affine(np.where(unlimited, np.inf, base.b), b_gain)
    lower = Affine(np.where(equal, base.b, -np.inf), b_gain * equal[:, None])
    matrix = base.A.toarray()

    def open_box(size: int) -> tuple[Affine, Affine]:
        return Affine.constant(np.full(size, -np.inf), p), Affine.constant(np.full(size, np.inf), p)

    form = StandardForm(
        "",
        source,
        inputs,
        tuple(names),
        base.P.toarray(),
        Affine(base.q, q_gain),
        base.constant,
        *open_box(n),
        rows=hard_rows([_row_name(i, matrix[i], names) for i in range(m)], matrix, lower, upper),
        outputs=Outputs(output_names, selection, Affine.constant(np.zeros(k), p), *open_box(k)),
        entries=tuple(entries),
    )
    require_convex(form.matrices_at((inputs.low + inputs.high) / 2)[0], source, "the cost in the middle of the ranges")
    return form


def _row_name(index: int, row: Floats, names: list[str]) -> str:
    """CVXPY renumbers the constraints, so a row is known by the variables in it."""
    used = [names[j] for j in np.flatnonzero(row)]
    return f"row {index} ({', '.join(used[:3])}{', ...' if len(used) > 3 else ''})" if used else f"row {index}"
