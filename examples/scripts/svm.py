"""Ten data sets for svm.toml, each of two overlapping clouds, with features clipped to ±2."""

from pathlib import Path

import numpy as np
from writing import named, run, write_instances, write_matrix

LABELS = np.repeat([1.0, -1.0], 20)[:, None]
FEATURES, REACH = 3, 2.0


def draw(random: np.random.Generator) -> dict[str, float]:
    centre, apart = random.uniform(-0.4, 0.4, FEATURES), random.uniform(-0.8, 0.8, FEATURES)
    features = centre + LABELS * apart + random.normal(0, 0.5, (len(LABELS), FEATURES))
    return named("terms[0].A", LABELS * features.clip(-REACH, REACH).round(3))


def main(folder: Path) -> None:
    reach = np.full((len(LABELS), FEATURES), REACH)
    write_matrix(folder / "data" / "svm_A_min.csv", np.hstack([-reach, LABELS]))
    write_matrix(folder / "data" / "svm_A_max.csv", np.hstack([reach, LABELS]))
    random = np.random.default_rng(0)
    write_instances(folder / "svm.csv", [draw(random) for _ in range(10)])


if __name__ == "__main__":
    run(main)
