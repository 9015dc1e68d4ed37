"""Examples that use previews, blocks, a delay and rows: by each method, their instances, a loop, and the Verilog."""

from collections.abc import Sequence

import numpy as np

import almforge
from benchmarks.common import allowed_error, example, header, judge, row

STEPS = 80
LOOPS = {
    "lane_keeping": {"x0": [0, 0, 0.7, 0], "d": np.interp(range(60), [15, 25, 40, 50], [0, 0.01, 0.01, -0.008])},
    "quadrotor": {"x0": [0.5, -0.5, -0.5] + [0] * 9, "x_ref": [-0.5, 0.5, 0.5, 0, 0, 0.3] + [0] * 6},
}


def main(names: Sequence[str] = (), methods: Sequence[str] = ("active-set", "admm", "alm")) -> None:
    from problem_oracle import solve_form

    header("Example", "Method", "Solved", "Worst error", "Steps solved", "Slowest step, cycles", "Mismatches")
    for name in names or LOOPS:
        problem, instances = example(name)
        optima = np.array([solve_form(problem._form, theta)[0] for theta in instances])
        for method in methods:
            core = almforge.design(problem, method=method)
            share, _, worst = judge(core.solve_many(instances), optima, allowed_error(problem, optima))
            steps = core.simulate(LOOPS[name], steps=STEPS).solutions
            loop = [f"{sum(step.solved for step in steps)} of {STEPS}", max(step.cycles for step in steps)]
            row([name, method, f"{share:.0%}", f"{worst:.2f}", *loop, core.verify(solves=8).mismatches])
