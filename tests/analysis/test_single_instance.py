"""Problems with no inputs that are nearly an LP."""

import numpy as np
import pytest
from problem_oracle import solve_form

import almforge
from almforge.analysis.first_order.admm import Admm
from almforge.analysis.first_order.fast.settings import SETTINGS
from almforge.analysis.first_order.fast.single_instance import fitted_to_one_instance
from almforge.analysis.options import Options
from almforge.analysis.reference.optima import well_scaled
from almforge.analysis.reference.sampling import Sampler
from almforge.analysis.reference.tolerance import make_goal
from almforge.analysis.reference.tuning_set import TuningSet


def transport(seed, units=1.0):
    """Supplies, demands and costs over three decades, with lossy routes."""
    rng = np.random.default_rng(seed)
    demands, yields = 10 ** rng.uniform(0, 3, 6), 10 ** rng.uniform(-2, 0, (5, 6))
    A = np.vstack([np.kron(np.eye(5), np.ones(6)), np.hstack([np.diag(one) for one in yields])])
    limits = {"l": np.append(np.zeros(5), demands), "u": np.append(10 ** rng.uniform(2.5, 4, 5), demands)}
    return {"q": 10 ** rng.uniform(0, 3, 30) * units, "A": A * units, "x_min": 0, **limits}


@pytest.mark.parametrize("units", [1.0, 10.0 ** np.random.default_rng(0).integers(-2, 3, 30)])
def test_an_lp_is_solved_by_penalties_fitted_to_it(units, monkeypatch):
    monkeypatch.setitem(vars(SETTINGS), "first_cap", 5)
    data = transport(0, units)
    problem = almforge.Problem(**data)
    core, (best, least) = almforge.design(problem, cache=False), solve_form(problem._form)[:2]
    solution = core.solve()
    assert "optimum" in core.report()["method"]["penalty"]
    assert solution.solved
    assert solution.x == pytest.approx(best, abs=2e-3 * best.max())
    assert data["q"] @ solution.x == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("reach", [0.0, 0.5])
def test_a_family_is_never_fitted_to_its_one_sample(reach):
    price = {"min": -reach, "max": reach, "q": np.eye(30)[:, :1]}
    scaled = well_scaled(almforge.Problem(**transport(0), parameters={"price": price})._form)
    optima = Sampler(scaled).fresh(1)[:1]
    tuning = TuningSet.of(make_goal(scaled, optima, Options()), optima, 0, Options())
    assert any(fitted_to_one_instance(Admm(scaled, optima), True, tuning)) == (reach == 0)


def test_the_scale_comes_from_a_small_optimum_where_far_ones_exist():
    # Every point with x₀ = 1 and x₁ = x₂ + 2 is optimal.
    problem = almforge.Problem(q=[1, 0, 0], A=[[0, 1, -1]], b=2, x_min=[1, 0, 0], x_max=[5, 1e5, 1e5])
    assert 2 <= Sampler(well_scaled(problem._form)).first().outputs.max() <= 2.4
    x = almforge.design(problem, cache=False).solve().x
    assert (x[0], x[1] - x[2]) == pytest.approx((1, 2), abs=8e-3)
