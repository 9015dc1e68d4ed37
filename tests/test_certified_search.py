"""The search for counterexamples finds none, and finds one as soon as the budget lacks a term."""

from dataclasses import replace

import pytest
from certified_search import METHODS, broken, trial

from almforge.analysis.certified import contraction, layouts, outer, results
from almforge.analysis.certified.reading import Reader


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
    layout = layouts.BoxLayouts.layout
    monkeypatch.setattr(
        layouts.BoxLayouts,
        "layout",
        lambda *given, **named: replace(layout(*given, **named, outer_share=1e9), outer_share=0.6),
    )
    assert first_broken(method, 20)


def test_rounding_taken_out_of_the_budget_is_found(monkeypatch):
    error = Reader.error
    monkeypatch.setattr(Reader, "error", lambda *arguments: 1e-6 * error(*arguments))
    assert first_broken("pgm", 20)
