"""A standard form as strict JSON data, and back. The round trip is exact."""

import math
from dataclasses import asdict, fields, replace
from pathlib import PureWindowsPath
from typing import Any

import numpy as np

from almforge.problem import limits
from almforge.problem.convexity import require_convex
from almforge.problem.curves import BUILT_IN, custom_curve
from almforge.problem.errors import InputError, shown
from almforge.problem.form import (
    NO_CURVE,
    NO_SUCCESSOR,
    Affine,
    Curve,
    Floats,
    Indices,
    Inputs,
    MatrixEntry,
    Outputs,
    Plant,
    Request,
    Rows,
    Signal,
    StandardForm,
    Successors,
    Written,
)
from almforge.problem.instances import split_name
from almforge.problem.load import REQUEST_KEYS, read_request
from almforge.problem.signals import is_label
from almforge.problem.table import Table
from almforge.problem.terms import check_curves


def form_to_json(form: StandardForm) -> dict[str, Any]:
    """A user's own curve keeps its name and curvature, but not its code."""
    # A Windows path splits at either kind of slash.
    return _encode(form) | {"source": PureWindowsPath(form.source).name}


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return _encode_array(value)
    if isinstance(value, Curve):
        own = {} if value.name in BUILT_IN else {"curvature": value.curvature(-np.inf, np.inf)}
        return {"name": value.name} | own
    if isinstance(value, MatrixEntry):
        return list(asdict(value).values())
    if isinstance(value, tuple):
        return [_encode(item) for item in value]
    if hasattr(value, "__dataclass_fields__"):
        encoded = {field.name: _encode(getattr(value, field.name)) for field in fields(value)}
        if isinstance(value, Plant) and not value.warnings:
            del encoded["warnings"]
        return encoded
    return value.item() if isinstance(value, np.generic) else value


def _encode_array(array: Any) -> dict[str, Any]:
    """Row by row; one that is mostly zeros lists the places of the rest."""
    flat, encoded = array.ravel(), {"shape": list(array.shape)}
    if 2 * np.count_nonzero(flat) < flat.size:
        encoded["at"] = np.flatnonzero(flat).tolist()
        flat = flat[encoded["at"]]
    return encoded | {"values": [value + 0 if math.isfinite(value) else str(value) for value in flat.tolist()]}


class _Node:
    """A place in the saved data. Each getter checks what it returns."""

    def __init__(self, value: Any, source: str, path: str) -> None:
        self.value, self.source, self.path = value, source, path

    def require(self, holds: Any, cause: str) -> None:
        if not np.all(holds):
            raise InputError(self.source, self.path, f"is damaged: {cause}")

    def of_type(self, *kinds: type) -> Any:
        if type(self.value) not in kinds:
            self.require(False, f"expected {kinds[0].__name__}, found {shown(self.value)}")
        return self.value

    def __getitem__(self, key: str) -> "_Node":
        self.require(key in self.of_type(dict), f"{key} is missing")
        return _Node(self.value[key], self.source, f"{self.path}.{key}")

    def items(self, count: int | None = None) -> list["_Node"]:
        values = self.of_type(list)
        self.require(count in (None, len(values)), f"expected {count} items")
        return [_Node(item, self.source, f"{self.path}[{i}]") for i, item in enumerate(values)]

    def names(self) -> tuple[str, ...]:
        return tuple(item.of_type(str) for item in self.items())

    def number(self) -> float:
        self.require(abs(self.of_type(float, int)) < 1e308, "not a finite number")
        return float(self.value)

    def index(self, count: int) -> int:
        self.require(0 <= self.of_type(int) < count, f"{shown(self.value)} is out of range")
        return int(self.value)

    def array(self, *shape: int | None, allow: tuple[str, ...] = ()) -> Floats:
        """`shape` has None for a side of any length; `allow` lists which of inf, -inf and nan may occur."""
        found = [side.index(limits.ENTRIES + 1) for side in self["shape"].items(len(shape))]
        self.require([side in (None, size) for side, size in zip(shape, found, strict=True)], f"its shape is {found}")
        limits.check_shape(self.source, self.path, found)
        values, flat = self["values"].of_type(list), np.zeros(math.prod(found))
        self.require(
            all((type(v) in (float, int) and abs(v) < 1.79e308) or v in allow for v in values), "a value is not allowed"
        )
        places = self["at"].of_type(list) if "at" in self.value else range(flat.size)
        self.require(all(type(at) is int and 0 <= at < flat.size for at in places), "a place is out of range")
        self.require(len(places) == len(values), f"it has {len(values)} values for {len(places)} places")
        flat[np.array(places, dtype=np.int64)] = [float(value) for value in values]
        return flat.reshape(found)

    def indices(self, size: int, least: int, count: int) -> Indices:
        array = self.array(size)
        self.require((array == np.round(array)) & (array >= least) & (array < count), "an index is out of range")
        return array.astype(np.int64)

    def affine(self, size: int, inputs: int, *allow: str) -> Affine:
        vector = Affine(self["base"].array(size, allow=allow), self["gain"].array(size, inputs))
        self.require(vector.gain[np.isinf(vector.base)] == 0, "a missing bound depends on an input")
        return vector

    def bounds(self, low: str, high: str, size: int, inputs: int) -> tuple[Affine, Affine]:
        lower, upper = self[low].affine(size, inputs, "-inf"), self[high].affine(size, inputs, "inf")
        crossed = (lower.base > upper.base) & (lower.gain == upper.gain).all(axis=1)
        self.require(~crossed, f"{low} is above {high}")
        return lower, upper


def form_from_json(data: Any, source: str) -> StandardForm:
    """The form that form_to_json wrote. `source` is the file that an error about damaged data names."""
    node = _Node(data, source, "problem")
    inputs, names = _inputs(node["inputs"]), node["variable_names"].names()
    n, m, p = len(names), len(node["rows"]["names"].names()), len(inputs.names)
    limits.check_problem(source, node.path, n, m, p)
    curves = tuple(map(_curve, node["curves"].items()))
    x_min, x_max = node.bounds("x_min", "x_max", n, p)
    form = StandardForm(
        name=node["name"].of_type(str),
        source=node["source"].of_type(str),
        inputs=inputs,
        variable_names=names,
        P=node["P"].array(n, n),
        q=node["q"].affine(n, p),
        constant=node["constant"].number(),
        x_min=x_min,
        x_max=x_max,
        rows=_rows(node["rows"], n, p, len(curves)),
        outputs=_outputs(node["outputs"], n, p),
        curves=curves,
        entries=_entries(node["entries"], n, m, p),
        successors=_successors(node["successors"], n, m),
        plant=_plant(node["plant"], inputs),
        request=_request(node["request"]),
    )
    if data.get("starts") is not None:
        form = replace(form, starts=node["starts"].array(2, sum(name.startswith("x0[") for name in inputs.names)))
        node["starts"].require(form.plant is not None, "there is no plant")
    node["P"].require(form.P == form.P.T, "it is not symmetric")
    if not any(entry.matrix == "P" for entry in form.entries):
        require_convex(form.P, source, node["P"].path)
    try:
        check_curves(form)
    except InputError as error:
        raise InputError(source, error.key, error.cause) from None
    return form if data.get("written") is None else replace(form, written=_written(node["written"], form))


def _written(node: _Node, form: StandardForm) -> Written:
    names = node["variable_names"].names()
    n, m, p = len(names), len(node["rows"]["names"].names()), len(form.inputs.names)
    limits.check_problem(node.source, node.path, n, m, p)
    x_min, x_max = node["x_min"].affine(n, p, "-inf"), node["x_max"].affine(n, p, "inf")
    outputs, gains = _outputs(node["outputs"], n, p), node["multiplier_gains"].array(len(form.rows.names))
    node.require(outputs.names == form.outputs.names, "its outputs are not those of the presolved problem")
    return Written(
        variable_names=names,
        P=node["P"].array(n, n),
        q=node["q"].affine(n, p),
        constant=node["constant"].number(),
        x_min=x_min,
        x_max=x_max,
        rows=_rows(node["rows"], n, p, len(form.curves)),
        outputs=outputs,
        entries=_entries(node["entries"], n, m, p),
        kept=node["kept"].indices(len(form.P), 0, n),
        fixed=node["fixed"].affine(n, p),
        multiplier_gains=gains,
        dependent=None if node.value.get("dependent") is None else node["dependent"].array(n, len(form.P)),
    )


def _inputs(node: _Node) -> Inputs:
    names = node["names"].names()
    p = len(names)
    low, high = node["low"].array(p), node["high"].array(p)
    node.require(low <= high, "a range is crossed")
    pairs = {key: [item.items(2) for item in node[key].items()] for key in ("aliases", "arrays")}
    aliases = tuple((name.of_type(str), place.index(p)) for name, place in pairs["aliases"])
    limits.check_count(node.source, node.path, len(pairs["arrays"]), 2 * limits.ROWS, "arrays")
    arrays, total = {}, 0
    for name, array in pairs["arrays"]:
        sides = [None] * min(len(array["shape"].items()), 3)
        arrays[name.of_type(str)] = array.array(*sides, allow=("inf", "-inf"))
        total += arrays[name.value].size
        limits.check_count(node.source, node.path, total, 2 * limits.ENTRIES, "numbers")
    spelt = [*names, *(name for name, _ in aliases)]
    node.require(len(set(spelt)) == len(spelt), "a name occurs twice")
    depths: dict[str, int] = {}
    for stem, index in map(split_name, spelt):
        shape = arrays[stem].shape if stem in arrays else (limits.INPUTS,) * depths.setdefault(stem, len(index))
        fits = len(index) == len(shape) and all(i < side for i, side in zip(index, shape, strict=True))
        node.require(fits, f"an entry of {shown(stem)} lies outside it")
    examples = None if node["examples"].value is None else node["examples"].array(None, p)
    node.require(examples is None or len(examples) > 0, "a family has no files")
    nominal = None if node["nominal"].value is None else node["nominal"].array(p, allow=("nan",))
    stand_ins = None if node.value.get("stand_ins") is None else node["stand_ins"].array(p, allow=("nan",))
    named = "named" in node.value and node["named"].of_type(bool) and examples is not None
    return Inputs(names, low, high, examples, nominal, aliases, tuple(arrays.items()), stand_ins, named)


def _curve(node: _Node) -> Curve:
    name = node["name"].of_type(str)
    if name in BUILT_IN:
        return BUILT_IN[name]
    node.require(node["curvature"].number() > 0, "a curvature must be above zero")
    return custom_curve(name, None, node["curvature"].number())


def _rows(node: _Node, n: int, p: int, curves: int) -> Rows:
    names = node["names"].names()
    m = len(names)
    lower, upper = node.bounds("lower", "upper", m, p)
    weight, curve = node["weight"].array(m, allow=("inf",)), node["curve"].indices(m, NO_CURVE, curves)
    node.require(weight > 0, "a weight is not above zero")
    smooth = np.isinf(lower.base) & np.isinf(upper.base) & np.isfinite(weight)
    node.require(smooth[curve != NO_CURVE], "a row with a curve has limits")
    return Rows(names, node["A"].array(m, n), node["offset"].affine(m, p), lower, upper, weight, curve)


def _outputs(node: _Node, n: int, p: int) -> Outputs:
    names = node["names"].names()
    k = len(names)
    node.require(0 < k <= limits.VARIABLES, f"it has {k} outputs")
    return Outputs(names, node["matrix"].array(k, n), node["offset"].affine(k, p), *node.bounds("lower", "upper", k, p))


def _entries(node: _Node, n: int, m: int, p: int) -> tuple[MatrixEntry, ...]:
    entries = []
    for item in node.items():
        matrix, row, column, place, gain = item.items(5)
        item.require(matrix.of_type(str) in ("P", "A"), "no such matrix")
        rows = n if matrix.value == "P" else m
        entries.append(MatrixEntry(matrix.value, row.index(rows), column.index(n), place.index(p), gain.number()))
    feeds = {(entry.matrix, entry.row, entry.column): (entry.input, entry.gain) for entry in entries}
    node.require(len(feeds) == len(entries), "an entry occurs twice")
    mirrored = [feeds.get(("P", j, i)) == feed for (matrix, i, j), feed in feeds.items() if matrix == "P"]
    node.require(mirrored, "P is not symmetric")
    return tuple(entries)


def _successors(node: _Node, n: int, m: int) -> Successors | None:
    if node.value is None:
        return None
    return Successors(node["variables"].indices(n, NO_SUCCESSOR, n), node["rows"].indices(m, NO_SUCCESSOR, m))


def _plant(node: _Node, inputs: Inputs) -> Plant | None:
    if node.value is None:
        return None
    drive = node["B"].array(None, None)
    period = None if node["sample_time"].value is None else node["sample_time"].number()
    node.require(period is None or period > 0, "the sample time is not above zero")
    nx, disturbed = len(drive), None
    if node.value.get("Bd") is not None:
        disturbed = node["Bd"].array(
            nx, len({index[-1:] for stem, index in map(split_name, inputs.names) if stem == "d"})
        )
    signals = tuple(map(_signal, node["signals"].items())) if "signals" in node.value else ()
    warnings = node["warnings"].names() if "warnings" in node.value else ()
    node.require(all(map(str.isprintable, warnings)), "a warning is not one line")
    return Plant(node["A"].array(nx, nx), drive, node["affine"].array(nx), period, disturbed, signals, warnings)


def _signal(node: _Node) -> Signal:
    kind, name, unit = (node[key].of_type(str) for key in ("kind", "name", "unit"))
    node.require(is_label(name) and is_label(unit), "a name or a unit is not one short line")
    return Signal(kind, node["index"].index(limits.ENTRIES), name, unit)


def _request(node: _Node) -> Request:
    for key in ("tolerance", "accuracy"):
        node[key].of_type(float, int, type(None))
    return read_request(Table(node.value, REQUEST_KEYS, node.source, prefix=f"{node.path}."))
