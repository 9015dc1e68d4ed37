"""The order in which a co-simulation runs its instances, how each is driven, and what it must then give."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from almforge.golden.formats import Words
from almforge.golden.interface import Design, Status, solve_in_turn
from almforge.sim.instances import Case, choose_instances, expectations

CYCLE_BUDGET = 6_000_000
# The golden model is traced one solve at a time, so its iterations are what costs.
_TRACED_ITERATIONS = 3_000
_MOST_BEGINNINGS = 4
_BEGINNING_ITERATIONS = 250


@dataclass(frozen=True)
class Plan:
    cases: list[Case]
    # The labels of the instances that would have cost too many cycles to finish.
    left_out: list[str]


def plan(design: Design, words: Words, *, cycle_budget: int = CYCLE_BUDGET) -> Plan:
    """The given instances, then hard ones, with an ordinary one after each that is not solved; then resets."""
    rng = np.random.default_rng(0)
    instances = choose_instances(design, words, cycle_budget, rng)
    ordinary, long = instances.ordinary, instances.too_long
    cases: list[Case] = []
    for case in instances.affordable:
        cases.append(driven(case, warm=bool(cases and rng.integers(2))))
        if ordinary and case.expected.status != Status.SOLVED and ordinary.expected.cycles <= cycle_budget // 100:
            cases.append(_again(ordinary, "after an unsolved one"))
    if ordinary:
        for moment in _reset_moments(design, ordinary.expected.cycles, cycle_budget, rng):
            cases += [driven(ordinary, cycle_limit=moment, interrupted=True), _again(ordinary, "after a reset")]
    cases = _with_driving(design, list(_in_turn(design, cases)), rng)

    untraced = [] if any(case.drive.traced for case in cases) else instances.affordable[:1]
    begun = untraced + long[:: max(1, -(-len(long) // _MOST_BEGINNINGS))]
    return Plan(cases + [_beginning(design, case, cycle_budget) for case in begun], [case.label for case in long])


def driven(case: Case, **changes: Any) -> Case:
    return replace(case, drive=replace(case.drive, **changes))


def warm_chain(design: Design, cases: list[Case], index: int) -> list[Case]:
    """Case `index`, after the cases that its start depends on."""
    first = index
    while first and design.has_warm_start and cases[first].drive.warm:
        before = cases[first - 1]
        if before.drive.interrupted or before.expected.status != Status.SOLVED:
            break
        first -= 1
    return cases[first : index + 1]


def _again(case: Case, when: str) -> Case:
    """It asks to start warm, which the core must refuse."""
    return replace(driven(case, warm=True), label=f"{case.label}, {when}")


def _beginning(design: Design, case: Case, budget: int) -> Case:
    """The first iterations of a long solve, traced and then cut short."""
    short = design.limited(min(budget // 20, _BEGINNING_ITERATIONS * design.cycles_per_iteration))
    (end,) = expectations(short.solve(np.array([case.drive.words])))
    cut_short = driven(case, cycle_limit=end.cycles, interrupted=True, traced=True)
    return replace(cut_short, expected=replace(case.expected, iterations=end.iterations, ended=False))


def _in_turn(design: Design, cases: list[Case]) -> Iterator[Case]:
    """The cases with what each gives after those before it."""
    for interrupted, group in groupby(cases, key=lambda case: case.drive.interrupted):
        run = list(group)
        if interrupted or not design.has_warm_start:
            yield from run
            continue
        results = solve_in_turn(design, np.array([case.drive.words for case in run]), [case.drive.warm for case in run])
        for case, expected in zip(run, expectations(results), strict=True):
            yield replace(case, expected=expected)


def _reset_moments(design: Design, cycles: int, budget: int, rng: np.random.Generator) -> list[int]:
    """In the loop, among the input words, just before the last output word, and anywhere; as many as are cheap."""
    moments = [cycles // 2, (len(design.inputs) + 1) // 2, cycles - 1, *rng.integers(1, cycles, 3).tolist()]
    return moments[: max(int(cycles <= budget), budget // (10 * cycles))]


def _with_driving(design: Design, cases: list[Case], rng: np.random.Generator) -> list[Case]:
    """Adds stalls, words that are offered early, watchdogs and traces."""
    traced, allowance = set(), _TRACED_ITERATIONS
    for index in rng.permutation(len(cases)):
        cost = sum(case.expected.iterations for case in warm_chain(design, cases, index))
        if not cases[index].drive.interrupted and cost <= allowance:
            traced.add(index)
            allowance -= cost
    result, shortest = [], design.limited(0).worst_case_cycles
    for index, case in enumerate(cases):
        drive = replace(case.drive, seed=index)
        if not drive.interrupted:
            following = cases[index + 1].drive if index + 1 < len(cases) and rng.integers(2) else None
            rest = 0 if following or (index % 8 and index + 1 < len(cases)) else shortest
            drive = replace(
                drive,
                cycle_limit=2 * case.expected.cycles + 100 * (len(design.inputs) + len(design.outputs) + 5),
                stall_share=(0.0, 0.3, 0.0, 0.0, 0.0, 0.7)[index % 6],
                traced=index in traced,
                next_word=following.words[0] if following else None,
                next_warm=following.warm if following else not drive.warm,
                rest=rest,
            )
        result.append(replace(case, drive=drive))
    return result
