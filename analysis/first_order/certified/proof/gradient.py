"""The proof for the inner loop: proximal gradient steps on the augmented Lagrangian, at fixed multipliers.

Lengths of x are in the norm of 1 ÷ step size, in which that function is 1-smooth. Lengths of multipliers are in the
norm of 1 ÷ ρ.
"""

import math

import numpy as np

from almforge.analysis.first_order.blocks import ROWS, VARIABLES, SmoothRange, interpolation_error
from almforge.analysis.first_order.certified.proof.contraction import Thresholds, steps_to_shrink
from almforge.analysis.first_order.certified.proof.enclosure import derivative, line, relative_rows
from almforge.analysis.first_order.certified.proof.reading import Map, Reader, numbers
from almforge.analysis.intervals import Interval, down, length, require, spectrum, up
from almforge.analysis.reference.optima import Flags
from almforge.golden.first_order.program import Kind, Writes
from almforge.golden.formats import Words
from almforge.problem.form import NO_CURVE, Floats

# A copy of the extrapolated point, whose residual says how far that point moved.
TRAIL = "trail"
# What the accelerated outer loop adds to the multipliers.
LEAD = "multiplier_lead"


def smooth_blocks(curves: Words) -> dict[str, Flags]:
    """The rows of each SMOOTH block."""
    return {f"smooth{index}": curves == index for index in np.unique(curves[curves != NO_CURVE])}


class InnerLoop:
    def __init__(self, reader: Reader, step_sizes: Floats) -> None:
        self._reader, self._problem = reader, reader.problem
        problem, block, self._scale = reader.problem, reader.design.block(VARIABLES), reader.operands[VARIABLES]
        require(block.kind is Kind.VARIABLE and block.writes is Writes.ALWAYS, "the variables are not stepped")
        self._root = Interval.of(step_sizes).root()
        self.momentum = block.momentum / 2**block.momentum_shift
        require(0 <= self.momentum < 1 and block.momentum < 2**53, "the momentum is not below 1")
        points = reader.span(VARIABLES)
        self.words = {VARIABLES: points.widened(2 * self.momentum * points.radius + 0.5 * bool(self.momentum))}
        require(np.floor(self.words[VARIABLES].size) <= reader.largest, "an iterate may saturate")

        self.box = line(problem.form.x_min), line(problem.form.x_max)
        self.box_error = reader.limit_error(VARIABLES, *self.box)
        # Holds every point of the core's box; and every point at which a gradient is taken, or a bound is used.
        self.points = numbers(self._scale, points)
        self.region = numbers(self._scale, self.words[VARIABLES]).hull(self.points.widened(self.box_error))
        self.diameter = self.length(2 * self.points.radius)

        self.smooth = smooth_blocks(problem.form.rows.curve)
        stiffness, self.estimate_errors = problem.stiffness(self.region)[1], np.zeros(len(problem.limited))
        self.penalties, self.row_error = Interval.of(np.ones(0)), 0.0
        if problem.limited.any():
            self._read_rows()
            stiffness[problem.limited] = self.penalties.high
        self.table_errors = {name: self._read_table(name, members) for name, members in self.smooth.items()}
        hessian = problem.P + (problem.A.T * stiffness) @ problem.A
        require(spectrum(hessian.scaled(self._root))[1] <= 1, "the step is too long for the curvature")
        self.convexity = max(spectrum(problem.least_hessian(self.region).scaled(self._root))[0], 0.0)

        own = reader.error(VARIABLES, [self._descent(P, A, step_sizes) for P, A in problem.ends], self.words)
        self.step_error = up(own + step_sizes * (problem.A.size.T @ self.estimate_errors))
        self._extrapolation_error = self._scale.step * 0.5 * bool(self.momentum)
        self._noise = self.length(self.step_error) + self.length(self._extrapolation_error)
        self._largest_error = up(float((self.step_error / self._root.low).max()))
        self._trail_error = self._read_trail() if self.momentum else 0 * self._scale.step

    def length(self, bounds: Floats) -> float:
        return length(bounds / self._root.low)

    def multiplier_length(self, bounds: Floats) -> float:
        return length(bounds / self.penalties.root().low)

    def _places(self, members: Flags) -> dict[tuple[int, int], int]:
        """The run-time entries of A in these rows, by place among them."""
        place, entries = np.cumsum(members) - 1, self._problem.form.entries
        return {
            (int(place[one.row]), one.column): one.input for one in entries if one.matrix == "A" and members[one.row]
        }

    def _row_maps(self, members: Flags, others: dict[str, Interval]) -> list[Map]:
        offset = relative_rows(self._problem.form.rows)[0][members]
        sources = {(VARIABLES, *place): source for place, source in self._places(members).items()}
        return [Map({VARIABLES: A[members]} | others, offset, sources) for _, A in self._problem.ends]

    def _read_rows(self) -> None:
        reader, members, rows = self._reader, self._problem.limited, self._problem.form.rows
        block, values, estimates = reader.design.block(ROWS), reader.values[ROWS], reader.operands[ROWS]
        plain = block.kind is Kind.ROW and not block.carry_shift and not np.any([values.center, estimates.center])
        require(plain and reader.step(ROWS).matrices, "the rows are not those of the method named")
        assert block.multiplier_min is not None and block.multiplier_max is not None
        self.sides = np.isfinite([rows.lower.base, rows.upper.base])[:, members]
        ends = np.array([-block.multiplier_min, block.multiplier_max])
        require(
            (ends >= 0) & (ends <= reader.largest * self.sides), "the multiplier box does not suit the rows' limits"
        )
        # For each side, the end of D.
        self.caps = Interval.of(ends) * estimates.step
        self.words[ROWS] = Interval.between(-ends[0].astype(float), ends[1].astype(float))
        self.penalties = Interval.of(estimates.step) / values.step
        others = {}
        if LEAD in reader.operands:
            self.words[LEAD], others[LEAD] = reader.span(LEAD), Interval.of(np.eye(block.size)) / self.penalties
        error = reader.error(ROWS, self._row_maps(members, others), self.words)
        _, lower, upper = relative_rows(rows)
        error += reader.limit_error(ROWS, lower[members], upper[members], list(ends > 0))
        self.estimate_errors[members] = up(error * self.penalties.high)
        self.row_error = self.multiplier_length(self.estimate_errors[members])

    def _read_table(self, name: str, members: Flags) -> float:
        """Returns a bound on |the table − g′|, from its knots as stored."""
        reader, form = self._reader, self._problem.form
        table, values, estimates = reader.design.block(name).table, reader.values[name], reader.operands[name]
        require(
            table is not None and np.ptp([*vars(values).values(), *vars(estimates).values()], axis=1).max() == 0,
            f"{name} has no table",
        )
        assert table is not None
        curve, error = (
            form.curves[form.rows.curve[members][0]],
            reader.error(name, self._row_maps(members, {}), self.words),
        )
        arguments = (
            Interval.of(table.low + (np.arange(len(table.knots)) << table.shift)) * values.step[0] + values.center[0]
        )
        reached = (self._problem.values(self.region)[members].widened(error) - values.center) / values.step
        require(
            (reached.low >= table.low) & (reached.high <= table.high),
            f"an argument of {curve.name} may leave its table",
        )
        require(np.abs(table.knots) <= reader.largest, f"the table of {curve.name} saturates")
        span = SmoothRange(curve, float(arguments.low[0]), float(arguments.high[-1]))
        knots = (
            Interval.of(table.knots) * estimates.step[0] + estimates.center[0] - derivative(curve, arguments)
        ).size.max()
        table_error = up(float(knots + estimates.step[0] / 2) + interpolation_error(span, len(table.knots) - 1))
        self.estimate_errors[members] = up(
            form.rows.weight[members] * (table_error + curve.curvature(span.low, span.high) * error)
        )
        self.words[name] = Interval.between(
            *(np.full(len(error), float(end)) for end in (table.knots.min(), table.knots.max()))
        )
        return table_error

    def _descent(self, P: Interval, A: Interval, step_sizes: Floats) -> Map:
        form, down_hill = self._problem.form, -step_sizes[:, None]
        matrices = {VARIABLES: P * down_hill + np.eye(len(step_sizes))}
        sources = {(VARIABLES, one.row, one.column): one.input for one in form.entries if one.matrix == "P"}
        blocks = self.smooth | ({ROWS: self._problem.limited} if ROWS in self.words else {})
        for name, members in blocks.items():
            matrices[name] = A[members].T * down_hill * (1.0 if name == ROWS else form.rows.weight[members])
            sources |= {(name, column, row): source for (row, column), source in self._places(members).items()}
        return Map(matrices, line(form.q).times(-step_sizes), sources)

    def _read_trail(self) -> Floats:
        copy = {VARIABLES: Interval.of(np.eye(len(self._scale.step)))}
        exact = numbers(self._scale, self.words[VARIABLES])
        return self._reader.follower(TRAIL, Writes.ALWAYS, copy, self.words, exact)

    def _units(self) -> dict[str, Interval]:
        """For each tested block, the length of its last bit."""
        tested = (VARIABLES, TRAIL) if self.momentum else (VARIABLES,)
        return {name: Interval.of(self._reader.operands[name].step) / self._root for name in tested}

    def thresholds(self, level: float) -> dict[str, Words]:
        """The same length for each element."""
        return {
            name: np.minimum(level / unit.high, self._reader.largest).astype(np.int64)
            for name, unit in self._units().items()
        }

    def last_step(self, thresholds: Thresholds) -> Floats:
        """A bound on |x⁺ − y| when the test passes."""
        return up(thresholds[VARIABLES] * self._scale.step)

    def overshoot(self, thresholds: Thresholds) -> Floats:
        """A bound on |y⁺ − x⁺| when the test passes. Outputs, averages and the next multipliers all read y⁺."""
        if not self.momentum:
            return 0 * self._scale.step
        moved = thresholds[TRAIL] * self._reader.operands[TRAIL].step + 2 * self._trail_error
        return up(self.last_step(thresholds) + np.maximum(moved, self._extrapolation_error))

    def gap(self, tilt: float) -> float:
        """B_in: the most that a point can lose, if it is optimal once the gradient is tilted by this much."""
        return up(min(tilt * self.diameter, tilt**2 / (2 * self.convexity) if self.convexity else np.inf))

    @property
    def _damping(self) -> float:
        return (1 - self.momentum) / (1 + self.momentum)

    def _resting(self) -> tuple[float, float]:
        """With momentum: the share of the energy's root that a step removes, and the residual that noise keeps up."""
        require(up(self._damping**2) <= self.convexity, "the momentum is too small for the cost's convexity")
        loss = down(self._damping / (1 + math.sqrt(1 - self._damping)))
        rounding = 2 * self.length(self._extrapolation_error + self._trail_error)
        return loss, up((2 + 4 * self.momentum) * 2 * self._noise / loss + rounding)

    @property
    def least_level(self) -> float:
        return 1.1 * self._resting()[1] if self.momentum else 1.01 * (self._noise + self._largest_error)

    def iterations(self, thresholds: Thresholds) -> int:
        """K_in: from any two points of the box, the test passes within this many steps."""
        failing = down(min(float(((thresholds[name] + 1) * unit.low).min()) for name, unit in self._units().items()))
        noise, diameter = up(self._noise), self.diameter
        if self.momentum:
            loss, resting = self._resting()
            energy = math.sqrt(((1 + self.momentum) ** 2 + 1) * diameter**2 + 2 * noise * diameter)
            return 3 + steps_to_shrink(up((2 + 4 * self.momentum) * energy), down(failing - resting), loss)
        clear = down(failing - self._largest_error)
        require(clear > noise, "rounding can keep the exit test from passing")
        descent = down((clear - noise) * (clear + noise) / 2)
        count = 2 + math.ceil(up(2 * noise * diameter / descent + diameter / math.sqrt(descent)))
        if self.convexity and (room := down(failing - up(noise * (1 + 2 / self.convexity)))) > 0:
            count = min(count, 1 + steps_to_shrink(2 * diameter, room, self.convexity))
        return count
