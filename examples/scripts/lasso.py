"""A dictionary for lasso.toml, and noisy measurements of 30 signals with three nonzeros each."""

from pathlib import Path

import numpy as np
from writing import named, run, write_instances, write_matrix

MEASUREMENTS, ATOMS = 20, 12


def main(folder: Path) -> None:
    random = np.random.default_rng(0)
    dictionary = random.normal(size=(MEASUREMENTS, ATOMS))
    dictionary = (dictionary / np.linalg.norm(dictionary, axis=0)).round(3)
    write_matrix(folder / "data" / "lasso_P.csv", (dictionary.T @ dictionary).round(6))
    write_matrix(folder / "data" / "lasso_y.csv", -dictionary.T)
    signals = [random.uniform(-1.5, 1.5, ATOMS) * (random.permutation(ATOMS) < 3) for _ in range(30)]
    measured = [dictionary @ signal + random.normal(0, 0.02, MEASUREMENTS) for signal in signals]
    write_instances(folder / "lasso.csv", [named("y", y) for y in measured])


if __name__ == "__main__":
    run(main)
