"""Formulas over integers that never wrap. A plain `int` is a formula too, and operations on those give their value."""

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import gcd
from typing import Any
from weakref import WeakValueDictionary


@dataclass(frozen=True, eq=False, repr=False)
class Term:
    """One operation. `low` and `high` enclose its values, by interval arithmetic. Equal formulas are one object."""

    operation: str
    arguments: tuple["Formula", ...]
    # A variable's name, a shift, the weights of a sum, or the entries of a table.
    detail: Any
    low: int
    high: int


Formula = Term | int

_MEANINGS: dict[str, Callable[..., int]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "minimum": min,
    "maximum": max,
    "less": lambda left, right: int(left < right),
    "select": lambda condition, chosen, other: chosen if condition else other,
    "floor_shift": lambda shift, word: word >> shift,
    "weighted_sum": lambda weights, *words: sum(map(operator.mul, weights, words)),
    "look_up": lambda entries, index: entries[index],
}
_made: WeakValueDictionary[Any, Term] = WeakValueDictionary()


def span(formula: Formula) -> tuple[int, int]:
    return (formula.low, formula.high) if isinstance(formula, Term) else (formula, formula)


def variable(name: Any, low: int, high: int) -> Formula:
    return low if low == high else _term("variable", (), (name, low, high), (low, high))


def add(left: Formula, right: Formula) -> Formula:
    return left if right == 0 else right if left == 0 else _monotone("add", left, right)


def subtract(left: Formula, right: Formula) -> Formula:
    return left if right == 0 else _monotone("subtract", left, right)


def multiply(left: Formula, right: Formula) -> Formula:
    if left == 0 or right == 0:
        return 0
    return left if right == 1 else right if left == 1 else _monotone("multiply", left, right)


def minimum(left: Formula, right: Formula) -> Formula:
    return _monotone("minimum", left, right)


def maximum(left: Formula, right: Formula) -> Formula:
    return _monotone("maximum", left, right)


def less(left: Formula, right: Formula) -> Formula:
    """1 or 0. Among such truth values, `minimum` is "and" and `maximum` is "or"."""
    return _monotone("less", left, right)


def magnitude(word: Formula) -> Formula:
    return maximum(word, subtract(0, word))


def select(condition: Formula, chosen: Formula, other: Formula) -> Formula:
    if not isinstance(condition, Term):
        return chosen if condition else other
    return _term("select", (condition, chosen, other), None, (*span(chosen), *span(other)))


def floor_shift(word: Formula, shift: int) -> Formula:
    if not isinstance(word, Term):
        return word >> shift
    return _term("floor_shift", (word,), shift, (word.low >> shift, word.high >> shift)) if shift else word


def weighted_sum(weights: Sequence[int], words: Sequence[Formula]) -> Formula:
    """The power of two that all weights share stands outside the sum, where a proof that cuts the sum out sees it."""
    pairs = [(weight, word) for weight, word in zip(weights, words, strict=True) if weight]
    constant = sum(weight * word for weight, word in pairs if not isinstance(word, Term))
    terms = [(weight, word) for weight, word in pairs if isinstance(word, Term)]
    if not terms:
        return constant
    common = gcd(*(weight for weight, _ in terms))
    common &= -common
    ends = [sorted((weight // common * word.low, weight // common * word.high)) for weight, word in terms]
    reduced, arguments = tuple(weight // common for weight, _ in terms), tuple(word for _, word in terms)
    total = _term("weighted_sum", arguments, reduced, [sum(end) for end in zip(*ends, strict=True)])
    return add(multiply(total, common), constant)


def look_up(entries: tuple[int, ...], index: Formula) -> Formula:
    low, high = span(index)
    if low < 0 or high >= len(entries):
        raise IndexError(f"an index from {low} to {high} into {len(entries)} entries")
    return entries[low] if low == high else _term("look_up", (index,), entries, entries[low : high + 1])


def in_order(formula: Formula, is_leaf: Callable[[Term], bool] = lambda term: False) -> Iterator[Term]:
    """Each term once, after its arguments."""
    seen: set[Term] = set()
    waiting = [(formula, False)]
    while waiting:
        term, ready = waiting.pop()
        if not isinstance(term, Term):
            continue
        if ready:
            yield term
        elif term not in seen:
            seen.add(term)
            waiting.append((term, True))
            waiting += [] if is_leaf(term) else [(argument, False) for argument in term.arguments]


def evaluate(formula: Formula, known: Mapping[Term, int]) -> int:
    """`known` must hold every variable that the formula still depends on."""
    values: dict[Formula, int] = {}
    for term in in_order(formula, known.__contains__):
        if term in known:
            values[term] = known[term]
        else:
            given = [values[one] if isinstance(one, Term) else one for one in term.arguments]
            values[term] = _MEANINGS[term.operation](*([] if term.detail is None else [term.detail]), *given)
    return values[formula] if isinstance(formula, Term) else formula


def _monotone(operation: str, left: Formula, right: Formula) -> Formula:
    """For an operation that takes its extremes at the corners of its arguments' spans."""
    meaning = _MEANINGS[operation]
    if not isinstance(left, Term) and not isinstance(right, Term):
        return meaning(left, right)
    return _term(operation, (left, right), None, [meaning(a, b) for a in span(left) for b in span(right)])


def _term(operation: str, arguments: tuple[Formula, ...], detail: Any, values: Iterable[int]) -> Term:
    ends = list(values)
    return _made.setdefault((operation, arguments, detail), Term(operation, arguments, detail, min(ends), max(ends)))
