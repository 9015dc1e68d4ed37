"""Feasible instances with their optima: to tune on, to check on, and to hunt for hard ones."""

from copy import copy, deepcopy

import numpy as np

from almforge.analysis.options import NoDesign
from almforge.analysis.reference.draws import draw, mixtures, spread_evenly
from almforge.analysis.reference.feasibility import nearest_feasible, refuse_infeasible, refuse_unbounded, small_optimum
from almforge.analysis.reference.loops import Loops, run_loops
from almforge.analysis.reference.optima import Optima, solve_scaled
from almforge.analysis.reference.scaling import Scaled
from almforge.problem.examples import over_whole_range
from almforge.problem.feedback import Feedback
from almforge.problem.form import Floats, StandardForm

# Seeds of the design's own draws start here, away from any that a user or a test would pick.
_SEEDS = 0xA1F0_0000
_SECONDS = 9.0
_FEWEST, _MOST = 150, 5000
_CHAINS, _CHAIN_STEPS = 24, 30
# A closed loop is run for up to so many steps. One in so many is for the report, one to tune on, and one to check on.
_LOOP_STEPS, _LOOP_STRIDE = 120, 3
# How far towards another instance a problem with no plant is taken to move between solves.
_DRIFT = 0.05


class Sampler:
    """Every call gives instances that no earlier call gave. A problem with no inputs has only the one."""

    def __init__(self, scaled: Scaled) -> None:
        self.scaled, self.form = scaled, scaled.form
        self._seed = _SEEDS
        self.rng = np.random.default_rng(_SEEDS)
        self.single = not (self.form.inputs.high > self.form.inputs.low).any()
        self.count = 1 if self.single else int(np.clip(_SECONDS / self._seconds_each(), _FEWEST, _MOST))
        # Of the files, or else of the first draws that were spread evenly over the range.
        self.infeasible_share = 0.0
        # The leading instances of `first()` that the user gave as files.
        self.given = 0
        self._anchors: Floats | None = None
        # Forks share it, since they often ask for the same instances.
        self._solved: dict[bytes, Optima] = {}
        # Those of `close_loops`, and a batch of their instances in range for each step.
        self.loops: Loops | None = None
        self.loop_steps: list[Optima] = []

    def fork(self) -> "Sampler":
        """One that draws what this one would, so that no method's draws depend on which ran before it."""
        other = copy(self)
        other.rng = deepcopy(self.rng)
        return other

    def first(self) -> Optima:
        form = self.form
        examples = form.inputs.examples
        thetas = self._draw(self.count + (0 if examples is None or self.single else len(examples)))
        refuse_unbounded(self.scaled, thetas[:12])
        optima = solve_scaled(form, thetas[:40])
        if not optima.feasible.any() and not form.entries:
            refuse_infeasible(form)
        optima += solve_scaled(form, thetas[40:])
        if examples is not None:
            self.given = int(optima.feasible[: len(examples)].sum())
            self.infeasible_share = 1 - self.given / len(examples)
        else:
            self.infeasible_share = float(1 - optima.feasible[spread_evenly(len(optima))].mean())
        feasible = optima[optima.feasible]
        if len(feasible) < len(optima) / 4 and not self.single:
            feasible += self._from_the_edge_inwards(feasible, thetas[~optima.feasible])
        if len(feasible):
            return small_optimum(self.scaled, feasible) if self.single and not feasible.unique.all() else feasible
        if form.entries:
            raise NoDesign(f"none of the {len(thetas)} instances drawn from the ranges is feasible and convex")
        raise NoDesign("the reference solver found no optimum, so no design could be checked")

    def close_loops(self, optima: Optima) -> None:
        """Runs the plant, if there is one. Where loops start anywhere in the range, some start from these."""
        if self.form.plant is None or self.single:
            return
        count, known = _chain_count(self), optima.theta if self.form.starts is None else None
        self.loops = run_loops(self.form, max(count, 8), _LOOP_STEPS, count * _CHAIN_STEPS, known)
        self.loop_steps = self.loops.within(self.form, _CHAIN_STEPS + 1) if self.loops else []

    def loop_states(self, part: int) -> Optima:
        """One of the parts of the loops' steps, each instance once."""
        first, *others = self.loop_steps[part::_LOOP_STRIDE]
        states = sum(others, first)
        return states[np.sort(np.unique(states.theta, axis=0, return_index=True)[1])]

    def with_loop_states(self, optima: Optima) -> Optima:
        """Spread evenly among these, so that a search with time for only the first few meets them too.

        A controller rides along limits that even draws seldom touch. Its settled steps would only flatter a design.
        """
        if self.loops is None:
            return optima
        states = self.loop_states(1)
        states = states[np.random.default_rng(_SEEDS).permutation(np.flatnonzero(states.multipliers.any(axis=1)))]
        places = np.concatenate([(np.arange(len(part)) + 0.5) / max(len(part), 1) for part in (optima, states)])
        return (optima + states)[np.argsort(places, kind="stable")]

    def family(self, optima: Optima) -> Optima:
        """The instances that give the scale: the user's files, or the draws but for their largest few."""
        if self.given:
            return optima[: self.given]
        sizes = np.abs(optima.outputs).max(axis=1)
        return optima[sizes <= np.quantile(sizes, 0.99, method="higher")]

    def fresh(self, count: int) -> Optima:
        if self._anchors is not None:
            return self.solve(np.vstack([self._mixed(count - count // 4), self._draw(count // 4)]))
        examples = self.form.inputs.examples
        skipped = 0 if examples is None or self.single else len(examples)
        return self.solve(self._draw(count + skipped)[skipped:])

    def across_range(self, count: int) -> Optima:
        """The feasible ones among draws that pay no heed to the examples that a problem names."""
        self._seed += 1
        return self.solve(draw(over_whole_range(self.form), count, self._seed))

    def around(self, hard: Floats, others: Floats, count: int) -> Optima:
        """Instances near the hard ones, at every distance down to the width of the thinnest regions."""
        origins = hard[self.rng.integers(len(hard), size=count)]
        reach = 10 ** self.rng.uniform(-3.5, -0.5, (count, 1))
        # Away from an ordinary instance as often as towards one: that leads to the edge of feasibility.
        if not self.form.inputs.from_files:
            reach *= self.rng.choice([-1, 1], (count, 1))
        thetas = origins + reach * (others[self.rng.integers(len(others), size=count)] - origins)
        return self.solve(np.clip(thetas, self.form.inputs.low, self.form.inputs.high))

    def solve(self, thetas: Floats) -> Optima:
        optima = self.solve_all(thetas)
        return optima[optima.feasible]

    def solve_all(self, thetas: Floats) -> Optima:
        key = repr(thetas.shape).encode() + thetas.tobytes()
        if key not in self._solved:
            self._solved[key] = solve_scaled(self.form, thetas)
        return self._solved[key]

    def _draw(self, count: int) -> Floats:
        self._seed += 1
        return draw(self.form, count, self._seed)

    def _from_the_edge_inwards(self, feasible: Optima, infeasible: Floats) -> Optima:
        """Where little of the range is feasible: the feasible inputs form a convex set, so fill it from its edge."""
        edge = infeasible[:0] if self.form.entries else nearest_feasible(self.form, infeasible[: self.count // 8])
        anchors = np.vstack([feasible.theta, edge])
        if not len(anchors):
            return feasible
        self._anchors = anchors
        return self.solve(self._mixed(self.count // 2))

    def _mixed(self, count: int) -> Floats:
        assert self._anchors is not None
        inward = 0.3 * self.rng.random((count, 1))
        return (1 - inward) * mixtures(self._anchors, count, self.rng) + inward * self._anchors.mean(axis=0)

    def _seconds_each(self) -> float:
        """A fixed model of Clarabel's time, so that no clock decides a design."""
        form = self.form
        n = len(form.P) + int(np.isfinite(form.rows.weight[form.rows.curve < 0]).sum())
        limits = n + int((form.rows.curve < 0).sum())
        filled = np.count_nonzero(form.P) + 2 * np.count_nonzero(form.rows.A[form.rows.curve < 0]) + len(form.entries)
        seconds = 5e-4 + 8e-6 * limits + 5e-9 * filled * min(n, 100) + 3e-10 * (n + limits) ** 3 / 8
        return seconds * (6 if form.curves else 1) + 1e-5 * len(form.entries)


def _chain_count(sampler: Sampler) -> int:
    return int(np.clip(sampler.count // (4 * _CHAIN_STEPS), 3, _CHAINS))


def chains(starts: Optima, sampler: Sampler) -> list[Optima]:
    """Instances that follow one another, a batch for each step: the sampler's closed loops, if it has any."""
    return sampler.loop_steps or fresh_chains(starts, sampler)


def fresh_chains(starts: Optima, sampler: Sampler) -> list[Optima]:
    """Clamped to the range. A chain that turns infeasible stays where it is."""
    steps = [starts[: _chain_count(sampler)]]
    for _ in range(_CHAIN_STEPS):
        last = steps[-1]
        moved = sampler.solve_all(next_instances(sampler.form, last, sampler.rng))
        steps.append((last + moved)[np.arange(len(last)) + len(last) * moved.feasible])
    return steps


def next_instances(form: StandardForm, optima: Optima, rng: np.random.Generator) -> Floats:
    """What each instance is followed by: the plant's next state under the optimal move, or else a small drift."""
    theta = optima.theta
    if form.plant is None:
        return theta + _DRIFT * (mixtures(theta, len(theta), rng) - theta)
    return np.clip(Feedback(form).step(theta, optima.outputs), form.inputs.low, form.inputs.high)
