"""The rows of the active-set method: which of w and λ each holds, and the interval that the other must lie in."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from almforge.golden.active_set.arithmetic import LOG_FRACTION
from almforge.golden.formats import Words

STATE_BITS = 3


class Kind(IntEnum):
    """A row's state is 2 × its kind, plus 1 on the side of its upper limit."""

    # λ = 0, and w lies between the limits.
    ZERO = 0
    # λ is held inside its box, and w lies on that side's limit.
    INSIDE = 1
    # λ is held on the end of its box, and w lies on or beyond that limit.
    END = 2
    # w is held on a limit, and λ is free between 0 and that side's end of the box.
    ACTIVE = 3


def state_of(kind: Kind, upper: bool) -> int:
    return 2 * kind + upper


@dataclass(frozen=True, eq=False)
class Rows:
    """An entry for each row. A missing limit is the word's own end."""

    lower: Words
    upper: Words
    # The papers' multiplier box D, which holds 0.
    least: Words
    most: Words
    # True where the ends of D stand for infinity; False where they are a soft row's weight.
    hard: Words
    # A row passes the check if the rough logarithm of its excess is at most this.
    margin: Words

    def __len__(self) -> int:
        return len(self.lower)

    def hard_ends(self) -> Words:
        """By side and row. An end of 0 is hard too: it stands for a limit that lies beyond the word."""
        return self.hard | (np.array([self.least, self.most]) == 0)

    def thresholds(self) -> Words:
        """The largest magnitude that passes: one less than the least whose rough logarithm is above the margin."""
        length, fraction = np.divmod(self.margin + 1, 1 << LOG_FRACTION)
        least = np.ceil(np.ldexp(1 + fraction / (1 << LOG_FRACTION), np.minimum(length, 60) - 1))
        return np.where(length > 0, least.astype(np.int64) - 1, 0)

    def intervals(self, largest: int) -> Words:
        """By end, state and row: where the free value must lie. An equality's multiplier may change its sign."""
        lower, upper, equal = self.lower, self.upper, self.lower == self.upper
        far = np.full(len(self), largest)
        by_state = [
            *[(lower, upper)] * 2,
            *[(lower, lower), (upper, upper)],
            *[(-far, lower), (upper, far)],
            *[(self.least, self.most * equal), (self.least * equal, self.most)],
        ]
        return np.array(by_state).swapaxes(0, 1)
