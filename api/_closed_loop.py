"""The plant of an MPC problem with the core in the loop, beside the same loop under the floating-point optimum."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from almforge._options import whole_number
from almforge._report.text import quantities
from almforge._results import Solution
from almforge._solving import error_shares, solutions
from almforge._store.saved import Saved
from almforge.analysis.options import Progress
from almforge.analysis.reference.draws import draw
from almforge.analysis.reference.optima import solve_reference, solve_scaled, well_scaled
from almforge.analysis.reference.scaling import Scaled, all_rows
from almforge.golden.formats import Words
from almforge.golden.interface import Design, Results, Status
from almforge.golden.units import encode
from almforge.problem.errors import InputError
from almforge.problem.feedback import Feedback
from almforge.problem.form import Floats, StandardForm
from almforge.problem.instances import instance_from_keywords
from almforge.problem.mpc_spec import PREVIEWED
from almforge.problem.signals import captions, spellings, with_unit
from almforge.problem.starts import at_starts

MOST_STEPS = 100_000
# A state this many ranges away has diverged, and the loop ends before it overflows.
_DIVERGED = 1e6
_STATE_ROW = re.compile(r"(?:the bounds of )?x(?:_max)?(?:_slack)?\[[1-9]\d*\]\[(\d+)\]")

# From one step's run-time inputs to the returned variables, or None to end the loop.
Controller = Callable[[Floats], Floats | None]


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """States have a row for the start and one after each step; moves have a row for each step.

    The optimum's loop ends early at a state with no feasible move, and either loop ends if it diverges.
    """

    states: Floats
    moves: Floats
    solutions: tuple[Solution, ...]
    optimal_states: Floats
    optimal_moves: Floats
    # For each step, the largest error of a returned variable as a share of what `solved` allows, against the
    # optimum at the core's own state. NaN where the step was not solved, or the tolerance is on the objective.
    errors: Floats
    sample_time: float | None
    # The name and the unit of each state and each move, where the problem gives any.
    state_labels: tuple[tuple[str, str], ...] = ()
    move_labels: tuple[tuple[str, str], ...] = ()
    # For each step of the core's loop: its run-time inputs, and the lower and the upper bounds of the states and the
    # moves, infinite where there is none. A bound that changes along the horizon is given for its first step.
    inputs: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    state_bounds: tuple[Floats, ...] = ()
    move_bounds: tuple[Floats, ...] = ()


class _Plant(Feedback):
    """Runs one loop under any controller."""

    def run(self, schedule: Floats, control: Controller) -> tuple[Floats, Floats, Floats]:
        """The states, the moves, and the run-time inputs of each step."""
        width = self.plant.B.shape[1]
        states, thetas = [schedule[0, self.state]], schedule.copy()
        moves: list[Floats] = []
        reach = _DIVERGED * np.abs([self.form.inputs.low, self.form.inputs.high])[:, self.state].max()
        after = schedule[0]
        for theta in thetas:
            theta[self.fed_back] = after[self.fed_back]
            returned = None if moves and np.abs(states[-1]).max() > reach > 0 else control(theta)
            if returned is None:
                break
            after = self.step(theta[None], returned[None])[0]
            moves.append(returned[:width])
            states.append(after[self.state])
        return np.array(states), np.reshape(moves, (len(moves), width)), thetas[: len(moves)]

    @cached_property
    def _scaled(self) -> Scaled:
        return well_scaled(self.form)

    def optimum(self, theta: Floats) -> Floats | None:
        optima = solve_scaled(self._scaled.form, theta[None])
        return optima.outputs[0] if optima.feasible[0] else None

    def state_bounds(self, thetas: Floats) -> tuple[Floats, Floats]:
        """Hard or soft, read from the names of the rows as they were written."""
        rows, found = all_rows(self.form.as_written()), np.full((2, len(thetas), len(self.state)), np.inf)
        found[0] *= -1
        for row, name in reversed(list(enumerate(rows.names))):
            if match := _STATE_ROW.fullmatch(name):
                for side, limit in zip(found, (rows.lower, rows.upper), strict=True):
                    if np.isfinite(limit.base[row]):
                        side[:, int(match[1])] = limit[row : row + 1].at(thetas)[:, 0]
        return found[0], found[1]

    def move_bounds(self, thetas: Floats) -> tuple[Floats, Floats]:
        outputs, first = self.form.outputs, slice(self.plant.B.shape[1])
        return outputs.lower[first].at(thetas), outputs.upper[first].at(thetas)


def scenario(form: StandardForm, given: Mapping[str, Any], steps: int) -> Floats:
    """The run-time inputs of each step, before feedback. What is not given takes its nominal value or its middle."""
    plant = _Plant(form)
    steps = whole_number(steps, 1, MOST_STEPS, form.source, "steps")
    inputs = form.inputs
    usual = (inputs.low + inputs.high) / 2
    if inputs.nominal is not None:
        usual = np.where(np.isnan(inputs.nominal), usual, inputs.nominal)
    lenient = replace(form, inputs=replace(inputs, nominal=usual))
    signals = {stem: given[stem] for stem in plant.previews if given.get(stem) is not None}
    rows = np.atleast_2d(instance_from_keywords(lenient, {**given, **dict.fromkeys(signals)}, "simulate()"))
    if np.ptp(rows[:, plant.fed_back], axis=0).any():
        fed_back = f"x0 and {'u_past' if plant.past_moves else 'u_prev'}"
        raise InputError("simulate()", fed_back, "come from the plant after the first step; give one value")
    schedule = rows[np.minimum(np.arange(steps), len(rows) - 1)]
    for stem, signal in signals.items():
        schedule[:, plant.previews[stem]] = plant.windows(stem, signal, steps, "simulate()")
    if not any(name.partition("[")[0] == "x0" for name in given):
        schedule[:, plant.state] = _lively_start(plant, schedule)
    return schedule


def _lively_start(plant: _Plant, schedule: Floats) -> Floats:
    """A start far from the middle, from which the optimum's loop stays feasible and in range."""
    form, trial = plant.form, schedule[:30].copy()
    low, high = form.inputs.low[plant.state], form.inputs.high[plant.state]
    middle = (low + high) / 2 if form.starts is None else form.starts.mean(axis=0)
    offsets = draw(at_starts(form), 12)[:, plant.state] - middle
    offsets = offsets[np.argsort(-np.abs(offsets) @ (1 / np.where(high > low, high - low, np.inf)))]

    def in_range_optimum(theta: Floats) -> Floats | None:
        state = theta[plant.state]
        return plant.optimum(theta) if ((low <= state) & (state <= high)).all() else None

    for share in (0.99, 0.8, 0.5, 0.25, 0.05):
        for start in middle + share * offsets:
            trial[0, plant.state] = start
            if len(plant.run(trial, in_range_optimum)[1]) == len(trial):
                return start
    return middle


@contextmanager
def _solver(design: Design, engine: str, warm: bool, progress: Progress) -> Iterator[Callable[[Words], Results]]:
    """One solve at a time, on a core that keeps its state between them."""
    if engine == "rtl":
        from almforge.sim.cosim import running_core

        with running_core(design, progress=progress) as core:
            yield lambda words: core.solve(words, warm=[warm])
        return
    memory = None

    def solve(words: Words) -> Results:
        nonlocal memory
        results = design.solve(words, earlier=memory)
        memory = results.memory if warm and results.status[0] == Status.SOLVED else None
        return results

    yield solve


def run_closed_loop(saved: Saved, schedule: Floats, *, warm: bool, engine: str, progress: Progress) -> ClosedLoop:
    form, design, plant = saved.form, saved.outcome.design, _Plant(saved.form)
    found: list[Solution] = []
    with _solver(design, engine, warm, progress) as solve:

        def control(theta: Floats) -> Floats:
            if found and len(found) % 500 == 0:
                progress(f"Closed loop: step {len(found):,} of {len(schedule):,}")
            found.extend(solutions(form, design, theta[None], [solve(encode(design, theta[None]))]))
            return found[-1].x

        states, moves, thetas = plant.run(schedule, control)
    optimal_states, optimal_moves, _ = plant.run(schedule, plant.optimum)
    errors = np.full(len(found), np.nan)
    solved = np.flatnonzero([solution.solved for solution in found])
    if saved.outcome.allowed_error and len(solved):
        exact = solve_reference(form, thetas[solved]).outputs
        errors[solved] = error_shares(np.array([found[k].x for k in solved]), exact, saved.outcome.allowed_error)
    period, labels = (
        plant.plant.sample_time,
        (captions(form, "x", states.shape[1]), captions(form, "u", moves.shape[1])),
    )
    more = *labels, thetas, plant.state_bounds(thetas), plant.move_bounds(thetas)
    return ClosedLoop(states, moves, tuple(found), optimal_states, optimal_moves, errors, period, *more)


def held_inputs(form: StandardForm, loop: ClosedLoop) -> str:
    """The references and disturbances that a loop began with, in words. Of a preview, its first step."""
    plant = Feedback(form)
    places = [place for stem in PREVIEWED for index, place in plant.places.get(stem, {}).items() if not any(index[:-1])]
    names = [form.inputs.names[place] for place in places]
    spelt = spellings(form, names)
    return quantities(loop.inputs[0, places], [spelt.get(name, (name, "")) for name in names])


def settling_steps(loop: ClosedLoop) -> int:
    """How many steps are worth plotting: half as many again as the states take to come within 1% of their end."""
    distance = np.abs(loop.states - loop.states[-1])
    moving = np.flatnonzero((distance > 0.01 * distance.max(axis=0)).any(axis=1))
    return max(1, min(len(loop.moves), max(12, 3 * int(moving.max(initial=0)) // 2)))


def loop_csv(loop: ClosedLoop) -> str:
    """A line for each step: its state and move under the core and under the optimum."""
    series = {"x": loop.states, "u": loop.moves, "optimal_x": loop.optimal_states, "optimal_u": loop.optimal_moves}
    names = [
        with_unit(f"{stem}[{name or i}]", unit)
        for (stem, values), labels in zip(series.items(), (loop.state_labels, loop.move_labels) * 2, strict=True)
        for i, (name, unit) in enumerate(labels or [("", "")] * values.shape[1])
    ]
    lines = [["step", "status", "iterations", "cycles", *names]]
    for k, one in enumerate(loop.solutions):
        cells = [
            cell for values in series.values() for cell in (values[k] if k < len(values) else [""] * values.shape[1])
        ]
        lines.append([str(cell) for cell in (k, one.status, one.iterations, one.cycles, *cells)])
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(lines)
    return text.getvalue()
