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


def agrees(problem, form, values, returned):
    for parameter, value in values.items():
        parameter.value = value
    problem.solve(**TIGHT)
    theta = instance_from_keywords(form, {parameter.name(): value for parameter, value in values.items()})
    return solve_form(form, theta)[0] == pytest.approx(np.ravel(returned.value), abs=1e-5)


@pytest.mark.parametrize("limit", [lambda u: cp.abs(u) <= 1, lambda u: cp.norm(u, "inf") <= 1])
def test_a_limit_on_a_magnitude_is_a_bound(limit):
    u, r = cp.Variable(3, name="u"), cp.Parameter(3, name="r")
    form = cvxpy_form(cp.Problem(cp.Minimize(cp.sum_squares(u - r)), [limit(u)]), {r: (-2, 2)})
    assert (len(form.P), len(form.rows.A)) == (3, 0)
    assert (list(form.outputs.lower.base), list(form.outputs.upper.base)) == ([-1] * 3, [1] * 3)


@pytest.mark.parametrize("slack", [False, True])
def test_a_slack_becomes_one_soft_row(slack):
    x, r, s = cp.Variable(3, name="x"), cp.Parameter(3, name="r"), cp.Variable(5, nonneg=True)
    excess, limits = (s, [D @ x <= 0.3 + s, D @ x >= -0.3 - s]) if slack else (cp.pos(cp.abs(D @ x) - 0.3), [])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - r) + 0.4 * cp.sum(excess)), limits)
    form = cvxpy_form(problem, {r: (-2, 2)}, outputs=[x])
    assert (len(form.P), list(form.rows.weight)) == (3, [0.4] * 5)
    assert agrees(problem, form, {r: np.array([2, -1, 1.5])}, x)


def test_a_slack_between_limits_that_cross_is_no_soft_row():
    x, r = cp.Variable(name="x"), cp.Parameter(name="r")
    problem = cp.Problem(cp.Minimize(cp.square(x - 0.2) + cp.pos(cp.abs(x) - r)))
    assert agrees(problem, cvxpy_form(problem, {r: (-1, 1)}), {r: -0.5}, x)


@pytest.mark.parametrize("weight", [D.T @ D, np.diag([1.0, 0, 2]), cp.Parameter((3, 3), PSD=True, value=D.T @ D)])
def test_a_quadratic_form_tracks_a_parameter(weight):
    x, r = cp.Variable(3, name="x"), cp.Parameter(3, name="r")
    cost = cp.quad_form(x - r, weight) + cp.sum_squares(x) + cp.quad_form(r, np.eye(3))
    problem = cp.Problem(cp.Minimize(cost), [x <= 0.5])
    form = cvxpy_form(problem, {r: (-2, 2)})
    assert len(form.P) == 3
    with pytest.warns(UserWarning, match="DPP"):
        assert agrees(problem, form, {r: np.array([2, -1, 0.3])}, x)


def test_a_parameter_without_a_range_is_a_constant():
    x, r = cp.Variable(5, name="x"), cp.Parameter(3, name="r")
    gain, weight = cp.Parameter((5, 3), value=D), cp.Parameter(value=2.0)
    form = cvxpy_form(cp.Problem(cp.Minimize(weight * cp.sum_squares(x - gain @ r))), {r: (-1, 1)})
    assert solve_form(form, [1, 0, -1])[0] == pytest.approx(D @ [1, 0, -1], abs=1e-6)


def test_a_variable_is_bounded_by_a_parameter():
    top = cp.Parameter(2, name="top")
    x = cp.Variable(2, name="x", bounds=[-1, top])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - np.array([3, -3]))))
    form = cvxpy_form(problem, {top: (0, 2)})
    assert (form.outputs.upper.gain.tolist(), list(form.outputs.lower.base)) == ([[1, 0], [0, 1]], [-1, -1])
    assert solve_form(form, [0.5, 1])[0] == pytest.approx([0.5, -1], abs=1e-6)
    # Bounds that an input can cross stay rows, so that such an instance is infeasible.
    assert solve_form(crossing := cvxpy_form(problem, {top: (-2, 2)}), [-1.5, 1])[0] is None
    assert np.isinf(crossing.x_max.base).all()
    top.value = np.array([0.25, 1])
    assert list(cvxpy_form(problem).outputs.upper.base) == [0.25, 1]


def test_a_slice_is_returned():
    problem = controller()
    (x, u), (start,) = problem.variables(), problem.parameters()
    form = cvxpy_form(problem, {start: (-1, 1)}, outputs=[u[:, 0], x[::-1, 2]])
    assert form.outputs.names == ("u[0][0]", "x[1][2]", "x[0][2]")
    assert agrees(problem, form, {start: np.array([0.2, -0.3])}, cp.hstack([u[:, 0], x[::-1, 2]]))
    for outputs, message in (([2 * u], "no slice"), ([cp.Variable(2)[0]], "no slice"), ([u, u[0, 1]], "listed twice")):
        with pytest.raises(InputError, match=message):
            cvxpy_form(problem, {start: (-1, 1)}, outputs=outputs)


def test_a_cone_is_refused_as_a_cone():
    x, r, X = cp.Variable(2), cp.Parameter(2), cp.Variable((2, 2), PSD=True)
    cases = [
        ("second-order cone", cp.norm2(x - r), []),
        ("second-order cone", cp.sum(x), [cp.quad_form(x - r, np.eye(2)) <= 1]),
        ("semidefinite cone", cp.sum_squares(X[0] - r), []),
        ("exponential cone", cp.sum(cp.logistic(x - r)), []),
    ]
    for message, cost, constraints in cases:
        with pytest.raises(InputError, match=message):
            cvxpy_form(cp.Problem(cp.Minimize(cost), constraints), {r: (0, 1)})
