"""Guarantees for a problem that is known only as presolve left it, as in a design that was saved without its record."""

from dataclasses import replace

import numpy as np

from almforge.analysis.claims import BOUNDS
from almforge.analysis.options import Guarantee, Outcome
from almforge.problem.form import StandardForm

_NO_PARALLEL_ROWS = ", and that no hard row was written as a multiple of another, fixed variables aside"
NOT_OF_BOUNDS = ", and that a row with only one variable that is not fixed is a bound, whose multiplier is not counted"


def corrected(form: StandardForm, outcome: Outcome, bounds: Guarantee) -> Outcome:
    """Withdraws or corrects each claim that presolve, or a saturated output, may have made false. Idempotent.

    `bounds` is the claim about the outputs' bounds, derived afresh.
    """
    guarantees, notes = [], list(outcome.notes)
    for one in outcome.guarantees:
        if reason := doubt(form, one.claim, one.assumes):
            notes.append(f'Withdrawn, since {reason}: "{one.claim}". Design from the problem itself to have it back.')
        else:
            guarantees.append(_corrected(form, one, bounds))
    return replace(outcome, guarantees=tuple(guarantees), notes=tuple(notes))


def doubt(form: StandardForm, claim: str, assumes: str) -> str:
    """Why a claim about the presolved problem may be false of the written one, if the form shows a reason."""
    if form.written is not None:
        return ""
    if _rests_on_row_lengths(claim, assumes) and any(" and " in name for name in form.rows.names):
        return "parallel rows were merged, and the saved problem does not hold their lengths"
    rounded = ~form.outputs.matrix.any(axis=1) & form.outputs.offset.gain.any(axis=1)
    if rounded.any() and ("objective" in claim or "violations" in claim):
        return "a variable that is fixed to an input is rounded, and the saved problem does not hold its cost or rows"
    return ""


def condition(form: StandardForm, claim: str, assumes: str) -> str:
    """What a claim must assume besides. A merged row that gave neither limit has left no trace."""
    unknown = form.written is None and np.isinf(form.rows.weight).any() and _NO_PARALLEL_ROWS not in assumes
    return _NO_PARALLEL_ROWS if unknown and _rests_on_row_lengths(claim, assumes) else ""


def _rests_on_row_lengths(claim: str, assumes: str) -> bool:
    return "violations" in claim or "multipliers" in claim or "multipliers" in assumes


def _corrected(form: StandardForm, one: Guarantee, bounds: Guarantee) -> Guarantee:
    if one.claim == BOUNDS:
        return max(one, bounds, key=lambda claim: claim.bound)
    assumes = one.assumes
    if "multipliers" in one.claim and NOT_OF_BOUNDS not in assumes:
        assumes += NOT_OF_BOUNDS
    return replace(one, assumes=assumes + condition(form, one.claim, assumes))
