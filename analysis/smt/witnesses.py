"""Looks for states in which a size is large: first in real solves, then by climbing from those."""

from collections.abc import Callable

import numpy as np

from almforge.analysis.smt.steps import State, StateSpace, state_of
from almforge.golden.first_order.machine import Machine
from almforge.golden.first_order.vetting import unchecked
from almforge.golden.formats import Words

# A number for each state of a batch. Larger is better.
Score = Callable[[State], Words]

_MOST_ITERATIONS = 2000
_FIRST_ITERATIONS = 16
_ROUNDS, _BATCH = 150, 128


def reached_states(space: StateSpace, words: Words) -> tuple[State, Words]:
    """States of cold solves, each with the iteration that starts from it: the early ones, a few later, and the last."""
    machine = Machine(unchecked(space.design), words, check=False)
    machine.start(space.design.cold_start)
    batches, iterations = [], []
    for iteration in range(1, min(space.design.iteration_limit, _MOST_ITERATIONS) + 1):
        count = len(machine.inputs)
        # What a solve has not written yet, it does not read either.
        state = {key: np.repeat(array, count, axis=0) for key, array in space.point({}).items()} | state_of(machine)
        ends = machine.iterate().converged
        kept = ends | (iteration <= _FIRST_ITERATIONS or iteration.bit_count() == 1)
        batches.append(chosen(state, kept))
        iterations += [iteration] * int(kept.sum())
        if ends.all():
            break
        machine.keep(~ends)
    return {key: np.vstack([batch[key] for batch in batches]) for key in space.ranges}, np.array(iterations)


def chosen(state: State, instances: Words | list[int]) -> State:
    return {key: array[instances] for key, array in state.items()}


def climb(space: StateSpace, score: Score, start: State, goal: float) -> State:
    """Changes a few words at a time, by amounts of every scale, and keeps what scores best."""
    rng = np.random.default_rng(0)
    low, high = (
        np.concatenate([np.array(ends[side], dtype=np.int64) for ends in space.ranges.values()]) for side in (0, 1)
    )
    splits = np.cumsum([len(ends[0]) for ends in space.ranges.values()])[:-1]

    def states(rows: Words) -> State:
        return dict(zip(space.ranges, np.hsplit(rows, splits), strict=True))

    best, best_score = np.hstack([start[key] for key in space.ranges]), score(start)[0]
    for _ in range(_ROUNDS):
        if best_score > goal:
            break
        changed = rng.random((_BATCH, len(low))) < len(low) ** -rng.random((_BATCH, 1))
        reach = (high - low + 1.0) ** rng.random((_BATCH, 1))
        rows = np.clip(best + np.round(changed * reach * rng.uniform(-1, 1, changed.shape)).astype(np.int64), low, high)
        scores = score(states(rows))
        if scores.max() >= best_score:
            best, best_score = rows[[scores.argmax()]], scores.max()
    return states(best)
