"""The Newton core's arithmetic against Python's own integers and floats."""

import numpy as np
import pytest

from almforge.analysis.newton.tables import root_table
from almforge.golden.newton.arithmetic import inverse_root, least_pivot, rounded_sums, word_of


@pytest.mark.parametrize("bits", [35, 52])
def test_sums_are_exact_though_their_products_pass_64_bits(bits):
    word, random = word_of(bits), np.random.default_rng(bits)
    left, right = random.integers(word.smallest, word.largest, (2, 3, 500))
    # Two huge products that all but cancel, and in the first columns a tie.
    left[1], right[1] = -left[0], right[0] + random.integers(-9, 9, 500)
    right[2] >>= bits // 2
    right[1, :50], left[2, :50], right[2, :50] = right[0, :50], np.arange(-49, 50, 2), 1 << (word.fraction - 1)
    exact = ((left.astype(object) * right).sum(axis=0) + (1 << (word.fraction - 1))) >> word.fraction
    assert rounded_sums(left, right, np.array([0]), word.fraction)[0].tolist() == exact.tolist()


@pytest.mark.parametrize("bits", [35, 52])
def test_inverse_roots_hold_23_bits_over_the_whole_range(bits):
    word = word_of(bits)
    pivots = np.geomspace(least_pivot(word), word.largest, 20_000).astype(np.int64)
    exact = (pivots * 2.0**-word.fraction) ** -0.5 * 2.0**word.fraction
    roots = inverse_root(root_table(), np.append(pivots, [0, word.smallest]), word)
    assert (np.abs(roots[:-2] - exact) <= exact * 2.0**-23 + 1.1).all()
    assert roots[-2] == roots[-1] == roots[0] <= word.largest
