"""The generator's own cost: processor time and peak memory of `design`, and the speed of the golden model."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import almforge
from almforge.analysis.reference.draws import draw
from benchmarks.common import EXAMPLES, example, header, row, word_lengths

# Masses in the chain, and the horizon.
CHAINS = {"chain-4": (1, 4), "chain-40": (4, 10), "chain-100": (5, 20), "chain-400": (10, 40)}


def chain(masses: int, horizon: int) -> almforge.MPC:
    """The masses example at any size."""
    springs = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses)
    A = np.block([[0 * springs, np.eye(masses)], [springs, 0 * springs]])
    reach = np.repeat([1, 0.5], masses)
    keys = {"continuous": True, "sample_time": 0.5, "horizon": horizon, "Q": 1, "R": 1, "u_min": -0.5, "u_max": 0.5}
    return almforge.MPC(A, np.eye(2 * masses, masses, -masses), x0_min=-reach, x0_max=reach, **keys)


def measure(name: str) -> list[object]:
    problem = chain(*CHAINS[name]) if name in CHAINS else example(name)[0]
    start = time.process_time()
    core = almforge.design(problem, cache=False)
    designed = time.process_time()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    cycles = [one.cycles for one in core.solve_many(draw(problem._form, 1000)) if one.solved]
    costs = [f"{designed - start:.0f}", f"{peak:.0f}", f"{time.process_time() - designed:.2f}"]
    built = core.report()["core"]
    area = (built["estimated"][key] for key in ("dsps", "luts", "brams"))
    return [
        name,
        len(problem._form.P),
        built["method"],
        *costs,
        word_lengths(core),
        int(np.quantile(cycles, 0.99)),
        *area,
    ]


def main(names: Sequence[str] = ()) -> None:
    costs = ("Design, s", "Design, MB", "1,000 solves, s")
    area = ("DSP blocks", "LUTs", "Block RAMs")
    header("Problem", "Variables", "Method", *costs, "Words", "Cycles, 99th percentile", *area)
    every = [*sorted(path.stem for path in EXAMPLES.glob("*.toml")), *CHAINS]
    # A process for each, so that the peak is its own.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for cells in pool.map(measure, names or every):
            row(cells)
