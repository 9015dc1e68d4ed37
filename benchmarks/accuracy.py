"""Each design on 10,000 fresh feasible draws, even over its range or mixed from its files, against Clarabel."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import almforge
from benchmarks import common
from benchmarks.common import BOARD, HARD_CASES, OTHER_PLANTS, STANDARD, entrant, header, row


def on_draws(problem: almforge.Problem, name: str) -> dict[str, Any]:
    def work() -> dict[str, Any]:
        core, (thetas, optima) = almforge.design(problem, board=BOARD), common.feasible_draws(problem)
        solutions = core.solve_many(thetas)
        share, wrong, worst = common.judge(solutions, optima, common.allowed_error(problem, optima))
        cycles = np.quantile([solution.cycles for solution in solutions], [0.5, 0.99, 1], method="higher").tolist()
        report = core.report()["core"]
        return {
            "Method": report["method"],
            "Words": common.word_lengths(core),
            "Solved": f"{share:.2%}",
            "Wrong": wrong,
            "Worst error": f"{worst:.2f}",
            **dict(zip(("Cycles: median", "99th percentile", "Slowest"), cycles, strict=True)),
            "Limit": report["worst_case_cycles"],
        }

    return dict(common.cached(f"draws of {name}", work))


def main(names: Sequence[str] = ()) -> None:
    begun = False
    for name in names or STANDARD + OTHER_PLANTS + HARD_CASES:
        if entered := entrant(name):
            found = on_draws(entered[0], name)
            if not begun:
                header("Problem", *found)
            begun = True
            row([name, *found.values()])
