"""The search for counterexamples finds none, and finds one as soon as the budget lacks a term."""

from dataclasses import replace

import numpy as np
import pytest
from certified_search import METHODS, broken, trial

from almforge.analysis.first_order.blocks import ROWS
from almforge.analysis.first_order.certified.proof import contraction, outer, results
from almforge.analysis.first_order.certified.proof.prove import make_prover
from almforge.analysis.first_order.certified.proof.reading import Reader
from almforge.analysis.first_order.certified.search import layouts
from almforge.analysis.first_order.certified.search.fitting import fit
from almforge.analysis.first_order.certified.search.study import Study
from almforge.analysis.options import Options
from almforge.analysis.reference.draws import draw
from almforge.analysis.reference.optima import solve_scaled, well_scaled
from almforge.problem.load import load


@pytest.mark.parametrize(("method", "count"), list(zip(METHODS, (20, 12, 5, 3), strict=True)))
def test_no_guarantee_is_broken(method, count):
    trials = [trial(seed, method) for seed in range(count)]
    assert sum(one is not None and one.shares["unfinished"] == 0 for one in trials) > 0.7 * count
    assert broken(trials) == []


def first_broken(method, count):
    return next((found for seed in range(count) if (found := broken([trial(seed, method)]))), None)


@pytest.mark.parametrize(
    ("method", "term"),
    [
        ("admm", results.EXIT_THRESHOLD),
        ("pgm", results.EXIT_THRESHOLD),
        ("pgm", results.OUTPUT_ROUNDING),
        ("alm", outer.OUTER_COUNT),
    ],
)
def test_a_term_taken_out_of_the_budget_is_found(method, term, monkeypatch):
    def total(terms):
        return results.total({name: size for name, size in terms.items() if name != term})

    for module in (contraction, outer):
        monkeypatch.setattr(module, "total", total)
    # What the budget does not charge for, a design does not pay for.
    layout = layouts.AlmLayouts.layout
    monkeypatch.setattr(
        layouts.AlmLayouts,
        "layout",
        lambda *given, **named: replace(layout(*given, **named, outer_share=1e9), outer_share=0.6),
    )
    assert first_broken(method, 20)


def test_rounding_taken_out_of_the_budget_is_found(monkeypatch):
    error = Reader.error
    monkeypatch.setattr(Reader, "error", lambda *arguments: 1e-6 * error(*arguments))
    assert first_broken("pgm", 20)


def one_step(examples, coefficient_bits, operand_bits):
    """The stored and the exact map of `masses` between words, each word's length in the norm of ρ, L, and Ω."""
    form = load([examples / "masses.toml"])
    scaled = well_scaled(form)
    study = Study(scaled, solve_scaled(scaled.form, draw(form, 50)), None)
    target = study.target(Options(mode="certified"))
    found = fit(study.problem, study.admm_layouts(target).layout(6), target, coefficient_bits, operand_bits)
    design, rho, step = found.design, found.reading.metric, found.reading.operands[ROWS].step
    prover = make_prover(study.problem, found.layout.premises, design, found.reading)

    # With bounds alone C is the identity.
    alpha, phase = 2 - 2.0**-6, design.loop[0][0]
    exact = alpha * np.linalg.solve(form.P + np.diag(rho), np.diag(rho)) + (1 - alpha) * np.eye(len(rho))
    stored, unit = phase.matrices[ROWS] * 2.0**-phase.shift, (np.sqrt(rho) * step)[:, None]
    return stored, exact * step / step[:, None], unit, design.formats.operand.largest, prover.step_length


def test_the_worst_operands_come_near_the_bound_on_a_steps_error_and_stay_under_it(examples):
    stored, exact, unit, largest, bound = one_step(examples, 21, 28)
    errors = unit * (stored - exact)
    signs = np.sign(np.random.default_rng(0).normal(size=(len(errors), 200)))
    for _ in range(20):
        signs = np.sign(errors.T @ errors @ signs)
    assert 0.7 * bound < np.linalg.norm(errors @ signs, axis=0).max() * largest <= bound


def test_the_bound_on_a_steps_error_covers_the_rounding_of_its_sums(examples):
    stored, exact, unit, largest, bound = one_step(examples, 32, 22)
    words = np.random.default_rng(0).integers(-largest, largest, size=(len(stored), 2000))
    errors = unit * (np.round(stored @ words) - exact @ words)
    assert 0.2 * bound < np.linalg.norm(errors, axis=0).max() <= bound
