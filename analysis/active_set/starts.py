"""Stored starts: a few active sets with their matrices already swept, so that a solve begins near its end.

For a fixed multiplier vector the dual function is affine in θ. The core scores each start in that way, and takes the
best. The starts are chosen among the optima of sampled instances, for the fewest rows left to change in the slow ones.
"""

from contextlib import suppress

import numpy as np

from almforge.analysis.active_set.candidate import Candidate
from almforge.analysis.active_set.quantise import to_words
from almforge.analysis.active_set.settings import SETTINGS
from almforge.analysis.reference.optima import Optima
from almforge.analysis.words import TooShort
from almforge.golden.active_set.data import CoreData, Start
from almforge.golden.active_set.rows import STATE_BITS, Kind
from almforge.golden.formats import Words
from almforge.golden.units import encode
from almforge.problem.form import Floats

# A start's free values, its diagonal with the states, and its columns.
_Swept = tuple[Words, Words, Words]


def choose_starts(core: Candidate, optima: Optima, count: int) -> tuple[Start, ...]:
    """At most `count`."""
    design, multipliers = core.design, core.dual.multipliers(optima)
    kinds = np.select([multipliers == 0, core.dual.at_weight(multipliers)], [Kind.ZERO, Kind.END], Kind.ACTIVE)
    states = 2 * kinds + (multipliers > 0)
    theta = np.column_stack([encode(design, optima.theta), np.full(len(optima), design.one)])
    swept = _candidates(design, states)
    if not swept:
        return ()
    sources = list(swept)
    maps = _dual_functions(design, multipliers[sources] / core.multiplier_step, states[sources])
    marks = np.eye(1 << STATE_BITS, dtype=np.float32)[states].reshape(len(states), -1)
    changes = len(design.rows) - marks[sources] @ marks.T
    chosen = _select((maps @ theta.T).astype(np.float32), (1 + changes) ** SETTINGS.slow_power, count)
    scores = _score_words(design, maps[chosen], theta)
    return tuple(Start(score, *swept[sources[index]]) for index, score in zip(chosen, scores, strict=True))


def _select(scores: Floats, costs: Floats, count: int) -> list[int]:
    """Both are by candidate and instance. Each instance goes to its best score, whatever that costs.

    So a good start can make things worse, and adding the best one each time gets stuck. They are first spread out as
    if each instance went to its cheapest, and then exchanged one by one.
    """
    every = np.arange(scores.shape[1])
    chosen: list[int] = []
    for _ in range(count):
        chosen.append(int(np.minimum(costs, costs[chosen].min(axis=0, initial=np.inf)).sum(axis=1).argmin()))
    for place in [*range(count)] * 2 * (count > 1):
        others = np.delete(chosen, place)
        winners = others[scores[others].argmax(axis=0)]
        totals = np.where(scores > scores[winners, every], costs, costs[winners, every]).sum(axis=1)
        chosen[place] = int(totals.argmin())
    return list(dict.fromkeys(chosen))


def _candidates(design: CoreData, states: Words) -> dict[int, _Swept]:
    """By instance, where its swept matrices fit the word. Half have sets that differ; the rest are as drawn."""
    share = SETTINGS.start_candidates // 2
    distinct = np.unique(states, axis=0, return_index=True)[1]
    distinct = distinct[np.argsort(-np.count_nonzero(states[distinct], axis=1), kind="stable")]
    picks = np.union1d(distinct[:: 1 + len(distinct) // share], np.arange(len(states))[:share])
    swept = {}
    for source in picks[~states[picks, design.working_rows :].any(axis=1)].tolist():
        with suppress(TooShort, np.linalg.LinAlgError):
            swept[source] = _swept(design, states[source, : design.working_rows])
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


def _dual_functions(design: CoreData, multipliers: Floats, states: Words) -> Floats:
    """λᵀ(w₀(θ) − limits) − ½λᵀMλ for each λ, as coefficients on the input words."""
    rows, size = design.rows, len(design.rows)
    M, offsets = (part[:, :size] / design.one for part in (design.matrix, design.offsets))
    maps = multipliers @ offsets.T
    limits = np.where(states & 1, rows.upper, rows.lower)
    maps[:, -1] -= (multipliers * (limits + multipliers @ M / 2)).sum(axis=1) / design.one
    return maps


def _score_words(design: CoreData, maps: Floats, theta: Words) -> Words:
    """Only differences matter, so the best scores are levelled, and stretched over the positive words."""
    best = (maps @ theta.T).max(axis=0)
    level = np.linalg.lstsq(theta.astype(float), best, rcond=1e-9)[0]
    best -= theta @ level
    spread = float(np.ptp(best)) or 1.0
    level[-1] += (best.min() - spread / 4) / design.one
    maps = (maps - level) * design.word.largest / (2 * spread)
    return to_words(maps / max(1.0, np.abs(maps).max() * design.one / (design.word.largest - 1)), design.word)
