"""The proof for ADMM. With P ≻ 0 and independent rows, an iteration is a contraction in the norm of ρ."""

import math
from collections.abc import Mapping

import numpy as np

from almforge.analysis.first_order.blocks import ROWS
from almforge.analysis.first_order.certified.proof.enclosure import (
    Enclosure,
    inner_point,
    line,
    relative_rows,
    require_ordered,
)
from almforge.analysis.first_order.certified.proof.reading import Map, Reader, numbers
from almforge.analysis.first_order.certified.proof.results import (
    EXIT_THRESHOLD,
    LIMIT_ROUNDING,
    STEP_ROUNDING,
    Bounds,
    Outputs,
    total,
)
from almforge.analysis.intervals import (
    Interval,
    down,
    inverse,
    length,
    norm,
    require,
    row_lengths,
    up,
)
from almforge.analysis.reference.scaling import all_rows
from almforge.golden.first_order.design import FirstOrderDesign
from almforge.golden.first_order.program import INPUT, Kind, Phase, Role
from almforge.golden.formats import Words
from almforge.problem.form import Floats

Thresholds = Mapping[str, Words]


def steps_to_shrink(start: float, end: float, loss: float) -> int:
    """A count k with start × (1 − loss)^k ≤ end."""
    require(end > 0 and loss > 0, "rounding can keep the exit test from passing")
    return max(0, math.ceil(up(math.log(up(start / end)) / -math.log1p(-min(loss, 0.999)))))


class FixedPoint:
    """The exact iteration's maps, and where its fixed point can be. No design enters.

    x = from_operands @ s + x_rest(θ), and the rows' values are through @ s + rows_rest(θ).
    """

    def __init__(self, problem: Enclosure, penalties: Floats) -> None:
        form, theta, rows = problem.form, problem.theta, all_rows(problem.form)
        require(not form.entries and not form.curves, "its matrices change or its cost is not quadratic")
        require(problem.convexity(None), "the cost is not strongly convex")
        require_ordered(rows.lower, rows.upper, rows.names, theta)
        members = np.isfinite(rows.lower.base) | np.isfinite(rows.upper.base)
        require(0 < members.sum() == len(penalties) <= len(form.P), "its rows and bounds are not independent")
        C, self.root = rows.A[members], Interval.of(penalties).root()
        self.offset, self.lower, self.upper = (part[members] for part in relative_rows(rows))
        self.sides = np.isfinite([rows.lower.base, rows.upper.base])[:, members]
        self.hard = np.isinf(rows.weight[members])
        self.caps = Interval.of(np.where(self.hard, 0, rows.weight[members])) / penalties

        Ct_rho = Interval.of(C.T) * penalties
        solve = inverse(problem.P + Ct_rho @ C)
        self.from_operands = solve @ Ct_rho
        self.x_rest = (self.offset.mapped(Ct_rho) + line(form.q)).mapped(-solve)
        self.through, self.rows_rest = C @ self.from_operands, self.x_rest.mapped(C) + self.offset
        self.reflection = self.gain(self.through * 2.0 - np.eye(len(C)))
        require(self.reflection < 1, "its rows and bounds are not independent")
        self._enclose(theta)

    def gain(self, matrix: Interval) -> float:
        """The matrix's norm, between two vectors in the norm of ρ."""
        return norm(matrix * self.root[:, None] / self.root)

    def length(self, bounds: Floats) -> float:
        return length(bounds * self.root.high)

    def _enclose(self, theta: Interval) -> None:
        """First by one step from a point inside the limits, then row by row from the fixed point's own equation."""
        inside = inner_point(self.lower, self.upper, self.sides, theta)
        step = (inside.mapped(self.through) + self.rows_rest - inside).over(theta)
        radius = up(2 * self.length(step.size) / down(1 - self.reflection) / self.root.low)
        values = inside.over(theta).widened(radius)
        lower, upper = self.lower.over(theta), self.upper.over(theta)
        closed = self.sides & self.hard
        self.slacks = values.within(np.where(closed[0], lower.low, -np.inf), np.where(closed[1], upper.high, np.inf))

        back = inverse(self.through)
        multipliers = (np.eye(len(radius)) - back) @ self.slacks + self.rows_rest.mapped(back).over(theta)
        most = np.where(self.hard, radius, np.minimum(radius, self.caps.high))
        reached = self.sides & [values.low < lower.high, values.high > upper.low]
        # For each side, the greatest size of the multiplier λ* ÷ ρ.
        self.multipliers = np.clip([-multipliers.low, multipliers.high], 0, most) * reached
        signed = Interval.between(-self.multipliers[0], self.multipliers[1])
        self.values, self.operands = self.slacks + signed, self.slacks - signed
        # x* is also fixed by its rows' values, which are the slacks.
        from_slacks = self.from_operands @ back
        self.x = from_slacks @ self.slacks + (self.x_rest - self.rows_rest.mapped(from_slacks)).over(theta)


class Contraction:
    def __init__(self, point: FixedPoint, reader: Reader) -> None:
        self._point, self._reader = point, reader
        design, problem = reader.design, reader.problem
        reader.require_loop([[ROWS]])
        block, self._scale = design.block(ROWS), reader.operands[ROWS]
        require(block.kind is Kind.ADMM_ROW and not np.any(block.hard), "the rows are not those of the method named")
        require(design.formats.value.bits + block.carry_shift <= 63, "its sums would pass the model's 64 bits")
        self._words = {ROWS: Interval(np.zeros(block.size), np.full(block.size, float(reader.largest)))}

        # 2 − α. It is all that the multipliers' own term can add to the rate, saturation included.
        carry, identity = 2.0**-block.carry_shift, np.eye(block.size)
        matrix = point.through * (2 - carry) + identity * (carry - 1)
        ideal = Map({ROWS: matrix}, point.rows_rest.times(np.full(block.size, 2 - carry)))
        self.rate = up(carry + (1 - carry / 2) * point.reflection)
        phase = reader.step(ROWS)
        require(phase.matrices.keys() == {ROWS}, "the rows are not those of the method named")
        stored = Interval.of(phase.matrices[ROWS]) * 2.0**-phase.shift * self._scale.step[:, None] / self._scale.step
        self._stored_rate = up(carry + point.gain(stored - identity * (carry / 2)))
        require(max(self.rate, self._stored_rate) < 1, "the iteration as stored is no contraction")

        self.step_error = reader.error(ROWS, [ideal], self._words)
        # The coefficients' errors cannot all line up in every row at once, so a norm often does better than the sums.
        at_center = reader.error(ROWS, [ideal], {ROWS: Interval.of(np.zeros(block.size))})
        spread = norm((stored - matrix) * point.root[:, None] * self._scale.step) * length(self._words[ROWS].radius)
        self.step_length = min(point.length(self.step_error), up(point.length(at_center) + spread))
        self._limit_error = point.length(self._multiplier_error(design))
        self.unit = Interval.of(self._scale.step) * point.root
        self._noise = up(length(self.unit.high) / down(1 - self._stored_rate))
        self.least_level = 1.1 * self._noise

        outputs = problem.form.outputs
        to_outputs = outputs.matrix @ point.from_operands
        self._reach = row_lengths(to_outputs / point.root)
        returned = Map({ROWS: to_outputs}, point.x_rest.mapped(outputs.matrix) + line(outputs.offset))
        box = reader.constant(point.x.low), reader.constant(point.x.high)
        self._outputs = Outputs(reader, returned, self._words, box)

    def _multiplier_error(self, design: FirstOrderDesign) -> Floats:
        """Between the core's map from a value to its multiplier, and one that leaves the fixed point where it is."""
        point, block = self._point, design.block(ROWS)
        assert block.multiplier_min is not None and block.multiplier_max is not None
        ends = np.array([-block.multiplier_min, block.multiplier_max])
        require((ends >= 0) & (point.sides | (ends == 0)), "a multiplier can act on a limit that is not there")
        box = Interval.of(ends) * self._scale.step
        past_weight = np.where(point.hard, 0, (box - point.caps).high)
        cap_error = np.maximum(past_weight, (point.multipliers - box).high).clip(min=0).max(axis=0)
        return up(cap_error + self._reader.limit_error(ROWS, point.lower, point.upper, list(ends > 0)))

    def thresholds(self, level: float) -> dict[str, Words]:
        """The same for each row, in the norm of ρ."""
        return {ROWS: np.minimum(level / self.unit.high, self._reader.largest).astype(np.int64)}

    def _distance(self, threshold: float) -> dict[str, float]:
        """The parts of a bound on ‖s − s*‖, and on ‖v − v*‖, after a step no longer than the threshold."""
        loss = down(1 - self.rate)
        return {
            EXIT_THRESHOLD: self.rate * threshold / loss,
            STEP_ROUNDING: self.step_length / loss,
            LIMIT_ROUNDING: 2 * self._limit_error * (1 + 1 / loss),
        }

    def bounds(self, thresholds: Thresholds, *, objective: bool) -> Bounds:
        point, terms = self._point, self._distance(length(thresholds[ROWS] * self.unit.high))
        distance = total(terms)
        operands, word = point.operands.widened(up(distance / point.root.low)), numbers(self._scale, self._words[ROWS])
        inside = (operands - word.middle).size <= down(self._scale.step * (self._reader.largest - 0.5))
        require(inside, "an operand may be saturated when the exit test passes")
        self._outputs.error(self._reach * distance)
        error = self._outputs.distance(self._reach * distance)
        effects = self._outputs.effects(error) if objective else (np.inf, np.inf)
        return Bounds(error, *effects, terms)

    def iterations(self, thresholds: Thresholds) -> int:
        """The stored map contracts too, so only the rounding of its sums keeps a step from shrinking to nothing."""
        reader, point = self._reader, self._point
        starts = [self._start(phase) for phase in reader.design.phases() if phase.role is Role.START]
        first = 2 * max(point.length((start - point.values).size) for start in starts) + total(self._distance(0.0))
        failing = down(float(((thresholds[ROWS] + 1) * self.unit.low).min()))
        return 1 + steps_to_shrink(up(first), down(failing - self._noise), down(1 - self._stored_rate))

    def _start(self, phase: Phase) -> Interval:
        value = self._reader.fixed_part(phase).over(self._reader.theta)
        for matrix in (matrix for segment, matrix in phase.matrices.items() if segment != INPUT):
            value = value.widened(np.abs(matrix).sum(axis=1, dtype=float) * 2.0**-phase.shift * self._reader.largest)
        return numbers(self._scale, value)
