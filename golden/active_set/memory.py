"""What stands where in the lanes' memories. A column's word for group g is at `bases[g]` + the column's number."""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from almforge.golden.active_set.data import CoreData
from almforge.golden.formats import Words
from almforge.golden.resources import parts

_DEEPEST_BLOCK = 16_384


@dataclass(frozen=True)
class Columns:
    """The first number of each run of columns. Column 0 takes Tⱼ, and the history follows it."""

    # One column each, which a solve writes.
    free: int
    diagonal: int
    offsets: int
    # Constants: the map to w₀, then the relaxed diagonal; M's diagonal, then M; the map to the scores; the starts.
    input_map: int
    matrix: int
    scores: int
    starts: int
    # A start is its diagonal, the map to its free values, and its columns of T. Only the working groups have any.
    start_size: int
    bases: tuple[int, ...]
    # A power of two where that spares synthesis a choice among block RAMs, which are slow to answer.
    depth: int

    @classmethod
    def of(cls, core: CoreData) -> "Columns":
        terms, count = len(core.offsets), len(core.starts)
        start_size = 1 + terms + core.working_rows
        free = core.history + 1
        matrix = free + 4 + terms
        scores = matrix + 1 + len(core.rows)
        starts = scores + terms * bool(count)
        groups = range(parts(core.matrix.shape[1], core.lanes))
        *bases, words = accumulate((starts + count * start_size * (g < core.working_groups) for g in groups), initial=0)
        depth = 1 << (words - 1).bit_length() if words <= _DEEPEST_BLOCK else words
        return cls(free, free + 1, free + 2, free + 3, matrix, scores, starts, start_size, tuple(bases), depth)


def contents(core: CoreData) -> Words:
    """By lane and address: what the memories hold before the first solve."""
    places = Columns.of(core)
    columns = [*core.offsets, core.relaxed_diagonal, core.matrix.diagonal(), *core.matrix]
    if core.starts:
        columns += list(np.transpose([start.score for start in core.starts]))
    for start in core.starts:
        columns += [start.diagonal, *start.values, *start.columns]
    words = np.zeros((core.lanes, places.depth), dtype=np.int64)
    for number, column in enumerate(columns, start=places.input_map):
        groups, lanes = np.divmod(np.arange(len(column)), core.lanes)
        words[lanes, np.take(places.bases, groups) + number] = column
    return words
