"""A seeded search for a broken guarantee of a certified active-set core.

The proof holds for any stored words. So the words are short, and one kind is spoilt on purpose until its term of the
budget is most of it: that is where the proof has least to spare.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from unittest.mock import patch

import numpy as np
from certified_search import corners_and_draws, cost_and_violation, redundant_keys, unpresolved
from small_problems import qp, with_equalities

from almforge.analysis.active_set import proof
from almforge.analysis.active_set.aiming import Aimer
from almforge.analysis.active_set.certified import CertifiedSearch
from almforge.analysis.active_set.claims import require_no_overflow
from almforge.analysis.design import sample
from almforge.analysis.intervals import Unproved
from almforge.analysis.options import NoDesign, Options
from almforge.analysis.reference.optima import solve_reference
from almforge.analysis.reference.scaling import all_rows
from almforge.analysis.words import TooShort
from almforge.golden.active_set.arithmetic import rough_log
from almforge.golden.interface import Status
from almforge.golden.units import decode, encode
from almforge.problem.qp import qp_form

SPOILT = ("nothing", "inputs", "coefficients", "matrix", "margins", "clamps", "sum")
# What the reference optimum itself may be off by, and float64 in the exact point.
REFERENCE_ERROR, FLOAT_ERROR = 1e-7, 1e-10


def _soft(rng, seed):
    """Most optima rest on no row, or lie on a kink with a multiplier far below its weight."""
    kinds = (("abs", 10 ** rng.uniform(-0.5, 2)), ("hinge", 3.0))
    terms = [{"kind": kind, "A": rng.normal(size=(1, 2)), "b": rng.normal(size=1), "weight": w} for kind, w in kinds]
    return qp(seed, n=2, rows=0, terms=terms, x_min=None, x_max=None)


FAMILIES = (
    lambda rng, seed: qp(seed, n=int(rng.integers(1, 4)), rows=0),
    lambda rng, seed: qp(seed, n=3, moved=("q", "u", "x_min")),
    _soft,
    lambda rng, seed: with_equalities(seed),
    lambda rng, seed: redundant_keys(rng, "fast"),
)


@dataclass(frozen=True)
class Subject:
    own: object
    search: CertifiedSearch
    optima: object


@cache
def subject(seed):
    keys = FAMILIES[seed % len(FAMILIES)](np.random.default_rng(seed), seed)
    form = qp_form(keys)
    with patch("almforge.analysis.reference.sampling._MOST", 40):
        tuning, sampler = sample(form, Options(mode="certified", method="active-set"), lambda text: None)
    optima = solve_reference(form, corners_and_draws(form, 60, seed))
    return Subject(unpresolved(keys), CertifiedSearch(tuning, sampler, []), optima)


def short_core(search, rng):
    for bits in range(int(rng.integers(18, 27)), 36, 2):
        with suppress(TooShort):
            return search._core(bits, search._ample)
    raise TooShort("no short word serves")


def spoilt_design(search, spoilt, rng):
    core = short_core(search, rng)
    design, size = core.design, int(2 ** rng.uniform(6, 9))
    total = np.abs(core.dual.multipliers(search.optima)) @ (1 / core.multiplier_step)
    total = 1 + int(np.quantile(total, 0.2 if spoilt == "sum" else 1))
    aimer = Aimer(search._exact, core, np.ones(len(design.outputs)), total)
    design, margin = aimer._rounded, int(2 ** rng.uniform(0, 4))

    def noise(words):
        return words + rng.choice([-size, size], words.shape) * (words != 0)

    if spoilt == "inputs":
        # The same maps, from words that are a power of two coarser.
        factor = 1 << (int(design.word.largest // np.abs(design.offsets[:-1]).max()).bit_length() - 1)
        inputs = [
            replace(one, step=one.step * factor, low=one.low // factor, high=-(-one.high // factor))
            for one in design.inputs
        ]
        design = replace(
            design, inputs=tuple(inputs), offsets=np.vstack([design.offsets[:-1] * factor, design.offsets[-1]])
        )
    elif spoilt == "coefficients":
        design = replace(design, offsets=noise(design.offsets))
    elif spoilt == "matrix":
        design = replace(design, matrix=design.matrix - design.matrix // 64)
    elif spoilt == "clamps":
        design = replace(design, output_bounds=design.output_bounds - design.output_bounds // 8)
    elif spoilt in ("margins", "sum"):
        margin = size
    aimer._rounded = design
    return aimer._aimed(int(rough_log(np.array(margin))), total), aimer.reading


def exact_points(form, reading, design, thetas, words):
    """The x̂ of the theorem, and its rows' values and multipliers, from the conditions of optimality in float64."""
    rows, members = all_rows(form), reading.members
    equal = (
        (rows.lower.base == rows.upper.base) & (rows.lower.gain == rows.upper.gain).all(axis=1) & np.isinf(rows.weight)
    )
    E, C, multipliers = rows.A[equal], rows.A[members], words * reading.multiplier_step
    targets = (rows.lower.at(thetas) - rows.offset.at(thetas))[:, equal]
    kkt = np.block([[form.P, E.T], [E, np.zeros((len(E), len(E)))]])
    x = np.linalg.solve(kkt, np.hstack([-form.q.at(thetas) - multipliers @ C, targets]).T).T[:, : len(form.P)]
    values = (x @ rows.A.T + rows.offset.at(thetas))[:, members]
    beyond = np.array([rows.lower.at(thetas)[:, members] - values, values - rows.upper.at(thetas)[:, members]])
    return x @ form.outputs.matrix.T + form.outputs.offset.at(thetas), beyond


def trial(seed, spoilt):
    """By claim, the worst solved result as a share of its bound. None if the proof refuses the design."""
    try:
        case = subject(seed)
        design, reading = spoilt_design(case.search, spoilt, np.random.default_rng(seed))
        require_no_overflow(design)
        form = case.search._exact.form
        found = proof.prove(form, design, reading)
    except (NoDesign, TooShort, Unproved, ValueError):
        return None
    results = design.solve(encode(design, case.optima.theta))
    solved = results.status == Status.SOLVED
    counts = {"solved": int(solved.sum()), "feasible": int(case.optima.feasible.sum())}
    if not solved.any() or not case.optima.feasible[solved].all():
        return counts, {"feasibility": 2.0 * solved.any()}
    own, optima, words = case.own, case.optima[solved], results.memory["multipliers"][solved]
    x, (point, beyond) = decode(design, results.words[solved]), exact_points(form, reading, design, optima.theta, words)
    low, high = own.x_min.at(optima.theta), own.x_max.at(optima.theta)
    costs, violations = np.transpose([cost_and_violation(own, *pair) for pair in zip(optima.theta, point, strict=True)])
    best = np.array([cost_and_violation(own, *pair)[0] for pair in zip(optima.theta, optima.outputs, strict=True)])
    pressed = np.array([-words, words])
    at_weight = (pressed == np.array([-design.rows.least, design.rows.most])[:, None]) & (pressed > 0)
    moved = np.maximum(
        np.where(proof.carried(design)[:, None] & ~at_weight, beyond, 0), np.where(pressed > 0, -beyond, 0)
    )
    unclamped = spoilt != "clamps" and not design.has_moving_limits
    return counts, {
        "feasibility": np.max([violations.max(), (low - point).max(), (point - high).max()]) / FLOAT_ERROR,
        "shift": (moved / (found.nearby.shifts + FLOAT_ERROR)).max(),
        "rounding": (np.abs(x - point) / (found.nearby.rounding + FLOAT_ERROR)).max() * unclamped,
        "gap": ((costs - best) / (found.gap + REFERENCE_ERROR * np.maximum(1, np.abs(best)))).max(),
        "distance": (np.abs(x - optima.outputs) / (found.outputs + REFERENCE_ERROR)).max(),
    }


def broken(trials):
    return [claim for one in trials if one for claim, share in one[1].items() if not share <= 1]
