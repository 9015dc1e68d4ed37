"""Claims hold for the problem as the user wrote it, and for the words that leave the core."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from certified_search import broken, claim_shares, corners_and_draws, unpresolved, written_trial

import almforge
from almforge.analysis.design import choose_design
from almforge.analysis.first_order.certified.proof.prove import prove
from almforge.analysis.first_order.certified.proof.reading import Reading
from almforge.analysis.first_order.certified.search.slater import slater_points
from almforge.analysis.options import Options
from almforge.analysis.reference.optima import solve_reference
from almforge.analysis.smt.accuracy import Accuracy
from almforge.golden.first_order.model import solve
from almforge.golden.units import decode, encode
from almforge.problem.qp import qp_form

INF = np.inf
SQUARE = {"P": np.eye(2), "x_min": -2, "x_max": 2, "parameters": {"t": {"min": [-1, -1], "max": [1, 1], "q": 1}}}
PINNED = {"P": np.eye(2), "q": [10000, 0.3], "x_min": [-INF, -1], "x_max": [INF, 1]}
PROBLEMS = {
    "parallel_rows": SQUARE | {"A": [[1, 1], [1000, 1000]], "l": [-1, -INF], "u": [INF, 500]},
    "repeated_rows": SQUARE | {"A": [[1, 1]] * 400, "u": 0.5},
    "fixed_to_input": PINNED | {"A": [[1, 0]], "b": [0], "parameters": {"t": {"min": -1, "max": 1, "b": [[1]]}}},
    "fixed_in_a_row": PINNED
    | {"q": [0, 0.3], "A": [[1e5, 0]], "b": [0], "parameters": {"t": {"min": -1, "max": 1, "b": [[1e5]]}}},
    "moving_bound": {"P": np.eye(2), "A": [[1, 1]], "u": [1], "x_min": 0, "x_max": 20}
    | {"parameters": {"t": {"min": 0, "max": 10, "x_min": [[1], [0]]}}},
    "moving_upper_bound": {"P": np.eye(2), "A": [[1, 1]], "l": [-1], "x_min": -20, "x_max": 0}
    | {"parameters": {"t": {"min": -10, "max": 0, "x_max": [[1], [0]]}}},
}
# Saved by a release that kept no record of the problem before presolve, with its answers. They cannot be made again.
OLD = Path(__file__).parent.parent / "data" / "presolved_only"
OLD_ANSWERS = json.loads((OLD / "answers.json").read_text())


@pytest.fixture(autouse=True)
def _fewer_samples(monkeypatch):
    monkeypatch.setattr("almforge.analysis.reference.sampling._MOST", 200)


@cache
def designed(name, **options):
    return choose_design(qp_form(PROBLEMS[name]), Options(**options))


def claimed(guarantees, words):
    return [one for one in guarantees if words in one.claim]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("parallel_rows", {"mode": "certified", "method": "alm", "accuracy": 0.01}),
        ("repeated_rows", {"mode": "certified", "method": "alm", "accuracy": 0.01}),
        ("fixed_to_input", {"mode": "certified", "method": "admm", "accuracy": 0.001}),
        ("fixed_to_input", {"mode": "certified", "method": "pgm", "accuracy": 0.001}),
        ("fixed_in_a_row", {"mode": "certified", "method": "pgm", "accuracy": 0.001}),
        ("parallel_rows", {"accuracy": 0.01}),
        ("fixed_to_input", {"accuracy": 0.001}),
        ("fixed_in_a_row", {"accuracy": 0.001}),
    ],
)
def test_the_accuracy_is_met_on_the_users_own_data(name, options):
    keys, outcome = PROBLEMS[name], designed(name, **options)
    shares = claim_shares(keys, outcome.design, outcome.guarantees, corners_and_draws(qp_form(keys), 40, 0))
    assert shares.pop("unfinished") == 0 and max(shares.values()) <= 1, shares
    for words in ("objective", "violations"):
        (one,) = claimed(outcome.guarantees, words)
        assert one.bound <= options["accuracy"]


@pytest.mark.parametrize("name", ["moving_bound", "moving_upper_bound"])
def test_words_follow_a_run_time_bound_beyond_every_feasible_answer(name):
    own, outcome = unpresolved(PROBLEMS[name]), designed(name)
    thetas = np.linspace(own.inputs.low, own.inputs.high, 101)
    x = decode(outcome.design, solve(outcome.design, encode(outcome.design, thetas)).words)
    (claim,) = claimed(outcome.guarantees, "pass their bounds")
    assert np.max([own.x_min.at(thetas) - x, x - own.x_max.at(thetas)]) <= claim.bound < 1e-3


def test_the_proved_multiplier_bound_covers_a_short_row_that_was_merged_into_a_long_one():
    keys = SQUARE | {"A": [[10, 10], [0.01, 0.01]], "l": [-10, -INF], "u": [INF, 0.005]}
    outcome = choose_design(qp_form(keys), Options(mode="certified", method="alm", accuracy=0.1))
    # At t = (−1, −1) the optimum is (¼, ¼), and the second row alone holds a gradient of ¾.
    assert claimed(outcome.guarantees, "multipliers")[0].bound >= 0.75 / 0.01


@pytest.mark.parametrize("lengths", [(1, 1000), (1,) * 9])
def test_a_bound_on_the_written_multipliers_holds_for_the_merged_row(lengths):
    rows = np.array(lengths, dtype=float)
    form = qp_form(SQUARE | {"A": np.outer(rows, [1, 1]), "u": rows / 2})
    merged = solve_reference(form, np.array([[-1.0, -1.0]])).multipliers[0, 0]
    # The shortest λ with Σ λᵢ lengthᵢ = ¾.
    assert merged == pytest.approx(0.75 / np.linalg.norm(rows))


def test_the_two_sides_of_a_row_merge_at_its_own_length():
    assert qp_form(SQUARE | {"A": [[1, 2], [-1, -2]], "u": [1, 1]}).rows.A.tolist() == [[1, 2]]


def test_a_reopened_design_proves_the_same_bounds(tmp_path):
    core = almforge.design(almforge.Problem(**PROBLEMS["fixed_to_input"]), mode="certified", accuracy=1e-3, cache=False)
    saved = almforge.load_design(core.save(tmp_path))._saved
    outcome, reading = saved.outcome, Reading.from_json(saved.outcome.reading)
    assert outcome.guarantees == core._saved.outcome.guarantees
    bound = claimed(outcome.guarantees, "objective")[0].bound
    assert prove(saved.form, outcome.design, reading, slater_points(saved.form)).bounds.objective == bound
    assert (
        prove(replace(saved.form, written=None), outcome.design, reading, slater_points(saved.form)).bounds.objective
        < bound
    )


@pytest.mark.parametrize(("mode", "seeds"), [("certified", range(1, 5)), ("fast", range(2))])
def test_no_claim_is_broken_where_presolve_has_work(mode, seeds):
    trials = [written_trial(seed, mode) for seed in seeds]
    assert all(one and not one.shares["unfinished"] for one in trials)
    assert broken(trials) == []


@pytest.mark.parametrize("name", OLD_ANSWERS)
def test_an_old_design_opens_whole_with_the_same_answers(name, tmp_path):
    core, before = almforge.load_design(OLD / f"{name}.json"), json.loads((OLD / f"{name}.json").read_text())
    thetas = [answer[0] for answer in OLD_ANSWERS[name]]
    found = [
        [t, one.status, one.iterations, one.x.tolist()] for t, one in zip(thetas, core.solve_many(thetas), strict=True)
    ]
    assert found == OLD_ANSWERS[name]
    after = json.loads(core.save(tmp_path).read_text())
    assert all(after[key] == before[key] for key in ("design", "options", "method", "reading", "allowed_error"))
    assert almforge.load_design(tmp_path).report() == core.report()


@pytest.mark.parametrize(
    ("name", "withdrawn"),
    [
        ("parallel_rows", ["multipliers", "violations"]),
        ("stated_bound", ["violations", "objective", "further than"]),
        ("fixed_to_input", ["objective"]),
        ("moving_bound", []),
        ("one_row", []),
    ],
)
def test_an_old_design_loses_the_claims_that_may_be_false_and_says_so(name, withdrawn):
    report = almforge.load_design(OLD / f"{name}.json").report()
    before = [one["claim"] for one in json.loads((OLD / f"{name}.json").read_text())["guarantees"]]
    gone = [claim for claim in before if any(words in claim for words in withdrawn)]
    assert [one["claim"] for one in report["guarantees"]] == [claim for claim in before if claim not in gone]
    assert all(any("Withdrawn" in note and claim in note for note in report["notes"]) for claim in gone)


def test_an_old_design_whose_words_saturate_says_by_how_much():
    outcome = almforge.load_design(OLD / "moving_bound.json")._saved.outcome
    shares = claim_shares(PROBLEMS["moving_bound"], outcome.design, outcome.guarantees, np.array([[0.0], [10.0]]))
    assert 0.999 < shares["pass their bounds"] <= 1


def test_an_old_claim_on_rows_names_what_the_file_cannot_show():
    (claim,) = claimed(almforge.load_design(OLD / "one_row.json")._saved.outcome.guarantees, "violations")
    assert "multiple of another" in claim.assumes


def test_a_withdrawn_claim_comes_back_neither_by_certify_nor_by_a_new_design():
    core = almforge.load_design(OLD / "fixed_to_input.json")
    accuracy = Accuracy(core._form, core._saved.options, core._saved.outcome, np.zeros((1, 1)))
    assert [check.name for check in accuracy.checks({})] == ["iteration_limit", "distance"]
    again = almforge.design(core.problem, mode="certified", accuracy=0.01, cache=False)
    assert not claimed(again._saved.outcome.guarantees, "objective")
