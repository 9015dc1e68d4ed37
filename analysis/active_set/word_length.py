"""The search for the word: the shortest that solves the hardest sampled instances, with the lanes that it affords."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter

import numpy as np

from almforge.analysis.active_set.candidate import Candidate, step_work
from almforge.analysis.active_set.dual import Dual, yielding_rows
from almforge.analysis.active_set.lanes import with_best_lanes
from almforge.analysis.active_set.proof import Reading
from almforge.analysis.active_set.quantise import Quantiser, Ranges
from almforge.analysis.active_set.settings import SETTINGS
from almforge.analysis.options import NoDesign
from almforge.analysis.reference.draws import draw
from almforge.analysis.reference.feasibility import implied_limits, without_limits
from almforge.analysis.reference.optima import Optima
from almforge.analysis.reference.sampling import Sampler
from almforge.analysis.reference.sensitivity import Effect, sensitivity, thresholds
from almforge.analysis.reference.tuning_set import TAIL, TuningSet, slow
from almforge.analysis.words import TooShort, dsp_bits, output_span
from almforge.golden.active_set.arithmetic import LONGEST_WORD, MOST_TERMS
from almforge.golden.active_set.model import Solver
from almforge.golden.formats import Format
from almforge.golden.interface import Status
from almforge.golden.units import encode
from almforge.problem.form import StandardForm

_FEWEST, _MOST = 12, 1200
_DRAWS_FOR_INFEASIBLE = 200


def affordable(core: Candidate, optima: Optima) -> int:
    """How many solves like these one trial can pay for."""
    steps = 1 + 2 * np.count_nonzero(core.dual.multipliers(optima), axis=1).mean()
    return int(np.clip(SETTINGS.trial_work / step_work(len(core.dual.C)) / steps, _FEWEST, _MOST))


@dataclass(frozen=True, eq=False)
class Trial:
    """A core with the history that it needs, and what it did on its hard instances, from cold on all rows."""

    core: Candidate
    hard: Optima
    # The slowest solve of those, and of some infeasible instances.
    cycles: int
    infeasible_cycles: int
    # The share that took a second round.
    refined: float


class Instances:
    """Optima that a design is to solve, and what they ask of its word."""

    def __init__(self, dual: Dual, optima: Optima, tuning: TuningSet, headroom: float) -> None:
        self.optima = optima
        multipliers, conditions = np.abs(dual.multipliers(optima)) * dual.lengths, dual.conditions(optima)
        loaded, largest = np.count_nonzero(multipliers, axis=1), multipliers.max(axis=1)
        self.steps = int(slow(loaded)) + 1
        last_loaded = ((multipliers > 0) * np.arange(len(dual.C))).max(axis=1)
        self.likely = int(np.quantile(last_loaded, 1 - TAIL, method="higher")) + 1
        self.integer_bits = int(np.ceil(np.log2(conditions.max()) / 2)) + SETTINGS.spare_integer_bits
        count = int(np.clip(SETTINGS.trial_work / step_work(len(dual.C)) / (8 * self.steps), 4, 40))
        leads = np.transpose([np.argsort(-score, kind="stable")[:count] for score in (conditions, largest, loaded)])
        usual = range(min(max(count, tuning.given), len(optima)))
        self.hard = optima[np.array(list(dict.fromkeys([*leads.ravel(), *usual])))]

        gives_way = dual.yields & np.isinf(dual.weight)
        priority = SETTINGS.priority if gives_way.any() else 1.0
        limits, lengths = np.eye(optima.active.shape[1])[:, dual.members], np.where(dual.lengths > 0, dual.lengths, 1.0)
        effect = Effect(np.zeros((len(dual.form.P), len(lengths))), limits, lengths)
        self.ranges = Ranges(
            box=headroom * largest.max() * np.where(gives_way, 1, priority),
            margins=thresholds(sensitivity(tuning.goal, optima), {"rows": effect}, SETTINGS.margin_share)["rows"],
            outputs=output_span(dual.form, tuning, optima.outputs, SETTINGS.output_headroom),
        )


class WordSearch:
    def __init__(self, tuning: TuningSet, sampler: Sampler, loops: list[Optima]) -> None:
        self._tuning, self._options = tuning, tuning.options
        # A controller rides along limits that even draws seldom touch.
        self.optima = optima = tuning.optima if sampler.single else sum(loops[1:], tuning.optima)
        self._dual, self.obstacle = self._dual_of(sampler.form), ""
        # The share of the draws that the latest candidate may leave unsolved.
        self.given_up = SETTINGS.set_aside
        self._ample = Instances(self._dual, optima, tuning, SETTINGS.ample_box)
        theta = draw(sampler.form, _DRAWS_FOR_INFEASIBLE * bool(sampler.infeasible_share))
        self._infeasible = theta[~sampler.solve_all(theta).feasible][: len(self._ample.hard) // 3]

    def _dual_of(self, form: StandardForm) -> Dual:
        # An input limit stays even where the state constraints imply it, since those can give way.
        return Dual.of(without_limits(form, implied_limits(form, self.optima) & yielding_rows(form)), self.optima)

    @cached_property
    def _scant(self) -> Instances:
        """Multipliers grow without bound towards the edge of feasibility, and the largest few take many bits."""
        dual, tuning = self._dual, self._tuning
        sizes = (np.abs(dual.multipliers(tuning.optima)) * dual.lengths).max(axis=1)
        largest = np.argsort(-sizes, kind="stable")[: int(SETTINGS.set_aside * len(sizes))]
        kept = np.delete(np.arange(len(self.optima)), largest[tuning.at_edge(largest)])
        return Instances(dual, self.optima[kept], tuning, SETTINGS.scant_box)

    def candidates(self) -> Iterator[Trial]:
        """A word that often needs a second round waits to be compared with the next."""
        passed: list[Trial] = []
        for bits in self._lengths():
            for instances in (self._ample, self._scant):
                try:
                    passed.append(self._trial(self._core(bits, instances), instances.hard))
                except TooShort as error:
                    self.obstacle = f"with {bits}-bit words, {error}"
                    continue
                passed[-1] = self._roomier(passed[-1], instances)
                if passed[-1].refined <= SETTINGS.refined_share:
                    yield from sorted(passed, key=attrgetter("cycles"))
                    passed = []
                break
        yield from sorted(passed, key=attrgetter("cycles"))

    def _roomier(self, trial: Trial, instances: Instances) -> Trial:
        """With more room for the infeasible states, if that costs no hard instance a second round."""
        if len(self._infeasible) and instances is self._ample and not trial.refined:
            with suppress(TooShort):
                roomy = self._core(trial.core.design.word.bits, instances, SETTINGS.spare_room)
                other = self._trial(roomy, instances.hard)
                return trial if other.refined else other
        return trial

    def _lengths(self) -> list[int]:
        """Those that fill two and three DSP blocks a side, and one between."""
        native, forced = dsp_bits(self._options), self._options.word_bits
        if forced and not 8 <= forced <= LONGEST_WORD:
            raise NoDesign(f"an active-set core's words have 8 to {LONGEST_WORD} bits")
        lengths = [forced] if forced else [2 * native - 1, 5 * native // 2 - 1, 3 * native - 2, LONGEST_WORD]
        return sorted({min(bits, LONGEST_WORD) for bits in lengths})

    def _core(self, bits: int, instances: Instances, spare: float = 1.0) -> Candidate:
        """With a history and a budget that only a solve which goes round in circles would use up."""
        dual, steps = self._dual, instances.steps
        word = Format(bits, bits - 1 - min(max(instances.integer_bits, bits // 6, 2), (bits - 2) // 2))
        quantiser = Quantiser(dual, instances.optima, replace(instances.ranges, spare=spare), word)
        history = min(4 * min(len(dual.C), len(dual.form.P)) + 8, MOST_TERMS // 4)
        design = with_best_lanes(replace(quantiser.design(), history=history), instances.likely, steps, self._options)
        step = design.schedule.column(history // 2, entering=True, wide=True) + design.schedule.update(False, wide=True)
        scaled = self._tuning.goal.scaled
        units = np.append(scaled.rows, 1 / scaled.variables)[dual.members]
        reading = Reading(
            dual.members, quantiser.step / units, quantiser.multiplier_step * units / scaled.cost, dual.for_proof
        )
        return Candidate(dual, replace(design, budget=(8 * steps + history) * step), quantiser.multiplier_step, reading)

    def _trial(self, core: Candidate, hard: Optima) -> Trial:
        """Raises TooShort at the first instance that fails, since those take the longest."""
        ages, rounds, cycles = [0], np.zeros(len(hard)), 0

        def observe(operation: str, solver: Solver) -> None:
            ages.append(solver.age)
            rounds[k] += operation == "check" and solver.iterations > 1

        design = replace(core.design, working_groups=core.design.schedule.groups)
        for k, words in enumerate(encode(design, hard.theta)):
            results = design.solve(words[None], observe=observe)
            if results.status[0] == Status.MULTIPLIER_LIMIT and design.relaxes:
                return self._trial(core.changed(relaxes=False), hard)
            if results.status[0] != Status.SOLVED:
                raise TooShort("rounding keeps a hard instance from passing the check")
            if (error := core.solved_errors(self._tuning.goal, hard[k : k + 1], results)[0]) > SETTINGS.error_share:
                raise TooShort(f"a hard instance ends with {error:.2g} of the allowed error")
            cycles = max(cycles, int(results.cycles[0]))
        refined = float(np.mean(rounds > 1))
        # Those with no solution need the history and the cycles to find their least violation.
        results = design.solve(encode(design, self._infeasible), observe=observe)
        infeasible = int(results.cycles[~design.at_limit(results)].max(initial=0))
        history = min(int(SETTINGS.history_headroom * max(ages)) + 8, design.history)
        return Trial(core.changed(history=history), hard, cycles, infeasible, refined)
