"""The element unit: what becomes of each value. The functions bear the names of the lines of `algorithms.py`.

An element is *saturated* when it rests on a limit of the design rather than of the problem. A solve that ends with
one is never `solved`.
"""

from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from almforge.golden.first_order.arithmetic import is_exact, scaled
from almforge.golden.first_order.program import Block, Kind, Table
from almforge.golden.formats import Words, clamp

# What a block's elements remember until their next STEP, by name.
State = dict[str, Words]


@dataclass
class Update:
    """The result for one block: a row for each instance, a column for each element."""

    # Before saturation.
    operand: Words
    state: State = field(default_factory=dict)
    residual: Words | None = None
    saturated: Words | None = None


def start(block: Block, value: Words, lower: Words, upper: Words) -> Update:
    """The first iterate. A ROW takes the value for its multiplier."""
    if block.kind is Kind.VARIABLE:
        point = clamp(value, lower, upper)
        return Update(point, {"point": point})
    if block.kind is Kind.ROW:
        multiplier, _ = project_multiplier(block, value)
        return Update(multiplier, {"multiplier": multiplier})
    return admm_update(block, value, lower, upper, {"value": value})


def projected_gradient_step(block: Block, value: Words, lower: Words, upper: Words, state: State) -> Update:
    """The value is y − step × ∇L_ρ(y) at the last operand y; the residual is x⁺ − y."""
    point = clamp(value, lower, upper)
    residual = None if block.threshold is None else point - state["operand"]
    return Update(momentum(block, point, state["point"]) if block.momentum else point, {"point": point}, residual)


def momentum(block: Block, point: Words, previous: Words) -> Words:
    return point + scaled(point - previous, block.momentum, block.momentum_shift)


def hold(update: Update, state: State, writes: Words) -> Update:
    """The instances that do not write keep their operand. Their residual is still that of the new point."""
    return replace(update, operand=np.where(writes[:, None], update.operand, state["operand"]))


def multiplier_estimate(block: Block, value: Words, lower: Words, upper: Words) -> tuple[Words, Words]:
    """The value is aᵀy + λ ÷ ρ. The estimate is its excess over the limits, projected onto D."""
    return project_multiplier(block, value - clamp(value, lower, upper))


def multiplier_update(block: Block, value: Words, lower: Words, upper: Words, state: State, outer: Words) -> Update:
    """The operand is the estimate. It becomes the multiplier for the instances that are in an `outer` step."""
    estimate, saturated = multiplier_estimate(block, value, lower, upper)
    multiplier = np.where(outer[:, None], estimate, state["multiplier"])
    return Update(estimate, {"multiplier": multiplier}, estimate - state["multiplier"], saturated)


def admm_update(block: Block, value: Words, lower: Words, upper: Words, state: State) -> Update:
    """The value is z + λ ÷ ρ, for the slack z, and the operand is z − λ ÷ ρ."""
    multiplier, saturated = multiplier_estimate(block, value, lower, upper)
    return Update(value - 2 * multiplier, {"multiplier": multiplier, "value": value}, value - state["value"], saturated)


def project_multiplier(block: Block, excess: Words) -> tuple[Words, Words]:
    """The projection onto D, and where it cut a hard row's multiplier short."""
    assert block.multiplier_min is not None and block.multiplier_max is not None
    multiplier = clamp(excess, block.multiplier_min, block.multiplier_max)
    return multiplier, (multiplier != excess) & (multiplier != 0) & block.hard


def stopping_criterion(residual: Words, threshold: Words) -> Words:
    return cast(Words, (np.abs(residual) <= threshold).all(axis=1))


def interpolate(table: Table, value: Words) -> Update:
    """The derivative g′ of a smooth term."""
    inside = clamp(value, table.low, table.high)
    position = inside - table.low
    index = position >> table.shift if is_exact(position) else (position * 2.0**-table.shift).astype(np.int64)
    rise = scaled(position - (index << table.shift), np.diff(table.knots)[index], table.shift)
    return Update(table.knots[index] + rise, saturated=inside != value)
