"""Whole solves in the golden model: input words to output words, status, iterations and cycles."""

from collections.abc import Callable, Mapping

import numpy as np

from almforge.golden.first_order.machine import Machine
from almforge.golden.first_order.program import INPUT, PREVIOUS_INPUT, Program
from almforge.golden.first_order.schedule import timing
from almforge.golden.formats import Words
from almforge.golden.interface import Results, Status

# Called after the start (iteration 0) and after each iteration, with the instances that are still running.
Observer = Callable[[int, Machine], None]


def solve(
    design: Program,
    words: Words,
    *,
    earlier: Mapping[str, Words] | None = None,
    observe: Observer | None = None,
    check: bool = True,
) -> Results:
    """Solves a batch, a row of input words for each instance: cold, or warm from the `earlier` memory."""
    machine = Machine(design, words, check=check)
    warm = earlier is not None and design.warm_start is not None
    machine.start(design.warm_start if warm and design.warm_start else design.cold_start, earlier if warm else None)
    if observe:
        observe(0, machine)

    count = len(words)
    outputs = np.zeros((count, len(design.outputs)), dtype=design.output.bias.dtype)
    status, iterations = np.zeros((2, count), dtype=np.int64)
    memory = {PREVIOUS_INPUT: machine.operands[INPUT]}
    memory |= {block.name: np.zeros((count, block.size), dtype=outputs.dtype) for block in design.blocks}
    del memory[design.output.block]

    iteration = 0
    while len(machine.instances):
        iteration += 1
        verdict = machine.iterate()
        if observe:
            observe(iteration, machine)
        done = verdict.converged | (iteration == design.iteration_limit)
        if not done.any():
            continue
        answer, refused = machine.outputs()
        ending = np.select(
            [machine.out_of_range, verdict.saturated | refused, ~verdict.converged],
            [Status.OUT_OF_RANGE, Status.MULTIPLIER_LIMIT, Status.MAX_ITER],
            Status.SOLVED,
        )
        ended = machine.instances[done]
        outputs[ended], status[ended], iterations[ended] = answer[done], ending[done], iteration
        for name in memory.keys() - {PREVIOUS_INPUT}:
            memory[name][ended] = machine.operands[name][done]
        machine.keep(~done)
    return Results(outputs, status, iterations, timing(design).cycles(iterations, warm=warm), memory)
