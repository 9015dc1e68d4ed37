"""Where the end of the multiplier box must not be taken for a sign that there is no feasible point."""

import json
from pathlib import Path

import pytest
from small_problems import CART, quick_design, stated


def test_a_soft_row_gives_way_on_its_near_side():
    near, far = (CART | {"x_min": [low] * 2, "x_max": [0.3] * 2, "soft": 1.0} for low in (-10, -1e6))
    solution = quick_design(stated(far)).solve(x0=[0.9, 0.9])
    assert solution.solved
    assert solution.x == pytest.approx(quick_design(stated(near)).solve(x0=[0.9, 0.9]).x, abs=1e-3)


def test_a_feasible_solve_may_pass_that_way_between_nearly_parallel_rows():
    keys = json.loads((Path(__file__).parents[2] / "data" / "nearly_parallel.json").read_text())
    core = quick_design(stated(keys))
    assert core.solve(p=[0.3, -0.2]).solved
    assert not core._design.relaxes
