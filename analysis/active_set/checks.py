"""The checks that `certify` makes of an active-set design, the circuit's aside. No SMT solver takes part."""

import time
from collections.abc import Mapping
from dataclasses import replace

from almforge.analysis.active_set import overflow
from almforge.analysis.active_set.accuracy import CLAIMS, DUALITY_GAP, LIMIT_SHIFT, Accuracy
from almforge.analysis.active_set.sizes import SIZES, check_size
from almforge.analysis.active_set.witnesses import real_moments
from almforge.analysis.options import Options, Outcome, Progress
from almforge.analysis.reference.draws import draw
from almforge.golden.active_set.design import ActiveSetDesign
from almforge.golden.checks import Check
from almforge.golden.units import encode
from almforge.problem.form import StandardForm

_FORMATS = {f"overflow_{name}": name for name in overflow.CLAIMS}
# Solves in which witnesses are looked for.
_SOLVES = 50


class ActiveSetChecks:
    # Those that take a user's figure, and that no other family has.
    NAMES = (LIMIT_SHIFT, DUALITY_GAP)

    def __init__(self, form: StandardForm, options: Options, outcome: Outcome) -> None:
        assert isinstance(outcome.design, ActiveSetDesign)
        self._form, self._design = form, outcome.design
        self._accuracy = Accuracy(form, options, outcome)
        self.left_out = self._accuracy.left_out | {
            "momentum_error": "the core has no momentum",
            "multiplier_error": "a step's rounding is not bounded, since a check judges whatever multipliers it gives",
            "iteration_limit": "that a feasible instance ends solved is sampled",
            **dict.fromkeys(("objective", "violation"), "an active-set core's proof is of the distance"),
        }

    def run(self, bounds: Mapping[str, float], seconds: float, progress: Progress) -> list[Check]:
        design, checks, began = self._design, [], time.monotonic()
        thetas = draw(self._form, _SOLVES if self._form.inputs.names else 1)
        moments = real_moments(design, encode(design, thetas))
        for name in (*_FORMATS, *SIZES, "multiplier_box", *(name for name in CLAIMS if name not in self.left_out)):
            progress(f"Checking {name}")
            if name in _FORMATS:
                bits = int(bounds.get(name, design.named_formats[_FORMATS[name]].bits))
                check = overflow.check_format(design, moments, _FORMATS[name], bits)
            elif name in SIZES:
                check = check_size(design, moments, name, bounds.get(name))
            elif name in CLAIMS:
                check = self._accuracy.check(name, bounds.get(name), thetas)
            else:
                check = overflow.check_multiplier_box(design)
            checks.append(replace(check, seconds=time.monotonic() - began))
            began = time.monotonic()
        return checks
