"""Which solves a co-simulation runs, in what order, and what the golden model makes of them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from almforge.golden.design import Design, Status
from almforge.golden.formats import Words
from almforge.golden.model import Results, solve, solve_in_turn
from almforge.golden.schedule import timing
from almforge.sim.rtl import Drive

# For the given instances. The hard ones get a third as much, and those that run to the iteration limit little.
CYCLE_BUDGET = 6_000_000
_TO_THE_LIMIT_CYCLES = 500_000
# The golden model is traced one solve at a time, so its iterations are what costs.
_TRACED_ITERATIONS = 3_000
_RANDOM_CORNERS = 6


@dataclass(frozen=True)
class Expected:
    words: list[int]
    status: int
    iterations: int
    cycles: int


@dataclass(frozen=True)
class Case:
    label: str
    drive: Drive
    # What the golden model gives; until the order is settled, from cold.
    expected: Expected


@dataclass(frozen=True)
class Plan:
    cases: list[Case]
    # The labels of the instances that would have cost too many cycles.
    left_out: list[str]


def plan(design: Design, words: Words, *, cycle_budget: int = CYCLE_BUDGET, seed: int = 0) -> Plan:
    """The given instances, then hard ones, each followed by an ordinary one if it is not solved, then resets."""
    rng = np.random.default_rng(seed)
    given = _from_cold(design, [(f"instance {index}", row) for index, row in enumerate(words)])
    ordinary = min(given, key=lambda case: (case.expected.status != Status.SOLVED, case.expected.cycles), default=None)
    hard = _from_cold(design, list(_hard_instances(design, ordinary, rng)))
    ordinary = ordinary or hard[0]
    after = replace(ordinary, label=f"{ordinary.label}, again", drive=replace(ordinary.drive, warm=True))
    affordable = _affordable(design, given, hard, ordinary, cycle_budget)

    cases = []
    for case in (case for case in given + hard if case.label in affordable):
        cases.append(replace(case, drive=replace(case.drive, warm=bool(cases and rng.integers(2)))))
        if case.expected.status != Status.SOLVED and ordinary.expected.cycles <= cycle_budget // 100:
            cases.append(after)
    for moment in _reset_moments(design, ordinary.expected.cycles, cycle_budget, rng):
        cut_short = replace(ordinary.drive, cycle_limit=moment, interrupted=True)
        cases += [replace(ordinary, drive=cut_short), replace(after, label=f"{ordinary.label}, after a reset")]
    cases = _with_driving(design, list(in_turn(design, cases)), rng)
    return Plan(cases, [case.label for case in given + hard if case.label not in affordable])


def in_turn(design: Design, cases: list[Case]) -> Iterator[Case]:
    """The cases with what each gives after those before it."""
    for interrupted, group in groupby(cases, key=lambda case: case.drive.interrupted):
        run = list(group)
        if interrupted or design.warm_start is None:
            yield from run
            continue
        results = solve_in_turn(design, np.array([case.drive.words for case in run]), [case.drive.warm for case in run])
        for case, *values in zip(run, *_columns(results), strict=True):
            yield replace(case, expected=Expected(*values))


def warm_chain(design: Design, cases: list[Case], index: int) -> list[Case]:
    """Case `index`, after the cases that its start depends on."""
    first = index
    while first and design.warm_start is not None and cases[first].drive.warm:
        before = cases[first - 1]
        if before.drive.interrupted or before.expected.status != Status.SOLVED:
            break
        first -= 1
    return cases[first : index + 1]


def _columns(results: Results) -> list[list[Any]]:
    return [column.tolist() for column in (results.words, results.status, results.iterations, results.cycles)]


def _from_cold(design: Design, instances: list[tuple[str, Words]]) -> list[Case]:
    if not instances:
        return []
    results = solve(design, np.array([row for _, row in instances]))
    return [
        Case(label, Drive(tuple(row.tolist()), warm=False, cycle_limit=0), Expected(*values))
        for (label, row), *values in zip(instances, *_columns(results), strict=True)
    ]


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
        yield f"random corner {number}", np.where(rng.integers(2, size=len(low)), low, high)
    yield "every input word at an extreme of the port", np.where(rng.integers(2, size=len(low)), -largest - 1, largest)


def _affordable(design: Design, given: list[Case], hard: list[Case], ordinary: Case, budget: int) -> set[str]:
    """The labels to run. The ordinary instance always is, whatever it costs."""
    labels = {ordinary.label}
    endless = [case for case in given + hard if case.expected.iterations == design.iteration_limit]
    endless_labels = {case.label for case in endless}
    to_the_limit = int(timing(design).cycles(design.iteration_limit))
    allowances = (
        ([case for case in given if case.label not in endless_labels], budget),
        ([case for case in hard if case.label not in endless_labels], budget // 3),
        (endless, min(budget, max(_TO_THE_LIMIT_CYCLES, to_the_limit))),
    )
    for cases, allowance in allowances:
        for case in cases:
            if case.expected.cycles <= allowance:
                labels.add(case.label)
                allowance -= case.expected.cycles
    return labels


def _reset_moments(design: Design, cycles: int, budget: int, rng: np.random.Generator) -> list[int]:
    """In the loop, among the input words, just before the last output word, and anywhere; as many as are cheap."""
    moments = [cycles // 2, (len(design.inputs) + 1) // 2, cycles - 1, *rng.integers(1, cycles, 3).tolist()]
    return moments[: max(int(cycles <= budget), budget // (10 * cycles))]


def _with_driving(design: Design, cases: list[Case], rng: np.random.Generator) -> list[Case]:
    """Adds stalls, words that are offered early, watchdogs and traces."""
    traced, allowance = set(), _TRACED_ITERATIONS
    for index in [0, *rng.permutation(len(cases))]:
        cost = sum(case.expected.iterations for case in warm_chain(design, cases, index))
        if not cases[index].drive.interrupted and (cost <= allowance or not traced):
            traced.add(index)
            allowance -= cost
    driven = []
    for index, case in enumerate(cases):
        drive = replace(case.drive, seed=index)
        if not drive.interrupted:
            following = cases[index + 1].drive if index + 1 < len(cases) and rng.integers(2) else None
            rest = 0 if following or (index % 8 and index + 1 < len(cases)) else int(timing(design).cycles(2))
            drive = replace(
                drive,
                cycle_limit=2 * case.expected.cycles + 100 * (len(design.inputs) + len(design.outputs) + 5),
                stall_share=(0.0, 0.3, 0.0, 0.0, 0.0, 0.7)[index % 6],
                traced=index in traced,
                next_word=following.words[0] if following else None,
                next_warm=following.warm if following else not drive.warm,
                rest=rest,
            )
        driven.append(replace(case, drive=drive))
    return driven
