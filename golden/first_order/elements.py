"""The element unit: what becomes of each value. These few lines are the algorithm.

An element is *pinned* when it rests on a limit of the design rather than of the problem. A solve that ends with
a pinned element is never `solved`.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from almforge.golden.first_order.arithmetic import is_exact, scaled
from almforge.golden.first_order.design import Block, Kind, Table
from almforge.golden.formats import Words, clamp


@dataclass
class Update:
    """The result for one block: a row for each instance, a column for each element."""

    # Before saturation, which pins the element.
    operand: Words
    # What the element remembers until its next STEP.
    state: dict[str, Words] = field(default_factory=dict)
    residual: Words | None = None
    pinned: Words | None = None


def start(block: Block, value: Words, lower: Words, upper: Words) -> Update:
    """The first iterate. A ROW takes the value for its multiplier."""
    if block.kind is Kind.VARIABLE:
        point = clamp(value, lower, upper)
        return Update(point, {"point": point})
    if block.kind is Kind.ROW:
        multiplier, _ = project_multiplier(block, value)
        return Update(multiplier, {"multiplier": multiplier})
    return reflect(block, value, lower, upper, {"value": value})


def descend(block: Block, value: Words, lower: Words, upper: Words, state: dict[str, Words]) -> Update:
    """A proximal gradient step. The value is y − ∇(y) ÷ L at the last operand y; the residual is x⁺ − y."""
    point = clamp(value, lower, upper)
    update = Update(point, {"point": point})
    if block.momentum:
        update.operand = point + scaled(point - state["point"], block.momentum, block.momentum_shift)
    if block.threshold is not None:
        update.residual = point - state["operand"]
    return update


def hold(update: Update, state: dict[str, Words], writes: Words) -> Update:
    """The instances that do not write keep their operand. Their residual is still that of the new point."""
    return replace(update, operand=np.where(writes[:, None], update.operand, state["operand"]))


def push(block: Block, value: Words, lower: Words, upper: Words, state: dict[str, Words], commit: Words) -> Update:
    """A row's force. The value is aᵀy + λ ÷ ρ; the force is its excess over the limits, projected onto D.

    That is also the next multiplier, and it is taken as such for the instances that `commit`.
    """
    force, pinned = project_multiplier(block, value - clamp(value, lower, upper))
    multiplier = np.where(commit[:, None], force, state["multiplier"])
    return Update(force, {"multiplier": multiplier}, force - state["multiplier"], pinned)


def reflect(block: Block, value: Words, lower: Words, upper: Words, state: dict[str, Words]) -> Update:
    """A row in whitened coordinates. The value is slack + λ ÷ ρ, and the operand is slack − λ ÷ ρ."""
    multiplier, pinned = project_multiplier(block, value - clamp(value, lower, upper))
    kept = {"multiplier": multiplier, "value": value}
    return Update(value - 2 * multiplier, kept, value - state["value"], pinned)


def project_multiplier(block: Block, excess: Words) -> tuple[Words, Words]:
    """The projection onto D, and where it cut a hard row's multiplier short."""
    assert block.multiplier_min is not None and block.multiplier_max is not None
    multiplier = clamp(excess, block.multiplier_min, block.multiplier_max)
    return multiplier, (multiplier != excess) & (multiplier != 0) & block.hard


def interpolate(table: Table, value: Words) -> Update:
    """The force of a smooth term."""
    inside = clamp(value, table.low, table.high)
    position = inside - table.low
    index = position >> table.shift if is_exact(position) else (position * 2.0**-table.shift).astype(np.int64)
    rise = scaled(position - (index << table.shift), np.diff(table.knots)[index], table.shift)
    return Update(table.knots[index] + rise, pinned=inside != value)
