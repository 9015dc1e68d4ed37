"""The search for word lengths: the integer model must match the floating-point one, on every tuning instance."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from almforge.analysis.first_order.arrays import latency, with_best_array
from almforge.analysis.first_order.candidate import Candidate
from almforge.analysis.first_order.fast.settings import SETTINGS
from almforge.analysis.first_order.fast.termination import Calibrated
from almforge.analysis.first_order.plan import Plan
from almforge.analysis.first_order.quantise import Quantiser
from almforge.analysis.options import NoDesign, Options
from almforge.analysis.reference.check import ERROR_SHARE
from almforge.analysis.reference.tuning_set import TAIL, TuningSet, slow
from almforge.analysis.words import Span, TooShort, dsp_bits, word_lengths
from almforge.golden.interface import Status
from almforge.golden.pipeline import SOFT_LIMB_BITS, limbs, product_dsps
from almforge.problem.form import Floats, Indices


@dataclass(frozen=True, eq=False)
class Recipe:
    """All that turns a plan into integers."""

    spans: dict[str, Span]
    coefficient_bits: int
    operand_bits: int
    table_errors: dict[str, float]

    def core(self, plan: Plan, limit: int) -> Candidate:
        quantiser = Quantiser(plan, self.spans, self.coefficient_bits, self.operand_bits, self.table_errors)
        return Candidate(plan, quantiser.design(), quantiser.to_floats).limited(limit)


@dataclass(frozen=True, eq=False)
class Finished:
    recipe: Recipe
    core: Candidate
    # Of a slow solve, and its latency by the fixed model.
    iterations: float
    latency: float
    # The most that the method, and then the rounding, cost any tuning instance, as shares of the allowed error.
    method_error: float
    word_error: float


def choose_words(calibrated: Calibrated, table_errors: dict[str, float], tuning: TuningSet) -> Finished:
    """The pair of lengths that passes with the fewest DSP blocks a product, and then the fewest bits."""
    search = _Search(calibrated, table_errors, tuning)
    for recipe in search.recipes():
        try:
            core, word_error = search.trial(recipe, search.bulk)
            search.require_no_wrong_straggler(core)
        except TooShort as error:
            search.note(recipe, error)
            continue
        count = slow(calibrated.iterations[: tuning.drawn])
        core = shaped(core, count, tuning.options)
        time = latency(core.design, count, tuning.options)
        return Finished(recipe, core, count, time, float(calibrated.errors.max()), word_error)
    raise NoDesign(f"no word length reaches the accuracy asked for: {search.obstacle}")


def shaped(core: Candidate, iterations: float, options: Options) -> Candidate:
    """With its best array. Raises NoDesign if none fits."""
    if design := with_best_array(core.design, iterations, options):
        return replace(core, design=design)
    formats = core.design.formats
    words = f"{formats.coefficient.bits}-bit coefficients and {formats.operand.bits}-bit operands"
    device = options.device.name if options.device else "device"
    raise NoDesign(f"with {words}, not even one lane fits the {device}; try a larger board, or a looser accuracy")


class _Search:
    def __init__(self, calibrated: Calibrated, table_errors: dict[str, float], tuning: TuningSet) -> None:
        self._float_design, self._table_errors, self._tuning = calibrated, table_errors, tuning
        self._native = dsp_bits(tuning.options)
        self._spans = {
            headroom: calibrated.extremes.spans(
                calibrated.float_design.plan, tuning, calibrated.solved, calibrated.outputs, headroom
            )
            for headroom in SETTINGS.headroom
        }
        # The slowest and the least accurate fail first, so most lengths are ruled out on these few.
        brisk = calibrated.solved & (calibrated.iterations <= np.quantile(calibrated.iterations, SETTINGS.brisk))
        scores = (calibrated.iterations, calibrated.errors)
        worst = [np.argsort(-score * brisk, kind="stable")[: len(score) // 25 : 6] for score in scores]
        quick = np.unique(np.concatenate([*worst, np.arange(min(len(tuning.optima), SETTINGS.quick_instances))]))
        self._quick = quick[brisk[quick]]
        # The slowest few would take most of the time. They are run only for lengths that serve all the others.
        in_tail = calibrated.iterations > np.quantile(calibrated.iterations[: tuning.drawn], 1 - TAIL, method="higher")
        straggling = (in_tail | ~calibrated.solved) & (np.arange(len(in_tail)) >= tuning.given)
        self.bulk, self._stragglers = np.flatnonzero(~straggling), tuning.optima[straggling]
        self.obstacle = ""

    def recipes(self) -> Iterator[Recipe]:
        """Those that pass on the few instances, cheapest first."""
        if bits := self._tuning.options.word_bits:
            yield from (Recipe(spans, bits, bits, self._table_errors) for spans in reversed(self._spans.values()))
            return
        coefficients = word_lengths(self._tuning.options, fine=True)
        operands = [bits for bits in (12, 14, 16) if bits < self._native] + coefficients

        # Each length is first searched with the other one generous.
        while operands and not self._passes(self._recipe(max(operands[0], 2 * self._native - 1), operands[0])):
            operands.pop(0)
        generous = operands[min(2, len(operands) - 1)] if operands else 0
        while operands and coefficients[0] < generous and not self._passes(self._recipe(coefficients[0], generous)):
            coefficients.pop(0)
        pairs = [(c, b) for c in coefficients for b in operands if c <= b + 10 and b <= max(c + 10, generous)]
        for pair in sorted(pairs, key=self._cost):
            if self._passes(self._recipe(*pair)):
                yield self._recipe(*pair)

    def note(self, recipe: Recipe, error: TooShort) -> None:
        self.obstacle = (
            f"with {recipe.coefficient_bits}-bit coefficients and {recipe.operand_bits}-bit operands, {error}"
        )

    def trial(self, recipe: Recipe, instances: Indices) -> tuple[Candidate, float]:
        """The core, and the error that rounding adds. Raises TooShort if that costs accuracy or time."""
        tuning, float_design = self._tuning, self._float_design
        core = recipe.core(float_design.float_design.plan, float_design.float_design.design.iteration_limit)
        expected, optima = float_design.iterations[instances], tuning.optima[instances]
        owed, drawn = float_design.solved[instances] & (instances < tuning.drawn), instances < tuning.drawn
        results = core.limited(min(core.design.iteration_limit, 2 * int(expected.max()) + 4)).solve(optima.theta)

        lost = owed & (results.status != Status.SOLVED)
        if (
            lost[instances < tuning.given].any()
            or (lost & (results.status == Status.MAX_ITER)).sum() > TAIL / 10 * owed.sum()
        ):
            raise TooShort(f"rounding keeps {lost.sum()} of {owed.sum()} instances from passing the exit test")
        if lost.sum() > TAIL * tuning.drawn + 1:
            raise TooShort(f"{lost.sum()} of {owed.sum()} instances leave the words' range")
        # A table is not its floating-point model's, so with one the counts agree only as a whole.
        counts = np.array([results.iterations, expected])[:, owed]
        late = -np.diff(np.sort(counts) if core.plan.smooth else counts, axis=0)
        delay, usual = (np.quantile(one, SETTINGS.brisk) for one in (late, expected[owed]))
        if recipe.operand_bits < SETTINGS.ample_bits and delay > 0.15 * usual + 1:
            raise TooShort("rounding slows the exit test down")
        errors = core.solved_errors(tuning.goal, optima, results)
        added = np.maximum(errors - float_design.errors[instances], 0)
        allowed = (
            SETTINGS.short_word_share
            if recipe.operand_bits < self._native or tuning.drawn == 1
            else SETTINGS.word_share
        )
        if errors.max() > ERROR_SHARE or max(added.max(), _into_the_tail(added[drawn])) > allowed:
            raise TooShort(f"rounding adds {added.max():.2g} of the allowed error")
        return core, float(added.max())

    def require_no_wrong_straggler(self, core: Candidate) -> None:
        if len(self._stragglers):
            errors = core.solved_errors(self._tuning.goal, self._stragglers, core.solve(self._stragglers.theta))
            if errors.max() > ERROR_SHARE:
                raise TooShort(f"a slow instance ends with {errors.max():.2g} of the allowed error")

    def _recipe(self, coefficient_bits: int, operand_bits: int) -> Recipe:
        scarce = operand_bits <= self._native + SOFT_LIMB_BITS
        return Recipe(self._spans[SETTINGS.headroom[not scarce]], coefficient_bits, operand_bits, self._table_errors)

    def _passes(self, recipe: Recipe) -> bool:
        try:
            self.trial(recipe, self._quick)
        except TooShort as error:
            self.note(recipe, error)
            return False
        return True

    def _cost(self, lengths: tuple[int, int]) -> tuple[int, int, int]:
        """A product's DSP blocks, then the bits of its factors that are multiplied in logic, then all its bits."""
        in_logic = sum(limbs(bits, self._native).soft_bits for bits in lengths)
        return product_dsps(*lengths, self._native), in_logic, sum(lengths)


def _into_the_tail(added: Floats) -> float:
    """The worst instance exceeds the 99th percentile by some factor; rarer ones may exceed it by as much again."""
    worst = float(added.max())
    return worst * min(8.0, worst / max(float(np.quantile(added, 0.99)), 1e-3))
