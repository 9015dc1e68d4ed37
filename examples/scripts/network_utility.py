"""Thirty steps of consensus ADMM on a random network of ten nodes, as seen by a node with four neighbours.

Zhang and Zavlanos give the rates' limits and the sizes. The capacities, the two sinks and μ are ours.
"""

from itertools import combinations
from pathlib import Path

import numpy as np
from scipy.optimize import brentq, linprog
from writing import named, run, write_instances, write_matrix

NODES, SOURCES, STEPS = 10, 8, 30
MU = 0.5
RATE_MIN, RATE_MAX = 0.5, 1.0


def draw_network(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The sign with which each directed link leaves each node, and its capacity, which falls with its length."""
    while True:
        places = random.uniform(0, 1, (NODES, 2))
        lengths = np.linalg.norm(places - places[:, None], axis=-1)
        pairs = [pair for pair in combinations(range(NODES), 2) if lengths[pair] < 0.42]
        links = pairs + [(j, i) for i, j in pairs]
        leaves = np.array([[(node == i) - (node == j) for i, j in links] for node in range(NODES)])
        capacity = np.round([2 - 2.5 * lengths[link] for link in links], 2)
        degree = (leaves > 0).sum(axis=1)
        if degree.min() > 0 and degree[:SOURCES].max() == 4 == degree.max():
            bounds = [(0, limit) for limit in capacity]
            carries = [
                linprog(0 * capacity, A_eq=leaves[:SOURCES], b_eq=np.full(SOURCES, rate), bounds=bounds).success
                for rate in (1.1 * RATE_MIN, RATE_MAX)
            ]
            if carries == [True, False]:
                return leaves, capacity


def node_step(signs: np.ndarray, capacity: np.ndarray, p: np.ndarray, g: np.ndarray, sink: bool) -> np.ndarray:
    """The node's flows, through the multiplier of its one equality. A sink has none."""

    def flows(multiplier: float) -> np.ndarray:
        return np.clip(g - (p + multiplier * signs) / (2 * MU), 0, capacity)

    def surplus(multiplier: float) -> float:
        return signs @ flows(multiplier) - 1 / np.clip(-multiplier, 1 / RATE_MAX, 1 / RATE_MIN)

    return flows(0.0 if sink else brentq(surplus, -100, 100, xtol=1e-14))


def main(folder: Path) -> None:
    leaves, capacity = draw_network(np.random.default_rng(0))
    own = [np.concatenate([np.flatnonzero(signs > 0), np.flatnonzero(signs < 0)]) for signs in leaves]
    screened = next(node for node in range(SOURCES) if len(own[node]) == 8)
    prices, copies, agreed = np.zeros(leaves.shape), np.zeros(leaves.shape), np.zeros(len(capacity))
    instances = []
    for _ in range(STEPS):
        instances.append(
            named("p", prices[screened, own[screened]].round(9)) | named("g", agreed[own[screened]].round(9))
        )
        for node, links in enumerate(own):
            local = leaves[node, links], capacity[links], prices[node, links], agreed[links]
            copies[node, links] = node_step(*local, sink=node >= SOURCES)
        agreed = copies.sum(axis=0) / 2
        prices += 2 * MU * (copies - agreed) * (leaves != 0)
    flows = np.eye(9)[:, 1:]
    data = {"x_max": np.append(RATE_MAX, capacity[own[screened]]), "p": flows, "g": -2 * MU * flows}
    for name, matrix in data.items():
        write_matrix(folder / "data" / f"network_utility_{name}.csv", matrix)
    write_instances(folder / "network_utility.csv", instances)


if __name__ == "__main__":
    run(main)
