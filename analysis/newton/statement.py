"""A problem in the units of a Newton core, and the set-up that works out one instance of it from the input words.

In these units the optimum is of size 1, or more under a heavy penalty, and a row has the length `gain`. The cost is
scaled so that ρ is 1.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from almforge.analysis.newton.settings import SETTINGS, Tuning
from almforge.analysis.newton.study import Study
from almforge.analysis.newton.tracing import Expression, Trace, Value, stored, total
from almforge.analysis.reference.scaling import magnitude
from almforge.golden.newton.arithmetic import integer_bits, least_pivot
from almforge.golden.newton.program import Operation
from almforge.problem.form import Affine, Floats

Entries = dict[int, Value]


@dataclass(frozen=True, eq=False)
class Row:
    """lower ≤ aᵀx ≤ upper, with None for a missing limit. An equality has one object for both."""

    # Its place in `all_rows`, and what that row is multiplied by: the least, if that depends on the instance.
    place: int
    scale: float
    entries: Entries
    lower: Value | None
    upper: Value | None
    # The end of a soft row's multiplier box.
    weight: float | None = None
    # Not 0 where the core cannot state the row faithfully. No solve may then end with the row active.
    unsound: Value = 0.0

    @property
    def is_equality(self) -> bool:
        return self.lower is self.upper and self.weight is None


@dataclass(frozen=True, eq=False)
class SmoothRow:
    """At the position aᵀx + offset, two tables hold the slope and the curvature, to be multiplied by `weights`."""

    entries: Entries
    offset: Value
    tables: tuple[int, int]
    weights: tuple[float, float]


class Statement:
    """Adds its sums to the routine that is being traced."""

    def __init__(self, trace: Trace, study: Study, tuning: Tuning) -> None:
        self._trace, self._study = trace, study
        self.unit = size = study.unit(tuning)
        form, integer = study.form, integer_bits(trace.word)
        self.gain = 2.0 ** ((integer - SETTINGS.headroom) / 2)
        # The core's cost is this times the form's.
        self.cost = self.gain**2 / tuning.penalty / study.curvature / size**2
        self.reach = 2.0 ** (integer - 1)

        self._matrices: dict[str, dict[int, Entries]] = {"P": defaultdict(dict), "A": defaultdict(dict)}
        for name, matrix in (("P", form.P), ("A", study.rows.A)):
            for i, j in np.argwhere(matrix).tolist():
                self._matrices[name][i][j] = float(matrix[i, j])
        for entry in form.entries:
            row = self._matrices[entry.matrix][entry.row]
            row[entry.column] = row.get(entry.column, 0.0) + self._input(entry.input) * entry.gain

        upper = {(i, j): one for i, row in self._matrices["P"].items() for j, one in row.items() if i <= j}
        self.P = {place: stored(one * (self.cost * size**2)) for place, one in upper.items()}
        self.q = [stored(self.affine(form.q, j) * (self.cost * size)) for j in range(len(form.P))]
        self.rows = [self._row(int(place)) for place in study.limited]
        self.smooth = [self._smooth(int(place)) for place in np.flatnonzero(study.rows.curve >= 0)]

    def affine(self, vector: Affine, index: int) -> Value:
        gains = vector.gain[index]
        return total(
            [float(vector.base[index]), *(self._input(k) * float(gains[k]) for k in np.flatnonzero(gains).tolist())]
        )

    def _input(self, index: int) -> Value:
        center, radius = self._study.input_scale(index, self._trace.word)
        return self._trace.inputs[index] * radius + center

    def _entries(self, place: int, scale: float) -> Entries:
        return {j: stored(one * (scale * self.unit)) for j, one in sorted(self._matrices["A"][place].items())}

    def _row(self, place: int) -> Row:
        study, rows = self._study, self._study.rows
        usual, most = study.lengths[1:, place] * self.unit
        sides = [side for side in (rows.lower, rows.upper) if np.isfinite(side.base[place])]
        limits = [self.affine(side, place) - self.affine(rows.offset, place) for side in sides]
        limits = limits[:1] if study.equal[place] else limits
        soft, unsound = np.isfinite(rows.weight[place]), 0.0
        if study.normalised[place]:
            sizes = (magnitude(side, study.form) + magnitude(rows.offset, study.form) for side in sides)
            entries, limits, faint = self._normalised(place, limits, max(size[place] for size in sizes))
            return Row(place, self.gain / most, entries, *self._sides(place, limits), unsound=faint)
        scale = self.gain / (usual or 1.0)
        limits = [stored(limit * scale) for limit in limits]
        for k, limit in enumerate(limits):
            # A limit that lies beyond the word is drawn in, which changes nothing unless the answer rests on it.
            if not isinstance(limit, Expression) and abs(limit) > self.reach:
                limits[k], unsound = float(np.sign(limit)) * self.reach, 1.0
        weight = min(float(rows.weight[place]) * self.cost / scale, self.reach) if soft else None
        unsound = 1.0 if weight == self.reach else unsound
        return Row(place, scale, self._entries(place, scale), *self._sides(place, limits), weight, unsound)

    def _sides(self, place: int, limits: list[Value]) -> tuple[Value | None, Value | None]:
        rows = self._study.rows
        return limits[0] if np.isfinite(rows.lower.base[place]) else None, (
            limits[-1] if np.isfinite(rows.upper.base[place]) else None
        )

    def _normalised(self, place: int, limits: list[Value], largest_limit: float) -> tuple[Entries, list[Value], Value]:
        """Divided by this instance's own length, or by more where that would take a limit beyond the word."""
        trace, room = self._trace, self.reach / self.gain
        longest = self._study.lengths[2, place] * self.unit
        # The sum of squares fills half the word's range, and so do the limits.
        scale = min(np.sqrt(self.reach / 2) / longest, 1 / (largest_limit / room or 1e-100))
        squared = [*self._entries(place, scale).values(), *(stored(limit * (scale / room)) for limit in limits)]
        length = trace.compute(total(one * one for one in squared))
        inverse = trace.compute(total(one * one for one in squared), Operation.ROOT)
        faint = trace.compute(least_pivot(trace.word) * trace.last_bit - length, Operation.NOT_NEGATIVE)
        entries = {j: stored(one * inverse) for j, one in self._entries(place, scale * self.gain).items()}
        return entries, [stored(limit * (scale * self.gain) * inverse) for limit in limits], faint

    def _smooth(self, place: int) -> SmoothRow:
        rows, number = self._study.rows, int(self._study.rows.curve[place])
        curve = self._study.curves[number]
        width, weight = curve.high - curve.low, float(rows.weight[place]) * self.cost
        offset = stored((self.affine(rows.offset, place) - curve.low) * (1 / width))
        weights = weight * width * curve.slope.unit, weight * width**2 * curve.curvature.unit
        return SmoothRow(self._entries(place, 1 / width), offset, (1 + 2 * number, 2 + 2 * number), weights)


def dot(entries: Entries, vector: list[Expression] | list[Value] | Floats) -> Value:
    return total(entry * vector[j] for j, entry in entries.items())
