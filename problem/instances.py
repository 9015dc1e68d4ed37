"""Values for the run-time inputs, from a table, from arrays, from Python or from one more file of a family."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from almforge.problem import limits
from almforge.problem.cells import Record, numbers
from almforge.problem.conventions import holds_numbers, is_empty, outermost
from almforge.problem.convexity import require_convex, symmetric
from almforge.problem.data_problems import read_data_problem
from almforge.problem.datafiles import named_member, read_arrays, read_npy, usable
from almforge.problem.errors import InputError, listed, shown, warn
from almforge.problem.form import Floats, StandardForm
from almforge.problem.headings import Headings
from almforge.problem.hints import key_hint, range_hint
from almforge.problem.instance_tables import is_units, table_in_text, table_in_workbook
from almforge.problem.mpc_spec import PREVIEWED, REFERENCES
from almforge.problem.signals import spellings
from almforge.problem.table import describe_shape, is_vector, subscript, to_floats

# An entry that is no input may be given all the same, if it is this close to its fixed value.
SAME = 1e-9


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
        # The inputs of each array, by index.
        self.members: dict[str, dict[tuple[int, ...], str]] = {stem: {} for stem in self.arrays}
        for name in self.places:
            stem, index = split_name(name)
            self.members.setdefault(stem, {})[index] = name

    def shape(self, stem: str) -> tuple[int, ...]:
        if stem in self.arrays:
            return self.arrays[stem].shape
        return tuple(max(axis) + 1 for axis in zip(*self.members.get(stem, {}), strict=True))

    def headings(self) -> Headings:
        shapes, names = {stem: self.shape(stem) for stem in self.members}, self.form.inputs.names
        spelt = {split_name(name): label for name, label in spellings(self.form, names).items()}
        return Headings(shapes, names, self.source, spelt)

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
        values = self.with_stand_in(name, values)
        if not np.isfinite(values).all():
            raise InputError(self.source, name, f"{values[~np.isfinite(values)][0]} is not a finite number")
        other, earlier = self.given.setdefault(self.places[name], (name, values))
        if earlier is not values and (earlier.shape != values.shape or not np.allclose(earlier, values, SAME, 0)):
            raise InputError(self.source, name, f"differs from {other}, but the two are one input of this core")

    def with_stand_in(self, name: str, values: Floats) -> Floats:
        """A bound that some of a family's files lack may be missing here too."""
        inputs, place = self.form.inputs, self.places[name]
        if inputs.stand_ins is None or np.isnan(inputs.stand_ins[place]):
            return values
        side = np.sign(2 * inputs.stand_ins[place] - inputs.low[place] - inputs.high[place])
        return np.where(side * values > limits.NO_BOUND, inputs.stand_ins[place], values)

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
            spelt, hint = spellings(self.form, missing), ""
            if self.source == "--input":
                hint += f"; add --input {missing[0].partition('[')[0]}=…"
            if self.form.plant and any(name.startswith("u_prev") for name in missing):
                hint += "; u_prev is the last move, so give u_prev=0 for a start from rest"
            labels = [spelt.get(name, (name, ""))[0] for name in missing]
            raise InputError(self.source, listed(labels), f"this run-time input needs a value{hint}")
        limits.check_shape(self.source, "", (count, len(inputs.names)))
        theta = np.tile(np.zeros(len(inputs.names)) if inputs.nominal is None else inputs.nominal, (count, 1))
        for place, (_, values) in self.given.items():
            theta[:, place] = values
        return theta


def instance_from_keywords(form: StandardForm, values: Mapping[str, Any], source: str = "solve()") -> Floats:
    """θ of shape (p,) from whole arrays such as x0 or A, or (k, p) if any has a leading axis of k instances."""
    batch = _Instances(form, source)
    members = batch.members
    counts = set()
    by_label = {label: name for name, (label, _) in spellings(form, form.inputs.names).items()}
    for written, value in _flattened(values).items():
        key = by_label.get(written, written)
        if key not in members and key not in batch.places:
            hint = f"did you mean x0[{key}]?" if f"x0[{key}]" in by_label else key_hint(key, members)
            if form.plant and key in REFERENCES:
                hint += f"; to make it one, {range_hint(key)}"
            raise InputError(source, key, f"is not a run-time input; {hint}")
        entries, shape = members.get(key, {(): key}), batch.shape(key)
        array, batched = _shaped(to_floats(value, source, key), shape, source, key, form.plant is not None)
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


def _shaped(array: Floats, shape: tuple[int, ...], source: str, key: str, plant: bool) -> tuple[Floats, bool]:
    """The array with a leading axis of instances, and whether the user gave that axis."""
    if array.shape == shape:
        return array[None], False
    if array.ndim and array.shape[1:] == shape:
        return array, True
    if is_vector(array) and array.size == np.prod(shape) and sum(side > 1 for side in shape) <= 1:
        return array.reshape(1, *shape), False
    if shape == (1,) and array.ndim == 1:
        return array[:, None], True
    per_step = len(shape) == 3 or (len(shape) == 2 and key in (*PREVIEWED, "u_past") and plant)
    if per_step and (array.shape == shape[1:] or (len(shape) == 2 and not array.ndim)):
        return np.broadcast_to(array, (1, *shape)), False
    wanted = describe_shape(shape) + ", or that for each instance along a first axis" * (array.ndim > 1)
    raise InputError(source, key, f"expected {wanted}, found {describe_shape(array.shape)}")


def instance_from_file(form: StandardForm, path: str | Path) -> Floats:
    """θ for a data file, which may differ from the family's files only where they differ from each other."""
    if not form.inputs.from_files:
        raise InputError(str(path), "", f"only a core made from data files takes one, and {form.source} is not")
    problem, known = read_data_problem(Path(path)), dict(form.inputs.arrays)
    given = problem.arrays_as_spelt()
    shapes = [{key: array.shape for key, array in arrays.items()} for arrays in (given, known)]
    if shapes[0] != shapes[1]:
        raise InputError(str(path), "", f"its keys or shapes differ from those of {form.source}")
    for note in problem.notes:
        warn(str(path), note)
    return instance_from_keywords(form, given, str(path))


def read_instances(path: str | Path, form: StandardForm) -> Floats:
    """One θ for each instance in a file. "log.xlsx:Run 2" names a sheet, and "log.mat:X" an array."""
    named = re.fullmatch(r"(.*\.(?:xls[xm]|mat|npz)):([^/\\]+)", str(path), re.I | re.S)
    file, member = (Path(named[1]), named[2]) if named else (Path(path), "")
    batch, suffix = _Instances(form, str(path)), file.suffix.lower()
    if not form.inputs.names:
        raise InputError(batch.source, "", f"{form.source} has no run-time inputs, so it takes no instances")
    if suffix in (".xls", ".xlsb", ".ods", ".numbers"):
        raise InputError(batch.source, "", f"a {suffix} file cannot be read; save it as .xlsx or .csv")
    if suffix in (".xlsx", ".xlsm"):
        return _from_table(*table_in_workbook(file, member, batch.headings(), len(batch.missing(()))), batch)
    if suffix == ".npy":
        return _from_matrix(read_npy(file), "", batch)
    if suffix not in (".mat", ".npz"):
        return _from_table(*table_in_text(file, batch.headings()), batch)
    members = read_arrays(file)
    if not member:
        return _from_arrays(members, batch)
    if fields := {name: value for name, value in members.items() if name.startswith(member + ".")}:
        return _from_arrays(fields, batch)
    return _from_matrix(named_member(members, member, str(file)), member, batch)


def _from_table(header: list[str], rows: list[Record], separator: str, batch: _Instances) -> Floats:
    source, headings = batch.source, batch.headings()
    names = headings.names(header)
    if missing := batch.missing(batch.places[name] for name in names.values() if name in batch.places):
        unknown = [shown(cell) for place, cell in enumerate(header) if place not in names]
        read = [f"{header[place]} as {name}" for place, name in names.items() if header[place] != name]
        more = "".join(
            f"; {what} {listed(some)}" for what, some in (("read", read), ("not understood:", unknown)) if some
        )
        raise InputError(source, listed(missing), f"this run-time input has no column{more}")
    for place, name in names.items():
        headings.check_unit(header[place], *split_name(name))
    if rows and is_units(units := [cell for place, cell in enumerate(rows[0][1]) if place in names]):
        warn(source, f"line {rows[0][0]} was taken for units, which are not converted: {listed(units)}")
        rows = rows[1:]
    if not rows:
        raise InputError(source, "", "has no instances below its header")
    for line, cells in rows:
        # In a sheet a remark beside the table shifts nothing.
        if separator and len(cells) > len(header):
            cause = f"has {len(cells)} cells under {len(header)} headings"
            raise InputError(
                source, f"line {line}", cause + ("; is a comma a decimal mark?" if separator == "," else "")
            )
    limits.check_shape(source, "", (len(rows), len(batch.form.inputs.names)))
    labels = {place: f"{place + 1} ({header[place]})" for place in names}
    values = numbers(rows, labels, separator, source)
    for column, (place, name) in zip(values.T, names.items(), strict=True):
        if name in batch.places and (infinite := np.isinf(batch.with_stand_in(name, column))).any():
            where = f"line {rows[int(infinite.argmax())][0]}, column {labels[place]}"
            raise InputError(source, where, "an input must be finite")
        batch.put(name, column)
    return _checked(batch, len(rows))


def _checked(batch: _Instances, count: int) -> Floats:
    theta = batch.theta(count)
    check_instance(batch.form, theta, batch.source)
    return theta


def _from_matrix(value: Any, key: str, batch: _Instances) -> Floats:
    """An array with no names holds every input, in the core's order."""
    names = batch.form.inputs.names
    array = np.atleast_2d(_instances_first(value, (len(names),), key, batch.source))
    if array.shape[1:] != (len(names),):
        cause = f"expected a row for each instance and a column for each of {listed(names)}"
        raise InputError(batch.source, key, f"{cause}; found {describe_shape(np.shape(value))}")
    for name, column in zip(names, array.T, strict=True):
        batch.put(name, column)
    return _checked(batch, len(array))


def _instances_first(value: Any, shape: tuple[int, ...], key: str, source: str) -> Floats:
    """One instance in `shape`, or several along a first axis. MATLAB's users often put them along the last."""
    array = to_floats(usable(value, source, key), source, key)
    if not array.size:
        raise InputError(source, key, "has no instances")
    if array.shape == shape or (is_vector(array) and len(shape) < 2 and array.size == np.prod(shape)):
        return array.reshape(shape)
    if shape in ((), (1,)) and is_vector(array):
        return array.reshape(-1, *shape)
    if array.shape[:-1] != shape:
        return array
    if array.shape[1:] != shape:
        return np.moveaxis(array, -1, 0)
    note = "was taken with an instance in each row; if they are along its last axis, save it with that axis first"
    warn(source, f"{key or 'the array'}, of {describe_shape(array.shape)}, {note}")
    return array


def _from_arrays(members: dict[str, Any], batch: _Instances) -> Floats:
    """Arrays named after the inputs, such as x0, or after their entries, such as x0_1; loose or in a structure."""
    form, source, headings = batch.form, batch.source, batch.headings()
    given = [name for name, value in members.items() if not is_empty(value)]
    parsed = {name: headings.parse(name) or headings.parse(name.rpartition(".")[2]) for name in given}
    # In a name of one letter the case matters: a workspace may hold both Q and q.
    found = {name: it for name, it in parsed.items() if it and (len(it.text) > 1 or it.text == it.stem)}
    whole = {name: heading.stem for name, heading in found.items() if not heading.index}
    if _is_one_of_the_family({name.rpartition(".")[2]: members[name] for name in given}, batch):
        return instance_from_file(form, source)[None]
    columns = [name for name in found if name not in whole]
    entries = headings.names([found[name].text for name in columns])
    keys = whole | {columns[place]: entry for place, entry in entries.items()}
    if not keys:
        numeric = [name for name in given if holds_numbers(members[name])]
        if len(numeric) == 1:
            warn(source, f"{numeric[0]} was taken to hold {listed(form.inputs.names)}")
            return _from_matrix(members[numeric[0]], numeric[0], batch)
        cause = f"expected arrays named {listed(list(batch.members))}, found {listed(given) or 'none'}"
        raise InputError(source, "", f"{cause}; name one that holds all inputs as in {Path(source).name}:X")
    values: dict[str, Floats] = {}
    for name, key in keys.items():
        if key in values:
            raise InputError(source, name, f"is the second array for {key}; save only one")
        values[key] = _instances_first(members[name], batch.shape(key), name, source)
    for key in [key for key in values if key not in batch.members and key not in batch.places]:
        batch.put(key, np.atleast_1d(values.pop(key)))
    thetas = np.atleast_2d(instance_from_keywords(form, values, source))
    unused = [name for name in given if name not in keys and not any(key.startswith(name + ".") for key in keys)]
    for field in (name.rpartition(".")[2] for name in unused):
        if len(field) > 1:
            headings.require_unrelated(field)
    if unused:
        warn(source, f"not used: {listed(outermost(unused), limits.MEMBERS)}")
    return thetas


def _is_one_of_the_family(arrays: Mapping[str, Any], batch: _Instances) -> bool:
    """A file with the whole problem is read as the family's own were, since its keys may mean something else."""
    if not batch.form.inputs.from_files or not Path(batch.source).is_file():
        return False
    if arrays.keys() & {"P", "H"} - batch.arrays.keys():
        return True
    needed = {stem: array.size for stem, array in batch.arrays.items() if (np.isfinite(array) & (array != 0)).any()}
    return all(np.prod(getattr(arrays.get(stem), "shape", 0)) == size for stem, size in needed.items())
