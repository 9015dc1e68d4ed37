"""Ten data sets for fair_logistic.toml, drawn as Zhang and Zavlanos describe. The bounds are ours."""

from pathlib import Path

import numpy as np
from writing import named, run, write_instances, write_matrix

SAMPLES, FEATURES = 100, 5


def draw(random: np.random.Generator) -> dict[str, float]:
    features, truth = random.uniform(-1, 1, (SAMPLES, FEATURES)).round(3), random.uniform(-1, 1, FEATURES)
    labels = np.where(features @ truth >= 0, 1, -1)
    attribute = random.choice([-1, 1], SAMPLES)
    covariance = (attribute - attribute.mean()) @ features / SAMPLES
    return named("A", covariance[None]) | named("terms[0].A", labels[:, None] * features)


def main(folder: Path) -> None:
    reach = np.column_stack([np.ones((SAMPLES, FEATURES)), np.zeros(SAMPLES)])
    write_matrix(folder / "data" / "fair_logistic_A_min.csv", -reach)
    write_matrix(folder / "data" / "fair_logistic_A_max.csv", reach)
    random = np.random.default_rng(0)
    write_instances(folder / "fair_logistic.csv", [draw(random) for _ in range(10)])


if __name__ == "__main__":
    run(main)
