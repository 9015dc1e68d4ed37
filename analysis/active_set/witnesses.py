"""States of the model, for the witnesses and counterexamples of `certify`."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from almforge.golden.active_set.design import ActiveSetDesign
from almforge.golden.active_set.model import Solver
from almforge.golden.active_set.rows import Kind, state_of
from almforge.golden.formats import Words, clamp

_INVENTED = 100


@dataclass(frozen=True, eq=False)
class Moment:
    """A solver as it stood after an operation."""

    operation: str
    solver: Solver
    # The iteration of a real solve, or None for a state that no input need reach.
    reached: int | None

    @cached_property
    def exact(self) -> Words:
        """After a check: w₀ − Mλ with no rounding, times the word's 1, in Python's integers."""
        solver, design, loaded = self.solver, self.solver.design, np.flatnonzero(self.solver.multipliers)
        scalars = np.append(solver.theta, -solver.multipliers[loaded]).astype(object)
        return np.asarray(scalars @ np.vstack([design.offsets, design.matrix[loaded]]).astype(object))

    def example(self, replay: str) -> dict[str, Any]:
        words = {"inputs": self.solver.theta[:-1].tolist(), "multipliers": self.solver.multipliers.tolist()}
        return {"replay": replay, "reached": self.reached, "step": self.operation, "words": words}


def real_moments(design: ActiveSetDesign, words: Words) -> list[Moment]:
    """Every operation of the cold solves of these input words."""
    moments = []

    def observe(operation: str, solver: Solver) -> None:
        still = copy(solver)
        vars(still).update({name: getattr(solver, name).copy() for name in ("state", "multipliers", "free")})
        moments.append(Moment(operation, still, solver.iterations))

    design.solve(words, observe=observe)
    return moments


def invented_checks(design: ActiveSetDesign) -> Iterator[Moment]:
    """Checks of random input words and multipliers, which are mostly small enough that no value saturates."""
    rng, rows = np.random.default_rng(0), design.rows
    low, high = np.array([(word.low, word.high) for word in design.inputs]).T
    for _ in range(_INVENTED):
        solver, reach = Solver(design, design.schedule, rng.integers(low, high + 1)), int(design.one ** rng.random())
        solver.multipliers = clamp(rng.integers(-reach, reach + 1, len(rows)), rows.least, rows.most)
        solver.state[:] = state_of(Kind.INSIDE, False) + (solver.multipliers > 0)
        solver.check()
        yield Moment("check", solver, None)
