"""What the search does for speed alone: screening, and limits that move over a wide range."""

import numpy as np
import pytest
from problem_oracle import solve_form

import almforge
from almforge.analysis.first_order.fast.settings import SETTINGS

CART = {"A": [[1, 0.2], [0, 1]], "B": [[0.02], [0.2]], "Q": 1, "R": 0.2, "horizon": 5, "u_min": -1, "u_max": 0.6}
CART |= {"x0_min": [-2, -1], "x0_max": [2, 1]}


@pytest.fixture(autouse=True)
def _fewer_samples(monkeypatch):
    monkeypatch.setattr("almforge.analysis.reference.sampling._MOST", 400)
    monkeypatch.setitem(vars(SETTINGS), "screening_draws", 300)
    monkeypatch.setitem(vars(SETTINGS), "tuning_work", 0.5)
    monkeypatch.setitem(vars(SETTINGS), "second_method_work", 0.1)
    monkeypatch.setitem(vars(SETTINGS), "refining_work", 0.5)


def in_a_thin_slab(**more):
    """The optimum is t, clipped. Only t within 1e-3 of one corner, which no draw reaches, presses on the row."""
    pull = {"min": [-1] * 12, "max": [1] * 12, "q": -np.eye(12)}
    low, high = [-0.5] + [-np.inf] * 11, [0.5] + [np.inf] * 11
    weights = [[0, *np.linspace(1, 2, 11)]]
    return almforge.Problem(np.eye(12), A=weights, u=16.499, x_min=low, x_max=high, parameters={"t": pull}, **more)


def test_a_screened_constraint_refuses_the_instances_that_need_it(monkeypatch):
    monkeypatch.setattr("almforge.analysis.reference.sampling.draw", lambda form, count, seed: _even(form, count, seed))
    problem, corner = in_a_thin_slab(), np.ones(12)
    assert almforge.design(problem, cache=False).solve(t=corner).solved
    core = almforge.design(problem, method="admm", cache=False)
    assert core.report()["method"]["watched_rows"] == 1
    assert any("row 0" in note and "all_rows" in note for note in core.report()["notes"])

    thetas = np.vstack([np.outer(1 - np.geomspace(1e-6, 0.5, 30), corner), -corner])
    solutions = core.solve_many(thetas)
    for theta, solution in zip(thetas, solutions, strict=True):
        assert not solution.solved or solution.x == pytest.approx(solve_form(problem._form, theta)[0], abs=1e-3)
    assert [solutions[k].status for k in (0, -2, -1)] == ["multiplier_limit", "solved", "solved"]

    whole = almforge.design(problem, method="admm", all_rows=True, cache=False)
    assert "watched_rows" not in whole.report()["method"]
    assert whole.solve(t=corner).solved


def _even(form, count, seed):
    return np.random.default_rng(seed).uniform(form.inputs.low, form.inputs.high, (count, len(form.inputs.low)))


@pytest.mark.parametrize("warm", [False, True])
def test_a_state_that_breaks_only_screened_constraints_is_not_solved(warm):
    # Near the wall the controller brakes as hard as it can anyway, so the wall is either idle or out of reach.
    plant = CART | {"Q": [100, 1], "R": 0.01, "u_min": -0.3, "u_max": 0.3, "x0_min": [-2, 0], "x0_max": [2, 0.5]}
    problem = almforge.MPC(**plant, x_min=[-9, -np.inf], x_max=[2, np.inf])
    core = almforge.design(problem, method="admm", warm=warm, cache=False)
    assert core.report()["method"]["watched_rows"] >= 2
    states = [[position, 0.4] for position in np.linspace(1.5, 2, 26)]
    feasible = [solve_form(problem._form, np.array(state))[0] is not None for state in states]
    assert 5 < sum(feasible) < 21
    assert [one.solved for one in core.solve_many(states, warm=warm)] == feasible


def test_a_row_that_no_move_reaches_can_be_screened():
    # The first position follows from x0 alone.
    walls = {"x_min": [-1, -5], "x_max": [1, 5], "x0_min": -1, "x0_max": 1, "u_min": -0.5, "u_max": 0.5}
    core = almforge.design(
        almforge.MPC([[1, 0.1], [0, 1]], [[0], [0.1]], Q=1, R=0.1, horizon=3, **walls), method="admm", cache=False
    )
    assert core.report()["method"]["watched_rows"]
    assert [one.solved for one in core.solve_many([[0.5, 0.1], [1, 1e-3], [0.95, 0.501]])] == [True, False, False]


def test_rows_that_a_family_of_files_never_presses_on_stay_in_the_loop(tmp_path):
    for k, q in enumerate(np.random.default_rng(0).uniform(-1, 1, (6, 2))):
        np.savez(tmp_path / f"{k}.npz", P=np.eye(2), q=q, G=[[1, 1], [1, -1]], h=[0.1, 1.9])
    assert "watched_rows" not in almforge.design(almforge.load(sorted(tmp_path.iterdir()))).report()["method"]


def test_a_huge_number_for_no_limit_costs_no_coefficient_bits(tmp_path):
    rng = np.random.default_rng(0)
    for k in range(8):
        h = np.where(np.arange(4) % 2 == k % 3, 300, rng.uniform(0.1, 0.3, 4))
        G = [[1, 0.5], [0.5, -1], [-1, -0.5], [-0.5, 1]]
        np.savez(tmp_path / f"{k}.npz", P=[[2, 0.5], [0.5, 1]], q=rng.uniform(-1, 1, 2), G=G, h=h)
    problem = almforge.load(sorted(tmp_path.iterdir()))
    core, thetas = almforge.design(problem, cache=False), problem._form.inputs.examples
    assert core.report()["core"]["formats"]["coefficient"]["bits"] == 18
    for theta, solution in zip(thetas, core.solve_many(thetas), strict=True):
        assert solution.solved
        assert (np.abs(solution.x - solve_form(problem._form, theta)[0]) <= core._saved.outcome.allowed_error).all()
