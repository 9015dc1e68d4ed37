"""The search for the word in certified mode: the shortest whose check proves the tolerance on nearly every draw."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from almforge.analysis.active_set.aiming import Aimer
from almforge.analysis.active_set.candidate import Candidate
from almforge.analysis.active_set.dual import Dual
from almforge.analysis.active_set.exact import ExactDual
from almforge.analysis.active_set.settings import SETTINGS
from almforge.analysis.active_set.word_length import Instances, Trial, WordSearch
from almforge.analysis.intervals import Unproved
from almforge.analysis.options import NoDesign
from almforge.analysis.words import TooShort
from almforge.problem.form import StandardForm


class CertifiedSearch(WordSearch):
    def candidates(self) -> Iterator[Trial]:
        dual, tuning = self._dual, self._tuning
        sums = np.abs(dual.multipliers(self.optima)) @ dual.lengths
        for share in SETTINGS.given_up:
            most = np.quantile(sums[: len(tuning.optima)], 1 - share, method="higher") if share else np.inf
            kept = self.optima[sums <= sums[: tuning.given].max(initial=most)]
            instances = Instances(dual, kept, tuning, SETTINGS.scant_box) if share else self._ample
            for bits in self._lengths():
                try:
                    trial = self._trial(
                        self._aimed(bits, instances, 1.01 if share else SETTINGS.ample_sum), instances.hard
                    )
                except TooShort as error:
                    self.obstacle = f"with {bits}-bit words, {error}"
                    continue
                self.given_up = max(share, SETTINGS.given_up[1])
                yield trial

    def _dual_of(self, form: StandardForm) -> Dual:
        return Dual.of(form, self.optima, for_proof=True)

    @cached_property
    def _exact(self) -> ExactDual:
        try:
            return ExactDual(self._tuning.goal.scaled.user, self._dual.members, eliminates=True)
        except Unproved as error:
            raise NoDesign(f"no design is certified: {error}") from error

    def _aimed(self, bits: int, instances: Instances, headroom: float) -> Candidate:
        core = self._core(bits, instances)
        words = np.abs(self._dual.multipliers(instances.optima)) @ (1 / core.multiplier_step)
        total = min(int(headroom * words.max()) + core.design.one // 1024 + 1, core.design.word.largest)
        aimer = Aimer(self._exact, core, self._tuning.goal.outputs, total)
        return replace(core, design=aimer.design(), reading=aimer.reading)
