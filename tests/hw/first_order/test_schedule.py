"""The schedule's promises. That it is exact is shown against the circuit, in test_hw_core.py."""

from dataclasses import replace

import numpy as np
import pytest
from random_designs import random_design

from almforge.golden.first_order.program import Array, Block, Kind, Phase, Role
from almforge.golden.first_order.resources import estimate, expected_mhz
from almforge.golden.first_order.schedule import macs_per_iteration, multipliers, timing
from almforge.golden.pipeline import limbs, signed_digits


def fused(matrix, array, bits=(18, 18)):
    """One ADMM block, with `matrix` for its step."""
    design, size = random_design(0, "fused", bits=bits, warm=False), len(matrix)
    ones = np.ones(size, dtype=np.int64)
    rows = Block("rows", Kind.ADMM_ROW, size, -ones, ones, -ones, ones, ones > 0, ones)
    return replace(
        design,
        array=array,
        blocks=(rows, design.block("outputs")),
        setup=(),
        cold_start=(Phase(Role.START, "rows", {}, 1, ones),),
        loop=((Phase(Role.STEP, "rows", {"rows": matrix}, 17, ones),),),
        output=replace(design.output, matrices={}),
    )


@pytest.mark.parametrize("array", [Array(1, 1), Array(1, 40), Array(2, 40), Array(4, 20), Array(8, 8), Array(3, 21)])
def test_an_iteration_of_forty_rows_stays_near_its_floor(array):
    design = fused(np.ones((40, 40), dtype=np.int64), array)
    assert timing(design).iteration <= 1.25 * macs_per_iteration(design) / multipliers(design) + 16
    assert timing(design).bubbles <= 7


def test_slots_of_zeros_are_skipped_but_every_group_keeps_one():
    matrix = np.eye(12, dtype=np.int64)
    matrix[:2] = 0
    matrix[5, 11] = 1
    assert timing(fused(matrix, Array(2, 4))).slots == 7


@pytest.mark.parametrize(("bits", "dsps"), [((18, 18), 1), ((22, 19), 1), ((18, 23), 2), ((35, 39), 4), ((40, 18), 3)])
def test_multipliers_for_one_product(bits, dsps):
    assert multipliers(fused(np.ones((2, 2), dtype=np.int64), Array(1, 1), bits)) == dsps


@pytest.mark.parametrize("dsp_bits", [16, 18])
def test_every_limb_fits_a_signed_input(dsp_bits):
    for bits in range(2, 64):
        cut = limbs(bits, dsp_bits)
        *unsigned, top = np.diff([*cut.starts, bits])
        assert cut.starts[0] == cut.soft_bits <= 4
        assert top <= dsp_bits and all(width < dsp_bits for width in unsigned)


def test_signed_digits_sum_to_the_number_and_are_never_neighbours():
    for number in range(1, 300):
        digits = signed_digits(number)
        assert sum(sign << place for sign, place in digits) == number
        assert (np.diff([place for _, place in digits]) > 1).all()


def test_limbs_in_luts_are_charged_for():
    plain, soft = (fused(np.ones((40, 40), dtype=np.int64), Array(2, 20), bits) for bits in [(18, 18), (18, 22)])
    assert estimate(soft).dsps == estimate(plain).dsps
    assert estimate(soft).luts > 2 * estimate(plain).luts
    assert expected_mhz(soft) < expected_mhz(plain)
