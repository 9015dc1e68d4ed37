"""What is built on `Design` alone."""

from dataclasses import replace

import pytest
from random_designs import random_design, random_words

from almforge.golden.families import FAMILIES
from almforge.golden.first_order.design import FirstOrderDesign
from almforge.golden.interface import solve_within
from almforge.golden.storage import design_from_json, design_id, design_to_json

DESIGN = random_design(3, "rows")


def test_only_another_family_is_saved_with_a_tag(monkeypatch):
    class Other(FirstOrderDesign):
        family = "other"

    data = design_to_json(DESIGN)
    tagged = data | {"family": "other"}
    assert "family" not in data and type(design_from_json(data)) is FirstOrderDesign
    with pytest.raises(ValueError, match=r"design\.family must be one of first-order"):
        design_from_json(tagged)
    monkeypatch.setitem(FAMILIES, "other", Other)
    other = design_from_json(tagged)
    assert type(other) is Other and design_to_json(other) == tagged and design_id(other) != design_id(DESIGN)


def test_a_solve_is_either_stopped_or_left_as_it_was():
    design = replace(DESIGN, iteration_limit=300)
    words = random_words(design, 40)
    whole = design.solve(words)
    cycles = int(whole.iterations.min() + 1) * design.cycles_per_iteration
    short, ended = solve_within(design, words, cycles)
    assert ended.any() and not ended.all() and (short.iterations * design.cycles_per_iteration <= cycles).all()
    assert (short.words[ended] == whole.words[ended]).all() and (short.cycles[ended] == whole.cycles[ended]).all()
    assert solve_within(design, words, design.worst_case_cycles)[1].all()


def test_the_split_of_the_cycles_adds_up():
    words = random_words(DESIGN, 1)
    assert sum(cycles for _, cycles in DESIGN.cycle_split(words[0])) == DESIGN.solve(words).cycles[0]
