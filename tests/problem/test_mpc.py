"""Condensing, against CVXPY models that keep the states."""

import tomllib

import control
import numpy as np
import plants
import pytest
import scipy.signal
import scipy.sparse
from problem_oracle import solve_form, solve_mpc

from almforge.problem.convexity import concavity, scaled_eigenvalues
from almforge.problem.errors import Infeasible, InputError
from almforge.problem.form import NO_SUCCESSOR
from almforge.problem.instances import instance_from_keywords, read_instances
from almforge.problem.load import load
from almforge.problem.mpc import mpc_form

INF = np.inf
BASE = {
    "A": np.array([[1.0, 0.2, 0.0], [0.0, 0.9, 0.2], [0.1, 0.0, 0.8]]),
    "B": np.array([[0.0, 0.1], [0.3, 0.0], [0.1, 0.4]]),
    "horizon": 6,
    "Q": [3, 1, 2],
    "R": np.array([[0.3, 0.1], [0.1, 0.2]]),
    "u_min": [-0.6, -0.9],
    "u_max": [1.0, 0.4],
    "x0_min": -1,
    "x0_max": 1,
    "outputs": "all",
}
UNSTABLE = {"A": np.array([[1.6, 0.2, 0], [0, 0.9, 0.2], [0.1, 0, 1.1]]), "horizon": 25, "u_min": [-4, -3], "u_max": 3}
RATES = {"du_min": -0.3, "du_max": [0.2, 0.4], "R_rate": [0.5, 2]}
X0 = np.array([0.5, -0.8, 0.9])
U_PREV = {"u_prev": np.array([0.3, -0.2])}
REFERENCES = {"x_ref": np.array([-0.5, 0.2, 0.3]), "u_ref": np.array([0.4, -0.3])}
REFERENCE_RANGES = {"x_ref_min": -1, "x_ref_max": 1, "u_ref_min": -1, "u_ref_max": 1}
CASES = {
    "plain": ({}, {}),
    "horizon 1": ({"horizon": 1}, {}),
    "affine": ({"affine": [0.1, -0.2, 0.05]}, {}),
    "sampled": ({"continuous": True, "sample_time": 0.3, "affine": [0.1, -0.2, 0.05]}, {}),
    "held moves": ({"control_horizon": 2}, {}),
    "terminal weight": ({"terminal": [9, 1, 4], "x_ref": 0.3, "terminal_ref": [1, 0, -1]}, {}),
    "state bounds": ({"x_min": [0.25, -INF, -INF], "x_max": [INF, INF, 0.65]}, {}),
    "output bounds": ({"C": [[1, 1, 0], [0, 0, -2]], "y_min": [-0.25, -INF], "y_max": [INF, -0.6]}, {}),
    "soft": ({"x_max": 0.1, "C": [[1, 1, 0]], "y_min": 0.2, "soft": 0.7}, {}),
    "bounds for each step": (
        {"u_max": np.linspace([1, 0.4], [-0.3, -0.4], 6), "x_min": np.linspace([-2] * 3, [-0.2] * 3, 6)},
        {},
    ),
    "held move under later bounds": ({"u_max": np.linspace([1, 0.4], [-0.3, -0.4], 6), "control_horizon": 3}, {}),
    "rates": (RATES, U_PREV),
    "rates and held moves": (RATES | {"control_horizon": 3}, U_PREV),
    "fixed references": (REFERENCES, {}),
    "run-time references": (REFERENCE_RANGES, REFERENCES),
    "a fixed input": ({"u_min": [0.2, -1], "u_max": [0.2, 1]}, {}),
    "unstable": (UNSTABLE, {}),
    "unstable with a held move": (UNSTABLE | {"control_horizon": 15}, {}),
    "unstable with everything": (
        UNSTABLE | REFERENCE_RANGES | {"R_rate": 1, "du_max": 1.5, "x_max": 0.7, "soft": 3},
        REFERENCES | U_PREV,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_form_has_the_optimum_of_the_model_with_states(case):
    keys, given = BASE | CASES[case][0], CASES[case][1]
    form, expected = mpc_form(keys), solve_mpc(keys, X0, **given)
    theta = instance_from_keywords(form, {"x0": X0} | given)
    np.testing.assert_allclose(solve_form(form, theta)[0], expected.ravel(), atol=2e-6)
    assert (form.outputs.lower.at(theta) <= expected.ravel() + 1e-7).all()
    assert (form.outputs.upper.at(theta) >= expected.ravel() - 1e-7).all()
    # The case's keys must matter, or the comparison says nothing about them.
    assert case == "plain" or expected.shape != (6, 2) or np.abs(expected - solve_mpc(BASE, X0)).max() > 1e-3


@pytest.mark.parametrize(
    "name", ["masses_bounded", "ball_on_plate", "three_masses", "cart_pendulum", "tanks", "tracking"]
)
def test_examples_match_the_model_with_states(examples, name):
    form, keys = load([examples / f"{name}.toml"]), tomllib.loads((examples / f"{name}.toml").read_text())["mpc"]
    for theta in read_instances(examples / f"{name}.csv", form)[:2]:
        stems = np.array([name.split("[")[0] for name in form.inputs.names])
        expected = solve_mpc(keys, **{stem: theta[stems == stem] for stem in set(stems)})
        np.testing.assert_allclose(solve_form(form, theta)[0], expected[0], atol=1e-5)


@pytest.mark.parametrize("name", plants.NAMES)
def test_benchmark_plants_match_their_own_solver(testsets, name):
    plant = plants.Benchmark.read(testsets, name)
    start = np.array(plant.data["x0"])
    form = mpc_form(plant.model | {"x0_min": start - 1, "x0_max": start + 1})
    width = plant.model["u_max"] - plant.model["u_min"]
    assert (np.abs(solve_form(form, start)[0] - plant.optimal_move(start)) < 1e-5 * width).all()


@pytest.mark.parametrize("per_step", [False, True])
def test_a_model_given_at_run_time(per_step):
    A, B = BASE["A"], BASE["B"]
    spread = {"A_min": A - 0.1 * (A > 0.5), "A_max": A + 0.1 * (A > 0.5), "B_min": B / 2, "B_max": 2 * B}
    keys = BASE | spread | RATES | {"affine_min": -0.1, "affine_max": 0.1, "model_per_step": per_step}
    keys |= {"control_horizon": 4, "x_max": [INF, INF, 0.75]}
    form, random = mpc_form(keys), np.random.default_rng(0)
    steps = (6,) if per_step else ()
    drawn = {
        key: random.uniform(keys[f"{key}_min"], keys[f"{key}_max"], steps + shape)
        for key, shape in (("A", (3, 3)), ("B", (3, 2)), ("affine", (3,)))
    }
    models = list(zip(*drawn.values(), strict=True)) if per_step else [tuple(drawn.values())] * 6
    for given, expected in ((drawn, solve_mpc(keys, X0, models, **U_PREV)), ({}, solve_mpc(keys, X0, **U_PREV))):
        theta = instance_from_keywords(form, {"x0": X0} | U_PREV | given)
        np.testing.assert_allclose(solve_form(form, theta)[0], expected.ravel(), atol=1e-6)
    assert ("A[5][2][2]" if per_step else "A[2][2]") in form.inputs.names
    fed = [entry.input for entry in form.entries]
    assert not any(vector.gain[:, fed].any() for vector in (form.q, form.rows.offset, form.x_min))


@pytest.mark.parametrize("extra", [{}, UNSTABLE, {"continuous": True, "sample_time": 0.3}])
def test_units_over_twenty_decades_do_not_change_the_form(extra):
    keys = BASE | extra | {"x_max": np.full(3, 1.95), "Q": np.diag([3.0, 1, 2])}
    states, inputs = np.array([1e-9, 1e4, 1e10]), np.array([1e7, 1e-8])
    other = keys | {
        "A": keys["A"] * states[:, None] / states,
        "B": keys["B"] * states[:, None] / inputs,
        "Q": keys["Q"] / np.outer(states, states),
        "R": keys["R"] / np.outer(inputs, inputs),
    }
    other |= {
        key: keys[key] * (inputs if key[0] == "u" else states)
        for key in ("u_min", "u_max", "x_max", "x0_min", "x0_max")
    }
    plain, scaled = mpc_form(keys), mpc_form(other)
    units = np.tile(inputs, keys["horizon"])
    assert (plain.variable_names, plain.rows.names) == (scaled.variable_names, scaled.rows.names)
    np.testing.assert_allclose(scaled.P * np.outer(units, units), plain.P, atol=1e-8 * plain.P.max())
    np.testing.assert_allclose(scaled.q.gain * np.outer(units, states), plain.q.gain, atol=1e-8 * plain.P.max())


@pytest.mark.parametrize(
    "plant",
    [
        {"A": [[2, 1], [0, 1.5]], "B": [0, 1], "Q": 1},
        {"A": [[2, 0], [0, 0.5]], "B": [1, 1], "Q": [0, 1], "terminal": 0},
        {"A": np.eye(4) + np.eye(4, k=1), "B": [0, 0, 0, 1], "Q": 1},
    ],
)
def test_a_long_horizon_keeps_its_digits(plant):
    form = mpc_form(plant | {"R": 1, "horizon": 150, "u_min": -1, "u_max": 1, "x0_min": -0.01, "x0_max": 0.01})
    values = scaled_eigenvalues(form.P)
    assert values[0] > 1e-3 * values[-1]
    assert np.abs(form.rows.A).max() < 1e3
    assert (form.outputs.lower.base, form.outputs.upper.base) == ([-1], [1])


UNSEEN = {"A": [[2, 0], [0, 0.5]], "B": [1, 1], "Q": [0, 1], "terminal": 0, "R": 1, "u_min": -1, "u_max": 1}
BESIDE_A_BOUNDED_STATE = {
    "A": np.diag([2, 0.5, 1.7]),
    "B": [1, 1, 1],
    "Q": [0, 1, 0],
    "x_min": [-INF, -INF, -0.5],
    "x_max": [INF, INF, 0.5],
}


@pytest.mark.parametrize("horizon", [12, 40, 150])
@pytest.mark.parametrize("extra", [{}, {"terminal": [0, 3]}, {"R": 0.01}, BESIDE_A_BOUNDED_STATE])
def test_an_unstable_state_that_nothing_sees_does_not_change_the_answer(extra, horizon):
    keys = UNSEEN | extra | {"horizon": horizon, "x0_min": -0.1, "x0_max": 0.1}
    stable = np.array(keys["A"], dtype=float)
    stable[0, 0] = 0.1
    start = np.full(len(stable), 0.1)
    expected = solve_mpc(keys | {"A": stable, "B": np.ones((len(stable), 1))}, start)[0]
    np.testing.assert_allclose(solve_form(mpc_form(keys), start)[0], expected, atol=1e-5)


def test_an_unseen_state_that_overflows_is_refused():
    with pytest.raises(InputError, match="does Q weigh"):
        mpc_form(UNSEEN | {"A": [[1e3, 0], [0, 0.5]], "horizon": 150, "x0_min": -1, "x0_max": 1})


@pytest.mark.parametrize("seed", range(6))
def test_singular_weights_leave_a_convex_cost(seed):
    a, b = np.random.default_rng(seed).normal(size=2)
    unseen = {"A": np.eye(2), "B": [b, -a], "Q": np.outer([a, b], [a, b]), "R": 0, "terminal": 0}
    faint = {"A": [[1, 0.1], [0, 1.2]], "B": [0, 0.1], "Q": 1e-320, "R": 1 + seed, "B_min": 0, "B_max": 1}
    for keys in (unseen, faint):
        assert concavity(mpc_form(keys | {"horizon": 3, "x0_min": -1, "x0_max": 1}).P) == ""


def test_an_input_reference_removes_the_offset():
    keys = {"A": 0.8, "B": 0.5, "Q": 1, "R": 1, "horizon": 4, "x0_min": 0, "x0_max": 2, "x_ref": 1}
    assert solve_form(mpc_form(keys | {"u_ref": 0.4}), [1.0])[0] == pytest.approx(0.4)
    assert solve_form(mpc_form(keys), [1.0])[0] < 0.39


@pytest.mark.parametrize("extra", [{}, UNSTABLE, {"u_min": [0.2, -1], "u_max": [0.2, 1], "du_min": -1}])
def test_successors_point_one_step_on(extra):
    form = mpc_form(BASE | RATES | {"x_max": [1, INF, 1]} | extra)
    for names, successors in (
        (form.variable_names, form.successors.variables),
        (form.rows.names, form.successors.rows),
    ):
        for name, successor in zip(names, successors, strict=True):
            kind, step, entry = name.replace("]", "").split("[")
            later = f"{kind}[{int(step) + 1}][{entry}]"
            assert successor == (names.index(later) if later in names else NO_SUCCESSOR)


def test_systems_and_sparse_matrices_serve_as_data():
    A, B = BASE["A"], BASE["B"]
    rest = {key: value for key, value in BASE.items() if key not in "AB"}
    sampled, discrete = mpc_form(BASE | {"continuous": True, "sample_time": 0.3}), mpc_form(BASE)
    parts = A, B, np.eye(3), np.zeros((3, 2))
    for make in (control.ss, scipy.signal.StateSpace):
        np.testing.assert_array_equal(mpc_form(rest | {"A": make(*parts), "sample_time": 0.3}).P, sampled.P)
        timed = mpc_form(rest | {"A": make(*parts, dt=0.5), "y_max": 9})
        np.testing.assert_array_equal(timed.P, discrete.P)
        assert timed.plant.sample_time == 0.5 and "y[1][2]" in timed.rows.names
    np.testing.assert_array_equal(mpc_form(BASE | {"A": scipy.sparse.csr_array(A)}).P, discrete.P)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"horizen": 3}, "horizen: unknown key; did you mean horizon"),
        ({"horizon": 2.5}, "horizon: must be a whole number"),
        ({"horizon": 10**9}, "limit of 1,000"),
        ({"control_horizon": 7}, "control_horizon: 7 is longer"),
        ({"A": np.ones((3, 2))}, "A: must be square"),
        ({"B": np.ones((2, 2))}, "B: expected a matrix of 3 rows, found 2 × 2"),
        ({"B": [[1, 2], [3], [4, 5]]}, "B: its rows differ"),
        ({"Q": [1, np.nan, 1]}, r"Q\[1\]: nan"),
        ({"Q": [1, -1, 1]}, "Q: is not positive semidefinite"),
        ({"u_min": [0, 0.5]}, r"u_min\[1\]: 0.5 is above u_max\[1\]"),
        ({"x0_max": INF}, "x0_max: inf: must be finite"),
        ({"x0_min": None}, "x0_min: this key is required"),
        ({"continuous": True}, "sample_time: this key is required"),
        ({"y_max": 1}, "C: this key is required"),
        ({"soft": 0}, "soft: must be above zero"),
        ({"outputs": "al"}, "did you mean all"),
        ({"x_ref": 0, "x_ref_min": 0}, "x_ref: cannot be given together"),
        ({"R_rate": 1, "u_max": None}, "u_prev needs a range"),
        ({"A": np.diag([2.0, 1, 1]), "B": [0, 1, 1], "R": 1, "u_min": -1, "u_max": 1}, "terminal: the Riccati"),
        ({"A_min": 0, "A_max": 0.95}, r"A\[0\]\[0\]: 1 is outside"),
        (UNSTABLE | {"horizon": 60, "control_horizon": 2}, "control_horizon: the plant grows"),
    ],
)
def test_bad_keys_are_named(change, message):
    with pytest.raises(InputError, match=f"^plant.toml: .*{message}"):
        mpc_form(BASE | change, source="plant.toml")


def test_a_bound_that_no_start_can_meet_is_infeasible():
    keys = {"A": [[1, 1], [0, 1]], "B": [0, 1], "Q": 1, "R": 1, "horizon": 3, "x0_min": -1, "x0_max": 1}
    with pytest.raises(Infeasible, match=r"x\[1\]\[0\]"):
        mpc_form(keys | {"x_min": [3, -INF]})
    assert "x[1][0]" in mpc_form(keys | {"x_min": [0, -INF]}).rows.names
    assert "x[1][0]" not in mpc_form(keys | {"x_min": [-2, -INF]}).rows.names
