"""The instances of a co-simulation: the caller's and some hard ones, as far as their cycles can be afforded."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from almforge.golden.formats import Words
from almforge.golden.interface import Design, Results, Status, solve_within
from almforge.sim.rtl import Drive

# The golden model takes about as long over an iteration as the simulator over this many cycles.
_LEAST_ITERATION_COST = 30
_RANDOM_CORNERS = 6


@dataclass(frozen=True)
class Expected:
    words: list[int]
    status: int
    iterations: int
    cycles: int
    # False where the golden model was stopped first.
    ended: bool = True
    # It reaches the design's own limit unsolved.
    endless: bool = False


@dataclass(frozen=True)
class Case:
    label: str
    drive: Drive
    expected: Expected


@dataclass(frozen=True)
class Instances:
    """Each with what it gives from cold."""

    affordable: list[Case]
    too_long: list[Case]
    # The cheapest that ends, solved if any is.
    ordinary: Case | None


def choose_instances(design: Design, words: Words, budget: int, rng: np.random.Generator) -> Instances:
    """The given instances get `budget` cycles, hard ones a third as many, and those that reach the limit a tenth.

    No instance may take more than a third, unless none ends by then: the first then gets ten times the budget.
    """
    named = [(f"instance {index}", row) for index, row in enumerate(words)]
    given = _from_cold(design, named, budget // 3)
    if not any(case.expected.ended for case in given):
        given[:1] = _from_cold(design, named[:1], 10 * budget)
    ordinary = _cheapest(given)
    hard = _from_cold(design, list(_hard_instances(design, ordinary, rng)), budget // 3)
    ordinary = ordinary or _cheapest(hard)

    endless = [case for case in given + hard if case.expected.endless]
    one_endless = endless[0].expected.cycles if endless else 0
    labels = {ordinary.label} if ordinary else set()
    for cases, allowance in (
        ([case for case in given if not case.expected.endless], budget),
        ([case for case in hard if not case.expected.endless], budget // 3),
        (endless, max(budget // 10, one_endless)),
    ):
        for case in cases:
            if case.expected.ended and case.expected.cycles <= allowance:
                labels.add(case.label)
                allowance -= case.expected.cycles
    return Instances(
        [case for case in given + hard if case.label in labels],
        [case for case in given + hard if case.label not in labels],
        ordinary,
    )


def expectations(results: Results) -> list[Expected]:
    columns = (results.words, results.status, results.iterations, results.cycles)
    return [Expected(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]


def _from_cold(design: Design, instances: list[tuple[str, Words]], budget: int) -> list[Case]:
    """The model is stopped when it has cost as much as the simulator would over `budget` cycles."""
    if not instances:
        return []
    cycles = min(budget, budget * design.cycles_per_iteration // _LEAST_ITERATION_COST)
    results, ended = solve_within(design, np.array([row for _, row in instances]), cycles)
    endless = design.at_limit(results) & (results.status != Status.SOLVED)
    return [
        Case(label, Drive(tuple(row.tolist()), False, 0), replace(expected, ended=bool(ends), endless=bool(runs_on)))
        for (label, row), expected, ends, runs_on in zip(instances, expectations(results), ended, endless, strict=True)
    ]


def _cheapest(cases: list[Case]) -> Case | None:
    ended = [case for case in cases if case.expected.ended]
    return min(ended, key=lambda case: (case.expected.status != Status.SOLVED, case.expected.cycles), default=None)


def _hard_instances(design: Design, ordinary: Case | None, rng: np.random.Generator) -> Iterator[tuple[str, Words]]:
    low, high = np.array([(word.low, word.high) for word in design.inputs]).T
    largest = (1 << (design.input_bits - 1)) - 1
    yield "the lowest corner", low
    for index in sorted({0, len(low) - 1, int(rng.integers(len(low)))}):
        beyond = {
            "just below its range": low[index] - 1,
            "just above its range": high[index] + 1,
            "the port's least word": -largest - 1,
            "the port's greatest word": largest,
        }
        for where, word in beyond.items():
            row = np.array(ordinary.drive.words if ordinary else low)
            row[index] = word
            yield f"input word {index} {where}", row
    if (low == high).all():
        return
    yield "the highest corner", high
    for number in range(_RANDOM_CORNERS):
        yield f"random corner {number}", low + (high - low) * rng.integers(2, size=len(low))
    yield "every input word at an extreme of the port", rng.choice([-largest - 1, largest], len(low))
