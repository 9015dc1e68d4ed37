"""Small problems of Maros and Mészáros' set in the integer model, with no flags, against the published optima."""

import csv
import time
from collections.abc import Sequence

import numpy as np
import scipy.io

import almforge
from benchmarks.common import header, row, testsets, word_lengths


def main(names: Sequence[str] = ()) -> None:
    if not (folder := testsets()):
        return
    folder = folder / "maros_meszaros"
    with (folder / "optima.csv").open() as table:
        published = {line["problem"]: float(line["published_objective"]) for line in csv.DictReader(table)}
    header("Problem", "Status", "Words", "Iterations", "Objective error", "Row violation", "Seconds")
    for name in names or published:
        start = time.process_time()
        try:
            core = almforge.design(almforge.load(folder / f"{name}.mat"), cache=False)
        except almforge.NoDesign as error:
            row([name, error])
            continue
        solution, data = core.solve(), scipy.io.loadmat(folder / f"{name}.mat")
        x, values = solution.x, data["A"] @ solution.x
        objective = x @ data["P"] @ x / 2 + data["q"].ravel() @ x + data["r"].item()
        excess = np.abs(values - np.clip(values, data["l"].ravel(), data["u"].ravel()))
        # Both as shares of their scales, where 1e-3 is allowed.
        gap = abs(objective - published[name]) / max(1, abs(published[name]))
        width = (data["u"].astype(float) - data["l"]).ravel()[-len(x) :]
        violation = (excess / (abs(data["A"]) @ np.minimum(width, 2 * np.abs(x).max())).clip(min=1e-9)).max()
        figures = [f"{gap:.0e}", f"{violation:.0e}", f"{time.process_time() - start:.0f}"]
        row([name, solution.status, word_lengths(core), solution.iterations, *figures])
