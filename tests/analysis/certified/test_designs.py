"""Certified mode as a user meets it: what it proves, what it refuses, and that the circuit does the same."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from certified_search import achieved, corners_and_draws, without_early_exit
from random_designs import random_design, random_words

import almforge
from almforge.analysis.design import choose_design
from almforge.analysis.first_order.certified.proof.enclosure import Enclosure
from almforge.analysis.first_order.certified.proof.premises import establish
from almforge.analysis.first_order.certified.proof.prove import prove
from almforge.analysis.first_order.certified.proof.reading import Reading
from almforge.analysis.first_order.certified.search.slater import slater_points
from almforge.analysis.intervals import Unproved
from almforge.analysis.options import NoDesign, Options
from almforge.analysis.reference.optima import solve_reference
from almforge.golden.first_order.model import solve
from almforge.golden.first_order.program import Array
from almforge.golden.first_order.resources import estimate
from almforge.golden.interface import Status, solve_in_turn
from almforge.golden.resources import Device, routes_quickly
from almforge.golden.units import decode, encode
from almforge.problem.errors import InputError
from almforge.problem.instances import read_instances
from almforge.problem.load import load
from almforge.problem.qp import qp_form
from almforge.sim.cosim import cosimulate

BOX = {"P": [[2, 0.5, 0], [0.5, 1, 0], [0, 0, 1]], "q": [1, -1, 0.5], "x_min": -1, "x_max": 1}
PROBLEMS = {
    "box": BOX | {"parameters": {"t": {"min": -1, "max": 1, "q": [[1], [2], [0]]}}},
    "rows": BOX | {"A": [[1, 1, 1]], "b": 0.5, "parameters": {"t": {"min": -0.5, "max": 0.5, "b": [[1]]}}},
    "partly infeasible": BOX | {"A": [[1, 1, 1]], "b": 0, "parameters": {"t": {"min": 0, "max": 3.5, "b": [[1]]}}},
    "linear": {"q": [-1, -2], "A": [[1, 1], [1, 3]], "u": [1, 2], "x_min": 0},
    "mostly zero": {"P": [1], "q": [29.99], "x_min": 0, "x_max": 10}
    | {"parameters": {"t": {"min": [-1] * 30, "max": [1] * 30, "q": [[1] * 30]}}},
    "many rows": {"P": [0.05] * 32, "A": np.kron(np.eye(16), [1, 1]), "b": 0, "x_min": 0, "x_max": 1}
    | {"parameters": {"t": {"min": 0, "max": 2.2, "b": np.ones((16, 1))}}},
    "flat": BOX | {"P": [1, 1, 0]},
}


@cache
def certified(name, **options):
    form = qp_form(PROBLEMS[name])
    return form, choose_design(form, Options(mode="certified", **options))


def bound(outcome, words):
    (found,) = (one for one in outcome.guarantees if words in one.claim)
    return found.bound


def assert_keeps_its_word(form, outcome, design=None):
    optima = solve_reference(form, corners_and_draws(form, 12, 0) if form.inputs.names else np.zeros((1, 0)))
    results = solve(design or outcome.design, encode(outcome.design, optima.theta))
    gap, violation = achieved(form, optima, decode(outcome.design, results.words))
    assert (results.status == Status.SOLVED).all()
    assert np.abs(gap).max() <= bound(outcome, "objective is within")
    assert violation.max() <= bound(outcome, "violations is within")
    return results


@pytest.mark.parametrize("name", ["three_masses", "masses"])
def test_the_masses_certify_with_every_guarantee_proved(name, examples):
    form = load([examples / f"{name}.toml"])
    thetas, outcome = read_instances(examples / f"{name}.csv", form), choose_design(form, Options(mode="certified"))
    results = solve(outcome.design, encode(outcome.design, thetas))
    assert {one.basis for one in outcome.guarantees} == {"proved"}
    assert (results.status == Status.SOLVED).all()
    errors = np.abs(decode(outcome.design, results.words) - solve_reference(form, thetas).outputs)
    assert errors.max() <= bound(outcome, "further than this") <= 1e-3
    assert results.iterations.max() < outcome.design.iteration_limit < 50
    fast = choose_design(form, Options()).design
    assert results.cycles.max() <= 3 * solve(fast, encode(fast, thetas)).cycles.max()
    assert routes_quickly(estimate(outcome.design))


def test_a_qp_with_an_equality_and_a_parameter_needs_nothing_sampled():
    form, outcome = certified("rows", accuracy=0.01)
    assert {one.basis for one in outcome.guarantees} == {"proved"}
    assert max(bound(outcome, "objective is within"), bound(outcome, "violations is within")) <= 0.01
    assert assert_keeps_its_word(form, outcome).iterations.max() < outcome.design.iteration_limit / 4
    multipliers = solve_reference(form, corners_and_draws(form, 20, 1)).multipliers[:, 0]
    assert np.abs(multipliers).max() <= bound(outcome, "optimal multipliers")


@pytest.mark.parametrize("method", ["alm", "accelerated"])
def test_the_average_meets_the_accuracy_at_the_outer_limit(method):
    form, outcome = certified("rows", method=method, accuracy=1.0)
    design = without_early_exit(outcome.design)
    assert assert_keeps_its_word(form, outcome, design).iterations.min() >= 2 * design.outer_limit


def test_an_average_of_rounds_that_were_cut_short_is_not_solved():
    """On the first random design with a solve that is saturated in an early round, and not in its last."""
    for seed in range(200):
        design = without_early_exit(random_design(seed, "rows", bits=(12, 14), array=Array(1, 2), warm=False))
        design, words = replace(design, inner_limit=2, inner_shift=None, iteration_limit=8), random_words(design, 30)
        averaged = replace(design, outer_limit=4)
        statuses = solve(averaged, words).status[solve(design, words).status == Status.MAX_ITER]
        if set(statuses.tolist()) == {Status.SOLVED, Status.MULTIPLIER_LIMIT}:
            break
    else:
        pytest.fail("an early round's pin never reached the status")
    assert cosimulate(averaged, words, cycle_budget=20_000).mismatches == 0


def test_the_rows_of_a_linear_program_bound_its_variables():
    form, outcome = certified("linear", accuracy=0.1)
    assert_keeps_its_word(form, outcome)
    assert any("Working ranges" in note for note in outcome.notes)


def test_the_design_takes_the_method_that_certifies_fewest_cycles():
    cycles = [
        bound(certified("box", **forced)[1], "this many cycles")
        for forced in ({}, {"method": "admm"}, {"method": "pgm"})
    ]
    assert cycles[0] == min(cycles[1:]) < max(cycles[1:])


@pytest.mark.parametrize("method", ["admm", "pgm"])
def test_a_warm_start_keeps_the_guarantee(method):
    form, outcome = certified("box", method=method, warm=True)
    thetas = corners_and_draws(form, 10, 0)
    results = solve_in_turn(outcome.design, encode(outcome.design, thetas), [True] * len(thetas))
    assert outcome.design.warm_start and (results.status == Status.SOLVED).all()
    errors = np.abs(decode(outcome.design, results.words) - solve_reference(form, thetas).outputs)
    assert errors.max() <= bound(outcome, "further than this")


def test_the_multiplier_bound_holds_where_the_printed_lemma_fails():
    parameter = {"min": 0.1, "max": 1.005, "b": [[1]]}
    form = qp_form({"P": [1, 1], "A": [[1, 0.01]], "b": 0, "x_min": 0, "x_max": 1, "parameters": {"x": parameter}})
    assert solve_reference(form, np.array([[1.005]])).multipliers[0, 0] == pytest.approx(-50)
    assert 50 <= establish(Enclosure(form), None, slater_points(form)).multipliers[0] < 5000


def test_without_a_multiplier_bound_it_shows_an_infeasible_input():
    with pytest.raises(NoDesign, match=r"Clarabel finds t\S* = 3\.\d+ infeasible.*multiplier_bound"):
        certified("partly infeasible", accuracy=0.1)


@pytest.mark.parametrize(
    ("given", "basis", "words"), [("sampled", "sampled", "sampled instances"), (9, "proved", "stated")]
)
def test_an_assumed_multiplier_bound_is_named_by_all_that_rests_on_it(given, basis, words):
    _, outcome = certified("partly infeasible", accuracy=0.1, multiplier_bound=given)
    resting = [one for one in outcome.guarantees if "optimum" in one.claim]
    assert len(resting) == 2 and all(one.basis == basis and words in one.assumes for one in resting)
    status = solve(outcome.design, encode(outcome.design, np.array([[1.0], [3.4]]))).status
    assert status.tolist() == [Status.SOLVED, Status.MULTIPLIER_LIMIT]


@pytest.mark.parametrize("method", ["alm", "accelerated"])
def test_no_solved_result_breaks_its_rows_even_where_the_instance_is_infeasible(method):
    form, outcome = certified("many rows", accuracy=0.1, multiplier_bound="sampled", method=method)
    thetas = np.linspace(1.99, 2.09, 21)[:, None]
    results = solve(outcome.design, encode(outcome.design, thetas))
    violations = np.linalg.norm(decode(outcome.design, results.words) @ form.rows.A.T - thetas, axis=1)
    solved = results.status == Status.SOLVED
    assert solved[0] and violations[solved].max() <= bound(outcome, "violations is within") <= 0.1


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("mostly zero", {}, "no sure scale"),
        ("mostly zero", {"method": "active-set"}, "no sure scale"),
        ("flat", {}, "not strongly convex.*accuracy"),
        ("box", {"word_bits": 12, "tolerance": 1e-4}, r"most of it from .*certified at tolerance 0\.0*1"),
        ("rows", {"method": "admm"}, "not independent"),
    ],
)
def test_a_refusal_says_why(name, options, message):
    with pytest.raises(NoDesign, match=message):
        certified(name, **options)


def test_where_nothing_fits_the_board_it_names_the_term_and_an_accuracy_that_does():
    small = certified("box", tolerance=1e-2, multipliers=1)[1].design
    device = Device("tiny", replace(estimate(small), luts=int(1.1 * estimate(small).luts)))
    with pytest.raises(NoDesign, match=r"to keep down rounding.*on the tiny\. A design is certified at tolerance"):
        certified("box", tolerance=1e-7, device=device)


@pytest.mark.parametrize(
    "options",
    [
        {"mode": "certified", "method": "alm"},
        {"mode": "certified", "method": "newton"},
        {"mode": "certified", "multiplier_bound": -1},
        {"mode": "certified", "multiplier_bound": "nan"},
        {"method": "accelerated"},
    ],
)
def test_a_senseless_request_is_bad_input(options):
    with pytest.raises(InputError, match=list(options)[-1]):
        almforge.design(almforge.Problem(**BOX), cache=False, **options)


def test_the_proof_reads_the_design_and_trusts_no_hint():
    form, outcome = certified("rows", accuracy=0.01)
    design, reading = outcome.design, Reading.from_json(outcome.reading)
    assert prove(form, design, reading, slater_points(form)).bounds.objective == bound(outcome, "objective is within")

    (forces,), (descent, *others), last = design.loop
    bent = replace(descent, bias=descent.bias + (1 << (design.formats.operand.bits - 12)))
    wrong = [
        (form, replace(design, loop=((forces,), (bent, *others), last)), reading),
        (form, replace(design, iteration_limit=design.iteration_limit - 1), reading),
        (form, replace(design, inner_limit=design.inner_limit - 1), reading),
        (form, replace(design, outer_limit=design.outer_limit // 2), reading),
        (form, design, replace(reading, metric=reading.metric * 0.99)),
        (replace(form, P=form.P * 1.01), design, reading),
    ]
    for arguments in wrong:
        try:
            assert prove(*arguments, slater_points(arguments[0])).bounds.objective > 0.01
        except Unproved:
            continue


@pytest.mark.parametrize("method", ["admm", "pgm", "alm", "accelerated"])
def test_the_circuit_equals_the_model(method):
    """With rows, the solves run to the outer limit, and so return the average."""
    if method in ("alm", "accelerated"):
        form, outcome = certified("partly infeasible", method=method, accuracy=2.0, multiplier_bound=4, multipliers=8)
    else:
        form, outcome = certified("box", method=method, multipliers=8)
    design = without_early_exit(outcome.design)
    cosim = cosimulate(design, encode(design, corners_and_draws(form, 3, 0)), cycle_budget=20_000)
    assert cosim.solves >= 3 and cosim.mismatches == 0, cosim.messages
