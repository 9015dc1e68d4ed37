"""QPs given as data, one to a file. What differs between several files becomes θ."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from almforge.problem import limits
from almforge.problem.conventions import KEYS, find_keys, unused_keys
from almforge.problem.convexity import ASYMMETRY, require_convex
from almforge.problem.datafiles import usable
from almforge.problem.errors import InputError, listed
from almforge.problem.form import Affine, Floats, Indices, StandardForm
from almforge.problem.inputs import NO_INPUT, InputList
from almforge.problem.presolve import presolve
from almforge.problem.program import Varying, hard_rows, numbered, stack_rows, whole_output
from almforge.problem.stand_ins import find_stand_ins
from almforge.problem.table import Table, describe_shape, is_vector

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
    # The file's own word for a key, where it has another. Inputs are named in those words.
    spellings: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def spelt(self, key: str) -> str:
        return self.spellings.get(key, key)

    def arrays_as_spelt(self) -> dict[str, Floats]:
        return {self.spelt(key): array for key, array in self.arrays.items()}


def data_problem(values: Mapping[str, Any], source: str) -> DataProblem:
    """Checks one file's arrays."""
    names, notes = find_keys(values, source)
    if "P" not in names and "q" not in names:
        raise InputError(source, "", f"found no cost, P and q or H and f, among its keys: {listed(list(values), 20)}")
    wanted = {name: usable(values[name], source, name) for name in names.values()}
    for name, value in wanted.items():
        if value.dtype.kind not in "iufb":
            raise InputError(source, name, f"expected real numbers, found {value.dtype}")
    spellings = {key: name.rpartition(".")[2] for key, name in names.items() if name.rpartition(".")[2] != key}
    keys = Table(wanted, wanted, source)
    sizing = keys.array(names.get("q") or names["P"])
    n = sizing.size if is_vector(sizing) else len(sizing)
    limits.check_problem(source, "", n, 0, 0)
    if unused := unused_keys(values, names, n, source):
        notes.append(f"not used: {listed(unused, limits.MEMBERS)}")
    if spellings.get("P") == "H":
        # Unlike P, it is never a diagonal or one triangle.
        hessian = keys.matrix(names["P"], n, n)
        if not np.allclose(hessian, hessian.T, ASYMMETRY, ASYMMETRY * np.abs(np.diag(hessian)).min()):
            notes.append("H is not symmetric, so (H + Hᵀ)/2 was taken, as in quadprog")
        keys = Table(wanted | {names["P"]: (hessian + hessian.T) / 2}, wanted, source)
    arrays = _arrays(keys, names, n)
    if spellings.get("G") == "A":
        spellings["A"] = "Aeq"
    constant = keys.number(names["r"]) if "r" in names else 0.0
    return DataProblem(source, arrays, constant, spellings=spellings, notes=tuple(notes))


def _arrays(keys: Table, names: Mapping[str, str], n: int) -> dict[str, Floats]:
    # A key that the file lacks gets a name that it lacks too.
    name = dict.fromkeys(KEYS, "") | dict(names)
    arrays = {"q": keys.vector(name["q"], n, 0.0), "P": keys.square(name["P"], n)}
    arrays["lb"], arrays["ub"] = keys.bounds(name["lb"], name["ub"], n)
    for matrix, vectors in (("A", "lub"), ("G", "h")):
        arrays[matrix] = keys.matrix(name[matrix], None, n) if name[matrix] else np.zeros((0, n))
        given = [name[key] for key in vectors if name[key]]
        if given and not name[matrix]:
            partner = "A" + given[0].rpartition(".")[2][1:] if given[0].endswith("eq") else matrix
            raise keys.error(given[0], f"needs the matrix {partner}")
        if name[matrix] and not given:
            partner = "b" + name[matrix].rpartition(".")[2][1:] if name[matrix].endswith("eq") else " or ".join(vectors)
            raise keys.error(name[matrix], f"its rows have no limits: give {partner}")
    limits.check_problem(keys.source, "", n, len(arrays["A"]) + len(arrays["G"]), 0)
    keys.exclude(name["b"], name["l"], name["u"])
    if name["b"]:
        arrays["b"] = keys.vector(name["b"], len(arrays["A"]))
    else:
        arrays["l"], arrays["u"] = keys.bounds(name["l"], name["u"], len(arrays["A"]))
    arrays["h"] = keys.bound(name["h"], len(arrays["G"]), 1)
    require_convex(arrays["P"], keys.source, name["P"])
    return arrays


def family_form(problems: Sequence[DataProblem], *, name: str, source: str) -> StandardForm:
    for other in problems[1:]:
        _require_same_shape(problems[0], other)
    stand_ins = find_stand_ins([problem.arrays for problem in problems])
    problems = [_with_stand_ins(problem, stand_ins) for problem in problems]
    first, inputs = problems[0], InputList(source)
    parts: dict[str, Varying] = {}
    for key in sorted(first.arrays, key=lambda key: (key in MATRICES, KEYS.index(key))):
        parts[key] = _varying_part(key, problems, parts, inputs)
    n, m, p = len(first.arrays["q"]), len(first.arrays["A"]), len(inputs)
    limits.check_problem(source, "", n, m + len(first.arrays["G"]), p)
    vectors = {key: part.as_affine(p) for key, part in parts.items() if key not in MATRICES}

    lower, upper = (vectors["b"],) * 2 if "b" in vectors else (vectors["l"], vectors["u"])
    count = len(first.arrays["h"])
    label = f"row {{}} of {first.spelt('A')}" if count else "row {}"
    row_names = first.row_names or [label.format(i) for i in range(m)]
    one_sided = [f"row {i} of {first.spelt('G')}" for i in range(count)]
    open_side = Affine.constant(np.full(count, -np.inf), p)
    blocks = [
        hard_rows(row_names, parts["A"].constant_part(), lower, upper),
        hard_rows(one_sided, parts["G"].constant_part(), open_side, vectors["h"]),
    ]
    places = {key: part.places for key, part in parts.items()}
    examples = np.array([_theta(problem, places, p) for problem in problems]).reshape(len(problems), p)
    no_bound = np.full(p, np.nan)
    for key, values in stand_ins.items():
        no_bound[places[key][~np.isnan(values)]] = values[~np.isnan(values)]
    known = replace(inputs.frozen(), examples=examples, arrays=tuple(first.arrays_as_spelt().items()))
    names = first.variable_names or numbered("x", n)
    form = StandardForm(
        name=name,
        source=source,
        inputs=replace(known, stand_ins=no_bound if stand_ins else None),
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


def _with_stand_ins(problem: DataProblem, stand_ins: Mapping[str, Floats]) -> DataProblem:
    arrays = dict(problem.arrays)
    for key, values in stand_ins.items():
        arrays[key] = np.where(np.isinf(arrays[key]) & ~np.isnan(values), values, arrays[key])
    return replace(problem, arrays=arrays)


def _require_same_shape(first: DataProblem, other: DataProblem) -> None:
    for key in KEYS:
        shapes = [describe_shape(it.arrays[key].shape) if key in it.arrays else "nothing" for it in (other, first)]
        if shapes[0] != shapes[1]:
            cause = f"has {shapes[0]} where {first.source} has {shapes[1]}; a family's files have one shape"
            raise InputError(other.source, other.spelt(key), cause)
        if first.spelt(key) != other.spelt(key):
            cause = f"is {first.spelt(key)} in {first.source}; a family's files have the same names"
            raise InputError(other.source, other.spelt(key), cause)
    if (first.variable_names, first.row_names) != (other.variable_names, other.row_names):
        raise InputError(other.source, "", f"its rows or columns are named or ordered unlike {first.source}'s")


def _varying_part(key: str, problems: Sequence[DataProblem], parts: dict[str, Varying], inputs: InputList) -> Varying:
    first = problems[0].arrays[key]
    least, greatest = first.copy(), first.copy()
    for problem in problems[1:]:
        array = problem.arrays[key]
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
    name = problems[0].spelt(key)
    places = inputs.add_entries(name, low, high, first, required=key not in MATRICES, paired=key == "P")
    for i in np.flatnonzero(tied):
        places[i] = parts[str(partner)].places[i]
        inputs.alias(f"{key}[{i}]", places[i])
    return Varying(first, places)


def _theta(problem: DataProblem, places: Mapping[str, Indices], inputs: int) -> Floats:
    theta = np.zeros(inputs)
    for key, where in places.items():
        theta[where[where != NO_INPUT]] = problem.arrays[key][where != NO_INPUT]
    return theta
