"""The 13 problems of mpcBenchmarking along their optimal closed loops, judged by a model that keeps the states."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

import almforge
from almforge.golden.design import Design
from almforge.golden.model import solve
from almforge.golden.units import encode
from benchmarks.common import allowed_error, header, judge, row, testsets, word_lengths


def from_zero(core: almforge.Core) -> Design:
    """The core, with a start that does not depend on the input: the middle of each word's range."""
    design = core._design
    starts = tuple(replace(phase, matrices={}, bias=np.zeros_like(phase.bias)) for phase in design.cold_start)
    return replace(design, cold_start=starts)


def main(names: Sequence[str] = ()) -> None:
    import plants

    if not (folder := testsets()):
        return
    header("Plant", "Words", "Solved", "Wrong", "Worst error", "Warm", "Cold", "From zero", "Warm ÷ zero")
    ratios = []
    for name in names or plants.NAMES:
        plant = plants.Benchmark.read(folder, name)
        problem = almforge.MPC(**plant.table, name=name)
        try:
            core = almforge.design(problem, warm=True)
        except almforge.NoDesign as error:
            row([name, error])
            continue
        visited, warm = plant.states, core.solve_many(plant.states, warm=True)
        share, wrong, worst = judge(warm, plant.moves, allowed_error(problem, plant.moves))
        means = [np.mean([one.iterations for one in run]) for run in (warm, core.solve_many(visited))]
        means.append(solve(from_zero(core), encode(core._design, visited)).iterations.mean())
        ratios.append(means[0] / means[2])
        counts = [f"{mean:.1f}" for mean in means]
        row([name, word_lengths(core), f"{share:.0%}", wrong, f"{worst:.2f}", *counts, f"{ratios[-1]:.2f}"])
    print(f"\nWarm ÷ zero, geometric mean: {np.exp(np.mean(np.log(ratios))):.2f}")
