"""The machine's iterates against the plain loops of `algorithms.py`, bit for bit."""

import json
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from random_designs import random_design, random_words

from almforge.golden.first_order.algorithms import AdmmData, Affine, AlmData, admm, projected_alm
from almforge.golden.first_order.model import solve
from almforge.golden.first_order.program import INPUT, Kind, Role
from almforge.golden.storage import design_from_json

RELEASED = Path(__file__).parents[2] / "data" / "released"
NOTHING = np.zeros(0, dtype=object)


class Instance:
    """One instance of a design in the papers' symbols, worked out without the machine."""

    def __init__(self, design, words, earlier):
        self.design, self.words = design, words
        self.known = {name: rows[0].astype(object) for name, rows in (earlier or {}).items()}
        self.known[INPUT] = words[: design.operand_inputs].astype(object)
        self.setup = {(phase.block, phase.role): self.value(phase) for phase in design.setup}
        self.start = {phase.block: self.value(phase) for phase in (design.warm_start if earlier else design.cold_start)}
        self.steps = {phase.block: phase for stage in design.loop for phase in stage}

    def value(self, phase):
        M = np.hstack([np.zeros((len(phase.bias), 0), int), *phase.matrices.values()]).astype(object)
        return Affine(M, phase.shift, phase.bias)(NOTHING, *(self.known[name] for name in phase.matrices))

    def affine(self, block, *operands):
        phase, zeros = self.steps[block.name], lambda one: np.zeros((block.size, one.size), int)
        parts = {one.name: phase.matrices.get(one.name, zeros(one)).astype(object) for one in operands}
        assert phase.matrices.keys() <= parts.keys()
        for index, target in self.design.targets(phase):
            parts[target.segment][target.row, target.column] = int(self.words[index])
        c = phase.bias + self.setup.get((block.name, Role.OFFSET), 0)
        return Affine(np.hstack(list(parts.values())), phase.shift, c, block.carry_shift)

    def box(self, block):
        return tuple(self.setup.get((block.name, role), getattr(block, role)) for role in (Role.LOWER, Role.UPPER))

    def blocks(self, kind):
        return [block for block in self.design.blocks if block.kind is kind]


def assert_same(got, expected):
    assert [[vector.tolist() for vector in step] for step in got] == [list(map(list, step)) for step in expected]


def assert_admm(one, states):
    (rows,), x = one.blocks(Kind.ADMM_ROW), one.blocks(Kind.VARIABLE)
    data = AdmmData(
        word=one.design.formats.operand,
        B=one.box(rows),
        D=(rows.multiplier_min, rows.multiplier_max),
        argmin=(one.affine(x[0], rows), one.box(x[0])) if x else None,
        relaxed=one.affine(rows, *x, rows),
        eps=rows.threshold,
    )
    expected = islice(admm(data, one.start[rows.name]), one.design.iteration_limit + 1)
    assert_same([[state[rows.name, key] for key in ("value", "operand", "multiplier")] for state in states], expected)


def assert_alm(one, states):
    design, (x, *others), rows, smooth = one.design, *map(one.blocks, (Kind.VARIABLE, Kind.ROW, Kind.SMOOTH))
    average = next((block for block in others if block.name == "average"), None)
    data = AlmData(
        word=design.formats.operand,
        X=one.box(x),
        B=one.box(rows[0]) if rows else (NOTHING, NOTHING),
        D=(rows[0].multiplier_min, rows[0].multiplier_max) if rows else (NOTHING, NOTHING),
        A=one.affine(rows[0], x) if rows else Affine(np.zeros((0, x.size), object), 1, NOTHING),
        smooth=[(one.affine(block, x), block.table) for block in smooth],
        T=one.affine(x, x, *rows, *smooth),
        beta=(x.momentum, x.momentum_shift),
        K_in=design.inner_limit,
        K_out=design.outer_limit,
        eps_in=None if design.inner_shift is None else x.threshold << design.inner_shift,
        eps_x=x.threshold,
        eps_lam=rows[0].threshold if rows else None,
        average=average and one.affine(average, average, x),
    )
    loop, expected, answer = (
        projected_alm(data, one.start[x.name], one.start[rows[0].name] if rows else NOTHING),
        [],
        None,
    )
    try:
        for _ in range(design.iteration_limit + 1):
            expected.append(next(loop))
    except StopIteration as end:
        answer = end.value
    # A step yields the λ and the x̄ that it began with.
    lam = [state[rows[0].name, "multiplier"] if rows else NOTHING for state in states]
    x_bar = [state["average", "operand"] if average else np.zeros(x.size, int) for state in states]
    got = [(state[x.name, "point"], state[x.name, "operand"], lam[t], x_bar[t]) for t, state in enumerate(states[1:])]
    assert_same(got, expected[: design.iteration_limit])
    if design.outer_limit and x.threshold.max() < 0:
        assert answer.tolist() == x_bar[-1].tolist()


def assert_follows_the_loops(design, count):
    earlier = None
    for words in random_words(design, count):
        states = []

        def observe(_, machine, states=states):
            state = {(name, key): array[0] for name, kept in machine.state.items() for key, array in kept.items()}
            states.append(state | {(name, "operand"): array[0] for name, array in machine.operands.items()})

        results, one = solve(design, words[None], earlier=earlier, observe=observe), Instance(design, words, earlier)
        (assert_admm if one.blocks(Kind.ADMM_ROW) else assert_alm)(one, states)
        earlier = results.memory if design.warm_start else None


def released(kind):
    """Without the two additions of certified mode that the loops leave out."""
    design = design_from_json(json.loads((RELEASED / f"{kind}.json").read_text())["design"])
    blocks = [
        replace(one, threshold=None) if one.name in ("trail", "multiplier_step") else one for one in design.blocks
    ]
    if kind == "certified_accelerated":
        del design.loop[0][0].matrices["multiplier_lead"]
    return replace(design, blocks=tuple(blocks))


@pytest.mark.parametrize("kind", sorted(path.name.split(".")[0] for path in RELEASED.glob("*.answers.json")))
def test_a_released_design_follows_the_loops(kind):
    assert_follows_the_loops(released(kind), 6)


def test_the_answer_at_the_outer_limit_is_the_average():
    design = released("certified_alm")
    x, *others = design.blocks
    never_still = replace(x, threshold=np.full(x.size, -1))
    assert_follows_the_loops(replace(design, blocks=(never_still, *others), inner_limit=5), 3)


@pytest.mark.parametrize("seed", range(60))
def test_a_random_design_follows_the_loops(seed):
    assert_follows_the_loops(random_design(seed), 6)
