"""Each design on 10,000 fresh feasible draws, even over its range or mixed from its files, against Clarabel."""

from collections.abc import Sequence

import numpy as np

import almforge
from almforge.analysis.reference.draws import mixtures
from almforge.analysis.reference.optima import Optima, solve_reference
from almforge.problem.form import StandardForm
from benchmarks.common import BOARD, OTHER_PLANTS, STANDARD, allowed_error, entrant, header, judge, row, word_lengths

DRAWS = 10_000


def feasible_draws(form: StandardForm) -> Optima:
    rng, inputs = np.random.default_rng(20_26), form.inputs
    batches: list[Optima] = []
    while sum(len(batch) for batch in batches) < DRAWS:
        even = rng.uniform(inputs.low, inputs.high, (1000, len(inputs.low)))
        optima = solve_reference(form, even if inputs.examples is None else mixtures(inputs.examples, 1000, rng))
        batches.append(optima[optima.feasible])
    return sum(batches[1:], batches[0])[:DRAWS]


def main(names: Sequence[str] = ()) -> None:
    header("Problem", "Words", "Solved", "Wrong", "Worst error", "Iterations: median", "99th percentile", "Limit")
    for name in names or STANDARD + OTHER_PLANTS:
        if not (entered := entrant(name)):
            continue
        problem = entered[0]
        core, optima = almforge.design(problem, board=BOARD), feasible_draws(problem._form)
        solutions = core.solve_many(optima.theta)
        share, wrong, worst = judge(solutions, optima.outputs, allowed_error(problem, optima.outputs))
        counts = np.quantile([solution.iterations for solution in solutions], [0.5, 0.99]).round().astype(int)
        row([name, word_lengths(core), f"{share:.2%}", wrong, f"{worst:.2f}", *counts, core._design.iteration_limit])
