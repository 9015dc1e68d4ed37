"""Seeded searches for a broken guarantee.

`trial` runs the shortest words that certify, where the proof has least to spare. `written_trial` gives presolve work
to do, and holds a whole design's claims against the user's own data.
"""

from dataclasses import dataclass, replace
from itertools import product
from unittest.mock import patch

import numpy as np

from almforge.analysis.design import choose_design
from almforge.analysis.first_order.blocks import ROWS
from almforge.analysis.first_order.certified.proof.outer import MULTIPLIER_STEP
from almforge.analysis.first_order.certified.proof.prove import prove
from almforge.analysis.first_order.certified.search.fitting import fit
from almforge.analysis.first_order.certified.search.slater import slater_points
from almforge.analysis.first_order.certified.search.study import Study
from almforge.analysis.intervals import Unproved
from almforge.analysis.options import NoDesign, Options
from almforge.analysis.reference.draws import draw
from almforge.analysis.reference.optima import in_user_units, solve_reference, solve_scaled, well_scaled
from almforge.golden.first_order.model import solve
from almforge.golden.interface import Status
from almforge.golden.units import decode, encode
from almforge.problem.qp import qp_form

METHODS = ("admm", "pgm", "alm", "accelerated")
LOSSES = {"logistic": lambda v: np.logaddexp(0, -v), "neg_log": lambda v: -np.log(v)}
# What the reference optimum itself may be off by.
REFERENCE_ERROR = 1e-8


def cost_and_violation(form, theta, x):
    """Straight from the definition of the standard form."""
    (P, A), rows = form.matrices_at(theta), form.rows
    values = A @ x + rows.offset.at(theta)
    excess = np.abs(values - np.clip(values, rows.lower.at(theta), rows.upper.at(theta)))
    hard = np.isinf(rows.weight)
    cost = x @ P @ x / 2 + form.q.at(theta) @ x + rows.weight[~hard] @ excess[~hard]
    for index, curve in enumerate(form.curves):
        cost += rows.weight[rows.curve == index] @ LOSSES[curve.name](values[rows.curve == index])
    return cost, np.linalg.norm(excess[hard])


def achieved(form, optima, x):
    """f(x) − f* and the violations' norm, for each instance. `optima` are in the user's units."""
    found = np.array([cost_and_violation(form, theta, point) for theta, point in zip(optima.theta, x, strict=True)])
    best = np.array([cost_and_violation(form, *pair)[0] for pair in zip(optima.theta, optima.x, strict=True)])
    return found[:, 0] - best, found[:, 1]


def without_early_exit(design):
    """The core then runs all of its outer iterations, and returns its average."""
    blocks = [
        replace(block, threshold=np.full(block.size, -1))
        if block.name in (ROWS, MULTIPLIER_STEP) and block.threshold is not None
        else block
        for block in design.blocks
    ]
    return replace(design, blocks=tuple(blocks))


def shortest_fit(study, layout, target, longest=48, *, exact_data=False):
    """By bisection on the word length. With `exact_data`, coefficients stay long. Raises Unproved if all fail."""

    def attempt(bits):
        return fit(study.problem, layout, target, longest if exact_data else bits, bits)

    low, best = 5, attempt(longest)
    while low + 1 < best.design.formats.operand.bits:
        bits = (low + best.design.formats.operand.bits) // 2
        try:
            best = attempt(bits)
        except Unproved:
            low = bits
    return best


def random_keys(rng, method):
    """A small problem in uneven units. Which features it has is drawn too."""
    n, p = int(rng.integers(1 if method in METHODS[:2] else 3, 5)), int(rng.integers(1, 3))
    units = 10 ** rng.uniform(-2, 2, n) if rng.random() < 0.5 else np.ones(n)
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
    curvatures = 10 ** rng.uniform(-3 if method == "admm" else -1.3, 0, n)
    if method != "admm" and rng.random() < 0.25:
        curvatures[0] = 0
    P = (basis * curvatures) @ basis.T
    keys = {"P": (P + P.T) / 2 / units / units[:, None], "q": rng.normal(size=n) / 2 / units}
    keys |= {"x_min": -rng.uniform(0.5, 1.5, n) * units, "x_max": rng.uniform(0.5, 1.5, n) * units}
    parameter = {
        "min": -rng.uniform(0.1, 1, p),
        "max": rng.uniform(0.1, 1, p),
        "q": rng.normal(size=(n, p)) / units[:, None],
    }
    if rng.random() < 0.3:
        parameter["x_max"] = rng.uniform(-0.2, 0.2, (n, p)) * units[:, None]
    elif curvatures.all() and rng.random() < 0.3:
        keys["x_max"][0] = np.inf
    terms = []
    if method != "admm" and np.isfinite(keys["x_max"]).all() and rng.random() < 0.4:
        A = rng.uniform(-0.5, 0.5, (2, n)) / units
        term = {"kind": "logistic", "A_min": A - 0.1 / units, "A_max": A + 0.1 / units}
        terms.append(term if rng.random() < 0.5 else {"kind": "neg_log", "A": A / n, "b": 3.0})
    if method in METHODS[2:]:
        A = rng.normal(size=(2, n)) / units
        keys |= {"l": [0.0, -np.inf], "u": [0.0, 0.2]}
        keys |= {"A": A} if rng.random() < 0.6 else {"A_min": A - 0.02 / units, "A_max": A + 0.02 / units}
        parameter["l"] = rng.uniform(-0.1, 0.1, (2, p)) * [[1], [0]]
        parameter["u"] = parameter["l"] + rng.uniform(-0.1, 0.1, (2, p)) * [[0], [1]]
        if rng.random() < 0.3:
            terms.append({"kind": "abs", "A": rng.normal(size=(1, n)) / units, "weight": 0.3})
    return keys | {"parameters": {"t": parameter}} | ({"terms": terms} if terms else {})


def corners_and_draws(form, count, seed):
    inputs = form.inputs
    corners = np.array(list(product(*zip(inputs.low[:3], inputs.high[:3], strict=True))))
    thetas = draw(form, count + len(corners), seed)
    thetas[: len(corners), :3] = corners
    return thetas


@dataclass
class Trial:
    method: str
    bits: int
    # By claim, the worst result as a share of its bound. Above 1 it is a counterexample.
    shares: dict


def trial(seed, method=None, *, most_iterations=3000):
    """One random problem, certified and then run. None if it is refused."""
    rng = np.random.default_rng(seed)
    method = method or METHODS[seed % 4]
    form = qp_form(random_keys(rng, method))
    scaled = well_scaled(form)
    optima = solve_scaled(scaled.form, corners_and_draws(form, 24, seed))
    optima = optima[optima.feasible]
    if not len(optima):
        return None
    study = Study(scaled, optima, "sampled" if rng.random() < 0.5 else None)
    by_tolerance = method in METHODS[:2] and study.convexity is not None and rng.random() < 0.6
    level = 10 ** (rng.uniform(-4, -1.5) if method in METHODS[:2] else rng.uniform(-1, 0))
    try:
        target = study.target(Options(tolerance=level) if by_tolerance else Options(accuracy=level))
        found = shortest_fit(study, _layout(study, target, method, rng), target)
    except Unproved:
        return None
    proof = prove(form, found.design, found.reading, slater_points(form), stated=study.stated)
    designs = [found.design]
    if 0 < (found.design.outer_limit or 0) < most_iterations / 8:
        designs.append(without_early_exit(found.design))
    shares = [_shares(form, design, proof, in_user_units(scaled, optima), most_iterations) for design in designs]
    return Trial(method, found.design.formats.operand.bits, {key: max(one[key] for one in shares) for key in shares[0]})


def _layout(study, target, method, rng):
    if method == "admm":
        admm = study.admm_layouts(target)
        layout = admm.layout(int(rng.choice(admm.carry_shifts)))
        return layout.with_nearer_start() if rng.random() < 0.5 else layout
    momentum = study.convexity is not None and rng.random() < 0.5
    return study.alm_layouts(target).layout(method, float(rng.choice([4, 32])), momentum=momentum)


def _shares(form, design, proof, optima, most_iterations):
    """The model checks every format as it runs. A solve that our own patience cuts short proves nothing."""
    results = solve(
        replace(design, iteration_limit=min(proof.iterations, most_iterations)), encode(design, optima.theta)
    )
    solved, x, bounds = results.status == Status.SOLVED, decode(design, results.words), proof.bounds
    excused = (results.status == Status.MAX_ITER) & (proof.iterations > most_iterations)
    excused |= (results.status == Status.MULTIPLIER_LIMIT) & any(np.any(block.hard) for block in design.blocks)
    gap, violation = achieved(form, optima, x)
    outside = (x < form.x_min.at(optima.theta)) | (x > form.x_max.at(optima.theta))
    return {
        "ends solved": 2.0 * (~solved & ~excused).any(),
        "inside the bounds": 2.0 * outside.any(),
        "iterations": results.iterations.max() / proof.iterations,
        "distance": (np.abs(x - optima.outputs)[solved] / (bounds.outputs + REFERENCE_ERROR)).max(initial=0),
        "objective": np.abs(gap[solved]).max(initial=0) / (bounds.objective + REFERENCE_ERROR),
        "violation": violation[solved].max(initial=0) / (bounds.violation + 1e-14),
        "unfinished": float(excused.mean()),
    }


def unpresolved(keys):
    """The user's own data. It owes nothing to presolve, or to the record that presolve keeps."""
    with patch("almforge.problem.qp.presolve", lambda form: form):
        return qp_form(keys)


def redundant_keys(rng, mode):
    """Two free variables and one more that may be fixed, with rows that repeat, are parallel, or hold one variable."""
    factor = rng.normal(size=(3, 3))
    q, low, high = rng.normal(size=3) / 2, np.full(3, -2.0), np.full(3, 2.0)
    moves = {"q": rng.normal(size=(3, 2)), "x_min": np.zeros((3, 2)), "x_max": np.zeros((3, 2))}
    # Each row with its two limits, and what the inputs add to both.
    rows, last, still = [], np.eye(3)[2], np.zeros(2)

    def length():
        return rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 2)

    def add(row, lower, upper, gain=still):
        size = length()
        rows.append((row * size, *sorted((lower * size, upper * size)), gain * size))

    fixing = rng.choice(["row on an input", "bounds on an input", "row", "bounds", "none"], p=[0.3, 0.3, 0.1, 0.1, 0.2])
    value, gain = rng.uniform(-0.2, 0.2), rng.uniform(-0.3, 0.3, 2) * ("input" in fixing)
    if fixing.startswith("row"):
        low[2], high[2] = -np.inf, np.inf
        add(last, value, value, gain)
    elif fixing.startswith("bounds"):
        low[2], high[2], moves["x_min"][2], moves["x_max"][2] = value, value, gain, gain
    if fixing != "none":
        q[2] = 10 ** rng.uniform(3, 5)
    if mode == "fast" or rng.random() < 0.6:
        row = np.append(rng.uniform(0.5, 1.5, 2), rng.uniform(-0.5, 0.5))
        rows.append((row, -rng.uniform(0.2, 0.4), 0.5, still))
        for _ in range(rng.integers(1, 3)):
            add(row, -np.inf, rng.choice([0.5, rng.uniform(0.2, 0.6)]))
        rows += rows[-1:] * int(rng.integers(3))
    if rng.random() < 0.3:
        add(np.eye(3)[1], -0.7, 0.4)
    if mode == "fast" and rng.random() < 0.7:
        # A bound that leaves every feasible answer far behind, on one side or the other.
        side, sign = ("x_min", 1) if rng.random() < 0.5 else ("x_max", -1)
        low[0], high[0], moves[side][0, 0] = -60, 60, 25 * sign
        (low if sign > 0 else high)[0] = 20 * sign

    keys = {"P": factor @ factor.T / 6 + np.eye(3), "q": q, "x_min": low, "x_max": high}
    if rows:
        keys["A"], keys["l"], keys["u"], moves["b"] = map(np.array, zip(*rows, strict=True))
    return keys | {"parameters": {"t": moves | {"min": [-1, -1], "max": [1, 1]}}}


def claim_shares(keys, design, guarantees, thetas, most_iterations=3000):
    """By claim, the worst that the core's decoded words do on the user's own data, as a share of its bound."""
    own, optima = unpresolved(keys), solve_reference(qp_form(keys), thetas)
    limit = min(design.iteration_limit, most_iterations)
    results = solve(replace(design, iteration_limit=limit), encode(design, thetas))
    x, solved = decode(design, results.words), (results.status == Status.SOLVED) & optima.feasible
    gap, violation = achieved(own, replace(optima, x=optima.outputs)[solved], x[solved]) if solved.any() else ([], [])
    seen = {
        "pass their bounds": np.maximum(own.x_min.at(thetas) - x, x - own.x_max.at(thetas)),
        "violations": np.array(violation) - 1e-12,
        "objective": np.abs(gap) - REFERENCE_ERROR,
        "further than": np.abs(x - optima.outputs)[solved] - REFERENCE_ERROR,
    }
    return {"unfinished": 1.0 * (not solved.any())} | {
        words: errors.max(initial=0) / max(one.bound, 1e-100)
        for words, errors in seen.items()
        for one in guarantees
        if words in one.claim
    }


def written_trial(seed, mode):
    """One problem with work for presolve, designed to an accuracy and then run. None if it is refused."""
    rng = np.random.default_rng(seed)
    keys = redundant_keys(rng, mode)
    form = qp_form(keys)
    try:
        with patch("almforge.analysis.reference.sampling._MOST", 150):
            outcome = choose_design(form, Options(accuracy=10 ** rng.uniform(-2, -1), mode=mode))
    except NoDesign:
        return None
    shares = claim_shares(keys, outcome.design, outcome.guarantees, corners_and_draws(form, 40, seed))
    return Trial(mode, outcome.design.formats.operand.bits, shares)


def broken(trials):
    return [(one.method, claim) for one in trials if one for claim, share in one.shares.items() if not share <= 1]
