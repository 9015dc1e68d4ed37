"""All checks on a design's arithmetic."""

import time
from collections.abc import Mapping
from dataclasses import replace
from functools import cache

from almforge.analysis.options import Progress
from almforge.analysis.smt import overflow
from almforge.analysis.smt.prover import Prover, Undecided
from almforge.analysis.smt.sizes import SIZES, Sizes, with_multipliers
from almforge.analysis.smt.steps import StateSpace
from almforge.golden.checks import Check
from almforge.golden.first_order.program import Program
from almforge.golden.formats import Words

FORMATS = {f"overflow_{name}": name for name in overflow.CLAIMS}
_BOX = "multiplier_box"


def left_out(design: Program) -> dict[str, str]:
    """The checks that do not apply to a design, each with the reason."""
    reasons = {name: "the core has no exit test" for name, size in SIZES.items() if not size.blocks(design)}
    if "momentum_error" in reasons:
        reasons["momentum_error"] = "the core has no momentum"
    if not with_multipliers(design):
        reasons |= dict.fromkeys(("overflow_multiplier", "multiplier_error", _BOX), "the core has no multipliers")
    return reasons


def check_arithmetic(
    design: Program, words: Words, bounds: Mapping[str, float], *, seconds: float, progress: Progress
) -> list[Check]:
    """`bounds` replace the design's own, by name. `words` are inputs of real solves. `seconds` limits each query."""
    checks, skipped = [], left_out(design)
    with Prover(seconds) as prover:
        space = cache(lambda: StateSpace(design))
        sizes = cache(lambda: Sizes(space(), prover, words))
        for name in (name for name in (*FORMATS, *SIZES, _BOX) if name not in skipped):
            progress(f"Checking {name}")
            began, bound = time.monotonic(), bounds.get(name)
            try:
                if name in FORMATS:
                    bound, claim = (
                        int(bound or getattr(design.formats, FORMATS[name]).bits),
                        overflow.CLAIMS[FORMATS[name]],
                    )
                    check = overflow.check_format(space(), prover, FORMATS[name], bound)
                elif name in SIZES:
                    claim = SIZES[name].claim
                    check = sizes().check(name, bound)
                else:
                    bound, claim = 0, overflow.BOX_CLAIM
                    check = overflow.check_multiplier_box(space(), prover)
            except Undecided as reason:
                check = Check(name, bound, "unknown", claim, str(reason))
            checks.append(replace(check, seconds=time.monotonic() - began))
    return checks
