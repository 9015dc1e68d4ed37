"""Assembles a general problem, x returned whole, from blocks of rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from almforge.problem import affine
from almforge.problem.form import NO_CURVE, Affine, Floats, Indices, MatrixEntry, Outputs, Rows
from almforge.problem.inputs import NO_INPUT


@dataclass(frozen=True)
class Varying:
    """An array in which `places` names the input, if any, that stands in for each value."""

    values: Floats
    places: Indices

    @classmethod
    def fixed(cls, values: Floats) -> "Varying":
        return cls(values, np.broadcast_to(np.int64(NO_INPUT), values.shape))

    def constant_part(self) -> Floats:
        return np.where(self.places == NO_INPUT, self.values, 0.0)

    def as_affine(self, inputs: int) -> Affine:
        return affine.from_places(self.values, self.places, inputs)

    def entries(self, matrix: Literal["P", "A"], row: int = 0, column: int = 0) -> list[MatrixEntry]:
        """The run-time entries, for a block whose corner is at (row, column)."""
        return [
            MatrixEntry(matrix, row + int(i), column + int(j), int(self.places[i, j]))
            for i, j in np.argwhere(self.places != NO_INPUT)
        ]


def hard_rows(names: Sequence[str], matrix: Floats, lower: Affine, upper: Affine) -> Rows:
    count, inputs = lower.gain.shape
    offset = Affine.constant(np.zeros(count), inputs)
    return Rows(tuple(names), matrix, offset, lower, upper, np.full(count, np.inf), np.full(count, NO_CURVE))


def stack_rows(blocks: Sequence[Rows]) -> Rows:
    return Rows(
        tuple(name for block in blocks for name in block.names),
        np.vstack([block.A for block in blocks]),
        affine.stack([block.offset for block in blocks]),
        affine.stack([block.lower for block in blocks]),
        affine.stack([block.upper for block in blocks]),
        np.concatenate([block.weight for block in blocks]),
        np.concatenate([block.curve for block in blocks]),
    )


def numbered(name: str, count: int) -> tuple[str, ...]:
    return tuple(f"{name}[{i}]" for i in range(count))


def whole_output(names: tuple[str, ...], x_min: Affine, x_max: Affine) -> Outputs:
    offset = Affine.constant(np.zeros(len(names)), x_min.gain.shape[1])
    return Outputs(names, np.eye(len(names)), offset, x_min, x_max)
