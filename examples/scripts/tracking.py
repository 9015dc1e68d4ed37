"""A hundred states, set points and previous moves for tracking.toml."""

from pathlib import Path

import numpy as np
from writing import named, run, write_instances


def draw(random: np.random.Generator) -> dict[str, float]:
    state, target = random.uniform(-1, 1, 3) * [1.2, 1, 3], random.uniform(-1, 1)
    previous = np.clip(state[2:] + random.uniform(-0.8, 0.8), -3, 3)
    references = named("x_ref", target * np.array([1, 0, 2])) | named("u_ref", np.array([2 * target]))
    return named("x0", state) | references | named("u_prev", previous)


def main(folder: Path) -> None:
    random = np.random.default_rng(0)
    write_instances(folder / "tracking.csv", [draw(random) for _ in range(100)])


if __name__ == "__main__":
    run(main)
