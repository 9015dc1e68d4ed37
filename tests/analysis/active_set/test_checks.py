"""`certify`'s checks on the arithmetic of an active-set design."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from random_active_sets import random_design, random_words
from small_problems import WALLS, quick_design, stated

from almforge.analysis.active_set import overflow
from almforge.analysis.active_set.claims import largest_offset, require_no_overflow
from almforge.analysis.active_set.sizes import SIZES, check_size
from almforge.analysis.active_set.witnesses import Moment, real_moments
from almforge.analysis.design import BOUND_NAMES
from almforge.golden.active_set import model
from almforge.golden.active_set.vetting import require_consistent
from almforge.hw.circuits import CIRCUIT_CHECKS

DESIGN = random_design(1, gain=0.7, history=3)


@pytest.fixture(scope="module")
def moments():
    return real_moments(DESIGN, random_words(DESIGN, 30))


def test_every_released_name_is_proved_or_left_out():
    core = quick_design(stated(WALLS))
    found = core.certify(circuit=False)
    names = [check.name for check in found.checks]
    assert found and sorted([*names, *found.left_out]) == sorted([*BOUND_NAMES, "multiplier_box", *CIRCUIT_CHECKS])
    bound, witness = found["step_error"].bound, found["step_error"].witness
    assert bound / 10 < witness["size"] <= bound and witness["reached"]
    tight = core.certify({"step_error": bound / 10, "overflow_value": 8, "exit_step": 1e3}, circuit=False)
    assert tight.shortfall == "refuted: overflow_value, step_error" and "real solve" in str(tight)


def test_the_witness_of_the_step_error_replays_in_fractions(moments):
    check = check_size(DESIGN, moments, "step_error", None)
    words, one = check.witness["words"], DESIGN.one
    scalars = np.array([Fraction(word, one) for word in (*words["inputs"], one, *(-x for x in words["multipliers"]))])
    exact = scalars @ np.vstack([DESIGN.offsets, DESIGN.matrix]).astype(object)
    solver = model.Solver(DESIGN, DESIGN.schedule, np.array(words["inputs"]))
    solver.multipliers[:], solver.state[:] = words["multipliers"], 2
    solver.check()
    size = np.linalg.norm((solver.values - exact).astype(float)) / one
    assert size == pytest.approx(check.witness["size"])
    results = [check_size(DESIGN, moments, "step_error", x).result for x in (0.99 * size, 1.01 * size, check.bound)]
    assert results == ["refuted", "unknown", "proved"]


@pytest.mark.parametrize("name", SIZES)
def test_a_size_is_proved_and_an_absurd_one_refuted(moments, name):
    assert check_size(DESIGN, moments, name, None).result == "proved"
    assert check_size(DESIGN, moments, name, 1e9 if name == "running_residual" else 0).result == "refuted"


def test_a_model_that_truncates_is_refuted(monkeypatch):
    monkeypatch.setattr(model, "mac", lambda scalars, columns, word: scalars @ columns >> word.fraction)
    assert check_size(DESIGN, [], "step_error", None).result == "refuted"


def test_a_solve_that_never_rounds_still_gets_a_witness():
    design = random_design(1, inputs=0, gain=0.01, rows=1)
    check = check_size(design, [], "step_error", None)
    assert check.bound / 10 < check.witness["size"] and check.witness["reached"] is None


def test_the_exit_tests_sizes_are_attained():
    """With w₀ stored whole and no multiplier, nothing rounds, and the excesses can be set."""
    rows = replace(DESIGN.rows, lower=0 * DESIGN.rows.lower, upper=0 * DESIGN.rows.upper)

    def checked_at(value):
        offsets = 0 * DESIGN.offsets
        offsets[-1] = value
        design = replace(DESIGN, rows=rows, offsets=offsets, matrix=0 * DESIGN.matrix)
        solver = model.Solver(design, design.schedule, np.zeros(len(design.inputs), dtype=np.int64))
        solver.check()
        return design, [Moment("check", solver, 1)]

    last = next(value for value in range(1000) if checked_at(value + 1)[1][0].solver.choose())
    for name in ("exit_step", "exit_residual"):
        bound = check_size(*checked_at(-last - 1), name, None).bound
        assert [check_size(*checked_at(-last - 1), name, x * bound).result for x in (1, 0.999)] == ["proved", "refuted"]
    assert check_size(*checked_at(last + 1), "running_residual", None).bound == pytest.approx(
        (last + 1) / DESIGN.one, rel=1e-4
    )


def test_a_limit_that_saturation_would_hide_spoils_the_exact_residual():
    upper = np.full(len(DESIGN.rows), DESIGN.word.largest - 1)
    design = replace(DESIGN, rows=replace(DESIGN.rows, upper=upper))
    assert "saturated" in check_size(design, [], "exit_residual", None).method


@pytest.mark.parametrize("name", overflow.CLAIMS)
def test_a_format_is_proved_at_its_own_length_and_refuted_when_far_shorter(moments, name):
    bits = DESIGN.named_formats[name].bits
    results = [overflow.check_format(DESIGN, moments, name, one).result for one in (bits, bits - 1, bits // 2)]
    assert results[0] == "proved" and results[1] != "proved" and results[2] == "refuted"


def test_an_offset_that_can_saturate_is_refuted_by_its_input_words():
    design = replace(DESIGN, offsets=np.clip(4 * DESIGN.offsets, -DESIGN.word.largest, DESIGN.word.largest))
    inputs = overflow.check_format(design, [], "value", design.word.bits).counterexample["words"]["inputs"]
    assert abs(model.Solver(design, design.schedule, np.array(inputs)).offsets).max() == design.word.largest
    assert check_size(design, [], "exit_step", None).result == "unknown"
    with pytest.raises(ValueError, match="past the word"):
        require_no_overflow(design)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_largest_offset_is_that_of_a_corner(sign):
    design = replace(DESIGN, offsets=sign * DESIGN.offsets)
    corners = np.array([(*corner, 1) for corner in 2 * np.array(list(np.ndindex(2, 2, 2))) - 1]) * design.one
    assert abs(largest_offset(design)[0]) == abs(corners @ design.offsets).max()


def test_the_multiplier_box_is_refuted_without_its_clamp(monkeypatch):
    assert overflow.check_multiplier_box(DESIGN).result == "proved"
    monkeypatch.setattr(model, "clamp", lambda words, low, high: np.maximum(words, low))
    assert overflow.check_multiplier_box(DESIGN).result == "refuted"


@pytest.mark.parametrize("slope", [-1, 1])
def test_a_root_table_that_could_overflow_is_refused(slope):
    require_consistent(DESIGN)
    table = DESIGN.root_table.copy()
    table[-1 if slope < 0 else 0, 1] = slope * table.max()
    design = replace(DESIGN, root_table=table)
    assert overflow.check_format(design, [], "operand", design.word.bits).result == "unknown"
    with pytest.raises(ValueError, match="root_table"):
        require_consistent(design)
