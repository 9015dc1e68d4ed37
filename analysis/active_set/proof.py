"""What a passed check proves of the user's problem. `docs/guarantees.md` has the theorem, in the same names.

It reads the design as stored, and assumes of the multipliers only what `Solver.gather` clamps them to.
"""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from almforge.analysis.active_set.exact import Balls, ExactDual, balls, enclosed, lines, precisely
from almforge.analysis.intervals import Interval, require, up
from almforge.golden.active_set.design import ActiveSetDesign
from almforge.golden.formats import Format
from almforge.problem.form import Affine, Floats, Indices, StandardForm

# The host's float64, as a share of a word or of a sum's terms.
_FLOAT_ERROR = 2.0**-50
# Below a limit, and above it.
_SIDES = np.array([[-1.0], [1.0]])

INPUTS, COEFFICIENTS, MATRIX, SUMS = "rounded inputs", "rounded coefficients", "rounded M", "rounded sums"
MARGINS = "the check's margins"


@dataclass(frozen=True, eq=False)
class Reading:
    """What the rows' words are meant to be. It is a hint: a wrong one spoils the bounds, and cannot falsify them."""

    # Each row's place in `all_rows`, and what a last bit of its value and of its multiplier is in the user's units.
    members: Indices
    step: Floats
    multiplier_step: Floats
    eliminates: bool

    def to_json(self) -> str:
        return json.dumps(vars(self), default=np.ndarray.tolist)

    @classmethod
    def from_json(cls, text: str) -> "Reading":
        data = json.loads(text)
        step, multiplier_step = (np.array(data[name], dtype=float) for name in ("step", "multiplier_step"))
        return cls(np.array(data["members"], dtype=np.int64), step, multiplier_step, bool(data["eliminates"]))


class Ideal:
    """The coefficients that a design would store, if it did not round them. A column is one of the core's values."""

    @precisely
    def __init__(self, exact: ExactDual, design: ActiveSetDesign, reading: Reading) -> None:
        rows, outputs, size, members = exact.rows, exact.form.outputs, len(design.rows), exact.members
        center, step = np.array([(word.center, word.step) for word in design.outputs]).T
        require(len(members) == size and len(step) == len(outputs.names), "the design is not of this problem")
        require(np.concatenate([reading.step, reading.multiplier_step, step]) > 0, "a step is not positive")
        self._design, self.weight = design, rows.weight[members]
        # The end of a soft row's box is its weight exactly, so the rounding of that counts as an error in M.
        self.soft, ends = ~design.rows.hard.astype(bool), np.maximum(-design.rows.least, design.rows.most)
        self.soft &= ends > 0
        require(np.isfinite(self.weight[self.soft]), "a hard row is stored as a soft one")
        units = balls(np.where(self.soft, self.weight, reading.multiplier_step)) / balls(np.where(self.soft, ends, 1.0))
        self.multiplier_step = enclosed(units)
        steps = balls(np.append(reading.step, step))[:, None]
        self.matrix = (exact.response * units / steps * design.one).T

        def from_center(vector: Balls) -> Balls:
            return np.asarray((vector - lines(Affine.constant(center, vector.shape[1] - 1))) / steps[size:])

        # In words, as lines in θ: each row less its lower limit, and less its upper; the outputs; and their bounds.
        self.rows = [(exact.start[:size] - lines(end[members])) / steps[:size] for end in (rows.lower, rows.upper)]
        self.outputs = from_center(exact.start[size:])
        self.bounds = [from_center(lines(end)) for end in (outputs.lower, outputs.upper)]

    @precisely
    def on_words(self, line: Balls) -> Balls:
        """A line in θ as coefficients on the input words, and last on 1."""
        found = [0 * line[:, -1]] * len(self._design.inputs) + [line[:, -1]]
        sources = sorted(word.source for word in self._design.inputs if word.source is not None)
        require(sources == list(range(line.shape[1] - 1)), "the input words are not the problem's inputs")
        for k, word in enumerate(self._design.inputs):
            if word.source is not None:
                found[k] = line[:, word.source] * word.step * self._design.one
                found[-1] = found[-1] + line[:, word.source] * word.center
        return np.array(found)


class Errors:
    """How far the values that a check works out are from the user's, in last bits. The rows' limits play no part."""

    @precisely
    def __init__(self, exact: ExactDual, design: ActiveSetDesign, reading: Reading) -> None:
        self.exact, self.reading, self.ideal = exact, reading, Ideal(exact, design, reading)
        ideal, size, inputs = self.ideal, len(design.rows), exact.form.inputs
        source = [-1 if word.source is None else word.source for word in design.inputs]
        center, step, low, high = np.array([(word.center, word.step, word.low, word.high) for word in design.inputs]).T
        theta = Interval.between(np.append(inputs.low, 0)[source], np.append(inputs.high, 0)[source])
        words, each = (theta - center) / step, 3 if design.has_moving_limits else 1
        rounding = 0.5 + (np.maximum(-low, high) + 1) * _FLOAT_ERROR
        values = np.r_[:size, size + each - 1 : design.matrix.shape[1] : each]

        def excess(columns: Any, line: Balls) -> Interval:
            """The stored map to these values, less the exact one, over the range. Both are at λ = 0."""
            difference = enclosed(design.offsets[:, columns].astype(object) - ideal.on_words(line))
            return difference[:-1].T @ (words * (1 / design.one)) + difference[-1]

        by_inputs = up(rounding @ np.abs(design.offsets[:-1].astype(float)) / design.one)
        self.inputs = by_inputs[values]
        self.matrix = enclosed(design.matrix[:, values].astype(object) - ideal.matrix).size / design.one
        # Where each of the user's limits lies among a row's words; and an output's error.
        self.limits = [excess(np.s_[:size], line) for line in ideal.rows]
        self.outputs = excess(values[size:], ideal.outputs).size
        # The user's bounds among an output's words; and how far run-time limits, as computed, lie above them.
        box = Interval.between(inputs.low, inputs.high)
        self.bounds = [enclosed(line[:, :-1]) @ box + enclosed(line[:, -1]) for line in ideal.bounds]
        self.moving = [
            excess(np.s_[size + side :: 3], line).widened(by_inputs[size + side :: 3] + 0.5)
            for side, line in enumerate(ideal.bounds if design.has_moving_limits else ())
        ]

    def terms(self, design: ActiveSetDesign) -> dict[str, Floats]:
        """For each row, and then each output: all that is as likely on one side as on the other."""
        by_box = np.maximum(-design.rows.least, design.rows.most).astype(float) @ self.matrix
        matrix = np.minimum(by_box, largest_sum(design) * self.matrix.max(axis=0))
        limits = np.max([limit.radius * side for limit, side in zip(self.limits, carried(design), strict=True)], axis=0)
        return {
            INPUTS: self.inputs,
            COEFFICIENTS: np.append(limits, self.outputs),
            MATRIX: up(matrix),
            # Half a last bit for w₀, and half for the check.
            SUMS: np.ones(len(matrix)),
            # The test takes a ones' complement, which lets one more last bit pass below a limit.
            MARGINS: np.append(design.rows.thresholds() + 1.0, 0 * self.outputs),
        }

    def spread(self, design: ActiveSetDesign) -> Floats:
        return up(np.sum(list(self.terms(design).values()), axis=0))

    def distances(self, design: ActiveSetDesign) -> tuple[Floats, Floats]:
        """By side and row, in last bits: how far the exact value of a row that rests on a stored limit can lie outside
        the user's, and how far inside. A row that is not beyond a stored limit is no further outside either."""
        stored, size = np.array([design.rows.lower, design.rows.upper]), len(design.rows)
        beyond = (Interval.of(stored) - np.array([limit.middle for limit in self.limits])) * _SIDES
        spread = self.spread(design)[:size]
        return (beyond + spread).high, (spread - beyond).high


def carried(design: ActiveSetDesign) -> Any:
    """By side and row: whether the core has a limit there."""
    return np.abs([design.rows.lower, design.rows.upper]) < design.word.largest


def largest_sum(design: ActiveSetDesign) -> float:
    """Of the sizes of a solved result's multipliers. The core sums ones' complements, which are one too small."""
    boxes = np.maximum(-design.rows.least, design.rows.most).astype(float).sum()
    return up(float(boxes if design.sum_limit is None else min(boxes, design.sum_limit + len(design.rows))))


@dataclass(frozen=True, eq=False)
class Nearby:
    """A solved result is the exact optimum of a nearby problem, rounded and clamped. All is in the user's units."""

    # By side and row: how far the exact point can lie outside a limit, and inside one that its multiplier rests on.
    outside: Floats
    inside: Floats
    # For each of those rows, the name of the problem's constraint or bound.
    names: tuple[str, ...]
    # For each output.
    rounding: Floats
    # Whether the core has every limit of the problem.
    complete: bool

    @property
    def shifts(self) -> Floats:
        return np.asarray(np.maximum(self.outside, self.inside).max(axis=0))


def nearby(errors: Errors, design: ActiveSetDesign) -> Nearby:
    exact, rows, ideal, sides = errors.exact, design.rows, errors.ideal, carried(design)
    limited = np.isfinite([exact.rows.lower.base, exact.rows.upper.base]) & ~exact.eliminated
    counts = np.array([np.bincount(exact.members, side, len(limited.T)) for side in sides])
    require(counts <= limited, "the core has a limit that the problem has not")
    ends = np.array([-rows.least, rows.most])
    require((ends == 0) | sides, "a multiplier has room on a side with no limit")
    require((ends == 0) | (ends == ends.max(axis=0)) | ~ideal.soft, "a soft row has two weights")
    require(
        (ideal.multiplier_step * ends).high <= np.where(ideal.soft, np.inf, ideal.weight), "a box passes its weight"
    )
    room = design.word.largest - np.abs([rows.lower, rows.upper])
    require((room > rows.thresholds() + 1) | ~sides, "a saturated value can pass the check")

    outside, inside = (np.maximum(one, 0) * errors.reading.step for one in errors.distances(design))
    rounding = _decoded(design, errors.spread(design)[len(rows) :])
    names, complete = tuple(exact.rows.names[member] for member in exact.members), bool((counts == limited).all())
    return Nearby(_upward(outside * sides), _upward(inside * (ends > 0)), names, up(rounding), complete)


def _decoded(design: ActiveSetDesign, last_bits: Floats) -> Floats:
    """An error of the output words in the user's units, with that of the host's float64."""
    center, step = np.array([(word.center, word.step) for word in design.outputs]).T
    host = _FLOAT_ERROR * (np.abs(center) + step * Format(design.port_bits, 0).largest)
    return np.asarray(last_bits * step + host)


def _upward(bounds: Floats) -> Floats:
    return np.where(bounds == 0, 0, up(bounds))


@dataclass(frozen=True, eq=False)
class Proof:
    """Of every solved result, in the user's units."""

    nearby: Nearby
    # The duality gap of the exact point, which also bounds the square of its distance in the metric of P.
    gap: float
    # Each output's distance from the optimum.
    outputs: Floats
    # Whether the rows are independent, and the bound that is linear in the rounding is the smaller.
    linear: bool


def prove(form: StandardForm, design: ActiveSetDesign, reading: Reading) -> Proof:
    """Raises Unproved. It takes as given that no sum overflows, and that w₀ does not saturate."""
    return conclude(Errors(ExactDual(form, reading.members, reading.eliminates), design, reading), design)


def conclude(errors: Errors, design: ActiveSetDesign) -> Proof:
    exact, near, hard = errors.exact, nearby(errors, design), np.isinf(errors.ideal.weight)
    require(near.complete, "the core lacks a limit of the problem")
    require(near.outside[:, hard] == 0, "a hard limit is not aimed far enough inward")
    gap = up(_gap_inside(errors.ideal, near, design) + _gap_outside(errors.ideal, near))
    lengths = exact.multiplier_lengths
    distances = gap**0.5, np.inf if lengths is None else float(lengths @ near.shifts)
    clamped = _decoded(design, _clamping(errors, design))
    outputs = np.maximum(min(distances) * exact.output_lengths + near.rounding, clamped)
    require(np.isfinite(outputs), "an output's clamp can cut off the optimum")
    return Proof(near, gap, up(outputs), distances[1] < distances[0])


def _gap_inside(ideal: Ideal, near: Nearby, design: ActiveSetDesign) -> float:
    return float(largest_sum(design) * (near.inside * ideal.multiplier_step.size).max())


def _gap_outside(ideal: Ideal, near: Nearby) -> float:
    soft = np.isfinite(ideal.weight)
    return float(ideal.weight[soft] @ near.outside[:, soft].sum(axis=0))


def _clamping(errors: Errors, design: ActiveSetDesign) -> Floats:
    """In last bits: how far inside its bounds an output's clamps reach. Each can leave an error of that, but no more.

    A result on the end of the port is not solved, so a clamp there does not count.
    """
    outputs, largest, found = errors.exact.form.outputs, Format(design.port_bits, 0).largest, []
    center, step, low, high = np.array(
        [(word.center, word.step, word.low, word.high) for word in design.outputs], float
    ).T
    for side, (sign, bound, host) in enumerate(((-1, outputs.lower, low), (1, outputs.upper, high))):
        constant, columns = design.output_bounds[side], design.offsets[:, len(design.rows) + side :: 3]
        decoded = (Interval.of(np.nan_to_num(host)) - center) / step
        clamps = [(errors.bounds[side] - constant, sign * constant < largest)]
        clamps.append((errors.bounds[side] - decoded, ~np.isnan(host)))
        if errors.moving:
            clamps.append((-errors.moving[side], columns[:-1].any(axis=0) | (sign * columns[-1] < largest)))
        for reach, counts in clamps:
            found.append(np.where(counts, np.where(np.isfinite(bound.base), (reach * sign).high, np.inf), 0))
    return np.asarray(np.max(found, axis=0).clip(min=0))
