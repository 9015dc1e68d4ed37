"""Each design on 10,000 fresh feasible draws, spread evenly over its range, against Clarabel."""

from collections.abc import Sequence

import numpy as np

import almforge
from almforge.analysis.reference import Optima, solve_reference
from almforge.problem.form import StandardForm
from benchmarks.common import BOARD, OTHER_PLANTS, STANDARD, allowed_error, example, header, judge, row, word_lengths

DRAWS = 10_000


def feasible_draws(form: StandardForm) -> Optima:
    rng = np.random.default_rng(20_26)
    batches: list[Optima] = []
    while sum(len(batch) for batch in batches) < DRAWS:
        optima = solve_reference(form, rng.uniform(form.inputs.low, form.inputs.high, (1000, len(form.inputs.low))))
        batches.append(optima[optima.feasible])
    return sum(batches[1:], batches[0])[:DRAWS]


def main(names: Sequence[str] = ()) -> None:
    header("Problem", "Words", "Solved", "Wrong", "Worst error", "Iterations: median", "99th percentile", "Limit")
    for name in names or STANDARD + OTHER_PLANTS:
        problem = example(name)[0]
        core, optima = almforge.design(problem, board=BOARD), feasible_draws(problem._form)
        solutions = core.solve_many(optima.theta)
        share, wrong, worst = judge(solutions, optima.outputs, allowed_error(problem, optima.outputs))
        counts = np.quantile([solution.iterations for solution in solutions], [0.5, 0.99]).round().astype(int)
        row([name, word_lengths(core), f"{share:.2%}", wrong, f"{worst:.2f}", *counts, core._design.iteration_limit])
