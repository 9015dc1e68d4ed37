"""The checks that `certify` makes of an active-set design, the circuit's aside. No SMT solver takes part."""

import time
from collections.abc import Mapping
from dataclasses import replace

from almforge.analysis.active_set import overflow
from almforge.analysis.active_set.sizes import SIZES, check_size
from almforge.analysis.active_set.witnesses import real_moments
from almforge.analysis.options import Options, Outcome, Progress
from almforge.analysis.reference.draws import draw
from almforge.golden.active_set.design import ActiveSetDesign
from almforge.golden.checks import Check
from almforge.golden.units import encode
from almforge.problem.form import StandardForm

_FORMATS = {f"overflow_{name}": name for name in overflow.CLAIMS}
_SAMPLED = "a fast design's accuracy is sampled; `--mode certified` proves it"
# Solves in which witnesses are looked for.
_SOLVES = 50


class ActiveSetChecks:
    def __init__(self, form: StandardForm, options: Options, outcome: Outcome) -> None:
        assert isinstance(outcome.design, ActiveSetDesign)
        self._form, self._design = form, outcome.design
        self.left_out = {
            "momentum_error": "the core has no momentum",
            "multiplier_error": "a step's rounding is not bounded, since a check judges whatever multipliers it gives",
            **dict.fromkeys(("iteration_limit", "distance", "objective", "violation"), _SAMPLED),
        }

    def run(self, bounds: Mapping[str, float], seconds: float, progress: Progress) -> list[Check]:
        design, checks, began = self._design, [], time.monotonic()
        moments = real_moments(design, encode(design, draw(self._form, _SOLVES if self._form.inputs.names else 1)))
        for name in (*_FORMATS, *SIZES, "multiplier_box"):
            progress(f"Checking {name}")
            if name in _FORMATS:
                bits = int(bounds.get(name, design.named_formats[_FORMATS[name]].bits))
                check = overflow.check_format(design, moments, _FORMATS[name], bits)
            elif name in SIZES:
                check = check_size(design, moments, name, bounds.get(name))
            else:
                check = overflow.check_multiplier_box(design)
            checks.append(replace(check, seconds=time.monotonic() - began))
            began = time.monotonic()
        return checks
