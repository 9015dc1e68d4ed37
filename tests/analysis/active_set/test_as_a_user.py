"""`method="active-set"` from the problem to the files, on small problems, judged by CVXPY on the user's own keys."""

import json
from dataclasses import replace

import numpy as np
import pytest
from problem_oracle import solve_mpc
from small_problems import (
    CART,
    WALLS,
    badly_scaled,
    instances,
    judge,
    qp,
    quick_design,
    solve_qp,
    stated,
    with_equalities,
)

import almforge
from almforge._store.saved import digest
from almforge.boards import flow
from almforge.golden.units import decode, encode
from almforge.sim.cosim import Cosim

pytest_plugins = ["api_support"]

RATES = WALLS | {"du_min": -0.3, "du_max": 0.3}
UNBOUNDED = {"rows": 0, "x_min": None, "x_max": None}
TERMS = [
    {"kind": "abs", "A": np.eye(4), "b": np.zeros(4), "weight": 0.5},
    {"kind": "hinge", "A": np.ones((1, 4)), "b": np.ones(1), "weight": 2.0},
]
CASES = {
    "soft states": (WALLS | {"soft": 5, "outputs": "all"}, {}),
    "dependent equalities": (with_equalities(1, dependent=True), {}),
    "abs and hinge": (qp(1, terms=TERMS), {}),
    "run-time limits that cross": (qp(4, moved=("q", "u", "x_min", "x_max"), x_min=-0.5, x_max=0.5), {}),
    "a fixed variable": (qp(3, x_min=np.array([-1, 0.3, -1, -1]), x_max=np.array([1, 0.3, 1, 1])), {"multipliers": 1}),
    "no constraints": (qp(**UNBOUNDED), {}),
    "no inputs": (qp(moved=()), {"word_bits": 26}),
    "badly scaled": (badly_scaled(qp(8)), {"multipliers": 8}),
    "tight": (qp(), {"tolerance": 1e-6}),
}


@pytest.fixture(scope="module")
def core():
    return quick_design(stated(RATES), warm=True, multipliers=16)


@pytest.mark.parametrize("name", CASES)
def test_every_feasible_instance_is_solved_and_no_other(name):
    keys, options = CASES[name]
    core = quick_design(stated(keys), **options)
    judge(core, keys, tolerance=options.get("tolerance", 1e-3), count=12)
    built = core.report()["core"]
    assert built["multipliers"] <= options.get("multipliers", 100)
    assert "word_bits" not in options or built["formats"]["operand"]["bits"] == options["word_bits"]


@pytest.mark.parametrize("warm", [False, True])
def test_an_infeasible_state_keeps_to_the_input_and_rate_limits(core, warm):
    found = judge(core, RATES, warm=warm)
    assert 4 < sum(best is None for _, _, best in found) < len(found) - 4
    for instance, solution, _ in found:
        assert abs(solution.x) <= 0.7 and abs(solution.x - instance["u_prev"]) <= 0.3


def test_an_infeasible_state_gets_the_move_that_breaks_the_state_limits_least():
    keys = WALLS | {"outputs": "all"}
    core, checked = quick_design(stated(keys)), 0
    A, B = np.array(keys["A"]), np.array(keys["B"])

    def breaks(x0, moves):
        states = [x0 := A @ x0 + B @ move for move in moves.reshape(-1, 1)]
        return (np.abs(states) - keys["x_max"]).clip(min=0).sum()

    for instance, solution, best in judge(core, keys):
        if best is None:
            checked += 1
            assert breaks(**instance, moves=solution.x) <= 1.2 * breaks(
                **instance, moves=solve_mpc(keys, **instance, soft=1e4)
            )
    assert checked > 4


def test_the_limit_leaves_an_infeasible_state_the_time_to_settle():
    keys = {"A": [[1.08, 0.1], [-0.11, 1.09]], "B": [[-0.02, 0.11], [-0.04, -0.13]], "Q": 1, "R": 0.01, "horizon": 3}
    keys |= {"u_min": -1, "u_max": 1, "x0_min": -1, "x0_max": 1, "x_min": -0.8, "x_max": 1}
    design = quick_design(stated(keys), share=1)._design
    words = encode(design, np.array([one["x0"] for one in instances(keys, 60)]))
    found, settled = (decode(design, one.solve(words).words) for one in (design, replace(design, budget=1 << 14)))
    assert np.abs(found - settled).max() < 0.02


def test_accuracy_holds_the_objective_and_the_rows():
    keys, accuracy = qp(2), 1e-5
    core = quick_design(stated(keys), accuracy=accuracy)
    for instance, solution, best in judge(core, keys, count=12):
        q, rows = keys["q"] + keys["parameters"]["p"]["q"] @ instance["p"], keys["A"] @ solution.x
        found, least = (x @ keys["P"] @ x / 2 + q @ x for x in (solution.x, best))
        assert max(abs(found - least), np.linalg.norm(rows - rows.clip(keys["l"], keys["u"]))) <= accuracy


def test_a_family_of_files(tmp_path):
    keys, rng = qp(5, moved=(), x_min=None, x_max=None), np.random.default_rng(0)
    files = [keys | {"q": 2 * rng.normal(size=4), "u": keys["u"] * rng.uniform(0.5, 2, 3)} for _ in range(6)]
    for number, one in enumerate(files):
        np.savez(tmp_path / f"{number}.npz", **one)
    solutions = quick_design(almforge.load(sorted(tmp_path.iterdir()))).solve_many()
    optima = np.array([solve_qp(one) for one in files])
    assert all(solution.solved for solution in solutions)
    assert np.abs([solution.x for solution in solutions] - optima).max() <= 2e-3 * np.abs(optima).max()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"board": "icebreaker"}, "fits the icebreaker"), ({"word_bits": 10}, "10-bit"), ({"word_bits": 60}, "8 to 52")],
)
def test_what_cannot_be_built_is_said(options, message):
    with pytest.raises(almforge.NoDesign, match=message):
        quick_design(stated(CART), **options)


def test_a_saved_design_solves_alike_and_a_damaged_one_gives_one_message(core, run, tmp_path):
    path, drawn = core.save(tmp_path), instances(RATES, 6)
    answers = [
        [(*one.x, one.status, one.cycles) for one in it.solve_many(drawn)] for it in (core, almforge.load_design(path))
    ]
    assert answers[0] == answers[1]
    whole = path.read_text()
    for key in json.loads(whole)["design"]:
        for junk in ([[1]], -1):
            body = json.loads(whole)
            del body["checksum"]
            body["design"][key] = junk
            path.write_text(json.dumps(body | {"checksum": digest(body)}))
            ran = run("design", path)
            assert (ran.status, ran.out, len(ran.err.splitlines())) == (2, "", 1), (key, junk)


def test_the_closed_loop_follows_the_optimum(core):
    loop = core.simulate(x0=[0.8, 0.3], u_prev=[0.0], steps=20, warm=True)
    assert len(loop.moves) == 20 and loop.errors.max() < 1 and np.abs(loop.states - loop.optimal_states).max() < 1e-3


def test_the_report_page_is_drawn(tmp_path, monkeypatch):
    monkeypatch.setattr(flow, "build", lambda *_, **__: flow.Built("ulx3s-85f", 104.0, 100.0, 900, 3, 2, None, True))
    monkeypatch.setattr("almforge.sim.cosim.cosimulate", lambda *_, **__: Cosim(100, 0, ()))
    monkeypatch.setattr("almforge._workbench.Workbench.ip_files", lambda bench: {})
    built = quick_design(stated(CART), board="ulx3s-85f").build(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert built.report["core"]["method"] == "active-set"
    assert all(text in page for text in ("What the core sees", "How far it really is", "Checks"))
