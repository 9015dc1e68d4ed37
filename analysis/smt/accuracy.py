"""A certified design's iteration limit and accuracy, derived again from the design as stored."""

import time
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from math import isfinite
from typing import Any

import numpy as np

from almforge.analysis.claims import DISTANCE, OBJECTIVE, VIOLATION
from almforge.analysis.first_order.certified.proof.prove import prove
from almforge.analysis.first_order.certified.proof.reading import Reading
from almforge.analysis.first_order.certified.search.slater import slater_points
from almforge.analysis.intervals import Unproved
from almforge.analysis.options import Options, Outcome
from almforge.analysis.reference.optima import solve_reference
from almforge.analysis.restating import condition, doubt
from almforge.golden.checks import Check
from almforge.golden.first_order.design import FirstOrderDesign
from almforge.golden.interface import Status
from almforge.golden.units import decode, encode
from almforge.problem.form import Floats, StandardForm

CLAIMS = {
    "iteration_limit": "Every instance ends by the core's own tests within this many iterations",
    "distance": DISTANCE,
    "objective": OBJECTIVE,
    "violation": VIOLATION,
}
# What the reference optimum may be off by, as a share of its size or of 1.
_REFERENCE_ERROR = 1e-6


class Accuracy:
    """`thetas` are the instances among which it looks for a counterexample to a user's own figure."""

    def __init__(self, form: StandardForm, options: Options, outcome: Outcome, thetas: Floats) -> None:
        self._form, self._outcome, self._thetas = form, outcome, thetas
        self._bounds: dict[str, float] = {}
        self._failure = ""
        # The last guarantee is about the accuracy, and so assumes the most.
        self._assumes = "".join(f", assuming {last.assumes}" for last in outcome.guarantees[-1:])
        began = time.monotonic()
        if options.mode != "certified":
            reason = "a fast design's accuracy is sampled; `--mode certified` proves it"
        elif options.multiplier_bound == "sampled" and any(one.basis == "sampled" for one in outcome.guarantees):
            reason = "they rest on a sampled bound on the multipliers"
        else:
            reason = "the design's proof gives no such bound"
            self._derive(options)
        self._seconds = time.monotonic() - began
        # The checks that do not apply, each with the reason.
        self.left_out = {name: reason for name in CLAIMS if name not in self._bounds and not self._failure}
        for name, claim in CLAIMS.items() if options.mode == "certified" else ():
            stated = "multipliers" if options.multiplier_bound is not None and name != "iteration_limit" else ""
            if reason := doubt(form, claim, stated):
                self.left_out[name] = reason

    def checks(self, bounds: Mapping[str, float]) -> list[Check]:
        checks: list[Check] = []
        for name in (name for name in CLAIMS if name not in self.left_out):
            began = time.monotonic() - (0 if checks else self._seconds)
            checks.append(replace(self._check(name, bounds.get(name)), seconds=time.monotonic() - began))
        return checks

    def _derive(self, options: Options) -> None:
        stated = None if isinstance(options.multiplier_bound, str) else options.multiplier_bound
        stated = stated if np.isinf(self._form.rows.weight).any() else None
        design = self._outcome.design
        assert isinstance(design, FirstOrderDesign)
        try:
            reading = Reading.from_json(self._outcome.reading)
            try:
                proof = prove(self._form, design, reading, slater_points(self._form), stated=stated)
            except Unproved:
                proof = prove(self._form, design, reading, slater_points(self._form), stated=stated, objective=False)
        # A saved design may have been edited, and has lost the derivative of a curve of the user's own.
        except (Unproved, ValueError, TypeError, LookupError) as error:
            self._failure = f"the proof does not go through: {error}"
            return
        found = {"iteration_limit": proof.iterations, "distance": float(proof.bounds.outputs.max())}
        found["objective"] = proof.bounds.objective
        if np.isinf(self._form.as_written().rows.weight).any():
            found["violation"] = proof.bounds.violation
        self._bounds = {name: bound for name, bound in found.items() if isfinite(bound)}

    def _check(self, name: str, bound: float | None) -> Check:
        if self._failure:
            return Check(name, bound, "unknown", CLAIMS[name], self._failure)
        claim, derived = CLAIMS[name] + self._assumes, self._bounds[name]
        claim += condition(self._form, CLAIMS[name], self._assumes)
        if bound is None or bound >= derived:
            method = "closed form, in interval arithmetic"
            return Check(name, derived if bound is None else bound, "proved", claim, method)
        if example := self._counterexample(name, bound):
            return Check(name, bound, "refuted", claim, "a solve in the golden model", counterexample=example)
        return Check(name, bound, "unknown", claim, f"the closed form gives {derived:.5g}, and no draw refutes it")

    @cached_property
    def _observed(self) -> dict[str, Floats]:
        """By check: the least that each feasible draw shows. Objective and violation would need all of x."""
        design, optima = self._outcome.design, solve_reference(self._form, self._thetas)
        results = design.solve(encode(design, self._thetas))
        doubt = _REFERENCE_ERROR * np.maximum(1, np.abs(optima.outputs))
        distance = (np.abs(decode(design, results.words) - optima.outputs) - doubt).max(axis=1)
        return {
            "iteration_limit": np.where(optima.feasible, results.iterations, 0),
            "distance": np.where(optima.feasible & optima.unique & (results.status == Status.SOLVED), distance, 0),
        }

    def _counterexample(self, name: str, bound: float) -> dict[str, Any] | None:
        if name not in self._observed or self._observed[name].max() <= bound:
            return None
        worst = int(self._observed[name].argmax())
        size, theta = self._observed[name][worst].item(), self._thetas[worst]
        inputs = {
            input_name: [value] for input_name, value in zip(self._form.inputs.names, theta.tolist(), strict=True)
        }
        return {"size": size, "replay": f"a solve in the golden model gives {size:.5g}", "words": inputs}
