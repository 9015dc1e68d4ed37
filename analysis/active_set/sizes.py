"""The 2-norms of a check's rounding error, and of the rows' excesses at its verdict. Their unit is the word's 1."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from math import sqrt
from typing import Any

import numpy as np

from almforge.analysis.active_set.claims import require_no_overflow
from almforge.analysis.active_set.witnesses import Moment, invented_checks
from almforge.analysis.roots import safe_root
from almforge.golden.active_set.design import ActiveSetDesign
from almforge.golden.active_set.rows import Kind
from almforge.golden.checks import Check
from almforge.golden.formats import Words

# A witness from a real solve is good enough when the bound is at most this many times its size.
_NEAR = 5


def _error(moment: Moment) -> Words:
    design = moment.solver.design
    end = design.word.largest * design.one
    return np.asarray(moment.solver.values.astype(object) * design.one - moment.exact.clip(-end, end))


def _excess(moment: Moment) -> Words:
    return np.asarray(moment.solver.excesses().astype(object) * moment.solver.design.one)


def _exact_excess(moment: Moment) -> Words:
    """Nothing saturates here, and a missing limit is none."""
    design, size = moment.solver.design, len(moment.solver.state)
    values, (low, high) = moment.exact[:size], design.intervals[:, moment.solver.state, np.arange(size)].astype(object)
    low = np.where(low == -design.word.largest, values, low * design.one)
    high = np.where(high == design.word.largest, values, high * design.one)
    return np.asarray(np.maximum(values - high, 0) + np.minimum(values - low, 0))


@dataclass(frozen=True)
class Size:
    claim: str
    # In last bits, times the word's 1.
    vector: Callable[[Moment], Words]
    # The verdict that it is about, if any. After a failed check the bound is a lower one.
    passed: bool | None = None


_EXACT = "within this of w₀(θ) − Mλ in exact arithmetic, cut to the word, for any input words and multipliers"
SIZES = {
    "step_error": Size(f"Ω: the values that a check works out are {_EXACT}", _error),
    "exit_step": Size("Θ: when a check passes, the rows' computed excess is at most this", _excess, True),
    "exit_residual": Size("δ: when a check passes, the rows' exact excess is at most this", _exact_excess, True),
    "exit_error": Size(f"ω: when a check passes, its values are {_EXACT}", _error, True),
    "running_residual": Size("ε: when a check fails, the rows' exact excess is at least this", _exact_excess, False),
}


def check_size(design: ActiveSetDesign, moments: Sequence[Moment], name: str, bound: float | None) -> Check:
    """Without a `bound`, it reports the one that it can prove."""
    size = SIZES[name]
    sign, square = -1 if size.passed is False else 1, _closed_form(design, size)
    if bound is None:
        bound = safe_root(square, upward=sign > 0)
    claimed = Fraction(bound) ** 2
    covered, goal = sign * (claimed - square) >= 0, square / _NEAR**2 if claimed >= square else claimed
    found = list(_measured(size, moments))
    if size.passed is None and all(one <= goal for one, _ in found):
        found += _measured(size, invented_checks(design))
    example: dict[str, Any] | None = None
    if found:
        worst, moment = max(found, key=lambda pair: sign * pair[0])
        example = {"size": sqrt(worst)} | moment.example(f"the golden model gives {sqrt(worst):.5g}")
        if sign * (worst - claimed) > 0:
            method = "a check in the golden model, against exact integers"
            return Check(name, bound, "refuted", size.claim, method, counterexample=example)
    if doubt := _doubt(design, size):
        return Check(name, bound, "unknown", size.claim, f"the closed form does not apply: {doubt}")
    if not covered:
        method = f"the closed form gives {safe_root(square, upward=sign > 0):.5g}, and no draw refutes it"
        return Check(name, bound, "unknown", size.claim, method)
    return Check(name, bound, "proved", size.claim, "closed form", witness=example if size.passed is None else None)


def _measured(size: Size, moments: Iterable[Moment]) -> Iterable[tuple[Fraction, Moment]]:
    """The square of the size, at each check that the claim is about."""
    for moment in moments:
        if moment.operation == "check" and size.passed in (None, moment.solver.choose() is None):
            yield Fraction(int((size.vector(moment) ** 2).sum()), moment.solver.design.one**4), moment


def _closed_form(design: ActiveSetDesign, size: Size) -> Fraction:
    """The square of the bound. The test takes a ones' complement, so it lets one more last bit pass below a limit."""
    errors = _roundings(design)
    pairs = list(zip(design.rows.thresholds().tolist(), errors, strict=False))
    if size.vector is _error:
        terms = errors
    elif size.passed:
        terms = [limit + 1 + error * (size.vector is _exact_excess) for limit, error in pairs]
    else:
        terms = [min(limit + 1 - error for limit, error in pairs)]
    return sum((term**2 for term in terms), Fraction(0)) / design.one**2


def _roundings(design: ActiveSetDesign) -> list[Fraction]:
    """For each value: half a last bit for w₀ and half for the check, each unless its products are all whole."""
    inputs, loaded = [bool(word.low or word.high) for word in design.inputs], design.rows.least < design.rows.most
    rounds = [(part % design.one).any(axis=0) for part in (design.offsets[:-1][inputs], design.matrix[loaded])]
    return [Fraction(count, 2) for count in np.sum(rounds, axis=0).tolist()]


def _doubt(design: ActiveSetDesign, size: Size) -> str:
    try:
        require_no_overflow(design)
    except (ValueError, ArithmeticError):
        return "the design's words are too short"
    if size.vector is _exact_excess and size.passed:
        # A saturated value passes where a limit is within the margin of the word's end.
        room = design.word.largest - np.abs(design.intervals[:, : 2 * Kind.ACTIVE])
        if ((room > 0) & (room <= design.rows.thresholds() + 1)).any():
            return "a saturated value can pass the check"
    return ""
