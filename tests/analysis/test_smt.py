"""The proofs about the arithmetic: sound on every shape of core, tight, and able to fail."""

from dataclasses import replace
from fractions import Fraction
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from random_designs import SHAPES, random_design, random_words

from almforge.analysis.smt import smt
from almforge.analysis.smt.arithmetic import check_arithmetic, left_out
from almforge.analysis.smt.prover import Prover, Undecided, least_bound
from almforge.analysis.smt.sizes import SIZES
from almforge.analysis.smt.steps import Part, StateSpace, both_iterations, run, state_of
from almforge.golden.first_order import arithmetic, elements
from almforge.golden.first_order.machine import Machine
from almforge.golden.first_order.program import INPUT
from almforge.golden.first_order.vetting import unchecked
from almforge.golden.formats import Format, FormatOverflow, clamp
from almforge.golden.symbolic import terms
from almforge.golden.symbolic.machine import Symbols
from almforge.problem.load import load

# Between them: every shape, words of 14 to 50 bits, run-time limits and matrices, and a warm start.
SEEDS = (0, 1, 2, 9, 13)


@pytest.fixture(scope="module")
def prover():
    with Prover(60) as opened:
        yield opened


def checked(design, seconds=60, **bounds):
    found = check_arithmetic(design, random_words(design, 20), bounds, seconds=seconds, progress=lambda text: None)
    return {check.name: check for check in found}


def random_states(space, count):
    rng = np.random.default_rng(0)
    return {key: rng.integers(low, np.add(high, 1), (count, len(low))) for key, (low, high) in space.ranges.items()}


def state_from(design, example):
    return StateSpace(design).point({}) | {key: np.array([words]) for key, words in example["words"].items()}


def test_the_seeds_cover_every_shape():
    assert {SHAPES[seed % len(SHAPES)] for seed in SEEDS} == set(SHAPES)
    assert any(word.target for seed in SEEDS for word in random_design(seed).inputs)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_formulas_give_what_the_golden_model_does(seed):
    space = StateSpace(random_design(seed))
    state = random_states(space, 3)
    for part, symbolic in space.machines.items():
        golden = state_of(run(Machine(space.design, state[INPUT]), part, state))
        for instance in range(3):
            values = {
                formula: int(word)
                for key, symbols in space.symbols().items()
                for formula, word in zip(symbols.formulas[0], state[key][instance], strict=True)
            }
            for key, symbols in state_of(symbolic).items():
                found = [terms.evaluate(formula, values) for formula in Symbols.of(symbols).formulas[0]]
                assert found == golden[key][instance].tolist(), (part, key)


@pytest.mark.parametrize("seed", SEEDS)
def test_every_check_is_proved_and_the_step_error_is_nearly_attained(seed):
    design = random_design(seed)
    checks = checked(design)
    assert {check.result for check in checks.values()} == {"proved"}
    assert not checks.keys() & left_out(design).keys()
    step = checks["step_error"]
    assert step.bound / 10 <= step.witness["size"] <= step.bound


@pytest.mark.parametrize("shape", SHAPES)
def test_no_random_state_passes_a_proved_bound(shape):
    design = random_design(3, shape, bits=(8, 7))
    checks, machines = checked(design), both_iterations(design, random_states(StateSpace(design), 20_000))
    for name in SIZES.keys() & checks.keys():
        squares, concerned = SIZES[name].measure(design, *machines)
        sizes = np.sqrt(squares[concerned]) * 2.0**-design.formats.operand.fraction
        assert (SIZES[name].sign * (sizes - checks[name].bound) <= 1e-12).all(), name


def test_a_bound_that_is_too_tight_is_refuted_by_a_state_that_replays():
    design = random_design(1, "gradient", bits=(18, 18))
    own = checked(design)
    tight = {name: own[name].bound * 0.3 for name in ("step_error", "exit_step")}
    found = checked(design, **tight, running_residual=1.0)
    assert [name for name in found if found[name].result != "proved"] == [*tight, "running_residual"]

    # The error once more, from the design's own numbers and none of the proof's code.
    state = state_from(design, found["step_error"].counterexample)
    machine = run(Machine(design, state[INPUT]), Part.ITERATION, state)
    ((phase,),), kept, block = design.loop, machine.state["x"], design.block("x")
    exact = state["x.operand"] @ phase.matrices["x"].T / 2**phase.shift + phase.bias + kept.get("offset", 0)
    exact = np.minimum(np.maximum(exact, kept.get("lower", block.lower)), kept.get("upper", block.upper))
    size = np.linalg.norm(kept["point"] - exact) * 2.0**-design.formats.operand.fraction
    assert size == pytest.approx(found["step_error"].counterexample["size"]) and size > tight["step_error"]


def test_bitwuzla_settles_a_bound_that_no_closed_form_does():
    design = random_design(22, "gradient", bits=(6, 6))
    zeros = np.zeros(design.block("x").size, dtype=np.int64)
    block = replace(design.block("x"), lower=zeros, upper=zeros, threshold=zeros + 40)
    design = replace(design, blocks=(block, *design.blocks[1:]))
    # With x⁺ = 0 each residual is an operand, which is at most 31 last bits, whatever the threshold allows.
    largest = np.sqrt(block.size) * 31 / 32
    found = checked(design, exit_step=largest * 1.001)["exit_step"]
    assert found.result == "proved" and "whole iteration" in found.method
    assert checked(design, exit_step=largest * 0.999)["exit_step"].result == "refuted"


@pytest.mark.parametrize("name", ["accumulator", "value", "difference"])
def test_a_format_that_is_too_short_is_refuted_by_a_state_that_overflows(name):
    design = random_design(0, "fused", bits=(18, 18))
    # The range proof may have a bit to spare in the last two.
    bits = getattr(design.formats, name).bits - {"accumulator": 1, "value": 2, "difference": 3}[name]
    example = checked(design, **{f"overflow_{name}": bits})[f"overflow_{name}"].counterexample
    state = state_from(design, example)
    run(Machine(design, state[INPUT]), Part(example["step"]), state)
    with pytest.raises(FormatOverflow, match=f"past its {bits} bits"):
        run(Machine(unchecked(design, **{name: bits}), state[INPUT]), Part(example["step"]), state)


def test_a_model_that_truncates_is_not_given_the_bound_of_one_that_rounds(monkeypatch):
    monkeypatch.setattr(arithmetic, "round_shift", lambda words, shift: words >> shift)
    assert checked(random_design(0, "fused", bits=(18, 18)))["step_error"].result == "unknown"


def test_a_model_that_projects_onto_too_large_a_box_is_not_proved(monkeypatch):
    def project(block, excess):
        return clamp(excess, block.multiplier_min, block.multiplier_max + 1), excess != excess

    monkeypatch.setattr(elements, "project_multiplier", project)
    assert checked(random_design(3, "rows", bits=(18, 18)))["multiplier_box"].result != "proved"


def test_a_time_limit_gives_unknown():
    factors = Symbols.free("factor", [2, 2], [2**40, 2**40])
    is_composite = (factors[:, 0] * factors[:, 1] == 2**61 - 1).formulas[0]
    with Prover(0.05) as hurried, pytest.raises(Undecided, match="time limit"):
        hurried.bitwuzla(is_composite, smt.nothing)
    design = random_design(12, "gradient", bits=(35, 35))
    nearly = checked(design)["step_error"].bound * 0.99999
    assert checked(design, seconds=0.001, step_error=nearly)["step_error"].result == "unknown"


def test_both_solvers_find_the_maximum_that_enumeration_does(prover):
    def size(a, b):
        return abs(np.minimum((3 * a - b + 5) >> 2, 7 - b) - np.where(a > b, a >> 1, -b))

    largest = size(*np.meshgrid(np.arange(-40, 31), np.arange(-17, 51))).max()
    formula = size(Symbols.free("a", [-40], [30]), Symbols.free("b", [-17], [50])).formulas.item()
    assert least_bound(prover.bitwuzla, formula, 1000) == least_bound(prover.yices, formula, 1000) == largest


@pytest.fixture
def truncated(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    return import_module("benchmarks.truncated")


def test_example_1_of_the_paper(prover, truncated):
    assert truncated.inner_product_error(prover, length=20, reach=0.125, fraction=8) == Fraction("0.069580078125")


def test_the_three_masses_of_the_paper(prover, examples, truncated):
    form = load([examples / "three_masses.toml"])
    ours = truncated.certify_truncated(
        prover, truncated.TruncatedPgm.of(form, Format(32, 21)), start_distance_squared=1
    )
    published = (1.711e-6, 6.8949e-4, 1.383e-3, 1.381e-3, 250, 0.0389, 2.7165e-4)
    assert tuple(vars(ours).values())[:7] == pytest.approx(published, rel=1e-3)
    assert ours.attained_step_error == pytest.approx(ours.step_error, rel=1e-9)
    with pytest.raises(Undecided):
        truncated.certify_truncated(prover, truncated.TruncatedPgm.of(form, Format(24, 21)), start_distance_squared=1)
