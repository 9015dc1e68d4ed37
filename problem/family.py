"""QPs given as data, in OSQP's or qpsolvers' keys. What differs between several files becomes θ."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from almforge.problem import limits
from almforge.problem.convexity import require_convex
from almforge.problem.datafiles import usable
from almforge.problem.errors import InputError
from almforge.problem.form import Affine, Floats, Indices, StandardForm
from almforge.problem.inputs import NO_INPUT, InputList
from almforge.problem.presolve import presolve
from almforge.problem.program import Varying, hard_rows, numbered, stack_rows, whole_output
from almforge.problem.table import Table, describe_shape, is_vector, subscript

KEYS = ("P", "q", "r", "A", "l", "u", "b", "G", "h", "lb", "ub")
# Keys of other conventions, and ours for the same. Passing over one would solve another problem than the user's.
FOREIGN_COSTS = {"H": "P", "Q": "P", "p": "P", "f": "q", "c": "q", "g": "q", "constant": "r"}
FOREIGN_LIMITS = {
    foreign: own
    for own, spellings in {
        "A": "Aeq A_eq",
        "b": "beq b_eq",
        "G": "Aineq A_ineq A_ub",
        "h": "bineq b_ineq b_ub",
        "l": "L lbA lba lower",
        "u": "U ubA uba upper",
        "lb": "LB Lb lbx xl x_min xmin",
        "ub": "UB Ub ubx xu x_max xmax",
    }.items()
    for foreign in spellings.split()
}
MATRICES = ("P", "A", "G")
# An input's range is that of the files, and this share of it again on each side.
MARGIN = 0.1
# Values that agree this closely in all files are one constant.
SAME = 1e-14


@dataclass(frozen=True)
class DataProblem:
    """One file's checked arrays, under every key but r. Rows of A have either b, or l and u."""

    source: str
    arrays: dict[str, Floats]
    constant: float
    variable_names: tuple[str, ...] = ()
    row_names: tuple[str, ...] = ()


def data_problem(values: Mapping[str, Any], source: str) -> DataProblem:
    """Checks one file's arrays. Keys that say nothing about a QP, such as a logged solution, are passed over."""
    for key in values:
        meant = FOREIGN_LIMITS.get(key) or FOREIGN_COSTS.get(key)
        if meant and (key in FOREIGN_LIMITS or meant not in values):
            raise InputError(source, key, f"unknown key; did you mean {meant}?")
    wanted = {key: usable(values[key], source, key) for key in KEYS if key in values}
    for key, value in wanted.items():
        if value.dtype.kind not in "iufb":
            raise InputError(source, key, f"expected real numbers, found {value.dtype}")
    keys = Table({key: value for key, value in wanted.items() if 0 not in value.shape}, KEYS, source)
    if "P" not in keys and "q" not in keys:
        raise InputError(source, "", f"found neither P nor q among its keys: {', '.join(list(values)[:20])}")
    sizing = keys.array("q" if "q" in keys else "P")
    n = sizing.size if is_vector(sizing) else len(sizing)
    limits.check_problem(source, "", n, 0, 0)
    arrays = {"q": keys.vector("q", n, 0.0), "P": keys.square("P", n)}
    arrays["lb"], arrays["ub"] = keys.bounds("lb", "ub", n)
    for matrix, vectors in (("A", "lub"), ("G", "h")):
        arrays[matrix] = keys.matrix(matrix, None, n) if matrix in keys else np.zeros((0, n))
        given = [key for key in vectors if key in keys]
        if given and matrix not in keys:
            raise keys.error(given[0], f"needs the matrix {matrix}")
        if matrix in keys and not given:
            raise keys.error(matrix, f"its rows have no limits: give {' or '.join(vectors)}")
    limits.check_problem(source, "", n, len(arrays["A"]) + len(arrays["G"]), 0)
    keys.exclude("b", "l", "u")
    if "b" in keys:
        arrays["b"] = keys.vector("b", len(arrays["A"]))
    else:
        arrays["l"], arrays["u"] = keys.bounds("l", "u", len(arrays["A"]))
    arrays["h"] = keys.bound("h", len(arrays["G"]), 1)
    require_convex(arrays["P"], source, "P")
    return DataProblem(source, arrays, keys.number("r") if "r" in keys else 0.0)


def family_form(problems: Sequence[DataProblem], *, name: str, source: str) -> StandardForm:
    first = problems[0]
    for other in problems[1:]:
        _require_same_shape(first, other)
    inputs = InputList(source)
    parts: dict[str, Varying] = {}
    for key in sorted(first.arrays, key=lambda key: (key in MATRICES, KEYS.index(key))):
        parts[key] = _varying_part(key, problems, parts, inputs)
    n, m, p = len(first.arrays["q"]), len(first.arrays["A"]), len(inputs)
    limits.check_problem(source, "", n, m + len(first.arrays["G"]), p)
    vectors = {key: part.as_affine(p) for key, part in parts.items() if key not in MATRICES}

    lower, upper = (vectors["b"],) * 2 if "b" in vectors else (vectors["l"], vectors["u"])
    count = len(first.arrays["h"])
    label = "row {} of A" if count else "row {}"
    row_names = first.row_names or [label.format(i) for i in range(m)]
    open_side = Affine.constant(np.full(count, -np.inf), p)
    blocks = [
        hard_rows(row_names, parts["A"].constant_part(), lower, upper),
        hard_rows([f"row {i} of G" for i in range(count)], parts["G"].constant_part(), open_side, vectors["h"]),
    ]
    places = {key: part.places for key, part in parts.items()}
    examples = np.array([_theta(problem, places, p) for problem in problems]).reshape(len(problems), p)
    names = first.variable_names or numbered("x", n)
    form = StandardForm(
        name=name,
        source=source,
        inputs=replace(inputs.frozen(), examples=examples, arrays=tuple(first.arrays.items())),
        variable_names=names,
        P=parts["P"].constant_part(),
        q=vectors["q"],
        constant=first.constant,
        x_min=vectors["lb"],
        x_max=vectors["ub"],
        rows=stack_rows(blocks),
        outputs=whole_output(names, vectors["lb"], vectors["ub"]),
        entries=(*parts["P"].entries("P"), *parts["A"].entries("A"), *parts["G"].entries("A", row=m)),
    )
    return presolve(form)


def _require_same_shape(first: DataProblem, other: DataProblem) -> None:
    for key in KEYS:
        shapes = [describe_shape(it.arrays[key].shape) if key in it.arrays else "nothing" for it in (other, first)]
        if shapes[0] != shapes[1]:
            cause = f"has {shapes[0]} where {first.source} has {shapes[1]}; a family's files have one shape"
            raise InputError(other.source, key, cause)
    if (first.variable_names, first.row_names) != (other.variable_names, other.row_names):
        raise InputError(other.source, "", f"its rows or columns are named or ordered unlike {first.source}'s")


def _varying_part(key: str, problems: Sequence[DataProblem], parts: dict[str, Varying], inputs: InputList) -> Varying:
    first = problems[0].arrays[key]
    least, greatest = first.copy(), first.copy()
    for problem in problems[1:]:
        array = problem.arrays[key]
        for at in np.argwhere(np.isinf(array) != np.isinf(first)):
            cause = f"is a bound in only one of this file and {problems[0].source}; give it a finite value in all"
            raise InputError(problem.source, key + subscript(at), cause)
        np.minimum(least, array, out=least)
        np.maximum(greatest, array, out=greatest)
    least, greatest = np.nan_to_num(least, posinf=0, neginf=0), np.nan_to_num(greatest, posinf=0, neginf=0)
    width = greatest - least
    width[width <= SAME * np.abs(greatest)] = 0.0
    # An upper limit that equals its lower one in every file shares its input, and so stays an equality.
    partner = {"u": "l", "ub": "lb"}.get(key)
    tied = np.zeros(first.shape, dtype=bool)
    if partner:
        tied = np.all([problem.arrays[key] == problem.arrays[partner] for problem in problems], axis=0) & (width > 0)
        width[tied] = 0.0
    low, high = least - MARGIN * width, np.where(width > 0, greatest + MARGIN * width, least)
    if key == "P":
        np.fill_diagonal(low, np.maximum(np.diag(low), np.where(np.diag(width) > 0, np.diag(least) / 2, np.diag(low))))
    places = inputs.add_entries(key, low, high, first, required=key not in MATRICES, paired=key == "P")
    for i in np.flatnonzero(tied):
        places[i] = parts[str(partner)].places[i]
        inputs.alias(f"{key}[{i}]", places[i])
    return Varying(first, places)


def _theta(problem: DataProblem, places: Mapping[str, Indices], inputs: int) -> Floats:
    theta = np.zeros(inputs)
    for key, where in places.items():
        theta[where[where != NO_INPUT]] = problem.arrays[key][where != NO_INPUT]
    return theta
