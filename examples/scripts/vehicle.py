"""Fifty paths for vehicle.toml, drawn as Zhang and Zavlanos describe.

They leave the weights, the bounds, the ring of goals and the way to a nominal path open; those are ours.
"""

from pathlib import Path

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from writing import named, run, write_instances, write_matrix

POINTS, STEP = 5, 0.25
TRACKING_WEIGHT, INPUT_WEIGHT = 1.0, 0.05
TOP_SPEED = 10.0
# Where the inputs and the slacks start among the variables, and the walls among the rows.
INPUTS, SLACKS, WALLS = 20, 28, 20
POSITIONS = [4 * k + i for k in range(1, POINTS) for i in (0, 1)]


def constraint_matrix(jacobians: np.ndarray, walls: np.ndarray) -> np.ndarray:
    """`jacobians` holds, for each step, the velocity's derivative by speed and heading."""
    matrix = np.zeros((28, 36))
    matrix[:20, :20] = np.eye(20, k=-4) - np.eye(20)
    matrix[WALLS:, SLACKS:] = np.eye(8)
    for k in range(POINTS - 1):
        row = 4 * (k + 1)
        matrix[row : row + 2, 4 * k + 2 : 4 * k + 4] = STEP * jacobians[k]
        matrix[row + 2 : row + 4, INPUTS + 2 * k : INPUTS + 2 * k + 2] = STEP * np.eye(2)
        matrix[WALLS + 2 * k : WALLS + 2 * k + 2, row : row + 2] = walls
    return matrix


def direction(angle: float | np.ndarray) -> np.ndarray:
    return np.stack([np.cos(angle), np.sin(angle)], axis=-1)


def draw(random: np.random.Generator, varies: np.ndarray) -> dict[str, float]:
    """A cubic path from the origin to a goal 3 to 5 m away, between two walls that meet at the origin."""
    speeds = random.uniform(0, 8, (2, 1))
    headings = np.radians([random.uniform(0, 90), random.uniform(-90, 180)])
    bearing = np.radians(random.uniform(0, 90))
    goal = random.uniform(3, 5) * direction(bearing)
    path = CubicHermiteSpline([0, 1], [np.zeros(2), goal], speeds * direction(headings))
    times = STEP * np.arange(POINTS)
    position, velocity = path(times)[1:], path(times, 1)
    speed, heading = np.hypot(*velocity.T), np.unwrap(np.arctan2(velocity[:, 1], velocity[:, 0]))

    seen_at = np.arctan2(position[:, 1], position[:, 0])
    left, right = seen_at.max() + random.uniform(0.02, 0.2), seen_at.min() - random.uniform(0.02, 0.2)
    walls = direction(np.array([left + np.pi / 2, right - np.pi / 2]))
    swerve = random.uniform(-2, 2) * np.sin(np.pi * times[1:, None]) * direction(bearing + np.pi / 2)
    reference = times[1:, None] * goal + swerve
    jacobians = np.stack([direction(heading), speed[:, None] * direction(heading + np.pi / 2)], axis=-1)
    return (
        named("error", (position - reference).ravel())
        | named("nominal_input", np.diff(np.column_stack([speed, heading]), axis=0).ravel() / STEP)
        | named("clearance", -(position @ walls.T).ravel())
        | named("A", constraint_matrix(jacobians, walls), varies)
    )


def main(folder: Path) -> None:
    reach = np.tile([1.0, TOP_SPEED], (POINTS - 1, 2, 1))
    low, high = (constraint_matrix(side * reach, side * np.ones((2, 2))) for side in (-1, 1))
    weights = np.zeros(36)
    weights[POSITIONS], weights[INPUTS:SLACKS] = TRACKING_WEIGHT, INPUT_WEIGHT
    limits = np.concatenate([np.tile([2, 2, 2, 1], POINTS), np.tile([4, 2], POINTS - 1)])
    data = {
        "P": weights,
        "A_min": low,
        "A_max": high,
        "x_min": np.concatenate([-limits, np.zeros(8)]),
        "x_max": np.concatenate([limits, np.full(8, 10)]),
        "error": np.diag(weights)[:, POSITIONS],
        "nominal_input": np.diag(weights)[:, INPUTS:SLACKS],
        "clearance": np.eye(28)[:, WALLS:],
    }
    for name, matrix in data.items():
        write_matrix(folder / "data" / f"vehicle_{name}.csv", matrix)
    random = np.random.default_rng(0)
    write_instances(folder / "vehicle.csv", [draw(random, low < high) for _ in range(50)])


if __name__ == "__main__":
    run(main)
