"""What stands where in the lanes' memories. A column's word for group g is at `bases[g]` + the column's number."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from almforge.golden.active_set.data import CoreData
from almforge.golden.formats import Words
from almforge.golden.resources import parts, whole_depth

# A deeper memory has a choice among block RAMs behind it, which slows the clock.
DEEPEST_BLOCK = 16_384


@dataclass(frozen=True)
class Columns:
    """The first number of each run of columns. Column 0 takes Tⱼ, and the history follows it."""

    # One column each, which a solve writes.
    free: int
    diagonal: int
    offsets: int
    # Constants: the map to w₀, then the relaxed diagonal; M's diagonal, then M; the starts.
    input_map: int
    matrix: int
    starts: int
    # A start is its diagonal and the map to its free values. Only the working groups have any.
    start_size: int
    # Where each start's columns of T begin. Starts that differ only in their rows' sides share them.
    sources: tuple[int, ...]
    bases: tuple[int, ...]
    # After the last group, the address of the maps to the scores: those of one lane's starts, one after another.
    scores: int
    # A power of two, where that spares synthesis a choice among block RAMs.
    depth: int

    @classmethod
    def of(cls, core: CoreData) -> "Columns":
        terms, count = len(core.offsets), len(core.starts)
        free = core.history + 1
        matrix = free + 4 + terms
        starts = matrix + 1 + len(core.rows)
        swept = starts + count * (1 + terms)
        places = shared_matrices(start.columns for start in core.starts)
        sources = [swept + place * core.working_rows for place in places]
        working, groups = swept + len(set(places)) * core.working_rows, range(parts(core.matrix.shape[1], core.lanes))
        *bases, scores = accumulate((working if g < core.working_groups else starts for g in groups), initial=0)
        words = scores + terms * parts(count, core.lanes)
        depth = whole_depth(words) if words <= DEEPEST_BLOCK else words
        written = free, free + 1, free + 2
        return cls(*written, free + 3, matrix, starts, 1 + terms, tuple(sources), tuple(bases), scores, depth)


def shared_matrices(matrices: Iterable[Words]) -> list[int]:
    """For each swept matrix, its place among those that differ."""
    places: dict[bytes, int] = {}
    return [places.setdefault(matrix.tobytes(), len(places)) for matrix in matrices]


def start_words(core: CoreData) -> tuple[int, int]:
    """Those of a lane that a start takes for itself, and for its swept matrix."""
    return Columns.of(core).start_size * core.working_groups, core.working_rows * core.working_groups


def contents(core: CoreData) -> Words:
    """By lane and address: what the memories hold before the first solve."""
    places = Columns.of(core)
    columns = [*core.offsets, core.relaxed_diagonal, core.matrix.diagonal(), *core.matrix]
    for start in core.starts:
        columns += [start.diagonal, *start.values]
    for start in dict(zip(places.sources, core.starts, strict=True)).values():
        columns += list(start.columns)
    words = np.zeros((core.lanes, places.depth), dtype=np.int64)
    for number, column in enumerate(columns, start=places.input_map):
        groups, lanes = np.divmod(np.arange(len(column)), core.lanes)
        words[lanes, np.take(places.bases, groups) + number] = column
    for number, start in enumerate(core.starts):
        group, lane = divmod(number, core.lanes)
        words[lane, places.scores + group * len(start.score) + np.arange(len(start.score))] = start.score
    return words
