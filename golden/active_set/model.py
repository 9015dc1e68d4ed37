"""A dual active-set method in fixed point, after Goldfarb and Idnani, over the papers' multiplier box D.

The rows' values are w = w₀(θ) − Mλ, with M = CP⁻¹Cᵀ. Each row holds one of w and λ, and the other is *free*: see
`rows.py`. T is M with the pivots so far swept out. It is kept in product form, as T = M − Σₜ sₜuₜuₜᵀ, where a row that
pivots drops out of M and of the earlier uₜ. These few functions define every rounding and saturation of the core.

Only `gather` and `check` are trusted: λ is clamped to its interval and w worked out afresh from it, and a solve is
`solved` only if every row then passes.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass

import numpy as np

from almforge.golden.active_set.arithmetic import LOG_BITS, add_product, inverse_root, mac, magnitude, rough_log
from almforge.golden.active_set.data import CoreData
from almforge.golden.active_set.rows import STATE_BITS, Kind, state_of
from almforge.golden.active_set.schedule import Schedule
from almforge.golden.formats import Format, Words, clamp

# The bits of a key that the argmax compares. A start's key is the top of its score.
KEY_BITS = 16
# Keeps a difference of two logarithms positive.
LOG_BIAS = 1 << LOG_BITS


@dataclass(frozen=True)
class Choice:
    """A row, and whether it is the upper end of its interval that it has passed or is moving towards."""

    row: int
    up: bool


class Solver:
    """One solve. `observe` is called each time that the free values are new, with the name of the operation."""

    def __init__(
        self, design: CoreData, schedule: Schedule, words: Words, observe: Callable[[str, "Solver"], None] | None = None
    ) -> None:
        self.design, self.word, self.rows, self.schedule = design, design.word, design.rows, schedule
        self._observe, self._one, size = observe, design.one, len(design.rows)
        self._every = np.arange(size)
        self._working = self._every < design.working_rows
        self.theta = np.append(words, design.one)
        self.offsets = mac(self.theta, design.offsets, self.word)
        # By row: its state, its multiplier as of the last check, and its free value.
        self.state, self.multipliers, self.free = np.zeros((3, size), dtype=np.int64)
        # All that the last check worked out: w, and then the outputs.
        self.values = self.offsets
        # The diagonal of T, times `_flip`: with that sign, a pivot adds u² to it and needs no negation.
        self.diagonal, self._flip = self.free, 1
        # Line t is uₜ, from 1 to `age`; line 0 takes the column of M. A row has no part in those before its birth.
        self._history = np.zeros((design.history + 1, size), dtype=np.int64)
        self._signs = np.zeros(design.history + 1, dtype=np.int64)
        self._birth, self._columns, self.age = np.zeros(size, dtype=np.int64), design.matrix, 0
        # It starts from given multipliers; its steps sweep every row; nothing has moved since the last check.
        self.warm, self.wide, self.checked = False, False, False
        # A step has taken a hard row's multiplier to its end; and the solve has begun again for that.
        self.infeasible, self.relaxed = False, False
        self.iterations, self.cycles = 1, 0

    def run(self) -> bool:
        """Whether the solve converged."""
        stored = bool(self.design.starts) and not self.warm
        self.cycles = self.schedule.offsets(stored)
        if stored:
            self.start()
        else:
            self.check()
        while True:
            choice = self.choose()
            if self.checked and (choice is None or self.late or self.relaxed):
                return choice is None
            if self.must_relax and not self.late:
                self.relax()
            elif choice is None or self.must_check:
                self.gather()
                self.check()
            else:
                self.wide |= not self._working[choice.row]
                self.step(choice)

    @property
    def late(self) -> bool:
        return self.cycles > self.design.budget

    @property
    def must_check(self) -> bool:
        return self.late or self.age == self.design.history

    @property
    def must_relax(self) -> bool:
        return self.infeasible and not self.relaxed

    def start(self) -> None:
        """Takes up the stored active set with the best score, which is its dual function at this θ."""
        scores = mac(self.theta, np.transpose([start.score for start in self.design.starts]), self.word)
        start = self.design.starts[np.argmax(np.maximum(scores, 0) >> max(0, self.word.bits - 1 - KEY_BITS))]
        diagonal = np.zeros_like(self.free)
        self.free[self._working], diagonal[self._working] = mac(self.theta, start.values, self.word), start.diagonal
        self.state[:] = diagonal % (1 << STATE_BITS)
        self._begin_round(start.columns, diagonal)
        self._finish("start", self.schedule.start())

    def choose(self) -> Choice | None:
        """The row with the largest excess² ÷ |Tⱼⱼ|: active rows first, then working ones. None if all rows pass."""
        excesses, active = self.excesses(), self.state >= 2 * Kind.ACTIVE
        logs, ranks = rough_log(magnitude(excesses)), 2 * active + self._working
        broken = (logs > self.rows.margin * ~active) & (self._working | self.wide | self.checked)
        keys = ((4 * ranks + 1) * LOG_BIAS + 2 * logs - rough_log(magnitude(self.diagonal))) * broken
        row = int(keys.argmax())
        return Choice(row, bool(excesses[row] > 0)) if keys[row] else None

    def excesses(self) -> Words:
        """How far each free value lies outside its interval."""
        return self.free - clamp(self.free, *self.design.intervals[:, self.state, self._every])

    def step(self, choice: Choice) -> None:
        """An active row leaves. Any other moves its multiplier, once the rows that stand in its way have left."""
        if self.state[choice.row] >= 2 * Kind.ACTIVE:
            self.leave(choice)
            return
        while blocking := self.enter(choice):
            # No partial step is taken: the state depends only on the active set and the held values.
            self.leave(blocking, holding=True)
            self._note_end(blocking.row)
            if self.must_check or self.must_relax:
                self.cycles += self.schedule.decided - self.schedule.stored
                return

    def enter(self, choice: Choice) -> Choice | None:
        """Moves λⱼ until wⱼ is on its limit or λⱼ on its end. If an active row would get there first, returns that."""
        j, rows, kind = choice.row, self.rows, self.state[choice.row] >> 1
        upper = choice.up if kind == Kind.ZERO else bool(self.state[j] & 1)
        active = state_of(Kind.ACTIVE, upper)
        held = (0, self.multipliers[j], rows.most[j] if upper else rows.least[j])[kind]
        excess = self._saturated(self.free[j] - (rows.upper[j] if upper else rows.lower[j]))
        room = self._saturated(self.design.intervals[int(choice.up), active, j] - held)
        column = self.column(j, entering=True)

        # Each way in which the move can end is ranked by the logarithm of 1 ÷ its length.
        logs = rough_log(magnitude(np.array([self.diagonal[j], excess, self._one, room])))
        to_limit, to_end = LOG_BIAS + logs[0] - logs[1], LOG_BIAS + logs[2] - logs[3]
        if blocking := self.ratio_test(column, choice.up, max(to_limit, to_end)):
            return blocking
        if to_end > to_limit:
            self.free = add_product(self.free, column, -room, self.word)
            self.state[j], self.checked = self._state_at_end(choice, upper), False
            self._note_end(j)
            self._finish("move", self.schedule.update(False, self.wide))
        else:
            self.pivot(j, column, 1, excess, held, active)
            self._finish("enter", self.schedule.update(False, self.wide))
        return None

    def leave(self, choice: Choice, *, holding: bool = False) -> None:
        """Holds λⱼ on the end of its interval, and frees wⱼ."""
        j, upper = choice.row, bool(self.state[choice.row] & 1)
        excess = self._saturated(self.free[j] - self.design.intervals[int(choice.up), self.state[j], j])
        limit = self.rows.upper[j] if upper else self.rows.lower[j]
        self.pivot(j, self.column(j, entering=False), -1, excess, limit, self._state_at_end(choice, upper))
        self._finish("leave", self.schedule.update(holding, self.wide))

    def column(self, j: int, *, entering: bool) -> Words:
        """Tⱼ = Mⱼ − Σₜ sₜuₜ[j]uₜ."""
        birth, ages = int(self._birth[j]), slice(self._birth[j], self.age + 1)
        scalars = -self._signs[ages] * self._history[ages, j]
        if not birth:
            size = len(self._columns)
            self._history[0, :size], scalars[0] = self._columns[j, :size] * (self._birth[:size] == 0), self._one
        self.cycles += self.schedule.column(len(scalars), entering, self.wide)
        return mac(scalars, self._history[ages], self.word)

    def ratio_test(self, column: Words, up: bool, otherwise: int) -> Choice | None:
        """The active row whose multiplier first reaches an end, if its key passes `otherwise`."""
        low, high = self.design.intervals[:, self.state, self._every]
        rising = (column < 0) == up
        rooms = np.maximum(np.where(rising, high - self.free - 1, self.free - low), 0)
        rates = rough_log(magnitude(column))
        keys = (LOG_BIAS + rates - rough_log(rooms)) * ((self.state >= 2 * Kind.ACTIVE) & (rates > 0))
        row = int(keys.argmax())
        return Choice(row, bool(rising[row])) if keys[row] > otherwise else None

    def pivot(self, j: int, column: Words, sign: int, excess: int, held: int, state: int) -> None:
        """Swaps row j's free value, which loses its excess, with its held one. `sign` is 1 to enter, −1 to leave."""
        word = self.word
        root, root_format = inverse_root(int(magnitude(self.diagonal[j])), self.design.root_table, word)
        column[j] = -sign * self._one
        u = add_product(0, column, root, root_format)
        length = self._saturated((excess * root + (1 << root_format.fraction - 1)) >> root_format.fraction)
        others = self._every != j
        self.diagonal = add_product(-sign * self._flip * self.diagonal * others, u, u, word)
        self.free = add_product(np.where(others, self.free, held), u, -sign * length, word)
        self.age += 1
        self._history[:, j] = 0
        self._history[self.age], self._signs[self.age], self._birth[j] = u, sign, self.age
        self._flip, self.state[j], self.checked = -sign, state, False

    def gather(self) -> None:
        """Every row's multiplier, inside its interval. The active rows hold theirs from now on."""
        kinds, rows = self.state >> 1, self.rows
        ends = np.where(self.state & 1, rows.most, rows.least)
        freed = clamp(self.free, *self.design.intervals[:, self.state, self._every])
        self.multipliers = np.choose(kinds, [0, self.multipliers, ends, freed])
        self.state[kinds == Kind.ACTIVE] -= 2 * (Kind.ACTIVE - Kind.INSIDE)
        self.cycles += self.schedule.scan(int(np.count_nonzero(kinds)), self.wide)

    def check(self) -> None:
        """w = w₀ − Mλ, from the stored M. The history is forgotten, so going on from here is iterative refinement."""
        matrix, loaded = self.design.matrix, np.flatnonzero(self.state >> 1)
        scalars = np.append(self._one, -self.multipliers[loaded])
        self.values = mac(scalars, np.vstack([self.offsets, matrix[loaded]]), self.word)
        self.free, self.checked = self.values[: len(self.rows)], True
        self._begin_round(matrix, matrix.diagonal())
        self._finish("check", self.schedule.check(len(loaded)))

    def relax(self) -> None:
        """Begins again from λ = 0 with a larger diagonal, which makes those rows' violations a quadratic cost.

        With multipliers on the end of D, the active sets are so nearly dependent that rounding would lead in circles.
        """
        self.cycles += self.schedule.scan(int(np.count_nonzero(self.state >> 1)), self.wide)
        self.state[:], self.free = 0, self.offsets[: len(self.rows)]
        self.relaxed, self.wide = True, True
        self._begin_round(self.design.matrix, self.design.relaxed_diagonal)
        self._finish("relax", self.schedule.check(0))

    def outputs(self) -> tuple[Words, bool]:
        """The output words after a check, and whether one of them or the multipliers met a limit."""
        design = self.design
        *limits, values = self.values[len(self.rows) :].reshape(len(design.outputs), -1).T
        words = clamp(clamp(values, *limits) if limits else values, *design.output_bounds)
        at_end = (self.state >> 1 == Kind.END) & self.rows.hard_ends()[self.state & 1, self._every]
        saturated = (np.abs(words) == Format(design.port_bits, 0).largest).any()
        return words, bool(self.infeasible or at_end.any() or saturated or not self.gap_is_small())

    def gap_is_small(self) -> bool:
        """A row that passes the check is near its limit, so the duality gap is at most a multiple of ‖λ‖₁."""
        limit, loaded = self.design.sum_limit, self.state >> 1 != Kind.ZERO
        return limit is None or int(magnitude(self.multipliers[loaded]).sum()) <= limit

    def as_checked(self) -> "Solver":
        """A copy that has been checked where it stands, for a report."""
        other = copy(self)
        other.state, other._birth, other._observe = self.state.copy(), self._birth.copy(), None
        other.gather()
        other.check()
        return other

    def _begin_round(self, columns: Words, diagonal: Words) -> None:
        self._columns, self.diagonal, self._flip, self.age = columns, diagonal, 1, 0
        self._birth[:] = 0

    def _note_end(self, j: int) -> None:
        kind, upper = divmod(self.state[j], 2)
        self.infeasible |= self.design.relaxes and bool(kind == Kind.END and self.rows.hard_ends()[upper, j])

    def _state_at_end(self, choice: Choice, upper: bool) -> int:
        at_zero = choice.up != upper and self.rows.lower[choice.row] != self.rows.upper[choice.row]
        return state_of(Kind.ZERO, False) if at_zero else state_of(Kind.END, choice.up)

    def _saturated(self, number: int) -> int:
        return max(-self.word.largest, min(int(number), self.word.largest))

    def _finish(self, operation: str, cycles: int) -> None:
        self.iterations += operation in ("enter", "leave", "move")
        self.cycles += cycles
        if self._observe:
            self._observe(operation, self)
