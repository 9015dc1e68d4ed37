"""Newton cores through the public interface, judged on instances unlike the search's own draws."""

import json
from dataclasses import replace

import numpy as np
import pytest
from newton_cores import design, every_feature
from problem_oracle import solve_form

import almforge
from almforge._store.saved import digest
from almforge.analysis.design import shapes
from almforge.analysis.newton.settings import SETTINGS
from almforge.analysis.options import Options
from almforge.analysis.reference.optima import solve_reference
from almforge.analysis.reference.sampling import Sampler
from almforge.problem.errors import InputError

NOMINAL = {"nominal": {"min": [-2, -2], "max": [2, 2], "q": -1}}
FILTER = {"P": [1, 1], "A_min": -np.ones((2, 2)), "A_max": 1, "x_min": -2, "x_max": 2}
FILTER |= {"parameters": NOMINAL | {"margin": {"min": [0, 0], "max": [9, 9], "u": 1}}}


def assert_solves(core, thetas, optima):
    solutions = core.solve_many(thetas)
    assert core.report()["method"]["inner_loop"] == "newton" and all(one.solved for one in solutions)
    assert (np.abs([one.x for one in solutions] - optima) <= core.report()["allowed_error"]).all()
    return solutions


def test_cruise_control_solves_every_step(examples):
    core, table = design(almforge.load(examples / "cruise.toml")), examples / "cruise.csv"
    forces, solutions = np.loadtxt(table, delimiter=",", skiprows=1)[:, -1], core.solve_many(table)
    assert all(one.solved and one.cycles <= 2500 for one in solutions)
    assert np.abs([one.x[0] for one in solutions] - forces).max() <= core.report()["allowed_error"][0]
    # Too close to stop in time.
    assert not core.solve_many([[-80, -450, 200, -0.005, 0.002]])[0].solved


def test_a_safety_filter_takes_rows_of_any_length_that_are_nearly_parallel():
    problem, random = almforge.Problem(**FILTER), np.random.default_rng(0)
    rows = random.uniform(-0.9, 0.9, (100, 1, 2)) + random.uniform(-0.05, 0.05, (100, 2, 2))
    lengths = 10 ** random.uniform(-3, 0, (100, 2))
    margins = lengths * 10 ** random.uniform(-3, 0, (100, 2))
    thetas = np.hstack([random.uniform(-2, 2, (100, 2)), margins, (rows * lengths[..., None]).reshape(100, 4)])
    stages = []
    assert_solves(design(problem, progress=stages.append), thetas, solve_reference(problem._form, thetas).outputs)
    # The PGM loop may not win by its speed on the draws.
    assert "Tuning ALM" not in stages


def test_a_slack_with_a_heavy_weight_leaves_the_reference_and_the_core_right(monkeypatch):
    """The optima range over four decades. The first two are among the smallest, and a bound lets go in the third."""
    problem = almforge.Problem(
        P=[1, 0.1, 2000],
        A_min=[[-10, -6, -1], [-8, -3, 0], [-8, -3, 0]],
        A_max=[[10, 6, -1], [8, 3, 0], [8, 3, 0]],
        x_min=[0, -1.5, -np.inf],
        x_max=[1, 1.5, np.inf],
        parameters={"limit": {"min": [-50, 0, 0], "max": [0, 30, 30], "u": 1}},
    )
    thetas = np.array(
        [
            [-1.94034, 6.03697, 5.46648, 8.23824, 4.70709, 1.4118, -2.60384, 5.02433, 2.29622],
            [-7.38298, 2.50442, 24.35226, 0.14559, -5.06726, -1.88431, 2.1501, 4.80146, 1.40454],
            [-9.5322, 18.29353, 22.40631, -9.51643, -2.12209, -1.61481, -1.20719, -1.17984, -0.89601],
            [-44.90513, 28.66604, 4.87652, 0.5943, 5.67014, 6.70713, -2.42605, -6.55518, -1.34669],
        ]
    )
    optima = np.array([solve_form(problem._form, theta)[0] for theta in thetas])
    np.testing.assert_allclose(solve_reference(problem._form, thetas).outputs, optima, atol=1e-6)
    # Unmagnified, the gradient of the third is lost in rounding, and only the rule about the bound keeps it going.
    for most in (SETTINGS.most_magnification, 1.0):
        monkeypatch.setitem(vars(SETTINGS), "most_magnification", most)
        assert_solves(design(problem, inner_loop="newton", word_bits=52), thetas, optima)


def test_a_step_that_saturates_the_gradient_is_taken_back_at_once():
    hinge = {"kind": "hinge", "weight": 100, "A_min": np.full((3, 2), -4), "A_max": 4, "b_min": 0, "b_max": 20}
    problem = almforge.Problem(P=[1, 1], x_min=-3, x_max=3, terms=[hinge], parameters=NOMINAL)
    thetas = np.array([[-2, 2, -4, -4, 4, -4, -4, 4, 20, 0, 20], [-2, -2, -4, -4, -4, 4, 4, 4, 0, 20, 20.0]])
    core = design(problem, 100, inner_loop="newton", word_bits=52)
    solutions = assert_solves(core, thetas, solve_reference(problem._form, thetas).outputs)
    assert max(one.iterations for one in solutions) < 40


def test_every_kind_of_row_and_term_is_solved_cold_and_warm():
    core = every_feature()
    form = core.problem._form
    thetas = np.random.default_rng(1).uniform(form.inputs.low, form.inputs.high, (6, len(form.inputs.low)))
    cold = assert_solves(core, thetas, np.array([solve_form(form, theta)[0] for theta in thetas]))
    again = core.solve_many(np.repeat(thetas, 2, axis=0), warm=True)[1::2]
    assert all(warm.solved and warm.iterations < one.iterations for warm, one in zip(again, cold, strict=True))


def test_a_saved_core_answers_alike_and_one_whose_schedule_was_edited_is_refused(tmp_path):
    core, file = every_feature(), tmp_path / "design.json"
    core.save(file)
    theta = [core.problem._form.inputs.high]
    first, second = (one.solve_many(theta)[0] for one in (core, almforge.load_design(file)))
    assert (first.cycles, *first.x) == (second.cycles, *second.x)
    body = json.loads(file.read_text())
    del body["checksum"]
    body["design"]["lanes"] = 1
    file.write_text(json.dumps(body | {"checksum": digest(body)}))
    with pytest.raises(InputError, match="a lane of set-up"):
        almforge.load_design(file)


def test_a_deadline_is_offered_runnable_cores_on_fewer_lanes():
    offered = list(shapes(every_feature()._design, Options(multipliers=15)))
    assert [one.lanes for one in offered] == [3, 2, 1]
    assert offered[0].worst_case_cycles < offered[-1].worst_case_cycles
    offered[-1].require_runnable()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mode": "certified"}, "has no certified mode"),
        ({"word_bits": 24}, "needs words of 35 to 52 bits"),
        ({"method": "admm"}, 'is a setting of method "alm"'),
    ],
)
def test_what_newton_steps_cannot_serve_is_refused(options, message):
    with pytest.raises(InputError, match=f"inner_loop: .*{message}"):
        almforge.design(almforge.Problem(**FILTER), inner_loop="newton", **options)


def test_named_examples_are_tuned_and_reported_on_and_the_whole_range_is_still_checked(monkeypatch, tmp_path):
    examples = np.random.default_rng(2).uniform(0.2, 0.3, (5, 8)) * [5, 5, 1, 1, 1, 1, 1, 1]
    across, sizes = Sampler.across_range, []
    monkeypatch.setattr(Sampler, "across_range", lambda *args: sizes.append(found := across(*args)) or found)
    core = design(almforge.Problem(**FILTER, examples=examples), 60)
    assert len(sizes) == 2 and all(found.theta.min() == -2 for found in sizes)
    assert (core._bench.thetas[:5] == examples).all() and core._bench.thetas.min() >= 0.2
    assert "between the examples" in str(core).replace("\n" + 16 * " ", "")
    core.save(tmp_path / "design.json")
    inputs = almforge.load_design(tmp_path / "design.json")._form.inputs
    assert inputs.named and not inputs.from_files and replace(inputs, named=False).from_files


def test_a_problem_file_names_its_examples_and_they_must_lie_in_the_range(tmp_path):
    file, table = tmp_path / "p.toml", tmp_path / "seen.csv"
    problem = "[problem]\nP = [1]\n[problem.parameters.t]\nmin = 0\nmax = 2\nq = 1\n"
    file.write_text('examples = "seen.csv"\n' + problem)
    table.write_text("t[0]\n0.5\n1\n")
    inputs = almforge.load(file)._form.inputs
    assert (inputs.examples.tolist(), inputs.high.tolist()) == ([[0.5], [1]], [2])
    table.write_text("t[0]\n0.5\n3\n")
    with pytest.raises(InputError, match=r"examples: t\[0\] is outside \[0, 2\] in instance 2"):
        almforge.load(file)
    file.write_text("examples = 3\n" + problem)
    with pytest.raises(InputError, match="examples: expected the name of a file"):
        almforge.load(file)
