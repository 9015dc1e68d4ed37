"""The model's arithmetic against Python's exact integers."""

from math import isqrt

import numpy as np
import pytest

from almforge.analysis.active_set.quantise import root_table
from almforge.golden.active_set import arithmetic
from almforge.golden.active_set.arithmetic import LOG_FRACTION, LONGEST_WORD, MOST_TERMS
from almforge.golden.active_set.rows import Rows
from almforge.golden.formats import Format

WORDS = [Format(8, 4), Format(16, 12), Format(35, 18), Format(35, 28), Format(LONGEST_WORD, 26), Format(52, 49)]


def of_every_size(word, *shape, seed=0):
    """With the word's two ends, and powers of two, whose products make ties."""
    rng = np.random.default_rng(seed)
    words = rng.integers(-word.largest, word.largest + 1, shape) >> rng.integers(word.bits, size=shape)
    special = np.where(rng.random(shape) < 0.3, word.largest, 1 << rng.integers(word.bits - 1, size=shape))
    return np.where(rng.random(shape) < 0.3, special * rng.choice([-1, 1], shape), words)


def rounded(totals, word):
    return [max(-word.largest, min((2 * total // 2**word.fraction + 1) // 2, word.largest)) for total in totals]


@pytest.mark.parametrize("word", WORDS)
def test_a_product_is_rounded_once_and_saturates(word):
    for into in (word, arithmetic.fine(word)):
        base, left, right = of_every_size(word, 3, 3000)
        totals = base.astype(object) * 2**into.fraction + left.astype(object) * right.astype(object)
        assert any(total % 2**into.fraction == 2 ** (into.fraction - 1) for total in totals)
        expected = rounded(totals, into)
        assert arithmetic.add_product(base, left, right, into).tolist() == expected
        assert {-word.largest, word.largest} < set(expected)


@pytest.mark.parametrize("word", WORDS)
@pytest.mark.parametrize("terms", [3, MOST_TERMS])
def test_a_sum_is_exact_even_where_its_largest_terms_cancel(word, terms):
    scalars, columns = of_every_size(word, terms), of_every_size(word, terms, 60, seed=1)
    half = terms // 2
    scalars[:half] = np.random.default_rng(0).integers(word.largest // 2, word.largest, half)
    scalars[half : 2 * half], scalars[-1] = -scalars[:half], 3
    columns[:half, :40] = word.largest - np.abs(columns[:half, :40]) // 4
    columns[half : 2 * half, 5:] = columns[:half, 5:]
    columns[half - 1, 5:] *= terms % 2
    expected = rounded(scalars.astype(object) @ columns.astype(object), word)
    assert arithmetic.mac(scalars, columns, word).tolist() == expected
    assert sum(abs(one) < word.largest for one in expected) > 20


@pytest.mark.parametrize("word", WORDS)
def test_the_largest_sum_fits_its_bits(word):
    for terms in (1, 2, 3, 7, 8, MOST_TERMS):
        assert terms * word.smallest**2 + 2 ** (word.bits - 3) < 2 ** (arithmetic.sum_bits(word, terms) - 1)


def test_the_rough_logarithm_is_the_length_and_the_leading_bits():
    words = np.append(of_every_size(Format(LONGEST_WORD, 0), 2000), np.arange(-70, 70))
    sizes = [word if word >= 0 else -word - 1 for word in words.tolist()]
    assert arithmetic.magnitude(words).tolist() == sizes
    expected = [size and int(f"{size.bit_length():b}" + f"{size:b}{0:09}"[1 : 1 + LOG_FRACTION], 2) for size in sizes]
    assert arithmetic.rough_log(np.array(sizes)).tolist() == expected


@pytest.mark.parametrize("word", WORDS)
def test_the_root_is_within_a_few_last_bits_of_its_table_and_fits_the_word(word):
    table, floor = root_table(word), arithmetic.least_pivot(word)
    edges = [2**power + side for power in range(word.bits - 1) for side in (-1, 0)]
    for size in [*np.abs(of_every_size(word, 2000)).tolist(), *edges]:
        root, into = arithmetic.inverse_root(size, table, word)
        true = isqrt(2 ** (2 * into.fraction + word.fraction) // max(size, floor))
        assert 0 < root <= word.largest
        assert abs(root - true) <= 1 + 10 * true / 2 ** arithmetic.root_bits(table), size
    assert arithmetic.root_bits(table) >= min(word.fraction, 50)


def test_a_long_sum_of_full_words_is_exact_where_floats_would_lose_its_high_bits():
    word, rng = Format(LONGEST_WORD, 40), np.random.default_rng(0)
    # Equal terms round the same way each time, and those that cancel them round another.
    large, step = 3 * rng.integers(word.largest // 4, word.largest // 3, 2)
    scalars = np.repeat([large, -large // 3], [MOST_TERMS // 4, 3 * MOST_TERMS // 4])
    columns = np.tile(step + 999_983 * rng.integers(-(1 << 25), 0, 50), (MOST_TERMS, 1))
    assert not arithmetic.mac(scalars, columns, word).any()


def test_a_threshold_is_the_largest_magnitude_that_passes():
    sizes = np.unique(np.r_[:300, of_every_size(WORDS[-1], 300).clip(min=0)])
    margins = arithmetic.rough_log(sizes)
    thresholds = Rows(*[margins] * 6).thresholds()
    assert (arithmetic.rough_log(thresholds) <= margins).all() and (
        arithmetic.rough_log(thresholds + 1) > margins
    ).all()
