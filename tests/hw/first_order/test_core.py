"""The whole core against the golden model, in Amaranth's simulator."""

from dataclasses import replace

import numpy as np
import pytest
from hw_bench import run_solve, simulate
from random_designs import random_design, random_words

from almforge.analysis.first_order.ranges import with_proved_formats
from almforge.golden.first_order.model import solve
from almforge.golden.first_order.program import Array, Kind
from almforge.golden.first_order.schedule import timing
from almforge.golden.interface import Status, solve_in_turn
from almforge.hw.first_order.core import SolverCore


def result(results, index):
    return results.words[index].tolist(), results.status[index], results.iterations[index], results.cycles[index]


def check_against_model(design, count=4):
    """Cold and warm solves back to back, one out of range, and a last one with stalls on both sides."""
    words = random_words(design, count)
    words[-2, -1] = design.inputs[-1].high + 1
    warm = [index != 2 for index in range(count)]
    expected = solve_in_turn(design, words, warm)
    core, rng = SolverCore(design), np.random.default_rng(0)

    async def bench(ctx):
        for index in range(count - 1):
            assert await run_solve(ctx, core, words[index], warm[index]) == result(expected, index)
        stalled = await run_solve(ctx, core, words[-1], warm[-1], lambda: rng.random() < 0.4)
        assert stalled[:3] == result(expected, -1)[:3]

    simulate(core, bench)


def with_boxes_inside_the_operand(design):
    """No clamp's result can then saturate, which shortens the element units and lets the answer leave early."""
    blocks = [
        replace(block, lower=np.full(block.size, -900), upper=np.full(block.size, 700))
        if block.kind in (Kind.VARIABLE, Kind.OUTPUT)
        else block
        for block in design.blocks
    ]
    boxed = {block.name for block in blocks if block.kind in (Kind.VARIABLE, Kind.OUTPUT)}
    setup = tuple(phase for phase in design.setup if phase.block not in boxed or phase.role == "offset")
    return with_proved_formats(replace(design, blocks=tuple(blocks), setup=setup))


@pytest.mark.parametrize("seed", range(5))
def test_core_equals_the_model(seed):
    check_against_model(random_design(seed))


@pytest.mark.parametrize(
    ("shape", "bits", "array"),
    [
        ("rows", (18, 18), Array(1, 1)),
        ("smooth", (18, 20), Array(2, 2, dsp_bits=16)),
        ("smooth", (26, 40), Array(1, 1, in_logic=True)),
        ("fused", (22, 19), Array(1, 7)),
        ("two_products", (12, 14), Array(8, 8)),
    ],
)
def test_core_equals_the_model_on_odd_arrays(shape, bits, array):
    check_against_model(random_design(7, shape, bits=bits, array=array), count=3)


@pytest.mark.parametrize("shape", ["gradient", "two_products"])
def test_core_equals_the_model_where_nothing_saturates(shape):
    check_against_model(with_boxes_inside_the_operand(random_design(11, shape, bits=(12, 14))), count=3)


@pytest.mark.parametrize("array", [Array(1, 2), Array(3, 3), Array(8, 8)])
def test_core_checks_screened_rows_and_sends_none(array):
    design = random_design(1, "fused", bits=(12, 14), array=array, screened=5)
    words, block = random_words(design, 4), design.block("outputs")
    # Only the last screened row has limits that its values reach, and those lie between the first two instances.
    setup = tuple(phase for phase in design.setup if phase.block != "outputs")
    wide = replace(block, lower=np.full(block.size, -8000), upper=np.full(block.size, 8000))
    design = replace(design, setup=setup, blocks=(replace(design.blocks[0], hard=design.blocks[0].hard & False), wide))
    shown = replace(design, outputs=design.outputs[:1] * block.size)
    wide.upper[-1] = solve(with_proved_formats(shown), words[:2]).words[:, -1].min()
    design = with_proved_formats(replace(design, warm_start=None))
    assert (solve(design, words[:2]).status == Status.MULTIPLIER_LIMIT).sum() == 1
    check_against_model(design)


def test_core_takes_a_long_packet():
    design = random_design(3, "rows", bits=(12, 14), warm=False)
    spare = design.operand_inputs, 70 - len(design.inputs)
    inputs = design.inputs[: spare[0]] + design.inputs[:1] * spare[1] + design.inputs[spare[0] :]
    for phase in design.phases():
        if "input" in phase.matrices:
            phase.matrices["input"] = np.pad(phase.matrices["input"], ((0, 0), (spare[1], 0)))
    check_against_model(with_proved_formats(replace(design, inputs=inputs)), count=3)


def solved_warm_design():
    """A design and an instance that ends `solved`, and whose second solve differs if it starts warm."""
    for seed in range(200):
        design = random_design(seed, "fused", bits=(12, 14), array=Array(2, 4), warm=True)
        words = random_words(design, 1).repeat(2, axis=0)
        both = solve_in_turn(design, words, [True, True])
        if both.status[0] == Status.SOLVED and both.iterations[0] <= 4 and result(both, 0)[:3] != result(both, 1)[:3]:
            return design, words[0]
    raise AssertionError("no such design")


def test_reset_in_any_cycle_leaves_a_core_that_solves_from_cold():
    design, words = solved_warm_design()
    core, cold = SolverCore(design), result(solve(design, words[None]), 0)

    async def bench(ctx):
        for cycles in range(0, int(timing(design).cycles(2)), 3):
            assert await run_solve(ctx, core, words, warm=True) == cold
            ctx.set(core.in_valid, 1)
            for _ in range(cycles):
                await ctx.tick()
            ctx.set(core.reset, 1)
            await ctx.tick()
            ctx.set(core.reset, 0)

    simulate(core, bench)
