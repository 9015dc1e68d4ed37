"""The examples beyond plain MPC: each instance against CVXPY, then co-simulated and routed with 16 multipliers."""

from collections.abc import Sequence

import numpy as np

import almforge
from benchmarks.common import BOARD, allowed_error, built, example, header, judge, row, word_lengths

NAMES = ("vehicle", "network_utility", "fair_logistic", "lasso", "svm", "tracking")
MULTIPLIERS = 16


def main(names: Sequence[str] = ()) -> None:
    from problem_oracle import solve_form

    accuracy = ("Solved", "Worst error", "Co-simulated", "Mismatches")
    header("Example", "Words", *accuracy, "Cycles", "MHz", "µs", "DSP blocks", "LUTs", "Block RAMs")
    for name in names or NAMES:
        problem, instances = example(name)
        core = almforge.design(problem, board=BOARD, multipliers=MULTIPLIERS)
        optima = np.array([solve_form(problem._form, theta)[0] for theta in instances])
        solutions = core.solve_many(instances, engine="rtl")
        share, _, worst = judge(solutions, optima, allowed_error(problem, optima))
        report = built(core, f"examples_{name}")
        if not report:
            row([name, "not routed"])
            continue
        board, cycles = report["board"], max(solution.cycles for solution in solutions)
        checks = [
            f"{share:.0%} of {len(instances)}",
            f"{worst:.2f}",
            *(report["cosim"][k] for k in ("solves", "mismatches")),
        ]
        speed = [cycles, f"{board['clock_mhz']:.0f}", f"{cycles / board['clock_mhz']:.1f}"]
        row([name, word_lengths(core), *checks, *speed, board["dsps"], board["luts"], board["brams"]])
