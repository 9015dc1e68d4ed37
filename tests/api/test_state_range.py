"""Closed loops against the range of the state: the warning, the derived range, and what `out_of_range` names."""

import re
from itertools import product
from pathlib import Path

import numpy as np
import pytest

import almforge
from almforge._report.summary import warnings
from almforge.analysis.design import sample
from almforge.analysis.options import Options
from almforge.analysis.reference.check import check
from almforge.analysis.state_range import with_derived_range
from almforge.golden.interface import Results, Status
from almforge.problem.starts import with_state_range

pytest_plugins = ["api_support"]

CART = {"A": [[1, 0.2], [0, 1]], "B": [[0.02], [0.2]], "horizon": 10, "Q": 1, "R": 0.2, "u_min": -1, "u_max": 1}
UNSTABLE = {"A": [[1.2]], "B": [[1]], "horizon": 4, "Q": 1, "R": 1, "u_min": -1, "u_max": 1}


@pytest.fixture(scope="module", autouse=True)
def few_samples():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("almforge.analysis.reference.sampling._MOST", 200)
        yield


def designed(method="active-set", **keys):
    return almforge.design(almforge.MPC(**keys), method=method, cache=False)


def derived(**keys):
    inputs = with_derived_range(almforge.MPC(**keys)._form)[0].inputs
    return inputs.low, inputs.high


@pytest.fixture(scope="module")
def readme_cart(tmp_path_factory):
    path = tmp_path_factory.mktemp("readme") / "cart.toml"
    path.write_text(re.search(r"```toml\n(.*?)```", (Path(__file__).parents[2] / "README.md").read_text(), re.S)[1])
    return almforge.design(almforge.load(path), method="active-set", cache=False)


@pytest.fixture(scope="module")
def narrow_cart():
    return designed(**CART, x0_min=[-2, -1], x0_max=[2, 1])


def test_the_readme_cart_stays_in_range_from_every_start(readme_cart):
    states = np.array(list(product(np.linspace(-2, 2, 5), np.linspace(-1, 1, 5))))
    for _ in range(25):
        solutions = readme_cart.solve_many(states)
        assert all(one.solved for one in solutions)
        states = states @ np.transpose(CART["A"]) + [one.x for one in solutions] @ np.transpose(CART["B"])
    assert np.abs(states).max() < 0.2


def test_a_derived_range_is_reported_and_saved(readme_cart, tmp_path):
    report = readme_cart.report()
    loops = report["closed_loops"]
    # Braking from 1 at the limit of 1 takes 0.5.
    assert loops["derived"] and loops["left"] == 0 and 2.5 < loops["x0_max"][0] < 3.2
    assert f"x0_max = {loops['x0_max']}" in report["notes"][0] and "Warning" not in str(readme_cart)
    reopened = almforge.load_design(readme_cart.save(tmp_path))
    assert reopened.report() == report and reopened._form.inputs.high.tolist() == loops["x0_max"]
    assert with_derived_range(reopened._form)[0].inputs.high.tolist() == loops["x0_max"]
    assert (np.abs(reopened.simulate(steps=1).states[0]) <= [2, 1]).all()


def test_loops_that_leave_the_range_are_told_first(narrow_cart):
    loops = narrow_cart.report()["closed_loops"]
    assert 0 < loops["left"] < loops["count"] and loops["x0_max"][0] > 2.5 and not loops["derived"]
    assert f"Warning      {loops['left']} of {loops['count']} closed loops" in str(narrow_cart).splitlines()[2]
    assert f"x0_min = {loops['x0_min']}" in narrow_cart.report()["notes"][0]
    assert narrow_cart._form.inputs.high.tolist() == [2, 1]


def test_the_latency_covers_steps_of_loops(narrow_cart):
    report, steps = narrow_cart.report(), narrow_cart.solve_many(narrow_cart._saved.outcome.loops.instances)
    assert len(steps) > 20 and all(one.solved for one in steps)
    assert report["core"]["sampled"]["draws"] == 200 + len(steps)


def test_every_method_is_tuned_and_checked_on_steps_of_loops():
    tuning, sampler = sample(almforge.MPC(**CART, x0_min=-2, x0_max=2)._form, Options(), lambda message: None)
    steps = {theta.tobytes() for path in sampler.loops.paths for theta in path.theta[1:]}
    assert steps & {theta.tobytes() for theta in tuning.first(100).optima.theta}

    class WrongInLoops:
        iteration_limit = 1

        def limited(self, iterations):
            return self

        def work(self, iterations):
            return 1.0

        def solve(self, theta):
            ones = np.ones(len(theta), dtype=int)
            return Results(words=theta, status=ones * Status.SOLVED, iterations=ones, cycles=ones, memory={})

        def solved_errors(self, goal, optima, results):
            return np.array([float(theta.tobytes() in steps) for theta in optima.theta])

    assert check(WrongInLoops(), tuning, sampler).worst_error == 1


def test_steps_in_the_reference_widen_a_range_that_starts_at_rest():
    low, high = derived(**CART, start_min=0, start_max=0, x_ref_min=[0, 0], x_ref_max=[3, 0])
    assert 3 < high[0] < 4.5 and -1.5 < low[0] < 0 and high[1] > 1.2 and low[1] < -1.2


def test_bounds_are_the_default_starts():
    low, high = derived(**CART, x_min=[-2, -1], x_max=[3, 1])
    assert (low < [-2, -1]).all() and (high > [3, 1]).all() and (high - low < [6, 2.5]).all()
    form = almforge.MPC(**CART, x_min=[-2, -np.inf], x_max=3, start_min=[-np.inf, -1], start_max=1)._form
    assert form.starts.tolist() == [[-2, -1], [1, 1]]


def test_presolve_keeps_a_bound_that_only_the_derived_range_reaches():
    """No move changes the next position, so its bound is a condition on the state alone, which every start meets."""
    keys = CART | {"B": [[0], [0.2]], "x_max": [2.3, np.inf]}
    assert "x[1][0]" not in almforge.MPC(**keys, x0_min=[-2, -1], x0_max=[2, 1])._form.rows.names
    form = almforge.MPC(**keys, start_min=[-2, -1], start_max=[2, 1])._form
    assert "x[1][0]" in with_state_range(form, [-3, -2], [3, 2]).rows.names


def test_loops_that_diverge_are_counted_and_not_held():
    """Beyond 5, the plant outruns its input."""
    core = designed(**UNSTABLE, start_min=-6, start_max=6)
    loops = core.report()["closed_loops"]
    assert 0 < loops["diverged"] == loops["left"] < loops["count"] and loops["x0_max"][0] < 8
    assert "diverge" in core.report()["notes"][0]
    with pytest.raises(almforge.NoDesign, match="every closed loop diverges"):
        designed(**UNSTABLE, start_min=6, start_max=7)
    with pytest.raises(almforge.NoDesign, match=r"no start .* has a feasible move"):
        designed(**UNSTABLE, x_max=2, start_min=6, start_max=7)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "x0_min: this key is required, unless start_min"),
        ({"x_min": -1, "x_max": [1, np.inf]}, "x0_min: this key is required, unless start_min"),
        ({"start_min": -1}, r"start_max\[0\]: needs a finite value"),
        ({"start_min": 2, "start_max": 1}, r"start_min\[0\]: 2 is above start_max"),
        ({"start_min": -1, "start_max": 1, "x0_max": 1}, "start_min: cannot be given together with x0_max"),
    ],
)
def test_bad_starts_are_refused(keys, message):
    with pytest.raises(almforge.InputError, match=message):
        almforge.MPC(**CART, **keys)


@pytest.mark.parametrize("method", ["active-set", "pgm"])
def test_a_state_that_nothing_depends_on_is_never_out_of_range(method, tmp_path):
    """Cruise control, which has no use for the position."""
    keys = CART | {"horizon": 3, "Q": [0, 1], "terminal": [0, 1], "x_ref": [0, 0.5]}
    core = almforge.load_design(designed(method, **keys, x0_min=-1, x0_max=1).save(tmp_path))
    near, far, fast = core.solve_many([[0, 0.3], [-4e7, 0.3], [50, 2]])
    assert near.solved and far.solved and far.x == near.x and fast.out_of_range == ("x0[1]",)
    assert core.report()["closed_loops"]["left"] == 0


def test_out_of_range_names_the_input(narrow_cart, run, tmp_path):
    found = narrow_cart.solve_many([[2, -1], [0, 1.5], [-3, -3]])
    assert [one.out_of_range for one in found] == [(), ("x0[1]",), ("x0[0]", "x0[1]")]
    (tmp_path / "far.csv").write_text("x0[0],x0[1]\n0,0\n0,7\n")
    ran = run("solve", narrow_cart.save(tmp_path), "--instances", tmp_path / "far.csv", "--json")
    assert "x0[1] is outside [-1, 1] in instance 1" in ran.err
    assert [one.get("out_of_range") for one in ran.json["solutions"]] == [None, ["x0[1]"]]
    ran = run("simulate", tmp_path / "design.json", "--input", "x0=2,1", "--steps", 3)
    assert ran.status == 1 and "x0[0] is outside [-2, 2] in step 1" in ran.err


def test_a_continuous_model_taken_as_sampled_is_refused_before_any_search():
    converter = [[-300, -1e4, 0, 0], [21277, 0, -21277, 0], [0, 1e5, -5000, -1e5], [0, 0, 4545, -1136]]
    keys = CART | {"A": converter, "B": [48e4, 0, 0, 0], "Q": [0, 0, 0, 1], "terminal": 0, "x0_min": -1, "x0_max": 1}
    with pytest.raises(almforge.NoDesign, match=r"A: the plant grows 5.25e\+04-fold.* continuous = true"):
        almforge.design(almforge.MPC(**keys), cache=False, progress=pytest.fail)


def test_loops_that_run_into_a_wall_and_a_range_far_beyond_it_are_told():
    """With two steps of foresight, a fast cart brakes too late."""
    report = designed(**CART | {"horizon": 2}, x_max=[1, np.inf], x0_min=[-1, -2], x0_max=[9, 2]).report()
    assert re.search(r"[1-9]\d* of \d+ closed loops come to a state with no feasible move", report["notes"][0])
    assert any("of the range is infeasible" in one for one in warnings(report))
