"""A limit that lies beyond the word must not harden the other side of a soft constraint."""

import pytest
from small_problems import CART, quick_design, stated


def test_a_soft_row_gives_way_on_its_near_side():
    near, far = (CART | {"x_min": [low] * 2, "x_max": [0.3] * 2, "soft": 1.0} for low in (-10, -1e6))
    solution = quick_design(stated(far)).solve(x0=[0.9, 0.9])
    assert solution.solved
    assert solution.x == pytest.approx(quick_design(stated(near)).solve(x0=[0.9, 0.9]).x, abs=1e-3)
