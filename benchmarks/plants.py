"""The 13 problems of mpcBenchmarking with default flags, in closed loop with the core's own moves fed back."""

from collections.abc import Sequence

import numpy as np

import almforge
from benchmarks.common import allowed_error, header, judge, row, testsets, word_lengths


def main(names: Sequence[str] = ()) -> None:
    import plants

    if not (folder := testsets()):
        return
    header("Plant", "Method", "Words", "Solved", "Worst error", "On the optimal loop", "Slowest cycles", "Limit")
    for name in names or plants.NAMES:
        plant = plants.Benchmark.read(folder, name)
        problem = almforge.MPC(**plant.table, name=name)
        core = almforge.design(problem)
        loop = core.simulate(
            dict(zip(problem._form.inputs.names, plant.states[0], strict=True)), steps=len(plant.states)
        )
        share, _, worst = judge(core.solve_many(plant.states), plant.moves, allowed_error(problem, plant.moves))
        own = [f"{sum(one.solved for one in loop.solutions)} of {len(plant.states)}", f"{np.nanmax(loop.errors):.2f}"]
        cycles = [max(one.cycles for one in loop.solutions), core._design.worst_case_cycles]
        row([name, core._design.method, word_lengths(core), *own, f"{share:.0%}, {worst:.2f}", *cycles])
