"""Arrays of formulas that pass for NumPy arrays, so that the model's own code writes the formulas of a proof.

Nothing here rounds or wraps. An array that passes for floats holds exact binary fractions, so on constants it is the
model in exact arithmetic. An operation that is not listed here raises TypeError.
"""

from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from almforge.golden.symbolic import terms
from almforge.golden.symbolic.terms import Formula


class Symbols(NDArrayOperatorsMixin):
    """Each entry is formula ÷ 2^fraction. With `fraction` None they are integers, which the model rounds to."""

    def __init__(self, formulas: Any, fraction: int | None = None) -> None:
        self.formulas, self.fraction = np.asarray(formulas, dtype=object), fraction

    @classmethod
    def of(cls, numbers: Any) -> "Symbols":
        if isinstance(numbers, Symbols):
            return numbers
        array = np.asarray(numbers)
        if array.dtype.kind != "f":
            return cls((array.astype(np.int64) if array.dtype.kind == "b" else array).astype(object))
        exact = [Fraction(float(number)) for number in array.flat]
        fraction = max((number.denominator for number in exact), default=1).bit_length() - 1
        words = np.array([int(number * (1 << fraction)) for number in exact], dtype=object)
        return cls(words.reshape(array.shape), fraction)

    @classmethod
    def free(cls, name: str, low: Iterable[int], high: Iterable[int], fraction: int | None = None) -> "Symbols":
        """A batch of one, whose entry j is the variable (name, j), of any value from low[j] to high[j]."""
        ends = enumerate(zip(low, high, strict=True))
        return cls([[terms.variable((name, j), int(least), int(most)) for j, (least, most) in ends]], fraction)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.int64 if self.fraction is None else np.float64)

    def astype(self, kind: Any) -> "Symbols":
        """To integers by the floor, which is what NumPy does for the non-negative numbers that the model converts."""
        if np.dtype(kind).kind == "i":
            return Symbols(_each(terms.floor_shift, self.formulas, self.fraction or 0))
        return Symbols(self.formulas, self.fraction or 0) if np.dtype(kind).kind == "f" else self

    def at(self, fraction: int | None) -> Any:
        """The formulas over a denominator that is at least as large."""
        return _each(terms.multiply, self.formulas, 1 << ((fraction or 0) - (self.fraction or 0)))

    def max(self) -> Fraction:
        """An upper bound, which is the maximum itself for constants."""
        return Fraction(max(terms.span(formula)[1] for formula in self.formulas.flat), 1 << (self.fraction or 0))

    def any(self, axis: int) -> "Symbols":
        return self._fold(terms.maximum, 0, axis)

    def all(self, axis: int) -> "Symbols":
        return self._fold(terms.minimum, 1, axis)

    def sum(self, axis: int) -> "Symbols":
        return self._fold(terms.add, 0, axis)

    def take(self, indices: Any, axis: int) -> "Symbols":
        return Symbols(self.formulas.take(indices, axis), self.fraction)

    def __len__(self) -> int:
        return len(self.formulas)

    def __bool__(self) -> bool:
        raise TypeError("a formula has no truth value")

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self.at(None)

    def __getitem__(self, index: Any) -> "Symbols":
        if not isinstance(index, Symbols):
            return Symbols(self.formulas[index], self.fraction)
        entries = tuple(self.formulas)
        return Symbols(_each(lambda place: terms.look_up(entries, place), index.at(None)), self.fraction)

    def __setitem__(self, index: Any, other: "Symbols") -> None:
        self.formulas[index] = other.at(self.fraction)

    def __matmul__(self, matrix: Any) -> "Symbols":
        weights = Symbols.of(matrix)
        sums = [[terms.weighted_sum(column, row) for column in weights.formulas.T] for row in self.formulas]
        return Symbols(sums, _product_fraction(self, weights))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, axis: int = 0) -> Any:
        """An operation in place returns a new array, to which Python then binds the name."""
        name, given = ufunc.__name__, [Symbols.of(one) for one in inputs]
        if (name, method, axis) == ("add", "reduceat", 1):
            rows = [np.split(row, inputs[1][1:]) for row in self.formulas]
            return Symbols(
                [[terms.weighted_sum([1] * len(run), list(run)) for run in row] for row in rows], self.fraction
            )
        if method != "__call__":
            return NotImplemented
        if name == "multiply":
            return Symbols(_each(terms.multiply, *(one.formulas for one in given)), _product_fraction(*given))
        if name in _ARITHMETIC:
            return _aligned(lambda *arrays: _each(_ARITHMETIC[name], *arrays), given)
        if name in _COMPARISONS:
            return Symbols(_aligned(lambda *arrays: _each(_COMPARISONS[name], *arrays), given).formulas)
        if name in _SHIFTS or (name in _LOGIC and all(one._holds_truths() for one in given)):
            return Symbols(_each((_SHIFTS | _LOGIC)[name], *(one.at(None) for one in given)))
        return NotImplemented

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        if function is np.where:
            condition = Symbols.of(arguments[0]).formulas
            return _aligned(lambda *arrays: _each(terms.select, condition, *arrays), arguments[1:])
        if function is np.hstack:
            return _aligned(lambda *arrays: np.hstack(arrays), arguments[0])
        if function is np.diff and self.formulas.ndim == 1:
            return self[1:] - self[:-1]
        if function is np.zeros:
            return Symbols(np.zeros(*arguments, dtype=object), self.fraction)
        if function in (np.ones_like, np.zeros_like):
            return Symbols(function(self.formulas))
        return NotImplemented

    def _holds_truths(self) -> bool:
        return all(set(terms.span(formula)) <= {0, 1} for formula in self.formulas.flat)

    def _fold(self, combine: Callable[[Formula, Formula], Formula], empty: Formula, axis: int) -> "Symbols":
        if axis != 1 or (combine is not terms.add and not self._holds_truths()):
            raise TypeError("only rows can be folded, and only those of truth values by `any` and `all`")
        return Symbols([reduce(combine, row, empty) for row in self.formulas], self.fraction)


def _each(function: Callable[..., Formula], *arrays: Any) -> Any:
    return np.frompyfunc(function, len(arrays), 1)(*(np.asarray(array, dtype=object) for array in arrays))


def _aligned(function: Callable[..., Any], inputs: Sequence[Any]) -> Symbols:
    given = [Symbols.of(one) for one in inputs]
    fraction = max((one.fraction for one in given if one.fraction is not None), default=None)
    return Symbols(function(*(one.at(fraction) for one in given)), fraction)


def _product_fraction(*factors: Symbols) -> int | None:
    fractions = [one.fraction for one in factors if one.fraction is not None]
    return sum(fractions) if fractions else None


def _negated(truth: Formula) -> Formula:
    return terms.subtract(1, truth)


def _differs(left: Formula, right: Formula) -> Formula:
    return terms.maximum(terms.less(left, right), terms.less(right, left))


_ARITHMETIC: dict[str, Callable[..., Formula]] = {
    "add": terms.add,
    "subtract": terms.subtract,
    "negative": lambda word: terms.subtract(0, word),
    "absolute": terms.magnitude,
    "minimum": terms.minimum,
    "maximum": terms.maximum,
}
_COMPARISONS: dict[str, Callable[..., Formula]] = {
    "less": terms.less,
    "greater": lambda left, right: terms.less(right, left),
    "less_equal": lambda left, right: _negated(terms.less(right, left)),
    "greater_equal": lambda left, right: _negated(terms.less(left, right)),
    "not_equal": _differs,
    "equal": lambda left, right: _negated(_differs(left, right)),
}
_SHIFTS: dict[str, Callable[..., Formula]] = {
    "right_shift": terms.floor_shift,
    "left_shift": lambda word, shift: terms.multiply(word, 1 << shift),
}
_LOGIC: dict[str, Callable[..., Formula]] = {
    "bitwise_and": terms.minimum,
    "bitwise_or": terms.maximum,
    "invert": _negated,
}
