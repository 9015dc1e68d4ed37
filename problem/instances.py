"""Values for the run-time inputs, from a CSV file, from Python or from one more file of a family."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from almforge.problem import limits
from almforge.problem.cells import SEPARATORS, Line, is_comment, is_number, numbers, read_lines, records
from almforge.problem.convexity import require_convex, symmetric
from almforge.problem.errors import InputError, shown, suggestion
from almforge.problem.form import Floats, StandardForm
from almforge.problem.load import read_data_problem
from almforge.problem.table import describe_shape, is_vector, subscript, to_floats

# An entry that is no input may be given all the same, if it is this close to its fixed value.
SAME = 1e-9
# How many lines of titles may stand above a CSV file's header.
PREAMBLE = 50


def check_instance(form: StandardForm, theta: Floats, source: str | None = None) -> None:
    """Refuses θ, or any row of a batch, that makes P indefinite. One input feeds both halves, so P is symmetric."""
    if not any(entry.matrix == "P" for entry in form.entries):
        return
    for k, one in enumerate(np.atleast_2d(theta)):
        key = f"P of instance {k + 1}" if np.ndim(theta) == 2 else "P"
        require_convex(form.matrices_at(one)[0], source or form.source, key)


def split_name(name: str) -> tuple[str, tuple[int, ...]]:
    """ "terms[0].A[2][1]" as ("terms[0].A", (2, 1))."""
    index: list[int] = []
    while len(index) < 8 and (last := re.search(r"\[([0-9]{1,9})\]$", name[-11:])):
        index.insert(0, int(last[1]))
        name = name[: -len(last[0])]
    return name, tuple(index)


class _Instances:
    """θ for a batch, filled in by name."""

    def __init__(self, form: StandardForm, source: str) -> None:
        self.form, self.source = form, source
        self.places = {name: place for place, name in enumerate(form.inputs.names)} | dict(form.inputs.aliases)
        self.arrays = dict(form.inputs.arrays)
        self.given: dict[int, tuple[str, Floats]] = {}

    def fixed_value(self, name: str) -> float | None:
        stem, index = split_name(name)
        array = self.arrays.get(stem)
        if array is None or len(index) != array.ndim or any(np.greater_equal(index, array.shape)):
            return None
        return float(array[index])

    def put(self, name: str, values: Floats) -> None:
        if name not in self.places:
            self.require_fixed(name, values, np.array(self.fixed_value(name)))
            return
        if not np.isfinite(values).all():
            raise InputError(self.source, name, f"{values[~np.isfinite(values)][0]} is not a finite number")
        other, earlier = self.given.setdefault(self.places[name], (name, values))
        if earlier is not values and (earlier.shape != values.shape or not np.allclose(earlier, values, SAME, 0)):
            raise InputError(self.source, name, f"differs from {other}, but the two are one input of this core")

    def require_fixed(self, name: str, values: Floats, fixed: Floats, free: Any = False) -> None:
        """`values` is a batch of arrays like `fixed`."""
        no_bound = np.isinf(fixed) & (np.where(fixed < 0, -values, values) > limits.NO_BOUND)
        wrong = ~(np.isclose(values, fixed, SAME, 0) | no_bound | free)
        if wrong.any():
            k, *index = np.argwhere(wrong)[0]
            cause = f"is no run-time input: it is fixed at {fixed[*index]:.12g}, found {values[k, *index]:.12g}"
            raise InputError(self.source, name + subscript(index), cause)

    def missing(self, present: Iterable[int]) -> list[str]:
        inputs, there = self.form.inputs, set(present)
        needed = np.ones(len(inputs.names), dtype=bool) if inputs.nominal is None else np.isnan(inputs.nominal)
        return [inputs.names[place] for place in np.flatnonzero(needed) if place not in there]

    def theta(self, count: int) -> Floats:
        inputs = self.form.inputs
        if missing := self.missing(self.given):
            raise InputError(self.source, _listed(missing), "this run-time input needs a value")
        limits.check_shape(self.source, "", (count, len(inputs.names)))
        theta = np.tile(np.zeros(len(inputs.names)) if inputs.nominal is None else inputs.nominal, (count, 1))
        for place, (_, values) in self.given.items():
            theta[:, place] = values
        return theta


def _listed(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def instance_from_keywords(form: StandardForm, values: Mapping[str, Any], source: str = "solve()") -> Floats:
    """θ of shape (p,) from whole arrays such as x0 or A, or (k, p) if any has a leading axis of k instances."""
    batch = _Instances(form, source)
    members: dict[str, dict[tuple[int, ...], str]] = {stem: {} for stem in batch.arrays}
    for name in batch.places:
        stem, index = split_name(name)
        members.setdefault(stem, {})[index] = name
    counts = set()
    for key, value in _flattened(values).items():
        if key not in members and key not in batch.places:
            raise InputError(source, key, f"is not a run-time input; {suggestion(key, members)}")
        entries = members.get(key, {(): key})
        shape = (
            batch.arrays[key].shape
            if key in batch.arrays
            else tuple(max(axis) + 1 for axis in zip(*entries, strict=True))
        )
        array, batched = _shaped(to_floats(value, source, key), shape, source, key)
        counts |= {len(array)} if batched else set()
        if len(counts) > 1:
            raise InputError(source, key, f"has {len(array)} instances, unlike the inputs before it")
        if key == "P" and key in batch.arrays and np.isfinite(array).all():
            array = np.array([symmetric(matrix, source, key) for matrix in array]).reshape(array.shape)
        free = np.zeros(shape, dtype=bool)
        for index, name in entries.items():
            free[index] = True
            batch.put(name, np.moveaxis(array, 0, -1)[index])
        if key in batch.arrays:
            batch.require_fixed(key, array, batch.arrays[key], free)
    theta = batch.theta(counts.pop()) if counts else batch.theta(1)[0]
    check_instance(form, theta, source)
    return theta


def _flattened(values: Mapping[str, Any]) -> dict[str, Any]:
    """terms=[{"A": ...}] stands for the key terms[0].A, which Python cannot spell as a keyword."""
    flat = {key: value for key, value in values.items() if value is not None}
    terms = flat.get("terms")
    if isinstance(terms, list | tuple) and all(term is None or isinstance(term, Mapping) for term in terms):
        del flat["terms"]
        flat |= {f"terms[{k}].{key}": value for k, term in enumerate(terms) for key, value in (term or {}).items()}
    return flat


def _shaped(array: Floats, shape: tuple[int, ...], source: str, key: str) -> tuple[Floats, bool]:
    """The array with a leading axis of instances, and whether the user gave that axis."""
    if array.shape == shape:
        return array[None], False
    if array.ndim and array.shape[1:] == shape:
        return array, True
    if is_vector(array) and array.size == np.prod(shape) and sum(side > 1 for side in shape) <= 1:
        return array.reshape(1, *shape), False
    if shape == (1,) and array.ndim == 1:
        return array[:, None], True
    if len(shape) == 3 and array.shape == shape[1:]:
        return np.broadcast_to(array, (1, *shape)), False
    wanted = f"{describe_shape(shape)}, or that for each instance along a first axis"
    raise InputError(source, key, f"expected {wanted}, found {describe_shape(array.shape)}")


def instance_from_file(form: StandardForm, path: str | Path) -> Floats:
    """θ for a data file, which may differ from the family's files only where they differ from each other."""
    if form.inputs.examples is None:
        raise InputError(str(path), "", f"only a core made from data files takes one, and {form.source} is not")
    problem, known = read_data_problem(Path(path)), dict(form.inputs.arrays)
    shapes = [{key: array.shape for key, array in arrays.items()} for arrays in (problem.arrays, known)]
    if shapes[0] != shapes[1]:
        raise InputError(str(path), "", f"its keys or shapes differ from those of {form.source}")
    return instance_from_keywords(form, problem.arrays, str(path))


def read_instances(path: str | Path, form: StandardForm) -> Floats:
    """One θ for each line of a CSV file whose columns are named after the inputs."""
    source = str(path)
    batch, lines = _Instances(form, source), read_lines(Path(path))
    if not form.inputs.names:
        raise InputError(source, "", f"{form.source} has no run-time inputs, so it takes no instances")
    start, separator, header = _find_header(lines, batch)
    names = _column_names(header, batch)
    body = [line for line in lines[start:] if not is_comment(line[1])]
    rows = [row for row in records(body, separator, source) if row[1] != header]
    if not rows:
        raise InputError(source, "", "has no instances below its header")
    for line, cells in rows:
        if len(cells) > len(header):
            cause = f"has {len(cells)} cells under {len(header)} headings"
            raise InputError(
                source, f"line {line}", cause + ("; is a comma a decimal mark?" if separator == "," else "")
            )
    limits.check_shape(source, "", (len(rows), len(form.inputs.names)))
    labels = {place: f"{place + 1} ({name})" for place, name in names.items()}
    values = numbers(rows, labels, separator, source)
    for column, (place, name) in zip(values.T, names.items(), strict=True):
        if name in batch.places and np.isinf(column).any():
            where = f"line {rows[int(np.isinf(column).argmax())][0]}, column {labels[place]}"
            raise InputError(source, where, "an input must be finite")
        batch.put(name, column)
    theta = batch.theta(len(rows))
    check_instance(form, theta, source)
    return theta


def _folded(name: str) -> str:
    return "".join(name.split()).casefold().replace(",", "][")


def _resolver(batch: _Instances) -> dict[str, str]:
    """The input that each loose spelling can only mean. A vector of one entry may drop its [0]."""
    meanings: dict[str, set[str]] = {}
    for name in batch.places:
        meanings.setdefault(_folded(name), set()).add(name)
        if name.endswith("[0]") and name[:-3] not in batch.arrays and name[:-3] + "[1]" not in batch.places:
            meanings.setdefault(_folded(name[:-3]), set()).add(name)
    return {spelling: names.pop() for spelling, names in meanings.items() if len(names) == 1}


def _find_header(lines: list[Line], batch: _Instances) -> tuple[int, str, list[str]]:
    """Where the instances start, their separator, and the headings."""
    loose, best = _resolver(batch), (0, 0, "", [""])
    for i, (number, text) in enumerate(lines[:PREAMBLE]):
        for separator in SEPARATORS:
            try:
                cells = next(records([(number, text.lstrip("#% "))], separator, batch.source), (0, []))[1]
            except InputError:
                continue
            hits = sum(cell in batch.places or _folded(cell) in loose for cell in cells)
            if hits > best[0]:
                best = hits, i + 1, separator, cells
    if best[0]:
        return best[1:]
    names = list(batch.form.inputs.names)
    first = next((text for _, text in lines if not is_comment(text)), "")
    found = f"found {shown(first)}" if first else "the file is empty"
    raise InputError(batch.source, "", f"expected a header line that names {_listed(names)}; {found}")


def _column_names(header: list[str], batch: _Instances) -> dict[int, str]:
    """The columns to read. One like `time`, which cannot be meant for an input, is passed over."""
    loose = _resolver(batch)
    names: dict[int, str] = {}
    unknown = []
    for place, cell in enumerate(header):
        exact = cell in batch.places or batch.fixed_value(cell) is not None
        name = cell if exact else loose.get(_folded(cell))
        if name is None:
            unknown.append(cell)
        else:
            names[place] = name
    for name, count in Counter(names.values()).items():
        if count > 1:
            raise InputError(batch.source, name, "two columns have this name")
    present = {batch.places[name] for name in names.values() if name in batch.places}
    absent = [name for place, name in enumerate(batch.form.inputs.names) if place not in present]
    stems = {split_name(name)[0].casefold() for name in batch.places} | {"x_ref", "u_ref", "u_prev"}
    for cell in unknown:
        stem = re.sub(r"[\d\W_]+$", "", cell[:100]).casefold()
        if re.search(r"\[\s*\d+\s*[],]", cell[:100]) or stem in stems or cell.casefold() in stems or is_number(cell):
            raise InputError(batch.source, cell, f"is not a run-time input; {suggestion(cell, absent)}")
    if missing := batch.missing(present):
        others = f"; not understood: {_listed([shown(cell) for cell in unknown])}" if unknown else ""
        raise InputError(batch.source, _listed(missing), f"this run-time input has no column{others}")
    return names
