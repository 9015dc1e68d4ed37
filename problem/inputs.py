"""Collects the run-time inputs of a problem while its keys are read."""

from collections.abc import Sequence

import numpy as np

from almforge.problem import limits
from almforge.problem.errors import InputError
from almforge.problem.form import Floats, Indices, Inputs
from almforge.problem.table import Table, subscript

# Where an array has no run-time entry.
NO_INPUT = -1


class InputList:
    def __init__(self, source: str) -> None:
        self.source = source
        self.names: list[str] = []
        self._low: list[float] = []
        self._high: list[float] = []
        self._nominal: list[float] = []
        self._aliases: list[tuple[str, int]] = []
        self.arrays: dict[str, Floats] = {}

    def __len__(self) -> int:
        return len(self.names)

    def add(self, names: Sequence[str], low: Floats, high: Floats, nominal: Floats | None = None) -> Indices:
        """Appends inputs and returns their places in θ."""
        start = len(self)
        limits.check_count(self.source, "", start + len(names), limits.INPUTS, "run-time inputs")
        self.names += names
        self._low += list(low)
        self._high += list(high)
        self._nominal += [np.nan] * len(names) if nominal is None else list(nominal)
        return np.arange(start, len(self))

    def add_vector(self, name: str, low: Floats, high: Floats) -> Indices:
        return self.add([f"{name}[{i}]" for i in range(len(low))], low, high)

    def add_entries(
        self, name: str, low: Floats, high: Floats, values: Floats, *, required: bool = False, paired: bool = False
    ) -> Indices:
        """An input for each entry whose limits differ; returns an array of places, NO_INPUT elsewhere.

        Unless `required`, an instance that leaves an entry out has it from `values`.
        With `paired`, the two halves of a symmetric matrix share one input, named after the upper.
        """
        varies = np.triu(low < high) if paired else low < high
        limits.check_count(self.source, name, int(varies.sum()), limits.INPUTS, "run-time inputs")
        places = np.full(low.shape, NO_INPUT)
        names = [name + subscript(at) for at in np.argwhere(varies)]
        places[varies] = self.add(names, low[varies], high[varies], None if required else values[varies])
        if varies.any():
            self.arrays[name] = values
        if paired:
            for i, j in np.argwhere(np.triu(varies, 1)):
                places[j, i] = places[i, j]
                self.alias(f"{name}[{j}][{i}]", places[i, j])
        return places

    def alias(self, name: str, place: int) -> None:
        self._aliases.append((name, int(place)))

    def frozen(self) -> Inputs:
        if len(set(self.names)) < len(self):
            twice = next(name for name in self.names if self.names.count(name) > 1)
            raise InputError(self.source, twice, "two run-time inputs have this name; rename the parameter")
        low, high, nominal = (np.array(part, dtype=float) for part in (self._low, self._high, self._nominal))
        return Inputs(tuple(self.names), low, high, None, nominal, tuple(self._aliases), tuple(self.arrays.items()))


def entry_limits(table: Table, key: str, nominal: Floats | None, shape: tuple[int, ...]) -> tuple[Floats, ...]:
    """KEY_min, KEY_max and the nominal value, which defaults to their middle and must lie between them."""
    names = f"{key}_min", f"{key}_max"
    if nominal is not None and not any(name in table for name in names):
        return nominal, nominal, nominal
    low, high = (_limit(table, name, shape, symmetric=key == "P") for name in names)
    table.require_order(*names, low, high)
    if nominal is None:
        return low, high, (low + high) / 2
    slack = 1e-12 * np.abs(nominal)
    outside = np.argwhere((nominal < low - slack) | (nominal > high + slack))
    if len(outside):
        at = tuple(outside[0])
        cause = f"{nominal[at]:g} is outside {' and '.join(names)}, which are {low[at]:g} and {high[at]:g}"
        raise table.error(key + subscript(at), cause)
    return low, high, np.clip(nominal, low, high)


def _limit(table: Table, key: str, shape: tuple[int, ...], *, symmetric: bool) -> Floats:
    if symmetric:
        return table.square(key, shape[0])
    if len(shape) == 1:
        return table.vector(key, shape[0])
    return np.full(shape, table.number(key)) if table.finite(key).ndim == 0 else table.matrix(key, *shape)
