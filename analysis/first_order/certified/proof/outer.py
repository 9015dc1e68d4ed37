"""The proof for PGM and for the projected ALM around it, plain or accelerated.

Each way of ending bounds one number, the *gap*: the excess over f* of the cost plus an exact penalty on the hard rows.
"""

import math
from dataclasses import replace

import numpy as np

from almforge.analysis.first_order.blocks import ROWS, VARIABLES
from almforge.analysis.first_order.certified.proof.contraction import Thresholds
from almforge.analysis.first_order.certified.proof.enclosure import line
from almforge.analysis.first_order.certified.proof.gradient import LEAD, TRAIL, InnerLoop
from almforge.analysis.first_order.certified.proof.reading import Map, Reader, Reading, numbers
from almforge.analysis.first_order.certified.proof.results import (
    EXIT_THRESHOLD,
    LIMIT_ROUNDING,
    OUTPUT_ROUNDING,
    STEP_ROUNDING,
    Bounds,
    Outputs,
    Terms,
    total,
)
from almforge.analysis.intervals import Interval, down, length, require, up
from almforge.golden.first_order.program import Role, Writes
from almforge.golden.formats import Words
from almforge.problem.form import Floats

AVERAGE = "average"
# Zero until the last round, and then what takes the iterate to the average.
TO_AVERAGE = "to_average"
# The accelerated loop's multipliers as last committed, and the distance of the estimates from their centre.
KEPT = "kept_multipliers"
MULTIPLIER_STEP = "multiplier_step"

INNER_ERROR = "the inner loop's error"
MULTIPLIER_ERROR = "the error of the multiplier step"
OUTER_COUNT = "the outer iterations left undone"


def stages(smooth: list[str], *, rows: bool, momentum: bool, accelerated: bool) -> list[list[str]]:
    """The blocks of each stage of the loop."""
    return [
        [ROWS] * rows + smooth,
        [VARIABLES] + [AVERAGE] * rows + [LEAD, KEPT, MULTIPLIER_STEP] * accelerated,
        [TRAIL] * momentum + [TO_AVERAGE] * rows,
    ]


class Descent:
    """PGM alone. `reader.problem` has a finite box."""

    def __init__(self, reader: Reader, reading: Reading) -> None:
        self._reader, self._problem = reader, reader.problem
        self.inner = inner = InnerLoop(reader, reading.metric)
        rows, fast = bool(self._problem.limited.any()), reading.method == "accelerated"
        require(rows == (reading.method != "pgm"), "PGM is the method for a problem with no rows, and for no other")
        require((LEAD in reader.operands) == fast, "the loop is not that of the method named")
        reader.require_loop(stages(list(inner.smooth), rows=rows, momentum=bool(inner.momentum), accelerated=fast))
        self.step_error, self.least_level = inner.step_error, inner.least_level

        outputs, read = self._problem.form.outputs, [VARIABLES] + [TO_AVERAGE] * rows
        self._words = inner.words | {name: reader.span(name) for name in read[1:]}
        returned = Map(dict.fromkeys(read, Interval.of(outputs.matrix)), line(outputs.offset))
        self._outputs = Outputs(reader, returned, self._words, inner.box)
        convexity = self._problem.convexity(inner.region)
        self._reach = convexity.reach(outputs.matrix) if convexity else None
        # Optimum and result each move between the user's box and the core's.
        self._limit_gap = 2 * float(self._problem.slopes(inner.region) @ inner.box_error)
        # What a unit of gap allows in the objective, and in the violations.
        self._per_gap = (1.0, 0.0)

    def thresholds(self, level: float) -> dict[str, Words]:
        return self.inner.thresholds(level)

    def iterations(self, thresholds: Thresholds) -> int:
        return self.inner.iterations(thresholds)

    def _tilt(self, thresholds: Thresholds) -> Terms:
        """When the test passes, x⁺ is optimal for a gradient that is off by no more than the sum of these."""
        inner = self.inner
        return {
            EXIT_THRESHOLD: inner.length(inner.last_step(thresholds)),
            STEP_ROUNDING: inner.length(inner.step_error),
        }

    def bounds(self, thresholds: Thresholds, *, objective: bool) -> Bounds:
        inner, tilt = self.inner, self._tilt(thresholds)
        terms = {INNER_ERROR: inner.gap(total(tilt)), LIMIT_ROUNDING: self._limit_gap}
        bounds = self._from_gap(terms, inner.overshoot(thresholds), objective)
        if self._reach is None or not inner.convexity:
            return bounds
        # Without rows the distance is linear in the tilt, and needs no root of a gap.
        tilt[LIMIT_ROUNDING] = inner.length(inner.box_error)
        moved = np.abs(self._problem.form.outputs.matrix) @ (inner.overshoot(thresholds) + inner.box_error)
        error = self._outputs.distance(self._reach * total(tilt) / math.sqrt(inner.convexity) + moved)
        return replace(bounds, outputs=np.minimum(error, bounds.outputs), terms=bounds.terms if objective else tilt)

    def _from_gap(self, terms: Terms, astray: Floats, objective: bool, violation: float | None = None) -> Bounds:
        """The outputs are read `astray` from a point of the core's box, whose nearest in the user's has this gap.

        `violation` is a bound for that point which does not come from the gap.
        """
        gap, matrix = total(terms), np.abs(self._problem.form.outputs.matrix)
        moved = matrix @ (astray + self.inner.box_error)
        error = self._outputs.error(moved)
        distance = np.full(len(moved), np.inf)
        if self._reach is not None:
            distance = self._outputs.distance(moved + self._reach * math.sqrt(2 * gap))
        if not objective:
            return Bounds(distance, np.inf, np.inf, terms)
        cost, rows = self._outputs.effects(error)
        terms = terms | {OUTPUT_ROUNDING: cost}
        worst = up(self._per_gap[0] * gap + total({OUTPUT_ROUNDING: cost}))
        violation = self._per_gap[1] * gap if violation is None else violation
        return Bounds(distance, worst, up(violation + rows) * bool(violation or rows), terms)


class Alm(Descent):
    """The projected ALM. It ends on its last iterate if the exit test passes, and else on its average."""

    def __init__(self, reader: Reader, reading: Reading, multipliers: Floats) -> None:
        super().__init__(reader, reading)
        self._damping, self.multipliers, inner = reading.damping, multipliers, self.inner
        require(
            (reading.method == "accelerated") == (0 < self._damping <= 0.5) and self._damping >= 0, "θ is out of range"
        )
        reader.require_zero_start(ROWS)
        self._read_multiplier_box(multipliers[self._problem.limited])
        self._hard = self._problem.hard[self._problem.limited]
        # A hard row whose multiplier is cut short then keeps the solve from `solved`.
        flags = reader.design.block(ROWS).hard
        self.flagged = bool(self._hard.any() and flags is not None and flags[self._hard].all())
        self._tested = ROWS
        self._test_error, self._centre_error = np.zeros((2, len(self._hard)))
        if self._damping:
            self._read_acceleration()

        identity, average = Interval.of(np.eye(len(inner.step_error))), reader.span(AVERAGE)
        self._words |= {AVERAGE: average}
        self._averages = numbers(reader.operands[AVERAGE], average)
        reader.require_zero_start(TO_AVERAGE)
        jump = {AVERAGE: identity, VARIABLES: -identity}
        self._jump_error = reader.follower(TO_AVERAGE, Writes.AT_END, jump, self._words, self._averages - inner.region)

    def _read_multiplier_box(self, bound: Floats) -> None:
        inner, problem = self.inner, self._problem
        hard, weights = problem.hard[problem.limited], problem.soft_weights[problem.limited]
        hard_weight, violations = np.zeros(len(problem.hard)), problem.violations(inner.region)[problem.limited]
        hard_weight[problem.limited] = widest = inner.caps.high.max(axis=0)
        weight_error = ((inner.caps - weights).size * inner.sides).max(axis=0) * ~hard
        slopes = problem.slopes(inner.region, hard_weight) + problem.A.size[problem.limited].T @ weight_error
        self._limit_gap = up(2 * float(slopes @ inner.box_error) + 2 * float(weight_error @ violations))
        self._first_gap = up(float(slopes @ (2 * inner.points.radius) + widest @ violations))
        self.diameter = inner.multiplier_length(inner.caps.high.sum(axis=0))
        lengths = widest / inner.penalties.root().low
        # The hard rows are penalised in a 2-norm, which takes no multiplier longer than the longest side of D.
        self.radius = length(np.append(lengths[~hard], lengths[hard].max(initial=0)))
        if hard.any():
            caps = np.where(inner.sides, inner.caps.low, np.inf).min(axis=0)[hard]
            require(caps > bound[hard], "the multiplier box does not hold the optimal multipliers")
            used = up(float((bound[hard] / caps).max()))
            require(used < 1, "the multiplier box does not hold the optimal multipliers")
            self._per_gap = (max(1.0, up(used / down(1 - used))), up(1 / (down(1 - used) * float(caps.min()))))

    def _read_acceleration(self) -> None:
        reader, inner, words = self._reader, self.inner, self._words
        words[KEPT], identity = reader.span(KEPT), Interval.of(np.eye(len(inner.penalties.middle)))
        keep, box = 1 - Interval.of(self._damping), numbers(reader.operands[ROWS], words[ROWS])
        new, old = keep * 2.0 - 1.0, -(keep * keep)
        for name in (LEAD, KEPT, MULTIPLIER_STEP):
            reader.require_zero_start(name)
        kept = reader.follower(KEPT, Writes.ON_OUTER_STEP, {ROWS: identity}, words, box)
        lead = reader.follower(
            LEAD, Writes.ON_OUTER_STEP, {ROWS: identity * new, KEPT: identity * old}, words, box * new + box * old
        )
        step = reader.follower(
            MULTIPLIER_STEP, Writes.AT_END, {ROWS: identity, KEPT: -identity, LEAD: -identity}, words, None
        )
        self._tested = MULTIPLIER_STEP
        self._centre_error, self._test_error = up(kept + lead), up(kept + step)

    def average_error(self, rounds: int) -> Floats:
        """Between the average as read by the outputs, and the exact one of the points that it was fed."""
        reader, identity = self._reader, Interval.of(np.eye(len(self._jump_error)))
        holds = self.inner.region
        if self._damping:
            matrices = {AVERAGE: identity * (1 - Interval.of(self._damping)), VARIABLES: identity * self._damping}
            each = reader.follower(AVERAGE, Writes.ON_OUTER_STEP, matrices, self._words, holds)
            return up(each / self._damping + self._left(rounds) * 2 * self._averages.radius + self._jump_error)
        # The sum begins at a point of its own word, and each round trades a share of that point for the iterate.
        starts = [phase for phase in reader.design.phases() if phase.block == AVERAGE and phase.role is Role.START]
        require(
            all(not phase.matrices and not phase.bias.any() for phase in starts),
            "the average does not start at its centre",
        )
        centre, share = Interval.of(reader.operands[AVERAGE].center), Interval.of(1.0) / float(rounds)
        matrices = {AVERAGE: identity, VARIABLES: identity * share}
        each = reader.follower(
            AVERAGE, Writes.ON_OUTER_STEP, matrices, self._words, holds.hull(centre), -(centre * share)
        )
        return up(each * rounds + self._jump_error)

    def _left(self, rounds: int) -> float:
        """(1 − θ)^rounds."""
        return up(math.exp(down(rounds * math.log1p(-self._damping)) * (1 - 2.0**-28)))

    def rounds_for(self, gap: float) -> int:
        """The accelerated rounds after which the start's share of the gap is this small."""
        return max(1, math.ceil(math.log(max(self._first_gap / gap, 1)) / -math.log1p(-self._damping)))

    def row_thresholds(self, gap: float) -> dict[str, Words]:
        """Thresholds on the multipliers' step that use this much of the gap."""
        unit = self._reader.operands[self._tested].step / self.inner.penalties.root().low
        level = gap / max(self.diameter, 1e-100) / math.sqrt(len(unit))
        return {self._tested: np.minimum(level / unit, self._reader.largest // 2).astype(np.int64)}

    def at_exit(self, thresholds: Thresholds, *, objective: bool) -> Bounds:
        inner, tilt = self.inner, self._tilt(thresholds)
        if self._damping:
            room = self._reader.room(self._tested)
            require(room > thresholds[self._tested], "a clamp can hide the multipliers' step from the exit test")
        step = thresholds[self._tested] * self._reader.operands[self._tested].step
        slip = tilt[EXIT_THRESHOLD] + inner.row_error + inner.multiplier_length(self._test_error)
        terms = {
            EXIT_THRESHOLD: inner.multiplier_length(step) * self.diameter,
            INNER_ERROR: inner.gap(total(tilt)),
            MULTIPLIER_ERROR: slip * self.diameter,
            LIMIT_ROUNDING: self._limit_gap,
        }
        violation = self._violation(step + self._test_error, inner.last_step(thresholds)) if self.flagged else None
        return self._from_gap(terms, inner.overshoot(thresholds), objective, violation)

    def at_limit(self, thresholds: Thresholds, rounds: int, average_error: Floats, *, objective: bool) -> Bounds:
        inner, overshoot = self.inner, self.inner.overshoot(thresholds)
        stored = inner.length(overshoot) + inner.row_error
        slip, piling, undone = stored, 1.0, self.radius**2 / (2 * rounds)
        if self._damping:
            slip, piling = 3 * stored + inner.multiplier_length(self._centre_error), 1 / self._damping
            undone = self._left(rounds) * self._first_gap + (self._damping * self.radius) ** 2 / 2
        terms = {
            OUTER_COUNT: undone,
            INNER_ERROR: piling * inner.gap(total(self._tilt(thresholds))),
            MULTIPLIER_ERROR: piling * slip * self.diameter,
            LIMIT_ROUNDING: self._limit_gap,
        }
        violation, caps = None, inner.caps.high.max(axis=0)
        if self.flagged and not self._damping:
            violation = self._violation(caps / rounds, overshoot)
        elif self.flagged:
            energy = self._left(rounds) * self._first_gap + terms[INNER_ERROR] + terms[MULTIPLIER_ERROR]
            beyond = (
                self._damping
                * (math.sqrt(2 * energy) + 2 * stored)
                / float(inner.penalties.root().low[self._hard].min())
            )
            first = self._left(rounds) * length(self._problem.violations(inner.region)[self._problem.hard])
            violation = self._violation(self._damping**2 * caps + self._centre_error, overshoot) + beyond + first
        return self._from_gap(terms, overshoot + average_error, objective, violation)

    def _violation(self, step: Floats, away: Floats) -> float:
        """Where no multiplier was cut short, a row's violation is at most its multiplier's step ÷ ρ: for any instance.

        The step was taken `away` from a point of the core's box.
        """
        inner, problem = self.inner, self._problem
        at_step = (step + inner.estimate_errors[problem.limited]) / inner.penalties.low
        return length(at_step[self._hard] + problem.A.size[problem.hard] @ (away + inner.box_error))
