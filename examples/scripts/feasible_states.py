"""A hundred feasible instances for each of our own plants, drawn evenly from the range of its inputs."""

from pathlib import Path

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from writing import EXAMPLES, run, write_instances

from almforge.problem.form import StandardForm
from almforge.problem.load import load

PLANTS = ("cart_pendulum", "motor_drive", "piezo_stage", "tanks", "rotors", "pendulum_wall", "jerk")


def is_feasible(form: StandardForm, state: np.ndarray) -> bool:
    rows, offset = form.rows, form.rows.offset.at(state)
    give = np.where(np.isinf(rows.weight), 0, np.inf)
    limits = LinearConstraint(rows.A, rows.lower.at(state) - offset - give, rows.upper.at(state) - offset + give)
    return milp(np.zeros(len(form.P)), constraints=limits, bounds=Bounds(form.x_min.base, form.x_max.base)).success


def main(folder: Path) -> None:
    for name in PLANTS:
        form, random = load([EXAMPLES / f"{name}.toml"]), np.random.default_rng(0)
        instances: list = []
        while len(instances) < 100:
            state = random.uniform(form.inputs.low, form.inputs.high)
            if is_feasible(form, state):
                instances.append(dict(zip(form.inputs.names, state, strict=True)))
        write_instances(folder / f"{name}.csv", instances)


if __name__ == "__main__":
    run(main)
