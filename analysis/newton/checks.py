"""The checks that `certify` makes of a Newton design, the circuit's aside. No SMT solver takes part."""

from collections.abc import Mapping

import numpy as np

from almforge.analysis.newton.claims import require_no_overflow
from almforge.analysis.options import Options, Outcome, Progress
from almforge.analysis.reference.draws import draw
from almforge.golden.checks import Check
from almforge.golden.formats import Format, Words, clamp
from almforge.golden.newton.design import NewtonDesign
from almforge.golden.newton.program import Operation
from almforge.golden.units import encode
from almforge.problem.form import StandardForm

_ANY = "fits this many bits, in any routine from any state"
_CLAIMS = {
    "coefficient": "Every stored constant fits this many bits",
    "operand": f"Every factor of a product {_ANY}",
    "accumulator": f"Every sum of products {_ANY}",
    "value": f"Every result, once it is saturated, {_ANY}",
}
_SAMPLED = "a fast design's accuracy is sampled; `--mode certified` proves it"
_ONE_FORMAT = "the core has one format for all its cells, which overflow_value covers"
_UNTRUSTED = "a Newton step's rounding is not bounded, since the exit test judges whatever point it gives"
# Solves in which counterexamples are looked for.
_SOLVES = 50


class NewtonChecks:
    def __init__(self, form: StandardForm, options: Options, outcome: Outcome) -> None:
        assert isinstance(outcome.design, NewtonDesign)
        self._form, self._design = form, outcome.design
        self.left_out = {
            **dict.fromkeys(("overflow_multiplier", "overflow_difference", "multiplier_box"), _ONE_FORMAT),
            **dict.fromkeys(("step_error", "multiplier_error", "exit_error"), _UNTRUSTED),
            **dict.fromkeys(("exit_step", "exit_residual", "running_residual"), _SAMPLED),
            "momentum_error": "the core has no momentum",
            **dict.fromkeys(("iteration_limit", "distance", "objective", "violation"), _SAMPLED),
        }

    def run(self, bounds: Mapping[str, float], seconds: float, progress: Progress) -> list[Check]:
        progress("Checking the formats")
        design, seen = self._design, self._seen()
        return [
            self._check(name, int(bounds.get(f"overflow_{name}", design.named_formats[name].bits)), seen[name])
            for name in _CLAIMS
        ]

    def _check(self, name: str, bits: int, seen: int) -> Check:
        """Whether `bits` would do for the format `name`, with the rest of the design as it is."""
        check, claim = f"overflow_{name}", _CLAIMS[name]
        if Format.holding(max(seen, ~seen), 0).bits > bits:
            example = {"words": {name: [seen]}, "replay": f"the largest {name} is {seen}, past its {bits} bits"}
            method = "a word of the design" if name == "coefficient" else "a solve in the golden model"
            return Check(check, bits, "refuted", claim, method, counterexample=example)
        if name == "coefficient":
            return Check(check, bits, "proved", claim, "each constant checked")
        if bits < (needed := self._design.named_formats[name].bits):
            return Check(check, bits, "unknown", claim, f"the closed form gives {needed}, and no draw refutes it")
        try:
            require_no_overflow(self._design)
        except (ValueError, ArithmeticError):
            return Check(check, bits, "unknown", claim, "a constant or a table passes its own format")
        return Check(check, bits, "proved", claim, "closed form, since every result saturates")

    def _seen(self) -> dict[str, int]:
        """The word of each format that lies furthest from 0 in some solves; for a sum, one that it is surely beyond."""
        design, word = self._design, self._design.word
        found = {name: [0] for name in _CLAIMS}

        def note(name: str, words: Words) -> None:
            found[name] += [int(words.min(initial=0)), int(words.max(initial=0))]

        def observe(number: int, instances: Words, sums: Words, memory: Words) -> None:
            note(
                "value", clamp(sums[design.routines[number].operations == Operation.PLAIN], word.smallest, word.largest)
            )
            note("operand", memory[design.kept])
            found["accumulator"].append(max(0, int(np.abs(sums).max()) - 1) << word.fraction)

        for name in ("coefficient", "operand"):
            note(name, design.constants)
        design.solve(encode(design, draw(self._form, _SOLVES if self._form.inputs.names else 1)), observe=observe)
        return {name: max(words, key=lambda one: max(one, ~one)) for name, words in found.items()}
