"""Certified mode on the active-set core: the proof against a search for counterexamples, and as a user meets it."""

import checked_search as search
import numpy as np
import pytest
from small_problems import WALLS, instances, judge, optimum, qp, quick_design, stated

import almforge
from almforge.analysis.active_set import proof
from almforge.analysis.active_set.claims import SHIFT
from almforge.analysis.claims import DISTANCE, TOLERANCE
from almforge.golden.active_set.model import Solver

# One of each family, and then soft rows whose weights are far above their multipliers.
SEEDS = (0, 1, 2, 3, 4, 27)


@pytest.fixture(scope="module")
def core():
    return quick_design(stated(WALLS), mode="certified")


def broken(spoilt, seeds=SEEDS):
    return search.broken(search.trial(seed, spoilt) for seed in seeds)


def test_the_search_finds_no_counterexample():
    trials = [search.trial(seed, spoilt) for seed in SEEDS for spoilt in search.SPOILT]
    assert search.broken(trials) == []
    assert sum(bool(one and one[0]["solved"]) for one in trials) >= 0.9 * len(trials)


@pytest.mark.parametrize(
    ("term", "spoilt"),
    [
        (proof.INPUTS, "inputs"),
        (proof.COEFFICIENTS, "coefficients"),
        (proof.MATRIX, "matrix"),
        (proof.SUMS, "nothing"),
        (proof.MARGINS, "margins"),
    ],
)
def test_it_finds_one_when_a_rounding_is_not_counted(monkeypatch, term, spoilt):
    terms = proof.Errors.terms
    monkeypatch.setattr(proof.Errors, "terms", lambda *given: {k: v for k, v in terms(*given).items() if k != term})
    assert broken(spoilt)


@pytest.mark.parametrize(
    ("part", "spoilt", "claim"),
    [("_gap_inside", "margins", "gap"), ("_gap_outside", "coefficients", "gap"), ("_clamping", "clamps", "distance")],
)
def test_it_finds_one_when_a_part_of_the_bound_is_left_out(monkeypatch, part, spoilt, claim):
    monkeypatch.setattr(proof, part, lambda *_: 0.0)
    assert claim in broken(spoilt)


def test_it_finds_one_when_the_core_does_not_sum_its_multipliers(monkeypatch):
    monkeypatch.setattr(Solver, "gap_is_small", lambda _: True)
    assert "gap" in broken("sum")


@pytest.mark.parametrize("error", [1e-6, 1e-3, 0.3])
def test_a_corrupted_pivot_marks_no_wrong_answer_solved(core, monkeypatch, error):
    drawn, pivot, rng = instances(WALLS, 30), Solver.pivot, np.random.default_rng(0)
    sound = core.solve_many(drawn)

    def corrupted(solver, j, column, *rest):
        pivot(solver, j, (column * (1 + error * rng.normal(size=column.shape))).astype(np.int64), *rest)
        noise = (solver.free * error * rng.normal(size=solver.free.shape)).astype(np.int64)
        solver.free = (solver.free + noise).clip(-solver.word.largest, solver.word.largest)

    monkeypatch.setattr(Solver, "pivot", corrupted)
    found, bound = core.solve_many(drawn), proved(core)[DISTANCE]
    assert [one.cycles for one in found] != [one.cycles for one in sound]
    assert sum(one.solved for one in found) > 5
    for instance, solution in zip(drawn, found, strict=True):
        assert not solution.solved or np.abs(solution.x - optimum(WALLS, instance)).max() <= bound


def proved(core):
    return {one["claim"]: one["bound"] for one in core.report()["guarantees"] if one["basis"] == "proved"}


def test_a_range_that_is_partly_infeasible_is_certified(core):
    found, bounds = judge(core, WALLS), proved(core)
    assert any(best is None for _, _, best in found)
    assert bounds[TOLERANCE] <= 1e-3 and SHIFT in bounds
    assert all(best is None or np.abs(one.x - best).max() <= bounds[DISTANCE] for _, one, best in found)
    assert not any("feasible" in claim for claim in bounds)


def test_certify_proves_its_bounds_and_refutes_tighter_ones(core):
    found = core.certify(circuit=False)
    assert found and not core.certify({"exit_residual": found["exit_residual"].bound / 1e6}, circuit=False)


def test_fast_mode_proves_the_shift_of_the_limits_and_no_more():
    bounds = proved(quick_design(stated(qp())))
    assert 0 < bounds[SHIFT] < 1e-2 and TOLERANCE not in bounds


@pytest.mark.parametrize("loose", range(3))
def test_the_shift_names_the_limit_that_moves_the_most(loose):
    """One variable is in far smaller units than the others."""
    sizes = np.where(np.arange(3) == loose, 1e3, 1.0)
    pull = {"p": {"min": [-2, -2, -2], "max": [2, 2, 2], "q": np.diag(np.array([0.7, 1, 1.3]) / sizes)}}
    core = quick_design(stated({"P": sizes**-2, "x_min": -sizes, "x_max": sizes, "parameters": pull}))
    (assumes,) = (one["assumes"] for one in core.report()["guarantees"] if one["claim"] == SHIFT)
    assert f"x[{loose}], and no other moves more" in assumes


def test_a_problem_with_every_variable_fixed_is_refused_for_that():
    shifts = {"t": {"min": [-1, -1], "max": [1, 1], "q": np.eye(2)}}
    with pytest.raises(almforge.NoDesign, match="fix every variable"):
        almforge.design(almforge.Problem(P=[1, 2], x_min=1, x_max=1, parameters=shifts), mode="certified", cache=False)
