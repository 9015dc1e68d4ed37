"""Turns ordinary arithmetic into the sums of a Newton core.

A value is a float, known now, or an `Expression`, known at run time. An expression stays a list of terms for as long as
it can, so that it is rounded once. It reads its cells when it is finally stored, not when it was written down.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from almforge.analysis.words import TooShort
from almforge.golden.formats import Format
from almforge.golden.newton.arithmetic import MOST_TERMS
from almforge.golden.newton.pipeline import Depths
from almforge.golden.newton.program import Operation

# A longer sum is cut into parts, which other lanes can take. Each part costs one term more, and a rounding.
_TERMS = 10
_NO_CELL = -1

# A coefficient and two cells. With both cells the coefficient is ±1; otherwise it is a constant of the program.
_Term = tuple[float, int, int]


@dataclass(frozen=True, eq=False)
class Sum:
    operation: int
    target: int
    # (sign, left, right). Constant k is the cell −1 − k, until it is known how many there are.
    terms: list[tuple[int, int, int]]


@dataclass(eq=False)
class Listing:
    """A routine before it is scheduled."""

    name: str
    sums: list[Sum] = field(default_factory=list)
    branches: list[int] = field(default_factory=list)


class Expression:
    # Keeps NumPy's scalars from taking it for a sequence.
    __array_ufunc__ = None

    def __init__(self, trace: "Trace", terms: Sequence[_Term]) -> None:
        self.trace, self.terms = trace, tuple(terms)
        self._stored: Expression | None = None

    @property
    def cell(self) -> int:
        return self.terms[0][1]

    def stored(self) -> "Expression":
        """As ± one cell."""
        if len(self.terms) == 1 and abs(self.terms[0][0]) == 1 and self.terms[0][2] == _NO_CELL != self.cell:
            return self
        self._stored = self._stored or self.trace.compute(self)
        return self._stored

    def __add__(self, other: "Value") -> "Expression":
        return Expression(self.trace, self.terms + _terms(other))

    __radd__ = __add__

    def __neg__(self) -> "Expression":
        return Expression(self.trace, [(-factor, left, right) for factor, left, right in self.terms])

    def __sub__(self, other: "Value") -> "Expression":
        return self + -other

    def __rsub__(self, other: "Value") -> "Expression":
        return -self + other

    def __mul__(self, other: "Value") -> "Value":
        if isinstance(other, Expression):
            (left,), (right,) = self.stored().terms, other.stored().terms
            return Expression(self.trace, [(left[0] * right[0], left[1], right[1])])
        if other == 0:
            return 0.0
        whole = self.stored() if abs(other) != 1 and any(term[2] != _NO_CELL for term in self.terms) else self
        return Expression(self.trace, [(factor * other, left, right) for factor, left, right in whole.terms])

    __rmul__ = __mul__


Value = Expression | float


def _terms(value: Value) -> tuple[_Term, ...]:
    return value.terms if isinstance(value, Expression) else ((float(value), _NO_CELL, _NO_CELL),) * bool(value)


def total(values: Iterable[Value]) -> Value:
    values = list(values)
    traces = [value.trace for value in values if isinstance(value, Expression)]
    if not traces:
        return sum(values, 0.0)
    return Expression(traces[0], [term for value in values for term in _terms(value)])


def stored(value: Value) -> Value:
    return value.stored() if isinstance(value, Expression) else value


class Trace:
    """Cells are numbered from the first input."""

    def __init__(self, word: Format, depths: Depths, inputs: int) -> None:
        self.word, self.last_bit, self._depths = word, 2.0**-word.fraction, depths
        self.cells, self.constants = 0, dict[int, int]()
        self.listings: list[Listing] = []
        self.inputs, self.warm = [self.variable() for _ in range(inputs)], self.variable()
        # By cell: about the cycle of this routine in which it is known, with no limit on the lanes.
        self._known: dict[int, int] = {}

    def begin(self, name: str) -> None:
        self.listings.append(Listing(name))
        self._known = {}

    def variable(self) -> Expression:
        self.cells += 1
        return Expression(self, [(1.0, self.cells - 1, _NO_CELL)])

    def compute(self, value: Value, operation: int = Operation.PLAIN) -> Expression:
        return self.assign(self.variable(), value, operation)

    def assign(self, variable: Expression, value: Value, operation: int = Operation.PLAIN) -> Expression:
        self._known[variable.cell] = self._emit(operation, variable.cell, self._shortened(self._lowered(value)))
        return variable

    def branch(self, test: Value, routine: int) -> None:
        """Taken if the test is not negative, unless an earlier one is."""
        branches = self.listings[-1].branches
        self._emit(Operation.BRANCH, len(branches), self._shortened(self._lowered(test)))
        branches.append(routine)

    def jump(self, routine: int) -> None:
        self.listings[-1].branches.append(routine)

    def output(self, place: int, value: Value, *, whole: bool = False) -> None:
        """A `whole` one is a single sum, so that a proof can read it."""
        terms = self._lowered(value)
        if whole and len(terms) > MOST_TERMS:
            raise TooShort(f"a bound depends on more than {MOST_TERMS - 1} inputs")
        self._emit(Operation.OUTPUT, place, terms if whole else self._shortened(terms))

    def _constant(self, value: float) -> int:
        if not abs(value) < self.word.largest * self.last_bit:
            raise TooShort(f"a coefficient is {value:.3g}")
        return -1 - self.constants.setdefault(round(value / self.last_bit), len(self.constants))

    def _lowered(self, value: Value) -> list[tuple[int, int, int]]:
        linear, terms = dict[int, float](), []
        for factor, left, right in _terms(value):
            if right == _NO_CELL:
                linear[left] = linear.get(left, 0.0) + factor
            else:
                terms.append((int(factor), left, right))
        for cell, factor in linear.items():
            if abs(factor) > self.last_bit / 2:
                other = self._constant(1.0) if cell == _NO_CELL else cell
                terms.append((1 if factor > 0 else -1, other, self._constant(abs(factor))))
        return terms or [(1, self._constant(0.0), self._constant(0.0))]

    def _shortened(self, terms: list[tuple[int, int, int]]) -> list[tuple[int, int, int]]:
        """The terms that are known first are summed apart."""
        while len(terms) > _TERMS:
            terms.sort(key=self._due)
            part, count = self.variable().cell, min(_TERMS, max(len(terms) - _TERMS + 1, _TERMS // 2))
            self._known[part] = self._emit(Operation.PLAIN, part, terms[:count])
            terms = [*terms[count:], (1, part, self._constant(1.0))]
        return terms

    def _due(self, term: tuple[int, int, int]) -> int:
        return max(self._known.get(cell, 0) for cell in term[1:])

    def _emit(self, operation: int, target: int, terms: list[tuple[int, int, int]]) -> int:
        self.listings[-1].sums.append(Sum(operation, target, terms))
        dues = sorted(map(self._due, terms), reverse=True)
        return max(due + later for later, due in enumerate(dues)) + self._depths.written(operation) - 1


def without_unread(listings: list[Listing], kept: set[int]) -> list[Listing]:
    """Drops the sums that nothing depends on."""
    sums = [one for listing in listings for one in listing.sums]
    final = [one for one in sums if one.operation in (Operation.BRANCH, Operation.OUTPUT)]
    writers: dict[int, list[Sum]] = {}
    for one in sums:
        if one.operation not in (Operation.BRANCH, Operation.OUTPUT):
            writers.setdefault(one.target, []).append(one)
    needed, waiting = set(final), [*kept, *(cell for one in final for term in one.terms for cell in term[1:])]
    while waiting:
        for one in writers.pop(waiting.pop(), ()):
            needed.add(one)
            waiting += [cell for term in one.terms for cell in term[1:]]
    return [Listing(one.name, [each for each in one.sums if each in needed], one.branches) for one in listings]
