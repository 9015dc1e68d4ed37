"""A sparse Cholesky solve as straight-line arithmetic, in an order that keeps its chain of pivots short."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from almforge.analysis.newton.tracing import Expression, Trace, Value, stored, total
from almforge.golden.newton.program import Operation

# A pivot on the longest chain takes as long as so many products on all the lanes.
_PRODUCTS_PER_PIVOT = 150
# What an order may give up in neighbours, to take a variable that is one pivot less deep. Each is tried.
_HASTES = (0.0, 0.5, 1.0, 2.0, 4.0)


@dataclass(frozen=True)
class Elimination:
    # By variable, in the order of the pivots: the later variables that its column touches.
    columns: dict[int, list[int]]
    depth: int

    @property
    def products(self) -> int:
        return sum((len(rows) + 2) * (len(rows) + 5) // 2 for rows in self.columns.values())


def elimination(size: int, cliques: Iterable[Iterable[int]]) -> Elimination:
    """For a matrix that is full on each clique of variables."""
    neighbours: list[set[int]] = [set() for _ in range(size)]
    for clique in {frozenset(one) for one in cliques}:
        for variable in clique:
            neighbours[variable] |= clique - {variable}
    orders = (_least_degree([set(near) for near in neighbours], haste) for haste in _HASTES)
    return min(orders, key=lambda order: order.products + _PRODUCTS_PER_PIVOT * order.depth)


def _least_degree(neighbours: list[set[int]], haste: float) -> Elimination:
    depths, columns, left = [1] * len(neighbours), {}, set(range(len(neighbours)))
    while left:
        pivot = min(left, key=lambda j: (len(neighbours[j]) + haste * depths[j], depths[j], j))
        left.remove(pivot)
        columns[pivot] = sorted(neighbours[pivot])
        for other in columns[pivot]:
            neighbours[other] = (neighbours[other] | neighbours[pivot]) - {other, pivot}
            depths[other] = max(depths[other], depths[pivot] + 1)
    return Elimination(columns, max(depths))


def solve(
    trace: Trace,
    order: Elimination,
    matrix: Mapping[tuple[int, int], Value],
    right: Sequence[Value],
    into: Sequence[Expression],
) -> None:
    """Assigns H⁻¹ right. `matrix` holds H by (i, j) with i ≤ j.

    H = LLᵀ needs only the inverse roots of the pivots, and no entry of L is larger than the root of H's diagonal.
    """
    # By row, then by column. The right side is one more row, which makes it the forward substitution.
    last = len(into)
    lower: list[dict[int, Value]] = [{} for _ in range(last + 1)]
    roots = {}

    def reduced(i: int, j: int) -> Value:
        entry = right[j] if i == last else matrix.get((min(i, j), max(i, j)), 0.0)
        return entry - total(lower[i][k] * factor for k, factor in lower[j].items() if k in lower[i])

    for j, rows in order.columns.items():
        roots[j] = trace.compute(reduced(j, j), Operation.ROOT)
        for i in (*rows, last):
            lower[i][j] = stored(reduced(i, j) * roots[j])
    for j, rows in reversed(order.columns.items()):
        # Each factor takes its root beforehand, which leaves one sum for each variable on the chain.
        trace.assign(into[j], lower[last][j] * roots[j] - total(lower[i][j] * roots[j] * into[i] for i in rows))
