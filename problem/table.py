"""Checked access to the keys of a problem, whether they came from TOML, a data file or Python."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from almforge.problem import limits
from almforge.problem.convexity import require_convex, symmetric
from almforge.problem.datafiles import read_reference
from almforge.problem.errors import InputError, shown, suggestion
from almforge.problem.form import Floats
from almforge.problem.hints import key_hint


def subscript(index: Iterable[int]) -> str:
    return "".join(f"[{i}]" for i in index)


def describe_shape(shape: tuple[int, ...]) -> str:
    if len(shape) < 2:
        return f"{shape[0]} entries" if shape else "one number"
    return " × ".join(map(str, shape))


def is_vector(array: Floats) -> bool:
    """A flat list, a row or a column."""
    return array.ndim <= 2 and (array.ndim < 2 or 1 in array.shape)


class Table:
    """One table of keys. Each getter returns clean floats, or raises an InputError that names the key."""

    def __init__(
        self,
        values: Any,
        known: Iterable[str],
        source: str,
        folder: Path | None = None,
        prefix: str = "",
        foreign: Mapping[str, str] | None = None,
    ) -> None:
        self.source, self.folder, self.prefix = source, folder, prefix
        if not isinstance(values, Mapping):
            raise InputError(source, prefix.rstrip("."), f"expected a table of keys, found {shown(values)}")
        known = list(known)
        for key in values:
            if key not in known:
                raise self.error(str(key), f"unknown key; {key_hint(str(key), known, foreign)}")
        self.values = {key: value for key, value in values.items() if value is not None}
        self._arrays: dict[str, Floats] = {}

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def error(self, key: str, cause: str) -> InputError:
        return InputError(self.source, self.prefix + key, cause)

    def child(self, key: str, values: Any, known: Iterable[str]) -> "Table":
        return Table(values, known, self.source, self.folder, f"{self.prefix}{key}.")

    def required(self, key: str) -> Any:
        if key not in self:
            raise self.error(key, "this key is required")
        return self.values[key]

    def exclude(self, key: str, *others: str) -> None:
        for other in others:
            if key in self and other in self:
                raise self.error(key, f"cannot be given together with {other}")

    def flag(self, key: str) -> bool:
        value = self.values.get(key, False)
        if not isinstance(value, bool | np.bool_):
            raise self.error(key, f"expected true or false, found {shown(value)}")
        return bool(value)

    def choice(self, key: str, options: tuple[str, ...]) -> str:
        """One of the options; the first is the default."""
        value = self.values.get(key, options[0])
        if not isinstance(value, str) or value.strip().lower() not in options:
            raise self.error(key, f"{shown(value)} is not known; {suggestion(shown(value)[1:-1], options)}")
        return value.strip().lower()

    def number(self, key: str) -> float:
        array = self.finite(key)
        if array.size != 1:
            raise self.error(key, f"expected one number, found {describe_shape(array.shape)}")
        return float(array.item())

    def positive(self, key: str) -> float:
        value = self.number(key)
        if value <= 0:
            raise self.error(key, f"must be above zero, found {value:g}")
        return value

    def count(self, key: str, limit: int) -> int:
        value = self.number(key)
        if value != int(value) or not 1 <= value <= limit:
            raise self.error(key, f"must be a whole number from 1 to the limit of {limit:,}, found {value:g}")
        return int(value)

    def array(self, key: str) -> Floats:
        """Any shape, without NaN."""
        if key not in self._arrays:
            array = self._convert(key, self.required(key))
            self._refuse(key, array, np.isnan(array), "is not a number")
            self._arrays[key] = array
        return self._arrays[key]

    def finite(self, key: str) -> Floats:
        array = self.array(key)
        self._refuse(key, array, np.abs(array) > limits.LARGEST, f"must be finite, within ±{limits.LARGEST:g}")
        return array

    def matrix(self, key: str, rows: int | None = None, columns: int | None = None) -> Floats:
        """A matrix with the sides that are known. A flat list is the row or column that fits."""
        array = self.finite(key)
        if array.size == 0 and columns is not None and not rows:
            return np.zeros((0, columns))
        if array.ndim <= 2 and array.size:
            shapes = [array.shape] if array.ndim == 2 else []
            shapes += [(1, array.size), (array.size, 1)] if is_vector(array) else []
            for shape in shapes:
                if rows in (None, shape[0]) and columns in (None, shape[1]):
                    return array.reshape(shape)
        wanted = f"{rows} × {columns}"
        if rows is None or columns is None:
            count, side = (columns, "column") if rows is None else (rows, "row")
            wanted = "numbers" if count is None else f"{count} {side}{'s' * (count != 1)}"
        raise self.error(key, f"expected a matrix of {wanted}, found {describe_shape(array.shape)}")

    def vector(self, key: str, size: int, default: float | None = None) -> Floats:
        """Finite entries; a number stands for all of them."""
        if key not in self and default is not None:
            return np.full(size, default)
        return self._spread(key, self.finite(key), size)

    def weight(self, key: str, size: int) -> Floats:
        """A positive semidefinite matrix, from a number, a diagonal, one triangle or the whole."""
        matrix = self.square(key, size)
        require_convex(matrix, self.source, self.prefix + key)
        return matrix

    def square(self, key: str, size: int) -> Floats:
        """As weight, but only symmetric."""
        if key not in self:
            return np.zeros((size, size))
        array = self.finite(key)
        if is_vector(array) and (array.size == size or array.ndim == 0):
            return np.diag(self._spread(key, array, size))
        return symmetric(self.matrix(key, size, size), self.source, self.prefix + key)

    def bounds(self, low: str, high: str, size: int, steps: tuple[int, ...] = ()) -> tuple[Floats, Floats]:
        """A pair of bounds that do not cross, infinite where missing.

        With `steps`, the allowed numbers of steps, both come as steps[0] × size; a shorter one is held.
        """
        lower, upper = self.bound(low, size, -1, steps), self.bound(high, size, 1, steps)
        self.require_order(low, high, lower, upper)
        return lower, upper

    def bound(self, key: str, size: int, side: int, steps: tuple[int, ...] = ()) -> Floats:
        array = self.array(key) if key in self else np.array(side * np.inf)
        array = np.where(np.abs(array) > limits.NO_BOUND, side * np.inf, array)
        if key in self:
            wrong = side * self.array(key) < -limits.NO_BOUND
            self._refuse(key, self.array(key), wrong, f"can never hold; no bound is {side * np.inf}")
        if not steps:
            return self._spread(key, array, size)
        if is_vector(array) and (array.size == size or array.ndim == 0):
            return np.tile(self._spread(key, array, size), (steps[0], 1))
        for count in steps:
            if array.shape == (count, size) or (size == 1 and is_vector(array) and array.size == count):
                return array.reshape(count, size)[np.minimum(np.arange(steps[0]), count - 1)]
        wanted = f"{size} entries, or {steps[0]} × {size} with a row for each step"
        raise self.error(key, f"expected {wanted}, found {describe_shape(array.shape)}")

    def span(self, low: str, high: str, size: int) -> tuple[Floats, Floats]:
        """The range of a run-time input, which is finite."""
        lower, upper = self.vector(low, size), self.vector(high, size)
        for key, array in ((low, lower), (high, upper)):
            self._refuse(key, array, np.abs(array) > limits.NO_BOUND, "an input's range must be finite")
        self.require_order(low, high, lower, upper)
        return lower, upper

    def require_order(self, low: str, high: str, lower: Floats, upper: Floats) -> None:
        crossed = np.argwhere(lower > upper)
        if len(crossed):
            at = tuple(crossed[0])
            where = subscript(at[-1:] if lower.ndim == 2 and self._same_each_step(low, high) else at)
            raise self.error(low + where, f"{lower[at]:g} is above {high}{where}, which is {upper[at]:g}")

    def _same_each_step(self, *keys: str) -> bool:
        return all(key not in self or is_vector(self.array(key)) for key in keys)

    def _spread(self, key: str, array: Floats, size: int) -> Floats:
        if array.ndim == 0:
            return np.full(size, float(array))
        if array.size != size or not (is_vector(array) or size == 0):
            raise self.error(key, f"expected {size} entries, found {describe_shape(array.shape)}")
        return array.reshape(size).copy()

    def _refuse(self, key: str, array: Floats, bad: Any, cause: str) -> None:
        if np.any(bad):
            at = tuple(np.argwhere(bad)[0])
            raise self.error(key + subscript(at), f"{array[at]:g}: {cause}")

    def _convert(self, key: str, value: Any) -> Floats:
        if isinstance(value, str | Path):
            value = self._from_text(key, str(value))
        return to_floats(value, self.source, self.prefix + key)

    def _from_text(self, key: str, text: str) -> Any:
        try:
            return float(text)
        except ValueError:
            pass
        try:
            return read_reference(text, self.folder or Path(), key)
        except InputError as error:
            raise self.error(key, str(error)) from None


def _holds_truth_value(value: Any) -> bool:
    """NumPy would read `true` as 1."""
    pending = [value]
    for _ in range(4):
        if any(isinstance(item, bool) for item in pending):
            return True
        pending = [inner for item in pending if isinstance(item, list) for inner in item]
    return False


def to_floats(value: Any, source: str, key: str) -> Floats:
    """A dense copy of a number, nested lists, an array or a sparse matrix."""
    if hasattr(value, "shape"):
        limits.check_shape(source, key, value.shape)
    if scipy.sparse.issparse(value):
        value = value.toarray()
    if isinstance(value, Mapping) or _holds_truth_value(value):
        raise InputError(source, key, f"expected numbers, found {shown(value)}")
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(source, key, "its rows differ in length") from None
    try:
        if array.dtype.kind not in "iufbUO" or (array.dtype.kind == "O" and None in array.ravel().tolist()):
            raise TypeError
        return array.astype(float)
    except (ValueError, TypeError, OverflowError):
        raise InputError(source, key, f"expected real numbers, found {shown(value)}") from None
