"""A hundred states and bends in the road for lane_keeping.toml, under the names that it gives them."""

from pathlib import Path

import numpy as np
from writing import run, write_instances

STATES = {"lateral_speed (m/s)": 0.4, "yaw_rate (rad/s)": 0.2, "offset (m)": 0.7, "heading (rad)": 0.05}


def draw(random: np.random.Generator) -> dict[str, float]:
    state = {name: random.uniform(-size, size) for name, size in STATES.items()}
    # One bend leads into the next along a clothoid.
    road = np.interp(np.arange(16), np.sort(random.uniform(0, 15, 2)), random.uniform(-0.01, 0.01, 2))
    ahead = {f"curvature[{k}] (1/m)": value for k, value in enumerate(road)}
    return state | ahead | {"u_past[0][steering] (rad)": random.uniform(-0.05, 0.05)}


def main(folder: Path) -> None:
    random = np.random.default_rng(0)
    write_instances(folder / "lane_keeping.csv", [draw(random) for _ in range(100)])


if __name__ == "__main__":
    run(main)
