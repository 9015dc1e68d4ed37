"""The choice of stored starts, and the fit of their scores."""

import numpy as np
from random_active_sets import random_design

from almforge.analysis.active_set.lanes import with_best_lanes
from almforge.analysis.active_set.scores import fitted
from almforge.analysis.active_set.starts import _Cover
from almforge.analysis.options import Options
from almforge.boards.catalog import BOARDS
from almforge.golden.active_set.resources import dsps


def test_the_scores_find_thin_regions():
    """Twelve strips, each half as wide as the one before."""
    rng = np.random.default_rng(0)
    depth = rng.uniform(0, 12, 1200)
    points = np.column_stack([np.ones(len(depth)), 2**-depth / np.std(2**-depth), rng.normal(size=len(depth))])
    strips = np.floor(depth)
    costs = (2 + np.abs(strips[:, None] - np.arange(12))) ** 3
    misses = np.abs((points @ fitted(points, costs).T).argmax(axis=1) - strips)
    assert (misses[strips < 7] == 0).mean() > 0.97


def test_starts_that_share_a_matrix_pay_for_it_once():
    """Each candidate suits its own instance, the later ones a little more. Only the first three share a matrix."""
    costs = np.where(np.eye(5), 0, 100 + np.arange(5.0))
    costs[0] -= 10
    cover = _Cover(costs, np.array([0, 0, 0, 1, 2]), (1, 10), room=13)
    assert sorted(cover.exchanged(cover.greedy())) == [0, 1, 2]


def test_lanes_are_not_given_up_for_room_for_one_start():
    design = random_design(0, bits=52, rows=150, variables=50, inputs=7, outputs=1, history=208)
    each, centre = dsps(design)
    assert with_best_lanes(design, 137, 50, Options()).lanes == (100 - centre) // each


def test_a_memory_that_would_not_fit_if_padded_goes_into_fewer_lanes():
    design, device = random_design(0, bits=52, rows=150, variables=50, history=208), BOARDS["ulx3s-85f"].device
    assert with_best_lanes(design, 137, 50, Options(device=device)).resources(device).brams <= device.capacity.brams
