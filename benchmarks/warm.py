"""What a warm start gains the first-order methods, along the optimal closed loops of mpcBenchmarking."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

import almforge
from almforge.analysis.design import sample
from almforge.analysis.first_order.fast.search import search_fast
from almforge.analysis.first_order.fast.word_lengths import Finished
from almforge.analysis.options import Options
from almforge.golden.first_order.design import FirstOrderDesign
from almforge.golden.first_order.model import solve
from almforge.golden.interface import Status, solve_in_turn
from almforge.golden.units import decode, encode
from benchmarks.common import allowed_error, header, row, testsets


def _quiet(message: str) -> None:
    pass


def from_zero(finished: Finished) -> FirstOrderDesign:
    """The same core, but with 0 for its first iterate."""
    plan = finished.core.plan
    starts = tuple(
        replace(phase, matrices={}, bias=np.zeros_like(phase.bias)) for phase in plan.float_design.cold_start
    )
    plan = replace(plan, float_design=replace(plan.float_design, cold_start=starts))
    return finished.recipe.core(plan, finished.core.design.iteration_limit).design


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
            with threadpool_limits(1):
                finished = search_fast(*sample(problem._form, Options(warm=True), _quiet), _quiet)[0]
        except almforge.NoDesign as error:
            row([name, error])
            continue
        design = finished.core.design
        words = encode(design, plant.states)
        warm = solve_in_turn(design, words, [True] * len(words))
        solved = warm.status == Status.SOLVED
        errors = (np.abs(decode(design, warm.words) - plant.moves) / allowed_error(problem, plant.moves)).max(axis=1)
        means = [run.iterations.mean() for run in (warm, solve(design, words), solve(from_zero(finished), words))]
        ratios.append(means[0] / means[2])
        accuracy = [f"{solved.mean():.0%}", (errors[solved] > 1).sum(), f"{errors[solved].max(initial=0):.2f}"]
        lengths = f"{finished.recipe.coefficient_bits} × {finished.recipe.operand_bits}"
        row([name, lengths, *accuracy, *(f"{mean:.1f}" for mean in means), f"{ratios[-1]:.2f}"])
    print(f"\nWarm ÷ zero, geometric mean: {np.exp(np.mean(np.log(ratios))):.2f}")
