"""From a problem with run-time matrices or smooth terms to a Newton design that passes its checks."""

from collections.abc import Iterator
from dataclasses import astuple, dataclass, replace
from operator import le

import numpy as np

from almforge.analysis.newton.assembly import assemble
from almforge.analysis.newton.candidate import Candidate
from almforge.analysis.newton.claims import describe
from almforge.analysis.newton.scheduler import scheduled
from almforge.analysis.newton.settings import SETTINGS, Tuning
from almforge.analysis.newton.shapes import lane_counts
from almforge.analysis.newton.study import Study
from almforge.analysis.options import NoDesign, Options, Outcome, Progress
from almforge.analysis.reference.check import ERROR_SHARE, Proposal, check
from almforge.analysis.reference.sampling import Sampler
from almforge.analysis.reference.tuning_set import TAIL, TuningSet, slow
from almforge.analysis.words import TooShort
from almforge.golden.interface import Results, Status
from almforge.golden.newton.arithmetic import LONGEST_WORD, SHORTEST_WORD, word_of
from almforge.golden.newton.design import NewtonDesign
from almforge.golden.newton.program import EVALUATE
from almforge.problem.form import StandardForm


def refusal(form: StandardForm, options: Options) -> tuple[str, str] | None:
    """The key at fault and the cause, if the method cannot serve the request."""
    causes = {
        # With fixed matrices the other methods factor beforehand, and `alm` means the papers' loop.
        "is for run-time matrices and smooth terms": not (form.entries or form.curves or options.inner_loop),
        "has no certified mode": options.mode != "fast",
        "has no coordinates to choose": options.coordinates,
        f"needs words of {SHORTEST_WORD} to {LONGEST_WORD} bits": not _words(options),
    }
    return next((("inner_loop", f"a Newton inner loop {cause}") for cause, holds in causes.items() if holds), None)


@dataclass(frozen=True, eq=False)
class _Trial:
    core: Candidate
    results: Results
    # Of the instances that are owed an answer.
    unsolved: float
    cycles: float

    @property
    def rank(self) -> tuple[float, float]:
        longer = self.core.tuning.bits > SHORTEST_WORD
        return max(self.unsolved, SETTINGS.unsolved), self.cycles * (SETTINGS.long_word_cost if longer else 1)


def choose_newton(tuning: TuningSet, sampler: Sampler, progress: Progress, rival: float) -> Proposal:
    progress("Tuning ALM with Newton steps")
    search = _Search(Study(tuning))
    best = search.best()
    progress("Scheduling the Newton step")
    first = search.finished(best.core.tuning, best)

    def finish() -> tuple[Outcome, float]:
        core = first
        for _ in range(SETTINGS.check_rounds):
            progress("Checking on fresh instances, and hunting for hard ones")
            count = 2 * SETTINGS.run_work / core.work(best.results.iterations) * len(best.results.iterations)
            seen = check(core, replace(tuning, drawn=min(tuning.drawn, int(count))), sampler)
            if seen.worst_error <= ERROR_SHARE:
                return describe(core, seen, tuning, sampler), seen.solved_share
            core = search.finished(replace(core.tuning, caution=core.tuning.caution * SETTINGS.caution), best)
        raise NoDesign("fresh instances keep coming out wrong; narrow the ranges, or make the hard rows soft")

    theta = tuning.optima.theta[: min(tuning.drawn, search.count)]
    return Proposal(first.design, first.solve(theta).cycles, 1 - best.unsolved, finish)


def _words(options: Options) -> list[int]:
    asked = [options.word_bits] if options.word_bits else [SHORTEST_WORD, LONGEST_WORD]
    return [bits for bits in asked if SHORTEST_WORD <= bits <= LONGEST_WORD]


class _Search:
    def __init__(self, study: Study) -> None:
        self._study, self._tuning, self._options = study, study.tuning, study.tuning.options
        self._obstacle = "a Newton core needs more DSP blocks"
        # The instances of a trial, once the first has shown their cost.
        self.count = 0

    def best(self) -> _Trial:
        """The best few of short trials are run on all the instances that there is time for."""
        trials: list[_Trial] = []
        for bits in sorted(_words(self._options), reverse=self._study.needs_long_word):
            if self._lanes(bits) and not (trials and self._study.needs_long_word):
                trials += self._descent(bits)
        runs, count = [], 0
        for trial in sorted(trials, key=lambda one: one.rank)[: SETTINGS.finalists]:
            done, work = len(trial.results.status), trial.core.work(trial.results.iterations)
            count = count or min(int(done * SETTINGS.run_work / work), len(self._tuning.optima))
            runs += self._run(trial.core, count) if count > done else [trial]
            if runs and runs[-1].unsolved <= SETTINGS.unsolved:
                break
        if not runs:
            raise NoDesign(self._obstacle)
        # An instance or two more is chance, and no reason for a slower core.
        enough = min(one.unsolved for one in runs) + min(SETTINGS.chance / max(count, 1), TAIL / 2)
        best = min((one for one in runs if one.unsolved <= enough), key=lambda one: one.rank[1])
        if best.unsolved > 0.5:
            raise NoDesign(f"Newton steps solve only {1 - best.unsolved:.0%} of the feasible instances")
        return best

    def _descent(self, bits: int) -> list[_Trial]:
        """One setting at a time. Heavy penalties and damping are tried only while some instance is not solved."""
        short = bits < (SHORTEST_WORD + LONGEST_WORD) / 2
        penalties = SETTINGS.short_penalties if short else SETTINGS.long_penalties
        trials = [trial for penalty in penalties for trial in self._try(Tuning(bits, penalty))]
        remedies = ("penalty", () if short else SETTINGS.heavy_penalties), ("damping", SETTINGS.dampings)
        for name, values in (*remedies, ("whole_steps", SETTINGS.whole_steps)):
            best = min(trials, key=lambda one: one.rank, default=None)
            if best and (name == "whole_steps" or best.unsolved > SETTINGS.unsolved):
                for value in values:
                    trials += self._try(replace(best.core.tuning, **{name: value}))  # type: ignore[arg-type]
        return trials

    def _try(self, tuning: Tuning) -> list[_Trial]:
        try:
            core = Candidate(self._study, tuning, assemble(self._study, tuning, self._lanes(tuning.bits)))
        except TooShort as error:
            self._obstacle = f"with {tuning.bits}-bit words, {error}"
            return []
        each = core.work(np.full(1000, SETTINGS.usual_iterations)) / 1000
        self.count = self.count or max(int(SETTINGS.trial_work / each), SETTINGS.fewest_instances)
        return self._run(core, self.count)

    def _run(self, core: Candidate, count: int) -> list[_Trial]:
        """Nothing, if an answer is wrong."""
        tuning = self._tuning.first(max(count, self._tuning.given))
        results = core.solve(tuning.optima.theta)
        if core.solved_errors(tuning.goal, tuning.optima, results).max() > ERROR_SHARE:
            self._obstacle = f"with {core.tuning.bits}-bit words, Newton steps give wrong answers"
            return []
        failed = results.status != Status.SOLVED
        owed = np.arange(len(failed)) < tuning.drawn
        suspects = np.flatnonzero(failed & owed)[: int(TAIL * tuning.drawn) + 1]
        owed[suspects] = ~tuning.at_edge(suspects)
        if not owed.any():
            return []
        return [_Trial(core, results, float(failed[owed].mean()), slow(results.cycles[owed]))]

    def _lanes(self, bits: int) -> int:
        return max(lane_counts(word_of(bits), self._options), default=0)

    def finished(self, tuning: Tuning, run: _Trial) -> Candidate:
        """With its multiplier box, its schedule and its budget, from the instances that the run solved."""
        solved = run.results.status == Status.SOLVED
        largest = float(np.abs(run.core.kept(run.results)[1][solved]).max(initial=0))
        tuning = replace(tuning, multiplier_box=min(tuning.multiplier_box, SETTINGS.box_headroom * largest or 1.0))
        try:
            loose = assemble(self._study, tuning, self._lanes(tuning.bits))
        except TooShort as error:
            raise NoDesign(f"with {tuning.bits}-bit words, {error}") from error
        slowest = np.argsort(-run.results.cycles * solved, kind="stable")[
            : min(solved.sum(), SETTINGS.fewest_instances)
        ]
        theta = self._tuning.optima.theta[slowest]

        timed: list[tuple[int, NewtonDesign]] = []
        for design in self._shapes(loose):
            cycles = int(Candidate(self._study, tuning, design).solve(theta).cycles.max())
            if timed and cycles > SETTINGS.near * min(fastest for fastest, _ in timed):
                break
            timed.append((cycles, design))
        if not timed:
            device = self._options.device.name if self._options.device else "device"
            raise NoDesign(f"not even one lane of a Newton core fits the {device}; try a larger board")
        cycles, design = timed[-1]
        return Candidate(self._study, tuning, design.with_budget(int(SETTINGS.budget_headroom * cycles)))

    def _shapes(self, loose: NewtonDesign) -> Iterator[NewtonDesign]:
        """Those that fit the device, the most lanes first. With an odd count, the banks fill a crossbar's choices."""
        device = self._options.device
        for lanes in sorted({loose.lanes, *(count for count in (5, 3, 2, 1) if count < loose.lanes)}, reverse=True):
            routines = scheduled(loose, lanes)
            budget = 2 * SETTINGS.trial_steps * sum(routine.cycles for routine in routines[EVALUATE:-1])
            design = replace(loose, lanes=lanes, routines=routines, budget=budget)
            if device is None or all(map(le, astuple(design.resources(device)), astuple(device.capacity))):
                yield design
