"""Variables that equalities determine."""

import json

import cvxpy as cp
import numpy as np
import pytest
from problem_oracle import TIGHT

import almforge
from almforge._store.cache import designed
from almforge.analysis.options import NoDesign, Options
from almforge.analysis.reference.optima import solve_reference
from almforge.problem.elimination import with_equalities, without_equalities
from almforge.problem.qp import qp_form
from almforge.problem.storage import form_from_json, form_to_json

CART, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
UNSTABLE = np.array([[1.5, 0.1], [1, 1.5]])


def controller(A=CART, steps=6, speed=0.9, reach=1.0, first=False):
    x, u, x0 = cp.Variable((2, steps + 1), name="x"), cp.Variable((1, steps), name="u"), cp.Parameter(2, name="x0")
    limits = [x[:, 1:] == A @ x[:, :-1] + B @ u, x[:, 0] == x0, cp.abs(u) <= 0.5, cp.abs(x[1]) <= speed]
    model = cp.Problem(cp.Minimize(cp.sum_squares(x) + 0.1 * cp.sum_squares(u)), limits)

    def optimum(start):
        x0.value = np.array(start)
        model.solve(**TIGHT)
        return None if "infeasible" in model.status else np.append(x.value, u.value)

    return almforge.from_cvxpy(model, {x0: (-reach, reach)}, outputs=[u[:, 0]] if first else None), optimum


def test_the_states_go_and_the_optimum_and_the_bounds_stay():
    problem, optimum = controller(speed=0.2)
    form = problem._form
    reduced = form_from_json(json.loads(json.dumps(form_to_json(without_equalities(form)))), "")
    assert len(reduced.P) == 6 and (reduced.rows.lower.base < reduced.rows.upper.base).all()
    assert list(reduced.outputs.upper.base[1:]) == [np.inf] * 6 + [0.2] * 7 + [0.5] * 6
    starts = np.array([[1, -0.15], [-0.3, 0.1], [0, 0.21]])
    optima = solve_reference(reduced, starts)
    assert list(optima.feasible) == [True, True, False] and optimum(starts[2]) is None
    expected = np.array([optimum(start) for start in starts[:2]])
    assert optima.outputs[:2] == pytest.approx(expected, abs=1e-5)
    points = reduced.written_point(optima.x[:2], starts[:2])
    assert points @ reduced.as_written().outputs.matrix.T == pytest.approx(expected, abs=1e-5)
    assert np.array_equal(with_equalities(reduced).rows.A, form.rows.A)


@pytest.mark.parametrize("speed", [np.inf, 5])
def test_an_unstable_plant_keeps_its_digits(speed):
    """It grows 10¹⁰-fold over the horizon."""
    problem, optimum = controller(UNSTABLE, 40, speed, reach=0.01)
    reduced = without_equalities(problem._form)
    assert len(reduced.P) == 40 and np.linalg.cond(reduced.P) < 1e8
    found, sparse = (solve_reference(form, np.full((1, 2), 0.01)).outputs[0] for form in (reduced, problem._form))
    assert found == pytest.approx(sparse, abs=1e-8) and found == pytest.approx(optimum([0.01, 0.01]), abs=2e-4)


MOVING = {"parameters": {"t": {"min": -1, "max": 1, "q": 1}}}
PAIR = {"P": np.eye(4), "A": [[1, 1, 0, 1], [0, 1, 2, 1]], "b": [1, 0]}


@pytest.mark.parametrize(
    ("keys", "left"),
    [
        (PAIR | MOVING, 2),
        (PAIR, 4),
        (PAIR | MOVING | {"P": np.diag([1, 0, 0, 0]), "x_min": -1, "x_max": 1}, 4),
        (PAIR | MOVING | {"A": [[1, 1, 0, 1], [0, 1, 2, 1], [1, 2, 2, 2]], "b": [1, 0, 1]}, 4),
        (PAIR | MOVING | {"A_min": np.array(PAIR["A"]) - 0.1, "A_max": PAIR["A"]}, 4),
        (MOVING | {"P": np.eye(9), "A": np.ones((1, 9)), "b": 1}, 9),
        (MOVING | {"P": np.diag(np.arange(9)), "A": np.ones((1, 9)), "b": 1}, 8),
    ],
    ids=["pays", "one instance", "flat", "dependent rows", "run-time matrix", "few rows", "gains strict convexity"],
)
def test_equalities_stay_unless_elimination_pays(keys, left):
    assert len(without_equalities(qp_form(keys)).P) == left


def test_with_a_linear_slack_the_bounds_of_hidden_states_are_judged_as_rows():
    x, u, slack, t = cp.Variable(2), cp.Variable(name="u"), cp.Variable(name="slack"), cp.Parameter()
    limits = [x == cp.hstack([u + t, 2 * u - t]), x <= 0.25, cp.abs(x) <= 0.1 + slack]
    model = cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.square(u) + slack), limits)
    reduced = without_equalities(almforge.from_cvxpy(model, {t: (-1, 1)}, outputs=[u, slack])._form)
    assert len(reduced.P) == 2 and reduced.as_written().rows.upper.base[-1] == 0.25


def test_the_papers_method_sees_its_equalities(monkeypatch):
    def choose_design(form, options, progress):
        if options.word_bits and not len(form.rows.A):
            raise NoDesign
        return len(form.rows.A)

    monkeypatch.setattr("almforge._store.cache.choose_design", choose_design)
    reduced = without_equalities(qp_form(PAIR | MOVING))
    asked = [{}, {"method": "admm"}, {"method": "alm"}, {"mode": "certified"}, {"accuracy": 0.1}, {"word_bits": 9}]
    assert [designed(reduced, Options(**keys), print, use_cache=False)[1] for keys in asked] == [0, 0, 2, 2, 2, 2]


def test_a_model_with_states_is_as_fast_as_its_twin(monkeypatch, tmp_path):
    monkeypatch.setattr("almforge.analysis.reference.sampling._MOST", 200)
    problem, optimum = controller(speed=np.inf, first=True)
    twin = almforge.MPC(CART, B, Q=1, terminal=1, R=0.1, horizon=6, u_min=-0.5, u_max=0.5, x0_min=-1, x0_max=1)
    core = almforge.load_design(almforge.design(problem).save(tmp_path))
    starts = np.random.default_rng(0).uniform(-1, 1, (40, 2))
    own, twins = core.solve_many(starts), almforge.design(twin, method="active-set").solve_many(starts)
    assert max(one.cycles for one in own) <= 1.5 * max(one.cycles for one in twins)
    assert all(one.solved for one in own) and max(abs(one.x[0]) for one in own) == 0.5
    assert [one.x[0] for one in own] == pytest.approx([optimum(start)[14] for start in starts], abs=1e-3)
