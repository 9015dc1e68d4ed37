"""The whole core against the golden model, in Amaranth's simulator."""

import numpy as np
import pytest
from amaranth.sim import Simulator
from random_designs import random_design, random_words

from almforge.golden.model import solve_in_turn
from almforge.golden.schedule import timing
from almforge.hw.core import SolverCore


async def run_solve(ctx, core, words, warm, stall=lambda: False):
    """Returns output words, status, iterations and cycles."""
    design = core.design
    pending, answer, cycles = [int(word) for word in words], [], 0
    for _ in range(3 * int(timing(design).cycles(design.iteration_limit)) + 100):
        offered, ready = bool(pending) and not stall(), not stall()
        ctx.set(core.in_valid, offered)
        ctx.set(core.in_data, pending[0] if offered else -1)
        ctx.set(core.out_ready, ready)
        if design.warm_start:
            ctx.set(core.in_warm, warm if len(pending) == len(words) else not warm)
        ports = (core.in_ready, core.out_valid, core.out_data, core.out_last, core.out_status, core.out_iterations)
        _, _, in_ready, valid, data, last, status, iterations = await ctx.tick().sample(*ports)
        assert in_ready == bool(pending)
        if offered:
            pending.pop(0)
        cycles += len(pending) < len(words)
        if valid and ready:
            answer.append((data, status, iterations))
            if last:
                assert {word[1:] for word in answer} == {(status, iterations)}
                return [word[0] for word in answer], status, iterations, cycles
    raise AssertionError("the solve did not end")


def simulate(core, bench):
    simulator = Simulator(core)
    simulator.add_clock(1e-8)
    simulator.add_testbench(bench)
    simulator.run()


def check_against_model(design, count=4):
    words = random_words(design, count + 1)
    words[count - 1, -1] = design.inputs[-1].high + 1
    warm = [index != 2 for index in range(len(words))]
    expected = solve_in_turn(design, words, warm)
    core, rng = SolverCore(design), np.random.default_rng(0)

    async def bench(ctx):
        for index, row in enumerate(words):
            stalls = index == count
            answer, status, iterations, cycles = await run_solve(
                ctx, core, row, warm[index], lambda stalls=stalls: stalls and rng.random() < 0.4
            )
            assert (answer, status, iterations) == (
                expected.words[index].tolist(),
                expected.status[index],
                expected.iterations[index],
            )
            assert stalls or cycles == expected.cycles[index]

    simulate(core, bench)


@pytest.mark.parametrize("seed", range(10))
def test_core_equals_the_model(seed):
    check_against_model(random_design(seed))
