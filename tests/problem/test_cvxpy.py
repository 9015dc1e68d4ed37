"""Problems that were written in CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from problem_oracle import TIGHT, solve_form

from almforge.problem.cvxpy_form import cvxpy_form
from almforge.problem.errors import InputError
from almforge.problem.instances import instance_from_keywords

D = np.random.default_rng(0).normal(size=(5, 3))


def controller():
    x, u = cp.Variable((2, 5), name="x"), cp.Variable((1, 4), name="u")
    start = cp.Parameter(2, name="start")
    step = x[:, 1:] == np.array([[1, 0.3], [0, 1]]) @ x[:, :-1] + np.array([[0], [0.3]]) @ u
    cost = cp.sum_squares(x) + 0.1 * cp.sum_squares(u)
    return cp.Problem(cp.Minimize(cost), [step, x[:, 0] == start, u <= 0.5, u >= -0.5])


def lasso():
    x, y = cp.Variable(3, name="x"), cp.Parameter(5, name="y")
    return cp.Problem(cp.Minimize(cp.sum_squares(D @ x - y) + 0.3 * cp.norm1(x - y[:3]) + cp.sum(cp.pos(D @ x - 0.1))))


def portfolio():
    w, mean = cp.Variable(3, name="w", nonneg=True), cp.Parameter(3, name="mean")
    aversion = cp.Parameter(name="aversion", nonneg=True)
    return cp.Problem(cp.Maximize(mean @ w - aversion * cp.quad_form(w, D.T @ D)), [cp.sum(w) == 1])


def regression():
    x, level = cp.Variable(3, name="x", bounds=[-0.4, 0.4]), cp.Variable(name="level")
    M = cp.Parameter((2, 3), name="M")
    cost = cp.sum_squares(M @ x - 1) + cp.sum_squares(x) + cp.sum(cp.huber(D @ x - level)) + cp.norm_inf(x) / 9
    return cp.Problem(cp.Minimize(cost), [cp.abs(level - 1) <= 0.5])


def nearest_symmetric():
    X, S = cp.Variable((2, 2), name="X", symmetric=True), cp.Parameter((2, 2), name="S", symmetric=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - S)), [X <= 0.6])


@pytest.mark.parametrize("model", [controller, lasso, portfolio, regression, nearest_symmetric])
def test_the_form_solves_what_cvxpy_solves(model):
    problem, random = model(), np.random.default_rng(1)
    form = cvxpy_form(problem, dict.fromkeys(problem.parameters(), (0.1, 1)))
    assert all(parameter.value is None for parameter in problem.parameters())
    for parameter in problem.parameters():
        value = random.uniform(0.1, 1, parameter.shape)
        parameter.value = (value + value.T) / 2 if parameter.attributes["symmetric"] else value
    problem.solve(**TIGHT)
    theta = instance_from_keywords(form, {parameter.name(): parameter.value for parameter in problem.parameters()})
    expected = np.concatenate([np.ravel(variable.value) for variable in problem.variables()])
    assert solve_form(form, theta)[0] == pytest.approx(expected, abs=1e-5)


def test_names_and_bounds_are_the_users():
    form = cvxpy_form(controller(), {"start": (-1, [1, 2])}, outputs=["u"])
    assert (form.inputs.names, list(form.inputs.high)) == (("start[0]", "start[1]"), [1, 2])
    assert form.outputs.names == tuple(f"u[0][{k}]" for k in range(4))
    assert list(form.outputs.upper.base) == [0.5] * 4


def test_squares_and_kinks_leave_no_extra_variables():
    form = cvxpy_form(lasso(), {"y": (-1, 1)})
    assert form.variable_names == ("x[0]", "x[1]", "x[2]") and np.isfinite(form.rows.weight).all()


def test_the_objective_keeps_its_constant():
    x, fixed = cp.Variable(name="x"), cp.Parameter(value=3.0)
    problem = cp.Problem(cp.Minimize(cp.square(x - fixed) + cp.abs(x + 1) + 7))
    assert solve_form(cvxpy_form(problem))[1] == pytest.approx(problem.solve(**TIGHT))


def test_refusals():
    x, a = cp.Variable(2, name="x"), cp.Parameter(name="a", nonneg=True)
    squares, ranges = cp.sum_squares(x), {"a": (0, 1)}
    cases = {
        "a: needs a range": (squares + a * x[0], [], {}),
        "did you mean a": (squares + a * x[0], [], {"A": (0, 1)}),
        "against the sign": (squares + a * x[0], [], {"a": (-1, 1)}),
        "DPP": (squares + a * a * x[0], [], ranges),
        "both a matrix and a vector": (squares, [a * x[0] + x[1] >= a], ranges),
        "is not a QP": (cp.norm2(x - a), [], ranges),
        "not convex": (-squares, [], {}),
        "k: is an integer": (cp.Variable(integer=True, name="k"), [], {}),
    }
    for message, (cost, constraints, given) in cases.items():
        with pytest.raises(InputError, match=message):
            cvxpy_form(cp.Problem(cp.Minimize(cost), constraints), given)
