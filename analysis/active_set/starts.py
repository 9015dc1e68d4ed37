"""Stored starts: a few active sets with their matrices already swept, so that a solve begins near its end.

The sets are chosen among the optima of sampled instances, for the fewest rows left to change in the slow ones. The core
takes the start with the best score, which is affine in θ. The scores are fitted as a linear classifier.
"""

from contextlib import suppress

import numpy as np
from scipy.optimize import minimize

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

# The set-up and the check take about as long as this many steps.
_OVERHEAD = 2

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
    marks = np.eye(1 << STATE_BITS, dtype=np.float32)[states].reshape(len(states), -1)
    changes = len(design.rows) - marks[sources] @ marks.T
    costs = (_OVERHEAD + changes) ** SETTINGS.slow_power
    chosen = _cheapest_cover(costs, count)
    scores = _score_words(design, _fitted_scores(theta, costs[chosen].T.astype(float)), theta)
    return tuple(Start(score, *swept[sources[index]]) for index, score in zip(chosen, scores, strict=True))


def _cheapest_cover(costs: Floats, count: int) -> list[int]:
    """Candidates, a line of costs for each, such that each instance has a cheap one: greedily, and then by exchange."""
    chosen: list[int] = []
    for place in [*range(count)] * 2:
        others = chosen[:place] + chosen[place + 1 :]
        best = np.minimum(costs, costs[others].min(axis=0, initial=np.inf)).sum(axis=1).argmin()
        chosen[place : place + 1] = [int(best)]
    return list(dict.fromkeys(chosen))


def _fitted_scores(theta: Words, costs: Floats) -> Floats:
    """A map for each start. One that outscores an instance's cheapest pays what it costs more, by the logistic loss."""
    _, sizes, axes = np.linalg.svd(theta, full_matrices=False)
    kept = sizes > 1e-6 * sizes[0]
    whitening = axes[kept].T / sizes[kept] * np.sqrt(len(theta))
    points, least = theta @ whitening, costs.min(axis=1, keepdims=True)
    regrets, cheapest = (costs - least) / least.mean(), np.where(costs == least, 0, -np.inf)

    every = np.arange(len(costs))

    def loss(flat: Floats) -> tuple[float, Floats]:
        maps = flat.reshape(costs.shape[1], -1)
        scores = points @ maps.T
        best = (scores + cheapest).argmax(axis=1)
        leads = scores - scores[every, best, None]
        odds = np.exp(-np.abs(leads))
        slopes = regrets * np.where(leads > 0, 1, odds) / (1 + odds)
        slopes[every, best] = -slopes.sum(axis=1)
        total = (regrets * (leads.clip(min=0) + np.log1p(odds))).sum() + SETTINGS.score_ridge * (flat @ flat)
        return total, (slopes.T @ points).ravel() + 2 * SETTINGS.score_ridge * flat

    start, options = np.zeros(costs.shape[1] * points.shape[1]), {"maxiter": SETTINGS.score_iterations}
    return (
        minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x.reshape(costs.shape[1], -1) @ whitening.T
    )


def _candidates(design: CoreData, states: Words) -> dict[int, _Swept]:
    """By instance: the first few sets that differ, if they lie in the working rows and fit the word."""
    distinct = np.sort(np.unique(states, axis=0, return_index=True)[1])
    swept = {}
    for source in distinct[~states[distinct, design.working_rows :].any(axis=1)][: SETTINGS.start_candidates].tolist():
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


def _score_words(design: CoreData, maps: Floats, theta: Words) -> Words:
    """Only differences matter, so the best scores are levelled, and stretched over the positive words."""
    best = (maps @ theta.T).max(axis=0)
    level = np.linalg.lstsq(theta.astype(float), best, rcond=1e-9)[0]
    best -= theta @ level
    spread = float(np.ptp(best)) or 1.0
    level[-1] += (best.min() - spread / 4) / design.one
    maps = (maps - level) * design.word.largest / (2 * spread)
    return to_words(maps / max(1.0, np.abs(maps).max() * design.one / (design.word.largest - 1)), design.word)
