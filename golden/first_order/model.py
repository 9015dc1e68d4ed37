"""Whole solves in the golden model: input words to output words, status, iterations and cycles."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from almforge.golden.first_order.design import INPUT, PREVIOUS_INPUT, FirstOrderDesign, Status
from almforge.golden.first_order.machine import Machine
from almforge.golden.first_order.schedule import timing
from almforge.golden.formats import Words

# Called after the start (iteration 0) and after each iteration, with the instances that are still running.
Observer = Callable[[int, Machine], None]


@dataclass(frozen=True, eq=False)
class Results:
    """One entry, or one row, for each instance."""

    words: Words
    status: Words
    iterations: Words
    cycles: Words
    # The operands that each solve ended with, by segment: what a warm start reads.
    memory: dict[str, Words]


def solve(
    design: FirstOrderDesign,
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
            [machine.out_of_range, verdict.pinned | refused, ~verdict.converged],
            [Status.OUT_OF_RANGE, Status.MULTIPLIER_LIMIT, Status.MAX_ITER],
            Status.SOLVED,
        )
        ended = machine.instances[done]
        outputs[ended], status[ended], iterations[ended] = answer[done], ending[done], iteration
        for name in memory.keys() - {PREVIOUS_INPUT}:
            memory[name][ended] = machine.operands[name][done]
        machine.keep(~done)
    return Results(outputs, status, iterations, timing(design).cycles(iterations, warm=warm), memory)


def solve_in_turn(
    design: FirstOrderDesign, words: Words, warm: Sequence[bool], *, observe: Observer | None = None
) -> Results:
    """Solves one instance after another, as a core does from reset.

    A solve starts warm if it asks to, the design can, and the one before it ended `solved`.
    """
    if observe is None and (design.warm_start is None or not any(warm)):
        return solve(design, words)
    solves: list[Results] = []
    for row, wish in zip(words, warm, strict=True):
        earlier = solves[-1].memory if wish and solves and solves[-1].status[0] == Status.SOLVED else None
        solves.append(solve(design, row[None], earlier=earlier, observe=observe))
    if not solves:
        return solve(design, words)
    return Results(
        words=np.concatenate([one.words for one in solves]),
        status=np.concatenate([one.status for one in solves]),
        iterations=np.concatenate([one.iterations for one in solves]),
        cycles=np.concatenate([one.cycles for one in solves]),
        memory={name: np.concatenate([one.memory[name] for one in solves]) for name in solves[0].memory},
    )
