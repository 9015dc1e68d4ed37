"""A slot: what the lanes do with one group of one column. `golden/active_set/schedule.py` counts its cycles."""

from enum import IntEnum

from amaranth import Const, Module, Mux, Value
from amaranth.lib import data

from almforge.golden.active_set.design import ActiveSetDesign
from almforge.golden.active_set.memory import Columns
from almforge.golden.active_set.rows import STATE_BITS
from almforge.hw.lib.registers import Line, address_bits, replica


class Operand(IntEnum):
    """What the selected row puts into its product."""

    WORD = 0
    ZERO = 1
    ONE = 2
    MINUS_ONE = 3


class Renew(IntEnum):
    """What a new round, which sets every row's birth to 0, does to its state."""

    NOTHING = 0
    CLEAR = 1
    # From the last bits of the word.
    LOAD = 2
    # An active row holds its multiplier from now on.
    HOLD = 3


# These act outside the lanes, so a reset clears them on their way. Each but the last names what is gathered.
STROBES = ("history", "pivot", "free", "multiplier", "decides")


def slot_layout(design: ActiveSetDesign) -> data.StructLayout:
    columns, groups = Columns.of(design), max(design.schedule.all_groups, design.schedule.score_groups)
    address, age = address_bits(columns.depth), address_bits(design.history + 2)
    flags = (
        # The slot begins a sum; rows that are not selected take part; the scalar is the word itself; it is `fine`.
        *("first", "others", "square", "fine"),
        # The sum ends, and is written; its logarithm is kept for the next one's key; it is the sweep's first key.
        *("write", "kept", "opens"),
        # The key that it gives, if any; and whether its group is a working one.
        *("choose", "ratio", "score", "working"),
        # The selected row is in this group; it takes `state`; and `age` too, as its birth.
        *("hit", "commit", "born"),
        # The entering multiplier rises.
        "up",
    )
    return data.StructLayout(
        {
            "address": address,
            "target": address_bits(columns.input_map),
            "group": address_bits(groups),
            "offset": address,
            "lane": address_bits(design.lanes),
            # Rows born after this take no part.
            "age": age,
            "birth": age,
            "state": STATE_BITS,
            "selected": 2,
            "renew": 2,
            **dict.fromkeys((*flags, *STROBES), 1),
        }
    )


class Slots:
    """The fields of a slot that stands in cycle 1, in any later cycle."""

    def __init__(self, m: Module, slot: data.View) -> None:
        self._m, self._slot = m, slot
        self._lines: dict[str, Line] = {}

    def __call__(self, name: str, cycle: int) -> Value:
        if name not in self._lines:
            clear = Const(0) if name in STROBES else None
            self._lines[name] = Line(self._m, self._slot[name], 1, name, clear=clear)
        return self._lines[name][cycle]

    def copy(self, name: str, cycle: int) -> Value:
        """The same in a register of its own, for a few neighbouring lanes."""
        return replica(self._m, self(name, cycle - 1), name)


def gated(condition: Value, value: Value | int) -> Value:
    return Mux(condition, value, 0)
