"""A hundred states and set points for quadrotor.toml."""

from pathlib import Path

import numpy as np
from writing import named, run, write_instances


def draw(random: np.random.Generator) -> dict[str, float]:
    state = random.uniform(-1, 1, 12) * np.repeat([0.5, 0.2, 0.5, 0.5], 3)
    target = random.uniform(-1, 1, 12) * [0.5, 0.5, 0.5, 0, 0, 0.3, 0, 0, 0, 0, 0, 0]
    return named("x0", state) | named("x_ref", target)


def main(folder: Path) -> None:
    random = np.random.default_rng(0)
    write_instances(folder / "quadrotor.csv", [draw(random) for _ in range(100)])


if __name__ == "__main__":
    run(main)
