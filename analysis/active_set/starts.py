"""Stored starts: a few active sets with their matrices already swept, so that a solve begins near its end.

The sets are chosen among the optima of sampled instances, for the fewest steps left in the slow ones. The core takes
the start with the best score: see `scores.py`.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from almforge.analysis.active_set.candidate import Candidate
from almforge.analysis.active_set.lanes import fits, solve_cycles, start_rooms
from almforge.analysis.active_set.quantise import to_words
from almforge.analysis.active_set.scores import score_words
from almforge.analysis.active_set.settings import SETTINGS
from almforge.analysis.options import Options
from almforge.analysis.reference.optima import Optima
from almforge.analysis.reference.tuning_set import slow
from almforge.analysis.words import TooShort
from almforge.golden.active_set.data import CoreData, Start
from almforge.golden.active_set.design import ActiveSetDesign
from almforge.golden.active_set.memory import shared_matrices, start_words
from almforge.golden.active_set.rows import STATE_BITS, Kind
from almforge.golden.formats import Words
from almforge.golden.units import encode
from almforge.problem.form import Floats, Indices

# The set-up and the check take about as long as this many steps.
_OVERHEAD = 2

# A start's free values, its diagonal with the states, and its columns.
_Swept = tuple[Words, Words, Words]


def choose_starts(core: Candidate, optima: Optima, options: Options) -> tuple[Start, ...]:
    """As many as fit, and as save more cycles than their scores take."""
    design, multipliers = core.design, core.dual.multipliers(optima)
    kinds = np.select([multipliers == 0, core.dual.at_weight(multipliers)], [Kind.ZERO, Kind.END], Kind.ACTIVE)
    states = 2 * kinds + (multipliers > 0)
    theta = np.column_stack([encode(design, optima.theta), np.full(len(optima), design.one)])
    rooms = start_rooms(design)
    if not (swept := _candidates(design, states) if rooms else []):
        return ()
    steps = np.array([_steps_left(design, one, theta, states) for one in swept])
    costs = (_OVERHEAD + steps) ** SETTINGS.slow_power
    matrices = np.array(shared_matrices(columns for *_, columns in swept))
    for room in rooms:
        cover = _Cover(costs, matrices, start_words(design), room)
        chosen = cover.exchanged(_worth_scoring(design, cover.greedy(), steps))
        starts = tuple(Start(0 * theta[0], *swept[index]) for index in chosen)
        if fits(replace(design, starts=starts), options):
            scores = score_words(design, theta, costs[chosen].T.astype(float))
            return tuple(replace(start, score=score) for start, score in zip(starts, scores, strict=True))
    return ()


def _steps_left(design: CoreData, start: _Swept, theta: Words, states: Words) -> Floats:
    """For each instance: a step for each row in another state, and some more for each that may take a detour."""
    values, diagonal, _ = start
    own, size = diagonal % (1 << STATE_BITS), design.working_rows
    free, (low, high) = theta @ (values / design.one), design.intervals[:, own, np.arange(size)]
    margin, same = design.rows.thresholds()[:size], states[:, :size] == own
    detours = np.count_nonzero(same & ((free < low - margin) | (free > high + margin)), axis=1)
    changes = size - np.count_nonzero(same, axis=1) + np.count_nonzero(states[:, size:], axis=1)
    return np.asarray(changes + SETTINGS.detour * detours, dtype=np.float32)


class _Cover:
    """Picks candidates, a line of `costs` for each, such that each instance has a cheap one.

    They fit in the `room`. Each takes the first of the two `words`, and each of their `matrices` the second.
    """

    def __init__(self, costs: Floats, matrices: Indices, words: tuple[int, int], room: int) -> None:
        self._costs, self._matrices, self._words, self._room = costs, matrices, words, room

    def greedy(self) -> list[int]:
        """In the order of what each gains for its words. A place among the scores has its price too."""
        chosen = [int(self._costs.sum(axis=1).argmin())]
        while len(chosen) < SETTINGS.most_starts:
            gains, prices = self._offers(chosen)
            if not gains.any():
                break
            chosen.append(int((gains / np.maximum(prices, self._room / SETTINGS.most_starts)).argmax()))
        return chosen

    def exchanged(self, chosen: list[int]) -> list[int]:
        """Each in turn gives way to the best that the others leave room for."""
        for place in range(len(chosen) if len(chosen) > 1 else 0):
            gains, _ = self._offers(chosen[:place] + chosen[place + 1 :])
            chosen[place] = int(gains.argmax()) if gains.any() else chosen[place]
        return chosen

    def _offers(self, chosen: list[int]) -> tuple[Floats, Words]:
        (own, shared), stored = self._words, np.unique(self._matrices[chosen])
        prices = own + shared * ~np.isin(self._matrices, stored)
        gains = np.maximum(self._costs[chosen].min(axis=0) - self._costs, 0).sum(axis=1)
        return gains * (prices <= self._room - own * len(chosen) - shared * len(stored)), prices


def _worth_scoring(design: ActiveSetDesign, chosen: list[int], steps: Floats) -> list[int]:
    """The first few whole groups. However many there are, the scores pick a neighbour for some instances."""
    left = np.minimum.accumulate(steps[chosen]).clip(min=1)
    counts = [*range(design.lanes, len(chosen), design.lanes), len(chosen)]
    return chosen[: min(counts, key=lambda count: slow(solve_cycles(design, count, left[count - 1], 0)))]


def _candidates(design: CoreData, states: Words) -> list[_Swept]:
    """The first few sets that differ, if they lie in the working rows and fit the word."""
    distinct = np.sort(np.unique(states, axis=0, return_index=True)[1])
    swept = []
    for source in distinct[~states[distinct, design.working_rows :].any(axis=1)][: SETTINGS.start_candidates]:
        with suppress(TooShort, np.linalg.LinAlgError):
            swept.append(_swept(design, states[source, : design.working_rows]))
    return swept


def _swept(design: CoreData, states: Words) -> _Swept:
    rows, word, size = design.rows, design.word, len(states)
    M, values = design.matrix[:size, :size] / design.one, design.offsets[:, :size] / design.one
    active, upper = states >> 1 == Kind.ACTIVE, states & 1
    held = np.where(upper, rows.most[:size], rows.least[:size]) * (states >> 1 == Kind.END)
    values[-1] -= (held @ M + np.where(upper, rows.upper[:size], rows.lower[:size]) * active) / design.one
    inverse = np.linalg.inv(M[np.ix_(active, active)])
    gains = inverse @ M[active]
    T = M - M[:, active] @ gains
    T[active], T[:, active], T[np.ix_(active, active)] = gains, gains.T, -inverse
    multipliers = values[:, active] @ inverse
    values -= multipliers @ M[active]
    values[:, active] = multipliers
    spacing = 1 << STATE_BITS
    diagonal = (to_words(T.diagonal(), word) - states + spacing // 2) // spacing * spacing + states
    return to_words(values, word), to_words(diagonal / design.one, word), to_words(T, word)
