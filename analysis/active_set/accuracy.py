"""For `certify`: what the check proves of a solved result, derived again from the design as stored."""

from functools import cached_property
from typing import Any

import numpy as np

from almforge.analysis.active_set.claims import SHIFT, assumptions, require_no_overflow, shift_guarantee
from almforge.analysis.active_set.exact import ExactDual, balls, enclosed, precisely
from almforge.analysis.active_set.proof import Errors, Reading, carried, conclude, nearby
from almforge.analysis.claims import DISTANCE
from almforge.analysis.intervals import Unproved
from almforge.analysis.options import Options, Outcome
from almforge.analysis.reference.optima import solve_reference
from almforge.golden.active_set.design import ActiveSetDesign
from almforge.golden.checks import Check
from almforge.golden.interface import Status
from almforge.golden.units import decode, encode
from almforge.problem.form import Floats, StandardForm

LIMIT_SHIFT, DUALITY_GAP = "limit_shift", "duality_gap"
CLAIMS = {
    LIMIT_SHIFT: SHIFT,
    DUALITY_GAP: "The point that a solved result is rounded from is feasible, with a duality gap of at most this",
    "distance": DISTANCE,
}
# What the reference optimum may be off by, as a share of its size or of 1.
_REFERENCE_ERROR = 1e-6


class Accuracy:
    def __init__(self, form: StandardForm, options: Options, outcome: Outcome) -> None:
        assert isinstance(outcome.design, ActiveSetDesign)
        self._form, self._design, self._text = form, outcome.design, outcome.reading
        self._certified = options.mode == "certified"
        sampled = "a fast design's accuracy is sampled; `--mode certified` proves it"
        self.left_out = {} if self._certified else dict.fromkeys((DUALITY_GAP, "distance"), sampled)
        if all(one.claim != SHIFT for one in outcome.guarantees) and not self._certified:
            self.left_out[LIMIT_SHIFT] = "the design makes no such claim"

    def check(self, name: str, bound: float | None, thetas: Floats) -> Check:
        """A counterexample is looked for among `thetas`."""
        try:
            derived, assumes = self._derived[name]
        # A saved design may have been edited.
        except (Unproved, ValueError, TypeError, LookupError, ArithmeticError) as error:
            return Check(name, bound, "unknown", CLAIMS[name], f"the proof does not go through: {error}")
        claim, bound = f"{CLAIMS[name]}, assuming {assumes}", derived if bound is None else bound
        seen = self._observed(name, thetas)
        size, theta = float(seen.max()), thetas[seen.argmax()].tolist()
        inputs = {input_name: [value] for input_name, value in zip(self._form.inputs.names, theta, strict=True)}
        example: dict[str, Any] = {
            "size": size,
            "replay": f"a solve in the golden model gives {size:.5g}",
            "words": inputs,
        }
        if size > bound:
            return Check(name, bound, "refuted", claim, "a solve in the golden model", counterexample=example)
        if bound < derived:
            return Check(name, bound, "unknown", claim, f"the closed form gives {derived:.5g}, and no draw refutes it")
        return Check(name, bound, "proved", claim, "closed form on the stored words, in ball arithmetic")

    @cached_property
    def _errors(self) -> Errors:
        require_no_overflow(self._design)
        reading = Reading.from_json(self._text)
        return Errors(ExactDual(self._form, reading.members, reading.eliminates), self._design, reading)

    @cached_property
    def _derived(self) -> dict[str, tuple[float, str]]:
        shift = shift_guarantee(self._form, nearby(self._errors, self._design))
        found = {LIMIT_SHIFT: (shift.bound, shift.assumes)}
        if self._certified:
            proof, assumes = conclude(self._errors, self._design), assumptions(self._form)
            found |= {DUALITY_GAP: (proof.gap, assumes), "distance": (float(proof.outputs.max()), assumes)}
        return found

    @precisely
    def _observed(self, name: str, thetas: Floats) -> Floats:
        """The least that each instance shows; 0 where it is not solved."""
        design, errors = self._design, self._errors
        results = design.solve(encode(design, thetas))
        solved = results.status == Status.SOLVED
        if name == "distance":
            optima = solve_reference(self._form, thetas)
            doubt = _REFERENCE_ERROR * np.maximum(1, np.abs(optima.outputs))
            distances = (np.abs(decode(design, results.words) - optima.outputs) - doubt).max(axis=1)
            return np.where(solved & optima.feasible, distances, 0)
        words, size, ideal = results.memory["multipliers"], len(design.rows), errors.ideal
        points = balls(np.column_stack([thetas, np.ones(len(thetas))]))
        lost = words.astype(object) @ ideal.matrix[:, :size] / design.one
        # By side, instance and row: how far the exact value is beyond that limit, and the multiplier that rests on it.
        lower, upper = (enclosed(points @ line.T - lost).middle * errors.reading.step for line in ideal.rows)
        beyond, pressed = np.array([-lower, upper]) * carried(design)[:, None], np.array([-words, words]).clip(min=0)
        at_weight = ideal.soft & (pressed == np.array([-design.rows.least, design.rows.most])[:, None]) & (pressed > 0)
        multipliers = pressed * ideal.multiplier_step.middle
        if name == LIMIT_SHIFT:
            return np.asarray(np.maximum(beyond * ~at_weight, -beyond * (pressed > 0)).max(axis=(0, 2)) * solved)
        weights = np.where(np.isfinite(ideal.weight), ideal.weight, 0)
        gaps = (weights - multipliers) * ~at_weight * beyond.clip(min=0) + multipliers * (-beyond).clip(min=0)
        return np.asarray(gaps.sum(axis=(0, 2)) * solved)
