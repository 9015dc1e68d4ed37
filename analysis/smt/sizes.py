"""The 2-norms that the convergence theory needs: of a step's rounding error, and of the residual at the exit test.

Their unit is the operand format's 1, so a last bit is 2^−fraction.
"""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, partial
from math import sqrt
from typing import Any

import numpy as np

from almforge.analysis.roots import safe_root
from almforge.analysis.smt import smt
from almforge.analysis.smt.prover import Prover, Undecided
from almforge.analysis.smt.rounding import Errors, prove_errors, results
from almforge.analysis.smt.steps import Part, State, StateSpace, as_words, both_iterations, described
from almforge.analysis.smt.witnesses import chosen, climb, reached_states
from almforge.golden.checks import Check
from almforge.golden.first_order.machine import Machine
from almforge.golden.first_order.program import Block, Kind, Program
from almforge.golden.formats import Words
from almforge.golden.symbolic import terms
from almforge.golden.symbolic.machine import Symbols

# A witness from a real solve is good enough when the bound is at most this many times its size.
_NEAR = 5


@dataclass(frozen=True)
class Size:
    claim: str
    # A name in `rounding.results`, and the blocks that it is taken from.
    result: str
    blocks: Callable[[Program], list[Block]]
    # The vector is rounded × the golden result + exact × the result in exact arithmetic.
    rounded: int = 1
    exact: int = -1
    # The verdict of the exit test that it is about, if any. After a failed test the bound is a lower one.
    passed: bool | None = None

    @property
    def sign(self) -> int:
        return -1 if self.passed is False else 1

    def measure(self, design: Program, rounded: Machine, float_design: Machine) -> tuple[Words, Words]:
        """For each instance: the square of the size in last bits, and whether the claim is about it."""
        assert rounded.verdict is not None
        vector = np.hstack(
            [
                self.rounded * results(rounded, block)[self.result]
                + self.exact * results(float_design, block)[self.result]
                for block in self.blocks(design)
            ]
        )
        passed = rounded.verdict.converged
        concerned = np.ones_like(passed) if self.passed is None else (passed == self.passed) & _is_judged(rounded)
        return (vector * vector).sum(axis=1), concerned


def _is_judged(machine: Machine) -> Words:
    """Whether the iteration's verdict was the exit test's. The outer limit ends a solve whatever that says."""
    return machine.outer_count != (machine.design.outer_limit or -1)


def _iterates(design: Program) -> list[Block]:
    """In ADMM the rows are the whole state, and x is only on the way to them."""
    kind = Kind.ADMM_ROW if any(block.kind is Kind.ADMM_ROW for block in design.blocks) else Kind.VARIABLE
    return [block for block in design.blocks if block.kind is kind]


def _with_momentum(design: Program) -> list[Block]:
    return [block for block in design.blocks if block.momentum]


def with_multipliers(design: Program) -> list[Block]:
    return [block for block in design.blocks if block.multiplier_min is not None]


def _tested(design: Program) -> list[Block]:
    return [block for block in design.blocks if block.threshold is not None]


_EXACT = "within this of the same iteration in exact arithmetic, from any state"
SIZES = {
    "step_error": Size(f"Ω: the new iterate is {_EXACT}", "iterate", _iterates),
    "momentum_error": Size(f"The extrapolated point is {_EXACT}", "operand", _with_momentum),
    "multiplier_error": Size(f"The new multipliers are {_EXACT}", "multiplier", with_multipliers),
    "exit_step": Size(
        "Θ: when the exit test passes, the computed residual is at most this", "residual", _tested, 1, 0, True
    ),
    "exit_residual": Size(
        "δ: when the exit test passes, the exact residual is at most this", "residual", _tested, 0, 1, True
    ),
    "exit_error": Size(f"ω: when the exit test passes, the new iterate is {_EXACT}", "iterate", _iterates, passed=True),
    "running_residual": Size(
        "ε: when the exit test fails, the exact residual is at least this", "residual", _tested, 0, 1, False
    ),
}


class Sizes:
    """Settles the checks of SIZES. `words` are the inputs of real solves, in which it looks for witnesses."""

    def __init__(self, space: StateSpace, prover: Prover, words: Words) -> None:
        self._space, self._design, self._prover, self._words = space, space.design, prover, words
        self._bits = 1 << space.design.formats.operand.fraction

    def check(self, name: str, bound: float | None) -> Check:
        """Without a `bound`, it reports the one that it can prove."""
        size = SIZES[name]
        square, method = self._closed_form(size)
        if bound is None:
            bound = safe_root(square / self._bits**2, upward=size.sign > 0)
        claimed = (Fraction(bound) * self._bits) ** 2
        if size.sign * (claimed - square) >= 0:
            witness = None if size.passed is not None else self._search(size, square / _NEAR**2)
            return Check(name, bound, "proved", size.claim, method, witness=witness and witness[1])

        found, method = self._search(size, claimed), "a search, replayed in the golden model"
        if found is None or size.sign * (found[0] - claimed) <= 0:
            example = self._prover.bitwuzla(self._violation(size, claimed), smt.nothing)
            if example is None:
                return Check(name, bound, "proved", size.claim, "Bitwuzla, on the whole iteration")
            found, method = self._replay(size, self._space.point(example)), "Bitwuzla, replayed in the golden model"
        if found is None or size.sign * (found[0] - claimed) <= 0:
            raise Undecided("Bitwuzla found a counterexample that does not replay")
        return Check(name, bound, "refuted", size.claim, method, counterexample=found[1])

    @cached_property
    def _errors(self) -> Errors | Undecided:
        try:
            return prove_errors(self._space, self._prover)
        except Undecided as reason:
            return reason

    def _closed_form(self, size: Size) -> tuple[Fraction, str]:
        """The square of the bound, and how it was reached."""
        if isinstance(self._errors, Undecided):
            raise self._errors
        blocks = size.blocks(self._design)
        errors = [error for block in blocks for error in self._errors.bounds[block.name][size.result]]
        method = "closed form, confirmed by Yices for each element"
        if size.result == "operand":
            method = "closed form"
        elif size.result in self._errors.tightened:
            method = "closed form, tightened by bisection with Yices for each element"
        if size.result != "operand" and any(block.table for block in self._design.blocks):
            method += ", tables apart"
        if size.result != "residual":
            return sum((error**2 for error in errors), Fraction(0)), method
        pairs = [(limit, size.exact * error) for limit, error in zip(self._thresholds, errors, strict=True)]
        if size.passed:
            return sum(((limit + error) ** 2 for limit, error in pairs), Fraction(0)), method
        return max(Fraction(0), min(limit + 1 - error for limit, error in pairs)) ** 2, method

    @cached_property
    def _thresholds(self) -> list[int]:
        """With the proof that the model's exit test passes exactly when no residual is past its own."""
        machine = self._space.machines[Part.ITERATION]
        verdict = machine.verdict
        assert verdict is not None
        limits = np.concatenate([np.asarray(block.threshold) for block in _tested(self._design)])
        residuals = Symbols.of(np.hstack([verdict.residuals[block.name] for block in _tested(self._design)]))
        beyond = ((residuals > limits) | (residuals < -limits)).any(axis=1)
        solver = partial(self._prover.bitwuzla, cut=set(residuals.formulas.flat).__contains__)
        self._prover.confirm(solver, ((beyond == verdict.converged) & _is_judged(machine)).formulas)
        return list(limits.tolist())

    @cached_property
    def _reached(self) -> tuple[State, Words]:
        return reached_states(self._space, self._words)

    def _search(self, size: Size, goal: Fraction) -> tuple[Fraction, dict[str, Any]] | None:
        """The best state found. The search leaves the real solves only if none of them passes `goal`."""

        def score(state: State) -> Words:
            squares, concerned = size.measure(self._design, *both_iterations(self._design, state))
            return np.where(concerned, size.sign * squares, -np.inf)

        states, iterations = self._reached
        scores = score(states)
        best = int(scores.argmax())
        if scores[best] > size.sign * goal or not goal:
            return self._replay(size, chosen(states, [best]), int(iterations[best]))
        return self._replay(size, climb(self._space, score, chosen(states, [best]), size.sign * float(goal)))

    def _replay(self, size: Size, state: State, iteration: int | None = None) -> tuple[Fraction, dict[str, Any]] | None:
        """The golden model on its own integers, against the same iteration in exact fractions."""
        rounded, _ = both_iterations(self._design, state)
        _, float_design = both_iterations(
            self._design, {key: as_words(Symbols.of(array)) for key, array in state.items()}
        )
        squares, concerned = size.measure(self._design, rounded, float_design)
        if not concerned[0]:
            return None
        square = Symbols.of(squares).max()
        found = sqrt(square) / self._bits
        data = {"size": found, "replay": f"the golden model gives {found:.5g}", "reached": iteration}
        return square, data | described(self._design, Part.ITERATION, state)

    def _violation(self, size: Size, claimed: Fraction) -> terms.Formula:
        squares, concerned = map(
            Symbols.of, size.measure(self._design, *both_iterations(self._design, self._space.symbols()))
        )
        limit = claimed * (1 << (squares.fraction or 0))
        scaled = terms.multiply(squares.formulas[0], size.sign * limit.denominator)
        return terms.minimum(concerned.formulas[0], terms.less(size.sign * limit.numerator, scaled))
