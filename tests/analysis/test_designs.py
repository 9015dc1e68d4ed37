"""Designs judged on draws that they never saw, against solvers that the search does not use."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from problem_oracle import solve_form

import almforge
from almforge.analysis.design import sample
from almforge.analysis.first_order.admm import Admm, AdmmSettings
from almforge.analysis.first_order.blocks import SmoothRange
from almforge.analysis.first_order.candidate import Candidate
from almforge.analysis.first_order.fast import search
from almforge.analysis.first_order.fast.contraction import _through_optimum, implied_error
from almforge.analysis.first_order.fast.settings import SETTINGS
from almforge.analysis.first_order.tables import integer_table, table_error
from almforge.analysis.options import Options
from almforge.analysis.reference import check as checking
from almforge.analysis.reference.optima import well_scaled
from almforge.analysis.reference.sampling import Sampler
from almforge.analysis.reference.tolerance import make_goal
from almforge.analysis.reference.tuning_set import slow
from almforge.golden.first_order.elements import interpolate
from almforge.golden.formats import Format
from almforge.problem.curves import LOGISTIC, NEG_LOG
from almforge.problem.errors import InputError

CART = {"A": [[1, 0.2], [0, 1]], "B": [[0.02], [0.2]], "Q": 1, "R": 0.2, "horizon": 5, "u_min": -1, "u_max": 0.6}
CART |= {"x0_min": [-2, -1], "x0_max": [2, 1]}
WALLS = {"x_min": [-2.2, -0.9], "x_max": [2.2, 0.9]}
FEATURES = np.random.default_rng(0).uniform(-1, 1, (6, 2))
PULL = {"t": {"min": [-1, -1], "max": [1, 1], "q": np.eye(2)}}

PROBLEMS = {
    "hard rows": (lambda: almforge.MPC(**CART, **WALLS), {}),
    "hard rows, in the papers' form": (lambda: almforge.MPC(**CART, **WALLS), {"coordinates": "box"}),
    "soft rows and rate limits": (
        lambda: almforge.MPC(**CART, **WALLS, soft=5, du_min=-0.5, du_max=0.5, outputs="all"),
        {"tolerance": 1e-4},
    ),
    "two curves": (
        lambda: almforge.Problem(
            x_min=0.1,
            x_max=2,
            parameters=PULL,
            terms=[{"kind": "logistic", "A": FEATURES}, {"kind": "neg_log", "weight": 0.3}],
        ),
        {"inner_loop": "pgm"},
    ),
    "run-time matrices": (
        lambda: almforge.Problem(
            q=[1, -1],
            P_min=[[2, -0.5], [-0.5, 1]],
            P_max=[[3, 0.5], [0.5, 1]],
            A_min=[[0.5, 1]],
            A_max=[[1.5, 1]],
            b=1,
            x_min=-2,
            x_max=2,
        ),
        {"inner_loop": "pgm"},
    ),
}
PROBLEMS["run-time matrices, with Newton steps"] = PROBLEMS["run-time matrices"][0], {}


@pytest.fixture(autouse=True)
def _fewer_samples(monkeypatch):
    monkeypatch.setattr("almforge.analysis.reference.sampling._MOST", 500)
    monkeypatch.setattr("almforge.analysis.reference.sampling._SECONDS", 1.0)
    monkeypatch.setitem(vars(SETTINGS), "tuning_work", 1.0)
    monkeypatch.setitem(vars(SETTINGS), "second_method_work", 0.2)


def assert_meets_tolerance(core, problem, thetas, solutions):
    allowed, feasible = np.array(core._saved.outcome.allowed_error), []
    for theta, solution in zip(thetas, solutions, strict=True):
        expected = solve_form(problem._form, theta)[0]
        if expected is None:
            assert not solution.solved
        else:
            feasible.append(solution.solved)
            assert not solution.solved or (np.abs(solution.x - expected) <= allowed).all()
    assert len(feasible) > len(thetas) / 2
    assert all(feasible)


@pytest.mark.parametrize("name", PROBLEMS)
def test_fresh_instances_meet_the_tolerance(name):
    make, options = PROBLEMS[name]
    problem = make()
    core, inputs = almforge.design(problem, cache=False, **options), problem._form.inputs
    thetas = np.random.default_rng(1).uniform(inputs.low, inputs.high, (40, len(inputs.low)))
    assert_meets_tolerance(core, problem, thetas, core.solve_many(thetas))
    assert ("can mark a wrong answer" in " ".join(core.report()["notes"])) == (name == "run-time matrices")


def test_a_warm_start_saves_admm_iterations_in_a_closed_loop():
    # The reference lies beyond a wall. With no limit active, a cold start takes one iteration too.
    problem = almforge.MPC(**CART, x_min=[-1.5, -2], x_max=[1.5, 2], soft=5, x_ref=[1.9, 0])
    core, states = almforge.design(problem, method="admm", warm=True, cache=False), [np.array([0.5, 0.0])]
    for _ in range(39):
        states.append(CART["A"] @ states[-1] + CART["B"] @ core.solve(x0=states[-1]).x)
    warm, cold = (core.solve_many(states, warm=start) for start in (True, False))
    assert_meets_tolerance(core, problem, states, warm)
    assert sum(one.iterations for one in warm[1:]) < 0.5 * sum(one.iterations for one in cold[1:])


def test_accuracy_holds_the_objective_and_the_rows():
    problem = almforge.Problem([[4, 1], [1, 2]], A=[[100, 100]], b=100, parameters=PULL)
    core = almforge.design(problem, accuracy=1e-3, cache=False)
    for theta in np.random.default_rng(1).uniform(-1, 1, (10, 2)):
        x = core.solve(t=theta).x
        assert x @ problem._form.P @ x / 2 + theta @ x == pytest.approx(solve_form(problem._form, theta)[1], abs=1e-3)
        assert 100 * x.sum() == pytest.approx(100, abs=1e-3)


@pytest.mark.parametrize("budget", [1, 7])
def test_a_budget_is_kept(budget):
    core = almforge.design(almforge.MPC(**CART), multipliers=budget, tolerance=1e-7, cache=False)
    assert core.report()["core"]["formats"]["operand"]["bits"] > 22
    assert 1 <= core.report()["core"]["multipliers"] <= budget
    assert core.solve(x0=[0.1, 0]).solved


def test_words_too_short_for_the_tolerance_give_no_design():
    with pytest.raises(almforge.NoDesign, match="8-bit"):
        almforge.design(almforge.MPC(**CART), word_bits=8, cache=False)


def test_the_check_rejects_a_design_that_stops_too_early(monkeypatch):
    def hasty(core, tuning, sampler):
        blocks = [replace(b, threshold=b.threshold * 300) if b.threshold is not None else b for b in core.design.blocks]
        return checking.check(replace(core, design=replace(core.design, blocks=tuple(blocks))), tuning, sampler)

    monkeypatch.setattr(search, "check", hasty)
    with pytest.raises(almforge.NoDesign, match="wrong"):
        almforge.design(almforge.MPC(**CART, outputs="all"), method="admm", cache=False)
    # Left to choose, the search falls back on another method.
    assert almforge.design(almforge.MPC(**CART, outputs="all"), cache=False).report()["core"]["method"] == "active-set"


@pytest.mark.parametrize("penalty", [0.1, 1, 10])
def test_the_derived_exit_bound_holds_and_is_not_empty(penalty):
    scaled = well_scaled(almforge.MPC(**CART, outputs="all")._form)
    optima = Sampler(scaled).first()
    goal, plan = (
        make_goal(scaled, optima, Options()),
        Admm(scaled, optima).plan(AdmmSettings(np.full(5, penalty))),
    )
    plan = plan.with_thresholds({"rows": np.full(5, 1e-3)})
    float_design = Candidate.float_design(plan).limited(2000)
    worst = float_design.solved_errors(goal, optima, float_design.solve(optima.theta)).max()
    assert worst <= implied_error(plan, goal) <= 100 * worst


@pytest.mark.parametrize("seed", range(20))
def test_the_weighted_bound_holds_on_every_active_set(seed):
    """On one active set the error is linear in the gradient's, so the worst signs give the true worst case."""
    rng = np.random.default_rng(seed)
    root, changes = rng.normal(size=(2, 4, 4))
    P, worst = root @ root.T + np.eye(4), np.zeros(4)
    for free in filter(any, itertools.product([False, True], repeat=4)):
        free = np.array(free)
        gains = np.linalg.solve(P[np.ix_(free, free)], changes[free])
        worst[free] = np.maximum(worst[free], np.abs(gains).sum(axis=1))
    bounds = np.array([_through_optimum(P, weights, np.eye(4), changes) for weights in 0.1 + rng.random((40, 4)) ** 2])
    assert (worst <= bounds.min(axis=0)).all() and (bounds.min(axis=0) <= 3 * worst).all()
    assert (bounds.min(axis=0) < _through_optimum(P, np.ones(4), np.eye(4), changes)).any()


@pytest.mark.parametrize(
    "span",
    [
        SmoothRange(LOGISTIC, -6, 6),
        SmoothRange(NEG_LOG, 0.1, 3),
        SmoothRange(replace(LOGISTIC, third_derivative=None), -2, 9),
    ],
)
def test_a_table_is_within_its_proved_error(span):
    word = Format(16, 15)
    values, (low, high) = (
        np.arange(word.smallest, word.largest + 1),
        span.curve.derivative(np.array([span.low, span.high])),
    )
    center, step = (low + high) / 2, (high - low) / (2 * word.largest)
    table = integer_table(span, word, center, step, 2e-3)
    exact = span.curve.derivative(span.low + (values - word.smallest) / 2**16 * (span.high - span.low))
    error = np.abs(center + step * interpolate(table, values).operand - exact).max()
    assert error <= table_error(span, table, step) <= 2e-3 + step
    assert len(table.knots) <= 2049


@pytest.mark.parametrize(("method", "walls"), [("admm", WALLS), ("alm", WALLS), ("pgm", {})])
def test_a_method_can_be_asked_for_in_fast_mode(method, walls):
    problem = almforge.MPC(**CART, **walls)
    core, thetas = almforge.design(problem, method=method, cache=False), np.linspace([-1, 0.5], [1.5, -0.2], 9)
    assert core.report()["method"]["method"] == method
    assert core.report()["method"]["coordinates"] == ("whitened" if method == "admm" else "box")
    assert_meets_tolerance(core, problem, thetas, core.solve_many(thetas))


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        ("hard rows", {"method": "pgm"}, "method.*no constraints but bounds"),
        ("hard rows", {"method": "admm", "coordinates": "box"}, "method.*box coordinates"),
        ("hard rows", {"method": "alm", "coordinates": "whitened"}, "method.*whitened coordinates"),
        ("hard rows", {"method": "accelerated"}, "method.*certified"),
        ("hard rows", {"multiplier_bound": 1}, "multiplier_bound.*certified"),
        ("two curves", {"method": "admm"}, "method.*smooth terms"),
        ("run-time matrices", {"coordinates": "whitened"}, "coordinates.*run-time matrices"),
    ],
)
def test_a_method_that_cannot_serve_is_bad_input(problem, options, message):
    with pytest.raises(InputError, match=message):
        almforge.design(PROBLEMS[problem][0](), cache=False, **options)


def test_the_search_gives_up_only_to_a_rival_that_is_plainly_faster(monkeypatch):
    steps = []
    tuning, sampler = sample(almforge.MPC(**CART, **WALLS)._form, Options(), steps.append)
    cycles = slow(search.choose_fast(tuning, sampler.fork(), steps.append, np.inf).cycles)
    assert slow(search.choose_fast(tuning, sampler.fork(), steps.append, 1.1 * cycles).cycles) == cycles

    for stage in ("tuning._balance_rows", "tuning.refine", "search.finish"):
        monkeypatch.setattr(f"almforge.analysis.first_order.fast.{stage}", lambda *_: pytest.fail("it went on"))
    with pytest.raises(almforge.NoDesign, match="another method is faster"):
        search.choose_fast(tuning, sampler.fork(), steps.append, cycles / 10)


def test_the_derived_bound_claims_nothing_of_an_objective():
    core = almforge.design(almforge.Problem(P=[[2, 1], [1, 3]], q=[4, -1], x_min=-1, x_max=1), method="admm")
    (claim,) = (one["claim"] for one in core.report()["guarantees"] if "exit test implies" in one["claim"])
    assert "returned variables' tolerance" in claim


@pytest.mark.parametrize("limit", [1, 1e6])
def test_the_derived_bound_assumes_that_a_limit_left_out_is_idle(limit):
    problem = almforge.Problem(P=[[2, 1], [1, 3]], q=[4, -1], x_min=-1, x_max=[1, limit])
    guarantees = almforge.design(problem, method="admm").report()["guarantees"]
    (assumes,) = (one["assumes"] for one in guarantees if "exit test implies" in one["claim"])
    assert ("far beyond" in assumes) == (limit > 1)
