"""The Python API, judged against CVXPY and closed forms."""

import re
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
from api_support import CART_STATES

import almforge
from almforge._solving import returned

pytest_plugins = ["api_support"]

A, B = np.array([[1, 0.2], [0, 1]]), np.array([[0.02], [0.2]])


def best_move(x0):
    x, u = cp.Variable((4, 2)), cp.Variable((3, 1))
    terminal = scipy.linalg.solve_discrete_are(A, B, np.eye(2), 0.5)
    cost = cp.sum_squares(x[:3]) + 0.5 * cp.sum_squares(u) + cp.quad_form(x[3], terminal)
    cp.Problem(cp.Minimize(cost), [x[0] == x0, x[1:] == x[:3] @ A.T + u @ B.T, cp.abs(u) <= 0.7]).solve(cp.CLARABEL)
    return u.value[0]


def test_a_solve_is_within_tolerance_and_keeps_its_names(cart_core):
    for x0 in CART_STATES:
        solution = cart_core.solve(x0=x0)
        assert solution.solved
        assert solution.x == pytest.approx(best_move(np.array(x0)), abs=1.4e-3)
        assert solution["u"].tolist() == [solution["u[0]"]] == solution.x.tolist()
    with pytest.raises(KeyError, match="did you mean u"):
        solution["U"]


def test_every_way_to_give_instances_agrees(cart, cart_core):
    expected = [cart_core.solve(x0=x0).x.tolist() for x0 in CART_STATES]
    for instances in (cart.with_suffix(".csv"), CART_STATES, {"x0": CART_STATES}, [{"x0": x} for x in CART_STATES]):
        assert [one.x.tolist() for one in cart_core.solve_many(instances)] == expected
    assert cart_core.solve_many([]) == []


def test_batches_keep_their_order(cart_core, monkeypatch):
    whole = cart_core.solve_many(CART_STATES)
    monkeypatch.setattr("almforge._solving.BATCH", 2)
    assert [one.x[0] for one in cart_core.solve_many(CART_STATES)] == [one.x[0] for one in whole]


def test_warm_solves_follow_one_another_as_in_the_circuit(warm_core):
    states = [[0.5, 0.2], [0.53, 0.1], [5, 0], [0.5, 0.2], [0.53, 0.1]]
    one_by_one = [warm_core.solve(x0=x0, warm=k > 0) for k, x0 in enumerate(states)]
    for engine in ("golden", "rtl"):
        in_turn = warm_core.solve_many(states, warm=True, engine=engine)
        assert [(s.status, s.cycles, *s.x) for s in in_turn] == [(s.status, s.cycles, *s.x) for s in one_by_one]
    assert one_by_one[2].status == "out_of_range"
    assert one_by_one[3].cycles == one_by_one[0].cycles


def test_results_lie_inside_bounds_that_are_known_only_at_run_time():
    cap = {"min": [0.1], "max": [0.9], "x_max": [[1]]}
    core = almforge.design(almforge.Problem([[1]], [-2], x_min=0, x_max=0, parameters={"cap": cap}))
    caps = np.linspace(0.1, 0.9, 41)[:, None]
    found = np.array([one.x for one in core.solve_many(caps)])
    assert (found <= caps).all() and (caps - found < 1e-3).all()
    too_large = np.full((41, 1), core._design.formats.operand.largest)
    assert returned(core._form, core._design, caps + 0.4, too_large)[:, 0] == pytest.approx(
        np.minimum(caps[:, 0] + 0.4, 0.9), abs=1e-3
    )
    beyond = core.solve(cap=5)
    assert beyond.status == "out_of_range" and beyond.x[0] <= 0.9


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda core: core.solve(), "x0"),
        (lambda core: core.solve([1, 0]), "by name"),
        (lambda core: core.solve(x0=[1, 0, 0]), "x0"),
        (lambda core: core.solve(x0=CART_STATES), "solve_many"),
        (lambda core: core.solve(x0=[0, 0], warm=True), "no warm start"),
        (lambda core: core.solve(x0=[0, 0], engine="rlt"), "did you mean rtl"),
        (lambda core: core.solve_many([[np.nan, 0]]), "instance 0"),
        (lambda core: core.solve_many(), r"x0\[0\], x0\[1\]"),
        (lambda core: core.verify(solves=0), "solves"),
        (lambda core: core.build("unused"), "needs a board"),
        (lambda core: core.simulate(x0=CART_STATES), "one value"),
        (lambda core: almforge.design("cart.toml"), "expected an MPC"),
        (lambda core: almforge.design(core.problem, tolerance="tight"), "tolerance"),
        (lambda core: almforge.design(core.problem, multipliers=1.5), "multipliers"),
        (lambda core: almforge.design(core.problem, board=3), "board"),
        (lambda core: almforge.MPC(A, B, name=3), "name"),
        (lambda core: almforge.load(3), "path"),
    ],
)
def test_misuse_is_an_input_error(cart_core, call, message):
    with pytest.raises(almforge.InputError, match=message):
        call(cart_core)


def test_the_closed_loop_is_the_plant_under_the_core(cart_core):
    loop = cart_core.simulate(x0=[0.8, 0.3], steps=40)
    assert loop.states[1:] == pytest.approx(loop.states[:-1] @ A.T + loop.moves @ B.T)
    assert loop.moves[7].tolist() == cart_core.solve(x0=loop.states[7]).x.tolist()
    assert loop.optimal_moves[7] == pytest.approx(best_move(loop.optimal_states[7]), abs=1e-5)
    assert np.abs(loop.states[-1]).max() < 0.02
    assert 0 < loop.errors.max() <= 1


def test_the_closed_loop_feeds_back_the_last_move_and_follows_a_reference():
    ranges = {"x0_min": -2, "x0_max": 2, "x_ref_min": -1, "x_ref_max": 1, "u_min": -1, "u_max": 1}
    problem = almforge.MPC([[1]], [[0.5]], Q=1, R=0.1, horizon=2, du_min=-0.3, du_max=0.3, **ranges)
    core = almforge.design(problem, warm=True)
    reference = np.repeat([[0.8], [-0.5]], 25, axis=0)
    loop = core.simulate(x0=0, x_ref=reference, steps=60, warm=True)
    assert all(one.solved for one in loop.solutions)
    assert loop.states[[24, 60], 0] == pytest.approx([0.8, -0.5], abs=0.01)
    assert np.abs(loop.moves).max() > 0.5 and np.abs(np.diff(loop.moves, axis=0)).max() < 0.303


def test_the_closed_loop_is_the_same_in_the_verilog(warm_core):
    golden, rtl, cold = (
        warm_core.simulate(x0=[1, 0.5], steps=12, engine=engine, warm=warm)
        for engine, warm in (("golden", True), ("rtl", True), ("golden", False))
    )
    assert rtl.states.tolist() == golden.states.tolist() != cold.states.tolist()
    assert [s.cycles for s in rtl.solutions] == [s.cycles for s in golden.solutions]


def test_the_component_converts_inside_amaranth(cart_core):
    from amaranth.back import rtlil

    assert "out_iterations" in rtlil.convert(cart_core.component())


def test_the_cvxpy_example_of_the_docs_is_short_and_gives_a_verified_core(tmp_path, monkeypatch):
    page = (Path(__file__).parent.parent.parent / "docs" / "python.md").read_text("utf-8")
    code = next(block for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if "from_cvxpy" in block)
    assert len(code.splitlines()) < 20
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(code, names)
    names["demand"].value = np.array([0.6, -0.2])
    names["model"].solve(cp.CLARABEL)
    assert names["solution"]["thrust"] == pytest.approx(names["thrust"].value, abs=2e-3)
    assert "thrust" in (tmp_path / "ip" / "thrusters.h").read_text().lower()


def test_the_public_names_resolve_but_cost_nothing_until_used():
    assert all(getattr(almforge, name).__name__ == name for name in almforge.__all__)
    code = "import sys, almforge._cli.main as cli; cli.main(['design', '--bad']); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "almforge._cli.flags" in loaded
    assert not {"numpy", "scipy", "amaranth", "matplotlib"} & set(loaded)
