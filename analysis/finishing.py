"""From tuned settings to an integer design: thresholds, iteration limit, ranges, word lengths and array."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from almforge.analysis.arrays import budget, dsp_bits, latency, with_best_array
from almforge.analysis.contraction import derived_thresholds
from almforge.analysis.goal import Goal
from almforge.analysis.options import NoDesign, Options
from almforge.analysis.plan import OUTPUTS, ROWS, Plan
from almforge.analysis.quantise import Quantiser, Span, TooShort
from almforge.analysis.reference import Optima
from almforge.analysis.sensitivity import Sensitivity, sensitivity, thresholds
from almforge.analysis.trials import Candidate, residual_shares
from almforge.analysis.tuning import EXIT_SHARE, MOST_ITERATIONS
from almforge.golden.design import Array, Kind, Status
from almforge.golden.formats import Words
from almforge.golden.machine import Machine
from almforge.golden.model import Results
from almforge.golden.schedule import multipliers
from almforge.problem.form import Floats

# No sampled instance may end `solved` with more than this share of the allowed error.
ERROR_SHARE = 0.8
_TABLE_SHARE = 0.1
# Along the way, an iterate with more than EXIT_SHARE of the error must fail the exit test by this factor.
_EXIT_MARGIN = 2.0
_LENGTHS = (12, 14, 16, 18, 20, 22, 24, 27, 31, 35, 40, 46, 52)


@dataclass(frozen=True, eq=False)
class Finished:
    twin: Candidate
    core: Candidate
    # For each tuning instance, in the integer model.
    iterations: Words
    solved: Words
    # The largest of each among them, as shares of the allowed error.
    method_error: float
    word_error: float
    # The share of the allowed error that the exit test is proved to imply in exact arithmetic, if it is.
    derived: float | None
    errors: Sensitivity
    latency: float


@dataclass(frozen=True, eq=False)
class Task:
    goal: Goal
    optima: Optima
    # The first `given` instances must end `solved`; of the first `drawn`, all but those at the edge of feasibility.
    # The rest were sought out for being hard, and need only never be wrong.
    given: int
    drawn: int
    options: Options


def finish(plan: Plan, score: float, task: Task) -> Finished:
    """Raises NoDesign if the plan does not converge, or no word length serves it."""
    errors = sensitivity(task.goal, task.optima)
    plan = plan.with_thresholds(thresholds(errors, plan.effects, EXIT_SHARE))
    plan, derived = _prefer_derived(plan, task.goal)
    twin, results, seen = _calibrated(plan, score, task)
    twin, solved = _limited(twin, results, task)
    twin_run = _Run(results, solved, twin.solved_errors(task.goal, task.optima, results) * solved)

    table_errors = {
        name: _TABLE_SHARE / len(plan.smooth) / max(errors.gains(effect).sum(axis=1).max(), 1e-9)
        for name, effect in plan.table_effects.items()
    }
    obstacle = "no word length was tried"
    for coefficient_bits, operand_bits, headroom in _word_lengths(twin, task.options):
        try:
            spans = seen.spans(twin.plan, task, solved, headroom)
            quantiser = Quantiser(twin.plan, spans, coefficient_bits, operand_bits, table_errors)
            core = Candidate(twin.plan, quantiser.design(), quantiser.to_twin)
            core, run, word_error = _tried(core, twin, twin_run, task)
        except TooShort as error:
            obstacle = f"with {coefficient_bits}-bit coefficients and {operand_bits}-bit operands, {error}"
            continue
        slow = float(np.quantile(run.results.iterations[: task.drawn], 0.99))
        design = with_best_array(core.design, slow, task.options)
        if design is None:
            raise NoDesign(_why_it_does_not_fit(core, task.options))
        time = latency(design, slow, task.options)
        summary = (float(twin_run.errors.max()), word_error, derived, errors, time)
        return Finished(twin, replace(core, design=design), run.results.iterations, run.solved, *summary)
    raise NoDesign(f"no word length reaches the accuracy asked for: {obstacle}")


@dataclass(frozen=True, eq=False)
class _Run:
    results: Results
    solved: Words
    errors: Floats


def _prefer_derived(plan: Plan, goal: Goal) -> tuple[Plan, float | None]:
    derived = derived_thresholds(plan, goal)
    return (plan.with_thresholds(derived[0]), derived[1]) if derived else (plan, None)


class _Watch:
    """Follows a run of the twin: each instance's extreme operands, and the nearest call with a wrong answer."""

    def __init__(self, twin: Candidate, task: Task) -> None:
        self._twin, self._task = twin, task
        names = [block.name for block in twin.design.blocks if block.kind not in (Kind.OUTPUT, Kind.SMOOTH)]
        shape = {name: (len(task.optima), twin.design.block(name).size) for name in names}
        self._low = {name: np.full(shape[name], np.inf) for name in names}
        self._high = {name: np.full(shape[name], -np.inf) for name in names}
        self._multipliers = np.zeros(shape.get(ROWS, (len(task.optima), 0)))
        # The factor by which the thresholds must shrink to keep their margin.
        self.shrink = 1.0

    def __call__(self, iteration: int, machine: Machine) -> None:
        near = residual_shares(machine) <= _EXIT_MARGIN if iteration else np.zeros(len(machine.instances), dtype=bool)
        if iteration % (1 + iteration // 8) == 0:
            self._note_extremes(machine, slice(None))
        elif machine.verdict is not None and machine.verdict.converged.any():
            self._note_extremes(machine, machine.verdict.converged)
        if near.any() and (iteration % (1 + iteration // 32) == 0 or (residual_shares(machine) <= 1).any()):
            operands = {name: array[near] for name, array in machine.operands.items()}
            optima = self._task.optima[machine.instances[near]]
            errors = self._twin.errors(self._task.goal, optima, machine.outputs()[0][near], operands)
            calls = residual_shares(machine)[near] / _EXIT_MARGIN * EXIT_SHARE / np.maximum(errors, 1e-30)
            self.shrink = min(self.shrink, calls[errors > EXIT_SHARE].min(initial=1.0))

    def _note_extremes(self, machine: Machine, which: Words | slice) -> None:
        instances = machine.instances[which]
        for name in self._low.keys() & machine.operands.keys():
            self._low[name][instances] = np.minimum(self._low[name][instances], machine.operands[name][which])
            self._high[name][instances] = np.maximum(self._high[name][instances], machine.operands[name][which])
        if ROWS in self._low:
            sizes = np.abs(machine.state[ROWS]["multiplier"][which])
            self._multipliers[instances] = np.maximum(self._multipliers[instances], sizes)

    def spans(self, plan: Plan, task: Task, solved: Words, headroom: float) -> dict[str, Span]:
        """What the drawn instances reached, widened. A row that none made active gets room for a typical multiplier."""
        counted, spans = np.flatnonzero(solved[: task.drawn]), {}
        for name in self._low:
            low, high = self._low[name][counted].min(axis=0), self._high[name][counted].max(axis=0)
            radius = (high - low) / 2
            if name == ROWS:
                multipliers = self._multipliers[counted].max(axis=0)
                usual = np.quantile(
                    self._multipliers[counted].max(axis=1, initial=0) * 0
                    + (self._multipliers[counted] / plan.multiplier_lengths).max(axis=1),
                    0.95,
                )
                spare = 0.5 * usual * plan.multiplier_lengths * (len(counted) > 1)
                radius = np.max([radius, multipliers / headroom * 1.1, spare], axis=0)
            lengths = plan.effects[name].lengths if name in plan.effects else np.ones(len(low))
            least = np.maximum(1e-2 * (radius / lengths).max() * lengths, 16 * plan.thresholds.get(name, 1e-9))
            radius = headroom * np.maximum(radius, least)
            spans[name] = (low + high) / 2 - radius, (low + high) / 2 + radius
        return spans | {OUTPUTS: output_span(plan, task.goal, task.optima, 2 * headroom)}


def output_span(plan: Plan, goal: Goal, optima: Optima, headroom: float) -> Span:
    """The outputs' bounds, where those are near; else a working range around the optima and the origin."""
    inputs, outputs = plan.form.inputs, plan.form.outputs
    lower, upper = outputs.lower.span(inputs.low, inputs.high)[0], outputs.upper.span(inputs.low, inputs.high)[1]
    origin = np.clip(0, lower, upper)
    reach = headroom * np.maximum(np.abs(optima.outputs - origin).max(axis=0), 64 * goal.outputs)
    low, high = np.maximum(lower, origin - reach), np.minimum(upper, origin + reach)
    pad = np.where(high > low, 0, goal.outputs) + (high - low) / 64 * (
        outputs.lower.gain.any() or outputs.upper.gain.any()
    )
    return low - pad, high + pad


def _calibrated(plan: Plan, score: float, task: Task) -> tuple[Candidate, Results, _Watch]:
    """Tightens the thresholds until no run of the twin comes near passing the test with a wrong answer."""
    patience = 20 if task.drawn > task.given > 0 or task.given == 0 < task.drawn - 1 else 4
    for _ in range(6):
        twin = Candidate.twin(plan).limited(min(int(patience * score) + 20, MOST_ITERATIONS))
        seen = _Watch(twin, task)
        results = twin.solve(task.optima.theta, observe=seen)
        if seen.shrink >= 1:
            return twin, results, seen
        factor = float(np.clip(seen.shrink, 0.03, 0.8))
        plan = plan.with_thresholds({name: levels * factor for name, levels in plan.thresholds.items()})
    raise NoDesign("the iterates stall short of the optimum, so that no exit test implies the accuracy asked for")


def _limited(twin: Candidate, results: Results, task: Task) -> tuple[Candidate, Words]:
    """Twice the iterations of the slowest instance, unless that one is far out in the tail."""
    solved = results.status == Status.SOLVED
    _require_convergence(solved, task, f"within {twin.design.iteration_limit} iterations")
    drawn = results.iterations[: task.drawn]
    tail = np.quantile(drawn, 0.99) if solved[: task.drawn].mean() > 0.995 else np.quantile(drawn, 0.98)
    limit = int(max(2 * min(drawn.max(), 6 * tail), 2 * drawn[: task.given].max(initial=0))) + 4
    return twin.limited(limit), solved & (results.iterations <= limit)


def _require_convergence(solved: Words, task: Task, when: str) -> None:
    if not solved[: task.given].all() or solved[: task.drawn].mean() < 0.5:
        raise NoDesign(f"{(~solved[: task.drawn]).sum()} of {task.drawn} feasible instances do not converge {when}")


def _word_lengths(twin: Candidate, options: Options) -> Iterator[tuple[int, int, float]]:
    """(coefficient bits, operand bits, headroom), by the multipliers that a product takes and then by length."""
    if options.word_bits:
        yield from ((options.word_bits, options.word_bits, headroom) for headroom in (3.0, 1.3))
        return

    def cost(pair: tuple[int, int]) -> int:
        coefficient, operand = (replace(twin.design.formats.operand, bits=bits) for bits in pair)
        formats = replace(twin.design.formats, coefficient=coefficient, operand=operand)
        blocks = tuple(block for block in twin.design.blocks if block.table is None)
        return multipliers(replace(twin.design, formats=formats, blocks=blocks, array=Array(1, 1, dsp_bits(options))))

    native = dsp_bits(options)
    lengths = sorted({*_LENGTHS, 2 * native - 1, 3 * native - 2})
    pairs = {(max(bits, native), bits) for bits in lengths} | {(native, bits) for bits in lengths if bits < 28}
    pairs |= {(2 * native - 1, bits) for bits in lengths if 2 * native <= bits < 47}
    for coefficient_bits, operand_bits in sorted(pairs, key=lambda pair: (cost(pair), pair[1], pair[0])):
        yield coefficient_bits, operand_bits, 1.3 if operand_bits <= native else 2.5


def _tried(core: Candidate, twin: Candidate, twin_run: _Run, task: Task) -> tuple[Candidate, _Run, float]:
    """Runs the integer design, on a few instances first. Raises TooShort where rounding costs accuracy or time."""
    slowest = np.argsort(-twin_run.results.iterations * twin_run.solved, kind="stable")
    sample = np.union1d(slowest[: len(slowest) // 20 + 1][::8], np.arange(min(len(slowest), 48)))
    limit = twin.design.iteration_limit
    for instances in (sample[twin_run.solved[sample]], np.arange(len(slowest)))[len(slowest) == 1 :]:
        expected, optima = twin_run.results.iterations[instances], task.optima[instances]
        core = core.limited(min(limit, int(1.5 * expected.max()) + 4))
        results = core.solve(optima.theta)
        run = _Run(results, results.status == Status.SOLVED, core.solved_errors(task.goal, optima, results))
        owed = twin_run.solved[instances] & (instances < task.drawn)
        lost = owed & ~run.solved
        if lost[instances < task.given].any() or (lost & (expected < limit / 2)).sum() > 5e-4 * owed.sum():
            raise TooShort(f"rounding keeps {lost.sum()} of {owed.sum()} instances from passing the exit test")
        late = (results.iterations - expected)[owed]
        if np.quantile(late, 0.99) > 0.15 * np.quantile(expected[owed], 0.99) + 1:
            raise TooShort("rounding slows the exit test down")
        word_error = _projected_excess(run.errors, twin_run.errors[instances], instances < task.drawn)
        if run.errors.max() > ERROR_SHARE or word_error > 1 - EXIT_SHARE + 0.1:
            raise TooShort(f"rounding takes the error to {max(run.errors.max(), word_error):.2g} of what is allowed")
    return core.limited(limit), run, float(np.maximum(run.errors - twin_run.errors, 0).max())


def _projected_excess(errors: Floats, twin_errors: Floats, drawn: Words) -> float:
    """What rounding adds to the error, carried on into the tail that no sample reached.

    The worst instance exceeds the 99th percentile by some factor. Rarer ones are taken to exceed it by as much again.
    """
    added = np.maximum(errors - twin_errors, 0)
    worst = added[drawn].max()
    return float(max(added.max(), worst * min(8.0, worst / max(np.quantile(added[drawn], 0.99), 1e-3))))


def _why_it_does_not_fit(core: Candidate, options: Options) -> str:
    formats = core.design.formats
    least = multipliers(replace(core.design, array=Array(1, 1, dsp_bits(options))))
    words = f"{formats.coefficient.bits}-bit coefficients and {formats.operand.bits}-bit operands"
    if least > budget(options):
        return f"this accuracy needs {words}, and so at least {least} multipliers; allow those, or loosen the accuracy"
    assert options.device is not None
    return f"with {words}, not even one lane fits the {options.device.name}; try a larger board or a smaller problem"
