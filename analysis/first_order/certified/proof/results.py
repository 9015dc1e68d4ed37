"""From where a core's iterate is to what its user gets: the returned variables, their objective and their rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from almforge.analysis.first_order.certified.proof.enclosure import Enclosure, line
from almforge.analysis.first_order.certified.proof.reading import FLOAT_ERROR, Map, Reader
from almforge.analysis.intervals import Interval, Line, inverse, length, require, up
from almforge.problem.form import Floats

# A budget: each cause of error, in words, with its share of a bound.
Terms = dict[str, float]

OUTPUT_ROUNDING = "rounding the outputs"
LIMIT_ROUNDING = "rounding the limits and weights"
STEP_ROUNDING = "rounding in a step"
EXIT_THRESHOLD = "the exit threshold"


def total(terms: Terms) -> float:
    return up(sum(terms.values()))


@dataclass(frozen=True, eq=False)
class Bounds:
    """On a solved result, in the user's units. Infinite where nothing is proved."""

    # |returned − optimal|, for each returned variable.
    outputs: Floats
    # |f(x) − f*|, and the 2-norm of the hard rows' violations.
    objective: float
    violation: float
    terms: Terms

    def either(self, other: "Bounds") -> "Bounds":
        """For a result that meets one or the other."""
        terms = max(self.terms, other.terms, key=total)
        worst = max(self.objective, other.objective), max(self.violation, other.violation)
        return Bounds(np.maximum(self.outputs, other.outputs), *worst, terms)


class Outputs:
    """The output phase. `ideal` is what it stands for, and every point that it is compared with lies in `box`."""

    def __init__(self, reader: Reader, ideal: Map, words: Mapping[str, Interval], box: tuple[Line, Line]) -> None:
        self._reader, self._problem = reader, reader.problem
        outputs, name, theta = reader.problem.form.outputs, reader.design.output.block, reader.theta
        self._scale = scale = reader.values[name]
        self._rounding = reader.error(name, [ideal], words)
        self._decoding = up((np.abs(scale.center) + scale.step * reader.largest) * FLOAT_ERROR)
        self._x = box[0].over(theta).hull(box[1].over(theta))
        self._limits = [end.over(theta) for end in reader.limit_words(name)]

        rising, falling = outputs.matrix.clip(min=0), outputs.matrix.clip(max=0)
        ends = [near.mapped(rising) + far.mapped(falling) + line(outputs.offset) for near, far in (box, box[::-1])]
        self._span = ends[0].over(theta).hull(ends[1].over(theta))
        in_box = self._overhangs(*ends)
        own = self._overhangs(line(outputs.lower), line(outputs.upper))
        own[np.isinf([outputs.lower.base, outputs.upper.base])] = np.inf
        self._overhang, self._optimum_overhang = in_box.max(axis=0), np.minimum(in_box, own).max(axis=0)

    def _overhangs(self, bottom: Line, top: Line) -> Floats:
        """How far below and above the core's clamp, and the host's, a number between these can lie."""
        reader = self._reader
        lower, upper = reader.limits(reader.design.output.block)
        core = np.array([(lower - bottom).over(reader.theta).high, (top - upper).over(reader.theta).high])
        low, high = np.array([(word.low, word.high) for word in reader.design.outputs], dtype=float).T
        host = np.nan_to_num([low - bottom.over(reader.theta).low, top.over(reader.theta).high - high])
        return up(np.maximum(core, host).clip(min=0))

    def error(self, before: Floats) -> Floats:
        """|returned − the outputs of a point of the box|, when the ideal map is within `before` of those.

        Also shows that no output saturates.
        """
        error = up(before + self._rounding)
        words = (self._span.widened(error) - self._scale.center) / self._scale.step
        lower, upper = self._limits
        bottom = np.minimum(np.maximum(words.low, lower.low), upper.low)
        top = np.minimum(np.maximum(words.high, lower.high), upper.high)
        require(np.floor(np.maximum(-bottom, top)) <= self._reader.largest, "an output may saturate")
        return up(np.maximum(error, self._overhang) + self._decoding)

    def distance(self, before: Floats) -> Floats:
        """The same for an optimum, whose outputs are inside their own bounds too. It needs `error` to have passed."""
        return up(np.maximum(before + self._rounding, self._optimum_overhang) + self._decoding)

    def effects(self, error: Floats) -> tuple[float, float]:
        """What moving a point of the box until its outputs are those returned does to its cost and its hard rows.

        Those are the cost and the rows as written: a variable that presolve fixed is rounded like any other.
        """
        move, problem = up(self._completion @ error), self._written
        cost = up(float(problem.slopes(self._written_box.widened(move)) @ move))
        return cost, length(problem.A.size[problem.hard] @ move) * problem.hard.any()

    @cached_property
    def _written(self) -> Enclosure:
        return Enclosure(self._problem.form.as_written())

    @cached_property
    def _written_box(self) -> Interval:
        written = self._problem.form.written
        if written is None:
            return self._x
        box, kept = line(written.fixed).over(self._problem.theta), written.kept
        box.middle[kept], box.radius[kept] = self._x.middle[: len(kept)], self._x.radius[: len(kept)]
        return box

    @cached_property
    def _completion(self) -> Floats:
        """|A right inverse| of the outputs' matrix. An output that no variable moves is left out."""
        matrix = self._written.form.outputs.matrix
        used = matrix.any(axis=1)
        completion = np.zeros(matrix.T.shape)
        completion[:, used] = (matrix[used].T @ inverse(Interval.of(matrix[used]) @ matrix[used].T)).size
        return completion
