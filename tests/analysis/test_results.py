"""Problems as users bring them: in any units, in any shape, and sometimes with no answer."""

import numpy as np
import pytest
from problem_oracle import solve_form, solve_mpc

import almforge
from almforge import Problem

inf = np.inf
P = np.array([[4.0, 1], [1, 2]])
SMALL = {"A": [[1, 1]], "b": 1, "x_min": 0, "x_max": 0.7}


def core_of(problem, **options):
    return almforge.design(problem, cache=False, **options)


def solved(*data, **keys):
    solution = core_of(Problem(*data, **keys)).solve()
    assert solution.status == "solved"
    return solution


@pytest.mark.parametrize("given", [P, np.triu(P), np.tril(P)])
def test_P_whole_or_as_a_triangle(given):
    assert solved(given, [1, 1], **SMALL).x == pytest.approx([0.3, 0.7], abs=7e-4)


@pytest.mark.parametrize("factor", [1e10, 1e-10])
def test_the_size_of_the_cost_changes_nothing(factor):
    plain, other = solved(P, [1, 1], **SMALL), solved(P * factor, [factor, factor], **SMALL)
    assert other.x == pytest.approx([0.3, 0.7], abs=7e-4)
    assert other.cycles == pytest.approx(plain.cycles, rel=0.25)


def random_qp(seed):
    rng = np.random.default_rng(seed)
    root, A = rng.normal(size=(5, 5)), rng.normal(size=(4, 5))
    inside = A @ rng.uniform(-0.5, 0.5, 5)
    room = rng.uniform(0.1, 0.5, (2, 4)) * [0, 1, 1, 1]
    keys = {"P": root @ root.T + 0.1 * np.eye(5), "q": 3 * rng.normal(size=5), "A": A}
    return keys | {"l": inside - room[0], "u": inside + room[1], "x_min": -np.ones(5), "x_max": np.ones(5)}


@pytest.mark.parametrize("seed", range(6))
def test_permuting_rescaling_and_repeating_change_no_answer(seed):
    qp, rng = random_qp(seed), np.random.default_rng(seed)
    expected = solve_form(Problem(**qp)._form)[0]
    order, rows = rng.permutation(5), rng.permutation([0, 1, 2, 3, 0, 2])
    unit, row_unit = 10 ** rng.uniform(-5, 5, 5), 10 ** rng.uniform(-5, 5, 6)
    other = solved(
        qp["P"][order][:, order] * unit * unit[:, None],
        qp["q"][order] * unit,
        A=qp["A"][rows][:, order] * unit * row_unit[:, None],
        l=qp["l"][rows] * row_unit,
        u=qp["u"][rows] * row_unit,
        x_min=-1 / unit,
        x_max=1 / unit,
    )
    assert other.x * unit == pytest.approx(expected[order], abs=2e-3)


@pytest.mark.parametrize("bound", [1e-4, 0.1])
def test_a_result_is_never_past_a_bound(bound):
    x = solved(P, [-1, 1], x_min=-bound, x_max=bound).x
    assert np.abs(x).max() <= bound
    assert x == pytest.approx([bound, -bound], abs=2e-3 * bound)


@pytest.mark.parametrize("huge", [1e6, 1e12, 1e18])
def test_huge_bounds_are_as_good_as_none(huge):
    keys = {"A": [[1, 1]], "l": 1}
    free, fenced = (
        core_of(Problem(P, [1, 1], **keys)),
        core_of(Problem(P, [1, 1], **keys, u=huge, x_min=-huge, x_max=huge)),
    )
    assert fenced.solve().x == pytest.approx(free.solve().x, abs=1e-9)
    assert free.solve().x == pytest.approx([0.25, 0.75], abs=1.5e-3)
    assert fenced.report()["core"]["formats"] == free.report()["core"]["formats"]


@pytest.mark.parametrize("open_side", [inf, 1e20, 1e30])
@pytest.mark.parametrize("A", [[[1, 0], [1, 0]], [[1, 1], [1, 1]]])
def test_rows_in_conflict_are_named(A, open_side):
    with pytest.raises(almforge.Infeasible, match="row 0 and row 1"):
        core_of(Problem(P, [1, 1], A=A, l=[1, -open_side], u=[open_side, 0]))


def test_a_conflict_that_takes_three_rows_is_named_without_the_fourth():
    A = [[1, 1, 0], [0, -1, 1], [-1, 0, -1], [1, 2, 3]]
    with pytest.raises(almforge.Infeasible) as error:
        core_of(Problem(np.eye(3), A=A, l=[1, 1, 1, -5]))
    assert [f"row {row}" in str(error.value) for row in range(4)] == [True, True, True, False]


def test_a_zero_row_is_infeasible_or_harmless():
    with pytest.raises(almforge.Infeasible):
        core_of(Problem(P, [1, 1], A=[[0, 0]], u=-1))
    assert solved(P, [1, 1], A=[[0, 0]], u=-7e-18).x == pytest.approx([-1 / 7, -3 / 7], abs=8e-4)


SHAPES = {
    "no rows": ({"P": P, "q": [1, 1]}, [-1 / 7, -3 / 7]),
    "no P": ({"q": [-1, -2], "A": [[1, 1]], "u": 1.5, "x_min": 0, "x_max": 1}, [0.5, 1]),
    "no P and no rows": ({"q": [-1, 2], "x_min": 0, "x_max": 1}, [1, 0]),
    "no q": ({"P": P}, [0, 0]),
    "one variable": ({"P": [[2]], "q": [-1]}, [0.5]),
    "a fixed variable": ({"P": P, "q": [1, 1], "x_min": [0.1, -1], "x_max": [0.1, 1]}, [0.1, -0.55]),
    "only fixed variables": ({"P": P, "q": [1, 1], "x_min": [0.1, 0.3], "x_max": [0.1, 0.3]}, [0.1, 0.3]),
    "repeated rows": ({"P": P, "q": [1, 1], "A": [[1, 1], [1, 1], [2, 2]], "b": [1, 1, 2]}, [0.25, 0.75]),
    "dependent rows": ({"P": np.eye(3), "A": [[1, 1, 0], [0, 1, 1], [1, 2, 1]], "b": [1, 1, 2]}, [1 / 3, 2 / 3, 1 / 3]),
    "far from the origin": (
        {"P": P, "q": -P @ [1e6, 1e6], "x_min": 1e6 - 1, "x_max": [1e6 - 0.5, 1e6 + 1]},
        [1e6 - 0.5, 1e6 + 0.25],
    ),
}


@pytest.mark.parametrize("coordinates", [None, "box"])
@pytest.mark.parametrize("shape", SHAPES)
def test_edge_shapes_are_solved(shape, coordinates):
    keys, expected = SHAPES[shape]
    solution = core_of(Problem(**keys), coordinates=coordinates).solve()
    assert solution.status == "solved"
    assert solution.x == pytest.approx(expected, abs=1e-3, rel=0)


def test_a_horizon_of_one():
    problem = almforge.MPC([[1]], [[1]], Q=1, R=1, terminal=1, horizon=1, u_min=-1, u_max=1, x0_min=-4, x0_max=4)
    solutions = core_of(problem).solve_many({"x0": [[1], [-3]]})
    assert [one.status for one in solutions] == ["solved"] * 2
    assert [one.x[0] for one in solutions] == pytest.approx([-0.5, 1], abs=2e-3)


def test_where_the_optimum_is_not_unique_the_objective_is_held():
    x = solved(q=[1, 1], A=[[1, 1]], l=1, x_min=0, x_max=1).x
    assert x.sum() == pytest.approx(1, abs=1e-3)


def test_an_unbounded_objective_is_refused_with_its_direction():
    with pytest.raises(almforge.InputError, match=r"unbounded.*x\[1\] = -1\b"):
        core_of(Problem([[1, 0], [0, 0]], [0, 1]))


def test_a_soft_row_can_bound_the_objective():
    terms = [{"kind": "abs", "A": [[0, 1]], "b": [-2], "weight": 3}]
    assert solved([[1, 0], [0, 0]], [-1, 1], terms=terms).x == pytest.approx([1, 2], abs=4e-3)


@pytest.mark.parametrize("warm", [False, True])
def test_an_infeasible_state_is_never_solved_and_leaves_no_trace(warm):
    keys = {"Q": 1, "R": 1, "horizon": 3, "u_min": -1, "u_max": 1, "x_min": -2, "x_max": 2, "x0_min": -4, "x0_max": 4}
    problem = almforge.MPC([[1]], [[1]], **keys)
    core = core_of(problem, warm=warm)
    states = [[0.5], [3.5], [0.5], [-3.01], [-2.9]]
    solutions = core.solve_many({"x0": states}, warm=warm)
    assert [one.solved for one in solutions] == [True, False, True, False, True]
    for state, one in zip(states, solutions, strict=True):
        assert abs(one.x[0]) <= 1
        assert not one.solved or one.x == pytest.approx(solve_form(problem._form, state)[0], abs=2e-3)
    (note,) = [note for note in core.report()["notes"] if "infeasible" in note]
    assert "`soft`" in note
    assert float(note.split("%")[0].split()[-1]) == pytest.approx(25, abs=3)


def test_limits_that_cross_at_run_time_are_never_solved():
    parameters = {"low": {"min": -1, "max": 1, "l": [[1]]}, "high": {"min": -1, "max": 1, "u": [[1]]}}
    core = core_of(Problem(P, [1, 1], A=[[1, 1]], l=0, u=0, parameters=parameters))
    assert core.solve(low=0.2, high=0.6).x == pytest.approx([0.05, 0.15], abs=1e-3)
    assert core.solve(low=0.6, high=0.59).status == "multiplier_limit"


def test_the_same_problem_gives_the_same_design():
    first, second = (core_of(Problem(**random_qp(0))).report() for _ in range(2))
    assert first == second


@pytest.mark.parametrize(
    "plant",
    [
        {"A": np.diag([2, 0.5]), "B": np.ones((2, 1)), "Q": 1},
        {"A": np.diag([2, 0.5]), "B": np.ones((2, 1)), "Q": [0, 1], "x_min": -0.5, "x_max": 0.5},
        {"A": np.diag([1.6, 0.5, 0.7]), "B": np.array([[1.0, 0], [1, 0], [0, 1]]), "Q": [1, 1, 0]},
    ],
)
def test_an_unstable_plant_whose_bounds_never_bind(plant):
    keys, small = plant | {"R": 1, "horizon": 20, "u_min": -1, "u_max": 1}, 1e-5
    corner = np.ones(len(plant["A"]))
    # The law is linear here, and the oracle's tolerances are absolute.
    expected = solve_mpc(keys, 0.01 * corner)[0] * small / 0.01
    solution = core_of(almforge.MPC(**keys, x0_min=-small, x0_max=small)).solve(x0=small * corner)
    assert solution.status == "solved"
    assert solution.x == pytest.approx(expected, abs=2e-3 * np.abs(expected).max())
