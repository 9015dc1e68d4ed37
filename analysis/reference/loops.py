"""Closed loops of an MPC problem under the optimum, with steps in the references and noise. Nothing is clamped."""

from dataclasses import dataclass

import numpy as np

from almforge.analysis.reference.draws import draw
from almforge.analysis.reference.optima import Flags, Optima, is_strictly_convex, solve_scaled
from almforge.analysis.reference.scaling import all_rows
from almforge.problem.feedback import Feedback
from almforge.problem.form import Floats, StandardForm
from almforge.problem.starts import at_starts, reach

_SEED = 0xA1F1_0000
# The inputs that step, and the fewest steps for which a loop holds them.
_STEPPED, _SHORTEST_HOLD = ("x_ref", "u_ref", "y_ref", "d"), 8
# On each move, as a share of the largest.
_NOISE = 0.01
# An infeasible start is drawn in towards the middle by each of these in turn.
_SHARES = (1.0, 0.9, 0.75, 0.5, 0.2)
# After this share of the budget, only the loops that went furthest go on.
_BROAD = 0.8
# A loop diverges if its second half ends this many times further out than its first half went.
_GROWTH = 5.0
# As a share of a range: what the reference solver's rounding may add to a state that rides a limit.
_SLACK = 1e-7


@dataclass(frozen=True, eq=False)
class Loops:
    # For each loop, its instances in order. It ends with the budget, or at a state with no feasible move.
    paths: list[Optima]
    # For each loop, the least and the greatest value of each state.
    low: Floats
    high: Floats
    diverged: Flags
    # Whether it ended at a state with no feasible move.
    stuck: Flags

    def leave(self, low: Floats, high: Floats) -> Flags:
        """By loop and state: whether it leaves that range."""
        slack = _SLACK * (high - low)
        return (self.low < low - slack) | (self.high > high + slack)

    def within(self, form: StandardForm, steps: int) -> list[Optima]:
        """A batch for each step, of the instances in range. A loop with too few is walked back and forth."""
        low, high = form.inputs.low, form.inputs.high
        slack, kept = _SLACK * (high - low), []
        for path in self.paths:
            inside = np.flatnonzero(((low - slack <= path.theta) & (path.theta <= high + slack)).all(axis=1))
            kept.append(path[np.pad(inside, (0, steps), "reflect")[:steps]])
        every = _joined(kept)
        np.clip(every.theta, low, high, out=every.theta)
        return [every[k::steps] for k in range(steps)]


class _Controller:
    """The optimum. It counts its calls of Clarabel, and needs none where no constraint is active."""

    def __init__(self, form: StandardForm) -> None:
        self.form, self.rows, self.solves = form, all_rows(form), 0
        explicit = is_strictly_convex(form) and not (form.entries or form.curves)
        self.inverse = np.linalg.inv(form.P) if explicit else None

    def unconstrained(self, thetas: Floats) -> Optima:
        """`feasible` says where that is the optimum."""
        form, rows = self.form, self.rows
        q = form.q.at(thetas)
        x = 0 * q if self.inverse is None else -q @ self.inverse
        values = x @ rows.A.T + rows.offset.at(thetas)
        free = np.asarray(((rows.lower.at(thetas) < values) & (values < rows.upper.at(thetas))).all(axis=1))
        free &= self.inverse is not None
        outputs = x @ form.outputs.matrix.T + form.outputs.offset.at(thetas)
        objective, idle = (q * x).sum(axis=1) / 2 + form.constant, np.zeros(values.shape)
        return Optima(thetas.copy(), free, x, outputs, objective, idle, idle > 0, free.copy())

    def solve(self, thetas: Floats) -> Optima:
        optima = self.unconstrained(thetas)
        self.mend(optima, thetas)
        return optima

    def mend(self, optima: Optima, thetas: Floats) -> None:
        """Puts these instances in the places that have no optimum yet."""
        if (open_ := ~optima.feasible).any():
            self.solves += int(open_.sum())
            for name, part in vars(solve_scaled(self.form, thetas[open_])).items():
                getattr(optima, name)[open_] = part


def run_loops(form: StandardForm, count: int, steps: int, budget: int, known: Floats | None = None) -> Loops | None:
    """Of a well-scaled form, with about `budget` calls of Clarabel. None if no start is feasible.

    They start from the worst corners, and then from `known` feasible instances or else from draws.
    """
    feedback, controller, rng = Feedback(form), _Controller(form), np.random.default_rng(_SEED)
    last = _starts(at_starts(form), controller, count, known)
    if not len(last):
        return None
    alive, state, far = np.arange(len(last)), feedback.state, reach(form)
    holds = np.geomspace(steps / 2, _SHORTEST_HOLD, len(last)).astype(int)[rng.permutation(len(last))]
    noise = _NOISE * np.abs(last.outputs).max(axis=0)
    limits = np.array([form.inputs.low, form.inputs.high])
    limits[:, state] = [[-np.inf], [np.inf]]
    batches, owners, low, high = [last], [alive], last.theta[:, state], last.theta[:, state]
    stuck = np.zeros(len(last), dtype=bool)
    for step in range(1, steps):
        thetas = _stepped(feedback, last.theta, step % holds[alive] == 0, rng)
        disturbed = last.outputs + noise * rng.uniform(-1, 1, last.outputs.shape)
        noisy, calm = (feedback.step(thetas, moves).clip(*limits) for moves in (disturbed, last.outputs))
        last = controller.solve(noisy)
        # Noise alone is not to end a loop that rides a hard limit.
        controller.mend(last, calm)
        states = last.theta[:, state]
        low[alive], high[alive] = np.minimum(low[alive], states), np.maximum(high[alive], states)
        stuck[alive] = ~last.feasible
        going = last.feasible & (np.abs(states).max(axis=1) < far)
        batches.append(last[going])
        owners.append(alive[going])
        if controller.solves > _BROAD * budget:
            going &= np.isin(alive, [low.argmin(axis=0), high.argmax(axis=0)])
        last, alive = last[going], alive[going]
        if controller.solves >= budget or not len(alive):
            break
    every, owner = _joined(batches), np.concatenate(owners)
    paths = [every[owner == k] for k in range(len(low))]
    diverged = _diverged([path.theta[:, state] for path in paths]) | (np.maximum(-low, high).max(axis=1) >= far)
    return Loops(paths, low, high, diverged, stuck)


def _joined(parts: list[Optima]) -> Optima:
    return Optima(**{name: np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])})


def _starts(form: StandardForm, controller: _Controller, count: int, known: Floats | None) -> Optima:
    feedback, middle = Feedback(form), (form.inputs.low + form.inputs.high) / 2
    others = draw(form, count, _SEED) if known is None else known
    corners = _worst_corners(feedback, controller)[: count // (2 if known is None else 4)]
    thetas = _level(feedback, np.vstack([corners, others])[:count])
    optima = controller.solve(thetas)
    for share in _SHARES[1:]:
        controller.mend(optima, middle + share * (thetas - middle))
    return optima[optima.feasible]


def _worst_corners(feedback: Feedback, controller: _Controller, steps: int = 200) -> Floats:
    """For each state, the two corners from which the loop without constraints takes it furthest; the worst first."""
    inputs, state = feedback.form.inputs, feedback.state
    middle, radius = (inputs.low + inputs.high) / 2, (inputs.high - inputs.low) / 2
    thetas = np.vstack([middle, middle + np.diag(radius)[state]])
    peaks, signs = np.zeros(len(state)), np.ones((len(state), len(state)))
    for _ in range(steps):
        thetas = feedback.step(thetas, controller.unconstrained(thetas).outputs)
        effects = (thetas[1:, state] - thetas[0, state]).T
        further = np.abs(effects).sum(axis=1) > peaks
        peaks[further], signs[further] = np.abs(effects[further]).sum(axis=1), np.where(effects[further] < 0, -1, 1)
        if np.abs(thetas).max() > 1e30:
            break
    signs = signs[np.argsort(radius[state] / (peaks + 1e-300), kind="stable")]
    signs = np.stack([signs, -signs], axis=1).reshape(-1, len(state))
    signs = signs[np.sort(np.unique(signs, axis=0, return_index=True)[1])]
    corners = draw(feedback.form, len(signs), _SEED + 1)
    corners[:, state] = np.where(signs > 0, inputs.high[state], inputs.low[state])
    return corners


def _stepped(feedback: Feedback, thetas: Floats, due: Flags, rng: np.random.Generator) -> Floats:
    """New references for the loops that are due: half of them at a corner, the longest steps that there are."""
    places = [place for stem in _STEPPED for place in feedback.of(stem)]
    if not (places and due.any()):
        return thetas
    low, high, thetas = feedback.form.inputs.low[places], feedback.form.inputs.high[places], thetas.copy()
    opposite = thetas[due][:, places] < (low + high) / 2
    shares = np.where(rng.random((len(opposite), 1)) < 0.5, opposite, rng.random(opposite.shape))
    thetas[np.flatnonzero(due)[:, None], places] = low + shares * (high - low)
    return _level(feedback, thetas)


def _level(feedback: Feedback, thetas: Floats) -> Floats:
    """A preview holds its last value throughout, since a loop meets no white noise there."""
    for stem in _STEPPED:
        places = feedback.places.get(stem, {})
        ends = {subscript[-1]: place for subscript, place in places.items()}
        thetas[:, list(places.values())] = thetas[:, [ends[subscript[-1]] for subscript in places]]
    return thetas


def _diverged(paths: list[Floats]) -> Flags:
    """Each state is measured by how far loops usually take it early on, so that its unit does not matter."""
    middle = np.mean([path[0] for path in paths], axis=0)
    early = np.array([np.abs(path[: len(path) // 2 + 1] - middle).max(axis=0) for path in paths])
    unit = np.maximum(np.median(early, axis=0), np.abs([path[0] - middle for path in paths]).max(axis=0))
    unit[unit == 0] = np.inf
    ends = np.abs([path[-1] - middle for path in paths]) / unit
    return np.asarray(ends.max(axis=1) > _GROWTH * (early / unit).max(axis=1, initial=1))
