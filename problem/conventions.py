"""Which array of a data file is which part of the QP, in the names of OSQP, qpsolvers or MATLAB's quadprog."""

import math
import re
from collections.abc import Mapping
from typing import Any

from almforge.problem.errors import InputError, listed
from almforge.problem.table import to_floats

KEYS = ("P", "q", "r", "A", "l", "u", "b", "G", "h", "lb", "ub")
_QUADPROG = {"H": "P", "f": "q", "Aeq": "A", "beq": "b", "Aineq": "G", "bineq": "h"}
_COSTS = ("P", "q", "H", "f")
# Names of other conventions for a part of the cost.
_FOREIGN_COSTS = {"Q": "P", "p": "q", "c": "q", "g": "q", "constant": "r"}
_COST_ADVICE = "the cost is ½xᵀPx + qᵀx + r, or ½xᵀHx + fᵀx"
_LIMIT_ADVICE = (
    "name inequalities Aineq x ≤ bineq, equalities Aeq x = beq, two-sided rows l ≤ Ax ≤ u and bounds lb ≤ x ≤ ub; "
    "remove what is no constraint, or begin its name with log_"
)
# Names that are a constraint whatever their shape.
_LIMIT = re.compile(
    r"[LU]|(?i:[abcdgh]_?(in|ineq|eq|ub|lb)|v?[lu]b[ax]?|x_?([lu]b?|min|max|lo|hi|low|high|lower|upper)"
    r"|(lower|upper)(_?(bounds?|limits?))?|[lu]_?bounds?|bounds|intcon|integrality)"
)
# Names of a logged solution, a start or a solver's settings, which have the shapes of bounds.
_RESULT = re.compile(
    r"log_.*|([xyzsw]|lam(bda)?|mu|nu|duals?|primal|sol(ution)?|res(ults?)?|multipliers?|slacks?|u(?=_?(opt|star|sol)))"
    r"(_?(\d+|[xyz]|opt(imal)?|star|sol(ution)?|ref|true|init|start|warm|guess|val|out|eq|ineq|osqp|qp))*"
    r"|z_box|output|info|options|opts|settings|(warm_?start|expected|optimal|optimum|initial)\w*",
    re.I,
)


def holds_numbers(value: Any) -> bool:
    return hasattr(value, "dtype") and value.dtype.kind in "iufb"


def is_empty(value: Any) -> bool:
    return holds_numbers(value) and 0 in value.shape


def find_keys(values: Mapping[str, Any], source: str) -> tuple[dict[str, str], list[str]]:
    """The file's name for each of KEYS that it gives, and what the user should know about that reading."""
    prefix = _structure(values, source)
    here = {name.removeprefix(prefix): value for name, value in values.items() if name.startswith(prefix)}
    names = {key: key for key in KEYS if key in here and not is_empty(here[key])}
    names |= {_QUADPROG[key]: key for key in "Hf" if _QUADPROG[key] not in names and _given(here, key)}
    notes = []
    if "A" in names and "b" in names and not names.keys() & {"l", "u"}:
        inequality, note = _sense(here, names, source)
        notes += [note] if note else []
        if inequality:
            names["G"], names["h"] = names.pop("A"), names.pop("b")
    for pair, rivals in ((("Aeq", "beq"), "Ablu"), (("Aineq", "bineq"), "Gh")):
        given = {_QUADPROG[key]: key for key in pair if _given(here, key)}
        if given and (taken := [names[key] for key in rivals if key in names]):
            cause = f"cannot be given together with {listed(taken)}; stack the rows under one set of names"
            raise InputError(source, listed([prefix + key for key in given.values()]), cause)
        names |= given
    for key, meant in _FOREIGN_COSTS.items():
        if _given(here, key) and meant not in names:
            raise InputError(source, prefix + key, f"unknown key; {_COST_ADVICE}")
    return {key: prefix + name for key, name in names.items()}, notes


def _given(values: Mapping[str, Any], key: str) -> bool:
    return key in values and not is_empty(values[key])


def _structure(values: Mapping[str, Any], source: str) -> str:
    """Such as "problem." if the cost is in a structure, and nothing if it is loose."""
    holders = {name[:-1] for name in values if name.rpartition(".")[2] in _COSTS and _given(values, name)}
    if len(holders) > 1 and "" not in holders:
        raise InputError(source, listed(sorted(name[:-1] for name in holders)), "each holds a problem; save only one")
    return min(holders, default="")


def _sense(values: Mapping[str, Any], names: Mapping[str, str], source: str) -> tuple[bool, str]:
    """Whether A and b are Ax ≤ b, with a note unless the other keys settle it. An empty Aeq or G tells too."""
    equalities, inequalities = ([key for key in keys if key in values] for keys in (["Aeq"], ["G", "Aineq"]))
    if equalities and inequalities:
        cause = f"may be Ax ≤ b or Ax = b, since {equalities[0]} and {inequalities[0]} are there too; use only those"
        raise InputError(source, "A, b", cause)
    quadprog = names.get("P") == "H" or names.get("q") == "f"
    if equalities or any(_given(values, key) for key in inequalities) or (inequalities and not quadprog):
        return bool(equalities), ""
    if quadprog:
        return True, "A and b were taken as Ax ≤ b, as in quadprog; for Ax = b, name them Aeq and beq"
    note = "A and b were taken as Ax = b, as in qpsolvers; for Ax ≤ b, name them Aineq and bineq"
    return False, note if source.lower().endswith(".mat") else ""


def unused_keys(values: Mapping[str, Any], names: Mapping[str, str], n: int, source: str) -> list[str]:
    """The keys that the problem does without. One that may be a constraint is refused: it would be lost."""
    used = set(names.values())
    unused = [
        name
        for name in values
        if name not in used and not is_empty(values[name]) and not any(other.startswith(name + ".") for other in used)
    ]
    shapes = {
        name: tuple(side for side in getattr(values[name], "shape", ()) if side != 1)
        for name in unused
        if not _is_result(name) and not _is_copy(name, values, names, source)
    }
    sides = {n, *(math.prod(values[names[key]].shape) // n for key in "AG" if key in names)}
    suspects = {name for name, shape in shapes.items() if len(shape) == 1 and (shape[0] in sides or n == 1)}
    suspects |= {name for name in shapes if _LIMIT.fullmatch(name.rpartition(".")[2])}
    for name, shape in shapes.items():
        if len(shape) == 2 and n in shape:
            # Rows or their transpose, with the vectors that may be their limits; or a pair of bounds.
            limits = {other for other in shapes if shapes[other] == (math.prod(shape) // n,)}
            suspects |= {name, *limits} if limits or shape[1] in (n, 2) else set()
    if suspects:
        cause = f"would be left out, but may be a constraint; {_LIMIT_ADVICE}"
        raise InputError(source, listed([name for name in unused if name in suspects], 20), cause)
    return outermost(unused)


def _is_result(name: str) -> bool:
    *holders, field = name.split(".")
    # A structure named x more likely holds x.min than a solution.
    return any(_RESULT.fullmatch(part) for part in (field, *(holder for holder in holders if len(holder) > 1)))


def outermost(names: list[str]) -> list[str]:
    """Without the fields of a structure that is named itself."""
    named = set(names)
    return [name for name in names if name.rpartition(".")[0] not in named]


def _is_copy(name: str, values: Mapping[str, Any], names: Mapping[str, str], source: str) -> bool:
    """A saved workspace may hold the same array under two of its names, or both loose and in a structure."""
    field, value = name.rpartition(".")[2], values[name]
    for key, used in names.items():
        alike = key == _QUADPROG.get(field, field) or field == used.rpartition(".")[2]
        if alike and holds_numbers(value) and value.shape == values[used].shape:
            return bool((to_floats(value, source, name) == to_floats(values[used], source, used)).all())
    return False
