"""The stored starts' scores: affine in θ, and fitted as a linear classifier that weighs what each mistake costs."""

import numpy as np

from almforge.analysis.active_set.quantise import to_words
from almforge.analysis.active_set.settings import SETTINGS
from almforge.golden.active_set.data import CoreData
from almforge.golden.formats import Words
from almforge.problem.form import Floats


def score_words(design: CoreData, theta: Words, costs: Floats) -> Words:
    """A map for each start, from the input words and 1. `costs` has a line for each instance."""
    most = min(SETTINGS.score_directions, SETTINGS.score_coefficients // costs.shape[1])
    whitening = _directions(design, theta, most)
    return _stretched(design, fitted(theta @ whitening, costs) @ whitening.T, theta)


def fitted(points: Floats, costs: Floats) -> Floats:
    """By Newton's method: the regions of active sets are long and thin, and gradients alone would crawl."""
    loss = _Loss(points, costs)
    maps = np.zeros((costs.shape[1], points.shape[1]))
    value = loss.value(maps)
    for _ in range(SETTINGS.score_iterations):
        before, step = value, loss.newton_step(maps)
        trials = (maps - step / 2**halvings for halvings in range(14))
        maps, value = next(((one, after) for one in trials if (after := loss.value(one)) <= before), (maps, before))
        if value >= 0.999 * before:
            break
    return maps


class _Loss:
    """A start that outscores an instance's cheapest pays what it costs more, by the logistic loss."""

    def __init__(self, points: Floats, costs: Floats) -> None:
        least = costs.min(axis=1, keepdims=True)
        self._points, self._every = points, np.arange(len(points))
        self._regrets, self._cheapest = (costs - least) / least.mean(), np.where(costs == least, 0, -np.inf)
        self._squares = (points[:, :, None] * points[:, None]).reshape(len(points), -1)

    def value(self, maps: Floats) -> float:
        leads = self._leads(maps)[1]
        losses = leads.clip(min=0) + np.log1p(_odds(leads))
        return float((self._regrets * losses).sum() + SETTINGS.score_ridge * (maps**2).sum())

    def newton_step(self, maps: Floats) -> Floats:
        (count, size), (best, leads) = maps.shape, self._leads(maps)
        odds, starts = _odds(leads), np.arange(count)
        slopes, curvatures = self._regrets * np.where(leads > 0, 1, odds) / (1 + odds), odds / (1 + odds) ** 2
        slopes[self._every, best] = -slopes.sum(axis=1)
        # Each term holds the difference of two maps, so the Hessian is a Laplacian of blocks.
        pairs = np.array([(self._regrets[at] * curvatures[at]).T @ self._squares[at] for at in best == starts[:, None]])
        blocks = -pairs - pairs.transpose(1, 0, 2)
        blocks[starts, starts] -= blocks.sum(axis=1)
        hessian = blocks.reshape(count, count, size, size).transpose(0, 2, 1, 3).reshape(maps.size, maps.size)
        gradient, ridge = slopes.T @ self._points, 2 * SETTINGS.score_ridge
        step = np.linalg.solve(hessian + ridge * np.eye(maps.size), (gradient + ridge * maps).ravel())
        return np.asarray(step.reshape(maps.shape), dtype=float)

    def _leads(self, maps: Floats) -> tuple[Words, Floats]:
        """The best scored of each instance's cheapest starts, and every start's lead on it."""
        scores = self._points @ maps.T
        best = (scores + self._cheapest).argmax(axis=1)
        return best, scores - scores[self._every, best, None]


def _odds(leads: Floats) -> Floats:
    # The cap keeps them from becoming subnormal, which is slow.
    return np.exp(-np.minimum(np.abs(leads), 30))


def _directions(design: CoreData, theta: Words, most: int) -> Floats:
    """Whitened: the constant, and the directions of θ that move the working rows the most."""
    offsets = design.offsets[:, : design.working_rows] / design.one
    axes = np.linalg.svd((theta - theta.mean(axis=0)) @ offsets, full_matrices=False)[2]
    basis = np.column_stack([np.eye(len(offsets))[-1], offsets @ axes[: most - 1].T])
    _, sizes, axes = np.linalg.svd(theta @ basis, full_matrices=False)
    kept = sizes > 1e-6 * sizes[0]
    return np.asarray(basis @ axes[kept].T / sizes[kept] * np.sqrt(len(theta)))


def _stretched(design: CoreData, maps: Floats, theta: Words) -> Words:
    """Only differences matter, so the best scores are levelled, and stretched over the positive words."""
    best = (maps @ theta.T).max(axis=0)
    level = np.linalg.lstsq(theta.astype(float), best, rcond=1e-9)[0]
    best -= theta @ level
    spread = float(np.ptp(best)) or 1.0
    level[-1] += (best.min() - spread / 4) / design.one
    maps = (maps - level) * design.word.largest / (2 * spread)
    return to_words(maps / max(1.0, np.abs(maps).max() * design.one / (design.word.largest - 1)), design.word)
