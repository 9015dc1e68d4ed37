"""The integer model against arithmetic that shares nothing with it, and the range proof against the model."""

import json
from dataclasses import replace

import numpy as np
import pytest
from apytypes import APyFixed, OverflowMode, QuantizationMode
from random_designs import random_design, random_words

from almforge.golden.first_order.arithmetic import ExactProduct, scaled
from almforge.golden.first_order.machine import Machine
from almforge.golden.first_order.model import solve
from almforge.golden.formats import Format, FormatOverflow, round_shift, saturate
from almforge.golden.interface import Status, solve_in_turn
from almforge.golden.storage import design_from_json, design_id, design_to_json
from almforge.golden.units import decode, encode


def test_rounding_and_saturation_agree_with_a_fixed_point_library():
    words = np.arange(-512, 512)
    expected = [
        float(APyFixed(int(word) % 1024, 7, 3).cast(6, 0, QuantizationMode.TIES_POS, OverflowMode.SAT))
        for word in words
    ]
    # Ours is symmetric, and so never gives −32.
    assert saturate(round_shift(words, 3), Format(6, 0)).tolist() == np.maximum(expected, -31).tolist()


@pytest.mark.parametrize("bits", [(18, 18), (18, 35), (27, 27), (39, 39), (52, 52)])
@pytest.mark.parametrize("shape", ["fused", "rows"])
def test_products_are_exact_at_any_width(bits, shape):
    for seed in range(6):
        design, rng = random_design(seed, shape, bits=bits), np.random.default_rng(seed)
        phase, largest = design.loop[-1][0], design.formats.operand.largest
        matrix, carry_shift = np.hstack(list(phase.matrices.values())), design.block(phase.block).carry_shift
        operands = rng.choice([-largest, largest, largest // 3, -1], (8, matrix.shape[1]))
        multiplier, inputs = rng.integers(-largest, largest, (8, len(matrix))), random_words(design, 8)

        expected = operands.astype(object) @ matrix.astype(object).T
        first = dict(zip(phase.matrices, np.cumsum([0] + [m.shape[1] for m in phase.matrices.values()]), strict=False))
        for index, target in design.targets(phase):
            column = operands[:, first[target.segment] + target.column]
            expected[:, target.row] += inputs[:, index].astype(object) * column.astype(object)
        expected += multiplier.astype(object) * 2 ** (phase.shift - carry_shift) + 2 ** (phase.shift - 1)
        assert (
            ExactProduct(design, phase)(operands, inputs, multiplier).tolist() == (expected // 2**phase.shift).tolist()
        )


def test_a_constant_factor_stays_exact_past_64_bits():
    assert scaled(np.array([2**60 + 1, -(2**60)]), 384, 9).tolist() == [3 * 2**58 + 1, -3 * 2**58]


@pytest.mark.parametrize("seed", range(30))
def test_no_input_word_and_no_operand_overflows_the_proved_formats(seed):
    design, rng = random_design(seed), np.random.default_rng(seed)
    port = Format(design.input_bits, 0)
    machine = Machine(design, rng.choice([port.smallest, port.largest], (200, len(design.inputs))))
    machine.start(design.cold_start)
    machine.iterate()
    largest = design.formats.operand.largest
    for block in design.blocks[:-1]:
        machine.operands[block.name] = rng.choice([-largest, largest], (200, block.size))
    machine.iterate()
    assert np.abs(machine.outputs()[0]).max() <= largest
    assert machine.out_of_range.all()


@pytest.mark.parametrize("name", ["accumulator", "value", "multiplier", "difference"])
def test_the_model_notices_a_format_that_is_too_short(name):
    design = random_design(3, "fused", bits=(18, 18))
    short = replace(design, formats=replace(design.formats, **{name: Format(10, 0)}))
    with pytest.raises(FormatOverflow):
        solve(short, random_words(design, 100))


@pytest.mark.parametrize("seed", range(10))
def test_an_instance_does_not_depend_on_its_batch(seed):
    design = random_design(seed)
    words = random_words(design, 12)
    together = solve(design, words)
    alone = [solve(design, row[None]) for row in words]
    for field in ("words", "status", "iterations", "cycles"):
        assert np.array_equal(getattr(together, field), np.concatenate([getattr(one, field) for one in alone]))


def test_a_warm_start_follows_only_a_solved_solve():
    design = random_design(0, "fused", bits=(18, 18), warm=True)
    words = np.repeat(random_words(design, 1), 4, axis=0)
    words[2, 0] = design.inputs[0].high + 1
    results = solve_in_turn(design, words, [True] * 4)
    assert results.status[[0, 2]].tolist() == [Status.SOLVED, Status.OUT_OF_RANGE]
    assert not np.array_equal(results.memory["rows"][1], results.memory["rows"][0])
    assert np.array_equal(results.memory["rows"][3], results.memory["rows"][0])


def test_any_input_beyond_its_range_is_reported():
    design = random_design(1, "fused")
    theta = np.full((3, len(design.inputs)), 0.25)
    theta[1:, 0] = 1e300, -1.0
    results = solve(design, encode(design, theta))
    assert (results.status == Status.OUT_OF_RANGE).tolist() == [False, True, True]
    assert decode(design, results.words).min() >= -0.25


@pytest.mark.parametrize("seed", range(5))
def test_a_design_survives_json(seed):
    design = random_design(seed)
    reopened = design_from_json(json.loads(json.dumps(design_to_json(design))))
    words = random_words(design, 20)
    assert np.array_equal(solve(reopened, words).words, solve(design, words).words)
    assert design_id(reopened) == design_id(design) != design_id(random_design(seed + 5))


def test_damaged_json_is_refused_by_key():
    data = design_to_json(random_design(0))
    data["output"]["shift"] = "17"
    with pytest.raises(ValueError, match=r"design\.output\.shift"):
        design_from_json(data)
