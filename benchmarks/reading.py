"""What reading costs at a usual size and at ten times that, and how quickly a file past a limit is refused."""

import tempfile
import time
import tracemalloc
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from almforge.problem import limits
from almforge.problem.errors import InputError
from almforge.problem.instances import read_instances
from almforge.problem.load import load
from benchmarks.common import EXAMPLES, header, row

VARIABLES = 50
Read = Callable[[], Any]


def arrays(rows: int) -> dict[str, np.ndarray]:
    A = np.random.default_rng(0).uniform(-1, 1, (rows, VARIABLES)).round(3)
    return {"P": np.eye(VARIABLES), "q": np.ones(VARIABLES), "A": A, "l": -np.ones(rows), "u": np.ones(rows)}


def npz_rows(folder: Path, rows: int) -> Read:
    np.savez_compressed(folder / "a.npz", **arrays(rows))
    return partial(load, [folder / "a.npz"])


def mat_rows(folder: Path, rows: int) -> Read:
    scipy.io.savemat(folder / "a.mat", arrays(rows), do_compression=True)
    return partial(load, [folder / "a.mat"])


def qps_rows(folder: Path, rows: int) -> Read:
    lines = ["NAME A", "ROWS", " N COST", *(f" L R{i}" for i in range(rows)), "COLUMNS"]
    for j, column in enumerate(arrays(rows)["A"].T):
        lines += [f" X{j} COST 1", *(f" X{j} R{i} {entry}" for i, entry in enumerate(column))]
    (folder / "a.qps").write_text("\n".join([*lines, "ENDATA", ""]))
    return partial(load, [folder / "a.qps"])


def family_files(folder: Path, count: int) -> Read:
    for k in range(count):
        np.savez(folder / f"{k}.npz", P=np.eye(4), q=np.full(4, k))
    return partial(load, [folder / f"{k}.npz" for k in range(count)])


def toml_horizon(folder: Path, steps: int) -> Read:
    text = (EXAMPLES / "ball_on_plate.toml").read_text()
    (folder / "a.toml").write_text(text.replace("horizon = 15", f"horizon = {steps}"))
    return partial(load, [folder / "a.toml"])


def csv_instances(folder: Path, count: int) -> Read:
    (folder / "a.csv").write_text("x0[0],x0[1]\n" + "-0.1,0.05\n" * count)
    return partial(read_instances, folder / "a.csv", load([EXAMPLES / "ball_on_plate.toml"]))


# Each with its usual size and its limit.
CASES = {
    "npz_rows": (npz_rows, 300, limits.ROWS),
    "mat_rows": (mat_rows, 300, limits.ROWS),
    "qps_rows": (qps_rows, 300, limits.ROWS),
    "family_files": (family_files, 100, limits.FILES),
    "toml_horizon": (toml_horizon, 40, limits.HORIZON),
    "csv_instances": (csv_instances, 10_000, limits.LINES),
}


def cost(read: Read, *, refused: bool) -> tuple[float, float]:
    """Processor seconds, the least of three runs; and the peak of what Python and NumPy allocate, in MB."""

    def seconds() -> float:
        start = time.process_time()
        with suppress(*[InputError] * refused):
            read()
            assert not refused
        return time.process_time() - start

    least = min(seconds() for _ in range(3))
    tracemalloc.start()
    seconds()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return least, peak / 1e6


def main(names: Sequence[str] = ()) -> None:
    header("Case", "Usual size", "Time at 10 × that", "Memory at 10 × that", "Refusal past the limit, s", "MB")
    for name in names or CASES:
        write, usual, limit = CASES[name]
        with tempfile.TemporaryDirectory() as folder:
            small, large, past = (
                cost(write(Path(folder), size), refused=size > limit) for size in (usual, 10 * usual, limit + 1)
            )
        row([name, usual, *(f"× {ratio:.1f}" for ratio in np.divide(large, small)), f"{past[0]:.2f}", f"{past[1]:.0f}"])
