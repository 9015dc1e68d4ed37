"""[problem], its terms, and presolve."""

import math

import cvxpy as cp
import numpy as np
import pytest
from problem_oracle import LOSSES, minimise, solve_form, within

from almforge.problem.curves import LOGISTIC, NEG_LOG
from almforge.problem.errors import Infeasible, InputError
from almforge.problem.instances import check_instance, instance_from_keywords
from almforge.problem.qp import qp_form

INF = np.inf
SMALL = {"P": [[4, 1], [1, 2]], "q": [1, 1], "A": [[1, 1]], "b": 1, "x_min": 0, "x_max": 0.7}
FREE = {"P": [1, 1], "q": [1, -1]}


@pytest.mark.parametrize("P", [[[4, 1], [1, 2]], [[4, 1], [0, 2]], [[4, 0], [1, 2]]])
def test_p_whole_or_as_a_triangle(P):
    x, objective = solve_form(qp_form(SMALL | {"P": P}))
    assert x == pytest.approx([0.3, 0.7]) and objective == pytest.approx(1.88)


@pytest.mark.parametrize("decades", [0, 10, -10])
def test_symmetry_and_convexity_do_not_depend_on_units(decades):
    units = 10.0 ** np.array([decades, 0, -decades])

    def form(P):
        return qp_form({"P": np.array(P) * np.outer(units, units)})

    form(np.ones((3, 3)))
    with pytest.raises(InputError, match="P: is not positive semidefinite"):
        form([[1, 0.6, -0.6], [0.6, 1, 0.6], [-0.6, 0.6, 1]])
    with pytest.raises(InputError, match="P: is not positive semidefinite"):
        form([[1, 0, 0], [0, 1, 1e-6], [0, 1e-6, 0]])
    with pytest.raises(InputError, match="P: is neither symmetric nor one triangle"):
        form([[1, 0.1, 0], [0.1, 1, 0.2], [0, 0.21, 1]])


def test_a_row_on_one_variable_is_a_bound_that_is_never_passed():
    for factor in np.random.default_rng(0).uniform(-9, 9, 40):
        form = qp_form(FREE | {"A": [[factor, 0]], "l": -0.1, "u": 0.7})
        assert form.rows.names == ()
        ends = factor * np.array([form.outputs.lower.base[0], form.outputs.upper.base[0]])
        assert sorted(ends) == pytest.approx([-0.1, 0.7]) and ends.min() >= -0.1 and ends.max() <= 0.7


def test_a_bound_that_overflows_is_no_bound():
    assert qp_form(FREE | {"A": [[1e-320, 0]], "u": 1}).x_max.base[0] == INF


def test_fixed_variables_come_back_as_written():
    form = qp_form(SMALL | {"x_min": [0.1, 0], "x_max": [0.1, 1], "constant": 2})
    assert form.variable_names == () and form.rows.A.shape == (0, 0)
    assert list(form.outputs.offset.base) == list(form.outputs.lower.base) == [0.1, 0.9]
    assert form.constant == pytest.approx(2 + 1 + (4 * 0.01 + 2 * 0.09 + 2 * 0.81) / 2)


def test_rounding_left_by_large_fixed_variables_is_no_conflict():
    for large in (1e6, 3e7, 1e9):
        keys = {"P": [1, 1], "A": [[1, 1]], "b": large + 0.1, "x_min": [large, 0.1], "x_max": [large, 0.1]}
        for change in ({}, {"x_min": [large, 0]}, {"x_max": [large, 1]}):
            assert qp_form(keys | change).outputs.offset.base == pytest.approx([large, 0.1], rel=1e-6)


def test_a_fixed_variable_beside_a_run_time_entry_stays():
    form = qp_form(SMALL | {"x_min": [0.4, 0], "x_max": [0.4, 1], "A_min": [[0.5, 1]], "A_max": [[2, 1]]})
    assert solve_form(form, [2.0])[0] == pytest.approx([0.4, 0.2])


def test_parallel_rows_become_one():
    rows = np.outer([1, -1, 3e9, -1e-9, 1], [1, 0.3])
    form = qp_form(FREE | {"A": rows, "u": [5, 1, 6e9, 4e-9, INF]})
    assert form.rows.names == ("row 1 and row 2",)
    limits = np.array([form.rows.lower.base, form.rows.upper.base]) / form.rows.A[0, 0]
    assert limits.ravel() == pytest.approx([-1, 2])
    assert len(qp_form(FREE | {"A": [[1, 1e-12], [1, 2e-12]], "u": 1}).rows.names) == 2


def test_run_time_limits_merge_only_where_one_implies_the_other():
    keys = FREE | {"A": [[1, 1], [-1, -1], [2, 2]], "parameters": {"t": {"min": 0, "max": 1, "u": [1, -1, 0]}}}
    assert len(qp_form(keys | {"u": [0, 2, 2]}).rows.names) == 1
    form = qp_form(keys | {"q": [-5, -5], "u": [0, 2, 1]})
    assert len(form.rows.names) == 2
    assert [solve_form(form, [t])[0].sum() for t in (0.2, 0.9)] == pytest.approx([0.2, 0.5])


@pytest.mark.parametrize("open_side", [INF, 1e20, 1e30])
@pytest.mark.parametrize("row", [[1, 0], [1, 2]])
def test_rows_in_conflict_are_named(open_side, row):
    with pytest.raises(Infeasible) as caught:
        qp_form(FREE | {"A": [[0, 1], row, row], "l": [0, 1, -open_side], "u": [1, open_side, 0]})
    assert set(caught.value.rows) == {"row 1", "row 2"} and "row 1 and row 2" in str(caught.value)


@pytest.mark.parametrize("row", [[1, 0], [1, 2]])
def test_the_residue_of_a_zero_is_no_conflict_but_a_small_unit_is(row):
    keys = FREE | {"A": [row, row], "u": [INF, 0]}
    assert np.dot(row, solve_form(qp_form(keys | {"l": [1.4e-14, -INF]}))[0]) == pytest.approx(0, abs=1e-9)
    with pytest.raises(Infeasible):
        qp_form(keys | {"l": [1e-10, -INF]})


def test_zero_rows():
    with pytest.raises(Infeasible, match="row 0"):
        qp_form(FREE | {"A": [[0, 0]], "u": -1, "x_max": 1e19})
    assert qp_form(FREE | {"A": [[0, 0]], "u": -7e-18}).rows.names == ()
    for least, names in ((0, ()), (-1, ("row 0",)), (-1e-15, ("row 0",))):
        moved = {"parameters": {"t": {"min": least, "max": -least, "u": 1}}}
        assert qp_form(FREE | {"A": [[0, 0]], "u": 0} | moved).rows.names == names


@pytest.mark.parametrize("seed", range(20))
def test_presolve_keeps_the_optimum_of_permuted_rescaled_and_repeated_data(seed):
    random, n = np.random.default_rng(seed), 6
    root, q, point = random.normal(size=(n, n)), 4 * random.normal(size=n), random.normal(size=n)
    P = root @ root.T + np.eye(n)
    A = random.normal(size=(7, n)) * (random.random((7, n)) < 0.3)
    A = np.vstack([A, A[:3] * random.normal(size=(3, 1))])
    gain = random.normal(size=(10, 1)) * (random.random((10, 1)) < 0.3)

    def around(value):
        gaps = random.choice([0, 0.3, 1, INF], (2, len(value)), p=[0.3, 0.3, 0.2, 0.2])
        return value - gaps[0], value + gaps[1]

    (lower, upper), (x_min, x_max) = around(A @ point), around(point)
    x = cp.Variable(n)
    expected = minimise(cp.quad_form(x, P) / 2 + q @ x, within(A @ x, lower, upper) + within(x, x_min, x_max))

    order, picks = random.permutation(n), np.append(random.permutation(10), random.integers(10, size=3))
    shapes = set()
    for decades in (0, 5):
        unit, row_unit = (10 ** random.uniform(-decades, decades, size) for size in (n, 13))
        keys = {
            "P": P[np.ix_(order, order)] / np.outer(unit, unit),
            "q": q[order] / unit,
            "A": A[np.ix_(picks, order)] * row_unit[:, None] / unit,
            "l": (lower - gain[:, 0] / 2)[picks] * row_unit,
            "u": (upper - gain[:, 0] / 2)[picks] * row_unit,
            "x_min": x_min[order] * unit,
            "x_max": x_max[order] * unit,
            "parameters": {"t": {"min": 0, "max": 1, "b": gain[picks] * row_unit[:, None]}},
        }
        form = qp_form(keys)
        shapes.add(form.rows.A.shape)
        if decades == 0:
            assert solve_form(form, [0.5])[0] == pytest.approx(x.value[order], abs=1e-5), expected
    assert len(shapes) == 1


def test_parameters_move_every_vector():
    moves = {"q": [[1, 0], [0, 2]], "l": [[1, 1]], "u": [[2, 0]], "x_min": [[0, 1], [0, 0]], "x_max": 0.5}
    keys = FREE | {"A": [1, 2], "l": -1, "u": 1, "x_min": -3, "x_max": [3, INF]}
    form = qp_form(keys | {"parameters": {"a": {"min": [-1, -1], "max": 1} | moves, "s": {"min": 0, "max": 9, "b": 1}}})
    theta = instance_from_keywords(form, {"a": [0.5, -1], "s": 4})
    assert form.inputs.names == ("a[0]", "a[1]", "s[0]")
    found = [list(it.at(theta)) for it in (form.q, form.rows.lower, form.rows.upper, form.x_min, form.x_max)]
    assert found == [[1.5, -3], [2.5], [6], [-4, -3], [3.25, INF]]


@pytest.mark.parametrize("kind", LOSSES)
def test_terms_with_run_time_entries(kind):
    random = np.random.default_rng(1)
    A, b = random.uniform(-1, 1, (4, 3)), np.full(4, 3.5 if kind == "neg_log" else 0.2)
    term = {"kind": kind, "A_min": -np.ones((4, 3)), "A_max": 1, "b": b, "weight": 0.7}
    keys = {"P": 0.5, "q": [0.3, -0.2, 0.1], "A": [[1, 0, 0], [1, 1, 1]], "u": [0.9, 0.5], "x_min": -1, "x_max": 1}
    form, x = qp_form(keys | {"terms": [{"kind": "abs", "weight": 0.05}, term]}), cp.Variable(3)
    cost = cp.sum_squares(x) / 4 + np.array(keys["q"]) @ x + 0.05 * cp.norm1(x) + 0.7 * cp.sum(LOSSES[kind](A @ x + b))
    expected = minimise(cost, [*within(x, -1, 1), x[0] <= 0.9, cp.sum(x) <= 0.5])
    found, objective = solve_form(form, instance_from_keywords(form, {"terms": [None, {"A": A}]}))
    assert found == pytest.approx(x.value, abs=1e-5) and objective == pytest.approx(expected)
    assert form.inputs.names[-1] == "terms[1].A[3][2]"


@pytest.mark.parametrize(
    "change", [{"b": [1, 0]}, {"A_min": [[1, 0], [-1, 1]], "A_max": [[1, 0], [0, 1]]}, {"b_min": [1, 0], "b_max": 1}]
)
def test_a_logarithm_that_can_reach_zero_names_its_row(change):
    keys, term = {"q": [1, 1], "x_min": 0, "x_max": 1}, {"kind": "neg_log", "b": 1}
    qp_form(keys | {"terms": [term]})
    with pytest.raises(InputError, match=r"terms\[0\] row 1: the argument of neg_log can fall to 0"):
        qp_form(keys | {"terms": [term | change]})


@pytest.mark.parametrize(
    ("curve", "loss", "ends"),
    [(LOGISTIC, lambda v: np.logaddexp(0, -v), ends) for ends in [(-5, 4), (0.2, 1), (2, 6), (-1, 0.3), (-7, -3)]]
    + [(NEG_LOG, lambda v: -np.log(v), (0.5, 3))],
)
def test_curvature_bounds_are_exact(curve, loss, ends):
    v, step = np.linspace(*ends, 2001), 1e-4
    slope = curve.derivative
    np.testing.assert_allclose(slope(v), (loss(v + step) - loss(v - step)) / (2 * step), atol=1e-6)
    second, third = (
        (slope(v + step) - slope(v - step)) / (2 * step),
        (slope(v + step) - 2 * slope(v) + slope(v - step)) / step**2,
    )
    assert curve.curvature(*ends) == pytest.approx(second.max(), rel=1e-4)
    assert curve.third_derivative(*ends) == pytest.approx(np.abs(third).max(), rel=1e-4)


def test_a_term_of_ones_own():
    def form(derivative, curvature):
        return qp_form(SMALL | {"terms": [{"derivative": derivative, "curvature": curvature}]})

    assert form(math.tanh, 1).curves[0].derivative(np.array([0.1, 0.2])) == pytest.approx(np.tanh([0.1, 0.2]))
    with pytest.raises(InputError, match=r"curvature: 0\.5 is too low"):
        form(np.tanh, 0.5)
    with pytest.raises(InputError, match="not convex"):
        form(np.cos, 1)


def test_a_run_time_hessian_is_checked_for_each_instance():
    form = qp_form(SMALL | {"P_min": [[4, -3], [-3, 1]], "P_max": [[4, 3], [3, 2]]})
    assert form.inputs.names == ("P[0][1]", "P[1][1]")
    theta = instance_from_keywords(form, {"P": [[4, 0], [-1, 1.5]]})
    assert form.matrices_at(theta)[0].tolist() == [[4, -1], [-1, 1.5]]
    with pytest.raises(InputError, match="not positive semidefinite"):
        check_instance(form, np.array([3.0, 1.0]))
    with pytest.raises(InputError, match="neither symmetric"):
        instance_from_keywords(form, {"P": [[4, 1], [0.5, 2]]})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x_min": [0, 0.8]}, r"x_min\[1\]: 0.8 is above x_max\[1\]"),
        ({"b": None, "l": 2, "u": 1}, r"l\[0\]: 2 is above u\[0\]"),
        ({"l": 0}, "b: cannot be given together with l"),
        ({"b": None}, "A: its rows have no limits"),
        ({"A": None}, "b: needs the matrix A"),
        ({"q": [1, 2, 3]}, "q: expected 2 entries, found 3"),
        ({"q": [1, INF]}, r"q\[1\]: inf"),
        ({"q": [1j, 1]}, "q: expected real numbers"),
        ({"x_min": INF}, "x_min: inf: can never hold"),
        ({"terms": [{"kind": "hing"}]}, r"terms\[0\].kind: .* did you mean hinge"),
        ({"terms": [{"kind": "abs", "weight": -1}]}, "weight: -1 is negative"),
        ({"parameters": {"t": {"min": 0, "max": 1}}}, "parameters.t: moves nothing"),
        ({"parameters": {"t": {"min": 0, "q": [1, 1]}}}, "parameters.t.max: this key is required"),
        ({"A_min": 0}, "A_max: this key is required"),
        ({"P": np.broadcast_to(1.0, (10**5, 10**5))}, "past the limit"),
    ],
)
def test_bad_keys_are_named(change, message):
    with pytest.raises(InputError, match=message):
        qp_form(SMALL | change)
