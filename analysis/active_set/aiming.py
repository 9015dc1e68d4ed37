"""From a design in floats to one whose check proves its tolerance. The proof trusts none of this."""

from bisect import bisect_left
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from almforge.analysis.active_set.candidate import Candidate
from almforge.analysis.active_set.exact import Balls, ExactDual, enclosed
from almforge.analysis.active_set.proof import Errors, Ideal, Reading, carried, conclude
from almforge.analysis.active_set.quantise import least_margin, to_words
from almforge.analysis.active_set.settings import SETTINGS
from almforge.analysis.intervals import Unproved
from almforge.analysis.words import TooShort
from almforge.golden.active_set.arithmetic import LOG_FRACTION, rough_log
from almforge.golden.active_set.design import ActiveSetDesign
from almforge.golden.formats import Format, Words
from almforge.problem.form import Floats


class Aimer:
    """`allowed` is each output's error, and `total` the sum of the sizes of the multipliers, in words, to allow for."""

    def __init__(self, exact: ExactDual, core: Candidate, allowed: Floats, total: int) -> None:
        self._exact, self._core, self._allowed, self._total = exact, core, allowed, total
        self.reading = _with_exact_weights(exact, core.design, core.reading)

    def design(self) -> ActiveSetDesign:
        """With the widest margins that the tolerance allows, since narrow ones cost rounds. Raises TooShort."""
        word = self._rounded.word
        least, most = (int(rough_log(np.array(size))) for size in (least_margin(word), word.largest >> 6))
        try:
            share = self._share(least, self._total)
        except Unproved as error:
            raise TooShort(str(error)) from error
        if share > 1:
            raise TooShort(f"the bound is {share:.3g} times the allowed error")
        widest = least + bisect_left(range(least + 1, most), True, key=lambda one: self._fails(one, self._total))
        # Past what rounding needs, room goes to larger multipliers.
        margin = min(widest, max((least + widest) // 2, least + (SETTINGS.spare_margin_bits << LOG_FRACTION)))
        totals = [self._total << bits for bits in range((word.largest // self._total).bit_length())]
        return self._aimed(margin, totals[bisect_left(totals, True, key=lambda one: self._fails(margin, one)) - 1])

    @cached_property
    def _rounded(self) -> ActiveSetDesign:
        """Each coefficient is the word nearest to its exact value. A row keeps its constant, which is only a center."""
        design = self._core.design
        ideal, size = Ideal(self._exact, design, self.reading), len(design.rows)
        offsets, matrix = design.offsets.copy(), design.matrix.copy()
        outputs = np.s_[size + 2 :: 3] if design.has_moving_limits else np.s_[size:]
        rows = np.where(carried(design)[0, :, None], *ideal.rows)
        offsets[:-1, :size] = _nearest(ideal.on_words(rows)[:-1], design.word)
        offsets[:, outputs] = _nearest(ideal.on_words(ideal.outputs), design.word)
        matrix[:, :size], matrix[:, outputs] = np.hsplit(_nearest(ideal.matrix, design.word), [size])
        return replace(design, offsets=offsets, matrix=matrix)

    @cached_property
    def _errors(self) -> Errors:
        return Errors(self._exact, self._rounded, self.reading)

    def _aimed(self, margin: int, total: int) -> ActiveSetDesign:
        """Each limit is drawn in so far that a row which passes the check is inside the user's."""
        rows, inward = self._rounded.rows, np.array([[1], [-1]])
        design = replace(self._rounded, rows=replace(rows, margin=np.full(len(rows), margin)), sum_limit=total)
        outside = np.ceil(self._errors.distances(design)[0].clip(-design.word.largest, design.word.largest)) + 2
        # A limit with no room in D lies beyond the word, and is drawn in already.
        moves = np.where(np.array([rows.least, rows.most]) == 0, outside.clip(min=0), outside) * carried(design)
        lower, upper = np.array([rows.lower, rows.upper]) + inward * moves.astype(np.int64)
        middle, crossed = (lower + upper) // 2, lower > upper
        lower, upper = np.where(crossed, middle, [lower, upper])
        return replace(design, rows=replace(design.rows, lower=lower, upper=upper))

    def _share(self, margin: int, total: int) -> float:
        return 1.001 * float((conclude(self._errors, self._aimed(margin, total)).outputs / self._allowed).max())

    def _fails(self, margin: int, total: int) -> bool:
        with suppress(Unproved):
            return self._share(margin, total) > 1
        return True


def _with_exact_weights(exact: ExactDual, design: ActiveSetDesign, reading: Reading) -> Reading:
    """A soft row's weight is a whole number of steps. Its value's step follows, which keeps M symmetric."""
    ends = np.maximum(-design.rows.least, design.rows.most)
    soft = ~design.rows.hard & (ends > 0)
    unit = np.where(soft, exact.rows.weight[exact.members] / np.maximum(ends, 1), reading.multiplier_step)
    return replace(reading, step=reading.step * (reading.multiplier_step / unit), multiplier_step=unit)


def _nearest(numbers: Balls, word: Format) -> Words:
    return to_words(enclosed(numbers).middle * 2.0**-word.fraction, word)
